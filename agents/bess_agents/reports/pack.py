"""A BMS log and its fitted pack, as text and as one HTML file."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from bess_agents.reports.figures import render
from bess_agents.reports.fit import page
from bess_agents.reports.text import printable
from bess_gym.demand import inspection
from bess_gym.packs.logs import PackLog
from bess_gym.packs.result import PackFit
from bess_gym.tables.messages import Notes, count

_MOST_POINTS = 1500


def describe(log: PackLog) -> str:
    """What was understood of a log, for a terminal."""
    step_s, volts, kelvin = np.diff(log.time_s, prepend=0), log.voltage_v, log.temperature_k
    charge_ah = log.passed_a * step_s / 3600
    out_ah = charge_ah.clip(min=0).sum()
    celsius = None if kelvin is None else kelvin - 273.15
    facts = [
        ("Kind", f"a BMS log of {len(log.labels)} cells, for `bess fit`; for a demand in it, give --column"),
        ("Rows", f"{log.time_s.size:,}, with a median step of {np.median(step_s[1:]):.4g} s"),
        ("Span", inspection.span_text(log.time_s[-1])),
        ("Gaps", f"{log.gaps.sum():,}, of {step_s[log.gaps].sum() / 3600:,.1f} h in all"),
        ("Current", f"{log.current_a.min():z.4g} to {log.current_a.max():z.4g} A; positive is discharge"),
        ("Charge", f"{out_ah:,.2f} Ah out and {out_ah - charge_ah.sum():z,.2f} Ah in"),
        ("Voltages", f"{np.nanmin(volts):.3f} to {np.nanmax(volts):.3f} V"),
        ("Differences", f"{_spread_mv(volts):.1f} mV RMS, from the cells' mean"),
        (
            "Temperature",
            "not logged" if celsius is None else f"{celsius.min():z.1f} to {celsius.max():z.1f} °C",
        ),
    ]
    if log.held_rows > 1:
        facts.append(("Readings", f"each cell's is renewed about every {log.held_rows} rows"))
    return inspection.report([*facts, *(("Note", printable(note)) for note in log.notes)], Notes())


def _spread_mv(volts: np.ndarray) -> float:
    return 1e3 * float(np.sqrt(np.nanvar(volts, axis=1).mean()))


@dataclass(frozen=True)
class Compared:
    """A log beside its replay. The voltages are of a few of its rows."""

    log: PackLog
    text: str
    rows: np.ndarray
    simulated_v: np.ndarray

    @classmethod
    def of(cls, fit: PackFit, log: PackLog) -> "Compared":
        """Replay a log."""
        volts = fit.replay(log).voltage_v
        errors = volts - log.voltage_v
        use = "fitted" if log in fit.logs else "unseen"
        text = (
            f"{log.name} ({use}): the cells differ by {_spread_mv(log.voltage_v):.1f} mV RMS, of which the "
            f"model leaves {_spread_mv(errors):.1f} mV unexplained. Its voltages are off by "
            f"{1e3 * np.sqrt(np.nanmean(errors**2)):.1f} mV."
        )
        rows = np.arange(0, log.time_s.size, log.time_s.size // _MOST_POINTS + 1)
        return cls(log, text, rows, volts[rows])


def _verdict(fit: PackFit) -> str:
    if fit.energy is None:
        return "These logs cannot tell how much energy the string strands, or whether balancing would help."
    cells_wh, string_wh, balanced_wh = fit.energy

    def amount(energy_wh: float) -> str:
        return f"{energy_wh:,.{int(cells_wh < 1000)}f} Wh ({energy_wh / cells_wh:.1%})"

    rough = int(fit.cells.isna()[["capacity_ah", "soc"]].any(axis=1).sum())
    return (
        f"The cells hold {cells_wh:,.{int(cells_wh < 1000)}f} Wh between the limits, and the string strands "
        f"{amount(cells_wh - string_wh)} of it. Balancing their SoC could free "
        f"{amount(balanced_wh - string_wh)}. The other {amount(cells_wh - balanced_wh)} is due to unequal "
        "capacities: only moving charge in every cycle frees that."
        + (f" This is rough, since the logs leave {count(rough, 'cell')} open." if rough else "")
    )


def _weakest(fit: PackFit) -> list[str]:
    """The cells that stop the string, and up to three that stand out from the mean in each way."""
    apart, labels, lines = 100 * fit.differences, fit.logs[0].labels, []
    if (left_ah := fit.cells.soc * fit.cells.capacity_ah).notna().any():
        first = labels[np.nanargmin(left_ah)], labels[np.nanargmin(fit.cells.capacity_ah - left_ah)]
        lines.append(f"First to empty: {first[0]}. First to fill: {first[1]}")
    for title, name, sign, unit in (
        ("Least capacity", "capacity", 1, "%"),
        ("Lowest SoC", "soc", 1, " points"),
        ("Highest resistance", "resistance", -1, "%"),
    ):
        values, errors = apart[name], apart[f"{name}_error"]
        worst = (sign * values)[-sign * values > errors].nsmallest(3).index
        cells = ", ".join(f"{labels[k]} ({values[k]:+.1f} ± {max(errors[k], 0.1):.1f}{unit})" for k in worst)
        lines.append(
            f"{title}: {cells or ('not known' if values.isna().all() else 'none beyond the errors')}"
        )
    return lines


def summary(fit: PackFit, compared: list[Compared]) -> str:
    """The verdict, the weakest cells, the errors and the notes, for a terminal."""
    lines = [
        _verdict(fit),
        "",
        *_weakest(fit),
        "",
        *(each.text for each in compared),
        *(f"- {n}" for n in fit.notes),
    ]
    return "\n".join(map(printable, lines))


def report(fit: PackFit, compared: list[Compared]) -> str:
    """A page that needs no other file."""
    values = (fit.cells * [1, 1, 1e3, 1e3, 100, 100]).to_numpy().reshape(-1, 3, 2)
    rows = [["not known" if np.isnan(v) else f"{v:#.4g} ± {e:.2g}" for v, e in cell] for cell in values]
    return page(
        "pack.html.jinja",
        fit=fit,
        verdict=_verdict(fit),
        weakest=_weakest(fit),
        rows=zip(fit.logs[0].labels, rows, strict=True),
        cells_figure=_cells_figure(fit),
        replays=[(each, _replay_figure(each)) for each in compared],
    )


def _cells_figure(fit: PackFit) -> bytes:
    figure, apart = Figure(figsize=(11, 6), layout="constrained"), 100 * fit.differences
    titles = {"capacity": "Capacity, %", "soc": "SoC at the first row, points", "resistance": "Resistance, %"}
    for axes, (name, title) in zip(figure.subplots(3, sharex=True), titles.items(), strict=True):
        axes.bar(
            apart.index + 1,
            apart[name],
            yerr=apart[f"{name}_error"],
            color="#92b7d8",
            error_kw={"linewidth": 0.8},
        )
        axes.set_title(title + (": not known" if apart[name].isna().all() else ""))
    axes.set_xlabel("cell, counted from 1")
    axes.locator_params(axis="x", integer=True)
    return render(figure, "Each cell against the pack's mean, with its standard error")


def _replay_figure(compared: Compared) -> bytes:
    figure, rows = Figure(figsize=(11, 7), layout="constrained"), compared.rows
    mean, measured, simulated = figure.subplots(3, sharex=True)
    simulated.sharey(measured)
    for axes, volts, name, colour in (
        (measured, compared.log.voltage_v[rows], "measured", "#777777"),
        (simulated, compared.simulated_v, "simulated", "#d95f02"),
    ):
        mean_v = np.nanmean(volts, axis=1)
        mean.plot(rows, mean_v, color=colour, linewidth=0.8, label=name)
        axes.plot(rows, 1e3 * (volts - mean_v[:, None]), linewidth=0.6)
        axes.set(title=f"Each cell less the mean, {name}", ylabel="mV")
    mean.set(title="Mean cell voltage", ylabel="V")
    mean.legend()
    simulated.set_xlabel("row")
    return render(figure, printable(compared.log.name))
