"""Optimal power flow of one snapshot, with or without contingencies."""
