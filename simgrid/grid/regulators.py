"""The controls that come with a grid: voltage regulators, capacitor controls and inverter curves.

Settings keep the units of the devices' panels, so a regulator's are in volts behind its voltage
transformer. `simgrid.grid.regulation` says how they act.
"""

from dataclasses import dataclass, field

import numpy as np

from simgrid._arrays import Bools, Floats, Ints, Texts
from simgrid.grid.conductors import EARTH
from simgrid.grid.curves import Curve, Curves
from simgrid.grid.table import Table, column

# In place of the number of one phase, counted from 0: what a control makes of all phases.
HIGHEST, LOWEST, MEAN = -1, -2, -3


@dataclass(frozen=True, eq=False)
class Sensors(Table):
    """Where the controls measure: a row per conductor, with the rows of one control together."""

    conductor: Ints = column(np.int64)  # the voltage is taken from here
    other_conductor: Ints = column(np.int64, EARTH)  # to here
    end: Ints = column(np.int64, -1)  # the current into this row of `Ends`, or none
    base_v: Floats = column(float)  # what 1 pu of that voltage is
    is_phase: Bools = column(bool, True)  # a neutral only counts towards the power


@dataclass(frozen=True, eq=False)
class Regulators(Table):
    """Controls that step a tap changer until a measured voltage is within a band."""

    name: Texts = column(str)
    tap: Ints = column(np.int64)  # a row of `TapChangers`
    file_position: Ints = column(np.int64, 0)  # of that tap changer, before any control has acted
    sensor: Ints = column(np.int64)  # the first of its rows at the regulated winding
    remote_sensor: Ints = column(np.int64, -1)  # and at another bus, if it regulates one
    sensor_count: Ints = column(np.int64, 1)
    phase: Ints = column(np.int64, 0)  # or HIGHEST or LOWEST
    pt_ratio: Floats = column(float)
    remote_pt_ratio: Floats = column(float, 1.0)
    ct_rating_a: Floats = column(float)
    step_v: Floats = column(float)  # what one step up adds to the measured voltage
    set_v: Floats = column(float)
    band_v: Floats = column(float)  # the whole width
    # Line-drop compensation: the drop to the load centre at the rated current, as R + jX or as |Z|.
    drop_r_v: Floats = column(float, 0.0)
    drop_x_v: Floats = column(float, 0.0)
    drop_z_v: Floats = column(float, 0.0)
    limit_v: Floats = column(float, np.inf)  # at the winding itself, for the first customer's sake
    max_steps: Ints = column(np.int64, 16)  # in one action
    delay_s: Floats = column(float, 15.0)  # only decides which control acts first
    inverse_time: Bools = column(bool, False)  # the delay shrinks as the error grows
    # When more than this flows backwards, the reverse settings hold until as much flows forwards.
    reverse_kw: Floats = column(float, np.inf)
    reverse_delay_s: Floats = column(float, 60.0)
    reverse_set_v: Floats = column(float, 120.0)
    reverse_band_v: Floats = column(float, 3.0)
    reverse_drop_r_v: Floats = column(float, 0.0)
    reverse_drop_x_v: Floats = column(float, 0.0)
    reverse_drop_z_v: Floats = column(float, 0.0)
    keeps_side: Bools = column(bool, False)  # cogeneration mode: in reverse it regulates the same side
    goes_neutral: Bools = column(bool, False)  # in reverse it returns to the neutral position
    neutral_delay_s: Floats = column(float, 2.0)
    in_reverse: Bools = column(bool, False)  # in the snapshot


@dataclass(frozen=True, eq=False)
class CapacitorControls(Table):
    """Controls that switch a bank's steps on and off by a measured quantity."""

    name: Texts = column(str)
    capacitor: Ints = column(np.int64)  # the row of the bank's first step in `Capacitors`
    steps: Ints = column(np.int64, 1)
    file_steps: Ints = column(np.int64, 1)  # how many are closed before any control has acted
    # "voltage" in V and "current" in A behind the instrument transformers, "kvar", "time" in hours of
    # the local day, or "pf": the power factor, with leading ones as 2 − pf.
    kind: Texts = column(str)
    on: Floats = column(float)
    off: Floats = column(float)
    sensor: Ints = column(np.int64)
    sensor_count: Ints = column(np.int64)
    remote_sensor: Ints = column(np.int64, -1)  # another bus for the voltage override
    voltage_phase: Ints = column(np.int64, 0)  # or HIGHEST, LOWEST or MEAN
    current_phase: Ints = column(np.int64, 0)
    pt_ratio: Floats = column(float, 1.0)
    ct_ratio: Floats = column(float, 1.0)
    min_v: Floats = column(float, 0.0)  # the voltage override closes the bank below this,
    max_v: Floats = column(float, np.inf)  # and opens it above this
    least_kvar: Floats = column(float, 0.0)  # "pf" closes the first step only with this much flowing
    step_kvar: Floats = column(float, 0.0)
    on_delay_s: Floats = column(float, 15.0)
    off_delay_s: Floats = column(float, 15.0)
    dead_time_s: Floats = column(float, 300.0)  # added to the delay of a bank that has just opened


@dataclass(frozen=True, eq=False)
class Corners(Table):
    """The corners of the plants' own inverter curves, in the units of `Curves` and by rising x."""

    plant: Ints = column(np.int64)
    curve: Texts = column(str)  # "volt_var", "volt_watt" or "cos_phi"
    x: Floats = column(float)
    y: Floats = column(float)
    reactive_first: Bools = column(bool, False)


@dataclass(frozen=True, eq=False)
class Controls:
    """All that acts by itself in a grid."""

    sensors: Sensors = field(default_factory=Sensors.of)
    regulators: Regulators = field(default_factory=Regulators.of)
    capacitor_controls: CapacitorControls = field(default_factory=CapacitorControls.of)
    corners: Corners = field(default_factory=Corners.of)

    @property
    def switches(self) -> bool:
        """Whether any control moves a tap or a capacitor."""
        return bool(len(self.regulators) or len(self.capacitor_controls))

    def curves(self, plant_count: int) -> Curves | None:
        """The inverter curves, if there are any. Plants added after the file's own follow none."""
        corners = self.corners
        if not len(corners):
            return None
        given = {}
        for name in np.unique(corners.curve).tolist():
            own = corners.take(corners.curve == name)
            width = np.bincount(own.plant).max()
            x, y = np.zeros((plant_count, width)), np.full((plant_count, width), np.nan)
            for plant in np.unique(own.plant):
                rows = np.flatnonzero(own.plant == plant)
                rows = np.pad(rows, (0, width - len(rows)), "edge")
                x[plant], y[plant] = own.x[rows], own.y[rows]
            given[name] = Curve.of(x, y)
        reactive_first = np.isin(np.arange(plant_count), corners.plant[corners.reactive_first])
        return Curves(**given, reactive_first=reactive_first)
