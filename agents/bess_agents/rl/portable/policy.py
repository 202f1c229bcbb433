"""SB3's `MlpPolicy`s between a view's inputs and its actions, so that they act on the unwrapped env.

Saved models name these classes by their import path, so they must stay in this module.
"""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy

from bess_agents.rl.batched import rule_argument
from bess_agents.rl.portable.cell_view import CellView
from bess_agents.rl.portable.rule_view import RuleView
from bess_agents.rl.portable.scales import Scales
from bess_agents.rl.portable.theta_view import ThetaView
from bess_agents.wrappers import check_observation
from bess_gym.envs import PER_CELL_ENV, RULE_ENV, THETA_ENV
from bess_gym.scenarios.scenario import Scenario
from bess_gym.settings import check_version
from bess_gym.task.rule import Rule

FORMAT_VERSION = 1
VIEWS: dict[str, Any] = {THETA_ENV: ThetaView, PER_CELL_ENV: CellView, RULE_ENV: RuleView}


def outputs(policy: Any, rows: np.ndarray, deterministic: bool = True) -> np.ndarray:
    """What SB3's own `predict` gives for these rows of inputs."""
    if not deterministic or not isinstance(policy, ActorCriticPolicy) or policy.squash_output:
        return BasePolicy.predict(policy, rows, deterministic=deterministic)[0]
    with torch.no_grad():  # The mean alone, without the cost of building its distribution.
        features = policy.pi_features_extractor(torch.as_tensor(rows, device=policy.device))
        mean = policy.action_net(policy.mlp_extractor.forward_actor(features)).cpu().numpy()
    space: Any = policy.action_space
    return mean.clip(space.low, space.high)


class Portable:
    """`settings` are the nominal settings whose scales the network's inputs and outputs are in."""

    def __init__(
        self,
        observation_space: Box,
        action_space: Box,
        *args: Any,
        env_id: str,
        settings: dict[str, Any],
        format_version: int,
        rule: Rule | None = None,
        **kwargs: Any,
    ) -> None:
        check_version(format_version, FORMAT_VERSION, "the saved model")
        view = VIEWS[env_id](Scenario._checked(settings), **rule_argument(rule))
        super().__init__(*view.spaces(), *args, **kwargs)
        self._view = self._resized = view
        self._rule = rule

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, Any]:
        if isinstance(observation, tuple):
            raise ValueError("the observation is a tuple; use `obs, info = env.reset()` and pass `obs`")
        array = np.ascontiguousarray(observation, np.float32)
        view = self._view_for(array.shape)
        if not np.isfinite(array).all():
            raise ValueError("the observation must be finite")
        batch = array.reshape(-1, array.shape[-1])
        check_observation(batch[0], view.scenario.n_cells)
        actions = view.act(lambda rows: outputs(self, rows, deterministic), batch)
        return actions.reshape(*array.shape[:-1], -1).astype(np.float32), state

    def _view_for(self, shape: tuple[int, ...]) -> Scales:
        """A pack of another size is taken to have the same kind of cells."""
        layout = self._view.layout
        per_cell = (layout.size - layout.theta.stop) // layout.n_cells
        n_cells, spare = divmod(shape[-1] - layout.theta.stop, per_cell) if shape else (0, 0)
        if len(shape) > 2 or 0 in shape or spare or n_cells < 1:
            raise ValueError(
                f"the observation must have shape ({layout.size},) or (n_envs, {layout.size}), not {shape}; "
                "for another pack, pass its env to bess_agents.load"
            )
        if n_cells == layout.n_cells:
            return self._view
        if n_cells != self._resized.layout.n_cells:
            scenario = self._view.scenario
            means = {name: np.mean(value) for name, value in scenario.cells if isinstance(value, tuple)}
            self._resized = type(self._view)(
                scenario.replace(n_cells=n_cells, cells=means), **rule_argument(self._rule)
            )
        return self._resized

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError("a portable model learns from `bess train`, not from learn() on the unwrapped env")


class PortablePPO(Portable, ActorCriticPolicy):
    pass


class PortableSAC(Portable, SACPolicy):
    pass


class PortableTD3(Portable, TD3Policy):
    pass


PORTABLE = {ActorCriticPolicy: PortablePPO, SACPolicy: PortableSAC, TD3Policy: PortableTD3}
