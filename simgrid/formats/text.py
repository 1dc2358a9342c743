"""The one place where input files are opened and decoded."""

import codecs
import io
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

from simgrid.errors import InputError, suggest
from simgrid.formats.limits import MAX_FILE_BYTES

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")


class Text(NamedTuple):
    """A decoded file whose lines end in a line feed."""

    content: str
    warnings: list[str]  # that the encoding was a guess


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """The content of an ordinary file of at most `limit` bytes."""
    try:
        if not path.exists():
            beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
            raise InputError(f"{path}: there is no such file.{suggest(path.name, beside)}")
        if not path.is_file():
            raise InputError(f"{path}: this is not an ordinary file.")
        if (size := path.stat().st_size) > limit:
            raise InputError(f"{path}: the file has {size:,} bytes, and the limit is {limit:,}.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: the file can't be read ({error.strerror}).") from None


def decode(data: bytes, path: Path, encoding: str | None = None) -> Text:
    """Decode by byte-order mark, else by `encoding`, else as UTF-16, UTF-8 or Windows-1252."""
    named = next((name for mark, name in _MARKS if data.startswith(mark)), encoding or _bare_utf16(data))
    warnings = []
    try:
        content = data.decode(named or "utf-8")
    except LookupError:
        raise InputError(f"{path}: '{encoding}' is not a known encoding.") from None
    except ValueError as error:
        if named:
            raise InputError(f"{path}: the file is not valid {named} ({error}).") from None
        content = _STRAY_BYTES.sub(_as_windows_1252, data.decode("utf-8", errors="surrogateescape"))
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        warnings.append(f"{path}, line {line}: text that isn't UTF-8 was read as Windows-1252.")
    content = content.rstrip("\0\x1a")
    if "\0" in content:
        raise InputError(f"{path}: this is not a text file.")
    # Files joined end to end carry byte-order marks in the middle.
    content = content.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    return Text(content.replace("\r", "\n"), warnings)


def read_text(path: Path) -> str:
    """Read and decode a file."""
    return decode(read_bytes(path), path).content


def check_workbook(data: bytes, path: Path) -> None:
    """Refuse a spreadsheet that isn't one, or that unpacks to more than the limit."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError(f"{path}: this is not an Excel workbook, or it is damaged.") from None
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path}: it unpacks to {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}.")


def _as_windows_1252(stray: re.Match[str]) -> str:
    """Only the bytes that aren't UTF-8, since a file may have been edited in both."""
    return stray[0].encode("utf-8", errors="surrogateescape").decode("cp1252", errors="replace")


def _bare_utf16(data: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero bytes of its digits and Latin letters."""
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None
