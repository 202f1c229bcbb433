"""Where a run's files go, and writing them so that each is either whole or absent."""

import contextlib
import os
from pathlib import Path

from bess_agents.reports.results import Run
from bess_agents.reports.text import slug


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


def run_path(run: Run, suffix: str = "") -> Path:
    seed = "" if run.train_seed is None else f".seed{run.train_seed}"
    return Path(slug(run.scenario), slug(run.agent) + seed + suffix)
