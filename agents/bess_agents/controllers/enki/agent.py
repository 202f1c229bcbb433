"""`EnKI`: model predictive control of θ by ensemble Kalman inversion."""

import zlib
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from bess_agents.controllers.base import Decision, Planner
from bess_agents.controllers.enki.forecast import Forecast
from bess_agents.controllers.enki.outlook import IMBALANCE_LASTS_S
from bess_agents.controllers.enki.rule_search import RuleSearch, planning_bands
from bess_agents.controllers.enki.sample import Sampler
from bess_agents.controllers.enki.search import GRID_THETAS, Found, Search, search, search_pack
from bess_agents.controllers.filtering import Filter
from bess_agents.controllers.model import Belief
from bess_gym.envs import RULE_ENV
from bess_gym.envs.readings import rule_of_env
from bess_gym.envs.rollouts import Rollouts
from bess_gym.settings import NonNegative, Real, Whole, checked_arguments
from bess_gym.task.encoding import SUMMARY, SUMMARY_SIZE

# (variant, whether it is on a `Rule`): members, prior standard deviation, most iterations
_DEFAULTS = {
    ("warm", False): (50, 0.15, 2),
    ("paper", False): (50, 0.4, 50),
    ("warm", True): (16, 0.25, 1),
    ("paper", True): (50, 0.4, 50),
}
# In a smaller pack, waking a thread costs more than it saves.
_LEAST_THREADED_CELLS = 2000
_DRAWN_PRIORS = 61
# Holding one θ for longer than this misleads, since the next decision is free to change it.
_HORIZON_S = 10.0
# A rule is a feedback law, so one θ suits several steps of any length.
_RULE_HORIZON = 6
_REVERSAL = SUMMARY.index("hours_to_reversal")
Pack = tuple[np.ndarray, np.ndarray, np.ndarray, float]  # OCV table, cells, demand and time to reversal


class EnKI(Planner):
    """Hold θ over the horizon, and invert the predicted costs h = J + B of its steps toward zero.

    On `BESS-v0`, θ is that of the paper's rule. On `BESS-Rule-v0` it is that of the env's rule, and the
    rollouts take the plant's own step on all cells, in one thread.

    Args:
        policy: "MpcPolicy".
        env: `BESS-v0` or `BESS-Rule-v0`. Its scenario's nominal settings are the model.
        ensemble_size: Members of the ensemble. By default 50, or 16 for "warm" on a rule.
        variant: "warm" centres the prior on the last θ, and applies the cheapest of that θ, the members seen
            and the final mean. "paper" starts from a wide prior at each step, and applies the final mean.
        horizon: Steps ahead of the present one. By default those within 10 s, or the whole preview if
            a step is 1 s or less. On a rule, 6.
        prior_std: By default 0.15, 0.25 on a rule, or 0.4 for "paper".
        max_iterations: Updates of the ensemble. By default 2, 1 on a rule, or 50 for "paper". "warm" also
            scores the final ensemble, so it runs one more round of rollouts.
        tolerance: Stop once the mean moves less than this.
        ess_fraction: The effective sample size that each tempering step keeps.
        band_margin: Plan with bands that are narrower by this fraction.
        sample_above: In a pack of more cells than this, roll out a weighted sample. None rolls out all.
        threads: Threads for rollouts of thousands of cells. The result does not depend on it.
    """

    _takes_rules = True

    @checked_arguments
    def __init__(
        self,
        policy: Any = "MpcPolicy",
        env: Any = None,
        *,
        ensemble_size: Annotated[Whole, Field(ge=2, le=100_000)] | None = None,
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
        members, std, iterations = _DEFAULTS[variant, rule_of_env(env) is not None or env == RULE_ENV]
        self.ensemble_size = ensemble_size or members
        self.variant = variant
        self.horizon = horizon
        self.prior_std = std if prior_std is None else prior_std
        self.max_iterations = max_iterations or iterations
        self.tolerance = tolerance
        self.ess_fraction = ess_fraction
        self.band_margin = band_margin
        self.threads = threads
        self.sample_above = sample_above
        super().__init__(policy, env, **kwargs)

    def _prepare(self) -> None:
        # Over a long step, the best θ may move further than the prior reaches.
        grid_points, warm = len(GRID_THETAS) if self.scenario.step_s > 1 else 0, self.variant == "warm"
        self._plan_search = Search(
            warm, self.prior_std, self.max_iterations, self.tolerance, self.ess_fraction, grid_points
        )
        rng, on_a_rule = np.random.default_rng(self.seed or 0), self.env_id == RULE_ENV
        size = self.rule.size if on_a_rule else 2
        self._plan_draws = rng.standard_normal((_DRAWN_PRIORS, self.ensemble_size, size))
        if on_a_rule:
            self._prepare_rule(rng)
        else:
            self._prepare_papers_rule()

    def _prepare_rule(self, rng: np.random.Generator) -> None:
        steps = 1 + (_RULE_HORIZON if self.horizon is None else self.horizon)
        bands = planning_bands(self.scenario, 1 - self.band_margin)
        rollouts = Rollouts(self.scenario, self.rule, self.ensemble_size, steps, rng, bands)
        self._plan_rule_search = RuleSearch(rollouts, self._plan_search)
        # Exact readings too show the heat that the model lacks, and a rule can act on single cells.
        self._plan_filter = Filter(self._model)

    def _prepare_papers_rule(self) -> None:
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
        sampled = self.sample_above is not None and self.scenario.n_cells > self.sample_above
        self._plan_sampler = Sampler(self._model, self._plan_parameters, horizon) if sampled else None

    def _solve(self, observation: np.ndarray, belief: Belief, deterministic: bool) -> Decision:
        if deterministic:  # The draws vary from step to step, yet follow from the observation alone.
            draws = self._plan_draws[zlib.crc32(observation[:SUMMARY_SIZE].data) % _DRAWN_PRIORS]
        else:
            draws = self.rng.standard_normal(self._plan_draws.shape[1:])
        if self.env_id == RULE_ENV:
            readings: Any = self._model.layout.read(observation)
            return _decision(self._plan_rule_search(readings, belief, draws), len(readings.soc))
        if self._plan_sampler:
            reading = self._plan_sampler.read(observation, belief)
        else:
            reading = self._model.read(observation, self._plan_horizon, belief)
        rolled_out = reading.cells.shape[1]
        if not rolled_out:
            return _decision((reading.last_theta, 0, 0.0), 0)
        reversal_s = 3600 * observation.item(_REVERSAL) if self.variant == "warm" else 0.0
        pack = (self._model.ocv, reading.cells, reading.demand_w, reversal_s)
        return _decision(self._search(pack, reading.last_theta, draws), rolled_out)

    def _search(self, pack: Pack, last_theta: np.ndarray, draws: np.ndarray) -> Found:
        p, settings = self._plan_parameters, self._plan_search
        if self.threads == 1 or pack[1].shape[1] < _LEAST_THREADED_CELLS:
            return search_pack(p[:], settings[:], *pack, last_theta, draws)
        return search(Forecast(p, *pack, threads=self.threads), None, settings, last_theta, draws)


def _decision(found: Found, rolled_out: int) -> Decision:
    theta, iterations, spread = found
    return theta, {"iterations": iterations, "ensemble_spread": spread, "rolled_out_cells": rolled_out}
