"""An ensemble at one time, at the places of observations: the sum over cells and levels."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda._checks import listed
from xda.backend._arrays import Array, is_lazy, like, namespace, take, to_host
from xda.backend._blocks import (
    Block,
    Deferred,
    blocks_of,
    each_block,
    is_deferred,
    later,
    scattered,
)
from xda.backend._foreign import in_library_of, user_code
from xda.backend._shares import Share, shares
from xda.obs._columns import ABOVE, BELOW, BURIED, USED, LevelAxis, column_sums, column_values
from xda.obs._labels import NEW_DIMS
from xda.obs._locate import Probe
from xda.obs._observed import LAND, Observed
from xda.obs._operator import Entries, Observations
from xda.obs._quantities import PREDICTED
from xda.obs._stencil import LEAST_WET, Stencil, normalized, weighted_sums
from xda.state._coords import field_names, promote
from xda.state._directions import components, facing, from_components
from xda.state._fields import Fields
from xda.state._levels import level_dim
from xda.state._space import LEVELLESS
from xda.state._variables import at_the_surface
from xda.state.conventions._builder import WET
from xda.state.conventions._ugrid import MESH

UNDERGROUND = "under the ground or the sea floor"

#: A user's function from an ensemble to the quantities that are observed.
UserOperator: TypeAlias = Callable[[xr.Dataset], xr.Dataset | xr.DataArray]


def apply_operator(operator: UserOperator, state: Fields) -> Fields:
    """The fields that a user's ``operator`` derives from ``state``.

    Those that it computed are marked in their encoding, so that they are compared with observations
    as they are, with no conversion by standard name. Those that it passed through are not.
    """
    given, member = state.ds.copy(deep=True), state.member  # it may work in place
    before = dict(given.variables)
    with user_code():
        fields = operator(given)
    if isinstance(fields, xr.DataArray) and fields.name is not None:
        fields = fields.to_dataset()
    if not isinstance(fields, xr.Dataset) or (member is not None and member not in fields.dims):
        raise TypeError(
            "operator must return a Dataset that keeps the member dimension, with variables "
            f"named like the observations, but it returned {type(fields).__name__} with the "
            f"dimensions {listed(getattr(fields, 'dims', ()))}."
        )
    varying = [name for name in fields if member is None or member in fields.variables[name].dims]
    fields = in_library_of(state.ds.variables[state.names[0]].data, fields, varying)
    matched = _beside(_in_member_order(fields, state), state)
    seen = Fields.of(matched, member, field_names(promote(fields), member))
    for name in seen.names:
        variable, own = seen.grid.variables[name], before.get(name)
        if own is None or own.data is not fields.variables[name].data:
            variable.encoding[PREDICTED] = True
            variable.encoding[NEW_DIMS] = set(variable.dims) - set(state.ds.dims)
            surface = at_the_surface(name, variable) or (
                own is not None and own.ndim == fields[name].ndim
            )
            variable.encoding[LEVELLESS] = not surface
    return seen


def _in_member_order(output: xr.Dataset, state: Fields) -> xr.Dataset:
    """An operator's ``output`` with its members as in ``state``: groupby, for one, sorts them."""
    if (member := state.member) is None:
        return output
    if output.sizes[member] != state.ds.sizes[member]:
        raise ValueError(
            f"operator must return each of the {state.ds.sizes[member]} members, but it returned "
            f"{output.sizes[member]}."
        )
    ours, theirs = state.ds.indexes.get(member), output.indexes.get(member)
    if ours is None or theirs is None or ours.equals(theirs) or not theirs.is_unique:
        return output
    order = theirs.get_indexer(ours)
    return output.isel({member: order}) if order.min() >= 0 else output


def _beside(output: xr.Dataset, state: Fields) -> xr.Dataset:
    """An operator's ``output`` with the masks, the mesh and the terms of the levels that fit it."""
    ds = state.ds
    described = any(WET in v.encoding or MESH in v.encoding for v in state.cf.variables.values())
    if not state.columns.known and not described:
        return output
    changed = {dim for dim, size in output.sizes.items() if ds.sizes.get(dim, size) != size}
    changed |= {
        d for d, i in output.indexes.items() if d in ds.indexes and not i.equals(ds.indexes[d])
    }
    changed |= set(output.variables) - set(output.dims)  # a dimension of which one entry was taken
    fitting = [
        n
        for n, v in ds.variables.items()
        if n not in output.variables and changed.isdisjoint(v.dims)
    ]
    fitting = [
        n for n in fitting if state.time not in ds.variables[n].dims or state.time in output.dims
    ]
    merged = output.assign_coords({n: ds.variables[n] for n in fitting if n in ds.coords})
    merged = merged.assign({n: ds.variables[n] for n in fitting if n not in ds.coords})
    return merged.assign_attrs(ds.attrs)


class Members(NamedTuple):
    """The name of a variable and the labels of its members, for messages."""

    name: Hashable
    labels: np.ndarray

    def check(self, counts: np.ndarray) -> None:
        """Raise if a member is NaN everywhere or has infinite values, by :func:`finite_counts`."""
        present, infinite = counts
        failed = (infinite > 0) | ((present == 0) & (present.max() > 0))
        if failed.any():
            raise ValueError(
                f"Member {listed(self.labels[failed])} of {self.name!r} has failed: "
                "it is NaN everywhere, or has infinite values. Drop it with drop_sel, or rerun it."
            )


def finite_counts(x: Array) -> np.ndarray:
    """The counts ``(2, members)`` of finite and of infinite values in ``x (members, ...)``."""
    if isinstance(x, np.ndarray) and x.size > 2**14:  # a member at a time stays in the cache
        finite = np.array([np.count_nonzero(np.isfinite(member)) for member in x])
        pairs = zip(finite < x[0].size, x, strict=True)
        return np.stack([finite, [gap and np.count_nonzero(np.isinf(m)) for gap, m in pairs]])
    xp, axes = namespace(x), tuple(range(1, x.ndim))
    counts = [xp.count_nonzero(xp.isfinite(x), axis=axes), xp.count_nonzero(xp.isinf(x), axis=axes)]
    return np.stack([to_host(count) for count in counts])


def _block_sums(
    rows: np.ndarray, stencil: Stencil, x: Array
) -> tuple[np.ndarray, Array, np.ndarray]:
    return rows, weighted_sums(namespace(x).reshape(x, (x.shape[0], -1)), stencil), finite_counts(x)


def _share_sums(share: Share, x: Array) -> tuple[np.ndarray, Array, np.ndarray]:
    return _block_sums(share.rows.astype(np.intp), Stencil(*share.unpacked()), x)


def _total(members: Members, count: int, *parts: tuple[np.ndarray, Array, np.ndarray]) -> Array:
    """The interpolated ``(members, count)``, from the ``(rows, sums, counts)`` of each block."""
    return normalized(_added(members, count, *parts))


def _added(members: Members, count: int, *parts: tuple[np.ndarray, Array, np.ndarray]) -> Array:
    """Add the sums of the blocks."""
    rows, sums, counts = zip(*parts, strict=True)
    members.check(np.sum(counts, axis=0))
    if len(parts) == 1:
        return sums[0]
    shares = namespace(sums[0]).concat(sums, axis=1)
    return scattered(shares, np.concatenate(rows), count)


def interpolate(
    field: Array, stencil: Stencil, members: Members, whole: bool = False
) -> Deferred[Array]:
    """``field (members, *grid)`` at the points, as ``(members, points)``; NaN on land.

    The members of a lazy field must share a chunk. ``whole`` says that the field is flat and
    finite and that the weights sum to one, which spares a small cycle most of the work.
    """
    if whole and not is_lazy(field):
        return stencil.applied(field)
    count = len(stencil.cells)
    share = shares(*stencil, field.chunks[1:]) if is_lazy(field) and field.npartitions > 1 else None

    def work(block: Block) -> Callable[..., object]:
        if share is None:
            return partial(_block_sums, np.arange(count), stencil)
        return partial(_share_sums, share(block[1:]))

    return each_block(field, work, partial(_total, members, count))


def _column_sums(
    share: Share, at: np.ndarray, axis: LevelAxis, x: Array, levels: Array, ground: Array
) -> tuple[np.ndarray, Array, np.ndarray]:
    sums = column_sums(x, to_host(levels), to_host(ground), Stencil(*share.unpacked()), at, axis)
    return share.rows.astype(np.intp), sums, finite_counts(x)


def _in_columns(
    fields: Fields, probe: Probe, rows: np.ndarray, moment: int, x: Array
) -> Deferred[Array]:
    """The sums of :func:`column_sums` of ``x (members, *grid)``, for some ``rows`` of a probe."""
    assert probe.coord is not None
    assert probe.level is not None
    grid, members = fields.grid[probe.name], Members(probe.name, fields.members)
    levels = fields.columns.matching(probe.coord, grid)
    assert levels is not None
    axis, stencil, at = LevelAxis.of(levels, grid), probe.stencil.rows(rows), probe.level[rows]
    z, ground = fields.levels(levels, probe.name, moment)
    if not any(map(is_lazy, (x, z, ground))):
        members.check(finite_counts(x))
        return column_sums(x, z, ground, stencil, at, axis)
    import dask.array

    x = dask.array.asarray(x).rechunk({0: -1, 1 + axis.position: -1})
    chunks = [-1 if i in (0, 1 + axis.position) else own for i, own in enumerate(x.chunks)]
    arrays = [dask.array.asarray(a).rechunk(chunks).to_delayed(False) for a in (x, z, ground)]
    share, parts = shares(*stencil, x.chunks[1:]), []
    for key, block in blocks_of(x):
        own = share(block[1:])
        work = partial(_column_sums, own, at[own.rows], axis)
        parts.append(later(work, *(blocks[key] for blocks in arrays)))
    return later(partial(_added, members, rows.size), *parts)


def _field(fields: Fields, probe: Probe, moment: int) -> Array:
    if probe.exner:
        return fields.times_exner(probe.name, moment, probe.exner)
    return fields.array(probe.name, moment)


def read_probe(
    fields: Fields, probe: Probe, rows: np.ndarray, moment: int, turn: float = 0.0
) -> Deferred[Array]:
    """One variable at some ``rows`` of a probe, as ``(members, rows)``.

    A direction, whose full ``turn`` is given, is interpolated as a unit vector.
    """

    def read(x: Array) -> Deferred[Array]:
        if probe.level is not None:
            return later(column_values, _in_columns(fields, probe, rows, moment, x))
        return interpolate(x, probe.stencil.rows(rows), Members(probe.name, fields.members))

    field = _field(fields, probe, moment)
    if turn:
        return later(partial(from_components, turn=turn), *map(read, components(field, turn)))
    return read(field)


@dataclass(frozen=True)
class FieldSampler:
    """The :class:`StateSampler` of a labelled ensemble.

    For each observed variable it interpolates the state's variables that its
    :class:`ForwardOperator` needs, and then converts them to the observed quantity.
    """

    fields: Fields
    observations: Observations

    def __call__(self, moment: int, entries: Entries) -> Deferred[Array]:
        parts, places = [], []
        for observed, rows, where in self.observations.by_variable(entries):
            forward, turn = observed.forward, observed.turn
            values = [read_probe(self.fields, p, rows, moment, turn) for p in forward.probes]
            if forward.function is not None:
                known = {key: array[rows] for key, array in forward.known.items()}
                values = [later(partial(forward.function, **known), *values)]
            if turn:
                values = [later(partial(_facing, observed.value[rows], turn), *values)]
            parts.append(values[0])
            places.append(where)
        if len(parts) == 1:
            return parts[0]
        return later(partial(_in_order, np.argsort(np.concatenate(places))), *parts)


def _facing(observed: np.ndarray, turn: float, predicted: Array) -> Array:
    return facing(predicted, like(observed, predicted), turn)


def leave_out_missing(fields: Fields, observed: Observed, missing: np.ndarray) -> None:
    """Give their reasons to the rows for which ``fields`` turned out to be ``missing``."""
    buried, below, above = np.zeros((3, missing.size), dtype=bool)
    probe, asked = observed.forward.probes[0], missing & (observed.reason == 0)
    dim, last = level_dim(observed.grid), fields.ds.sizes.get(fields.time, 1) - 1
    moments = np.minimum(observed.slot, last)
    for moment in np.unique(moments[asked]).tolist() if dim or probe.level is not None else ():
        rows = np.flatnonzero(asked & (moments == moment))
        if probe.level is not None:
            x = _field(fields, probe, moment)
            sums = computed(_in_columns(fields, probe, rows, moment, x))
            missed = sums[[BURIED, BELOW, ABOVE]]
            beyond = missed.sum(axis=0) > np.maximum(sums[USED], LEAST_WET)
            for i, reason in enumerate((buried, below, above)):
                reason[rows] = beyond & (missed.argmax(axis=0) == i)
        else:  # the column has values, though not at this level
            x = fields.array(probe.name, moment)[:1, ...]
            xp = namespace(x)
            some = xp.any(xp.isfinite(x), axis=1 + observed.grid.dims.index(dim), keepdims=True)
            some = xp.broadcast_to(xp.astype(some, xp.float64), x.shape)
            members = Members(probe.name, np.zeros(1))
            buried[rows] = (
                computed(interpolate(some, probe.stencil.rows(rows), members))[0] >= LEAST_WET
            )
    observed.leave_out(buried, UNDERGROUND)
    observed.leave_out(below, "below the lowest level")
    observed.leave_out(above, "above the highest level")
    observed.leave_out(missing, LAND)


def computed(values: Deferred[Array]) -> np.ndarray:
    """``values`` now, on the host."""
    return to_host(values.compute() if is_deferred(values) else values)


def _in_order(order: np.ndarray, *parts: Array) -> Array:
    return take(namespace(parts[0]).concat(parts, axis=1), order)
