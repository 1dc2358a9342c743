"""Files of meters, which may be larger than any that is read whole."""

from pathlib import Path

from simgrid.errors import InputError
from simgrid.formats.limits import MAX_METER_FILE_BYTES
from simgrid.formats.text import read_bytes

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".pq")


def check_file(path: Path) -> int:
    """The size in bytes of an ordinary, readable file within the limit for meters."""
    try:
        if path.is_file() and (size := path.stat().st_size) <= MAX_METER_FILE_BYTES:
            path.open("rb").close()
            return size
    except OSError:
        pass
    return len(read_bytes(path, MAX_METER_FILE_BYTES))  # which says what is wrong


def meter_files(folder: Path) -> list[Path]:
    """The tables in a folder, by name. Hidden files and a spreadsheet's lock files don't count."""
    try:
        files = [path for path in sorted(folder.iterdir()) if path.suffix.lower() in _TABLE_SUFFIXES]
    except OSError as error:
        raise InputError(f"{folder}: the folder can't be read ({error.strerror}).") from None
    if not (files := [path for path in files if not path.name.startswith((".", "~"))]):
        raise InputError(f"{folder}: the folder has no file that ends in {', '.join(_TABLE_SUFFIXES)}.")
    return files
