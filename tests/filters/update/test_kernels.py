"""Compiled helpers against their definitions."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from textbook import gaspari_cohn

from xda.backend import _moments, _random
from xda.filters.update import _kalman, _lanczos
from xda.filters.update._formulas import METHODS, WhitenedInnovations, increments
from xda.state._neighbours import Index, Metric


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
    x, (shifts, weights) = np.geomspace(1, 1 + _lanczos.MAX_TRACE, 500), _lanczos.RULE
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


def one_site(k, p, values, trace, method):
    rng = np.random.default_rng(k * p)
    s = rng.normal(size=(p, k)) * np.geomspace(1, 0.1, k)
    s -= s.mean(axis=1, keepdims=True)
    s *= (trace / (s * s).sum()) ** 0.5
    d = s @ rng.normal(size=k) + rng.normal(size=p) / k**0.5
    e = rng.normal(size=(p, k)) / k**0.5 if METHODS[method].perturbed else None
    return rng.normal(size=(k, values)), WhitenedInnovations(method, s, d, e)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("trace", [0, 1e-3, 40, 9e5, 1e9])
@pytest.mark.parametrize("values", [1, 2, 27])  # by recurrences, and by one transform
def test_compiled_updates_equal_the_svd(method, trace, values):
    for k, p in itertools.product([2, 7, 21, 40, 100], [1, 5, 30, 150]):
        x, evidence = one_site(k, p, values, trace, method)
        _, s, d, e = evidence
        pull = d[:, None] if e is None else np.c_[d, e]
        expected = x + increments(method, s, pull, x - x.mean(axis=0))
        assert_allclose(_kalman.global_update(x, evidence), expected, rtol=0, atol=5e-8)


@pytest.mark.parametrize("sphere", [False, True])
@pytest.mark.parametrize(
    "radii", [(2000, 3), (9000, 3), (np.inf, 3), (2000, np.inf), (np.inf,) * 2]
)
def test_neighbours_equal_a_search_of_all_pairs(sphere, radii):
    rng = np.random.default_rng(0)
    places = rng.normal(size=(540, 3))
    places *= 6371 / np.linalg.norm(places, axis=1, keepdims=True)
    points = np.c_[places[:500], rng.uniform(0, 10, 500)]
    sites = np.c_[np.repeat(places[500:], 3, axis=0), np.tile([0.0, 5.0, 9.0], 40)]
    points[:3, :3] = points[3:6, 3] = sites[4, :3] = sites[7, 3] = np.nan
    periods = np.array([0 if sphere else 9000.0, 0, 0, 0])
    starts, nearby, taper = Index(
        points, Metric(np.array([0, 3, 4]), periods, np.array(radii, float), sphere)
    ).query(sites)
    found = np.zeros((120, 500))
    np.add.at(found, (np.repeat(np.arange(120), np.diff(starts)), nearby), taper)
    gaps = np.nan_to_num(sites[:, None] - points)
    if not sphere:
        gaps[..., 0] = (gaps[..., 0] + 4500) % 9000 - 4500
    distance = np.linalg.norm(gaps[..., :3], axis=-1)
    distance = 2 * 6371 * np.arcsin(distance / (2 * 6371)) if sphere else distance
    expected = gaspari_cohn(distance, radii[0]) * gaspari_cohn(gaps[..., 3], radii[1])
    assert_allclose(found, expected, rtol=0, atol=1e-12)
