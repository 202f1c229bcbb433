"""First-order lags over uneven steps: x_n = decay_n·x_(n−1) + drive_n, from x = 0."""

import numpy as np

from bess_gym.jit.compiler import kernel


@kernel
def lag(decay: np.ndarray, drive: np.ndarray) -> np.ndarray:
    out = np.empty(decay.size)
    state = 0.0
    for row in range(decay.size):
        state = decay[row] * state + drive[row]
        if abs(state) < 1e-200:  # Subnormal numbers are slow.
            state = 0.0
        out[row] = state
    return out


@kernel
def lag_by_knot(
    decay: np.ndarray, drive: np.ndarray, place: np.ndarray, knots: int, picked: np.ndarray
) -> np.ndarray:
    """One lag for each knot, at the picked rows. A row drives the two knots around its `place` among them."""
    out = np.zeros((picked.size, knots))
    state = np.zeros(knots)
    row = 0
    for index in range(picked.size):
        while row <= picked[index]:
            for knot in range(knots):
                state[knot] = decay[row] * state[knot] if abs(state[knot]) > 1e-200 else 0.0
            lower = min(int(place[row]), knots - 2)
            state[lower] += drive[row] * (lower + 1 - place[row])
            state[lower + 1] += drive[row] * (place[row] - lower)
            row += 1
        for knot in range(knots):
            out[index, knot] = state[knot]
    return out
