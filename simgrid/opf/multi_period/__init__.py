"""Optimal power flow over a horizon, with batteries, EVs and ramps."""
