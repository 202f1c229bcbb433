"""The pictures that show all agents at once: one episode, lives, and learning curves."""

from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogFormatter

from bess_agents.reports.figures import BAND, render, time_axis
from bess_gym.scenarios.scenario import Scenario

Traces = dict[str, dict[str, np.ndarray]]
_MOST_POINTS = 400


def styles(agents: Collection[str]) -> dict[str, dict[str, Any]]:
    """An agent's line looks the same in every picture. Later ones are thinner, so that none hides another."""
    dashes = ("-", "--", ":", "-.")
    widths = np.linspace(2.0, 0.9, len(agents))
    return {
        agent: {"color": f"C{k % 10}", "linestyle": dashes[k // 10 % 4], "linewidth": widths[k]}
        for k, agent in enumerate(agents)
    }


def overlay_figure(traces: Traces, scenario: Scenario, looks: dict[str, dict[str, Any]], title: str) -> bytes:
    """The worst deviations, the running cost and the paper's θ of each agent's episode, as SVG."""
    with_theta = any(np.isfinite(each["theta"]).any() and "on_rule" not in each for each in traces.values())
    figure = Figure(figsize=(12, 8 if with_theta else 5.8), layout="constrained")
    soc, heat, cost, mean, *thetas = figure.subplots(2 + with_theta, 2, sharex=True).flat
    handles = {}
    for agent, trace in traces.items():
        time, label = time_axis(trace["time_s"])
        starts = np.arange(0, len(time), -(-len(time) // _MOST_POINTS))
        counts, look = np.diff(starts, append=len(time)), looks[agent]
        ends = time[starts + counts - 1]
        for axes, key in ((soc, "max_soc_deviation"), (heat, "max_temperature_deviation_k")):
            (handles[agent],) = axes.plot(ends, np.maximum.reduceat(trace[key], starts), **look)
        spent = np.add.reduceat(-trace.get("mean_reward", trace["reward"]), starts)
        cost.plot(ends, spent / counts, **look)
        mean.plot(ends, spent.cumsum() / counts.cumsum(), **look)
        for axes, theta in zip(thetas, () if "on_rule" in trace else trace["theta"].T, strict=False):
            axes.plot(ends, np.add.reduceat(theta, starts) / counts, **look)

    for axes, band in ((soc, scenario.bands.soc), (heat, scenario.bands.temperature_k)):
        axes.axhspan(0, band, color=BAND)
        if axes.get_ylim()[1] > 8 * band:  # One agent far outside must not flatten the others.
            axes.set_yscale("symlog", linthresh=2 * band, linscale=1.5)
            axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(bottom=0)
    soc.set(title="Worst SoC deviation, and its band")
    heat.set(title="Worst temperature deviation, and its band", ylabel="K")
    for axes, name in ((cost, "Cost"), (mean, "Mean cost so far")):
        axes.set(title=name, ylabel="W")
        if (top_w := axes.dataLim.y1) > 10 * axes.dataLim.y0 and top_w > 0:
            axes.set_yscale("log")
            axes.set_ylim(max(axes.dataLim.y0, top_w * 1e-6) / 1.5, top_w * 1.5)
    for axes, name in zip(thetas, ("θ₁, by SoC", "θ₂, by temperature"), strict=False):
        axes.set(title=name, ylim=(-0.03, 1.03))
    for axes in figure.axes[-2:]:
        axes.set_xlabel(label)
    _legend(figure, handles)
    return render(figure, title, "svg")


def life_figure(traces: Traces, end_of_life: float, looks: dict[str, dict[str, Any]], title: str) -> bytes:
    """The usable energy, the energy served in each year and the cells' capacities, up to the horizon."""
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    energy, served, cells = figure.subplots(1, 3, sharex=True)
    handles = {}
    for agent, trace in traces.items():
        span = "horizon_" if "horizon_years" in trace else "life_"
        life, look = {key.removeprefix(span): values for key, values in trace.items()}, looks[agent]
        years, usable_kwh = life["years"], life["usable_energy_wh"] / 1000
        (handles[agent],) = energy.plot(years, usable_kwh, **look)
        energy.axhline(end_of_life * usable_kwh[0], color=look["color"], linestyle=":", linewidth=0.8)
        # Over whole years where there are some, so that seasons do not show as wear.
        edges = np.linspace(0, years[-1], round(years[-1]) + 1 if years[-1] > 3 else 7)
        yearly_kwh = np.diff(np.interp(edges, years, life["served_wh"])) / np.diff(edges) / 1000
        served.stairs(yearly_kwh, edges, baseline=None, **look)
        cells.plot(years, life["mean_capacity_ah"], **look)
        extremes = (life["least_capacity_ah"], life["most_capacity_ah"])
        cells.fill_between(years, *extremes, color=look["color"], alpha=0.12, linewidth=0)
    energy.set(title="Usable energy; dotted, the end of life", xlabel="years", ylabel="kWh", xlim=(0, None))
    served.set(title="Energy served", xlabel="years", ylabel="kWh a year")
    served.set_ylim(0, served.dataLim.y1 * 1.1 or 1)
    cells.set(title="Capacity: mean, and weakest to best", xlabel="years", ylabel="Ah")
    _legend(figure, handles)
    return render(figure, title)


def curves_figure(
    curves: dict[str, list[tuple[list[float], list[float]]]],
    levels: dict[str, float],
    looks: dict[str, dict[str, Any]],
    title: str,
) -> bytes:
    """Each agent's curves of (steps, cost), one per training seed, and the others' costs as flat lines."""
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    axes = figure.subplots()
    handles = {}
    for agent in curves | levels:
        look: Any = looks[agent]
        if agent in levels:
            handles[agent] = axes.axhline(levels[agent], **look | {"linestyle": "--"})
        for steps, costs_w in curves.get(agent, []):
            (handles[agent],) = axes.plot(steps, costs_w, marker=".", **look | {"linestyle": "-"})
    axes.set(xlabel="simulated steps of training", ylabel="mean cost per step (W)", yscale="log")
    axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(EngFormatter())
    for setter in (axes.yaxis.set_major_formatter, axes.yaxis.set_minor_formatter):
        setter(LogFormatter(minor_thresholds=(2, 0.6)))
    _legend(figure, handles)
    return render(figure, title)


def _legend(figure: Figure, handles: dict[str, Any]) -> None:
    # Named afterwards, since a legend drops a label that starts with an underscore.
    legend = figure.legend(
        handles.values(), ["agent"] * len(handles), loc="outside right center", frameon=False
    )
    for text, agent in zip(legend.get_texts(), handles, strict=True):
        text.set(text=agent[:40], parse_math=False)
