"""The plain cells of docs/model.md in NumPy. It shares no code with the kernels.

The tests prove the kernels against it, and the benchmark times them against it. The last axis is the cells',
or θ's two parts; any axes before it are a batch.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from bess_gym.scenarios.nominal import graded_factors
from bess_gym.scenarios.scenario import Scenario


def _total(x: np.ndarray) -> np.ndarray:
    return x.sum(axis=-1, keepdims=True)


def onto_simplex(theta: ArrayLike) -> np.ndarray:
    clipped = np.clip(np.asarray(theta, float), 0, 1)
    return clipped - np.maximum(_total(clipped) - 1, 0) / 2


def _normalised_power(x: np.ndarray, exponent: float) -> np.ndarray:
    logs = exponent * np.log(np.maximum(x, 1e-9))
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / _total(weights)


def _bisect(rising: Callable[[np.ndarray], np.ndarray], target: np.ndarray) -> np.ndarray:
    """The least s with rising(s) ≥ target. It halves the range of asinh(s), so s may be of any size."""
    low, high = np.full(target.shape, -300.0), np.full(target.shape, 300.0)
    for _ in range(70):
        middle = (low + high) / 2
        short = rising(np.sinh(middle)) < target
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.sinh(high)


def _currents(
    u: np.ndarray, r: np.ndarray, request: tuple, lowest: np.ndarray, highest: np.ndarray, demand_w: float
) -> tuple[np.ndarray, np.ndarray]:
    """The currents offset + s·gain that would meet the demand, and those that the protection lets through."""
    offset, gain = request

    def power(i: np.ndarray) -> np.ndarray:
        return _total((u - r * i) * i)

    a, b, c = _total(r * gain**2), _total(gain * (u - 2 * r * offset)), demand_w - power(offset)
    square = b * b - 4 * a * c
    asked = offset + gain * np.where(square >= 0, 2 * c / (b + np.sqrt(abs(square))), b / (2 * a))
    if (square >= 0).all() and ((lowest <= asked) & (asked <= highest)).all():
        return asked, asked
    target = np.broadcast_to(np.clip(demand_w, power(lowest), power(highest)), a.shape)
    s = _bisect(lambda s: power(np.clip(offset + s * gain, lowest, highest)), target)
    i = np.where(demand_w >= power(highest), highest, np.clip(offset + s * gain, lowest, highest))
    return asked, np.where(demand_w <= power(lowest), lowest, i)


def _fall_per_soc(scenario: Scenario, q: np.ndarray, span: np.ndarray) -> np.ndarray:
    """How far the mean of u lies below u(q) while the SoC falls by `span`, over that span."""
    knots, volts = np.asarray(scenario.cells.ocv.soc), np.asarray(scenario.cells.ocv.volts)
    span = np.where(abs(span) > 1e-10, span, np.inf)[..., None]  # Nothing falls at rest.
    # The parts of the span at which each segment of the curve ends and begins.
    parts = np.clip((q[..., None] - knots) / span, 0, 1)
    return abs(np.diff(parts - parts**2 / 2)) @ (np.diff(volts) / np.diff(knots))


def _barrier(scenario: Scenario, q: np.ndarray, t: np.ndarray, asked: np.ndarray) -> np.ndarray:
    limits, bands, weights = scenario.limits, scenario.bands, scenario.barrier

    def psi(g: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, weights.sharpness * g).sum(axis=-1) / weights.sharpness

    load = np.maximum(asked / limits.discharge_current_a, -asked / limits.charge_current_a)
    return (
        weights.soc_band * psi(abs(q - q.mean(axis=-1, keepdims=True)) / bands.soc - 1)
        + weights.temperature_band * psi(abs(t - t.mean(axis=-1, keepdims=True)) / bands.temperature_k - 1)
        + weights.current * psi(load - 1)
        + weights.soc_limit * (psi((limits.soc_min - q) / bands.soc) + psi((q - limits.soc_max) / bands.soc))
    )


def step(
    scenario: Scenario,
    soc: ArrayLike,
    temperature_k: ArrayLike,
    resistance_ohm: ArrayLike,
    action: ArrayLike,
    demand_w: float,
    per_cell: bool = False,
) -> dict[str, np.ndarray]:
    """One step of any length, with every cell in service."""
    cells, limits, dt = scenario.cells, scenario.limits, scenario.step_s
    q, t, big_r = np.asarray(soc), np.asarray(temperature_k), np.asarray(resistance_ohm)
    u = np.interp(q, cells.ocv.soc, cells.ocv.volts)
    r = big_r + cells.converter_resistance_ohm
    coulombs = 3600 * np.asarray(cells.capacity_ah) * graded_factors(scenario)[0]

    if per_cell:
        fraction = np.clip(np.asarray(action, float), -1, 1)
        offset = fraction * np.where(fraction > 0, limits.discharge_current_a, limits.charge_current_a)
        gain = np.ones(offset.shape)
    else:
        first, second = np.split(onto_simplex(action), 2, axis=-1)
        shares = (
            first * _normalised_power(q, scenario.policy.soc_exponent * (1 if demand_w >= 0 else -1))
            + second * _normalised_power(t, -scenario.policy.temperature_exponent)
            + np.maximum(1 - first - second, 0) * _normalised_power(big_r, -1)
        )
        offset, gain = np.zeros(1), shares / u

    to_floor = np.clip((q - limits.soc_min) * coulombs / dt, 0, limits.discharge_current_a)
    lowest = np.clip((q - limits.soc_max) * coulombs / dt, -limits.charge_current_a, 0)
    ohms = r
    for _ in range(60):  # After the first second, the fall of u acts as a resistance that depends on i.
        asked, i = _currents(u, ohms, (offset, gain), lowest, np.minimum(to_floor, u / (2 * ohms)), demand_w)
        if dt <= 1:
            break
        better = r + _fall_per_soc(scenario, q, i * (dt - 1) / coulombs) * (dt - 1) / coulombs
        if abs((better - ohms) * i).max() < 1e-10:
            break
        ohms = better

    q = q - dt * i / coulombs
    k_per_w = np.asarray(cells.thermal_resistance_k_per_w)
    settled_k = cells.ambient_k + big_r * i**2 * k_per_w
    left = (1 - min(dt, 1) / (k_per_w * np.asarray(cells.heat_capacity_j_per_k))) ** max(dt, 1)
    t = settled_k + (t - settled_k) * left
    loss_w, delivered_w = (r * i**2).sum(axis=-1), ((u - ohms * i) * i).sum(axis=-1)
    cost = _barrier(scenario, q, t, asked) + scenario.barrier.unmet * abs(demand_w - delivered_w)
    return {
        "soc": q,
        "temperature_k": t,
        "current_a": i,
        "loss_w": loss_w,
        "delivered_w": delivered_w,
        "reward": -(loss_w + cost),
    }


def horizon_costs(
    scenario: Scenario,
    soc: np.ndarray,
    temperature_k: np.ndarray,
    resistance_ohm: np.ndarray,
    thetas: np.ndarray,
    demands_w: np.ndarray,
) -> np.ndarray:
    """h = J + B at each step for which θ is held: thetas (N, 2) in, costs (N, steps) out."""
    costs = []
    for demand_w in demands_w:
        after = step(scenario, soc, temperature_k, resistance_ohm, thetas, demand_w)
        soc, temperature_k = after["soc"], after["temperature_k"]
        costs.append(-after["reward"])
    return np.stack(costs, axis=-1)
