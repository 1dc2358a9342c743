"""The files that a script names. Most models come from Windows, so letter case and slashes don't count."""

import hashlib
from pathlib import Path

from simgrid.errors import InputError
from simgrid.formats.text import decode, read_bytes


def find(folder: Path, name: str) -> Path:
    """The path that `name` means in `folder`. From the first part that is missing, it stays as written."""
    path = folder
    for part in Path(name.strip().replace("\\", "/")).parts:
        try:
            inside = [] if (path / part).exists() else sorted(path.iterdir())
        except OSError:
            inside = []
        alike = [other for other in inside if other.name.casefold() == part.casefold()]
        if len(alike) > 1:
            raise InputError(f"'{part}' could be {alike[0].name} or {alike[1].name} in {path}.")
        path = alike[0] if alike else path / part
    return path


def digest(path: Path) -> str:
    """A file's SHA-256, or "" if it can't be read."""
    try:
        return hashlib.sha256(read_bytes(path)).hexdigest()
    except InputError:
        return ""


class Files:
    """Reads for a script and remembers what it has read. OpenDSS sees only copies in a scratch folder."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._copies: dict[tuple[Path, bool], str] = {}
        self.digests: dict[str, str] = {}

    def _bytes(self, path: Path) -> bytes:
        self.digests[str(path)] = ""  # a missing file counts too, since it may turn up
        data = read_bytes(path)
        self.digests[str(path)] = hashlib.sha256(data).hexdigest()
        return data

    def text(self, path: Path) -> str:
        """The decoded content. Some published models have a stray zero byte, which OpenDSS puts up with."""
        data = self._bytes(path)
        return decode(data.replace(b"\0", b" ") if data.count(0) < len(data) / 100 else data, path).content

    def copy(self, path: Path, binary: bool) -> str:
        """The name of a copy in the scratch folder. Text is copied as UTF-8 without a byte-order mark."""
        if (path, binary) not in self._copies:
            name = self._copies[path, binary] = f"data{len(self._copies)}"
            (self._scratch / name).write_bytes(self._bytes(path) if binary else self.text(path).encode())
        return self._copies[path, binary]
