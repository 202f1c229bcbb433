"""The planner's prediction: the cost of holding θ over a horizon, for 16 members at a time.

It applies the laws of the plant, with four approximations whose error the tests bound:
- float32, on SoC and temperature taken relative to the pack's means at the start;
- the shares are held for a stage: a few steps in one direction, over which they can hardly change;
- 1/u is a straight line about where each cell would be under equal sharing, in place of the table;
- a barrier term is skipped where it is below e^-16 for all 16 members.
"""

import numpy as np

from bess_agents.controllers.enki.lanes import WIDTH, any_above, load, spread, store
from bess_agents.controllers.enki.outlook import Outlook
from bess_gym.physics.compiler import inline, kernel
from bess_gym.physics.laws import (
    SOC_FLOOR,
    Number,
    balance,
    delivered,
    most_charge,
    most_discharge,
    onto_simplex,
    softplus,
    warming,
    weight,
)
from bess_gym.physics.parameters import (
    Parameters,
)

_FAR = 16.0
_LEAST_SHARE = 1e-15  # Its square must not underflow.
_MOST_PASSES = 64
_CHUNK = 256  # Sums are taken in chunks, or float32 would lose them in a large pack.


@inline
def _ramp(z: Number) -> Number:
    if not any_above(z, -_FAR):
        return spread(0.0)
    return softplus(z) if any_above(_FAR, abs(z)) else max(z, 0.0)


@inline
def _inverse_volts(o: Outlook, stage: int, j: int, soc: Number) -> Number:
    return max(o.lines[stage, j, 0] + o.lines[stage, j, 1] * soc, o.least_inverse_volts)


@inline
def _weigh(p: Parameters, o: Outlook, k: int, state: tuple, extremes: tuple) -> tuple:
    """Store each cell's weights by SoC and by temperature, and return their sums."""
    socs, temperatures, by_soc, by_temperature = state
    emptiest, fullest, coolest = extremes
    emptiest, coolest = max(emptiest + o.soc, SOC_FLOOR), coolest + o.temperature_k
    per_fullest = 1 / max(fullest + o.soc, SOC_FLOOR)
    discharging = o.demand_w[k] >= 0
    soc_sum = temperature_sum = spread(0.0)
    for start in range(0, len(socs), _CHUNK):
        soc_part = temperature_part = spread(0.0)
        for j in range(start, min(start + _CHUNK, len(socs))):
            soc = max(load(socs, j) + o.soc, SOC_FLOOR)
            first = weight(soc * per_fullest if discharging else emptiest / soc, p.soc_exponent)
            second = weight(coolest / (load(temperatures, j) + o.temperature_k), p.temperature_exponent)
            store(by_soc, j, first)
            store(by_temperature, j, second)
            soc_part += first
            temperature_part += second
        soc_sum += soc_part
        temperature_sum += temperature_part
    return soc_sum, temperature_sum


@inline
def _blend(o: Outlook, stage: int, state: tuple, first: Number, second: Number, third: Number) -> tuple:
    """Replace the weights by SoC with the gains w/u. Return Σ r·gain², and the largest gain."""
    socs, _, gains, by_temperature = state
    curvature = largest = spread(0.0)
    for start in range(0, len(socs), _CHUNK):
        part = spread(0.0)
        for j in range(start, min(start + _CHUNK, len(socs))):
            share = first * load(gains, j) + second * load(by_temperature, j)
            share = max(share + third * o.table[j].conductance, _LEAST_SHARE)
            gain = share * _inverse_volts(o, stage, j, load(socs, j))
            store(gains, j, gain)
            part += o.table[j].ohms * gain * gain
            largest = max(largest, gain)
        curvature += part
    return curvature, largest


@inline
def _most(p: Parameters, sign: float, soc: Number, soc_per_amp: float, volts: Number, ohms: float) -> Number:
    return most_discharge(p, soc, soc_per_amp, volts, ohms) if sign > 0 else most_charge(p, soc, soc_per_amp)


@inline
def _protect(p: Parameters, o: Outlook, k: int, state: tuple, scale: Number) -> tuple:
    """Raise |s| as cells saturate. Store the currents, and return the loss and the unmet watts."""
    socs, _, gains, currents = state
    demand_w = o.demand_w[k]
    sign = 1.0 if demand_w >= 0 else -1.0
    was_free = spread(-1.0)
    for _ in range(_MOST_PASSES):
        gap_w = slope = curvature = loss_w = free_cells = spread(0.0)
        for j in range(len(socs)):
            soc, gain, ohms = load(socs, j), load(gains, j), o.table[j].ohms
            volts = 1 / _inverse_volts(o, o.stages[k], j, soc)
            most = _most(p, sign, soc + o.soc, o.table[j].soc_per_amp, volts, ohms)
            asked = abs(scale) * gain
            current, free = sign * min(asked, most), asked < most
            store(currents, j, current)
            gap_w += demand_w / len(socs) - delivered(volts, ohms, current)
            loss_w += ohms * current * current
            slope += free * gain * (volts - 2 * ohms * current)
            curvature += free * gain * gain * ohms
            free_cells += free
        if not any_above(abs(free_cells - was_free), 0.0):
            break
        was_free = free_cells
        scale += min(free_cells, 1.0) * balance(max(slope, _LEAST_SHARE), max(curvature, 1e-35), gap_w)
    return loss_w, (spread(1e-4 * abs(demand_w)) < abs(gap_w)) * abs(gap_w)  # A smaller gap is rounding.


@inline
def _advance(p: Parameters, o: Outlook, state: tuple, scale: Number, gains: np.ndarray) -> tuple:
    """Pass the currents scale·gain for a step. Return the new means and extremes."""
    socs, temperatures, _, _ = state
    soc_sum = temperature_sum = spread(0.0)
    emptiest = coolest = spread(np.inf)
    fullest = hottest = spread(-np.inf)
    above_ambient_k = o.temperature_k - p.ambient_k
    for start in range(0, len(socs), _CHUNK):
        soc_part = temperature_part = spread(0.0)
        for j in range(start, min(start + _CHUNK, len(socs))):
            current, temperature = scale * load(gains, j), load(temperatures, j)
            soc = load(socs, j) - current * o.table[j].soc_per_amp
            heat_w = o.table[j].resistance * current * current
            cooling, kelvin_per_watt = o.table[j].cooling, o.table[j].kelvin_per_watt
            temperature += warming(heat_w, temperature + above_ambient_k, cooling, kelvin_per_watt)
            store(socs, j, soc)
            store(temperatures, j, temperature)
            soc_part += soc
            temperature_part += temperature
            emptiest, fullest = min(emptiest, soc), max(fullest, soc)
            coolest, hottest = min(coolest, temperature), max(hottest, temperature)
        soc_sum += soc_part
        temperature_sum += temperature_part
    return soc_sum / len(socs), emptiest, fullest, temperature_sum / len(socs), coolest, hottest


@inline
def _barrier(p: Parameters, values: np.ndarray, centre: Number, per_unit: Number, reach: Number) -> Number:
    """Σψ(|x − centre|·per_unit − 1). No |x − centre| is above `reach`, which often settles it."""
    total, steepness = spread(0.0), p.sharpness * per_unit
    if any_above(reach * steepness - p.sharpness, -_FAR):
        for j in range(len(values)):
            total += _ramp(abs(load(values, j) - centre) * steepness - p.sharpness)
    return total / p.sharpness


@inline
def _soc_limit_barrier(
    p: Parameters, o: Outlook, socs: np.ndarray, emptiest: Number, fullest: Number
) -> Number:
    floor, ceiling, steepness = p.soc_min - o.soc, p.soc_max - o.soc, p.sharpness / p.soc_band
    total = spread(0.0)
    if any_above(max(floor - emptiest, fullest - ceiling) * steepness, -_FAR):
        for j in range(len(socs)):
            soc = load(socs, j)
            total += _ramp((floor - soc) * steepness) + _ramp((soc - ceiling) * steepness)
    return total / p.sharpness


@inline
def _roll(p: Parameters, o: Outlook, first: Number, second: Number, state: tuple, costs: np.ndarray) -> None:
    socs, temperatures, gains, currents = state
    curvature = largest = spread(0.0)
    emptiest, fullest, coolest = spread(np.inf), spread(-np.inf), spread(np.inf)
    for j in range(len(socs)):
        soc, temperature = spread(o.table[j].soc), spread(o.table[j].temperature)
        store(socs, j, soc)
        store(temperatures, j, temperature)
        emptiest, fullest, coolest = min(emptiest, soc), max(fullest, soc), min(coolest, temperature)
    third = max(1 - first - second, 0.0)

    for k in range(len(o.demand_w)):
        stage = o.stages[k]
        if k == 0 or stage != o.stages[k - 1]:
            soc_sum, temperature_sum = _weigh(p, o, k, state, (emptiest, fullest, coolest))
            curvature, largest = _blend(o, stage, state, first / soc_sum, second / temperature_sum, third)
        scale = balance(spread(o.sag[k]), curvature, spread(o.demand_w[k]))

        sign = 1.0 if o.demand_w[k] >= 0 else -1.0
        per_limit = abs(scale) / (p.discharge_a if sign > 0 else p.charge_a)
        cost = p.current_weight * _barrier(p, gains, spread(0.0), per_limit, largest)
        tightest = o.soc + (emptiest if sign > 0 else fullest)
        safe_a = _most(p, sign, tightest, o.most_soc_per_amp, spread(o.least_volts), o.most_ohms)
        if any_above(abs(scale) * largest, safe_a):
            loss_w, unmet_w = _protect(p, o, k, state, scale)
            cost += loss_w + p.unmet_weight * unmet_w
            scale, pattern = spread(1.0), currents
        else:
            cost += curvature * scale * scale
            pattern = gains

        soc, emptiest, fullest, temperature, coolest, hottest = _advance(p, o, state, scale, pattern)
        reach = max(fullest - soc, soc - emptiest)
        cost += p.soc_weight * _barrier(p, socs, soc, spread(1 / p.soc_band), reach)
        reach, per_band = max(hottest - temperature, temperature - coolest), spread(1 / p.temperature_band_k)
        cost += p.temperature_weight * _barrier(p, temperatures, temperature, per_band, reach)
        cost += p.soc_limit_weight * _soc_limit_barrier(p, o, socs, emptiest, fullest)
        store(costs, k, cost)


@kernel
def roll_out(thetas: np.ndarray, model: tuple[Parameters, Outlook]) -> np.ndarray:
    """h = J + B for each θ and step: thetas (N, 2) in, costs (N, steps) out."""
    p, outlook = model
    n, steps = len(outlook.table), len(outlook.demand_w)
    costs = np.empty((len(thetas), steps))
    # A row that straddles two cache lines would halve the speed of loads and stores.
    memory = np.empty((4 * n + 1) * WIDTH, np.float32)
    skip = (-memory.ctypes.data % 64) // 4
    rows = memory[skip : skip + 4 * n * WIDTH].reshape(4, n, WIDTH)
    state = (rows[0], rows[1], rows[2], rows[3])
    block, block_costs = np.empty((2, WIDTH), np.float32), np.empty((steps, WIDTH), np.float32)
    for start in range(0, len(thetas), WIDTH):
        count = min(WIDTH, len(thetas) - start)
        for lane in range(WIDTH):
            member = start + min(lane, count - 1)
            block[0, lane], block[1, lane] = onto_simplex(thetas[member, 0], thetas[member, 1])
        _roll(p, outlook, load(block, 0), load(block, 1), state, block_costs)
        for lane in range(count):
            for k in range(steps):
                costs[start + lane, k] = block_costs[k, lane]
    return costs
