"""The compiled derivatives against finite differences, and the functions against a dense model."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid.grid.topology import supply
from simgrid.opf.model.network import AcNetwork, Extras, Taps
from simgrid.optimize.interior_point.products import add_tile_product, side_product
from tests.support import dense_admittance, feeder

COORDINATES = ("polar", "rectangular")


def meshed():
    """Both kinds of rating, angle limits, a shunt, an off-nominal tap and a shift of 150°."""
    grid = feeder(loops=2, pv_buses=1, rating_pu=2.0)
    rows = np.arange(len(grid.branches))
    branches = grid.branches.changed(
        rates_current=rows % 2 == 0,
        ratio=np.where(rows == 0, 1.03, 1.0),
        angle_min_rad=grid.branches.shift_rad - 0.01,
        angle_max_rad=grid.branches.shift_rad + 0.02,
    )
    nodes = grid.nodes.changed(shunt_pu=np.where(np.arange(10) == 4, 0.01 + 0.05j, 0))
    return replace(grid, branches=branches, nodes=nodes)


def with_laws(grid):
    """ZIP and exponential loads, two at each bus, of which some have constant power."""
    loads, rng = grid.loads.joined(grid.loads), np.random.default_rng(0)
    has_law = np.arange(len(loads)) % 3 > 0
    shares = {name: rng.uniform(0, 0.5, len(loads)) * has_law for name in ("p_z", "p_i", "q_z", "q_i")}
    powers = {"p_mw": loads.p_mw / 2, "q_mvar": loads.q_mvar / 2}
    return replace(
        grid, loads=loads.changed(**shares, **powers, p_exponent=0.8 * has_law, q_exponent=3 * has_law)
    )


def with_everything(coordinates, blocks):
    grid = with_laws(meshed())
    extras = Extras(
        taps=Taps(np.array([0, 3]), np.array([False, True]), np.full(2, 0.9), np.full(2, 1.1)),
        shunts=np.array([4]),
        ties=np.array([6]),
        scaled_load_mva=np.arange(10) * (0.1 + 0.03j),
    )
    if blocks > 1:
        extras = extras._replace(scaled_load_mva=None, sheds=np.array([2, 5, 6]))
    elif coordinates == "polar":
        extras = extras._replace(scaled_load_mva=None, has_tally=True)
    states = [supply(grid), supply(grid.without([10], []))]
    return AcNetwork(grid, coordinates, states, np.arange(blocks) % 2, extras)


@pytest.mark.parametrize("blocks", [1, 11])
@pytest.mark.parametrize("coordinates", COORDINATES)
def test_derivatives_match_finite_differences(coordinates, blocks):
    network, rng = with_everything(coordinates, blocks), np.random.default_rng(blocks)
    layout = network.layout
    shape = layout.pattern, layout.lanes, layout.chunks
    assert {rows.kind for rows in network.limit_rows if len(rows.element)} >= {
        "loading",
        "angle_min",
        "tap_max",
        "shunt_min",
    }
    x = network.x_start + 0.05 * rng.standard_normal(layout.size)
    at = network.evaluate(x)
    y, z = rng.standard_normal(len(at.g)), rng.standard_normal(len(at.h))

    def times(tiles, vector):
        product = np.zeros(layout.size)
        add_tile_product(*shape, tiles, False, vector, product)
        return product

    def slopes(evaluation, direction):
        sides = np.empty(len(at.h) + 2 * layout.size)
        side_product(*shape, evaluation.gradients, direction, sides)
        return np.concatenate([times(evaluation.jacobian, direction), sides[: len(at.h)]])

    for _ in range(5):
        u, v = rng.standard_normal((2, layout.size))
        ahead, behind = network.evaluate(x + 1e-6 * u), network.evaluate(x - 1e-6 * u)
        difference = np.concatenate([ahead.g - behind.g, ahead.h - behind.h]) / 2e-6
        assert slopes(at, u) == pytest.approx(difference, rel=1e-6, abs=1e-6)
        bend = np.concatenate([y, z]) @ (slopes(ahead, v) - slopes(behind, v)) / 2e-6
        assert v @ times(network.hessian(x, at, y, z), u) == pytest.approx(bend, rel=1e-6)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_balance_is_the_power_into_the_grid(coordinates):
    grid = meshed()
    network = AcNetwork(grid, coordinates)
    x = network.x_start + 0.05 * np.random.default_rng(0).standard_normal(network.layout.size)
    v_pu = network.voltages_pu(x)[0]
    expected_mva = v_pu * np.conj(dense_admittance(grid) @ v_pu) * grid.base_mva
    assert network.evaluate(x).g.view(complex) * network.unit_mw == pytest.approx(expected_mva, abs=1e-9)


@pytest.mark.parametrize("coordinates", COORDINATES)
def test_loads_follow_their_laws(coordinates):
    grid = with_laws(meshed())
    network, loads = AcNetwork(grid, coordinates), grid.loads
    x = network.x_start + 0.05 * np.random.default_rng(0).standard_normal(network.layout.size)
    v_pu = network.voltages_pu(x)[0]
    expected_mva, vm = v_pu * np.conj(dense_admittance(grid) @ v_pu) * grid.base_mva, abs(v_pu[loads.node])
    p_share = loads.p_z * vm**2 + loads.p_i * vm + (1 - loads.p_z - loads.p_i) * vm**loads.p_exponent
    q_share = loads.q_z * vm**2 + loads.q_i * vm + (1 - loads.q_z - loads.q_i) * vm**loads.q_exponent
    np.add.at(expected_mva, loads.node, loads.p_mw * (p_share - 1) + 1j * loads.q_mvar * (q_share - 1))
    assert network.evaluate(x).g.view(complex) * network.unit_mw == pytest.approx(expected_mva, abs=1e-9)
