"""The keys for electric vehicles."""

import math
from datetime import time
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from simgrid.formats.limits import MAX_EVS
from simgrid.scenario.schema.fields import (
    Amount,
    Clock,
    Efficiency,
    FilePath,
    Label,
    Names,
    Positive,
    Section,
    Share,
    Shown,
    Signal,
    SomeLabels,
    TableKeys,
    Whole,
    Zone,
)
from simgrid.scenario.schema.phases import PhaseOrTable

Away = Annotated[Positive, Field(lt=24)]


def _is_positive(value: Any) -> bool:
    try:
        return not isinstance(value, bool) and 0 < float(value) < math.inf
    except (TypeError, ValueError):
        return False


def _one_or_several(value: Any) -> Any:
    """Check a number or a list here, so that a mistake gets one message rather than one for each form."""
    numbers = value if isinstance(value, list | tuple) else [value]
    if not numbers or not all(map(_is_positive, numbers)):
        raise ValueError("it should be a number greater than 0, or a list of such numbers")
    return value


class FleetSection(Section):
    """Seeded commuters who charge at home. The state of charge carries from day to day.

    Each spread is a standard deviation. EVs that are at home when the run starts are at their target.
    """

    count: Annotated[Whole, Field(ge=0, le=MAX_EVS)]
    """The number of EVs."""
    buses: SomeLabels | None = None
    """They are spread evenly over these; by default over the loads."""
    distance_km: Amount = 52.0
    """The mean distance driven on a weekday."""
    distance_spread_km: Amount = 22.0
    """How much it differs between owners."""
    distance_daily_spread: Amount = 0.1
    """From day to day, relative to the owner's distance."""
    consumption_kwh_per_100km: Annotated[
        float | list[float], BeforeValidator(_one_or_several), Shown("number or list")
    ] = 18.0
    """Taken from the battery: one value for all, or one for each kind of car."""
    consumption_shares: Annotated[list[Share], Shown("list of numbers")] | None = None
    """The share of each kind of car, such as `[0.8, 0.2]`; needed if there are several."""
    arrival: Clock = time(17)
    """The mean time of arrival at home, in local time."""
    arrival_spread_min: Amount = 90.0
    """How much it differs between owners."""
    arrival_daily_spread_min: Amount = 15.0
    """How much it differs from day to day."""
    away_h: Away = 9.5
    """The time from the declared departure to the arrival."""
    departure_error_min: Amount = 0.0
    """Spread of the true departure about the declared one."""
    weekend_distance_km: Amount | None = None
    """On Saturdays and Sundays; by default as on weekdays."""
    weekend_arrival: Clock | None = None
    """By default as on weekdays."""
    weekend_away_h: Away | None = None
    """By default as on weekdays."""
    charger_kw: Annotated[list[Positive], Field(min_length=1), Shown("list of numbers")] = [2.3, 3.68, 11.04]
    """The kinds of charger; by default 10, 16 and 48 A at 230 V."""
    charger_shares: Annotated[list[Share], Shown("list of numbers")] = [0.7, 0.2, 0.1]
    """The share of each kind."""
    capacity_kwh: Positive = 60.0
    """The capacity of each battery."""
    target_soc: Efficiency = 0.9
    """The state of charge wanted at departure."""
    v2g_share: Share = 0.0
    """The share of EVs that can feed back, at their charger's power."""
    min_soc: Share = 0.2
    """Feeding back stops here."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.charger_shares) != len(self.charger_kw) or abs(sum(self.charger_shares) - 1) > 1e-6:
            raise ValueError("charger_shares should have one share for each of charger_kw, adding up to 1")
        consumptions, shares = self.consumption_kwh_per_100km, self.consumption_shares
        kinds, shares = (
            len(consumptions) if isinstance(consumptions, list) else 1,
            [1.0] if shares is None else shares,
        )
        if len(shares) != kinds or abs(sum(shares) - 1) > 1e-6:
            raise ValueError(
                "consumption_shares should have one share for each of consumption_kwh_per_100km, "
                "adding up to 1"
            )
        if self.v2g_share and self.min_soc > self.target_soc:
            raise ValueError("min_soc should not be above target_soc")
        return self


def _table_or_path(value: Any) -> Any:
    if isinstance(value, dict) and all(type(bus) in (int, str) for bus in value.values()):
        return value
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise ValueError("it should be a table of buses by station, or the path of one")
    return value


def _power_or_table(value: Any) -> Any:
    if not all(map(_is_positive, value.values() if isinstance(value, dict) else [value])):
        raise ValueError("it should be a number greater than 0, or a table of such numbers by station")
    return value


class LogColumns(Section):
    """Which column of the log holds what, where the header doesn't make it plain.

    A time may be a list of columns, such as a date and a clock time, and last a zone.
    """

    ev: str | None = None
    """The car, card or driver; by default each connector stands for one EV."""
    station: str | None = None
    """Its bus comes from `ev.stations`."""
    connector: str | None = None
    """The connector within the station."""
    bus: str | None = None
    """In place of `station`."""
    arrival: Names | None = None
    """When the EV is plugged in."""
    departure: Names | None = None
    """When it is unplugged."""
    duration: str | None = None
    """In place of `departure`: the length of the stay, such as `1:30:00`."""
    duration_s: str | None = None
    """The same in seconds."""
    duration_min: str | None = None
    """The same in minutes."""
    duration_h: str | None = None
    """The same in hours."""
    declared_departure: Names | None = None
    """The departure that controllers are told of."""
    energy_kwh: str | None = None
    """The session's energy."""
    energy_wh: str | None = None
    """The same in Wh."""
    energy_mwh: str | None = None
    """The same in MWh."""
    max_charge_kw: str | None = None
    """The most that the session can draw."""
    max_charge_w: str | None = None
    """The same in W."""
    max_discharge_kw: str | None = None
    """The most that it can feed back."""
    capacity_kwh: str | None = None
    """The battery's capacity."""
    arrival_kwh: str | None = None
    """The energy in the battery on arrival."""
    arrival_soc: str | None = None
    """The same as a share of the capacity."""
    min_kwh: str | None = None
    """Feeding back stops here."""

    def named(self) -> dict[str, list[str]]:
        """The keys that are given, each with its list of columns."""
        return {key: [names] if isinstance(names, str) else names for key, names in self if names}

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        for stems in (("energy",), ("max_charge",), ("departure", "duration")):
            if len(rivals := [key for key in self.named() if key.startswith(stems)]) > 1:
                raise ValueError(f"it should have only one of {' and '.join(rivals)}")
        return self


class EvSection(TableKeys):
    """Electric vehicles, from a log of sessions or from the model in `[ev.fleet]`."""

    sessions: FilePath | None = None
    """A log of sessions (see [session logs](sessions.md)); in Python also a DataFrame."""
    stations: Annotated[
        dict[str, Label] | FilePath, BeforeValidator(_table_or_path), Shown("table or path")
    ] = {}
    """The bus of each station in the log, where `*` and `?` are wildcards; or the path of a table with
    the columns `station`, `bus` and, if wanted, `max_charge_kw` and `phase`."""
    zone: Zone | None = None
    """The zone of the log's times without an offset; by default the scenario's."""
    max_charge_kw: (
        Annotated[float | dict[str, float], BeforeValidator(_power_or_table), Shown("number or table")] | None
    ) = None
    """For sessions that don't give it: one power for all, or a table by station, with wildcards."""
    metered: bool | None = None
    """The log's energy was measured at the grid, so each session gets at least the power that delivers it.
    By default this holds for every layout but simgrid's own."""
    skip_bad_rows: bool = False
    """Leave out faulty rows, and count them by cause in a warning. Otherwise they are errors."""
    departure_error_min: Amount = 0.0
    """What controllers are told of the spread of a log's true departures about the declared ones."""
    request: Literal["delivered", "requested"] = "delivered"
    """ACN-Data: ask for the energy that was delivered, or for the driver's request where there is one."""
    charge_efficiency: Efficiency = 1.0
    """From the grid into the battery."""
    discharge_efficiency: Efficiency = 1.0
    """From the battery into the grid."""
    max_q_share: Share = 0.0
    """The reactive power that a charger can draw or give while its EV is there, in kvar per kW that it
    can charge."""
    reserve_soc: Signal | None = None
    """A least state of charge that varies in time, from 0 to 1, for the end of each interval. Feeding back
    stops here too, and plans charge in time for it."""
    phase: PhaseOrTable | None = None
    """On an unbalanced grid: one for all chargers, or a table by station, with wildcards. By default a
    charger is on its home's phase, and from 11 kW on all phases."""
    columns: LogColumns = LogColumns()
    fleet: FleetSection | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.sessions is None) == (self.fleet is None):
            raise ValueError("it should have either `sessions` or an [ev.fleet] table")
        return self
