"""Weights that interpolate a grid or a mesh to points, and applying them to an ensemble.

A *stencil* is the sparse matrix of linear interpolation, with equally many entries in each row:
2 along a line, 4 on a rectilinear grid, 3 on a mesh. Where some of a point's cells are land, the
others share their weight:

    y[m, i] = sum_c w[i, c] x[m, cells[i, c]] / sum_c w[i, c]

for member ``m`` and point ``i``, with both sums over the cells that every member has. They add up
over the blocks of a Dask array (:func:`weighted_sums`), and are divided last (:func:`normalized`).

The tolerances here are judgements, and none was fitted to data.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from xda.backend._arrays import Array, like, namespace, take
from xda.backend._compile import compiled

#: A point whose cells with values carry less of its weight than this is on land.
LEAST_WET = 0.01
_WHOLE_MESH = 50_000  # nodes up to which all are triangulated; beyond, those near the points
_SHEAR = np.array([[1, 1e-4], [0, 1 + 3e-4]])  # settles which diagonal splits a rectangle


class Stencil(NamedTuple):
    """Point ``i`` is ``sum(weights[i] * field[cells[i]])``.

    Attributes
    ----------
    cells : numpy.ndarray (points, corners)
        Indices into the flattened field.
    weights : numpy.ndarray (points, corners)
        Each row sums to 1, or is all 0 for a point off the grid.
    """

    cells: np.ndarray
    weights: np.ndarray

    def across(self, other: Stencil) -> Stencil:
        """The tensor product with a stencil along other dimensions: two linear make a bilinear.

        Each corner of one pairs with each of the other. Their flat offsets add, and weights
        multiply.
        """
        shape = len(self.cells), self.cells.shape[1] * other.cells.shape[1]
        cells = self.cells[:, :, None] + other.cells[:, None, :]
        weights = self.weights[:, :, None] * other.weights[:, None, :]
        return Stencil(cells.reshape(shape), weights.reshape(shape))

    def rows(self, index: np.ndarray | slice) -> Stencil:
        """The stencil of some points."""
        return Stencil(self.cells[index], self.weights[index])

    def applied(self, x: Array) -> Array:
        """The sums ``(members, points)`` over ``x (members, cells)``, which has no gaps."""
        cells, weights = self
        values = take(x, cells[:, 0])
        if cells.shape[1] > 1:  # or else the weights are one
            values = values * like(weights[:, 0], x)
        for corner in range(1, cells.shape[1]):
            values += take(x, cells[:, corner]) * like(weights[:, corner], x)
        return values

    def compact(self) -> Stencil:
        """With one corner if every point lies on a cell."""
        if self.cells.shape[1] == 1 or (np.count_nonzero(self.weights, axis=1) > 1).any():
            return self
        heaviest = self.weights.argmax(axis=1)[:, None]
        return Stencil(*(np.take_along_axis(array, heaviest, axis=1) for array in self))


def on_line(
    nodes: np.ndarray, points: np.ndarray, margins: tuple[float, float] = (0.0, 0.0)
) -> Stencil:
    """Linear weights ``(1 - f, f)``, with ``f = (point - left) / (right - left)``.

    Parameters
    ----------
    nodes : numpy.ndarray (n,)
        Increasing coordinates.
    points : numpy.ndarray (points,)
        Where to interpolate.
    margins : tuple of float
        How far below the first node and above the last a point still takes that node's value.
    """
    left = np.clip(np.searchsorted(nodes, points) - 1, 0, max(nodes.size - 2, 0))
    right = np.minimum(left + 1, nodes.size - 1)
    spacing = np.where(right > left, nodes[right] - nodes[left], np.inf)
    fraction = np.clip((points - nodes[left]) / spacing, 0, 1)
    rounding = 1e-6 * np.abs(nodes).max()
    low, high = nodes[0] - margins[0] - rounding, nodes[-1] + margins[1] + rounding
    inside = ((points >= low) & (points <= high))[:, None]
    weights = np.where(inside, np.stack([1 - fraction, fraction], axis=1), 0.0)
    return Stencil(np.stack([left, right], axis=1), weights)


def is_global(nodes: np.ndarray, length: float) -> bool:
    """Whether sorted ``nodes`` go all the way round a circle of this ``length``.

    They do if the widest gap is about as wide as the next widest. One missing cell would double it.
    """
    gaps = np.sort(np.diff(nodes, append=nodes[0] + length))
    return nodes.size > 1 and gaps[-1] <= 1.25 * gaps[-2]


def unrolled(
    values: np.ndarray, points: np.ndarray, length: float, closed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A periodic coordinate cut open, so that :func:`on_line` can interpolate along it.

    ``values (n,)`` repeat after ``length``. If they are ``closed``, or go all the way round, the
    first node is repeated after the last. Otherwise the cut is in the middle of their widest gap.
    Returns increasing nodes, the index of each in ``values``, and ``points`` on the same line.
    """
    nodes, order = np.unique(values % length, return_index=True)
    if closed or is_global(nodes, length):
        points = nodes[0] + (points - nodes[0]) % length
        return np.append(nodes, nodes[0] + length), np.append(order, order[0]), points
    gaps = np.diff(nodes, append=nodes[0] + length)
    cut = nodes[gaps.argmax()] + gaps.max() / 2 - length
    nodes = cut + (nodes - cut) % length
    return np.sort(nodes), order[np.argsort(nodes)], cut + (points - cut) % length


def cell_sizes(nodes: np.ndarray) -> np.ndarray:
    """The diagonal of the cells of a curvilinear grid, which may be far from square."""
    if nodes.ndim != 3 or min(nodes.shape[:2]) < 2:
        return np.zeros(nodes.shape[:-1])
    steps = np.gradient(nodes, axis=(0, 1))
    return np.nan_to_num(np.sqrt(sum((step**2).sum(axis=-1) for step in steps)))


def on_mesh(nodes: np.ndarray, points: np.ndarray, spacing: np.ndarray) -> Stencil:
    """Linear weights in the Delaunay triangles of a mesh or a curvilinear grid.

    A triangle may well span a continent, so it counts only if the point's nearest node is within
    one cell size. A point in no such triangle takes its nearest node, if that is within half a
    cell.

    Parameters
    ----------
    nodes, points : numpy.ndarray (n, 2 or 3) and (points, 2 or 3)
        ``(x, y)`` on a plane, or unit vectors on the sphere. The nodes are distinct.
    spacing : numpy.ndarray (n,)
        The least cell size to assume at each node. It is otherwise the distance to the eighth
        neighbour, which on a square grid is the diagonal.
    """
    tree = KDTree(nodes)
    distance, nearest = tree.query(points)
    cells = np.repeat(nearest[:, None], 3, axis=1)
    weights = np.zeros(cells.shape)

    def size(index: np.ndarray) -> np.ndarray:
        distinct, inverse = np.unique(index, return_inverse=True)
        ring = tree.query(nodes[distinct], k=[min(9, len(nodes))])[0][:, 0]
        return np.maximum(ring, spacing[distinct])[inverse].reshape(index.shape)

    on_node = distance <= 1e-9 * np.abs(nodes).max()
    between = np.flatnonzero(~on_node)
    weights[on_node, 0] = 1
    weights[between, 0] = distance[between] <= 0.51 * size(nearest[between])
    between = between[np.argsort(nearest[between])]  # the search walks on from the last point
    found, corners = _triangles(tree, points[between])
    near = distance[between[found]] <= size(corners).max(axis=1, initial=0)
    rows, corners = between[found][near], corners[near]
    cells[rows], weights[rows] = corners, _barycentric(nodes[corners], points[rows])
    return Stencil(cells, weights)


def _triangles(tree: KDTree, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which ``points`` lie in a triangle of the tree's nodes, and the corners of those."""
    none = np.zeros(len(points), dtype=bool), np.empty((0, 3), dtype=np.intp)
    if len(points) == 0 or tree.n < 3:
        return none
    used = np.arange(tree.n) if tree.n <= _WHOLE_MESH else np.unique(tree.query(points, k=32)[1])
    nodes = tree.data[used]
    if nodes.shape[1] == 3:
        nodes, points = _stereographic(tree, nodes), _stereographic(tree, points)
    centre = nodes.mean(axis=0)
    try:
        mesh = Delaunay((nodes - centre) @ _SHEAR)
    except QhullError:  # the nodes lie on a line
        return none
    triangle = mesh.find_simplex((points - centre) @ _SHEAR, tol=1e-9)
    return triangle >= 0, np.sort(used[mesh.simplices[triangle[triangle >= 0]]], axis=1)


def _stereographic(tree: KDTree, vectors: np.ndarray) -> np.ndarray:
    """A projection that keeps circles, and so triangles, from where the nodes are fewest."""
    trials = np.random.default_rng(0).standard_normal((256, 3))
    trials /= np.linalg.norm(trials, axis=1, keepdims=True)
    pole = trials[tree.query(trials)[0].argmax()]
    plane = np.linalg.svd(pole[None])[2][1:].T
    return vectors @ plane / np.maximum(1 - vectors @ pole, 1e-12)[:, None]


def _barycentric(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The weights ``(points, 3)`` of ``points`` in triangles with ``corners (points, 3, 2 or 3)``.

    That of the corner ``a`` is proportional to ``(b x c) . p``: the volume that the point ``p``
    spans with the opposite side. This serves the sphere as it is, and a plane once that is lifted
    to z = 1.
    """
    if points.shape[1] == 2:  # as vectors from below the point
        corners = np.concatenate([corners - points[:, None], np.ones((len(points), 3, 1))], axis=2)
        points = np.broadcast_to([0.0, 0.0, 1.0], (len(points), 3))
    opposite = np.cross(np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1))
    areas = np.einsum("pcj,pj->pc", opposite, points)
    weights = np.maximum(areas * np.sign(areas.sum(axis=1, keepdims=True)), 1e-300)
    return weights / weights.sum(axis=1, keepdims=True)


def weighted_sums(x: Array, stencil: Stencil) -> Array:
    """The sums ``(members + 1, points)`` over the cells of ``x`` that every member has.

    The last row sums the weights. Sums of the blocks of a field add up to those of the whole.
    """
    if isinstance(x, np.ndarray) and x.dtype in (np.float32, np.float64):
        total = np.zeros((x.shape[0] + 1, len(stencil.cells)))
        _weighted_sums(x, np.ascontiguousarray(stencil.cells), stencil.weights.copy(), total)
        return total
    xp, sums = namespace(x), 0.0
    for cells, weights in zip(stencil.cells.T, stencil.weights.T, strict=True):
        values = xp.astype(take(x, cells), xp.float64)
        values = xp.concat([values, xp.ones_like(values[:1, :])])
        sums = sums + xp.where(xp.all(xp.isfinite(values), axis=0), values, 0.0) * like(weights, x)
    return sums


@compiled()
def _weighted_sums(x: np.ndarray, cells: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """The same, compiled. It runs before the update's threads start, so they all wait for it."""
    (count, corners), k = cells.shape, x.shape[0]
    for i in range(k):
        for point in range(count):
            for c in range(corners):
                if not np.isfinite(x[i, cells[point, c]]):
                    weights[point, c] = 0.0
    for i in range(k + 1):
        for point in range(count):
            for c in range(corners):
                if weights[point, c]:
                    sums[i, point] += weights[point, c] * (x[i, cells[point, c]] if i < k else 1.0)


def normalized(sums: Array) -> Array:
    """The ensemble ``(members, points)`` from :func:`weighted_sums`; NaN on land."""
    wet = sums[-1, :]
    return sums[:-1, :] / namespace(sums).where(wet >= LEAST_WET, wet, np.nan)
