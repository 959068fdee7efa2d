import numpy as np
import pytest
from scipy.linalg import block_diag

from xda.learn.features._expansion import FeatureBasis, draw
from xda.learn.rafda._trajectory import MisfitCovariance


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("cut", [[], [0], [2, 3], [5]])
def test_banded_smoother_is_dense_gaussian_conditioning(n, cut):
    rng, pairs = np.random.default_rng(0), 6
    jacobians, roots = rng.normal(size=(pairs, n, n)), rng.normal(size=(pairs + 1, n, n))
    errors, noise = roots @ roots.mT, rng.uniform(0.1, 1, n)
    linked = ~np.isin(np.arange(pairs), cut)
    kept = np.repeat(linked, n)
    a = np.eye(pairs * n, (pairs + 1) * n, n)
    a[:, :-n] -= block_diag(*jacobians)
    r = block_diag(*errors)
    c = (a @ r @ a.T + np.diag(np.tile(noise, pairs)))[np.ix_(kept, kept)]
    inverse = np.zeros((pairs * n, pairs * n))
    inverse[np.ix_(kept, kept)] = np.linalg.inv(c)
    response = -r @ a.T @ inverse

    banded = MisfitCovariance(jacobians, errors, noise, linked)
    misfits = rng.normal(size=(pairs, n))
    assert banded.log_determinant == pytest.approx(np.linalg.slogdet(c)[1])
    corrections = banded.corrections(banded.solve(misfits))
    np.testing.assert_allclose(corrections.ravel(), response @ misfits.ravel(), atol=1e-10)
    variances, products = banded.chance()
    np.testing.assert_allclose(variances.ravel(), np.diag(inverse), atol=1e-10)
    blocks = np.einsum("titj->tij", response[:-n].reshape(pairs, n, pairs, n))
    np.testing.assert_allclose(products, blocks, atol=1e-10)
    draws = banded.sample(np.eye(pairs * n).reshape(-1, pairs, n)).reshape(pairs * n, -1)
    np.testing.assert_allclose(draws.T @ draws, inverse, atol=1e-10)


def test_basis_is_orthonormal_and_its_derivatives_are_right():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2))
    basis = FeatureBasis.of(x, *draw(2, 30, 0.5, rng), cut=1e-4)
    design = basis.functions(x)
    np.testing.assert_allclose(design.T @ design / len(x), np.eye(design.shape[1]), atol=1e-8)
    function = basis.combine(rng.normal(size=(design.shape[1], 3)))
    slopes = [(function(x[:5] + h) - function(x[:5] - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(function.jacobians(x[:5]), np.stack(slopes, -1), atol=1e-4)
