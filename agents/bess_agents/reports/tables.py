"""The results as tables of text, for the terminal and the report."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from bess_agents.reports.results import Results

_Cell = Callable[[pd.DataFrame], str]
_NOTHING = "-"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds * 1e6)} µs"


def figure(value: float) -> str:
    """Three significant digits, and never an exponent."""
    size = abs(value)
    return f"{value:,.{min(max(2 - math.floor(math.log10(size)), 0), 9) if 0 < size < math.inf else 0}f}"


def value_of(rows: pd.DataFrame, metric: str, statistic: str = "mean") -> Any:
    """NaN unless every one of the agent's episodes has that metric."""
    whole = metric in rows.index and rows.at[metric, "episodes"] == rows.episodes.max()
    return rows.at[metric, statistic] if whole and statistic in rows else math.nan


def life_years(rows: pd.DataFrame) -> str:
    """A pack that outlives the run has a life of more than that."""
    return f"{'>' if value_of(rows, 'worn_out') < 1 else ''}{figure(value_of(rows, 'life_years'))}"


def _number(metric: str, style: str | Callable[[float], str], statistic: str = "mean") -> _Cell:
    def cell(rows: pd.DataFrame) -> str:
        value = value_of(rows, metric, statistic)
        if math.isnan(value):
            return _NOTHING
        return style(value) if callable(style) else format(value, style)

    return cell


def _with_interval(statistic: str, style: str, metric: str = "mean_cost_w") -> _Cell:
    def cell(rows: pd.DataFrame) -> str:
        value, low, high = (value_of(rows, metric, statistic + end) for end in ("", "_low", "_high"))
        if math.isnan(value):
            return _NOTHING
        return format(value, style) + ("" if math.isnan(low) else f" [{low:{style}}, {high:{style}}]")

    return cell


def _time_to_balance(rows: pd.DataFrame) -> str:
    share = value_of(rows, "balanced")
    if share == 0:
        return "never"
    return (">" if share < 1 else "") + _number("time_to_balance_s", ",.0f")(rows)


def _unless_zero(style: str) -> Callable[[float], str]:
    return lambda value: format(value, style) if value > 1e-9 else _NOTHING


def _cost_style(agents: dict[str, pd.DataFrame]) -> str:
    """Enough decimals for the cheapest."""
    least_w = min((value_of(rows, "mean_cost_w") for rows in agents.values()), default=0)
    return f",.{1 + int(least_w < 10) + int(least_w < 1)}f"


def _layouts(results: Results, watts: str) -> dict[str, dict[str, _Cell]]:
    span = "life" if results.years else "episode"
    life = {
        "years": life_years,
        f"minus {results.reference}, paired": _with_interval("difference", "+,.2f", "life_years"),
        "served kWh": _number("energy_served_wh", lambda value: figure(value / 1000)),
        "usable Wh at first": _number("first_usable_energy_wh", figure),
        "left at the end": _number("usable_energy_left", ".1%"),
    }
    return ({"Life. > marks a pack that outlived the run on some seed.": life} if results.years else {}) | {
        "Cost per step (loss plus barrier), with 95% intervals. Lower is better.": {
            "episodes": _number("return", "d", "episodes"),
            "return": _number("return", ",.0f"),
            "mean W": _with_interval("mean", watts),
            "× bound": _number("mean_cost_w", ",.2f", "over_bound"),
            "interquartile mean W": _with_interval("iqm", watts),
            f"minus {results.reference}, paired W": _with_interval("difference", f"+{watts}"),
        },
        f"What an owner pays for, per {span}, and the hottest cell of any.": {
            "served": _number("served_fraction", ".2%"),
            "unmet Wh": _number("unmet_energy_wh", _unless_zero(",.2f")),
            "lost Wh": _number("energy_lost_wh", ",.2f"),
            "efficiency": _number("efficiency", ".2%"),
            "throughput Ah": _number("charge_throughput_ah", figure),
            "hottest K": _number("hottest_temperature_k", ".1f", "max"),
        },
        f"Bands: mean times per {span}, and the worst deviations of any.": {
            "outside SoC s": _number("time_outside_soc_band_s", ",.0f"),
            "outside temp. s": _number("time_outside_temperature_band_s", ",.0f"),
            "worst SoC": _number("worst_soc_deviation", ".4f", "max"),
            "worst temp. K": _number("worst_temperature_deviation_k", ".3f", "max"),
            "to balance s": _time_to_balance,
        },
        "How much a current changes per step, and speed.": {
            "change A": _number("mean_current_change_a", ".3f"),
            "time per decision": _number("decision_time_s", duration),
            "failed solves": _number("failed_solves", _unless_zero(",.3g")),
        },
    }


def tables(results: Results, scenario: str) -> dict[str, pd.DataFrame]:
    """Captioned tables with a row per agent. A row or column with nothing to say is left out."""
    agents, found = results.by_agent(scenario), {}
    for caption, cells in _layouts(results, _cost_style(agents)).items():
        table = pd.DataFrame(
            {title: list(map(cell, agents.values())) for title, cell in cells.items()}, agents
        )
        filled = table != _NOTHING
        if filled.to_numpy().any():
            found[caption] = table.loc[filled.any(axis=1), filled.any()]
    trained = {
        (run.agent, f"seed {run.train_seed}"): f"{means['mean_cost_w']:,.1f}"
        for run, means in results.means.items()
        if run.scenario == scenario and run.train_seed is not None
    }
    if len({seed for _, seed in trained}) > 1:
        found["Mean cost in W of each training seed."] = pd.Series(trained).unstack(
            fill_value=_NOTHING, sort=False
        )
    return found


def overview(results: Results) -> dict[str, pd.DataFrame]:
    """With several scenarios, one captioned table of scenarios by agents."""

    def row(agents: dict[str, pd.DataFrame]) -> dict[str, str]:
        cells, watts = {}, _cost_style(agents)
        for agent, rows in agents.items():
            ratio = value_of(rows, "mean_cost_w", "over_bound")
            cost = f"{value_of(rows, 'mean_cost_w'):{watts}}" + (
                "" if math.isnan(ratio) else f" ({ratio:,.2f}×)"
            )
            cells[agent] = life_years(rows) if results.years else cost
        return cells

    if len(results.scenarios) < 2 or not results.means:
        return {}
    found = [row(results.by_agent(scenario)) for scenario in results.scenarios]
    table = pd.DataFrame(found, list(results.scenarios), list(results.agents)).astype(object).fillna(_NOTHING)
    if results.years:
        return {"Life in years. > marks a pack that outlived the run.": table}
    return {f"Mean cost in W{', and over the bound' if results.bound else ''}. Lower is better.": table}
