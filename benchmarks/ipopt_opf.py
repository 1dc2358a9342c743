"""The OPF problems written out for IPOPT, from the grid's tables alone: the peer, and the tests' oracle.

Polar voltages, flows substituted into the balances, exact derivatives by CasADi, and a flat start as in
PowerModels. Timed runs take `best_settings`. Nothing here comes from `simgrid.opf`.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from simgrid.grid.model import Cost, Grid
from simgrid.grid.topology import supply


def best_settings(**changes: Any) -> dict[str, Any]:
    """IPOPT's options for every timed comparison, as in `model.compiled(**best_settings())`.

    They are the quickest ordinary ones that we found on the PGLib cases. `changes` add to them.
    """
    return {
        "mu_strategy": "adaptive",  # the monotone default takes up to several times the iterations
        "tol": 1e-7,  # simgrid's own tolerance; IPOPT's default is 1e-8
        "mumps_permuting_scaling": 0,  # IPOPT scales the problem itself, so MUMPS needn't
        "mumps_scaling": 0,
        "mumps_pivot_order": 0,  # approximate minimum degree
        "min_refinement_steps": 0,  # refine a step only where its residual asks for it
    } | changes


class Answer(NamedTuple):
    """How a run of IPOPT ended."""

    solved: bool
    objective: float
    iterations: int
    seconds: float  # of the solve alone


class Model:
    """A nonlinear programme that grows by variables and constraints."""

    def __init__(self) -> None:
        self._variables: list[tuple[Any, ...]] = []
        self._constraints: list[tuple[Any, ...]] = []
        self.objective: Any = 0

    def variables(self, count: int, lower: Any = -np.inf, upper: Any = np.inf, start: Any = 0.0) -> Any:
        """A vector of new variables within bounds. The start is moved inside them."""
        x = ca.SX.sym("x", count)
        bounds = (np.broadcast_to(part, count) for part in (lower, upper, np.clip(start, lower, upper)))
        self._variables.append((x, *bounds))
        return x

    def require(self, value: Any, lower: Any = 0.0, upper: Any = 0.0) -> None:
        """Keep an expression within bounds, by default at zero."""
        self._constraints.append(
            (ca.vec(value), *(np.broadcast_to(part, value.numel()) for part in (lower, upper)))
        )

    def compiled(self, **options: Any) -> Callable[[], Answer]:
        """Build the derivatives once. Each call of the result runs IPOPT with these options."""
        x, *x_bounds = zip(*self._variables, strict=True)
        g, *g_bounds = zip(*self._constraints, strict=True)
        problem = {"x": ca.vertcat(*x), "f": self.objective, "g": ca.densify(ca.vertcat(*g))}
        quiet = {"ipopt": {"print_level": 0, "sb": "yes", **options}, "print_time": False}
        solver = ca.nlpsol("opf", "ipopt", problem, quiet)
        data = dict(
            zip(("lbx", "ubx", "x0", "lbg", "ubg"), map(np.concatenate, x_bounds + g_bounds), strict=True)
        )

        def solve() -> Answer:
            started = time.perf_counter()
            objective = float(solver(**data)["f"])
            seconds, statistics = time.perf_counter() - started, solver.stats()
            return Answer(statistics["success"], objective, statistics["iter_count"], seconds)

        return solve


def at_nodes(grid: Grid, node: np.ndarray, values: Any) -> Any:
    """Per node, the sum of the values at it."""
    incidence = sparse.csc_matrix(
        (np.ones(len(node)), (node, np.arange(len(node)))), (len(grid.nodes), len(node))
    )
    return ca.mtimes(ca.DM(incidence), values) if len(node) else 0


def add_network(
    model: Model, grid: Grid, p_mw: Any, q_mvar: Any, ratio: Any = None, shunt_pu: Any = None
) -> Any:
    """Require a power flow within all limits for these injections per node. Returns |v|."""
    fed, nodes, units = supply(grid), grid.nodes, grid.generators
    slack, external = fed.generator & units.is_slack, fed.generator & units.is_external
    reach = np.where(fed.node, np.inf, 0.0)
    reach[units.node[slack]] = 0.0
    angle = fed.angle_rad.copy()
    angle[units.node[slack]] = units.va_set_rad[slack]
    low, high = np.where(fed.node, nodes.vm_min_pu, 1.0), np.where(fed.node, nodes.vm_max_pu, 1.0)
    low[units.node[external]] = high[units.node[external]] = units.vm_set_pu[external]
    va, vm = (
        model.variables(len(nodes), angle - reach, angle + reach, angle),
        model.variables(len(nodes), low, high, 1.0),
    )

    live, lines = np.flatnonzero(fed.branch), grid.branches.take(fed.branch)
    start, end, series = lines.from_node.tolist(), lines.to_node.tolist(), 1 / lines.z_pu
    across = va[start] - va[end]
    v_from, v_to = vm[start] / (lines.ratio if ratio is None else ratio[live.tolist()]), vm[end]
    cos, sin = (
        v_from * v_to * ca.cos(across - lines.shift_rad),
        v_from * v_to * ca.sin(across - lines.shift_rad),
    )
    drawn_p = vm**2 * nodes.shunt_pu.real
    drawn_q = -(vm**2) * (nodes.shunt_pu.imag if shunt_pu is None else shunt_pu)
    for node, v, own, sign, rating in (
        (lines.from_node, v_from, series + lines.y_from_pu, 1, lines.rating_from_pu),
        (lines.to_node, v_to, series + lines.y_to_pu, -1, lines.rating_to_pu),
    ):
        p = v**2 * own.real - cos * series.real - sign * sin * series.imag
        q = -(v**2) * own.imag + cos * series.imag - sign * sin * series.real
        drawn_p, drawn_q = drawn_p + at_nodes(grid, node, p), drawn_q + at_nodes(grid, node, q)
        for is_current in (False, True):
            if k := np.flatnonzero((rating < np.inf) & (lines.rates_current == is_current)).tolist():
                square = p[k] ** 2 + q[k] ** 2
                model.require(
                    square / vm[node[k].tolist()] ** 2 if is_current else square, -np.inf, rating[k] ** 2
                )
    if k := np.flatnonzero(np.isfinite(lines.angle_min_rad) | np.isfinite(lines.angle_max_rad)).tolist():
        model.require(across[k], lines.angle_min_rad[k], lines.angle_max_rad[k])
    supplied = np.flatnonzero(fed.node).tolist()
    model.require((drawn_p - p_mw / grid.base_mva)[supplied])
    model.require((drawn_q - q_mvar / grid.base_mva)[supplied])
    return vm


def add_powers(model: Model, grid: Grid, lower_mw: np.ndarray, upper_mw: np.ndarray) -> Any:
    """Variables in per unit; the result is in MW."""
    return grid.base_mva * model.variables(len(upper_mw), lower_mw / grid.base_mva, upper_mw / grid.base_mva)


def add_generators(model: Model, grid: Grid, redispatch: bool = True) -> tuple[Any, Any]:
    """The generators' MW and Mvar. Without `redispatch` they keep their schedule and the slacks balance."""
    units, on = grid.generators, supply(grid).generator
    reach_mw = np.where(units.is_slack, np.inf, 0.0)
    p_range = (
        (units.p_min_mw, units.p_max_mw) if redispatch else (units.p_mw - reach_mw, units.p_mw + reach_mw)
    )
    p, q = (
        add_powers(model, grid, *np.where(on, part, 0.0))
        for part in (p_range, (units.q_min_mvar, units.q_max_mvar))
    )
    return p, q


def cost_per_h(model: Model, costs: Sequence[Cost], output: Any, counted: np.ndarray) -> Any:
    """The cost of the `counted` generators. A piecewise cost is a variable that lies above every segment."""
    total = 0
    for k in np.flatnonzero(counted).tolist() if costs else ():
        if points := costs[k].points:
            x, y = np.transpose(points)
            above = model.variables(1, start=y.max())
            model.require(above - y[:-1] - (output[k] - x[:-1]) * (np.diff(y) / np.diff(x)), 0.0, np.inf)
            total += above
        total += sum(factor * output[k] ** power for power, factor in enumerate(costs[k].coefficients))
    return total


def _balance(model: Model, grid: Grid, p: Any, q: Any, served: Any = 1.0, **controls: Any) -> Any:
    """The snapshot with these generator outputs, and the share `served` of each node's load."""
    node, loads, fixed_mva = grid.generators.node, grid.loads, grid.fixed_injection_pu() * grid.base_mva
    p_mw = at_nodes(grid, node, p) + fixed_mva.real + (1 - served) * at_nodes(grid, loads.node, loads.p_mw)
    q_mvar = (
        at_nodes(grid, node, q) + fixed_mva.imag + (1 - served) * at_nodes(grid, loads.node, loads.q_mvar)
    )
    return add_network(model, grid, p_mw, q_mvar, **controls)


def least_cost(grid: Grid, outages: Sequence[Grid] = ()) -> Model:
    """`outages` are grids without an element; P away from the slack and |v| at PV nodes stay the same."""
    model, units, on = Model(), grid.generators, supply(grid).generator
    p, q = add_generators(model, grid)
    vm = _balance(model, grid, p, q)
    model.objective = cost_per_h(model, grid.p_costs, p, on) + cost_per_h(model, grid.q_costs, q, on)
    for after in outages:
        p_after, q_after = add_generators(model, after)
        vm_after = _balance(model, after, p_after, q_after)
        stays = supply(after).generator & ~np.isin(units.node, units.node[units.is_slack])
        model.require((p_after - p)[np.flatnonzero(stays & (units.p_min_mw < units.p_max_mw)).tolist()])
        model.require((vm_after - vm)[np.unique(units.node[stays & units.regulates]).tolist()])
    return model


def least_losses(grid: Grid) -> Model:
    """Transformers' ratios move from 0.9 to 1.1, and shunts from none to all."""
    model, branches, susceptance = Model(), grid.branches, grid.nodes.shunt_pu.imag
    p, q = add_generators(model, grid, redispatch=False)
    low, high = (
        np.where(branches.is_transformer, pick(branches.ratio, end), branches.ratio)
        for pick, end in ((np.minimum, 0.9), (np.maximum, 1.1))
    )
    ratio = model.variables(len(branches), low, high, branches.ratio)
    shunt_pu = model.variables(len(susceptance), susceptance.clip(max=0), susceptance.clip(0), susceptance)
    _balance(model, grid, p, q, ratio=ratio, shunt_pu=shunt_pu)
    model.objective = ca.sum1(p) + grid.fixed_injection_pu().real.sum() * grid.base_mva
    return model


def greatest_load(grid: Grid, redispatch: bool = True) -> Model:
    """The objective is minus the factor on all loads."""
    model = Model()
    factor = model.variables(1, 0.0, start=1.0)
    _balance(model, grid, *add_generators(model, grid, redispatch), factor)
    model.objective = -factor
    return model


def least_shedding(grid: Grid, per_bus: bool) -> Model:
    """The objective is the MW shed, with one share for all loads or one `per_bus`."""
    model, load_mw = Model(), np.bincount(grid.loads.node, grid.loads.p_mw, len(grid.nodes))
    served = (
        model.variables(len(load_mw), 1.0 * (load_mw <= 0), 1.0, 1.0)
        if per_bus
        else model.variables(1, 0.0, 1.0, 1.0)
    )
    _balance(model, grid, *add_generators(model, grid), served)
    model.objective = ca.sum1((1 - served) * ca.DM(load_mw))
    return model
