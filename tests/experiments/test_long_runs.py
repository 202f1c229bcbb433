"""Interrupted, failing, simultaneous and distributed runs."""

import contextlib
import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import psutil
import pytest
from pandas.testing import assert_frame_equal

from bess_agents.experiments.running import jobs

pytestmark = pytest.mark.slow
# A shell's background job ignores Ctrl-C, and would pass that on.
HEED_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
BESS = [sys.executable, "-c", f"{HEED_CTRL_C}; from bess_agents.cli import main; main()"]
# An agent that does what a file named in its options says, on seed 1.
TRICKY = """
import os, pathlib, time

def make(env, seed, orders):
    orders = pathlib.Path(orders)
    if seed == 1 and orders.exists():
        order = orders.read_text()
        if order == "raise":
            raise RuntimeError("on purpose")
        if order == "wait":
            orders.with_name("waiting").touch()
            time.sleep(600)
        if order == "die once":
            orders.unlink()
        os._exit(1)
    return lambda observation: (0.1, 0.1)
"""


def with_tricky_agent(here, order, learner=False):
    module = "tricky_" + here.folder.name.replace("-", "_")
    here.write(f"{module}.py", TRICKY)
    here.write("orders", order)
    tricky = f"[agents.tricky]\nuse = '{module}:make'\noptions = {{ orders = '{here.folder / 'orders'}' }}\n"
    here.experiment("[agents.fixed]\n" + tricky, learner)


def until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextlib.contextmanager
def running(*command, **options):
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, start_new_session=True, **output | options) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_finishes_and_keeps(here, episodes):
    kept = here.stamps("out")
    Path("orders").unlink(missing_ok=True)
    here.bess("compare trial.toml --out out --jobs 1")
    assert 0 < len(kept) < episodes == len(here.numbers("out"))
    assert kept.items() <= here.stamps("out").items()


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", ["ctrl-c", "kill -9"])
def test_a_stopped_run_is_finished_by_the_same_command(here, stop):
    with_tricky_agent(here, "wait")
    with running(*BESS, "compare", "trial.toml", "--out", "out", "--jobs", "2") as process:
        until(lambda: Path("waiting").exists() and here.stamps("out"))
        workers = psutil.Process(process.pid).children()
        if stop == "ctrl-c":
            os.killpg(process.pid, signal.SIGINT)
        else:
            process.kill()
        printed = process.communicate(timeout=60)[0]  # It ends only when the workers have gone too.
    assert len(workers) >= 2
    assert process.returncode != 0
    assert "Traceback" not in printed
    assert_finishes_and_keeps(here, 6)


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_training_resumes_after_a_full_disk_to_the_same_numbers(here, monkeypatch, algorithm):
    off_policy = (
        "[agents.sac]\noptions = { learning_starts = 8, batch_size = 8, buffer_size = 100 }\n"
        "training = { steps = 96, n_envs = 2, action_repeat = 2, checkpoints = 3 }\n"
    )
    here.experiment(off_policy * (algorithm == "sac"), learner=algorithm == "ppo")
    command = "train trial.toml --jobs 1 --seed 0 --eval-seeds 0 --out"
    here.bess(command, "whole")
    writes = iter(range(3))  # The record, the first checkpoint and its curve.

    def fill_up(_):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        assert "No space left" in here.bess(command, "out", fails=True)
    assert not list(Path("out").rglob(".partial"))
    with mock.patch.object(jobs, "advance", wraps=jobs.advance) as segments:
        here.bess(command, "out")
    assert segments.call_count == 2
    assert_frame_equal(here.numbers("out"), here.numbers("whole"), check_exact=True)
    assert not Path("out/checkpoints").exists()


@pytest.mark.parametrize(
    ("order", "jobs", "cause"),
    [("raise", 1, "on purpose"), pytest.param("die", 2, "worker was lost", marks=pytest.mark.long)],
)
def test_one_failed_job_does_not_lose_the_others(here, order, jobs, cause):
    with_tricky_agent(here, order)
    assert cause in here.bess(f"compare trial.toml --out out --jobs {jobs}", fails=True)
    assert len(here.numbers("out")) == 5
    assert cause in Path("out/report.html").read_text(encoding="utf-8")
    assert_finishes_and_keeps(here, 6)
    assert not Path("out/failures.txt").exists()


def test_no_run_overwrites_another(here):
    command = "evaluate --agent fixed --scenario pack.toml"
    here.bess(command, "--out", "out")
    kept = here.stamps("out")
    assert "different experiment" in here.bess(command, "--out", "out", "--seed", "1", fails=True)
    here.write("report.html", "mine")
    assert "already holds report.html" in here.bess(command, "--out", ".", fails=True)
    here.bess(command)
    here.write("pack.toml", Path("pack.toml").read_text().replace("4", "5"))
    here.bess(command)
    assert len(list(Path("runs").iterdir())) == 2
    assert here.stamps("out") == kept


@pytest.mark.long
def test_a_simultaneous_run_waits_its_turn(here):
    with_tricky_agent(here, "wait")
    command = (*BESS, "compare", "trial.toml", "--out", "out", "--jobs", "1")
    with running(*command) as first:
        until(Path("waiting").exists)
        with running(*command) as second:
            assert "Waiting for another run" in second.stdout.readline()
            Path("orders").unlink()
            first.kill()
            printed = second.communicate(timeout=240)[0]
    assert second.returncode == 0, printed
    assert len(here.numbers("out")) == 6


@pytest.mark.long
def test_a_dask_cluster_gives_the_local_results_though_a_worker_dies(here, tmp_path_factory):
    from distributed import Client

    with_tricky_agent(here, "die once", learner=True)
    elsewhere = tmp_path_factory.mktemp("cluster")
    address_file = elsewhere / "scheduler.json"
    common = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    common += ("--scheduler-file", str(address_file))
    options = {"cwd": elsewhere, "stdout": subprocess.DEVNULL}
    dask = (sys.executable, "-m", "dask")
    with contextlib.ExitStack() as stack:
        stack.enter_context(running(*dask, "scheduler", "--port", "0", *common, **options))
        worker = (*dask, "worker", "--nthreads", "1", "--no-nanny", *common)
        workers = [stack.enter_context(running(*worker, **options)) for _ in range(2)]
        until(address_file.exists)
        with Client(scheduler_file=str(address_file), set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        here.bess("compare trial.toml --out cluster --train-seeds 0 --scheduler", address)
        assert sorted(each.poll() is None for each in workers) == [False, True]
    here.bess("compare trial.toml --out local --train-seeds 0 --jobs 1")
    assert_frame_equal(here.numbers("cluster"), here.numbers("local"), check_exact=True)
