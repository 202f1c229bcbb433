"""How each learner is trained, unless an experiment says otherwise. configs/ repeats these for editing."""

from typing import Annotated, Any

from pydantic import Field

from bess_gym.settings import Positive, Real, Settings, Whole

Count = Annotated[Whole, Field(ge=1)]
# Not an SB3 learner: a search for the θ that does best when it is held throughout.
BEST_FIXED = "best-fixed"


class Training(Settings):
    steps: Count = 1_000_000  # simulated steps, over all envs
    n_envs: Count = 16
    action_repeat: Count = 10
    # The reward is (1 − c^e)/e of the relative cost c: 0 is −ln c, and 1 is the true reward, rescaled.
    cost_exponent: Annotated[Real, Field(ge=0, le=1)] = 0.0
    reward_scale: Positive = 0.1
    action_noise: Annotated[Real, Field(ge=0)] = 0.0  # standard deviation, for SAC and TD3
    checkpoints: Count = 10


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
