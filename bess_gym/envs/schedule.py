"""The demand of a batch of packs, step by step."""

import warnings

import numpy as np

from bess_gym.scenarios.loads import Generated, Recorded, count_steps
from bess_gym.scenarios.nominal import rated_power_w, usable_energy_wh
from bess_gym.scenarios.scenario import Scenario

# A demand this many times the pack's power or energy was probably meant for another pack.
_FAR_BEYOND = 1.5


class OversizedDemandWarning(UserWarning):
    """The demand is far beyond what the pack can give."""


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
        if isinstance(load, Recorded):
            _warn_if_oversized(scenario, self.demand_w[0, : self._length])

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


def _warn_if_oversized(scenario: Scenario, power_w: np.ndarray) -> None:
    peak_w, steps = np.abs(power_w).max(), scenario.episode_steps
    drawn_wh = np.append(0.0, np.cumsum(power_w)) * scenario.step_s / 3600
    swing_wh = (
        np.ptp(drawn_wh) if steps == len(power_w) else np.abs(drawn_wh[steps:] - drawn_wh[:-steps]).max()
    )
    rated_w, usable_wh = rated_power_w(scenario), usable_energy_wh(scenario)
    excess = max(peak_w / rated_w, swing_wh / usable_wh)
    if excess > _FAR_BEYOND:
        fitting_w = float(f"{peak_w / excess / 2:.2g}")
        warnings.warn(
            f"The demand is far beyond the pack: it peaks at {peak_w:,.0f} W and swings by "
            f"{swing_wh:,.0f} Wh, while the pack gives about {rated_w:,.0f} W and holds {usable_wh:,.0f} Wh. "
            f"Much of it will go unmet. Scale it with `peak_w` (`--peak-w`), for example to {fitting_w:g}.",
            OversizedDemandWarning,
            stacklevel=2,
        )
