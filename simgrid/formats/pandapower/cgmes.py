"""CGMES 2.4.15 and 3.0 models, through pandapower's converter."""

import contextlib
import io
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from simgrid.errors import InputError, import_extra
from simgrid.formats.limits import MAX_FILE_BYTES
from simgrid.formats.pandapower.convert import from_net
from simgrid.formats.pandapower.frames import guarded
from simgrid.formats.text import read_bytes
from simgrid.grid.model import Grid

_HEADER_BYTES = 20_000  # a part's namespaces and its model description come first
_MAX_ARCHIVE_DEPTH = 3  # a model is often an archive of archives, one for each profile
_VERSION_3 = b"http://iec.ch/TC57/CIM100"
# What a power flow needs, by the word that a part's header names its profile with.
_NEEDED_PROFILES = {
    "equipment (EQ)": (b"/EquipmentCore/", b"/CoreEquipment-EU/"),
    "steady-state hypothesis (SSH)": (b"/SteadyStateHypothesis",),
}


def from_cgmes(source: Path, files: Sequence[Path]) -> Grid:
    """Read the model at `source`, whose parts are these XML files and ZIP archives."""
    import_extra("lxml", "simbench", f"Reading {source}")
    room = _Room(source)
    with tempfile.TemporaryDirectory() as scratch:
        parts, headers = [], b""
        for file in files:
            for content in _xml_parts(str(file), read_bytes(file), room, 0):
                if b"FullModel" in content[:_HEADER_BYTES]:
                    # The converter reads files only. Their names are ours, never an archive's.
                    parts.append(Path(scratch) / f"{len(parts)}.xml")
                    parts[-1].write_bytes(content)
                    headers += content[:_HEADER_BYTES]
        _check_profiles(source, headers)
        try:
            net, warnings = _convert(source, parts, is_version_3=_VERSION_3 in headers)
            return from_net(net, source.resolve().stem, str(source), warnings)
        except InputError as error:
            if b"/EquipmentBoundary" in headers:
                raise
            advice = f"{source}: the model has no boundary set; if it refers to one, put both in one folder."
            raise InputError(advice, *error.problems) from error


def _convert(source: Path, parts: Sequence[Path], is_version_3: bool) -> tuple[Any, list[str]]:
    """pandapower's net for these XML files, and warnings about it."""
    from pandapower.converter.cim.cim2pp.from_cim import from_cim

    files, warnings = [str(part) for part in parts], []
    if is_version_3:
        with contextlib.suppress(InputError), guarded(str(source), silent=True):
            return from_cim(files, cgmes_version="3.0"), []
        warnings.append(
            "pandapower can't convert this model as CGMES 3.0, so it is read as 2.4.15, in which "
            "equipment is in service whenever its terminals are connected."
        )
    with guarded(str(source), silent=True):
        return from_cim(files, cgmes_version="2.4.15"), warnings


class _Room:
    """Counts what the archives unpack to."""

    def __init__(self, source: Path) -> None:
        self._source, self._left_bytes = source, MAX_FILE_BYTES

    def take(self, size_bytes: int) -> None:
        self._left_bytes -= size_bytes
        if self._left_bytes < 0:
            raise InputError(
                f"{self._source}: it unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes."
            )


def _xml_parts(name: str, data: bytes, room: _Room, depth: int) -> Iterator[bytes]:
    if name.lower().endswith(".xml"):
        yield data
        return
    if depth == _MAX_ARCHIVE_DEPTH:
        raise InputError(f"{name}: archives nest deeper than the limit of {_MAX_ARCHIVE_DEPTH}.")
    members = []
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for member in archive.infolist():
                if member.filename.lower().endswith((".xml", ".zip")) and "__MACOSX" not in member.filename:
                    room.take(member.file_size)
                    members.append((f"{name}/{member.filename}", archive.read(member)))
    except InputError:
        raise
    except Exception:  # zipfile and zlib raise many kinds
        raise InputError(f"{name}: this is not a ZIP archive, or it is damaged or encrypted.") from None
    for inner_name, content in members:
        yield from _xml_parts(inner_name, content, room, depth + 1)


def _check_profiles(source: Path, headers: bytes) -> None:
    if not headers:
        raise InputError(f"{source}: this is not a CGMES model; no XML file in it has a FullModel header.")
    missing = [name for name, marks in _NEEDED_PROFILES.items() if not any(m in headers for m in marks)]
    if missing:
        raise InputError(
            f"{source}: the CGMES model lacks its {' and '.join(missing)} part. "
            "Put all its parts in one folder or archive, and name that."
        )
