"""Open-circuit voltage curves."""

from typing import Any

import numpy as np
from pydantic import model_validator

from bess_gym.settings import Real, Settings, suggest

# Volts at SoC 0, 0.05, ..., 1. docs/model.md credits the measurements.
# fmt: off
CURVES = {
    "samsung-25r": (
        3.0003, 3.3287, 3.3907, 3.4427, 3.4994, 3.5442, 3.5801, 3.6111, 3.6425, 3.6792, 3.7233,
        3.7714, 3.8295, 3.8750, 3.9100, 3.9562, 4.0151, 4.0565, 4.0714, 4.0931, 4.1800,
    ),
    "molicel-p42a": (
        2.5061, 3.1693, 3.3344, 3.4206, 3.4746, 3.5291, 3.5811, 3.6209, 3.6560, 3.6953, 3.7418,
        3.7895, 3.8439, 3.8905, 3.9263, 3.9747, 4.0340, 4.0699, 4.0798, 4.1011, 4.1932,
    ),
    "lithiumwerks-m1b": (
        2.0102, 3.0721, 3.2029, 3.2156, 3.2413, 3.2618, 3.2778, 3.2883, 3.2948, 3.2974, 3.2991,
        3.3010, 3.3032, 3.3070, 3.3163, 3.3329, 3.3371, 3.3393, 3.3411, 3.3429, 3.5981,
    ),
}
# fmt: on


class Ocv(Settings):
    """Volts at rising SoC, linear in between and level beyond the ends. SoC defaults to an even grid."""

    soc: tuple[Real, ...]
    volts: tuple[Real, ...]

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, data: Any) -> Any:
        if isinstance(data, str):
            if data not in CURVES:
                raise ValueError(f"no built-in curve or file is called {data!r}; {suggest(data, CURVES)}")
            data = {"volts": CURVES[data]}
        if isinstance(data, dict) and "soc" not in data and "volts" in data:
            count = np.size(data["volts"])
            data = {**data, "soc": np.arange(count) / max(count - 1, 1)}
        return data

    @model_validator(mode="after")
    def _is_a_curve(self) -> "Ocv":
        if len(self.soc) != len(self.volts) or len(self.soc) < 2:
            raise ValueError("soc and volts need the same number of values, and at least two")
        if self.soc[0] < 0 or self.soc[-1] > 1 or (np.diff(self.soc) <= 0).any():
            raise ValueError("soc must rise, within 0 to 1; write 50% as 0.5")
        if min(self.volts) <= 0 or self.volts[-1] < self.volts[0]:
            raise ValueError("volts must be positive, and no lower when full than when empty")
        return self

    def table(self) -> np.ndarray:
        """Rows of SoC from 0 to 1, volts, the slope up to the next point, and the integral of volts."""
        soc = np.union1d(self.soc, (0.0, 1.0))
        volts = np.interp(soc, self.soc, self.volts)
        integral = np.cumsum(np.diff(soc) * (volts[1:] + volts[:-1]) / 2)
        return np.array([soc, volts, np.append(np.diff(volts) / np.diff(soc), 0.0), np.append(0.0, integral)])

    def mean_volts(self, low: float = 0.0, high: float = 1.0) -> float:
        """The mean between two SoCs."""
        soc = np.union1d(np.clip(self.soc, low, high), (low, high))
        return float(np.trapezoid(np.interp(soc, self.soc, self.volts), soc)) / (high - low)
