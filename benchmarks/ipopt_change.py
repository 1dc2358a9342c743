"""Merkli's problem (8) for IPOPT: the least change of injections that keeps a grid's limits."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from benchmarks.ipopt_opf import best_settings
from simgrid._arrays import Bools, Complexes, Floats
from simgrid.grid.admittance import branch_admittances, bus_admittance
from simgrid.grid.model import Grid
from simgrid.grid.topology import supply
from simgrid.opf.curtailment.problem import Controls


class Answer(NamedTuple):
    """What one solve by IPOPT found."""

    solved: bool
    objective_pu: float
    v_pu: Complexes
    seconds: float  # within IPOPT, without the call from Python
    iterations: int = 0


class LeastChange:
    """Rectangular voltages, exact Hessians. `has_p`, `has_q` and `holds_vm` choose each node's equations."""

    def __init__(
        self, grid: Grid, controls: Controls, has_p: Bools, has_q: Bools, holds_vm: Bools, warm: bool
    ) -> None:
        count, fed = len(grid.nodes), supply(grid)
        two_ports, branches = branch_admittances(grid.branches, fed.branch), grid.branches
        e, f, x = ca.SX.sym("e", count), ca.SX.sym("f", count), ca.SX.sym("x", len(controls.node))

        def times_v(matrix: sparse.sparray) -> tuple[ca.SX, ca.SX]:
            g, b = (ca.DM(sparse.csc_matrix(part)) for part in (matrix.real, matrix.imag))
            return g @ e - b @ f, b @ e + g @ f

        placing = sparse.csc_array(
            (controls.direction, (controls.node, np.arange(x.numel()))), shape=(count, x.numel())
        )
        re, im = times_v(bus_admittance(grid, two_ports))
        p = e * re + f * im - ca.DM(sparse.csc_matrix(placing.real)) @ x
        q = f * re - e * im - ca.DM(sparse.csc_matrix(placing.imag)) @ x
        vm_squared, flows = e**2 + f**2, []
        ends = (
            (two_ports.ff, two_ports.ft, branches.from_node, branches.rating_from_pu),
            (two_ports.tf, two_ports.tt, branches.to_node, branches.rating_to_pu),
        )
        for by_from, by_to, near, rating_pu in ends:
            rows, columns = np.tile(np.arange(len(branches)), 2), np.r_[branches.from_node, branches.to_node]
            currents = sparse.csr_array(
                (np.r_[by_from, by_to], (rows, columns)), shape=(len(branches), count)
            )
            for by_current in (True, False):
                k = np.flatnonzero(fed.branch & (rating_pu < np.inf) & (branches.rates_current == by_current))
                if len(k):
                    re, im = times_v(currents[k])
                    by_voltage = 1 if by_current else vm_squared[near[k].tolist()]
                    flows.append((re**2 + im**2) * by_voltage / ca.DM(rating_pu[k] ** 2))

        self._grid, self._controls, self._masks, self._flows = (
            grid,
            controls,
            (has_p, has_q, holds_vm),
            sum(part.numel() for part in flows),
        )
        rows = ca.vertcat(
            p[np.flatnonzero(has_p).tolist()], q[np.flatnonzero(has_q).tolist()], vm_squared, *flows
        )
        options: dict[str, Any] = {"tol": 1e-8}
        if warm:
            options = best_settings(**options, mu_strategy="monotone") | {
                "warm_start_init_point": "yes",
                "mu_init": 1e-6,
                "warm_start_bound_push": 1e-6,
                "warm_start_mult_bound_push": 1e-6,
            }
        self._problem = {"x": ca.vertcat(e, f, x), "f": ca.dot(ca.DM(controls.weight), x), "g": rows}
        self._warm, self._last, self._derivatives = warm, {}, {}
        self.configure(options)

    def configure(self, options: dict[str, Any]) -> None:
        """Solve with these options of IPOPT from now on. The derivatives are worked out only once."""
        quiet = {
            "ipopt": {"print_level": 0, "sb": "yes", **options},
            "print_time": False,
            "record_time": True,
        }
        self._solver = ca.nlpsol("change", "ipopt", self._problem, quiet | self._derivatives)
        names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
        self._derivatives = {key: self._solver.get_function(name) for key, name in names.items()}

    def solve(self, injection_pu: Complexes, v_pu: Complexes, x_pu: Floats | None = None) -> Answer:
        """Nodes with no equation keep their voltage. A warm solver starts from its last answer."""
        (has_p, has_q, holds_vm), nodes, upper_pu = self._masks, self._grid.nodes, self._controls.upper_pu
        start, loose = np.r_[v_pu.real, v_pu.imag], np.where(np.tile(has_p, 2), np.inf, 0)
        if has_p.all():  # turning all voltages alike would change nothing, which costs IPOPT iterations
            loose[len(v_pu) + np.argmax(abs(v_pu.real))] = 0.0
        powers = np.r_[injection_pu.real[has_p], injection_pu.imag[has_q]]

        def squared(limit_pu: Floats, otherwise: float) -> Floats:
            return np.select([holds_vm, has_p], [abs(v_pu) ** 2, limit_pu**2], otherwise)

        found = self._solver(
            **{"x0": np.r_[start, np.zeros_like(upper_pu) if x_pu is None else x_pu]} | self._last,
            lbx=np.r_[start - loose, np.zeros_like(upper_pu)],
            ubx=np.r_[start + loose, upper_pu],
            lbg=np.r_[powers, squared(nodes.vm_min_pu, -np.inf), np.full(self._flows, -np.inf)],
            ubg=np.r_[powers, squared(nodes.vm_max_pu, np.inf), np.ones(self._flows)],
        )
        if self._warm:
            self._last = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        e, f = np.array(found["x"][: len(start)]).reshape(2, -1)
        stats = self._solver.stats()
        return Answer(
            stats["success"], float(found["f"]), e + 1j * f, stats["t_wall_total"], stats["iter_count"]
        )


def as_power_flow(grid: Grid, controls: Controls, warm: bool = False) -> LeastChange:
    """The problem of `simgrid.opf.curtailment.problem`: slacks and PV buses behave as in the power flow."""
    units, nodes = grid.generators.take(grid.generators.in_service), np.arange(len(grid.nodes))
    is_slack, is_held = (
        np.isin(nodes, units.node[units.is_slack]),
        np.isin(nodes, units.node[units.regulates]),
    )
    return LeastChange(grid, controls, ~is_slack, ~is_slack & ~is_held, is_held & ~is_slack, warm)
