"""The costs in mpc.gencost."""

import math
from itertools import pairwise

import numpy as np

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.formats.matpower.matrix import Matrix
from simgrid.grid.model import Cost


def read_costs(gencost: Matrix, in_service: np.ndarray) -> tuple[Cost, ...]:
    """The active costs, then the reactive ones if there are any. A unit that is off may have a faulty one."""
    units = len(in_service)
    if len(gencost) not in (0, units, 2 * units):
        raise InputError(
            f"{gencost.place} has {len(gencost)} rows, not one or two for each of {units} generators."
        )
    read = [_cost(row) for row in gencost.values]
    causes = np.array([cost if isinstance(cost, str) else "" for cost in read], dtype=str)
    causes[~np.resize(in_service, len(read))] = ""
    for cause in np.unique(causes[causes != ""]):
        gencost.refuse(causes == cause, cause)
    return tuple(Cost() if isinstance(cost, str) else cost for cost in read)


def _cost(row: Floats) -> Cost | str:
    """A row of mpc.gencost, or what is wrong with it."""
    model, count = row[0], row[3]
    if model not in (1, 2):
        return "the model must be 1 (piecewise linear) or 2 (polynomial)"
    width = 2 * count if model == 1 else count
    if not (count % 1 == 0 and (model == 1) <= count and width <= len(row) - 4):
        return "NCOST doesn't fit the numbers that follow it"
    terms = row[4 : 4 + int(width)].tolist()
    if not all(map(math.isfinite, terms)):
        return "a cost is not finite"
    if model == 2:
        return Cost(coefficients=tuple(terms[::-1]))
    points = tuple(dict.fromkeys(zip(terms[::2], terms[1::2], strict=True)))  # a point may be repeated
    if any(right[0] <= left[0] for left, right in pairwise(points)):
        return "the outputs of a piecewise linear cost must rise"
    return Cost(points=points) if len(points) > 1 else Cost(coefficients=(points[0][1],))
