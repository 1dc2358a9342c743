"""The matrices of a case, and the faults in them that a power flow can live with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.errors import InputError
from simgrid.formats import matlab
from simgrid.formats.checks import listing
from simgrid.formats.matlab.columns import CONSTANTS

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4  # the types of buses


class Matrix:
    """One of the case's matrices, with its columns by MATPOWER's names."""

    def __init__(self, case: Mapping[str, Any], name: str, width: int, where: str) -> None:
        values = case.get(name)
        self.place = f"{where}: mpc.{name}"
        self.warnings: list[str] = []
        if isinstance(values, matlab.Unreadable):
            raise InputError(f"{self.place}, {values.cause}.")
        if not isinstance(values, np.ndarray):
            raise InputError(f"{self.place} is missing, or is not a matrix.")
        if values.size and values.shape[1] < width:
            raise InputError(f"{self.place} has {values.shape[1]} columns and needs at least {width}.")
        self.values: Floats = values.astype(float) if values.size else np.zeros((0, width))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, column: str) -> Floats:
        values = self.unchecked(column)
        self.refuse(np.isnan(values), f"{column} is not a number")
        return values

    def unchecked(self, column: str) -> Floats:
        """A column as it stands; zeros if the matrix is too narrow to have it."""
        if CONSTANTS[column] > self.values.shape[1]:
            return np.zeros(len(self))
        return self.values[:, CONSTANTS[column] - 1]

    def mend(self, column: str, bad: np.ndarray, value: Any, meaning: str) -> None:
        """Replace faulty entries that a power flow can do without, and say so."""
        if bad.any() and CONSTANTS[column] <= self.values.shape[1]:
            rows, entries = listing(np.flatnonzero(bad) + 1), self.unchecked(column)
            self.warnings.append(f"{self.place}, row {rows}: {column} is {entries[bad][0]:g}; {meaning}.")
            entries[:] = np.where(bad, value, entries)

    def mend_gaps(self, limits: Mapping[str, float], unused: Mapping[str, np.ndarray | bool]) -> None:
        """Lift the limits that aren't numbers, and put 0 for what isn't finite in the rows not used."""
        for column, none in limits.items():
            self.mend(column, np.isnan(self.unchecked(column)), none, "that counts as no limit")
        for column, rows in unused.items():
            self.mend(column, rows & ~np.isfinite(self.unchecked(column)), 0.0, "it isn't needed")

    def refuse(self, bad: np.ndarray, cause: str) -> None:
        """Raise an InputError that names these rows, if there are any."""
        if bad.any():
            raise InputError(f"{self.place}, row {listing(np.flatnonzero(bad) + 1)}: {cause}.")

    def nodes(self, column: str, numbers: Floats) -> Ints:
        """The rows of mpc.bus that a column refers to."""
        order, wanted = np.argsort(numbers), self[column]
        rows = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(numbers) - 1)]
        unknown = numbers[rows] != wanted
        self.refuse(unknown, f"bus {listing([f'{n:.15g}' for n in wanted[unknown][:6]])} is not in mpc.bus")
        return rows


def mend_unused(bus: Matrix, gen: Matrix, branch: Matrix) -> None:
    """Set aside the faulty entries that a power flow doesn't use."""
    has_unit = np.isin(bus["BUS_I"], gen["GEN_BUS"][gen["GEN_STATUS"] > 0])
    meaning = "such a bus is taken as PV if it has a generator in service, and else as PQ"
    bus.mend("BUS_TYPE", bus["BUS_TYPE"] == 0, np.where(has_unit, PV, PQ), meaning)
    kind = bus["BUS_TYPE"]
    bus.mend_gaps(
        {"VMIN": 0.0, "VMAX": np.inf},
        {"VM": True, "VA": kind != REFERENCE, "BASE_KV": True}
        | dict.fromkeys(("PD", "QD", "GS", "BS"), kind == ISOLATED),
    )
    at = kind[gen.nodes("GEN_BUS", bus["BUS_I"])]
    off = (gen["GEN_STATUS"] <= 0) | (at == ISOLATED)
    gen.mend_gaps(
        {"PMIN": -np.inf, "PMAX": np.inf, "QMIN": -np.inf, "QMAX": np.inf, "PC1": 0.0, "PC2": 0.0},
        {"PG": off, "QG": off | (at != PQ), "VG": off | (at == PQ)},
    )
    off = branch["BR_STATUS"] == 0
    branch.mend_gaps(
        {"RATE_A": 0.0, "ANGMIN": -360.0, "ANGMAX": 360.0},
        dict.fromkeys(("BR_R", "BR_X", "BR_B", "TAP", "SHIFT"), off),
    )
    branch.mend("RATE_A", branch["RATE_A"] < 0, 0.0, "that counts as no limit")
    branch.mend("TAP", off & (branch["TAP"] < 0), 0.0, "it isn't needed")
