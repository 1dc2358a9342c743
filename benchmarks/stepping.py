"""Steps per second of `Stepper`, beside loops over pandapower and power-grid-model."""

from collections.abc import Callable, Iterator

import numpy as np

import simgrid
from benchmarks import batch_peers
from benchmarks.common import Section, Timing, in_turn, require_same, times
from benchmarks.year import GRID
from simgrid._arrays import Floats
from simgrid.engine import Forecast, Injections
from simgrid.scenario import Scenario

_STEPS, _PANDAPOWER_STEPS = 2_880, 96
_SHARE = 0.9  # of the available power, so that no step's state is known ahead


def _stepper(scenario: Scenario) -> Callable[[], Floats]:
    stepper = simgrid.Stepper(scenario)

    def loop() -> Floats:
        observation, vm_pu = stepper.reset(), []
        while observation is not None:
            step = stepper.step(simgrid.Setpoints(renewable_p_mw=_SHARE * observation.available_mw))
            observation = step.observation
            vm_pu.append(step.state.vm_pu)
        return np.array(vm_pu)

    return loop


def _environment(scenario: Scenario) -> Callable[[], None]:
    from simgrid.gym import GridEnv

    env = GridEnv(scenario, ["renewable_p_mw"], ["available_mw", "load_p_mw", "vm_pu"], episode_h=None)
    action = np.full(env.action_space.shape, 2 * _SHARE - 1)

    def loop() -> None:
        env.reset()
        while not env.step(action)[3]:
            pass

    return loop


def _pandapower(scenario: Scenario, truth: Forecast, plants_mw: Floats) -> Callable[[], Floats]:
    """`runpp` with numba, recycling all but the bus powers, and started from the step before."""
    import pandapower
    import simbench

    net = simbench.get_simbench_net(GRID.removeprefix("simbench:"))
    shapes = scenario.shapes.window(0, _PANDAPOWER_STEPS)
    series = {
        ("load", "p_mw"): truth.load_p_mw,
        ("load", "q_mvar"): truth.load_q_mvar,
        ("sgen", "p_mw"): plants_mw,
        ("storage", "p_mw"): scenario.storage_p_mw.values(shapes),
    }
    pandapower.runpp(net)

    def loop() -> Floats:
        vm_pu = []
        for step in range(_PANDAPOWER_STEPS):
            for (table, column), values in series.items():
                net[table][column] = values[step]
            pandapower.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False})
            vm_pu.append(net.res_bus.vm_pu.loc[scenario.grid.buses.labels()].to_numpy())
        return np.array(vm_pu)

    return loop


def sections() -> Iterator[Section]:
    scenario = simgrid.load_scenario(GRID, start="2016-06-01", end="2016-07-01")
    grid, shapes = scenario.grid, scenario.shapes.window(0, _STEPS)
    truth = Forecast(Injections(scenario), shapes)
    cut_mw, injection_pu = (1 - _SHARE) * truth.available_mw, truth.injection_pu.copy()
    np.subtract.at(injection_pu.T, grid.renewables.node, cut_mw.T / grid.base_mva)
    loops = {
        "pandapower, `runpp`": _pandapower(scenario, truth, scenario.renewable_p_mw.values(shapes) - cut_mw),
        "power-grid-model": batch_peers.power_grid_model(grid, injection_pu, one_by_one=True),
        "`Stepper`": _stepper(scenario),
        "`GridEnv`": _environment(scenario),
    }
    in_turn(loops, 1)  # loads everyone's compiled code
    per_step = {
        name: Timing([run_s / (_PANDAPOWER_STEPS if "runpp" in name else _STEPS) for run_s in runs_s], answer)
        for name, (runs_s, answer) in in_turn(loops).items()
    }
    stepper = per_step["`Stepper`"]
    ours, runpp = stepper.answer, per_step["pandapower, `runpp`"].answer
    require_same("voltages", abs(ours - per_step["power-grid-model"].answer).max(), 0, 1e-6)
    require_same("voltages", abs(ours[: len(runpp), grid.buses.node] - runpp).max(), 0, 1e-6)
    yield Section(
        "Stepping",
        f"June on `{GRID}`. In each step the caller sets every plant to {100 * _SHARE:.0f} % of what is "
        "available and reads the voltages. `Stepper` also moves the clock, clips the setpoints and gives the "
        "loadings and the interval's row; `GridEnv` also solves the state before the action. pandapower "
        "recycles its matrices and runs one day. power-grid-model gets ready injections, and returns node "
        "voltages and branch loadings by its iterative-current method. Voltages agree to 1e-6 pu.",
        ("loop", "time per step", "steps per second", "`Stepper` is faster by"),
        [
            (name, str(step), f"{1 / step.seconds:,.0f}", times(step.seconds / stepper.seconds))
            for name, step in per_step.items()
        ],
    )
