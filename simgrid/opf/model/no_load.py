"""The voltages that an OPF starts from, and the size of power that it counts in."""

import numpy as np
import qdldl
from scipy import sparse

from simgrid._arrays import Bools, Floats
from simgrid.grid.model import Grid
from simgrid.grid.topology import Supply

_HELD = 1e9  # a weight that no branch outweighs
_PULL = 0.1  # towards the middle of the band, beside the weight of the median branch


def typical_power_mw(grid: Grid) -> float:
    """The mean size of a node's loads and plants. In this unit one tolerance suits every voltage level."""
    count = len(grid.nodes)
    size_mw = np.bincount(grid.loads.node, np.hypot(grid.loads.p_mw, grid.loads.q_mvar), count).astype(float)
    size_mw += np.bincount(grid.renewables.node, np.abs(grid.renewables.p_mw), count)
    return float(size_mw[size_mw > 0].mean()) if size_mw.any() else grid.base_mva


def no_load_voltages(grid: Grid, fed: Supply, lowest_pu: Floats, highest_pu: Floats) -> tuple[Floats, Floats]:
    """Magnitudes and angles under which the transformers drive the least circulating current.

    They minimise Σ|y|·|ln v_from − ln(ratio) − j·shift − ln v_to|², with a pull to the middle of each
    voltage band. A flat start would put thousands of pu through a shifter or a tap on a short branch.
    """
    branches, generators, count = grid.branches, grid.generators, len(grid.nodes)
    slack = fed.generator & generators.is_slack
    is_slack: Bools = np.zeros(count, bool)
    is_slack[generators.node[slack]] = True
    angle_rad = fed.angle_rad.copy()
    angle_rad[generators.node[slack]] = generators.va_set_rad[slack]
    has_band = (lowest_pu > 0) & (highest_pu < np.inf)
    vm_pu = np.where(has_band, (lowest_pu + highest_pu) / 2, np.clip(1.0, lowest_pu, highest_pu))

    start, end = branches.from_node[fed.branch], branches.to_node[fed.branch]
    weight = (start != end) / np.abs(branches.z_pu[fed.branch])
    weight /= np.median(weight) + 1e-300 if len(weight) else 1.0
    nodes = np.arange(count)
    rows = np.concatenate([np.minimum(start, end), nodes])
    columns = np.concatenate([np.maximum(start, end), nodes])
    degree = np.bincount(start, weight, count) + np.bincount(end, weight, count)

    def correction(mismatch: Floats, pull: Floats) -> Floats:
        if not np.abs(mismatch).max(initial=0.0) > 1e-9:
            return np.zeros(count)
        upper = sparse.csc_matrix((np.concatenate([-weight, degree + pull]), (rows, columns)))
        force = np.bincount(end, weight * mismatch, count) - np.bincount(start, weight * mismatch, count)
        return qdldl.Solver(upper, upper=True).solve(force)

    across_rad = angle_rad[start] - angle_rad[end] - branches.shift_rad[fed.branch]
    turn_rad = correction(np.angle(np.exp(1j * across_rad)), np.where(is_slack | ~fed.node, _HELD, 0.0))
    rise = np.log(vm_pu[start] / vm_pu[end] / branches.ratio[fed.branch])
    vm_pu *= np.exp(correction(rise, np.where(lowest_pu == highest_pu, _HELD, _PULL)))
    return vm_pu, angle_rad + turn_rad * ~is_slack
