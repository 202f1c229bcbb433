"""Everything that is made from saved results: CSV files, figures, TensorBoard runs and the HTML report."""

import base64
import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import jinja2
from tqdm import tqdm

from bess_agents.reports import figures, overlays
from bess_agents.reports.answer import answer, answers
from bess_agents.reports.assumptions import assumptions, designs, pack_in_brief
from bess_agents.reports.board import RunWriter
from bess_agents.reports.files import run_path, write_atomically
from bess_agents.reports.results import Results, Run
from bess_agents.reports.sweep_map import sweep_figure
from bess_agents.reports.tables import overview, owner_tables, tables
from bess_agents.reports.text import not_a_formula, slug

_LONGEST_LIST = 30


def publish(results: Results, folder: Path, diagnostics: bool) -> str:
    """Write them all, and return the report's HTML."""
    frames = {"episodes": results.episodes, "summary": results.summary, "curves": results.curve_table()}
    if results.years:
        frames |= {span: results.life_table(span) for span in ("life", "horizon")}
    for name, frame in frames.items():
        names = {column: frame[column].map(not_a_formula) for column in frame.select_dtypes(exclude="number")}
        write_atomically(
            folder / f"{name}.csv", frame.assign(**names).to_csv(index=False, lineterminator="\n")
        )
    if results.failures:
        text = "".join(f"{job}: {each.reason}\n{each.details}\n" for job, each in results.failures.items())
        write_atomically(folder / "failures.txt", text)
    else:
        (folder / "failures.txt").unlink(missing_ok=True)

    pictures: dict[str, dict[str, str]] = defaultdict(dict)
    for run in tqdm(results.means, "figures", leave=False, disable=None):
        if png := _write_run(results, folder, run, diagnostics):
            pictures[run.scenario].setdefault(run.agent, _embed(png))
    sections: list[dict[str, Any]] = [
        _section(results, folder, name) | {"pictures": pictures[name]} for name in results.scenarios
    ]
    maps = {name: sweep_figure(results, name, titles) for name, titles in results.sweeps().items()}
    for name, picture in maps.items():
        write_atomically(folder / "figures" / f"{slug(name)}.sweep.png", picture)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    settings = json.dumps(_abridged(results.record), indent=2, ensure_ascii=False, default=str)
    page = environment.get_template("report.html.jinja").render(
        results=results,
        title=_title(results),
        answers=answers(results),
        maps={name: _embed(picture) for name, picture in maps.items()},
        sections=sections,
        overview=overview(results),
        best={section["name"]: section["answer"].best for section in sections},
        settings=settings,
    )
    write_atomically(folder / "report.html", page)
    return page


def _title(results: Results) -> str:
    names = list(results.sweeps() or results.scenarios)
    pack = f"{names[0]}: {pack_in_brief(next(iter(results.scenarios.values())))}"
    title = ", ".join(names) if len(names) > 1 or "n_cells" in results.episodes else pack
    title += f", over {results.years:g} years" if results.years else ""
    return title if results.name in (*names, "compare", "evaluate", "train") else f"{results.name} · {title}"


def _section(results: Results, folder: Path, scenario: str) -> dict[str, Any]:
    settings, years = results.scenarios[scenario], results.years
    return {
        "name": scenario,
        "settings": settings,
        "answer": answer(results, scenario),
        "assumptions": assumptions(settings, years) if years else {},
        "designs": designs(results, scenario),
        "owner_tables": owner_tables(results, scenario) if years else {},
        "tables": tables(results, scenario),
        **({} if results.points else _write_overlays(results, folder, scenario)),
    }


def _write_run(results: Results, folder: Path, run: Run, diagnostics: bool) -> bytes | None:
    """Write one run's figure and its TensorBoard events. Return the figure."""
    scenario, agent, means = results.scenarios[run.scenario], results.agents[run.agent], results.means[run]
    last_step = max((curve[-1]["steps"] for curve in results.curves.values()), default=scenario.episode_steps)
    writer = RunWriter(diagnostics)
    writer.curve(results.curves.get(run, []))
    writer.levels(means, int(last_step), with_reward=run not in results.curves)
    settings: dict[str, str | int] = {
        "agent": run.agent,
        "scenario": run.scenario,
        "env": agent["env"],
        "n_cells": scenario.n_cells,
        "train_seed": "none" if run.train_seed is None else str(run.train_seed),
        "options": json.dumps(agent["options"], default=str),
    }
    writer.settings(run_path(run).as_posix(), settings, list(means))
    png = None
    if trace := results.trace(run):
        writer.episode(trace)
    # One pass of the demand says little of a life, and a sweep has too many to draw.
    if trace and not (results.years or results.points):
        title = f"{run.label} on {run.scenario}, seed {results.eval_seeds[0]}"
        png = figures.episode_figure(trace, scenario, title)
        write_atomically(folder / "figures" / run_path(run, ".png"), png)
        writer.image("figures/episode", png)
    writer.write(folder / "tensorboard" / run_path(run))
    return png


def _write_overlays(results: Results, folder: Path, scenario: str) -> dict[str, str]:
    """Write the pictures of all agents on one scenario, and return them by their names."""
    settings, looks = results.scenarios[scenario], overlays.styles(results.agents)
    traces = {
        agent: found for agent, run in results.first_runs(scenario).items() if (found := results.trace(run))
    }
    where, made = f"on {scenario}, seed {results.eval_seeds[0]}", {}
    if len(traces) > 1 and not results.years:
        made["overlay.svg"] = overlays.overlay_figure(traces, settings, looks, f"All agents {where}")
    if traces and results.years:
        made["life.png"] = overlays.life_figure(traces, settings.ageing.end_of_life, looks, f"Life {where}")
    curves, levels, steps = defaultdict(list), {}, settings.episode_steps
    for run in results.means:
        # A curve over several packs has no place among the costs on one. TensorBoard and curves.csv show it.
        curve = None if results.agents[run.agent]["train_on"] else results.curves.get(run)
        if run.scenario == scenario and curve:
            curves[run.agent].append(([p["steps"] for p in curve], [-p["return"] / steps for p in curve]))
        elif run.scenario == scenario:
            levels[run.agent] = results.by_agent(scenario)[run.agent].at["mean_cost_w", "mean"]
    if curves:
        made["curves.png"] = overlays.curves_figure(curves, levels, looks, f"Learning curves on {scenario}")
    for name, picture in made.items():
        write_atomically(folder / "figures" / f"{slug(scenario)}.{name}", picture)
    return {name.partition(".")[0]: _embed(picture) for name, picture in made.items()}


def _embed(picture: bytes) -> str:
    kind = "png" if picture.startswith(b"\x89PNG") else "svg+xml"
    return f"data:image/{kind};base64,{base64.b64encode(picture).decode()}"


def _abridged(value: Any) -> Any:
    """The settings with each list on one line, and a long one cut short."""
    if isinstance(value, dict):
        return {key: _abridged(each) for key, each in value.items()}
    if isinstance(value, list | tuple) and value and not isinstance(value[0], dict):
        more = f", … ({len(value):,} values)" if len(value) > _LONGEST_LIST else ""
        return ", ".join(map(str, value[:_LONGEST_LIST])) + more
    return value
