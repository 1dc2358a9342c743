"""From one entry's meters to the power of its elements in each of the run's intervals."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.formats.buses import BusFinder
from simgrid.formats.checks import listing
from simgrid.formats.tables.times import DAY_S, show
from simgrid.scenario.loading.context import Reading
from simgrid.scenario.meters.columns import Channel
from simgrid.scenario.meters.layouts import Block, MeterTables
from simgrid.scenario.meters.matching import Elements, Matcher
from simgrid.scenario.meters.store import MeterStore
from simgrid.scenario.model import Timeline
from simgrid.scenario.profiles.resampling import is_absolute, to_run
from simgrid.scenario.profiles.shapes import Series
from simgrid.scenario.schema.measured import Measured
from simgrid.scenario.timeline import start_s

LISTED = 20  # names in a message
_STORED_AT_ONCE = 32  # series
_TOLD = 5  # faults, warnings and notes of single meters and files; the rest are counted


class MeteredPower:
    """Reads an entry into `active` (MW) and `reactive` (Mvar), and says what was read."""

    def __init__(
        self, entry: Measured, elements: Elements, buses: BusFinder, time: Timeline, reading: Reading
    ) -> None:
        self._entry, self._keys, self._elements, self._time = entry, entry.as_profile(), elements, time
        self._matcher = Matcher(entry, elements, buses, reading)
        self._reading = replace(reading, notes=[], warnings=[])  # thousands of meters may each say the same
        self.active, self.reactive = (MeterStore(time, len(elements.table)) for _ in range(2))
        self._unstored: tuple[list[tuple[int, Floats]], ...] = ([], [])  # active, and reactive
        self._backwards: dict[int, None] = {}  # elements whose meter is hardly ever positive
        self._meters: dict[tuple[int | str, bool], str] = {}  # by element, or by name with a mapping
        self._units: dict[str, None] = {}
        self._steps_s: set[int] = set()
        self._silent: list[str] = []
        self._energy_mwh = 0.0

    def read(self) -> None:
        """Raises the faults of the first few faulty meters."""
        faults: list[str] = []
        tables = MeterTables(self._entry, self._time, lambda m: bool(self._matcher.targets(m)), self._reading)
        with ThreadPoolExecutor(1) as writer:  # stores one batch while the next is made
            stored = writer.submit(self._store, [], [])
            for block in tables.blocks():
                self._steps_s.add(block.axis.step_s)
                try:
                    for unit, channels, values in self._by_unit(block):
                        self._convert(block, unit, channels, values)
                except InputError as error:
                    faults += error.problems
                if len(faults) >= _TOLD:
                    break
                if sum(map(len, self._unstored)) >= _STORED_AT_ONCE:
                    stored.result()
                    stored, self._unstored = writer.submit(self._store, *self._unstored), ([], [])
            stored.result()
        self._store(*self._unstored)
        if faults:
            raise InputError(*faults)
        if not self._meters:
            raise InputError(self._why_nothing())

    def _by_unit(self, block: Block) -> Iterator[tuple[str, list[Channel], Floats]]:
        """The block's channels by unit. Columns that `column` lists for one meter are added up."""
        entry, values = self._entry, block.values
        all_reactive = "var" in (entry.unit or "")
        rows_of: dict[str, list[int]] = defaultdict(list)
        first_row: dict[tuple[str, bool, str], int] = {}
        for row, channel in enumerate(block.channels):
            unit = self._unit(block.file, channel, all_reactive)
            first = first_row.setdefault((channel.meter, channel.reactive, unit), row)
            if first == row or len(entry.column or ()) < 2:
                rows_of[unit].append(row)
            elif block.axis.at_edges:
                values[first] += values[row]
            else:  # the columns of two tariffs take turns
                both = values[[first, row]]
                values[first] = np.where(np.isnan(both).all(axis=0), np.nan, np.nansum(both, axis=0))
        for unit, rows in rows_of.items():
            rows = [row for row in rows if not self._is_silent(block, row)]
            channels = [block.channels[row] for row in rows]
            if rows:
                channels = [c._replace(reactive=c.reactive or all_reactive) for c in channels]
                yield unit, channels, values if len(rows) == len(values) else values[rows]

    def _unit(self, file: str, channel: Channel, all_reactive: bool) -> str:
        given, stated = self._keys.unit, channel.stated_unit
        if stated and (not given or (channel.reactive and not all_reactive and given[-1] in "Wh")):
            return stated
        if stated and stated != given:
            self._reading.warnings.append(
                f'{file} states {stated}, but unit = "{self._entry.unit}" was used.'
            )
        elif not given and not self._keys.normalize:
            self._reading.warnings.append(
                f"{self._entry.file} states no unit, so its values multiply each element's own power. "
                'Give its `unit`, such as "kW" or "kWh", or "pu" to keep it so.'
            )
        return given or "pu"

    def _is_silent(self, block: Block, row: int) -> bool:
        """Where gaps may be filled, a meter with no value in the whole run counts as absent."""
        if not self._keys.fill or self._keys.repeat:
            return False
        run_s = np.array([start_s(self._time), start_s(self._time, self._time.intervals)])
        first, last = np.searchsorted(block.axis.edges_s, run_s - self._keys.shift_days * DAY_S, "right")
        if silent := bool(np.isnan(block.values[row, max(first - 1, 0) : last]).all()):
            self._silent.append(block.channels[row].meter)
        return silent

    def _store(self, active: list[tuple[int, Floats]], reactive: list[tuple[int, Floats]]) -> None:
        self.active.add(active)
        self.reactive.add(reactive)

    def _convert(self, block: Block, unit: str, channels: list[Channel], values: Floats) -> None:
        time, table = self._time, self._elements.table
        names = [f"meter '{channel.meter}'{' (reactive)' * channel.reactive}" for channel in channels]
        try:
            series = to_run(values.T, block.axis, self._keys, unit, time, names, self._reading)
        except InputError as error:
            raise InputError(*(f"{block.file}: {problem}" for problem in error.problems)) from None
        span = start_s(time), time.step_s, time.intervals
        fits = isinstance(series, Series) and (series.start_s, series.step_s, len(series.values)) == span
        in_run = series.values.T if fits else np.ascontiguousarray(series.means(*span).T)
        for channel, name, power in zip(channels, names, in_run, strict=True):
            if not np.isfinite(total := power.sum()):
                raise InputError(f"{block.file}: {name} has a value that is not finite.")
            self._units[unit.replace("W", "var") if channel.reactive else unit] = None
            targets = self._matcher.targets(channel.meter)
            self._claim(block.file, channel, channel.meter if self._matcher.mapped else targets[0][0])
            own = table.q_mvar if channel.reactive else getattr(table, "rated_mw", table.p_mw)
            for element, share in targets:
                factor = share if is_absolute(self._keys, unit) else share * own[element]
                if np.isnan(factor):
                    raise InputError(f"{table.name[element]} has no `p_mw`, so its meter needs a `unit`.")
                self._unstored[channel.reactive].append((element, power if factor == 1 else power * factor))
                if total < 0 and not channel.reactive and power.max() < -0.05 * power.min():
                    self._backwards[element] = None
                self._energy_mwh += 0.0 if channel.reactive else total * factor * time.step_h

    def _claim(self, file: str, channel: Channel, owner: int | str) -> None:
        """Only a mapping may add meters up."""
        if (earlier := self._meters.get((owner, channel.reactive))) == channel.meter:
            raise InputError(
                f"{file}: the meter '{earlier}' comes twice. The keys `column` and `pattern` pick among "
                "columns and files; one meter's rows must all be in one file."
            )
        if earlier is not None:
            raise InputError(
                f"{file}: '{earlier}' and '{channel.meter}' both fit {self._elements.shown([int(owner)])}. "
                "To add them up, give both in `mapping`."
            )
        self._meters[owner, channel.reactive] = channel.meter

    def _why_nothing(self) -> str:
        file, elements, time = self._entry.file, self._elements, self._time
        if self._silent:
            return (
                f"{file}: no meter has a value in the run, which starts at {show(start_s(time), time.zone)}. "
                "The keys `zone`, `shift_days` and `repeat` change which times it covers."
            )
        found = listing(list(self._matcher.unmatched), 8) or "none that fit its keys"
        wanted = listing(list(self._matcher.mapped)) or elements.shown(range(len(elements.table))) or "none"
        return (
            f"{file}: no meter belongs to a {elements.word}. Its meters are {found}, and those of the "
            f"{'mapping' if self._matcher.mapped else 'grid'} are {wanted}. The keys `mapping` and `pattern` "
            "match other names; a long table needs `id_column`."
        )

    def report(self, key: str, reading: Reading) -> None:
        """Add what was read, and what on either side found no partner, to the notes and warnings."""
        matcher, word, file = self._matcher, self._elements.word, self._entry.file
        # The grid's hash leaves out the labels by which meters may have been matched.
        matches = repr([list(self.active.places), list(self.reactive.places)])
        reading.hashes[f"{key} (matched elements)"] = hashlib.sha256(matches.encode()).hexdigest()
        steps = listing([f"{step_s / 60:g}" for step_s in sorted(self._steps_s)])
        kinds = (("active", self.active), ("reactive", self.reactive))
        given = " and ".join(f"the {kind} power of {len(s.places):,}" for kind, s in kinds if s.places)
        reading.notes.append(
            f"{key}: {file} gives {given} of {len(self._elements.table):,} {word}s, in "
            f"{listing(list(self._units))} at {steps} min"
            + (f"; {self._energy_mwh:,.6g} MWh in the run." if self.active.places else ".")
        )
        for lines, told in ((self._reading.notes, reading.notes), (self._reading.warnings, reading.warnings)):
            distinct = list(dict.fromkeys(lines))
            told += [f"{key}: {line}" for line in distinct[:_TOLD]]
            if distinct[_TOLD:]:
                told[-1] += f" There are {len(distinct) - _TOLD:,} more remarks on other meters."
        for meters, said in (
            (list(matcher.unmatched), f"Meters that match no {word} are left out"),
            (
                [meter for meter in matcher.mapped if meter not in matcher.seen],
                "The mapping's meters are absent",
            ),
            (self._silent, "Meters without any value in the run are left out"),
        ):
            if meters:
                reading.warnings.append(f"{key}: {said} ({len(meters):,}): {listing(meters, LISTED)}.")
        if backwards := list(self._backwards):
            reading.warnings.append(
                f"{key}: the power of {self._elements.shown(backwards)} is mostly negative. "
                f"If the meters count {'demand' if word == 'load' else 'in-feed'} so, set scale = -1."
            )
