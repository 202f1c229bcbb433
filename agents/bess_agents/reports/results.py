"""What a report is made from."""

from collections.abc import Callable
from dataclasses import dataclass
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


class Failure(NamedTuple):
    reason: str
    details: str


@dataclass(frozen=True)
class Results:
    name: str
    scenarios: dict[str, Scenario]
    agents: dict[str, dict[str, Any]]  # each one's "env" and "options"
    eval_seeds: tuple[int, ...]
    reference: str
    series: str | None  # the agent that is the plain string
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

    def life_table(self) -> pd.DataFrame:
        """A row per sample of each run's first life."""
        tables = []
        for run in self.means if self.years else ():
            life = {key[5:]: values for key, values in self.trace(run).items() if key.startswith("life_")}
            tables += [pd.DataFrame(run._asdict() | life)] if life else []
        table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=list(Run._fields))
        return table.astype({"train_seed": "Int64"})
