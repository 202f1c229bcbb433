"""`lower_bound`: the least mean cost of one episode, for a controller that knows all of it in advance."""

import warnings
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from tqdm import tqdm

from bess_agents.bound.blocks import cut
from bess_agents.bound.episode import Episode
from bess_agents.bound.programme import Programme, import_cvxpy
from bess_gym.scenarios.scenario import Scenario, configure
from bess_gym.settings import Whole, checked_arguments

MAX_CELLS = 500
MAX_CELL_BLOCKS = 50_000
# The default number of blocks is this over the number of cells, within the two limits below.
_CELL_BLOCKS = 6000
_FEWEST_BLOCKS, _MOST_BLOCKS = 60, 400
# The coefficients follow the last solution, until their misfit is below the first figure.
_SETTLED, _DOUBTFUL = 1e-3, 1e-2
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
        blocks: More are slower and more exact. By default from 60 to 400, as the pack's size allows.
        progress: Show a bar on a terminal.
    """
    scenario = configure(scenario, n_cells, demand)
    check_size(scenario)
    episode, n = Episode(scenario, seed), scenario.n_cells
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
        found = Programme(episode.parameters, episode.along(episode.rehearse(edges))).solve()
        barrier_w = found.cost_w - found.loss_w - scenario.barrier.unmet * found.unmet_w
        barrier_w = np.where(barrier_w > 1e-3 * found.cost_w.mean(), barrier_w, 0).clip(0)
        edges = cut(episode.demand_w, episode.fault_steps, blocks, barrier_w.repeat(np.diff(edges)))
        for _ in range(_MOST_SOLVES):
            bar.update()
            coefficients = episode.along(found.course.at(edges))
            found = Programme(episode.parameters, coefficients).solve()
            if (misfit := episode.misfit(coefficients, found.course)) < _SETTLED:
                break
    if misfit > _DOUBTFUL:
        warnings.warn("The bound's voltages and resistances did not settle, so it is rough.", stacklevel=4)

    totals = (found.cost_w, found.loss_w, found.unmet_w)
    cost_w, loss_w, unmet_w = (max(float(np.average(each, weights=np.diff(edges))), 0.0) for each in totals)
    plan = (found.course.soc, found.course.temperature_k, found.current_a, found.rms_current_a)
    return Bound(cost_w, loss_w, unmet_w, edges * scenario.step_s, *plan, *totals)
