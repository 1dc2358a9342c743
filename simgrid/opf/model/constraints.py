"""The nonlinear constraints of a block, one function for each kind.

All are made of the term S = conj(y_own)·|vᵢ|² + conj(y_mutual)·vᵢ·conj(vⱼ) on two sites; see `flows`.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.grid.admittance import branch_admittances
from simgrid.grid.model import Branches
from simgrid.opf.model.sites import Sites, Taps


class BalanceTerms(NamedTuple):
    """Terms whose P and Q are added to the two equality rows of the site `row`."""

    row: Ints
    i: Ints
    j: Ints
    y_own: Complexes
    y_mutual: Complexes


class LimitRows(NamedTuple):
    """Consecutive rows of h that mean the same."""

    kind: str
    element: Ints  # a branch or a node
    i: Ints
    j: Ints
    y_own: Complexes
    y_mutual: Complexes
    limit: Floats
    span: Floats  # the room that a row typically has


class BranchEnds(NamedTuple):
    """The ends of the supplied branches, from ends first. Admittances and ratings are per unit."""

    branch: Ints
    node: Ints
    near: Ints  # the site whose voltage the π-section sees here: the node, or a tap's inner point
    far: Ints
    y_own: Complexes
    y_mutual: Complexes
    rating: Floats


def joined(*groups: tuple) -> list[np.ndarray]:
    """Columns from groups of columns, in which a number stands for a column as long as the group's first."""
    filled = [
        [np.full(len(group[0]), part) if np.ndim(part) == 0 else part for part in group] for group in groups
    ]
    return [np.concatenate(column) for column in zip(*filled, strict=True)]


def _terms(*columns: object) -> BalanceTerms:
    return BalanceTerms(*joined(columns))


def _rows(kind: str, *columns: object) -> LimitRows:
    return LimitRows(kind, *joined(columns))


def branch_ends(branches: Branches, on: Bools, frame_rad: Floats, taps: Taps, sites: Sites) -> BranchEnds:
    """With each angle counted from its node's `frame_rad`. A tapped end has its least favourable rating."""
    two_port = branch_admittances(branches, on)
    turn = np.exp(1j * (frame_rad[branches.to_node] - frame_rad[branches.from_node]))
    node = np.stack([branches.from_node, branches.to_node])
    site, rating = node.copy(), np.stack([branches.rating_from_pu, branches.rating_to_pu])
    tap_end = taps.on_to_side.astype(int), taps.branch
    site[tap_end] = sites.inner[: len(taps.branch)]
    rating[tap_end] *= np.where(branches.rates_current[taps.branch], taps.lowest, 1.0)
    own, mutual = np.stack([two_port.ff, two_port.tt]), np.stack([two_port.ft * turn, two_port.tf / turn])
    end, k = np.nonzero(np.stack([on, on]))
    return BranchEnds(
        k, node[end, k], site[end, k], site[1 - end, k], own[end, k], mutual[end, k], rating[end, k]
    )


def power_into_branches(ends: BranchEnds, to_unit: float) -> BalanceTerms:
    """Each end draws its power from its node. `to_unit` is the typical powers in one pu."""
    return _terms(ends.node, ends.near, ends.far, to_unit * ends.y_own, to_unit * ends.y_mutual)


def power_into_shunts(shunt: Complexes, switched: Ints, inner: Ints) -> BalanceTerms:
    """A fixed shunt draws through |v|², and a `switched` one through |v_inner|² − |v|², from none to all."""
    susceptance, fixed = 1j * shunt[switched].imag, shunt.copy()
    fixed[switched] -= 2 * susceptance
    at = np.flatnonzero(fixed)
    return BalanceTerms(*joined((at, at, at, fixed[at], 0j), (switched, inner, inner, susceptance, 0j)))


def inner_points_in_phase(sites: Sites) -> BalanceTerms:
    """|v_inner||v|·sin(θ_inner − θ) = 0."""
    return _terms(sites.inner, sites.inner, sites.hosts, 0j, 1j)


def squared_voltages_of_ties(sites: Sites) -> BalanceTerms:
    """|v|², which the row's right-hand side or a border variable has to equal."""
    return _terms(sites.ties, sites.tied, sites.tied, 1 + 0j, 0j)


def ratings(ends: BranchEnds, rates_current: Bools) -> LimitRows:
    """½|S / rating|² ≤ ½, or ½(|S / rating|² − |v|²) ≤ 0 where the rating bounds the current."""
    rated = BranchEnds._make(column[ends.rating < np.inf] for column in ends)
    per_rating, limit = 1 / rated.rating, 0.5 * ~rates_current[rated.branch]
    term = rated.near, rated.far, rated.y_own * per_rating, rated.y_mutual * per_rating
    return _rows("loading", rated.branch, *term, limit, 0.5)


def angle_limits(branches: Branches, on: Bools, frame_rad: Floats, reach_rad: Floats) -> list[LimitRows]:
    """±|vᵢ||vⱼ|·sin(θ − bound) ≤ 0, which says the same as the bound within a half turn of it.

    A bound beyond the branch's `reach_rad` needs no row.
    """
    start, end, found = branches.from_node, branches.to_node, []
    width_rad = np.minimum(branches.angle_max_rad - branches.angle_min_rad, 1.0).clip(1e-3)
    for kind, sign, bound_rad in (
        ("angle_min", -1, branches.angle_min_rad),
        ("angle_max", 1, branches.angle_max_rad),
    ):
        k = np.flatnonzero(on & (sign * (bound_rad - branches.shift_rad) <= reach_rad))
        y_mutual = sign * 1j * np.exp(1j * (bound_rad[k] - (frame_rad[start] - frame_rad[end])[k]))
        found.append(_rows(kind, k, start[k], end[k], 0j, y_mutual, 0.0, width_rad[k]))
    return found


def greatest_angles_rad(branches: Branches, vm_min_pu: Floats, vm_max_pu: Floats, taps: Taps) -> Floats:
    """Per branch, the angle that its rating allows, or 90°.

    The series current is |v_from − v_to| / |z|, and |v_from − v_to| ≥ 2·√(|v_from||v_to|)·sin(θ/2).
    """
    low_from, low_to = vm_min_pu[branches.from_node] / abs(branches.ratio), vm_min_pu[branches.to_node]
    with np.errstate(divide="ignore", invalid="ignore"):
        current_pu = branches.rating_to_pu / np.where(branches.rates_current, 1.0, low_to)
        current_pu += abs(branches.y_to_pu) * vm_max_pu[branches.to_node]
        sine = abs(branches.z_pu) * current_pu / (2 * np.sqrt(low_from * low_to))
    sine[taps.branch] = np.inf
    return 2 * np.arcsin(np.fmin(sine, 0.5**0.5))


def voltage_limits(needs_row: Bools, vm_min_pu: Floats, vm_max_pu: Floats) -> list[LimitRows]:
    """±½|v|² ≤ ±½ bound², at the nodes whose |v| is no variable that bounds could limit."""
    band_pu, found = np.minimum(vm_max_pu - vm_min_pu, 0.5), []
    for kind, sign, bound_pu in ("vm_min", -1, vm_min_pu), ("vm_max", 1, vm_max_pu):
        k = np.flatnonzero(needs_row & (vm_min_pu < vm_max_pu) & (bound_pu > 0) & (bound_pu < np.inf))
        found.append(_rows(kind, k, k, k, sign * 0.5 + 0j, 0j, sign * 0.5 * bound_pu[k] ** 2, band_pu[k]))
    return found


def ratio_limits(
    name: str, element: Ints, hosts: Ints, inner: Ints, lowest: Floats | float, highest: Floats | float
) -> list[LimitRows]:
    """In phase, ±(|v|² − ratio·|v||v_inner|) ≤ 0 bounds |v| / |v_inner|."""
    span = np.subtract(highest, lowest)
    return [
        _rows(f"{name}_min", element, hosts, inner, -1 + 0j, np.add(lowest, 0j), 0.0, span),
        _rows(f"{name}_max", element, hosts, inner, 1 + 0j, -np.add(highest, 0j), 0.0, span),
    ]
