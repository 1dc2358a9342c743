"""Readers: MATPOWER, pandapower, SimBench, tables and session logs."""

from simgrid.formats.sources import load_grid

__all__ = ["load_grid"]
