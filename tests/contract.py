"""Checks the contract of docs/controllers.md in every interval of a run, from power flows alone.

    breaches, results = audit(scenario, {"dca": Dca(), "mpopf": Mpopf()}, before=["sra"])
    assert not breaches["dca"]

Effects come from finite differences, so nothing here relies on the controllers' own sensitivities.
"""

from typing import NamedTuple

import numpy as np

from simgrid import Controller, Setpoints, simulate

MIN_EFFECT = 0.05
_STEP = 1e-4  # of the power that the devices have, for finite differences
_NEGLIGIBLE = 1e-4  # of that power


class Interval(NamedTuple):
    """What an audited controller found and left."""

    violated_before: np.ndarray  # the limits' numbers
    violated: np.ndarray
    infeasible: bool
    curtailed_mw: float


class Audited(Controller):
    """Acts like `inner`, and lists in `breaches` where that breaks the contract.

    An `optimiser` also has to meet every limit that it doesn't name as beyond control. One that `plans`
    may move devices for their own sake, so its changes need no limit to justify them.
    """

    def __init__(self, inner, optimiser=True, plans=False, min_effect=MIN_EFFECT):
        self.inner, self.optimiser, self.plans, self.min_effect = inner, optimiser, plans, min_effect
        self.only_on_violation = False
        self.breaches, self.intervals, self.asked = [], {}, None

    def start(self, setup):
        self.inner.start(setup)
        self.setup, self.only_on_violation = setup, self.inner.only_on_violation
        self.breaches, self.intervals, self.asked = [], {}, None

    def control(self, observation):
        setpoints = self.inner.control(observation)
        self.asked = asked = setpoints or Setpoints()
        after = observation.after(asked)
        self.breaches += [
            f"interval {observation.interval}: {breach}" for breach in self._check(observation, after, asked)
        ]
        self.intervals[observation.interval] = Interval(
            np.flatnonzero(observation.state.violated),
            np.flatnonzero(after.state.violated),
            asked.infeasible,
            (observation.renewable_p_mw - after.renewable_p_mw).sum(),
        )
        return setpoints

    def _check(self, before, after, asked):
        if (after.renewable_set_p_mw > before.renewable_set_p_mw + 1e-9).any():
            yield "lifts an earlier cap"
        if not after.state.converged:
            if before.state.converged:
                yield "leaves no power flow"
            if asked.infeasible:
                yield "calls a failed solve infeasible"
            return
        was, left = before.state.violated, after.state.violated
        if before.state.converged and (broken := np.flatnonzero(left & ~was)).size:
            yield f"breaks the limits {broken}"
        named = np.zeros(len(left), bool)
        named[np.asarray([] if asked.beyond_control is None else asked.beyond_control, int)] = True
        if self.optimiser and (missed := np.flatnonzero(left & ~named)).size:
            yield f"misses the limits {missed}"
        if asked.infeasible and not left.any():
            yield "says infeasible, but keeps all limits"
        if asked.infeasible and (way := _a_way_to_keep_all(before, self.optimiser)):
            yield f"says infeasible, but {way} keeps all limits"
        # Where a limit was met, any device may have acted for it.
        if not self.plans and left.any() and before.state.converged and not (was & ~left).any():
            yield from self._acts_without_effect(before, after, np.flatnonzero(left))

    def _acts_without_effect(self, before, after, limits):
        places = np.r_[before.grid.connections.renewables, self.setup.batteries.wired, before.evs.wired]
        fed_in_mw = [
            np.r_[seen.renewable_p_mw, -seen.battery_p_mw, -seen.ev_p_mw] for seen in (before, after)
        ]
        scale_mw = max(abs(fed_in_mw[0]).sum(), before.grid.renewables.rated_mw.sum())
        change_mw, change_mvar = fed_in_mw[1] - fed_in_mw[0], after.renewable_q_mvar - before.renewable_q_mvar
        moved = {
            (places[k], unit * np.sign(change[k]))
            for unit, change in ((1, change_mw), (1j, change_mvar))
            for k in np.flatnonzero(abs(change) > _NEGLIGIBLE * scale_mw)
        }
        if moved:
            effect_of = effects(before, limits, _STEP * scale_mw / before.grid.base_mva)
            for place, direction in moved:
                if (best := effect_of(place, direction).max()) < 0.9 * self.min_effect:
                    yield f"a device at place {place} acts by {direction} with an effect of {best:.4f}"


def _a_way_to_keep_all(observation, optimiser):
    """A common share of the in-feed that keeps all limits, as words. A rule need only try 0."""
    for share in (0.0, 0.25, 0.5, 0.75) if optimiser else (0.0,):
        if observation.what_if(Setpoints(renewable_p_mw=share * observation.renewable_p_mw)).within_limits:
            return f"{share:.0%} of the in-feed"
    return None


def effects(observation, limits, step_pu):
    """A function of a place and a direction of change: per limit, the share of it that helps there."""
    solver, catalogue = observation.solver, observation.solver.catalogue.take(limits)

    def slope(place, direction):
        excess = []
        for change_pu in (step_pu * direction, 0.0):
            s_pu, v_pu = observation.places_pu.copy(), observation.state.conductor_v_pu
            s_pu[place] += change_pu
            solver.solve(s_pu, v_pu)
            excess.append(solver.measure(v_pu).excess[limits])
        return (excess[0] - excess[1]) / step_pu

    own = np.empty(len(limits))  # the slope of the excess for power at the element itself
    for k, (node, branch) in enumerate(zip(catalogue.node, catalogue.branch, strict=True)):
        if branch >= 0:
            own[k] = (3 if observation.grid.phases else 1) / observation.grid.branches.rating_to_pu[branch]
        else:
            moves = np.hypot(slope(node, 1)[k], slope(node, 1j)[k])
            own[k] = moves if moves * step_pu > 1e-13 else np.inf  # a held voltage doesn't move
    return lambda place, direction: -slope(place, direction) / own


def audit(scenario, controllers, before=()):
    """Run each controller, plain or `Audited`, after the chain `before`. Returns breaches and results."""
    audited = {name: one if isinstance(one, Audited) else Audited(one) for name, one in controllers.items()}
    results = simulate(scenario, {name: [*before, one] for name, one in audited.items()})
    return {name: one.breaches for name, one in audited.items()}, results
