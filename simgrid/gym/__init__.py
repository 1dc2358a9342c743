"""A Gymnasium environment on `simgrid.Stepper`. It needs the extra `gym`."""

from simgrid.errors import import_extra

_gymnasium = import_extra("gymnasium", "gym", "simgrid.gym")

from simgrid.gym.environment import GridEnv  # noqa: E402
from simgrid.gym.interface import ACTIONS, OBSERVATIONS  # noqa: E402

__all__ = ["ACTIONS", "OBSERVATIONS", "GridEnv"]

_gymnasium.register("simgrid/GridEnv-v0", "simgrid.gym:GridEnv")
