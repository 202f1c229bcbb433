"""Who is best on a scenario, by how much, how surely and at what price, in a few sentences."""

import math
from typing import NamedTuple

import pandas as pd

from bess_agents.reports.results import Results
from bess_agents.reports.statistics import paired
from bess_agents.reports.tables import figure, life_years, value_of

# With fewer seeds, two equal agents often come out the same way round on all of them.
_ENOUGH_SEEDS = 5


class Answer(NamedTuple):
    best: str | None
    verdict: str
    against_series: list[str]


class _Measure(NamedTuple):
    metric: str
    phrase: str  # with places for the size of a change, and for its direction
    higher_is_better: bool = False
    scale: float | None = None  # of a difference; None makes it a ratio
    least: float = 0.5  # a smaller change, in the unit shown, is not worth a word
    directions: tuple[str, str] = ("less", "more")
    statistic: str = "mean"


_SERVED = _Measure("served_fraction", "{} points {} of the demand served", True, 100, 0.05)
_HOTTEST = _Measure(
    "hottest_temperature_k", "hottest cell {} K {}", False, 1, 0.1, ("cooler", "hotter"), "max"
)
_OF_AN_EPISODE = (
    _Measure("mean_cost_w", "{} {} cost"),
    _SERVED,
    _Measure("energy_lost_wh", "{} {} energy lost"),
    _Measure("charge_throughput_ah", "{} {} charge throughput"),
    _HOTTEST,
)
_YEARS = _Measure("life_years", "{} years {} life", True, 1, 0.01)
_LEFT = _Measure("usable_energy_left", "{} points {} of its usable energy left", True, 100, 0.05)
_OF_A_LIFE = (
    _Measure("energy_served_wh", "{} {} energy served", True),
    _Measure("first_usable_energy_wh", "{} {} usable energy at first", True),
    _SERVED,
    _Measure("efficiency", "{} points {} efficient", True, 100, 0.05),
    _HOTTEST,
)


def answer(results: Results, scenario: str) -> Answer:
    agents = results.by_agent(scenario)
    agents.pop(results.bound or "", None)
    # Seeds differ in how hard they are, so an agent that lacks one cannot be ranked.
    episodes = results.episodes[results.episodes.scenario == scenario]
    counts = episodes.groupby(["agent", "train_seed"], dropna=False).size().groupby("agent").min()
    whole = {agent: rows for agent, rows in agents.items() if counts[agent] == len(results.eval_seeds)}
    missing = [agent for agent in results.agents if agent not in whole and agent != results.bound]
    sentences = [f"Not ranked, since jobs failed: {', '.join(missing)}."] if missing else []
    if not whole:
        return Answer(None, sentences[0], [])

    def rank(agent: str) -> tuple[float, ...]:
        if results.years:
            return -value_of(whole[agent], "life_years"), -value_of(whole[agent], "usable_energy_left")
        return (value_of(whole[agent], "mean_cost_w"),)

    ranked = sorted(whole, key=rank)[:2]
    verdict = (_on_life if results.years else _on_cost)(
        results, episodes, {name: whole[name] for name in ranked}
    )
    against_series, string_wins = _against_series(results, whole)
    return Answer(ranked[0], " ".join(verdict + string_wins + sentences), against_series)


def _on_cost(results: Results, episodes: pd.DataFrame, leaders: dict[str, pd.DataFrame]) -> list[str]:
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
        f"{_share(cost_w, their_cost_w)} below {second}'s {figure(their_cost_w)} W.",
        _separation(results, episodes, second, best, "mean_cost_w", "W"),
        f"{energy}, {_share(lost_wh, their_lost_wh)} {more} than {second}.",
        *shortfall,
    ]


def _on_life(results: Results, episodes: pd.DataFrame, leaders: dict[str, pd.DataFrame]) -> list[str]:
    def fate(rows: pd.DataFrame) -> str:
        if value_of(rows, "worn_out"):
            return f"lasts {life_years(rows).replace('>', 'over ')} years"
        left = value_of(rows, "usable_energy_left")
        return f"outlives the {results.years:g} years, with {left:.1%} of its usable energy left"

    (best, rows), *others = leaders.items()
    energy = (
        f"It serves {figure(value_of(rows, 'energy_served_wh') / 1000)} kWh, "
        f"{value_of(rows, 'served_fraction'):.1%} of the demand, "
        f"and is {value_of(rows, 'efficiency'):.1%} efficient."
    )
    if not others:
        return [f"With {best}, the pack {fate(rows)}.", energy]
    ((second, theirs),) = others
    outlived = not value_of(rows, "worn_out") and not value_of(theirs, "worn_out")
    gap = ("usable_energy_left", "points", 100) if outlived else ("life_years", "years", 1)
    return [
        f"{best} is best: the pack {fate(rows)}. With {second}, it {fate(theirs)}.",
        _separation(results, episodes, best, second, *gap),
        energy.replace("It", f"With {best}, it", 1),
    ]


def _separation(
    results: Results,
    episodes: pd.DataFrame,
    higher: str,
    lower: str,
    metric: str,
    unit: str,
    scale: float = 1,
) -> str:
    seeds = len(results.eval_seeds)
    if seeds < _ENOUGH_SEEDS:
        few = "One seed is" if seeds == 1 else f"{seeds} seeds are"
        return f"{few} too few for an interval to separate them."
    _, low, high = paired(episodes[episodes.agent == higher], episodes[episodes.agent == lower], metric)
    span = f"{figure(low * scale)} to {figure(high * scale)} {unit}"
    return f"The gap's 95% interval, {span}, {'separates' if low > 0 else 'does not separate'} them."


def _share(value: float, base: float) -> str:
    """How far `value` is from `base`, as a percentage that rounds neither to 0 nor to 100."""
    if base <= 0:
        return "0%" if value == base else "far"
    percent = abs(value / base - 1) * 100
    if value < base and percent > 99:
        return f"{min(percent, 99.9):.1f}%"
    return f"{percent:,.{0 if percent >= 10 else 1 if percent >= 0.1 else 2}f}%"


def _against_series(results: Results, agents: dict[str, pd.DataFrame]) -> tuple[list[str], list[str]]:
    """A line for each controller, and a sentence if none of them beats the plain string."""
    if results.series not in agents or len(agents) < 2:
        return [], []
    plain, lives = agents[results.series], bool(results.years)
    changes = {agent: _changes(rows, plain, lives) for agent, rows in agents.items() if rows is not plain}
    lines = [
        "{} gains: {}; loses: {}.".format(agent, *(", ".join(each.values()) or "nothing" for each in both))
        for agent, both in changes.items()
    ]
    stakes = {"life_years", "usable_energy_left"} if lives else {"served_fraction", "energy_lost_wh"}
    # Episodes of release 0.1 do not say what share they served.
    is_known = all(not math.isnan(value_of(rows, "served_fraction")) for rows in agents.values())
    if not is_known or any(stakes & set(gains) for gains, _ in changes.values()):
        return lines, []
    subject = "life" if lives else "energy"
    if all(stakes & set(losses) for _, losses in changes.values()):
        reason = "every controller shortens it" if lives else "no controller serves more, or loses less"
        return lines, [f"The plain string wins on {subject}: {reason}."]
    return lines, [f"On {subject}, no controller does noticeably better than the plain string."]


def _changes(rows: pd.DataFrame, plain: pd.DataFrame, lives: bool) -> tuple[dict[str, str], dict[str, str]]:
    """The gains and the losses in words, by metric."""
    measures: tuple[_Measure, ...] = _OF_AN_EPISODE
    worn = [value_of(each, "worn_out") for each in (rows, plain)]
    if lives:
        measures = (_YEARS if any(worn) else _LEFT, *_OF_A_LIFE)
    gains, losses = dict[str, str](), dict[str, str]()
    for each in measures:
        value, base = (value_of(frame, each.metric, each.statistic) for frame in (rows, plain))
        size = abs(value - base) * (each.scale or (100 / base if base else math.inf))
        if size >= each.least:
            amount = f"{size:,.{2 if size < 1 else 1}f}" if each.scale else _share(value, base)
            amount = f"at least {amount}" if each is _YEARS and min(worn) < 1 == max(worn) else amount
            found = gains if (value > base) == each.higher_is_better else losses
            found[each.metric] = each.phrase.format(amount, each.directions[int(value > base)])
    return gains, losses
