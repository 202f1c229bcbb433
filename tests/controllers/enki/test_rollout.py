"""The planner's rollouts agree with the plant, within the bounds that docs/enki.md states."""

import gymnasium as gym
import numpy as np
import pytest

from bess_agents.benchmark import reference
from bess_agents.controllers.enki.forecast import Forecast
from bess_agents.controllers.model import Model, nominal_settings
from bess_gym import Scenario
from bess_gym.physics import parameters as rows
from tests.helpers import play, random_scenario

THETAS = np.array([[0, 0], [1, 0], [0, 1], [0.2, 0.4], [0.9, 0.7]], float)


def by_numpy(scenario, state, thetas, demands_w):
    start = (state.soc, state.temperature_k, state.resistance_ohm)
    return reference.horizon_costs(scenario, *start, thetas, demands_w).sum(axis=1)


def by_plant(scenario, state, thetas, demands_w):
    envs = gym.make_vec("BESS-v0", len(thetas), scenario=scenario, demand=demands_w)
    envs.reset(options={name: getattr(state, name) for name in ("soc", "temperature_k", "resistance_ohm")})
    return -sum(envs.step(thetas)[1] for _ in demands_w)


def errors(scenario, seed, every, thetas=THETAS, horizon=None, truth=by_numpy):
    """Relative errors of the cost over the horizon, along an episode."""
    env, model = gym.make("BESS-v0", scenario=scenario), Model(nominal_settings(scenario))
    found = []
    for k, (_, _, observation, _, _, state) in enumerate(play(env, lambda _: THETAS[3], seed)):
        if k % every == 0:
            reading = model.read(observation, horizon)
            predicted = Forecast(model.parameters, model.ocv, reading.cells, reading.demand_w)(thetas)
            exact = truth(scenario, state, thetas, reading.demand_w)
            found.append(abs(predicted.sum(axis=1) - exact) / np.maximum(exact, 1))
    return np.array(found)


@pytest.mark.parametrize("exponents", [(8, 12), (7.5, 12.25)])
def test_error_on_the_paper_scenario(exponents):
    policy = dict(zip(("soc_exponent", "temperature_exponent"), exponents, strict=True))
    assert errors(Scenario().replace(policy=policy), 0, 239).max() < 3e-3


def test_error_in_a_large_pack():
    scenario = Scenario().replace(n_cells=20_000, demand={"duration_s": [1, 1, 1]})
    assert errors(scenario, 0, 10, THETAS[3:4]).max() < 3e-3


@pytest.mark.parametrize("seed", range(26))
def test_error_where_cells_saturate(seed):
    scenario = random_scenario(np.random.default_rng(seed)).replace(step_s=1)
    assert errors(scenario, seed, 23).max() < 2e-2


@pytest.mark.parametrize(("horizon", "bound"), [(0, 1e-2), (2, 5e-2)])
@pytest.mark.parametrize(
    ("name", "step_s", "every"),
    [("paper", 60, 7), ("paper", 600, 1), ("deep", 300, 2), ("second-life", 60, 29), ("home", 900, 5)],
)
def test_error_at_long_steps(name, step_s, every, horizon, bound):
    scenario = Scenario.load(name).replace(step_s=step_s, plant=Scenario().plant.model_dump())
    assert errors(scenario, 0, every, horizon=horizon, truth=by_plant).max() < bound


@pytest.mark.parametrize(("row", "sign"), [(rows.MOST_DISCHARGE, 1), (rows.MOST_CHARGE, -1)])
def test_each_cell_keeps_its_own_cap(row, sign):
    """Two cells are capped at 1 A and at rest, so all but one cell's 1 A of the demand goes unmet."""
    scenario = Scenario().replace(n_cells=2, cells={"soc": 0.5, "resistance_ohm": 0.03})
    model = Model(nominal_settings(scenario))
    cells = model.read(gym.make("BESS-v0", scenario=scenario).reset(seed=0)[0]).cells
    cells[row] = 1, 0
    cost = Forecast(model.parameters, model.ocv, cells, np.array([sign * 20.0]))(THETAS)
    assert cost == pytest.approx(0.04 + 10 * (20 - (3.7233 - sign * 0.04)), rel=1e-4)


def test_a_column_that_counts_thrice_is_three_cells():
    scenario = Scenario.load("second-life").replace(n_cells=6, cells={"soc": {"low": 0.05, "high": 0.1}})
    model, counts = Model(nominal_settings(scenario)), [3, 1, 1, 40, 2, 1]
    cells = model.read(gym.make("BESS-v0", scenario=scenario).reset(seed=0)[0]).cells
    repeated, demand_w = cells.repeat(counts, axis=1), np.array([100.0, 300, 900, -500])
    cells[rows.ACTIVE] = counts
    weighted, whole = (
        Forecast(model.parameters, model.ocv, each, demand_w)(THETAS) for each in (cells, repeated)
    )
    assert weighted == pytest.approx(whole, rel=1e-3)
