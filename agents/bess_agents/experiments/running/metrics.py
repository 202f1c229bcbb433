"""An episode's metrics, as running totals. docs/experiments.md defines them."""

from collections import defaultdict

import numpy as np

from bess_agents.experiments.running.loop import Block
from bess_gym.physics.parameters import CURRENT, TEMPERATURE
from bess_gym.scenarios.scenario import Scenario

_MOST_TIMINGS = 4096


class Meter:
    """Adds up the blocks of a run of at most `steps` steps."""

    def __init__(self, scenario: Scenario, steps: int) -> None:
        self._scenario = scenario
        self._sums: dict[str, float] = defaultdict(float)
        self._peaks: dict[str, float] = defaultdict(float)
        self._steps = self._first_inside = self._last_outside = 0
        self._stride = -(-steps // _MOST_TIMINGS)
        self._last_a = np.zeros((1, scenario.n_cells))
        self._timings_s: list[float] = []

    def add(self, block: Block) -> None:
        columns, bands = block.columns, self._scenario.bands
        current_a = block.cells[:, CURRENT]
        change_a, self._last_a = np.diff(current_a, axis=0, prepend=self._last_a), current_a[-1:].copy()
        delivered_w, loss_w = columns["delivered_w"], columns["loss_w"]
        soc_outside = columns["max_soc_deviation"] > bands.soc
        temperature_outside = columns["max_temperature_deviation_k"] > bands.temperature_k
        for name, values in {
            "reward": columns["reward"],
            "lost": loss_w,
            "unmet": columns["unmet_w"],
            "demanded": np.abs(columns["demand_w"]),
            "served": np.maximum(delivered_w, 0),
            # What goes in: from the terminals in charge, and from the cells' store in discharge.
            "drawn": np.maximum(-delivered_w, 0) + np.maximum(delivered_w + loss_w, 0),
            "soc_outside": soc_outside,
            "temperature_outside": temperature_outside,
            "current": np.abs(current_a),
            "change": np.abs(change_a),
        }.items():
            self._sums[name] += values.sum()
        self._sums["failed"] += sum(each.get("failed_solves", 0) for each in block.diagnostics.values())
        for name, values in {
            "soc": columns["max_soc_deviation"],
            "temperature": columns["max_temperature_deviation_k"],
            "hottest": block.cells[:, TEMPERATURE],
        }.items():
            self._peaks[name] = np.maximum(self._peaks[name], values.max())

        outside = soc_outside | temperature_outside
        if not self._first_inside and not outside.all():
            self._first_inside = block.start + int(outside.argmin()) + 1
        if outside.any():
            self._last_outside = block.end - int(outside[::-1].argmax())
        self._timings_s += columns["decision_s"][-block.start % self._stride :: self._stride].tolist()
        self._steps = block.end

    def metrics(self) -> dict[str, float]:
        sums, steps, step_s = self._sums, self._steps, self._scenario.step_s
        hours = step_s / 3600
        metrics = {
            "return": sums["reward"],
            "mean_cost_w": -sums["reward"] / steps,
            "energy_lost_wh": sums["lost"] * hours,
            "unmet_energy_wh": sums["unmet"] * hours,
            "time_outside_soc_band_s": sums["soc_outside"] * step_s,
            "time_outside_temperature_band_s": sums["temperature_outside"] * step_s,
            "worst_soc_deviation": self._peaks["soc"],
            "worst_temperature_deviation_k": self._peaks["temperature"],
            "balanced": self._first_inside > 0,
            "time_to_balance_s": (self._first_inside or steps) * step_s,
            "last_outside_s": self._last_outside * step_s,
            "mean_current_change_a": sums["change"] / (steps * self._scenario.n_cells),
            "decision_time_s": np.nanmedian(self._timings_s),
            "failed_solves": sums["failed"],
            "served_fraction": max(1 - sums["unmet"] / sums["demanded"], 0) if sums["demanded"] else 1,
            "energy_served_wh": sums["served"] * hours,
            "efficiency": 1 - sums["lost"] / sums["drawn"] if sums["drawn"] else 1,
            "charge_throughput_ah": sums["current"] * hours,
            "hottest_temperature_k": self._peaks["hottest"],
        }
        return {name: float(value) for name, value in metrics.items()}
