"""No stale result without a word."""

import os
import shutil
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

import bess_gym
from bess_agents import FixedTheta
from bess_agents.experiments.running import jobs
from tests.helpers import record

SAMPLES = Path(__file__).parents[1] / "samples"
RULE = "import gain\ndef make(env):\n    return lambda _: (gain.GAIN * {}, gain.GAIN * {})\n"


def edit_and_run(here, *flags):
    """Each edit keeps the file's size, and the factory's keeps its time too, as a quick one can."""
    for time_s, (theta, gain) in enumerate((((1, 0), 1.0), ((0, 1), 1.0), ((0, 1), 0.5))):
        here.write("edited.py", RULE.format(*theta))
        here.write("gain.py", f"GAIN = {gain}")
        os.utime("edited.py", (0, 0))
        os.utime("gain.py", (time_s, time_s))
        printed = here.bess("evaluate --agent edited.py:make --scenario pack.toml --rerun", *flags)
        report = Path(printed.partition("Report:")[2].split()[0])
        expected = record(FixedTheta, "pack.toml", theta=(gain * theta[0], gain * theta[1]))["reward"].sum()
        assert here.numbers(report.parent)["return"].item() == pytest.approx(expected)


def test_a_job_runs_the_source_that_it_carries(here):
    edit_and_run(here, "--jobs", "1")


@pytest.mark.long
def test_a_cluster_that_sees_the_file_runs_the_edit(here):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        edit_and_run(here, "--scheduler", cluster.scheduler_address)


def test_reuse_is_told_and_a_rerun_keeps_the_old(here):
    here.write(
        "reads.py", "import numpy\nTHETA = numpy.loadtxt('model')\ndef make(env): return lambda _: (THETA, 0)"
    )
    here.write("model", "1")
    command = "evaluate --agent reads:make --scenario pack.toml --seeds 0-1 --jobs 1 --out"
    assert "Reusing" not in here.bess(command, "out")
    old = here.numbers("out")
    here.write("model", "0")
    assert f"Reusing 2 stored episodes made by bess-gym {bess_gym.__version__}." in here.bess(command, "out")
    assert "Reusing" not in here.bess(command, "out", "--rerun")
    assert here.numbers("out")["return"][0] == pytest.approx(
        record(FixedTheta, "pack.toml", theta=(0, 0))["reward"].sum()
    )
    assert "Reusing 2" in here.bess(command, "out/earlier/1")
    pd.testing.assert_frame_equal(here.numbers("out/earlier/1"), old)


def test_releases_are_not_mixed_without_a_word(here):
    shutil.copytree(SAMPLES / "v1" / "results", "out")
    Path("out/episodes/scenario/rule/4.json").unlink()
    command = ("compare --jobs 1 --out out", str(SAMPLES / "v1" / "experiment.toml"))
    for _ in range(2):
        printed = here.bess(*command)
        for text in (printed, Path("out/report.html").read_text(encoding="utf-8")):
            assert "5 stored episodes made by bess-gym 0.1.0" in text
            assert "MIX RELEASES" in text
    episodes = here.numbers("out")
    assert episodes.version.tolist() == ["0.1.0", bess_gym.__version__, *["0.1.0"] * 4]
    assert episodes.efficiency.notna().sum() == 1
    assert "efficiency" not in printed  # One episode's figure would pass for the mean of two.


def test_a_version_1_folder_takes_the_plain_string(here):
    shutil.copytree(SAMPLES / "v1" / "results", "out")
    kept = here.stamps("out")
    agents = "--agent rule --agent saved --agent ppo --agent series"
    here.bess(f"compare --jobs 1 --out out {agents}", str(SAMPLES / "v1" / "experiment.toml"))
    assert kept.items() < here.stamps("out").items()


def test_version_2_results_reopen_whole(here):
    sample = SAMPLES / "v2" / "experiment"
    shutil.copytree(sample / "results", "out")
    with mock.patch.object(jobs, "open_pool") as pool:
        here.bess("compare --out out", str(sample / "experiment.toml"))
    assert not pool.called
    for name in ("episodes.csv", "life.csv"):
        stored = pd.read_csv(sample / name)
        pd.testing.assert_frame_equal(pd.read_csv(Path("out", name))[stored.columns], stored)
