"""The resistive cells and the hardware of docs/model.md in NumPy. It shares no code with the kernels.

The tests prove the kernels against it, and the benchmark times them against it. The last axis is the cells',
or θ's two parts; any axes before it are a batch.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from bess_agents.benchmark import reference_hardware as hardware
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


def _unlimited(u: np.ndarray, r: np.ndarray, request: tuple, demand_w: ArrayLike) -> tuple:
    """The currents offset + s·gain that would meet the demand with no limits, and whether any would."""
    offset, gain = request
    a, b = _total(r * gain**2), _total(gain * (u - 2 * r * offset))
    c = demand_w - _total((u - r * offset) * offset)
    square = b * b - 4 * a * c
    s = np.where(square >= 0, 2 * c / (b + np.sqrt(abs(square))), b / (2 * a))
    return offset + gain * s, (square >= 0).all()


def _currents(
    scenario: Scenario,
    circuit: tuple,
    request: tuple,
    lowest: np.ndarray,
    highest: np.ndarray,
    demand_w: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The currents that are asked for, those that the protection lets through, and the hardware's watts."""
    u, r, big_r = circuit
    asked, is_real = _unlimited(u, r, request, demand_w)
    ideal = scenario.wiring != "series" and not (scenario.converter.standby_w or scenario.converter.drop_v)
    if ideal and is_real and ((lowest <= asked) & (asked <= highest)).all():
        return asked, asked, np.zeros(1)
    (offset, gain), ends = request, (-np.inf, np.inf)
    if scenario.wiring == "series":
        offset, ends = hardware.string_request(scenario, u, r, offset, lowest, highest)

    def outcome(s: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        s = np.clip(s, *ends)
        i = np.clip(offset + s * gain, lowest, highest)
        lost_w = _total(hardware.loss_w(scenario, u - r * i, big_r, i, s))
        return _total((u - r * i) * i) - lost_w, i, lost_w

    least_w, most_w = outcome(-1e200)[0], outcome(1e200)[0]
    s = _bisect(lambda s: outcome(s)[0], np.clip(demand_w, least_w, most_w))
    _, i, lost_w = outcome(np.where(demand_w >= most_w, 1e200, np.where(demand_w <= least_w, -1e200, s)))
    return _unlimited(u, r, (offset, gain), demand_w + lost_w)[0], i, lost_w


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


def _request(
    scenario: Scenario, state: tuple, u: np.ndarray, action: ArrayLike, demand_w: float, per_cell: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell is asked for offset + s·gain amperes."""
    (q, t, big_r), limits = state, scenario.limits
    if scenario.wiring == "series":
        return hardware.balancing_a(scenario, action if per_cell else 0 * q), np.ones(q.shape)
    if per_cell:
        fraction = np.clip(np.asarray(action, float), -1, 1)
        offset = fraction * np.where(fraction > 0, limits.discharge_current_a, limits.charge_current_a)
        return offset, np.ones(offset.shape)
    first, second = np.split(onto_simplex(action), 2, axis=-1)
    shares = (
        first * _normalised_power(q, scenario.policy.soc_exponent * (1 if demand_w >= 0 else -1))
        + second * _normalised_power(t, -scenario.policy.temperature_exponent)
        + np.maximum(1 - first - second, 0) * _normalised_power(big_r, -1)
    )
    return np.zeros(1), np.maximum(shares, 1e-100) / u


def step(
    scenario: Scenario,
    soc: ArrayLike,
    temperature_k: ArrayLike,
    resistance_ohm: ArrayLike,
    action: ArrayLike,
    demand_w: float,
    per_cell: bool = False,
) -> dict[str, np.ndarray]:
    """One step of any length, with every cell in service, and the same leak in each."""
    scenario = scenario.lumped
    cells, limits, dt = scenario.cells, scenario.limits, scenario.step_s
    q, t, big_r = np.asarray(soc), np.asarray(temperature_k), np.asarray(resistance_ohm)
    u = np.interp(q, cells.ocv.soc, cells.ocv.volts)
    r = big_r + (0.0 if scenario.wiring == "series" else cells.converter_resistance_ohm)
    coulombs = 3600 * np.asarray(cells.capacity_ah) * graded_factors(scenario)[0]
    request = _request(scenario, (q, t, big_r), u, action, demand_w, per_cell)

    to_floor = np.clip((q - limits.soc_min) * coulombs / dt, 0, limits.discharge_current_a)
    lowest = np.clip((q - limits.soc_max) * coulombs / dt, -limits.charge_current_a, 0)
    ohms = r
    for _ in range(60):  # After the first second, the fall of u acts as a resistance that depends on i.
        highest = np.minimum(to_floor, u / (2 * ohms))
        asked, i, hardware_w = _currents(scenario, (u, ohms, big_r), request, lowest, highest, demand_w)
        if dt <= 1:
            break
        better = r + _fall_per_soc(scenario, q, i * (dt - 1) / coulombs) * (dt - 1) / coulombs
        if abs((better - ohms) * i).max() < 1e-10:
            break
        ohms = better

    q = q - dt * i / coulombs
    t = hardware.temperatures_k(scenario, t, big_r * hardware.duty_and_square(scenario, big_r, i)[1])
    loss_w = (r * i**2).sum(axis=-1) + hardware_w[..., 0]
    delivered_w = ((u - ohms * i) * i).sum(axis=-1) - hardware_w[..., 0]
    if scenario.plant.self_discharge_per_month:
        leaked = np.minimum(scenario.plant.self_discharge_per_month * dt / (30 * 86400), q)
        volts = np.interp(q, cells.ocv.soc, cells.ocv.volts) - _fall_per_soc(scenario, q, leaked) * leaked
        q, loss_w = q - leaked, loss_w + (volts * leaked * coulombs / dt).sum(axis=-1)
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
