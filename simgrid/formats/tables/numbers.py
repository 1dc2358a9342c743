"""Numbers as people write them, with either decimal mark."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

MISSING = frozenset({"", "-", "--", "–", "—", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#nv"})
MISSING |= {"n/e"}  # ENTSO-E's "not expected"

_SIGNS = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_SIGNS |= {ord(mark) + 0xFEE0: mark for mark in "0123456789.,-+"}  # their full-width forms
_CURRENCY = re.compile(r" ?[€$£] ?")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?P<group>[{grouping} '])\d{{3}}(?:(?P=group)\d{{3}})*|\d+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Readings(NamedTuple):
    """A cell's value under each decimal mark; None where it isn't a number under that mark."""

    point: float | None
    comma: float | None

    @property
    def ambiguous(self) -> bool:
        """Whether the decimal mark decides the value, as in 1,234."""
        return self.point is not None and self.comma is not None and abs(self.point - self.comma) > 0


def readings(cell: object, percent_scale: float = 0.01) -> Readings:
    """Read a cell both ways. A missing value is NaN, and "60%" is 60 times `percent_scale`."""
    if not isinstance(cell, str):
        return Readings(float(cell), float(cell))  # type: ignore[arg-type]
    text = _CURRENCY.sub("", cell.translate(_SIGNS)).removeprefix("'")
    if text.lower() in MISSING:
        return Readings(math.nan, math.nan)
    if text.lower().lstrip("+-") in ("inf", "infinity") and text[1] not in "+-":
        return Readings(float(text), float(text))
    scale = 1.0
    if text.endswith("%"):
        text, scale = text[:-1].rstrip(), percent_scale
    if text.startswith("(") and text.endswith(")"):  # accountants' and SAP's ways to write a minus
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return Readings(_read(text, ".", scale), _read(text, ",", scale))


def _read(text: str, decimal: str, scale: float) -> float | None:
    found = _PATTERNS[decimal].fullmatch(text)
    if not found or (found["group"] and "e" in text.lower()):
        return None
    return float((text.replace(found["group"], "") if found["group"] else text).replace(",", ".")) * scale


def marks_shown(cells: Iterable[Readings]) -> set[str]:
    """The decimal marks that some cell can't be read without."""
    return {"." if comma is None else "," for point, comma in cells if (point is None) != (comma is None)}
