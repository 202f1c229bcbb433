"""Learners and the search for a constant θ work on any sharing rule."""

import io

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from bess_agents import BessVecEnv, loading
from bess_agents.rl.batched import returns
from bess_agents.rl.recipes import BEST_FIXED, Training, recipe
from bess_agents.rl.training import Checkpoint, TrainingRun, advance
from bess_agents.rl.tuning import episode_costs, tune
from bess_gym import Scenario
from bess_gym.task.rules import find_rule
from tests.helpers import short

ENV, PACK, OWNER = "BESS-Rule-v0", short(n_cells=4, seconds=12), find_rule("owner")


def test_tuning_finds_a_clear_gain_and_ignores_a_doubtful_one():
    target = np.linspace(0.2, 0.8, 8)

    def distance(thetas):
        return ((thetas - target) ** 2).sum(axis=1, keepdims=True)

    assert distance(tune(OWNER, lambda thetas: distance(thetas) + np.array([1, 2]))[None]) < 0.2
    # Whatever one seed gains, the other loses nearly as much.
    doubtful = tune(OWNER, lambda thetas: 10 + distance(thetas) * [1, -0.9])
    assert np.array_equal(doubtful, OWNER.start)


def test_episode_costs_are_the_envs_returns():
    thetas, bands = np.random.default_rng(0).random((2, 8)), find_rule("bands")
    expected = [
        -returns(lambda _, t=theta: np.tile(t, (3, 1)), PACK, ENV, [4, 5, 6], rule=bands) for theta in thetas
    ]
    assert episode_costs(PACK, bands, thetas, [4, 5, 6]) == pytest.approx(np.array(expected))


def test_the_tuned_owner_loses_less_than_equal_currents_on_other_seeds():
    saved = advance(TrainingRun(BEST_FIXED, {}, Training(), PACK, ENV, 0, (), OWNER), Checkpoint()).model
    assert (loading.env_id_of(saved), loading.rule_of(saved).name) == (ENV, "owner")
    theta = loading.from_bytes(saved, None, "it").theta
    tuned, equal = episode_costs(PACK, OWNER, np.array([theta, OWNER.start]), range(8)).mean(axis=1)
    assert tuned < equal


@pytest.mark.parametrize("portable", [True, False])
def test_a_trained_model_keeps_its_rule_and_acts_on_another_pack(portable):
    training, options = recipe("ppo", ENV)
    training = training.model_copy(update={"steps": 80, "n_envs": 2, "checkpoints": 2, "portable": portable})
    course = TrainingRun(
        "ppo", options | {"n_steps": 4, "batch_size": 8}, training, PACK, ENV, 0, (0,), OWNER
    )
    saved = advance(course, advance(course, Checkpoint())).model
    env = gym.make(ENV, scenario=PACK, n_cells=9, rule=loading.rule_of(saved))
    observation, model = env.reset(seed=0)[0], loading.from_bytes(saved, env, "it")
    assert model.predict(observation)[0] in env.action_space
    with pytest.raises(ValueError, match=r"with its own Rule\(owner, 8\)"):
        loading.from_bytes(saved, gym.make(ENV, scenario=PACK), "it")


def test_stock_ppo_trains_on_it_and_loads():
    buffer, env = io.BytesIO(), BessVecEnv(2, ENV, scenario=PACK, rule="owner")
    PPO("MlpPolicy", env, n_steps=16, batch_size=32, n_epochs=1, seed=0).learn(32).save(buffer)
    assert (loading.env_id_of(buffer.getvalue()), loading.rule_of(buffer.getvalue())) == (ENV, None)
    assert loading.from_bytes(buffer.getvalue(), env, "it").predict(env.reset())[0].shape == (2, 8)


def test_the_shipped_model_beats_the_rules_start_at_long_steps():
    pack, bands = Scenario.load("paper").replace(n_cells=20, step_s=60), find_rule("bands")
    model = loading.load("ppo-bands", gym.make(ENV, scenario=pack))
    learned = returns(lambda o: model.predict(o, deterministic=True)[0], pack, ENV, range(8), rule=bands)
    assert -learned.mean() < 0.6 * episode_costs(pack, bands, bands.start[None], range(8)).mean()
