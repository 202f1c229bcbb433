"""The least squares for every cell's capacity, resistance and SoC at once, with their errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bess_gym.packs.residuals import Weighting, split
from bess_gym.packs.timeline import String
from bess_gym.packs.unknowns import OWN, SENSOR_V, Unknowns

_WARMTH_K = 5.0  # the most by which the temperature is taken to be off
_MOST_STEPS = 30  # in each of the two stages
_LONGEST_STEPS = np.array(
    [[0.05], [0.5], [0.04]]
)  # of a cell's values, so that none leaps a bend of the curve


@dataclass(frozen=True)
class Estimate:
    """A fitted string. Errors are standard deviations of log-capacity, log-resistance and SoC: (3, cells)."""

    string: String
    uncounted_ah: np.ndarray
    errors: np.ndarray
    difference_errors: np.ndarray  # of each cell's difference from the pack's mean

    def widened(self, own: np.ndarray) -> "Estimate":
        """With a further error of each cell's own."""
        errors, difference_errors = np.hypot([self.errors, self.difference_errors], own)
        return replace(self, errors=errors, difference_errors=difference_errors)


def solve(unknowns: Unknowns, tick: Callable[[], object] = lambda: None) -> Estimate:
    """Take Gauss–Newton steps, each halved until it helps.

    All parts of the residuals count alike at first, or a cell that starts far off would pass for slow noise.
    """
    timeline, at, x = unknowns.timeline, unknowns.at, unknowns.first
    run = unknowns.run(x)
    for alike in (True, False):
        for _ in range(_MOST_STEPS):
            tick()
            weighting = Weighting(split(run[0] - timeline.voltage_v, timeline.block), alike)
            (precision, mean), jacobian = unknowns.prior(x), unknowns.jacobian(x, run)
            gradient = weighting.gradient(jacobian) + precision @ (x - mean)
            information, scatter = (matrix + precision for matrix in weighting.information(jacobian))
            step = -_inverse(information, unknowns.moving) @ gradient
            step /= max(1, np.abs([step[at[name]] for name in OWN] / _LONGEST_STEPS).max())
            before = weighting.cost(weighting.parts) + (x - mean) @ precision @ (x - mean)
            for halvings in range(8):
                tried = x + step / 2**halvings
                tried[at["timing"]] = tried[at["timing"]].clip([0, -1], 1)
                tried_run = unknowns.run(tried)
                cost = weighting.cost(split(tried_run[0] - timeline.voltage_v, timeline.block))
                if (gain := before - cost - (tried - mean) @ precision @ (tried - mean)) > 0:
                    x, run = tried, tried_run
                    break
            if not gain > (0.02 * before if alike else max(0.02 * unknowns.moving.size, 1)):
                break
    covariance, by_warmth = _covariances(unknowns, information, scatter, gradient)
    x = _shrunk(x, covariance, at["resistance"])
    covariance += by_warmth
    blocks = [covariance[np.ix_(at[name], at[name])] for name in OWN]
    variances = np.array([[np.diag(b), np.diag(b) - 2 * b.mean(axis=0) + b.mean()] for b in blocks])
    # A missing reading was given its row's mean residual, which tells nothing.
    errors = np.sqrt(variances.clip(min=0) / np.mean(~np.isnan(timeline.voltage_v), axis=0).clip(min=1e-9))
    return Estimate(unknowns.string(x), x[at["charge"]], errors[:, 0], errors[:, 1])


def _covariances(
    unknowns: Unknowns, information: np.ndarray, scatter: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sandwich estimate with what offsets of the voltages could do; and what one of temperature could.

    Those are not fitted, since they would hide faults of the model. One step with them free shows their size.
    """
    held = np.append(unknowns.at["sensor"], unknowns.at["warmth"])
    freed = _inverse(information, np.append(unknowns.moving, held))[held]
    squares, noise = (freed @ gradient) ** 2, np.diag(freed[:, held])
    sensor_variance = np.clip(np.mean((squares - noise)[:-1]), 0, SENSOR_V**2)
    warmth_variance = min(max(squares[-1], noise[-1]), _WARMTH_K**2)
    inverse = _inverse(information, unknowns.moving)
    by_sensors, by_warmth = np.hsplit(inverse @ information[:, held], [-1])
    own = inverse @ scatter @ inverse + sensor_variance * by_sensors @ by_sensors.T
    return own, warmth_variance * by_warmth @ by_warmth.T


def _shrunk(x: np.ndarray, covariance: np.ndarray, resistances: np.ndarray) -> np.ndarray:
    """Draw the resistances together as far as their errors explain their spread (empirical Bayes).

    Errors that are harmless at the logs' current would otherwise grow in proportion at a higher one.
    """
    n = resistances.size
    apart = np.zeros((n, x.size))
    apart[:, resistances] = np.eye(n) - 1 / n
    noise, spread = apart @ covariance @ apart.T, apart @ x
    variance = max((spread @ spread - np.trace(noise)) / (n - 1), 0.01**2)
    return x - covariance @ apart.T @ np.linalg.solve(noise + variance * np.eye(n), spread)


def _inverse(information: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """The inverse among the unknowns that move, with zeros for the rest."""
    inverse, among = np.zeros_like(information), np.ix_(moving, moving)
    scale = 1 / np.sqrt(np.outer(np.diag(information)[moving], np.diag(information)[moving]))
    inverse[among] = np.linalg.inv(information[among] * scale) * scale
    return inverse
