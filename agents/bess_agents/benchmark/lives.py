"""The time of a step of a life under a fixed rule, beside that of one pack in a batch."""

from pathlib import Path

import gymnasium as gym
import numpy as np

from bess_agents.benchmark.environments import PACKS
from bess_agents.benchmark.planners import clock
from bess_agents.experiments.definition.hardware import DESIGNS
from bess_agents.experiments.definition.resolution import resolve
from bess_agents.experiments.definition.scenarios import life_steps
from bess_agents.experiments.definition.settings import AgentSettings
from bess_agents.experiments.running.evaluation import evaluate
from bess_gym.envs import PER_CELL_ENV
from bess_gym.scenarios.scenario import Scenario


def life_seconds(years: float) -> dict[str, tuple[float, float]]:
    """For each design on `home`: the time per step of a life, and of each pack of a batch of the same."""
    scenario, found = Scenario.load("home").replace(ageing={"model": "lfp"}), {}
    for name in DESIGNS:
        spec = resolve(name, AgentSettings(), Path())
        batch = gym.make_vec(PER_CELL_ENV, PACKS, scenario=spec.pack(scenario))
        batch.reset(seed=0)
        actions = np.zeros((PACKS, scenario.n_cells))
        day_s = [clock(batch.step, actions)[0] for _ in range(scenario.episode_steps)]
        evaluate(spec, scenario, 0, years=0.01)  # To compile.
        life_s = clock(evaluate, spec, scenario, 0, False, years)[0]
        found[name] = (life_s / life_steps(scenario, years), float(np.mean(day_s[1:])) / PACKS)
    return found
