"""Cells under recorded currents, through the plant's own dynamics."""

import numpy as np

from bess_gym.jit.compiler import kernel
from bess_gym.physics import parameters as rows
from bess_gym.physics.dynamics import commit, predict_step, refresh, terminal_volts, time_branches
from bess_gym.physics.effects.diffusion import Diffusion
from bess_gym.physics.equations import step_warming
from bess_gym.physics.parameters import Detail


@kernel
def replay(
    d: Detail,
    effects: tuple[Diffusion, ...],
    ocv: np.ndarray,
    start: np.ndarray,
    capacity_ah: np.ndarray,
    time_s: np.ndarray,
    passed_a: np.ndarray,
    current_a: np.ndarray,
    ambient_k: np.ndarray,
    picked: np.ndarray,
) -> np.ndarray:
    """Terminal volts, kelvin and SoC at the `picked` rows, of shape (3, picked, n). No limit is enforced.

    `start` is a pack array of n cells that carry one current. `passed_a` is its mean since the row before,
    and `current_a` its value at the row's own instant. `picked` rises.
    """
    n, timed_s, done = start.shape[1], 0.0, 0
    cells, after, flows = start.copy(), start.copy(), np.empty((rows.FLOW_ROWS, n))
    found = np.empty((3, len(picked), n))
    refresh(d, ocv, cells, cells)
    for k in range(len(time_s)):
        step_s = time_s[k] - time_s[max(k - 1, 0)]
        if step_s > 0 and step_s != timed_s:
            timed_s = step_s
            time_branches(d.branches, step_s)
            for j in range(n):
                cells[rows.SOC_PER_AMP, j] = step_s / (3600 * capacity_ah[j])
                thermal = (cells[rows.HEAT_CAPACITY, j], cells[rows.COOLING, j])
                cells[rows.KELVIN_PER_WATT, j] = step_warming(step_s, *thermal)
        if step_s > 0:
            for j in range(n):
                cells[rows.AMBIENT, j], after[rows.CURRENT, j] = ambient_k[k], passed_a[k]
            predict_step(d, ocv, step_s, cells, after, flows, effects)
            commit(d, effects, after, cells)
        while done < len(picked) and picked[done] == k:
            for j in range(n):
                found[0, done, j] = terminal_volts(cells, j, current_a[k])
                found[1, done, j], found[2, done, j] = cells[rows.TEMPERATURE, j], cells[rows.SOC, j]
            done += 1
    return found
