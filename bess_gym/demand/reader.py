"""Read a demand profile from a user's file."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import Any

from bess_gym.demand.options import ReadOptions
from bess_gym.demand.profile import Demand


@dataclass(frozen=True)
class Inspection:
    demand: Demand

    def describe(self) -> str:
        return repr(self.demand)


def inspect_demand(path: str | PathLike[str], options: ReadOptions) -> Inspection:
    import pandas as pd

    table = pd.read_csv(path, comment="#")
    power_w = table[options.column or table.columns[1]].to_numpy(float)
    if options.peak_w:
        power_w = power_w * (options.peak_w / abs(power_w).max())
    return Inspection(Demand(table[options.time_column or table.columns[0]], power_w))


def read_demand(path: str | PathLike[str], **options: Any) -> Demand:
    return inspect_demand(path, ReadOptions(**options)).demand
