"""Numerics that know no grid."""

from simgrid.optimize.allocation.checked import solve_cra, solve_sra

__all__ = ["solve_cra", "solve_sra"]
