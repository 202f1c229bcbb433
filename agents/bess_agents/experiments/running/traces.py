"""An episode step by step: thinned for the figures, or whole for users."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from bess_agents.experiments.running.loop import Block, Loop
from bess_gym.physics.parameters import ACTIVE, CURRENT, SOC, TEMPERATURE
from bess_gym.scenarios.scenario import Scenario

_MOST_SAMPLES = 3600
_MOST_VALUES = 50_000_000  # of a whole trace: 400 MB
_SAMPLED = ("reward", "loss_w", "demand_w", "delivered_w")
_MOST_SHOWN_CELLS = 100
_SHOWN = {"soc": SOC, "temperature_k": TEMPERATURE, "current_a": CURRENT}
_DEVIATIONS = ("max_soc_deviation", "max_temperature_deviation_k")


class Tracer:
    """Samples the first pass of the demand, in a size that depends neither on it nor on the pack."""

    def __init__(self, scenario: Scenario, on_rule: bool) -> None:
        self._scenario, self._steps, self._on_rule = scenario, 0, on_rule
        self.stride = -(-scenario.episode_steps // _MOST_SAMPLES)
        self._samples: dict[str, list[np.ndarray]] = defaultdict(list)
        self._diagnostics: dict[int, dict[str, float]] = {}
        # Over all the steps up to the next sample, so that no peak falls between two.
        self._spans = {name: np.zeros(_MOST_SAMPLES) for name in (*_DEVIATIONS, "mean_reward")}

    def add(self, block: Block) -> None:
        count = min(block.end, self._scenario.episode_steps) - block.start
        if count <= 0:
            return
        self._steps, spans = block.start + count, np.arange(block.start, block.start + count) // self.stride
        for name in _DEVIATIONS:
            np.maximum.at(self._spans[name], spans, block.columns[name][:count])
        np.add.at(self._spans["mean_reward"], spans, block.columns["reward"][:count])

        taken = slice(-block.start % self.stride, count, self.stride)
        for k in block.diagnostics.keys() & range(count)[taken]:
            self._diagnostics[spans[k]] = block.diagnostics[k]
        series = {name: block.columns[name][taken].copy() for name in _SAMPLED}
        series["theta"], cells = block.theta[taken].astype(np.float32), block.cells[taken]
        active, shown = cells[:, ACTIVE], slice(None, None, -(-cells.shape[2] // _MOST_SHOWN_CELLS))
        for name, row in _SHOWN.items():
            series[name] = np.where(active[:, shown], cells[:, row, shown], np.nan).astype(np.float32)
            with np.errstate(invalid="ignore"):  # NaN once every cell is bypassed
                series[f"mean_{name}"] = (cells[:, row] * active).sum(axis=1) / active.sum(axis=1)
        for name, values in series.items():
            self._samples[name].append(values)

    def finish(self) -> dict[str, np.ndarray]:
        starts = np.arange(0, self._steps, self.stride)
        trace = {name: np.concatenate(parts) for name, parts in self._samples.items()}
        trace |= {name: values[: len(starts)] for name, values in self._spans.items()}
        trace["mean_reward"] /= np.diff(starts, append=self._steps)
        reports = [self._diagnostics.get(k, {}) for k in range(len(starts))]
        for name in dict.fromkeys(name for each in reports for name in each):
            trace[f"planner/{name}"] = np.array([each.get(name, np.nan) for each in reports], np.float32)
        trace |= {"on_rule": np.array(True)} if self._on_rule else {}
        return trace | {"step": starts + 1, "time_s": (starts + 1) * self._scenario.step_s}


def whole_trace(loop: Loop, cells: Sequence[int] | None, every: int) -> tuple[pd.DataFrame, float]:
    """A row for each `every` steps of one episode, and the episode's return."""
    scenario = loop.env.scenario
    n, steps = scenario.n_cells, scenario.episode_steps
    chosen = np.arange(n) if cells is None else np.array(list(cells), None if len(cells) else int)
    if chosen.ndim != 1 or chosen.dtype.kind not in "iu" or ((chosen < 0) | (chosen >= n)).any():
        raise ValueError(f"cells must be a list of numbers from 0 to {n - 1}, not {cells!r:.60}")
    if not isinstance(every, int | np.integer) or not 1 <= every <= steps:
        raise ValueError(f"every must be a whole number from 1 to {steps:,}, not {every!r}")
    state = loop.env.state
    fields = [each.name for each in dataclasses.fields(state) if np.shape(getattr(state, each.name)) == (n,)]
    rows, total = steps // every, 0.0
    if (size := rows * (len(fields) * len(chosen) + 20)) > _MOST_VALUES:
        raise ValueError(
            f"the trace would hold {size:,} values, and the limit is {_MOST_VALUES:,}; "
            "take fewer cells, as with cells=[0, 1], or fewer steps, as with every=10"
        )
    per_cell = {name: np.empty((rows, len(chosen)), getattr(state, name).dtype) for name in fields}
    per_step: dict[str, Any] = defaultdict(lambda: np.full(rows, np.nan))
    for block in tqdm(loop.blocks(steps, lambda _: 1), "trace", steps, False, disable=None, delay=1):
        total += block.columns["reward"][0]
        row, skipped = divmod(block.start + 1, every)
        if not skipped:
            state, theta = loop.env.state, {f"theta_{k}": each for k, each in enumerate(block.theta[0], 1)}
            for name, table in per_cell.items():
                table[row - 1] = getattr(state, name)[chosen]
            values = {name: column[0] for name, column in block.columns.items()}
            values |= {name: value for name, value in theta.items() if not np.isnan(value)}
            for name, value in (values | block.diagnostics.get(0, {})).items():
                per_step[name][row - 1] = value
    parts = {name: pd.DataFrame({"": values}) for name, values in per_step.items() if name not in per_cell}
    parts |= {name: pd.DataFrame(table, columns=chosen, copy=False) for name, table in per_cell.items()}
    trace = pd.concat(parts, axis=1, names=["quantity", "cell"])
    trace.index = pd.Index(np.arange(1, rows + 1) * every * scenario.step_s, name="time_s")
    return trace, total
