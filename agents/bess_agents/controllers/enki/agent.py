"""`EnKI`: model predictive control of θ by ensemble Kalman inversion."""

import zlib
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from bess_agents.controllers.base import Decision, Planner
from bess_agents.controllers.enki.forecast import Forecast
from bess_agents.controllers.enki.outlook import IMBALANCE_LASTS_S
from bess_agents.controllers.enki.sample import Sampler
from bess_agents.controllers.enki.search import SCOUTS, Found, Search, search, search_pack
from bess_agents.controllers.model import Belief
from bess_gym.settings import NonNegative, Real, Whole, checked_arguments
from bess_gym.task.encoding import SUMMARY, SUMMARY_SIZE

# variant: prior standard deviation, most iterations
_DEFAULTS = {"warm": (0.15, 2), "paper": (0.4, 50)}
# In a smaller pack, waking a thread costs more than it saves.
_LEAST_THREADED_CELLS = 2000
_DRAWN_PRIORS = 61
# Holding one θ for longer than this misleads, since the next decision is free to change it.
_HORIZON_S = 10.0
_REVERSAL = SUMMARY.index("hours_to_reversal")
Pack = tuple[np.ndarray, np.ndarray, np.ndarray, float]  # OCV table, cells, demand and time to reversal


class EnKI(Planner):
    """Hold θ over the horizon, and invert the predicted costs h = J + B of its steps toward zero.

    Args:
        ensemble_size: Members of the ensemble.
        variant: "warm" centres the prior on the last θ, and applies the cheapest of that θ, the members seen
            and the final mean. "paper" starts from a wide prior at each step, and applies the final mean.
        horizon: Steps ahead of the present one. By default those within 10 s; the whole preview if
            a step is 1 s or less.
        prior_std: By default 0.15, or 0.4 for "paper".
        max_iterations: Updates of the ensemble. By default 2, or 50 for "paper". "warm" also scores the
            final ensemble, so it runs one more round of rollouts.
        tolerance: Stop once the mean moves less than this.
        ess_fraction: The effective sample size that each tempering step keeps.
        band_margin: Plan with bands that are narrower by this fraction.
        sample_above: In a pack of more cells than this, roll out a weighted sample. None rolls out all.
        threads: Threads for rollouts of thousands of cells. The result does not depend on it.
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
        sample_above: Annotated[Whole, Field(ge=0)] | None = 128,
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
        self.sample_above = sample_above
        super().__init__(policy, env, **kwargs)

    def _prepare(self) -> None:
        p, kept, warm = self._model.parameters, 1 - self.band_margin, self.variant == "warm"
        horizon = self.scenario.preview_steps if self.horizon is None else self.horizon
        if self.horizon is None and p.step_s > 1:
            horizon = min(horizon, int(_HORIZON_S / p.step_s))
        self._plan_horizon = horizon
        # An excess of current is paid for once, but the imbalance that it removes would outlast the horizon.
        seen = min((horizon + 1) * p.step_s / IMBALANCE_LASTS_S, 1.0) if warm else 1.0
        self._plan_parameters = p._replace(
            soc_band=kept * p.soc_band,
            temperature_band_k=kept * p.temperature_band_k,
            current_weight=seen * p.current_weight,
        )
        # Over a long step, the best θ may move further than the prior reaches.
        scouts = len(SCOUTS) if p.step_s > 1 else 0
        self._plan_search = Search(
            warm, self.prior_std, self.max_iterations, self.tolerance, self.ess_fraction, scouts
        )
        sampled = self.sample_above is not None and self.scenario.n_cells > self.sample_above
        self._plan_sampler = Sampler(self._model, self._plan_parameters, horizon) if sampled else None
        shape = (_DRAWN_PRIORS, self.ensemble_size, 2)
        self._plan_draws = np.random.default_rng(self.seed or 0).standard_normal(shape)

    def _solve(self, observation: np.ndarray, belief: Belief, deterministic: bool) -> Decision:
        if self._plan_sampler:
            reading = self._plan_sampler.read(observation, belief)
        else:
            reading = self._model.read(observation, self._plan_horizon, belief)
        rolled_out = reading.cells.shape[1]
        if not rolled_out:
            return reading.last_theta, {"iterations": 0, "ensemble_spread": 0.0, "rolled_out_cells": 0}
        if deterministic:  # The draws vary from step to step, yet follow from the observation alone.
            draws = self._plan_draws[zlib.crc32(observation[:SUMMARY_SIZE].data) % _DRAWN_PRIORS]
        else:
            draws = self.rng.standard_normal((self.ensemble_size, 2))

        reversal_s = 3600 * observation.item(_REVERSAL) if self.variant == "warm" else 0.0
        pack = (self._model.ocv, reading.cells, reading.demand_w, reversal_s)
        theta, iterations, spread = self._search(pack, reading.last_theta, draws)
        return theta, {"iterations": iterations, "ensemble_spread": spread, "rolled_out_cells": rolled_out}

    def _search(self, pack: Pack, last_theta: np.ndarray, draws: np.ndarray) -> Found:
        p, settings = self._plan_parameters, self._plan_search
        if self.threads == 1 or pack[1].shape[1] < _LEAST_THREADED_CELLS:
            return search_pack(p[:], settings[:], *pack, last_theta, draws)
        return search(Forecast(p, *pack, threads=self.threads), None, settings, last_theta, draws)
