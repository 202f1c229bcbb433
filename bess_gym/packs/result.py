"""`PackFit`: a fitted string, its replay of a log, and its files."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from bess_gym.cells.cell import Cell
from bess_gym.cells.replay import Replay
from bess_gym.packs.estimation import solve
from bess_gym.packs.guess import MedianCell
from bess_gym.packs.logs import PackLog
from bess_gym.packs.scenario import Energy, energy
from bess_gym.packs.timeline import String, Timeline
from bess_gym.packs.unknowns import Unknowns
from bess_gym.scenarios.scenario import FORMAT_VERSION as SCENARIO_VERSION
from bess_gym.scenarios.scenario import Scenario

FORMAT_VERSION = 1
_FEWEST_ROWS, _MOST_CELLS = 30, 1000


def check_logs(logs: PackLog | Iterable[PackLog]) -> list[PackLog]:
    """The logs as a list, without repeats, if they are of one pack and can be fitted."""
    listed = list(logs) if isinstance(logs, Iterable) and not isinstance(logs, str) else [logs]
    if not listed or not all(isinstance(log, PackLog) for log in listed):
        raise ValueError(f"a pack's logs must be as read_pack_log returns them, not {logs!r:.60}")
    for log in listed:
        if len(log.labels) != len(listed[0].labels):
            raise ValueError(
                f"{log.name} has {len(log.labels)} cells, but {listed[0].name} has {len(listed[0].labels)}"
            )
        if log.time_s.size < _FEWEST_ROWS or len(log.labels) > _MOST_CELLS:
            raise ValueError(
                f"a fit needs at least {_FEWEST_ROWS} rows and at most {_MOST_CELLS:,} cells, unlike {log}"
            )
    return list(dict.fromkeys(listed))


@dataclass(frozen=True, eq=False, repr=False)
class PackFit:
    """What `fit_pack` found.

    Attributes:
        cells: A row for each cell, in the order of the log's columns: `capacity_ah`, `resistance_ohm` (in
            series, at half charge) and `soc` (at the first row of the first log). Each is followed by its
            standard error: `capacity_error_ah`, `resistance_error_ohm` and `soc_error`. What the logs cannot
            tell is NaN.
        differences: Each cell against the pack's mean, with errors that leave out what all cells share.
            `capacity` and `resistance` are relative, and `soc` is a difference. Each has its `…_error`.
        notes: What was assumed, and what the logs cannot tell.
        logs: Those that were fitted.
    """

    cells: pd.DataFrame
    differences: pd.DataFrame
    notes: tuple[str, ...]
    logs: list[PackLog]
    _string: String
    _settings: dict[str, Any] | None

    @property
    def cell(self) -> Cell:
        """The cells' type."""
        return self._string.cell

    @cached_property
    def scenario(self) -> Scenario | None:
        """These cells, as at the first row, under full cycles. None if not even their size is known."""
        if self._settings is None:
            return None
        return Scenario().replace(
            **{**self._settings, "cells": {**self._settings["cells"], "type": self.cell}}
        )

    @cached_property
    def energy(self) -> Energy | None:
        """`cells_wh`, `string_wh` and `balanced_wh`. None if the logs tell no capacity or no SoC."""
        is_told = self.cells[["capacity_ah", "soc"]].notna().any().all()
        return energy(self.scenario) if is_told and self.scenario else None

    def replay(self, log: PackLog) -> Replay:
        """Simulate the fitted cells under a log's current.

        The cells keep their fitted values and their balance. Only the string's one charge is matched to the
        log's voltages: at its start, after each gap, and once a cycle.

        Args:
            log: Of this pack, from `read_pack_log`.

        Returns:
            `time_s`; and `voltage_v`, `temperature_k` and `soc`, each of the shape of the log's voltages.
        """
        check_logs([self.logs[0], log])
        timeline, string = Timeline([log]), self._string
        capacity_ah = float(np.median(string.capacity_ah))
        soc, uncounted_ah = MedianCell(timeline, self.cell, float(np.median(string.resistance))).locate(
            capacity_ah
        )
        string = replace(
            string, soc=string.soc + (soc - np.median(string.soc)) * capacity_ah / string.capacity_ah
        )
        uncounted_ah = solve(Unknowns(timeline, string, uncounted_ah, "charge")).uncounted_ah
        return Replay(log.time_s, *timeline.run(string, uncounted_ah, np.arange(log.time_s.size)))

    def save(self, folder: "str | os.PathLike[str]", *, overwrite: bool = False) -> None:
        """Write `scenario.toml`, its type `cell.toml`, the table `cells.csv`, and `fit.json` with the notes.

        Args:
            folder: Made if it is absent. A name such as `x.toml` is taken as the scenario's, and the other
                files go beside it as `x.cell.toml` and so on.
            overwrite: Whether to replace files that exist.
        """
        paths = output_paths(folder, overwrite)
        record = {
            "format_version": FORMAT_VERSION,
            "logs": [log.name for log in self.logs],
            "labels": self.logs[0].labels,
            "notes": self.notes,
            "energy": self.energy and self.energy._asdict(),
        }
        texts = {
            "cells.csv": self.cells.to_csv(index_label="cell", float_format="%.6g", lineterminator="\n"),
            "fit.json": json.dumps(record, indent=2) + "\n",
        }
        if self._settings:
            cells = {"type": paths["cell.toml"].name, **self._settings["cells"]}
            comments = "".join(f"# {''.join(filter(str.isprintable, note))}\n" for note in self.notes)
            texts["cell.toml"] = self.cell.to_toml()
            texts["scenario.toml"] = comments + tomli_w.dumps(
                {"format_version": SCENARIO_VERSION, **self._settings, "cells": cells}
            )
        paths["fit.json"].parent.mkdir(parents=True, exist_ok=True)
        for name, path in paths.items():
            if name in texts:
                path.write_bytes(texts[name].encode(errors="replace"))
            else:  # It would be of an earlier fit.
                path.unlink(missing_ok=True)

    def __repr__(self) -> str:
        return f"PackFit({len(self.cells)} cells of {self.cell.name!r})"


def output_paths(folder: "str | os.PathLike[str]", overwrite: bool) -> dict[str, Path]:
    """Where each of a fit's files goes, by its usual name, once it is clear that nothing is in the way."""
    folder = Path(folder).expanduser()
    paths = {
        name: folder / name for name in ("scenario.toml", "cell.toml", "cells.csv", "fit.json", "report.html")
    }
    if folder.suffix.lower() == ".toml":
        paths = {name: folder.with_suffix(f".{name}") for name in paths}
        paths |= {"scenario.toml": folder, "report.html": folder.with_suffix(".html")}
    for path in paths.values():
        if path.is_dir() or path.parent.is_file():
            raise ValueError(f"{path} cannot be written: a folder or a file is in its way")
        if path.exists() and not overwrite:
            raise ValueError(
                f"{path} already exists; choose another place, or set `overwrite` (`--overwrite`)"
            )
    return paths
