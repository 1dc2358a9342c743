"""Hosting capacity: the largest new plant or load that each bus can take over a scenario's time range."""
