"""How much each reading counts in a pack's fit.

A model's error is mostly common to all cells, and slow. So the residuals are split into four orthogonal
parts: the cells' mean or each cell's difference from it, and the mean over a block of rows or the change
within it. Each part is weighted by its own variance, raised by its autocorrelation. The differences between
cells then stay precise where the type is only roughly right, and the errors grow where the model fits badly.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_NOISE_V = 2e-4  # the least that a reading is taken to have
_WILD = 4.0  # A reading pulls no harder than one this many standard deviations away (Huber's loss).
_MOST_RATIOS = np.array([1e4, 1e3, 1e3, 1])  # of each part's variance to the last one's, in the weights


class Jacobian(NamedTuple):
    """Derivatives by each unknown. Those that act alike on all cells are only in `by_row`."""

    by_reading: sparse.csr_array  # (rows × cells, unknowns)
    by_row: np.ndarray  # (rows, unknowns), of the cells' mean


def split(residuals: np.ndarray, block: int) -> list[np.ndarray]:
    """The common slow, common fast, differential slow and differential fast parts, by (block, row, cell)."""
    whole = residuals.reshape(-1, block, residuals.shape[-1])
    whole = np.where(np.isnan(whole), np.nanmean(whole, axis=2, keepdims=True), whole)
    common, slow = whole.mean(axis=2, keepdims=True), whole.mean(axis=1, keepdims=True)
    both = common.mean(axis=1, keepdims=True)
    return [both, common - both, slow - both, whole - common - slow + both]


def group_means(matrix: sparse.csr_array, groups: np.ndarray) -> sparse.csr_array:
    """The mean of the rows in each group. All groups are of one size."""
    share = (groups.max() + 1) / groups.size
    return sparse.csr_array((np.full(groups.size, share), (groups, np.arange(groups.size)))) @ matrix


class Weighting:
    """The weights that suit some residuals' parts. With `alike`, all four parts get one weight."""

    def __init__(self, parts: list[np.ndarray], alike: bool) -> None:
        self.parts, (blocks, self.block, self.cells) = parts, parts[3].shape
        freedom = blocks * np.outer([1, self.cells - 1], [1, self.block - 1]).ravel()
        variances = np.array([_white_variance(part) for part in parts]) * parts[3].size / freedom
        self.variances = np.maximum(variances, max(min(variances[1], variances[3]), _NOISE_V**2))
        self.weights = 1 / np.minimum(self.variances, self.variances[3] * _MOST_RATIOS)
        if alike:
            self.weights[:] = 1 / (self.block * np.mean(sum(parts) ** 2) + _NOISE_V**2)
        self.wild_v = [_WILD * max(p.std(), _NOISE_V) if k % 2 else np.inf for k, p in enumerate(parts)]

    def cost(self, parts: list[np.ndarray]) -> float:
        """The weighted sum of squares."""
        pairs = zip(parts, self.wild_v, strict=True)
        squares = [np.mean(part**2 - np.maximum(np.abs(part) - wild, 0) ** 2) for part, wild in pairs]
        return float(parts[3].size * self.weights @ squares)

    def gradient(self, jacobian: Jacobian) -> np.ndarray:
        """Half the derivative of the cost by each unknown."""
        pulls = []
        for k, (part, wild) in enumerate(zip(self.parts, self.wild_v, strict=True)):
            clipped = np.broadcast_to(part.clip(-wild, wild), self.parts[3].shape)
            pulls.append(self.weights[k] * split(clipped, self.block)[k])
        common, differential = (pulls[0] + pulls[1]).ravel(), (pulls[2] + pulls[3]).ravel()
        return self.cells * jacobian.by_row.T @ common + jacobian.by_reading.T @ differential

    def information(self, jacobian: Jacobian) -> tuple[np.ndarray, np.ndarray]:
        """JᵀWJ, and the covariance of the gradient. They differ where a weight is not its part's due."""
        (by_reading, by_row), block, n = jacobian, self.block, self.cells
        row, cell = np.divmod(np.arange(by_reading.shape[0]), n)
        by_block = by_row.reshape(-1, block, by_row.shape[1]).mean(axis=1)
        by_cell = group_means(by_reading, row // block * n + cell)
        both, common = n * block * by_block.T @ by_block, n * by_row.T @ by_row
        slow, whole = block * (by_cell.T @ by_cell).toarray(), (by_reading.T @ by_reading).toarray()
        differs = np.outer(np.diag(whole) > 0, np.diag(whole) > 0)
        each = [both, common - both, differs * (slow - both), differs * (whole - common - slow + both)]
        return np.tensordot(self.weights, each, 1), np.tensordot(self.weights**2 * self.variances, each, 1)


def _white_variance(part: np.ndarray) -> float:
    """The variance of the white noise that would be as uninformative, if the part is autoregressive."""
    series = part.reshape(-1, part.shape[2])
    correlation = np.sum(series[1:] * series[:-1]) / (np.sum(series**2) + 1e-30)
    correlation = np.clip(correlation, 0, 1 - 10 / max(len(series), 10))
    return float(np.mean(series**2) * (1 + correlation) / (1 - correlation))
