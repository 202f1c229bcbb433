"""`Packs`: a batch of simulated packs. Every environment is a thin shell around one."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from bess_gym.envs.episode import (
    CARRY_ON,
    Streams,
    count_faults,
    draw_faults,
    draw_mismatch,
    draw_state,
    start_effects,
)
from bess_gym.envs.schedule import Schedule
from bess_gym.envs.state import State, first_outputs
from bess_gym.envs.wear import Wear
from bess_gym.jit.compiler import BoundKernel
from bess_gym.limits import MAX_CELLS
from bess_gym.physics import parameters as rows
from bess_gym.physics.effects.ageing import HEALTH, LAST_SOC, TURNS
from bess_gym.physics.effects.balancer import Balancer
from bess_gym.physics.faults import start_pack
from bess_gym.scenarios import nominal, sanity
from bess_gym.scenarios.effects import active_effects
from bess_gym.scenarios.energy import usable_energy_wh
from bess_gym.scenarios.inheritance import InheritedValueWarning
from bess_gym.scenarios.scenario import Scenario
from bess_gym.scenarios.sections import Plant, Sensors
from bess_gym.scenarios.variation import draw_member
from bess_gym.task.encoding import encode
from bess_gym.task.observation import Layout
from bess_gym.task.parameters import OUTPUTS, kernel_parameters
from bess_gym.task.step import step_packs
from bess_gym.task.wear import AGEING_OUTPUTS, age_packs

_MAX_BATCH_CELLS = 20 * MAX_CELLS


def _aligned_zeros(size: int) -> np.ndarray:
    """Starting at a cache line, which NumPy does not promise, makes a batch step 5% faster."""
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:size]


class Packs:
    """`n_packs` packs of one scenario, which step together on fixed arrays.

    Args:
        per_cell: Whether an action has a value for each cell, or is the paper's θ.
        most_steps: Ends each episode sooner than the demand does.
    """

    def __init__(
        self, scenario: Scenario, n_packs: int, per_cell: bool, most_steps: int | None = None
    ) -> None:
        n = scenario.n_cells
        if not isinstance(n_packs, int | np.integer) or not 1 <= n_packs <= _MAX_BATCH_CELLS // n:
            raise ValueError(
                f"the number of envs must be from 1 to {_MAX_BATCH_CELLS // n:,}, not {n_packs!r}"
            )
        self.scenario = scenario
        self.per_cell = per_cell
        self.layout = Layout(scenario)
        self.action_size = n if per_cell else 2
        self.episode_steps = min(scenario.episode_steps, most_steps or scenario.episode_steps)
        self._wear = Wear(scenario, n_packs) if scenario.ageing.model else None
        self.keys = OUTPUTS + (AGEING_OUTPUTS if self._wear else ())  # of `info`, and of `outputs`
        self.outputs = np.zeros((n_packs, len(self.keys)))
        self.rewards = np.zeros(n_packs)
        self.steps = np.zeros(n_packs, np.int64)
        self.started = False

        self._lumped = scenario.lumped
        self._effects, more_rows = active_effects(scenario)
        self._detail = detail = nominal.kernel_detail(scenario, bool(self._effects))
        self._scales = self.layout.scales[:]
        self._ocv = self._lumped.cells.ocv.table()
        self._nominal = nominal.nominal_cells(scenario, more_rows)
        self._grades = nominal.graded_factors(scenario)[1]
        self._schedule = Schedule(scenario, n_packs)
        self._cells = _aligned_zeros(n_packs * self._nominal.size).reshape(n_packs, *self._nominal.shape)
        self._faults = np.zeros((n_packs, count_faults(scenario), 4))
        self.thetas = np.zeros((n_packs, 2))

        self.actions = np.zeros((n_packs, self.action_size))
        stepped = np.zeros(n_packs, bool)
        # A step is `step_packs(*step_arguments)`, then `age_packs(*wear_arguments)` unless that is None.
        self.step_arguments = (
            *(kernel_parameters(scenario), detail, self._effects, self._ocv, self._cells, self._faults),
            *(self._schedule.demand_w, self._schedule.starts, self.steps, self.episode_steps),
            *(self.actions, per_cell, self.thetas, stepped, self.outputs, self.rewards),
        )
        self.wear_arguments: Any = self._wear and self._wear.arguments(
            self._cells, stepped, self.outputs, self.rewards
        )
        self._step = BoundKernel(step_packs, self.step_arguments)
        self._age = BoundKernel(age_packs, self.wear_arguments or ())
        self._at_reset: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        exact = scenario.sensors == Sensors()
        self._errors = np.zeros((1 if exact else n_packs, 3 * n + scenario.preview_steps))
        self._sensors: dict[int, tuple[np.random.Generator, np.ndarray, np.ndarray]] = {}
        self._streams = Streams()
        ideal = exact and scenario.plant == Plant() and not scenario.faults
        self._ideal = ideal and not (self._schedule.is_random or self._wear or scenario.vary or self._effects)
        for message, category in (
            (sanity.inherited(scenario), InheritedValueWarning),
            (sanity.poorly_fitted(scenario), sanity.PoorFitWarning),
            (sanity.oversized(scenario, self._schedule.profile_w), sanity.OversizedDemandWarning),
        ):
            if message:
                warnings.warn(message, category, stacklevel=2)

    def action_space(self) -> Box:
        return Box(-1.0 if self.per_cell else 0.0, 1.0, (self.action_size,), np.float32)

    def reset(self, pack: int, rng: np.random.Generator, options: Mapping[str, np.ndarray]) -> None:
        """Start one pack's episode. `options` come from `check_options`."""
        if CARRY_ON in options:
            self._carry_on(pack, rng)
        else:
            self._draw(pack, rng, options)
        health = self._wear.histories[pack, :, HEALTH] if self._wear else None
        first = first_outputs(self._cells[pack], health)
        self.outputs[pack] = [first.get(key, 0.0) for key in self.keys]

    def _draw(self, pack: int, rng: np.random.Generator, options: Mapping[str, np.ndarray]) -> None:
        if not (self.started or self.per_cell) and any(isinstance(each, Balancer) for each in self._effects):
            message = "θ does not drive a balancer, so it stays idle. BESS-PerCell-v0 and BESS-Rule-v0 do."
            warnings.warn(message, stacklevel=4)
        if self.steps[pack] < self.episode_steps:  # A wrapper may have cut the last episode short.
            self.check_ageing_range(pack)
        scenario, cells = self._lumped, self._cells[pack]
        cells[:] = self._nominal
        self._schedule.rewind(pack)
        if not self._ideal:
            # A stream each, so that switching one feature on leaves the others' draws as they were.
            demand_rng, plant_rng, fault_rng, sensor_rng = self._streams.spawn(rng)
            scenario = draw_member(scenario, plant_rng) if scenario.vary else scenario
            self._schedule.draw(pack, demand_rng)
            draw_mismatch(scenario, cells, plant_rng)
            start_effects(self._effects, cells, plant_rng)
            faults = draw_faults(scenario, fault_rng)
            self._faults[pack, : len(faults)], self._faults[pack, len(faults) :] = faults, -1
            self._fit_sensors(pack, scenario.sensors, sensor_rng)
        draw_state(scenario, cells, rng, options, self._grades)
        if not self._ideal:
            self._streams.move_on(rng)
        if self._wear:
            self._wear.reset(pack, cells, plant_rng)
            self._at_reset[pack] = (cells.copy(), self._wear.histories[pack, :, :TURNS].copy())
        self._start(pack, self._faults[pack])
        self.steps[pack] = 0
        self.thetas[pack] = 0.0
        self.started = True

    def _start(self, pack: int, faults: np.ndarray) -> None:
        start_pack(
            self.scenario.step_s, self._detail and self._detail[:], self._ocv, self._cells[pack], faults
        )

    def renew(self, pack: int) -> None:
        """Put back the cells of the last reset, while the demand and the faults still to come go on.

        They keep the old cells' mean SoC, so that new cells bring no energy with them.
        """
        if not self._wear:
            raise ValueError("only cells that age can be renewed")
        self.check_ageing_range(pack)
        cells, history, soc = (
            self._cells[pack],
            self._wear.histories[pack],
            self._cells[pack, rows.SOC].mean(),
        )
        history[:] = 0.0
        cells[:], history[:, :TURNS] = self._at_reset[pack]
        cells[rows.SOC] = (cells[rows.SOC] - cells[rows.SOC].mean() + soc).clip(0, 1)
        history[:, LAST_SOC] = cells[rows.SOC]
        self._start(pack, np.empty((0, 4)))

    def check_ageing_range(self, pack: int | slice = slice(None)) -> None:
        """Warn if the ageing law has been used far outside its range. Call it when a run ends early."""
        if self._wear:
            self._wear.check_range(pack)

    def _carry_on(self, pack: int, rng: np.random.Generator) -> None:
        """Start the demand again on the cells as they are. Faults that are still to come keep their time."""
        if not self.steps[pack]:
            raise ResetNeeded("reset option 'carry_on' needs an episode to carry on from")
        self._schedule.repeat(pack, rng)
        due = self._faults[pack, :, 0]
        due[:] = np.where(due > self.steps[pack], due - self.steps[pack], -1)
        self.steps[pack] = 0

    def _fit_sensors(self, pack: int, sensors: Sensors, rng: np.random.Generator) -> None:
        if self._sensors.pop(pack, None):
            self._errors[pack] = 0.0
        if any(value for _, value in sensors):
            sizes = (*[self.scenario.n_cells] * 3, self.scenario.preview_steps)
            noise = (
                sensors.soc_noise,
                sensors.temperature_noise_k,
                sensors.resistance_noise,
                sensors.forecast_error,
            )
            bias = (sensors.soc_bias, sensors.temperature_bias_k, sensors.resistance_bias, 0.0)
            drawn = np.repeat(bias, sizes) * rng.standard_normal(sum(sizes))
            self._sensors[pack] = (rng, np.repeat(noise, sizes), drawn)
            self._draw_reading_errors(pack)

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
        self.actions[:] = actions
        finished = self._step()
        if finished < 0:
            raise ValueError(f"the action must be finite, but it holds {actions[~np.isfinite(actions)][0]}")
        if self._wear:
            self._age()
            if finished:
                self.check_ageing_range()
        for pack in self._sensors:
            self._draw_reading_errors(pack)
        return finished

    def observe(self) -> np.ndarray:
        schedule = self._schedule
        return encode(
            self._scales,
            self._cells,
            self._errors,
            schedule.demand_w,
            schedule.hours_to_reversal,
            schedule.starts,
            self.steps,
            self.thetas,
        )

    def finished(self) -> np.ndarray:
        return self.steps == self.episode_steps

    def cells(self, packs: int | slice) -> np.ndarray:
        """The live pack arrays, not a copy."""
        if not self.started:
            raise ResetNeeded("call reset() before reading the state")
        return self._cells[packs]

    def usable_energy_wh(self, pack: int) -> float:
        return usable_energy_wh(self._lumped, self.cells(pack))

    def state(self, packs: int | slice) -> State:
        cells = self.cells(packs).swapaxes(0, -2).copy()
        if not self._detail:
            open_circuit_v = np.interp(cells[rows.SOC], self._ocv[0], self._ocv[1])
            cells[rows.TERMINAL] = open_circuit_v - cells[rows.RESISTANCE] * cells[rows.CURRENT]
        return State(
            soc=cells[rows.SOC],
            temperature_k=cells[rows.TEMPERATURE],
            current_a=cells[rows.CURRENT],
            resistance_ohm=cells[rows.RESISTANCE],
            polarisation_v=cells[rows.POLARISATION],
            active=cells[rows.ACTIVE] > 0,
            capacity_ah=nominal.capacities_ah(self.scenario, cells),
            voltage_v=cells[rows.TERMINAL],
        )

    def _draw_reading_errors(self, pack: int) -> None:
        rng, noise, bias = self._sensors[pack]
        errors = rng.standard_normal(out=self._errors[pack])
        errors *= noise
        errors += bias
