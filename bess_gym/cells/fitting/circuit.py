"""The least squares for the circuit: resistances, time constants, activation energies and starting states.

Resistances are fitted as logarithms, so that they stay positive. Weak priors keep whatever the logs leave
open smooth and ordinary. They count for less as the fit's error shrinks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace

import numpy as np
from scipy.optimize import least_squares

from bess_gym.cells.fitting.curve import Curve, rising
from bess_gym.cells.fitting.lags import lag, lag_by_knot
from bess_gym.cells.fitting.pieces import ROOM_K, Piece
from bess_gym.cells.parameters import GAS_CONSTANT, GRID

# Closer near the ends, where resistances change fastest.
KNOTS = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1])
ENERGY_UNIT = 1e4  # J/mol
USUAL_ENERGY = 2.5
DEEPENING_UNIT = 0.01  # per K

_ROWS = 8000  # compared with the model, over all logs; every row drives it
_WORTH = 50  # independent readings that a log is worth, since a model's errors persist for minutes
_WILD = 15  # A reading this many typical errors away starts to lose its pull.
_SHORTEST_S, _LONGEST_S = 0.5, 1500.0  # A faster branch could not be told from the series resistance.

# The priors' standard deviations. Those of slopes are over the whole range of SoC.
_SLOPE_SD = 1.0  # of a log-resistance
_SHAPE_SD = 0.5  # of its difference from the others'
_NEAR_EMPTY = 3.0  # times both of those, below SoC 0.3
_ENERGY_SD = 1.0  # about the parts' mean


@dataclass(frozen=True)
class Unknowns:
    """The circuit. Its parts are the series resistance, then the branches."""

    log_ohm: np.ndarray  # (parts, knots), at ROOM_K
    energy: np.ndarray  # (parts,), in ENERGY_UNIT
    deepening: np.ndarray  # (1,), in DEEPENING_UNIT
    log_s: np.ndarray  # (branches,)
    bend_v: np.ndarray  # (knots,), added to the open-circuit curve
    soc: np.ndarray  # (pieces,), at the first row
    start_v: np.ndarray  # (pieces, branches), at the first row

    def flat(self) -> np.ndarray:
        return np.concatenate([getattr(self, each.name).ravel() for each in fields(self)])

    def like(self, flat: np.ndarray) -> "Unknowns":
        """Views of the last axis of `flat`, in these shapes."""
        shapes = [getattr(self, each.name).shape for each in fields(self)]
        blocks = np.split(flat, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1], axis=-1)
        return Unknowns(*(b.reshape(*flat.shape[:-1], *s) for b, s in zip(blocks, shapes, strict=True)))

    def full(self, value: float) -> "Unknowns":
        return self.like(np.full(self.flat().size, value))


def branch_voltages(x: Unknowns, piece: Piece, soc: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each part's resistance and drop at every row of a piece that starts rested."""
    coldness, felt = _coldness(piece), _felt_soc(x, piece, soc)
    ohm = np.array([np.interp(felt, KNOTS, np.exp(row)) for row in x.log_ohm]) * np.exp(
        np.outer(x.energy, coldness)
    )
    decays = np.exp(-piece.step_s / np.exp(x.log_s)[:, None])
    drops = [lag(d, (1 - d) * r * piece.held_a) for d, r in zip(decays, ohm[1:], strict=True)]
    return ohm, np.array([ohm[0] * piece.current_a, *drops])


def _coldness(piece: Piece) -> np.ndarray:
    return ENERGY_UNIT / GAS_CONSTANT * (1 / piece.temperature_k - 1 / ROOM_K)


def _chill(piece: Piece) -> np.ndarray:
    return DEEPENING_UNIT * np.maximum(ROOM_K - piece.temperature_k, 0.0)


def _felt_soc(x: Unknowns, piece: Piece, soc: np.ndarray | float) -> np.ndarray:
    return soc - (1 - soc) * x.deepening * _chill(piece)


def _slope(soc: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.pad(np.diff(values) / np.diff(knots), 1)[np.searchsorted(knots, soc)]


@dataclass
class Problem:
    pieces: list[Piece]
    curve: Curve
    fit_energy: bool
    rows: list[np.ndarray] = field(init=False)
    weights: np.ndarray = field(init=False)
    rested: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        # Each log counts alike, however densely it was logged, unless it has very few rows.
        logs = len({id(piece.log) for piece in self.pieces})
        shares = [piece.step_s.size / piece.log.time_s.size for piece in self.pieces]
        self.rows = [
            p.sample(int(s * _ROWS / max(logs, 3)) + 2) for p, s in zip(self.pieces, shares, strict=True)
        ]
        each = [min(_WORTH * s / r.size, 1.0) for s, r in zip(shares, self.rows, strict=True)]
        self.weights = np.repeat(np.sqrt(each), [rows.size for rows in self.rows])
        self.rested = np.array(
            [piece.shows_its_soc(self.curve.volts, self.curve.capacity_ah) for piece in self.pieces]
        )

    def errors_v(self, x: Unknowns, index: int, out: np.ndarray | None = None) -> np.ndarray:
        """Simulated less measured volts at a piece's rows. Their derivatives go into `out`, if given."""
        piece, rows = self.pieces[index], self.rows[index]
        soc = x.soc[index] - piece.drawn_ah / self.curve.capacity_ah
        volts = self.curve.volts + np.interp(GRID, KNOTS, x.bend_v)
        ohm, drops = branch_voltages(x, piece, soc)
        age = np.cumsum(piece.step_s)[rows, None] / np.exp(x.log_s)
        left = np.exp(-np.minimum(age, 200))
        simulated = np.interp(soc[rows], GRID, volts) - drops[:, rows].sum(axis=0) - left @ x.start_v[index]
        if out is None:
            return simulated - piece.voltage_v[rows]

        by = x.like(out)
        knot_ohm, coldness = np.exp(x.log_ohm), _coldness(piece)
        felt, chill, numbers = _felt_soc(x, piece, soc), _chill(piece), np.arange(KNOTS.size)
        place = np.interp(felt, KNOTS, numbers)
        by.bend_v[:] = np.maximum(1 - np.abs(np.interp(soc[rows], KNOTS, numbers)[:, None] - numbers), 0)
        by.soc[:, index] = _slope(soc[rows], GRID, volts)
        by.start_v[:, index] = -left
        for part in range(len(ohm)):
            if part:
                steps = piece.step_s / np.exp(x.log_s[part - 1])
                decay = np.exp(-steps)
                drive = (1 - decay) * piece.held_a
                lead_v = np.append(0.0, drops[part, :-1]) - ohm[part] * piece.held_a
                by.log_s[:, part - 1] = -lag(decay, decay * steps * lead_v)[rows]
            else:
                decay, drive = np.zeros(soc.size), piece.current_a
            warm = drive * np.exp(x.energy[part] * coldness)
            by.log_ohm[:, part] = -lag_by_knot(decay, warm, place, KNOTS.size, rows) * knot_ohm[part]
            by.energy[:, part] = -lag(decay, drive * ohm[part] * coldness)[rows]
            by_felt = warm * _slope(felt, KNOTS, knot_ohm[part])
            by.soc[:, index] -= lag(decay, by_felt * (1 + x.deepening * chill))[rows]
            by.deepening[:, 0] += lag(decay, by_felt * (1 - soc) * chill)[rows]
        by.log_s[:] -= left * age * x.start_v[index]
        return simulated - piece.voltage_v[rows]

    def all_errors_v(self, x: Unknowns, out: np.ndarray | None = None) -> np.ndarray:
        ends = np.cumsum([rows.size for rows in self.rows])[:-1]
        blocks = [None] * len(self.pieces) if out is None else np.split(out, ends)
        return np.concatenate([self.errors_v(x, index, block) for index, block in enumerate(blocks)])

    def typical_error_v(self, x: Unknowns) -> float:
        """The RMSE, but for a few wild rows."""
        errors = np.abs(self.all_errors_v(x))
        squares = np.minimum(errors, np.quantile(errors, 0.995)) ** 2
        return float(np.sqrt(np.average(squares, weights=self.weights**2)))

    def _priors(self, start: Unknowns) -> tuple[np.ndarray, np.ndarray]:
        """A matrix and a target, whose difference is in standard deviations."""
        size = start.flat().size
        unit = start.like(np.eye(size))
        # Resistances climb towards empty, so they may change faster there.
        reach = np.sqrt(np.diff(KNOTS)) * np.where(KNOTS[1:] <= 0.3, _NEAR_EMPTY, 1.0)
        total_ohm = np.exp(start.log_ohm[:, KNOTS.size // 2]).sum()
        swing_v = np.array([total_ohm * np.sqrt(np.mean(p.current_a**2)) + 1e-3 for p in self.pieces])
        bend = unit.bend_v / np.interp(KNOTS, GRID, self.curve.doubt_v)
        terms = [
            (np.diff(unit.log_ohm) / (_SLOPE_SD * reach), 0.0),
            (np.diff(unit.log_ohm - unit.log_ohm.mean(axis=1, keepdims=True)) / (_SHAPE_SD * reach), 0.0),
            (unit.log_ohm.mean(axis=-1) / 2, np.log(total_ohm / len(start.energy)) / 2),
            ((unit.energy - unit.energy.mean(axis=-1, keepdims=True)) / _ENERGY_SD, 0.0),
            (unit.energy / 3, USUAL_ENERGY / 3),
            (unit.deepening, 0.0),
            (unit.log_s / 2, start.log_s / 2),
            (bend / 2, 0.0),
            (np.diff(bend) / (3 * np.sqrt(np.diff(KNOTS))), 0.0),
            (unit.soc / 0.5, start.soc / 0.5),
            (unit.start_v / swing_v[:, None], 0.0),
        ]
        matrix = np.vstack([term.reshape(size, -1).T for term, _ in terms])
        return matrix, np.concatenate([np.broadcast_to(to, term.shape[1:]).ravel() for term, to in terms])

    def _anchored(self, x: Unknowns) -> Unknowns:
        """Start each piece that shows its SoC where a replay would: at rest, as its first voltage says."""
        soc, volts = x.soc.copy(), rising(self.curve.volts + np.interp(GRID, KNOTS, x.bend_v))
        for index in np.flatnonzero(self.rested):
            piece = self.pieces[index]
            felt = _felt_soc(x, piece, soc[index])[0]
            ohm = np.interp(felt, KNOTS, np.exp(x.log_ohm[0] + x.energy[0] * _coldness(piece)[0]))
            soc[index] = np.interp(piece.voltage_v[0] + ohm * piece.current_a[0], volts, GRID)
        return replace(x, soc=soc, start_v=x.start_v * ~self.rested[:, None])

    def _bounds(self, start: Unknowns) -> tuple[Unknowns, Unknowns]:
        low, high = start.full(-np.inf), start.full(np.inf)
        low.log_ohm[:], high.log_ohm[:] = np.log(1e-8), np.log(1e3)
        low.energy[:], high.energy[:] = 0.0, 8.0
        low.deepening[:], high.deepening[:] = 0.0, 2.0
        low.log_s[:], high.log_s[:] = np.log(time_constant_range_s(self.pieces))
        low.soc[:], high.soc[:] = 0.0, 1.0
        return low, high

    def solve(self, start: Unknowns, error_v: float, steps: int, tick: Callable[[], object]) -> Unknowns:
        """The best circuit near `start`, if the model is good to about `error_v`."""
        start = self._anchored(start)
        moves = start.full(1.0)
        moves.energy[:] = moves.deepening[:] = self.fit_energy
        moves.soc[self.rested] = moves.start_v[self.rested] = 0.0
        moves.bend_v[-1] = 0.0  # The voltage of a full cell defines SoC 1.
        free = moves.flat() > 0
        low, high = (bound.flat()[free] for bound in self._bounds(start))
        matrix, target = self._priors(start)
        flat = start.flat()

        def evaluate(values: np.ndarray, derive: bool) -> np.ndarray:
            flat[free] = values
            x = start.like(flat)
            by_row = np.zeros((self.weights.size, flat.size)) if derive else None
            errors = self.all_errors_v(x, by_row) / (_WILD * error_v)
            if by_row is None:  # The arcsinh takes the pull out of wild readings.
                return np.concatenate([_WILD * self.weights * np.arcsinh(errors), matrix @ flat - target])
            tick()
            by_row *= (self.weights / error_v / np.hypot(1, errors))[:, None]
            return np.vstack([by_row, matrix])[:, free]

        scale = start.full(1.0)
        scale.bend_v[:], scale.start_v[:], scale.soc[:] = 0.03, 0.03, 0.05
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


def time_constant_range_s(pieces: list[Piece]) -> tuple[float, float]:
    """The time constants that the logs can show: from their spacing to a part of their length."""
    spacing_s = min(np.quantile(p.step_s[p.step_s > 0], 0.25) for p in pieces if p.step_s.any())
    shortest_s = max(float(spacing_s), _SHORTEST_S)
    return shortest_s, max(min(_LONGEST_S, max(p.step_s.sum() for p in pieces) / 3), 10 * shortest_s)
