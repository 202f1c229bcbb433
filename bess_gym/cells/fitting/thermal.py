"""The heat capacity and the thermal resistance, from the heat that the fitted circuit gives off."""

import numpy as np
from scipy.optimize import least_squares

from bess_gym.cells.fitting.lags import lag
from bess_gym.cells.fitting.segments import Segment

_INDEPENDENT_ROWS = 30  # independent readings that a log is worth
_AMBIENT_SD_K = 0.3


def usual(capacity_ah: float) -> np.ndarray:
    """J/K and K/W of an 18650 in moving air, scaled by volume and by surface."""
    size = capacity_ah / 3
    return np.array([50 * size, 10 / size ** (2 / 3)])


def temperature_k(
    segment: Segment, heat_w: np.ndarray, values: np.ndarray, offset_k: float = 0.0
) -> np.ndarray:
    """The lumped temperature at each row, for a heat capacity and a thermal resistance."""
    decay = np.exp(-segment.step_s / values.prod())
    first_k = segment.temperature_k[0]
    return first_k + lag(decay, (1 - decay) * (segment.ambient_k + offset_k - first_k + values[1] * heat_w))


def fit_thermal(
    segments: list[Segment], heats_w: list[np.ndarray], start: np.ndarray, free: np.ndarray
) -> np.ndarray | None:
    """J/K and K/W, of which only the `free` ones move. None if the heat does not show in the readings."""
    logs = list(dict.fromkeys(segment.log for segment in segments))
    rows = [segment.sample(2000 * segment.step_s.size // segment.log.time_s.size + 2) for segment in segments]
    weights = [
        np.sqrt(_INDEPENDENT_ROWS * p.step_s.size / p.log.time_s.size / r.size)
        for p, r in zip(segments, rows, strict=True)
    ]

    def errors_k(x: np.ndarray, heated: bool = True) -> np.ndarray:
        # A thermocouple and a chamber seldom agree, so each log's ambient may be a little off.
        values = start * np.exp(x[:2] * free)
        return np.concatenate(
            [
                w * (temperature_k(p, heat_w * heated, values, x[2 + logs.index(p.log)]) - p.temperature_k)[r]
                for p, heat_w, r, w in zip(segments, heats_w, rows, weights, strict=True)
            ]
        )

    def rms(errors: np.ndarray) -> float:
        return float(np.sqrt(np.sum(errors**2) / (_INDEPENDENT_ROWS * len(logs))))

    def misfit(x: np.ndarray, error_k: float) -> np.ndarray:
        return np.concatenate([errors_k(x) / error_k, x[:2], x[2:] / _AMBIENT_SD_K])

    x, error_k = np.zeros(2 + len(logs)), 0.3
    reach = np.append(np.log([8.0, 50.0]), np.full(len(logs), 30.0))
    for _ in range(2):
        x = least_squares(misfit, x, bounds=(-reach, reach), args=(error_k,), ftol=1e-4).x
        error_k = max(rms(errors_k(x)), 0.01)
    warming_k = rms(errors_k(x) - errors_k(x, heated=False))
    if warming_k < max(error_k, 0.1) or (np.abs(x) > 0.98 * reach)[:2].any():
        return None
    return start * np.exp(x[:2] * free)
