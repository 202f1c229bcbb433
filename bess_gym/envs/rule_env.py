"""`BESS-Rule-v0`, single and vectorised."""

from typing import Any

from bess_gym.envs.rule_packs import RulePacks
from bess_gym.envs.single import BessEnv
from bess_gym.envs.vector import BessVectorEnv
from bess_gym.scenarios.scenario import Scenario
from bess_gym.task.rule import Rule
from bess_gym.task.rules import DEFAULT_RULE, find_rule


class RuleEnv(BessEnv):
    """One pack under a sharing rule. The action is the rule's θ, of shape (k,) and within [0, 1].

    Args:
        *args: As for `BESS-v0`.
        rule: "bands", "owner" or a `Rule`.
        **kwargs: As for `BESS-v0`.
    """

    def __init__(self, *args: Any, rule: Rule | str = DEFAULT_RULE, **kwargs: Any) -> None:
        self.rule = find_rule(rule)
        super().__init__(*args, **kwargs)

    def _make_packs(self, scenario: Scenario) -> RulePacks:
        return RulePacks(scenario, 1, self.rule)


class RuleVectorEnv(BessVectorEnv):
    """The same for a batch of packs, which share one rule."""

    def __init__(self, *args: Any, rule: Rule | str = DEFAULT_RULE, **kwargs: Any) -> None:
        self.rule = find_rule(rule)
        super().__init__(*args, **kwargs)

    def _make_packs(self, scenario: Scenario, count: int, most_steps: int | None) -> RulePacks:
        return RulePacks(scenario, count, self.rule, most_steps)
