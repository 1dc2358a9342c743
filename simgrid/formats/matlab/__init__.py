"""The part of MATLAB that case files use. Nothing here can reach Python, files or the network."""

from simgrid.formats.matlab.interpreter import run

__all__ = ["run"]
