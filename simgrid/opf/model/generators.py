"""Generators as variables, with polynomial and piecewise-linear costs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from simgrid._arrays import Floats, Ints
from simgrid.grid.model import Cost, Generators
from simgrid.opf.model.formulation import Formulation
from simgrid.optimize.interior_point.driver import Solution


class Outputs(NamedTuple):
    """Each generator's output is the sum of its pieces: one, or one per segment of its cost."""

    variables: Ints  # [block, piece]
    owner: Ints  # by piece
    generators: int

    def values(self, formulation: Formulation, solution: Solution) -> Floats:
        """[block, generator], in MW or Mvar."""
        total = np.zeros((len(self.variables), self.generators))
        np.add.at(total.T, self.owner, formulation.values(solution, self.variables).T)
        return total


def reactive_range_mvar(generators: Generators) -> tuple[Floats, Floats]:
    """A unit that neither regulates nor states limits stays at its setpoint."""
    unstated = (
        ~generators.regulates & ~generators.is_slack & np.isinf(generators.q_max_mvar - generators.q_min_mvar)
    )
    return (
        np.where(unstated, generators.q_mvar, generators.q_min_mvar),
        np.where(unstated, generators.q_mvar, generators.q_max_mvar),
    )


def even_dispatch_mw(low_mw: Floats, high_mw: Floats, demand_mw: ArrayLike) -> Floats:
    """[block, generator]: a start at which all units run at one share of their range and meet the demand."""
    wanted_mw = np.reshape(demand_mw, (-1, 1))
    reach_mw = 2 * np.abs(wanted_mw) + 1e-9
    low_mw = np.where(low_mw > -np.inf, low_mw, np.minimum(high_mw, 0.0) - reach_mw)
    range_mw = np.where(high_mw < np.inf, high_mw, np.maximum(low_mw, 0.0) + reach_mw) - low_mw
    share = (wanted_mw - low_mw.sum(axis=-1, keepdims=True)) / (range_mw.sum(axis=-1, keepdims=True) + 1e-300)
    return low_mw + share.clip(0, 1) * range_mw


def add_reactive_power(
    formulation: Formulation,
    costs: tuple[Cost, ...] = (),
    hours: ArrayLike = 1.0,
    start_mvar: Floats | None = None,
) -> Outputs:
    """Every generator's reactive power in every block, within its limits."""
    network = formulation.network
    generators, on = network.grid.generators, network.generator_on
    outputs = add_outputs(formulation, "q", reactive_range_mvar(generators), on, costs, hours, start_mvar)
    formulation.inject(
        outputs.variables, np.arange(len(on))[:, None], generators.node[outputs.owner], reactive=1
    )
    return outputs


def add_outputs(
    formulation: Formulation,
    quantity: str,
    bounds: tuple[Floats, Floats],
    on: np.ndarray,
    costs: tuple[Cost, ...] = (),
    hours: ArrayLike = 1.0,
    start: Floats | None = None,
    units: Ints | None = None,
) -> Outputs:
    """Add the active ("p") or reactive ("q") power of the generators that are `on[block, generator]`.

    A block's costs count for its `hours`. `units` picks some generators only.
    The variables aren't connected to any node yet.
    """
    generators, weight = formulation.network.grid.generators, np.reshape(hours, (-1, 1)) * on
    low, high = (np.where(on, side, 0.0) for side in bounds)
    first = np.clip(0.0 if start is None else start, low, high)
    if start is None:
        bounded = high - low < np.inf
        first[bounded] = (low[bounded] + high[bounded]) / 2
    owner, left, right, coefficients = _pieces(costs, len(generators))
    if units is not None:
        picked = np.isin(owner, units)
        owner, left, right, coefficients = owner[picked], left[picked], right[picked], coefficients[:, picked]
    # A piece holds the part of the output between its two breakpoints; the first holds all below, too.
    origin = np.where(left > -np.inf, left, 0.0)
    piece_low, piece_high, piece_start = (
        np.clip(part[:, owner], left, right) - origin for part in (low, high, first)
    )
    variables = formulation.add(piece_low, piece_high, piece_start)
    formulation.constant += float((weight[:, owner] * coefficients[0]).sum())
    for power in range(1, len(coefficients)):
        formulation.charge(variables, weight[:, owner] * coefficients[power], power)
    unit, block = "MW" if quantity == "p" else "Mvar", np.arange(len(on))[:, None]
    kinds = f"{quantity}_min", f"{quantity}_max"
    is_lowest = (left <= low[:, owner]) & (low[:, owner] < right)
    is_highest = (left < high[:, owner]) & (high[:, owner] <= right)
    for which, named in ((is_lowest, (kinds[0], None)), (is_highest, (None, kinds[1]))):
        if which.all():  # the usual case, which needs no name and no block per variable
            formulation.name(variables, named, unit, generators.name[owner], block, origin)
            continue
        rows, pieces = np.nonzero(which)
        formulation.name(
            variables[which], named, unit, generators.name[owner[pieces]], block[rows, 0], origin[pieces]
        )
    return Outputs(variables, owner, len(generators))


def _pieces(costs: tuple[Cost, ...], count: int) -> tuple[Ints, Floats, Floats, Floats]:
    """Per piece: its generator, its two breakpoints, and its polynomial as [power, piece]."""
    if not costs:
        return np.arange(count), np.full(count, -np.inf), np.full(count, np.inf), np.zeros((1, count))
    pieces: list[tuple[int, float, float, tuple[float, ...]]] = []
    for owner, cost in enumerate(costs):
        corners = convex_corners(cost)
        if len(corners) < 2:
            pieces.append((owner, -np.inf, np.inf, (corners[0][1],) if corners else cost.coefficients))
        for k in range(len(corners) - 1):
            (x0, y0), (x1, y1) = corners[k : k + 2]
            slope = (y1 - y0) / (x1 - x0)
            left, right = x0 if k else -np.inf, x1 if k + 2 < len(corners) else np.inf
            pieces.append((owner, left, right, (0.0 if k else y0 - slope * x0, slope)))
    owners, lefts, rights, polynomials = zip(*pieces, strict=True)
    length = max(1, *map(len, polynomials))
    coefficients = np.array([(*terms, *[0.0] * (length - len(terms))) for terms in polynomials]).T
    return np.array(owners), np.array(lefts), np.array(rights), coefficients


def convex_corners(cost: Cost) -> list[tuple[float, float]]:
    """The lower convex hull of a piecewise cost: only then do the cheaper segments fill first."""
    hull: list[tuple[float, float]] = []
    for x, y in cost.points:
        while len(hull) > 1 and (hull[-1][1] - hull[-2][1]) * (x - hull[-1][0]) >= (y - hull[-1][1]) * (
            hull[-1][0] - hull[-2][0]
        ):
            hull.pop()
        if not hull or x > hull[-1][0]:
            hull.append((x, y))
    return hull
