"""The one loop that evaluates every agent: the plain env, the true reward, the true step."""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.utils import set_random_seed

from bess_agents.experiments.entrants import Entrant
from bess_agents.experiments.factories import accepted
from bess_agents.experiments.workers import report_progress
from bess_gym.envs import THETA_ENV
from bess_gym.envs.observation import Layout
from bess_gym.scenarios.scenario import Scenario

_KEPT = ("loss_w", "unmet_w", "max_soc_deviation", "max_temperature_deviation_k", "demand_w", "delivered_w")
_MOST_SAMPLES = 3600
_MOST_TRACED_CELLS = 100


class Episode(NamedTuple):
    metrics: dict[str, float]
    trace: dict[str, np.ndarray]  # Empty unless it was asked for.


def evaluate(entrant: Entrant, scenario: Scenario, seed: int, traced: bool = False) -> Episode:
    set_random_seed(seed)  # For users' agents that draw from the global generators.
    env: Any = gym.make(entrant.env_id, scenario=scenario)
    env.action_space.seed(seed)
    agent = entrant.build(env, seed)
    act = _actor(agent)
    steps = scenario.episode_steps
    series = np.empty((steps, 3 + len(_KEPT)))
    layout = Layout(scenario)
    tracer = _Tracer(scenario, entrant.env_id) if traced else None
    failed_solves = 0.0

    observation, _ = env.reset(seed=seed)
    current_a = layout.currents_a(observation)
    for step in range(steps):
        started_s = time.perf_counter()
        action = act(observation)
        decision_s = time.perf_counter() - started_s
        observation, reward, _, _, info = env.step(action)
        last_a, current_a = current_a, layout.currents_a(observation)
        series[step] = (
            reward,
            decision_s,
            np.abs(current_a - last_a).sum() / len(current_a),
            *(info[key] for key in _KEPT),
        )
        diagnostics = getattr(agent, "diagnostics", {})
        failed_solves += diagnostics.get("failed_solves", 0)
        if tracer and step % tracer.stride == 0:
            tracer.sample(env.unwrapped.state, observation, diagnostics)
        report_progress(step / steps)

    columns = dict(zip(("reward", "decision_s", "current_change_a", *_KEPT), series.T, strict=True))
    metrics = _measure(columns, scenario) | {"failed_solves": float(failed_solves)}
    return Episode(metrics, tracer.finish(columns) if tracer else {})


def _actor(agent: Any) -> Callable[[np.ndarray], Any]:
    """Call an SB3-style `predict` with the arguments that it takes, or else the agent itself."""
    predict = getattr(agent, "predict", agent)
    if not callable(predict):
        raise ValueError(f"the factory returned {agent!r:.60}, which has no predict() and is no function")
    context = {"state": None, "episode_start": np.ones(1, bool), "deterministic": True}
    names, running = accepted(predict, *context), np.zeros(1, bool)

    def act(observation: np.ndarray) -> Any:
        action = predict(observation, **{name: context[name] for name in names})
        if isinstance(action, tuple) and np.ndim(action[0]):
            action, context["state"] = action
        context["episode_start"] = running
        return action

    return act


def _measure(series: dict[str, np.ndarray], scenario: Scenario) -> dict[str, float]:
    """docs/experiments.md defines these."""
    step_s = scenario.step_s
    soc_outside = series["max_soc_deviation"] > scenario.bands.soc
    temperature_outside = series["max_temperature_deviation_k"] > scenario.bands.temperature_k
    outside = soc_outside | temperature_outside
    metrics = {
        "return": series["reward"].sum(),
        "mean_cost_w": -series["reward"].mean(),
        "energy_lost_wh": series["loss_w"].sum() * step_s / 3600,
        "unmet_energy_wh": series["unmet_w"].sum() * step_s / 3600,
        "time_outside_soc_band_s": soc_outside.sum() * step_s,
        "time_outside_temperature_band_s": temperature_outside.sum() * step_s,
        "worst_soc_deviation": series["max_soc_deviation"].max(),
        "worst_temperature_deviation_k": series["max_temperature_deviation_k"].max(),
        "balanced": not outside.all(),
        "time_to_balance_s": (len(outside) if outside.all() else outside.argmin() + 1) * step_s,
        "last_outside_s": (np.flatnonzero(outside).max(initial=-1) + 1) * step_s,
        "mean_current_change_a": series["current_change_a"].mean(),
        "decision_time_s": np.median(series["decision_s"]),
    }
    return {name: float(value) for name, value in metrics.items()}


class _Tracer:
    """Samples an episode for the figures, in a size that depends neither on its length nor on the pack's."""

    def __init__(self, scenario: Scenario, env_id: str) -> None:
        self.stride = -(-scenario.episode_steps // _MOST_SAMPLES)
        self._step_s = scenario.step_s
        self._theta = Layout(scenario).theta if env_id == THETA_ENV else None
        self._cells = slice(None, None, -(-scenario.n_cells // _MOST_TRACED_CELLS))
        self._samples: dict[str, list[Any]] = defaultdict(list)

    def sample(self, state: Any, observation: np.ndarray, diagnostics: dict[str, float]) -> None:
        row: dict[str, Any] = {f"planner/{name}": value for name, value in diagnostics.items()}
        row["theta"] = observation[self._theta].copy() if self._theta else (np.nan, np.nan)
        for name in ("soc", "temperature_k", "current_a"):
            values = getattr(state, name)
            row[name] = np.where(state.active[self._cells], values[self._cells], np.nan)
            row[f"mean_{name}"] = values[state.active].mean() if state.active.any() else np.nan
        for name, value in row.items():
            self._samples[name].append(value)

    def finish(self, series: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        trace = {name: np.array(values, np.float32) for name, values in self._samples.items()}
        starts = np.arange(0, len(series["reward"]), self.stride)
        for name in ("reward", "loss_w", "demand_w", "delivered_w"):
            trace[name] = series[name][starts]
        for name in ("max_soc_deviation", "max_temperature_deviation_k"):  # No peak falls between samples.
            trace[name] = np.maximum.reduceat(series[name], starts)
        return trace | {"step": starts + 1, "time_s": (starts + 1) * self._step_s}
