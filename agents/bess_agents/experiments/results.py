"""What a results folder holds, gathered into tables."""

from dataclasses import dataclass

import pandas as pd

from bess_agents import loading
from bess_agents.experiments.plan import Plan, Run, scenario_digest
from bess_agents.experiments.store import Store
from bess_agents.reports.statistics import KEYS, summarise

Curve = list[dict[str, float]]


@dataclass(frozen=True)
class Results:
    plan: Plan
    episodes: pd.DataFrame  # a row per episode
    summary: pd.DataFrame  # a row per scenario, agent and metric
    means: dict[Run, dict[str, float]]  # of each run that has an episode
    curves: dict[Run, Curve]  # of each run that has a learning curve

    def curve_table(self) -> pd.DataFrame:
        columns = ["steps", "return", "validation_return", "elapsed_s"]
        rows = [
            (*run, *(point[key] for key in columns)) for run, curve in self.curves.items() for point in curve
        ]
        return pd.DataFrame(rows, columns=[*Run._fields, *columns]).astype({"train_seed": "Int64"})


def gather(plan: Plan, store: Store) -> Results:
    rows, means, curves = [], {}, {}
    for run in plan.runs():
        done = {seed: metrics for seed in plan.eval_seeds if (metrics := store.metrics(run, seed))}
        rows += [run._asdict() | {"eval_seed": seed} | metrics for seed, metrics in done.items()]
        if done:
            means[run] = pd.DataFrame(done.values()).mean().to_dict()
        saved = plan.entrants[run.agent].saved or store.model(run)
        history = loading.read_history(saved) if saved else {}
        # A saved model's curve can share a chart with the others only if it met the same episodes.
        measured_on = (scenario_digest(plan.scenarios[run.scenario]), list(plan.eval_seeds))
        if history.get("curve") and (history["scenario"], history["seeds"]) == measured_on:
            curves[run] = history["curve"]
    episodes = pd.DataFrame(rows, columns=None if rows else KEYS).astype({"train_seed": "Int64"})
    return Results(plan, episodes, summarise(episodes, plan.reference), means, curves)
