"""The `bess` command, from flags to files."""

import json
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata as hparams

from bess_agents import FixedTheta
from bess_agents.experiments.definition.plan import make_plan
from bess_agents.experiments.definition.settings import FORMAT_VERSION, Experiment
from bess_agents.rl.recipes import RECIPES
from bess_gym.settings import read_toml
from tests.helpers import record

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_compare_writes_one_board_tidy_tables_and_a_report(here):
    here.experiment("[agents.enki]\n[agents.fixed]\n[agents.cellmpc]\n", learner=True)
    printed = here.bess("compare trial.toml --out out --jobs 1")
    assert all(
        title in printed for title in ("return", "lost Wh", "to balance", "time per decision", "minus enki")
    )

    runs = {
        path.name: EventAccumulator(str(path)).Reload() for path in Path("out/tensorboard/pack").iterdir()
    }
    assert set(runs) == {"enki", "fixed", "cellmpc", "ppo.seed0", "ppo.seed1"}
    (tags,) = {frozenset(run.Tags()["scalars"]) for run in runs.values()}
    assert {"eval/mean_reward", "eval/energy_lost_wh", "episode/theta_1", "episode/max_soc_deviation"} <= tags
    assert [point.step for point in runs["ppo.seed1"].Scalars("eval/mean_reward")] == [64, 128, 192]
    episodes = here.numbers("out")
    level = pytest.approx(episodes[episodes.agent == "enki"]["return"].mean())
    flat = runs["enki"].Scalars("eval/mean_reward")
    assert (flat[0].step, flat[-1].step) == (0, 192)
    assert all(point.value == level for point in flat)
    assert len(runs["enki"].Scalars("episode/theta_1")) == 24
    for run in runs.values():
        assert run.Tags()["images"] == ["figures/episode"]
        assert hparams.SESSION_START_INFO_TAG in run.PluginTagToContent("hparams")

    assert len(episodes) == 3 * 5
    curves = pd.read_csv("out/curves.csv").query("train_seed == 0")
    chosen = curves.loc[curves.validation_return.idxmax(), "return"]
    assert episodes.query("train_seed == 0")["return"].mean() == pytest.approx(chosen, rel=1e-5)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert (page.count("data:image/png"), page.count("data:image/svg")) == (5, 1)
    assert printed.index(" is best") < printed.index("== pack ==")
    assert page.index(" is best") < page.index("<img") < page.index("<table")
    assert not re.search(r'(src|href)="(?!data:)', page)
    saved = json.loads(Path("out/experiment.json").read_text())
    assert (saved["format_version"], saved["agents"]["enki"]["options"]["ensemble_size"]) == (3, 50)
    assert {"bess-gym", "torch"} <= saved["versions"].keys()

    here.bess(
        "evaluate --agent out/models/pack/ppo.seed0.zip --scenario pack.toml --seeds 0-2 --out again --jobs 1"
    )
    assert here.numbers("again")["return"].tolist() == episodes.query("train_seed == 0")["return"].tolist()


def test_metrics_are_those_of_the_plain_env(here):
    here.write("hot.toml", "step_s = 10\nn_cells = 20")
    here.bess("evaluate --agent fixed --option theta=0.3,0.3 --step-s 10 --n-cells 20 --seed 3 --out out")
    run, (row,) = record(FixedTheta, "hot.toml", 3, theta=(0.3, 0.3)), here.numbers("out").to_dict("records")
    soc_out, heat_out = run["max_soc_deviation"] > 0.01, run["max_temperature_deviation_k"] > 0.75
    expected = {
        "return": run["reward"].sum(),
        "energy_lost_wh": run["loss_w"].sum() / 360,
        "time_outside_soc_band_s": 10 * soc_out.sum(),
        "time_outside_temperature_band_s": 10 * heat_out.sum(),
        "worst_temperature_deviation_k": run["max_temperature_deviation_k"].max(),
        "time_to_balance_s": 10 * (np.flatnonzero(~soc_out & ~heat_out)[0] + 1),
        "last_outside_s": 10 * (np.flatnonzero(soc_out | heat_out)[-1] + 1),
    }
    # Three jumps of about 2.7, 5.3 and 5.3 A in 360 steps, and a slow drift.
    assert row["mean_current_change_a"] == pytest.approx(0.04, abs=0.005)
    assert {key: row[key] for key in expected} == pytest.approx(expected)


def test_a_demand_file_and_diagnostics(here):
    here.write("log.csv", "t [s];I [A]\n0;1,5\n10;-3,0\n20;0\n")
    assert "Peak:           40 W" in here.bess("inspect log.csv --peak-w 40 --column 2 --plot plot.png")
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    assert "plot.png" in here.bess("inspect log.csv --peak-w 40 --plot plot.png", fails=True)
    here.bess("evaluate --demand log.csv --peak-w 40 --sign charge --n-cells 4 --diagnostics --out out")
    assert (
        np.load("out/episodes/paper-log/enki/trace.npz")["demand_w"].tolist()
        == [-20] * 10 + [40] * 10 + [0] * 10
    )
    assert (
        "planner/ensemble_spread"
        in EventAccumulator("out/tensorboard/paper-log/enki").Reload().Tags()["scalars"]
    )


def test_failed_solves_reach_the_results(here):
    here.bess("evaluate --agent nmpc --option max_iterations=1 --scenario pack.toml --out out")
    assert here.numbers("out").failed_solves.item() == 24


def test_a_users_own_agents(here):
    here.write("own_rules.py", "def steady(env, share):\n    return lambda observation: (share, 0.4)\n")
    FixedTheta("MpcPolicy", gym.make("BESS-v0")).save("saved")
    here.experiment(
        '[agents.fixed]\n[agents.rule]\nuse = "own_rules:steady"\noptions = { share = 0.2 }\n'
        '[agents.file]\nuse = "saved.zip"\n'
    )
    here.bess("compare trial.toml --out out --jobs 1 --seeds 5")
    first, *others = here.numbers("out")["return"]
    assert others == pytest.approx([first] * 2)


def test_a_factory_is_never_mistaken_for_another_module(here):
    here.write("json.py", "def loads(env): pass")
    assert "rename it" in here.bess("evaluate --agent json.py:loads", fails=True)


def test_users_names_stay_text(here, drawn):
    name = "=<script>$x^{$ ../_電"
    here.experiment(f'[agents."{name}"]\nuse = "fixed"\n[agents.series]\n')
    assert name in here.bess("compare trial.toml --out deep/out --seeds 0")
    assert here.numbers("deep/out").agent[0] == "'" + name
    assert "<script>" not in Path("deep/out/report.html").read_text(encoding="utf-8")
    assert all(re.fullmatch(r"[\w-]+", each.name) for each in Path("deep/out/tensorboard/pack").iterdir())
    assert ElementTree.parse("deep/out/figures/pack.overlay.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("evaluate --agent enky", "did you mean 'enki'"),
        ("evaluate --option ensemble=3", "did you mean 'ensemble_size'"),
        ("evaluate --option ensemble_size=0", "ensemble_size"),
        ("evaluate --option ensemble_size", "NAME=VALUE"),
        ("evaluate --scenario feild", "did you mean 'field'"),
        ("evaluate --n-cells 0", "n_cells"),
        ("evaluate --demand absent.csv", "absent.csv"),
        ("evaluate --peak-w 5", "--demand"),
        ("evaluate --seeds 4-2", "like 0-4"),
        ("evaluate --seeds 900001", "training uses"),
        ("evaluate --steps 10", "--steps is for training"),
        ("evaluate --agent absent_module:make", "cannot import"),
        ("evaluate --agent pack.toml", "not a saved"),
        ("evaluate --out pack.toml", "is a file"),
        ("train --option gama=0.9", "gama"),
        ("compare absent.toml", "absent.toml"),
        ("compare pack.toml", "unknown setting 'n_cells'"),
        ("inspect pack.toml --sign up", "sign"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(here, command, cause):
    message = here.bess(command, fails=True)
    assert message.startswith("Error: ")
    assert cause in message
    assert "\n" not in message
    assert [path.name for path in here.folder.iterdir()] == ["pack.toml"]


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_the_shipped_experiments_resolve_and_repeat_the_recipes(path):
    plan = make_plan(path.stem, Experiment._checked(read_toml(path, FORMAT_VERSION)), path.parent, {})
    assert min(plan.eval_seeds) >= 1000
    if path.stem in RECIPES:
        spec = plan.agents[path.stem]
        assert (spec.training, spec.options) == RECIPES[path.stem]


@pytest.mark.long
@pytest.mark.parametrize("script", ["train", "evaluate", "compare", "benchmark"])
def test_scripts(script):
    text = subprocess.check_output([sys.executable, ROOT / "scripts" / f"{script}.py", "--help"], text=True)
    assert f"Usage: bess {script[:5]}" in text
