"""Scenario files and settings."""

import gymnasium as gym
import numpy as np
import pytest

from bess_gym import Demand, Scenario
from tests.helpers import play


def demands(env, seed=0):
    return np.array([step[4]["demand_w"] for step in play(env, lambda _: np.zeros(2), seed)])


def test_the_paper_file_and_the_defaults_agree():
    assert Scenario.load("paper") == Scenario()


def test_a_built_in_demand_scales_with_the_pack():
    assert demands(gym.make("BESS-v0", n_cells=7)).tolist() == [70] * 1200 + [-70] * 1200 + [70] * 1200


def test_a_file_keeps_what_it_does_not_change_of_its_base(tmp_path, monkeypatch):
    (tmp_path / "packs").mkdir()
    (tmp_path / "packs" / "first.toml").write_text('base = "field"\n[bands]\nsoc = 0.03')
    (tmp_path / "packs" / "second.toml").write_text('base = "first.toml"\n[bands]\ntemperature_k = 2')
    monkeypatch.chdir(tmp_path)
    expected = Scenario.load("field").replace(bands={"soc": 0.03, "temperature_k": 2})
    assert Scenario.load("packs/second.toml") == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "pack.toml").write_bytes("# 25 °C\r\nn_cells = 3\r\n".encode(encoding))
    assert Scenario.load(tmp_path / "pack.toml").n_cells == 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("n_cell = 3", "did you mean 'n_cells'"),
        ("[cells]\ncapacity = 3", "did you mean 'capacity_ah'"),
        ("[cells]\ncapacity_ah = -1", "cells.capacity_ah"),
        ("[cells]\ncapacity_ah = [1, 2]", "2 values, but n_cells is 100"),
        ("[cells]\nsoc = 70", "per cent"),
        ("[cells]\nambient_k = 25", "°C"),
        ("[cells]\nsoc = { low = 0.8, high = 0.7 }", "above high"),
        ("[cells]\nocv = 'samsung'", "did you mean 'samsung-25r'"),
        ("[cells]\ntable = 'absent.csv'", "absent.csv"),
        ("[limits]\nsoc_min = 0.96", "below soc_max"),
        ("[bands]\nsoc = nan", "bands.soc"),
        ("step_s = true", "must be a number"),
        ("step_s = 5000", "thermal time constant"),
        ("step_s = 1e-6", "limit of 10,000,000 steps"),
        ("[demand]\nkind = 'driving'", "did you mean 'drive'"),
        ("[[faults]]\nkind = 'bypass'\ntime_s = 1\ncell = 100", "from 0 to 99"),
        ("base = 'pack.toml'", "its own base"),
        ("format_version = 2", "newer bess-gym"),
        ("format_version = '1'", "whole number"),
        ("# nothing", "holds no settings"),
        ("base = ''", "is called ''"),
        ("n_cells = ", "not valid TOML"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    (tmp_path / "pack.toml").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=cause) as caught:
        Scenario.load(tmp_path / "pack.toml")
    assert "pack.toml" in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["regulation", "drive"])
def test_generated_demand_follows_the_seed(name):
    env = gym.make("BESS-v0", scenario=name, n_cells=2)
    first = demands(env, 1)
    assert abs(first).max() == pytest.approx(30)
    assert first.min() < 0 < first.max()
    assert (demands(env, 1) == first).all()
    assert (demands(env, 2) != first).any()
    pinned = gym.make("BESS-v0", scenario=env.unwrapped.scenario.replace(demand={"seed": 4}))
    assert (demands(pinned, 1) == demands(pinned, 2)).all()


def test_an_episode_can_be_a_random_window():
    scenario = (
        Scenario().replace(demand=Demand(np.arange(500), np.arange(500))).replace(demand={"episode_s": 20})
    )
    env = gym.make("BESS-v0", scenario=scenario)
    windows = [demands(env, seed) for seed in range(6)]
    assert all((window == window[0] + np.arange(20)).all() for window in windows)
    assert len({window[0] for window in windows}) > 3
