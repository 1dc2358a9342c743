"""What happens to the grid from outside, whichever controller runs: profiles, outages and steps."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import simpy

from simgrid._arrays import Floats, Ints, Texts
from simgrid.engine.injections import Injections
from simgrid.engine.switching import OutOfService
from simgrid.errors import InputError, suggest
from simgrid.scenario.model import Scaled, Scenario

Elements = str | int | Iterable[str | int]  # by name, or by row of the grid's table


class Conditions(NamedTuple):
    """The world as it stands from the interval `first` on."""

    first: int
    shapes: Floats  # [interval, shape], as far as they have been handed over
    injections: Injections
    out: OutOfService


class World:
    """What simpy processes act on. `env.now` counts seconds from the scenario's start.

    A change holds from the next interval that starts, or from the one that starts at that very moment,
    until it is changed again. Controllers see it once it holds, and no forecast shows it coming.
    """

    def __init__(self, scenario: Scenario, env: simpy.Environment, seed: int) -> None:
        self.grid = replace(scenario.grid, profiles=None)  # the grid as it was loaded
        self.step_s = scenario.time.step_s  # the length of an interval in seconds
        #: Random numbers that follow from the seed, so that every controller of a study meets the same.
        self.random = np.random.default_rng([seed, *b"processes"])
        self.steady_until = 0  # the first interval in which the conditions last taken no longer hold
        self.earliest_change = 0  # the intervals before it have begun
        self._scenario, self._env = scenario, env
        self._out = Counter[int](), Counter[int]()  # branches and generators; outages can overlap
        self._load_factor = np.ones(len(self.grid.loads))
        self._renewable_factor = np.ones(len(self.grid.renewables))
        self._injections: Injections | None = None

    @property
    def time(self) -> datetime:
        """The simulated time in UTC."""
        return self._scenario.time.start + timedelta(seconds=self._env.now)

    def take_out(self, branches: Elements = (), generators: Elements = ()) -> None:
        """Take branches and generators out of service, by name or by row of the grid's table."""
        for out, rows in zip(self._out, self._switched(branches, generators), strict=True):
            out.update(rows.tolist())
        self._note_change()

    def put_back(self, branches: Elements = (), generators: Elements = ()) -> None:
        """End an outage. An element that was taken out twice is back when it has been put back twice."""
        for out, rows in zip(self._out, self._switched(branches, generators), strict=True):
            out -= Counter(rows.tolist())
        self._note_change()

    def scale_loads(self, factor: float, loads: Elements | None = None) -> None:
        """Set active and reactive demand to `factor` times the scenario's, for all loads or for these."""
        self._scale(self._load_factor, factor, loads, self.grid.loads.name, "load")

    def scale_renewables(self, factor: float, plants: Elements | None = None) -> None:
        """Set what plants have available to `factor` times the scenario's. Their ratings stay."""
        self._scale(self._renewable_factor, factor, plants, self.grid.renewables.name, "plant")

    def hand_over_profiles(self, first: int, shapes: Floats) -> None:
        """For the profiles' process: the shapes of loads, renewables and prices from an interval on."""
        self._first, self._shapes = first, shapes

    def conditions(self, first: int) -> Conditions:
        """For the engine: what holds from this interval on, until a process lowers `steady_until`."""
        if self._injections is None:
            self._injections = Injections(self._scaled_scenario())
        self.steady_until = self._first + len(self._shapes)
        out = OutOfService(*map(frozenset, self._out))
        return Conditions(first, self._shapes[first - self._first :], self._injections, out)

    def _scaled_scenario(self) -> Scenario:
        def scaled(series: Scaled, factor: Floats) -> Scaled:
            return series._replace(factor=series.factor * factor)

        scenario = self._scenario
        return replace(
            scenario,
            load_p_mw=scaled(scenario.load_p_mw, self._load_factor),
            load_q_mvar=scaled(scenario.load_q_mvar, self._load_factor),
            renewable_p_mw=scaled(scenario.renewable_p_mw, self._renewable_factor),
            renewable_q_mvar=scaled(scenario.renewable_q_mvar, self._renewable_factor),
        )

    def _scale(
        self, factors: Floats, factor: float, chosen: Elements | None, names: Texts, kind: str
    ) -> None:
        if not 0 <= factor < math.inf:
            raise InputError(f"a {kind}'s factor must be a number of at least 0, not {factor}")
        factors[slice(None) if chosen is None else _rows(chosen, names, kind)] = factor
        self._injections = None
        self._note_change()

    def _switched(self, branches: Elements, generators: Elements) -> Sequence[Ints]:
        grid = self.grid
        return _rows(branches, grid.branches.name, "branch"), _rows(
            generators, grid.generators.name, "generator"
        )

    def _note_change(self) -> None:
        holds_from = max(math.ceil(self._env.now / self.step_s), self.earliest_change)
        self.steady_until = min(self.steady_until, holds_from)


def _rows(chosen: Elements, names: Texts, kind: str) -> Ints:
    rows: list[int] = []
    for element in chosen if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]:
        if isinstance(element, str):
            if not (found := np.flatnonzero(names == element).tolist()):
                raise InputError(f"the grid has no {kind} '{element}'.{suggest(element, names.tolist())}")
            rows += found
        elif (
            isinstance(element, int | np.integer)
            and not isinstance(element, bool)
            and 0 <= element < len(names)
        ):
            rows.append(int(element))
        else:
            raise InputError(
                f"a {kind} is given by its name or by a row below {len(names)}, not by {element!r}"
            )
    return np.array(rows, np.int64)
