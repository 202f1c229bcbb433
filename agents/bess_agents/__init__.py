"""Controllers for the bess-gym environments, all with the interface of Stable-Baselines3.

The names in `__all__` are public. They load on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bess_agents.bound.solve import lower_bound
    from bess_agents.controllers.base import Planner
    from bess_agents.controllers.cell_mpc.agent import CellMPC
    from bess_agents.controllers.enki.agent import EnKI
    from bess_agents.controllers.fixed import FixedTheta
    from bess_agents.controllers.nmpc.agent import NMPC
    from bess_agents.experiments.api import compare
    from bess_agents.loading import load
    from bess_agents.rl.features import PackFeatures
    from bess_agents.rl.vec_env import BessVecEnv

__all__ = [
    "NMPC",
    "BessVecEnv",
    "CellMPC",
    "EnKI",
    "FixedTheta",
    "PackFeatures",
    "Planner",
    "compare",
    "load",
    "lower_bound",
]

_MODULES = {
    "BessVecEnv": "rl.vec_env",
    "CellMPC": "controllers.cell_mpc.agent",
    "EnKI": "controllers.enki.agent",
    "FixedTheta": "controllers.fixed",
    "NMPC": "controllers.nmpc.agent",
    "PackFeatures": "rl.features",
    "Planner": "controllers.base",
    "compare": "experiments.api",
    "load": "loading",
    "lower_bound": "bound.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
