"""`EnKI`: model predictive control of θ by ensemble Kalman inversion."""

import zlib
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from bess_agents.controllers.base import Planner
from bess_agents.controllers.enki.forecast import Forecast
from bess_agents.controllers.enki.search import Search, search, search_pack
from bess_agents.controllers.model import Reading
from bess_gym.envs.observation import SUMMARY_SIZE
from bess_gym.settings import NonNegative, Real, Whole, checked_arguments

# variant: prior standard deviation, most iterations
_DEFAULTS = {"warm": (0.15, 2), "paper": (0.4, 50)}
# In a smaller pack, waking a thread costs more than it saves.
_LEAST_THREADED_CELLS = 2000
_DRAWN_PRIORS = 61


class EnKI(Planner):
    """Hold θ over the horizon, and invert the predicted costs h = J + B of its steps toward zero.

    Args:
        ensemble_size: Members of the ensemble.
        variant: "warm" centres the prior on the last θ, and applies the cheapest of that θ, the members seen
            and the final mean. "paper" starts from a wide prior at each step, and applies the final mean.
        horizon: Steps ahead of the present one. By default, the whole preview.
        prior_std: By default 0.15, or 0.4 for "paper".
        max_iterations: Updates of the ensemble. By default 2, or 50 for "paper". "warm" also scores the
            final ensemble, so it runs one more round of rollouts.
        tolerance: Stop once the mean moves less than this.
        ess_fraction: The effective sample size that each tempering step keeps.
        band_margin: Plan with bands that are narrower by this fraction.
        threads: Threads for the rollouts of a large pack. The result does not depend on it.
    """

    @checked_arguments
    def __init__(
        self,
        policy: Any = "MpcPolicy",
        env: Any = None,
        *,
        ensemble_size: Annotated[Whole, Field(ge=2, le=100_000)] = 50,
        variant: Literal["warm", "paper"] = "warm",
        horizon: Annotated[Whole, Field(ge=0, le=1000)] | None = None,
        prior_std: NonNegative | None = None,
        max_iterations: Annotated[Whole, Field(ge=1)] | None = None,
        tolerance: NonNegative = 1e-4,
        ess_fraction: Annotated[Real, Field(gt=0, lt=1)] = 0.5,
        band_margin: Annotated[Real, Field(ge=0, lt=1)] = 0.0,
        threads: Annotated[Whole, Field(ge=1, le=1024)] = 1,
        **kwargs: Any,
    ) -> None:
        self.ensemble_size = ensemble_size
        self.variant = variant
        self.horizon = horizon
        self.prior_std = _DEFAULTS[variant][0] if prior_std is None else prior_std
        self.max_iterations = max_iterations or _DEFAULTS[variant][1]
        self.tolerance = tolerance
        self.ess_fraction = ess_fraction
        self.band_margin = band_margin
        self.threads = threads
        super().__init__(policy, env, **kwargs)

    def _prepare(self) -> None:
        p, kept = self._model.parameters, 1 - self.band_margin
        self._plan_parameters = p._replace(
            soc_band=kept * p.soc_band, temperature_band_k=kept * p.temperature_band_k
        )
        self._plan_search = Search(
            self.variant == "warm", self.prior_std, self.max_iterations, self.tolerance, self.ess_fraction
        )
        self._plan_rng = np.random.default_rng(self.seed)
        shape = (_DRAWN_PRIORS, self.ensemble_size, 2)
        self._plan_draws = np.random.default_rng(self.seed or 0).standard_normal(shape)

    def _decide(self, observation: np.ndarray, deterministic: bool) -> tuple[np.ndarray, dict[str, float]]:
        reading = self._model.read(observation, self.horizon)
        if not reading.cells.size:
            return reading.last_theta, {"iterations": 0, "ensemble_spread": 0.0}
        if deterministic:  # The draws vary from step to step, yet follow from the observation alone.
            draws = self._plan_draws[zlib.crc32(observation[:SUMMARY_SIZE].data) % _DRAWN_PRIORS]
        else:
            draws = self._plan_rng.standard_normal((self.ensemble_size, 2))

        theta, iterations, spread = self._search(reading, draws)
        return theta, {"iterations": iterations, "ensemble_spread": spread}

    def _search(self, reading: Reading, draws: np.ndarray) -> tuple[np.ndarray, int, float]:
        p, settings, pack = (
            self._plan_parameters,
            self._plan_search,
            (self._model.ocv, reading.cells, reading.demand_w),
        )
        if self.threads == 1 or reading.cells.shape[1] < _LEAST_THREADED_CELLS:
            return search_pack(p[:], settings[:], *pack, reading.last_theta, draws)
        return search(Forecast(p, *pack, self.threads), None, settings, reading.last_theta, draws)
