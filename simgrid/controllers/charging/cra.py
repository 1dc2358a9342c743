"""Smart charging and discharging in which each EV and battery plans on its own."""

from dataclasses import dataclass

import numpy as np

from simgrid._arrays import Floats
from simgrid.controllers.charging import device_plans
from simgrid.controllers.charging.sra import Sra
from simgrid.engine import EvState, Observation, Setpoints, Setup

_BATTERY_PLANS_PER_HORIZON = 24


@dataclass
class Cra(Sra):
    """As `sra`, but EVs with V2G may also discharge, and batteries take part."""

    _plan = staticmethod(device_plans.plan_both_ways)

    def start(self, setup: Setup) -> None:
        """Lay out the EVs and then the batteries as one list of devices."""
        super().start(setup)
        self._ev_count, self._run_intervals, table = (
            len(setup.ev_names),
            setup.time.intervals,
            setup.batteries,
        )
        self._kept = (1 - table.self_discharge_per_h) ** setup.time.step_h
        # The planner takes a battery for an EV that arrives anew for each plan and stays for the horizon.
        fixed = {key: getattr(table, key, np.zeros(len(table))) for key in EvState._fields}
        fixed |= {"connected": np.ones(len(table), bool), "share": np.ones(len(table))}
        self._devices = EvState._make(np.r_[np.zeros(self._ev_count, v.dtype), v] for v in fixed.values())

    def _efficiencies(self, setup: Setup) -> Floats:
        batteries = [setup.batteries.charge_efficiency, setup.batteries.discharge_efficiency]
        return np.hstack([super()._efficiencies(setup), batteries])

    def control(self, observation: Observation) -> Setpoints | None:
        """Plan the devices that are due, and return every device's power for this interval."""
        if not len(self._kept):
            return super().control(observation)
        devices, now, step_s = self._devices, observation.interval, self._settings.step_s
        evs, batteries = slice(self._ev_count), slice(self._ev_count, None)
        if self._ev_count:
            for ours, theirs in zip(devices, observation.evs, strict=True):
                ours[evs] = theirs
        period = max(1, self._horizon // _BATTERY_PLANS_PER_HORIZON)
        devices.arrival_s[batteries] = now // period * period * step_s
        devices.declared_departure_s[batteries] = min(now + self._horizon, self._run_intervals) * step_s
        # A plan ends where it began, so a battery isn't emptied just because the horizon ends.
        devices.energy_mwh[batteries] = devices.target_mwh[batteries] = (
            observation.batteries.energy_mwh * self._kept
        )
        self._plans.expected_mwh[batteries] *= self._kept
        setpoints = self._schedule(observation, devices)
        setpoints.ev_p_mw, setpoints.battery_p_mw = self._p_mw[evs], self._p_mw[batteries]
        return setpoints
