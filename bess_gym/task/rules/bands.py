"""The rule "bands": keep the cells inside the SoC and temperature bands of the paper's reward."""

import numpy as np

from bess_gym.jit.compiler import kernel
from bess_gym.task.rule import Rule
from bess_gym.task.rule_readings import RuleReadings


@kernel
def bands(theta: np.ndarray, r: RuleReadings) -> np.ndarray:
    return theta[0] * (r.soc - r.mean_soc) / r.settings.soc_band


RULE = Rule(bands, 1)
