"""Making ensembles and synthetic observations."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import Seed, generator, integer, listed, number
from xda._warnings import AssumptionWarning, warn
from xda.backend._arrays import Array, host_dtype, is_lazy, like, namespace, to_host
from xda.backend._blocks import Block, cell_numbers, cut, map_blocks, members_together
from xda.backend._random import smooth_noise, white_noise
from xda.filters._departures import compare
from xda.filters._options import Options, check_names
from xda.models._carried import for_all_members
from xda.obs._heights import STANDARD_RATE
from xda.obs._observed import as_dataset, with_coordinates
from xda.state._coords import (
    MEMBER,
    MEMBER_NAMES,
    clock,
    counterpart,
    field_names,
    find,
    find_member_dim,
    is_vertical,
    meaning,
    promote,
    time_dim,
)
from xda.state._diagnostics import without_diagnostics, without_memory
from xda.state._directions import in_range, range_start, wrapped
from xda.state._fields import Fields, state_names
from xda.state._grids import onto_grid
from xda.state._layout import arranged, relabelled
from xda.state._levels import level_dim
from xda.state._space import GridPlaces, Lengths, Space, in_lengths
from xda.state._variables import full_turn
from xda.state.conventions._translate import guessed_constants, to_cf

Sizes = float | Mapping[str, float | xr.DataArray] | xr.Dataset | xr.DataArray


def deviations(ds: xr.Dataset, given: Sizes, argument: str) -> dict[Hashable, xr.Variable]:
    """The standard deviation of each variable that gets noise, by label where it varies."""
    names = state_names(ds, to_cf(ds), None, time_dim(ds))
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        check_names(given, field_names(ds), argument)
        names = list(given)
    elif isinstance(given, xr.Dataset):
        names = [name for name in field_names(ds) if name in given]
    if not names:
        raise ValueError(f"{argument} names none of the variables {listed(field_names(ds))}.")
    sizes = {}
    for name in sorted(names, key=str):
        std = given[name] if isinstance(given, Mapping) else given  # type: ignore[index]
        if not isinstance(std, xr.DataArray):
            sizes[name] = xr.Variable((), number(std, argument, minimum=0))
            continue
        std = std.copy(data=to_host(std.data))
        has_value = partial(_has_value, ds[name])
        sizes[name] = onto_grid(std, ds[name], argument, needed=has_value)
        if (bad := ~(sizes[name] >= 0)).any() and (bad & has_value()).any():
            raise ValueError(
                f"{argument} must give {name!r} a value of 0 or more wherever it has one."
            )
    return sizes


def _has_value(field: xr.DataArray) -> xr.Variable:
    """Where ``field``, on whichever device, is not NaN."""
    return xr.Variable(field.dims, to_host(field.notnull().data))


def scaled_points(places: GridPlaces) -> np.ndarray:
    """The points in units of their length scales, with each period bent into a circle."""
    return in_lengths(places.points, places.space.metric)


def _noisy(
    key: int,
    std: np.ndarray,
    places: GridPlaces | None,
    shape: tuple[int, ...],
    block: Block,
    x: Array,
) -> Array:
    """``x (members, *block)`` plus noise that is independent between the cells of ``shape``.

    With ``places``, their dimensions come after those of ``shape``, and are correlated.
    """
    layers = cell_numbers(shape, block[: len(shape)])
    if places is None:
        noise = white_noise(key, x.shape[0], layers)
    else:
        noise = smooth_noise(key, x.shape[0], scaled_points(places), layers)
    return namespace(x).astype(x + like(noise.reshape(x.shape) * std, x), x.dtype)


def _perturbed(
    field: xr.DataArray,
    members: int,
    std: xr.Variable,
    rng: np.random.Generator,
    space: Space | None = None,
    grid: xr.DataArray | None = None,
) -> xr.Variable:
    """``field`` with a leading member dimension, and noise that is smooth in ``space``."""
    coords = [] if space is None or grid is None else space.cell_coordinates(grid)
    near = sorted({dim for coord in coords if coord is not None for dim in coord.dims}, key=str)
    dims = [*sorted(set(field.dims) - set(near), key=str), *near]
    sizes = {dim: field.sizes[dim] for dim in dims}
    places = space.laid_out(coords, sizes) if space is not None and near else None
    shape, key = tuple(sizes.values())[: len(dims) - len(near)], int(rng.integers(2**63))
    stds = std.set_dims({dim: std.sizes.get(dim, 1) for dim in dims}).values

    def perturb(block: Block) -> Callable[..., Array]:
        own = cut(stds, block[1:])
        return partial(_noisy, key, own, places and places[block[1:]], shape, block[1:])

    data = arranged(field.variable, dims)[None, ...]
    if is_lazy(data):
        data = members_together(namespace(data).concat([data] * members)) if members > 1 else data
    else:
        data = namespace(data).broadcast_to(data, (members, *sizes.values()))
    return relabelled(map_blocks(data, perturb), [MEMBER, *dims], field.variable)


def _warn_of_constants(
    ds: xr.Dataset, cf: xr.Dataset, chosen: list[Hashable], verb: str, argument: str
) -> None:
    """Warn of the fields that are not ``chosen`` only because they seem to be constants."""
    time = time_dim(ds)
    fields = field_names(ds, time if any(time in ds[name].dims for name in chosen) else None)
    if constants := [n for n in guessed_constants(cf) if n in fields and n not in chosen]:
        warn(
            f"{listed(constants)} seems to be a constant of the model, and is not "
            f"{verb.removesuffix('e')}ed. Name the variables to {verb}, as in "
            f"{argument}={{{chosen[0]!r}: ...}}.",
            AssumptionWarning,
        )


def perturb(
    ds: xr.Dataset,
    members: int,
    std: Sizes,
    length_scale: Lengths | None,
    seed: Seed,
    member_dim: Hashable | None = None,
) -> xr.Dataset:
    """An ensemble around ``ds``: ``x_i = x + std * e_i``, where the ``e_i`` have a mean of zero.

    The noise is white, or has the correlation ``exp(-(distance / length_scale)^2 / 2)``. The
    arguments are those of ``ds.da.perturb``.
    """
    members, rng, ds = integer(members, "members"), generator(seed), without_diagnostics(ds)
    if (existing := member_dim if member_dim in ds.dims else find_member_dim(ds, None)) is not None:
        raise ValueError(f"The Dataset has members already. Select or average {existing!r} first.")
    ds = for_all_members(ds)
    # The label of the member that this state once was would clash with the new ones.
    ds = ds.drop_vars([name for name in (*MEMBER_NAMES, member_dim) if name in ds.coords])
    sizes, time = deviations(ds, std, "std"), time_dim(ds)
    # Without a length scale the grid may move from one time to the next.
    first = ds.isel({time: slice(1)}) if time and length_scale is None else ds
    fields, variables = Fields.of(first, None, list(sizes)), {}
    if not isinstance(std, Mapping):
        _warn_of_constants(ds, fields.cf, list(sizes), "perturb", "std")
    space = None if length_scale is None else Space.of(fields.grid, length_scale, "length_scale")
    for name, size in sizes.items():
        if (wet := fields.wet(name)) is not None:
            size = size * wet
        noisy = _perturbed(ds[name], members, size, rng, space, fields.grid[name])
        variables[name] = in_range(noisy, name, replace(fields, ds=ds), MEMBER)
    for name in state_names(ds, fields.cf, None, time):
        if name not in sizes:  # in the state, with no spread yet
            variables[name] = _perturbed(ds[name], members, xr.Variable((), 0.0), rng)
    ensemble = ds.assign(variables).assign_coords({MEMBER: np.arange(members)})
    return ensemble if member_dim in (None, MEMBER) else ensemble.rename({MEMBER: member_dim})


def _at_cells(ds: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
    """The variables ``names`` in every cell; NaN on land."""
    fields = Fields.of(ds.isel({time: slice(1)}) if (time := time_dim(ds)) else ds, None, names)
    masks = {name: wet for name in names if (wet := fields.wet(name)) is not None}
    return ds[names].assign({name: ds.variables[name].where(wet) for name, wet in masks.items()})


def _at_points(ds: xr.Dataset, at: xr.Dataset, names: list[Hashable], error: Sizes) -> xr.Dataset:
    """The variables ``names`` at the coordinates of ``at``; NaN off the grid."""
    fields = Fields.of(ds, None, names)
    positions = with_coordinates(at, fields.grid).coords.to_dataset()
    if not positions.coords:
        raise ValueError("at has no positions. Give it coordinates, such as lat and lon.")
    cf = fields.cf
    name = (
        fields.time
        if fields.time in cf.coords and "valid_time" not in cf
        else clock(cf, fields.time)
    )
    if find(positions, "time") is None and name is not None:
        positions.coords[name] = cf.variables[name]
    dims = sorted(positions.dims, key=lambda dim: dim != time_dim(positions))
    shape = [positions.sizes[dim] for dim in dims]
    # Distinct values, so that no point is taken for a duplicate report.
    numbered = np.arange(math.prod(shape), dtype=float).reshape(shape)
    probes = positions.assign(dict.fromkeys(names, (dims, numbered)))
    for comparison in compare(ds, probes, Options(variables=names, lapse_rate=STANDARD_RATE)):
        name, values = comparison.observed.name, comparison.mean.reshape(shape)
        positions[name] = dims, values.astype(host_dtype(ds[name].data)), _described(ds[name])
        if level_dim(fields.grid[name]) is None:
            std = error.get(str(name)) if isinstance(error, Mapping) else error
            positions[name] = _once_per_place(
                positions[name], fields.grid, getattr(std, "dims", ())
            )
    return positions


def _once_per_place(
    values: xr.DataArray, grid: xr.Dataset, kept: Iterable[Hashable]
) -> xr.Variable:
    """The ``values`` of a field without levels, not repeated for each level of a sounding.

    A dimension of the levels alone is dropped, unless it is to be ``kept``. In a list of points,
    the other levels of a place are NaN.
    """
    coords = {name: coord for name, coord in values.coords.items() if coord.ndim}
    levels = [name for name, coord in coords.items() if is_vertical(coord)]
    places = [
        name
        for name, coord in coords.items()
        if name not in levels and (meaning(name, coord.attrs) or counterpart(grid, coord))
    ]
    dims = {dim for name in levels for dim in coords[name].dims}
    if alone := dims - {dim for name in places for dim in coords[name].dims}:
        first = values.variable.isel(dict.fromkeys(alone - set(kept), 0))
        return first if first.broadcast_equals(values.variable) else values.variable
    if not levels:
        return values.variable
    columns = [values, *(coords[name] for name in [*places, *levels])]
    rows = pd.DataFrame(
        dict(enumerate(c.variable.set_dims(values.sizes).values.ravel() for c in columns))
    )
    # The same point twice is two observations, as it is for any other field.
    place = rows.groupby(list(range(1 + len(places))), dropna=False, sort=False)
    own = rows.iloc[:, 1 + len(places) :]
    repeated = ((own != place.transform("first")) & own.notna()).any(axis=1).to_numpy()
    return values.variable.copy(
        data=np.where(repeated.reshape(values.shape), np.nan, values.values)
    )


def _described(field: xr.DataArray) -> dict[Any, Any]:
    return {k: field.attrs[k] for k in ("units", "long_name", "standard_name") if k in field.attrs}


def observe(ds: xr.Dataset, at: Any, error: Sizes, seed: Seed) -> xr.Dataset:
    """Observations ``y = H(x) + error * e`` of ``ds``, at the points ``at`` or everywhere."""
    rng, ds = generator(seed), promote(without_memory(without_diagnostics(ds)))
    if (member := find_member_dim(ds, None)) is not None:
        raise ValueError(f"Observations are made of one state. Select or average {member!r} first.")
    names = list(deviations(ds, error if isinstance(error, dict) else 0.0, "error"))
    if not isinstance(error, dict):
        _warn_of_constants(ds, to_cf(ds), names, "observe", "error")
    if isinstance(at, Mapping) and not isinstance(at, xr.Dataset):
        at = xr.Dataset(
            coords={
                k: v if isinstance(v, xr.DataArray | tuple) else ("obs", np.atleast_1d(v))
                for k, v in at.items()
            }
        )
    elif isinstance(at, xr.DataArray):
        at = at.coords.to_dataset()
    truth = _at_cells(ds, names) if at is None else _at_points(ds, as_dataset(at), names, error)
    sizes = deviations(truth, error, "error")
    obs = truth[list(sizes)]
    for name, size in sizes.items():
        noisy = _perturbed(truth[name], 1, size, rng).isel({MEMBER: 0})
        if turn := full_turn(noisy):
            start = range_start(ds.variables[name], turn)
            start = start if at is None else to_host(start)
            noisy = noisy.copy(data=wrapped(noisy.data, start, turn))
        units = {key: value for key, value in noisy.attrs.items() if key == "units"}
        about = {"long_name": f"standard deviation of the error of {name}"} | units
        obs[name], obs[f"{name}_error"] = noisy, (size.dims, size.values, about)
    return obs
