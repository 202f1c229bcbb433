"""The results as people read them, in the terminal and in the report."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from bess_agents.experiments.results import Results

_Cell = Callable[[pd.DataFrame], str]


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{_figure(seconds / size)} {unit}"
    return f"{_figure(seconds * 1e6)} µs"


def _figure(value: float) -> str:
    """Three significant digits, and never an exponent."""
    return f"{value:,.{max(2 - math.floor(math.log10(value)), 0) if value > 0 else 0}f}"


def _plain(metric: str, style: str, statistic: str = "mean") -> _Cell:
    return lambda rows: format(rows.at[metric, statistic], style)


def _with_interval(statistic: str, style: str) -> _Cell:
    def cell(rows: pd.DataFrame) -> str:
        value, low, high = (rows.at["mean_cost_w", statistic + end] for end in ("", "_low", "_high"))
        if math.isnan(value):
            return "-"
        return format(value, style) + ("" if math.isnan(low) else f" [{low:{style}}, {high:{style}}]")

    return cell


def _time_to_balance(rows: pd.DataFrame) -> str:
    share: Any = rows.at["balanced", "mean"]
    return "never" if share == 0 else f"{'>' if share < 1 else ''}{rows.at['time_to_balance_s', 'mean']:,.0f}"


def tables(results: Results, scenario: str) -> dict[str, pd.DataFrame]:
    """Captioned tables of text, with a row per agent."""
    layouts: dict[str, dict[str, _Cell]] = {
        "Cost per step (loss plus barrier), with 95% intervals. Lower is better.": {
            "episodes": _plain("return", "d", "episodes"),
            "return": _plain("return", ",.0f"),
            "mean W": _plain("mean_cost_w", ",.1f"),
            "interquartile mean W": _with_interval("iqm", ",.1f"),
            f"minus {results.plan.reference}, paired W": _with_interval("difference", "+,.1f"),
        },
        "Energy per episode, how much a current changes per step, and speed.": {
            "lost Wh": _plain("energy_lost_wh", ",.2f"),
            "unmet Wh": _plain("unmet_energy_wh", ",.2f"),
            "change A": _plain("mean_current_change_a", ".3f"),
            "time per decision": lambda rows: duration(rows.at["decision_time_s", "mean"]),
            "failed solves": _plain("failed_solves", ",.3g"),
        },
        "Bands: mean times per episode, and the worst deviations of any episode.": {
            "outside SoC s": _plain("time_outside_soc_band_s", ",.0f"),
            "outside temp. s": _plain("time_outside_temperature_band_s", ",.0f"),
            "worst SoC": _plain("worst_soc_deviation", ".4f", "max"),
            "worst temp. K": _plain("worst_temperature_deviation_k", ".3f", "max"),
            "to balance s": _time_to_balance,
        },
    }
    if results.summary.empty:
        return {}
    summary = results.summary[results.summary.scenario == scenario]
    agents = {agent: rows.set_index("metric") for agent, rows in summary.groupby("agent", sort=False)}
    found = {
        caption: pd.DataFrame(
            {title: list(map(cell, agents.values())) for title, cell in cells.items()}, agents
        )
        for caption, cells in layouts.items()
        if agents
    }
    trained = {
        (run.agent, f"seed {run.train_seed}"): f"{means['mean_cost_w']:,.1f}"
        for run, means in results.means.items()
        if run.scenario == scenario and run.train_seed is not None
    }
    if trained and len(results.plan.train_seeds) > 1:
        found["Mean cost in W of each training seed."] = pd.Series(trained).unstack(
            fill_value="-", sort=False
        )
    return found


def as_text(results: Results) -> str:
    blocks = []
    for scenario in results.plan.scenarios:
        blocks.append(f"== {scenario} ==")
        blocks += [f"{caption}\n{table.to_string()}" for caption, table in tables(results, scenario).items()]
    return "\n\n".join(blocks)
