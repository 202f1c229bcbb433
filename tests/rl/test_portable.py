"""A portable policy treats all cells alike, works in the scenario's own scales, and learns."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import bess_agents
from bess_agents import loading
from bess_agents.rl.batched import returns
from bess_agents.rl.portable.cell_view import CellView
from bess_gym import Scenario
from bess_gym.task.encoding import READINGS
from tests.helpers import actor, play, random_scenario, record, short
from tests.rl.test_training import course, trained

CELLS = "BESS-PerCell-v0"
MODELS = [("ppo-cells", CELLS), ("ppo-varied", "BESS-v0")]
SAMPLES = Path(__file__).parents[1] / "samples"


def act(model, observation):
    return model.predict(observation, deterministic=True)[0]


@pytest.mark.parametrize(("name", "env_id"), MODELS)
def test_permuting_the_cells_permutes_the_actions(name, env_id):
    env = gym.make(env_id, scenario=short("faults", 12))
    model, order = bess_agents.load(name, env), np.random.default_rng(0).permutation(12)
    for _, _, observation, *_ in play(env, actor(model)):
        permuted = observation.copy()
        permuted[-READINGS * 12 :] = observation[-READINGS * 12 :].reshape(READINGS, 12)[:, order].ravel()
        action, other = act(model, np.stack([observation, permuted]))
        np.testing.assert_allclose(other, action[order] if env_id == CELLS else action, atol=1e-3)
    assert np.ptp(action) > 0.05


@pytest.mark.parametrize(("name", "env_id"), MODELS)
def test_without_an_env_it_acts_on_any_number_of_cells(name, env_id):
    alone = bess_agents.load(name)
    for n_cells in (1, 16, 1000):
        env = gym.make(env_id, n_cells=n_cells)
        observation, _ = env.reset(seed=0)
        np.testing.assert_array_equal(act(alone, observation), act(bess_agents.load(name, env), observation))
    with pytest.raises(ValueError, match="pass its env"):
        alone.predict(observation[1:])
    with pytest.raises(ValueError, match="needs the env"):
        bess_agents.load(name, gym.make(CELLS if env_id != CELLS else "BESS-v0"))


@pytest.mark.parametrize(("name", "env_id"), MODELS)
def test_cells_a_hundred_times_as_large_get_the_same_actions(name, env_id):
    small = short(n_cells=6)
    large = small.replace(
        cells={
            "capacity_ah": 250,
            "resistance_ohm": {"low": 3e-4, "high": 4e-4},
            "converter_resistance_ohm": 1e-4,
            "heat_capacity_j_per_k": 4023,
            "thermal_resistance_k_per_w": 0.4105,
        },
        limits={"discharge_current_a": 500, "charge_current_a": 500},
        barrier={"soc_band": 5000},
        demand={"power_per_cell_w": [1000, -1000, 1000]},
    )
    envs = [gym.make(env_id, scenario=each) for each in (small, large)]
    actions = [[step[1] for step in play(env, actor(bess_agents.load(name, env)))] for env in envs]
    np.testing.assert_allclose(*actions, atol=2e-3)


def test_any_outputs_give_currents_that_the_env_keeps():
    rng, free_steps = np.random.default_rng(0), 0
    for _ in range(8):
        scenario = random_scenario(rng).replace(step_s=1)
        view, limits = CellView(scenario), scenario.limits

        def network(rows):
            assert np.isfinite(rows).all()
            return rng.uniform(-2, 2, (len(rows), 3))

        env = gym.make(CELLS, scenario=scenario)
        for _, action, _, _, info, after in play(env, lambda o, view=view: view.act(network, o[None])[0]):
            asked_a = action * np.where(action > 0, limits.discharge_current_a, limits.charge_current_a)
            if not info["unmet_w"] and np.abs(action).max() < 0.93:
                np.testing.assert_allclose(after.current_a, asked_a, atol=0.05)
                free_steps += 1
    assert free_steps > 100


def test_a_resaved_model_keeps_the_scales_of_its_env(tmp_path):
    env = gym.make(CELLS, scenario="home")
    model, (observation, _) = bess_agents.load("ppo-cells", env), env.reset(seed=0)
    model.save(tmp_path / "home")
    np.testing.assert_array_equal(
        act(type(model).load(tmp_path / "home"), observation), act(model, observation)
    )
    with pytest.raises(ValueError, match="bess train"):
        model.learn(1)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["paper", "second-life"])
@pytest.mark.parametrize(("name", "env_id", "most"), [(*MODELS[0], 0.5), (*MODELS[1], 1.25)])
def test_a_shipped_model_keeps_its_place_beside_enki(name, env_id, most, scenario):
    pack = Scenario.load(scenario)
    model = bess_agents.load(name, gym.make(env_id, scenario=pack))
    total = returns(lambda o: act(model, o), pack, env_id, [0]).item()
    assert total > most * record(bess_agents.EnKI, scenario, 0)["reward"].sum()


def test_stored_models_act_as_they_did():
    for name, stored in json.loads((SAMPLES / "v2" / "learners" / "actions.json").read_text()).items():
        path = SAMPLES / "v2" / "learners" / name
        env = gym.make(loading.env_id_of(path.read_bytes()), scenario=short("faults", 6))
        actions = [step[1] for step in play(env, actor(bess_agents.load(path, env)))]
        np.testing.assert_allclose(actions[::10], stored, atol=2e-3)


@pytest.mark.slow
def test_a_short_per_cell_training_learns():
    pack = Scenario().replace(n_cells=8, demand={"power_per_cell_w": [10], "duration_s": [200]})
    curve = trained(course("ppo", CELLS, pack, {"batch_size": 512}, steps=38_400, n_envs=16)).curve
    untrained = returns(lambda o: CellView(pack).act(lambda x: np.zeros((len(x), 3)), o), pack, CELLS, [0])
    assert curve[-1]["return"] > 0.95 * untrained.item()
