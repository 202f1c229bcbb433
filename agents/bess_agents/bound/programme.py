"""The second-order cone programme of one episode.

Each cell has, in each block, a mean current i and a mean square h ≥ i², which swinging the current reaches.
SoC is linear in i, and heat and loss are linear in h. Where the demand varies within a block, a part a of
the cell's swing follows it, and h ≥ i² + a². States are counted in bands, from the course's mean.
"""

import warnings
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bess_agents.bound.episode import Blocks, Course
from bess_gym.physics import parameters as rows
from bess_gym.task.parameters import Parameters

_TOLERANCE = 1e-6
_OPTIONS = {
    "tol_gap_abs": _TOLERANCE,
    "tol_gap_rel": _TOLERANCE,
    "tol_feas": _TOLERANCE,
    "direct_solve_method": "qdldl",
}


def import_cvxpy() -> ModuleType:
    try:
        import clarabel  # noqa: F401
        import cvxpy
    except ImportError:
        raise ImportError(
            'The bound needs CVXPY and Clarabel, which are in the bound extra: run `pip install ".[bound]"` '
            "in a clone"
        ) from None
    return cvxpy


class Solution(NamedTuple):
    course: Course
    current_a: np.ndarray  # (K, n)
    rms_current_a: np.ndarray
    cost_w: np.ndarray  # (K,), with the loss
    loss_w: np.ndarray
    unmet_w: np.ndarray


class Programme:
    def __init__(self, p: Parameters, blocks: Blocks) -> None:
        self._cp = cp = import_cvxpy()
        self._p, self._blocks, cells = p, blocks, blocks.cells
        self._active, self._steps = cells[rows.ACTIVE], np.diff(blocks.course.edges)[:, None]
        self._constraints: list[Any] = []
        # Currents are counted in a typical one, so that every variable is of order 1 for any size of cell.
        needed_a = np.hypot(blocks.demand_w, blocks.swing_w).max() / blocks.volts.sum(axis=1).mean()
        self._amp = amp = max(needed_a, 0.05 * min(p.discharge_a, p.charge_a))
        self._current, self._square = cp.Variable(self._active.shape), cp.Variable(self._active.shape)

        heat_w = self._scaled(cells[rows.RESISTANCE] * amp**2, self._square) + self._branch_heat_w()
        self._loss_w = cp.sum(heat_w + self._scaled(p.converter_ohm * amp**2, self._square), axis=1)
        self._soc = self._state(blocks.course.soc, p.soc_band)
        self._kelvin = self._state(blocks.course.temperature_k, p.temperature_band_k)
        self._move(heat_w)
        self._unmet_w = self._meet_demand()
        self._cost_w = (
            self._loss_w
            + p.unmet_weight * self._unmet_w
            + self._band_cost_w(self._soc, blocks.course.soc, p.soc_band, p.soc_weight)
            + self._band_cost_w(
                self._kelvin, blocks.course.temperature_k, p.temperature_band_k, p.temperature_weight
            )
            + self._limit_cost_w()
        )

    def solve(self) -> Solution:
        cp, steps, amp = self._cp, self._steps[:, 0], self._amp
        unit_w = (self._blocks.cells[rows.RESISTANCE].mean() + self._p.converter_ohm) * amp**2
        problem = cp.Problem(cp.Minimize(steps / (steps.mean() * unit_w) @ self._cost_w), self._constraints)
        with warnings.catch_warnings():  # "Inaccurate" is within 5e-5, far inside the error of the blocks.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, **_OPTIONS)
            except cp.SolverError:
                raise RuntimeError("Clarabel could not solve for the bound; try other `blocks`") from None
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise RuntimeError(f"Clarabel ended as {problem.status} on the bound; try other `blocks`")
        return Solution(
            Course(self._blocks.course.edges, self._soc.value, self._kelvin.value),
            self._active * amp * self._current.value,
            self._active * amp * np.sqrt(self._square.value.clip(0)),
            *(each.value for each in (self._cost_w, self._loss_w, self._unmet_w)),
        )

    def _scaled(self, factor: Any, expression: Any) -> Any:
        """A bypassed cell keeps its variables, which then count for nothing."""
        return self._cp.multiply(self._active * factor, expression)

    def _at_least_squares(self, bound: Any, parts: list[Any]) -> None:
        """bound ≥ Σ part², for each cell and block."""
        cp = self._cp
        bound, *parts = (cp.vec(each, order="F") for each in (bound, *parts))
        self._constraints.append(cp.SOC(bound + 1, cp.vstack([bound - 1, *(2 * part for part in parts)])))

    def _state(self, course: np.ndarray, band: float) -> Any:
        """A state at each edge, of which the first is given."""
        later = course[1:].mean(axis=1, keepdims=True) + np.zeros_like(course[1:])
        return self._cp.vstack([course[:1], later + band * self._cp.Variable(later.shape)])

    def _branch_heat_w(self) -> Any:
        """Each RC branch follows the mean current, and gives at least the heat of its mean voltage."""
        cp, blocks = self._cp, self._blocks
        if not len(blocks.time_constants_s):
            return 0.0
        branch_ohms = blocks.cells[rows.CELL_ROWS + 1 :: 2]
        unit_ohm, parts = branch_ohms.sum(axis=0).mean(), []
        for constant_s, ohms in zip(blocks.time_constants_s, branch_ohms / unit_ohm, strict=True):
            lengths = self._steps * self._p.step_s / constant_s + np.zeros_like(ohms)
            after = cp.Variable(ohms.shape)
            settled = cp.multiply(ohms, self._current)
            gap = cp.vstack([np.zeros_like(ohms[:1]), after])[:-1] - settled
            self._constraints.append(after == settled + cp.multiply(np.exp(-lengths), gap))
            parts.append(cp.multiply(ohms**-0.5, settled + cp.multiply(-np.expm1(-lengths) / lengths, gap)))
        heat = cp.Variable(self._active.shape)
        self._at_least_squares(heat, parts)
        most_a = max(self._p.discharge_a, self._p.charge_a)
        self._constraints.append(
            heat <= branch_ohms.max(axis=1).sum(axis=0)[None] / unit_ohm * (most_a / self._amp) ** 2
        )
        return self._scaled(unit_ohm * self._amp**2, heat)

    def _move(self, heat_w: Any) -> None:
        cp, p, cells, steps = self._cp, self._p, self._blocks.cells, self._steps
        moved = self._scaled(steps * cells[rows.SOC_PER_AMP] * self._amp, self._current)
        shed = (cells[rows.COOLING] * cells[rows.KELVIN_PER_WATT]).clip(1e-300, 1 - 1e-15)
        cooled = -np.expm1(steps * np.log1p(-shed))
        gained_k = cp.multiply(cooled / shed * cells[rows.KELVIN_PER_WATT], heat_w)
        lost_k = cp.multiply(cooled, self._kelvin[:-1] - cells[rows.AMBIENT])
        highest, lowest = p.discharge_a / self._amp, -p.charge_a / self._amp
        self._constraints += [
            (cp.diff(self._soc) + moved) / p.soc_band == 0,
            (cp.diff(self._kelvin) - gained_k + lost_k) / p.temperature_band_k == 0,
            # The largest mean square comes from swinging between the two limits.
            (self._square - (highest + lowest) * self._current) / (-highest * lowest) <= 1,
        ]

    def _meet_demand(self) -> Any:
        """Return the watts unmet. Energy is linearised in SoC, so that its errors do not add up."""
        cp, blocks = self._cp, self._blocks
        unit_w = self._amp * blocks.volts.mean()
        energy = blocks.energy + cp.multiply(blocks.volts, self._soc - blocks.course.soc)
        drawn_w = cp.sum(
            self._scaled(-1 / (self._steps * blocks.cells[rows.SOC_PER_AMP]), cp.diff(energy)), axis=1
        )
        short, excess = (_only_where(cp, allowed) for allowed in (blocks.may_fall_short, blocks.may_exceed))
        self._constraints.append((drawn_w - self._loss_w - blocks.demand_w) / unit_w + short - excess == 0)
        parts = [self._current]
        if blocks.swing_w.any():
            parts.append(following := cp.Variable(self._active.shape))
            volts = (blocks.volts[:-1] + blocks.volts[1:]) / 2
            followed = cp.sum(self._scaled(volts * self._amp / unit_w, following), axis=1)
            self._constraints.append(
                followed + cp.multiply(blocks.crest, short + excess) >= blocks.swing_w / unit_w
            )
        self._at_least_squares(self._square, parts)
        return unit_w * (short + excess) + blocks.beyond_w

    def _over_blocks(self, hinges: Any) -> Any:
        """Each block's mean of what the cells pay after each step, from its values at the edges."""
        cp, early = self._cp, (1 - 1 / self._steps) / 2
        before = cp.vstack([np.zeros_like(self._active[:1]), hinges])[:-1]  # The first block is one step.
        return cp.sum(self._scaled(early, before) + self._scaled(1 - early, hinges), axis=1)

    def _band_cost_w(self, state: Any, course: np.ndarray, band: float, weight_w: float) -> Any:
        if not weight_w:
            return 0.0
        cp, (count, n) = self._cp, self._active.shape
        # The mean is a variable, so that a cell's rows touch no other cell.
        mean, hinges = cp.Variable((count, 1)), cp.Variable((count, n), nonneg=True)
        bands = (state[1:] - course[1:].mean(axis=1, keepdims=True)) / band
        share = 1 / self._active.sum(axis=1, keepdims=True).clip(1)
        gaps = bands - mean @ np.ones((1, n))
        self._constraints += [
            mean == cp.sum(self._scaled(share, bands), axis=1, keepdims=True),
            hinges >= gaps - 1,
            hinges >= -gaps - 1,
        ]
        return weight_w * self._over_blocks(hinges)

    def _limit_cost_w(self) -> Any:
        """A cell that starts beyond a SoC limit may only rest or move back, and pays until it has."""
        cp, p, soc, first = self._cp, self._p, self._soc[1:], self._blocks.course.soc[:1]
        floor, ceiling = np.minimum(first, p.soc_min), np.maximum(first, p.soc_max)
        self._constraints += [(soc - floor) / p.soc_band >= 0, (ceiling - soc) / p.soc_band >= 0]
        if not p.soc_limit_weight or p.soc_min <= first.min() <= first.max() <= p.soc_max:
            return 0.0
        hinges = cp.Variable(soc.shape, nonneg=True)
        self._constraints += [
            hinges >= (p.soc_min - soc) / p.soc_band,
            hinges >= (soc - p.soc_max) / p.soc_band,
        ]
        return p.soc_limit_weight * self._over_blocks(hinges)


def _only_where(cp: ModuleType, allowed: np.ndarray) -> Any:
    """A vector that is free to be positive where `allowed`, and zero elsewhere."""
    if not allowed.any():
        return cp.Constant(allowed)
    free = cp.Variable(np.count_nonzero(allowed), nonneg=True)
    return cp.multiply(allowed, free[(allowed.cumsum().astype(int) - 1).clip(0)])
