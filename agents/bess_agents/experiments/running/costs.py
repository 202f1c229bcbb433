"""What a design serves, loses and costs over the years of a run. docs/owner.md defines each figure."""

from collections import defaultdict

import numpy as np

from bess_agents.experiments.definition.scenarios import YEAR_S
from bess_agents.experiments.running.loop import Block
from bess_agents.reports.assumptions import electronics_of
from bess_gym.scenarios.nominal import mean_volts
from bess_gym.scenarios.prices import REPLACED_AT
from bess_gym.scenarios.scenario import Scenario


class Ledger:
    """Running totals of a pack whose cells start with `capacity_ah` in all, as they come and discounted."""

    def __init__(self, pack: Scenario, capacity_ah: float) -> None:
        self._pack, self._first_ah, self._used = pack, capacity_ah, 0.0
        self.totals: dict[str, float] = defaultdict(float)
        self._discounted: dict[str, float] = defaultdict(float)

    def add(self, block: Block) -> None:
        columns, hours = block.columns, self._pack.step_s / 3600
        asked_w = np.maximum(columns["demand_w"], 0)
        powers_w = {
            "served_wh": np.maximum(columns["delivered_w"], 0),
            "lost_wh": columns["loss_w"],
            "unmet_wh": columns["unmet_w"][asked_w > 0],
            "asked_wh": asked_w,
            "offered_wh": asked_w - columns["demand_w"],
        }
        for name, values in powers_w.items():
            self._enter(name, values.sum() * hours, (block.start + block.end) / 2)

    def wear(self, step: int, capacity_ah: float, replaced: bool) -> None:
        """Write the cells off as they fade, and what is left of them when they are replaced."""
        used = 1.0 if replaced else min((1 - capacity_ah / self._first_ah) / (1 - REPLACED_AT), 1.0)
        self._enter("cells_used", used - self._used, step)
        self._used = 0.0 if replaced else used
        self.totals["replacements"] += replaced

    def _enter(self, name: str, amount: float, step: float) -> None:
        rate = self._pack.prices.discount_rate if self._pack.prices else 0.0
        self.totals[name] += amount
        self._discounted[name] += amount * (1 + rate) ** (-step * self._pack.step_s / YEAR_S)

    def metrics(self) -> dict[str, float]:
        totals, pack, prices = self.totals, self._pack, self._pack.prices
        names = ("served_wh", "lost_wh", "unmet_wh", "cells_used", "replacements")
        metrics = {f"horizon_{name}": totals[name] for name in names}
        if prices is None:
            return metrics
        kind, cells_kwh = electronics_of(pack), self._first_ah * mean_volts(pack) / 1000
        costs = {
            "electronics_cost": pack.n_cells * ((kind and getattr(prices, f"{kind}_each")) or 0.0),
            "cells_cost": self._discounted["cells_used"] * cells_kwh * (prices.cells_per_kwh or 0.0),
            "loss_cost": self._discounted["lost_wh"] / 1000 * (prices.energy_per_kwh or 0.0),
            "unmet_cost": self._discounted["unmet_wh"] / 1000 * (prices.unmet_per_kwh or 0.0),
        }
        total = sum(costs.values())
        per_kwh = {"cost_per_kwh_served": total / totals["served_wh"] * 1000} if totals["served_wh"] else {}
        return metrics | {"total_cost": total} | costs | per_kwh
