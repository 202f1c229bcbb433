"""One cell under recorded currents, through the plant's own dynamics."""

import numpy as np

from bess_gym.jit.compiler import kernel
from bess_gym.physics import parameters as rows
from bess_gym.physics.dynamics import FLOW_ROWS, commit, predict_step, refresh, time_branches
from bess_gym.physics.equations import step_warming
from bess_gym.physics.parameters import Detail


@kernel
def replay(
    d: Detail,
    ocv: np.ndarray,
    start: np.ndarray,
    capacity_ah: float,
    time_s: np.ndarray,
    passed_a: np.ndarray,
    current_a: np.ndarray,
    ambient_k: np.ndarray,
) -> np.ndarray:
    """Terminal volts, kelvin and SoC at each row, of shape (3, rows). No limit is enforced.

    `start` is a pack array of one cell. `passed_a` is the mean current since the row before, and
    `current_a` that at the row's own instant.
    """
    cell, after, flows = start.copy(), start.copy(), np.empty((FLOW_ROWS, 1))
    found = np.empty((3, len(time_s)))
    refresh(d, ocv, cell, cell)
    for k in range(len(time_s)):
        step_s = time_s[k] - time_s[max(k - 1, 0)]
        if step_s > 0:
            time_branches(d.branches, step_s)
            cell[rows.SOC_PER_AMP, 0], cell[rows.AMBIENT, 0] = step_s / (3600 * capacity_ah), ambient_k[k]
            thermal = (cell[rows.HEAT_CAPACITY, 0], cell[rows.COOLING, 0])
            cell[rows.KELVIN_PER_WATT, 0] = step_warming(step_s, *thermal)
            after[rows.CURRENT, 0] = passed_a[k]
            predict_step(d, ocv, step_s, cell, after, flows)
            commit(after, cell)
        source_v = cell[rows.OPEN_CIRCUIT, 0] - cell[rows.POLARISATION, 0]
        found[0, k] = source_v - cell[rows.RESISTANCE, 0] * current_a[k]
        found[1, k], found[2, k] = cell[rows.TEMPERATURE, 0], cell[rows.SOC, 0]
    return found
