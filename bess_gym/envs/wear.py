"""The ageing of a batch of packs: their histories, and the word when a law is stretched."""

import warnings

import numpy as np

from bess_gym.physics import parameters as rows
from bess_gym.physics.effects import ageing
from bess_gym.scenarios.nominal import capacities_ah, lognormal, mean_volts
from bess_gym.scenarios.sanity import fitting_ageing_model
from bess_gym.scenarios.scenario import Scenario

_MOST_STRAYED_SHARE = 0.1


class AgeingRangeWarning(UserWarning):
    """An ageing law is used far from the cells or the conditions that it was fitted to."""


class Wear:
    def __init__(self, scenario: Scenario, n_packs: int) -> None:
        self._scenario, self._settings = scenario, scenario.ageing
        price_w_per_ah = self._settings.weight * mean_volts(scenario) * 3600 / scenario.step_s
        lfp, end_loss = float(self._settings.model == "lfp"), 1 - self._settings.end_of_life
        self._law = ageing.Law(lfp, scenario.step_s, end_loss, price_w_per_ah)[:]
        self._ocv = scenario.cells.ocv.table()
        self._histories = np.zeros((n_packs, scenario.n_cells, ageing.HISTORY_COLUMNS))
        self._warned = False
        if self._settings.model != (nearest := fitting_ageing_model(scenario)):
            _warn(
                f"The {self._settings.model!r} ageing law was fitted to cells of another chemistry. At "
                f"{mean_volts(scenario):.2f} V on average, these look like {nearest!r}."
            )

    def reset(self, pack: int, cells: np.ndarray, rng: np.random.Generator) -> None:
        history, settings = self._histories[pack].T, self._settings
        history[:] = 0.0
        history[ageing.RATE] = settings.scale * lognormal(
            settings.spread, rng.standard_normal(cells.shape[1])
        )
        history[ageing.NEW_AH] = capacities_ah(self._scenario, cells)
        history[[ageing.HEALTH, ageing.GROWTH]] = 1.0
        history[[ageing.LAST_SOC, ageing.LAST_KELVIN]] = cells[[rows.SOC, rows.TEMPERATURE]]

    def arguments(self, packs: np.ndarray, outputs: np.ndarray, rewards: np.ndarray) -> tuple:
        """What `age_packs` takes."""
        return (self._law, self._ocv, packs, self._histories, outputs, rewards)

    def check_range(self) -> None:
        """Warn, once, if the cells have spent much of their time far outside the law's measurements."""
        strayed_s, age_s = (self._histories[..., each].sum() for each in (ageing.STRAYED_S, ageing.AGE_S))
        if not self._warned and strayed_s > _MOST_STRAYED_SHARE * age_s:
            self._warned = True
            _warn(
                f"The cells spent over {_MOST_STRAYED_SHARE:.0%} of the time far outside what the "
                f"{self._settings.model!r} ageing law was fitted to: cycling below {ageing.COLDEST_K:.0f} K "
                f"or faster than {ageing.FASTEST_C:g} C, or hotter than {ageing.HOTTEST_K:.0f} K. Real cells "
                "may wear much faster there."
            )


def _warn(message: str) -> None:
    warnings.warn(message, AgeingRangeWarning, stacklevel=3)
