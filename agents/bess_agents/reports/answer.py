"""Who is best on a scenario, by how much, how surely and at what price, in a few sentences."""

import math
from typing import NamedTuple

import pandas as pd

from bess_agents.reports import owner
from bess_agents.reports.assumptions import design_of
from bess_agents.reports.numbers import figure, share
from bess_agents.reports.results import Results
from bess_agents.reports.statistics import separation
from bess_agents.reports.tables import value_of


class Answer(NamedTuple):
    best: str | None
    verdict: str
    differences: list[str]
    against: str = ""  # whom those are from


class _Measure(NamedTuple):
    metric: str
    phrase: str  # with places for the size of a change, and for its direction
    higher_is_better: bool = False
    scale: float | None = None  # of a difference; None makes it a ratio
    least: float = 0.5  # a smaller change, in the unit shown, is not worth a word
    directions: tuple[str, str] = ("less", "more")
    statistic: str = "mean"


_MEASURES = (
    _Measure("mean_cost_w", "{} {} cost"),
    _Measure("served_fraction", "{} points {} of the demand served", True, 100, 0.05),
    _Measure("energy_lost_wh", "{} {} energy lost"),
    _Measure("charge_throughput_ah", "{} {} charge throughput"),
    _Measure("hottest_temperature_k", "hottest cell {} K {}", False, 1, 0.1, ("cooler", "hotter"), "max"),
)


def answers(results: Results) -> dict[str, Answer]:
    """By scenario. A sweep has one for all of its points."""
    swept = {
        name: Answer(None, owner.sweep_verdict(results, each), []) for name, each in results.sweeps().items()
    }
    return swept or {scenario: answer(results, scenario) for scenario in results.scenarios}


def answer(results: Results, scenario: str) -> Answer:
    agents = results.complete(scenario)
    missing = [agent for agent in results.agents if agent not in agents and agent != results.bound]
    remarks = [f"Not ranked, since jobs failed: {', '.join(missing)}."] if missing else []
    remarks += [results.under_bound[scenario]] if scenario in results.under_bound else []
    if not agents:
        return Answer(None, " ".join(remarks), [])
    if results.years:
        leaders, reference = owner.winners(results, scenario)[0], results.reference
        return Answer(
            leaders[0] if len(leaders) == 1 else None,
            " ".join(owner.verdict(results, scenario) + remarks),
            owner.differences(results, scenario),
            f"{design_of(results.packs[reference][scenario])} ({reference})",
        )
    ranked = sorted(agents, key=lambda agent: value_of(agents[agent], "mean_cost_w"))[:2]
    verdict = _on_cost(results, scenario, {name: agents[name] for name in ranked})
    lines, string_wins = _against_series(results, agents)
    against = f"the string with no balancer ({results.series})"
    return Answer(ranked[0], " ".join(verdict + string_wins + remarks), lines, against)


def _on_cost(results: Results, scenario: str, leaders: dict[str, pd.DataFrame]) -> list[str]:
    (best, rows), *others = leaders.items()
    cost_w, lost_wh = value_of(rows, "mean_cost_w"), value_of(rows, "energy_lost_wh")
    over_bound, served = value_of(rows, "mean_cost_w", "over_bound"), value_of(rows, "served_fraction")
    cost = f"a mean cost of {figure(cost_w)} W"
    cost += "" if math.isnan(over_bound) else f" ({over_bound:,.2f} times the bound)"
    energy = f"It loses {figure(lost_wh)} Wh an episode"
    shortfall = [f"It serves {served:.1%} of the demand."] if served < 0.9995 else []
    if not others:
        return [f"{best} has {cost}.", f"{energy}.", *shortfall]
    ((second, theirs),) = others
    their_cost_w, their_lost_wh = value_of(theirs, "mean_cost_w"), value_of(theirs, "energy_lost_wh")
    if math.isclose(cost_w, their_cost_w, rel_tol=1e-6):
        return [f"{best} and {second} tie, with {cost}.", *shortfall]
    more = "more" if lost_wh > their_lost_wh else "less"
    return [
        f"{best} is best, with {cost}:",
        f"{share(cost_w, their_cost_w)} below {second}'s {figure(their_cost_w)} W.",
        separation(results.of(scenario, second), results.of(scenario, best), "mean_cost_w", "W"),
        f"{energy}, {share(lost_wh, their_lost_wh)} {more} than {second}.",
        *shortfall,
    ]


def _against_series(results: Results, agents: dict[str, pd.DataFrame]) -> tuple[list[str], list[str]]:
    """A line for each controller, and a sentence if none of them beats the string."""
    if results.series not in agents or len(agents) < 2:
        return [], []
    string = agents[results.series]
    changes = {agent: _changes(rows, string) for agent, rows in agents.items() if rows is not string}
    lines = [
        "{} gains: {}; loses: {}.".format(agent, *(", ".join(each.values()) or "nothing" for each in both))
        for agent, both in changes.items()
    ]
    stakes = {"served_fraction", "energy_lost_wh"}
    # Episodes of release 0.1 do not say what share they served.
    is_known = all(not math.isnan(value_of(rows, "served_fraction")) for rows in agents.values())
    if not is_known or any(stakes & set(gains) for gains, _ in changes.values()):
        return lines, []
    if all(stakes & set(losses) for _, losses in changes.values()):
        return lines, ["The string wins on energy: no controller serves more, or loses less."]
    return lines, ["On energy, no controller does noticeably better than the string."]


def _changes(rows: pd.DataFrame, string: pd.DataFrame) -> tuple[dict[str, str], dict[str, str]]:
    """The gains and the losses in words, by metric."""
    gains, losses = dict[str, str](), dict[str, str]()
    for each in _MEASURES:
        value, base = (value_of(frame, each.metric, each.statistic) for frame in (rows, string))
        size = abs(value - base) * (each.scale or (100 / base if base else math.inf))
        if size >= each.least:
            amount = f"{size:,.{2 if size < 1 else 1}f}" if each.scale else share(value, base)
            found = gains if (value > base) == each.higher_is_better else losses
            found[each.metric] = each.phrase.format(amount, each.directions[int(value > base)])
    return gains, losses
