"""A results folder. Every file in it is either whole or absent. docs/experiments.md has the layout."""

import contextlib
import io
import itertools
import json
import os
import pickle
import shutil
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock, Timeout

import bess_gym
from bess_agents.experiments.definition.plan import Plan
from bess_agents.reports.files import run_path, write_atomically
from bess_agents.reports.results import Run
from bess_agents.rl.training import Checkpoint
from bess_gym.settings import check_version

# In version 2, each episode names the release that made it. In version 3, a life goes on to the horizon.
FORMAT_VERSION = 3
_RECORD = "experiment.json"
_OF_RUNS = ("models", "checkpoints", "episodes")
_REPORTS = (
    *("figures", "tensorboard", "episodes.csv", "summary.csv", "curves.csv", "life.csv"),
    *("horizon.csv", "report.html", "failures.txt"),
)


class Episode(NamedTuple):
    metrics: dict[str, float]
    trace: dict[str, np.ndarray]  # Empty unless it was asked for.


class Stored(NamedTuple):
    metrics: dict[str, float]
    version: str  # of the bess-gym that made it
    warnings: list[str]


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.record: dict[str, Any] = {}  # The settings and versions that the folder was begun with.

    @contextlib.contextmanager
    def claim(self, plan: Plan) -> Iterator[None]:
        """Lock the folder for this plan. Another plan's folder is refused."""
        self._read_record(plan)
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / ".lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            print(f"Waiting for another run that is writing to {self.folder}", file=sys.stderr)
            lock.acquire()
        try:
            self.record = self._read_record(plan) or self._write_record(plan.record())
            yield
        finally:
            lock.release()

    def set_aside(self, plan: Plan, runs: Iterable[Run]) -> Path | None:
        """Move what these runs have stored into a new folder, with the reports on it. Return that folder."""
        paths = [
            path
            for run in runs
            for kind, suffix in zip(_OF_RUNS, (".zip", ".pickle", ""), strict=True)
            if (path := self.path(kind, run, suffix)).exists()
        ]
        if not paths:
            return None
        places = (self.folder / "earlier" / str(number) for number in itertools.count(1))
        earlier = next(place for place in places if not place.exists())
        earlier.mkdir(parents=True)
        shutil.copy(self.folder / _RECORD, earlier)
        for path in (*paths, *(self.folder / name for name in _REPORTS)):
            if path.exists():
                os.renames(path, earlier / path.relative_to(self.folder))
        if not any((self.folder / kind).exists() for kind in _OF_RUNS):
            self.record = self._write_record(plan.record())
        return earlier

    def _write_record(self, record: dict[str, Any]) -> dict[str, Any]:
        record = record | {"format_version": FORMAT_VERSION}
        write_atomically(self.folder / _RECORD, json.dumps(record, indent=1, default=str))
        return record

    def _read_record(self, plan: Plan) -> dict[str, Any] | None:
        advice = "choose another --out, or leave it out"
        if self.folder.is_file():
            raise ValueError(f"{self.folder} is a file; {advice}")
        taken = [name for name in (*_OF_RUNS, *_REPORTS) if (self.folder / name).exists()]
        path = self.folder / _RECORD
        if not path.exists():
            if taken:
                raise ValueError(f"{self.folder} already holds {taken[0]}, which is not this run's; {advice}")
            return None
        record = _read_json(path)
        if record is None or "fingerprint" not in record:
            raise ValueError(f"{path} is damaged, or not from bess-gym; {advice}")
        check_version(record.get("format_version"), FORMAT_VERSION, path)
        is_former = record["versions"]["bess-gym"].startswith("0.1.")
        if record["fingerprint"] not in (plan.fingerprint(), plan.fingerprint(is_former)):
            raise ValueError(f"{self.folder} holds the results of a different experiment; {advice}")
        return record

    def path(self, kind: str, run: Run, suffix: str = "") -> Path:
        return self.folder / kind / run_path(run, suffix)

    def episode(self, run: Run, seed: int) -> Stored | None:
        data = _read_json(self.path("episodes", run) / f"{seed}.json")
        if data is None:
            return None
        return Stored(
            data, data.pop("version", self.record["versions"]["bess-gym"]), data.pop("warnings", [])
        )

    def trace(self, run: Run) -> dict[str, np.ndarray]:
        path = self.path("episodes", run) / "trace.npz"
        if not path.exists():
            return {}
        with np.load(path) as arrays:
            return dict(arrays)

    def save_episode(self, run: Run, seed: int, episode: Episode, said: list[str]) -> None:
        if self.record["format_version"] < FORMAT_VERSION:
            self.record = self._write_record(self.record)
        if episode.trace:
            buffer = io.BytesIO()
            np.savez_compressed(buffer, **episode.trace)  # type: ignore[arg-type]
            write_atomically(self.path("episodes", run) / "trace.npz", buffer.getvalue())
        data = {**episode.metrics, "version": bess_gym.__version__, "warnings": said}
        write_atomically(self.path("episodes", run) / f"{seed}.json", json.dumps(data))
        self.paused_path(run, seed).unlink(missing_ok=True)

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
        return _read_pickle(self.path("checkpoints", run, ".pickle"), run) or Checkpoint()

    def save_checkpoint(self, run: Run, checkpoint: Checkpoint) -> None:
        _write_pickle(self.path("checkpoints", run, ".pickle"), checkpoint)

    def paused_path(self, run: Run, seed: int) -> Path:
        return self.path("episodes", run) / f"{seed}.pickle"

    def paused(self, run: Run, seed: int) -> tuple[bytes | None, list[str]]:
        """A life that is under way, and its warnings so far."""
        return _read_pickle(self.paused_path(run, seed), run) or (None, [])

    def save_paused(self, run: Run, seed: int, paused: bytes, said: list[str]) -> None:
        _write_pickle(self.paused_path(run, seed), (paused, said))


def _write_pickle(path: Path, value: Any) -> None:
    write_atomically(path, bess_gym.__version__.encode() + b"\n" + pickle.dumps(value))


def _read_pickle(path: Path, run: Run) -> Any:
    """Work under way holds private classes, so that of another release is not used."""
    if path.exists():
        version, _, pickled = path.read_bytes().partition(b"\n")
        if version == bess_gym.__version__.encode():
            return pickle.loads(pickled)
        warnings.warn(f"{run.label} was begun with another release, and starts again.", stacklevel=1)
    return None


def _read_json(path: Path) -> dict[str, Any] | None:
    try:
        data = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return data if isinstance(data, dict) else None
