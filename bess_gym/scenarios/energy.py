"""The energy that a pack gives in a slow full cycle."""

import numpy as np

from bess_gym.physics import parameters as rows
from bess_gym.scenarios.nominal import capacities_ah, nominal_cells
from bess_gym.scenarios.scenario import Scenario
from bess_gym.scenarios.values import typical


def usable_energy_wh(scenario: Scenario, cells: np.ndarray | None = None) -> float:
    """What a slow discharge draws from the cells after a slow charge, within the SoC and voltage limits.

    A string stops when its first cell is full or empty, so the cells' present offsets of SoC count, as if any
    balancer were idle. `cells` is a pack array; by default, the nominal cells at their starting SoC.
    """
    scenario = scenario.lumped
    if cells is None:
        cells, soc = nominal_cells(scenario), scenario.cells.soc
        cells[rows.SOC] = soc if isinstance(soc, tuple) else typical(soc)
    table, capacity_ah = scenario.cells.ocv.table(), capacities_ah(scenario, cells)
    lowest, highest = _soc_window(scenario, table)
    down_ah, up_ah = capacity_ah * (cells[rows.SOC] - lowest), capacity_ah * (highest - cells[rows.SOC])
    if scenario.wiring == "series":
        if not cells[rows.ACTIVE].all():
            return 0.0
        down_ah, up_ah = down_ah.min(), up_ah.min()
    full, empty = cells[rows.SOC] + up_ah / capacity_ah, cells[rows.SOC] - down_ah / capacity_ah
    each_wh = capacity_ah * (_integral(table, full) - _integral(table, empty))
    return float(each_wh.clip(0) @ cells[rows.ACTIVE])


def _soc_window(scenario: Scenario, table: np.ndarray) -> tuple[float, float]:
    """The SoC limits, narrowed to where the open-circuit voltage is within its own."""
    limits, (soc, volts) = scenario.limits, table[:2]
    lowest = np.interp(limits.voltage_min_v or 0.0, np.minimum.accumulate(volts[::-1])[::-1], soc)
    highest = np.interp(limits.voltage_max_v or np.inf, np.maximum.accumulate(volts), soc)
    return max(limits.soc_min, float(lowest)), min(limits.soc_max, float(highest))


def _integral(table: np.ndarray, soc: np.ndarray) -> np.ndarray:
    knot, volts, slope, integral = table[:, (np.searchsorted(table[0], soc, "right") - 1).clip(0)]
    return integral + (volts + slope * (soc - knot) / 2) * (soc - knot)
