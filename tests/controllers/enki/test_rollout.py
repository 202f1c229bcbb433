"""The planner's rollouts agree with the plant, within the bounds that docs/performance.md states."""

import gymnasium as gym
import numpy as np
import pytest

from bess_agents.controllers.enki.forecast import Forecast
from bess_agents.controllers.model import Model, nominal_settings
from bess_gym import Scenario
from tests import reference
from tests.helpers import play, random_scenario

THETAS = np.array([[0, 0], [1, 0], [0, 1], [0.2, 0.4], [0.9, 0.7]], float)


def errors(scenario, seed, every, thetas=THETAS):
    """Relative errors of the cost over the horizon, along an episode."""
    env, model = gym.make("BESS-v0", scenario=scenario), Model(nominal_settings(scenario))
    found = []
    for k, (_, _, observation, _, _, state) in enumerate(play(env, lambda _: THETAS[3], seed)):
        if k % every == 0:
            reading = model.read(observation)
            predicted = Forecast(model.parameters, model.ocv, reading.cells, reading.demand_w)(thetas).sum(
                axis=1
            )
            exact = [
                reference.horizon_costs(scenario, state, theta, reading.demand_w).sum() for theta in thetas
            ]
            found.append(abs(predicted - exact) / np.maximum(exact, 1))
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
