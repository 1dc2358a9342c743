"""NEM12, in which Australian utilities hand out interval data (AEMO's Meter Data File Format)."""

import re
from collections.abc import Iterator
from pathlib import Path

from simgrid.errors import InputError

NEM12_START = re.compile(r"(?:100,NEM12,.*\n)?200,.*\n300,\d{8},", re.IGNORECASE)


def nem12_rows(text: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """A header, and then a row for each interval of each channel, with the line that it comes from.

    A 200 record names a channel, such as E1 for import and B1 for export. Each 300 record after it is a day.
    """
    yield 0, ["time (UTC+10)", "nmi", "channel", "value", "unit"]  # the market keeps no summer time
    channel: list[str] = []
    for line, cells in enumerate((record.split(",") for record in text.split("\n")), start=1):
        if cells[0] == "200":
            channel = cells
            if len(cells) < 9 or not cells[8].isdecimal() or int(cells[8]) not in (1, 5, 10, 15, 30, 60):
                raise InputError(f"{path}, line {line}: this NEM12 record states no length of interval.")
        elif cells[0] == "300":
            for minute, value in zip(range(0, 1440, int(channel[8])), cells[2:], strict=False):
                time = f"{cells[1]} {minute // 60:02}:{minute % 60:02}"
                yield line, [time, channel[1], channel[4], value, channel[7]]
