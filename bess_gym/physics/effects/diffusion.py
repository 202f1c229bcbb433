"""Diffusion: the open-circuit voltage is that of the particles' surface, whose SoC runs ahead under load.

The lead x is the sum of two modes, each with τ·x′ = g·i / capacity − x. The particles differ, so the cell has
the curve's mean over the leads from (1 − spread)·x to (1 + spread)·x. What that takes off the voltage adds to
the cell's POLARISATION.
"""

import math
from typing import NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_inline, jit_shared
from bess_gym.physics.equations import mean_volts, open_circuit
from bess_gym.physics.parameters import (
    CURRENT,
    DROP,
    HEAT,
    POLARISATION,
    SOC,
    SOC_PER_AMP,
    STORED,
    TEMPERATURE,
    VOLTS,
)

# The effect's rows, from its field `row` on.
_MODES = 0  # and 1: each mode's lead, in SoC
_RETURNED = 2  # J that reversals of the current have given back, and that later heat repays
_IDLE_DROP = 3  # V: the step's mean polarisation, if no current flows
ROWS = 4

# The surface can pass empty and full, so its curve covers this range of SoC, scaled to run from 0 to 1.
LOWEST_SOC, SOC_RANGE = -1.0, 3.0
_MOST_INTERVALS = 8


class Diffusion(NamedTuple):
    row: int
    curve: np.ndarray  # as `open_circuit` takes it, over the range above
    lead_s: tuple[float, float]  # each mode's g, at `reference_k`
    time_constant_s: tuple[float, float]
    spread: float
    activation_k: float  # Arrhenius energy over the gas constant, of every g and τ
    reference_k: float

    def start(self, cells: np.ndarray, rng: np.random.Generator) -> None:
        cells[self.row : self.row + ROWS] = 0.0

    def lower_source(self, step_s: float, ocv: np.ndarray, cells: np.ndarray, circuit: np.ndarray) -> float:
        for j in range(cells.shape[1]):
            drop_v = cells[self.row + _IDLE_DROP, j] = _mean_drop_v(self, step_s, ocv, cells, j, 0.0)
            circuit[VOLTS, j] = max(circuit[VOLTS, j] - drop_v, 1e-6)
        return 0.0

    def polarise(
        self, step_s: float, ocv: np.ndarray, cells: np.ndarray, after: np.ndarray, flows: np.ndarray
    ) -> float:
        for j in range(cells.shape[1]):
            current_a = after[CURRENT, j]
            drawn = current_a * cells[SOC_PER_AMP, j]
            drop_v = _mean_drop_v(self, step_s, ocv, cells, j, drawn / step_s)
            if abs(drawn) > 1e-10:
                flows[DROP, j] += (drop_v - cells[self.row + _IDLE_DROP, j]) / current_a
            # Just after the current reverses, the lead gives power back. That must not cool the cell.
            owed_w = cells[self.row + _RETURNED, j] / step_s - drop_v * current_a
            after[self.row + _RETURNED, j] = max(owed_w, 0.0) * step_s
            flows[HEAT, j] += max(-owed_w, 0.0)
            flows[STORED, j] += drop_v * current_a - max(-owed_w, 0.0)

            slowing = _slowing(self, (after if step_s > 1 else cells)[TEMPERATURE, j])
            soc, lead = cells[SOC, j] - drawn, 0.0
            for mode in range(2):
                before = cells[self.row + _MODES + mode, j]
                after[self.row + _MODES + mode, j] = _mode(
                    self, mode, before, drawn / step_s, slowing, step_s
                )
                lead += after[self.row + _MODES + mode, j]
            after[POLARISATION, j] += open_circuit(ocv, soc)[0] - _surface_volts(self, soc, lead, 0.0)
        return 0.0

    def keep_state(self, after: np.ndarray, cells: np.ndarray) -> float:
        for row in range(self.row, self.row + _IDLE_DROP):
            for j in range(cells.shape[1]):
                cells[row, j] = after[row, j]
        return 0.0

    def steady_volts(self, soc: float, kelvin: float, held_s: float) -> float:
        slowing = _slowing(self, kelvin)
        lead = _mode(self, 0, 0.0, 1 / 3600, slowing, held_s) + _mode(self, 1, 0.0, 1 / 3600, slowing, held_s)
        return (_surface_volts(self, soc, -lead, 0.0) - _surface_volts(self, soc, lead, 0.0)) / 2


@jit_inline
def _slowing(effect: Diffusion, kelvin: float) -> float:
    return math.exp(effect.activation_k * (1 / max(kelvin, 150.0) - 1 / effect.reference_k))


@jit_inline
def _mode(
    effect: Diffusion, mode: int, lead: float, soc_per_s: float, slowing: float, time_s: float
) -> float:
    """A mode's lead after `time_s` of a steady current."""
    settled = effect.lead_s[mode] * slowing * soc_per_s
    return settled + (lead - settled) * math.exp(-time_s / (effect.time_constant_s[mode] * slowing))


@jit_shared
def _surface_volts(effect: Diffusion, soc: float, lead: float, moving: float) -> float:
    """The mean over the particles, and over a time in which their SoC moves by `moving` around this point."""
    # One even spread stands for the two, with the same variance.
    span = math.sqrt((2 * effect.spread * lead) ** 2 + moving**2)
    return mean_volts(effect.curve, (soc - lead + span / 2 - LOWEST_SOC) / SOC_RANGE, span / SOC_RANGE)


@jit_shared
def _mean_drop_v(
    effect: Diffusion, step_s: float, ocv: np.ndarray, cells: np.ndarray, j: int, soc_per_s: float
) -> float:
    """Cell j's polarisation at the start of the step; beyond its first second, the mean over it."""
    soc, span_s = cells[SOC, j], max(step_s - 1, 0.0)
    fast, slow = cells[effect.row + _MODES, j], cells[effect.row + _MODES + 1, j]
    if not span_s:
        return open_circuit(ocv, soc)[0] - _surface_volts(effect, soc, fast + slow, 0.0)
    count, slowing = (
        min(math.ceil(math.sqrt(span_s / 4)), _MOST_INTERVALS),
        _slowing(effect, cells[TEMPERATURE, j]),
    )
    drop_v = mean_volts(ocv, soc, soc_per_s * span_s)
    for k in range(count):  # The early intervals are short, since the fast mode moves then.
        share, before = (2 * k + 1) / count**2, fast + slow
        fast = _mode(effect, 0, fast, soc_per_s, slowing, share * span_s)
        slow = _mode(effect, 1, slow, soc_per_s, slowing, share * span_s)
        drawn, lead = soc_per_s * share * span_s, fast + slow
        drop_v -= share * _surface_volts(effect, soc - drawn / 2, (before + lead) / 2, drawn + lead - before)
        soc -= drawn
    return drop_v
