"""`fit_pack`: from a string's logs to its cells, and to what the logs cannot tell of them."""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from tqdm import tqdm

from bess_gym.cells.cell import Cell
from bess_gym.cells.fitting.options import FitOptions
from bess_gym.cells.fitting.segments import check_sign
from bess_gym.packs.cell_type import fit_type, on_known_scale, resized
from bess_gym.packs.estimation import Estimate, solve
from bess_gym.packs.guess import MedianCell
from bess_gym.packs.logs import PackLog
from bess_gym.packs.residuals import split
from bess_gym.packs.result import PackFit, check_logs
from bess_gym.packs.scenario import scenario_settings
from bess_gym.packs.timeline import String, Timeline
from bess_gym.packs.unknowns import Freedom, Unknowns
from bess_gym.settings import validate
from bess_gym.tables.messages import count, listing

# Hysteresis and the channels' offsets could pass for a smaller change of the open-circuit voltage.
_LEAST_SWING_V = 0.08
_WORST_ERRORS = np.array([[0.05], [0.25], [0.05]])  # of a value that still says something of its cell
# What a fitted type's own flaws add to each cell's errors, as seen on simulated packs. Under a steady
# current, capacity trades against SoC, and they are five times as large.
_OWN_TYPE_ERRORS = np.array([[0.002], [0.007], [0.002]])
_POOR_V = 0.03


def fit_pack(
    logs: PackLog | Iterable[PackLog],
    cell: "Cell | str | os.PathLike[str] | None" = None,
    *,
    capacity_ah: float | None = None,
    voltage_min_v: float | None = None,
    voltage_max_v: float | None = None,
    progress: bool = True,
) -> PackFit:
    """Fit each cell's capacity, resistance and SoC to the logs of a string.

    Args:
        logs: From `read_pack_log`. They must be of one pack, whose balance did not change between them.
        cell: The cells' type: a `Cell`, a shipped name or a cell file. Its size need not be theirs. By
            default, it is fitted from the pack's median cell.
        capacity_ah: The cells' usual capacity. Without a type, it sets the scale of capacity and SoC.
        voltage_min_v: The cut-off, for the scenario and the stranded energy. By default the given type's, or
            with a fitted type the lowest voltage in the logs.
        voltage_max_v: The top voltage, likewise.
        progress: Whether to show progress on a terminal.

    Returns:
        The cells, a scenario of them, and notes on what the logs cannot tell.

    Raises:
        ValueError: The logs are too short, are of different packs, or do not suit the type.

    Warns:
        UserWarning: The logs cannot tell something, or the fit is poor.
    """
    logs = check_logs(logs)
    limits = {"voltage_min_v": voltage_min_v, "voltage_max_v": voltage_max_v}
    validate(FitOptions, {"capacity_ah": capacity_ah, **limits})
    cell = None if cell is None else Cell.load(cell)
    timeline = Timeline(logs)
    _check_current(timeline)
    with tqdm(desc="fitting", unit=" steps", leave=False, disable=None if progress else True) as bar:
        if cell is None:
            estimate, notes = _with_own_type(logs, timeline, capacity_ah, bar.update)
        else:
            estimate, notes = _with_given_type(cell, timeline, capacity_ah, bar.update)

    string = estimate.string
    volts, _, soc = timeline.run(string, estimate.uncounted_ah)
    told = _told(estimate, soc, 0.0 if cell is None else 0.1)
    doubts = _untold_notes(told, logs[0].labels)
    error_v = np.sqrt(np.nanmean((volts - timeline.voltage_v) ** 2))
    estimate = _with_misfit(estimate, timeline, volts, soc)
    is_vague = (told[0] & (estimate.difference_errors[0] > _WORST_ERRORS[0] / 2)).any()
    if error_v > _POOR_V or (cell and is_vague):
        cause = "the type does not suit: try without it" if cell else "the current is not the string's"
        doubts.append(f"The fit is poor, and {1e3 * error_v:.0f} mV off its own logs. Perhaps {cause}.")
    is_sized = bool(told[0].any() or capacity_ah or string.cell == cell)
    if not is_sized:
        doubts.append(
            "The pack's size is unknown too, so there is no scenario. Give `capacity_ah` (`--capacity-ah`)."
        )
    for doubt in doubts:
        warnings.warn(doubt, UserWarning, stacklevel=2)

    given = {name: limit for name, limit in limits.items() if limit is not None}
    string = replace(string, cell=string.cell.replace(**({} if cell else _voltage_range(logs)) | given))
    settings = scenario_settings(_without_guesses(string, told, capacity_ah), logs) if is_sized else None
    return PackFit(*_tables(estimate, told), (*notes, *doubts), logs, string, settings)


def _check_current(timeline: Timeline) -> None:
    if not timeline.drawn_ah.any():
        raise ValueError("no current flows in the logs, so they say nothing of capacity or resistance")
    if np.ptp(timeline.median_v) == 0:
        raise ValueError("the cells' voltages never change; are they the right columns?")
    for median in timeline.medians:
        check_sign(median)


def _voltage_range(logs: list[PackLog]) -> dict[str, float]:
    """The lowest and highest cell voltages that lasted for two rows or more, or that end a log."""
    lowest = [median_filter(np.nanmin(log.voltage_v, axis=1), 3, mode="nearest").min() for log in logs]
    highest = [median_filter(np.nanmax(log.voltage_v, axis=1), 3, mode="nearest").max() for log in logs]
    return {"voltage_min_v": float(min(lowest)), "voltage_max_v": float(max(highest))}


def _without_guesses(string: String, told: np.ndarray, capacity_ah: float | None) -> String:
    """With one value for all cells, where the logs tell none."""
    if not told[0].any():
        string = replace(string, capacity_ah=np.full_like(string.soc, capacity_ah or string.cell.capacity_ah))
    return string if told[2].any() else replace(string, soc=np.full_like(string.soc, np.median(string.soc)))


def _tables(estimate: Estimate, told: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cells' values, and their differences from the pack's mean."""
    string, cells, differences = estimate.string, {}, {}
    values = (string.capacity_ah, string.resistance_ohm, string.soc.clip(0, 1))
    for k, (name, unit) in enumerate((("capacity", "_ah"), ("resistance", "_ohm"), ("soc", ""))):
        known, mean = np.where(told[k], 1.0, np.nan), values[k].mean()
        cells[name + unit] = known * values[k]
        cells[f"{name}_error{unit}"] = known * estimate.errors[k] * (values[k] if unit else 1)
        differences[name] = known * (values[k] - mean) / (mean if unit else 1)
        differences[f"{name}_error"] = known * estimate.difference_errors[k]
    return pd.DataFrame(cells), pd.DataFrame(differences)


def _solve(median: MedianCell, capacity_ah: float, free: Freedom, tick: Callable[[], object]) -> Estimate:
    timeline, cell = median.timeline, median.cell
    soc, uncounted_ah = median.locate(capacity_ah)
    ones = np.ones(timeline.voltage_v.shape[1])
    start = String(cell, capacity_ah * ones, (median.resistance or 1.0) * ones, soc * ones)
    return solve(Unknowns(timeline, start, uncounted_ah, free), tick)


def _with_given_type(
    cell: Cell, timeline: Timeline, capacity_ah: float | None, tick: Callable[[], object]
) -> tuple[Estimate, list[str]]:
    usual_v, (empty_v, *_, full_v) = np.median(timeline.median_v), cell.ocv.volts
    if not empty_v - 0.2 < usual_v < full_v + 0.1:
        raise ValueError(
            f"the cells are at about {usual_v:.3g} V, but {cell.name} rests at {empty_v:.3g} to "
            f"{full_v:.3g} V; is it their type?"
        )
    capacity_ah, notes = capacity_ah or MedianCell(timeline, cell).capacity_ah(), []
    if not 0.5 < (size := capacity_ah / cell.capacity_ah) < 1.5:
        size = round(size) if size > 1 else size
        cell = resized(cell, size)
        notes.append(
            f"The type {cell.name} is scaled to {size:.3g} times its size, as if so many were in parallel."
        )
    estimate = _solve(MedianCell(timeline, cell), capacity_ah, "cells", tick)
    if timeline.temperature_k is None:
        notes.append(
            f"No temperature is logged, so the ambient is taken as {cell.reference_k - 273.15:g} °C. If it "
            "was colder, all resistances come out too high."
        )
        return estimate, notes
    # One logged temperature stands for all cells, which are seldom within half a kelvin of it.
    cold_ohm, warm_ohm = cell.resistances_ohm(0.5, cell.reference_k + np.array([0, 0.5]))[0]
    return estimate.widened(np.array([[0], [cold_ohm / warm_ohm - 1], [0]])), notes


def _with_misfit(estimate: Estimate, timeline: Timeline, volts: np.ndarray, soc: np.ndarray) -> Estimate:
    """Widen the errors for a type that does not quite suit: a fit hides about as much error as it leaves."""
    block, curve = len(volts) // 10, estimate.string.cell.ocv
    parts = split((volts - timeline.voltage_v)[: 10 * block], block)
    shared_v, own_v = (
        np.sqrt(max(np.mean(parts[k] ** 2) - 4 * np.mean(parts[k + 1] ** 2) / block, 0)) for k in (0, 2)
    )
    swing_v = max(np.interp(soc, curve.soc, curve.volts).std(), 1e-3)
    drop_v = estimate.string.resistance_ohm.mean() * np.sqrt(np.mean(timeline.current_a**2))
    per_v = np.array([[1 / swing_v], [1 / drop_v], [soc.std() / swing_v]])
    return replace(estimate, errors=np.hypot(estimate.errors, shared_v * per_v)).widened(own_v * per_v / 2)


def _with_own_type(
    logs: list[PackLog], timeline: Timeline, capacity_ah: float | None, tick: Callable[[], object]
) -> tuple[Estimate, list[str]]:
    cell = fit_type(timeline, capacity_ah)
    estimate = _solve(MedianCell(timeline, cell, 1.0), cell.capacity_ah, "type", tick)
    soc = timeline.run(estimate.string, estimate.uncounted_ah)[2]
    string, known, scale_error = on_known_scale(estimate.string, soc.min(), soc.max(), capacity_ah)
    if capacity_ah:
        scale = "The cells' mean capacity is as given."
    elif known:
        scale = (
            f"SoC 0 and 1 are placed by the most similar known curve, {known!r}. All capacities share the "
            f"error of that, about {scale_error:.1%}; the differences between cells do not."
        )
    else:
        scale = (
            "No known curve is like it, so SoC 0 and 1 lie just beyond the emptiest and fullest points of "
            "any cell. Capacities are for that range, and the true ones may be larger."
        )
    notes = [f"The cell type is fitted to this pack, at the temperature of its logs. {scale}"]
    string = replace(string, cell=string.cell.replace(name=logs[0].name, notes=notes))
    # What acts between two readings passes for series resistance: by this much, in the shipped cells.
    series_error = 0.12 * timeline.reading_s**0.3 if timeline.step_ohm() else np.inf
    shared = np.array([[0 if capacity_ah else scale_error], [series_error], [scale_error / 2]])
    estimate = replace(estimate, string=string, errors=np.hypot(estimate.errors, shared))
    return estimate.widened(_OWN_TYPE_ERRORS * (5 if timeline.is_steady else 1)), notes


def _told(estimate: Estimate, soc: np.ndarray, reach: float) -> np.ndarray:
    """Whether the logs tell each cell's capacity, resistance and SoC: of shape (3, cells).

    The curve is known for `reach` beyond the SoCs that the cells passed through.
    """
    curve = estimate.string.cell.ocv

    def is_steep(beyond: float) -> np.ndarray:
        low_v, high_v = np.interp(
            [soc.min(axis=0) - beyond, soc.max(axis=0) + beyond], curve.soc, curve.volts
        )
        return high_v - low_v > _LEAST_SWING_V

    shown = np.array([is_steep(0.0), estimate.errors[1] < 1, is_steep(reach)])
    return shown & (estimate.difference_errors < _WORST_ERRORS)


def _untold_notes(told: np.ndarray, labels: tuple[str, ...]) -> list[str]:
    flat = "the open-circuit voltage changes too little over the logs, as in the flat middle of an LFP curve"
    causes = {
        "capacity": f"{flat}. Log from a full charge to the cut-off",
        "resistance": "the current changes too little. Log a step of load",
        "SoC": f"{flat}. Log a full charge",
    }
    notes = []
    for (name, cause), known in zip(causes.items(), told, strict=True):
        if untold := [label for label, is_known in zip(labels, known, strict=True) if not is_known]:
            which = f"{count(len(untold), 'cell')} ({listing(untold, 8)})" if known.any() else "any cell"
            stand_in = (
                "the fit's rough values" if known.any() or name == "resistance" else "one value for all"
            )
            notes.append(f"The logs cannot tell the {name} of {which}: {cause}. A scenario has {stand_in}.")
    return notes
