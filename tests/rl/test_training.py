"""Options and budgets mean what they say, and a list of scenarios trains as one."""

import io

import gymnasium as gym
import numpy as np
import pytest
import torch

from bess_agents import loading
from bess_agents.rl.batched import returns
from bess_agents.rl.learners import LEARNERS
from bess_agents.rl.recipes import Training, recipe
from bess_agents.rl.training import Checkpoint, TrainingRun, advance, check_run
from bess_agents.rl.training_env import TrainingEnv
from tests.helpers import ENV_IDS, actor, short

PACK = short(n_cells=4, seconds=12)


def course(algorithm, env_id="BESS-v0", scenario=PACK, options=(), **settings):
    training, defaults = recipe(algorithm, env_id)
    training = training.model_copy(update={"checkpoints": 1, **settings})
    return TrainingRun(algorithm, defaults | dict(options), training, scenario, env_id, 0, (0,))


def trained(course):
    checkpoint = Checkpoint()
    for _ in range(course.training.checkpoints):
        checkpoint = advance(course, checkpoint)
    return checkpoint


@pytest.mark.parametrize("algorithm", ["sac", "td3"])
def test_a_short_run_is_not_all_warm_up_and_takes_a_files_options(algorithm):
    options = {
        "train_freq": [4, "step"],
        "n_steps": 3,
        "policy_kwargs": {"net_arch": [4], "activation_fn": "nn.ELU", "optimizer_class": "AdamW"},
    }
    short_run = course(algorithm, options=options, steps=2560, checkpoints=2)
    assert check_run(short_run) == [
        f"{algorithm} warms up for 64 decisions, a quarter of this run, not for 5,000"
    ]
    checkpoint = trained(short_run)
    assert [point["steps"] for point in checkpoint.curve] == [1280, 2560]
    model = LEARNERS[algorithm].load(io.BytesIO(checkpoint.model))
    assert model._n_updates > 0
    assert (model.train_freq.frequency, model.policy.activation_fn) == (4, torch.nn.ELU)
    assert isinstance(model.actor.optimizer, torch.optim.AdamW)


def test_a_run_much_longer_than_asked_says_so():
    assert "runs 81,920 steps for the 1,000 asked" in check_run(course("ppo", steps=1000))[0]
    assert all(not check_run(course(name, env_id)) for name in LEARNERS for env_id in ENV_IDS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy_kwargs": {"activation_fn": "Relu"}}, "unknown activation_fn 'Relu'"),
        ({"policy_kwargs": "dict()"}, "must be a table"),
        ({"train_freq": [1, "episode"]}, "must count steps"),
        ({"train_freq": [1, "steps"]}, "bad option for sac"),
        ({"learning_rate": "lin_0.001"}, "bad option for sac"),
    ],
)
def test_a_bad_option_is_refused_before_training(options, message):
    with pytest.raises(ValueError, match=message):
        check_run(course("sac", options=options))


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_several_scenarios_train_as_one_and_a_seed_repeats(env_id):
    packs = (PACK, short("drive", 7, 12).replace(step_s=0.5, preview_steps=0))
    options = {"n_steps": 4, "batch_size": 16, "n_epochs": 1}
    run = course("ppo", env_id, packs, options, steps=96, n_envs=2, action_repeat=4, hold_s=2, checkpoints=2)
    first, second = trained(run), trained(run)
    assert [point["steps"] for point in first.curve] == [48, 96]  # 4 decisions × 2 packs × (2 + 4) steps
    assert [point["return"] for point in first.curve] == [point["return"] for point in second.curve]
    # The saved model is the best one, and its curve is the geometric mean of true returns.
    totals = []
    for pack, repeat in zip(packs, (2, 4), strict=True):
        env = gym.make(env_id, scenario=pack)
        act = actor(loading.from_bytes(first.model, env, "the model"))
        totals.append(returns(act, pack, env_id, [0], repeat).item())
    best = max(first.curve, key=lambda point: point["validation_return"])
    assert best["return"] == pytest.approx(-np.sqrt(np.prod(totals)), rel=1e-4)


@pytest.mark.parametrize(("algorithm", "portable"), [("sac", True), ("td3", True), ("ppo", False)])
def test_every_learner_trains_per_cell(algorithm, portable):
    options = {"batch_size": 8, "n_steps": 4, "policy_kwargs": {"net_arch": [4]}}
    run = course(algorithm, ENV_IDS[1], PACK, options, steps=80, n_envs=2, portable=portable)
    env = gym.make(ENV_IDS[1], scenario=PACK, n_cells=9 if portable else 4)
    model = loading.from_bytes(trained(run).model, env, "the model")
    assert model.predict(env.reset(seed=0)[0])[0] in env.action_space


def test_only_a_portable_policy_takes_several_scenarios():
    with pytest.raises(ValueError, match="only a portable policy"):
        TrainingEnv((PACK, PACK), "BESS-v0", Training(portable=False))
