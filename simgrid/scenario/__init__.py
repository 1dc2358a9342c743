"""The description of a study: its schema, profiles, and the load, weather and EV models."""

from simgrid.scenario.catalogue import shipped_scenarios
from simgrid.scenario.copying import copy_scenario
from simgrid.scenario.document import parse_setting
from simgrid.scenario.loading import load_scenario
from simgrid.scenario.model import Scenario

__all__ = ["Scenario", "copy_scenario", "load_scenario", "parse_setting", "shipped_scenarios"]
