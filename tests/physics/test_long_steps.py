"""A long step agrees with that many steps of 1 s."""

import gymnasium as gym
import numpy as np
import pytest

from bess_gym import Scenario
from tests.helpers import made_up_cell, play

PACKS = {
    "paper": {},
    "lfp": {"cells": {"ocv": "lithiumwerks-m1b"}},
    "knee": {"cells": {"ocv": "molicel-p42a"}},
    "field": {"plant": dict(Scenario.load("field").plant)},
    "typed": {"cells": {"type": made_up_cell(), "ambient_k": 283}},
}


def run(pack, step_s, power_per_cell_w, duration_s, soc):
    demand = {"power_per_cell_w": power_per_cell_w, "duration_s": duration_s}
    scenario = Scenario().replace(n_cells=3, step_s=step_s, demand=demand, **PACKS[pack])
    env = gym.make("BESS-PerCell-v0", scenario=scenario)
    return scenario, list(play(env, lambda _: np.zeros(3), options={"soc": soc}))


@pytest.mark.parametrize("pack", PACKS)
@pytest.mark.parametrize("step_s", [2, 60, 300, 900, 1500, 3600])
def test_energy_balances_against_the_ocv_curve_from_limit_to_limit(pack, step_s):
    scenario, steps = run(pack, step_s, [10, -10, 10], [3600, 7200, 1800], 0.9)
    grid = np.linspace(0, 1, 20_001)
    volts = np.interp(grid, scenario.cells.ocv.soc, scenario.cells.ocv.volts)
    held_v = np.append(0, np.cumsum(volts[1:] + volts[:-1]) / 40_000)
    for before, _, _, _, info, after in steps:
        given_wh = after.capacity_ah @ (
            np.interp(before.soc, grid, held_v) - np.interp(after.soc, grid, held_v)
        )
        spent_wh = (info["delivered_w"] + info["loss_w"] + info["stored_w"]) * step_s / 3600
        assert spent_wh == pytest.approx(given_wh, rel=2e-3, abs=1e-9)
    assert min(step[5].soc.min() for step in steps) < 0.12
    assert max(step[5].soc.max() for step in steps) == pytest.approx(0.95)


@pytest.mark.parametrize("pack", PACKS)
def test_two_cycles_end_where_steps_of_a_second_end(pack):
    fine, *coarse = (run(pack, step_s, [10, -10] * 2, [1200] * 4, 0.7)[1] for step_s in (1, 30, 300, 1200))
    for steps in coarse:
        assert steps[-1][5].soc == pytest.approx(fine[-1][5].soc, abs=0.005)
        assert steps[-1][5].temperature_k == pytest.approx(fine[-1][5].temperature_k, abs=0.5)


@pytest.mark.parametrize("step_s", [7, 700, 2800])
def test_cooling_is_that_of_steps_of_a_second_also_after_a_fault(step_s):
    def end_k(step_s):
        fault = {"kind": "cooling", "cell": 0, "time_s": 2800, "factor": 0.3}
        scenario = Scenario().replace(n_cells=2, step_s=step_s, faults=[fault])
        env = gym.make("BESS-v0", scenario=scenario, demand=np.zeros(5600 // step_s))
        return list(play(env, lambda _: [0, 0], options={"temperature_k": 330}))[-1][5].temperature_k

    assert end_k(step_s) == pytest.approx(end_k(1), abs=1e-8)
