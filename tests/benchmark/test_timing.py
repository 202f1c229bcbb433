"""The benchmark's peers do the same job as EnKI. No test asserts a time."""

import numpy as np
import pytest

from bess_agents import EnKI
from bess_agents.benchmark.peers import NumpyEnKI, ScipyTheta, numpy_rollouts
from bess_agents.benchmark.planners import closed_loop, peak_bytes, sample_states
from bess_agents.controllers.enki.forecast import Forecast
from bess_agents.controllers.model import Model, nominal_settings
from tests.helpers import short

PACK = short(n_cells=20, seconds=60)


def test_the_numpy_rollouts_match_the_kernel():
    model, thetas = Model(nominal_settings(PACK)), np.array([[0, 0], [1, 0], [0.2, 0.4]])
    states = sample_states(PACK, np.full((60, 2), 0.3), 6)
    assert len(states) == 6
    for state in states:
        reading = model.read(state)
        given = (model.parameters, model.ocv, reading.cells, reading.demand_w)
        assert Forecast(*given)(thetas) == pytest.approx(numpy_rollouts(thetas, given), rel=5e-3)


@pytest.mark.parametrize("peer", [NumpyEnKI, ScipyTheta])
def test_a_peer_controls_as_well_as_enki(peer):
    assert closed_loop(peer, PACK).mean_cost_w == pytest.approx(closed_loop(EnKI, PACK).mean_cost_w, rel=0.02)


def test_memory_at_ten_thousand_cells():
    closed_loop(EnKI, PACK)  # Compiles first, which is not the decision's memory.
    assert 3e6 < peak_bytes(EnKI, short(n_cells=10_000)) < 100e6
