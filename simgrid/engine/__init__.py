"""The simulation: processes, devices, the controller protocol, the main loop and the recorder."""

from simgrid.engine.batches import Batch, Curtailed
from simgrid.engine.chain import setup_of
from simgrid.engine.devices.batteries import BatteryState
from simgrid.engine.devices.ev_physics import EvState
from simgrid.engine.grid_state import GridState, StatesAhead
from simgrid.engine.injections import Forecast, Injections
from simgrid.engine.observation import Observation
from simgrid.engine.protocol import Controller, Setup
from simgrid.engine.setpoints import Setpoints
from simgrid.engine.span import SPAN_INTERVALS
from simgrid.engine.world import World

__all__ = [
    "SPAN_INTERVALS",
    "Batch",
    "BatteryState",
    "Controller",
    "Curtailed",
    "EvState",
    "Forecast",
    "GridState",
    "Injections",
    "Observation",
    "Setpoints",
    "Setup",
    "StatesAhead",
    "World",
    "setup_of",
]
