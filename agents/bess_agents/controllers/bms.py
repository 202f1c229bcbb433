"""How a battery management system balances a string: by voltage, near the top, and not in discharge.

The thresholds are those of LibreSolar's firmware. θ holds them in kV, so that a module's fit too:
the voltage from which it balances, and the difference that it tolerates.
"""

import numpy as np

from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.scenarios.sanity import fitting_ageing_model
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.rule import Rule
from bess_gym.task.rule_readings import RuleReadings

DIFFERENCE_V = 0.010
_START_V = {"lfp": 3.30, "nmc": 3.80}
_KV = 1000.0


def start_v(scenario: Scenario) -> float:
    """The voltage of one cell from which it is balanced: its chemistry's, if the cell gets there."""
    limits, ocv = scenario.limits, scenario.cells.ocv
    places = limits.soc_min + (limits.soc_max - limits.soc_min) * np.array([0.2, 0.8, 0.99])
    low_v, high_v, top_v = np.interp(places, ocv.soc, ocv.volts)
    usual_v = _START_V[fitting_ageing_model(scenario)]
    return usual_v if low_v < usual_v < top_v else float(high_v)


def thresholds(scenario: Scenario) -> np.ndarray:
    """The θ of both rules, of shape (2,)."""
    return np.array([start_v(scenario), DIFFERENCE_V]) * scenario.cells.in_series / _KV


@jit_inline
def _balance(theta: np.ndarray, r: RuleReadings, both_ways: bool) -> np.ndarray:
    n = len(r.soc)
    action = np.zeros(n)
    if r.demand_w > 0:
        return action
    string_a = r.current_a.sum() / n
    lowest, top_v, mean_v = 0, 0.0, 0.0
    for j in range(n):  # A BMS pauses its balancers while it measures.
        action[j] = r.voltage_v[j] + r.resistance_ohm[j] * (r.current_a[j] - string_a)
        lowest, top_v = j if action[j] < action[lowest] else lowest, max(top_v, action[j])
        mean_v += action[j] / n
    lowest_v, from_v, tolerated_v = action[lowest], theta[0] * _KV, theta[1] * _KV
    for j in range(n):
        if both_ways:
            wanted = top_v > max(from_v, lowest_v + tolerated_v) and abs(action[j] - mean_v) > tolerated_v / 2
            sign, gap = np.sign(action[j] - mean_v), r.soc[j] - r.mean_soc
        else:
            wanted = action[j] > max(from_v, lowest_v + tolerated_v)
            sign, gap = 1.0, r.soc[j] - r.soc[lowest]
        # Within a long step, it would switch off once the cell is level.
        needed_a = abs(gap) * r.capacity_ah[j] * 3600 / r.settings.step_s
        action[j] = sign * min(needed_a / r.settings.balancer_current_a, 1.0) if wanted else 0.0
    return action


@kernel
def passive(theta: np.ndarray, r: RuleReadings) -> np.ndarray:
    """Bleed each cell that is above the starting voltage, and too far above the lowest cell."""
    return _balance(theta, r, False)


@kernel
def active(theta: np.ndarray, r: RuleReadings) -> np.ndarray:
    """Once the highest cell is such a one, move charge from the cells above the mean to those below."""
    return _balance(theta, r, True)


RULES = {"passive": Rule(passive, 2), "active": Rule(active, 2)}
