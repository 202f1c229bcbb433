"""Ageing after a step of a batch of packs, and its price in the reward."""

import numpy as np

from bess_gym.jit.compiler import kernel
from bess_gym.jit.scalars import borrow
from bess_gym.physics.effects.ageing import HEALTH, NEW_AH, RATE, Law, age_cell
from bess_gym.physics.parameters import ACTIVE
from bess_gym.task.parameters import OUTPUTS

# These follow OUTPUTS in `info`.
AGEING_OUTPUTS = ("cost_ageing", "mean_state_of_health", "min_state_of_health")
_COST, _FIRST_OUTPUT = OUTPUTS.index("cost"), len(OUTPUTS)


@kernel
def age_packs(
    law: Law,
    end_loss: float,
    price_w_per_ah: float,
    ocv: np.ndarray,
    packs: np.ndarray,
    histories: np.ndarray,
    stepped: np.ndarray,
    outputs: np.ndarray,
    rewards: np.ndarray,
) -> None:
    """Wear the cells of the packs that have just `stepped`, and charge the wear to their rewards.

    `end_loss` is the law's loss at the end of life, and `price_w_per_ah` the cost of a step that used up the
    whole life of a 1 Ah cell. `ocv` is the curve of one cell, also in a pack of modules.
    """
    curve = borrow(ocv)
    for b in range(len(packs)):
        if not stepped[b]:
            continue
        cells, history = borrow(packs)[b], borrow(histories)[b]
        used_ah = health_sum = in_service = 0.0
        least_health = 1.0
        for j in range(cells.shape[1]):
            calendar_dose, cycle_dose = age_cell(law, curve, cells, history, j)
            if not cells[ACTIVE, j]:
                continue
            health_sum, least_health = health_sum + history[j, HEALTH], min(least_health, history[j, HEALTH])
            in_service += 1
            if price_w_per_ah:
                # Each dose over that which alone ends a life: linear, so a new cell's days cost no more.
                per_life = history[j, RATE] / end_loss
                calendar_per_life = per_life**2 if law.lfp else per_life ** (4 / 3)
                used_ah += (calendar_dose * calendar_per_life + cycle_dose * per_life**2) * history[j, NEW_AH]
        cost_w = price_w_per_ah * used_ah
        outputs[b, _FIRST_OUTPUT], outputs[b, _FIRST_OUTPUT + 1] = cost_w, health_sum / max(in_service, 1.0)
        outputs[b, _FIRST_OUTPUT + 2] = least_health if in_service else 0.0
        outputs[b, _COST] += cost_w
        rewards[b] -= cost_w
