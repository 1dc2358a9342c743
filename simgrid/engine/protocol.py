"""What a controller is, what it is told before a run, and what it returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from simgrid._arrays import Floats, Texts
from simgrid.grid.model import Grid, Storage
from simgrid.scenario.model import Outage, Restriction, Timeline

if TYPE_CHECKING:
    from simgrid.engine.observation import Observation


@dataclass(slots=True, kw_only=True)
class Setpoints:
    """What a controller asks for in one interval: one number for all devices of a kind, or one each.

    A field left at None stays as the controller before this one left it. At the start of an interval
    renewables feed in all they can, batteries rest, EVs charge at full power until they reach their
    target, and generators follow their schedule. Taps stay where they were last put.
    """

    renewable_p_mw: ArrayLike | None = None  # in-feed, so inf means all that is available
    renewable_q_mvar: ArrayLike | None = None  # injected; cut to what the inverter has left
    battery_p_mw: ArrayLike | None = None  # charging is positive
    battery_q_mvar: ArrayLike | None = None  # drawn, like the active power
    ev_p_mw: ArrayLike | None = None  # mean over the interval; charging is positive
    tap_position: ArrayLike | None = None
    generator_p_mw: ArrayLike | None = None  # slacks supply the balance, whatever is asked
    generator_q_mvar: ArrayLike | None = None  # for generators that don't regulate
    generator_vm_pu: ArrayLike | None = None  # for those that do; an outer grid keeps its own

    # For the solver statistics.
    solves: int = 0
    iterations: int = 0
    fallback: bool = False  # the controller's own method failed, and these come from its second choice
    infeasible: bool = False  # limits can't all be kept; the recorder lists those that stay violated
    beyond_control: ArrayLike | None = None  # the limits that can't be met, numbered as `GridState.excess`
    relief_mw: float = 0.0  # the power curtailed or trimmed for the sake of those limits


@dataclass(frozen=True, eq=False)
class Setup:
    """What is known before a run. Arrays of observations and setpoints follow the rows of these tables."""

    grid: Grid
    time: Timeline
    batteries: Storage
    ev_names: Texts
    ev_charge_efficiency: float
    ev_discharge_efficiency: float
    ramp_mw_per_h: Floats  # per generator
    outages: tuple[Outage, ...]  # they are scheduled, so controllers may know them
    restrictions: tuple[Restriction, ...]
    has_prices: bool
    enforce_q_limits: bool
    ev_departure_spread_s: float = 0.0  # standard deviation of true departures about the declared ones


class Controller:
    """Base class of controllers. Only `control` has to be written; options are constructor arguments."""

    #: If true, `control` is called only where a limit is violated or the power flow fails.
    only_on_violation: bool = False

    #: The attributes that carry over from one interval to the next: numbers and numeric arrays, or
    #: "part.name" for those of a part. A resumed run calls `start`, then puts these back. With None
    #: the state is unknown, and an interrupted run starts again from its first interval.
    remembers: tuple[str, ...] | None = None

    def start(self, setup: Setup) -> None:
        """Prepare for a run. Raise `InputError` if the scenario doesn't suit the controller."""

    def control(self, observation: "Observation") -> Setpoints | None:
        """Decide one interval. None leaves everything as it is."""
        raise NotImplementedError(f"{type(self).__name__} must define control(self, observation)")
