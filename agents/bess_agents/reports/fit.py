"""A fitted cell's errors and curves, as text and as one HTML file."""

import base64
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from bess_agents.reports.figures import render, time_axis
from bess_agents.reports.text import printable
from bess_gym.cells.cell import Cell
from bess_gym.cells.fitting.check import Check
from bess_gym.cells.parameters import GRID

_MEASURED = {"color": "#777777", "linewidth": 1.2, "label": "measured"}
_SIMULATED = {"color": "#d95f02", "linewidth": 0.6, "label": "simulated"}
_COLUMNS = ("log", "use", "ambient, °C", "SoC", "RMSE, mV", "worst, mV", "RMSE, K")
_MOST_POINTS = 6000


def _rows(fitted: list[Check], checked: list[Check]) -> list[tuple[str, ...]]:
    return [
        (
            printable(each.log.name),
            use,
            f"{each.ambient_k - 273.15:z.1f}",
            f"{each.run.soc[0]:.2f} to {each.run.soc[-1]:z.2f}",
            f"{1e3 * each.voltage_rmse_v:.1f}",
            f"{1e3 * each.worst_voltage_v:.0f}",
            "-" if each.temperature_rmse_k is None else f"{each.temperature_rmse_k:.2f}",
        )
        for use, checks in (("fitted", fitted), ("check", checked))
        for each in checks
    ]


def _verdict(checked: list[Check]) -> str:
    if not checked:
        return "No log was held out, so these errors flatter the fit. Name one with --check."
    errors_mv = [1e3 * each.voltage_rmse_v for each in checked]
    if len(checked) == 1:
        return f"On the log that the fit did not see, the voltage RMSE is {errors_mv[0]:.1f} mV."
    return (
        f"On the {len(checked)} logs that the fit did not see, the voltage RMSE is "
        f"{np.mean(errors_mv):.1f} mV on average and {max(errors_mv):.1f} mV at most."
    )


def summary(cell: Cell, fitted: list[Check], checked: list[Check]) -> str:
    """The errors and the notes, for a terminal."""
    table = [_COLUMNS, *_rows(fitted, checked)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table]
    notes = [*cell.notes, *(f"{each.log.name}: {note}" for each in fitted + checked for note in each.notes)]
    ohm = cell.resistances_ohm(0.5, cell.reference_k)
    head = (
        f"{cell.name}: {cell.capacity_ah:.4g} Ah. At half charge and {cell.reference_k - 273.15:g} °C, "
        f"{1e3 * ohm[0]:.3g} mΩ at once and {1e3 * ohm.sum():.3g} mΩ settled."
    )
    return "\n".join(map(printable, [head, "", *lines, "", _verdict(checked), *(f"- {n}" for n in notes)]))


def page(template: str, **values: object) -> str:
    """Fill in a template whose pictures are embedded."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["embed"] = lambda png: f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return environment.get_template(template).render(**values)


def report(cell: Cell, fitted: list[Check], checked: list[Check]) -> str:
    """A page that needs no other file."""
    return page(
        "fit.html.jinja",
        cell=cell,
        verdict=_verdict(checked),
        columns=_COLUMNS,
        rows=_rows(fitted, checked),
        groups={"Logs that the fit did not see": checked, "Fitted logs": fitted},
        log_figure=log_figure,
        cell_figure=cell_figure,
    )


def _thinned(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Few enough points to draw quickly, with every peak kept."""
    size = values.size // _MOST_POINTS
    if size < 3:
        return time, values
    blocks = np.pad(values, (0, -values.size % size), mode="edge").reshape(-1, size)
    kept = np.unique(size * np.arange(len(blocks)) + [blocks.argmin(axis=1), blocks.argmax(axis=1)])
    return time[kept], values[kept]


def log_figure(check: Check) -> bytes:
    """A PNG of a log and its replay: voltage, error, current and temperature."""
    log, run = check.log, check.run
    figure = Figure(figsize=(11, 7), layout="constrained")
    voltage, error, current, temperature = figure.subplots(4, sharex=True, height_ratios=(2.5, 1, 1, 1.2))
    time, label = time_axis(log.time_s)
    voltage.plot(*_thinned(time, log.voltage_v), **_MEASURED)
    voltage.plot(*_thinned(time, run.voltage_v), **_SIMULATED)
    voltage.set(title="Voltage", ylabel="V")
    voltage.legend(loc="lower left")
    error.plot(*_thinned(time, 1e3 * (run.voltage_v - log.voltage_v)), color="#2166ac", linewidth=0.5)
    error.set(title=f"Simulated less measured: {1e3 * check.voltage_rmse_v:.1f} mV RMSE", ylabel="mV")
    current.plot(*_thinned(time, log.current_a), **{**_MEASURED, "linewidth": 0.5})
    current.set(title="Current; positive is discharge", ylabel="A")
    if log.temperature_k is not None:
        temperature.plot(*_thinned(time, log.temperature_k - 273.15), **_MEASURED)
    temperature.plot(*_thinned(time, run.temperature_k - 273.15), **{**_SIMULATED, "linewidth": 1.0})
    verdict = "not measured" if check.temperature_rmse_k is None else f"{check.temperature_rmse_k:.2f} K RMSE"
    temperature.set(title=f"Temperature: {verdict}", ylabel="°C", xlabel=label)
    return render(figure, printable(log.name))


def cell_figure(cell: Cell) -> bytes:
    """A PNG of the open-circuit curve and the resistances, against SoC."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    curve, parts, settled = figure.subplots(1, 3, sharex=True)
    curve.plot(cell.ocv.soc, cell.ocv.volts)
    curve.set(title="Open-circuit voltage", ylabel="V", xlabel="SoC")
    labels = ["series", *(f"τ = {branch.time_constant_s:g} s" for branch in cell.branches)]
    for label, part in zip(labels, cell.parts, strict=True):
        parts.plot(cell.soc, 1e3 * np.array(part.ohm), marker=".", label=label)
    parts.set_title(f"Resistances at {cell.reference_k - 273.15:g} °C")
    for celsius, colour in ((0, "#2166ac"), (25, "#777777"), (45, "#d95f02")):
        total_ohm = cell.resistances_ohm(GRID, celsius + 273.15).sum(axis=0)
        settled.plot(GRID, 1e3 * total_ohm, color=colour, label=f"{celsius} °C")
    settled.set_title("Their sum")
    for axes in (parts, settled):
        axes.set(ylabel="mΩ", xlabel="SoC", yscale="log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.legend()
    return render(figure, printable(cell.name))
