"""Outages after which no dispatch at all keeps the limits, whatever the intact grid and the others need."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from simgrid._arrays import Floats
from simgrid.grid.model import Grid
from simgrid.grid.topology import Supply
from simgrid.opf.model.formulation import Formulation
from simgrid.opf.model.generators import add_outputs, add_reactive_power
from simgrid.opf.model.limits import violated_limits
from simgrid.opf.model.network import AcNetwork
from simgrid.opf.single.problems import Posed, snapshot_mva
from simgrid.optimize.interior_point.driver import InteriorPoint, Solution, Status
from simgrid.optimize.interior_point.options import Options

_AT_ONCE = 8  # blocks fill the vector lanes; more would all wait for the slowest


def least_violation(grid: Grid, states: Mapping[str, Supply], start_mw: Floats) -> tuple[Posed, Solution]:
    """Minimise the violations in each state, with a dispatch of its own, at restoration's weights."""
    blocks, units = np.arange(len(states)), grid.generators
    network = AcNetwork(grid, "polar", list(states.values()), blocks)
    formulation = Formulation(network, snapshot_mva(grid))
    formulation.priced_blocks, formulation.scale = 0, 0.1
    p = add_outputs(formulation, "p", (units.p_min_mw, units.p_max_mw), network.generator_on, start=start_mw)
    formulation.inject(p.variables, blocks[:, None], units.node[p.owner], active=1)
    posed = Posed(formulation, p, add_reactive_power(formulation), block_names=tuple(states))
    program = formulation.program()
    solver = InteriorPoint(program.layout, program.border, Options(tolerance=1e-6, max_iterations=150))
    return posed, solver.solve(replace(program, penalty=program.leniency), restore=False)


def hopeless(
    grid: Grid, states: Mapping[str, Supply], start_mw: Floats, at_once: int = _AT_ONCE
) -> list[str]:
    """The states whose violations have a local minimum above zero."""
    found, items = [], iter(states.items())
    while some := dict(islice(items, at_once)):
        posed, solution = least_violation(grid, some, start_mw)
        if solution.status is Status.OPTIMAL:
            found += [
                posed.block_names[k] for k in violated_limits(posed.formulation, solution).block.unique()
            ]
        elif len(some) > 1:  # one that stalls mustn't hide the others
            found += hopeless(grid, some, start_mw, 1)
    return found
