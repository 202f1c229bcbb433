"""Self-discharge: each cell leaks a steady share of its capacity, whatever its SoC and temperature."""

from typing import NamedTuple

import numpy as np

from bess_gym.physics.equations import lognormal, open_circuit
from bess_gym.physics.parameters import OPEN_CIRCUIT, SOC, SOC_PER_AMP, PackConstants

MONTH_S = 30 * 86400.0


class SelfDischarge(NamedTuple):
    row: int  # of the pack array: the SoC that each cell leaks in a step
    soc_per_step: float  # its mean
    spread: float  # and its relative standard deviation

    def start(self, cells: np.ndarray, rng: np.random.Generator) -> None:
        cells[self.row] = self.soc_per_step * lognormal(self.spread, rng.standard_normal(cells.shape[1]))

    def end_step(self, p: PackConstants, ocv: np.ndarray, cells: np.ndarray) -> float:
        loss_w = 0.0
        for j in range(cells.shape[1]):
            soc = cells[SOC, j]
            leaked = min(cells[self.row, j], soc)  # No protection stops a leak, but an empty cell has none.
            volts = open_circuit(ocv, soc - leaked)[0]
            loss_w += (cells[OPEN_CIRCUIT, j] + volts) / 2 * leaked / cells[SOC_PER_AMP, j]
            cells[SOC, j], cells[OPEN_CIRCUIT, j] = soc - leaked, volts
        return loss_w
