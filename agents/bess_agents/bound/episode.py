"""The true cells and demand of one seeded episode, as the coefficients of its blocks."""

from typing import NamedTuple

import numpy as np
from gymnasium.utils import seeding

from bess_agents.controllers.model import open_circuit
from bess_gym.envs.core import Packs
from bess_gym.physics import parameters as rows
from bess_gym.physics.faults import start_pack
from bess_gym.scenarios.nominal import kernel_detail
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.parameters import kernel_parameters

# Another controller's cells may be colder or emptier than those on a course.
_SPARE_RESISTANCE = 1.5


class Course(NamedTuple):
    """The cells' states at the edges of K blocks."""

    edges: np.ndarray  # (K + 1,), in steps
    soc: np.ndarray  # (K + 1, n)
    temperature_k: np.ndarray

    def at(self, edges: np.ndarray) -> "Course":
        states = (np.array([np.interp(edges, self.edges, cell) for cell in state.T]).T for state in self[1:])
        return Course(edges, *states)


class Blocks(NamedTuple):
    """An episode's coefficients along a course."""

    course: Course
    cells: np.ndarray  # (rows, K, n): the pack array halfway through each block
    volts: np.ndarray  # (K + 1, n): open-circuit, at the edges
    energy: np.ndarray  # (K + 1, n): their integral over SoC
    time_constants_s: np.ndarray  # of the RC branches
    demand_w: np.ndarray  # (K,): the mean of what the current limits allow
    beyond_w: np.ndarray  # (K,): the mean magnitude of the rest
    swing_w: np.ndarray  # (K,): how much of the demand's variation within a block the cells must follow
    crest: np.ndarray  # (K,): that variation's peak over its standard deviation
    may_fall_short: np.ndarray  # (K,): 0 where every controller must give all that is demanded
    may_exceed: np.ndarray  # (K,): 0 where every controller must take all that is offered


class Episode:
    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario, self.parameters = scenario, kernel_parameters(scenario)
        self.ocv, self._detail = scenario.cells.ocv.table(), kernel_detail(scenario)
        self.time_constants_s = self._detail.branches[:, rows.TIME_CONSTANT] if self._detail else np.zeros(0)
        self.packs = packs = Packs(scenario, 1, per_cell=True)
        packs.reset(0, seeding.np_random(seed)[0], {})
        self.demand_w = packs._schedule.demand_w[0, packs._schedule.starts[0] :][: packs.episode_steps]
        self.fault_steps = sorted({int(step) for step in packs._faults[0, :, 0] if step > 0})

    def rehearse(self, edges: np.ndarray) -> Course:
        """Play the episode once with equal currents, and note what faults make of the cells at each edge."""
        packs, seen = self.packs, []
        equal = np.zeros((1, packs.action_size))
        for edge in edges.tolist():
            for _ in range(edge - int(packs.steps[0])):
                packs.step(equal)
            seen.append(packs.cells(0).copy())
        self._rehearsed, self._seen = edges, np.array(seen)
        return Course(edges, self._seen[:, rows.SOC], self._seen[:, rows.TEMPERATURE])

    def along(self, course: Course) -> Blocks:
        """The coefficients with voltages and resistances as on `course`. Call `rehearse` first."""
        edges, p = course.edges, self.parameters
        packs = self._seen[np.searchsorted(self._rehearsed, edges[:-1], side="right") - 1]
        for row, state in ((rows.SOC, course.soc), (rows.TEMPERATURE, course.temperature_k)):
            packs[:, row] = (state[:-1] + state[1:]) / 2
        demands = []
        for cells, demand_w, end in zip(packs, np.split(self.demand_w, edges[1:-1]), edges[1:], strict=True):
            start_pack(p.step_s, self._detail and self._detail[:], self.ocv, cells, np.empty((0, 4)))
            demands.append((*self._summarise(cells, demand_w), *self._may_saturate(cells, demand_w, end)))
        volts, _, energy = open_circuit(self.ocv, course.soc)
        return Blocks(
            course, packs.swapaxes(0, 1), volts, energy, self.time_constants_s, *np.transpose(demands)
        )

    def _summarise(self, cells: np.ndarray, demand_w: np.ndarray) -> tuple[float, float, float, float]:
        p, cells = self.parameters, cells[:, cells[rows.ACTIVE] > 0]
        volts, ohms = open_circuit(self.ocv, cells[rows.SOC])[0], cells[rows.RESISTANCE] + p.converter_ohm
        lowest_w, highest_w = (
            np.sum((volts - ohms * current_a) * current_a)
            for current_a in (-p.charge_a, np.minimum(p.discharge_a, volts / (2 * ohms)))
        )
        allowed_w = demand_w.clip(lowest_w, highest_w)
        beyond_w, spread_w = np.abs(demand_w - allowed_w).mean(), allowed_w.std()
        if spread_w <= 1e-9 * np.abs(allowed_w).max():
            return allowed_w.mean(), beyond_w, 0.0, 0.0
        # What the cells' sources give at each step, if they share it for the least loss.
        drawn_w = 2 * allowed_w / (1 + np.sqrt(np.maximum(1 - 4 * allowed_w / np.sum(volts**2 / ohms), 0)))
        shape = (allowed_w - allowed_w.mean()) / spread_w
        return allowed_w.mean(), beyond_w, np.mean(drawn_w * shape), np.abs(shape).max()

    def _may_saturate(self, cells: np.ndarray, demand_w: np.ndarray, steps: int) -> tuple[bool, bool]:
        """Whether any controller could leave this demand unmet by then, in discharge and in charge.

        The protection meets the demand while it can, as it can with cells that no SoC limit is in reach of.
        """
        p, limits, first = self.parameters, self.scenario.limits, self._seen[0, rows.SOC]
        if p.series or limits.voltage_min_v or limits.voltage_max_v or limits.temperature_max_k:
            return True, True
        reach = steps * cells[rows.SOC_PER_AMP]
        emptiest, fullest = first - reach * p.discharge_a, first + reach * p.charge_a
        volts = cells[rows.ACTIVE] * open_circuit(self.ocv, emptiest.clip(0))[0]
        ohms = cells[rows.RESISTANCE] + cells[rows.CELL_ROWS + 1 :: 2].sum(axis=0) + p.converter_ohm
        ohms *= _SPARE_RESISTANCE
        current_a = np.minimum(p.discharge_a, volts / (2 * ohms))
        given_w = ((volts - ohms * current_a) * current_a) @ (emptiest > p.soc_min)
        taken_w = p.charge_a * volts @ (fullest < p.soc_max)
        return demand_w.max() > given_w, -demand_w.min() > taken_w

    def misfit(self, blocks: Blocks, found: Course) -> float:
        """The relative error of `blocks` on the course found: of energy, or a tenth of that of resistance."""
        actual = self.along(found)
        assumed = blocks.energy + blocks.volts * (found.soc - blocks.course.soc)
        wrong = np.abs(np.diff(actual.energy - assumed, axis=0).sum(axis=1)).sum()
        passed = np.abs(np.diff(actual.energy, axis=0)).sum() + 1e-3 * actual.volts[0].sum()
        ohms = actual.cells[rows.RESISTANCE] / blocks.cells[rows.RESISTANCE]
        return max(
            wrong / passed, np.average(np.abs(ohms - 1).mean(axis=1), weights=np.diff(found.edges)) / 10
        )
