"""Time series on the run's intervals, made a year at a time."""

import bisect
import calendar
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.formats.tables.times import offsets_s
from simgrid.scenario.model import Timeline
from simgrid.scenario.profiles.kept_years import kept_year
from simgrid.scenario.timeline import start_s, year_of, year_start_s

MODEL_STEP_S = 900
_BLOCK_INTERVALS = 366 * 96  # finer steps cut a year into several blocks
_BLOCKS_KEPT = 2  # a forecast looks across the border between two


class Source(Protocol):
    """One or more time series that can be averaged over any intervals."""

    def means(self, first_s: int, step_s: int, count: int) -> Floats:
        """[interval, column] for `count` intervals from a time in seconds since 1970."""


@dataclass(frozen=True, eq=False)
class Series:
    """Values that each hold for one step. Beyond its ends, the series repeats."""

    start_s: int
    step_s: int
    values: Floats  # [interval, column]

    def rows(self, first_s: int, last_s: int) -> range:
        """The rows that a span of time touches; they may lie outside the values."""
        return range((first_s - self.start_s) // self.step_s, -((self.start_s - last_s) // self.step_s))

    def means(self, first_s: int, step_s: int, count: int) -> Floats:
        """Weighted by overlap, so that energy is conserved."""
        rows = self.rows(first_s, first_s + count * step_s)
        if step_s == self.step_s and len(rows) == count:
            return self.values.take(np.arange(rows.start, rows.stop) % len(self.values), axis=0)
        wanted = first_s + step_s * np.arange(count + 1)
        edges = np.union1d(wanted, self.start_s + self.step_s * np.arange(rows.start + 1, rows.stop))
        return _means(
            self.values[(edges[:-1] - self.start_s) // self.step_s % len(self.values)], edges, wanted
        )


@dataclass(frozen=True, eq=False)
class Steps:
    """Values that hold between any borders. Beyond its ends, the series repeats.

    With a zone, the borders are times on its clocks, so that a pattern keeps its hours in summer time.
    """

    edges_s: Ints
    values: Floats  # [interval, column]
    zone: str | None = None

    def means(self, first_s: int, step_s: int, count: int) -> Floats:
        """Weighted by overlap, so that energy is conserved."""
        wanted_s = first_s + step_s * np.arange(count + 1)
        edges_s, rows = self.pieces(wanted_s)
        return _means(self.values[rows], edges_s, wanted_s)

    def pieces(self, wanted_s: Ints) -> tuple[Ints, Ints]:
        """These borders and the series' own between them, and the row that holds from each to the next."""
        borders, shifts_s, count = [wanted_s], np.zeros(1, np.int64), len(self.values)
        if self.zone:
            quarters_s = np.arange(wanted_s[0] - wanted_s[0] % 900, wanted_s[-1] + 900, 900)
            shifts_s = offsets_s(quarters_s, self.zone)
            borders.append(quarters_s[1:][np.diff(shifts_s) != 0])
        for shift_s in np.unique(shifts_s):
            rows = np.arange(*(self._row(wanted_s[[0, -1]] + shift_s) + 1))
            borders.append(self.edges_s[rows % count] + rows // count * np.ptp(self.edges_s) - shift_s)
        edges_s = np.unique(np.concatenate(borders).clip(wanted_s[0], wanted_s[-1]))
        clock_s = edges_s[:-1] + (offsets_s(edges_s[:-1], self.zone) if self.zone else 0)
        return edges_s, self._row(clock_s) % count

    def _row(self, clock_s: Ints) -> Ints:
        """Counted on through the repetitions."""
        turns, within_s = np.divmod(clock_s - self.edges_s[0], self.edges_s[-1] - self.edges_s[0])
        return (
            turns * len(self.values) + np.searchsorted(self.edges_s, self.edges_s[0] + within_s, "right") - 1
        )


@dataclass(frozen=True, eq=False)
class FromNewYear:
    """A pattern that repeats by the local clock, and starts afresh at each New Year."""

    step_s: int
    values: Floats  # [interval, column]
    zone: str

    def means(self, first_s: int, step_s: int, count: int) -> Floats:
        """An interval belongs to the year in which it starts."""
        year = year_of(first_s, self.zone)
        within = min(-((first_s - year_start_s(year + 1, self.zone)) // step_s), count)
        clock_s = calendar.timegm((year, 1, 1, 0, 0, 0)) + self.step_s * np.arange(len(self.values) + 1)
        means = Steps(clock_s, self.values, self.zone).means(first_s, step_s, within)
        if within == count:
            return means
        return np.concatenate([means, self.means(first_s + within * step_s, step_s, count - within)])


def _means(pieces: Floats, edges_s: Ints, wanted_s: Ints) -> Floats:
    """Of values between `edges_s`, over the equal intervals between `wanted_s`, which are among the edges."""
    shares = np.diff(edges_s) / (wanted_s[1] - wanted_s[0])
    return np.add.reduceat(pieces * shares[:, None], np.searchsorted(edges_s, wanted_s[:-1]))


@dataclass(frozen=True, eq=False)
class Wide:
    """A source with too many columns to keep a year of. It is asked for each window anew."""

    source: Source
    width: int

    def means(self, first_s: int, step_s: int, count: int) -> Floats:
        """Those of its source."""
        return self.source.means(first_s, step_s, count)


class YearlyModel(ABC):
    """A model that makes whole calendar years, so that its values don't depend on the run's range."""

    zone: str

    @abstractmethod
    def year(self, year: int) -> Floats:
        """[quarter-hour, column] from the local New Year."""

    @property
    def is_synthetic(self) -> bool:
        """Whether its settings alone decide its values, so that its `repr` can stand for them."""
        return True

    def means(self, first_s: int, step_s: int, count: int) -> Floats:
        """[interval, column], from the years that the intervals touch."""
        years = range(year_of(first_s, self.zone), year_of(first_s + count * step_s - 1, self.zone) + 1)
        values = np.concatenate(
            [
                kept_year(repr(self), self.year, year) if self.is_synthetic else self.year(year)
                for year in years
            ]
        )
        return Series(year_start_s(years[0], self.zone), MODEL_STEP_S, values).means(first_s, step_s, count)


def quarter_hours(year: int, zone: str) -> np.ndarray:
    """When the quarter-hours of a local calendar year start, in seconds since 1970."""
    return np.arange(year_start_s(year, zone), year_start_s(year + 1, zone), MODEL_STEP_S)


def smooth_noise(white: Floats, memory_steps: float) -> Floats:
    """x[t] = a·x[t−1] + √(1 − a²)·white[t] along the first axis: unit variance, and a memory of 1/e."""
    from scipy.linalg import solve_banded  # scipy.signal has a filter, but takes a second to import

    a = np.exp(-1 / memory_steps)
    driven = np.concatenate([white[:1], np.sqrt(1 - a * a) * white[1:]])
    return solve_banded((1, 0), np.repeat([[1.0], [-a]], len(white), axis=1), driven)


class ShapeSet:
    """A column of ones and then every source's columns.

    They are kept for at most two blocks of intervals, and those of a `Wide` source not at all.
    """

    def __init__(self, time: Timeline, sources: Sequence[Source]) -> None:
        self._time, self._sources = time, tuple(sources)
        years = range(
            year_of(start_s(time), time.zone), year_of(start_s(time, time.intervals), time.zone) + 2
        )
        borders = [(year_start_s(year, time.zone) - start_s(time)) // time.step_s for year in years]
        borders = [min(max(border, 0), time.intervals) for border in borders]
        self._starts = [start for a, b in pairwise(borders) for start in range(a, b, _BLOCK_INTERVALS)] + [
            time.intervals
        ]
        self._blocks: dict[int, Floats] = {}
        self._widths: list[int] = []  # of each source
        self._block(0)
        self.width = 1 + sum(self._widths)

    def window(self, first: int, last: int) -> Floats:
        """The values of the intervals first ≤ t < last, which the caller may keep and change."""
        if not 0 <= first <= last <= self._time.intervals:
            raise IndexError(f"the intervals {first} to {last} are not within the run")
        kept = self._kept(first, last)
        if kept.shape[1] == self.width:
            return kept
        values, column, kept_column = np.ones((last - first, self.width)), 1, 1
        for source, width in zip(self._sources, self._widths, strict=True):
            if not isinstance(source, Wide):
                values[:, column : column + width] = kept[:, kept_column : kept_column + width]
                kept_column += width
            elif last > first:
                span = (start_s(self._time, first), self._time.step_s, last - first)
                values[:, column : column + width] = source.means(*span)
            column += width
        return values

    def _kept(self, first: int, last: int) -> Floats:
        """The window without the columns of wide sources."""
        parts = [next(iter(self._blocks.values()))[:0]]
        while first < last:
            number = bisect.bisect_right(self._starts, first) - 1
            offset = self._starts[number]
            parts.append(self._block(number)[first - offset : last - offset])
            first += len(parts[-1])
        return np.concatenate(parts)

    def _block(self, number: int) -> Floats:
        if number not in self._blocks:
            if len(self._blocks) == _BLOCKS_KEPT:
                del self._blocks[max(self._blocks, key=lambda kept: abs(kept - number))]
            first, count = self._starts[number], self._starts[number + 1] - self._starts[number]
            span = (start_s(self._time, first), self._time.step_s, count)
            columns = [
                np.empty((count, 0)) if isinstance(source, Wide) else source.means(*span)
                for source in self._sources
            ]
            self._widths = [
                source.width if isinstance(source, Wide) else values.shape[1]
                for source, values in zip(self._sources, columns, strict=True)
            ]
            self._blocks[number] = np.ascontiguousarray(np.hstack([np.ones((count, 1)), *columns]))
        return self._blocks[number]
