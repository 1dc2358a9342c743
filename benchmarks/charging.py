"""A year of 1,000 EVs."""

from collections.abc import Iterator

import simgrid
from benchmarks.common import Section, in_turn, require_same, times
from benchmarks.year import GRID, simulation

_SMART, _ON_ARRIVAL = "1,000 EVs, `sra`", "1,000 EVs, `none`"


def sections() -> Iterator[Section]:
    """The year with and without the fleet, charging on arrival and to plans."""
    fleet = {"ev.fleet.count": 1000}
    simgrid.simulate(simgrid.load_scenario(GRID, end="2016-01-02", set=fleet), "sra")  # loads the kernels
    without, with_evs = simgrid.load_scenario(GRID), simgrid.load_scenario(GRID, set=fleet)
    timings = in_turn(
        {
            "no EVs, `none`": simulation(without, "none"),
            _ON_ARRIVAL: simulation(with_evs, "none"),
            _SMART: simulation(with_evs, "sra"),
            f"{_SMART}, two threads": simulation(with_evs, "sra", threads=2),
        }
    )
    smart, on_arrival = (timings[name].answer.manifest["totals"] for name in (_SMART, _ON_ARRIVAL))
    delivered_kwh = on_arrival["ev_delivered_kwh"]
    require_same("energy delivered", smart["ev_delivered_kwh"], delivered_kwh, 1e-6 * delivered_kwh)
    yield Section(
        "A year of 1,000 EVs",
        f"The grid is `{GRID}` with the default fleet, and the power and state of charge of every EV are "
        "recorded. Runs have one thread unless the row says otherwise. A second one shares only the writing, "
        "since each interval depends on the one before.",
        ("run", "time", "against no EVs"),
        [
            (label, str(timing), times(timing.seconds / timings["no EVs, `none`"].seconds))
            for label, timing in timings.items()
        ],
        f"`sra` makes {smart['solves']:,} plans, and delivers the same energy as charging on arrival.",
    )
