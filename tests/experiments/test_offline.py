"""Data sets, as Minari itself loads them."""

import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import bess_agents
import bess_gym
from bess_agents.cli import main

minari = pytest.importorskip("minari")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "sets"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "sets"


def rescaled(env):
    return gym.wrappers.TransformReward(gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1)), abs)


AGENTS = {
    "fixed": "fixed",
    "series": "series",
    "bands": {"use": "fixed", "rule": "bands"},
    "beyond": lambda observation: np.array([1.5, -0.2]),
    "wrapped": {"use": lambda observation: np.zeros(2), "wrappers": [rescaled]},
}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """On a `Scenario` object whose demand file is gone."""
    folder = tmp_path_factory.mktemp("run")
    (folder / "load.csv").write_text("t,P [W]\n0,20\n7,-9\n15,4\n")
    demand = {"file": folder / "load.csv", "episode_s": 9}
    pack = bess_gym.Scenario.load("paper").replace(n_cells=3, demand=demand, sensors={"soc_noise": 0.01})
    (folder / "load.csv").unlink()
    return bess_agents.compare(AGENTS, pack, seeds=[3, 4], jobs=1, out=folder / "out")


def check_replay(dataset, **arguments):
    env = dataset.recover_environment(**arguments)
    for episode, about in zip(
        dataset, dataset.storage.get_episode_metadata(dataset.episode_indices), strict=True
    ):
        assert np.array_equal(env.reset(seed=int(about["seed"]))[0], episode.observations[0])
        for step, action in enumerate(episode.actions):
            observation, reward, _, truncated, info = env.step(action)
            assert action in dataset.action_space
            assert observation == pytest.approx(episode.observations[step + 1], rel=1e-5, abs=1e-6)
            assert reward == pytest.approx(episode.rewards[step])
            assert (info["cost"], truncated) == (
                pytest.approx(episode.infos["cost"][step + 1]),
                episode.truncations[step],
            )
        assert truncated


@pytest.mark.parametrize("agent", AGENTS)
def test_a_data_set_holds_the_compared_episodes_and_recovers_their_env(result, agent):
    result.to_minari("bess/mine-v0", agent)
    dataset = minari.load_dataset("bess/mine-v0")
    returns = result.episodes.query("agent == @agent")["return"].tolist()
    assert [episode.rewards.sum() for episode in dataset] == pytest.approx(returns, rel=1e-5)
    check_replay(dataset)


def test_other_seeds(result):
    dataset = result.to_minari("mine-v0", "fixed", seeds="0-4")
    assert (dataset.total_episodes, dataset.total_steps) == (5, 45)


@pytest.mark.slow
def test_the_command_writes_a_data_set_for_each_agent():
    Path("pack.toml").write_text('n_cells = 3\n[demand]\nkind = "drive"\nduration_s = 20')
    flags = "--scenario pack.toml --agent fixed --agent equal --seeds 0 --jobs 1 --minari lab"
    with pytest.raises(SystemExit, match="0"):
        main(["compare", *flags.split()])
    assert set(minari.list_local_datasets()) == {"lab/pack/fixed-v0", "lab/pack/equal-v0"}
    check_replay(minari.load_dataset("lab/pack/equal-v0"))


@pytest.mark.long
def test_a_bms_s_rule_is_recovered_and_a_user_s_is_asked_for():
    rule = bess_gym.Rule(
        lambda theta, readings: theta[0] * (readings.soc - readings.mean_soc), 1, name="bands"
    )
    agents = {"active": "active", "enki": "enki-bands", "mine": {"use": "fixed", "rule": rule}}
    result = bess_agents.compare(agents, "home-cycled", seeds=0, jobs=1)
    check_replay(result.to_minari("active-v0", "active"))
    check_replay(result.to_minari("enki-v0", "enki"))
    with pytest.warns(UserWarning, match="holds no code"):
        dataset = result.to_minari("mine-v0", "mine")
    with pytest.raises(ValueError, match="pass it as rule="):
        dataset.recover_environment()
    check_replay(dataset, rule=rule)


def test_nothing_is_overwritten_or_left_half_written(result, folder, monkeypatch):
    result.to_minari("mine-v0", "fixed")
    for name, message in (("mine-v0", "already"), ("../mine-v0", "Minari id"), ("mine", "Minari id")):
        with pytest.raises(ValueError, match=message):
            result.to_minari(name, "fixed")
    monkeypatch.setattr("bess_agents.experiments.definition.agents.Policy.__call__", None)
    with pytest.raises(TypeError):
        result.to_minari("mine-v1", "fixed")
    assert [path.name for path in folder.iterdir()] == ["mine-v0"]


def test_a_stored_data_set_still_recovers_its_env(folder):
    shutil.copytree(Path(__file__).parents[1] / "samples" / "v3" / "minari", folder)
    dataset = minari.load_dataset("sample-v0")
    env = dataset.recover_environment()
    assert env.unwrapped.scenario.demand.profile.power_w.tolist() == [20, -9]
    assert env.reset(seed=3)[0] == pytest.approx(dataset[0].observations[0])
