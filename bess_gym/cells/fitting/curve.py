"""The capacity and the open-circuit curve that a fit starts from."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.optimize import isotonic_regression, least_squares

from bess_gym.cells.fitting.pieces import Piece, cut
from bess_gym.cells.logs import Log
from bess_gym.cells.ocv import CURVES
from bess_gym.cells.parameters import GRID

_FASTEST_C = 0.25
_MEASURED_V, _GUESSED_V = np.full(GRID.size, 0.002), np.full(GRID.size, 0.05)
_LEAST_RISE_V = 2e-5  # from one point to the next, so that a voltage names one SoC


@dataclass(frozen=True)
class Curve:
    capacity_ah: float
    volts: np.ndarray  # on GRID
    doubt_v: np.ndarray  # how far the other logs may bend it, as a standard deviation on GRID
    slow: Piece | None = None  # the slow test's sweep
    note: str = ""


def rising(volts: np.ndarray) -> np.ndarray:
    """The nearest curve that rises everywhere."""
    ramp = _LEAST_RISE_V * np.arange(volts.size)
    return isotonic_regression(volts - ramp).x + ramp


def on_grid(slow: Piece, values: np.ndarray) -> np.ndarray:
    """Values at the rows of a slow sweep, on the grid of SoC. Rests within the sweep are left out."""
    progress = slow.drawn_ah / slow.drawn_ah[-1]
    fresh = np.diff(np.maximum.accumulate(progress), prepend=-1.0) > 0
    fresh[1:] &= np.abs(slow.current_a[1:]) > 0.05 * np.quantile(np.abs(slow.current_a[fresh]), 0.9)
    smooth = median_filter(values[fresh], max(fresh.sum() // 800 * 2 + 1, 3), mode="nearest")
    return np.interp(1 - GRID if slow.drawn_ah[-1] > 0 else GRID, progress[fresh], smooth)


def from_slow(log: Log) -> Curve:
    """Take a slow test's deepest discharge as full to empty; or its charge, if it has only that."""
    sweeps = [_deepest(piece, sign) for piece in cut(log) for sign in (1, -1)]
    slow = max(sweeps, key=lambda sweep: max(sweep.drawn_ah[-1], -0.8 * sweep.drawn_ah[-1]))
    capacity_ah = abs(float(slow.drawn_ah[-1]))
    moved_ah = np.abs(slow.held_a) * slow.step_s
    rate = np.average(np.abs(slow.held_a), weights=moved_ah) / capacity_ah if moved_ah.any() else np.inf
    if rate > _FASTEST_C:
        raise ValueError(
            f"{log.name} is not a slow test: it moves {capacity_ah:.3g} Ah at about {rate:.2g} C, and one "
            "must go from full to empty at C/5 or less. If you have none, fit without it"
        )
    volts = on_grid(slow, slow.voltage_v)
    if slow.step_s.size < 20 or volts[-1] < 1.05 * volts[0]:
        raise ValueError(
            f"{log.name} does not show a cell from full to empty: over {slow.step_s.size} rows, it reads "
            f"{volts[-1]:.3f} V at its fullest and {volts[0]:.3f} V at its emptiest. Is its sign right?"
        )
    slow.soc = float(slow.drawn_ah[-1] > 0)
    note = "" if slow.soc else f"{log.name} holds no whole discharge, so the curve is that of its charge."
    return Curve(capacity_ah, rising(volts), _MEASURED_V, slow, note)


def loosened(curve: Curve) -> Curve:
    """A measured curve that rests may overrule. Tests weeks apart differ most where it is low and steep."""
    slope = np.minimum(uniform_filter1d(np.gradient(curve.volts, GRID), 21), curve.volts[-1])
    return replace(curve, doubt_v=np.maximum(curve.doubt_v, 0.005 + 0.02 * (1 - GRID) * slope))


def _deepest(piece: Piece, sign: int) -> Piece:
    drawn_ah = sign * piece.drawn_ah
    end = int(np.argmax(drawn_ah - np.minimum.accumulate(drawn_ah)))
    start = end - int(np.argmin(drawn_ah[: end + 1][::-1]))
    if start and abs(piece.current_a[start - 1]) < 0.1 * sign * piece.current_a[start]:
        start -= 1  # The rest before the sweep shows the curve's end.
    rows, first = slice(start, end + 1), piece.rows.start
    return Piece(
        piece.log,
        slice(first + start, first + end + 1),
        np.append(0.0, piece.step_s[rows][1:]),
        piece.held_a[rows],
        piece.drawn_ah[rows] - piece.drawn_ah[start],
        piece.current_a[rows],
        piece.voltage_v[rows],
        piece.temperature_k[rows],
        piece.ambient_k,
    )


def without_slow(pieces: list[Piece], capacity_ah: float | None) -> Curve:
    """The built-in curve that is most like the widest piece's, and the capacity that makes it so."""
    widest = max(pieces, key=lambda piece: np.ptp(piece.drawn_ah))
    span_ah = float(np.ptp(widest.drawn_ah))
    depth = np.linspace(0, 1, 11)
    volts = _rough_curve(widest, depth)
    if capacity_ah is None and volts[0] - volts[-1] < 0.03 * volts[0]:
        raise ValueError(
            f"the logs do not show the capacity: the widest, {widest.log.name}, moves {span_ah:.3g} Ah and "
            f"the resting voltage by {abs(volts[0] - volts[-1]):.3f} V. Give a slow test, or the capacity"
        )

    def match(name: str, top: float) -> tuple[float, str, float]:
        def misfit(x: np.ndarray) -> np.ndarray:
            soc = x[0] - depth * (span_ah / capacity_ah if capacity_ah else x[0] * x[1])
            return np.interp(soc, np.linspace(0, 1, len(CURVES[name])), CURVES[name]) - volts

        # A curve's last plunge would match any low voltage, so the piece must reach above it.
        found = least_squares(misfit, [top, 0.8], bounds=([0.2, 0.02], 1))
        return float(np.sqrt(np.mean(found.fun**2))), name, capacity_ah or span_ah / float(found.x.prod())

    error_v, name, matched_ah = min(match(name, top) for name in CURVES for top in (0.5, 0.99))
    if error_v < 0.08:
        note = (
            f"With no slow test, the open-circuit curve is the built-in {name!r}, bent to match the logs. "
            + ("" if capacity_ah else f"The capacity, {matched_ah:.3g} Ah, is an estimate from that match.")
        )
        known = np.interp(GRID, np.linspace(0, 1, len(CURVES[name])), CURVES[name])
        return Curve(matched_ah, known, _GUESSED_V, note=note.strip())
    note = (
        "With no slow test, and no built-in curve like this cell's, the fullest point of "
        f"{widest.log.name} counts as SoC 1" + ("." if capacity_ah else ", and its emptiest as SoC 0.")
    )
    capacity_ah = capacity_ah or span_ah
    own = rising(np.interp(1 - GRID, depth * span_ah / capacity_ah, volts))
    return Curve(capacity_ah, own, _GUESSED_V, note=note)


def _rough_curve(piece: Piece, depth: np.ndarray) -> np.ndarray:
    """The open-circuit voltage at fractions of the piece's span of charge, from its fullest point."""
    rows = piece.sample(3000)
    at = (piece.drawn_ah[rows] - piece.drawn_ah.min()) / max(np.ptp(piece.drawn_ah), 1e-12)
    hats = np.column_stack([np.interp(at, depth, unit) for unit in np.eye(depth.size)])
    matrix = np.hstack([hats, -piece.responses(rows)])
    smooth = 0.1 * np.diff(np.eye(depth.size, matrix.shape[1]), 2, axis=0)  # for points that no row is near
    target = np.append(piece.voltage_v[rows], np.zeros(len(smooth)))
    return np.linalg.lstsq(np.vstack([matrix, smooth]), target)[0][: depth.size]
