"""Smooth functions on a cloud of points, from a variable-bandwidth diffusion map.

The functions approximate the eigenfunctions of ``L f = laplacian(f) + grad(log q) . grad(f)``,
where ``q`` is the density of the points (Berry and Harlim 2016).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu
from scipy.spatial import KDTree

from xda.learn.diffusion._cloud import Cloud, distinct

_LINKS = 200  # neighbours that the kernel can reach
_NODES = 1500  # the fewest points to which a record is thinned for the eigenproblem
_NEGLIGIBLE = 1e-6  # value of the kernel below which it is dropped, to keep it sparse


def diffusion_basis(
    points: np.ndarray, modes: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues ``(modes,)`` nearest zero, and their functions ``(count, modes)``.

    The first function is 1, and the mean of ``f_i f_j`` over ``points (count, size)`` is the
    identity. There are no more modes than distinct points. A long record is solved on a
    subset and interpolated, so that the cost grows in proportion to its length.
    """
    first, group = distinct(points)
    nodes = points[first]
    chosen = _thinned(nodes, max(_NODES, 8 * modes))
    eigenvalues, solved = _eigenfunctions(nodes[chosen], min(modes, chosen.size), rng)
    if chosen.size < first.size:
        functions = Cloud(nodes[chosen], 8).weights(nodes) @ solved
        functions[chosen] = solved
        solved = functions
    basis, triangle = linalg.qr(solved[group], mode="economic", overwrite_a=True)
    basis *= np.copysign(np.sqrt(len(points)), np.diag(triangle))
    return eigenvalues, np.ascontiguousarray(basis)


def _thinned(nodes: np.ndarray, least: int) -> np.ndarray:
    """Under ``3 * least`` rows, spread evenly along a k-d tree so that they keep the density."""
    stride = max(len(nodes) // least - 1, 0) | 1  # odd, so that each group has a middle
    count = len(nodes) // stride
    middles = (2 * np.arange(count) + 1) * len(nodes) // (2 * count)
    return np.sort(KDTree(nodes, leafsize=1).indices[middles])


def _tuned(exponents: np.ndarray) -> tuple[float, float]:
    """The ``eps`` at which ``sum exp(-exponents / eps)`` grows fastest, and the dimension."""
    logs = np.log(exponents[:, 1:])
    counts, edges = np.histogram(logs, 1000)
    scales = np.arange(np.median(logs) + 3, np.median(logs[:, 0]) - 3, -0.05)
    ratios = np.exp((edges[1:] + edges[:-1]) / 2 - scales[:, None])
    terms = counts * np.exp(-ratios)
    slopes = (terms * ratios).sum(axis=1) / (terms.sum(axis=1) + len(exponents))
    return float(np.exp(scales[slopes.argmax()])), float(2 * slopes.max())


def _generator(nodes: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """``-L`` made symmetric, and the scaling ``S`` that turns its eigenvectors into functions."""
    count = len(nodes)
    distances, index = KDTree(nodes).query(nodes, min(_LINKS, count))
    squares = distances**2

    spacing = np.sqrt(squares[:, 1:8].mean(axis=1))
    exponents = squares / (2 * spacing[:, None] * spacing[index])
    eps, dimension = _tuned(exponents)
    log_density = np.log(np.exp(-exponents / eps).sum(axis=1)) - dimension * np.log(spacing)

    # Above one dimension the usual bandwidth q^(-1/2) spends the modes on single outliers. Any
    # power beta has the same limit L, provided that alpha = (1 + (dimension + 2) beta) / 2.
    beta = -1 / (max(dimension, 1) + 1)
    alpha = (1 + (dimension + 2) * beta) / 2
    radius = np.exp(beta * (log_density - np.median(log_density)))
    exponents = squares / (4 * radius[:, None] * radius[index])
    eps, _ = _tuned(exponents)
    if dimension < 1.2:  # on a line the slope is flat, and its peak can cut off the end points
        eps = np.clip(2 * exponents[:, 1].max(), eps, 2 * eps)
    values = np.exp(-exponents / eps)
    rows, columns = np.nonzero(values > _NEGLIGIBLE)
    kernel = sparse.csr_array((values[rows, columns], (rows, index[rows, columns])), (count, count))
    kernel = kernel.maximum(kernel.T)

    weight = (kernel.sum(axis=1) / radius**dimension) ** -alpha
    scaling = radius * np.sqrt(weight * (kernel @ weight))
    sides = sparse.diags_array(weight / scaling)
    return (sparse.diags_array(radius**-2) - sides @ kernel @ sides) / eps, scaling


def _eigenfunctions(
    nodes: np.ndarray, modes: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and functions ``(count, modes)`` on distinct ``nodes``, not yet orthonormal."""
    count = len(nodes)
    if modes == 1:
        return np.zeros(1), np.ones((count, 1))
    operator, scaling = _generator(nodes)
    if count <= 3 * modes:
        rates, vectors = linalg.eigh(operator.toarray(), subset_by_index=(0, modes - 1))
    else:
        shift = 1e-3 * np.median(operator.diagonal())
        factors = splu(
            (operator + shift * sparse.eye_array(count)).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        inverse = LinearOperator(operator.shape, factors.solve, dtype=float)
        start = rng.normal(size=count)
        rates, vectors = eigsh(operator, modes, sigma=-shift, OPinv=inverse, v0=start, tol=1e-6)
    # Separate clusters share the eigenvalue zero, so the constant need not be among the vectors.
    order = np.argsort(rates)
    order = order[order != np.abs(scaling @ vectors).argmax()]
    functions = np.column_stack([np.ones(count), vectors[:, order] / scaling[:, None]])
    return np.append(0.0, -np.maximum(rates[order], 0)), functions
