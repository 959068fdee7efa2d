"""Laying a truth over a field: ``state/_grids.py``, with times and single levels besides."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from xda._checks import listed
from xda._warnings import SkillWarning, warn
from xda.state._coords import VERTICAL, find, meaning, time_dim
from xda.state._grids import (
    GridMatch,
    GridMismatchError,
    label_positions,
    take_along,
)
from xda.state._levels import level_dim
from xda.state._time import time_positions
from xda.state._units import convert
from xda.state._vertical import Vertical
from xda.state.conventions._forecasts import valid_dim


def time_of(field: xr.Dataset | xr.DataArray) -> xr.DataArray | None:
    """The times at which ``field`` holds: one, a series, or a hindcast's ``valid_time``."""
    hindcast = "lead" in field.coords and "valid_time" in field.coords
    name = "valid_time" if hindcast else find(field, "time") or time_dim(field)
    return None if name is None or name not in field.coords else field[name]


def _times_dim(field: xr.DataArray) -> Hashable | None:
    """The one dimension along which the time of ``field`` changes."""
    times = time_of(field)
    if times is not None and times.ndim > 1:  # starts and leads, which are matched by label
        return None
    return valid_dim(field.coords.to_dataset(), None) or time_dim(field)


def check_time(truth: xr.DataArray, field: xr.DataArray) -> None:
    """Warn if ``field`` holds at one time, and ``truth`` at another."""
    ours, theirs = time_of(field), time_of(truth)
    if ours is None or theirs is None or ours.ndim or theirs.ndim:
        return
    a, b = (
        f"{float(t):g}" if t.dtype.kind in "iuf" else str(t.values)[:19].replace("T", " ")
        for t in (ours, theirs)
    )
    if a != b:
        warn(f"{field.name!r} at time {a} is compared with a truth at time {b}.", SkillWarning)


def check_space(truth: xr.DataArray, field: xr.DataArray) -> None:
    """Warn if one value of ``truth`` would stand for all levels or places of ``field``."""
    positions = [field[name] for axis in ("lat", "lon") if (name := find(field, axis))]
    space = {level_dim(field), *(dim for coord in positions for dim in coord.dims)}
    space -= {*truth.dims, _times_dim(field)}
    if lacking := [dim for dim in field.dims if dim in space and field.sizes[dim] > 1]:
        warn(
            f"The truth of {field.name!r} has no {listed(lacking)}, so all entries along that are "
            "compared with the same values. Select the one that the truth stands for.",
            SkillWarning,
        )


def _lone_level(field: xr.DataArray) -> xr.DataArray | None:
    """The level of a field that lies on a single one."""
    name = find(field, *VERTICAL)
    return field[name] if name in field.coords and field[name].ndim == 0 else None


def _check_level(source: xr.DataArray, field: xr.DataArray) -> None:
    ours, theirs = _lone_level(field), _lone_level(source)
    if ours is None or theirs is None:
        return
    if ours.name != theirs.name and Vertical(ours).quantity != Vertical(theirs).quantity:
        return  # such as a model's level number and a pressure
    if label_positions(theirs.expand_dims("one"), ours.expand_dims("one")) < 0:
        warn(
            f"{field.name!r} at {ours.name}={ours.item()} is compared with values at "
            f"{theirs.name}={theirs.item()}.",
            SkillWarning,
        )


def overlaid(source: xr.DataArray, field: xr.DataArray) -> xr.Variable:
    """``source`` at the labels and times of ``field``, NaN where it has none.

    Raises ``GridMismatchError`` unless it is on that grid, a part of it, or one that contains it.
    """
    lone = [name for name in field.dims if name in source.coords and source[name].ndim == 0]
    level = _lone_level(source)
    if level is not None and (meant := meaning(level.name, level.attrs)) is not None:
        levels = find(field, meant)  # the field's may have another name
        if field.sizes.get(levels, 1) > 1 and levels not in (*lone, *source.dims):
            lone.append(level.name)
    source = source.expand_dims([name for name in lone if name != time_dim(field)])
    for dim in source.dims:  # a level or a place that was selected from the field alone
        if dim != _times_dim(source) and dim in field.coords and field[dim].ndim == 0:
            if (position := label_positions(source[dim], field[dim].expand_dims("one"))[0]) < 0:
                raise GridMismatchError(f"its {dim!r} lacks the label {field[dim].values}")
            source = source.isel({dim: position})
    _check_level(source, field)
    match = GridMatch.of(source, field, [_times_dim(source)])
    if not match.nested:
        match.check_labels()
    match.check_places()
    return _at_times(match.take(source.variable), source, field)


def _at_times(values: xr.Variable, source: xr.DataArray, field: xr.DataArray) -> xr.Variable:
    dim, have, wanted = _times_dim(source), time_of(source), time_of(field)
    if dim is None:
        if have is None or wanted is None or wanted.ndim == 0 or have.ndim > 0:
            return values
        dim, values = "time", values.set_dims(("time", *values.dims))
    elif have is None or wanted is None:
        if source.sizes[dim] == field.sizes.get(dim):
            return values
        if source.sizes[dim] == 1:
            return values.squeeze(dim)
        raise ValueError(
            f"The truth has {source.sizes[dim]} times, and there are no time labels on both sides "
            "to match them by. Select one time of the truth, or add a time coordinate."
        )
    index = time_positions(have.values.ravel(), wanted.values)
    if (index < 0).all():
        spans = [f"{t.values.min()} to {t.values.max()}" for t in (wanted, have)]
        raise ValueError(
            f"No time of the Dataset ({spans[0]}) is a time of the truth ({spans[1]}). "
            "Pass a truth that covers these times."
        )
    return take_along(values, dim, xr.Variable(wanted.dims, index))


def in_units_of(
    field: xr.DataArray, values: xr.Variable, units: str | None, *, difference: bool = False
) -> xr.Variable:
    """``values`` converted from ``units`` to those of ``field``, lazily."""
    zero, one = convert([0.0, 1.0], units, field.attrs.get("units"), name=str(field.name))
    if (zero, one) == (0, 1):
        return values
    return values * (one - zero) + (0.0 if difference else zero)
