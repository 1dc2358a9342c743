"""The optimal power flows with ZIP and exponential loads, checked on a dense model of the grid."""

from dataclasses import replace

import numpy as np
import pytest

from simgrid import solve_opf
from simgrid.grid.model import Cost
from tests.opf.test_flows import COORDINATES, with_laws
from tests.support import dense_admittance, feeder, without_plants


def drawn_mva(grid, vm_pu):
    """Per node, what the loads draw at these voltages."""
    loads, vm, total = grid.loads, vm_pu[grid.loads.node], np.zeros(len(vm_pu), complex)
    p_share = loads.p_z * vm**2 + loads.p_i * vm + (1 - loads.p_z - loads.p_i) * vm**loads.p_exponent
    q_share = loads.q_z * vm**2 + loads.q_i * vm + (1 - loads.q_z - loads.q_i) * vm**loads.q_exponent
    np.add.at(total, loads.node, loads.p_mw * p_share + 1j * loads.q_mvar * q_share)
    return total


@pytest.mark.parametrize("coordinates", COORDINATES)
@pytest.mark.parametrize("objective", ["cost", "losses", "loadability", "shedding", "shedding_per_bus"])
def test_the_solution_balances_with_the_loads_at_its_voltages(objective, coordinates):
    load_mw = 3.0 if objective.startswith("shedding") else 0.4
    grid = replace(with_laws(without_plants(feeder(load_mw=load_mw))), p_costs=(Cost((0.0, 50.0)),))
    options = {} if objective == "cost" else {"taps": False}
    result = solve_opf(grid, objective=objective, coordinates=coordinates, **options)
    vm_pu = result.buses.vm_pu.to_numpy()
    v_pu = vm_pu * np.exp(1j * np.radians(result.buses.va_degree.to_numpy()))
    into_grid_mva = v_pu * np.conj(dense_admittance(grid) @ v_pu) * grid.base_mva
    served = 1.0
    if objective == "loadability":
        served = result.objective
    elif objective == "shedding":
        served = 1 - result.objective / (8 * load_mw)
    elif objective == "shedding_per_bus":
        served = 1 - result.buses.shed_mw.to_numpy() / load_mw
        assert served.min() < 0.5 < served.max()
    assert -into_grid_mva[1:] == pytest.approx((served * drawn_mva(grid, vm_pu))[1:], abs=1e-6)
    if objective == "losses":
        assert result.objective == pytest.approx(into_grid_mva.real.sum(), abs=1e-6)
