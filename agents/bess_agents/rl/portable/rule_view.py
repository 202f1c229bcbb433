"""One row for each pack under a sharing rule: where its cells stand. Outputs move θ from its start."""

import numpy as np
from gymnasium.spaces import Box

from bess_agents.rl.portable.scales import Batch, Scales, as_rows, sigmoid
from bess_gym.physics import parameters as rows
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.rule import Rule
from bess_gym.task.rule_observation import RuleLayout

_REACH = 0.4  # of θ, for an output of 1
_TINY = 1e-30


class RuleView(Scales):
    """SoC is signed along the demand, so that charging and discharging look alike."""

    n_inputs = 28
    needs_converters = False

    def __init__(self, scenario: Scenario, rule: Rule) -> None:
        super().__init__(scenario)
        self.rule, self.layout = rule, RuleLayout(scenario, rule.size)

    def spaces(self) -> tuple[Box, Box]:  # type: ignore[override]
        return Box(-np.inf, np.inf, (self.n_inputs,)), Box(-4, 4, (self.rule.size,))

    def inputs(self, batch: Batch) -> np.ndarray:
        p, cells, mean, level_a = self.p, batch.cells, batch.mean, np.abs(batch.level_a)
        soc, heat, ohms = batch.sign * batch.soc, batch.temperature, batch.model.cell_ohms
        places = np.stack([soc, -soc, heat, -heat])
        extremes, outside = places.max(axis=-1, keepdims=True), sigmoid(15 * (places - 0.9))
        limit_a = np.where(batch.sign > 0, p.discharge_a, p.charge_a)
        soc_per_a = mean(batch.model.soc_per_amp) / p.soc_band
        heat_per_a2 = mean(batch.model.kelvin_per_amp2) / p.temperature_band_k
        loss_w = mean(batch.model.ohms) * limit_a**2
        columns = [
            *np.arcsinh(2 * (extremes - 1)),
            *np.tanh(8 * (extremes - 0.9)),
            *np.log1p(100 * mean(outside)) / 2 - 0.5,
            np.arcsinh(mean(soc * outside[2]) / (mean(outside[2]) + 0.01)),  # whether the hot cells lag
            np.arcsinh(10 * np.sqrt(mean((ohms / (mean(ohms) + _TINY) - 1) ** 2))) - 1,
            np.arcsinh(
                5 * (np.sqrt(mean(cells[rows.CURRENT] ** 2)) - np.abs(mean(cells[rows.CURRENT]))) / limit_a
            ),
            np.minimum(level_a / limit_a, 1.5) * 3 - 1,
            # How far one step can move a cell, in bands: at the pack's current, and at the limit.
            *(np.arcsinh(2 * current_a * soc_per_a) for current_a in (level_a, limit_a)),
            *(np.arcsinh(5 * current_a**2 * heat_per_a2) / 2 for current_a in (level_a, limit_a)),
            np.tanh(np.log(10 * loss_w / (p.soc_weight + _TINY) + _TINY) / 4),
            np.log(p.step_s) / 3 - 1,
            np.arcsinh(np.minimum(batch.reversal, 30)) / 2 - 1,
            2 / (1 + batch.room / (5 * p.soc_band)),
            np.tanh(batch.rest_s / 600),
            batch.sign / 2,
            *self.noise,
        ]
        return as_rows(columns, batch.sign.shape)

    def actions(self, batch: Batch, outputs: np.ndarray) -> np.ndarray:
        return np.clip(self.rule.start + _REACH * outputs, 0, 1)
