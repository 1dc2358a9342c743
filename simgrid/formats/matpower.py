"""MATPOWER case files, read with the meaning that `runpf` and `runopf` give them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.errors import InputError
from simgrid.formats import matlab
from simgrid.formats.checks import check_bus_count, checked, listing
from simgrid.formats.matlab.columns import CONSTANTS
from simgrid.formats.text import read_text
from simgrid.grid.model import Branches, Buses, Cost, Generators, Grid, Loads, Nodes

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_LEFT_OUT = {
    "dcline": "DC lines",
    "storage": "storage units",
    "switch": "switches",
    "reserves": "reserve requirements",
    "A": "extra OPF constraints",
    "N": "extra OPF costs",
}


class _Matrix:
    """One of the case's matrices, with its columns by MATPOWER's names."""

    def __init__(self, case: Mapping[str, Any], name: str, width: int, where: str) -> None:
        values = case.get(name)
        self.place = f"{where}: mpc.{name}"
        if not isinstance(values, np.ndarray):
            raise InputError(f"{self.place} is missing, or is not a matrix.")
        if values.size and values.shape[1] < width:
            raise InputError(f"{self.place} has {values.shape[1]} columns and needs at least {width}.")
        self.values: Floats = values.astype(float) if values.size else np.zeros((0, width))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, column: str) -> Floats:
        if CONSTANTS[column] > self.values.shape[1]:
            return np.zeros(len(self))
        values = self.values[:, CONSTANTS[column] - 1]
        self.refuse(np.isnan(values), f"{column} is not a number")
        return values

    def refuse(self, bad: np.ndarray, cause: str) -> None:
        if bad.any():
            raise InputError(f"{self.place}, row {listing(np.flatnonzero(bad) + 1)}: {cause}.")

    def nodes(self, column: str, numbers: Floats) -> Ints:
        """The rows of mpc.bus that a column refers to."""
        order, wanted = np.argsort(numbers), self[column]
        rows = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(numbers) - 1)]
        unknown = numbers[rows] != wanted
        self.refuse(unknown, f"bus {listing([f'{n:.15g}' for n in wanted[unknown][:6]])} is not in mpc.bus")
        return rows


def read_matpower(path: Path, name: str | None = None) -> Grid:
    """Read a case file of format version 1 or 2."""
    where = name or str(path)
    outputs, variables = matlab.run(read_text(path), where)
    case = variables if len(outputs) > 1 else variables.get(outputs[0] if outputs else "mpc")
    if not isinstance(case, dict):
        raise InputError(f"{where}: this is not a MATPOWER case, since it defines no struct 'mpc'.")
    base = case.get("baseMVA")
    if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{where}: mpc.baseMVA must be one number above zero.")
    with np.errstate(all="ignore"):
        grid = _grid(case, float(base.item()), name or path.stem, where)
    return checked(grid, where)


def _grid(case: Mapping[str, Any], base_mva: float, name: str, where: str) -> Grid:
    bus, gen = _Matrix(case, "bus", 13, where), _Matrix(case, "gen", 10, where)
    check_bus_count(len(bus), where)
    numbers = bus["BUS_I"]
    bus.refuse(~((numbers % 1 == 0) & (abs(numbers) < 1e15)), "the bus number is not a whole number")
    _, inverse, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    bus.refuse(counts[inverse] > 1, "the same bus number is used more than once")
    bus.refuse(~np.isin(bus["BUS_TYPE"], (_PQ, _PV, _REFERENCE, _ISOLATED)), "the type must be 1, 2, 3 or 4")
    ids = numbers.astype(np.int64).astype(str)
    in_service = bus["BUS_TYPE"] != _ISOLATED
    demand = np.flatnonzero(in_service & ((bus["PD"] != 0) | (bus["QD"] != 0)))
    warnings = [
        f"The {what} in mpc.{field} are left out, as in a plain MATPOWER run."
        for field, what in _LEFT_OUT.items()
        if isinstance(value := case.get(field), dict) or (isinstance(value, np.ndarray) and value.size)
    ]
    if ((gen["PC1"] != gen["PC2"]) & (gen["GEN_STATUS"] > 0)).any():
        warnings.append("The generators' capability curves (PC1 to QC2MAX) are left out.")
    if ((gen["PMIN"] < 0) & (gen["PMAX"] == 0) & (gen["GEN_STATUS"] > 0)).any():
        warnings.append("Dispatchable loads are read as generators: an OPF doesn't hold their power factor.")
    generators = _generators(gen, bus, warnings)
    costs = _costs(_Matrix(case, "gencost", 4, where), len(gen)) if "gencost" in case else ()
    labels = case.get("bus_name")
    named = isinstance(labels, list) and len(labels) == len(bus) and all(isinstance(s, str) for s in labels)
    return Grid(
        name=name,
        base_mva=base_mva,
        nodes=Nodes.of(
            len(bus),
            base_kv=bus["BASE_KV"],
            vm_min_pu=bus["VMIN"],
            vm_max_pu=np.where(bus["VMAX"] > 0, bus["VMAX"], np.inf),
            shunt_pu=(bus["GS"] + 1j * bus["BS"]) / base_mva,
            in_service=in_service,
            v_start_pu=np.where(bus["VM"] > 0, bus["VM"] * np.exp(1j * np.radians(bus["VA"])), np.nan),
        ),
        buses=Buses.of(len(bus), id=ids, node=np.arange(len(bus)), name=labels if named else ""),
        branches=_branches(_Matrix(case, "branch", 11, where), bus, base_mva),
        generators=generators,
        loads=Loads.of(
            len(demand),
            name=[f"load {number}" for number in ids[demand]],
            node=demand,
            p_mw=bus["PD"][demand],
            q_mvar=bus["QD"][demand],
        ),
        p_costs=costs[: len(gen)],
        q_costs=costs[len(gen) :],
        warnings=tuple(warnings),
    )


def _branches(branch: _Matrix, bus: _Matrix, base_mva: float) -> Branches:
    start, end = branch.nodes("F_BUS", bus["BUS_I"]), branch.nodes("T_BUS", bus["BUS_I"])
    rating_pu = np.where(branch["RATE_A"] == 0, np.inf, branch["RATE_A"] / base_mva)
    lowest, highest = branch["ANGMIN"], branch["ANGMAX"]
    free = (lowest == 0) & (highest == 0)
    return Branches.of(
        len(branch),
        name=[f"branch {row + 1}" for row in range(len(branch))],
        from_node=start,
        to_node=end,
        z_pu=branch["BR_R"] + 1j * branch["BR_X"],
        y_from_pu=0.5j * branch["BR_B"],
        y_to_pu=0.5j * branch["BR_B"],
        ratio=np.where(branch["TAP"] == 0, 1.0, branch["TAP"]),
        shift_rad=np.radians(branch["SHIFT"]),
        in_service=branch["BR_STATUS"] != 0,
        is_transformer=(branch["TAP"] != 0) | (branch["SHIFT"] != 0),
        rating_from_pu=rating_pu,
        rating_to_pu=rating_pu,
        angle_min_rad=np.where(free | (lowest <= -360), -np.inf, np.radians(lowest)),
        angle_max_rad=np.where(free | (highest >= 360), np.inf, np.radians(highest)),
    )


def _generators(gen: _Matrix, bus: _Matrix, warnings: list[str]) -> Generators:
    node, kind = gen.nodes("GEN_BUS", bus["BUS_I"]), bus["BUS_TYPE"]
    on = (gen["GEN_STATUS"] > 0) & (kind[node] != _ISOLATED)
    regulates = np.isin(kind[node], (_PV, _REFERENCE))
    holding = np.flatnonzero(on & regulates)
    held, first = np.unique(node[holding], return_index=True)
    slack = holding[first[kind[held] == _REFERENCE]]
    if len(held) and not len(slack):
        slack = holding[first[:1]]
        number = bus["BUS_I"][held[0]]
        warnings.append(f"No reference bus has a generator in service, so PV bus {number:.0f} is the slack.")

    # As in MATPOWER, the last generator in service at a bus sets its voltage.
    setpoint = dict(zip(node[holding].tolist(), gen["VG"][holding].tolist(), strict=True))
    vm_set_pu = gen["VG"].copy()
    vm_set_pu[holding] = [setpoint[at] for at in node[holding].tolist()]
    if (overruled := np.unique(node[vm_set_pu != gen["VG"]])).size:
        numbers = listing(bus["BUS_I"][overruled].astype(np.int64))
        warnings.append(f"Generators at bus {numbers} differ in their voltage setpoint; the last one counts.")
    return Generators.of(
        len(gen),
        name=[f"gen {row + 1}" for row in range(len(gen))],
        node=node,
        p_mw=gen["PG"],
        q_mvar=gen["QG"],
        in_service=on,
        regulates=regulates,
        is_slack=np.isin(np.arange(len(gen)), slack),
        vm_set_pu=vm_set_pu,
        va_set_rad=np.radians(bus["VA"][node]),
        p_min_mw=gen["PMIN"],
        p_max_mw=gen["PMAX"],
        q_min_mvar=gen["QMIN"],
        q_max_mvar=gen["QMAX"],
    )


def _costs(gencost: _Matrix, generators: int) -> tuple[Cost, ...]:
    """The active costs, then the reactive ones if there are any."""
    if len(gencost) not in (0, generators, 2 * generators):
        raise InputError(
            f"{gencost.place} has {len(gencost)} rows, not one or two for each of {generators} generators."
        )
    model, count = gencost["MODEL"], gencost["NCOST"]
    gencost.refuse(~np.isin(model, (1, 2)), "the model must be 1 (piecewise linear) or 2 (polynomial)")
    width = np.where(model == 1, 2 * count, count)
    fits = (count % 1 == 0) & (count >= np.where(model == 1, 2, 0)) & (width <= gencost.values.shape[1] - 4)
    gencost.refuse(~fits, "NCOST doesn't fit the numbers that follow it")
    terms = [row[4 : 4 + int(used)] for row, used in zip(gencost.values, width, strict=True)]
    gencost.refuse(np.array([not np.isfinite(row).all() for row in terms]), "a cost is not finite")
    falling = [kind == 1 and (np.diff(row[::2]) <= 0).any() for kind, row in zip(model, terms, strict=True)]
    gencost.refuse(np.array(falling), "the outputs of a piecewise linear cost must rise")
    return tuple(
        Cost(points=tuple(zip(row[::2].tolist(), row[1::2].tolist(), strict=True)))
        if kind == 1
        else Cost(coefficients=tuple(row[::-1].tolist()))
        for kind, row in zip(model, terms, strict=True)
    )
