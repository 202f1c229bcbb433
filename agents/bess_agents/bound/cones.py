"""`Cones`: a second-order cone programme with a variable for each block and cell, built with CVXPY."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np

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


class Cones:
    """Collects the constraints. A bypassed cell keeps its variables, which then count for nothing.

    Args:
        active: 1 for a cell in service and 0 for a bypassed one, of shape (K blocks, n cells).
        edges: The K + 1 edges of the blocks, in steps.
    """

    def __init__(self, active: np.ndarray, edges: np.ndarray) -> None:
        self.cp, self.active, self.steps = import_cvxpy(), active, np.diff(edges)[:, None]
        self._constraints: list[Any] = []

    def require(self, *constraints: Any) -> None:
        self._constraints += constraints

    def variable(self, nonneg: bool = False) -> Any:
        return self.cp.Variable(self.active.shape, nonneg=nonneg)

    def fraction(self) -> Any:
        """A variable from 0 to 1."""
        fraction = self.variable(nonneg=True)
        self.require(fraction <= 1)
        return fraction

    def shared_variable(self) -> Any:
        """One variable for each block, repeated for its cells."""
        count, n = self.active.shape
        return self.cp.Variable((count, 1)) @ np.ones((1, n))

    def only_where(self, allowed: np.ndarray) -> Any:
        """A vector that is free to be positive where `allowed`, and zero elsewhere."""
        if not allowed.any():
            return self.cp.Constant(allowed)
        free = self.cp.Variable(np.count_nonzero(allowed), nonneg=True)
        return self.cp.multiply(allowed, free[(allowed.cumsum().astype(int) - 1).clip(0)])

    def scaled(self, factor: Any, values: Any) -> Any:
        """The product for the cells in service, and 0 for the others."""
        return self.cp.multiply(self.active * factor, values)

    def total(self, factor: Any, values: Any) -> Any:
        """That product, summed over each block's cells."""
        return self.cp.sum(self.scaled(factor, values), axis=1)

    def previous(self, values: Any) -> Any:
        """Each block gets the values of the one before, and the first gets zeros."""
        return self.cp.vstack([np.zeros_like(self.active[:1]), values])[:-1]

    def at_least_squares(self, bound: Any, parts: list[Any], times: Any = 1.0) -> None:
        """Require bound·times ≥ Σ part², for each block and cell."""
        cp = self.cp
        plus, *rest = (
            cp.vec(each, order="F") for each in (bound + times, bound - times, *(2 * x for x in parts))
        )
        self.require(cp.SOC(plus, cp.vstack(rest)))

    def limit_ramp(self, ramp: Any, mean: Any, lowest: float, highest: float) -> None:
        """A current with this mean stays within its limits, and a ramp of variance 1 peaks at under √3."""
        for room in (highest - mean, mean - lowest):
            self.require(ramp <= 3**0.5 * room, -ramp <= 3**0.5 * room)

    def minimise(self, cost: Any) -> None:
        """Solve for the least mean over time of a cost of shape (K,), after which expressions have values."""
        cp, steps = self.cp, self.steps[:, 0]
        problem = cp.Problem(cp.Minimize(steps / steps.mean() @ cost), self._constraints)
        with warnings.catch_warnings():  # "Inaccurate" is within 5e-5, far inside the stated error.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, **_OPTIONS)
            except cp.SolverError:
                raise RuntimeError("Clarabel could not solve for the bound; try other `blocks`") from None
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise RuntimeError(f"Clarabel ended as {problem.status} on the bound; try other `blocks`")
