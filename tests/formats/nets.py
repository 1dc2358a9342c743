"""A small pandapower net for tests to change, and pandapower's answer for it."""

import copy
from functools import cache

import numpy as np
import pandapower as pp

from simgrid import power_flow


@cache
def _feeder():
    net = pp.create_empty_network()
    for kv in (110, 20, 20, 20):
        pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    for start in (1, 2):
        pp.create_line(net, start, start + 1, 3, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, 2, 4, 1)
    pp.create_load(net, 3, 3, 1.5)
    return net


def feeder():
    """110 kV, a transformer, and two 20 kV cables with a load at the end of each."""
    return copy.deepcopy(_feeder())


def assert_runpp_voltages(grid, net):
    pp.runpp(net, tolerance_mva=1e-9, numba=False, lightsim2grid=False, max_iteration=50)
    ours, theirs = (
        table.vm_pu * np.exp(1j * np.radians(table.va_degree))
        for table in (power_flow(grid).buses, net.res_bus)
    )
    np.testing.assert_allclose(ours[theirs.index], theirs, atol=1e-6, rtol=0)
