"""Starting one plan from the solution of an earlier one, whose periods and devices may differ."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.opf.model.formulation import Formulation, filled
from simgrid.optimize.interior_point.driver import Solution
from simgrid.optimize.interior_point.program import Program
from simgrid.optimize.interior_point.starts import Guess

# The tags of a programme's variables and rows. The first seven are powers.
_KINDS = (
    "p",
    "q",
    "ramp",
    "curtailed",
    "charge",
    "discharge",
    "store_q",
    "energy",
    "shortfall",
    "ramp_row",
    "energy_row",
)
_PERIODS, _DEVICES = 2**24, 2**32  # the room that a key has for each


class Memo(NamedTuple):
    """A solution in plain arrays that don't depend on its layout. Multipliers are per hour."""

    blocks: Floats  # [period, (x, y, z of h, z of the lower bounds, z of the upper bounds)]
    keys: Ints  # sorted: kind, device and period of the border's variables and rows
    border: Floats  # [(x or y, z of the lower bound, z of the upper), key]


def _tagged(formulation: Formulation, source: Ints) -> tuple[Ints, Ints, Ints, np.ndarray]:
    """Per tagged variable or row: its index, its key, its period, and whether it is a row.

    The key has the period source[period]. Only powers have a period; for the others it is −1.
    """
    parts = []
    renamed = np.append(source, -1) + 1  # the period −1 stands for a whole stay
    for kind, index, device, period in formulation.tags:
        key = (_KINDS.index(kind) * _DEVICES + device) * _PERIODS + renamed[period]
        timed = period if kind in _KINDS[:7] else -1
        parts.append([part.ravel() for part in filled(index, key, timed, kind.endswith("row"))])
    index, key, period, is_row = map(np.concatenate, zip(*parts, strict=True))
    return index, key, period, is_row


def remember(formulation: Formulation, solution: Solution, hours: Floats) -> Memo:
    """The solution of a horizon whose periods last these hours, as a `Memo`."""
    layout, limits = formulation.layout, len(formulation.network.limit)
    lower, upper = solution.z[limits:].reshape(2, -1)
    duals = solution.y[: layout.size], solution.z[:limits], lower[: layout.size], upper[: layout.size]
    blocks = np.hstack(
        [layout.unpack(solution.x[: layout.size]), *(layout.unpack(part) / hours[:, None] for part in duals)]
    )
    index, key, period, is_row = _tagged(formulation, np.arange(len(hours)))
    border = np.zeros((3, len(index)))
    at, per_hour = index[~is_row], 1 / np.append(hours, 1.0)[period[~is_row]]
    border[:, ~is_row] = solution.x[at], lower[at] * per_hour, upper[at] * per_hour
    border[0, is_row] = solution.y[index[is_row]]
    order = np.argsort(key, kind="stable")
    return Memo(blocks, key[order], border[:, order])


def recall(formulation: Formulation, program: Program, memo: Memo, source: Ints, hours: Floats) -> Guess:
    """Period t starts from the memo's period source[t]. What the memo lacks starts cold."""
    layout, limits = formulation.layout, len(program.limit)
    x, y, z = program.x_start.copy(), np.zeros(len(program.rhs)), np.zeros(len(program.penalty))
    lower, upper = z[limits:].reshape(2, -1)
    blocks, first = memo.blocks[source], 0
    for out in (x[: layout.size], y[: layout.size], z[:limits], lower[: layout.size], upper[: layout.size]):
        width = len(out) // layout.padded_blocks
        out[:] = layout.pack(blocks[:, first : first + width] * (hours[:, None] if first else 1.0), 0.0)
        first += width

    index, key, period, is_row = _tagged(formulation, source)
    place = np.searchsorted(memo.keys, key).clip(max=len(memo.keys) - 1)
    known = memo.keys[place] == key
    y[index[known & is_row]] = memo.border[0, place[known & is_row]]
    new = index[~known & ~is_row]
    lower[new] = program.cost[0, new].clip(0)  # what has a cost starts at its lower bound
    known &= ~is_row
    at, (value, below, above), weight = (
        index[known],
        memo.border[:, place[known]],
        np.append(hours, 1.0)[period[known]],
    )
    x[at], lower[at], upper[at] = (
        value.clip(program.lower[at], program.upper[at]),
        below * weight,
        above * weight,
    )
    return Guess(x, y, z)
