"""The Kalman recursions against direct conditioning of the joint Gaussian, and against pykalman."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from xda.learn.linear._kalman import LinearSystem, square_root


def random_case(seed, times, size=3, observed=2, missing=0.0):
    rng = np.random.default_rng(seed)
    m, q, p = rng.normal(size=(3, size, size))
    system = LinearSystem(0.8 * m / np.abs(np.linalg.eigvals(m)).max(), q @ q.T, p @ p.T)
    values = rng.normal(size=(times, observed))
    values[rng.random(values.shape) < missing] = np.nan
    return system, values, rng.uniform(0.1, 1.0, observed)


def condition_jointly(system, values, variance):
    """Mean (T, n), covariance (T, n, T, n) and log-likelihood, with no recursion on the data."""
    (times, observed), size = values.shape, len(system.transition)
    response = np.zeros((times, size, times, size))
    for t in range(times):
        for s in range(t + 1):
            root = np.linalg.cholesky(system.noise if s else system.prior)
            response[t, :, s] = np.linalg.matrix_power(system.transition, t - s) @ root
    response = response.reshape(times * size, -1)
    joint = response @ response.T
    seen = np.isfinite(values)
    rows = np.arange(times * size).reshape(times, size)[:, :observed][seen]
    total = joint[np.ix_(rows, rows)] + np.diag(np.broadcast_to(variance, seen.shape)[seen])
    gain = np.linalg.solve(total, joint[rows]).T
    return (
        (gain @ values[seen]).reshape(times, size),
        (joint - gain @ joint[rows]).reshape(times, size, times, size),
        multivariate_normal(cov=total).logpdf(values[seen]),
    )


@pytest.mark.parametrize("missing", [0.0, 0.02, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_smoother_equals_joint_conditioning(seed, missing):
    system, values, variance = random_case(seed, 90, missing=missing)
    mean, covariance, expected = condition_jointly(system, values, variance)
    filtered, log_likelihood = system.filter(values, variance)
    smoothed, lagged = system.smooth(filtered)
    t = np.arange(len(values))
    assert log_likelihood == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(smoothed.mean, mean, atol=1e-9)
    np.testing.assert_allclose(smoothed.distinct[smoothed.slot], covariance[t, :, t], atol=1e-9)
    np.testing.assert_allclose(lagged, covariance[t[1:], :, t[:-1]].sum(axis=0), atol=1e-8)


def test_filter_uses_only_the_past_and_each_error():
    system, values, _ = random_case(3, 12, missing=0.2)
    variance = np.random.default_rng(0).uniform(0.1, 2.0, values.shape)
    filtered, _ = system.filter(values, variance)
    mean, covariance, _ = condition_jointly(system, values[:8], variance[:8])
    np.testing.assert_allclose(filtered.mean[7], mean[7], atol=1e-10)
    np.testing.assert_allclose(filtered.variance[7], np.diag(covariance[7, :, 7]), atol=1e-10)


def test_a_long_record_stores_few_covariances():
    system, values, variance = random_case(4, 20_000)
    filtered, _ = system.filter(values, variance)
    assert len(filtered.distinct) < 200
    assert len(system.smooth(filtered)[0].distinct) < 400


def test_sampled_paths_have_the_joint_covariance():
    system, values, variance = random_case(5, 4, missing=0.4)
    mean, covariance, _ = condition_jointly(system, values, variance)
    filtered, _ = system.filter(values, variance)
    rng = np.random.default_rng(0)
    paths = np.array([system.sample_path(filtered, rng).ravel() for _ in range(3000)])
    whitened = np.linalg.solve(
        np.linalg.cholesky(covariance.reshape(12, 12)), (paths - mean.ravel()).T
    )
    np.testing.assert_allclose(whitened @ whitened.T / len(paths), np.eye(12), atol=0.1)


def test_square_root_of_a_singular_covariance():
    covariance = np.outer([1.0, 2.0, 0.0], [1.0, 2.0, 0.0])
    root = square_root(covariance)
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-12)


def test_equals_pykalman():
    pykalman = pytest.importorskip("pykalman")
    system, values, variance = random_case(6, 200, size=4)
    peer = pykalman.KalmanFilter(
        system.transition,
        np.eye(2, 4),
        system.noise,
        np.diag(variance),
        initial_state_mean=np.zeros(4),
        initial_state_covariance=system.prior,
    )
    filtered, log_likelihood = system.filter(values, variance)
    smoothed, _ = system.smooth(filtered)
    for ours, theirs in (filtered, peer.filter(values)), (smoothed, peer.smooth(values)):
        np.testing.assert_allclose(ours.mean, theirs[0], rtol=0, atol=1e-8)
        np.testing.assert_allclose(ours.distinct[ours.slot], theirs[1], rtol=0, atol=1e-8)
    assert log_likelihood == pytest.approx(peer.loglikelihood(values), abs=1e-8)
