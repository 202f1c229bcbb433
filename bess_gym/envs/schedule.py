"""The demand of a batch of packs, step by step."""

import numpy as np

from bess_gym.scenarios.loads import Generated, count_steps
from bess_gym.scenarios.scenario import Scenario


class Schedule:
    """Pack b's demand at step k is `demand_w[b % len(demand_w), starts[b] + k]`.

    Packs share one row unless each episode draws its own profile. The last value holds past the end,
    for the preview.
    """

    def __init__(self, scenario: Scenario, n_packs: int) -> None:
        self._scenario = scenario
        load = scenario.demand
        self._redrawn = isinstance(load, Generated) and load.seed is None
        self._length = count_steps(load.total_s, scenario.step_s)
        self._spare_steps = self._length - scenario.episode_steps
        shape = (n_packs if self._redrawn else 1, self._length + scenario.preview_steps + 1)
        self.demand_w = np.zeros(shape)
        self.hours_to_reversal = np.zeros(shape, np.float32)
        self.starts = np.zeros(n_packs, np.int64)
        self.is_random = self._redrawn or self._spare_steps > 0
        if not self._redrawn:
            self._fill(0, np.random.default_rng(0))

    @property
    def profile_w(self) -> np.ndarray:
        return self.demand_w[0, : self._length]

    def draw(self, pack: int, rng: np.random.Generator) -> None:
        if self._redrawn:
            self._fill(pack, rng)
        self.starts[pack] = rng.integers(self._spare_steps + 1)

    def _fill(self, row: int, rng: np.random.Generator) -> None:
        scenario = self._scenario
        power_w = scenario.demand.power_w(scenario.n_cells, scenario.step_s, rng)
        self.demand_w[row, : self._length] = power_w
        self.demand_w[row, self._length :] = power_w[-1]
        hours = _steps_to_reversal(power_w) * scenario.step_s / 3600
        self.hours_to_reversal[row, : self._length] = np.minimum(hours, 1.0)


def _steps_to_reversal(power_w: np.ndarray) -> np.ndarray:
    """Steps until the power next flows the other way, or the profile ends. A rest is no reversal."""
    flowing = np.flatnonzero(power_w)
    reversals = np.append(flowing[1:][np.diff(power_w[flowing] > 0)], len(power_w))
    steps = np.arange(len(power_w))
    return reversals[np.searchsorted(reversals, steps, side="right")] - steps
