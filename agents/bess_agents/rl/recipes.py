"""How each learner is trained, unless an experiment says otherwise. configs/ repeats these for editing."""

from typing import Annotated, Any

from pydantic import Field

from bess_gym.envs import PER_CELL_ENV, RULE_ENV
from bess_gym.settings import Positive, Real, Settings, Whole

Count = Annotated[Whole, Field(ge=1)]
# Not an SB3 learner: a search for the θ that does best when it is held throughout.
BEST_FIXED = "best-fixed"
# Seeds from here up choose checkpoints and draw training episodes, so no result may use them.
FIRST_RESERVED_SEED = 900_000


class Training(Settings):
    steps: Count = 1_000_000  # simulated steps, over all envs
    n_envs: Count = 16  # packs, for each scenario
    n_cells: Count | None = None  # the size of those packs, for a portable policy; by default their own
    portable: bool | None = None  # by default, on any env but BESS-v0, and for more than one pack
    action_repeat: Count = 10
    hold_s: Positive | None = None  # shortens the repeat where steps are long
    # The reward is (1 − c^e)/e of the relative cost c: 0 is −ln c, and 1 is the true reward, rescaled.
    cost_exponent: Annotated[Real, Field(ge=0, le=1)] = 0.0
    reward_scale: Positive = 0.1
    loss_weight: Annotated[Real, Field(ge=0)] = 0.1  # of a cell's loss, against the change of its barriers
    action_noise: Annotated[Real, Field(ge=0)] = 0.0  # standard deviation, for SAC and TD3
    checkpoints: Count = 10

    def repeat(self, step_s: float) -> int:
        """Steps for which each action is held."""
        return (
            min(self.action_repeat, max(int(self.hold_s / step_s), 1)) if self.hold_s else self.action_repeat
        )


# algorithm: training settings, and the keyword arguments of its SB3 class
RECIPES: dict[str, tuple[Training, dict[str, Any]]] = {
    "ppo": (
        Training(steps=20_000_000, n_envs=64, cost_exponent=0.5),
        {
            "learning_rate": 5e-4,
            "gamma": 0.95,
            "gae_lambda": 0.9,
            "ent_coef": 0.003,
            "n_steps": 128,
            "batch_size": 1024,
            "n_epochs": 5,
            "policy_kwargs": {"net_arch": [64, 64], "log_std_init": -1.0},
        },
    ),
    "sac": (
        Training(steps=2_000_000, n_envs=16),
        {
            "learning_rate": 1e-3,
            "gamma": 0.98,
            "buffer_size": 200_000,
            "learning_starts": 5000,
            "batch_size": 256,
            "tau": 0.02,
            "ent_coef": "auto_0.05",
            "policy_kwargs": {"net_arch": [64, 64]},
        },
    ),
    "td3": (
        Training(steps=3_000_000, n_envs=16, action_noise=0.2),
        {
            "learning_rate": 1e-3,
            "gamma": 0.98,
            "buffer_size": 200_000,
            "learning_starts": 5000,
            "batch_size": 256,
            "tau": 0.02,
            "target_policy_noise": 0.1,
            "policy_kwargs": {"net_arch": [64, 64]},
        },
    ),
}

_ON_A_RULE = {"steps": 3_000_000, "hold_s": 10.0}
# What differs on the per-cell env, where each cell of each pack is one sample.
_PER_CELL = {"action_repeat": 2, "hold_s": 2.0, "cost_exponent": 0.5, "reward_scale": 1.0}
_OFF_POLICY = {"gamma": 0.9, "batch_size": 1024, "gradient_steps": 2}
_PER_CELL_CHANGES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "ppo": (
        {"steps": 200_000, "n_envs": 6},
        {
            "learning_rate": 1e-3,
            "gamma": 0.9,
            "gae_lambda": 0.5,
            "ent_coef": 0.0,
            "n_steps": 16,
            "batch_size": 4096,
            "n_epochs": 2,
            "policy_kwargs": {"net_arch": [64, 64], "activation_fn": "ReLU", "log_std_init": -1.7},
        },
    ),
    "sac": ({"steps": 100_000, "n_envs": 4}, _OFF_POLICY),
    "td3": ({"steps": 100_000, "n_envs": 4, "action_noise": 0.05}, _OFF_POLICY),
}


def recipe(algorithm: str, env_id: str) -> tuple[Training, dict[str, Any]]:
    training, options = RECIPES[algorithm]
    if env_id == RULE_ENV:
        return training.model_copy(update=_ON_A_RULE), options | {"gamma": 0.9}
    if env_id != PER_CELL_ENV:
        return training, options
    settings, changes = _PER_CELL_CHANGES[algorithm]
    return training.model_copy(update=_PER_CELL | settings), options | changes
