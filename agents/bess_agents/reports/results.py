"""What a report is made from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bess_gym.scenarios.scenario import Scenario

Curve = list[dict[str, float]]


class Run(NamedTuple):
    """One agent on one scenario: one line in TensorBoard. Only a learner has a training seed."""

    scenario: str
    agent: str
    train_seed: int | None

    @property
    def label(self) -> str:
        return self.agent if self.train_seed is None else f"{self.agent} (training seed {self.train_seed})"


class Point(NamedTuple):
    """Where a scenario of a sweep lies."""

    scenario: str  # the one that was swept
    values: dict[str, Any]


class Failure(NamedTuple):
    reason: str
    details: str


@dataclass(frozen=True)
class Results:
    name: str
    scenarios: dict[str, Scenario]
    agents: dict[str, dict[str, Any]]  # each one's "env" and "options", and in words its "control"
    eval_seeds: tuple[int, ...]
    reference: str
    series: str | None  # the agent that is the string with no balancer
    bound: str | None  # the row that is the lower bound
    years: float | None
    episodes: pd.DataFrame  # a row per episode
    summary: pd.DataFrame  # a row per scenario, agent and metric
    means: dict[Run, dict[str, float]]  # of each run that has an episode
    curves: dict[Run, Curve]  # of each run that has a learning curve
    trace: Callable[[Run], dict[str, np.ndarray]]  # the samples of a run's first episode, or nothing
    record: dict[str, Any]  # the resolved settings and versions
    failures: dict[str, Failure]
    notes: dict[str | None, list[str]]  # about each scenario, and under None about the whole
    packs: dict[str, dict[str, Scenario]] = field(default_factory=dict)  # by agent and scenario
    points: dict[str, Point] = field(default_factory=dict)  # by scenario, in a sweep
    under_bound: dict[str, str] = field(default_factory=dict)  # by scenario, a word on who is

    def of(self, scenario: str, agent: str) -> pd.DataFrame:
        """One agent's episodes."""
        return self.episodes[(self.episodes.scenario == scenario) & (self.episodes.agent == agent)]

    def complete(self, scenario: str) -> dict[str, pd.DataFrame]:
        """`by_agent` for those that can be ranked. Seeds differ in difficulty, so it takes them all."""
        return {
            agent: rows
            for agent, rows in self.by_agent(scenario).items()
            if agent != self.bound
            and self.of(scenario, agent).groupby("train_seed", dropna=False).size().min()
            == len(self.eval_seeds)
        }

    def sweeps(self) -> dict[str, list[str]]:
        """The titles of each swept scenario's points."""
        names = dict.fromkeys(point.scenario for point in self.points.values())
        return {name: [key for key, each in self.points.items() if each.scenario == name] for name in names}

    def by_agent(self, scenario: str) -> dict[str, pd.DataFrame]:
        """Each agent's part of the summary, indexed by metric."""
        summary = self.summary[self.summary.scenario == scenario]
        return {str(agent): rows.set_index("metric") for agent, rows in summary.groupby("agent", sort=False)}

    def first_runs(self, scenario: str) -> dict[str, Run]:
        """One run of each agent, for the figures."""
        runs: dict[str, Run] = {}
        for run in self.means:
            if run.scenario == scenario and run.agent != self.bound:
                runs.setdefault(run.agent, run)
        return runs

    def curve_table(self) -> pd.DataFrame:
        columns = ["steps", "return", "validation_return", "elapsed_s"]
        rows = [
            (*run, *(point[key] for key in columns)) for run, curve in self.curves.items() for point in curve
        ]
        return pd.DataFrame(rows, columns=[*Run._fields, *columns]).astype({"train_seed": "Int64"})

    def life_table(self, span: str = "life") -> pd.DataFrame:
        """A row per sample of each run's first seed, up to its end of "life" or to the "horizon"."""
        tables = []
        for run in self.means if self.years else ():
            trace = self.trace(run).items()
            life = {key.partition("_")[2]: values for key, values in trace if key.startswith(f"{span}_")}
            tables += [pd.DataFrame(run._asdict() | life)] if life else []
        table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=list(Run._fields))
        return table.astype({"train_seed": "Int64"})
