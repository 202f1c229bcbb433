"""Cell types in scenarios, graded cells, families, and the checks on a pack's sense."""

import gymnasium as gym
import numpy as np
import pytest

from bess_gym import Scenario
from bess_gym.scenarios import sanity
from bess_gym.scenarios.scenario import BUILT_IN
from tests.helpers import made_up_cell, play

LARGE = {"capacity_ah": 280, "resistance_ohm": 0.0005, "ocv": "lithiumwerks-m1b"}


def test_a_type_gives_what_the_scenario_leaves_out(tmp_path):
    made_up_cell(voltage_min_v=2.8, discharge_current_a=9).save(tmp_path / "cell.toml")
    cells = '[cells]\ntype = "cell.toml"\nheat_capacity_j_per_k = 50'
    (tmp_path / "pack.toml").write_text(f'base = "paper"\n{cells}\n[limits]\nvoltage_max_v = 4.1')
    scenario = Scenario.load(tmp_path / "pack.toml")
    cells, limits = scenario.cells, scenario.limits
    assert (cells.capacity_ah, cells.resistance_ohm, cells.heat_capacity_j_per_k) == (3, 0.02, 50)
    assert (limits.voltage_min_v, limits.voltage_max_v, limits.discharge_current_a) == (2.8, 4.1, 9)
    assert cells.ocv == made_up_cell().ocv
    assert Scenario.model_validate(scenario.model_dump(mode="json")) == scenario == scenario.replace(cells={})

    other = scenario.replace(cells={"type": made_up_cell(capacity_ah=2)})
    assert (other.cells.capacity_ah, other.cells.heat_capacity_j_per_k) == (2, 50)
    assert (other.limits.voltage_min_v, other.limits.voltage_max_v) == (None, 4.1)
    assert Scenario(cells={"type": made_up_cell(voltage_min_v=2.8)}).limits.voltage_min_v == 2.8


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"cells": {"type": "panasonic"}}, "cells.type: no shipped cell or file"),
        ({"limits": {"voltage_min_v": 40}}, "for one cell"),
        ({"limits": {"voltage_min_v": 4, "voltage_max_v": 3.5}}, "must be below"),
        ({"limits": {"temperature_max_k": 45}}, "°C"),
        ({"limits": {"temperature_max_k": 290}}, "above cells.ambient_k"),
        ({"ageing": {"model": "nmc", "end_of_life": 80}}, "per cent"),
        ({"ageing": {"model": "lco"}}, "'nmc' or 'lfp'"),
        ({"ageing": {"weight": 100}}, "needs a `model`"),
    ],
)
def test_impossible_settings_are_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario().replace(**changes)


@pytest.mark.parametrize("n_cells", [16, 1000])
def test_second_life_has_the_spreads_of_retired_cells_at_any_size(n_cells):
    env = gym.make("BESS-v0", scenario="second-life", n_cells=n_cells)
    env.reset(seed=0)
    health, ohms = env.unwrapped.state.capacity_ah / 2.5, env.unwrapped.state.resistance_ohm
    assert (health.mean(), health.std(), ohms.std() / ohms.mean()) == pytest.approx(
        (0.81, 0.12, 0.28), rel=0.15
    )
    assert np.corrcoef(health, ohms)[0, 1] == pytest.approx(-0.7, abs=0.1)


def test_a_family_draws_another_pack_at_each_reset_and_follows_the_seed():
    def draws(seed):
        env, found = gym.make("BESS-v0", scenario="varied"), []
        for k in range(40):
            observation, state = env.reset(seed=None if k else seed)[0], env.unwrapped.state
            noise = np.abs(observation[27:59] - state.soc).max()
            found.append((np.ptp(state.soc), np.ptp(state.resistance_ohm), np.ptp(state.capacity_ah), noise))
        return np.array(found)

    found = draws(1)
    assert (found.max(axis=0) > 8 * found.min(axis=0)).all()
    assert (found == draws(1)).all()


def test_home_days_differ_and_can_follow_each_other():
    env = gym.make("BESS-v0", scenario="home")
    first, second = (
        np.array([step[4]["demand_w"] for step in play(env, lambda _: [1, 0], seed)]) for seed in (0, 1)
    )
    assert len(first) == 288
    assert (first != second).any()
    assert first[:48].min() > 0 > first[140:170].mean()
    assert -first.clip(None, 0).sum() / first.clip(0).sum() == pytest.approx(1.03, abs=0.02)


@pytest.mark.parametrize("name", BUILT_IN)
def test_no_built_in_raises_a_concern(name):
    assert sanity.concerns(Scenario.load(name)) == []


def test_values_inherited_from_a_small_cell_are_named():
    with pytest.warns(
        sanity.InheritedValueWarning, match="converter_resistance_ohm.*heat_capacity"
    ) as caught:
        gym.make("BESS-v0", scenario=Scenario().replace(cells=LARGE, limits={"discharge_current_a": 140}))
    assert "discharge_current_a" not in str(caught[0].message)
    assert "limits.charge_current_a is 5, where about 600" in str(caught[0].message)


def test_steps_that_average_the_demand_away_are_a_concern():
    assert "average away" in sanity.concerns(Scenario.load("regulation").replace(step_s=300))[0]
    assert (
        "100%"
        in sanity.concerns(
            Scenario().replace(step_s=60, demand={"power_per_cell_w": [5, -5], "duration_s": [30, 30]})
        )[0]
    )


def test_the_description_of_a_pack_by_hand():
    cells = {"ocv": {"volts": [4, 4]}, "resistance_ohm": 0.03, "thermal_resistance_k_per_w": 10}
    demand = {"power_per_cell_w": [7.84], "duration_s": [600]}
    text = sanity.describe(Scenario().replace(n_cells=10, cells=cells, demand=demand))
    for expected in ("90.0 Wh", "78.4 W of discharge", "0.80 C", "98.0% one way", "1.2 K above"):
        assert expected in text
