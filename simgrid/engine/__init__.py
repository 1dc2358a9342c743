"""The simulation: processes, the plant, the controller protocol and the recorder."""

from simgrid.engine.injections import Forecast
from simgrid.engine.observation import GridState, Observation
from simgrid.engine.protocol import Controller, Setpoints, Setup

__all__ = ["Controller", "Forecast", "GridState", "Observation", "Setpoints", "Setup"]
