"""From what each cell asks for to currents that meet the demand."""

import numpy as np

from bess_gym.physics.compiler import kernel

# The rows of `terms`, in amperes but for the last two.
WISH, LEAST, MOST, LEAN, LOWEST, HIGHEST, VOLTS, OHMS = range(8)
_BISECTIONS = 22
# A steep ramp stands in for the step from −LEAST to LEAST, so that one cell can make up the balance.
_RAMP = 30.0


@kernel
def meet_demand(terms: np.ndarray, demand_w: np.ndarray) -> np.ndarray:
    """Currents of shape (packs, cells), from `terms` of shape (8, packs, cells).

    A cell takes its WISH plus a shift common to its pack, with the size held between LEAST and MOST. Power
    rises with the shift, so bisection finds it. Where the sizes cannot meet the demand, a second shift
    overrides them. LOWEST and HIGHEST always hold.
    """
    _, packs, n = terms.shape
    currents, sized = np.empty((packs, n)), np.empty(n)
    for b in range(packs):
        for overriding in (False, True):
            shift = reach = gap_w = 0.0
            for j in range(n):
                sized[j] = currents[b, j]
                span = terms[HIGHEST, b, j] - terms[LOWEST, b, j]
                reach = max(reach, 2 * span + abs(terms[WISH, b, j]))
            for _ in range(_BISECTIONS):
                gap_w = demand_w[b]
                for j in range(n):
                    asked, least, most = terms[WISH, b, j] + shift, terms[LEAST, b, j], terms[MOST, b, j]
                    ramp = min(max(_RAMP * (asked + terms[LEAN, b, j]), -least), least)
                    asked = min(max(ramp if abs(asked) < least else asked, -most), most)
                    asked = sized[j] + shift if overriding else asked
                    asked = min(max(asked, terms[LOWEST, b, j]), terms[HIGHEST, b, j])
                    currents[b, j] = asked
                    gap_w -= (terms[VOLTS, b, j] - terms[OHMS, b, j] * asked) * asked
                reach /= 2
                shift += reach if gap_w > 0 else -reach
            if abs(gap_w) <= 1e-3 * abs(demand_w[b]):
                break
    return currents
