"""`FixedTheta`: the rule-based baseline."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from bess_agents.controllers.base import Decision, Planner
from bess_agents.controllers.model import Belief
from bess_gym.settings import Real, checked_arguments

Share = Annotated[Real, Field(ge=0, le=1)]


class FixedTheta(Planner):
    """Apply one θ throughout. The default is the best of a 0.2 grid on the `paper` scenario."""

    _filters = False

    @checked_arguments
    def __init__(
        self,
        policy: Any = "MpcPolicy",
        env: Any = None,
        *,
        theta: tuple[Share, Share] = (0.2, 0.4),
        **kwargs: Any,
    ) -> None:
        self.theta = list(theta)
        super().__init__(policy, env, **kwargs)

    def _solve(self, observation: np.ndarray, belief: Belief, deterministic: bool) -> Decision:
        return np.array(self.theta), {}
