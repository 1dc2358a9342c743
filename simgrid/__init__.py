"""Time-domain power-grid simulation with optimal power flow in the loop."""

__version__ = "0.1.0"
