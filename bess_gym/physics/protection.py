"""Meet the demand with currents that no limit forbids."""

import numpy as np

from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.equations import balance, delivered, most_charge, most_discharge
from bess_gym.physics.hooks import bound_string, conversion_loss
from bess_gym.physics.parameters import (
    ACTIVE,
    GAIN,
    HIGHEST,
    LOWEST,
    MOST_CHARGE,
    MOST_DISCHARGE,
    OFFSET,
    OHMS,
    SOC,
    SOC_PER_AMP,
    VOLTS,
    PackConstants,
)

# Each model step saturates a cell. These come on top: enough to halve any bracket down to rounding.
_BISECTIONS = 500


@jit_inline
def bound_currents(p: PackConstants, cells: np.ndarray, circuit: np.ndarray, effects: tuple = ()) -> None:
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
    if p.series and not bound_string(effects, cells, circuit):
        # The weakest cell limits the string, and a failed one opens it.
        lowest, highest = -np.inf, np.inf
        for j in range(n):
            lowest, highest = max(lowest, circuit[LOWEST, j]), min(highest, circuit[HIGHEST, j])
        for j in range(n):
            circuit[LOWEST, j], circuit[HIGHEST, j] = lowest, highest


@jit_inline
def delivered_by_all(circuit: np.ndarray, current_a: np.ndarray) -> float:
    power_w = 0.0
    for j in range(len(current_a)):
        power_w += delivered(circuit[VOLTS, j], circuit[OHMS, j], current_a[j])
    return power_w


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
def protect(
    p: PackConstants,
    effects: tuple,
    cells: np.ndarray,
    circuit: np.ndarray,
    scale: float,
    demand_w: float,
    current_a: np.ndarray,
) -> tuple[float, float]:
    """Write the currents clip(OFFSET + s·GAIN) that meet the demand, starting from s = `scale`.

    Return their s, which is infinite once every cell is at a limit, and the unmet watts.
    """
    n = circuit.shape[1]
    clipped = 0
    power_w = 0.0
    for j in range(n):
        asked = circuit[OFFSET, j] + scale * circuit[GAIN, j]
        current_a[j] = asked
        clipped += (asked < circuit[LOWEST, j]) | (asked > circuit[HIGHEST, j])
        power_w += delivered(circuit[VOLTS, j], circuit[OHMS, j], asked)
    converted_w = conversion_loss(effects, p, cells, circuit, scale, current_a)
    gap_w = demand_w - power_w + converted_w
    if not clipped and abs(gap_w) <= 1e-10 * (n + abs(demand_w)):
        return scale, 0.0

    # Delivered power rises with s, from every cell at LOWEST to every cell at HIGHEST.
    for row, sign in ((HIGHEST, 1.0), (LOWEST, -1.0)):
        if converted_w and not clipped and sign * gap_w < 0:  # The demand lies the other way.
            continue
        for j in range(n):
            current_a[j] = circuit[row, j]
        power_w = delivered_by_all(circuit, current_a)
        power_w -= conversion_loss(effects, p, cells, circuit, sign * np.inf, current_a)
        if sign * (demand_w - power_w) >= 0:
            return sign * np.inf, demand_w - power_w
    return _search(p, effects, cells, circuit, scale, demand_w, current_a), 0.0


@jit_inline
def _search(
    p: PackConstants,
    effects: tuple,
    cells: np.ndarray,
    circuit: np.ndarray,
    scale: float,
    demand_w: float,
    current_a: np.ndarray,
) -> float:
    """Solve the free cells' quadratic again and again, and bisect where that leaves the bracket."""
    n = circuit.shape[1]
    below, above = np.inf, -np.inf
    for j in range(n):
        if circuit[GAIN, j] > 0:  # In a string, s still counts while the cells' own currents are being cut.
            below = min(below, (circuit[LOWEST, j] - max(circuit[OFFSET, j], 0.0)) / circuit[GAIN, j])
            above = max(above, (circuit[HIGHEST, j] - min(circuit[OFFSET, j], 0.0)) / circuit[GAIN, j])
    tried, converted_w = scale, 0.0
    for attempt in range(n + _BISECTIONS):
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
        before_w, converted_w = converted_w, conversion_loss(effects, p, cells, circuit, scale, current_a)
        if attempt and scale != tried:  # The secant of the conversion loss stands in for its slope.
            slope -= (converted_w - before_w) / (scale - tried)
        tried, gap_w = scale, demand_w - power_w + converted_w
        if abs(gap_w) <= 1e-12 * (n + abs(demand_w)):
            break
        if gap_w > 0:
            below = scale
        else:
            above = scale
        if slope > 0:
            scale += balance(slope, curvature, gap_w)
    return tried
