"""The best constant θ of a rule over whole lives, for `tuned-owner` and `best-fixed` with `years`."""

import itertools

import numpy as np

from bess_agents.experiments.definition.agents import AgentSpec
from bess_agents.experiments.running.evaluation import evaluate
from bess_agents.experiments.running.workers import quietly, report_progress
from bess_agents.rl.batched import VALIDATION_SEEDS
from bess_agents.rl.training import Checkpoint, TrainingRun, advance

_SEEDS = VALIDATION_SEEDS[:2]
_ABOUT_LIVES = 48 * len(_SEEDS)


def tune_on_lives(course: TrainingRun, years: float) -> Checkpoint:
    """Minimise the total cost or, without prices, the energy that is lost or not delivered."""
    done, first_use = itertools.count(1), dict[int, float]()

    def cost(theta: np.ndarray, seed: int) -> float:
        spec = AgentSpec("tuning", "fixed", "planner", course.env_id, {"theta": theta}, rule=course.rule)
        with quietly():
            metrics = evaluate(spec, course.scenarios[0], seed, years=years).metrics
        report_progress(min(next(done) / _ABOUT_LIVES, 1.0))
        # Where cells have no price, wearing them out to get new ones must not pay. The first θ is the start.
        used = metrics["horizon_cells_used"] + 1e-9
        overuse = max(used / first_use.setdefault(seed, used), 1.0)
        return metrics.get("total_cost", overuse * (metrics["horizon_unmet_wh"] + metrics["horizon_lost_wh"]))

    def costs(thetas: np.ndarray) -> np.ndarray:
        return np.array([[cost(theta, seed) for seed in _SEEDS] for theta in thetas.tolist()])

    return advance(course, Checkpoint(), costs)
