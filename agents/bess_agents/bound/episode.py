"""The true cells and demand of one seeded episode, as the coefficients of its blocks."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from gymnasium.utils import seeding

from bess_agents.controllers.model import open_circuit
from bess_gym.envs.core import Packs
from bess_gym.physics import parameters as rows
from bess_gym.physics.coefficients import Coefficients, EffectCoefficients, coefficients, effect_coefficients
from bess_gym.physics.faults import start_pack
from bess_gym.scenarios.effects import active_effects
from bess_gym.scenarios.nominal import kernel_detail
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.parameters import kernel_parameters

# Another controller's cells may be colder or emptier than those on a trajectory.
_SPARE_RESISTANCE = 1.5


class Trajectory(NamedTuple):
    """The cells' states at the edges of K blocks."""

    edges: np.ndarray  # (K + 1,), in steps
    soc: np.ndarray  # (K + 1, n)
    temperature_k: np.ndarray

    def at(self, edges: np.ndarray) -> "Trajectory":
        states = (np.array([np.interp(edges, self.edges, cell) for cell in state.T]).T for state in self[1:])
        return Trajectory(edges, *states)

    def toward(self, other: "Trajectory", share: float) -> "Trajectory":
        states = (own + share * (aim - own) for own, aim in zip(self[1:], other[1:], strict=True))
        return Trajectory(self.edges, *states)


class Load(NamedTuple):
    """The demand of each block, of shape (K,). Its pattern is its variation, scaled to a variance of 1."""

    mean_w: np.ndarray  # of what the current limits allow
    beyond_w: np.ndarray  # the mean magnitude of the rest
    magnitude_w: np.ndarray  # the mean magnitude of the first, where it varies
    pattern_w: np.ndarray  # how much of the pattern the cells' sources must give together
    crest: np.ndarray  # the pattern's peak
    earliness: np.ndarray  # the pattern's correlation with a falling ramp
    may_fall_short: np.ndarray  # 0 where every controller must give all that is demanded
    may_exceed: np.ndarray  # 0 where every controller must take all that is offered


class Blocks(NamedTuple):
    """An episode's coefficients along a trajectory."""

    trajectory: Trajectory
    active: np.ndarray  # (K, n)
    cells: Coefficients  # each (K, n), at the state in which a block starts but with its least resistance
    branch_ohms: np.ndarray  # (branches, K, n)
    time_constants_s: np.ndarray  # (branches,)
    volts: np.ndarray  # (K + 1, n): open-circuit, at the edges
    energy: np.ndarray  # (K + 1, n): their integral over SoC
    load: Load
    effects: EffectCoefficients  # with a leak of shape (K, n)

    @property
    def steady_ohms(self) -> np.ndarray:
        """Each cell's resistance once its branches have settled."""
        return self.cells.cell_ohms + self.branch_ohms.sum(axis=0)

    @property
    def mean_volts(self) -> np.ndarray:
        return (self.volts[:-1] + self.volts[1:]) / 2


def ramp(steps: int) -> np.ndarray:
    """A falling line with a mean of 0 and, over more than one step, a variance of 1."""
    line = (steps - 1) / 2 - np.arange(steps)
    return line / (line.std() or 1.0)


class Episode:
    """The episode of `env.reset(seed=seed)`. Call `simulate` once, then `along` for any trajectory."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario, self.parameters = scenario.lumped, kernel_parameters(scenario)
        self.ocv, self._detail = self.scenario.cells.ocv.table(), kernel_detail(scenario)
        self.time_constants_s = self._detail.branches[:, rows.TIME_CONSTANT] if self._detail else np.zeros(0)
        self._branch_rows = rows.CELL_ROWS + 1 + 2 * np.arange(len(self.time_constants_s))
        self.packs = packs = Packs(scenario, 1, per_cell=True)
        packs.reset(0, seeding.np_random(seed)[0], {})
        self.demand_w = packs._schedule.demand_w[0, packs._schedule.starts[0] :][: packs.episode_steps]
        self.effects = effect_coefficients(active_effects(scenario)[0], packs.cells(0))
        self.fault_steps = sorted({int(step) for step in packs._faults[0, :, 0] if step > 0})

    def simulate(self, edges: np.ndarray) -> Trajectory:
        """Run the episode with equal currents.

        That shows what faults and ageing make of the cells at each edge, and how far the pack's mean SoC and
        temperature move between the edges.
        """
        packs, equal = self.packs, np.zeros((1, self.packs.action_size))
        cells, seen = packs.cells(0), [packs.cells(0).copy()]
        state, totals = cells[rows.SOC : rows.TEMPERATURE + 1], np.empty((edges[-1] + 1, 2))
        totals[0] = state.sum(axis=1)
        for start, end in itertools.pairwise(edges.tolist()):
            for step in range(start + 1, end + 1):
                packs.step(equal)
                state.sum(axis=1, out=totals[step])
            seen.append(cells.copy())
        self._seen_at, self._seen, self._means = edges, np.array(seen), totals / cells.shape[1]
        return Trajectory(edges, self._seen[:, rows.SOC], self._seen[:, rows.TEMPERATURE])

    def along(self, trajectory: Trajectory) -> Blocks:
        """The coefficients, with voltages and resistances as on `trajectory`."""
        edges, loads = trajectory.edges, []
        packs = self._seen[np.searchsorted(self._seen_at, edges[:-1], side="right") - 1]
        packs[:, rows.SOC], packs[:, rows.TEMPERATURE] = trajectory.soc[:-1], trajectory.temperature_k[:-1]
        resistances = [rows.RESISTANCE, *self._branch_rows]
        for k, (cells, start, end) in enumerate(zip(packs, edges, edges[1:], strict=False)):
            means = self._means[start : end + 1]
            soc_detour, detour_k = (means - np.linspace(means[0], means[-1], len(means))).T
            ends = trajectory.soc[k : k + 2], trajectory.temperature_k[k : k + 2]
            ohms = self._resistances(cells, *ends, soc_detour, detour_k)[:, resistances]
            cells[resistances] = ohms.min(axis=0)
            more_ohms = ohms.sum(axis=1).max(axis=0) - cells[rows.RESISTANCE]
            soc = np.linspace(ends[0][0].mean(), ends[0][1].mean(), len(means)) + soc_detour
            loads.append(self._load(cells, more_ohms, ends[0], soc, start))
        volts, _, energy = open_circuit(self.ocv, trajectory.soc)
        packs = packs.swapaxes(0, 1)
        leaking = (
            trajectory.soc[1:] > self.effects.leak * np.diff(edges)[:, None]
        )  # An empty cell has no leak.
        return Blocks(
            trajectory,
            packs[rows.ACTIVE],
            coefficients(self.parameters, packs, ...),
            packs[self._branch_rows],
            self.time_constants_s,
            volts,
            energy,
            Load(*np.transpose(loads)),
            self.effects._replace(leak=self.effects.leak * leaking),
        )

    def _resistances(
        self,
        cells: np.ndarray,
        soc: np.ndarray,
        temperature_k: np.ndarray,
        soc_detour: np.ndarray,
        detour_k: np.ndarray,
    ) -> np.ndarray:
        """Copies of a pack array at the warmest that it gets in a block, across the SoC that it spans.

        Each cell also gets the SoC of the fullest, since a controller could have kept any of them that full.
        """
        middle = soc.mean(axis=0)
        socs = (*soc, middle, middle + soc_detour.min(), middle + soc_detour.max(), soc.max())
        copies = np.repeat(cells[None], len(socs), axis=0)
        copies[:, rows.SOC] = np.broadcast_arrays(*socs)
        copies[:, rows.TEMPERATURE] = temperature_k.max(axis=0) + detour_k.max()
        for copy in copies:
            start_pack(
                self.parameters.step_s, self._detail and self._detail[:], self.ocv, copy, np.empty((0, 4))
            )
        return copies

    def _load(
        self, cells: np.ndarray, more_ohms: np.ndarray, ends: np.ndarray, mean_soc: np.ndarray, start: int
    ) -> tuple[float, ...]:
        """One block's fields of `Load`.

        Args:
            cells: Its pack array.
            more_ohms: The most that each cell's resistance may exceed that array's, with its RC branches.
            ends: The cells' SoC at its two edges.
            mean_soc: The pack's mean SoC before each of its steps, and after the last.
            start: Its first step.
        """
        p, active, steps = self.parameters, cells[rows.ACTIVE], len(mean_soc) - 1
        demand_w, c = self.demand_w[start : start + steps], coefficients(p, cells, ...)
        saturates = self._may_saturate(c, active, more_ohms, demand_w, start + steps)
        if not np.ptp(demand_w) or not active.any():  # The programme then finds what is beyond the limits.
            return demand_w.mean(), 0.0, 0.0, 0.0, 0.0, 0.0, *saturates

        # Within the block, every cell's voltage is taken to rise and fall as that of the mean SoC does.
        volts = active * open_circuit(self.ocv, ends)[0].mean(axis=0)
        level = open_circuit(self.ocv, mean_soc)[0]
        level = (level[:-1] + level[1:]) / (level[0] + level[-1])
        most_a = np.minimum(p.discharge_a, volts / (2 * c.ohms))
        allowed_w = demand_w.clip(
            -level * volts.sum() * p.charge_a - active @ self._most_loss_w(c.ohms + more_ohms, p.charge_a),
            level * (volts @ most_a) - c.ohms @ most_a**2,
        )
        # What the sources give at each step, over that level, if they share the load for the least loss.
        root = np.sqrt(np.maximum(level**2 - 4 * allowed_w / np.sum(volts**2 / c.ohms), 0))
        drawn_w = 2 * allowed_w / (level + root)
        pattern = (drawn_w - drawn_w.mean()) / (drawn_w.std() or 1.0)
        return (
            allowed_w.mean(),
            np.abs(demand_w - allowed_w).mean(),
            np.abs(allowed_w).mean(),
            drawn_w.std(),
            np.abs(pattern / level).max(),
            np.mean(pattern * ramp(steps)),
            *saturates,
        )

    def _most_loss_w(self, ohms: np.ndarray, current_a: Any) -> np.ndarray:
        """The most that each cell loses at this magnitude of current, with its converter or balancer."""
        e, p = self.effects, self.parameters
        balancing_a = e.lost_out * p.action_discharge_a + e.lost_in * p.action_charge_a
        balancing_w = balancing_a * (self.ocv[1].max() + ohms * current_a)
        return (ohms * current_a + e.drop_v) * current_a + (1 + e.bursts) * e.standby_w + balancing_w

    def _may_saturate(
        self, c: Coefficients, active: np.ndarray, more_ohms: np.ndarray, demand_w: np.ndarray, steps: int
    ) -> tuple[bool, bool]:
        """Whether any controller could leave this demand unmet by then, in discharge and in charge.

        The protection meets the demand while it can, as it can with cells that no SoC limit is in reach of.
        """
        p, limits, first = self.parameters, self.scenario.limits, self._seen[0, rows.SOC]
        if p.series or limits.voltage_min_v or limits.voltage_max_v or limits.temperature_max_k:
            return True, True
        reach = steps * c.soc_per_amp
        emptiest, fullest = (
            first - reach * p.discharge_a - steps * self.effects.leak,
            first + reach * p.charge_a,
        )
        volts = active * open_circuit(self.ocv, emptiest.clip(0))[0]
        ohms = _SPARE_RESISTANCE * (c.ohms + more_ohms)
        current_a = np.minimum(p.discharge_a, volts / (2 * ohms))
        given_w = (volts * current_a) @ (emptiest > p.soc_min)
        given_w -= active @ self._most_loss_w(ohms, current_a * (emptiest > p.soc_min))
        taken_w = p.charge_a * volts @ (fullest < p.soc_max)
        return demand_w.max() > given_w, -demand_w.min() > taken_w

    def misfit(self, blocks: Blocks, found: Trajectory) -> float:
        """The relative error of `blocks` on the trajectory found: of energy, or a tenth of resistance's."""
        actual = self.along(found)
        assumed = blocks.energy + blocks.volts * (found.soc - blocks.trajectory.soc)
        wrong = np.abs(np.diff(actual.energy - assumed, axis=0).sum(axis=1)).sum()
        passed = np.abs(np.diff(actual.energy, axis=0)).sum() + 1e-3 * actual.volts[0].sum()
        ohms = actual.cells.cell_ohms / blocks.cells.cell_ohms
        return max(
            wrong / passed, np.average(np.abs(ohms - 1).mean(axis=1), weights=np.diff(found.edges)) / 10
        )
