"""What a results folder holds, read back as tables."""

import math
from collections import Counter

import pandas as pd

import bess_gym
from bess_agents import loading
from bess_agents.bound import STATED_ERROR
from bess_agents.experiments.definition.hardware import in_force
from bess_agents.experiments.definition.plan import Plan
from bess_agents.experiments.definition.settings import BOUND
from bess_agents.experiments.notices import Notice
from bess_agents.experiments.storage.store import Store
from bess_agents.reports.assumptions import electronics_of
from bess_agents.reports.results import Curve, Failure, Results, Run
from bess_agents.reports.statistics import KEYS, VERSION, summarise


def tell_of_reuse(plan: Plan, store: Store) -> None:
    """Say what is taken from the folder and not made now, and repeat what it warned of."""
    stored = [(run, store.episode(run, seed)) for run in plan.runs() for seed in plan.eval_seeds]
    versions = Counter(episode.version for _, episode in stored if episode)
    models = sum(store.path("models", run, ".zip").exists() for run in plan.runs())
    parts = [
        f"{_counted(count, 'stored episode')} made by bess-gym {each}" for each, count in versions.items()
    ]
    begun = sum(store.paused_path(run, seed).exists() for run in plan.runs() for seed in plan.eval_seeds)
    more = {"trained model": models, "unfinished run": begun}
    if not (parts := parts + [_counted(count, noun) for noun, count in more.items() if count]):
        return
    text = f"Reusing {' and '.join(parts)}."
    if others := versions.keys() - {bess_gym.__version__}:
        text += (
            f" This is bess-gym {bess_gym.__version__}, whose controllers and physics can give other results."
        )
        if len(versions) > 1 or versions.total() < len(stored):
            text += " THE TABLES MIX RELEASES; the column `version` of episodes.csv tells them apart."
    plan.notices.tell(
        f"{text} --rerun (rerun=True) runs everything anew, and keeps the old results in earlier/.",
        in_report=bool(others),
    )
    for run, episode in stored:
        for warning in episode.warnings if episode else ():
            plan.notices.warn(Notice(warning), run.scenario, run.agent)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def read_results(plan: Plan, store: Store, failures: dict[str, Failure]) -> Results:
    rows, means, curves = [], {}, {}
    for run in plan.runs():
        done = {seed: each for seed in plan.eval_seeds if (each := store.episode(run, seed)) and each.metrics}
        for seed, each in done.items():
            rows.append({**run._asdict(), "eval_seed": seed, **each.metrics, VERSION: each.version})
        if done:
            means[run] = pd.DataFrame([each.metrics for each in done.values()]).mean().to_dict()
        if curve := _curve(plan, store, run):
            curves[run] = curve
    episodes = pd.DataFrame(rows, columns=None if rows else [*KEYS, VERSION]).astype({"train_seed": "Int64"})
    episodes[VERSION] = episodes.pop(VERSION)
    if "total_cost" in episodes:
        episodes.insert(len(episodes.columns) - 1, "break_even_price", _break_even_prices(plan, episodes))
    bound = next((name for name, each in plan.agents.items() if each.kind == "bound"), None)
    summary = summarise(episodes, plan.reference, bound)
    under_bound = {
        title: text for title in plan.scenarios if bound and (text := _under(plan, episodes, title))
    }
    for table in (episodes, summary) if plan.points else ():
        for place, setting in enumerate(next(iter(plan.points.values())).values, 1):
            table.insert(place, setting, [plan.points[title].values[setting] for title in table.scenario])
    return Results(
        name=plan.name,
        scenarios=plan.scenarios,
        agents={
            name: {
                "env": each.env_id,
                "options": plan.resolved_options[name],
                "train_on": len(each.train_on),
                "own_balancer": "current_a" in each.hardware.get("balancer", {}),
                "control": each.control(),
            }
            for name, each in plan.agents.items()
        },
        eval_seeds=plan.eval_seeds,
        reference=plan.reference,
        series=next((name for name, each in plan.agents.items() if each.is_series), None),
        bound=bound,
        years=plan.years,
        episodes=episodes,
        summary=summary,
        means=means,
        curves=curves,
        trace=store.trace,
        record=store.record,
        failures=failures,
        notes=plan.notices.by_scenario(),
        packs=plan.packs,
        points=plan.points,
        under_bound=under_bound,
    )


def _break_even_prices(plan: Plan, episodes: pd.DataFrame) -> list[float]:
    """The price of a cell's electronics at which each life would cost what the reference's does."""
    to_match = episodes[episodes.agent == plan.reference].groupby(["scenario", "eval_seed"]).total_cost.mean()
    prices = []
    for row in episodes.to_dict("records"):
        pack, rival = (plan.packs[agent][row["scenario"]] for agent in (row["agent"], plan.reference))
        spare = to_match.get((row["scenario"], row["eval_seed"]), math.nan) - row["total_cost"]
        differs = electronics_of(pack) not in (None, electronics_of(rival))
        prices.append((spare + row["electronics_cost"]) / pack.n_cells if differs else math.nan)
    return prices


def _under(plan: Plan, episodes: pd.DataFrame, scenario: str) -> str:
    """Name the agents that cost less than the bound, by more than its error. Warn where none may."""
    own, sentences = episodes[episodes.scenario == scenario], []
    if not (own.agent == BOUND).any():
        return ""
    bound_w = own.eval_seed.map(own[own.agent == BOUND].set_index("eval_seed").mean_cost_w)
    under = own.assign(ratio=own.mean_cost_w / bound_w)[own.mean_cost_w < (1 - STATED_ERROR) * bound_w - 1e-6]
    for agent, rows in under.groupby("agent", sort=False):
        worst = rows.loc[rows.ratio.idxmin()]
        text = f"{agent} is under the bound, at {worst.ratio:.2f} times it on seed {worst.eval_seed}"
        if plan.packs[str(agent)][scenario] != in_force(plan.scenarios[scenario]):
            sentences.append(f"{text}: its hardware is not the scenario's, which alone the bound covers.")
        else:
            sentences.append(
                f"{text}. That is beyond its error of {STATED_ERROR:.0%}, so do not trust it here."
            )
            plan.notices.warn(Notice(sentences[-1]), scenario)
    return " ".join(sentences)


def _curve(plan: Plan, store: Store, run: Run) -> Curve:
    spec = plan.spec(run)
    saved = spec.saved or store.model(run)
    history = loading.read_history(saved) if saved else {}
    # A saved model's curve can share a chart with the others only if it met the same episodes.
    measured_on = (spec.curve_digest(plan.scenarios[run.scenario]), list(plan.eval_seeds))
    return history.get("curve", []) if (history.get("scenario"), history.get("seeds")) == measured_on else []
