"""Which limits bind at a solution, and which are violated, in the user's own units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from simgrid._arrays import Bools, Floats, Ints
from simgrid.grid.model import VOLTAGE_TOLERANCE_PU, Grid
from simgrid.opf.model.constraints import LimitRows
from simgrid.opf.model.formulation import Formulation
from simgrid.optimize.interior_point.driver import Solution

_VIOLATED = 1e-6  # in the solver's units: pu, ratings, typical powers


class _Found(NamedTuple):
    block: Ints
    kind: str
    element: np.ndarray
    unit: str
    limit: ArrayLike
    value: ArrayLike
    price: ArrayLike  # what the objective would gain if the limit gave way by one unit


def binding_limits(formulation: Formulation, solution: Solution) -> pd.DataFrame:
    """A limit binds if its multiplier outweighs its room."""
    binds = (solution.z * solution.scale > solution.room) & (solution.room > -_VIOLATED)
    return _table(list(_sides(formulation, solution, binds)))


def violated_limits(formulation: Formulation, solution: Solution) -> pd.DataFrame:
    """The limits that are exceeded, then the nodes whose power doesn't balance."""
    found = [*_sides(formulation, solution, solution.room < -_VIOLATED), *_imbalances(formulation, solution)]
    table = _table(found).drop(columns="price")
    return table.assign(excess=(table["value"] - table["limit"]).abs())


def held_voltage_notes(grid: Grid) -> list[str]:
    """A note for each outer grid whose own voltage breaks the limit of its bus."""
    units = grid.generators.take(grid.generators.is_external & grid.generators.in_service)
    low_pu, high_pu = grid.nodes.vm_min_pu[units.node], grid.nodes.vm_max_pu[units.node]
    outside = np.maximum(low_pu - units.vm_set_pu, units.vm_set_pu - high_pu) > VOLTAGE_TOLERANCE_PU
    return [
        f"{units.name[k]} holds {grid.node_names[units.node[k]]} at {units.vm_set_pu[k]:g} pu, "
        "outside its band. No plan can change that, so this one leaves that limit out."
        for k in np.flatnonzero(outside)
    ]


def _table(found: list[_Found]) -> pd.DataFrame:
    none = _Found(np.zeros(0, np.int64), "", np.zeros(0, str), "", 0.0, np.zeros(0), 0.0)
    columns = zip(*(np.broadcast_arrays(*part) for part in [none, *found]), strict=True)
    table = pd.DataFrame(dict(zip(_Found._fields, map(np.concatenate, columns), strict=True)))
    # Of a branch's two ends, the more loaded one stands for both.
    table = table.sort_values("value", ascending=False).drop_duplicates(["block", "kind", "element"])
    return table.sort_index().sort_values("block", kind="stable", ignore_index=True)


def _sides(formulation: Formulation, solution: Solution, picked: Bools) -> Iterator[_Found]:
    network, layout = formulation.network, formulation.layout
    limits, count, first = len(network.limit), len(solution.x), 0
    picked_rows, z = layout.unpack(picked[:limits]), layout.unpack(solution.z[:limits])
    for rows in network.limit_rows:
        block, k = np.nonzero(picked_rows[:, first : first + len(rows.element)])
        if len(k):
            yield _grid_rows(formulation, solution, rows, block, k, z[block, first + k])
        first += len(rows.element)

    names = np.array(network.grid.node_names)
    for side, (kind, bound_pu) in enumerate((("vm_min", network.vm_min_pu), ("vm_max", network.vm_max_pu))):
        is_picked, z = picked[limits + side * count :], solution.z[limits + side * count :]
        block, node = np.nonzero(layout.unpack(is_picked[: layout.size])[:, 1 : 2 * len(names) : 2])
        index = layout.index(block, 2 * node + 1)
        yield _Found(block, kind, names[node], "pu", bound_pu[node], solution.x[index], z[index])
        for named in formulation.named:
            if kind_of_side := named.kinds[side]:
                at = is_picked[named.variables]
                index = named.variables[at]
                block, element, offset = (
                    np.broadcast_to(part, at.shape)[at] for part in (named.block, named.names, named.offset)
                )
                value = formulation.values(solution, index) + offset
                limit = (
                    value + (2 * side - 1) * solution.room[limits + side * count + index] * network.unit_mw
                )
                yield _Found(
                    block, kind_of_side, element, named.unit, limit, value, z[index] / network.unit_mw
                )


def _grid_rows(
    formulation: Formulation, solution: Solution, rows: LimitRows, block: Ints, k: Ints, z: Floats
) -> _Found:
    network, element, is_upper = formulation.network, rows.element[k], rows.kind.endswith("max")
    branches, v_pu = network.grid.branches, network.site_voltages_pu(solution.x)
    vi, vj = v_pu[block, rows.i[k]], v_pu[block, rows.j[k]]
    if rows.kind == "loading":
        per_vm = np.where(branches.rates_current[element], abs(vi), 1.0)
        loading = abs(vi * np.conj(rows.y_own[k] * vi + rows.y_mutual[k] * vj)) / per_vm
        return _Found(
            block, "loading", branches.name[element], "%", 100.0, 100 * loading, z * per_vm**2 / 100
        )
    if rows.kind.startswith("angle"):
        limit_rad = (branches.angle_max_rad if is_upper else branches.angle_min_rad)[element]
        angle_rad = np.angle(vi / vj) + network.frame_rad[rows.i[k]] - network.frame_rad[rows.j[k]]
        degrees, price = np.degrees([limit_rad, angle_rad]), np.radians(z * np.abs(vi * vj))
        return _Found(block, rows.kind, branches.name[element], "°", degrees[0], degrees[1], price)
    names = np.array(network.grid.node_names)
    if rows.kind.startswith("vm"):
        limit_pu = (network.vm_max_pu if is_upper else network.vm_min_pu)[element]
        return _Found(block, rows.kind, names[element], "pu", limit_pu, abs(vi), z * abs(vi))
    ratio = abs(vi / vj)
    if rows.kind.startswith("tap"):
        return _Found(block, rows.kind, branches.name[element], "turns", ratio, ratio, z * abs(vi * vj))
    share, kind = ratio**-2 - 1, "shunt_min" if is_upper else "shunt_max"
    return _Found(block, kind, names[element], "share", share.round(), share, z * abs(vi * vj) * ratio**3 / 2)


def _imbalances(formulation: Formulation, solution: Solution) -> Iterator[_Found]:
    """Held voltages that have moved, and the power that would have to be fed in at nodes."""
    layout, names = formulation.layout, np.array(formulation.network.grid.node_names)
    network, missing = formulation.network, layout.unpack(solution.missing[: layout.size])
    block, tie = np.nonzero(abs(missing[:, 2 * network.tie_sites]) > _VIOLATED)
    vm_pu = np.abs(network.voltages_pu(solution.x)[block, network.tied[tie]])
    held_pu = np.sqrt(vm_pu**2 - missing[block, 2 * network.tie_sites[tie]])
    yield _Found(block, "vm_held", names[network.tied[tie]], "pu", held_pu, vm_pu, 0.0)
    missing = missing[:, : 2 * len(names)]
    for entry, (kind, unit) in enumerate((("p_balance", "MW"), ("q_balance", "Mvar"))):
        block, node = np.nonzero(abs(missing[:, entry::2]) > _VIOLATED)
        yield _Found(
            block, kind, names[node], unit, 0.0, missing[block, 2 * node + entry] * formulation.unit_mw, 0.0
        )
