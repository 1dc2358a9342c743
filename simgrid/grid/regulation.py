"""How regulators and capacitor controls act: by the rules of OpenDSS's static control mode.

Time stands still while they do. Of the controls that want to act, those with the shortest delay do; the
grid is solved again, and so on until none wants to.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints
from simgrid.grid.conductors import EARTH
from simgrid.grid.model import Grid
from simgrid.grid.regulators import HIGHEST, LOWEST, MEAN

_SHARE_OF_ERROR = 0.7  # OpenDSS takes this share of the steps needed at once, so as not to overshoot
_MOST_ROUNDS = 200  # far more than a chain of regulators needs to cross its whole range


class Switching(NamedTuple):
    """All that the controls can change."""

    position: Ints  # per tap changer
    closed: Bools  # per capacitor step
    in_reverse: Bools  # per regulator

    @classmethod
    def of(cls, grid: Grid) -> "Switching":
        """The state that a grid with controls is in."""
        assert grid.phases and grid.controls
        return cls(grid.taps.position, grid.phases.capacitors.closed, grid.controls.regulators.in_reverse)

    def key(self) -> bytes:
        """Equal for equal states."""
        return b"".join(part.tobytes() for part in self)

    def applied_to(self, grid: Grid) -> Grid:
        """The grid in this state."""
        assert grid.phases and grid.controls
        capacitors = grid.phases.capacitors.changed(closed=self.closed)
        regulators = grid.controls.regulators.changed(in_reverse=self.in_reverse)
        return replace(
            grid.with_taps(self.position),
            phases=replace(grid.phases, capacitors=capacitors),
            controls=replace(grid.controls, regulators=regulators),
        )


class _Wish(NamedTuple):
    """What some controls want to do, each as [..., control]. A move of 0 is no wish."""

    move: Ints
    delay_s: Floats


def frozen(grid: Grid) -> Grid:
    """The grid without its controls, with taps and capacitors where its file puts them."""
    if not grid.controls:
        return grid
    state, regulators, banks = Switching.of(grid), grid.controls.regulators, grid.controls.capacitor_controls
    position, closed = state.position.copy(), state.closed.copy()
    position[regulators.tap] = regulators.file_position
    for first, steps, closed_steps in zip(banks.capacitor, banks.steps, banks.file_steps, strict=True):
        closed[first : first + steps] = np.arange(steps) < closed_steps
    return replace(Switching(position, closed, state.in_reverse).applied_to(grid), controls=None)


class Regulation:
    """The controls of one grid. Voltages are complex, per conductor and in pu, with NaN where dead."""

    def __init__(self, grid: Grid) -> None:
        assert grid.phases and grid.controls
        self._taps, self._ends = grid.taps, grid.phases.ends
        self._sensors = sensors = grid.controls.sensors
        self._regulators, self._banks = grid.controls.regulators, grid.controls.capacitor_controls
        self._base_a = grid.base_mva * 1e6 / 3 / sensors.base_v

        couplings = grid.phases.couplings
        couplings = couplings.take(np.isin(couplings.end, sensors.end))
        self._sensor_of, rows = np.nonzero(sensors.end[:, None] == couplings.end)
        self._couplings = couplings.take(rows)
        seen = (sensors.conductor, sensors.other_conductor, self._ends.conductor[self._couplings.other_end])
        self._watched = np.setdiff1d(np.concatenate(seen), [EARTH])
        self._to_earth, at_other, self._at_coupling = (1.0 * (c[:, None] == self._watched) for c in seen)
        self._across = (self._to_earth - at_other) * sensors.base_v[:, None]
        self._admittance: tuple[bytes, Complexes] | None = None

        self._local = self._rows(self._regulators.sensor, self._regulators.sensor_count)
        self._is_remote = self._regulators.remote_sensor >= 0
        first = np.where(self._is_remote, self._regulators.remote_sensor, self._regulators.sensor)
        self._regulated = self._rows(first, self._regulators.sensor_count)
        self._monitored = self._rows(self._banks.sensor, self._banks.sensor_count)
        first = np.where(self._banks.remote_sensor >= 0, self._banks.remote_sensor, self._banks.sensor)
        self._overriding = self._rows(first, self._banks.sensor_count)
        step = np.arange(len(grid.phases.capacitors)) - self._banks.capacitor[:, None]
        self._steps_of_bank = (step >= 0) & (step < self._banks.steps[:, None])
        self._is_kind = {kind: self._banks.kind == kind for kind in set(self._banks.kind.tolist())}

    def would_act(self, v_pu: Complexes, state: Switching, hour: Floats | float) -> Bools:
        """For states [..., conductor] at these hours of the local day, whether any control wants to act."""
        wishes = self._wishes(v_pu, state, hour)
        return np.asarray(np.concatenate([wish.move for wish in wishes], axis=-1).any(axis=-1))

    def settle(
        self, state: Switching, solve: Callable[[Switching], Complexes], hour: float
    ) -> tuple[Switching, bool]:
        """Let the controls act. Return where they end, and whether they came to rest or were hunting."""
        tried: set[bytes] = set()
        opened = np.zeros(len(self._banks), bool)
        while len(tried) < _MOST_ROUNDS:
            tried.add(state.key())
            steps, turns, banks = self._wishes(solve(state), state, hour)
            banks = _Wish(banks.move, banks.delay_s + self._banks.dead_time_s * (opened & (banks.move > 0)))
            delays_s = np.concatenate([wish.delay_s[wish.move != 0] for wish in (steps, turns, banks)])
            if not len(delays_s):
                return state, True
            step, turn, switch = (w.move * (w.delay_s == delays_s.min()) for w in (steps, turns, banks))
            opened |= switch < 0
            moved = self._moved(state, step, turn != 0, switch)
            if moved.key() in tried:
                break
            state = moved
        return state, False

    def _moved(self, state: Switching, step: Ints, turns: Bools, switch: Ints) -> Switching:
        position, closed = state.position.copy(), state.closed.copy()
        np.add.at(position, self._regulators.tap, step)
        for bank in np.flatnonzero(switch):
            rows = self._steps_of_bank[bank]
            closed[rows] = np.arange(rows.sum()) < closed[rows].sum() + switch[bank]
        return Switching(
            position.clip(self._taps.lowest, self._taps.highest), closed, state.in_reverse ^ turns
        )

    @staticmethod
    def _rows(first: Ints, count: Ints) -> tuple[Ints, Bools]:
        """Each control's sensors as [control, sensor], filled up with its first, and which are its own."""
        own = np.arange(count.max(initial=1)) < count[:, None]
        return first[:, None] + np.arange(own.shape[1]) * own, own

    def _amperes_per_pu(self, state: Switching) -> Complexes:
        """The sensors' currents by the watched voltages. A tap scales its element's admittance as D·Y·D."""
        if self._admittance is None or self._admittance[0] != state.key():
            ends, couplings, taps = self._ends, self._couplings, self._taps
            turns = np.append(1 + taps.step_pu * (state.position - taps.neutral), 1.0)
            y_pu = couplings.y_pu / (turns[ends.tap[couplings.end]] * turns[ends.tap[couplings.other_end]])
            y_pu = y_pu * np.append(state.closed, True)[ends.capacitor[couplings.end]]
            matrix = np.zeros(self._across.shape, complex)
            np.add.at(matrix, self._sensor_of, y_pu[:, None] * self._at_coupling)
            self._admittance = state.key(), matrix * self._base_a[:, None]
        return self._admittance[1]

    def _wishes(self, v_pu: Complexes, state: Switching, hour: Floats | float) -> tuple[_Wish, _Wish, _Wish]:
        """The regulators' steps, their changes of direction, and the banks' steps on or off."""
        v_pu = v_pu[..., self._watched]
        v_pu = np.where(np.isnan(v_pu), 0, v_pu)
        u_v, i_a = v_pu @ self._across.T, v_pu @ self._amperes_per_pu(state).T
        s_kva = (v_pu @ self._to_earth.T) * self._sensors.base_v * i_a.conj() / 1e3
        none = _Wish(np.zeros((*u_v.shape[:-1], 0), np.int64), np.zeros((*u_v.shape[:-1], 0)))
        steps, turns = self._regulate(u_v, i_a, s_kva, state) if len(self._regulators) else (none, none)
        banks = self._switch(u_v, i_a, s_kva, state, np.asarray(hour)) if len(self._banks) else none
        return steps, turns, banks

    def _regulate(
        self, u_v: Complexes, i_a: Complexes, s_kva: Complexes, state: Switching
    ) -> tuple[_Wish, _Wish]:
        own, taps, reverse = self._regulators, self._taps, state.in_reverse
        (local, is_own), (regulated, _) = self._local, self._regulated
        size_v = np.where(self._sensors.is_phase[regulated], abs(u_v[..., regulated]), np.nan)
        phase = np.broadcast_to(own.phase, size_v.shape[:-1])
        if (own.phase < 0).any():
            extreme = np.where(own.phase == HIGHEST, np.nanargmax(size_v, -1), np.nanargmin(size_v, -1))
            phase = np.where(own.phase < 0, extreme, phase)
        ratio = np.where(self._is_remote, own.remote_pt_ratio, own.pt_ratio)
        seen_v = np.take_along_axis(u_v, regulated[:, 0] + phase, -1) / ratio
        local_v = np.where(self._is_remote, abs(u_v[..., own.sensor]) / own.pt_ratio, abs(seen_v))

        # The current is counted into the winding, so adding the drop lowers the voltage under load.
        current = np.take_along_axis(i_a, own.sensor + phase, -1) / own.ct_rating_a * ~self._is_remote
        forward_drop_v = own.drop_r_v + 1j * own.drop_x_v
        drop_v = np.where(reverse, own.reverse_drop_r_v + 1j * own.reverse_drop_x_v, forward_drop_v)
        by_size_v = abs(seen_v) - abs(current) * np.where(reverse, own.reverse_drop_z_v, own.drop_z_v)
        actual_v = abs(
            np.where(own.drop_z_v == 0, seen_v + drop_v * current * (forward_drop_v != 0), by_size_v)
        )

        position = state.position[own.tap]
        from_neutral = position - taps.neutral[own.tap]
        other_side = reverse & ~own.keeps_side
        actual_v = actual_v / np.where(other_side, 1 + taps.step_pu[own.tap] * from_neutral, 1.0)
        error_v = np.where(reverse, own.reverse_set_v, own.set_v) - actual_v
        outside = abs(error_v) > np.where(reverse, own.reverse_band_v, own.band_v) / 2
        boost_v = np.where(local_v > own.limit_v, own.limit_v - local_v, error_v * outside)
        needed = np.rint(boost_v / np.where(other_side, -abs(own.step_v), own.step_v))
        speed = np.where(own.inverse_time, (2 * abs(own.set_v - actual_v) / own.band_v).clip(1e-9, 10), 1.0)
        parks = reverse & own.goes_neutral
        needed = np.where(parks, -np.rint(from_neutral), needed)
        delay_s = np.where(parks, own.neutral_delay_s, own.delay_s / speed)

        alive = (seen_v != 0) & (own.max_steps > 0)
        has_room = np.where(needed > 0, position < taps.highest[own.tap], position > taps.lowest[own.tap])
        step_pu = taps.step_pu[own.tap]  # it cancels, but decides the rounding where the share is whole
        steps = np.trunc(_SHARE_OF_ERROR * abs(needed * step_pu) / step_pu).clip(1, own.max_steps)
        forward_kw = -(s_kva.real[..., local] * is_own).sum(axis=-1)
        turns = alive & (np.where(reverse, forward_kw, -forward_kw) > own.reverse_kw)
        return (
            _Wish((np.sign(needed) * steps * (alive & has_room)).astype(np.int64), delay_s),
            _Wish(turns.astype(np.int64), np.broadcast_to(own.reverse_delay_s, turns.shape)),
        )

    def _reading(self, values: Complexes, sensors: tuple[Ints, Bools], phase: Ints) -> Floats:
        """What each control makes of its phases' magnitudes."""
        rows, is_own = sensors
        if (phase >= 0).all():
            return np.abs(values[..., rows[:, 0] + phase])
        size = np.where(is_own & self._sensors.is_phase[rows], abs(values[..., rows]), np.nan)
        return np.select(
            [phase == HIGHEST, phase == LOWEST, phase == MEAN],
            [np.nanmax(size, -1), np.nanmin(size, -1), np.nanmean(size, -1)],
            abs(values[..., rows[:, 0] + phase.clip(0)]),
        )

    def _switch(
        self, u_v: Complexes, i_a: Complexes, s_kva: Complexes, state: Switching, hour: Floats
    ) -> _Wish:
        own, (rows, is_own) = self._banks, self._monitored
        closed_steps = (self._steps_of_bank & state.closed).sum(axis=1)
        voltage_v = self._reading(u_v, self._overriding, own.voltage_phase) / own.pt_ratio
        flow_kva = (s_kva[..., rows] * is_own).sum(axis=-1)
        more = less = np.zeros(voltage_v.shape, bool)
        for kind, is_kind in self._is_kind.items():
            if kind == "voltage":
                on, off = voltage_v < own.on, voltage_v > own.off
            elif kind == "current":
                current_a = self._reading(i_a, self._monitored, own.current_phase) / own.ct_ratio
                on, off = current_a > own.on, current_a < own.off
            elif kind == "kvar":
                on, off = flow_kva.imag > own.on, flow_kva.imag < own.off
            elif kind == "pf":
                factor = abs(np.cos(np.angle(flow_kva)))
                factor = np.where(flow_kva.imag < 0, 2 - factor, factor)
                least_kvar = np.where(closed_steps > 0, own.step_kvar / 2, own.least_kvar)
                on, off = (factor < own.on) & (flow_kva.imag > least_kvar), factor > own.off
            else:
                after_on, before_off = hour[..., None] >= own.on, hour[..., None] < own.off
                on = after_on & (before_off | (own.off <= own.on))
                off = np.where(own.off > own.on, ~on, ~before_off & ~after_on)
            more, less = np.where(is_kind, on, more), np.where(is_kind, off, less)
        opens = (closed_steps > 0) & (less | (voltage_v > own.max_v))
        closes = (closed_steps < own.steps) & (more | ((closed_steps == 0) & (voltage_v < own.min_v)))
        move = np.where(opens, -1, 1 * closes) * (voltage_v > 0)
        return _Wish(move, np.where(opens, own.off_delay_s, own.on_delay_s))
