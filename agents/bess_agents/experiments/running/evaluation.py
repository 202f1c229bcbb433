"""The jobs that give one row of the results: an episode, a life, or the bound."""

import warnings

import bess_agents
from bess_agents.experiments.definition.agents import AgentSpec
from bess_agents.experiments.definition.scenarios import for_life
from bess_agents.experiments.running.life import Life
from bess_agents.experiments.running.loop import Loop, start_loop
from bess_agents.experiments.running.metrics import Meter
from bess_agents.experiments.running.pausing import pause, resume
from bess_agents.experiments.running.traces import Tracer
from bess_agents.experiments.running.workers import report_progress
from bess_agents.experiments.storage.store import Episode
from bess_gym.scenarios.scenario import Scenario

# A life is saved after so many steps of a planner, or of one cell under a fixed rule: about a minute's work.
_SAVED_EVERY, _CELL_STEPS_SAVED_EVERY = 200_000, 300_000_000


def evaluate(
    spec: AgentSpec, scenario: Scenario, seed: int, traced: bool = False, years: float | None = None
) -> Episode:
    """One episode, or with `years` one life. With `traced`, it has the samples for the figures."""
    result = advance_run(spec, scenario, seed, traced, years)
    while isinstance(result, bytes):
        result = advance_run(spec, scenario, seed, traced, years, result)
    return result


def advance_run(
    spec: AgentSpec,
    scenario: Scenario,
    seed: int,
    traced: bool,
    years: float | None,
    paused: bytes | None = None,
) -> Episode | bytes:
    """As `evaluate`, but a long life comes back paused, to be saved and passed in again.

    It pauses at set steps, so a run that was stopped ends with the numbers of an unbroken one.
    """
    if spec.kind == "bound":
        return _bound(scenario, seed)
    scenario = for_life(scenario) if years else scenario
    with start_loop(spec, scenario, seed, compiled=bool(years)) as started:
        run = resume(paused) if paused else _Run(started, traced, years)
        every = _CELL_STEPS_SAVED_EVERY // scenario.n_cells if started.is_compiled else _SAVED_EVERY
        while not run.advance(every if years and spec.is_identified else run.steps):
            if state := pause(run):
                return state
        return run.finish()


class _Run:
    def __init__(self, loop: Loop, traced: bool, years: float | None) -> None:
        self._loop, pack = loop, loop.env.scenario
        self._life = Life(loop.env, years) if years else None
        self.steps = self._life.steps if self._life else pack.episode_steps
        self._meter, self._tracer = (
            Meter(pack, self.steps),
            Tracer(pack, hasattr(loop.env, "rule")) if traced else None,
        )

    def advance(self, count: int) -> bool:
        """Take up to `count` steps, and tell whether the run is over."""
        life, goal = self._life, min(self._loop.steps + count, self.steps)
        for block in self._loop.blocks(goal, life.steps_to_sample if life else None):
            if not (life and life.worn_out):
                self._meter.add(block)
            if self._tracer:
                self._tracer.add(block)
            if life:
                life.add(block)
            report_progress(block.end / self.steps)
        return goal == self.steps

    def finish(self) -> Episode:
        self._loop.env.packs.check_ageing_range()
        metrics = self._meter.metrics()
        of_life, samples = self._life.finish() if self._life else ({}, {})
        return Episode(metrics | of_life, self._tracer.finish() | samples if self._tracer else {})


def _bound(scenario: Scenario, seed: int) -> Episode:
    try:
        cost_w = float(bess_agents.lower_bound(scenario, seed=seed, progress=False).mean_cost_w)
    except ValueError as error:
        warnings.warn(f"There is no bound: {error}", stacklevel=1)
        return Episode({}, {})
    return Episode({"return": -cost_w * scenario.episode_steps, "mean_cost_w": cost_w}, {})
