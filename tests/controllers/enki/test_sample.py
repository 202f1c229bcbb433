"""The weighted sample stands for the whole pack."""

import gymnasium as gym
import numpy as np
import pytest

from bess_agents import EnKI
from bess_agents.controllers.enki.forecast import Forecast
from bess_agents.controllers.model import EXACT, Belief
from bess_gym import Scenario
from bess_gym.physics.parameters import (
    ACTIVE,
    AMBIENT,
    MOST_DISCHARGE,
    RESISTANCE,
    SOC,
    SOC_PER_AMP,
    TEMPERATURE,
)
from tests.helpers import actor, play, random_scenario, record, short

THETAS = np.array([[0, 0], [1, 0], [0, 1], [0.2, 0.4]], float)
SPREADS = {"capacity_spread": 0.15, "resistance_spread": 0.28, "spread_correlation": -0.7}


def sample_and_whole(env, observation, belief=EXACT):
    agent = EnKI("MpcPolicy", env, sample_above=0)
    return agent._plan_sampler.read(observation, belief), agent._model.read(
        observation, agent._plan_horizon, belief
    )


def costs(env, reading):
    model = EnKI("MpcPolicy", env)._model
    return Forecast(model.parameters, model.ocv, reading.cells, reading.demand_w)(THETAS).sum(axis=1)


def test_it_keeps_the_means_of_the_cells_in_service():
    faults = [{"kind": "bypass", "count": 700, "time_s": 1}]
    env = gym.make("BESS-v0", scenario=short(n_cells=3000, seconds=3).replace(cells=SPREADS, faults=faults))
    *_, (_, _, observation, *_) = play(env, lambda _: THETAS[3])
    drifts = np.random.default_rng(0).uniform(0, 0.1, (2, 3000))
    sample, whole = sample_and_whole(env, observation, Belief(0, 0, *drifts))
    assert sample.cells[ACTIVE].sum() == 2300
    assert sample.cells.shape[1] < 200
    np.testing.assert_array_equal(sample.demand_w, whole.demand_w)
    for row, bound in (
        (SOC, 1e-6),
        (TEMPERATURE, 1e-8),
        (RESISTANCE, 1e-6),
        (AMBIENT, 1e-8),
        (SOC_PER_AMP, 1e-3),
    ):
        assert sample.cells[row] @ sample.cells[ACTIVE] / 2300 == pytest.approx(
            whole.cells[row].mean(), rel=bound
        )


@pytest.mark.parametrize("place", [0, 31_337, -1])
@pytest.mark.parametrize(
    ("name", "row", "odd"),
    [
        ("temperature_k", TEMPERATURE, 299.5),
        ("soc", SOC, 0.051),
        ("soc", SOC, 0.95),
        ("resistance_ohm", RESISTANCE, 0.01),
    ],
)
def test_one_odd_cell_in_fifty_thousand_is_kept(name, row, odd, place):
    env, rng = gym.make("BESS-v0", scenario=short(n_cells=50_000)), np.random.default_rng(0)
    start = {
        "soc": rng.uniform(0.695, 0.705, 50_000),
        "temperature_k": rng.uniform(297.8, 298.2, 50_000),
        "resistance_ohm": rng.uniform(0.03, 0.04, 50_000),
    }
    start[name][place] = odd
    sample, whole = sample_and_whole(env, env.reset(options=start)[0])
    assert sample.cells[ACTIVE, np.isclose(sample.cells[row], odd, rtol=1e-6)].tolist() == [1]
    assert costs(env, sample) == pytest.approx(costs(env, whole), rel=0.01)


def test_voltage_limits_reach_the_sample():
    scenario = short(n_cells=500).replace(limits={"voltage_min_v": 3.85})
    env = gym.make("BESS-v0", scenario=scenario)
    sample, whole = sample_and_whole(env, env.reset(seed=0)[0])
    assert whole.cells[MOST_DISCHARGE].max() < 4
    assert sample.cells[MOST_DISCHARGE] @ sample.cells[ACTIVE] == pytest.approx(
        whole.cells[MOST_DISCHARGE].sum(), rel=0.01
    )


@pytest.mark.parametrize(
    ("n_cells", "options", "whole"), [(128, {}, True), (129, {}, False), (500, {"sample_above": None}, True)]
)
def test_which_packs_are_sampled(n_cells, options, whole):
    env = gym.make("BESS-v0", n_cells=n_cells)
    agent = EnKI("MpcPolicy", env, **options)
    agent.predict(env.reset(seed=0)[0])
    assert (agent.diagnostics["rolled_out_cells"] == n_cells) == whole


@pytest.mark.parametrize("seed", range(4))
def test_down_to_one_cell_and_to_none(seed):
    scenario = random_scenario(np.random.default_rng(seed))
    faults = [{"kind": "bypass", "count": scenario.n_cells, "time_s": {"low": 20, "high": 100}}]
    env = gym.make("BESS-v0", scenario=scenario.replace(faults=faults, sensors={"soc_noise": 0.002}))
    agent = EnKI("MpcPolicy", env, sample_above=0)
    assert all(action in env.action_space for _, action, *_ in play(env, actor(agent), seed))
    assert agent.diagnostics["rolled_out_cells"] == 0
    env.observation_space.seed(seed)
    assert agent.predict(env.observation_space.sample())[0] in env.action_space


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("second-life", {}),
        *(pytest.param(name, {}, marks=pytest.mark.long) for name in ("paper", "mismatched", "faults")),
        pytest.param("paper", {"cells": SPREADS}, marks=pytest.mark.long),
    ],
)
def test_it_costs_at_most_one_per_cent_more_than_all_cells(name, changes):
    scenario = Scenario.load(name).replace(n_cells=2000, **changes)
    sampled, whole = (
        -record(EnKI, scenario, 1000, **each)["reward"].mean() for each in ({}, {"sample_above": None})
    )
    assert sampled < 1.01 * whole
