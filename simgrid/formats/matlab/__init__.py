"""The part of MATLAB that case files use. Nothing here can reach Python, files or the network."""

from simgrid.formats.matlab.interpreter import Unreadable, run
from simgrid.formats.matlab.saved import load

__all__ = ["Unreadable", "load", "run"]
