"""The verdict on lives: which design serves most, or costs least, over the same years."""

import math
from collections import Counter
from typing import NamedTuple

import pandas as pd

from bess_agents.reports.assumptions import design_of, electronics_of
from bess_agents.reports.numbers import figure, listed, money, share, signed
from bess_agents.reports.results import Results
from bess_agents.reports.statistics import paired, separation
from bess_agents.reports.tables import life_years, value_of

TIE = 0.005  # Designs whose figures differ by a smaller share are not told apart.
SERVED, COST = "horizon_served_wh", "total_cost"
_BOUGHT = {"active": "An active balancer", "converter": "A converter"}
Agents = dict[str, pd.DataFrame]


class Ranking(NamedTuple):
    metric: str
    values: dict[str, float]  # the agents' means, best first
    leaders: list[str]  # the best, and those that tie with it

    @property
    def runner_up(self) -> str | None:
        return next((agent for agent in self.values if agent not in self.leaders), None)


def rank(results: Results, scenario: str) -> Ranking | None:
    """Lives by total cost, or else by energy served; episodes by mean cost. None if one lacks that."""
    metric = (COST if results.scenarios[scenario].prices else SERVED) if results.years else "mean_cost_w"
    means = {agent: value_of(rows, metric) for agent, rows in results.complete(scenario).items()}
    if not means or any(map(math.isnan, means.values())):
        return None
    values = dict(sorted(means.items(), key=lambda item: item[1], reverse=metric == SERVED))
    best = next(iter(values))

    def ties(agent: str) -> bool:
        _, low, high = paired(results.of(scenario, agent), results.of(scenario, best), metric)
        return abs(values[agent] - values[best]) <= TIE * values[best] or low <= 0 <= high

    return Ranking(metric, values, [agent for agent in values if ties(agent)])


def verdict(results: Results, scenario: str) -> list[str]:
    agents, ranking = results.complete(scenario), rank(results, scenario)
    if ranking is None:
        lives = listed([f"{life_years(rows).replace('>', 'over ')} with {a}" for a, rows in agents.items()])
        advice = "Some stored lives stop at the end of life; --rerun compares them over the same years."
        return [f"The pack's life in years is {lives}.", advice]
    prices = results.scenarios[scenario].prices

    def named(agent: str) -> str:
        return f"{design_of(results.packs[agent][scenario])} ({agent})"

    def amount(agent: str) -> str:
        value = ranking.values[agent]
        return money(value, prices.currency) if prices else f"{figure(value / 1000)} kWh"

    (best, *tied), second, verb = ranking.leaders, ranking.runner_up, "costs" if prices else "serves"
    if tied:
        amounts = listed(list(map(amount, ranking.leaders)))
        first = (
            f"it is a tie between {listed(list(map(named, ranking.leaders)))}, which {verb[:-1]} {amounts}"
        )
    else:
        most = (" least:" if prices else " most:") if second else ""
        first = f"{named(best)} {verb}{most} {amount(best)}"
    sentences = [f"Over {results.years:g} years, {first}."]
    per_kwh = value_of(agents[best], "cost_per_kwh_served")
    if prices and not math.isnan(per_kwh):
        sentences.append(f"With {best}, that is {money(per_kwh, prices.currency)} for each kWh served.")
    if second:
        gap = f"{share(ranking.values[second], ranking.values[best])} {'more' if prices else 'less'}"
        sentences.append(f"Next is {named(second)}, with {amount(second)}, or {gap}.")
        higher, lower = [
            results.of(scenario, each) for each in ((second, best) if prices else (best, second))
        ]
        unit = (prices.currency, 1) if prices else ("kWh", 1e-3)
        sentences += [] if tied else [separation(higher, lower, ranking.metric, *unit)]
    lost = {agent: value_of(agents[agent], "horizon_lost_wh") / 1000 for agent in ranking.leaders}
    if not prices and min(lost.values()) < (1 - TIE) * max(lost.values()):
        sentences.append(
            f"In the tie, {listed([f'{a} loses {figure(kwh)} kWh' for a, kwh in lost.items()])}."
        )
    if renewed := [agent for agent, rows in agents.items() if value_of(rows, "horizon_replacements")]:
        unpaid = "" if prices else ", which kWh alone do not count against it"
        sentences.append(f"The pack needs new cells with {listed(renewed)}{unpaid}.")
    return sentences + (_break_even(results, scenario, ranking) if prices else [])


def _break_even(results: Results, scenario: str, ranking: Ranking) -> list[str]:
    """Each kind of hardware under its best agent, against the best design without it."""
    kinds = {agent: electronics_of(results.packs[agent][scenario]) for agent in ranking.values}
    settings, agents, sentences = results.scenarios[scenario], results.complete(scenario), []
    assert settings.prices
    for kind, subject in _BOUGHT.items():
        own = next((agent for agent in kinds if kinds[agent] == kind), None)
        rival = next((agent for agent in kinds if kinds[agent] != kind), None)
        if own and rival:
            running = ranking.values[own] - value_of(agents[own], "electronics_cost")
            price = (ranking.values[rival] - running) / settings.n_cells
            at = f"at {money(price, settings.prices.currency)} a cell"
            outcome = (
                f"breaks even with {rival} {at}" if price > 0 else f"loses to {rival} even if it is free"
            )
            sentences.append(f"{subject} {outcome}.")
    return sentences


def differences(results: Results, scenario: str) -> list[str]:
    """A line for each design, on how it differs from the reference."""
    agents, prices, lines = results.complete(scenario), results.scenarios[scenario].prices, []
    if (base := agents.pop(results.reference, None)) is None or rank(results, scenario) is None:
        return []
    for agent, rows in agents.items():
        served, lost, years, cost = (
            value_of(rows, metric) - value_of(base, metric)
            for metric in (SERVED, "horizon_lost_wh", "life_years", COST)
        )
        parts = [
            f"{signed(served / 1000)} kWh served ({share(value_of(rows, SERVED), value_of(base, SERVED))})",
            f"{signed(lost / 1000)} kWh lost",
        ]
        if value_of(rows, "worn_out") == value_of(base, "worn_out") == 1:
            parts.append(f"{years:+,.2f} years of life")
        parts += [f"{signed(cost)} {prices.currency}".strip() + " in total cost"] if prices else []
        lines.append(f"{agent}: {', '.join(parts)}.")
    return lines


def winners(results: Results, scenario: str) -> tuple[list[str], str]:
    """The leaders at one point of a sweep, and how far the next agent is from them."""
    ranking = rank(results, scenario)
    if ranking is None or len(ranking.values) < len(results.agents) - bool(results.bound):
        return [], ""
    best, second = ranking.values[ranking.leaders[0]], ranking.runner_up
    if second is None:
        return ranking.leaders, ""
    sign = "−" if ranking.metric == SERVED else "+"
    return ranking.leaders, f"{second} {sign}{share(ranking.values[second], best)}"


def criterion(results: Results, scenario: str) -> str:
    if not results.years:
        return "the least mean cost"
    what = "the least total cost" if results.scenarios[scenario].prices else "the most energy served"
    return f"{what} over {results.years:g} years"


def sweep_verdict(results: Results, titles: list[str]) -> str:
    leaders = [winners(results, title)[0] for title in titles]
    counts = Counter(
        f"{e[0]} wins" if len(e) == 1 else f"{listed(sorted(e))} tie" if e else "jobs failed" for e in leaders
    )
    parts = "; ".join(f"{what} at {count}" for what, count in counts.most_common())
    return f"By {criterion(results, titles[0])}, of {len(titles)} points, {parts}."
