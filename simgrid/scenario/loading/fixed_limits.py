"""Warnings about limits that no control can ever keep."""

from collections.abc import Iterator

import numpy as np

from simgrid.formats.checks import listing
from simgrid.grid.model import VOLTAGE_TOLERANCE_PU
from simgrid.grid.topology import supply
from simgrid.scenario.model import Scenario


def limits_that_never_hold(scenario: Scenario) -> Iterator[str]:
    """A warning for voltages that are held outside their band, and one for bands that are empty."""
    grid = scenario.grid
    units, nodes, fed, names = grid.generators, grid.nodes, supply(grid), np.array(grid.node_names)
    holds = fed.generator & (
        units.is_slack | units.regulates & ~np.isin(units.node, units.node[units.is_slack])
    )
    if scenario.enforce_q_limits:  # at a reactive limit a generator lets its voltage go
        holds &= units.is_slack | (np.isinf(units.q_min_mvar) & np.isinf(units.q_max_mvar))
    if scenario.outer_voltage_pu is not None:  # it follows a profile, and may be inside its band at times
        holds &= ~units.is_external
    for key, side, sign in (("vm_max_pu", "above", 1), ("vm_min_pu", "below", -1)):
        bound_pu = getattr(nodes, key)[units.node]
        outside = np.flatnonzero(holds & (sign * (units.vm_set_pu - bound_pu) > VOLTAGE_TOLERANCE_PU))
        if len(outside):
            first = outside[0]
            yield (
                f"{listing(names[np.unique(units.node[outside])])}: the voltage is held {side} its limit; "
                f"{units.name[first]} holds {units.vm_set_pu[first]:g} pu against {bound_pu[first]:g}. No "
                f"curtailment can change that, so it is a violation. Check the setpoint and grid.{key}."
            )
    if (empty := fed.node & (nodes.vm_min_pu > nodes.vm_max_pu + 2 * VOLTAGE_TOLERANCE_PU)).any():
        yield f"{listing(names[empty])}: vm_min_pu is above vm_max_pu, so one of them is always violated."
