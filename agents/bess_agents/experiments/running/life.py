"""A pack over some years of a repeated demand: its first life, and all that it serves up to the horizon."""

import math
import warnings
from typing import Any

import numpy as np

from bess_agents.experiments.definition.scenarios import YEAR_S, life_steps
from bess_agents.experiments.running.costs import Ledger
from bess_agents.experiments.running.loop import Block
from bess_agents.reports.numbers import figure
from bess_gym.scenarios.prices import REPLACED_AT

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
# A demand is unbalanced if it draws, or puts back, so many times the other. Some surplus covers the losses.
_MOST_DRAWN, _MOST_PUT_BACK = 1.02, 1.25
_LEAST_SERVED = 0.75


class Life:
    """Samples the pack of `env` as it ages, and gives it new cells when it falls to half of its energy."""

    def __init__(self, env: Any, years: float) -> None:
        self._env, self._years, scenario = env, years, env.scenario
        self.steps = life_steps(scenario, years)
        self._longest_gap = math.ceil(min(self.steps / _SAMPLES, _LONGEST_GAP_S / scenario.step_s))
        self._rows: list[tuple[float, ...]] = []
        self._first_wh, self._due = env.usable_energy_wh, 0
        if self._first_wh <= 0:
            raise ValueError("the pack has no usable energy when its life starts")
        self._end_wh = scenario.ageing.end_of_life * self._first_wh
        self._ledger = Ledger(scenario, env.state.capacity_ah.sum())
        self._first_life = 0  # how many samples it has, once it is over
        self._served_share = 1.0  # of what was asked in that life
        self._sample(0)

    @property
    def worn_out(self) -> bool:
        """Whether the first cells have reached their end of life."""
        return self._first_life > 0

    def steps_to_sample(self, step: int) -> int:
        return self._due - step

    def add(self, block: Block) -> None:
        self._ledger.add(block)
        if block.end >= min(self._due, self.steps):
            self._sample(block.end)

    def _sample(self, step: int) -> None:
        # Closer together at first, so that a short life is timed as well as a long one.
        self._due = step + min(step // 100 + 1, self._longest_gap)
        usable_wh, total_ah = self._record(step)
        if not self.worn_out:
            totals = self._ledger.totals
            self._served_share = totals["served_wh"] / totals["asked_wh"] if totals["asked_wh"] else 1.0
            self._first_life = len(self._rows) if usable_wh <= self._end_wh else 0
        # An end of life that is set below a half is reached first.
        replaced = usable_wh <= min(REPLACED_AT * self._first_wh, self._end_wh) and step < self.steps
        self._ledger.wear(step, total_ah, replaced)
        if replaced:
            self._env.packs.renew(0)
            self._record(step)

    def _record(self, step: int) -> tuple[float, float]:
        usable_wh, capacity_ah = self._env.usable_energy_wh, self._env.state.capacity_ah
        years, total_ah = step * self._env.scenario.step_s / YEAR_S, capacity_ah.sum()
        spread_ah = (capacity_ah.min(), total_ah / len(capacity_ah), capacity_ah.max())
        self._rows.append((years, usable_wh, self._ledger.totals["served_wh"], *spread_ah))
        return usable_wh, total_ah

    def finish(self) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """The metrics and the samples."""
        self._check_demand()
        horizon = np.array(self._rows)
        life = horizon[: self._first_life or None].copy()
        if self.worn_out:  # Between the last two samples.
            life[-1] += (life[-2] - life[-1]) * (self._end_wh - life[-1, 1]) / (life[-2, 1] - life[-1, 1])
        metrics = {
            "life_years": min(life[-1, 0], self._years),
            "worn_out": self.worn_out,
            "energy_served_wh": life[-1, 2],
            "first_usable_energy_wh": self._first_wh,
            "usable_energy_left": life[-1, 1] / self._first_wh,
            "horizon_usable_energy_wh": horizon[-1, 1],
        } | self._ledger.metrics()
        samples: dict[str, np.ndarray] = {}
        for span, rows in (("life", life), ("horizon", horizon)):
            kept = rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLES).round().astype(int))]
            samples |= {f"{span}_{name}": values for name, values in zip(_COLUMNS, kept.T, strict=True)}
        return {name: float(value) for name, value in metrics.items()}, samples

    def _check_demand(self) -> None:
        asked_wh, offered_wh = (self._ledger.totals[name] for name in ("asked_wh", "offered_wh"))
        asked, offered = figure(asked_wh / 1000), figure(offered_wh / 1000)
        flows = f"In all, the demand draws {asked} kWh and offers {offered} kWh"
        is_large = abs(asked_wh - offered_wh) > self._first_wh  # more than an unfinished pass can leave
        if is_large and asked_wh > _MOST_DRAWN * offered_wh:
            message = (
                f"{flows}. It does not put back the energy that it draws, so the pack sits empty for much of "
                "the time, which spares its cells and lengthens its life."
            )
        elif is_large and offered_wh > _MOST_PUT_BACK * asked_wh:
            message = f"{flows}, so the pack sits full for much of the time, which shortens its life."
        elif self._served_share < _LEAST_SERVED:
            message = (
                f"The pack served only {self._served_share:.0%} of the demand in its life, which spared its "
                "cells. It is too small for this demand, or its cells are out of balance."
            )
        else:
            return
        warnings.warn(message, stacklevel=1)
