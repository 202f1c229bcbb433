"""A results folder. Every file in it is either whole or absent. docs/experiments.md has the layout."""

import contextlib
import io
import json
import os
import pickle
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

import bess_gym
from bess_agents.experiments.evaluation import Episode
from bess_agents.experiments.plan import Plan, Run
from bess_agents.reports.text import slug
from bess_agents.rl.training import Checkpoint
from bess_gym.settings import check_version

FORMAT_VERSION = 1
_RECORD = "experiment.json"
_OUTPUTS = (
    *("episodes", "models", "checkpoints", "figures", "tensorboard"),
    *("episodes.csv", "summary.csv", "curves.csv", "report.html", "failures.txt"),
)


def write_atomically(path: Path, data: bytes | str) -> None:
    partial = path.with_name(".partial")  # The folder's lock makes us its only writer.
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data.encode(errors="replace") if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def run_path(run: Run) -> Path:
    suffix = "" if run.train_seed is None else f".seed{run.train_seed}"
    return Path(slug(run.scenario), slug(run.agent) + suffix)


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextlib.contextmanager
    def claim(self, plan: Plan) -> Iterator[dict[str, Any]]:
        """Lock the folder for this plan, and yield its record. Another plan's folder is refused."""
        self._read_record(plan)
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / ".lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            print(f"Waiting for another run that is writing to {self.folder}", file=sys.stderr)
            lock.acquire()
        try:
            record = self._read_record(plan)
            if record is None:
                record = {"format_version": FORMAT_VERSION, **plan.record()}
                write_atomically(self.folder / _RECORD, json.dumps(record, indent=1, default=str))
            elif (started := record["versions"]["bess-gym"]) != bess_gym.__version__:
                warnings.warn(f"{self.folder} keeps its results from bess-gym {started}.", stacklevel=1)
            yield record
        finally:
            lock.release()

    def _read_record(self, plan: Plan) -> dict[str, Any] | None:
        advice = "choose another --out, or leave it out"
        if self.folder.is_file():
            raise ValueError(f"{self.folder} is a file; {advice}")
        taken = [name for name in _OUTPUTS if (self.folder / name).exists()]
        path = self.folder / _RECORD
        if not path.exists():
            if taken:
                raise ValueError(f"{self.folder} already holds {taken[0]}, which is not this run's; {advice}")
            return None
        record = _read_json(path)
        if record is None or "fingerprint" not in record:
            raise ValueError(f"{path} is damaged, or not from bess-gym; {advice}")
        check_version(record.get("format_version"), FORMAT_VERSION, path)
        if record["fingerprint"] != plan.fingerprint():
            raise ValueError(f"{self.folder} holds the results of a different experiment; {advice}")
        return record

    def path(self, kind: str, run: Run, suffix: str = "") -> Path:
        return self.folder / kind / f"{run_path(run)}{suffix}"

    def metrics(self, run: Run, seed: int) -> dict[str, float] | None:
        return _read_json(self.path("episodes", run) / f"{seed}.json")

    def trace(self, run: Run) -> dict[str, np.ndarray]:
        path = self.path("episodes", run) / "trace.npz"
        if not path.exists():
            return {}
        with np.load(path) as arrays:
            return dict(arrays)

    def save_episode(self, run: Run, seed: int, episode: Episode) -> None:
        if episode.trace:
            buffer = io.BytesIO()
            np.savez_compressed(buffer, **episode.trace)  # type: ignore[arg-type]
            write_atomically(self.path("episodes", run) / "trace.npz", buffer.getvalue())
        write_atomically(self.path("episodes", run) / f"{seed}.json", json.dumps(episode.metrics))

    def model(self, run: Run) -> bytes | None:
        path = self.path("models", run, ".zip")
        return path.read_bytes() if path.exists() else None

    def save_model(self, run: Run, saved: bytes) -> None:
        write_atomically(self.path("models", run, ".zip"), saved)
        checkpoint = self.path("checkpoints", run, ".pickle")
        checkpoint.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # It stops at the first folder that is not empty.
            os.removedirs(checkpoint.parent)

    def checkpoint(self, run: Run) -> Checkpoint:
        """The last checkpoint. It holds private classes, so that of another release is not used."""
        path = self.path("checkpoints", run, ".pickle")
        if path.exists():
            version, _, pickled = path.read_bytes().partition(b"\n")
            if version == bess_gym.__version__.encode():
                return pickle.loads(pickled)
            warnings.warn(f"{run.label} was begun with another release, and starts again.", stacklevel=1)
        return Checkpoint()

    def save_checkpoint(self, run: Run, checkpoint: Checkpoint) -> None:
        data = bess_gym.__version__.encode() + b"\n" + pickle.dumps(checkpoint)
        write_atomically(self.path("checkpoints", run, ".pickle"), data)


def _read_json(path: Path) -> dict[str, Any] | None:
    try:
        data = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return data if isinstance(data, dict) else None
