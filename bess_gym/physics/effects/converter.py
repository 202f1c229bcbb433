"""A converter's standing loss, voltage drop and sleep, with bursts at light load.

With r = R + R_C, it bursts at i* = min(√(P₀/r), the current limit), which loses least for each coulomb. A
mean current i then has the duty d = min(1, |i|/i*) and the mean square h = i²/d, and

    loss = P₀·d + P_sleep·(1 − d) + V_s·|i| + r·h        the cell's heat = R·h

The step itself counts r·i² and R·i². This effect adds the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.parameters import ACTIVE, ADDED_HEAT, CURRENT, RESISTANCE, PackConstants


@jit_inline
def _duty_and_ripple(converter: "Converter", cell_ohm: float, current_a: float) -> tuple[float, float]:
    """d, and the watts r·(h − i²). The solver calls it often, so no division depends on the cell."""
    ohm, size_a, standby_w = cell_ohm + converter.ohm, abs(current_a), larger(converter.standby_w, 1e-30)
    per_best_a = math.sqrt(ohm * (1 / standby_w))
    limit_a = converter.discharge_a if current_a > 0 else converter.charge_a
    per_limit_a = 1 / converter.discharge_a if current_a > 0 else 1 / converter.charge_a
    duty = larger(smaller(size_a * larger(per_best_a, per_limit_a), 1.0), 1 - converter.bursts)
    burst_v = smaller(standby_w * per_best_a, ohm * limit_a)  # r·i*
    return duty, converter.bursts * size_a * larger(burst_v - ohm * size_a, 0.0)


class Converter(NamedTuple):
    standby_w: float  # P₀
    drop_v: float  # V_s
    sleep_w: float
    bursts: float  # 1, or 0 if it always switches
    ohm: float  # R_C
    discharge_a: float
    charge_a: float

    def conversion_loss(
        self, p: PackConstants, cells: np.ndarray, circuit: np.ndarray, scale: float, current_a: np.ndarray
    ) -> float:
        loss_w = 0.0
        for j in range(len(current_a)):
            duty, ripple_w = _duty_and_ripple(self, cells[RESISTANCE, j], current_a[j])
            idle_w = self.standby_w * duty + self.sleep_w * (1 - duty)
            load_w = self.drop_v * abs(current_a[j]) + ripple_w
            loss_w += cells[ACTIVE, j] * (idle_w + load_w)  # A bypassed cell's converter is off.
        return loss_w

    def add_heat(self, cells: np.ndarray, after: np.ndarray, flows: np.ndarray) -> float:
        for j in range(cells.shape[1]):
            ripple_w = _duty_and_ripple(self, cells[RESISTANCE, j], after[CURRENT, j])[1]
            flows[ADDED_HEAT, j] += ripple_w * cells[RESISTANCE, j] / (cells[RESISTANCE, j] + self.ohm)
        return 0.0
