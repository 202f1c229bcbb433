"""`NMPC`: the full per-cell optimisation, solved by IPOPT at every step."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from bess_agents.controllers.base import Decision, Planner
from bess_agents.controllers.model import Belief
from bess_agents.controllers.nmpc.formulation import import_casadi
from bess_agents.controllers.nmpc.full_problem import FullProblem, Plan, signature
from bess_gym.physics.parameters import ACTIVE
from bess_gym.settings import Real, Whole, checked_arguments

# Cells times steps: 1,000 cells at the default horizon, where a decision can already take ten seconds.
MAX_CELL_STEPS = 11_000
# In bands. A plan that missed the readings by more than this, as under noise, is a slower start than none.
_LARGEST_MISS = 0.01
# Under noise, a band narrows by so many standard deviations of the estimates, but by no more than this share.
_NOISE_SDS, _MOST_NOISE_MARGIN = 2.0, 0.6


class NMPC(Planner):
    """Choose every cell's current over the horizon, for the least loss plus penalised band slacks.

    A failed solve gives equal currents, and counts in `diagnostics["failed_solves"]`. The plan of the step
    before is the solver's initial guess. The problem is not convex, so where the two bands conflict, another
    guess can lead to another local optimum. With `warm_start=False` the observation alone fixes the action.

    Args:
        horizon: Steps ahead of the present one. By default, the whole preview.
        margin: Plan with bands and current limits that are narrower by this fraction, and this fraction of a
            band inside the SoC limits, because the barrier starts to rise before each edge.
        max_iterations: A solve that needs more IPOPT iterations has failed.
        warm_start: Start from the remembered plan that led to this observation, if there is one.
    """

    env_id = "BESS-PerCell-v0"
    _needs_converters = True

    @checked_arguments
    def __init__(
        self,
        policy: Any = "MpcPolicy",
        env: Any = None,
        *,
        horizon: Annotated[Whole, Field(ge=0, le=1000)] | None = None,
        margin: Annotated[Real, Field(ge=0, lt=1)] = 0.1,
        max_iterations: Annotated[Whole, Field(ge=1, le=1_000_000)] = 300,
        warm_start: bool = True,
        **kwargs: Any,
    ) -> None:
        import_casadi()
        self.horizon = horizon
        self.margin = margin
        self.max_iterations = max_iterations
        self.warm_start = warm_start
        super().__init__(policy, env, **kwargs)

    def _prepare(self) -> None:
        scenario = self._model.scenario
        self._plan_steps = 1 + (scenario.preview_steps if self.horizon is None else self.horizon)
        if scenario.n_cells * self._plan_steps > MAX_CELL_STEPS:
            raise ValueError(
                f"{scenario.n_cells:,} cells over {self._plan_steps:,} steps pass NMPC's limit of "
                f"{MAX_CELL_STEPS:,} cell-steps; use fewer cells or a shorter horizon, or CellMPC or EnKI"
            )
        self._plan_problem: FullProblem | None = None
        self._plan_memory: dict[bytes, Plan] = {}  # by the observation that each answered, oldest first
        self._plan_batch = 1

    def predict(
        self,
        observation: np.ndarray | dict[str, np.ndarray],
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """The action for one observation, or for each of a batch. `diagnostics` then holds their means."""
        if isinstance(observation, np.ndarray) and observation.ndim == 2:
            self._plan_batch = max(self._plan_batch, len(observation))
        return super().predict(observation, state, episode_start, deterministic)

    def _solve(self, observation: np.ndarray, belief: Belief, deterministic: bool) -> Decision:
        model, p = self._model, self._model.parameters
        reading = model.read(observation, self._plan_steps - 1, belief)
        n_cells = len(reading.active)
        if not reading.cells.size:
            return np.zeros(n_cells), {"iterations": 0, "failed_solves": 0}
        if self._plan_problem is None:
            self._plan_problem = FullProblem(
                p, model.ocv, n_cells, self._plan_steps, self.margin, self.max_iterations
            )
        # The problem keeps its size, so each bypassed cell gets plausible readings that count for nothing.
        cells = reading.cells[:, (reading.active.cumsum() - 1).clip(0)]
        cells[ACTIVE] = reading.active

        key = observation.tobytes()
        self._plan_memory.pop(key, None)  # So that asking twice starts from the same guess.
        start = self._matching_plan(cells)
        errors = np.array([belief.soc_sd / p.soc_band, belief.temperature_sd_k / p.temperature_band_k])
        noise_margins = np.minimum(_NOISE_SDS * errors, _MOST_NOISE_MARGIN)
        plan, iterations = self._plan_problem.solve(cells, reading.demand_w, start, noise_margins)
        if plan is None and start is not None:
            plan, more = self._plan_problem.solve(cells, reading.demand_w, None, noise_margins)
            iterations += more
        if plan is None:  # The env turns the zero action into equal currents that meet the demand.
            return np.zeros(n_cells), {"iterations": iterations, "failed_solves": 1}
        if self.warm_start:
            self._plan_memory[key] = plan
            if len(self._plan_memory) > 2 * self._plan_batch:
                del self._plan_memory[next(iter(self._plan_memory))]
        action = model.per_cell_action(plan.current_a)
        return action.clip(-1, 1), {"iterations": iterations, "failed_solves": 0}

    def _matching_plan(self, cells: np.ndarray) -> Plan | None:
        """The plan that predicted these readings. This needs no word of resets or batch order."""
        seen, best, least = signature(self._model.parameters, cells), None, _LARGEST_MISS
        for plan in self._plan_memory.values():
            miss = np.abs(plan.outcome - seen).max()
            if miss <= least:
                best, least = plan, miss
        return best
