"""A few weighted cells that stand for a large pack, found in O(n) straight from the observation.

A cell's cost is nearly linear in its state, except at the edge of a band or at a SoC limit. So the cells are
grouped by where they will be halfway through the horizon, on a grid that is fine only at those edges, and by
resistance. Each group becomes its mean cell, which keeps the pack's means exact.
"""

import numpy as np

from bess_agents.controllers.model import Belief, Model, Reading
from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.jit.lanes import WIDTH, count_below, load
from bess_gym.jit.scalars import larger, smaller
from bess_gym.physics.equations import advance_cell, open_circuit
from bess_gym.physics.parameters import (
    ACTIVE,
    COOLING,
    CURRENT,
    KELVIN_PER_WATT,
    RESISTANCE,
    SOC,
    SOC_PER_AMP,
    TEMPERATURE,
)
from bess_gym.task.encoding import READINGS, SUMMARY, SUMMARY_SIZE
from bess_gym.task.parameters import Parameters

# The grid's lines: in bands from the pack's mean, in bands inside each SoC limit, as the outermost share of
# the pack's range, and as multiples of the mean resistance.
_FROM_MEAN = np.array([0.6, 0.88, 0.97, 1.0, 1.03, 1.12, 1.4, 2.5, 5.0])
_FROM_LIMIT = np.array([0.0, 1.0, 4.0])
_TAIL = 1 / 16
_OF_RESISTANCE = np.array([0.5, 0.85, 1.15, 2.0])
_BAND_LINES = 2 * len(_FROM_MEAN) + 3
_SLOTS = (_BAND_LINES + 2 * len(_FROM_LIMIT) + 1) * (_BAND_LINES + 1) * (len(_OF_RESISTANCE) + 1)
_MEAN_SOC, _IN_SERVICE = SUMMARY.index("mean_soc"), SUMMARY.index("active_fraction")


class Sampler:
    def __init__(self, model: Model, p: Parameters, horizon: int) -> None:
        scales = model.layout.scales
        self._model, self._horizon = model, horizon
        self._previewed = min(horizon, model.scenario.preview_steps) + 1
        self._constants = (p[:], (scales.power_w, scales.resistance_ohm, model.kelvin_per_unit), model.ocv)
        self._uneven_rows = np.flatnonzero(np.ptp(model.nominal, axis=1)).tolist()

    def read(self, observation: np.ndarray, belief: Belief) -> Reading:
        """As `Model.read`, with a column for each group. Row ACTIVE holds the groups' sizes."""
        model, steps = self._model, 1 + self._horizon / 2
        groups, sizes, seen = _group(*self._constants, model.nominal, observation, self._previewed, steps)

        def means(values: np.ndarray) -> np.ndarray:
            return np.bincount(groups, values)[1:] / sizes

        nominal = model.nominal[:, :1].repeat(len(sizes), axis=1)
        for row in self._uneven_rows:
            nominal[row] = means(model.nominal[row])
        if belief.soc_drift is not None and belief.heat_drift_w is not None:
            belief = belief._replace(
                soc_drift=means(belief.soc_drift), heat_drift_w=means(belief.heat_drift_w)
            )
        reading = model.read(seen, self._horizon, belief, nominal)
        reading.cells[ACTIVE] = sizes
        return reading


@jit_inline
def _look_ahead(
    units: tuple, nominal: np.ndarray, blocks: np.ndarray, current_a: float, steps: float
) -> np.ndarray:
    """Each cell's SoC, kelvin above ambient and relative resistance after so many steps at one current."""
    _, ohm, kelvin = units
    ahead = np.empty((3, blocks.shape[1]), np.float32)
    for j in range(blocks.shape[1]):
        ahead[SOC, j], ahead[TEMPERATURE, j] = advance_cell(
            blocks[SOC, j],
            blocks[TEMPERATURE, j] * kelvin,
            current_a,
            blocks[RESISTANCE, j] * ohm * current_a * current_a,
            steps * nominal[SOC_PER_AMP, j],
            0.0,
            nominal[COOLING, j],
            steps * nominal[KELVIN_PER_WATT, j],
        )
    for j in range(blocks.shape[1]):
        ahead[RESISTANCE, j] = blocks[RESISTANCE, j]
    return ahead


@jit_inline
def _grid(p: Parameters, ahead: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of the three, two rows of lines in no order; and its least and greatest value."""
    lines, extremes = np.empty((3, 2 * WIDTH), np.float32), np.empty((3, 2), np.float32)
    for axis in range(3):
        count, total, least, most = 0.0, 0.0, np.inf, -np.inf
        for j in range(len(active)):
            value, serving = np.float64(ahead[axis, j]), active[j] > 0.5
            count += 1.0 if serving else 0.0
            total += value if serving else 0.0
            least, most = (
                smaller(least, value if serving else 1e30),
                larger(most, value if serving else -1e30),
            )
        mean, own = total / max(count, 1.0), lines[axis]
        extremes[axis, 0], extremes[axis, 1] = least, most
        for k in range(len(own)):
            own[k] = mean * _OF_RESISTANCE[k] if axis == RESISTANCE and k < len(_OF_RESISTANCE) else np.inf
        if axis != RESISTANCE:
            band = p.soc_band if axis == SOC else p.temperature_band_k
            own[0], own[1], own[2] = mean, least + _TAIL * (most - least), most - _TAIL * (most - least)
            for k in range(len(_FROM_MEAN)):
                own[3 + 2 * k], own[4 + 2 * k] = mean - band * _FROM_MEAN[k], mean + band * _FROM_MEAN[k]
    for k in range(len(_FROM_LIMIT)):
        lines[SOC, _BAND_LINES + 2 * k] = p.soc_min + p.soc_band * _FROM_LIMIT[k]
        lines[SOC, _BAND_LINES + 2 * k + 1] = p.soc_max - p.soc_band * _FROM_LIMIT[k]
    return lines.reshape((6, WIDTH)), extremes


@jit_inline
def _assign(blocks: np.ndarray, ahead: np.ndarray, lines: np.ndarray, extremes: np.ndarray) -> tuple:
    """Each cell's group, from 1, or 0 if it is bypassed; and each group's sums of readings and its size."""
    groups, in_slot = np.empty(blocks.shape[1], np.int64), np.empty(_SLOTS, np.int64)
    sums = np.empty((_SLOTS + extremes.size + 1, ACTIVE + 1))
    for slot in range(_SLOTS):
        in_slot[slot] = 0
    last = claimed = 0
    for j in range(len(groups)):
        groups[j] = 0
        if not blocks[ACTIVE, j] > 0.5:
            continue
        slot = ends = 0
        for axis, size in ((SOC, 0), (TEMPERATURE, _BAND_LINES + 1), (RESISTANCE, len(_OF_RESISTANCE) + 1)):
            value = ahead[axis, j]
            below = count_below(load(lines, 2 * axis), value) + count_below(load(lines, 2 * axis + 1), value)
            slot = slot * size + below
            ends = 4 * ends + 2 * (value == extremes[axis, 0]) + (value == extremes[axis, 1])
        group, alone = in_slot[slot], ends & ~claimed  # The first cell at each extreme stays by itself.
        if alone or not group:
            group = last = last + 1
            sums[group, SOC] = sums[group, TEMPERATURE] = sums[group, RESISTANCE] = sums[group, ACTIVE] = 0.0
            claimed |= alone
            if not alone:
                in_slot[slot] = group
        groups[j] = group
        for row in range(ACTIVE):
            sums[group, row] += blocks[row, j]
        sums[group, ACTIVE] += 1.0
    return groups, sums[1 : last + 1]


@kernel
def _group(
    parameters: tuple,
    units: tuple,
    ocv: np.ndarray,
    nominal: np.ndarray,
    observation: np.ndarray,
    previewed: int,
    steps: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's group, the groups' sizes, and the observation of a pack of their mean cells."""
    p, n = Parameters(*parameters), nominal.shape[1]
    start, demand_w = len(observation) - READINGS * n, 0.0
    blocks = observation[start:].reshape((READINGS, n))
    for k in range(previewed):
        demand_w += observation[SUMMARY_SIZE + k] * units[0] / previewed
    volts = open_circuit(ocv, np.float64(observation[_MEAN_SOC]))[0]
    current_a = demand_w / max(volts * n * observation[_IN_SERVICE], 1e-6)
    ahead = _look_ahead(units, nominal, blocks, min(max(current_a, -p.charge_a), p.discharge_a), steps)
    lines, extremes = _grid(p, ahead, blocks[ACTIVE])
    groups, sums = _assign(blocks, ahead, lines, extremes)

    sizes, seen = np.empty(len(sums)), np.empty(start + READINGS * len(sums), np.float32)
    for k in range(start):
        seen[k] = observation[k]
    for group in range(len(sums)):
        sizes[group] = sums[group, ACTIVE]
        for row in range(READINGS):
            seen[start + row * len(sums) + group] = sums[group, row] / sizes[group] if row < CURRENT else 0.0
    return groups, sizes, seen
