"""The capacity and the open-circuit curve that a fit starts from."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.optimize import isotonic_regression, least_squares

from bess_gym.cells.fitting.segments import Segment, split
from bess_gym.cells.logs import Log
from bess_gym.cells.ocv import CURVES
from bess_gym.cells.parameters import GRID

_FASTEST_C = 0.25
_MEASURED_V, _GUESSED_V = np.full(GRID.size, 0.002), np.full(GRID.size, 0.05)
_LEAST_RESERVE = 1e-4
_SHORTEST_REST_S = 600.0
_LEAST_RISE_V = 2e-5  # from one point to the next, so that a voltage names one SoC


@dataclass(frozen=True)
class Curve:
    """An open-circuit curve, and what it rests on."""

    capacity_ah: float
    volts: np.ndarray  # on GRID
    offset_sd_v: np.ndarray  # how far the other logs may move it, as a standard deviation on GRID
    slow: Segment | None = None  # the slow test's sweep
    note: str = ""
    rest_v: float | None = None  # where the slow test settles after its discharge
    # Below SoC 0 the curve goes on so far, and falls so much. Only the surface SoC gets there.
    reserve_soc: float = _LEAST_RESERVE
    reserve_drop_v: float = 0.0

    def points(self, volts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """SoC and volts of a curve on GRID, with the reserve before them."""
        return np.append(-self.reserve_soc, GRID), np.append(volts[0] - self.reserve_drop_v, volts)


def rising(volts: np.ndarray) -> np.ndarray:
    """The nearest curve that rises everywhere."""
    ramp = _LEAST_RISE_V * np.arange(volts.size)
    return isotonic_regression(volts - ramp).x + ramp


def unloaded(curve: Curve, drop_v: np.ndarray | float = 0.0, lead: np.ndarray | float = 0.0) -> Curve:
    """Read the curve from its slow test, less the load's effects. SoC 0 is where a discharge ends.

    Args:
        curve: One that has a slow test.
        drop_v: The drop across the resistances, at each row of the sweep.
        lead: How far the surface SoC is below the cell's, at each row.
    """
    slow = curve.slow
    assert slow is not None
    progress, direction = slow.drawn_ah / slow.drawn_ah[-1], np.sign(slow.drawn_ah[-1])
    loaded = np.diff(np.maximum.accumulate(progress), prepend=-1.0) > 0
    loaded[1:] &= np.abs(slow.current_a[1:]) > 0.05 * np.quantile(np.abs(slow.current_a[loaded]), 0.9)
    volts = median_filter(
        (slow.voltage_v + drop_v)[loaded], max(loaded.sum() // 800 * 2 + 1, 3), mode="nearest"
    )
    depth = np.maximum.accumulate((progress + direction * lead)[loaded])
    if direction < 0:
        return replace(curve, volts=rising(np.interp(GRID, depth, volts)))
    if (
        curve.rest_v
        and (at_rest := np.interp(curve.rest_v, np.maximum.accumulate(volts[::-1]), depth[::-1])) > 0.8
    ):
        # Stretch the curve's end, so that an empty cell has the voltage at which this one rests.
        depth = np.maximum.accumulate(depth + (1 - at_rest) * np.minimum(depth / at_rest, 1) ** 12)
    on_grid = rising(np.interp(1 - GRID, depth, volts))
    reserve_soc, reserve_drop_v = max(depth[-1] - 1, _LEAST_RESERVE), max(on_grid[0] - volts[-1], 0.0)
    return replace(curve, volts=on_grid, reserve_soc=reserve_soc, reserve_drop_v=reserve_drop_v)


def _rest_v(slow: Segment) -> float | None:
    """The voltage at the end of the rest that follows a discharge, if there is one."""
    log = slow.log
    loaded = np.abs(log.current_a) > 0.05 * np.median(slow.current_a[slow.held_a > 0])
    last = np.flatnonzero(loaded[: slow.rows.stop])[-1]
    end = last + int(np.argmax(np.append(loaded[last + 1 :], True)))
    return float(log.voltage_v[end]) if log.time_s[end] - log.time_s[last] >= _SHORTEST_REST_S else None


def from_slow(log: Log) -> Curve:
    """Take a slow test's deepest discharge as full to empty; or its charge, if it has only that."""
    sweeps = [_deepest_sweep(segment, sign) for segment in split(log) for sign in (1, -1)]
    slow = max(sweeps, key=lambda sweep: max(sweep.drawn_ah[-1], -0.8 * sweep.drawn_ah[-1]))
    capacity_ah = abs(float(slow.drawn_ah[-1]))
    moved_ah = np.abs(slow.held_a) * slow.step_s
    rate = np.average(np.abs(slow.held_a), weights=moved_ah) / capacity_ah if moved_ah.any() else np.inf
    if rate > _FASTEST_C:
        raise ValueError(
            f"{log.name} is not a slow test: it moves {capacity_ah:.3g} Ah at about {rate:.2g} C, and one "
            "must go from full to empty at C/5 or less. If you have none, fit without it"
        )
    curve = unloaded(Curve(capacity_ah, GRID, _MEASURED_V, slow))
    volts = curve.volts
    if slow.step_s.size < 20 or volts[-1] < 1.05 * volts[0]:
        raise ValueError(
            f"{log.name} does not show a cell from full to empty: over {slow.step_s.size} rows, it goes "
            f"from {slow.voltage_v[0]:.3f} to {slow.voltage_v[-1]:.3f} V as it "
            f"{'discharges' if slow.drawn_ah[-1] > 0 else 'charges'}. Is its sign right?"
        )
    slow.soc = float(slow.drawn_ah[-1] > 0)
    if slow.soc:
        return unloaded(replace(curve, rest_v=_rest_v(slow)))
    return replace(curve, note=f"{log.name} holds no whole discharge, so the curve is that of its charge.")


def with_wider_prior(curve: Curve) -> Curve:
    """A measured curve that rests may overrule. Tests weeks apart differ most where it is low and steep."""
    slope = np.minimum(uniform_filter1d(np.gradient(curve.volts, GRID), 21), curve.volts[-1])
    return replace(curve, offset_sd_v=np.maximum(curve.offset_sd_v, 0.005 + 0.02 * (1 - GRID) * slope))


def _deepest_sweep(segment: Segment, sign: int) -> Segment:
    drawn_ah = sign * segment.drawn_ah
    end = int(np.argmax(drawn_ah - np.minimum.accumulate(drawn_ah)))
    start = end - int(np.argmin(drawn_ah[: end + 1][::-1]))
    if start and abs(segment.current_a[start - 1]) < 0.1 * sign * segment.current_a[start]:
        start -= 1  # The rest before the sweep shows the curve's end.
    rows, first = slice(start, end + 1), segment.rows.start
    return Segment(
        segment.log,
        slice(first + start, first + end + 1),
        np.append(0.0, segment.step_s[rows][1:]),
        segment.held_a[rows],
        segment.drawn_ah[rows] - segment.drawn_ah[start],
        segment.current_a[rows],
        segment.voltage_v[rows],
        segment.temperature_k[rows],
        segment.ambient_k,
    )


def without_slow(segments: list[Segment], capacity_ah: float | None) -> Curve:
    """The built-in curve that is most like the widest segment's, and the capacity that makes it so."""
    widest = max(segments, key=lambda segment: np.ptp(segment.drawn_ah))
    span_ah = float(np.ptp(widest.drawn_ah))
    depth = np.linspace(0, 1, 11)
    volts = rough_curve(widest, depth)
    if capacity_ah is None and volts[0] - volts[-1] < 0.03 * volts[0]:
        raise ValueError(
            f"the logs do not show the capacity: the widest, {widest.log.name}, moves {span_ah:.3g} Ah and "
            f"the resting voltage by {abs(volts[0] - volts[-1]):.3f} V. Give a slow test, or the capacity"
        )

    def match(name: str, top: float) -> tuple[float, str, float]:
        def misfit(x: np.ndarray) -> np.ndarray:
            soc = x[0] - depth * (span_ah / capacity_ah if capacity_ah else x[0] * x[1])
            return np.interp(soc, np.linspace(0, 1, len(CURVES[name])), CURVES[name]) - volts

        # A curve's last plunge would match any low voltage, so the segment must reach above it.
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


def rough_curve(segment: Segment, depth: np.ndarray) -> np.ndarray:
    """The open-circuit voltage at fractions of the segment's span of charge, from its fullest point."""
    rows = segment.sample(3000)
    at = (segment.drawn_ah[rows] - segment.drawn_ah.min()) / max(np.ptp(segment.drawn_ah), 1e-12)
    hats = np.column_stack([np.interp(at, depth, unit) for unit in np.eye(depth.size)])
    matrix = np.hstack([hats, -segment.responses(rows)])
    smooth = 0.1 * np.diff(np.eye(depth.size, matrix.shape[1]), 2, axis=0)  # for points that no row is near
    target = np.append(segment.voltage_v[rows], np.zeros(len(smooth)))
    return np.linalg.lstsq(np.vstack([matrix, smooth]), target)[0][: depth.size]
