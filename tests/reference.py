"""The model of docs/model.md in plain NumPy. It shares no code with the kernels, and so proves them."""

import numpy as np


def onto_simplex(theta):
    theta = np.clip(np.asarray(theta, float), 0, 1)
    return theta - max(theta.sum() - 1, 0) / 2


def _normalised_power(x, exponent):
    logs = exponent * np.log(np.maximum(x, 1e-9))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _bisect(rising, target):
    low, high = -1.0, 1.0
    while rising(high) < target:
        high *= 2
    while rising(low) > target:
        low *= 2
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < target else (low, middle)
    return high


def step(scenario, soc, temperature_k, resistance_ohm, action, demand_w, per_cell=False):
    cells, limits, bands, weights = scenario.cells, scenario.limits, scenario.bands, scenario.barrier
    q, t, big_r, dt = np.array(soc), np.array(temperature_k), np.array(resistance_ohm), scenario.step_s
    u = np.interp(q, cells.ocv.soc, cells.ocv.volts)
    r = big_r + cells.converter_resistance_ohm
    coulombs = 3600 * np.array(cells.capacity_ah)

    if per_cell:
        fraction = np.clip(action, -1, 1)
        offset = fraction * np.where(fraction > 0, limits.discharge_current_a, limits.charge_current_a)
        gain = np.ones(len(q))
    else:
        first, second = onto_simplex(action)
        shares = (
            first * _normalised_power(q, scenario.policy.soc_exponent * (1 if demand_w >= 0 else -1))
            + second * _normalised_power(t, -scenario.policy.temperature_exponent)
            + max(1 - first - second, 0) * _normalised_power(big_r, -1)
        )
        offset, gain = np.zeros(len(q)), shares / u

    def power(i):
        return (u * i - r * i**2).sum()

    a, b, c = (r * gain**2).sum(), (gain * (u - 2 * r * offset)).sum(), demand_w - power(offset)
    asked = offset + gain * (2 * c / (b + np.sqrt(b * b - 4 * a * c)) if b * b >= 4 * a * c else b / (2 * a))

    highest = np.clip(
        (q - limits.soc_min) * coulombs / dt, 0, np.minimum(limits.discharge_current_a, u / (2 * r))
    )
    lowest = np.clip((q - limits.soc_max) * coulombs / dt, -limits.charge_current_a, 0)
    if demand_w >= power(highest):
        i = highest
    elif demand_w <= power(lowest):
        i = lowest
    else:
        s = _bisect(lambda s: power(np.clip(offset + s * gain, lowest, highest)), demand_w)
        i = np.clip(offset + s * gain, lowest, highest)

    q = q - dt * i / coulombs
    cooling_w = (t - cells.ambient_k) / np.array(cells.thermal_resistance_k_per_w)
    t = t + dt * (big_r * i**2 - cooling_w) / np.array(cells.heat_capacity_j_per_k)

    def psi(g):
        return np.logaddexp(0, weights.sharpness * g).sum() / weights.sharpness

    loss_w = (r * i**2).sum()
    barrier = (
        weights.soc_band * psi(abs(q - q.mean()) / bands.soc - 1)
        + weights.temperature_band * psi(abs(t - t.mean()) / bands.temperature_k - 1)
        + weights.current
        * psi(np.maximum(asked / limits.discharge_current_a, -asked / limits.charge_current_a) - 1)
        + weights.soc_limit * (psi((limits.soc_min - q) / bands.soc) + psi((q - limits.soc_max) / bands.soc))
        + weights.unmet * abs(demand_w - power(i))
    )
    return {
        "soc": q,
        "temperature_k": t,
        "current_a": i,
        "loss_w": loss_w,
        "delivered_w": power(i),
        "reward": -(loss_w + barrier),
    }


def horizon_costs(scenario, state, theta, demands_w):
    soc, temperature_k, costs = state.soc, state.temperature_k, []
    for demand_w in demands_w:
        after = step(scenario, soc, temperature_k, state.resistance_ohm, theta, demand_w)
        soc, temperature_k = after["soc"], after["temperature_k"]
        costs.append(-after["reward"])
    return np.array(costs)
