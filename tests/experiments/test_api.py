"""`bess_agents.compare`, as a script or a notebook calls it."""

import json
import random
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from bess_agents import CellMPC, EnKI, FixedTheta, Planner, compare
from bess_agents.experiments.comparison import quoted
from bess_agents.experiments.definition.user_code import absolute, importable
from bess_agents.experiments.running import traces
from tests.helpers import play, record, short


class Steady(Planner):
    def __init__(self, policy="MpcPolicy", env=None, *, share=0.2, **kwargs):
        self.share = share
        super().__init__(policy, env, **kwargs)

    def decide(self, readings):
        return [self.share, 0.4]


class Guarded:
    """An agent that cannot be copied."""

    def __init__(self):
        self.lock = threading.Lock()

    def predict(self, observation):
        return np.array([0.2, 0.4]), None


def returns(result):
    return result.episodes.set_index("agent")["return"].to_dict()


def test_every_form_of_an_agent_gives_the_same_episode(here):
    on_another_pack = gym.make("BESS-v0", n_cells=3)
    agents = {
        "name": "fixed",
        "settings": {"use": "fixed", "options": {"theta": [0.2, 0.4]}},
        "built": FixedTheta("MpcPolicy", on_another_pack),
        "own": Steady("MpcPolicy", on_another_pack),
        "class": Steady,
        "factory": lambda env: FixedTheta("MpcPolicy", env),
        "any argument": lambda e: FixedTheta("MpcPolicy", e),
        "with options": {"use": lambda env, share: lambda _: [share, 0.4], "options": {"share": 0.2}},
        "rule": lambda observation: [0.2, 0.4],
        "short rule": lambda o: [0.2 + 0 * o[0], 0.4],
        "uncopyable": Guarded(),
    }
    expected = record(FixedTheta, "pack.toml", 5)["reward"].sum()
    assert returns(compare(agents, "pack.toml", seeds=5, jobs=1)) == dict.fromkeys(
        agents, pytest.approx(expected)
    )


def test_a_lambda_finds_the_env_that_it_is_for(here):
    agents = {"cellmpc": "cellmpc", "made": lambda env: CellMPC("MpcPolicy", env), "equal": "equal"}
    found = returns(compare(agents | {"zeros": lambda obs: np.zeros(4)}, "pack.toml", seeds=0, jobs=1))
    assert (found["made"], found["zeros"]) == (found["cellmpc"], found["equal"])


def test_a_model_of_the_caller_keeps_its_statistics(here):
    env = VecNormalize(make_vec_env("BESS-v0", env_kwargs={"scenario": "pack.toml"}, seed=0))
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, learning_rate=0.01, seed=0).learn(16)
    plain = gym.make("BESS-v0", scenario="pack.toml")
    steps = play(plain, lambda o: model.predict(env.normalize_obs(o), deterministic=True)[0], seed=1)
    expected = pytest.approx(sum(step[3] for step in steps))
    model.save("model")
    env.save("elsewhere.pickle")
    agents = {"live": model, "saved": {"use": "model.zip", "statistics": "elsewhere.pickle"}}
    assert returns(compare(agents, "pack.toml", seeds=1, jobs=1)) == {"live": expected, "saved": expected}
    wrapped = PPO("MlpPolicy", gym.wrappers.NormalizeObservation(plain))
    with pytest.raises(ValueError, match="NormalizeObservation"):
        compare(wrapped, "pack.toml")


def test_an_object_never_gets_stored_episodes_and_destroys_none(here):
    theta = [1.0, 0.0]
    agents = {"fixed": "fixed", "mine": lambda observation: theta}
    first = compare(agents, "pack.toml", seeds=0, jobs=1)
    kept = {path: stamp for path, stamp in here.stamps(first.folder).items() if path.parent.name == "fixed"}
    theta.reverse()
    second = compare(agents, "pack.toml", seeds=0, jobs=1)
    assert returns(second)["mine"] == pytest.approx(
        record(FixedTheta, "pack.toml", theta=(0, 1))["reward"].sum()
    )
    assert kept.items() < here.stamps(second.folder).items()
    earlier = json.loads((second.folder / "earlier/1/episodes/pack/mine/0.json").read_text())
    assert earlier["return"] == returns(first)["mine"] != returns(second)["mine"]


def test_a_notebooks_class_sees_its_globals_change(here):
    notebook = {"__name__": "__main__", "Planner": Planner}
    exec("class Own(Planner):\n    def decide(self, readings): return [SHARE, 0]", notebook)
    agents = {"class": notebook["Own"], "built": notebook["Own"]("MpcPolicy", gym.make("BESS-v0"))}
    for notebook["SHARE"] in (1, 0):
        expected = record(FixedTheta, "pack.toml", theta=(notebook["SHARE"], 0))["reward"].sum()
        assert returns(compare(agents, "pack.toml", seeds=0, jobs=1)) == dict.fromkeys(agents, expected)


def test_a_planners_module_is_found_for_its_class_and_its_saved_form(here):
    here.write("own.py", "from bess_agents import Planner\nclass Own(Planner):\n  decide = lambda *_: (0, 1)")
    with importable(absolute(Path())):
        __import__("own").Own("MpcPolicy", gym.make("BESS-v0")).save("saved")
    found = returns(compare(["own.py:Own", "saved.zip"], "pack.toml", seeds=0, jobs=1))
    assert list(found.values()) == [record(FixedTheta, "pack.toml", theta=(0, 1))["reward"].sum()] * 2


def test_an_option_that_is_an_object_is_never_reused(here):
    here.write("takes.py", "def make(env, rule):\n    return rule\n")
    theta = [1.0, 0.0]
    agents = {"mine": {"use": "takes:make", "options": {"rule": lambda _: theta}}}
    first = returns(compare(agents, "pack.toml", seeds=[0, 1], jobs=2))
    theta.reverse()
    assert returns(compare(agents, "pack.toml", seeds=[0, 1], jobs=2)) != first


def test_the_callers_generators_and_modules_are_left_alone(here):
    here.write("left_alone.py", "def make(env):\n    return lambda _: [0.1, 0.1]\n")
    before = (random.getstate(), np.random.get_state()[1].tolist(), sys.path.copy())
    compare(["enki", "left_alone:make"], "pack.toml", seeds=0, jobs=1)
    assert (random.getstate(), np.random.get_state()[1].tolist(), sys.path) == before
    assert "left_alone" not in sys.modules


def test_a_learner_trains_once_on_many_packs(here):
    ppo = {
        "options": {"n_steps": 8, "batch_size": 16, "n_epochs": 1},
        "training": {"n_envs": 2, "action_repeat": 2, "checkpoints": 2},
    }
    scenarios = {"small": short(n_cells=3), "large": short(n_cells=5)}
    result = compare(
        {"ppo": ppo}, scenarios, seeds=0, steps=64, train_on=["pack.toml", short("drive")], jobs=1
    )
    assert len(list(result.folder.glob("models/*/*.zip"))) == 1
    assert len(result.curves) == 2
    model, env = result.model("ppo", "large"), gym.make("BESS-v0", scenario=scenarios["large"])
    total = sum(step[3] for step in play(env, lambda o: model.predict(o, deterministic=True)[0]))
    assert result.episodes.set_index("scenario").at["large", "return"] == pytest.approx(total)


def test_a_trace_is_the_whole_episode(here, monkeypatch):
    scenario = short("field", n_cells=5)
    result = compare(["enki", "equal"], scenario, seeds=[3, 4], jobs=1)
    trace, expected = result.trace("enki", seed=4), record(EnKI, scenario, 4)
    assert trace.index.tolist() == list(range(1, 31))
    assert trace["reward"].tolist() == expected["reward"].tolist()
    assert trace["theta_1"].to_numpy() == pytest.approx(expected["action"][:, 0], abs=1e-6)
    deviation = trace["soc"].sub(trace["soc"].mean(axis=1), axis=0).abs().max(axis=1)
    assert deviation.to_numpy() == pytest.approx(expected["max_soc_deviation"])
    thinned = result.trace("enki", seed=4, cells=[4, 1], every=10)
    pd.testing.assert_frame_equal(thinned["current_a"], trace["current_a"].loc[[10, 20, 30], [4, 1]])
    assert "theta_1" not in result.trace("equal", cells=[])

    monkeypatch.setattr(traces, "_MOST_VALUES", 1000)
    for arguments, cause in (({}, "every=10"), ({"cells": [5]}, "from 0 to 4"), ({"every": 0}, "every must")):
        with pytest.raises(ValueError, match=cause):
            result.trace("enki", **arguments)
    with pytest.raises(ValueError, match="which agent: enki, equal"):
        result.trace()


def test_a_trace_that_is_not_the_stored_episode_says_so(here):
    here.write("theta", "1")
    result = compare(
        lambda env: lambda _: [float(Path("theta").read_text()), 0], "pack.toml", seeds=0, jobs=1
    )
    here.write("theta", "0")
    with pytest.warns(UserWarning, match="not the stored episode"):
        result.trace()


def test_a_failure_is_raised_with_the_rest(here):
    def fussy(env, seed):
        return lambda _: [np.nan if seed == 1 else 0.1, 0.1]

    with pytest.raises(RuntimeError, match="fussy on pack, seed 1") as raised:
        compare(["fixed", fussy], "pack.toml", seeds=range(2), jobs=1)
    assert len(raised.value.comparison.episodes) == 3
    assert "Not ranked, since jobs failed: fussy" in str(raised.value.comparison)


def test_each_warning_shows_once_and_reaches_the_report(here):
    def noisy(env, seed):
        warnings.warn(f"mind seed {seed}", stacklevel=1)
        return lambda _: [0.1, 0.1]

    with pytest.warns(UserWarning, match="far beyond|mind seed") as caught:
        result = compare(["fixed", "series", noisy], "pack.toml", demand=[1e4, -1e4], seeds="0-2", jobs=1)
    assert len(caught) == 2
    page = result.report.read_text(encoding="utf-8")
    assert (page.count("far beyond"), page.count("mind seed")) == (1, 1)
    assert result._repr_html_().startswith("<iframe")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"agents": {"a": 3}}, "agent 'a': 3 is no name"),
        ({"agents": {"a": lambda env: 3}}, "no predict"),
        ({"agents": {"a": lambda obs: 1 / 0}}, "ZeroDivisionError"),
        ({"agents": {"a": {"usee": "enki"}}}, "did you mean 'use'"),
        ({"agents": ["enki", "enki"]}, "twice"),
        ({"agents": []}, "agents"),
        ({"agents": "__main__:make"}, "itself"),
        ({"scenarios": [3]}, "scenario must be"),
        ({"agents": "enki", "seeds": []}, "at least one seed"),
        ({"agents": "enki", "jobs": 0}, "jobs"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(here, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        compare(**{"scenarios": "pack.toml"} | arguments)
    assert not Path("runs").exists()


def test_the_tensorboard_command_suits_the_shell():
    assert quoted(r"runs\a-1\tensorboard", windows=True) == r"runs\a-1\tensorboard"
    assert quoted(r"C:\my runs\R&D", windows=True) == r'"C:\my runs\R&D"'
    assert quoted("my $runs", windows=False) == "'my $runs'"


SCRIPT = """
import gymnasium as gym
import bess_agents

class Own(bess_agents.Planner):
    def decide(self, readings):
        return [SHARE, 0.4]

print("started")
SHARE = 0.2
agents = {"fixed": "fixed", "own": Own("MpcPolicy", gym.make("BESS-v0")), "rule": lambda obs: [SHARE, 0.4]}
episodes = bess_agents.compare(agents, "pack.toml", seeds=[0, 1], jobs=2).episodes
print(episodes.groupby("eval_seed")["return"].std().max() < 1e-3, len(episodes))
"""


@pytest.mark.long
def test_a_script_needs_no_main_guard(here):
    here.write("script.py", SCRIPT)
    assert subprocess.check_output([sys.executable, "script.py"], text=True).split() == [
        "started",
        "True",
        "6",
    ]
