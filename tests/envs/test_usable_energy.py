"""`usable_energy_wh` against a slow full cycle of the same pack."""

import gymnasium as gym
import numpy as np
import pytest

from bess_gym import Scenario
from tests.helpers import play

DRIFTED = Scenario.load("home").replace(wiring="series", cells={"soc": [0.2] + [0.5] * 15})
WINDOW = {"voltage_min_v": 3.5, "voltage_max_v": 4.0}


def slow_cycle_wh(scenario, seed):
    """What a discharge over some 100 hours gives after as slow a charge, and what the env said before."""
    power_w = scenario.n_cells * np.mean(scenario.cells.capacity_ah) * 3.7 / 100
    demand = np.repeat([-power_w, power_w], 150)
    env = gym.make("BESS-PerCell-v0", scenario=scenario.replace(step_s=3600), demand=demand)
    env.reset(seed=seed)
    said_wh, steps = env.unwrapped.usable_energy_wh, play(env, lambda _: np.zeros(scenario.n_cells), seed)
    return sum(max(step[4]["delivered_w"], 0) for step in steps), said_wh


@pytest.mark.filterwarnings("ignore:The demand is far beyond")
@pytest.mark.parametrize(
    "scenario",
    [
        DRIFTED,
        Scenario.load("mismatched").replace(wiring="series"),
        Scenario().replace(limits=WINDOW),
        Scenario.load("second-life").replace(wiring="series", limits=WINDOW, cells={"soc": 0.5}),
        Scenario().replace(n_cells=3, wiring="series", cells={"soc": [0.02, 0.5, 0.6]}),
        Scenario().replace(n_cells=5, cells={"type": "lg-hg2", "capacity_spread": 0.2}, limits=WINDOW),
    ],
)
def test_it_is_what_a_slow_full_cycle_gives(scenario):
    given_wh, said_wh = slow_cycle_wh(scenario, 0)
    assert said_wh == pytest.approx(given_wh, rel=0.02)


def test_a_drifted_string_has_the_window_that_its_offset_leaves():
    env = gym.make("BESS-v0", scenario=DRIFTED)
    env.reset(seed=0)
    assert env.unwrapped.usable_energy_wh == pytest.approx(8746, rel=0.02)


def test_an_open_string_has_none():
    scenario = DRIFTED.replace(faults=[{"kind": "bypass", "cell": 3, "time_s": 0}])
    env = gym.make("BESS-v0", scenario=scenario)
    env.reset(seed=0)
    assert env.unwrapped.usable_energy_wh == 0
