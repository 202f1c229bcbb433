"""Whole episodes: the planners are as good as the docs say."""

import functools

import numpy as np
import pytest

from bess_agents import CellMPC, EnKI, FixedTheta
from tests.helpers import record, short

pytestmark = pytest.mark.slow
# Mean cost in W with the best θ over the horizon at every step, found by grid search, on seeds 0 to 4.
BEST_THETA_W = [192.52, 136.21, 146.33, 109.17, 114.49]
episode = functools.cache(record)


@pytest.mark.parametrize("seed", range(5))
def test_enki_is_within_one_per_cent_of_the_best_theta(seed):
    assert -episode(EnKI, "paper", seed)["reward"].mean() == pytest.approx(BEST_THETA_W[seed], rel=0.01)


def test_the_papers_sequence_of_events():
    """Index k is the state after k + 1 seconds."""
    run = episode(EnKI, "paper", 0)
    soc, heat, by_soc = (
        run["max_soc_deviation"] / 0.01,
        run["max_temperature_deviation_k"] / 0.75,
        run["action"][:, 0],
    )

    leaves = 20 + np.argmax(by_soc[20:] < 0.95)
    assert 200 < leaves < 330
    assert heat[leaves] > 0.9

    assert soc[1190] > 1.5 * soc[leaves + 100 : 750].min()
    assert heat.max() < 1.05

    balanced = np.argmax((soc <= 1) & (heat <= 1))
    assert 1270 < balanced < 1350
    for start, low, high in ((1450, 1550, 1720), (2600, 2780, 2950)):
        assert soc[start] < 0.6
        assert low < start + np.argmax(soc[start:] > 0.9) < high
    assert max(soc[balanced:].max(), heat[balanced:].max()) < 1.01


def test_the_papers_variant_iterates_more_and_jumps_more():
    scenario = short(n_cells=30, seconds=150)
    warm, paper = (record(EnKI, scenario, variant=name)["action"] for name in ("warm", "paper"))
    assert abs(np.diff(paper, axis=0)).mean() > abs(np.diff(warm, axis=0)).mean()


@pytest.mark.parametrize("seed", range(3))
def test_cell_mpc_halves_enkis_cost_and_keeps_the_bands(seed):
    run = episode(CellMPC, "paper", seed)
    assert run["reward"].mean() > episode(EnKI, "paper", seed)["reward"].mean() / 2
    assert run["max_temperature_deviation_k"].max() <= 0.75
    assert run["max_soc_deviation"][149:].max() <= 0.01
    assert run["unmet_w"].max() == 0


@pytest.mark.parametrize("name", ["field", "faults"])
def test_enki_beats_a_fixed_theta_on_real_packs(name):
    assert episode(EnKI, name, 0)["reward"].mean() > episode(FixedTheta, name, 0)["reward"].mean()
