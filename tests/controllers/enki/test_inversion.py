"""The inversion on its own, with no batteries."""

import numpy as np
import pytest

from bess_agents.controllers.enki.inversion import invert, temper

RNG = np.random.default_rng(0)
MATRIX, DATA, PRIOR = 3 * RNG.normal(size=(5, 2)), RNG.normal(size=5), RNG.normal(size=(40, 2))


def linear(members, context=None):
    return members @ MATRIX.T - DATA


def test_the_exact_posterior_of_a_linear_gaussian_problem():
    result = invert(linear, PRIOR, max_iterations=100, total_weight=1)
    precision = np.linalg.inv(np.cov(PRIOR.T))
    covariance = np.linalg.inv(precision + MATRIX.T @ MATRIX)
    assert 1 < result.iterations < 100
    assert result.mean == pytest.approx(covariance @ (precision @ PRIOR.mean(axis=0) + MATRIX.T @ DATA))
    assert np.cov(result.members.T) == pytest.approx(covariance)


def test_without_a_total_weight_it_minimises_and_stops():
    result = invert(linear, PRIOR, max_iterations=200, tolerance=1e-7)
    assert result.mean == pytest.approx(np.linalg.lstsq(MATRIX, DATA)[0], abs=1e-4)
    assert result.iterations < 200


@pytest.mark.parametrize("fraction", [0.2, 0.5, 0.9])
def test_tempering_keeps_the_effective_sample_size(fraction):
    misfits = 1e6 * np.random.default_rng(1).exponential(size=200)
    weights = np.exp(-temper(misfits, fraction, np.inf) * misfits)
    assert weights.sum() ** 2 / (weights**2).sum() == pytest.approx(200 * fraction, rel=0.02)


def test_a_collapsed_ensemble_stays_put():
    assert invert(linear, np.full((10, 2), 0.3), max_iterations=5).members == pytest.approx(0.3)


def test_collinear_outputs():
    result = invert(lambda members, _: np.tile(members[:, :1] - 0.5, 11), PRIOR, max_iterations=30)
    assert result.mean[0] == pytest.approx(0.5, abs=1e-4)


def test_nan_members_rejoin():
    def patchy(members, _):
        return np.where(members[:, :1] > 1, np.nan, linear(members))

    prior = np.vstack([PRIOR, [np.nan, 0]])
    result = invert(patchy, prior, max_iterations=40)
    assert np.isfinite(result.members).all()
    assert result.mean == pytest.approx(np.linalg.lstsq(MATRIX, DATA)[0], abs=1e-3)
    untouched = invert(lambda members, _: np.full((len(members), 3), np.nan), PRIOR, max_iterations=3)
    assert untouched.mean == pytest.approx(PRIOR.mean(axis=0))
