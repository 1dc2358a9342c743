"""Whole studies: several controllers on one scenario, and sweeps over many."""
