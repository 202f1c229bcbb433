"""Seeds, replays, time limits, carrying on, and named readings."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

from bess_agents import BessVecEnv
from bess_gym import Scenario, read_observation
from tests.helpers import BUILT_IN, play, short


def episode(env, seed=None, options=None):
    return [step[2].tobytes() for step in play(env, lambda _: [0.3, 0.3], seed, options)]


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("cells", [{}, {"soc": 0.7, "resistance_ohm": 0.03}])
def test_restoring_the_generator_replays_a_reset(name, cells):
    env = gym.make("BESS-v0", scenario=short(name, 3, 20).replace(cells=cells))
    env.reset(seed=3)
    saved = env.np_random.bit_generator.state
    first, second = episode(env), episode(env)
    env.np_random.bit_generator.state = saved
    assert [episode(env), episode(env)] == [first, second]
    assert first != second or (cells and name in ("paper", "second-life"))


@pytest.mark.parametrize(
    ("name", "returns"), [("field", (1174.2147492, 788.657243)), ("drive", (1620.8778891, 1397.7696192))]
)
def test_seeded_episodes_keep_their_released_numbers(name, returns):
    env = gym.make("BESS-v0", scenario=name)
    for seed, cost_w in zip((0, None), returns, strict=True):
        assert -np.mean([step[3] for step in play(env, lambda _: [0.2, 0.4], seed)]) == pytest.approx(cost_w)


def test_the_native_vector_env_reports_seeds_and_takes_a_time_limit_as_the_looped_one_does():
    native, looped = (
        gym.make_vec("BESS-v0", 2, mode, n_cells=3, max_episode_steps=3)
        for mode in ("vector_entry_point", "sync")
    )
    for envs in (native, looped):
        envs.reset(seed=5)
    assert native.np_random_seed == looped.np_random_seed == (5, 6)
    for _ in range(9):
        np.testing.assert_equal(*(envs.step(np.zeros((2, 2)))[:4] for envs in (native, looped)))
    assert native.np_random[1].random() == looped.np_random[1].random()
    with pytest.raises(ValueError, match="max_episode_steps"):
        gym.make_vec("BESS-v0", 2, max_episode_steps=0)


def test_carrying_on_is_the_demand_twice_over():
    faults = [{"kind": "resistance", "cell": cell, "time_s": 2 + 4 * cell, "factor": 2} for cell in (0, 1)]
    scenario = Scenario().replace(n_cells=3, faults=faults, ageing={"model": "nmc"})
    twice, whole = (gym.make("BESS-v0", scenario=scenario, demand=[30, 30, -9, 0] * k) for k in (1, 2))
    with pytest.raises(gym.error.ResetNeeded, match="carry on from"):
        twice.unwrapped.reset(options={"carry_on": True})
    episode(twice, 1), episode(twice, None, {"carry_on": True}), episode(whole, 1)
    np.testing.assert_equal(vars(twice.unwrapped.state), vars(whole.unwrapped.state))
    with pytest.raises(ValueError, match="no other option"):
        twice.reset(options={"carry_on": True, "soc": 0.5})


def test_readings_are_the_true_values_in_their_units():
    env = gym.make("BESS-v0", scenario=short("faults", 8))
    *_, observation, _, info, state = list(play(env, lambda _: [0.25, 0.5]))[-1]
    read = read_observation(env, observation)
    for name in ("soc", "temperature_k", "resistance_ohm", "current_a", "active"):
        assert getattr(read, name) == pytest.approx(getattr(state, name), rel=1e-6)
    assert (read.demand_w, *read.theta) == pytest.approx((80, 0.25, 0.5))
    assert read.max_temperature_deviation_k == pytest.approx(info["max_temperature_deviation_k"], rel=1e-4)
    with pytest.raises(ValueError, match="67 values"):
        read_observation(env, observation[1:])
    with pytest.raises(ValueError, match="bess-gym"):
        read_observation(gym.make("Pendulum-v1"), observation)


def test_readings_of_every_kind_of_batch():
    for envs in (BessVecEnv(2, n_cells=3), make_vec_env("BESS-v0", 2, env_kwargs={"n_cells": 3})):
        assert read_observation(envs, envs.reset()).demand_w == pytest.approx([30, 30])
    for mode in ("vector_entry_point", "sync"):
        envs = gym.make_vec("BESS-v0", 2, mode, n_cells=3)
        assert read_observation(envs, envs.reset()[0]).temperature_k == pytest.approx(np.full((2, 3), 298))


@pytest.mark.parametrize("ageing", [{}, {"model": "nmc"}])
def test_reset_gives_the_keys_of_info_that_step_does(ageing):
    scenario = Scenario().replace(n_cells=2, cells={"soc": [0.5, 0.7]}, ageing=ageing)
    env = gym.make("BESS-v0", scenario=scenario)
    info = env.reset(seed=0)[1]
    assert list(info) == list(env.step([0, 0])[4])
    assert {type(value) for value in info.values()} == {float}
    assert (info["max_soc_deviation"], info["loss_w"]) == pytest.approx((0.1, 0))
    assert info.get("min_state_of_health", 1) == 1
    batch = gym.make_vec("BESS-v0", 2, scenario=scenario)
    assert batch.reset(seed=0)[1].keys() == batch.step(np.zeros((2, 2)))[4].keys()


@pytest.mark.parametrize("step_s", [70, 3600])
def test_a_demand_that_ends_inside_a_step_repeats_with_no_gap(step_s):
    demand = {"power_per_cell_w": [0.02, 0.01], "duration_s": [3600, 3700]}
    env = gym.make("BESS-v0", scenario=Scenario().replace(n_cells=1, step_s=step_s, demand=demand))

    def a_pass(**options):
        env.reset(**options)
        return [env.step([0, 0])[4]["demand_w"] for _ in range(env.unwrapped.scenario.episode_steps)]

    first = a_pass(seed=0)
    found_w = np.concatenate([a_pass(options={"carry_on": True}) for _ in range(8)])
    by_second_w = np.resize(np.repeat([0.02, 0.01], [3600, 3700]), len(found_w) * step_s)
    assert found_w == pytest.approx(by_second_w.reshape(-1, step_s).mean(axis=1))
    assert a_pass(seed=0) == first
