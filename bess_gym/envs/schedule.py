"""The demand of a batch of packs, step by step."""

import numpy as np

from bess_gym.scenarios.loads import Generated, count_steps, profile_of
from bess_gym.scenarios.scenario import Scenario

# Rest that fills a last step is closed up in a repeated demand, unless it is under this share of the demand.
_NEGLIGIBLE_GAP = 1e-4


class Schedule:
    """Pack b's demand at step k is `demand_w[b % len(demand_w), starts[b] + k]`.

    Packs share one row unless each has its own profile or phase. The last value holds past the end,
    for the preview.
    """

    def __init__(self, scenario: Scenario, n_packs: int) -> None:
        self._scenario = scenario
        load = scenario.demand
        self._redrawn = isinstance(load, Generated) and load.seed is None
        self._length = count_steps(load.total_s, scenario.step_s)
        self._spare_steps = self._length - scenario.episode_steps
        gap_s = self._length * scenario.step_s - load.total_s
        self._gap_s = gap_s if gap_s > _NEGLIGIBLE_GAP * load.total_s and not self._spare_steps else 0.0
        self._repeats = np.zeros(n_packs, np.int64)
        shape = (n_packs if self._redrawn or self._gap_s else 1, self._length + scenario.preview_steps + 1)
        self.demand_w = np.zeros(shape)
        self.hours_to_reversal = np.zeros(shape, np.float32)
        self.starts = np.zeros(n_packs, np.int64)
        self.is_random = self._redrawn or self._spare_steps > 0
        if not self._redrawn:
            self._first_w = load.power_w(scenario.n_cells, scenario.step_s, np.random.default_rng(0))
            self._fill(slice(None), self._first_w)

    @property
    def profile_w(self) -> np.ndarray:
        return self.demand_w[0, : self._length]

    def draw(self, pack: int, rng: np.random.Generator) -> None:
        """The demand of a pack's next episode, where that is random."""
        if self._redrawn:
            self._fill(
                pack, self._scenario.demand.power_w(self._scenario.n_cells, self._scenario.step_s, rng)
            )
        self.starts[pack] = rng.integers(self._spare_steps + 1)

    def rewind(self, pack: int) -> None:
        """Undo what `repeat` did."""
        if self._repeats[pack] and not self._redrawn:
            self._fill(pack, self._first_w)
        self._repeats[pack] = 0

    def repeat(self, pack: int, rng: np.random.Generator) -> None:
        """The demand again. Where it ends inside a step, the next pass begins there, with no rest between."""
        if not self._gap_s:
            if self.is_random:
                self.draw(pack, rng)
            return
        scenario = self._scenario
        profile = profile_of(scenario.demand, scenario.n_cells, rng)
        edges_s = np.append(profile.time_s, profile.duration_s)
        energy_j = np.append(0.0, np.cumsum(profile.power_w * np.diff(edges_s)))
        times_s = self._repeats[pack] * self._gap_s + scenario.step_s * np.arange(self._length + 1)
        passes, within_s = np.divmod(times_s, profile.duration_s)
        steps_j = np.diff(passes) * energy_j[-1] + np.diff(np.interp(within_s, edges_s, energy_j))
        self._fill(pack, steps_j / scenario.step_s)
        self._repeats[pack] += 1

    def _fill(self, row: int | slice, power_w: np.ndarray) -> None:
        self.demand_w[row, : self._length] = power_w
        self.demand_w[row, self._length :] = power_w[-1]
        hours = _steps_to_reversal(power_w) * self._scenario.step_s / 3600
        self.hours_to_reversal[row, : self._length] = np.minimum(hours, 1.0)


def _steps_to_reversal(power_w: np.ndarray) -> np.ndarray:
    """Steps until the power next flows the other way, or the profile ends. A rest is no reversal."""
    flowing = np.flatnonzero(power_w)
    reversals = np.append(flowing[1:][np.diff(power_w[flowing] > 0)], len(power_w))
    steps = np.arange(len(power_w))
    return reversals[np.searchsorted(reversals, steps, side="right")] - steps
