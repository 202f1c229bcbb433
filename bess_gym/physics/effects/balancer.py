"""A balancer on a string: cell j carries I + b_j, with I the string's current and b_j the balancer's.

The circuit's s is I, and its OFFSET is the b that is asked for. At the cell's terminal voltage v, an active
balancer gives the string's terminals η·v·b for b > 0, and takes v·|b|/η for b < 0. A passive one has η = 0
and b ≥ 0. The protection cuts b first, and I only once the cell in question has no b left to cut.
"""

from typing import NamedTuple

import numpy as np

from bess_gym.jit.compiler import jit_inline
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.parameters import HIGHEST, LOWEST, OFFSET, OHMS, VOLTS, PackConstants


@jit_inline
def _string_range(circuit: np.ndarray) -> tuple[float, float]:
    """The least and the greatest I. A b against I lets it pass its cell's own limit by that much."""
    lowest, highest = -1e300, 1e300
    for j in range(circuit.shape[1]):
        lowest = larger(lowest, circuit[LOWEST, j] - larger(circuit[OFFSET, j], 0.0))
        highest = smaller(highest, circuit[HIGHEST, j] - smaller(circuit[OFFSET, j], 0.0))
    return lowest, highest


@jit_inline
def _cell_current(circuit: np.ndarray, j: int, string_a: float) -> float:
    return smaller(larger(string_a + circuit[OFFSET, j], circuit[LOWEST, j]), circuit[HIGHEST, j])


@jit_inline
def _volts_and_loss(
    balancer: "Balancer", circuit: np.ndarray, j: int, string_a: float, current_a: float
) -> tuple:
    volts, balancing_a = circuit[VOLTS, j] - circuit[OHMS, j] * current_a, current_a - string_a
    lost_a = balancer.lost_out * larger(balancing_a, 0.0) - balancer.lost_in * smaller(balancing_a, 0.0)
    return volts, volts * lost_a


@jit_inline
def _terminal_power(balancer: "Balancer", circuit: np.ndarray, string_a: float) -> float:
    power_w = 0.0
    for j in range(circuit.shape[1]):
        current_a = _cell_current(circuit, j, string_a)
        volts, loss_w = _volts_and_loss(balancer, circuit, j, string_a, current_a)
        power_w += volts * current_a - loss_w
    return power_w


class Balancer(NamedTuple):
    lost_out: float  # of a watt that leaves a cell: 1 − η
    lost_in: float  # for each watt that reaches one: 1/η − 1

    def bound_string(self, cells: np.ndarray, circuit: np.ndarray) -> float:
        # If the string cannot carry what the balancer takes or gives, the terminals must not: cut that side.
        for sign in (1.0, -1.0):
            lowest, highest = _string_range(circuit)
            if sign * _terminal_power(self, circuit, highest if sign > 0 else lowest) < -1e-12:
                for j in range(circuit.shape[1]):
                    circuit[OFFSET, j] = sign * larger(sign * circuit[OFFSET, j], 0.0)
        lowest, highest = _string_range(circuit)
        for j in range(circuit.shape[1]):
            least_a, most_a = _cell_current(circuit, j, lowest), _cell_current(circuit, j, highest)
            circuit[LOWEST, j], circuit[HIGHEST, j] = least_a, most_a
        return 1.0

    def conversion_loss(
        self, p: PackConstants, cells: np.ndarray, circuit: np.ndarray, scale: float, current_a: np.ndarray
    ) -> float:
        lowest, highest = _string_range(
            circuit
        )  # The narrowed bounds give the range that the cells' own did.
        string_a, loss_w = min(max(scale, lowest), highest), 0.0
        for j in range(len(current_a)):
            loss_w += _volts_and_loss(self, circuit, j, string_a, current_a[j])[1]
        return loss_w
