"""Meet the demand with currents that no limit forbids."""

import numpy as np

from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.equations import balance, delivered, most_charge, most_discharge, open_circuits
from bess_gym.physics.parameters import (
    ACTIVE,
    GAIN,
    HIGHEST,
    LOWEST,
    MOST_CHARGE,
    MOST_DISCHARGE,
    OFFSET,
    OHMS,
    RESISTANCE,
    SOC,
    SOC_PER_AMP,
    VOLTS,
    Parameters,
)

# Each model step saturates a cell. These come on top: enough to halve any bracket down to rounding.
_BISECTIONS = 500


@jit_inline
def build_circuit(p: Parameters, ocv: np.ndarray, cells: np.ndarray, circuit: np.ndarray) -> None:
    """Fill in each cell's open-circuit voltage, series resistance and allowed currents."""
    open_circuits(ocv, cells[SOC], circuit[VOLTS])
    for j in range(cells.shape[1]):
        circuit[OHMS, j] = cells[RESISTANCE, j] + p.converter_ohm
    bound_currents(p, cells, circuit)


@jit_inline
def bound_currents(p: Parameters, cells: np.ndarray, circuit: np.ndarray) -> None:
    """Fill in the allowed currents, from the circuit's voltage and resistance."""
    n, tight = cells.shape[1], False
    for j in range(n):  # Mostly the current limits alone bind, and that shows without a division.
        most_a, soc = larger(cells[MOST_DISCHARGE, j], cells[MOST_CHARGE, j]), cells[SOC, j]
        tight |= smaller(soc - p.soc_min, p.soc_max - soc) < 2 * most_a * cells[SOC_PER_AMP, j]
        tight |= circuit[VOLTS, j] < 2 * most_a * circuit[OHMS, j]
    for j in range(n):
        circuit[HIGHEST, j] = cells[ACTIVE, j] * cells[MOST_DISCHARGE, j]
        circuit[LOWEST, j] = -cells[ACTIVE, j] * cells[MOST_CHARGE, j]
    for j in range(n if tight else 0):
        most_a = most_discharge(p, cells[SOC, j], cells[SOC_PER_AMP, j], circuit[VOLTS, j], circuit[OHMS, j])
        circuit[HIGHEST, j] = smaller(circuit[HIGHEST, j], most_a)
        most_a = most_charge(p, cells[SOC, j], cells[SOC_PER_AMP, j])
        circuit[LOWEST, j] = larger(circuit[LOWEST, j], -most_a)
    if p.series:  # The weakest cell limits the string, and a failed one opens it.
        lowest, highest = -np.inf, np.inf
        for j in range(n):
            lowest, highest = max(lowest, circuit[LOWEST, j]), min(highest, circuit[HIGHEST, j])
        for j in range(n):
            circuit[LOWEST, j], circuit[HIGHEST, j] = lowest, highest


@jit_inline
def asked_scale(circuit: np.ndarray, demand_w: float) -> float:
    """The s at which the asked currents would meet the demand if no cell had a limit."""
    slope = curvature = power_w = 0.0
    for j in range(circuit.shape[1]):
        volts, ohms, offset, gain = circuit[VOLTS, j], circuit[OHMS, j], circuit[OFFSET, j], circuit[GAIN, j]
        power_w += delivered(volts, ohms, offset)
        slope += gain * (volts - 2 * ohms * offset)
        curvature += ohms * gain * gain
    return balance(slope, curvature, demand_w - power_w) if demand_w != power_w and curvature else 0.0


@jit_inline
def protect(circuit: np.ndarray, scale: float, demand_w: float, current_a: np.ndarray) -> float:
    """Write the currents clip(OFFSET + s·GAIN) that meet the demand, and return the unmet watts."""
    n = circuit.shape[1]
    clipped = 0
    power_w = 0.0
    for j in range(n):
        asked = circuit[OFFSET, j] + scale * circuit[GAIN, j]
        current_a[j] = asked
        clipped += (asked < circuit[LOWEST, j]) | (asked > circuit[HIGHEST, j])
        power_w += delivered(circuit[VOLTS, j], circuit[OHMS, j], asked)
    if not clipped and abs(power_w - demand_w) <= 1e-10 * (n + abs(demand_w)):
        return 0.0

    # Delivered power rises with s, from every cell at LOWEST to every cell at HIGHEST.
    for row, sign in ((HIGHEST, 1.0), (LOWEST, -1.0)):
        power_w = 0.0
        for j in range(n):
            current_a[j] = circuit[row, j]
            power_w += delivered(circuit[VOLTS, j], circuit[OHMS, j], current_a[j])
        if sign * (demand_w - power_w) >= 0:
            return demand_w - power_w
    _search(circuit, scale, demand_w, current_a)
    return 0.0


@jit_inline
def _search(circuit: np.ndarray, scale: float, demand_w: float, current_a: np.ndarray) -> None:
    """Solve the free cells' quadratic again and again, and bisect where that leaves the bracket."""
    n = circuit.shape[1]
    below, above = np.inf, -np.inf
    for j in range(n):
        if circuit[GAIN, j] > 0:
            below = min(below, (circuit[LOWEST, j] - circuit[OFFSET, j]) / circuit[GAIN, j])
            above = max(above, (circuit[HIGHEST, j] - circuit[OFFSET, j]) / circuit[GAIN, j])
    for _ in range(n + _BISECTIONS):
        if not below < scale < above:
            scale = (below + above) / 2
        slope = curvature = power_w = 0.0
        for j in range(n):
            volts, ohms, gain = circuit[VOLTS, j], circuit[OHMS, j], circuit[GAIN, j]
            asked = circuit[OFFSET, j] + scale * gain
            current_a[j] = min(max(asked, circuit[LOWEST, j]), circuit[HIGHEST, j])
            power_w += delivered(volts, ohms, current_a[j])
            if current_a[j] == asked:
                slope += gain * (volts - 2 * ohms * asked)
                curvature += ohms * gain * gain
        gap_w = demand_w - power_w
        if abs(gap_w) <= 1e-12 * (n + abs(demand_w)):
            return
        if gap_w > 0:
            below = scale
        else:
            above = scale
        if slope > 0:
            scale += balance(slope, curvature, gap_w)
