"""Diffusion as the fit sees it: six unknowns, and the open-circuit voltage that they give.

The unknowns are the logarithms of the two modes' `lead_s`, those of their `time_constant_s`, the `spread`,
and the activation energy in ENERGY_UNIT. A cell without diffusion has none.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

from bess_gym.cells.fitting.lags import lag
from bess_gym.cells.fitting.segments import USUAL_ENERGY, Segment


def _unknowns(*values: float) -> np.ndarray:
    return np.append(np.log(values[:4]), values[4:])


# The error has more than one minimum, so a fit starts from each of these. They leave out the energy, which is
# 0 unless it is given or the logs show it: with a guess, a guessed self-heating would move the cut-off.
STARTS = (_unknowns(90, 300, 40, 1500, 0.7), _unknowns(200, 100, 200, 1000, 0.1))
USUAL, SD = _unknowns(100, 200, 100, 1000, 0.5, USUAL_ENERGY), np.array([2, 2, 2, 2, 0.5, 1])
_LONGEST_LEAD_S = 900.0  # With more, the slow test would be too far from equilibrium to give the curve.


def bounds(shortest_s: float, longest_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of each unknown, for the time constants that the logs can show."""
    low = _unknowns(1, 1, shortest_s, shortest_s, 0, 0)
    return low, _unknowns(_LONGEST_LEAD_S, _LONGEST_LEAD_S, longest_s, longest_s, 1, 8)


def surface_lead(unknowns: np.ndarray, segment: Segment, capacity_ah: float) -> np.ndarray:
    """How far the mean surface SoC is below the cell's, at every row of a segment that starts rested."""
    lead = np.zeros(segment.step_s.size)
    for mode in range(2 if unknowns.size else 0):
        lead_s, constant_s = np.exp(unknowns[[mode, mode + 2], None] + unknowns[5] * segment.coldness)
        decay = np.exp(-segment.step_s / constant_s)
        lead += lag(decay, (1 - decay) * lead_s * segment.held_a / (3600 * capacity_ah))
    return lead


def surface_mean(
    unknowns: np.ndarray, soc: np.ndarray, lead: np.ndarray, knots: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The mean of a curve over the spread of surface SoCs. Beyond its knots, the curve is level."""
    if not unknowns.size:
        return np.interp(soc, knots, values)
    integral = make_interp_spline([-2, *knots, 3], np.pad(values, 1, "edge"), k=1).antiderivative()
    half = np.maximum(np.abs(unknowns[4] * lead), 1e-4)
    return (integral(soc - lead + half) - integral(soc - lead - half)) / (2 * half)
