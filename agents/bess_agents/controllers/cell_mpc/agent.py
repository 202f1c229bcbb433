"""`CellMPC`: fast per-cell control, with no solver."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from bess_agents.controllers.base import Planner
from bess_agents.controllers.cell_mpc.allocation import Tuning, allocate
from bess_gym.settings import Positive, Real, checked_arguments


class CellMPC(Planner):
    """Give each cell the current of least loss that keeps it inside both bands `horizon_s` ahead.

    Args:
        horizon_s: How far each cell looks ahead.
        band_margin: Plan with bands that are narrower by this fraction.
        circulation: The most current, as a fraction of the limit, that cells pass among themselves to warm
            the pack toward a hot cell. At 0 they never do, and SoC balance gives way instead.
    """

    env_id = "BESS-PerCell-v0"

    @checked_arguments
    def __init__(
        self,
        policy: Any = "MpcPolicy",
        env: Any = None,
        *,
        horizon_s: Positive = 10.0,
        band_margin: Annotated[Real, Field(ge=0, lt=1)] = 0.1,
        circulation: Annotated[Real, Field(ge=0, le=2)] = 1.0,
        **kwargs: Any,
    ) -> None:
        self.horizon_s = horizon_s
        self.band_margin = band_margin
        self.circulation = circulation
        super().__init__(policy, env, **kwargs)

    def _prepare(self) -> None:
        p, kept = self._model.parameters, 1 - self.band_margin
        horizon, limit_a = max(self.horizon_s / p.step_s, 2.0), min(p.discharge_a, p.charge_a)
        self._plan_tuning = Tuning(
            horizon=horizon,
            foresight=10 * horizon,
            soc_band=kept * p.soc_band,
            temperature_band_k=kept * p.temperature_band_k,
            current_share=0.9,
            rebalance_a=0.6 * limit_a,
            circulation_a=self.circulation * limit_a,
            hysteresis=0.8,
        )

    def _decide(self, observation: np.ndarray, deterministic: bool) -> tuple[np.ndarray, dict[str, float]]:
        reading, p = self._model.read(observation), self._model.parameters
        action = np.zeros(len(reading.active))
        if reading.cells.size:
            current_a = allocate(p, self._plan_tuning, self._model.ocv, reading.cells, reading.demand_w[0])
            action[reading.active] = self._model.per_cell_action(current_a)
        return action, {}
