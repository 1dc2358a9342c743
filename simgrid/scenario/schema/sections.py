"""The keys of a scenario file. Validation, suggestions and docs/scenario.md all come from here.

An entry of a list or a profile is None after it has been reported as faulty, so that the others can
still be checked, under their own numbers.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from simgrid.scenario.model import TRACES
from simgrid.scenario.schema.ev import EvSection
from simgrid.scenario.schema.fields import (
    Amount,
    Efficiency,
    FileName,
    Labels,
    Moment,
    Names,
    Number,
    Positive,
    Section,
    Share,
    Shown,
    Signal,
    SomeLabels,
    Step,
    Whole,
    Zone,
)
from simgrid.scenario.schema.grid import GridSection
from simgrid.scenario.schema.measured import Measured
from simgrid.scenario.schema.phases import Phase
from simgrid.scenario.schema.profiles import ForecastSection, Profile, WeatherSection

FORMAT_VERSION = 1


class RunSection(Section):
    """What `simgrid run` does unless the command line says otherwise."""

    controllers: Annotated[Names, Field(min_length=1)] = ["none"]
    """Each is run in turn on the same inputs. `"sra+dca"` is a chain."""
    traces: Names = list(TRACES)
    """The time series that are stored. The summary needs none of them."""


class TimeSection(Section):
    """Equal intervals, each labelled by its start. A grid that brings profiles supplies all four keys."""

    start: Moment | None = None
    """Local time, unless it has an offset. A date means its midnight."""
    end: Moment | None = None
    """The first moment after the run."""
    step: Step | None = None
    """Such as `"5min"` or `"1h"`; `"15min"` by default."""
    zone: Zone | None = None
    """Local time, such as `"Europe/Berlin"`; `"UTC"` by default."""


class Selection(Section):
    """The elements that an override applies to."""

    buses: Labels = []
    """Selects the elements at these buses."""
    names: Names = []
    """Selects elements by name; `*` and `?` are wildcards. With `buses`, both must hold."""

    @model_validator(mode="after")
    def _selects(self) -> Self:
        if not self.buses and not self.names:
            raise ValueError("it should have `buses` or `names`")
        return self


class VoltageLaw(Section):
    """How demand follows the voltage. At v pu a load draws z·v² + i·v + (1 − z − i)·v^exponent of its power.

    The keys for reactive power are those for active power unless they are given.
    """

    p_z: Number = 0.0
    """The share of constant impedance."""
    p_i: Number = 0.0
    """The share of constant current."""
    p_exponent: Annotated[Number, Field(ge=-10, le=10)] = 0.0
    """The exponent of the remaining share, where 0 is constant power. It is also known as the CVR factor."""
    q_z: Number | None = None
    """The same for reactive power."""
    q_i: Number | None = None
    """The same for reactive power."""
    q_exponent: Annotated[Number, Field(ge=-10, le=10)] | None = None
    """The same for reactive power."""


class LoadOverride(Selection):
    """Other settings for some loads. A later entry overrules an earlier one."""

    p_profile: Signal | None = None
    """As in `[loads]`."""
    q_profile: Signal | None = None
    """As in `[loads]`."""
    scale: Amount = 1.0
    """A further factor."""
    phase: Phase | None = None
    """On an unbalanced grid, moves them to this phase."""
    voltage_law: VoltageLaw | None = None


class AddedLoads(Section):
    """One more load at each of some buses."""

    buses: SomeLabels
    """The buses, each of which gets one."""
    name: str | None = None
    """The name. With several buses, each bus's id is added to it."""
    p_mw: Number | None = None
    """The power of each load. It may be left out if the load has a meter, or a profile with a unit."""
    power_factor: Efficiency = 1.0
    """The power factor, which is inductive."""
    p_profile: Signal | None = None
    """By default that of `[loads]`."""
    phase: Phase | None = None
    """On an unbalanced grid; by default a small load is on its home's phase."""


class LoadsSection(Section):
    """Demand. A load draws its power in the grid's file times its profile."""

    p_profile: Signal | None = None
    """For all loads; by default the grid's own profiles, or constant."""
    q_profile: Signal | None = None
    """For reactive power; by default it follows `p_profile`, at a constant power factor."""
    scale: Amount = 1.0
    """A factor on all loads, added ones too."""
    voltage_law: VoltageLaw | None = None
    override: list[LoadOverride | None] = []
    add: list[AddedLoads | None] = []
    measured: list[Measured | None] = []


class PlantOverride(Selection):
    """Other settings for some plants. A later entry overrules an earlier one."""

    profile: Signal | None = None
    """As in `[renewables]`."""
    scale: Amount = 1.0
    """A further factor on rating and output."""
    phase: Phase | None = None
    """On an unbalanced grid, moves them to this phase."""


class AddedPlants(Section):
    """One more plant at each of some buses."""

    buses: SomeLabels
    """The buses, each of which gets one."""
    kind: Literal["pv", "wind", "other"]
    """Decides which profile and scale apply."""
    rated_mw: Amount
    """The rated power of each plant."""
    rated_mva: Positive | None = None
    """The rating of each inverter; by default `rated_mw`."""
    name: str | None = None
    """The name. With several buses, each bus's id is added to it."""
    profile: Signal | None = None
    """By default that of `[renewables]` for its kind, or else the model `pv` or `wind`."""
    phase: Phase | None = None
    """On an unbalanced grid; by default a small plant is on its home's phase."""


class RenewablesSection(Section):
    """Curtailable plants. What is available is a plant's rated power times its profile.

    A plant of the grid without any profile stays at its power in the grid's file.
    """

    profile: Signal | None = None
    """For all plants; by default the grid's own profiles."""
    pv_profile: Signal | None = None
    """For PV plants."""
    wind_profile: Signal | None = None
    """For wind plants."""
    scale: Amount = 1.0
    """A factor on the rating and output of all plants, added ones too."""
    pv_scale: Amount = 1.0
    """A further factor for PV plants."""
    wind_scale: Amount = 1.0
    """A further factor for wind plants."""
    override: list[PlantOverride | None] = []
    add: list[AddedPlants | None] = []
    measured: list[Measured | None] = []


class Period(Section):
    """A part of the run."""

    start: Moment | None = None
    """By default the run's start."""
    end: Moment | None = None
    """By default the run's end. An interval that the period touches counts in full."""


class Unavailable(Period):
    """A period in which these batteries can't do all or some things."""

    what: Annotated[list[Literal["charge", "discharge", "reactive"]], Shown("list of names")] = [
        "charge",
        "discharge",
        "reactive",
    ]
    """What they can't do."""


class Batteries(Section):
    """One battery at each of some buses, for the controllers to dispatch. Powers are at the grid."""

    buses: SomeLabels
    """The buses, each of which gets one."""
    name: str | None = None
    """The name. With several buses, each bus's id is added to it."""
    capacity_mwh: Amount
    """The capacity of each battery."""
    max_charge_mw: Amount
    """The most power that each battery draws."""
    max_discharge_mw: Amount | None = None
    """By default `max_charge_mw`."""
    max_q_mvar: Amount = 0.0
    """The most reactive power, in either direction."""
    charge_efficiency: Efficiency = 0.95
    """From the grid into the battery."""
    discharge_efficiency: Efficiency = 0.95
    """From the battery into the grid."""
    self_discharge_per_day: Annotated[Share, Field(lt=1)] = 0.0
    """The share of the stored energy that is lost in a day."""
    min_soc: Share = 0.0
    """Discharging stops here."""
    reserve_soc: Signal | None = None
    """A minimum that varies in time, from 0 to 1, for the end of each interval. Discharging stops here too,
    and plans charge in time for it."""
    initial_soc: Share | None = None
    """By default `min_soc`."""
    phase: Phase | None = None
    """On an unbalanced grid; by default a small battery is on its home's phase."""
    unavailable: list[Unavailable | None] = []

    @model_validator(mode="after")
    def _starts_in_range(self) -> Self:
        if self.initial_soc is not None and self.initial_soc < self.min_soc:
            raise ValueError("initial_soc should not be below min_soc")
        return self


class GeneratorOverride(Selection):
    """Other settings for some generators. A later entry overrules an earlier one."""

    profile: Signal | None = None
    """As in `[generators]`."""
    ramp_mw_per_h: Amount | None = None
    """As in `[generators]`."""


class GeneratorsSection(Section):
    """Dispatchable units. These two keys don't apply to external grids."""

    profile: Signal | None = None
    """Multiplies a unit's power in the grid's file, to give its output if no controller dispatches it."""
    ramp_mw_per_h: Amount | None = None
    """The fastest change of output in a plan; by default there is no limit."""
    override: list[GeneratorOverride | None] = []


class OutageEntry(Period):
    """Branches and generators that are out of service for a time."""

    branches: Labels = []
    """Names such as `"line 3"`, or rows of `mpc.branch` counted from 1."""
    generators: Labels = []
    """Names such as `"gen 2"`, or rows of `mpc.gen` counted from 1."""

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not self.branches and not self.generators:
            raise ValueError("it should have `branches` or `generators`")
        return self


class PricesSection(Section):
    """With an import price, the exchange at the slacks is paid for in place of their own costs."""

    import_per_mwh: Signal | None = None
    """Paid for energy drawn."""
    export_per_mwh: Signal | None = None
    """Earned for energy fed back; by default the import price."""
    curtailment_per_mwh: Signal | None = None
    """Paid for energy curtailed."""


class ScenarioFile(Section):
    """These keys come before the first table."""

    format: Annotated[Whole, Field(ge=1)] = FORMAT_VERSION
    """The version of this format."""
    name: FileName | None = None
    """By default that of the file, or of its folder if the file is `scenario.toml`."""
    description: str = ""
    """One line about the study."""
    seed: Annotated[Whole, Field(ge=0)] = 0
    """Weather, demand, EVs and forecasts each derive their own random stream from it."""
    run: RunSection = RunSection()
    controllers: dict[str, dict[str, Any]] = {}
    grid: GridSection | None
    time: TimeSection | None = TimeSection()
    profiles: dict[str, Profile | None] = {}
    weather: WeatherSection = WeatherSection()
    loads: LoadsSection = LoadsSection()
    renewables: RenewablesSection = RenewablesSection()
    storage: list[Batteries | None] = []
    generators: GeneratorsSection = GeneratorsSection()
    outages: list[OutageEntry | None] = []
    prices: PricesSection = PricesSection()
    forecast: ForecastSection = ForecastSection()
    ev: EvSection | None = None
