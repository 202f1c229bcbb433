"""Which effects a scenario switches on, with their constants."""

from bess_gym.physics.effects import Effects
from bess_gym.scenarios.scenario import Scenario


def active_effects(scenario: Scenario) -> Effects:
    return ()
