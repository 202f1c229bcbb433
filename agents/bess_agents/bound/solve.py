"""`lower_bound`: the least mean cost of one episode, for a controller that knows all of it in advance."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from tqdm import tqdm

from bess_agents.bound import STATED_ERROR
from bess_agents.bound.blocks import cut
from bess_agents.bound.cones import import_cvxpy
from bess_agents.bound.episode import Episode, Trajectory
from bess_agents.bound.programme import Programme, Solution
from bess_gym.scenarios.scenario import Scenario, configure
from bess_gym.settings import Whole, checked_arguments

MAX_CELLS = 500
MAX_CELL_BLOCKS = 50_000
# The default number of blocks is this over the number of cells, within the two limits below.
_CELL_BLOCKS = 6000
_FEWEST_BLOCKS, _MOST_BLOCKS = 40, 400
# The coefficients follow the plan until their misfit is below the first figure, or below the second while
# the cost moves by less than half the stated error.
_EXACT, _NEAR = 3e-4, 1e-2
_MOST_SOLVES = 4


@dataclass(frozen=True)
class Bound:
    """The bound, and the plan behind it in K blocks of time. Per-cell arrays have a column for each cell."""

    mean_cost_w: float
    mean_loss_w: float
    mean_unmet_w: float
    time_s: np.ndarray = field(repr=False)  # (K + 1,): the blocks' edges
    soc: np.ndarray = field(repr=False)  # (K + 1, n)
    temperature_k: np.ndarray = field(repr=False)  # (K + 1, n)
    current_a: np.ndarray = field(repr=False)  # (K, n): the mean; positive is discharge
    rms_current_a: np.ndarray = field(repr=False)  # (K, n): above the mean's size where the current swings
    cost_w: np.ndarray = field(repr=False)  # (K,): the mean of loss plus barrier
    loss_w: np.ndarray = field(repr=False)  # (K,)
    unmet_w: np.ndarray = field(repr=False)  # (K,)


def check_size(scenario: Scenario) -> None:
    """Raise what `lower_bound` would before it solves: for a missing extra, or too large a pack."""
    import_cvxpy()
    if scenario.n_cells > MAX_CELLS:
        raise ValueError(
            f"{scenario.n_cells:,} cells pass the bound's limit of {MAX_CELLS:,}; cost grows with the "
            "cells, so bound a smaller pack of the same kind"
        )


@checked_arguments
def lower_bound(
    scenario: Any = "paper",
    *,
    seed: Annotated[Whole, Field(ge=0)],
    n_cells: Whole | None = None,
    demand: Any = None,
    blocks: Annotated[Whole, Field(ge=2)] | None = None,
    progress: bool = True,
) -> Bound:
    """The least mean cost that any controller could reach in the episode of `env.reset(seed=seed)`.

    It is a convex relaxation on blocks of time; docs/bound.md gives its error and what it leaves out.

    Args:
        scenario: With `n_cells` and `demand`, as for the envs.
        blocks: More are slower and more exact. By default from 40 to 400, as the pack's size allows.
        progress: Show a bar on a terminal.
    """
    scenario = configure(scenario, n_cells, demand)
    check_size(scenario)
    episode, n = Episode(scenario, seed), scenario.n_cells
    if left_out := episode.effects.left_out:
        warnings.warn(
            f"The bound leaves out {', '.join(left_out)}, so a controller may beat it.", stacklevel=5
        )
    if blocks is None:
        states = 2 + len(episode.time_constants_s)
        blocks = min(max(2 * _CELL_BLOCKS // (n * states), _FEWEST_BLOCKS), _MOST_BLOCKS)
    edges = cut(episode.demand_w, episode.fault_steps, max(blocks // 3, 2))
    if n * (most := max(min(blocks, len(episode.demand_w)), len(edges) - 1)) > MAX_CELL_BLOCKS:
        raise ValueError(
            f"{n:,} cells in {most:,} blocks pass the bound's limit of {MAX_CELL_BLOCKS:,} cell-blocks; "
            "use fewer cells, blocks or faults, of which each takes two blocks"
        )

    with tqdm(desc="Bound", unit=" solves", leave=False, delay=1, disable=None if progress else True) as bar:
        # A rough solution shows where the blocks are needed, and what the voltages and resistances will be.
        rough = Programme(episode.parameters, episode.along(episode.simulate(edges))).solve()
        barrier_w = np.where(rough.barrier_w > 1e-3 * rough.mean_cost_w, rough.barrier_w, 0).clip(0)
        edges = cut(episode.demand_w, episode.fault_steps, blocks, barrier_w.repeat(np.diff(edges)))
        found = _converge(episode, rough.trajectory.at(edges), bar)

    totals = (found.cost_w, found.loss_w, found.unmet_w)
    cost_w, loss_w, unmet_w = (max(float(np.average(each, weights=np.diff(edges))), 0.0) for each in totals)
    plan = (found.trajectory.soc, found.trajectory.temperature_k, found.current_a, found.rms_current_a)
    return Bound(cost_w, loss_w, unmet_w, edges * scenario.step_s, *plan, *totals)


def _converge(episode: Episode, assumed: Trajectory, bar: tqdm) -> Solution:
    """Solve until the plan has the voltages and resistances that it was found with, or warn."""
    solutions: list[Solution] = []
    for count in range(1, _MOST_SOLVES + 1):
        bar.update()
        blocks = episode.along(assumed)
        solutions.append(found := Programme(episode.parameters, blocks).solve())
        misfit = episode.misfit(blocks, found.trajectory)
        steady = count > 1 and math.isclose(
            *(each.mean_cost_w for each in solutions[-2:]), rel_tol=STATED_ERROR / 2, abs_tol=1e-6
        )
        if misfit < (_NEAR if steady else _EXACT):
            return found
        # A plan spares the cells whose resistance the last one raised, so full steps would oscillate.
        assumed = assumed.toward(found.trajectory, 1 / count)
    least, most = (pick(solutions, key=lambda each: each.mean_cost_w) for pick in (min, max))
    warnings.warn(
        f"The bound did not converge: {_MOST_SOLVES} solves gave {least.mean_cost_w:.4g} to "
        f"{most.mean_cost_w:.4g} W as voltages and resistances followed the plan. It reports the least, "
        "which may be off by more than its stated error.",
        stacklevel=6,
    )
    return least
