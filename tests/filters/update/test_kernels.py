"""Compiled helpers against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from xda.backend import _moments, _random
from xda.filters.update import _lanczos


@pytest.mark.parametrize("order", ["C", "F"])  # compiled, and the array API version
def test_moments_and_anomalies(order):
    x = np.asarray(np.random.default_rng(0).normal(280, 2, (7, 11)), order=order)
    mean, scale = x.mean(0), np.arange(1.0, 12)
    assert_allclose(_moments.moments(x), [mean, x.var(0, ddof=1)])
    assert_allclose(_moments.inflated(x, 1.3), mean + 1.3 * (x - mean))
    innovation = np.where(scale == 3, np.nan, 5.0)
    weight = (scale != 3) / scale / 6**0.5
    rows, scaled = _moments.whitened(x, mean, innovation, scale, 1.3)
    assert_allclose(rows, (1.3 * (x - mean) * weight).T)
    assert_allclose(scaled, 5 * weight)
    turn = _random.rotation(np.random.default_rng(0), 7)
    assert_allclose(_moments.mixed(x, turn), turn @ x)


def test_the_rule_for_the_inverse_square_root():
    x, (shifts, weights) = np.geomspace(1, 1 + _lanczos.SHARP, 500), _lanczos.RULE
    assert_allclose((weights / (x[:, None] + shifts)).sum(1), x**-0.5, rtol=1e-10)


@pytest.mark.parametrize("members", [2, 4, 11])
def test_rotations_are_uniform_and_keep_the_mean(members):
    rng = np.random.default_rng(0)
    turns = np.array([_random.rotation(rng, members) for _ in range(4000)])
    assert_allclose(turns[0] @ turns[0].T, np.eye(members), atol=1e-14)
    assert_allclose(turns.sum(1), 1)
    assert_allclose(turns.mean(0), 1 / members, atol=0.04)
    # The trace of a uniform orthogonal matrix has variance one.
    assert_allclose(np.trace(turns, axis1=1, axis2=2).var(), 1, rtol=0.1)


def test_white_noise_is_normal_and_uncorrelated():
    noise = _random.white_noise(5, 41, np.arange(3000)) * (41 / 40) ** 0.5
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    assert abs(np.mean(noise[:, 1:] * noise[:, :-1])) < 0.01
    assert abs(np.corrcoef(noise)[np.triu_indices(41, 1)] + 1 / 40).max() < 0.08
