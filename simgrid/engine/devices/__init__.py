"""One class per kind of device, with its limits, state, checkpoint and traces."""

from simgrid.engine.devices.base import Device
from simgrid.engine.devices.batteries import Batteries
from simgrid.engine.devices.capacitors import Capacitors
from simgrid.engine.devices.generators import Generators
from simgrid.engine.devices.loads import Loads
from simgrid.engine.devices.renewables import Renewables
from simgrid.engine.devices.taps import Taps
from simgrid.engine.devices.vehicles import Vehicles

#: Every run has one object of each. A new kind is a file in this package and an entry here.
KINDS: list[type[Device]] = [Loads, Renewables, Batteries, Vehicles, Generators, Taps, Capacitors]

__all__ = [
    "KINDS",
    "Batteries",
    "Capacitors",
    "Device",
    "Generators",
    "Loads",
    "Renewables",
    "Taps",
    "Vehicles",
]
