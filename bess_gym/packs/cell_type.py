"""The cell type of a pack: fitted to its median cell, or a given one in the pack's size."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import isotonic_regression, least_squares, lsq_linear

from bess_gym.cells.cell import SHIPPED, Cell
from bess_gym.cells.fitting.lags import lag
from bess_gym.cells.fitting.thermal import usual
from bess_gym.cells.ocv import CURVES, Ocv
from bess_gym.cells.parameters import GRID, Branch, Resistance
from bess_gym.packs.timeline import String, Timeline

_ALIKE_V = 0.025  # RMS, between a fitted curve and a known one
_TIME_CONSTANTS_S = (10.0, 100.0)
_SHOWN = 0.97  # of the capacity, where no known curve says how much lies beyond the logs
_ENDS = np.array([0, 0.02, 0.98, 1])  # between which a curve's slope at each end is taken
_QUICK_ROWS = 1.5
_USUAL_J_PER_MOL = 25_000  # as in the cell fit
_MARGIN = 0.12  # of SoC, beyond each end of the median cell's curve, for the cells that go further


def fit_type(timeline: Timeline, capacity_ah: float | None) -> Cell:
    """The median cell's type, with room on its curve for the cells that go further."""
    cell = None
    if not timeline.is_steady:  # Otherwise the cell fit would take a part of the curve for a slow branch.
        # It finds no capacity on a plateau, where resistances can still be told. It is only a start.
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            cell = Cell.fit(
                timeline.medians,
                capacity_ah=capacity_ah,
                activation_energy_j_per_mol=0,
                diffusion=False,
                progress=False,
            )
    cell = cell or _rough_type(timeline)
    # What acts within a few rows cannot be told from the series resistance, or from readings that lag.
    quick = [each for each in cell.branches if each.time_constant_s < _QUICK_ROWS * timeline.reading_s]
    ohm = np.sum([each.ohm for each in (cell.resistance, *quick)], axis=0).tolist()
    slow = [each for each in cell.branches if each not in quick]
    cell = cell.replace(resistance={**dict(cell.resistance), "ohm": ohm}, branches=slow)
    soc, volts = cell.ocv.table()[:2]
    slopes = np.diff(np.interp(_ENDS, soc, volts)) / np.diff(_ENDS)
    wide = GRID * (1 + 2 * _MARGIN) - _MARGIN
    beyond = (wide - wide.clip(0, 1)) * np.where(wide < 0, slopes[0], slopes[-1]).clip(0, 5)
    return _stretched(cell, -_MARGIN, 1 + _MARGIN, GRID, np.interp(wide, soc, volts) + beyond)


def _rough_type(timeline: Timeline) -> Cell:
    """Level resistances that leave a smooth curve, and that curve."""
    rows, span_ah = timeline.rows, float(np.ptp(timeline.drawn_ah))
    soc, volts = (timeline.drawn_ah.max() - timeline.drawn_ah[rows]) / span_ah, timeline.median_v[rows]
    decays = [np.exp(-timeline.step_s / constant_s) for constant_s in _TIME_CONSTANTS_S]
    drops = np.array([timeline.current_a, *(lag(d, (1 - d) * timeline.passed_a) for d in decays)])[:, rows].T
    hats = np.column_stack([np.interp(soc, np.linspace(0, 1, 8), unit) for unit in np.eye(8)])
    usual_ohm = timeline.step_ohm() or 0.05 / span_ah
    limits = usual_ohm * np.array([[0.5, 0.05, 0.05], [1.5, 2, 3]])
    ohms = lsq_linear(np.hstack([-drops, hats]), volts, np.hstack([limits, np.tile([[0], [9]], 8)])).x[:3]
    order = np.argsort(soc)
    rested_v = isotonic_regression((volts + drops @ ohms)[order]).x
    warming = {"activation_energy_j_per_mol": 0 if timeline.temperature_k is None else _USUAL_J_PER_MOL}
    heat_capacity, thermal_resistance = usual(span_ah)
    return Cell(
        capacity_ah=span_ah,
        heat_capacity_j_per_k=heat_capacity,
        thermal_resistance_k_per_w=thermal_resistance,
        soc=(0.5,),
        resistance=Resistance(ohm=(ohms[0],), **warming),
        branches=tuple(
            Branch(ohm=(r,), time_constant_s=s, **warming)
            for r, s in zip(ohms[1:], _TIME_CONSTANTS_S, strict=True)
        ),
        ocv=Ocv(soc=tuple(GRID[::4]), volts=tuple(np.interp(GRID[::4], soc[order], rested_v))),
    )


def _stretched(cell: Cell, empty: float, full: float, soc: np.ndarray, volts: np.ndarray) -> Cell:
    """The same cell, with SoC 0 and 1 moved to `empty` and `full`, and a curve on that scale."""
    knots = GRID[::5]
    along = empty + knots * (full - empty)
    parts = [{**dict(part), "ohm": np.interp(along, cell.soc, part.ohm).tolist()} for part in cell.parts]
    return cell.replace(
        capacity_ah=cell.capacity_ah * (full - empty),
        soc=knots.tolist(),
        resistance=parts[0],
        branches=parts[1:],
        ocv={"soc": soc.round(6).tolist(), "volts": volts.round(5).tolist()},
    )


def resized(cell: Cell, size: float) -> Cell:
    """As `size` such cells in parallel."""
    parts = [{**dict(part), "ohm": [ohm / size for ohm in part.ohm]} for part in cell.parts]
    growing = ("capacity_ah", "heat_capacity_j_per_k", "discharge_current_a", "charge_current_a")
    return cell.replace(
        **{name: value * size for name in growing if (value := getattr(cell, name))},
        thermal_resistance_k_per_w=cell.thermal_resistance_k_per_w / size,
        resistance=parts[0],
        branches=parts[1:],
    )


def on_known_scale(
    string: String, low: float, high: float, capacity_ah: float | None
) -> tuple[String, str, float]:
    """Place SoC 0 and 1, which a pack never reaches, by the known curve that is most like the fitted one.

    Args:
        string: With a fitted curve.
        low: The lowest SoC that any cell reached.
        high: The highest.
        capacity_ah: The cells' mean capacity, if it is known. Only their place on the curve is then sought.

    Returns:
        The same string on the new scale, the known curve's name, and the scale's relative error.
    """
    shown = np.concatenate([[low], GRID[np.abs(GRID - (low + high) / 2) < (high - low) / 2 - 1e-4], [high]])
    curve, along = string.cell.ocv, (shown - low) / (high - low)
    volts = isotonic_regression(make_interp_spline(curve.soc, curve.volts, k=1)(shown)).x
    shown_ah = (high - low) * float(string.capacity_ah.mean())
    if capacity_ah and shown_ah > capacity_ah:
        raise ValueError(f"the logs show {shown_ah:.4g} Ah, which is more than capacity_ah ({capacity_ah:g})")
    share = capacity_ah and shown_ah / capacity_ah
    error_v, name, soc, other = min(_matches(along, volts, share), key=lambda match: match[0])
    if error_v > _ALIKE_V:  # The curve then goes on straight, mostly toward empty.
        name, soc = "", 2 / 3 * (1 - (share or _SHOWN)) + (share or _SHOWN) * along
        line = make_interp_spline(np.interp(_ENDS, along, soc), np.interp(_ENDS, along, volts), k=1)
        other = line(GRID)
    # Beyond what the logs show, the curve goes on as the other one does.
    points = np.union1d(soc, GRID[np.abs(GRID - GRID.clip(soc[0], soc[-1])) > 1e-4])
    beyond_v = np.interp(points, GRID, other) - np.interp(points.clip(soc[0], soc[-1]), GRID, other)
    width = (high - low) / (soc[-1] - soc[0])
    empty = low - soc[0] * width
    cell = _stretched(string.cell, empty, empty + width, points, np.interp(points, soc, volts) + beyond_v)
    string = replace(string, cell=cell, capacity_ah=string.capacity_ah * width)
    scale_error = error_v / max(volts.std(), error_v) if name else 1 - _SHOWN
    scale_error = float(
        np.hypot(scale_error, 0.1 * (1 - np.ptp(soc)) ** 2)
    )  # A short piece matches in many places.
    return replace(string, soc=(string.soc - empty) / width), name, scale_error


def _matches(
    along: np.ndarray, volts: np.ndarray, share: float | None
) -> Iterator[tuple[float, str, np.ndarray, np.ndarray]]:
    """For each known curve: the RMS error of a match, its name, the SoC of each of `volts`, and its volts."""

    def place(x: np.ndarray) -> np.ndarray:
        return x[0] * (1 - (share or x[1])) + (share or x[1]) * along

    def misfit(x: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.interp(place(x), GRID, other) - volts

    for name in (*CURVES, *SHIPPED):
        curve = Ocv.model_validate(name) if name in CURVES else Cell.load(name).ocv
        other = np.interp(GRID, curve.soc, curve.volts)
        for start in ((0.5, 0.9), (0.9, 0.5), (0.3, 0.4)):
            found = least_squares(misfit, start, bounds=([0, 0.01], 1), args=(other,))
            yield float(np.sqrt(np.mean(found.fun**2))), name, place(found.x), other
