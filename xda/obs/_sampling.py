"""An ensemble at one time, at the places of observations: the sum over cells and levels."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda._checks import listed
from xda.backend._arrays import Array, is_lazy, namespace, take, to_host
from xda.backend._blocks import Block, Deferred, each_block, later, scattered
from xda.obs._operator import Entries, Observations
from xda.obs._stencil import Stencil, normalized, weighted_sums
from xda.state._fields import Fields

#: A user's function from an ensemble to the quantities that are observed.
UserOperator: TypeAlias = Callable[[xr.Dataset], xr.Dataset | xr.DataArray]


def apply_operator(operator: UserOperator, state: Fields) -> Fields:
    """The fields that a user's ``operator`` derives from ``state``."""
    fields, member = operator(state.ds.copy()), state.member
    if isinstance(fields, xr.DataArray) and fields.name is not None:
        fields = fields.to_dataset()
    if not isinstance(fields, xr.Dataset) or (member is not None and member not in fields.dims):
        raise TypeError(
            "operator must return a Dataset that keeps the member dimension, with variables "
            f"named like the observations, but it returned {type(fields).__name__} with the "
            f"dimensions {listed(getattr(fields, 'dims', ()))}."
        )
    return Fields.of(fields, member)


class Members(NamedTuple):
    """The name of a variable and the labels of its members, for messages."""

    name: Hashable
    labels: np.ndarray

    def check(self, census: np.ndarray) -> None:
        """Refuse members that :func:`census` shows to have failed."""
        present, infinite = census
        failed = (infinite > 0) | ((present == 0) & (present.max() > 0))
        if failed.any():
            raise ValueError(
                f"Member {listed(self.labels[failed])} of {self.name!r} has failed: "
                "it is NaN everywhere, or has infinite values. Drop it with drop_sel, or rerun it."
            )


def census(x: Array) -> np.ndarray:
    """For each member of ``x (members, ...)``, the counts of finite and infinite values."""
    xp, axes = namespace(x), tuple(range(1, x.ndim))
    counts = [xp.count_nonzero(xp.isfinite(x), axis=axes), xp.count_nonzero(xp.isinf(x), axis=axes)]
    return np.stack([to_host(count) for count in counts])


def _block_sums(
    rows: np.ndarray, stencil: Stencil, x: Array
) -> tuple[np.ndarray, Array, np.ndarray]:
    return rows, weighted_sums(namespace(x).reshape(x, (x.shape[0], -1)), stencil), census(x)


def _total(members: Members, count: int, *parts: tuple[np.ndarray, Array, np.ndarray]) -> Array:
    """Add the sums of the blocks."""
    rows, sums, counts = zip(*parts, strict=True)
    members.check(np.sum(counts, axis=0))
    if len(parts) == 1:
        return normalized(sums[0])
    shares = namespace(sums[0]).concat(sums, axis=1)
    return normalized(scattered(shares, np.concatenate(rows), count))


def interpolate(
    field: Array, stencil: Stencil, members: Members, whole: bool = False
) -> Deferred[Array]:
    """``field (members, *grid)`` at the points, as ``(members, points)``; NaN on land.

    The members of a lazy field must share a chunk. ``whole`` says that the field is flat and
    finite and that the weights sum to one, which spares a small cycle most of the work.
    """
    if whole and not is_lazy(field):
        return stencil.applied(field)
    shape, count = field.shape[1:], len(stencil.cells)
    index: list[np.ndarray] = []

    def interpolate(block: Block) -> Callable[..., object]:
        sizes = tuple(part.stop - part.start for part in block[1:])
        if sizes == shape:
            return partial(_block_sums, np.arange(count), stencil)
        if not index:
            index.extend(np.unravel_index(stencil.cells, shape))
        inside = stencil.weights > 0
        for cells, part in zip(index, block[1:], strict=True):
            inside &= (cells >= part.start) & (cells < part.stop)
        rows = np.flatnonzero(inside.any(axis=1))
        local = [cells[rows] - part.start for cells, part in zip(index, block[1:], strict=True)]
        cells = np.ravel_multi_index(local, sizes, mode="clip")
        return partial(_block_sums, rows, Stencil(cells, stencil.weights[rows] * inside[rows]))

    return each_block(field, interpolate, partial(_total, members, count))


@dataclass(frozen=True)
class FieldSampler:
    """Reads the variables of ``fields`` at ``observations``."""

    fields: Fields
    observations: Observations

    def __call__(self, moment: int, entries: Entries) -> Deferred[Array]:
        parts, places, fields = [], [], self.fields
        for observed, rows, where in self.observations.by_variable(entries):
            members = Members(observed.name, fields.members)
            array = fields.array(observed.name, moment)
            parts.append(interpolate(array, observed.stencil.rows(rows), members))
            places.append(where)
        if len(parts) == 1:
            return parts[0]
        return later(partial(_in_order, np.argsort(np.concatenate(places))), *parts)


def _in_order(order: np.ndarray, *parts: Array) -> Array:
    return take(namespace(parts[0]).concat(parts, axis=1), order)
