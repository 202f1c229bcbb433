"""EnKI on any sharing rule: one decision, by rollouts of the plant's own step."""

import math

import numpy as np

from bess_agents.controllers.enki.inversion import minimise
from bess_agents.controllers.enki.outlook import IMBALANCE_LASTS_S
from bess_agents.controllers.enki.search import Found, Search
from bess_agents.controllers.model import Belief
from bess_gym.envs.rollouts import Rollouts
from bess_gym.scenarios.scenario import Scenario
from bess_gym.scenarios.sections import Bands
from bess_gym.task.rule_readings import RuleReadings

# The prior's centre moves this far from the last θ to the rule's start, or a parameter that has no effect for
# now would wander.
_PULL = 0.3
# A plan keeps so many standard deviations of a filtered reading's error from a band's edge.
_MARGIN_SDS = {"soc": 1.25, "temperature_k": 2.5}
_NOISE_LEFT = 0.3  # by the filter


def planning_bands(scenario: Scenario, kept: float) -> Bands:
    """The share `kept` of the bands, less a margin for the sensors' errors, and at least half of that."""
    sensors, bands = scenario.sensors, scenario.bands
    errors = {
        "soc": math.hypot(sensors.soc_bias, _NOISE_LEFT * sensors.soc_noise),
        "temperature_k": math.hypot(sensors.temperature_bias_k, _NOISE_LEFT * sensors.temperature_noise_k),
    }
    return Bands(
        **{name: kept * max(width - _MARGIN_SDS[name] * errors[name], width / 2) for name, width in bands}
    )


class RuleSearch:
    """Inverts the square roots of the steps' costs toward zero, so that the misfit is the cost itself."""

    def __init__(self, rollouts: Rollouts, settings: Search) -> None:
        self._rollouts, self._settings = rollouts, settings
        self._bands = [rollouts.keys.index(key) for key in ("cost_soc_band", "cost_temperature_band")]
        # What is out of its band as the horizon ends is paid for after it too.
        self._lasting_steps = IMBALANCE_LASTS_S / rollouts.scenario.step_s * settings.warm

    def _costs(self, thetas: np.ndarray) -> np.ndarray:
        """Of shape (N, T + 1): each step's, then that of the state that is left."""
        rewards, outputs, _ = self._rollouts(thetas)
        left = self._lasting_steps * outputs[-1][:, self._bands].sum(axis=1)
        return np.column_stack([-rewards.T, left])

    def __call__(self, readings: RuleReadings, belief: Belief, draws: np.ndarray) -> Found:
        """`draws` are standard normal, of shape (N, k)."""
        s, start = self._settings, self._rollouts.rule.start
        self._rollouts.start_from(readings, belief.heat_drift_w)
        centre = readings.theta + _PULL * (start - readings.theta) if s.warm else start
        prior = centre + s.prior_std * draws
        if s.warm:
            prior[-1], prior[0] = start, readings.theta
        found = minimise(self._costs, prior, s.max_iterations, s.tolerance, s.ess_fraction, s.warm)
        return found.cheapest[:-1] if s.warm else found.mean, found.iterations, found.spread
