"""Directions, such as that of the wind, whose values lie on a circle.

``turn`` is the length of that circle in the variable's units: 360, or 2 pi. Adding whole turns to a
direction does not change it, so the filters stay linear, and only their inputs and results are
moved by whole turns:

1. The members are :func:`unwrapped`, so that they lie together: 350, 355, 5 become 350, 355, 365.
2. Their predictions of an observation are moved to within half a turn of it (:func:`facing`).
3. Results are :func:`wrapped` into the range in which the state came. The members of a cell move
   as one, by their mean, so that a plain mean or deviation over them is right.

No value is touched unless it has to move.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, namespace
from xda.state._fields import Fields
from xda.state._layout import arranged
from xda.state._variables import full_turn

Labelled = TypeVar("Labelled", xr.Variable, xr.DataArray)

_FILL = 2.5  # turns, beyond which a value is a fill such as -999 and no direction; a judgement


def nearest(x: Array, reference: Array, turn: Array) -> Array:
    """``x``, moved by whole turns to within half a turn of ``reference``. Arrays or DataArrays."""
    return x - turn * ((x - reference + turn / 2) // turn)


def from_components(sine: Array, cosine: Array, turn: Array) -> Array:
    """The direction of a mean of unit vectors, between minus and plus half a turn."""
    return namespace(sine).atan2(sine, cosine) * (turn / math.tau)


def components(x: Array, turn: Array) -> tuple[Array, Array]:
    """The sine and the cosine of the directions ``x``, in double precision."""
    xp = namespace(x)
    angle = xp.astype(x, xp.float64) * (math.tau / turn)
    with np.errstate(invalid="ignore"):  # infinite members are reported in words
        return xp.sin(angle), xp.cos(angle)


def unwrapped(x: Array, turn: Array) -> Array:
    """``x (members, ...)`` with each member within half a turn of their circular mean.

    That mean is ``atan2(sum sin x, sum cos x)``. The first member stays where it is, and so does
    what is missing.
    """
    xp = namespace(x)
    known = xp.isfinite(x)
    offsets = xp.where(known, x, 0.0)
    offsets = offsets - offsets[0, ...]
    sine, cosine = (
        xp.sum(xp.where(known, part, 0.0), axis=0) for part in components(offsets, turn)
    )
    turns = xp.round((offsets - from_components(sine, cosine, turn)) / turn)
    return xp.astype(x - turn * turns, x.dtype)


def facing(predicted: Array, observed: Array, turn: Array) -> Array:
    """``predicted (members, p)`` unwrapped, with its mean within half a turn of ``observed (p,)``.

    The plain difference of the two is then the short way round.
    """
    xp, x = namespace(predicted), unwrapped(predicted, turn)
    return x + turn * xp.round((observed - xp.mean(x, axis=0)) / turn)


def range_start(stored: xr.Variable, turn: float) -> Array:
    """Where the range of the ``stored`` directions starts: at 0, or at minus half a turn.

    Their valid range tells, or else the values: they are signed if some are negative and none is
    above half a turn. The result is lazy if they are.
    """
    if (stated := stored.attrs.get("valid_range", stored.attrs.get("valid_min"))) is not None:
        return -turn / 2 if np.min(stated) < 0 else 0.0
    x, xp, half = stored.data, namespace(stored.data), 0.5001 * turn  # pi may be rounded up
    signed = xp.any((x < 0) & (x >= -half)) & ~xp.any((x > half) & (x <= turn))
    return xp.astype(signed, xp.float64) * (-turn / 2)


def has_valid_range(stored: xr.Variable) -> bool:
    """Whether attributes limit every value, so that readers would mask a member beyond them."""
    return not {"valid_range", "valid_min", "valid_max"}.isdisjoint(stored.attrs)


def wrapped(x: Array, start: Array, turn: Array, by: Array | None = None) -> Array:
    """``x`` moved by the whole turns that put it, or ``by``, between ``start`` and a turn later."""
    xp, by = namespace(x), x if by is None else by
    turns = xp.floor((xp.where(xp.abs(by) < _FILL * turn, by, start) - start) / turn)
    return xp.astype(x - turn * turns, x.dtype)


def is_sector(bounds: tuple[float, float], turn: float) -> bool:
    """Whether ``bounds`` shut out part of the circle. Others, such as (0, 360), must not clip."""
    return bounds[1] - bounds[0] < 0.999 * turn


def unwrapped_along(field: Labelled, dim: Hashable, turn: float) -> Labelled:
    """``field`` :func:`unwrapped` along ``dim``, so that its mean and deviation can be taken."""
    if not turn:
        return field
    variable = field.variable if isinstance(field, xr.DataArray) else field
    dims = [dim, *(other for other in field.dims if other != dim)]
    moved = xr.Variable(dims, unwrapped(arranged(variable, dims), turn))
    return field.copy(deep=False, data=arranged(moved, field.dims))


def turns_of(fields: Fields, names: Iterable[Hashable] | None = None) -> dict[Hashable, float]:
    """The full turn of each direction among ``fields``, or among those of ``names``."""
    grid = fields.grid.variables
    turns = {n: full_turn(grid[n]) for n in (fields.names if names is None else names) if n in grid}
    return {name: turn for name, turn in turns.items() if turn}


def with_members_together(state: Fields) -> Fields:
    """``state`` with each of its directions :func:`unwrapped`."""
    return state.mapped({n: partial(unwrapped, turn=turn) for n, turn in turns_of(state).items()})


def in_range(
    values: xr.Variable, name: Hashable, state: Fields, member: Hashable | None = None
) -> xr.Variable:
    """``values`` of the variable ``name``; if it is a direction, in the range of ``state``.

    Along ``member`` they must be unwrapped, and stay so unless the variable has a valid range.
    """
    if not (turn := turns_of(state, [name]).get(name)):
        return values
    x, stored, by = values.data, state.ds.variables[name], None
    if member in values.dims and not has_valid_range(stored):
        by = namespace(x).mean(x, axis=values.dims.index(member), keepdims=True)
    moved = wrapped(x, range_start(stored, turn), turn, by)
    if (wet := state.wet(name)) is not None:
        moved = arranged(values.copy(data=moved).where(wet, values), values.dims)
    return values.copy(deep=False, data=moved)


def in_range_of(fields: Fields, state: Fields) -> Fields:
    """``fields`` with all their directions :func:`in_range`."""
    moved = {n: in_range(fields.ds.variables[n], n, state) for n in turns_of(state, fields.names)}
    return replace(fields, ds=fields.ds.assign(moved)) if moved else fields
