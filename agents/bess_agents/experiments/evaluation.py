"""The jobs that give one row of the results."""

import warnings
from typing import NamedTuple

import numpy as np

import bess_agents
from bess_agents.experiments.entrants import Entrant
from bess_agents.experiments.life import Life
from bess_agents.experiments.metrics import Meter
from bess_agents.experiments.playing import playing
from bess_agents.experiments.traces import Tracer
from bess_agents.experiments.workers import report_progress
from bess_gym.scenarios.scenario import Scenario

_LEAST_SERVED = 0.75


class Episode(NamedTuple):
    metrics: dict[str, float]
    trace: dict[str, np.ndarray]  # Empty unless it was asked for.


def evaluate(
    entrant: Entrant, scenario: Scenario, seed: int, traced: bool = False, years: float | None = None
) -> Episode:
    """One episode, or with `years` one life."""
    if entrant.kind == "bound":
        return _bound(scenario, seed)
    with playing(entrant, scenario, seed) as player:
        life = Life(player.env, years) if years else None
        steps = life.steps if life else scenario.episode_steps
        meter, tracer = Meter(scenario, steps), Tracer(scenario) if traced else None
        for block in player.blocks(
            steps, life.steps_to_sample if life else None, tracer.stride if tracer else 0
        ):
            meter.add(block)
            if tracer:
                tracer.add(block)
            if life and life.is_over(block.end, meter.served_wh):
                break
            report_progress(block.end / steps)
    of_life, samples = life.finish() if life else ({}, {})
    metrics = meter.metrics() | of_life
    if life and metrics["served_fraction"] < _LEAST_SERVED:
        warnings.warn(
            f"The pack served only {metrics['served_fraction']:.0%} of the repeated demand, which spared its "
            "cells. Either the pack is too small, or the demand does not put back the energy that it draws.",
            stacklevel=1,
        )
    return Episode(metrics, tracer.finish() | samples if tracer else {})


def _bound(scenario: Scenario, seed: int) -> Episode:
    try:
        cost_w = float(bess_agents.lower_bound(scenario, seed=seed, progress=False).mean_cost_w)
    except ValueError as error:
        warnings.warn(f"There is no bound: {error}", stacklevel=1)
        return Episode({}, {})
    return Episode({"return": -cost_w * scenario.episode_steps, "mean_cost_w": cost_w}, {})
