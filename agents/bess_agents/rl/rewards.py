"""The rewards for training. Each holds an action, and compresses a cost that spans decades."""

from typing import Any

import numpy as np
from scipy.special import exprel

from bess_agents.controllers.enki.outlook import IMBALANCE_LASTS_S
from bess_agents.rl.portable.scales import sigmoid, softplus
from bess_agents.rl.recipes import Training
from bess_gym.envs import driver
from bess_gym.envs.core import Packs
from bess_gym.physics import parameters as rows
from bess_gym.task.parameters import OUTPUTS, kernel_parameters

# About the loss of one of the paper's cells, so that a balanced pack earns a reward near 0.
_TYPICAL_COST_PER_CELL_W = 0.3
_FLOOR_W = 0.1
_PARTS = [
    OUTPUTS.index(name)
    for name in ("cost_soc_band", "cost_temperature_band", "cost_soc_limit", "cost_current")
]
_UNAVOIDABLE = [OUTPUTS.index(name) for name in ("cost_soc_limit", "cost_unmet")]
# A held θ meets peaks of demand that it never saw, so its excess of current counts for less.
_PART_WEIGHTS = np.array([1, 1, 1, 0.1])
# Of the SoC and temperature barriers: softer than the env's, so that a cell feels a band before it leaves it.
_SHARPNESS = np.array([15.0, 30.0])[:, None, None]


class LevelReward:
    """(1 − cᵉ)/e of the pack's cost c, relative to that of the paper's balanced cells."""

    def __init__(self, packs: Packs, training: Training) -> None:
        self.packs, self._training = packs, training
        self._p = kernel_parameters(packs.scenario)

    def hold(self, actions: np.ndarray, repeat: int, batch: Any) -> np.ndarray:
        packs = self.packs
        cost_w, steps_before = np.zeros(len(actions)), packs.steps.copy()
        for _ in range(repeat):
            packs.step(actions)
            cost_w -= packs.rewards
        relative = cost_w / ((packs.steps - steps_before) * _TYPICAL_COST_PER_CELL_W * packs.scenario.n_cells)
        relative, power = np.maximum(relative, 1e-2), self._training.cost_exponent
        return self._training.reward_scale * ((1 - relative**power) / power if power else -np.log(relative))

    def _of_change(self, change_w: np.ndarray, before_w: np.ndarray, after_w: np.ndarray) -> np.ndarray:
        """Minus a change of cost, at the slope of cᵉ/e between the pack's costs per cell before and after.

        Discounted changes sum to the discounted cost, less its level, which a critic need then not learn.
        """
        before_w, after_w, power = before_w + _FLOOR_W, after_w + _FLOOR_W, self._training.cost_exponent
        growth = np.log(after_w / before_w)
        slope = before_w ** (power - 1) * exprel(power * growth) / exprel(growth)
        return -self._training.reward_scale * slope * change_w


class ChangeReward(LevelReward):
    """The fall of the pack's barrier. θ has no say in unmet power, and next to none in the loss."""

    def __init__(self, packs: Packs, training: Training) -> None:
        super().__init__(packs, training)
        self._last_w = np.zeros((len(packs.steps), len(_PARTS)))

    def hold(self, actions: np.ndarray, repeat: int, batch: Any) -> np.ndarray:
        packs = self.packs
        parts_w, steps_before = np.zeros_like(self._last_w), packs.steps.copy()
        earlier_w = self._last_w * (steps_before > 0)[:, None]
        for _ in range(repeat):
            packs.step(actions)
            parts_w += packs.outputs[:, _PARTS]
        self._last_w = parts_w / ((packs.steps - steps_before) * packs.scenario.n_cells)[:, None]
        # A gap in SoC is paid for throughout a rest, which is too far off for the discount to see.
        lasting = batch.rest_s[:, 0] / IMBALANCE_LASTS_S
        before_w, after_w = (
            each @ _PART_WEIGHTS + lasting * each[:, 0] for each in (earlier_w, self._last_w)
        )
        return self._of_change(after_w - before_w, before_w, after_w)


class ExcessReward(LevelReward):
    """−ln of the pack's cost over its loss under equal currents. A rule's θ has no say in the SoC limits."""

    def hold(self, actions: np.ndarray, repeat: int, batch: Any) -> np.ndarray:
        packs, steps_before = self.packs, self.packs.steps.copy()
        rewards, outputs, _ = driver.run(packs, actions, repeat)
        cost_w = -(rewards + outputs[..., _UNAVOIDABLE].sum(axis=-1)).sum(axis=0) / (
            packs.steps - steps_before
        )
        least_w = ((batch.mean(batch.cells[rows.RESISTANCE]) + self._p.converter_ohm) * batch.level_a**2)[
            :, 0
        ]
        relative = (cost_w / packs.scenario.n_cells + _FLOOR_W) / (least_w + _FLOOR_W)
        return -self._training.reward_scale * np.log(relative)


class CellReward(LevelReward):
    """For each cell, the fall of its own band barriers and of what it adds to the others', less its loss."""

    def hold(self, actions: np.ndarray, repeat: int, batch: Any) -> np.ndarray:
        cells = self.packs.cells(slice(None)).swapaxes(0, 1)
        start = cells[[rows.SOC, rows.TEMPERATURE]]
        for _ in range(repeat):
            self.packs.step(actions)
        active = cells[rows.ACTIVE]
        share = active / np.maximum(active.sum(axis=1, keepdims=True), 1)

        def mean(values: np.ndarray) -> np.ndarray:
            return (values * share).sum(axis=-1, keepdims=True)

        p = self._p
        bands, weights = np.reshape(
            [p.soc_band, p.temperature_band_k, p.soc_weight, p.temperature_weight], (2, 2, 1, 1)
        )
        states = np.stack([start, cells[[rows.SOC, rows.TEMPERATURE]]]) / bands
        deviations = states - mean(states)
        excess = np.abs(deviations) - 1
        before_w, after_w = (weights * softplus(excess, _SHARPNESS)).sum(axis=1)
        # A cell that moves shifts the pack's mean, and so every other cell's deviation.
        price_w = mean(weights * sigmoid(_SHARPNESS * excess) * np.sign(deviations)).mean(axis=0)
        others_w = -(price_w * (deviations[1] - deviations[0])).sum(axis=0)
        ohms, current_a = cells[rows.RESISTANCE] + p.converter_ohm, cells[rows.CURRENT]
        avoidable_w = (ohms * current_a - mean(ohms * current_a)) ** 2 / ohms
        change_w = active * (after_w - before_w + others_w + self._training.loss_weight * avoidable_w)
        loss_w = ohms * current_a**2
        # Compressing the change itself would pay a cell for leaving a band quickly and coming back slowly.
        return self._of_change(change_w, *(own_w + mean(own_w + loss_w) for own_w in (before_w, after_w)))
