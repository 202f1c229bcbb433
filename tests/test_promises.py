"""What a release promised keeps working. The files in samples/ were stored by one: never edit them."""

import shutil
import sys
from pathlib import Path
from unittest import mock

import gymnasium as gym
import pandas as pd
import pytest

import bess_agents
import bess_gym
from bess_agents.cli import main
from bess_agents.experiments.running import jobs
from bess_gym.task import rule
from tests.helpers import play

V1 = Path(__file__).parent / "samples" / "v1"
# Version 0.1 held the voltage through the sample's steps of 2 s. Integrating it moves a return so much.
LONG_STEP_CORRECTION = 457.0726 / 457.0256


def test_public_names():
    promised = {
        bess_gym: ["Demand", "Scenario", "read_demand"],
        bess_agents: ["BessVecEnv", "CellMPC", "EnKI", "FixedTheta", "NMPC", "PackFeatures", "load"],
    }
    promised[bess_gym] += ["Cell", "Log", "read_log", "read_observation"]
    promised[bess_gym] += ["PackLog", "fit_pack", "read_pack_log"]
    promised[bess_agents] += ["Planner", "compare", "lower_bound"]
    for package, names in promised.items():
        assert set(package.__all__) >= set(names)
        assert all(callable(getattr(package, name)) for name in package.__all__)


def test_a_version_1_scenario_gives_the_episode_that_it_gave():
    scenario = bess_gym.Scenario.load(V1 / "scenario.toml")
    assert scenario.cells.capacity_ah == (2.5, 2.4, 2.6)
    assert scenario.cells.temperature_k == pytest.approx((298.15, 299.15, 297.15))
    steps = list(play(gym.make("BESS-v0", scenario=scenario), lambda _: [0.3, 0.3], seed=3))
    assert [step[4]["demand_w"] for step in steps[::5]] == [30, -15, 0, 15]
    stored = pd.read_csv(V1 / "episodes.csv").query("agent == 'rule' and eval_seed == 3")
    assert sum(step[3] for step in steps) == pytest.approx(
        stored["return"].item() * LONG_STEP_CORRECTION, rel=1e-6
    )


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("enki", "ensemble_size", 20),
        ("fixed", "theta", [0.1, 0.6]),
        ("cellmpc", "horizon_s", 15),
        ("nmpc", "margin", 0.2),
    ],
)
def test_version_1_planners_load_and_act(name, setting, value):
    agent = bess_agents.load(V1 / f"{name}.zip")
    env = gym.make(agent.env_id, scenario=V1 / "scenario.toml")
    assert getattr(agent, setting) == value
    assert agent.predict(env.reset(seed=0)[0])[0] in env.action_space


def test_a_version_1_learner_acts_as_it_did():
    model = bess_agents.load(V1 / "results" / "models" / "scenario" / "ppo.seed7.zip")
    env = gym.make("BESS-v0", scenario=V1 / "scenario.toml")
    total = sum(step[3] for step in play(env, lambda o: model.predict(o, deterministic=True)[0], seed=3))
    stored = pd.read_csv(V1 / "episodes.csv").query("agent == 'ppo' and eval_seed == 3")
    assert total == pytest.approx(stored["return"].item() * LONG_STEP_CORRECTION, rel=1e-4)


def test_a_version_1_experiment_reopens_its_results_whole(tmp_path):
    shutil.copytree(V1 / "results", tmp_path / "out")
    with mock.patch.object(jobs, "open_pool") as pool, pytest.raises(SystemExit, match="0"):
        main(["compare", str(V1 / "experiment.toml"), "--out", str(tmp_path / "out")])
    assert not pool.called
    stored = pd.read_csv(V1 / "episodes.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "episodes.csv")[stored.columns], stored)
    assert (tmp_path / "out" / "report.html").read_text(encoding="utf-8").count("data:image/png") == 4


@pytest.mark.parametrize(("wiring", "total"), [("series", -148.141534), ("converters", -7588.127116)])
def test_a_stored_scenario_with_hardware_gives_the_episode_that_it_gave(wiring, total):
    scenario = bess_gym.Scenario.load(V1.parent / "v3" / "hardware.toml").replace(wiring=wiring)
    steps = play(gym.make("BESS-PerCell-v0", scenario=scenario), lambda _: [0.1, 0, -0.1])
    assert sum(step[3] for step in steps) == pytest.approx(total)


@pytest.mark.parametrize("python", ["the same", "another"])
def test_version_3_agents_hold_a_users_rule(python, monkeypatch):
    folder = V1.parent / "v3" / "rule"
    rule.restore_rule.cache_clear()
    if python == "another" or sys.version_info[:2] != (3, 11):  # Its bytecode is that of Python 3.11.
        monkeypatch.setattr(rule, "_PYTHON", (3, 0))
        monkeypatch.delitem(sys.modules, "sample_rule", raising=False)
        with pytest.raises(ValueError, match=r"rule 'level', saved under Python 3\.11.*PYTHONPATH"):
            bess_agents.load(folder / "fixed.zip")
        monkeypatch.syspath_prepend(folder)
    fixed, enki = (bess_agents.load(folder / name) for name in ("fixed.zip", "enki.zip"))
    assert (fixed.theta, enki.ensemble_size, enki.rule.start.tolist()) == ([0.25, 0.5], 12, [0.3, 0.1])
    env = gym.make(fixed.env_id, n_cells=4, rule=fixed.rule)
    observation, _ = env.reset(seed=0, options={"soc": [0.5, 0.5, 0.5, 0.54]})
    action = fixed.rule(fixed.theta, bess_gym.read_observation(env, observation))
    assert action == pytest.approx([-0.05, -0.05, -0.05, 0.15], abs=1e-5)
    assert enki.predict(observation)[0][0] > 0.3
