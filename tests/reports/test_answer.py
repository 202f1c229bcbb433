import pandas as pd

from bess_agents.experiments.definition.hardware import DESIGNS, with_hardware
from bess_agents.reports.answer import answer
from bess_agents.reports.results import Results, Run
from bess_agents.reports.statistics import summarise
from bess_agents.reports.tables import overview, tables
from bess_agents.reports.terminal import as_text
from bess_gym import Scenario

USUAL = {
    "return": -1.0,
    "mean_cost_w": 100.0,
    "energy_lost_wh": 10.0,
    "unmet_energy_wh": 0.0,
    "served_fraction": 1.0,
    "efficiency": 0.9,
    "failed_solves": 0.0,
}
LIFE = {
    "energy_served_wh": 1e6,
    "life_years": 15.0,
    "worn_out": 0.0,
    "horizon_served_wh": 1e6,
    "horizon_lost_wh": 1e4,
}
LIFE["horizon_replacements"] = 0.0


def results(agents, seeds=5, scenarios=("a",), years=None, prices=None):
    """Each agent's metrics are one number for all seeds, or a list."""
    keys = {"train_seed": None, "eval_seed": range(seeds)}
    episodes = pd.concat(
        pd.DataFrame(
            {"scenario": scenario, "agent": agent} | keys | USUAL | (LIFE if years else {}) | metrics
        )
        for scenario in scenarios
        for agent, metrics in agents.items()
    ).astype({"train_seed": "Int64"})
    means = {Run(scenario, agent, None): {} for scenario in scenarios for agent in agents}
    reference, pack = next(iter(agents)), Scenario().replace(prices=prices)
    summary = summarise(episodes, reference)
    packs = {agent: dict.fromkeys(scenarios, with_hardware(pack, DESIGNS.get(agent, {}))) for agent in agents}
    head = ("trial", dict.fromkeys(scenarios, pack), dict.fromkeys(agents), tuple(range(seeds)), reference)
    return Results(*head, "series", None, years, episodes, summary, means, {}, None, {}, {}, {}, packs)


def verdict(agents, **more):
    return answer(results(agents, **more), "a").verdict


def test_the_verdict_says_who_by_how_much_how_surely_and_at_what_price():
    assert verdict(
        {"x": {}, "y": {"mean_cost_w": 75.0, "energy_lost_wh": 11.0}, "z": {"mean_cost_w": 200.0}}
    ) == (
        "y is best, with a mean cost of 75.0 W: 25% below x's 100 W. The gap's 95% interval, 25.0 to 25.0 W, "
        "separates them. It loses 11.0 Wh an episode, 10% more than x."
    )
    assert "does not separate" in verdict({"x": {}, "y": {"mean_cost_w": [60.0, 130, 70, 140, 90]}})
    assert "2 seeds are too few" in verdict({"x": {}, "y": {"mean_cost_w": 1.0}}, seeds=2)
    assert "x and y tie" in verdict({"x": {}, "y": {}})


def test_gains_and_losses_against_the_string():
    thrifty = {"mean_cost_w": 50.0, "energy_lost_wh": 13.0}
    found = answer(results({"series": {}, "x": thrifty}), "a")
    assert found.differences == ["x gains: 50% less cost; loses: 30% more energy lost."]
    assert "The string wins on energy" in found.verdict
    found = answer(results({"series": {"served_fraction": 0.9}, "x": thrifty}), "a")
    assert "10.0 points more of the demand served" in found.differences[0]
    assert "string" not in found.verdict
    assert "no controller does noticeably better" in verdict({"series": {}, "x": {"mean_cost_w": 50.0}})


def test_lives_are_ranked_by_what_they_serve_in_the_same_years_and_a_tie_is_a_tie():
    scrapped = {"life_years": 7.0, "worn_out": 1.0, "energy_served_wh": 5e5}
    lossy = {"horizon_served_wh": 1.002e6, "horizon_lost_wh": 3e4}
    found = answer(results({"passive": scrapped, "equal": lossy}, years=15), "a")
    assert found.best is None
    assert "a tie between the pack with converters (equal) and the string with a passive" in found.verdict
    assert found.differences == ["equal: +2.00 kWh served (0.2%), +20.0 kWh lost."]
    assert "(equal) serves most: 1,100 kWh" in verdict(
        {"passive": {}, "equal": {"horizon_served_wh": 1.1e6}}, years=15
    )
    by_luck = {"horizon_served_wh": [1.2e6, 0.9e6, 1.1e6, 0.9e6, 1e6]}
    assert "a tie" in verdict({"passive": {}, "equal": by_luck}, years=15)


def test_hardware_breaks_even_against_the_best_design_without_it():
    costs = {"passive": (1000.0, 100.0), "active": (900.0, 500.0), "equal": (2200.0, 2000.0)}
    agents = {name: {"total_cost": total, "electronics_cost": paid} for name, (total, paid) in costs.items()}
    found = verdict(agents, years=15, prices={"currency": "EUR"})
    assert "(active) costs least: 900 EUR" in found
    assert "An active balancer breaks even with passive at 6.00 EUR a cell." in found
    assert "A converter breaks even with active at 7.00 EUR a cell." in found


def test_the_answer_comes_first_and_empty_columns_go():
    found = results({"x": {}, "y": {"mean_cost_w": 0.1234}}, scenarios=("a", "b"))
    assert as_text(found).startswith("a: y is best")
    (table,) = overview(found).values()
    assert table.loc["b"].tolist() == ["100.000", "0.123"]
    assert not any(word in as_text(found) for word in ("failed solves", "unmet", "bound"))
    assert "failed solves" in list(tables(results({"x": {"failed_solves": 2.0}}), "a").values())[-1]
