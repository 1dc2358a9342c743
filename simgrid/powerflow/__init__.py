"""AC power flow, for one state or a block of them."""

from simgrid.powerflow.snapshot import PowerFlow, power_flow

__all__ = ["PowerFlow", "power_flow"]
