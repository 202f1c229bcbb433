"""A pack's life: the demand repeated until the usable energy falls to the end of life."""

import math
import warnings
from typing import Any

import numpy as np

from bess_agents.experiments.notices import Notices
from bess_gym.scenarios.loads import count_steps
from bess_gym.scenarios.sanity import fitting_ageing_model
from bess_gym.scenarios.scenario import Scenario

YEAR_S = 365.25 * 86400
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
# A rough time for one step with a planner, and what one life may take. A life cannot be resumed halfway.
_STEP_S, _CELL_STEP_S = 60e-6, 1e-6
_LONG_S, _TOO_LONG_S = 1800, 6 * 3600


def life_steps(scenario: Scenario, years: float) -> int:
    return count_steps(years * YEAR_S, scenario.step_s)


def check_duration(scenario: Scenario, years: float) -> None:
    steps = life_steps(scenario, years)
    expected_s = steps * (_STEP_S + _CELL_STEP_S * scenario.n_cells)
    if expected_s > _LONG_S:
        longer = "longer steps, as with --step-s 300, " if scenario.step_s < 300 else ""
        message = (
            f"{years:g} years are {steps:,} steps of {scenario.step_s:g} s, which could take a planner "
            f"{expected_s / 3600:,.1f} hours for each seed; take {longer}fewer cells or fewer years"
        )
        if expected_s > _TOO_LONG_S:
            raise ValueError(message)
        warnings.warn(f"{message}.", stacklevel=1)


def with_ageing(scenario: Scenario, title: str, notices: Notices) -> Scenario:
    if scenario.ageing.model:
        return scenario
    model = fitting_ageing_model(scenario)
    notices.tell(
        f"It sets no [ageing] model, so the cells age by the {model!r} law, which fits their voltage.", title
    )
    return scenario.replace(ageing={"model": model})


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
