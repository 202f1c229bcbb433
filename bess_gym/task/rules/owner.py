"""The rule "owner": serve the most energy for the least loss and wear, with converters or a balancer.

It starts as what an owner would otherwise do: equal currents on converters, and levelling SoC on a balancer.
docs/rules.md lists the parameters.
"""

import math

import numpy as np

from bess_gym.jit.compiler import jit_inline, kernel
from bess_gym.task.rule import Rule
from bess_gym.task.rule_readings import RuleReadings

_MOST_RATE_PER_H = 12.0  # at which converters close a gap in charge
_MOST_DEAD_BAND = 0.05  # of SoC
_MOST_OFFSET = 0.1  # of SoC, for a standard deviation of health
_MOST_RELIEF = 0.25  # of the pack's current, likewise
_LEAST_HEALTH_SPREAD = 0.002  # Smaller differences of health are not told apart.


@jit_inline
def _mean(values: np.ndarray, active: np.ndarray) -> float:
    total = count = 0.0
    for j in range(len(values)):
        total, count = total + active[j] * values[j], count + active[j]
    return total / count


@jit_inline
def _surplus_ah(theta: np.ndarray, r: RuleReadings, health: np.ndarray, out: np.ndarray) -> None:
    """The charge that each cell should give up. `health` is in standard deviations from the mean.

    Cells are lined up by their charge from an anchor. At the mean SoC, that levels their SoC. At the limit
    ahead, it makes cells of any capacity arrive there together.
    """
    s = r.settings
    is_passive = s.balancer_current_a > 0 and s.balancer_efficiency == 0
    is_filling = r.demand_w < 0 or (r.demand_w == 0 and 2 * r.mean_soc < s.soc_min + s.soc_max)
    # A passive balancer burns whatever it moves, so it keeps to one anchor.
    limit = s.soc_max if is_filling or is_passive else s.soc_min
    anchor, offset = r.mean_soc + theta[2] * (limit - r.mean_soc), _MOST_OFFSET * (2 * theta[4] - 1) ** 3
    least_ah = np.inf
    for j in range(len(out)):
        out[j] = (r.soc[j] - offset * health[j] - anchor) * r.capacity_ah[j]
        least_ah = min(least_ah, out[j]) if r.active[j] else least_ah
    level_ah = least_ah if is_passive else _mean(out, r.active)
    for j in range(len(out)):
        gap_ah, dead_ah = out[j] - level_ah, _MOST_DEAD_BAND * theta[3] ** 2 * r.capacity_ah[j]
        out[j] = math.copysign(max(abs(gap_ah) - dead_ah, 0.0), gap_ah)


@kernel
def owner(theta: np.ndarray, r: RuleReadings) -> np.ndarray:
    """Each cell's action, from 8 parameters and one pack's readings."""
    s, n = r.settings, len(r.soc)
    action, health, count = np.zeros(n), np.empty(n), r.active.sum()
    if not count:
        return action
    mean_health = _mean(r.health, r.active)
    for j in range(n):
        health[j] = (r.health[j] - mean_health) ** 2
    spread = math.sqrt(_mean(health, r.active)) + _LEAST_HEALTH_SPREAD
    for j in range(n):
        health[j] = (r.health[j] - mean_health) / spread
    _surplus_ah(theta, r, health, action)

    steps_per_h = 3600 / s.step_s
    if s.balancer_current_a:
        for j in range(n):
            action[j] *= theta[1] ** 4 * steps_per_h / s.balancer_current_a
        return action
    rate_per_h = min(_MOST_RATE_PER_H * theta[0] ** 4, steps_per_h)
    equal_a = r.demand_w / (count * max(_mean(r.voltage_v, r.active), 1e-3))
    mean_ah, mean_ohm = _mean(r.capacity_ah, r.active), _mean(r.resistance_ohm, r.active)
    for j in range(n):
        by_capacity = r.capacity_ah[j] / mean_ah - 1
        by_loss = (mean_ohm - r.resistance_ohm[j]) / (r.resistance_ohm[j] + s.converter_resistance_ohm)
        share = theta[5] * by_capacity + theta[6] * by_loss + _MOST_RELIEF * theta[7] ** 2 * health[j]
        extra_a = rate_per_h * action[j] + share * equal_a  # The env's common shift adds the equal current.
        action[j] = extra_a / (s.discharge_current_a if extra_a > 0 else s.charge_current_a)
    return action


RULE = Rule(owner, 8, start=(0, 1, 0, 0, 0.5, 0, 0, 0))
