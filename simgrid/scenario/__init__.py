"""The description of a study: its schema, profiles, and the load, weather and EV models."""

from simgrid.scenario.loading.assembly import load_scenario
from simgrid.scenario.loading.catalogue import shipped_scenarios
from simgrid.scenario.loading.copying import copy_scenario
from simgrid.scenario.model import Scenario
from simgrid.scenario.schema.document import parse_setting

__all__ = ["Scenario", "copy_scenario", "load_scenario", "parse_setting", "shipped_scenarios"]
