"""A scenario with every file read and every name resolved: all that the engine needs."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from zoneinfo import ZoneInfo

import numpy as np

from simgrid._arrays import Floats, Ints, Texts
from simgrid.grid.model import Grid, Storage, Wired
from simgrid.grid.table import column

TRACES = ("voltages", "loadings", "curtailment", "reactive", "batteries", "evs", "generators")


@dataclass(frozen=True)
class Timeline:
    """Equal intervals, each labelled by its start."""

    start: datetime  # UTC
    step_s: int
    intervals: int
    zone: str  # local time: for clock times in the input, seasons and weeks

    @property
    def step_h(self) -> float:
        """The length of an interval in hours."""
        return self.step_s / 3600

    def at(self, interval: int) -> datetime:
        """When an interval starts, in UTC."""
        return self.start + timedelta(seconds=interval * self.step_s)


class Shapes(Protocol):
    """Time series shared between elements. Shape 0 is all ones."""

    def window(self, first: int, last: int) -> Floats:
        """True values of the intervals first ≤ t < last, as a C-ordered [interval, shape] array."""


class Forecaster(Protocol):
    """What controllers may know of the future."""

    def predict(self, now: int, count: int) -> Floats:
        """Shapes for `count` intervals from `now`, all within the run. Row 0 is measured, so it is true.

        The answer depends on the arguments and the seed alone, never on earlier calls.
        """


class Profiles(Protocol):
    """The scenario's named profiles and the models, whether or not anything follows them."""

    def relative_values(self, name: str) -> Floats:
        """A profile's value in each interval. One with a unit of power is divided by its peak."""


class Scaled(NamedTuple):
    """One series per element, held as a factor times a shape."""

    shape: Ints
    factor: Floats

    def values(self, shapes: Floats) -> Floats:
        """[interval, element] from a window of shapes, or [element] from one row."""
        return shapes[..., self.shape] * self.factor


@dataclass(frozen=True, eq=False)
class Sessions(Wired):
    """Stays of EVs at chargers. Times count from the run's start and are cut to its range."""

    ev: Ints = column(np.int64)  # two sessions of one EV never touch the same interval
    node: Ints = column(np.int64)
    arrival_s: Floats = column(float)
    departure_s: Floats = column(float)  # the true one, which no controller sees
    declared_departure_s: Floats = column(float)
    max_charge_mw: Floats = column(float)  # at the grid
    target_mwh: Floats = column(float)  # stored energy wanted at departure
    capacity_mwh: Floats = column(float)
    arrival_mwh: Floats = column(float, np.nan)  # NaN: what the EV last left with, less trip_mwh
    trip_mwh: Floats = column(float, 0.0)
    max_discharge_mw: Floats = column(float, 0.0)
    min_mwh: Floats = column(float, 0.0)  # V2G stops here
    wiring: Ints = column(np.int64, -1)


class Fleet(Protocol):
    """The EVs of a scenario, from a log or a model."""

    @property
    def names(self) -> Texts:
        """Of the EVs, in the order of `Sessions.ev`."""

    @property
    def charge_efficiency(self) -> float:
        """The share of the energy drawn that reaches the battery."""

    @property
    def discharge_efficiency(self) -> float:
        """The share of the energy taken from the battery that reaches the grid."""

    @property
    def departure_spread_s(self) -> float:
        """The standard deviation of the true departures about the declared ones."""

    def arriving(self, first: int, last: int) -> Sessions:
        """Sessions that begin in the intervals first ≤ t < last, by arrival; the same however cut.

        An EV's first session in the run gives `arrival_mwh`.
        """


class Outage(NamedTuple):
    """Branches and generators that are out of service in the intervals first ≤ t < last."""

    first: int
    last: int
    branches: Ints
    generators: Ints


class Restriction(NamedTuple):
    """Batteries that may not charge, discharge or give reactive power in the intervals first ≤ t < last."""

    first: int
    last: int
    batteries: Ints
    no_charge: bool
    no_discharge: bool
    no_reactive: bool


class Prices(NamedTuple):
    """Each price is one element long. With an import price, exchange at the slacks replaces their costs."""

    import_per_mwh: Scaled | None = None
    export_per_mwh: Scaled | None = None  # given whenever the import price is
    curtailment_per_mwh: Scaled | None = None


class Reserves(NamedTuple):
    """Least states of charge that vary in time, from 0 to 1. Each value holds at its interval's end."""

    battery_soc: Scaled | None = None  # per battery
    ev_soc: Scaled | None = None  # one element, for all EVs


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A study, ready to run."""

    name: str
    grid: Grid  # with the scenario's loads, plants and limits; its storage is replayed, not dispatched
    time: Timeline
    shapes: Shapes
    forecaster: Forecaster
    load_p_mw: Scaled  # these follow the rows of the grid's tables
    load_q_mvar: Scaled
    renewable_p_mw: Scaled  # below zero is own consumption: neither available nor curtailable
    renewable_q_mvar: Scaled
    storage_p_mw: Scaled
    generator_p_mw: Scaled
    ramp_mw_per_h: Floats  # per generator; inf for no limit
    batteries: Storage = field(default_factory=Storage.of)  # those that controllers dispatch
    restrictions: tuple[Restriction, ...] = ()
    fleet: Fleet | None = None
    outages: tuple[Outage, ...] = ()
    prices: Prices = field(default_factory=Prices)
    outer_voltage_pu: Scaled | None = None  # terms whose sum is added to the outer grids' voltage
    profiles: Profiles | None = None
    enforce_q_limits: bool = False
    seed: int = 0
    controllers: tuple[str, ...] = ("none",)  # what runs when the caller names none
    controller_options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # [controllers.NAME]
    traces: tuple[str, ...] = TRACES
    folder: Path = Path()  # paths in the scenario are relative to it
    settings: Mapping[str, Any] = field(default_factory=dict)  # the resolved scenario, as JSON values
    input_hashes: Mapping[str, str] = field(default_factory=dict)  # SHA-256, by the input's name
    notes: tuple[str, ...] = ()  # what was read and assumed
    warnings: tuple[str, ...] = ()
    reserves: Reserves = field(default_factory=Reserves)
    ev_q_share: float = 0.0  # a charger's reactive power in either direction, per MW that it can charge

    def __repr__(self) -> str:
        facts = self._facts()
        warned = f"; warnings: {len(self.warnings)}" if self.warnings else ""
        return f"<Scenario '{self.name}': {facts['elements']}; {facts['time']}{warned}>"

    def _repr_html_(self) -> str:
        """A table for notebooks, with every warning and note."""
        facts = [
            *self._facts().items(),
            *(("warning", warning) for warning in self.warnings),
            *(("note", note) for note in self.notes if not note.startswith("Time: ")),
        ]
        rows = "".join(
            f'<tr><th>{key}</th><td style="text-align: left">{html.escape(text)}</td></tr>'
            for key, text in facts
        )
        return f"<table><caption>Scenario {html.escape(self.name)}</caption>{rows}</table>"

    def _facts(self) -> dict[str, str]:
        grid, time = self.grid, self.time
        counts = {
            ("bus", "buses"): len(grid.buses),
            ("load", "loads"): len(grid.loads),
            ("plant", "plants"): len(grid.renewables),
            ("battery", "batteries"): len(self.batteries),
            ("EV", "EVs"): len(self.fleet.names) if self.fleet else 0,
        }
        start = f"{time.start.astimezone(ZoneInfo(time.zone)):%Y-%m-%d %H:%M} {time.zone}"
        return {
            "grid": grid.name,
            "elements": ", ".join(f"{n:,} {words[n != 1]}" for words, n in counts.items() if n),
            "time": f"{time.intervals:,} × {time.step_s / 60:g} min from {start}",
            "controllers": ", ".join(self.controllers),
        }
