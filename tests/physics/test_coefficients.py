"""The optimisers' coefficients predict what the plant does."""

from typing import NamedTuple

import numpy as np
import pytest

from bess_gym import Scenario
from bess_gym.envs.core import Packs
from bess_gym.physics import parameters as rows
from bess_gym.physics.coefficients import coefficients, effect_coefficients
from bess_gym.task.parameters import kernel_parameters


@pytest.mark.parametrize("step_s", [1, 120])
def test_they_give_the_plants_step(step_s):
    scenario = Scenario().replace(n_cells=3, step_s=step_s, cells={"temperature_k": [290, 298, 310]})
    packs = Packs(scenario, 1, per_cell=True)
    packs.reset(0, np.random.default_rng(0), {})
    before = packs.cells(0).copy()
    c = coefficients(kernel_parameters(scenario), before, ...)
    packs.step(np.array([[0.3, -0.5, 0.1]]))
    amps, change = packs.cells(0)[rows.CURRENT], packs.cells(0) - before
    assert change[rows.SOC] == pytest.approx(-c.soc_per_amp * amps)
    assert change[rows.TEMPERATURE] == pytest.approx(c.idle_rise_k + c.kelvin_per_amp2 * amps**2)
    assert packs.outputs[0, packs.keys.index("loss_w")] == pytest.approx(c.ohms @ amps**2)


def test_an_effect_without_coefficients_is_named():
    class Fan(NamedTuple):
        conductance: float

    found = effect_coefficients((Fan(1.0),), np.zeros((rows.CELL_ROWS, 1)))
    assert (found.left_out, found.conductance) == (("Fan",), 0)
