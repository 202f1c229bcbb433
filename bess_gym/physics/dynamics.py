"""Where given currents take the cells in one detailed step.

The detailed step has RC branches, resistances that follow SoC and temperature, and any length. Beyond its
first second, voltage and resistance take their means over the step, so that it agrees with steps of 1 s.
"""

import math

import numpy as np

from bess_gym.jit.compiler import jit_inline, jit_or_python, jit_shared
from bess_gym.jit.scalars import decay, extent, larger
from bess_gym.physics.equations import advance_cell, bend, lookup_soc, mean_volts, open_circuits
from bess_gym.physics.hooks import add_heat, keep_state, polarise
from bess_gym.physics.parameters import (
    ADDED_HEAT,
    AMBIENT,
    CELL_ROWS,
    COOLING,
    CURRENT,
    DECAY,
    DROP,
    HEAT,
    KELVIN_PER_WATT,
    LOOKUP_SOC,
    MEMORY,
    NOMINAL_RESISTANCE,
    OPEN_CIRCUIT,
    POLARISATION,
    RESISTANCE,
    SOC,
    SOC_PER_AMP,
    STORED,
    TEMPERATURE,
    TERMINAL,
    TIME_CONSTANT,
    Detail,
)

_E30 = math.exp(30.0)


@jit_or_python
def time_branches(branches: np.ndarray, step_s: float) -> None:
    """Fill in DECAY and MEMORY for steps of this length."""
    for k in range(len(branches)):
        lengths = step_s / branches[k, TIME_CONSTANT]
        branches[k, DECAY], branches[k, MEMORY] = math.exp(-lengths), -math.expm1(-lengths) / lengths


@jit_shared
def update_resistances(d: Detail, nominal: np.ndarray, cells: np.ndarray) -> None:
    """Set every resistance of `cells` from their SoC and temperature, and `nominal`'s nominal resistance."""
    n, last, socs = cells.shape[1], d.shapes.shape[1] - 1, cells[LOOKUP_SOC]
    for j in range(n):
        socs[j] = lookup_soc(cells[SOC, j], d.reference_k - cells[TEMPERATURE, j], d.deepening_per_k)
    emptiest, fullest = extent(socs)
    low, high = int(emptiest * last), min(int(fullest * last), last - 1)
    for k in range(len(d.shapes)):
        ohms, level = cells[CELL_ROWS + 2 * k - 1 if k else RESISTANCE], d.shapes[k, low]
        slope = (d.shapes[k, min(low + 1, last)] - level) * last
        for j in range(n):
            ohms[j] = level + slope * (socs[j] - low / max(last, 1))
        for knot in range(low + 1, high + 1):
            change = (d.shapes[k, knot + 1] - 2 * d.shapes[k, knot] + d.shapes[k, knot - 1]) * last
            if abs(change) > 1e-9 * level:  # Most of the grid is straight.
                bend(socs, knot / last, change, ohms)
        if k < d.scaled:
            activation_k = d.activation_k[k]
            shift = 30 + activation_k / d.reference_k  # `decay` takes no negative argument.
            for j in range(n):
                arrhenius = _E30 * decay(larger(shift - activation_k / cells[TEMPERATURE, j], 0.0))
                ohms[j] *= nominal[NOMINAL_RESISTANCE, j] * arrhenius


@jit_shared
def refresh(d: Detail, ocv: np.ndarray, nominal: np.ndarray, cells: np.ndarray) -> None:
    """Set all that follows from SoC and temperature."""
    update_resistances(d, nominal, cells)
    open_circuits(ocv, cells[SOC], cells[OPEN_CIRCUIT])


@jit_shared
def step_ohms(d: Detail, cells: np.ndarray, ohms: np.ndarray) -> None:
    """A branch averages MEMORY·v + (1 − MEMORY)·R·i volts over a step, so a part of R is in series."""
    for j in range(len(ohms)):
        ohms[j] = cells[RESISTANCE, j]
    for k in range(len(d.branches)):
        share = 1 - d.branches[k, MEMORY]
        for j in range(len(ohms)):
            ohms[j] += share * cells[CELL_ROWS + 2 * k + 1, j]


@jit_inline
def advance_column(cells: np.ndarray, j: int, current_a: float, heat_w: float) -> tuple[float, float]:
    """`advance_cell` for cell j of a pack array."""
    return advance_cell(
        cells[SOC, j],
        cells[TEMPERATURE, j],
        current_a,
        heat_w,
        cells[SOC_PER_AMP, j],
        cells[AMBIENT, j],
        cells[COOLING, j],
        cells[KELVIN_PER_WATT, j],
    )


@jit_inline
def _go_halfway(d: Detail, lag: float, cells: np.ndarray, after: np.ndarray, ohms: np.ndarray) -> None:
    """Give `after` the step's mean SoC and temperature, and the resistances there."""
    step_ohms(d, cells, ohms)
    for j in range(cells.shape[1]):
        current_a = after[CURRENT, j]
        soc, kelvin = advance_column(cells, j, current_a, ohms[j] * current_a * current_a)
        # A temperature that settles within the step spends more of it near its end value.
        share = 0.5 + 0.25 * (cells[COOLING, j] * cells[KELVIN_PER_WATT, j]) ** 2
        after[TEMPERATURE, j] = cells[TEMPERATURE, j] + lag * share * (kelvin - cells[TEMPERATURE, j])
        after[SOC, j] = cells[SOC, j] + lag / 2 * (soc - cells[SOC, j])
    update_resistances(d, cells, after)


@jit_shared
def predict_step(
    d: Detail,
    ocv: np.ndarray,
    step_s: float,
    cells: np.ndarray,
    after: np.ndarray,
    flows: np.ndarray,
    effects: tuple = (),
) -> None:
    """Fill `after` and `flows` with the outcome of the currents after[CURRENT]. `cells` stay as they are."""
    n, lag = cells.shape[1], max(step_s - 1, 0.0) / step_s
    if lag:
        _go_halfway(d, lag, cells, after, flows[DROP])
    during = after if lag else cells
    for j in range(n):
        flows[HEAT, j] = during[RESISTANCE, j] * after[CURRENT, j] ** 2
    for j in range(n):
        flows[STORED, j] = flows[ADDED_HEAT, j] = after[POLARISATION, j] = 0.0
    for k in range(len(d.branches)):
        row, left, memory = CELL_ROWS + 2 * k, d.branches[k, DECAY], d.branches[k, MEMORY]
        per_step = d.branches[k, TIME_CONSTANT] / (2 * step_s)
        for j in range(n):
            before, ohms, current = cells[row, j], during[row + 1, j], after[CURRENT, j]
            settled = ohms * current
            volts = settled + (before - settled) * left
            stored_w = per_step * (volts * volts - before * before) / ohms
            after[row, j] = volts
            flows[HEAT, j] += (settled + (before - settled) * memory) * current - stored_w
            flows[STORED, j] += stored_w
        for j in range(n):
            after[POLARISATION, j] += after[row, j]
    if lag:
        step_ohms(d, during, flows[DROP])
        for j in range(n):
            span = lag * after[CURRENT, j] * cells[SOC_PER_AMP, j]
            if abs(span) > 1e-10:
                sag_v = cells[OPEN_CIRCUIT, j] - mean_volts(ocv, cells[SOC, j], span)
                flows[DROP, j] += sag_v / after[CURRENT, j]
    polarise(effects, step_s, ocv, cells, after, flows)
    add_heat(effects, cells, after, flows)
    for j in range(n):
        heat_w = flows[HEAT, j] + flows[ADDED_HEAT, j]
        after[SOC, j], after[TEMPERATURE, j] = advance_column(cells, j, after[CURRENT, j], heat_w)
    refresh(d, ocv, cells, after)


@jit_inline
def terminal_volts(cells: np.ndarray, j: int, current_a: float) -> float:
    return cells[OPEN_CIRCUIT, j] - cells[POLARISATION, j] - cells[RESISTANCE, j] * current_a


@jit_inline
def commit(d: Detail, effects: tuple, after: np.ndarray, cells: np.ndarray) -> None:
    """Make the predicted state the present one."""
    keep_state(effects, after, cells)
    for row in (SOC, TEMPERATURE, RESISTANCE, CURRENT, POLARISATION, OPEN_CIRCUIT):
        for j in range(cells.shape[1]):
            cells[row, j] = after[row, j]
    for row in range(CELL_ROWS, CELL_ROWS + 2 * len(d.branches)):
        for j in range(cells.shape[1]):
            cells[row, j] = after[row, j]
    for j in range(cells.shape[1]):
        cells[TERMINAL, j] = terminal_volts(cells, j, cells[CURRENT, j])
