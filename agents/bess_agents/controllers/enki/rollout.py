"""The planner's prediction: the cost of holding θ over a horizon, for 16 members at a time.

It applies the equations of the plant, with five approximations whose error the tests bound:
- float32, on SoC and temperature taken relative to the pack's means at the start;
- the shares are held for a stage: a few steps in one direction, over which they can hardly change;
- 1/u is a straight line about where each cell would be under equal sharing, in place of the table;
- the fall of u during a long step is a resistance, fitted at the current of equal sharing;
- a barrier term is skipped where it is below e^-16 for all 16 members.
"""

from typing import Any

import numpy as np

from bess_agents.controllers.enki.outlook import Outlook
from bess_gym.jit.compiler import jit_inline, shared_kernel
from bess_gym.jit.lanes import WIDTH, any_above, broadcast, load, store
from bess_gym.physics.equations import Number, advance_cell, balance, delivered, most_charge, most_discharge
from bess_gym.task.barrier import softplus
from bess_gym.task.parameters import Parameters
from bess_gym.task.sharing import SOC_FLOOR, onto_simplex, weight

_BARRIER_CUTOFF = 16.0
_LEAST_SHARE = 1e-15  # Its square must not underflow.
_MOST_PASSES = 64
_CHUNK = 256  # Sums are taken in chunks, or float32 would lose them in a large pack.


@jit_inline
def _add_ramp(total: Number, count: float, z: Number) -> Number:
    if not any_above(z, -_BARRIER_CUTOFF):
        return total
    return total + count * (softplus(z) if any_above(_BARRIER_CUTOFF, abs(z)) else max(z, 0.0))


@jit_inline
def _inverse_volts(source: Any, soc: Number, least: float) -> Number:
    return max(source.level + source.tilt * soc, least)


@jit_inline
def _weigh(p: Parameters, o: Outlook, k: int, state: tuple, extremes: tuple) -> tuple:
    """Store each cell's weights by SoC and by temperature, and return their sums."""
    socs, temperatures, by_soc, by_temperature = state
    emptiest, fullest, coolest = extremes
    emptiest, coolest = max(emptiest + o.soc, SOC_FLOOR), coolest + o.temperature_k
    per_fullest = 1 / max(fullest + o.soc, SOC_FLOOR)
    discharging = o.steps[k].demand_w >= 0
    soc_sum = temperature_sum = broadcast(0.0)
    for start in range(0, len(socs), _CHUNK):
        soc_part = temperature_part = broadcast(0.0)
        for j in range(start, min(start + _CHUNK, len(socs))):
            soc = max(load(socs, j) + o.soc, SOC_FLOOR)
            first = weight(soc * per_fullest if discharging else emptiest / soc, p.soc_exponent)
            second = weight(coolest / (load(temperatures, j) + o.temperature_k), p.temperature_exponent)
            store(by_soc, j, first)
            store(by_temperature, j, second)
            soc_part += o.table[j].count * first
            temperature_part += o.table[j].count * second
        soc_sum += soc_part
        temperature_sum += temperature_part
    return soc_sum, temperature_sum


@jit_inline
def _blend(o: Outlook, stage: int, state: tuple, first: Number, second: Number, third: Number) -> tuple:
    """Replace the weights by SoC with gains w/u. Return Σ r·gain² for power and loss, and the top gain."""
    socs, _, gains, by_temperature = state
    curvature = loss = largest = broadcast(0.0)
    for start in range(0, len(socs), _CHUNK):
        curvature_part = loss_part = broadcast(0.0)
        for j in range(start, min(start + _CHUNK, len(socs))):
            row, source = o.table[j], o.sources[stage * len(socs) + j]
            share = first * load(gains, j) + second * load(by_temperature, j)
            share = max(share + third * row.conductance, _LEAST_SHARE)
            gain = share * _inverse_volts(source, load(socs, j), o.least_inverse_volts)
            store(gains, j, gain)
            curvature_part += row.count * source.ohms * gain * gain
            loss_part += row.count * row.ohms * gain * gain
            largest = max(largest, gain)
        curvature += curvature_part
        loss += loss_part
    return curvature, loss, largest


@jit_inline
def _most(p: Parameters, sign: float, soc: Number, soc_per_amp: float, volts: Number, ohms: float) -> Number:
    return most_discharge(p, soc, soc_per_amp, volts, ohms) if sign > 0 else most_charge(p, soc, soc_per_amp)


@jit_inline
def _protect(p: Parameters, o: Outlook, k: int, state: tuple, scale: Number) -> tuple:
    """Raise |s| as cells saturate. Store the currents, and return the loss and the unmet watts."""
    socs, _, gains, currents = state
    demand_w, first = o.steps[k].demand_w, o.steps[k].stage * len(socs)
    sign = 1.0 if demand_w >= 0 else -1.0
    was_free, each_w = broadcast(-1.0), demand_w / o.n_cells
    for _ in range(_MOST_PASSES):
        gap_w = slope = curvature = loss_w = free_cells = broadcast(0.0)
        for j in range(len(socs)):
            row, source = o.table[j], o.sources[first + j]
            soc, gain, ohms = load(socs, j), load(gains, j), np.float64(source.ohms)
            volts = 1 / _inverse_volts(source, soc, o.least_inverse_volts)
            most = min(_most(p, sign, soc + o.soc, np.float64(row.soc_per_amp), volts, ohms), source.most_a)
            asked = abs(scale) * gain
            current, free = sign * min(asked, most), asked < most
            store(currents, j, current)
            gap_w += row.count * (each_w - delivered(volts, ohms, current))
            loss_w += row.count * row.ohms * current * current
            slope += free * row.count * gain * (volts - 2 * ohms * current)
            curvature += free * row.count * gain * gain * ohms
            free_cells += free
        if not any_above(abs(free_cells - was_free), 0.0):
            break
        was_free = free_cells
        scale += min(free_cells, 1.0) * balance(max(slope, _LEAST_SHARE), max(curvature, 1e-35), gap_w)
    return loss_w, (broadcast(1e-4 * abs(demand_w)) < abs(gap_w)) * abs(gap_w)  # A smaller gap is rounding.


@jit_inline
def _advance(o: Outlook, state: tuple, scale: Number, gains: np.ndarray) -> tuple:
    """Pass the currents scale·gain for a step. Return the new means and extremes."""
    socs, temperatures, _, _ = state
    soc_sum = temperature_sum = broadcast(0.0)
    emptiest = coolest = broadcast(np.inf)
    fullest = hottest = broadcast(-np.inf)
    for start in range(0, len(socs), _CHUNK):
        soc_part = temperature_part = broadcast(0.0)
        for j in range(start, min(start + _CHUNK, len(socs))):
            row, current = o.table[j], scale * load(gains, j)
            heat_w, count = row.resistance * current * current, row.count
            coefficients = (row.soc_per_amp, row.ambient, row.cooling, row.kelvin_per_watt)
            soc, temperature = advance_cell(
                load(socs, j), load(temperatures, j), current, heat_w, *coefficients
            )
            store(socs, j, soc)
            store(temperatures, j, temperature)
            soc_part += count * soc
            temperature_part += count * temperature
            emptiest, fullest = min(emptiest, soc), max(fullest, soc)
            coolest, hottest = min(coolest, temperature), max(hottest, temperature)
        soc_sum += soc_part
        temperature_sum += temperature_part
    return soc_sum / o.n_cells, emptiest, fullest, temperature_sum / o.n_cells, coolest, hottest


@jit_inline
def _barrier(
    p: Parameters, o: Outlook, values: np.ndarray, centre: Number, per_unit: Number, deviation: Number
) -> Number:
    """Σψ(|x − centre|·per_unit − 1). No |x − centre| is above `deviation`, which often settles it."""
    total, steepness = broadcast(0.0), p.sharpness * per_unit
    if any_above(deviation * steepness - p.sharpness, -_BARRIER_CUTOFF):
        for j in range(len(values)):
            total = _add_ramp(
                total, o.table[j].count, abs(load(values, j) - centre) * steepness - p.sharpness
            )
    return total / p.sharpness


@jit_inline
def _soc_limit_barrier(
    p: Parameters, o: Outlook, socs: np.ndarray, emptiest: Number, fullest: Number
) -> Number:
    floor, ceiling, steepness = p.soc_min - o.soc, p.soc_max - o.soc, p.sharpness / p.soc_band
    total = broadcast(0.0)
    if any_above(max(floor - emptiest, fullest - ceiling) * steepness, -_BARRIER_CUTOFF):
        for j in range(len(socs)):
            soc = load(socs, j)
            total = _add_ramp(total, o.table[j].count, (floor - soc) * steepness)
            total = _add_ramp(total, o.table[j].count, (soc - ceiling) * steepness)
    return total / p.sharpness


@jit_inline
def _roll(p: Parameters, o: Outlook, first: Number, second: Number, state: tuple, costs: np.ndarray) -> None:
    socs, temperatures, gains, currents = state
    curvature = loss = largest = broadcast(0.0)
    emptiest, fullest, coolest = broadcast(np.inf), broadcast(-np.inf), broadcast(np.inf)
    for j in range(len(socs)):
        soc, temperature = broadcast(o.table[j].soc), broadcast(o.table[j].temperature)
        store(socs, j, soc)
        store(temperatures, j, temperature)
        emptiest, fullest, coolest = min(emptiest, soc), max(fullest, soc), min(coolest, temperature)
    third = max(1 - first - second, 0.0)

    for k in range(len(o.steps)):
        stage, demand_w = o.steps[k].stage, o.steps[k].demand_w
        if k == 0 or stage != o.steps[k - 1].stage:
            soc_sum, temperature_sum = _weigh(p, o, k, state, (emptiest, fullest, coolest))
            curvature, loss, largest = _blend(
                o, stage, state, first / soc_sum, second / temperature_sum, third
            )
        scale = balance(broadcast(o.steps[k].sag), curvature, broadcast(demand_w))

        sign = 1.0 if demand_w >= 0 else -1.0
        per_limit = abs(scale) / (p.discharge_a if sign > 0 else p.charge_a)
        cost = p.current_weight * _barrier(p, o, gains, broadcast(0.0), per_limit, largest)
        tightest = o.soc + (emptiest if sign > 0 else fullest)
        safe_a = _most(p, sign, tightest, o.most_soc_per_amp, broadcast(o.least_volts), o.most_ohms)
        safe_a = min(safe_a, o.least_discharge_a if sign > 0 else o.least_charge_a)
        if any_above(abs(scale) * largest, safe_a):
            loss_w, unmet_w = _protect(p, o, k, state, scale)
            cost += loss_w + p.unmet_weight * unmet_w
            scale, pattern = broadcast(1.0), currents
        else:
            cost += loss * scale * scale
            pattern = gains

        soc, emptiest, fullest, temperature, coolest, hottest = _advance(o, state, scale, pattern)
        deviation = max(fullest - soc, soc - emptiest)
        cost += o.soc_weight * _barrier(p, o, socs, soc, broadcast(1 / p.soc_band), deviation)
        deviation, per_band = (
            max(hottest - temperature, temperature - coolest),
            broadcast(1 / p.temperature_band_k),
        )
        cost += p.temperature_weight * _barrier(p, o, temperatures, temperature, per_band, deviation)
        cost += p.soc_limit_weight * _soc_limit_barrier(p, o, socs, emptiest, fullest)
        store(costs, k, cost)


@shared_kernel
def roll_out(thetas: np.ndarray, model: tuple[Parameters, Outlook]) -> np.ndarray:
    """h = J + B for each θ and step: thetas (N, 2) in, costs (N, steps) out."""
    p, outlook = model
    n, steps = len(outlook.table), len(outlook.steps)
    costs = np.empty((len(thetas), steps))
    # A row that straddles two cache lines would halve the speed of loads and stores.
    size = 4 * n + steps + 2
    memory = np.empty((size + 1) * WIDTH, np.float32)
    skip = (-memory.ctypes.data % 64) // 4
    rows = memory[skip : skip + size * WIDTH].reshape((size, WIDTH))
    state = (rows[:n], rows[n : 2 * n], rows[2 * n : 3 * n], rows[3 * n : 4 * n])
    block, block_costs = rows[4 * n : 4 * n + 2], rows[4 * n + 2 :]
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
