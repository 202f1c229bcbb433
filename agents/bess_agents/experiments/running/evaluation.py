"""The jobs that give one row of the results."""

import warnings

import bess_agents
from bess_agents.experiments.definition.agents import AgentSpec
from bess_agents.experiments.running.life import Life
from bess_agents.experiments.running.loop import start_loop
from bess_agents.experiments.running.metrics import Meter
from bess_agents.experiments.running.traces import Tracer
from bess_agents.experiments.running.workers import report_progress
from bess_agents.experiments.storage.store import Episode
from bess_gym.scenarios.scenario import Scenario

_LEAST_SERVED = 0.75


def evaluate(
    spec: AgentSpec, scenario: Scenario, seed: int, traced: bool = False, years: float | None = None
) -> Episode:
    """One episode, or with `years` one life."""
    if spec.kind == "bound":
        return _bound(scenario, seed)
    with start_loop(spec, scenario, seed) as loop:
        life = Life(loop.env, years) if years else None
        steps = life.steps if life else scenario.episode_steps
        meter, tracer = Meter(scenario, steps), Tracer(scenario) if traced else None
        for block in loop.blocks(steps, life.steps_to_sample if life else None):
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
