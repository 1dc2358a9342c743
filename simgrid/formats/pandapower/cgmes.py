"""CGMES 2.4.15 and 3.0 models, through pandapower's converter."""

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
_PLAIN_EQUIPMENT = ("ACLineSegment", "DCLineSegment", "EquivalentBranch", "SeriesCompensator")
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
        parts, headers = list[Any](), b""
        for file in files:
            for content in _xml_parts(str(file), read_bytes(file), room, 0):
                if b"FullModel" in content[:_HEADER_BYTES]:
                    # The converter reads files only. Their names are ours, never an archive's.
                    parts.append(Path(scratch) / f"{len(parts)}.xml")
                    parts[-1].write_bytes(content)
                    headers += content[:_HEADER_BYTES]
        _check_profiles(source, headers)
        try:
            with guarded(str(source), silent=True):
                net = _convert(parts, "3.0" if _VERSION_3 in headers else "2.4.15")
            return from_net(net, source.resolve().stem, str(source))
        except InputError as error:
            if b"/EquipmentBoundary" in headers:
                raise
            advice = f"{source}: the model has no boundary set; if it refers to one, put both in one folder."
            raise InputError(advice, *error.problems) from error


def _convert(parts: Sequence[Path], version: str) -> Any:
    """pandapower's net for these XML files."""
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict
    from pandapower.converter.cim.cim_classes import CimParser

    parser = CimParser(cgmes_version=version)
    parser.parse_files([str(part) for part in parts], prepare_cim_net=True, set_data_types=True)
    if version == "3.0":
        # The SSH part lists branches as plain Equipment, where pandapower 3.5 doesn't look for their status.
        equipment, states = parser.cim["eq"], parser.cim["ssh"]
        off = states["Equipment"].rdfId[~states["Equipment"].inService.fillna(True).astype(bool)]
        for kind in _PLAIN_EQUIPMENT:
            if "inService" not in equipment[kind] and "inService" not in states.get(kind, ()):
                equipment[kind]["inService"] = ~equipment[kind].rdfId.isin(off)
    net = from_cim_dict(parser, cim_version=version)
    if version == "3.0":
        _give_boundary_voltages(net)
    return net


def _give_boundary_voltages(net: Any) -> None:
    """A boundary point of version 3.0 has no nominal voltage: it takes that of the lines that end there."""
    for near, far in (("from_bus", "to_bus"), ("to_bus", "from_bus")):
        beyond_kv = net.line[far].map(net.bus.vn_kv).groupby(net.line[near]).max()
        net.bus["vn_kv"] = net.bus.vn_kv.fillna(beyond_kv)
    unused = net.bus.vn_kv.isna() & (net.bus.origin_profile == "eq_bd")
    unused &= ~net.bus.index.isin([*net.impedance.from_bus, *net.impedance.to_bus, *net.switch.bus])
    net.bus.loc[unused, ["vn_kv", "in_service"]] = [1.0, False]  # any voltage does for a dead bus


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
