"""Where a pack's fit starts: the size of its median cell, and that cell's SoC through the logs."""

import numpy as np

from bess_gym.cells.cell import Cell
from bess_gym.cells.parameters import GRID
from bess_gym.packs.timeline import Timeline

_ROWS = 1000
_ERROR_V = 0.01  # of the rough model used here
_SIZES = 2 ** np.arange(-3, 10, 0.125)  # multiples of the type's capacity


class MedianCell:
    """The median cell's open-circuit voltage: what is logged, plus the type's drop at half charge."""

    def __init__(self, timeline: Timeline, cell: Cell, resistance: float | None = None) -> None:
        """`resistance` is a multiple of the type's. By default, the steps of current show it."""
        self.timeline, self.cell = timeline, cell
        taken = slice(None, None, -(-timeline.rows.size // _ROWS))
        self.rows, self.drop_v = timeline.rows[taken], timeline.drop_v(cell)[taken]
        shown_ohm, ohms = timeline.step_ohm(), cell.resistances_ohm(0.5, cell.reference_k)
        settled = [
            -np.expm1(-2 * np.median(timeline.step_s) / each.time_constant_s) for each in cell.branches
        ]
        self.resistance = resistance or (shown_ohm and shown_ohm / (ohms @ [1, *settled]))
        self.stretch = np.searchsorted(timeline.knots[:-1], self.rows, side="right").clip(1) - 1

    def _volts(self, soc: np.ndarray | float) -> np.ndarray:
        return np.interp(soc, self.cell.ocv.soc, self.cell.ocv.volts) + 2 * (soc - np.clip(soc, 0, 1))

    def _misfits(self, capacity_ah: float) -> np.ndarray:
        """Mean squares, of shape (stretches, GRID): for each stretch between two knots, from each SoC."""
        timeline = self.timeline
        drawn_ah = timeline.drawn_ah[self.rows] - timeline.drawn_ah[timeline.knots[self.stretch]]
        resistance = self.resistance or self.cell.capacity_ah / capacity_ah
        rested_v = timeline.median_v[self.rows] + resistance * self.drop_v
        errors = (self._volts(GRID - drawn_ah[:, None] / capacity_ah) - rested_v[:, None]) / _ERROR_V
        members = self.stretch == np.arange(timeline.knots.size - 1)[:, None]
        return members @ np.log1p(errors**2) / np.sqrt(np.maximum(members.sum(axis=1, keepdims=True), 1))

    def capacity_ah(self) -> float:
        """The capacity that matches best. Where many match alike, the one nearest the type's."""
        misfits = np.array([self._misfits(size * self.cell.capacity_ah).min(axis=1).sum() for size in _SIZES])
        # A resistance that is far from the type's hints at the size.
        hint = 1 / self.resistance if self.resistance and not 0.25 < self.resistance < 4 else 1.0
        costs = misfits + (0.5 + 0.2 * misfits.min()) * np.abs(np.log(_SIZES / hint))
        return float(_SIZES[costs.argmin()] * self.cell.capacity_ah)

    def locate(self, capacity_ah: float) -> tuple[float, np.ndarray]:
        """The first SoC and the uncounted Ah at each knot: the likeliest path, by Viterbi's algorithm."""
        timeline, misfits = self.timeline, self._misfits(capacity_ah)
        counted_ah = timeline.drawn_ah[timeline.knots]
        falls, drifts = np.diff(counted_ah) / capacity_ah, timeline.drift_ah / capacity_ah
        cost, sources = misfits[0], []
        for misfit, fall, drift in zip(misfits[1:], falls, drifts, strict=False):
            jumps = np.maximum(np.abs(GRID - fall - GRID[:, None]) - GRID[1] / 2, 0) / drift
            totals = cost + 2 * np.log1p(jumps**2)
            sources.append(totals.argmin(axis=1))
            cost = totals.min(axis=1) + misfit
        path = [int(cost.argmin())]
        for source in reversed(sources):
            path.insert(0, source[path[0]])
        soc = np.append(GRID[path], GRID[path[-1]] - falls[-1])
        return float(soc[0]), (soc[0] - soc) * capacity_ah - counted_ah
