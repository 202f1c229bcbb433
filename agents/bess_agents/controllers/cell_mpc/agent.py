"""`CellMPC`: fast per-cell control, with no solver."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from bess_agents.controllers.base import Decision, Planner
from bess_agents.controllers.cell_mpc.allocation import allocate
from bess_agents.controllers.cell_mpc.tuning import (
    BRANCH_LOAD,
    LEAST_BAND_SHARE,
    NOISE_MARGIN,
    NOISY_SOC_ERROR,
    NOISY_SOC_WEIGHT,
    PREHEAT_STEPS,
)
from bess_agents.controllers.model import Belief, Reading
from bess_gym.physics.parameters import RESISTANCE
from bess_gym.settings import Positive, Real, checked_arguments
from bess_gym.task.encoding import SUMMARY

_HOURS_TO_REVERSAL = SUMMARY.index("hours_to_reversal")


class CellMPC(Planner):
    """Give each cell the current that costs least in loss and in the scenario's barriers on both bands.

    It looks one step ahead, with rate limits on the bands, and solves that problem by dual decomposition.

    Args:
        horizon_s: The time in which a cell may use up its room in a band.
        band_margin: Plan with bands that are narrower by this fraction. Declared sensor errors add to it.
        circulation: The most current, as a fraction of the limit, that a cell carries beyond or against the
            pack's in order to make heat. At 0 none does, and SoC balance gives way instead.
    """

    env_id = "BESS-PerCell-v0"
    _needs_converters = True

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
        self._plan_constants = self._model.parameters[:]
        self._plan_has_branches = bool((cell := self.scenario.cells.type) and cell.branches)

    def _solve(self, observation: np.ndarray, belief: Belief, deterministic: bool) -> Decision:
        model, p = self._model, self._model.parameters
        reading = model.read(observation, belief=belief)
        if not reading.cells.size:
            return np.zeros(len(reading.active)), {}
        horizon = max(self.horizon_s / p.step_s, 1.0)
        inputs = (  # The fields of `costs.DecisionInputs`.
            reading.demand_w.item(0),
            observation.item(_HOURS_TO_REVERSAL) * 3600 / p.step_s,
            horizon,
            max(horizon, PREHEAT_STEPS),
            self._narrowed(p.soc_band, belief.soc_sd),
            self._narrowed(p.temperature_band_k, belief.temperature_sd_k),
            self.circulation * max(p.discharge_a, p.charge_a),
            self._headroom_a(observation, reading) if self._plan_has_branches else 0.0,
        )
        constants = self._plan_constants
        if belief.soc_sd:
            share = 1 - (1 - NOISY_SOC_WEIGHT) * min(belief.soc_sd / (NOISY_SOC_ERROR * p.soc_band), 1.0)
            constants = p._replace(soc_weight=share * p.soc_weight)[:]
        action = allocate(constants, inputs, model.ocv, reading.cells)
        if len(action) < len(reading.active):
            action, in_service = np.zeros(len(reading.active)), action
            action[reading.active] = in_service
        return action, {}

    def _headroom_a(self, observation: np.ndarray, reading: Reading) -> float:
        """The current that the RC branches cost a cell under load. Their state is not read."""
        model, p = self._model, self._model.parameters
        series_ohm = (
            model.blocks(observation)[RESISTANCE, reading.active] * model.layout.scales.resistance_ohm
        )
        branches_ohm = max(float((reading.cells[RESISTANCE] - series_ohm).mean()), 0.0)
        return branches_ohm * (BRANCH_LOAD * max(p.discharge_a, p.charge_a)) ** 2 / model.ocv[1, -1]

    def _narrowed(self, band: float, error: float) -> float:
        """A band less its margin, and less an allowance for the error of the readings."""
        kept = (1 - self.band_margin) * band
        return max(kept - NOISE_MARGIN * error, LEAST_BAND_SHARE * kept)
