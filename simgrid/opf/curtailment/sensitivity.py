"""The limits as a plain numbered list, and how much of a device's change reaches each of them.

Limits are numbered as in the solver's `catalogue`. A limit's excess c is in pu of voltage, a fraction of a
rating or a fraction of the positive sequence, and is positive where the limit is exceeded.
"""

from enum import IntEnum
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.powerflow.gauges import Gauges
from simgrid.powerflow.solver import Solver

MIN_EFFECT = 0.05  # the default share of a change that has to reach an element; a choice, not a standard
FAR_INSIDE = -1.0  # stands for the excess of a limit that doesn't exist
_ROUNDING = 1e-6  # an effect below this is none


class Kind(IntEnum):
    """What a limit bounds."""

    UPPER_VOLTAGE = 0
    LOWER_VOLTAGE = 1
    RATING = 2
    UNBALANCE = 3


_KINDS = "vm_max_pu", "vm_min_pu", "loading_percent", "unbalance_percent"  # the catalogue's names for those


class LimitList(NamedTuple):
    """Per limit, what stays the same in every switching state."""

    kind: Ints
    element: Ints  # the node or the branch
    end: Ints  # 1 for the second end of a branch, otherwise 0
    other_end: Ints  # the limit at the branch's other end; otherwise the limit itself
    nodes: Ints  # [limit, 2]: where it is; a branch's two ends, or a node twice
    yardstick: Ints  # the limit whose own node's power effects are measured against; −1 for a rating
    tolerance: Floats  # the excess up to which the limit counts as kept

    def whole(self, picked: Bools) -> Bools:
        """The picked limits, and the other end of each picked branch."""
        return picked | picked[self.other_end]


class Slopes(NamedTuple):
    """The first-order effect of some changes on some limits."""

    gradient: Floats  # [limit, change]: ∂c/∂x, per pu of power
    power_pu: Floats  # per limit, the power at the element itself that moves c by one; 0 if none does

    @property
    def effect(self) -> Floats:
        """[limit, change]: the share of a change that reaches the element; positive where it helps.

        For a branch, that is the fall of its flow over the change. For a voltage, it is the voltage's move
        over the move that the same power would make at that node itself, at the best power factor.
        Unbalance is measured against that move of the node's voltage too.
        """
        return -self.gradient * self.power_pu[:, None]


_lists: WeakKeyDictionary[Gauges, LimitList] = WeakKeyDictionary()


def list_limits(solver: Solver) -> LimitList:
    """The limits of the solver's grid. The arrays are shared, so don't change them."""
    if solver.gauges not in _lists:
        _lists[solver.gauges] = _new_list(solver)
    return _lists[solver.gauges]


def _new_list(solver: Solver) -> LimitList:
    """Read the catalogue, in which the two ends of a branch follow each other."""
    catalogue, branches = solver.catalogue, solver.grid.branches
    kind = np.select([catalogue.kind == name for name in _KINDS], list(Kind))
    rated, number = kind == Kind.RATING, np.arange(len(kind))
    end = rated & np.roll(rated, 1) & (catalogue.column == np.roll(catalogue.column, 1))
    nodes = np.c_[catalogue.node, catalogue.node]
    nodes[rated] = np.c_[branches.from_node, branches.to_node][catalogue.branch[rated]]
    first_voltage = np.searchsorted(solver.gauges.voltage_node, catalogue.node)
    return LimitList(
        kind=kind,
        element=np.where(rated, catalogue.branch, catalogue.node),
        end=end.astype(np.int64),
        other_end=np.where(end, number - 1, number + np.roll(end, -1)),
        nodes=nodes,
        yardstick=np.select([rated, kind == Kind.UNBALANCE], [-1, first_voltage], number),
        tolerance=catalogue.tolerance,
    )


def excess_at(solver: Solver, v_pu: Complexes) -> Floats:
    """Per limit, c in a solved state; all NaN if the power flow failed."""
    excess = np.maximum(solver.measure(v_pu).excess, FAR_INSIDE)
    return excess * np.nan if np.isnan(v_pu[0]) else excess


def slopes(
    solver: Solver, injection_pu: Complexes, v_pu: Complexes, limits: Ints, place: Ints, direction: Complexes
) -> Slopes:
    """How these limits move in the solved state `v_pu`, as each `place`'s injection moves in `direction`."""
    listed, count = list_limits(solver), len(limits)
    v_pu, yardstick = np.where(np.isnan(v_pu), 1.0, v_pu), listed.yardstick[limits]
    at_node, borrowed = yardstick >= 0, (yardstick >= 0) & (yardstick != limits)
    rows = np.concatenate([limits, yardstick[borrowed]])
    places = np.concatenate([place, listed.element[limits][at_node]])
    by_power = solver.gradients(injection_pu[None], v_pu[None], 0, rows, places)

    own_row = np.where(borrowed, count + np.cumsum(borrowed) - 1, np.arange(count))
    moves = np.empty(count)  # per pu at the element itself
    moves[at_node] = abs(by_power[own_row[at_node], np.arange(len(place), len(places))])
    first_rating = np.searchsorted(listed.kind, Kind.RATING)
    moves[~at_node] = solver.limits.per_rating[limits[~at_node] - first_rating] / solver.limits.per_phase
    power_pu = np.divide(1.0, moves, out=np.zeros(count), where=moves > 1e-12)
    return Slopes((by_power[:count, : len(place)] * np.conj(direction)).real, power_pu)


def effects(
    solver: Solver, injection_pu: Complexes, v_pu: Complexes, limits: Ints, place: Ints, direction: Complexes
) -> Floats:
    """[limit, change]: `Slopes.effect`. A device has a real effect where this reaches the threshold."""
    return slopes(solver, injection_pu, v_pu, np.asarray(limits, np.int64), place, direction).effect


def is_real(effect: Floats, min_effect: float) -> Bools:
    """Whether an effect helps and reaches the threshold. Rounding doesn't count, even if that is 0."""
    return effect >= max(min_effect, _ROUNDING)
