"""A pack's life: the demand repeated until the usable energy falls to the end of life."""

import math
from typing import Any

import numpy as np

from bess_agents.experiments.definition.scenarios import YEAR_S, life_steps

_SAMPLES = 1000
_LONGEST_GAP_S = 7 * 86400  # between two samples
_COLUMNS = (
    "years",
    "usable_energy_wh",
    "served_wh",
    "least_capacity_ah",
    "mean_capacity_ah",
    "most_capacity_ah",
)


class Life:
    def __init__(self, env: Any, years: float) -> None:
        self._env, self._years, scenario = env, years, env.scenario
        self.steps = life_steps(scenario, years)
        self._longest_gap = math.ceil(min(self.steps / _SAMPLES, _LONGEST_GAP_S / scenario.step_s))
        self._rows: list[tuple[float, ...]] = []
        self._end_wh = scenario.ageing.end_of_life * env.usable_energy_wh
        self._due = 0
        if self.is_over(0, 0.0):
            raise ValueError("the pack has no usable energy when its life starts")

    def steps_to_sample(self, step: int) -> int:
        return self._due - step

    def is_over(self, step: int, served_wh: float) -> bool:
        """Take a sample if one is due, and tell whether the pack has reached its end of life."""
        if step < min(self._due, self.steps):
            return False
        # Closer together at first, so that a short life is timed as well as a long one.
        self._due, usable_wh = step + min(step // 100 + 1, self._longest_gap), self._env.usable_energy_wh
        capacity_ah, years = self._env.state.capacity_ah, step * self._env.scenario.step_s / YEAR_S
        self._rows.append(
            (years, usable_wh, served_wh, capacity_ah.min(), capacity_ah.mean(), capacity_ah.max())
        )
        return bool(usable_wh <= self._end_wh)

    def finish(self) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """The life's metrics, and its samples."""
        rows = np.array(self._rows)
        worn_out = rows[-1, 1] <= self._end_wh
        if worn_out:  # Between the last two samples.
            rows[-1] += (rows[-2] - rows[-1]) * (self._end_wh - rows[-1, 1]) / (rows[-2, 1] - rows[-1, 1])
        metrics = {
            "life_years": min(rows[-1, 0], self._years),
            "worn_out": worn_out,
            "energy_served_wh": rows[-1, 2],
            "first_usable_energy_wh": rows[0, 1],
            "usable_energy_left": rows[-1, 1] / rows[0, 1],
        }
        kept = rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLES).round().astype(int))]
        samples = {f"life_{name}": values for name, values in zip(_COLUMNS, kept.T, strict=True)}
        return {name: float(value) for name, value in metrics.items()}, samples
