"""Readers for grids, tables and session logs."""
