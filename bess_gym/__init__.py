"""Gymnasium environments for power sharing among the cells of a battery pack.

Importing this package registers `BESS-v0`, `BESS-PerCell-v0` and `BESS-Rule-v0`.
The names in `__all__` are public.
"""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from typing import TYPE_CHECKING as _TYPE_CHECKING

import gymnasium as _gym

from bess_gym.cells.cell import Cell
from bess_gym.cells.logs import Log, read_log
from bess_gym.demand.profile import Demand
from bess_gym.demand.reader import read_demand
from bess_gym.envs.readings import read_observation
from bess_gym.packs.logs import PackLog
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.rule import Rule

if _TYPE_CHECKING:
    from bess_gym.packs.fit import fit_pack
    from bess_gym.packs.reader import read_pack_log

__all__ = [
    "Cell",
    "Demand",
    "Log",
    "PackLog",
    "Rule",
    "Scenario",
    "fit_pack",
    "read_demand",
    "read_log",
    "read_observation",
    "read_pack_log",
]
__version__ = _version("bess-gym")


def __getattr__(name: str) -> object:
    """Import these on use, since they load pandas, SciPy and the file libraries."""
    modules = {"fit_pack": "fit", "read_pack_log": "reader"}
    if name not in modules:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"bess_gym.packs.{modules[name]}"), name)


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
