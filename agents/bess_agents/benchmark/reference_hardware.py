"""The converters, balancers and heat flow of docs/hardware.md, for the NumPy model in reference.py."""

import numpy as np
from numpy.typing import ArrayLike

from bess_gym.scenarios.scenario import Scenario


def duty_and_square(scenario: Scenario, cell_ohm: np.ndarray, i: np.ndarray) -> tuple[ArrayLike, np.ndarray]:
    """The share of the time that each converter switches, and the mean square of its cell's current."""
    converter, limits = scenario.converter, scenario.limits
    if scenario.wiring == "series" or not (converter.burst and converter.standby_w):
        return 1.0, i**2
    best_a = np.sqrt(converter.standby_w / (cell_ohm + scenario.cells.converter_resistance_ohm))
    burst_a = np.minimum(best_a, np.where(i > 0, limits.discharge_current_a, limits.charge_current_a))
    duty = np.minimum(1, abs(i) / burst_a)
    return duty, i**2 / np.where(duty > 0, duty, 1)


def loss_w(
    scenario: Scenario, volts: np.ndarray, cell_ohm: np.ndarray, i: np.ndarray, s: ArrayLike
) -> np.ndarray:
    """What each cell's hardware loses besides r·i². In a string, s is the string's current."""
    if scenario.wiring == "series":
        b, eta = i - s, scenario.balancer.efficiency
        given_a = np.where(b > 0, eta * b, b / eta) if scenario.balancer.kind == "active" else 0.0
        return volts * (b - given_a)
    converter, (duty, square) = scenario.converter, duty_and_square(scenario, cell_ohm, i)
    idle_w = converter.standby_w * np.asarray(duty) + converter.sleep_w * (1 - np.asarray(duty))
    return (
        idle_w
        + converter.drop_v * abs(i)
        + (cell_ohm + scenario.cells.converter_resistance_ohm) * (square - i**2)
    )


def balancing_a(scenario: Scenario, action: ArrayLike) -> np.ndarray:
    kind, most_a = scenario.balancer.kind, scenario.balancer.current_a or 0.0
    return np.clip(np.asarray(action, float), -1 if kind == "active" else 0, 1 if kind else 0) * most_a


def string_request(
    scenario: Scenario, u: np.ndarray, r: np.ndarray, b: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> tuple[np.ndarray, tuple[float, float]]:
    """The balancing currents that the protection leaves, and the range of the string's current. One pack."""

    def ends() -> tuple[float, float]:
        return (lowest - b.clip(0)).max(), (highest - b.clip(None, 0)).min()

    def power_w(string_a: float) -> float:
        i = np.clip(string_a + b, lowest, highest)
        return ((u - r * i) * i - loss_w(scenario, u - r * i, r, i, string_a)).sum()

    if power_w(ends()[1]) < -1e-12:
        b = b.clip(0)
    if power_w(ends()[0]) > 1e-12:
        b = b.clip(None, 0)
    return b, ends()


def temperatures_k(scenario: Scenario, start_k: np.ndarray, heat_w: np.ndarray) -> np.ndarray:
    """After one step, which is that many forward Euler steps of 1 s. With heat flow, a whole number."""
    cells, dt, conductance = scenario.cells, scenario.step_s, scenario.plant.neighbour_conductance_w_per_k
    cooling = 1 / np.asarray(cells.thermal_resistance_k_per_w)
    per_watt = min(dt, 1) / np.asarray(cells.heat_capacity_j_per_k)
    if not conductance:
        settled_k = cells.ambient_k + heat_w / cooling
        return settled_k + (start_k - settled_k) * (1 - cooling * per_watt) ** max(dt, 1)
    eye = np.eye(scenario.n_cells)
    links = np.diff(eye, axis=0)
    matrix = cooling * eye + conductance * links.T @ links
    settled_k = cells.ambient_k + heat_w @ np.linalg.inv(matrix)
    return settled_k + (start_k - settled_k) @ np.linalg.matrix_power(
        eye - matrix * per_watt, round(max(dt, 1))
    )
