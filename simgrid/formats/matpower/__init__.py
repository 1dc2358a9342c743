"""MATPOWER cases, from .m and .mat files."""

from simgrid.formats.matpower.case import read_matpower

__all__ = ["read_matpower"]
