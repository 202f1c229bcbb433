"""The ageing of a batch of packs: their histories, and the warning when a law is used outside its range."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from bess_gym.physics import parameters as rows
from bess_gym.physics.effects import ageing
from bess_gym.physics.equations import lognormal
from bess_gym.scenarios.nominal import capacities_ah, mean_volts
from bess_gym.scenarios.sanity import LAW_VOLTS, fitting_ageing_model
from bess_gym.scenarios.scenario import Scenario

_OUTSIDE = slice(ageing.OUTSIDE_PASSED, ageing.OUTSIDE_CYCLE_DOSE + 1)
_MOST_OUTSIDE_SHARE = 0.1
_HIGHEST_CELL_V = 4.5  # of mean open-circuit voltage; anything above is several cells in series


class AgeingRangeWarning(UserWarning):
    """An ageing law is used far from the cells or the conditions that it was fitted to."""


class Wear:
    """The histories of the cells of `n_packs` packs, in `histories`, of shape (packs, n, HISTORY_COLUMNS)."""

    def __init__(self, scenario: Scenario, n_packs: int) -> None:
        self._scenario, self._settings = scenario, (settings := scenario.ageing)
        knee = (settings.knee_health or 0.0, settings.knee_factor or 1.0)
        self._law = ageing.Law(float(settings.model == "lfp"), scenario.step_s, *knee)
        self.histories = np.zeros((n_packs, scenario.n_cells, ageing.HISTORY_COLUMNS))
        self._warned = False
        _check_chemistry(scenario)

    def reset(
        self, pack: int, cells: np.ndarray, rng: np.random.Generator, health: ArrayLike | None = None
    ) -> None:
        """Start a pack's history. `health`, for each cell, is the scenario's by default."""
        history, settings = self.histories[pack].T, self._settings
        health = np.asarray(self._scenario.cells.health if health is None else health)
        history[:] = 0.0
        history[ageing.RATE] = settings.scale * lognormal(
            settings.spread, rng.standard_normal(cells.shape[1])
        )
        history[ageing.NEW_AH] = capacities_ah(self._scenario, cells) / health
        history[ageing.HEALTH], history[ageing.GROWTH] = health, 1.0
        history[ageing.EARLIER_LOSS] = np.maximum(self._law.loss_at(health), 0.0)
        history[[ageing.LAST_SOC, ageing.LAST_KELVIN]] = cells[[rows.SOC, rows.TEMPERATURE]]

    def arguments(
        self, packs: np.ndarray, stepped: np.ndarray, outputs: np.ndarray, rewards: np.ndarray
    ) -> tuple:
        """What `age_packs` takes."""
        scenario, end_loss = self._scenario, float(self._law.loss_at(self._settings.end_of_life))
        price_w_per_ah = self._settings.weight * mean_volts(scenario) * 3600 / scenario.step_s
        constants = (self._law, end_loss, price_w_per_ah, scenario.cells.ocv.table())
        return (*constants, packs, self.histories, stepped, outputs, rewards)

    def check_range(self, packs: int | slice) -> None:
        """Warn, once, if much of a pack's charge or wear has come far outside the law's measurements."""
        histories = self.histories[packs].reshape(-1, *self.histories.shape[1:])
        if self._warned or not histories[..., _OUTSIDE].any():
            return
        sums = histories[..., : ageing.TURNS].sum(axis=1).T
        whole = sums[[ageing.PASSED, ageing.CALENDAR_DOSE, ageing.CYCLE_DOSE]] + 1e-300
        shares = sums[_OUTSIDE] / whole
        losses = (whole[1:] / self._scenario.n_cells) ** [[0.5 if self._law.lfp else 0.75], [0.5]]
        of_charge, of_wear = shares[0].max(), np.average(shares[1:], axis=0, weights=losses).max()
        if max(of_charge, of_wear) > _MOST_OUTSIDE_SHARE:
            self._warned = True
            _warn(
                f"{of_charge:.0%} of the charge and {of_wear:.0%} of the wear came far outside what the "
                f"{self._settings.model!r} ageing law was fitted to: cycling below {ageing.COLDEST_K:.0f} K "
                f"or faster than {ageing.FASTEST_C:g} C, or hotter than {ageing.HOTTEST_K:.0f} K. Real cells "
                "may wear much faster there."
            )


def _check_chemistry(scenario: Scenario) -> None:
    model, volts = scenario.ageing.model or "nmc", scenario.cells.ocv.mean_volts()
    of_modules = "Give the curve, capacity and limits of one cell, and set cells.in_series and in_parallel."
    if volts > _HIGHEST_CELL_V and model == "nmc":  # The LFP law reads no voltage.
        raise ValueError(
            f"The 'nmc' ageing law needs one cell's voltage, but cells.ocv averages {volts:.2f} V, as a "
            f"module's would. {of_modules}"
        )
    lowest_v, highest_v = LAW_VOLTS[model]
    if lowest_v <= volts <= highest_v:
        return
    nearest = fitting_ageing_model(scenario)
    fits = LAW_VOLTS[nearest][0] <= volts <= LAW_VOLTS[nearest][1]
    _warn(
        f"The {model!r} ageing law was fitted to cells of another chemistry. At {volts:.2f} V on average, "
        + (f"these look like {nearest!r}." if fits else "these fit neither law, so do not trust their wear.")
        + (f" Are they modules? {of_modules}" if volts > _HIGHEST_CELL_V else "")
    )


def _warn(message: str) -> None:
    warnings.warn(message, AgeingRangeWarning, stacklevel=3)
