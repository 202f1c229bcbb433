"""A log's currents, played through the plant's own kernels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bess_gym.cells.detail import type_detail, type_effects
from bess_gym.cells.intervals import intervals
from bess_gym.cells.logs import Log
from bess_gym.cells.parameters import CellParameters
from bess_gym.physics import parameters as rows
from bess_gym.physics.effects import diffusion
from bess_gym.physics.replay import replay as run


@dataclass(frozen=True, eq=False)
class Replay:
    """What the model does under a log's currents, at each of its rows."""

    time_s: np.ndarray
    voltage_v: np.ndarray
    temperature_k: np.ndarray
    soc: np.ndarray


def replay(
    cell: CellParameters, log: Log, soc: float | None = None, ambient_k: float | None = None
) -> Replay:
    if not isinstance(log, Log):
        raise ValueError(f"a replay needs a Log, as read_log returns, not {log!r:.60}")
    if soc is not None and not 0 <= soc <= 1:
        raise ValueError(f"soc must be from 0 to 1, not {soc:g}; write 50% as 0.5")
    if ambient_k is not None and not 150 < ambient_k < 500:
        raise ValueError(f"ambient_k must be in kelvin, not {ambient_k:g}; 25 °C is 298.15")
    ambient_k = ambient_k or log._sensed_ambient_k
    first_k = (ambient_k or cell.reference_k) if log.temperature_k is None else float(log.temperature_k[0])

    soc = _first_soc(cell, log, first_k) if soc is None else soc
    time_s, passed_a, current_a, logged = _steps(log, cell.capacity_ah)
    drive = (time_s, passed_a, current_a, np.full(time_s.size, ambient_k or first_k), np.flatnonzero(logged))
    nominal_ohm, table = cell.resistances_ohm(0.5, cell.reference_k)[0], cell.ocv.table()
    found = run_cells(cell, [soc], [cell.capacity_ah], [nominal_ohm], first_k, *drive)
    voltage_v, temperature_k, socs = found[:, :, 0]
    if (
        not cell.diffusion
    ):  # The plant never passes empty or full, but a log may, and the curve is level there.
        voltage_v -= table[2, 0] * np.minimum(socs, 0) + table[2, -2] * np.maximum(socs - 1, 0)
    return Replay(log.time_s, voltage_v, temperature_k, socs)


def run_cells(
    cell: CellParameters,
    soc: ArrayLike,
    capacity_ah: ArrayLike,
    resistance_ohm: ArrayLike,
    first_k: ArrayLike,
    time_s: np.ndarray,
    passed_a: np.ndarray,
    current_a: np.ndarray,
    ambient_k: np.ndarray,
    picked: np.ndarray,
) -> np.ndarray:
    """Simulate n rested cells of one type that carry one current.

    Past empty and full, the curve's end slopes carry on, unless the type has diffusion.

    Args:
        cell: Their type.
        soc: Each cell's at the first row, of shape (n,).
        capacity_ah: Each cell's, (n,).
        resistance_ohm: Each cell's series resistance at half charge and the reference temperature, (n,).
        first_k: The temperature at the first row: one value, or (n,).
        time_s: Of shape (rows,), as are the next three.
        passed_a: The mean current since the row before.
        current_a: The current at the row's own instant.
        ambient_k: The ambient since the row before.
        picked: The indices of the rows to return, in rising order.

    Returns:
        Terminal volts, kelvin and SoC, of shape (3, picked, n).
    """
    row = rows.CELL_ROWS + 2 * len(cell.branches)
    effects = type_effects(cell, cell.ocv, row)
    start = np.zeros((row + diffusion.ROWS * len(effects), np.size(soc)))
    start[rows.SOC], start[rows.TEMPERATURE], start[rows.NOMINAL_RESISTANCE] = soc, first_k, resistance_ohm
    start[rows.HEAT_CAPACITY] = cell.heat_capacity_j_per_k
    start[rows.COOLING] = 1 / cell.thermal_resistance_k_per_w
    # Fresh arrays have one type for Numba, whatever the caller's were.
    arrays = (np.array(each, dtype=float) for each in (capacity_ah, time_s, passed_a, current_a, ambient_k))
    return run(type_detail(cell), effects, cell.ocv.table(), start, *arrays, np.array(picked, dtype=np.int64))


def _first_soc(cell: CellParameters, log: Log, first_k: float) -> float:
    """The SoC at which a cell with no memory of earlier loads gives the first row's voltage."""
    soc, volts = cell.ocv.table()[:2]
    reach_v = 0.1 * volts[-1]
    loaded_v = volts - cell.resistances_ohm(soc, first_k)[0] * log.current_a[0]
    if not volts[0] - 4 * reach_v < log.voltage_v[0] < max(volts[-1], loaded_v[-1]) + reach_v:
        raise ValueError(
            f"{log.name} starts at {log.voltage_v[0]:.3g} V, but {cell.name} rests at {volts[0]:.3g} to "
            f"{volts[-1]:.3g} V; is the log of another cell?"
        )
    return float(np.interp(log.voltage_v[0], np.minimum.accumulate(loaded_v[::-1])[::-1], soc))


def _steps(log: Log, capacity_ah: float) -> tuple[np.ndarray, ...]:
    """Times, the currents up to and at each, and which are the log's own.

    Charge that moved while nothing was logged flows at 1 C from the start of its gap, or faster if it must.
    """
    between = intervals(log)
    gaps = np.flatnonzero(between.unlogged_ah)
    flow_s = np.minimum(3600 * np.abs(between.unlogged_ah[gaps]) / capacity_ah, 0.9 * between.step_s[gaps])
    flow_a = between.current_a[gaps] + 3600 * between.unlogged_ah[gaps] / flow_s
    return (
        np.insert(log.time_s, gaps, log.time_s[gaps - 1] + flow_s),
        np.insert(between.current_a, gaps, flow_a),
        np.insert(log.current_a, gaps, flow_a),
        np.insert(np.ones(log.time_s.size, dtype=bool), gaps, False),
    )
