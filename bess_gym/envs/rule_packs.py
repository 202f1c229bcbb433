"""`RulePacks`: a batch of packs whose action is a sharing rule's θ."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from bess_gym.envs.core import Packs
from bess_gym.envs.episode import CARRY_ON
from bess_gym.jit.address import call_for_array
from bess_gym.jit.compiler import kernel
from bess_gym.jit.scalars import borrow
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.rule import Rule
from bess_gym.task.rule_observation import RuleLayout
from bess_gym.task.rule_readings import Source, allocate, read_pack, take_readings
from bess_gym.task.rules import find_rule

# A BMS estimates a capacity by counting the charge between two SoC readings, taken this far apart.
_COUNTED_SOC = 0.5
_MOST_CAPACITY_ERROR = 0.5


@kernel
def apply_rule(
    address: int, buffers: tuple, episode_steps: int, thetas: np.ndarray, actions: np.ndarray
) -> None:
    """Write the compiled rule's action for each pack whose episode is not over."""
    source = Source(*buffers)
    owned, theta = allocate(source), np.empty(thetas.shape[1])
    memory = (borrow(owned[0]), borrow(owned[1]), borrow(owned[2]), borrow(owned[3]))
    for b in range(len(thetas)):
        if source.steps[b] < episode_steps:
            for k in range(len(theta)):
                theta[k] = thetas[b, k]
            action = call_for_array(address, (borrow(theta), read_pack(source, b, memory)))
            sound = len(action) == actions.shape[1]
            for j in range(len(action) if sound else 0):
                actions[b, j] = action[j]
                sound &= math.isfinite(action[j])
            if not sound:
                raise ValueError("its action is not one finite number for each cell")
            for k in range(len(theta)):
                source.last_thetas[b, k] = thetas[b, k]
    theta[0] = owned[0][0, 0]  # They were borrowed, and must live until here.


@kernel
def _sense(buffers: tuple) -> tuple[np.ndarray, np.ndarray]:
    """The health and the voltage that each pack's rule reads."""
    source = Source(*buffers)
    memory, sensed = allocate(source), np.empty((2, len(source.cells), source.cells.shape[2]))
    for b in range(len(source.cells)):
        readings = read_pack(source, b, memory)
        for j in range(sensed.shape[2]):
            sensed[0, b, j], sensed[1, b, j] = readings.health[j], readings.voltage_v[j]
    return sensed[0], sensed[1]


class RulePacks(Packs):
    """Packs of `BESS-PerCell-v0`, with a rule between the action and the cells.

    Args:
        scenario: The packs' settings.
        n_packs: The size of the batch, B.
        rule: A `Rule`, or the name of a shipped one.
        most_steps: Ends the episodes sooner than the scenario does.
    """

    def __init__(
        self, scenario: Scenario, n_packs: int, rule: Rule | str, most_steps: int | None = None
    ) -> None:
        self.rule = find_rule(rule)
        super().__init__(scenario, n_packs, True, most_steps)
        self.layout: RuleLayout = RuleLayout(scenario, self.rule.size)
        self.action_size = self.rule.size
        self.held_thetas = np.tile(self.rule.start, (n_packs, 1))
        schedule = self._schedule
        self.source = Source(
            settings=self.layout.settings[:],
            data_sheet=self.layout.data_sheet,
            ocv=self._ocv,
            detailed=self._detail is not None,
            cells=self._cells,
            errors=self._errors,
            errors_by_step=False,
            capacity_errors=np.zeros((n_packs, scenario.n_cells)),
            demand_w=schedule.demand_w,
            hours_to_reversal=schedule.hours_to_reversal,
            starts=schedule.starts,
            steps=self.steps,
            last_thetas=self.held_thetas.copy(),
        )

    @property
    def rule_arguments(self) -> tuple:
        """What `apply_rule` takes. The address in them does not outlive the process."""
        return (self.rule.address, self.source[:], self.episode_steps, self.held_thetas, self.actions)

    def action_space(self) -> Box:
        return Box(0.0, 1.0, (self.rule.size,), np.float32)

    def reset(self, pack: int, rng: np.random.Generator, options: Mapping[str, np.ndarray]) -> None:
        super().reset(pack, rng, options)
        if CARRY_ON not in options:
            self.source.last_thetas[pack] = self.rule.start
            self.source.capacity_errors[pack] = self._draw_capacity_errors(pack)

    def _draw_capacity_errors(self, pack: int) -> Any:
        if pack not in self._sensors:
            return 0.0
        n, (_, noise, bias) = self.scenario.n_cells, self._sensors[pack]
        spread = math.sqrt(2 * (noise[0] ** 2 + np.mean(bias[:n] ** 2))) / _COUNTED_SOC
        # Seeded by the first readings' errors, so that the env's other draws stay those of the other envs.
        rng = np.random.default_rng(self._errors[pack, : min(n, 4)].view(np.uint32))
        return (spread * rng.standard_normal(n)).clip(-_MOST_CAPACITY_ERROR, _MOST_CAPACITY_ERROR)

    def hold(self, thetas: np.ndarray) -> None:
        """Set each pack's θ, of shape (B, k) or (k,), for the steps to come. It is clipped to [0, 1]."""
        if not np.isfinite(thetas).all():
            raise ValueError(f"the action must be finite, but it holds {thetas[~np.isfinite(thetas)][0]}")
        self.held_thetas[:] = np.minimum(np.maximum(thetas, 0.0), 1.0)

    def act(self) -> None:
        """Write the rule's actions for the coming step into `actions`."""
        if not self.rule.address:
            self._act_in_python()
            return
        try:
            apply_rule(*self.rule_arguments)
        except Exception as error:  # A rule may raise anything.
            self._act_in_python()  # This fails too, with the cause and the rule's own line.
            raise ValueError(f"rule {self.rule.name!r} failed: {error}") from error

    def _act_in_python(self) -> None:
        for b in np.flatnonzero(~self.finished()).tolist():
            self.actions[b] = self.rule(self.held_thetas[b], take_readings(self.source[:], b))
            self.source.last_thetas[b] = self.held_thetas[b]

    def step(self, actions: np.ndarray) -> int:
        self.hold(actions)
        self.act()
        return super().step(self.actions)

    def observe(self) -> np.ndarray:
        return self.layout.extend(super().observe(), self.source.last_thetas, *_sense(self.source[:]))
