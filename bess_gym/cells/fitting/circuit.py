"""The least squares for the circuit: resistances, time constants, activation energies and starting states.

Resistances are fitted as logarithms, so that they stay positive. Weak priors keep whatever the logs leave
open smooth and ordinary. They count for less as the fit's error shrinks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from bess_gym.cells.fitting import diffusion
from bess_gym.cells.fitting.curve import Curve, rising
from bess_gym.cells.fitting.lags import lag, lag_by_knot
from bess_gym.cells.fitting.segments import ROOM_K, USUAL_ENERGY, Segment
from bess_gym.cells.parameters import GRID
from bess_gym.physics.equations import lookup_soc

# Closer near the ends, where resistances change fastest.
KNOTS = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1])
DEEPENING_UNIT = 0.01  # per K

_COMPARED_ROWS = 8000  # compared with the model, over all logs; every row drives it
_INDEPENDENT_ROWS = 50  # independent readings that a log is worth, since a model's errors persist for minutes
_OUTLIER = 15  # A reading this many typical errors away starts to count for less.
_NUDGE = 1e-6  # for the derivatives that are taken by differences
_SHORTEST_S, _LONGEST_S = 0.5, 1500.0  # A faster branch could not be told from the series resistance.

# The priors' standard deviations. Those of slopes are over the whole range of SoC.
_SLOPE_SD = 1.0  # of a log-resistance
_SHAPE_SD = 0.5  # of its difference from the others'
_NEAR_EMPTY_FACTOR = 3.0  # times both of those, below SoC 0.3
_DIFFUSION_FACTOR = 0.3  # times both, at every SoC, in a fit with diffusion
_ENERGY_SD = 1.0  # about the parts' mean


@dataclass(frozen=True)
class Unknowns:
    """The circuit. Its parts are the series resistance, then the branches."""

    log_ohm: np.ndarray  # (parts, knots), at ROOM_K
    energy: np.ndarray  # (parts,), in ENERGY_UNIT
    deepening: np.ndarray  # (1,), in DEEPENING_UNIT
    log_s: np.ndarray  # (branches,)
    diffusion: np.ndarray  # (6,), or (0,) without it
    ocv_offset_v: np.ndarray  # (knots,), added to the open-circuit curve
    soc: np.ndarray  # (segments,), at the first row
    start_v: np.ndarray  # (segments, branches), at the first row

    def flat(self) -> np.ndarray:
        return np.concatenate([getattr(self, each.name).ravel() for each in fields(self)])

    def like(self, flat: np.ndarray) -> "Unknowns":
        """Views of the last axis of `flat`, in these shapes."""
        shapes = [getattr(self, each.name).shape for each in fields(self)]
        blocks = np.split(flat, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1], axis=-1)
        return Unknowns(*(b.reshape(*flat.shape[:-1], *s) for b, s in zip(blocks, shapes, strict=True)))

    def full(self, value: float) -> "Unknowns":
        return self.like(np.full(self.flat().size, value))


def branch_voltages(x: Unknowns, segment: Segment, soc: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each part's resistance and drop at every row of a segment that starts rested."""
    coldness, looked_up = segment.coldness, _lookup_soc(x, segment, soc)
    ohm = np.array([np.interp(looked_up, KNOTS, np.exp(row)) for row in x.log_ohm]) * np.exp(
        np.outer(x.energy, coldness)
    )
    decays = np.exp(-segment.step_s / np.exp(x.log_s)[:, None])
    drops = [lag(d, (1 - d) * r * segment.held_a) for d, r in zip(decays, ohm[1:], strict=True)]
    return ohm, np.array([ohm[0] * segment.current_a, *drops])


def _lookup_soc(x: Unknowns, segment: Segment, soc: np.ndarray | float) -> np.ndarray:
    return lookup_soc(soc, ROOM_K - segment.temperature_k, DEEPENING_UNIT * x.deepening[0])


def _slope(soc: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.pad(np.diff(values) / np.diff(knots), 1)[np.searchsorted(knots, soc)]


def _derive_drops(
    x: Unknowns, by: Unknowns, index: int, segment: Segment, rows: np.ndarray, *simulated: np.ndarray
) -> None:
    """Add the derivatives of the resistances' drops to `by`. `simulated` is the SoC, ohms and drops."""
    soc, ohm, drops = simulated
    knot_ohm, coldness, looked_up = np.exp(x.log_ohm), segment.coldness, _lookup_soc(x, segment, soc)
    colder = DEEPENING_UNIT * np.maximum(ROOM_K - segment.temperature_k, 0.0)
    place = np.interp(looked_up, KNOTS, np.arange(KNOTS.size))
    for part in range(len(ohm)):
        if part:
            steps = segment.step_s / np.exp(x.log_s[part - 1])
            decay = np.exp(-steps)
            drive = (1 - decay) * segment.held_a
            unsettled_v = np.append(0.0, drops[part, :-1]) - ohm[part] * segment.held_a
            by.log_s[:, part - 1] -= lag(decay, decay * steps * unsettled_v)[rows]
        else:
            decay, drive = np.zeros(soc.size), segment.current_a
        by_ohm = drive * np.exp(x.energy[part] * coldness)
        by.log_ohm[:, part] = -lag_by_knot(decay, by_ohm, place, KNOTS.size, rows) * knot_ohm[part]
        by.energy[:, part] = -lag(decay, drive * ohm[part] * coldness)[rows]
        by_lookup = by_ohm * _slope(looked_up, KNOTS, knot_ohm[part]) * (looked_up < 1)
        by.soc[:, index] -= lag(decay, by_lookup * (1 + x.deepening * colder))[rows]
        by.deepening[:, 0] += lag(decay, by_lookup * (1 - soc) * colder)[rows]


@dataclass
class Problem:
    """The errors of a circuit at a sample of the logs' rows, and the circuit that makes them least."""

    segments: list[Segment]
    curve: Curve
    fit_energy: bool
    rows: list[np.ndarray] = field(init=False)
    weights: np.ndarray = field(init=False)
    rested: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        # Each log counts alike, however densely it was logged, unless it has very few rows.
        logs = len({id(segment.log) for segment in self.segments})
        shares = [segment.step_s.size / segment.log.time_s.size for segment in self.segments]
        self.rows = [
            p.sample(int(s * _COMPARED_ROWS / max(logs, 3)) + 2)
            for p, s in zip(self.segments, shares, strict=True)
        ]
        each = [min(_INDEPENDENT_ROWS * s / r.size, 1.0) for s, r in zip(shares, self.rows, strict=True)]
        self.weights = np.repeat(np.sqrt(each), [rows.size for rows in self.rows])
        self.rested = np.array(
            [segment.shows_its_soc(self.curve.volts, self.curve.capacity_ah) for segment in self.segments]
        )

    def volts(self, x: Unknowns) -> np.ndarray:
        """The open-circuit curve on GRID."""
        return self.curve.volts + np.interp(GRID, KNOTS, x.ocv_offset_v)

    def errors_v(
        self, x: Unknowns, index: int, rows: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Simulated less measured volts at a segment's rows. Their derivatives go into `out`, if given."""
        segment, capacity_ah = self.segments[index], self.curve.capacity_ah
        soc = x.soc[index] - segment.drawn_ah / capacity_ah
        points = self.curve.points(self.volts(x))
        lead = diffusion.surface_lead(x.diffusion, segment, capacity_ah)[rows]
        source_v = diffusion.surface_mean(x.diffusion, soc[rows], lead, *points)
        ohm, drops = branch_voltages(x, segment, soc)
        age = np.cumsum(segment.step_s)[rows, None] / np.exp(x.log_s)
        left = np.exp(-np.minimum(age, 200))
        simulated = source_v - drops[:, rows].sum(axis=0) - left @ x.start_v[index]
        if out is not None:
            by, surface_mean = x.like(out), partial(diffusion.surface_mean, x.diffusion)
            for knot, unit in enumerate(np.eye(KNOTS.size)):
                by.ocv_offset_v[:, knot] = surface_mean(soc[rows], lead, KNOTS, unit)
            by.soc[:, index] = (source_v - surface_mean(soc[rows] - _NUDGE, lead, *points)) / _NUDGE
            for k, nudged in enumerate(x.diffusion + _NUDGE * np.eye(x.diffusion.size)):
                moved = diffusion.surface_lead(nudged, segment, capacity_ah)[rows]
                moved_v = diffusion.surface_mean(nudged, soc[rows], moved, *points)
                by.diffusion[:, k] = (moved_v - source_v) / _NUDGE
            by.start_v[:, index], by.log_s[:] = -left, -left * age * x.start_v[index]
            _derive_drops(x, by, index, segment, rows, soc, ohm, drops)
        return simulated - segment.voltage_v[rows]

    def all_errors_v(self, x: Unknowns, out: np.ndarray | None = None) -> np.ndarray:
        ends = np.cumsum([rows.size for rows in self.rows])[:-1]
        blocks = [None] * len(self.segments) if out is None else np.split(out, ends)
        return np.concatenate([self.errors_v(x, k, self.rows[k], block) for k, block in enumerate(blocks)])

    def typical_error_v(self, x: Unknowns) -> float:
        """The RMSE, but for a few outliers."""
        errors = np.abs(self.all_errors_v(x))
        squares = np.minimum(errors, np.quantile(errors, 0.995)) ** 2
        return float(np.sqrt(np.average(squares, weights=self.weights**2)))

    def _priors(self, start: Unknowns) -> tuple[np.ndarray, np.ndarray]:
        """A matrix and a target, whose difference is in standard deviations."""
        size = start.flat().size
        unit = start.like(np.eye(size))
        # Resistances climb towards empty, so they may change faster there. With diffusion they are held
        # more level: they would take its place at the logs' currents, and be wrong at others.
        near_empty = np.where(KNOTS[1:] <= 0.3, _NEAR_EMPTY_FACTOR, 1.0)
        reach = np.sqrt(np.diff(KNOTS)) * (_DIFFUSION_FACTOR if start.diffusion.size else near_empty)
        usual, sd = (each[: start.diffusion.size] for each in (diffusion.USUAL, diffusion.SD))
        total_ohm = np.exp(start.log_ohm[:, KNOTS.size // 2]).sum()
        swing_v = np.array([total_ohm * np.sqrt(np.mean(p.current_a**2)) + 1e-3 for p in self.segments])
        offset = unit.ocv_offset_v / np.interp(KNOTS, GRID, self.curve.offset_sd_v)
        terms = [
            (np.diff(unit.log_ohm) / (_SLOPE_SD * reach), 0.0),
            (np.diff(unit.log_ohm - unit.log_ohm.mean(axis=1, keepdims=True)) / (_SHAPE_SD * reach), 0.0),
            (unit.log_ohm.mean(axis=-1) / 2, np.log(total_ohm / len(start.energy)) / 2),
            ((unit.energy - unit.energy.mean(axis=-1, keepdims=True)) / _ENERGY_SD, 0.0),
            (unit.energy / 3, USUAL_ENERGY / 3),
            (unit.deepening, 0.0),
            (unit.log_s / 2, start.log_s / 2),
            (unit.diffusion / sd, usual / sd),
            (offset / 2, 0.0),
            (np.diff(offset) / (3 * np.sqrt(np.diff(KNOTS))), 0.0),
            (unit.soc / 0.5, start.soc / 0.5),
            (unit.start_v / swing_v[:, None], 0.0),
        ]
        matrix = np.vstack([term.reshape(size, -1).T for term, _ in terms])
        return matrix, np.concatenate([np.broadcast_to(to, term.shape[1:]).ravel() for term, to in terms])

    def _anchored(self, x: Unknowns) -> Unknowns:
        """Start each segment that shows its SoC where a replay would: at rest, as its first voltage says."""
        soc, volts = x.soc.copy(), rising(self.volts(x))
        for index in np.flatnonzero(self.rested):
            segment = self.segments[index]
            looked_up = _lookup_soc(x, segment, soc[index])[0]
            ohm = np.interp(looked_up, KNOTS, np.exp(x.log_ohm[0] + x.energy[0] * segment.coldness[0]))
            soc[index] = np.interp(segment.voltage_v[0] + ohm * segment.current_a[0], volts, GRID)
        return replace(x, soc=soc, start_v=x.start_v * ~self.rested[:, None])

    def _timing_errors_v(self, x: Unknowns) -> np.ndarray:
        """What it does to each row that a step of current may have come anywhere between two rows."""
        found = []
        for index, (segment, rows) in enumerate(zip(self.segments, self.rows, strict=True)):
            unsure_as = np.abs(np.diff(segment.current_a)) * np.minimum(segment.step_s[1:], 10.0)
            moved = replace(x, soc=x.soc + unsure_as.max() / (3600 * self.curve.capacity_ah))
            found.append(self.errors_v(moved, index, rows) - self.errors_v(x, index, rows))
        return np.concatenate(found)

    def _bounds(self, start: Unknowns) -> tuple[Unknowns, Unknowns]:
        low, high = start.full(-np.inf), start.full(np.inf)
        low.log_ohm[:], high.log_ohm[:] = np.log(1e-8), np.log(1e3)
        low.energy[:], high.energy[:] = 0.0, 8.0
        low.deepening[:], high.deepening[:] = 0.0, 2.0
        low.log_s[:], high.log_s[:] = np.log(time_constant_range_s(self.segments))
        if start.diffusion.size:
            low.diffusion[:], high.diffusion[:] = diffusion.bounds(*time_constant_range_s(self.segments))
        low.soc[:], high.soc[:] = 0.0, 1.0
        return low, high

    def solve(self, start: Unknowns, error_v: float, steps: int, tick: Callable[[], object]) -> Unknowns:
        """The best circuit near `start`, if the model is good to about `error_v`."""
        start = self._anchored(start)
        if start.diffusion.size:
            self.weights = self.weights / np.hypot(1, self._timing_errors_v(start) / error_v)
        moves = start.full(1.0)
        moves.energy[:] = moves.deepening[:] = moves.diffusion[5:] = self.fit_energy
        moves.soc[self.rested] = moves.start_v[self.rested] = 0.0
        moves.ocv_offset_v[-1] = 0.0  # The voltage of a full cell defines SoC 1.
        moves.ocv_offset_v[0] = self.curve.rest_v is None
        free = moves.flat() > 0
        low, high = (bound.flat()[free] for bound in self._bounds(start))
        matrix, target = self._priors(start)
        flat = start.flat()

        def evaluate(values: np.ndarray, derive: bool) -> np.ndarray:
            flat[free] = values
            x = start.like(flat)
            by_row = np.zeros((self.weights.size, flat.size)) if derive else None
            errors = self.all_errors_v(x, by_row) / (_OUTLIER * error_v)
            if by_row is None:  # The arcsinh limits the weight of outliers.
                return np.concatenate([_OUTLIER * self.weights * np.arcsinh(errors), matrix @ flat - target])
            tick()
            by_row *= (self.weights / error_v / np.hypot(1, errors))[:, None]
            return np.vstack([by_row, matrix])[:, free]

        scale = start.full(1.0)
        scale.ocv_offset_v[:], scale.start_v[:], scale.soc[:] = 0.03, 0.03, 0.05
        found = least_squares(
            lambda values: evaluate(values, False),
            np.clip(flat[free], low + 1e-4, high - 1e-4),
            lambda values: evaluate(values, True),
            bounds=(low, high),
            x_scale=scale.flat()[free],
            ftol=1e-3,
            max_nfev=steps,
        )
        flat[free] = found.x
        return start.like(flat)


def time_constant_range_s(segments: list[Segment]) -> tuple[float, float]:
    """The time constants that the logs can show: from their spacing to a part of their length."""
    spacing_s = min(np.quantile(p.step_s[p.step_s > 0], 0.25) for p in segments if p.step_s.any())
    shortest_s = max(float(spacing_s), _SHORTEST_S)
    return shortest_s, max(min(_LONGEST_S, max(p.step_s.sum() for p in segments) / 3), 10 * shortest_s)
