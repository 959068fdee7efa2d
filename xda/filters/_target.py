"""One array that an analysis corrects, and what is done to it before and after the update."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xda.backend._arrays import Array, like, namespace, take, to_host
from xda.backend._blocks import Block, cut
from xda.backend._moments import inflated, mixed
from xda.filters._inflation import Factor, FactorTable, relaxed
from xda.filters._transforms import Transform, clipped
from xda.filters.update._slabs import site_axes
from xda.state._space import GridPlaces, Places


@dataclass(frozen=True)
class Target:
    """An array ``(members, ...)``: a variable, a state vector, past states or a model's memory.

    Attributes
    ----------
    places : Places, GridPlaces or None
        Where its cells lie, for localization. With None they see every observation in full.
    name : str or None
        The name of a variable, which may have any shape, float type and missing cells. None
        stands for a float64 matrix that has no gaps.
    observed_by : set or None
        The indices of the observed variables that may change it; None for all.
    transform : Transform or None
        The change of variable in whose terms it is updated.
    updated : bool
        False for an array that follows the rotation of the members, and is not analysed.
    inflates : bool
        False for an array that is inflated already, or never, as a smoother's past states.
    factor_index, shape : numpy.ndarray and tuple, or None
        Where in a table of adaptive factors each cell finds its own. It broadcasts to ``shape``.
    relaxation : float or None
        The share of the lost spread that is given back (RTPS). None takes what the filter chose.
    members : int or None
        The rows whose spread relaxation restores, if static members follow them.
    limits : pair of floats or of arrays, or None
        The bounds of the analysis.
    """

    places: Places | GridPlaces | None = None
    name: str | None = None
    observed_by: frozenset[int] | None = None
    transform: Transform | None = None
    updated: bool = True
    inflates: bool = True
    factor_index: np.ndarray | None = None
    shape: tuple[int, ...] = ()
    relaxation: float | None = 0.0
    members: int | None = None
    limits: tuple[float, float] | tuple[np.ndarray, np.ndarray] | None = None

    def __getitem__(self, block: Block) -> Target:
        part = self if self.places is None else replace(self, places=self.places[block])
        if self.factor_index is not None:
            shape = tuple(side.stop - side.start for side in block)
            part = replace(part, factor_index=cut(self.factor_index, block), shape=shape)
        if self.limits is None or not np.ndim(self.limits[0]):
            return part
        low, high = (np.asarray(limit)[block] for limit in self.limits)
        return replace(part, limits=(low, high))

    def splittable_axes(self, ndim: int) -> list[int]:
        """Of its ``ndim`` axes past the members, those along which the places differ.

        Along the others, such as levels without a vertical radius, cells share one local update,
        which a split would repeat.
        """
        return site_axes(self.places) if isinstance(self.places, GridPlaces) else [*range(ndim)]

    def as_matrix(self, block: Array) -> tuple[Array, np.ndarray | None, int]:
        """``block`` as a finite float64 matrix, and which columns are real, unless all are.

        The count is that of the columns which only some members have.
        """
        if self.name is None:
            return block, None, 0
        xp = namespace(block)
        x = xp.reshape(xp.astype(block, xp.float64, copy=True), (block.shape[0], -1))
        finite = xp.isfinite(x)
        complete = xp.all(finite, axis=0)
        if (wet := to_host(complete)).all():
            return x, None, 0
        partly = int(to_host(xp.any(finite, axis=0) & ~complete).sum())
        return xp.where(complete, x, 0.0), wet, partly

    def as_block(self, x: Array, wet: np.ndarray | None, block: Array) -> Array:
        """The inverse of :meth:`as_matrix`."""
        if self.name is None:
            return x
        xp = namespace(block)
        x = xp.astype(x, block.dtype, copy=False)
        if wet is not None:
            x = xp.where(like(wet, x), x, xp.reshape(block, x.shape))
        return xp.reshape(x, block.shape)

    def inflated(self, x: Array, inflation: Factor | FactorTable) -> Array:
        """The prior ``(members, columns)`` that the update gets. It may be ``x`` itself."""
        if not self.inflates:
            return x
        if not isinstance(inflation, FactorTable):
            return inflated(x, inflation)
        if self.factor_index is None:
            return inflated(x, inflation.overall)
        index = np.broadcast_to(self.factor_index, self.shape).ravel()
        return inflated(x, take(inflation.table, index))

    def finished(self, x: Array, prior: Array, rotation: Array | None, chosen: float) -> Array:
        """The update ``x`` of ``prior``, relaxed, rotated and clipped.

        Only relaxation reads ``prior``, so without it the update may have overwritten that.
        """
        if share := chosen if self.relaxation is None else self.relaxation:
            x = relaxed(x, prior, share, self.members)
        if rotation is not None:
            x = mixed(x, rotation)
        return x if self.limits is None else clipped(x, self.limits)
