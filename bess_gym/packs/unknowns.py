"""The unknowns of a pack's fit as one vector: the string that they stand for, derivatives and priors."""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from bess_gym.cells.cell import Cell
from bess_gym.cells.ocv import Ocv
from bess_gym.cells.parameters import GRID
from bess_gym.packs.residuals import Jacobian, group_means
from bess_gym.packs.timeline import String, Timeline

# What moves: only the uncounted charge; the cells' values too; or their type as well.
Freedom = Literal["charge", "cells", "type"]

# Each cell's own values, with weak priors: their standard deviations about the pack's mean.
OWN = {"capacity": 0.2, "resistance": 0.7, "soc": 0.2}
SENSOR_V = 0.002  # the usual offset of one cell's voltage channel
_SHAPE_KNOTS = np.linspace(0.1, 0.9, 11)


class Unknowns:
    """`first` is the first guess, `at` the place of each kind in it, and `moving` those that are fitted."""

    def __init__(self, timeline: Timeline, start: String, uncounted_ah: np.ndarray, free: Freedom) -> None:
        self.timeline, self.cell, self.free, self.n = timeline, start.cell, free, start.soc.size
        first = {
            "capacity": np.log(start.capacity_ah),
            "resistance": np.log(start.resistance),
            "soc": start.soc,
            "sensor": np.zeros(self.n),  # never fitted, but counted in the errors
            "warmth": np.zeros(1),  # the same: how much warmer the cells are than is logged or assumed
            "timing": np.array(start.timing),
            "branches": np.zeros(len(start.cell.branches)),  # the log of a factor on each one's resistance
            "shapes": np.zeros(2 * _SHAPE_KNOTS.size),  # the same by SoC: in series, and on all branches
            "curve": np.interp(GRID, start.cell.ocv.soc, start.cell.ocv.volts),
            "charge": uncounted_ah,
        }
        self.first = np.concatenate(list(first.values()))
        ends = np.cumsum([values.size for values in first.values()])
        self.at = at = dict(zip(first, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        names = [*OWN, "timing", *(["branches", "shapes", "curve"] if free == "type" else [])]
        # Where the cells' SoCs move, they say where the logs start.
        fitted = np.concatenate([*(at[name] for name in names), at["charge"][1:]])
        self.moving = at["charge"] if free == "charge" else fitted

    def string(self, x: np.ndarray) -> String:
        """The cells at these values."""
        capacity, resistance, soc = (x[self.at[name]] for name in OWN)
        cell = self._type(x) if self.free == "type" else self.cell
        return String(cell, np.exp(capacity), np.exp(resistance), soc, tuple(x[self.at["timing"]]))

    def _type(self, x: np.ndarray) -> Cell:
        cell, at = self.cell, self.at
        series, lagging = (np.interp(cell.soc, _SHAPE_KNOTS, row) for row in x[at["shapes"]].reshape(2, -1))
        factors = np.exp([series, *(lagging + size for size in x[at["branches"]])])
        resistance, *branches = (
            part.model_copy(update={"ohm": tuple(factor * part.ohm)})
            for part, factor in zip(cell.parts, factors, strict=True)
        )
        curve = Ocv.model_construct(soc=tuple(GRID), volts=tuple(x[at["curve"]]))
        return cell.model_copy(update={"ocv": curve, "resistance": resistance, "branches": tuple(branches)})

    def run(self, x: np.ndarray) -> np.ndarray:
        """Volts, kelvin and SoC at the sampled rows."""
        return self.timeline.run(self.string(x), x[self.at["charge"]])

    def _typical_v(self, x: np.ndarray) -> np.ndarray:
        """The voltage of one cell with the mean values, which is quick to differentiate."""
        capacity, resistance, soc = (x[self.at[name]].mean(keepdims=True) for name in OWN)
        one = replace(self.string(x), capacity_ah=np.exp(capacity), resistance=np.exp(resistance), soc=soc)
        return self.timeline.run(one, x[self.at["charge"]], warmer_k=x[self.at["warmth"]][0])[0, :, 0]

    def jacobian(self, x: np.ndarray, run: np.ndarray) -> Jacobian:
        """The derivatives of a run's voltages. No cell's depends on another's values, so all move at once."""
        timeline, at, (volts, _, soc) = self.timeline, self.at, run

        def moved(places: np.ndarray, step: float) -> np.ndarray:
            return x + step * np.isin(np.arange(x.size), places)

        def by_knot(name: str, place: np.ndarray, slope: np.ndarray | float) -> list[tuple[np.ndarray, ...]]:
            lower = np.clip(place, 0, at[name].size - 2).astype(int)
            upper_share = place - lower
            return [(at[name][lower], slope * (1 - upper_share)), (at[name][lower + 1], slope * upper_share)]

        slope, knots_s = (self.run(moved(at["soc"], 1e-3))[0] - volts) / 1e-3, timeline.time_s[timeline.knots]
        place = np.interp(timeline.time_s[timeline.rows], knots_s, np.arange(knots_s.size))[:, None]
        terms = by_knot("charge", place, -slope / np.exp(x[at["capacity"]]))
        if self.free != "charge":
            terms += [(at["soc"], slope), (at["capacity"], slope * (x[at["soc"]] - soc))]
            terms += [(at["resistance"], (self.run(moved(at["resistance"], 0.01))[0] - volts) / 0.01)]
            terms += [(at["sensor"], np.ones(1))]
        if self.free == "type":
            terms += by_knot("curve", soc / GRID[1], 1.0)
        columns, values = (
            np.stack(np.broadcast_arrays(volts, *each)[1:], -1).ravel() for each in zip(*terms, strict=True)
        )
        starts = np.arange(volts.size + 1) * len(terms)
        by_reading = sparse.csr_array((values, columns, starts), (volts.size, x.size))
        by_row = group_means(by_reading, np.arange(volts.size) // self.n).toarray()
        typical_v = self._typical_v(x)
        for k in (
            *at["warmth"],
            *np.intersect1d(self.moving, [*at["timing"], *at["branches"], *at["shapes"]]),
        ):
            by_row[:, k] = (self._typical_v(moved(k, 0.01)) - typical_v) / 0.01
        return Jacobian(by_reading, by_row)

    def prior(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prior's precision matrix, and its mean."""
        timeline, at, precision, mean = self.timeline, self.at, np.zeros((x.size, x.size)), self.first.copy()
        mean[at["charge"]] = mean[at["curve"]] = 0.0

        def add(name: str, matrix: np.ndarray, deviation: np.ndarray | float) -> None:
            scaled = matrix / np.reshape(deviation, (-1, 1))
            precision[np.ix_(at[name], at[name])] += scaled.T @ scaled

        for name, spread in OWN.items():
            add(name, np.eye(self.n) - 1 / self.n, spread)
            # A free curve could shift and stretch with all the cells, so their mean is then held.
            is_held = self.free == "type" and name != "resistance"
            add(name, np.full((1, self.n), 1 / self.n), 1e-4 if is_held else 1.0)
        add("sensor", np.eye(self.n), SENSOR_V)
        add("warmth", np.eye(1), 5.0 if timeline.temperature_k is None else 1.0)
        add("timing", np.eye(2), 0.3)
        # Cauchy's distribution, as a weight: most gaps hide no charge, but a few hide a whole journey.
        jumps = np.diff(np.eye(at["charge"].size), axis=0)
        hidden_ah = jumps @ x[at["charge"]] * timeline.gaps[timeline.knots[1:]]
        add("charge", jumps, np.hypot(timeline.drift_ah, hidden_ah))
        add("charge", np.eye(1, at["charge"].size), 10 * np.exp(x[at["capacity"]].mean()))
        # The curve is smooth where it is flat, and may bend sharply where it is steep.
        rises_v = uniform_filter1d(np.abs(np.gradient(x[at["curve"]])), 11)
        add("curve", np.diff(np.eye(GRID.size), 2, axis=0), 2e-4 + 0.3 * rises_v[1:-1])
        # Under a steady current, a change of resistance cannot be told from one of the curve.
        add("branches", np.eye(at["branches"].size), 0.3 if timeline.is_steady else 1.0)
        slopes_and_sum = np.vstack([np.diff(np.eye(_SHAPE_KNOTS.size), axis=0), np.ones(_SHAPE_KNOTS.size)])
        add("shapes", np.kron(np.eye(2), slopes_and_sum), 1e-4 if timeline.is_steady else 0.15)
        return precision, mean
