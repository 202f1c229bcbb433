"""The benchmark's peers do the same job as EnKI, and its tables are whole. No test asserts a time."""

import gymnasium as gym
import numpy as np
import pytest

from bess_agents import EnKI
from bess_agents.benchmark.environments import start_seconds
from bess_agents.benchmark.peers import NumpyEnKI, ScipyTheta
from bess_agents.benchmark.planners import closed_loops, enlarged, episode_states, on_states
from bess_agents.benchmark.suite import Extent, run_suite
from tests.helpers import short

PACK = short(n_cells=20, seconds=60)


@pytest.mark.parametrize("peer", [NumpyEnKI, ScipyTheta])
def test_a_peer_controls_as_well_as_enki(peer):
    own, other = closed_loops(PACK, [(EnKI, {}), (peer, {})])
    assert other.mean_cost_w == pytest.approx(own.mean_cost_w, rel=0.02)


def test_an_enlarged_observation_is_that_of_the_repeated_pack():
    small, large = (gym.make("BESS-v0", n_cells=n) for n in (20, 60))
    observation, state = small.reset(seed=0)[0], small.unwrapped.state
    start = {name: np.tile(getattr(state, name), 3) for name in ("soc", "resistance_ohm")}
    assert enlarged(observation, 20, 60) == pytest.approx(large.reset(options=start)[0], abs=1e-6)


def test_a_decision_in_a_large_pack_holds_under_two_observations():
    states, _ = episode_states(PACK, (EnKI, {}), 1)
    (copies,) = on_states(PACK.replace(n_cells=100_000), [(EnKI, {})], states, 20).peak_copies
    assert 0.3 < copies < 2


@pytest.mark.long
def test_every_table_is_filled():
    text = run_suite(Extent(2, (8, 200), (1000,), states=1, slow_steps=2, first_use=False))
    assert text.count("###") >= 6
    assert "| 1,000 " in text
    assert "nan" not in text


@pytest.mark.long
def test_a_new_process_is_timed_twice():
    assert start_seconds().shape == (2, 3)
