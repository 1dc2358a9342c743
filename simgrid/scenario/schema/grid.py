"""The keys of `[grid]`."""

from typing import Annotated, Literal

from simgrid.scenario.schema.fields import Amount, FilePath, Moment, Positive, Shown, Signal, Step, TableKeys


class GridSection(TableKeys):
    """The network."""

    source: Annotated[FilePath, Shown("path or name")]
    """A path, or a name such as `"simbench:1-MV-rural--2-sw"` (see [grids](grids.md))."""
    vm_min_pu: Amount | None = None
    """The lower voltage limit at all buses; by default the grid's own, and 0.9 where it has none."""
    vm_max_pu: Positive | None = None
    """The upper voltage limit at all buses; by default the grid's own, and 1.1 where it has none."""
    phases: Annotated[Literal[1, 3], Shown("1 or 3")] | None = None
    """3 makes a balanced grid [unbalanced](phases.md), and 1 gives the balanced view; by default as read."""
    phase_table: FilePath | None = None
    """A table of devices' phases, with the columns `phase` and `name` or `bus`."""
    single_phase_max_kw: Amount | None = None
    """The largest load, plant or battery that goes on one phase if it has no `phase`; by default 7.4."""
    unbalance_max_percent: Positive | None = None
    """On an unbalanced grid, a limit on negative- over positive-sequence voltage; EN 50160 has 2."""
    outer_vm_pu: Signal | None = None
    """Replaces the voltage of the slacks that stand for an upstream grid, or of all if none does."""
    storage: Literal["replay", "dispatch", "ignore"] = "replay"
    """The grid's own storage follows its profiles, becomes batteries for the controllers, or is left out."""
    genfuel: Literal["dispatchable", "curtailable", "all_curtailable"] | None = None
    """How to treat a MATPOWER case's [wind and solar units](grids.md#wind-and-solar-units)."""
    plant_scaling: bool = True
    """A pandapower `sgen`'s `scaling` below 1 also lowers its rating, which profiles multiply."""
    profiles: Literal["follow", "ignore"] = "follow"
    """Whether the grid's own time series count: SimBench's profiles, or a net's `ConstControl` series."""
    profiles_start: Moment | None = None
    """When the first row of a net's numbered `ConstControl` series begins; by default at `time.start`."""
    profiles_step: Step | None = None
    """How long each row of such a series lasts; by default `time.step`."""
    controls: Literal["active", "frozen"] = "active"
    """Whether an OpenDSS model's regulators, capacitor controls and inverter controls act."""
    enforce_q_limits: bool = False
    """A generator at a reactive limit stops holding its voltage in the power flow."""
