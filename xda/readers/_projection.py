"""Latitudes and longitudes for values that a file locates by a map projection alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xda._warnings import AssumptionWarning, DataWarning, warn
from xda.readers._raw import RawFile
from xda.state._coords import meaning
from xda.state._units import Attrs, convert, measures

_AXES = {
    "x": ("projection_x_coordinate", "projection_x_angular_coordinate", "grid_longitude"),
    "y": ("projection_y_coordinate", "projection_y_angular_coordinate", "grid_latitude"),
}
_GEOSTATIONARY = {"perspective_point_height": 35_786_023.0, "sweep_angle_axis": "x"}


def with_projected_places(stored: RawFile) -> RawFile:
    """``stored`` with ``lat`` and ``lon`` from its ``grid_mapping``, if it needs and has one."""
    mapped = (
        (name, str(variable.attrs.get("grid_mapping", "")).partition(":")[0])
        for name, variable in stored.variables.items()
    )
    owner, mapping = max(
        ((name, mapping) for name, mapping in mapped if mapping in stored.variables),
        key=lambda pair: stored.variables[pair[0]].size,
        default=(None, ""),
    )
    if owner is None or {"lat", "lon"} & set(stored.variables):
        return stored
    beside = [n for n in stored.variables if set() < set(stored.dims(n)) <= set(stored.dims(owner))]
    x, y = (_axis(stored, beside, axis) for axis in "xy")
    located = any(meaning(name, stored.variables[name].attrs) == "lat" for name in beside)
    if located or x is None or y is None:
        return stored
    places = _invert(stored, mapping, _completed(stored, mapping), x, y)
    why = f"computed from {x!r}, {y!r} and the grid mapping {mapping!r}"
    derived = stored.derived | dict.fromkeys(places, why)
    return replace(stored, variables=stored.variables | places, derived=derived)


def _axis(stored: RawFile, names: list[str], axis: str) -> str | None:
    for name in names:
        attrs = stored.variables[name].attrs
        if attrs.get("standard_name") in _AXES[axis] or attrs.get("axis") == axis.upper():
            return name
    return next((name for name in names if name.lower() == axis), None)


def _completed(stored: RawFile, mapping: str) -> Attrs:
    """The mapping's attributes. A geostationary orbit follows from the satellite's longitude."""
    attrs = stored.variables[mapping].attrs
    if attrs.get("grid_mapping_name") != "geostationary" or "perspective_point_height" in attrs:
        return attrs
    for name, variable in stored.variables.items():
        if not variable.ndim and meaning(name, variable.attrs) == "lon":
            warn(
                f"The grid mapping {mapping!r} lacks its parameters. Positions are computed for a "
                f"GOES imager above {name!r}, and may be off by tens of kilometres.",
                AssumptionWarning,
            )
            return (
                _GEOSTATIONARY | {"longitude_of_projection_origin": variable.values.item()} | attrs
            )
    return attrs


def _invert(stored: RawFile, mapping: str, attrs: Attrs, x: str, y: str) -> dict[str, xr.Variable]:
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(dict(attrs))
        base = crs.source_crs if crs.is_geographic and crs.is_derived else crs.geodetic_crs
        plane = [xr.Variable(stored.dims(n), _in_map_units(stored, n, attrs)) for n in (x, y)]
        transformer = pyproj.Transformer.from_crs(crs, base, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, ValueError) as error:
        warn(
            f"The grid mapping {mapping!r} is incomplete or unknown ({error}), so the values have "
            f"{x!r} and {y!r} but no latitude and longitude.",
            DataWarning,
        )
        return {}
    sizes = {**plane[1].sizes, **plane[0].sizes}
    scale = crs.axis_info[0].unit_conversion_factor if crs.is_projected else 1.0
    lon, lat = transformer.transform(*(axis.set_dims(sizes).values / scale for axis in plane))
    return {
        name: xr.Variable(tuple(sizes), np.where(np.isfinite(values), values, np.nan))
        for name, values in (("lat", lat), ("lon", lon))
    }


def _in_map_units(stored: RawFile, name: str, attrs: Attrs) -> np.ndarray:
    """Metres, or degrees on a rotated pole. A geostationary imager gives the angles of its scan."""
    values, units = stored.numbers(name).astype(float), stored.described(name).get("units")
    if measures(units, "m"):
        return convert(values, units, "m", name=name)
    if attrs.get("grid_mapping_name") == "geostationary":
        return convert(values, units, "radian", name=name) * attrs["perspective_point_height"]
    if "latitude_longitude" not in str(attrs.get("grid_mapping_name")):
        raise ValueError(f"{name!r} has no units of length")
    return values
