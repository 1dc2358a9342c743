"""MATPOWER case files, read with the meaning that `runpf` and `runopf` give them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from simgrid.errors import InputError
from simgrid.formats import matlab
from simgrid.formats.checks import check_bus_count, checked, listing
from simgrid.formats.matpower.costs import read_costs
from simgrid.formats.matpower.matrix import ISOLATED, PQ, PV, REFERENCE, Matrix, mend_unused
from simgrid.formats.text import read_bytes, read_text
from simgrid.grid.model import Branches, Buses, Cost, Generators, Grid, Loads, Nodes, OpfData

_LEFT_OUT = {
    "dcline": "DC lines",
    "storage": "storage units",
    "switch": "switches",
    "reserves": "reserve requirements",
    "A": "extra OPF constraints",
    "N": "extra OPF costs",
    "if": "interface limits",
    "bus3p": "three-phase buses",
}
_NEEDED = ("baseMVA", "bus", "gen", "branch")  # by a power flow
# MATPOWER's words for fuels (genfuels.m), and for unit types (gentypes.m) where a case gives no fuels.
_PLANT_KINDS = {"solar": "pv", "wind": "wind", "pv": "pv"} | dict.fromkeys(
    ("wt", "ws", "w1", "w2", "w3", "w4"), "wind"
)


def read_matpower(path: Path, name: str | None = None) -> Grid:
    """Read a case of format version 1 or 2, from a .m or a .mat file."""
    where = name or str(path)
    if path.suffix.lower() == ".mat":
        case = _saved_case(matlab.load(read_bytes(path), where), where)
    else:
        outputs, variables = matlab.run(read_text(path), where, _NEEDED)
        case = variables if len(outputs) > 1 else variables.get(outputs[0] if outputs else "mpc")
    if not isinstance(case, dict):
        raise InputError(f"{where}: this is not a MATPOWER case, since it defines no struct 'mpc'.")
    base = case.get("baseMVA")
    if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError(f"{where}: mpc.baseMVA must be one number above zero.")
    with np.errstate(all="ignore"):
        grid = _grid(case, float(base.item()), name or path.stem, where)
    return checked(grid, where)


def _saved_case(variables: dict[str, Any], where: str) -> Any:
    """The struct `mpc`, else the only struct with buses, else the matrices as variables of their own."""
    cases = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if "mpc" not in cases and len(cases) > 1:
        raise InputError(f"{where}: it holds several cases ({listing(cases)}); save one of them as 'mpc'.")
    if cases:
        return variables["mpc" if "mpc" in cases else cases[0]]
    return variables if "bus" in variables else None


def _texts(cells: Any, rows: int) -> np.ndarray:
    """A cell array of text as [row, column], or one empty column if it is anything else."""
    if isinstance(cells, list) and rows and cells and len(cells) % rows == 0:
        return np.array([cell.strip() if isinstance(cell, str) else "" for cell in cells]).reshape(rows, -1)
    return np.full((rows, 1), "")


def _plant_kinds(case: Mapping[str, Any], count: int) -> list[str]:
    """Per generator "pv", "wind" or "". RTS-GMLC has the fuels in the third column of `gen_name`."""
    columns = [_texts(case.get(field), count)[:, 0] for field in ("genfuel", "gentype")]
    columns += list(_texts(case.get("gen_name"), count).T[2:3])
    words = next((column for column in columns if (column != "").any()), columns[0])
    return [_PLANT_KINDS.get(word.lower(), "") for word in words.tolist()]


def _grid(case: Mapping[str, Any], base_mva: float, name: str, where: str) -> Grid:
    bus, gen = Matrix(case, "bus", 13, where), Matrix(case, "gen", 10, where)
    check_bus_count(len(bus), where)
    branch = Matrix(case, "branch", 11, where)
    numbers = bus["BUS_I"]
    bus.refuse(~((numbers % 1 == 0) & (abs(numbers) < 1e15)), "the bus number is not a whole number")
    _, inverse, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    bus.refuse(counts[inverse] > 1, "the same bus number is used more than once")
    mend_unused(bus, gen, branch)
    bus.refuse(~np.isin(bus["BUS_TYPE"], (PQ, PV, REFERENCE, ISOLATED)), "the type must be 1, 2, 3 or 4")
    ids = numbers.astype(np.int64).astype(str)
    in_service = bus["BUS_TYPE"] != ISOLATED
    demand = np.flatnonzero(in_service & ((bus["PD"] != 0) | (bus["QD"] != 0)))
    warnings = [
        f"The {what} in mpc.{field} are left out, as in a plain MATPOWER run."
        for field, what in _LEFT_OUT.items()
        if isinstance(value := case.get(field), dict) or (isinstance(value, np.ndarray) and value.size)
    ]
    warnings += [
        f"{where}: mpc.{field} is left out ({value.cause})."
        for field, value in case.items()
        if isinstance(value, matlab.Unreadable) and field != "gencost"
    ]
    warnings += [*bus.warnings, *gen.warnings, *branch.warnings]
    if ((gen["PC1"] != gen["PC2"]) & (gen["GEN_STATUS"] > 0)).any():
        warnings.append("The generators' capability curves (PC1 to QC2MAX) are left out.")
    if ((gen["PMIN"] < 0) & (gen["PMAX"] == 0) & (gen["GEN_STATUS"] > 0)).any():
        warnings.append("Dispatchable loads are read as generators: an OPF doesn't hold their power factor.")
    generators = _generators(gen, bus, warnings).changed(
        label=_texts(case.get("gen_name"), len(gen))[:, 0], plant_kind=_plant_kinds(case, len(gen))
    )
    costs: tuple[Cost, ...] = ()
    opf = OpfData()
    try:
        costs = (
            read_costs(Matrix(case, "gencost", 4, where), generators.in_service) if "gencost" in case else ()
        )
    except InputError as error:
        opf = OpfData(cost_faults=error.problems)
        warnings.append(f"{error} All costs are left out.")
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
        branches=_branches(branch, bus, base_mva),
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
        opf=opf,
    )


def _branches(branch: Matrix, bus: Matrix, base_mva: float) -> Branches:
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


def _generators(gen: Matrix, bus: Matrix, warnings: list[str]) -> Generators:
    node, kind = gen.nodes("GEN_BUS", bus["BUS_I"]), bus["BUS_TYPE"]
    on = (gen["GEN_STATUS"] > 0) & (kind[node] != ISOLATED)
    regulates = np.isin(kind[node], (PV, REFERENCE))
    holding = np.flatnonzero(on & regulates)
    held, first = np.unique(node[holding], return_index=True)
    slack = holding[first[kind[held] == REFERENCE]]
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
