"""The cost on `paper` of the best θ at every step. `python -m tests.controllers.best_theta` prints it."""

import numpy as np
from gymnasium.utils import seeding

from bess_gym import Scenario
from bess_gym.envs.core import Packs

# In W, on seeds 0 to 4.
BEST_THETA_W = [192.52, 136.21, 146.33, 109.17, 114.49]
GRID = np.array([(first, second) for first in range(-3, 4) for second in range(-3, 4)]) / 3


def best_theta_w(seed):
    """Hold each θ of ever finer grids over the preview in copies of the plant, and apply the cheapest."""
    scenario = Scenario()
    plant, copies = Packs(scenario, 1, per_cell=False), Packs(scenario, len(GRID) + 1, per_cell=False)
    for packs in (plant, copies):
        for pack in range(len(packs.steps)):
            packs.reset(pack, seeding.np_random(seed)[0], {})

    def cheapest(thetas):
        copies.cells(slice(None))[:], copies.steps[:], returns = plant.cells(0), plant.steps[0], 0.0
        for _ in range(scenario.preview_steps + 1):
            copies.step(thetas)
            returns = returns + copies.rewards
        return copies.thetas[returns.argmax()].copy()

    best, total_w = np.zeros(2), 0.0
    for _ in range(scenario.episode_steps):
        best = cheapest(np.vstack([best, 0.5 + 0.5 * GRID]))
        for reach in (0.15, 0.04, 0.01):
            best = cheapest(np.vstack([best, best + reach * GRID]))
        plant.step(best[None])
        total_w -= plant.rewards[0]
    return total_w / scenario.episode_steps


if __name__ == "__main__":
    print([round(float(best_theta_w(seed)), 2) for seed in range(len(BEST_THETA_W))])
