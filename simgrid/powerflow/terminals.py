"""The devices as the kernels see them: terminals, the places that feed them, and their voltage laws."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Indices, Ints
from simgrid.grid.conductors import EARTH, Phases
from simgrid.grid.curves import Curve, Curves
from simgrid.grid.model import Grid
from simgrid.kernels.references import by_reference

# The columns of `Laws.law`. The first six are those of `Connections.law`.
P_Z, P_I, P_EXPONENT, Q_Z, Q_I, Q_EXPONENT, MIN, PER_MAX, LOW, CUTOFF, PER_RATED = range(11)
MAX, POWER_SLOPE, CURRENT_SLOPE = range(11, 14)
VOLT_VAR, VOLT_WATT, COS_PHI = range(3)


@by_reference
class Feeds(NamedTuple):
    """Place c gives factor[k] of its power to terminal[k], for start[c] ≤ k < start[c + 1]."""

    start: Indices
    terminal: Indices
    factor: Floats  # 0 where the terminal has no supply
    ends: Indices  # [terminal, 2]: conductors; earth has the number after the last
    plant_place: Indices  # of the plants that follow curves, whose terminals are their own


@by_reference
class Laws(NamedTuple):
    """How the terminals' powers depend on their voltages."""

    has_law: Bools  # per terminal; otherwise its power is constant
    is_load: Bools
    law: Floats  # [terminal, the columns above]
    plant: Ints  # per plant that follows curves: its row among the renewables
    has_curve: Bools  # [plant, (VOLT_VAR, VOLT_WATT, COS_PHI)]
    corners: Floats  # [plant, curve, corner, (x, y, 1 / the distance from the corner before)], in pu
    rated_pu: Floats  # of the inverter
    reactive_first: Bools


def lay_out_terminals(grid: Grid, circuit: Phases, curves: Curves | None) -> tuple[Feeds, Laws | None]:
    """Find the distinct terminals. A balanced grid of constant powers has no `Laws`."""
    places = grid.connections
    wiring, ends, band = _wiring_terminals(grid, circuit)
    first = np.searchsorted(wiring, np.arange(places.wiring.max() + 2))
    size = np.diff(first)[places.wiring]
    start = np.r_[0, np.cumsum(size)]
    place = np.repeat(np.arange(len(size)), size)
    row = first[places.wiring][place] + np.arange(len(place)) - start[place]

    has_curve, corners = _corners(grid, curves or Curves())
    plant = np.flatnonzero(has_curve.any(axis=1))
    plant_place = places.renewables[plant]
    owner = np.where(np.isin(place, plant_place), place, 0)
    law = np.c_[places.law[place], band[row]]
    has_law = law[:, :PER_RATED].any(axis=1)
    law[~has_law & (owner == 0), PER_RATED] = 1.0  # so that constant powers share a terminal
    is_load = has_law & np.isin(place, places.loads)
    keys = np.c_[ends[row], owner, is_load, law]
    _, one, terminal = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    phases = 3 if grid.phases else 1  # each conductor counts in its share of base_mva
    feeds = Feeds(
        start=start.astype(np.uint32),
        terminal=terminal.ravel().astype(np.uint32),
        factor=phases / size[place],
        ends=ends[row][one].astype(np.uint32),
        plant_place=plant_place.astype(np.uint32),
    )
    if not (grid.phases or has_law.any() or len(plant)):
        return feeds, None
    return feeds, Laws(
        has_law=has_law[one],
        is_load=is_load[one],
        law=_with_slopes(law[one]),
        plant=plant,
        has_curve=has_curve[plant],
        corners=corners[plant],
        rated_pu=grid.renewables.rated_mva[plant] / grid.base_mva,
        reactive_first=np.broadcast_to(curves.reactive_first if curves else False, len(corners))[plant] != 0,
    )


def _wiring_terminals(grid: Grid, circuit: Phases) -> tuple[Ints, Ints, Floats]:
    """For each terminal of each wiring: the wiring, its two conductors, and MIN to PER_RATED."""
    conductors, ways, terminals, judged = (
        circuit.conductors,
        circuit.wirings,
        circuit.terminals,
        circuit.judged,
    )
    wiring = np.r_[conductors.node[judged], len(grid.nodes) + terminals.wiring]
    ends = np.r_[
        np.c_[judged, conductors.reference[judged]], np.c_[terminals.conductor, terminals.other_conductor]
    ]
    ends[ends == EARTH] = len(conductors)
    own = np.c_[ways.min_pu, 1 / ways.max_pu, ways.low_pu, ways.cutoff_pu, 1 / ways.rated_pu]
    band = np.r_[np.c_[np.zeros((len(judged), 4)), 1 / circuit.base_pu(judged)], own[terminals.wiring]]
    order = np.argsort(wiring, kind="stable")
    # Earth comes second, whichever way the file has it.
    return wiring[order], np.sort(ends[order], axis=1), band[order]


def _with_slopes(law: Floats) -> Floats:
    """Add MAX and the slopes of the current between LOW and MIN, for constant power and current."""
    lowest, low = law[:, MIN], law[:, LOW]
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = (np.c_[1 / lowest, np.ones(len(law))] - low[:, None]) / (lowest - low)[:, None]
        return np.c_[law, 1 / law[:, PER_MAX], np.where((lowest > low)[:, None], slopes, 0.0)]


def _corners(grid: Grid, curves: Curves) -> tuple[Bools, Floats]:
    """`Laws.has_curve` and `Laws.corners` for all plants."""
    count, per_mva = len(grid.renewables), 1 / grid.base_mva
    given: list[Curve | None] = [curves.volt_var, curves.volt_watt, curves.cos_phi]
    most = max([1, *(curve.x.shape[1] for curve in given if curve is not None)])
    has_curve, corners = np.zeros((count, 3), bool), np.zeros((count, 3, most, 3))
    for kind, curve in enumerate(given):
        if curve is not None:
            if len(curve.x) != count:
                raise ValueError(f"a curve has {len(curve.x)} rows, but there are {count} plants")
            to_pu = (per_mva, 1.0) if kind == COS_PHI else (1.0, per_mva)
            padding = (0, 0), (0, most - curve.x.shape[1]), (0, 0)
            corners[:, kind, :, :2] = np.pad(np.dstack(curve) * to_pu, padding, "edge")
            corners[:, kind, 1:, 2] = 1 / np.diff(corners[:, kind, :, 0]).clip(1e-12)
            has_curve[:, kind] = curve.followed
    return has_curve, corners
