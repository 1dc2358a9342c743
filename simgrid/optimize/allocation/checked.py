"""The checked entry points of the two resource-allocation solvers."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from simgrid._arrays import Floats
from simgrid.errors import InputError
from simgrid.kernels.compiling import kernel
from simgrid.optimize.allocation import cra, sra
from simgrid.optimize.allocation.sra import allocate

MAX_ITERATIONS = 200
_BAD_INPUT, _OUT_OF_REACH = -3, -2


class Allocation(NamedTuple):
    """A feasible schedule; it is optimal if the method `converged` within its iterations."""

    x: Floats
    iterations: int
    converged: bool


def solve_sra(
    c: ArrayLike,
    upper: ArrayLike,
    total: float,
    *,
    weights: ArrayLike = 1.0,
    max_iterations: int = MAX_ITERATIONS,
) -> Allocation:
    """Minimise Σ ½·weights·x² − c·x with Σx = total and 0 ≤ x ≤ upper (Slager 2019, section 3.1).

    For valley filling, c is minus the other load. `upper` and `weights` are one number or one per
    interval. Raises `InputError` if no schedule exists.
    """
    c, upper, weights = (
        np.asarray(c, float, "C"),
        np.asarray(upper, float, "C"),
        np.asarray(weights, float, "C"),
    )
    if c.ndim != 1 or (upper.ndim and upper.shape != c.shape) or (weights.ndim and weights.shape != c.shape):
        for name, values in (("c", c), ("upper", upper), ("weights", weights)):
            _vector(name, values, None if values is c else len(c))
    x, work = np.empty(len(c)), np.empty((2 + sra.WORK_ROWS, len(c)))
    outcome = _checked_sra(weights, c, upper, float(total), x, work, max_iterations)
    if outcome == _BAD_INPUT:
        raise InputError("solve_sra: all values must be finite, with weights > 0 and upper ≥ 0")
    if outcome == _OUT_OF_REACH:
        raise InputError(
            f"solve_sra: total is {total}, but the bounds allow only 0 to {(upper + 0 * c).sum()}"
        )
    return Allocation(x, outcome if outcome >= 0 else max_iterations, outcome >= 0)


def solve_cra(
    c: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    cumulative_min: ArrayLike,
    cumulative_max: ArrayLike,
    *,
    weights: ArrayLike = 1.0,
    max_iterations: int = MAX_ITERATIONS,
) -> Allocation:
    """Minimise Σ ½·weights·x² − c·x with bounds on x and on its running sum (Slager 2019, section 3.2).

    All but `c` may be one number; cumulative bounds may be infinite. Raises `InputError` if no
    schedule exists.
    """
    c = _vector("c", c, None)
    n = len(c)
    x, work, weights = np.empty(n), np.empty((cra.WORK_ROWS, n)), _vector("weights", weights, n)
    bounds = {
        "lower": lower,
        "upper": upper,
        "cumulative_min": cumulative_min,
        "cumulative_max": cumulative_max,
    }
    for k, (name, bound) in enumerate(bounds.items()):
        work[cra.BOUND + k] = _vector(name, bound, n)
    on_x, on_sums = work[cra.BOUND : cra.BOUND + 2], work[cra.BOUND + 2 : cra.BOUND + 4]
    on_sums.clip(-1e300, 1e300, out=on_sums)
    if not (
        np.isfinite([c, weights, *on_x, *on_sums]).all()
        and (weights > 0).all()
        and (on_x[0] <= on_x[1]).all()
    ):
        raise InputError(
            "solve_cra: c, weights, lower and upper must be finite, with weights > 0 and lower ≤ upper"
        )
    outcome = cra.allocate_cumulative(weights, c, x, work, max_iterations) if n else 0
    if outcome == cra.INFEASIBLE:
        raise InputError("solve_cra: no schedule within lower and upper keeps the cumulative bounds")
    return Allocation(x, outcome if outcome >= 0 else max_iterations, outcome >= 0)


def _vector(name: str, values: ArrayLike, length: int | None) -> Floats:
    array = np.asarray(values, float, order="C")
    if array.ndim == 0 and length is not None:
        return np.full(length, array)
    if array.ndim != 1 or length not in (None, len(array)):
        wanted = "a list of numbers" if length is None else f"one number or {length}"
        raise InputError(f"{name} has shape {array.shape}; it must be {wanted}")
    return array


@kernel
def _checked_sra(a: Floats, c: Floats, upper: Floats, total: float, x: Floats, work: Floats, cap: int) -> int:
    """The checks are compiled because in NumPy they would take longer than the solve."""
    bad, room, a_row, upper_row = 0, 0.0, work[0], work[1]
    for i in range(len(x)):
        a_row[i], upper_row[i] = a.flat[i * a.ndim], upper.flat[i * upper.ndim]
        bad += not (math.isfinite(c[i]) & (0 < a_row[i] < np.inf) & (0 <= upper_row[i] < np.inf))
        room += upper_row[i]
    if bad:
        return _BAD_INPUT
    if not -1e-9 * room <= total <= (1 + 1e-9) * room:
        return _OUT_OF_REACH
    return allocate(a_row, c, upper_row, total, x, work[2:], cap)
