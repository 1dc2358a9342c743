"""The Gymnasium environment, and a policy as a controller."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from simgrid import InputError, simulate
from simgrid.gym import ACTIONS, OBSERVATIONS, GridEnv
from tests.controllers.test_charging import study_of
from tests.engine.test_processes import random_outages
from tests.support import BATTERIES, FLEET, scenario


def full_study():
    return scenario(storage=BATTERIES, ev=FLEET, prices__import_per_mwh=100)


def episode(env, policy, **options):
    (seen, _), rewards, rows, is_over = env.reset(**options), [], [], False
    while not is_over:
        seen, reward, terminated, is_over, row = env.step(policy(seen))
        assert seen in env.observation_space and not terminated
        rewards.append(reward)
        rows.append(row)
    return rewards, rows


@pytest.mark.filterwarnings("error:.*WARN")
@pytest.mark.parametrize(
    "options", [{}, {"actions": list(ACTIONS), "then": "dca", "processes": [random_outages], "episode_h": 3}]
)
def test_check_env_passes(options):
    env = gymnasium.make("simgrid/GridEnv-v0", scenario=full_study(), **options).unwrapped
    check_env(env)
    assert set(env.observation_space) == set(OBSERVATIONS)


def test_episodes_follow_the_seed_or_start_where_asked():
    env = GridEnv(full_study(), episode_h=2)
    starts = [env.reset(seed=seed)[1]["time"] for seed in (1, 2, 3, 1)]
    assert starts[0] == starts[3] and len(set(starts)) == 3
    rows = episode(env, lambda _: env.action_space.sample(), options={"start": "2025-06-03 23:00"})[1]
    assert [f"{row['time']:%H:%M}" for row in rows] == ["21:00", "21:15", "21:30", "21:45"]
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(env.action_space.sample())


def test_only_the_chosen_devices_act_and_the_reward_can_be_replaced():
    study = scenario(days=1)
    env = GridEnv(
        study, {"renewable_p_mw": ["plant 3"]}, ["available_mw"], lambda step: step.interval["curtailed_mw"]
    )
    assert env.action_names == ["renewable_p_mw: plant 3"]
    for action, share in ((-1, 1), (0, 0.5), (7, 0)):
        seen, _ = env.reset(options={"start": 48})
        assert env.step(np.array([action]))[1] == pytest.approx(share * seen["available_mw"][1], abs=1e-6)


def test_the_safety_layer_keeps_the_limits_and_the_default_reward_prefers_it():
    envs = [GridEnv(scenario(grid__vm_max_pu=1.04), then=then, episode_h=None) for then in (None, "dca")]
    (free, free_rows), (safe, safe_rows) = (episode(env, lambda _: np.ones(8)) for env in envs)
    assert any(row["overvoltage"] for row in free_rows) and not any(row["overvoltage"] for row in safe_rows)
    assert sum(safe) > sum(free)


def test_the_default_reward_counts_what_a_departing_ev_lacks(tmp_path):
    env = GridEnv(study_of(tmp_path, ["a,5,1,4,20,11,,,"]))
    idle, charging = (sum(episode(env, lambda _, a=action: np.array([a]))[0]) for action in (0, 1))
    assert charging - idle == pytest.approx(10 * 0.020, rel=1e-3)


def test_a_policy_runs_beside_the_built_in_controllers_as_in_its_environment():
    env = GridEnv(full_study(), then="dca", episode_h=None)

    def policy(seen):
        return np.full(env.action_space.shape, np.tanh(40 * (1.05 - seen["vm_pu"].max())))

    rows = episode(env, policy)[1]
    run = simulate(env.stepper.scenario, {"rule": "rule", "agent": [env.controller(policy), "dca"]})["agent"]
    for key in ("curtailed_mw", "battery_mw", "ev_mw"):
        assert run.intervals[key].any()
        assert [row[key] for row in rows] == pytest.approx(run.intervals[key].tolist(), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"actions": ["battery_p"]}, "Did you mean 'battery_p_mw'"),
        ({"actions": ["battery_p_mw"]}, "no device that takes battery_p_mw"),
        ({"actions": {"renewable_p_mw": ["plant 33"]}}, "no device for renewable_p_mw 'plant 33'"),
        ({"observations": ["battery_soc"]}, "nothing for 'battery_soc'"),
        ({"episode_h": 0}, "above 0"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        GridEnv(scenario(days=1), **options)
