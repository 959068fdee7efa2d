"""One variable of any model's output as a plain field: at its own positions, with NaN for land."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.backend._arrays import to_host
from xda.readers._packing import stated_fills, unpacked
from xda.state._coords import degrees, find, meaning, time_dim, unit_vectors
from xda.state._devices import to_device
from xda.state._fields import Fields
from xda.state._variables import is_cell_area
from xda.state.conventions._builder import WET

_DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}
_PACKING = {"scale_factor", "add_offset"}


def decoded(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` with the fill values and the packing that xarray was told to leave undone."""
    changed = {name: _decoded(name, ds.variables[name]) for name in ds.data_vars}
    return ds.assign({name: new for name, new in changed.items() if new is not None})


def _decoded(name: Hashable, variable: xr.Variable) -> xr.Variable | None:
    attrs = {key: value for key, value in variable.attrs.items() if key not in _PACKING}
    # On floats, a scale may be left over from unpacking by hand.
    stored = variable.attrs if variable.dtype.kind in "iu" else attrs
    if variable.dtype.kind not in "iuf" or not (stated_fills(stored) or stored.keys() & _PACKING):
        return None

    def values(raw: np.ndarray) -> np.ndarray:
        like = xr.Variable((), np.zeros((), raw.dtype), stored)
        return unpacked(like, raw, str(name), (), (), ranged=False).astype(float)

    data = xr.apply_ufunc(values, variable, dask="parallelized", output_dtypes=[float]).data
    attrs = {key: value for key, value in attrs.items() if not stated_fills({key: value})}
    return xr.Variable(variable.dims, data, attrs, variable.encoding)


def located(cf: xr.Dataset, name: Hashable, member: Hashable | None) -> xr.DataArray:
    """The variable ``name`` of a translated Dataset, in double precision and on the CPU."""
    mask = cf.variables[name].encoding.get(WET)
    fetched = decoded(to_device(cf[[key for key in (name, mask) if key is not None]], "cpu"))
    cf = cf.assign({key: fetched.variables[key] for key in fetched.data_vars})
    source = cf[name]
    own = {meant: find(source, meant) for meant in _DEGREES}
    others = [
        key
        for key, coord in source.coords.items()
        if member in coord.dims
        or (own.get(str(meaning(key, coord.attrs)), key) != key and key not in source.dims)
    ]
    field = source.drop_vars(others).astype(float)
    for meant, key in own.items():
        if key in field.coords and str(field[key].attrs.get("units")).startswith("rad"):
            attrs = field[key].attrs | {"units": _DEGREES[meant]}
            field = field.assign_coords({key: (field[key].dims, degrees(field[key]), attrs)})
    if (wet := Fields(cf, member, time_dim(cf), cf).wet(name)) is not None:
        field = field.copy(data=field.variable.where(wet).transpose(*field.dims).data)
    return field


def cell_areas(cf: xr.Dataset, field: xr.DataArray) -> xr.Variable:
    """Relative areas: from a grid's positions on the sphere, or as a mesh states them, or equal."""
    lat, lon = find(field, "lat"), find(field, "lon")
    if lat is not None and lat in field.dims:
        weights = xr.Variable(lat, np.cos(np.deg2rad(field[lat].values.astype(float))))
        weights = weights * _widths(field[lat])
        return weights * _widths(field[lon]) if lon in field.dims else weights
    if lat is None or lon is None or set(field[lat].dims) != set(field[lon].dims):
        return xr.Variable((), 1.0)
    dims = list(field[lat].dims)
    if len(dims) == 3:  # the faces of a cubed sphere, or the times of a nest that moves
        sizes = [field.sizes[dim] for dim in dims]
        dims.sort(key=lambda dim: sizes.count(field.sizes[dim]))
    if len(dims) not in (2, 3) or min(field.sizes[dim] for dim in dims[-2:]) < 2:
        return _stated_areas(cf, dims)
    north, east = (field[c].transpose(*dims).values for c in (lat, lon))
    points = np.moveaxis(unit_vectors(north, east), -1, 0)
    sides = np.gradient(points.astype(float), axis=(-2, -1))
    areas = np.linalg.norm(np.cross(sides[0], sides[1], axis=0), axis=0)
    return xr.Variable(dims, np.nan_to_num(areas))


def _stated_areas(cf: xr.Dataset, dims: list[Hashable]) -> xr.Variable:
    for name, variable in cf.variables.items():
        if is_cell_area(name, variable) and dims and set(dims) <= set(variable.dims):
            first = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
            return xr.Variable(first.dims, np.nan_to_num(to_host(first.data).astype(float)))
    return xr.Variable((), 1.0)


def _widths(coord: xr.DataArray) -> xr.Variable:
    """The spacing in degrees around each label, in whichever order the labels come."""
    values = coord.values.astype(float)
    if values.size < 3:
        return xr.Variable(coord.dims, np.ones(values.size))
    order = np.argsort(values % 360)
    gaps = np.diff(values[order] % 360, append=values[order[0]] % 360 + 360)
    order = np.roll(order, -1 - gaps.argmax())  # start after the part of the circle with no cells
    widths = np.empty(values.size)
    widths[order] = np.gradient(np.unwrap(values[order], period=360))
    return xr.Variable(coord.dims, widths)
