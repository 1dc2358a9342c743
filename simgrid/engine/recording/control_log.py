"""What controllers report of their own work, interval by interval."""

from math import inf
from typing import Any

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.engine.devices.clipping import Nonsense
from simgrid.engine.recording.causes import causes_table
from simgrid.engine.setpoints import Applied, Setpoints
from simgrid.engine.span import Columns, Rows
from simgrid.engine.system import System


class ControlLog:
    """One span's solver statistics, and the limits that were left violated."""

    def __init__(self, system: System) -> None:
        self._system, count = system, system.span.count
        self.done = 0  # the rows that are finished
        self.seconds, self._relief_mw = np.zeros((2, count))
        self._solves, self._iterations = np.zeros((2, count), np.int64)
        self._fallback, self._infeasible, self._beyond_control = np.zeros((3, count), bool)
        self._named: list[Ints] = []  # limits that are beyond control in the interval under way
        self._violations: list[tuple[int, Ints, Floats, Bools]] = []  # row, limits, excess, and if named
        self._causes: list[float] = []  # flat: row, limit, curtailed MW, saving
        self._limit_count = len(system.solver.limits.rival_start) - 1

    def note(self, row: int, report: Setpoints) -> None:
        """Add one controller's report to those of the interval."""
        solves, iterations, relief_mw = int(report.solves), int(report.iterations), float(report.relief_mw)
        if not 0 <= relief_mw < inf:
            raise Nonsense(f"relief_mw must be a number of at least 0, not {relief_mw}")
        if report.beyond_control is not None and np.size(report.beyond_control):
            self._named.append(self._limits(report.beyond_control))
        for limit, curtailed_mw, saving_mw in report.causes:
            if not (0 <= limit < self._limit_count and 0 <= curtailed_mw < inf):
                raise Nonsense(
                    f"each of causes must hold the number of a limit, from 0 to {self._limit_count - 1}, "
                    f"and at least 0 MW, not {limit} and {curtailed_mw}"
                )
            self._causes += row, limit, curtailed_mw, saving_mw
        if solves or iterations:
            self._solves[row] += solves
            self._iterations[row] += iterations
        if relief_mw:
            self._relief_mw[row] += relief_mw
        if report.fallback:
            self._fallback[row] = True
        if report.infeasible:
            self._infeasible[row] = True

    def note_batch(self, rows: Ints, seconds: float, iterations: Ints | None, causes: Floats) -> None:
        """Add the report on rows that were decided together. They share the time equally."""
        self.seconds[rows] += seconds / len(rows)
        if iterations is not None:
            self._solves[rows] += 1
            self._iterations[rows] += iterations
        self._causes += causes.ravel().tolist()

    def _limits(self, given: Any) -> Ints:
        limits, count = np.array(given).ravel(), len(self._system.solver.catalogue)
        if limits.dtype.kind not in "iu" or limits.min() < 0 or limits.max() >= count:
            raise Nonsense(f"beyond_control must hold numbers of limits, from 0 to {count - 1}")
        return limits

    def judge(self, applied: Applied) -> None:
        """If a controller gave up on any limit, list those that its chain's setpoints leave violated.

        The interval is beyond control if every one of them was named so. Otherwise a violation was missed.
        """
        row = self._system.row
        if not (self._named or self._infeasible[row]):
            return
        state = self._system.state_with(applied)
        violated = state.violated
        named = np.zeros(len(violated), bool)
        while self._named:
            named[self._named.pop()] = True
        limits = np.flatnonzero(violated)
        if len(limits):
            self._beyond_control[row] = named[limits].all()
            self._violations.append((row, limits, state.excess[limits], named[limits]))

    def totals(self, rows: Rows) -> dict[str, Any]:
        """The log's columns of the table `intervals`."""
        return {
            "solves": self._solves[rows],
            "iterations": self._iterations[rows],
            "fallback": self._fallback[rows],
            "infeasible": self._infeasible[rows],
            "controller_seconds": self.seconds[rows],
            "beyond_control": self._beyond_control[rows],
            "relief_mw": self._relief_mw[rows],
        }

    def tables(self) -> dict[str, Columns]:
        """The tables `causes` and `violations`, if the span has any rows for them."""
        tables = self._violations_table()
        reports = np.array(self._causes, float).reshape(-1, 4)
        if len(reports := reports[reports[:, 0] < self.done]):  # a later controller may have failed
            tables["causes"] = causes_table(self._system, reports[reports[:, 0].argsort(kind="stable")])
        return tables

    def _violations_table(self) -> dict[str, Columns]:
        if not self._violations:
            return {}
        catalogue, (rows, *parts) = self._system.solver.catalogue, zip(*self._violations, strict=True)
        limit, excess, named = (np.concatenate(part) for part in parts)
        row = np.repeat(rows, [len(limits) for limits in parts[0]])
        # The ends of a branch are neighbours in the list, and make one entry.
        gauge = np.where(catalogue.branch[limit] < 0, -1 - limit, catalogue.column[limit])
        first = np.flatnonzero(np.r_[True, (np.diff(row) != 0) | (np.diff(gauge) != 0)])
        limit, excess = limit[first], np.maximum.reduceat(excess, first)
        columns = {
            "time": self._system.span.time[row[first]],
            "element": catalogue.element[limit].astype(object),
            "limit": catalogue.kind[limit].astype(object),
            "value": catalogue.bound[limit] + catalogue.scale[limit] * excess,
            "bound": catalogue.bound[limit],
            "beyond_control": np.logical_and.reduceat(named, first),
        }
        return {"violations": columns}
