"""`Packs`: a batch of simulated packs. Every environment is a thin shell around one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from bess_gym.envs.episode import count_faults, draw_faults, draw_mismatch, draw_state
from bess_gym.envs.observation import Layout, encode
from bess_gym.envs.schedule import Schedule
from bess_gym.limits import MAX_CELLS
from bess_gym.physics import parameters as rows
from bess_gym.physics.plant import settle, step_packs
from bess_gym.scenarios.nominal import kernel_parameters, nominal_cells
from bess_gym.scenarios.scenario import Scenario
from bess_gym.scenarios.sections import Plant, Sensors

_MAX_BATCH_CELLS = 20 * MAX_CELLS


@dataclass(frozen=True)
class State:
    """A copy of the true state, with one value per cell, and a leading axis of packs in a vector env."""

    soc: np.ndarray
    temperature_k: np.ndarray
    current_a: np.ndarray  # during the last step; positive is discharge
    resistance_ohm: np.ndarray
    polarisation_v: np.ndarray
    active: np.ndarray  # False once bypassed


class Packs:
    def __init__(self, scenario: Scenario, n_packs: int, per_cell: bool) -> None:
        n = scenario.n_cells
        if not isinstance(n_packs, int | np.integer) or not 1 <= n_packs <= _MAX_BATCH_CELLS // n:
            raise ValueError(
                f"the number of envs must be from 1 to {_MAX_BATCH_CELLS // n:,}, not {n_packs!r}"
            )
        self.scenario = scenario
        self.per_cell = per_cell
        self.layout = Layout(scenario)
        self.action_size = n if per_cell else 2
        self.episode_steps = scenario.episode_steps
        self.outputs = np.zeros((n_packs, len(rows.OUTPUTS)))
        self.rewards = np.zeros(n_packs)
        self.steps = np.zeros(n_packs, np.int64)
        self.started = False

        self._parameters = kernel_parameters(scenario)
        self._ocv = scenario.cells.ocv.table()
        self._nominal = nominal_cells(scenario)
        self._schedule = Schedule(scenario, n_packs)
        self._cells = np.zeros((n_packs, rows.CELL_ROWS, n))
        self._faults = np.zeros((n_packs, count_faults(scenario), 4))
        self._thetas = np.zeros((n_packs, 2))

        sensors, sizes = scenario.sensors, (n, n, n, scenario.preview_steps)
        noise = (
            sensors.soc_noise,
            sensors.temperature_noise_k,
            sensors.resistance_noise,
            sensors.forecast_error,
        )
        bias = (sensors.soc_bias, sensors.temperature_bias_k, sensors.resistance_bias, 0.0)
        self._noise_scale, self._bias_scale = np.repeat(noise, sizes), np.repeat(bias, sizes)
        self._errors = np.zeros((n_packs, sum(sizes)))
        self._noisy = sensors != Sensors()
        self._sensors: dict[int, tuple[np.random.Generator, np.ndarray]] = {}
        self._ideal = not (
            self._noisy or scenario.faults or self._schedule.is_random or scenario.plant != Plant()
        )

    def action_space(self) -> Box:
        return Box(-1.0 if self.per_cell else 0.0, 1.0, (self.action_size,), np.float32)

    def reset(self, pack: int, rng: np.random.Generator, options: Mapping[str, np.ndarray]) -> None:
        """Start one pack's episode. `options` come from `check_options`."""
        cells = self._cells[pack]
        cells[:] = self._nominal
        if not self._ideal:
            # A stream each, so that switching one feature on leaves the others' draws as they were.
            demand_rng, plant_rng, fault_rng, sensor_rng = rng.spawn(4)
            self._schedule.draw(pack, demand_rng)
            draw_mismatch(self.scenario, cells, plant_rng)
            self._faults[pack] = draw_faults(self.scenario, fault_rng)
            if self._noisy:
                bias = self._bias_scale * sensor_rng.standard_normal(len(self._bias_scale))
                self._sensors[pack] = (sensor_rng, bias)
                self._misread(pack)
        draw_state(self.scenario, cells, rng, options)
        settle(self._parameters, cells, self._faults[pack], 0)
        self.steps[pack] = 0
        self._thetas[pack] = 0.0
        self.started = True

    def check_actions(self, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
        """Actions of the caller's `shape` as the float64 (packs, size) array that `step` takes."""
        if not self.started:
            raise ResetNeeded("call reset() before step()")
        try:
            array = np.asarray(actions)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "iuf":
            raise ValueError(f"the action must be an array of numbers, not {actions!r:.60}")
        if array.shape != shape:
            raise ValueError(f"the action must have shape {shape}, not {array.shape}")
        return array.astype(np.float64, order="C").reshape(-1, self.action_size)

    def step(self, actions: np.ndarray) -> int:
        """Step the packs whose episode is not over. Return how many are now at its end."""
        schedule = self._schedule
        finished = step_packs(
            self._parameters,
            self._ocv,
            self._cells,
            self._faults,
            schedule.demand_w,
            schedule.starts,
            self.steps,
            self.episode_steps,
            actions,
            self.per_cell,
            self._thetas,
            self.outputs,
            self.rewards,
        )
        if finished < 0:
            raise ValueError(f"the action must be finite, but it holds {actions[~np.isfinite(actions)][0]}")
        for pack in self._sensors:
            self._misread(pack)
        return finished

    def observe(self) -> np.ndarray:
        schedule = self._schedule
        return encode(
            self.layout.scales,
            self._cells,
            self._errors,
            schedule.demand_w,
            schedule.hours_to_reversal,
            schedule.starts,
            self.steps,
            self._thetas,
        )

    def finished(self) -> np.ndarray:
        return self.steps == self.episode_steps

    def state(self, packs: int | slice) -> State:
        if not self.started:
            raise ResetNeeded("call reset() before reading the state")
        cells = self._cells[packs].swapaxes(0, -2).copy()
        return State(
            soc=cells[rows.SOC],
            temperature_k=cells[rows.TEMPERATURE],
            current_a=cells[rows.CURRENT],
            resistance_ohm=cells[rows.RESISTANCE],
            polarisation_v=cells[rows.POLARISATION],
            active=cells[rows.ACTIVE] > 0,
        )

    def _misread(self, pack: int) -> None:
        rng, bias = self._sensors[pack]
        errors = rng.standard_normal(out=self._errors[pack])
        errors *= self._noise_scale
        errors += bias
