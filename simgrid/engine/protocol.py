"""What a controller is, and what it is told before a run."""

from dataclasses import dataclass

from simgrid._arrays import Bools, Floats, Texts
from simgrid.engine.grid_state import StatesAhead
from simgrid.engine.observation import Observation
from simgrid.engine.setpoints import Setpoints
from simgrid.grid.model import Grid, Storage
from simgrid.scenario.model import Outage, Restriction, Timeline


@dataclass(frozen=True, eq=False)
class Setup:
    """What is known before a run. Arrays of observations and setpoints follow the rows of these tables."""

    grid: Grid
    time: Timeline
    batteries: Storage  # the batteries that controllers dispatch
    ev_names: Texts
    ev_charge_efficiency: float
    ev_discharge_efficiency: float
    ramp_mw_per_h: Floats  # each generator's ramp limit
    outages: tuple[Outage, ...]  # the scenario's own, which are known in advance
    restrictions: tuple[Restriction, ...]  # the periods in which batteries are unavailable
    has_prices: bool
    enforce_q_limits: bool
    ev_departure_spread_s: float = 0.0  # standard deviation of true departures about the declared ones
    ev_q_share: float = 0.0  # a charger's reactive power in either direction, per MW that it can charge


class Controller:
    """Base class of controllers. Only `control` has to be written; options are constructor arguments."""

    #: If true, `control` is called only where a limit is violated or the power flow fails.
    only_on_violation: bool = False

    #: If `control` returns the same curves in every interval, `start` may put those setpoints here. The
    #: engine then applies them itself in the intervals that it skips.
    constant_setpoints: Setpoints | None = None

    #: The attributes that carry over from one interval to the next: numbers and numeric arrays, or
    #: "part.name" for those of a part. A resumed run calls `start`, then puts these back. With None
    #: the state is unknown, and an interrupted run starts again from its first interval.
    remembers: tuple[str, ...] | None = None

    #: If true, no span of intervals needs those before it, so copies of the controller may work on several
    #: at once, on threads. Each is a `deepcopy` that is started anew. A class has to say this itself, since
    #: it isn't inherited; `start` may take it back.
    independent_spans: bool = False

    def start(self, setup: Setup) -> None:
        """Prepare for a run. Raise `InputError` if the scenario doesn't suit the controller."""

    def begin_span(self) -> None:
        """Called as each span opens. With `independent_spans`, drop any warm start here."""

    def needs_call(self, states: StatesAhead) -> Bools:
        """Per interval of a block solved ahead, whether `control` might return anything but None.

        Override it to let the engine skip the others. It must change nothing, and it isn't always asked.
        """
        return ~states.within_limits

    def control(self, observation: Observation) -> Setpoints | None:
        """Decide one interval. None leaves everything as it is."""
        raise NotImplementedError(f"{type(self).__name__} must define control(self, observation)")
