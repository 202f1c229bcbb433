"""`BESS-Rule-v0`, single and vectorised."""

from typing import Any

from gymnasium.vector.utils import batch_space

from bess_gym.envs.rule_packs import RulePacks
from bess_gym.envs.single import PerCellEnv
from bess_gym.envs.vector import PerCellVectorEnv
from bess_gym.task.rule import Rule
from bess_gym.task.rules import DEFAULT_RULE, find_rule


class RuleEnv(PerCellEnv):
    """One pack under a sharing rule. The action is the rule's θ."""

    def __init__(self, *args: Any, rule: Rule | str = DEFAULT_RULE, **kwargs: Any) -> None:
        self.rule = find_rule(rule)
        super().__init__(*args, **kwargs)
        self.packs = RulePacks(self.scenario, 1, self.rule)
        self.observation_space, self.action_space = self.packs.observation_space(), self.packs.action_space()


class RuleVectorEnv(PerCellVectorEnv):
    """The same for a batch of packs, which share one rule."""

    def __init__(self, *args: Any, rule: Rule | str = DEFAULT_RULE, **kwargs: Any) -> None:
        self.rule = find_rule(rule)
        super().__init__(*args, **kwargs)
        self.packs = RulePacks(self.scenario, self.num_envs, self.rule, self.packs.episode_steps)
        self.single_observation_space = self.packs.observation_space()
        self.single_action_space = self.packs.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
