"""Cells that start from their health, and the knee."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from bess_gym import Scenario
from tests.helpers import play

BAUMHOFER = Path(__file__).parents[3] / "shared" / "data" / "ageing" / "baumhofer_capacity.csv"


def lives(model, steps, cycle_a=0.0, n_cells=1, health=1.0, seed=0, **ageing):
    """Each cell's health and resistance after each two hours, of discharge and charge at `cycle_a`."""
    ocv = "lithiumwerks-m1b" if model == "lfp" else "samsung-25r"
    cells = {"ocv": ocv, "soc": 0.8, "resistance_ohm": 1e-4, "health": health, "capacity_ah": 2.5 * health}
    limits = {"soc_min": 0.2, "soc_max": 0.8}
    scenario = Scenario().replace(
        n_cells=n_cells, step_s=3600, cells=cells, limits=limits, ageing={"model": model, **ageing}
    )
    demand = {"power_per_cell_w": [3.7 * cycle_a, -3.7 * cycle_a], "duration_s": [3600, 3600]}
    env = gym.make("BESS-v0", scenario=scenario.replace(demand=demand))
    env.reset(seed=seed)
    states = []
    for _ in range(steps // 2):
        env.step([0, 0])
        env.step([0, 0])
        states.append(env.unwrapped.state)
        env.reset(options={"carry_on": True})
    return np.array([[state.capacity_ah / 2.5, state.resistance_ohm] for state in states]).swapaxes(0, 1)


@pytest.mark.parametrize("knee", [{}, {"knee_health": 0.95, "knee_factor": 3}])
@pytest.mark.parametrize("cycle_a", [0, 2])
@pytest.mark.parametrize("model", ["nmc", "lfp"])
def test_a_used_cell_goes_on_as_a_new_one_does_from_that_health(model, cycle_a, knee):
    scale = 3 if cycle_a else 16
    health, ohms = lives(model, 800, cycle_a, scale=scale, **knee)[..., 0]
    used_health, used_ohms = lives(model, 400, cycle_a, health=health[199], scale=scale, **knee)[..., 0]
    assert health[199] < 0.95
    assert health[199] - used_health[-1] == pytest.approx(
        health[199] - health[-1], rel=0.06 if cycle_a else 1e-6
    )
    assert used_ohms[-1] / 1e-4 - 1 == pytest.approx(ohms[-1] / ohms[199] - 1, rel=0.15 if cycle_a else 1e-6)


def test_below_the_knee_wear_counts_that_many_times():
    smooth, kneed = (
        lives("lfp", 600, scale=20, **knee)[0] for knee in ({}, {"knee_health": 0.9, "knee_factor": 3})
    )
    assert smooth[-1] < 0.8
    assert kneed == pytest.approx(np.where(smooth > 0.9, smooth, 0.9 - 3 * (0.9 - smooth)))


def test_health_scales_a_types_capacity_but_not_one_that_is_given():
    typed = Scenario().replace(n_cells=2, cells={"type": "lg-hg2"}, ageing={"model": "nmc"})
    used = typed.replace(cells={"health": [0.8, 0.7]})
    assert used.cells.capacity_ah == pytest.approx(typed.cells.capacity_ah * np.array([0.8, 0.7]))
    assert used.replace(cells={"health": 1}) == typed
    assert typed.replace(cells={"health": 0.8, "capacity_ah": 2}).cells.capacity_ah == 2
    info = next(play(gym.make("BESS-v0", scenario=used), lambda _: [0, 0]))[4]
    assert (info["mean_state_of_health"], info["min_state_of_health"]) == pytest.approx((0.75, 0.7), abs=1e-5)


def test_renewed_cells_are_those_of_the_reset_at_the_old_ones_charge():
    env = gym.make("BESS-PerCell-v0", scenario="car-modules").unwrapped
    env.reset(seed=0)
    first = env.state
    for _ in range(50):
        env.step(np.zeros(14))
    worn = env.state
    env.packs.renew(0)
    assert (worn.capacity_ah < first.capacity_ah).all()
    assert (env.state.capacity_ah == first.capacity_ah).all()
    assert env.state.soc.mean() == pytest.approx(worn.soc.mean())


def cycles_to(healths, cycles, level):
    return np.array(
        [np.interp(-level, -health, cycle) for health, cycle in zip(healths, cycles, strict=True)]
    )


@pytest.mark.skipif(not BAUMHOFER.exists(), reason="needs the measured table")
def test_a_knee_and_a_spread_retell_48_measured_lives():
    table = pd.read_csv(BAUMHOFER)
    cells = [cell for _, cell in table.groupby("cell") if cell.cycle.iloc[0] == 0]
    measured = [cell.capacity_ah / cell.capacity_ah.iloc[0] for cell in cells], [cell.cycle for cell in cells]
    health = lives("nmc", 3600, 2, 48, scale=0.81, spread=0.045, knee_health=0.865, knee_factor=9)[0].T
    modelled = health, [np.arange(1, 1801)] * 48
    for level in (0.88, 0.8, 0.7):
        assert cycles_to(*modelled, level).mean() == pytest.approx(
            cycles_to(*measured, level).mean(), rel=0.03
        )
    found, expected = cycles_to(*modelled, 0.8), cycles_to(*measured, 0.8)
    assert found.std() / found.mean() == pytest.approx(expected.std() / expected.mean(), abs=0.02)
    assert found.mean() / found.min() == pytest.approx(expected.mean() / expected.min(), abs=0.07)
