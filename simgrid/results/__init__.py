"""Stored runs: reading, metrics, plots and the report."""
