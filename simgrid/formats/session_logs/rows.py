"""A log's faulty rows, which are either refused or skipped and counted."""

from collections.abc import Sequence

import numpy as np

from simgrid._arrays import Bools, Floats
from simgrid.errors import InputError
from simgrid.formats.tables import DataTable


class LogTable(DataTable):
    """A table that remembers which rows it refused, and tells their faults from those of the whole file."""

    def __init__(self, table: DataTable) -> None:
        vars(self).update(vars(table))
        self._bad = np.zeros(len(table), bool)
        self._row_problems: list[str] = []
        self._counts: list[str] = []

    def refuse(self, bad: Bools, cause: str, shown: Sequence[object] | np.ndarray | None = None) -> None:
        """Record a fault of some rows. A row counts only under its first fault."""
        before, fresh = len(self.problems), bad & ~self._bad
        super().refuse(fresh, cause, shown)
        if fresh.any():
            first = self.problems[before].removeprefix(f"{self.path}, ").rstrip(".")
            self._counts.append(f"{fresh.sum():,} like {first}")
            self._row_problems += self.problems[before:]
            del self.problems[before:]
            self._bad |= fresh

    def good_rows(self, skip: bool, energy_kwh: Floats) -> Bools:
        """The rows without a fault. Unless the others may be skipped, all faults are raised."""
        count = int(self._bad.sum())
        if count and (self.problems or not skip or count == len(self)):
            self.problems += self._row_problems
            if count < len(self) and not skip:
                self.problems[-1] += f" With ev.skip_bad_rows = true, faulty rows ({count:,}) are left out."
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))
        if count:
            lost_kwh = energy_kwh[self._bad & np.isfinite(energy_kwh)].clip(0).sum()
            self.warnings.append(
                f"{self.path}: {count:,} of {len(self):,} rows, with {lost_kwh:,.6g} kWh, are faulty and "
                f"were skipped: {'; '.join(self._counts)}."
            )
        return ~self._bad
