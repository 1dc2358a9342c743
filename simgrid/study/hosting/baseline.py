"""The states that a new plant or load is added to: the scenario as it runs without a controller."""

from collections.abc import Callable
from typing import NamedTuple

from simgrid._arrays import Complexes
from simgrid.controllers.local.regulators import with_grid_controls
from simgrid.engine.chain import Chain
from simgrid.engine.simulation import Simulation
from simgrid.powerflow.solver import Solver
from simgrid.scenario.model import Scenario


class Stretch(NamedTuple):
    """Consecutive intervals with the same outages, taps and capacitors. Its array is valid for one visit."""

    intervals: slice
    solver: Solver
    injection_pu: Complexes  # [interval, place]


class Baseline:
    """Runs the scenario again for each pass over its intervals, so that no pass needs more than a span."""

    def __init__(self, scenario: Scenario) -> None:
        self._simulation = Simulation(scenario, Chain(with_grid_controls([], scenario.grid)))
        self.catalogue = self._simulation.system.gauges.catalogue

    def visit(self, visitor: Callable[[Stretch], None]) -> None:
        """Show each stretch to the visitor, in the order of time."""
        simulation, scenario = self._simulation, self._simulation.scenario
        simulation.start_again()
        system = simulation.system

        def on_span(*_: object) -> None:
            span = system.span
            for first, last, solver in system.power_flows.settled:
                intervals = slice(span.first + first, span.first + last)
                visitor(Stretch(intervals, solver, span.injection_pu[first:last]))

        next(simulation.loop(0, scenario.time.intervals, scenario.seed, on_span, None), None)
