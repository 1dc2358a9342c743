"""Rule-based curtailment: today's practice, and the baseline of Merkli's study."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from simgrid._arrays import Bools, Floats, Ints
from simgrid.controllers.curtailment.common import MinEffect, can_cut, under_the_curves
from simgrid.engine import Batch, Controller, Curtailed, GridState, Observation, Setpoints, Setup
from simgrid.opf.curtailment.causes import Causes, Solved, cut_of, last_to_clear
from simgrid.opf.curtailment.sensitivity import MIN_EFFECT, Kind, effects, is_real, list_limits
from simgrid.powerflow.limits import NOT_CONVERGED, OVERLOAD, OVERVOLTAGE

Fraction = Annotated[float, Field(ge=0, le=1)]
_NO_STAGE = -1


class _Trial(NamedTuple):
    """Some in-feed of each plant, and the power flow with it."""

    p_mw: Floats
    state: GridState
    stage: int  # the one that caps all plants


@dataclass
class Rule(Controller):
    """On an overvoltage or overload, caps all plants at the first fraction of rated power that clears it.

    It applies no stage that breaks another limit. For what no stage clears, it caps only the plants that
    have a real effect there, and only as far as that helps.
    """

    stages: Annotated[
        tuple[Fraction, ...],
        Field(min_length=1, description="fractions of rated power, tried from the highest"),
    ] = (0.6, 0.3, 0.0)
    fraction: Annotated[Fraction | None, Field(description="one fixed fraction in place of the stages")] = (
        None
    )
    hold_minutes: Annotated[
        float, Field(ge=0, description="how long a cap stays after it was last needed")
    ] = 0.0
    min_effect: MinEffect = MIN_EFFECT

    independent_spans = True

    def start(self, setup: Setup) -> None:
        """Turn the fractions into a cap per stage and plant."""
        fractions = sorted(self.stages, reverse=True) if self.fraction is None else [self.fraction]
        self._caps_mw = [fraction * setup.grid.renewables.rated_mw for fraction in fractions]
        places = setup.grid.connections  # the plants' places come last, and in their order
        self._places = slice(places.outer_voltage - len(places.renewables), places.outer_voltage)
        self._per_mva = 1 / setup.grid.base_mva
        self._hold_intervals = math.ceil(60 * self.hold_minutes / setup.time.step_s)
        self._held, self._held_until, self._held_for = 0, 0, 0
        self.only_on_violation = self.independent_spans = self._hold_intervals <= 1
        self.remembers = ("_held", "_held_until") + ("_held_for",) * (self._hold_intervals > 1)

    def control(self, observation: Observation) -> Setpoints | None:
        """Apply the stage that is needed, or a deeper one that is still held."""
        state, stage, setpoints = observation.state, _NO_STAGE, None
        if state.overvoltage or state.overload or not state.converged:
            stage, setpoints = self._needed(observation)
        if observation.interval < self._held_until and stage < self._held:
            return self._with_held_cap(observation, setpoints)
        if stage != _NO_STAGE:
            self._held, self._held_until = stage, observation.interval + self._hold_intervals
            if setpoints and setpoints.causes:
                self._held_for = int(setpoints.causes[0][0])
        return setpoints

    def curtail_batch(self, batch: Batch) -> Curtailed | None:
        """Decide the intervals in which a stage leaves all limits kept, solving them side by side."""
        solver, set_mw, tolerance = batch.solver, batch.available_mw, batch.solver.catalogue.tolerance
        if can_cut(solver.curves):
            return None
        rows = np.flatnonzero(batch.flags & (OVERVOLTAGE | OVERLOAD | NOT_CONVERGED))
        before, p_mw, causes = solver.excess_of(batch.v_pu[rows]), set_mw.copy(), []
        is_decided = np.zeros(len(set_mw), bool)
        for cap_mw in self._caps_mw:
            if not len(rows):
                break
            p_mw[rows], injection_pu = np.minimum(set_mw[rows], cap_mw), batch.places_pu[rows]
            injection_pu.real[:, self._places] -= (set_mw[rows] - p_mw[rows]) * self._per_mva
            excess = solver.solve_many(injection_pu)[1]
            is_decided[rows] = cleared = (excess <= tolerance).all(axis=1)
            for k, row in zip(np.flatnonzero(cleared).tolist(), rows[cleared].tolist(), strict=True):
                causes.append([row, *_cleared(before[k], excess[k], tolerance, set_mw[row], p_mw[row])[0]])
            rows, before = rows[~cleared], excess[~cleared]
        return Curtailed(np.flatnonzero(is_decided), p_mw[is_decided], None, causes)

    def _needed(self, observation: Observation) -> tuple[int, Setpoints]:
        """The stage for all plants, and the setpoints."""
        # Most intervals end in this loop, so it asks the solver directly; `what_if` takes twice as long.
        solver, set_mw, before = observation.solver, observation.renewable_set_p_mw, None
        injection_pu, v_pu = observation.places_pu, observation.state.conductor_v_pu
        in_feed_pu = injection_pu.real[self._places]
        others_pu = in_feed_pu - set_mw * self._per_mva  # the plants' own consumption
        for stage, cap_mw in enumerate(self._caps_mw):
            p_mw = np.minimum(set_mw, cap_mw)
            in_feed_pu[:] = others_pu + p_mw * self._per_mva
            solver.solve(injection_pu, v_pu)
            flags, _, _, excess = solver.measure(v_pu)
            if not flags:
                before = observation.state.excess if before is None else before
                causes = _cleared(
                    before, excess, solver.catalogue.tolerance, observation.renewable_p_mw, p_mw
                )
                return stage, Setpoints(renewable_p_mw=p_mw, causes=causes)
            before = excess
        caps_mw = np.minimum(set_mw, self._caps_mw)
        trials = [
            _Trial(p_mw, observation.what_if(Setpoints(renewable_p_mw=p_mw)), stage)
            for stage, p_mw in enumerate(caps_mw)
        ]
        return _Compromise(observation, trials, self.min_effect).choose()

    def _with_held_cap(self, observation: Observation, needed: Setpoints | None) -> Setpoints | None:
        """The needed setpoints under the held cap, unless that breaks a limit that they keep."""
        before = observation if needed is None else observation.after(needed)
        p_mw = np.minimum(before.renewable_set_p_mw, self._caps_mw[self._held])
        state = observation.what_if(held := Setpoints(renewable_p_mw=p_mw))
        if not state.within_limits and _breaks(state, before.state):
            return needed
        held.causes = [[self._held_for, cut_of(before.renewable_p_mw, p_mw), np.nan]]
        if needed is None:
            return held
        needed.renewable_p_mw, needed.causes = p_mw, [*needed.causes, *held.causes]
        return needed


class _Compromise:
    """Chooses the caps of an interval in which no stage leaves all limits kept."""

    def __init__(self, observation: Observation, stages: list[_Trial], min_effect: float) -> None:
        self._observation, self._stages, self._min_effect = observation, stages, min_effect
        self._limits = list_limits(observation.solver)
        self._uncapped = _Trial(observation.renewable_set_p_mw, observation.state, _NO_STAGE)

    def choose(self) -> tuple[int, Setpoints]:
        """Clear what a stage can clear with the highest such stage, and relieve the rest."""
        solved = [trial for trial in (self._uncapped, *self._stages) if trial.state.converged]
        if not solved:
            return _NO_STAGE, Setpoints()
        harmless = [trial for trial in solved if not _breaks(trial.state, self._uncapped.state)]
        watched = (self._limits.kind == Kind.UPPER_VOLTAGE) | (self._limits.kind == Kind.RATING)

        def left(trial: _Trial) -> int:
            return int(np.count_nonzero(self._limits.whole(trial.state.violated) & watched))

        plain = chosen = min(harmless, key=left)
        if left(plain):
            relief = self._relief(harmless[0], self._limits.whole(plain.state.violated) & watched)
            if relief is not harmless[0]:
                # With the relief in place, a higher stage may do for all the other plants.
                higher = [trial for trial in harmless[1:] if trial.stage <= plain.stage]
                both = [self._try(np.minimum(trial.p_mw, relief.p_mw), trial.stage) for trial in higher]
                both = [trial for trial in both if not _breaks(trial.state, self._uncapped.state)]
                chosen = min([relief, *both, plain], key=left)

        setpoints = Setpoints(renewable_p_mw=None if chosen is self._uncapped else chosen.p_mw)
        if len(beyond := np.flatnonzero(self._beyond_control(chosen, solved))):
            setpoints.infeasible, setpoints.beyond_control = True, beyond
        for_all = next(trial for trial in harmless if trial.stage == chosen.stage)
        if chosen.state.violated.any():
            setpoints.relief_mw = float((for_all.p_mw - chosen.p_mw).sum())
        setpoints.causes = self._causes(for_all, chosen)
        return chosen.stage, setpoints

    def _causes(self, for_all: _Trial, chosen: _Trial) -> Causes:
        """The stage for all plants goes to a limit that it clears, and any more to those that it leaves."""
        observation, causes = self._observation, Causes()
        if for_all is not self._uncapped:
            before, tolerance = self._uncapped.state.excess, self._limits.tolerance
            causes = _cleared(
                before, chosen.state.excess, tolerance, observation.renewable_p_mw, for_all.p_mw
            )
        cut_mw = (np.minimum(observation.renewable_p_mw, for_all.p_mw) - chosen.p_mw).clip(0)
        if cut_mw.any():
            seen = under_the_curves(observation.after(Setpoints(renewable_p_mw=for_all.p_mw)))
            solved = Solved(seen.solver, seen.places_pu, seen.state.conductor_v_pu)
            causes += solved.by_effect(cut_mw / seen.grid.base_mva, np.flatnonzero(for_all.state.violated))
        return causes

    def _relief(self, start: _Trial, uncleared: Bools) -> _Trial:
        """Cap the plants with a real effect on these limits, at the stage that leaves the least violation."""
        seen = (
            self._observation
            if start is self._uncapped
            else self._observation.after(Setpoints(renewable_p_mw=start.p_mw))
        )
        seen = under_the_curves(seen)
        place, limits = seen.grid.connections.renewables, np.flatnonzero(uncleared & start.state.violated)
        effect = effects(
            seen.solver, seen.places_pu, seen.state.conductor_v_pu, limits, place, np.full(len(place), -1)
        )
        acts = is_real(effect, self._min_effect)
        best, is_blocked = self._deepened(start, limits, acts)
        if is_blocked:  # fewer plants may do no harm: those of the overloads, then of the worst voltage
            rated, excess = self._limits.kind[limits] == Kind.RATING, start.state.excess[limits]
            for group in rated, ~rated & (excess == excess[~rated].max(initial=0)):
                best = self._deepened(best, limits[group], acts[group])[0]
        return best

    def _deepened(self, start: _Trial, limits: Ints, acts: Bools) -> tuple[_Trial, bool]:
        """The plants of `acts[limit, plant]` at their best harmless stage, and whether a stage did harm."""
        best, is_blocked, served = start, False, limits[acts.any(axis=1)]
        for stage in self._stages:
            p_mw = np.where(acts.any(axis=0), np.minimum(start.p_mw, stage.p_mw), start.p_mw)
            if (p_mw < best.p_mw).any():
                trial = self._try(p_mw, start.stage)
                if _breaks(trial.state, self._uncapped.state):
                    is_blocked = True
                elif best.state.violated[served].any() and self._badness(trial) < self._badness(best) - 1:
                    best = trial
        return best, is_blocked

    def _beyond_control(self, chosen: _Trial, solved: list[_Trial]) -> Bools:
        """The limits left violated that no stage would meet, and that switching all plants off wouldn't."""
        states = [trial.state for trial in (chosen, *solved)]
        if solved[-1].p_mw.any():
            states.append(self._try(0 * chosen.p_mw, _NO_STAGE).state)
        whole = [self._limits.whole(state.violated) for state in states if state.converged]
        return chosen.state.violated & np.all(whole, axis=0)

    def _badness(self, trial: _Trial) -> float:
        """The sum of all violations, each counted in its tolerances."""
        state = trial.state
        return float((state.excess / self._limits.tolerance)[state.violated].sum())

    def _try(self, p_mw: Floats, stage: int) -> _Trial:
        """Solve the power flow with this in-feed."""
        return _Trial(p_mw, self._observation.what_if(Setpoints(renewable_p_mw=p_mw)), stage)


def _cleared(before: Floats, after: Floats, tolerance: Floats, in_feed_mw: Floats, p_mw: Floats) -> Causes:
    """A stage's whole cut goes to the limit that is cleared last, or after a collapse to the nearest."""
    limit = last_to_clear(before, after, tolerance)
    return [[limit if limit >= 0 else int(after.argmax()), cut_of(in_feed_mw, p_mw), math.nan]]


def _breaks(state: GridState, before: GridState) -> bool:
    """Whether a state has no power flow, or violates a limit that held before."""
    return not state.converged or (before.converged and bool((state.violated & ~before.violated).any()))
