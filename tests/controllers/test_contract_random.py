"""The contract on seeded random grids, with pandapower's power flow as the judge."""

import numpy as np
import pandapower as pp
import pytest

import simgrid
from simgrid.controllers.curtailment.optimal import Dca, Opf
from simgrid.controllers.curtailment.rule import Rule
from tests.contract import Audited
from tests.controllers.test_contract import Decided

VM_MIN_PU, VM_MAX_PU = 0.96, 1.04


def random_net(seed):
    """A 20 kV grid behind a 150° transformer, perhaps with loops, a phase shifter in one, and PV buses."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network(sn_mva=10.0)
    count = int(rng.integers(4, 11))
    pp.create_buses(net, count, [110.0, *[20.0] * (count - 1)], min_vm_pu=VM_MIN_PU, max_vm_pu=VM_MAX_PU)
    pp.create_ext_grid(net, 0, vm_pu=rng.choice([1.0, 1.02, 1.03, 1.045], p=[0.3, 0.4, 0.2, 0.1]))
    pp.create_transformer_from_parameters(net, 0, 1, 25.0, 110.0, 20.0, 0.3, 12.0, 0.0, 0.0, 150.0)
    inner = np.arange(2, count)
    links = [(rng.integers(1, bus), bus) for bus in inner]
    links += [rng.choice(np.arange(1, count), 2, replace=False) for _ in range(rng.integers(3))]
    for one, other in links:
        r, x, ka = rng.uniform(0.1, 0.4), rng.uniform(0.1, 0.4), rng.uniform(0.1, 0.35)
        pp.create_line_from_parameters(net, one, other, rng.uniform(1, 6), r, x, 200.0, ka)
    if rng.random() < 0.4:
        one, other = rng.choice(np.arange(1, count), 2, replace=False)
        shift = rng.uniform(-3, 3)
        pp.create_transformer_from_parameters(net, one, other, 8.0, 20.0, 20.0, 0.5, 6.0, 0.0, 0.0, shift)
    if rng.random() < 0.4:
        pp.create_gen(net, rng.choice(inner), rng.uniform(0, 2), vm_pu=rng.uniform(1.0, 1.03))
    for bus in inner:
        p_mw = rng.uniform(0, 1) + 7 * (rng.random() < 0.12)
        pp.create_load(net, bus, p_mw, 0.3 * p_mw)
        if rng.random() < 0.7 or bus == inner[-1]:
            p_mw = rng.uniform(1, 8)
            pp.create_sgen(net, bus, p_mw, sn_mva=1.1 * p_mw)
    return net


def judge(net, p_mw, q_mvar):
    """By pandapower, each limit's excess in multiples of its tolerance."""
    net.sgen["p_mw"], net.sgen["q_mvar"] = p_mw, q_mvar
    pp.runpp(net, init="dc", numba=False, lightsim2grid=False, trafo_model="pi", tolerance_mva=1e-9)
    vm_pu, loading = net.res_bus.vm_pu, np.r_[net.res_line.loading_percent, net.res_trafo.loading_percent]
    return np.r_[(vm_pu - VM_MAX_PU) / 1e-5, (VM_MIN_PU - vm_pu) / 1e-5, (loading - 100) / 1e-2]


def check(seed):
    net = random_net(seed)
    study = simgrid.load_scenario(
        simgrid.load_grid(net), start="2025-06-01T00:00", end="2025-06-01T01:00", set={"time.step": "1h"}
    )
    controllers = {
        "rule": Audited(Rule(), optimiser=False),
        **{
            f"{kind.__name__}{'q' * q}": Audited(kind(reactive_power=q))
            for q in (False, True)
            for kind in (Dca, Opf)
        },
    }
    seen = {name: Decided() for name in controllers}
    summary = simgrid.simulate(study, {name: [one, seen[name]] for name, one in controllers.items()}).summary
    available_mw = net.sgen.p_mw.to_numpy().copy()
    before = judge(net, available_mw, 0.0)
    for name, controller in controllers.items():
        assert not controller.breaches, name
        after = judge(net, seen[name].p_mw, seen[name].q_mvar)
        assert not ((after > 1.01) & (before <= 1)).any(), name
        if name != "rule":
            assert (after > 1).any() == summary.infeasible_intervals[name], name
    assert not summary.fallbacks.any()
    for dca, opf in ("Dca", "Opf"), ("Dcaq", "Opfq"):
        assert summary.infeasible_intervals[dca] == summary.infeasible_intervals[opf]

    # No random curtailment keeps the limits where none should, or does so for less.
    rng, least_mw = np.random.default_rng(seed), summary.curtailed_mwh["Dca"]
    for _ in range(4):
        p_mw = (seen["Dca"].p_mw + available_mw * rng.normal(0, 0.1, len(available_mw))).clip(0, available_mw)
        if (judge(net, p_mw, 0.0) <= 0).all():
            assert not summary.infeasible_intervals["Dca"] and (available_mw - p_mw).sum() >= least_mw - 1e-4
    return summary.solves["Dca"], summary.infeasible_intervals["Dca"]


def test_random_grids():
    solves, infeasible = np.sum([check(seed) for seed in range(10)], axis=0)
    assert 0 < infeasible < solves


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 70))
def test_more_random_grids(seed):
    check(seed)
