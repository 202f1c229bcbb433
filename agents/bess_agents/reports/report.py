"""Everything that is made from saved results: CSV files, figures, TensorBoard runs and the HTML report."""

import base64
import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import jinja2
from tqdm import tqdm

from bess_agents.experiments.plan import Run
from bess_agents.experiments.results import Results
from bess_agents.experiments.store import Store, run_path, write_atomically
from bess_agents.experiments.workers import Failure
from bess_agents.reports import figures
from bess_agents.reports.board import RunWriter
from bess_agents.reports.tables import tables
from bess_agents.reports.text import not_a_formula, slug

_LONGEST_LIST = 30


def publish(
    results: Results, store: Store, record: dict[str, Any], failures: dict[str, Failure], diagnostics: bool
) -> None:
    plan, folder = results.plan, store.folder
    frames = {"episodes": results.episodes, "summary": results.summary, "curves": results.curve_table()}
    for name, frame in frames.items():
        names = {
            column: frame[column].map(not_a_formula) for column in ("scenario", "agent") if column in frame
        }
        write_atomically(
            folder / f"{name}.csv", frame.assign(**names).to_csv(index=False, lineterminator="\n")
        )
    if failures:
        text = "".join(f"{label}: {each.reason}\n{each.details}\n" for label, each in failures.items())
        write_atomically(folder / "failures.txt", text)
    else:
        (folder / "failures.txt").unlink(missing_ok=True)

    pictures: dict[str, dict[str, str]] = defaultdict(dict)
    for run in tqdm(results.means, "figures", leave=False, disable=None):
        if png := _write_run(results, store, run, diagnostics):
            pictures[run.scenario].setdefault(run.agent, _embed(png))
    sections = [
        {
            "name": scenario,
            "settings": settings,
            "tables": tables(results, scenario),
            "curves": _write_curves(results, folder, scenario),
            "pictures": pictures[scenario],
        }
        for scenario, settings in plan.scenarios.items()
    ]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    settings = json.dumps(_abridged(record), indent=2, ensure_ascii=False, default=str)
    page = environment.get_template("report.html.jinja").render(
        plan=plan, sections=sections, failures=failures, settings=settings
    )
    write_atomically(folder / "report.html", page)


def _write_run(results: Results, store: Store, run: Run, diagnostics: bool) -> bytes | None:
    """Write one run's figure and its TensorBoard events. Return the figure."""
    plan, means = results.plan, results.means[run]
    scenario, entrant = plan.scenarios[run.scenario], plan.entrants[run.agent]
    last_step = max((curve[-1]["steps"] for curve in results.curves.values()), default=scenario.episode_steps)
    writer = RunWriter(diagnostics)
    writer.curve(results.curves.get(run, []))
    writer.levels(means, int(last_step), with_reward=run not in results.curves)
    settings: dict[str, str | int] = {
        "agent": run.agent,
        "scenario": run.scenario,
        "env": entrant.env_id,
        "n_cells": scenario.n_cells,
        "train_seed": "none" if run.train_seed is None else str(run.train_seed),
        "options": json.dumps(plan.resolved_options[run.agent], default=str),
    }
    writer.settings(run_path(run).as_posix(), settings, list(means))
    png = None
    if trace := store.trace(run):
        title = f"{run.label} on {run.scenario}, seed {plan.eval_seeds[0]}"
        png = figures.episode_figure(trace, scenario, title)
        write_atomically(store.path("figures", run, ".png"), png)
        writer.episode(trace)
        writer.image("figures/episode", png)
    writer.write(store.path("tensorboard", run))
    return png


def _write_curves(results: Results, folder: Path, scenario: str) -> str | None:
    steps = results.plan.scenarios[scenario].episode_steps
    curves, levels = defaultdict(list), {}
    for run, means in results.means.items():
        if run.scenario == scenario and (curve := results.curves.get(run)):
            curves[run.agent].append(([p["steps"] for p in curve], [-p["return"] / steps for p in curve]))
        elif run.scenario == scenario:
            levels[run.agent] = means["mean_cost_w"]
    if not curves:
        return None
    png = figures.curves_figure(curves, levels, f"Learning curves on {scenario}")
    write_atomically(folder / "figures" / f"{slug(scenario)}.curves.png", png)
    return _embed(png)


def _embed(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _abridged(value: Any) -> Any:
    """The settings with each list on one line, and a long one cut short."""
    if isinstance(value, dict):
        return {key: _abridged(each) for key, each in value.items()}
    if isinstance(value, list | tuple) and value and not isinstance(value[0], dict):
        more = f", … ({len(value):,} values)" if len(value) > _LONGEST_LIST else ""
        return ", ".join(map(str, value[:_LONGEST_LIST])) + more
    return value
