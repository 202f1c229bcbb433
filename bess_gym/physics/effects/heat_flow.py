"""Heat flow between neighbours: G·(T_{j+1} − T_j) watts pass from cell j + 1 to cell j.

A long step takes each flow at T + w·ΔT, part of the way to the step's end, which gives a tridiagonal system
in ΔT. That conserves heat, has the exact steady state, and is stable at any step. w makes two like cells
exact.
"""

from typing import NamedTuple

import numpy as np

from bess_gym.physics.dynamics import advance_column
from bess_gym.physics.equations import step_warming
from bess_gym.physics.parameters import ADDED_HEAT, HEAT, KELVIN_PER_WATT, TEMPERATURE


def implicit_conductance(conductance: float, step_s: float, heat_capacity: float, cooling: float) -> float:
    """w·G. The difference between two like cells decays as one cell would with 2·G more cooling."""
    alone, coupled = (step_warming(step_s, heat_capacity, cooling + more) for more in (0.0, 2 * conductance))
    return float(max(1 / coupled - 1 / alone, 0.0) / 2)


class HeatFlow(NamedTuple):
    row: int  # It and the next are scratch for the solver.
    conductance: float  # G, in W/K
    implicit: float  # w·G

    def add_heat(self, cells: np.ndarray, after: np.ndarray, flows: np.ndarray) -> float:
        """It must follow every other source of heat."""
        n, kelvin, ratio, rise = cells.shape[1], cells[TEMPERATURE], after[self.row], after[self.row + 1]
        last_ratio = last_rise = 0.0
        for j in range(n):  # The Thomas algorithm: ΔT_j = rise_j + ratio_j·ΔT_{j+1}
            alone_k = advance_column(cells, j, 0.0, flows[HEAT, j] + flows[ADDED_HEAT, j])[1] - kelvin[j]
            flow_w = self.conductance * (kelvin[max(j - 1, 0)] + kelvin[min(j + 1, n - 1)] - 2 * kelvin[j])
            per_watt, neighbours = cells[KELVIN_PER_WATT, j], (j > 0) + (j < n - 1)
            pivot = 1 / (1 + per_watt * self.implicit * (neighbours - last_ratio))
            last_rise = (alone_k + per_watt * (flow_w + self.implicit * last_rise)) * pivot
            last_ratio = per_watt * self.implicit * pivot
            ratio[j], rise[j] = last_ratio, last_rise
        for j in range(n - 2, -1, -1):
            rise[j] += ratio[j] * rise[j + 1]
            flow_w = self.conductance * (kelvin[j + 1] - kelvin[j]) + self.implicit * (rise[j + 1] - rise[j])
            flows[ADDED_HEAT, j] += flow_w
            flows[ADDED_HEAT, j + 1] -= flow_w
        return 0.0
