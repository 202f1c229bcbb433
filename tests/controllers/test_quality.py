"""Whole episodes: EnKI is as good as the docs say."""

import functools

import gymnasium as gym
import numpy as np
import pytest

from bess_agents import EnKI, FixedTheta
from bess_gym import Scenario
from tests.controllers.best_theta import BEST_THETA_W, best_theta_w
from tests.helpers import play, record, short

pytestmark = pytest.mark.slow
episode = functools.cache(record)


@pytest.mark.parametrize("seed", range(5))
def test_enki_is_within_one_per_cent_of_the_best_theta(seed):
    assert -episode(EnKI, "paper", seed)["reward"].mean() == pytest.approx(BEST_THETA_W[seed], rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_a_grid_search_gives_the_recorded_costs_of_the_best_theta(seed):
    assert best_theta_w(seed) == pytest.approx(BEST_THETA_W[seed], rel=0.002)


def test_the_papers_sequence_of_events():
    """Index k is the state after k + 1 seconds."""
    run = episode(EnKI, "paper", 0)
    soc, heat, by_soc = (
        run["max_soc_deviation"] / 0.01,
        run["max_temperature_deviation_k"] / 0.75,
        run["action"][:, 0],
    )

    leaves = 20 + np.argmax(by_soc[20:] < 0.95)
    assert 200 < leaves < 330
    assert heat[leaves] > 0.9

    assert soc[1190] > 1.5 * soc[leaves + 100 : 750].min()
    assert heat.max() < 1.05

    balanced = np.argmax((soc <= 1) & (heat <= 1))
    assert 1270 < balanced < 1350
    for start, low, high in ((1450, 1550, 1720), (2600, 2780, 2950)):
        assert soc[start] < 0.6
        assert low < start + np.argmax(soc[start:] > 0.9) < high
    assert max(soc[balanced:].max(), heat[balanced:].max()) < 1.01


def test_the_papers_variant_iterates_more_and_jumps_more():
    scenario = short(n_cells=30, seconds=150)
    warm, paper = (record(EnKI, scenario, variant=name)["action"] for name in ("warm", "paper"))
    assert abs(np.diff(paper, axis=0)).mean() > abs(np.diff(warm, axis=0)).mean()


@pytest.mark.parametrize("name", ["field", "faults"])
def test_enki_beats_a_fixed_theta_on_real_packs(name):
    assert episode(EnKI, name, 0)["reward"].mean() > episode(FixedTheta, name, 0)["reward"].mean()


def best_fixed_w(scenario, seed):
    """The least mean cost on a grid of θ, with hindsight of this very episode."""
    grid = np.array([(first / 5, second / 5) for first in range(6) for second in range(6 - first)])
    envs, steps = gym.make_vec("BESS-v0", len(grid), scenario=scenario), scenario.episode_steps
    envs.reset(seed=[seed] * len(grid))
    return -sum(envs.step(grid)[1] for _ in range(steps)).max() / steps


@pytest.mark.parametrize(
    ("name", "step_s", "seed"),
    [
        ("regulation", 1, 103),  # Its peaks ask for more than the current limit.
        ("regulation", 60, 102),  # The best θ jumps from step to step.
        ("second-life", 60, 100),  # A gap in SoC lasts through hours of rest.
        ("home", 300, 100),
        *(
            pytest.param(name, 1, 1000, marks=pytest.mark.long)
            for name in ("drive", "field", "faults", "mismatched", "deep", "varied")
        ),
    ],
)
def test_enki_is_no_worse_than_the_best_fixed_theta(name, step_s, seed):
    scenario = Scenario.load(name).replace(step_s=step_s)
    assert -record(EnKI, scenario, seed)["reward"].mean() < 1.01 * best_fixed_w(scenario, seed)


def test_the_filter_lowers_enkis_cost_under_noise():
    env = gym.make("BESS-v0", scenario="field")
    agent = EnKI("MpcPolicy", env, seed=101)
    unfiltered = [step[3] for step in play(env, lambda seen: agent.predict(seen, deterministic=True)[0], 101)]
    assert record(EnKI, "field", 101)["reward"].mean() > 0.97 * np.mean(unfiltered)
