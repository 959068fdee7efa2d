"""The streamed ridge solver and the random features, against textbook formulas."""

import array_api_strict as strict
import numpy as np
import pytest

from xda.learn._ridge import RidgeFactor
from xda.learn.features._sampling import LINEAR, SATURATED, hit_and_run, tanh_features


def problem(seed, rows=90, features=12):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, features)), rng.normal(size=(rows, 3))


def factor_of(x, y):
    factor = RidgeFactor.empty(x.shape[1], y.shape[1], like=x)
    factor.add(x, y)
    return factor


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("ridge", [0, 1e-6, 3.0])
def test_any_split_into_blocks_gives_the_textbook_solution(seed, ridge):
    x, y = problem(seed)
    a, b = np.sort(np.random.default_rng(seed).integers(0, 90, 2))
    first = factor_of(x[:a], y[:a])
    first.add(x[a:b], y[a:b])
    factor = first.merge(factor_of(x[b:], y[b:]))
    weights = factor.solve(ridge)
    np.testing.assert_allclose(weights, np.linalg.solve(x.T @ x + ridge * np.eye(12), x.T @ y))
    np.testing.assert_allclose(factor.squared_error(weights), ((x @ weights - y) ** 2).sum(0))
    assert factor.rows == 90


def test_nothing_given_is_changed():
    x, y = (np.asfortranarray(a) for a in problem(0))
    factor = factor_of(x, y)
    before = factor.solve(1.0)
    factor.merge(factor)
    np.testing.assert_array_equal(factor.solve(1.0), before)
    np.testing.assert_array_equal(np.hstack([x, y]), np.hstack(problem(0)))


def test_keeps_the_digits_that_normal_equations_lose():
    x = np.vander(np.linspace(0, 1, 200), 14)  # condition number 4e9
    weights = factor_of(x, x.sum(axis=1, keepdims=True)).solve(1e-30)
    np.testing.assert_allclose(weights, 1, atol=1e-5)


def test_another_device_gives_the_same_weights():
    x, y = problem(1)
    moved = factor_of(*(strict.asarray(a, device=strict.Device("device1")) for a in (x, y)))
    weights = moved.merge(moved).solve(0.2).to_device(strict.Device("CPU_DEVICE"))
    np.testing.assert_allclose(np.asarray(weights), factor_of(x, y).solve(0.1))


@pytest.mark.parametrize("offset", [0.0, 30.0])
def test_hit_and_run_features_are_neither_linear_nor_saturated(offset):
    rng = np.random.default_rng(0)
    lower, upper = np.array([-1.0, -5.0, 0.0]) + offset, np.array([2.0, 1.0, 0.0]) + offset
    weights, bias = hit_and_run(lower, upper, 500, rng)
    corners = np.where(rng.random((64, 3)) < 0.5, lower, upper)
    size = np.abs(tanh_features(corners, weights, bias))
    assert np.tanh(LINEAR) < size.min() < np.tanh(LINEAR + 0.05)
    assert np.tanh(SATURATED - 0.05) < size.max() < np.tanh(SATURATED)


def test_compiled_tanh_is_exact_to_rounding():
    x = np.r_[np.linspace(-30, 30, 20001), np.inf, -np.inf, np.nan, 1e-200][:, None]
    features = tanh_features(x, np.ones((1, 1)), np.zeros(1))
    np.testing.assert_allclose(features, np.tanh(x), rtol=1e-15)
