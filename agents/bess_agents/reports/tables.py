"""The results as tables of text, for the terminal and the report."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from bess_agents.reports.numbers import duration, figure, signed
from bess_agents.reports.results import Results

_Cell = Callable[[pd.DataFrame], str]
_NOTHING = "-"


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


def _with_interval(statistic: str, style: str | Callable[[float], str], metric: str = "mean_cost_w") -> _Cell:
    def cell(rows: pd.DataFrame) -> str:
        value, low, high = (_number(metric, style, statistic + end)(rows) for end in ("", "_low", "_high"))
        return value if _NOTHING in (value, low) else f"{value} [{low}, {high}]"

    return cell


def _kwh(energy_wh: float) -> str:
    return figure(round(energy_wh, 2) / 1000)


def _celsius(temperature_k: float) -> str:
    return f"{temperature_k - 273.15:.1f}"


def _time_to_balance(rows: pd.DataFrame) -> str:
    share = value_of(rows, "balanced")
    if share == 0:
        return "never"
    return (">" if share < 1 else "") + _number("time_to_balance_s", duration)(rows)


def _unless_zero(style: str) -> Callable[[float], str]:
    return lambda value: format(value, style) if value > 1e-9 else _NOTHING


def _cost_style(agents: dict[str, pd.DataFrame]) -> str:
    """Enough decimals for the cheapest."""
    least_w = min((value_of(rows, "mean_cost_w") for rows in agents.values()), default=0)
    return f",.{1 + int(least_w < 10) + int(least_w < 1)}f"


def _layouts(results: Results, watts: str) -> dict[str, dict[str, _Cell]]:
    span, unit = ("life", "kWh") if results.years else ("episode", "Wh")
    return {
        "Cost per step (loss plus barrier), with 95% intervals. Lower is better.": {
            "episodes": _number("return", "d", "episodes"),
            "return": _number("return", ",.0f"),
            "mean W": _with_interval("mean", watts),
            "× bound": _number("mean_cost_w", ",.2f", "over_bound"),
            "interquartile mean W": _with_interval("iqm", watts),
            f"minus {results.reference}, paired W": _with_interval("difference", f"+{watts}"),
        },
        f"Energy per {span}, and the hottest cell of any.": {
            "served": _number("served_fraction", ".2%"),
            f"unmet {unit}": _number("unmet_energy_wh", _kwh if results.years else _unless_zero(",.2f")),
            f"lost {unit}": _number("energy_lost_wh", _kwh if results.years else ",.2f"),
            "efficiency": _number("efficiency", ".2%"),
            "throughput Ah": _number("charge_throughput_ah", figure),
            "hottest °C": _number("hottest_temperature_k", _celsius, "max"),
        },
        f"Bands: mean times per {span}, and the worst deviations of any.": {
            "outside SoC": _number("time_outside_soc_band_s", duration),
            "outside temp.": _number("time_outside_temperature_band_s", duration),
            "worst SoC": _number("worst_soc_deviation", ".4f", "max"),
            "worst temp. K": _number("worst_temperature_deviation_k", ".3f", "max"),
            "to balance": _time_to_balance,
        },
        "How much a current changes per step, and speed.": {
            "change A": _number("mean_current_change_a", ".3f"),
            "time per decision": _number("decision_time_s", duration),
            "failed solves": _number("failed_solves", _unless_zero(",.3g")),
        },
    }


def owner_tables(results: Results, scenario: str) -> dict[str, pd.DataFrame]:
    """With `years`: the energy, the cells' life and the money."""
    settings, against = results.scenarios[scenario], f"minus {results.reference}"
    currency = f" in {settings.prices.currency}" if settings.prices and settings.prices.currency else ""
    layouts = {
        f"Energy over the {results.years:g} years, in kWh. Brackets hold 95% intervals.": {
            "served": _number("horizon_served_wh", _kwh),
            against: _with_interval("difference", lambda wh: signed(wh / 1000), "horizon_served_wh"),
            "not delivered": _number("horizon_unmet_wh", _kwh),
            "lost": _number("horizon_lost_wh", _kwh),
            "usable at first": _number("first_usable_energy_wh", _kwh),
            "usable at the end": _number("horizon_usable_energy_wh", _kwh),
        },
        f"Money over those years{currency}, discounted. Break-even is against {results.reference}.": {
            "total": _number("total_cost", figure),
            against: _with_interval("difference", signed, "total_cost"),
            "electronics": _number("electronics_cost", figure),
            "cells": _number("cells_cost", figure),
            "losses": _number("loss_cost", figure),
            "not delivered": _number("unmet_cost", lambda cost: figure(round(cost, 4))),
            "per kWh served": _number("cost_per_kwh_served", figure),
            "break-even, a cell": _number("break_even_price", figure),
        },
        f"Life to {settings.ageing.end_of_life:.0%} of the usable energy. > marks one beyond the run.": {
            "years": life_years,
            against: _with_interval("difference", "+,.2f", "life_years"),
            "kWh served by then": _number("energy_served_wh", _kwh),
            "efficiency": _number("efficiency", ".1%"),
            "hottest °C": _number("hottest_temperature_k", _celsius, "max"),
            "new sets of cells": _number("horizon_replacements", _unless_zero(".2g")),
        },
    }
    return _filled(layouts, results.by_agent(scenario))


def _filled(layouts: dict[str, dict[str, _Cell]], agents: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Captioned tables with a row per agent. A row or column with nothing to say is left out."""
    found = {}
    for caption, cells in layouts.items():
        table = pd.DataFrame(
            {title: list(map(cell, agents.values())) for title, cell in cells.items()}, agents
        )
        filled = table != _NOTHING
        if filled.to_numpy().any():
            found[caption] = table.loc[filled.any(axis=1), filled.any()]
    return found


def tables(results: Results, scenario: str) -> dict[str, pd.DataFrame]:
    """The controllers' figures: cost, energy, bands and speed."""
    agents = results.by_agent(scenario)
    found = _filled(_layouts(results, _cost_style(agents)), agents)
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
    """With several scenarios, captioned tables of scenarios by agents."""

    def cost(rows: pd.DataFrame, agents: dict[str, pd.DataFrame]) -> str:
        ratio = value_of(rows, "mean_cost_w", "over_bound")
        return _number("mean_cost_w", _cost_style(agents))(rows) + (
            "" if math.isnan(ratio) else f" ({ratio:,.2f}×)"
        )

    cells: dict[str, Callable[..., str]] = {
        f"Mean cost in W{', and over the bound' if results.bound else ''}. Lower is better.": cost
    }
    if results.years:
        cells = {
            "Total cost. Lower is better.": lambda rows, _: _number("total_cost", figure)(rows),
            f"kWh served in {results.years:g} years.": lambda rows, _: _number("horizon_served_wh", _kwh)(
                rows
            ),
            "Life in years. > marks a pack that outlived the run.": lambda rows, _: life_years(rows),
        }
    everything = {scenario: results.by_agent(scenario) for scenario in results.scenarios}
    found: dict[str, pd.DataFrame] = {}
    for caption, cell in cells.items() if len(everything) > 1 else ():
        rows = [{agent: cell(each[agent], each) for agent in each} for each in everything.values()]
        table = pd.DataFrame(rows, list(everything), list(results.agents)).astype(object).fillna(_NOTHING)
        found |= {caption: table} if (table != _NOTHING).to_numpy().any() else {}
    return found
