"""`FixedTheta`: the rule-based baseline."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from bess_agents.controllers.base import Decision, Planner
from bess_agents.controllers.model import Belief
from bess_gym.envs import RULE_ENV
from bess_gym.settings import Real, checked_arguments

Share = Annotated[Real, Field(ge=0, le=1)]


class FixedTheta(Planner):
    """Apply one θ throughout.

    Args:
        theta: Two values on `BESS-v0`, by default (0.2, 0.4), the best of a 0.2 grid on `paper`. On
            `BESS-Rule-v0`, the rule's k values, by default its `start`.
    """

    _filters = False
    _takes_rules = True

    @checked_arguments
    def __init__(
        self,
        policy: Any = "MpcPolicy",
        env: Any = None,
        *,
        theta: tuple[Share, ...] | None = None,
        **kwargs: Any,
    ) -> None:
        self.theta = None if theta is None else list(theta)
        super().__init__(policy, env, **kwargs)

    def _prepare(self) -> None:
        if self.env_id == RULE_ENV:
            self.theta = self.rule.check_theta(self.rule.start if self.theta is None else self.theta).tolist()
        elif self.theta is None:
            self.theta = [0.2, 0.4]
        elif len(self.theta) != 2:
            raise ValueError(f"theta must have 2 values on {self.env_id}, not {len(self.theta)}")

    def _solve(self, observation: np.ndarray, belief: Belief, deterministic: bool) -> Decision:
        return np.array(self.theta), {}
