"""From what each cell asks for to currents that meet the demand."""

import numpy as np

from bess_gym.jit.compiler import jit_inline, kernel

# The rows of `terms`, in amperes but for the last two.
TARGET, LEAST, MOST, BIAS, LOWEST, HIGHEST, VOLTS, OHMS = range(8)
_FREE, _SIGNED, _OVERRIDING = range(3)
_BISECTIONS = 24


@jit_inline
def _current(
    terms: np.ndarray, b: int, j: int, stage: int, shift: float, along: float, earlier: float
) -> float:
    """`along` is the shift in the demand's direction, as a part of its range."""
    if stage == _OVERRIDING:  # Shrinking all currents alike keeps their heat even.
        current = earlier + shift if along > 0 else earlier * (1 + along)
    else:
        target = terms[TARGET, b, j] + shift
        sign = np.copysign(1.0, target + terms[BIAS, b, j] if stage == _FREE else earlier)
        current = sign * min(max(sign * target, terms[LEAST, b, j]), terms[MOST, b, j])
    return min(max(current, terms[LOWEST, b, j]), terms[HIGHEST, b, j])


@kernel
def meet_demand(terms: np.ndarray, demand_w: np.ndarray) -> np.ndarray:
    """Currents of shape (packs, cells), from `terms` of shape (8, packs, cells).

    A cell takes its TARGET plus a shift common to its pack, with the size held between LEAST and MOST. Power
    rises with the shift, so bisection finds it. It jumps where a cell turns round, so a second search keeps
    the signs of the first. If the sizes cannot meet the demand, a third overrides them. LOWEST and HIGHEST
    always hold.
    """
    _, packs, n = terms.shape
    currents = np.zeros((packs, n))
    for b in range(packs):
        widest, span_w = 1e-9, 0.0
        for j in range(n):
            span = terms[HIGHEST, b, j] - terms[LOWEST, b, j]
            widest = max(widest, 2 * span + abs(terms[TARGET, b, j]))
            span_w += span * terms[VOLTS, b, j]
        for stage in range(3):
            below, above, gap_w = -widest, widest, 0.0
            for k in range(_BISECTIONS + 1):
                # The last round settles on the side that gives at least what is asked.
                last = k == _BISECTIONS
                shift = (above if demand_w[b] >= 0 else below) if last else (below + above) / 2
                gap_w, along = demand_w[b], (shift if demand_w[b] >= 0 else -shift) / widest
                for j in range(n):
                    current = _current(terms, b, j, stage, shift, along, currents[b, j])
                    gap_w -= (terms[VOLTS, b, j] - terms[OHMS, b, j] * current) * current
                    if last:
                        currents[b, j] = current
                below, above = (shift, above) if gap_w > 0 else (below, shift)
            if abs(gap_w) <= 1e-4 * span_w:
                break
    return currents
