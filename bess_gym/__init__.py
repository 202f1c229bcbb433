"""Gymnasium environments for power sharing among the cells of a battery pack.

Importing this package registers `BESS-v0`, `BESS-PerCell-v0` and `BESS-Rule-v0`.
The names in `__all__` are public.
"""

from importlib.metadata import version as _version

import gymnasium as _gym

from bess_gym.cells.cell import Cell
from bess_gym.cells.logs import Log, read_log
from bess_gym.demand.profile import Demand
from bess_gym.demand.reader import read_demand
from bess_gym.envs.readings import read_observation
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.rule import Rule

__all__ = ["Cell", "Demand", "Log", "Rule", "Scenario", "read_demand", "read_log", "read_observation"]
__version__ = _version("bess-gym")

_gym.register(
    "BESS-v0",
    entry_point="bess_gym.envs.single:BessEnv",
    vector_entry_point="bess_gym.envs.vector:BessVectorEnv",
)
_gym.register(
    "BESS-PerCell-v0",
    entry_point="bess_gym.envs.single:PerCellEnv",
    vector_entry_point="bess_gym.envs.vector:PerCellVectorEnv",
)
_gym.register(
    "BESS-Rule-v0",
    entry_point="bess_gym.envs.rule_env:RuleEnv",
    vector_entry_point="bess_gym.envs.rule_env:RuleVectorEnv",
)
