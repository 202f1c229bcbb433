"""`Rollouts`: copies of a nominal pack that start from the readings, and take the plant's own step."""

import warnings

import numpy as np

from bess_gym.envs import driver
from bess_gym.envs.rule_packs import RulePacks
from bess_gym.physics import parameters as rows
from bess_gym.physics.effects.ageing import TURNS
from bess_gym.scenarios.scenario import Scenario
from bess_gym.scenarios.sections import Bands
from bess_gym.task.rule import Rule
from bess_gym.task.rule_readings import RuleReadings, pack_settings

_NO_FAULTS = np.empty((0, 4))
_LEAST_HEALTH = 0.05
_HOUR_S = 3600.0


class Rollouts(RulePacks):
    """A batch in which each member holds its own θ. All members meet the same sensor noise.

    Args:
        scenario: The settings that a planner may know. Its demand is not used.
        rule: The sharing rule.
        members: The size of the batch, N.
        steps: The length of a rollout, T.
        rng: Draws the sensors' errors, once.
        bands: Those of the costs, if a plan should keep a margin. The rule is told the scenario's.
    """

    def __init__(
        self,
        scenario: Scenario,
        rule: Rule,
        members: int,
        steps: int,
        rng: np.random.Generator,
        bands: Bands | None = None,
    ) -> None:
        n, sensors = scenario.n_cells, scenario.sensors
        with warnings.catch_warnings(action="ignore"):  # The env has given them for this scenario.
            planned = scenario.replace(
                demand={"kind": "phases", "power_per_cell_w": [0], "duration_s": [steps * scenario.step_s]},
                sensors=dict.fromkeys(dict(sensors), 0.0),
                bands=dict(bands or scenario.bands),
            )
            super().__init__(planned, members, rule)
        self.reset(0, rng, {})
        self._fresh = self._cells[0].copy()
        noise = np.repeat([sensors.soc_noise, sensors.temperature_noise_k, sensors.resistance_noise], n)
        errors = np.zeros((steps, self._errors.shape[1]))
        errors[:, : 3 * n] = noise * rng.standard_normal((steps, 3 * n))
        self.source = self.source._replace(
            settings=pack_settings(scenario)[:], errors=errors, errors_by_step=True
        )
        self._steps_ahead = np.arange(self._schedule.demand_w.shape[1])
        self._rng = rng

    def check_ageing_range(self, pack: int | slice = slice(None)) -> None:
        """A plan that was only tried deserves no warning."""

    def start_from(self, r: RuleReadings, heat_drift_w: np.ndarray | None = None) -> None:
        """Set the state and the demand from which the next rollouts start.

        Args:
            r: One pack's readings.
            heat_drift_w: Each cell's heat that the model lacks, of shape (n,), if that is known.
        """
        cells, schedule = self._cells[0], self._schedule
        cells[:] = self._fresh
        cells[rows.SOC], cells[rows.TEMPERATURE] = r.soc, r.temperature_k
        cells[rows.ACTIVE], cells[rows.CURRENT] = r.active, r.current_a
        cells[rows.SOC_PER_AMP] = self.scenario.step_s / (_HOUR_S * np.maximum(r.capacity_ah, 1e-9))
        if heat_drift_w is not None:
            cells[rows.AMBIENT] += heat_drift_w / cells[rows.COOLING]
        self._match_circuit(r)
        if self._wear:
            self._wear.reset(0, cells, self._rng, r.health.clip(_LEAST_HEALTH, 1))
            self._first_history = self._wear.histories[0, :, : TURNS + 1].copy()
        self._first_cells, self._last_theta = cells.copy(), r.theta
        schedule.demand_w[:] = r.preview_w.take(self._steps_ahead, mode="clip")
        passed_s = self._steps_ahead * self.scenario.step_s * (r.time_to_reversal_s < _HOUR_S)
        # Nothing tells of the reversal after the next, which is taken to be far off.
        schedule.hours_to_reversal[:] = (
            np.where(passed_s < r.time_to_reversal_s, r.time_to_reversal_s - passed_s, _HOUR_S) / _HOUR_S
        )

    def _match_circuit(self, r: RuleReadings) -> None:
        """Give the first member the resistances and the terminal voltages that were read."""
        cells, ohms = self._cells[0], np.maximum(r.resistance_ohm, 1e-12)
        cells[rows.NOMINAL_RESISTANCE] = cells[rows.RESISTANCE] = ohms
        if not self._detail:
            return
        self._start(0, _NO_FAULTS)
        if self.scenario.cells.type:  # Its resistance was read at this SoC and temperature.
            cells[rows.NOMINAL_RESISTANCE] *= ohms / cells[rows.RESISTANCE]
            self._start(0, _NO_FAULTS)
        # Only the sum of the branches' voltages shows. Fast ones settle first; the slowest has the rest.
        order = np.argsort(self._detail.branches[:, rows.TIME_CONSTANT]).tolist()
        left_v = cells[rows.OPEN_CIRCUIT] - ohms * r.current_a - r.voltage_v
        for k in order:
            volts, branch_ohms = cells[rows.CELL_ROWS + 2 * k :][:2]
            settled_v = branch_ohms * r.current_a
            volts[:] = (
                left_v if k == order[-1] else left_v.clip(np.minimum(settled_v, 0), np.maximum(settled_v, 0))
            )
            cells[rows.POLARISATION] += volts
            left_v -= volts
        cells[rows.TERMINAL] = r.voltage_v

    def __call__(self, thetas: np.ndarray) -> driver.Trajectory:
        """Roll out θs of shape (N, k), from the state that `start_from` set."""
        self._cells[:], self.source.last_thetas[:], self.steps[:] = self._first_cells, self._last_theta, 0
        if self._wear:
            self._wear.histories[:, :, : TURNS + 1] = self._first_history
        return driver.run(self, thetas, self.episode_steps)
