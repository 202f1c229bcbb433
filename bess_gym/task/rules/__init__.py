"""The shipped sharing rules."""

from bess_gym.settings import suggest
from bess_gym.task.rule import Rule
from bess_gym.task.rules import bands, owner

SHIPPED_RULES = {rule.name: rule for rule in (bands.RULE, owner.RULE)}
DEFAULT_RULE = "bands"


def find_rule(rule: Rule | str) -> Rule:
    """The rule itself, or the shipped one of that name."""
    if isinstance(rule, Rule):
        return rule
    if not isinstance(rule, str):
        raise ValueError(
            f"rule must be a shipped rule's name or a bess_gym.Rule(function, size), not {rule!r:.60}"
        )
    if rule not in SHIPPED_RULES:
        raise ValueError(f"unknown rule {rule!r}; {suggest(rule, SHIPPED_RULES)}")
    return SHIPPED_RULES[rule]
