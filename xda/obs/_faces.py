"""Weights that interpolate within the faces of a mesh, where a file says which nodes each has.

The tolerances here are judgements, and none was fitted to data.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from xda.obs._stencil import Stencil

_REACH = 0.1  # of an edge's length: a point that far outside the mesh is moved onto the edge
_BATCH = 2**14  # points, which bound the memory of a search
_SAMPLE = 32  # faces that are tried for overlap


class Faces:
    """Polygons with ``corners (faces, c)`` among ``nodes``: ``(x, y)``, or unit vectors.

    A face with fewer than ``c`` corners repeats its last. On the sphere, edges are great circles.
    """

    def __init__(self, nodes: np.ndarray, corners: np.ndarray) -> None:
        self.nodes, self.corners = nodes, corners
        self._centres = sum(nodes[column] for column in corners.T) / corners.shape[1]
        if nodes.shape[1] == 3:
            self._centres /= np.linalg.norm(self._centres, axis=1, keepdims=True)
        spokes = [np.linalg.norm(nodes[column] - self._centres, axis=1) for column in corners.T]
        self._radii = (1 + 2 * _REACH) * np.max(spokes, axis=0)  # no edge is longer than two spokes

    @cached_property
    def _trees(self) -> list[tuple[np.ndarray, KDTree]]:
        """The faces by powers of two of their size, as one mesh may span metres to 100 km."""
        real = np.flatnonzero(self._radii > 0)
        size = np.floor(np.log2(self._radii[real]))
        groups = [real[size == power] for power in np.unique(size)]
        return [(faces, KDTree(self._centres[faces], balanced_tree=False)) for faces in groups]

    def _near(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pairs of a point and a face whose circle holds it, in batches."""
        for start in range(0, len(points), _BATCH):
            own = KDTree(points[start : start + _BATCH])
            for faces, tree in self._trees:
                reach = self._radii[faces].max()
                pairs = own.sparse_distance_matrix(tree, reach, output_type="ndarray")
                pairs = pairs[pairs["v"] <= self._radii[faces[pairs["j"]]]]
                yield start + pairs["i"], faces[pairs["j"]]

    def _weighed(self, points: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _in_polygons(_around(self.nodes[self.corners[faces]], points))

    def overlap(self) -> bool:
        """Whether many faces lie on others, as they do if the nodes were reordered."""
        sample = self._centres[self._radii > 0][:: max(1, len(self._radii) // _SAMPLE)]
        covers = np.zeros(len(sample), int)
        for rows, faces in self._near(sample):
            np.add.at(covers, rows, self._weighed(sample[rows], faces)[1] == 0)
        return bool((covers > 1).sum() > len(sample) / 4)

    def located(self, points: np.ndarray) -> tuple[np.ndarray, Stencil]:
        """The face of each point, or -1 off the mesh, and its weights on the nodes."""
        face, gap = np.full(len(points), -1), np.full(len(points), np.inf)
        weights = np.zeros((len(points), self.corners.shape[1]))
        for rows, faces in self._near(points):
            own, gaps = self._weighed(points[rows], faces)
            order = np.lexsort((faces, gaps))
            best = order[np.unique(rows[order], return_index=True)[1]]
            best = best[gaps[best] < gap[rows[best]]]
            face[rows[best]], gap[rows[best]], weights[rows[best]] = (
                faces[best],
                gaps[best],
                own[best],
            )
        return face, Stencil(self.corners[face], weights)

    def confined(self, among_centres: Stencil, face: np.ndarray) -> Stencil:
        """A stencil on the centres of faces, for the points whose ``face`` touches all of those.

        Other points, as at a shore or beside a spit, take the value of their own face.
        """
        cells, weights = among_centres
        shared = self.corners[cells][..., None] == self.corners[face][:, None, None, :]
        kept = (shared.any(axis=(2, 3)) | (weights < 1e-9)).all(axis=1)
        kept &= (np.count_nonzero(weights, axis=1) > 1) & (face >= 0)
        own = (face >= 0)[:, None] * np.eye(cells.shape[1])[0]
        cells = np.where(kept[:, None], cells, np.maximum(face, 0)[:, None])
        return Stencil(cells, np.where(kept[:, None], weights, own))


def _around(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """``corners (p, c, 2 or 3)`` as complex numbers, in a plane whose origin is each point.

    The sphere is projected from its centre, which keeps great circles straight.
    """
    if points.shape[1] == 2:
        return (corners - points[:, None]) @ np.array([1, 1j])
    first = np.cross(points, np.eye(3)[np.abs(points).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    axes = first + 1j * np.cross(points, first)
    height = np.einsum("pcj,pj->pc", corners, points)
    return np.einsum("pcj,pj->pc", corners, axes) / np.where(height > 0, height, np.nan)


def _in_polygons(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights ``(p, c)`` of the origin in the polygons ``z (p, c)``, and its distance to each.

    Inside, the distance is 0 and the weights are mean value coordinates,

        w[i] = (tan(a[i - 1] / 2) + tan(a[i] / 2)) / |z[i]|, divided by their sum,

    where ``a[i]`` is the angle from corner ``i`` to the next. They reproduce any linear field, and
    in a triangle they are the barycentric ones. On an edge, or within reach outside it, they are
    linear along it. Beyond that the distance is infinite.
    """
    following, rows = np.roll(z, -1, axis=1), np.arange(len(z))
    side = following - z
    with np.errstate(divide="ignore", invalid="ignore"):  # at corners, and at repeated ones
        along = np.clip(np.nan_to_num(-(z / side).real), 0, 1)
        distances = np.where(side == 0, np.inf, np.abs(z + along * side))
        angles = np.angle(following * z.conj())
        tangents = np.tan(angles / 2)
        within = (np.roll(tangents, 1, axis=1) + tangents) / np.abs(z)
        within /= within.sum(axis=1, keepdims=True)
    edge = distances.argmin(axis=1)
    distance, length, share = distances[rows, edge], np.abs(side[rows, edge]), along[rows, edge]
    inside = (np.abs(angles.sum(axis=1)) > np.pi) & (distance > 1e-8 * length)
    weights = np.zeros(z.shape)
    weights[rows, edge], weights[rows, (edge + 1) % z.shape[1]] = 1 - share, share
    outside = np.where(distance <= _REACH * length, np.maximum(distance, 1e-300), np.inf)
    return np.where(inside[:, None], within, weights), np.where(inside, 0.0, outside)
