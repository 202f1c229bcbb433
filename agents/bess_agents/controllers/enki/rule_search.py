"""EnKI on any sharing rule: one decision, by rollouts of the plant's own step."""

# The prior's centre moves this far from the last θ to the rule's start, or a parameter that has no effect for
# now would wander.
_PULL = 0.3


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
        self._rollouts.start_from(readings, (belief.soc_sd, belief.temperature_sd_k), belief.heat_drift_w)
        centre = readings.theta + _PULL * (start - readings.theta) if s.warm else start
        prior = centre + s.prior_std * draws
        if s.warm:
            prior[-1], prior[0] = start, readings.theta
        found = minimise(self._costs, prior, s.max_iterations, s.tolerance, s.ess_fraction, s.warm)
        return found.cheapest[:-1] if s.warm else found.mean, found.iterations, found.spread
