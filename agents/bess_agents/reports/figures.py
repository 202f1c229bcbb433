"""The pictures: the paper's figures for one episode, and a demand."""

import io
import warnings
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bess_gym.demand.profile import Demand
from bess_gym.scenarios.scenario import Scenario

_BLUE, _ORANGE, _GREY, BAND = "#2166ac", "#d95f02", "#777777", "#dcefd8"
_MOST_POINTS = 720  # of a cell's line


def render(figure: Figure, title: str, kind: str = "png", grid: bool = True) -> bytes:
    figure.suptitle(title, parse_math=False, wrap=False)
    for axes in figure.axes:
        if axes.get_title():
            axes.set_title(axes.get_title(), loc="left", fontsize=11)
            axes.set_title("")
        if grid:
            axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in a script that the font lacks.
        figure.savefig(buffer, format=kind, dpi=100)
    return buffer.getvalue()


def time_axis(time_s: np.ndarray) -> tuple[np.ndarray, str]:
    for unit, size_s, longest_s in (("s", 1, 7200), ("h", 3600, 4 * 86400)):
        if time_s[-1] <= longest_s:
            return time_s / size_s, f"time ({unit})"
    return time_s / 86400, "time (days)"


def theta_names(trace: dict[str, np.ndarray]) -> list[str]:
    """The paper's two parameters by what they weigh, and those of another rule by number."""
    if "on_rule" not in trace:
        return ["θ₁, by SoC", "θ₂, by temperature"]
    return [f"θ{k + 1}" for k in range(trace["theta"].shape[1])]


def _plot_cells(axes: Any, time: np.ndarray, values: np.ndarray) -> None:
    # An odd stride, so that a current that swings at every step still shows both ways.
    taken = slice(None, None, -(-len(time) // _MOST_POINTS) | 1)
    lines = np.stack(np.broadcast_arrays(time[taken], values[taken].T), axis=-1)
    axes.add_collection(LineCollection(list(lines), color=_BLUE, linewidth=0.5, alpha=0.35, in_layout=False))
    axes.autoscale_view()


def episode_figure(trace: dict[str, np.ndarray], scenario: Scenario, title: str) -> bytes:
    figure = Figure(figsize=(12, 10.5), layout="constrained")
    (demand, cost), soc, temperature, (theta, sharing) = figure.subplots(4, 2, sharex=True)
    time, label = time_axis(trace["time_s"])

    demand.plot(time, trace["demand_w"], color=_GREY, linewidth=2.5, alpha=0.5, label="demanded")
    demand.plot(time, trace["delivered_w"], color=_BLUE, linewidth=0.8, label="delivered")
    demand.set(title="Power; positive is discharge", ylabel="W")
    cost.plot(time, -trace["reward"], color=_ORANGE, linewidth=1.2, label="loss + barrier")
    cost.plot(time, trace["loss_w"], color=_BLUE, linewidth=0.8, label="loss")
    cost.set(title="Cost", ylabel="W")
    cost.set_yscale("symlog", linthresh=max(float(trace["loss_w"].mean()), 1e-3))
    cost.set_ylim(bottom=0)

    _level_and_deviation(soc, time, trace, "soc", scenario.bands.soc, "SoC", "")
    _level_and_deviation(
        temperature, time, trace, "temperature_k", scenario.bands.temperature_k, "Temperature", "K"
    )

    if np.isfinite(trace["theta"]).any():
        for values, name in zip(trace["theta"].T, theta_names(trace), strict=True):
            theta.plot(time, values, linewidth=0.8, label=name)
        theta.set(title="θ", ylim=(-0.03, 1.03))
    else:
        _plot_cells(theta, time, trace["current_a"])
        theta.set(title="Currents (this agent has no θ)", ylabel="A")
    # A ratio means nothing while the pack rests.
    mean_a = trace["mean_current_a"]
    loaded = np.abs(mean_a) > 0.01 * scenario.limits.discharge_current_a
    _plot_cells(sharing, time, trace["current_a"] / np.where(loaded, mean_a, np.nan)[:, None])
    sharing.set(title="Sharing ratios: current over the mean current")

    for axes in (demand, cost, theta):
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=8, frameon=False, fontsize="small")
    for axes in (theta, sharing):
        axes.set_xlabel(label)
    return render(figure, title)


def _level_and_deviation(
    pair: Any, time: np.ndarray, trace: dict[str, np.ndarray], key: str, band: float, name: str, unit: str
) -> None:
    level, deviation = pair
    _plot_cells(level, time, trace[key])
    level.set(title=name, ylabel=unit)
    level.ticklabel_format(axis="y", useOffset=False)
    deviation.axhspan(-band, band, color=BAND)
    _plot_cells(deviation, time, trace[key] - trace[f"mean_{key}"][:, None])
    deviation.set(title=f"{name} minus the mean, and its band", ylabel=unit)


def demand_figure(demand: Demand, title: str) -> bytes:
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    power, energy = figure.subplots(2, sharex=True)
    edges_s = np.append(demand.time_s, demand.duration_s)
    time, label = time_axis(edges_s)
    # The range of each pixel's rows, so that a long file draws quickly and keeps its peaks.
    starts = np.arange(0, len(demand.power_w), -(-len(demand.power_w) // 4000))
    shown = np.append(starts, len(demand.power_w))
    low, high = (extreme.reduceat(demand.power_w, starts) for extreme in (np.minimum, np.maximum))
    power.stairs(high, time[shown], baseline=low, fill=True, color=_BLUE)
    power.stairs(high, time[shown], baseline=None, color=_BLUE, linewidth=0.8)
    power.use_sticky_edges = False
    power.set(ylabel="power (W); positive is discharge")
    drawn_wh = np.append(0.0, np.cumsum(demand.power_w * np.diff(edges_s))) / 3600
    energy.plot(time[shown], drawn_wh[shown], color=_ORANGE)
    energy.set(xlabel=label, ylabel="net energy drawn (Wh)")
    return render(figure, title)
