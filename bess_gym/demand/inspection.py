"""What was understood of a demand file."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bess_gym.demand.profile import Demand, median_step_s


@dataclass(frozen=True)
class Inspection:
    """A file's demand, and how it was read. Every text is printable and on one line."""

    demand: Demand
    source: str
    time: str
    power: str
    other_columns: str
    missing: str
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]

    def describe(self) -> str:
        """A plain-text report."""
        time_s, power_w = self.demand.time_s, self.demand.power_w
        energy_wh = power_w * np.diff(time_s, append=self.demand.duration_s) / 3600
        facts = [
            ("Source", self.source),
            ("Time", self.time),
            ("Demand", self.power),
            ("Other columns", self.other_columns or "none"),
            ("Rows", f"{time_s.size:,}"),
            ("Span", f"{_seconds(time_s[-1])} from the first row to the last"),
            ("Duration", _seconds(self.demand.duration_s)),
            ("Median step", _seconds(median_step_s(time_s))),
            ("Power", f"{_si(power_w.min(), 'W')} to {_si(power_w.max(), 'W')}; positive is discharge"),
            ("Peak", _si(np.abs(power_w).max(), "W")),
            ("Discharged", _si(energy_wh[energy_wh > 0].sum(), "Wh")),
            ("Charged", _si(abs(energy_wh[energy_wh < 0].sum()), "Wh")),
            ("Missing values", self.missing or "none"),
            *(("Assumed", text) for text in self.assumptions),
            *(("Warning", text) for text in self.warnings),
        ]
        return "\n".join(f"{name + ':':<16}{text}" for name, text in facts)


def _seconds(value_s: float) -> str:
    for unit, size_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if value_s >= 2 * size_s:
            return f"{value_s:,.10g} s ({value_s / size_s:.3g} {unit})"
    return f"{value_s:.10g} s"


def _si(value: float, unit: str) -> str:
    for prefix, size in (("M", 1e6), ("k", 1e3)):
        if abs(value) >= size:
            return f"{value / size:.6g} {prefix}{unit}"
    return f"{value:.6g} {unit}"
