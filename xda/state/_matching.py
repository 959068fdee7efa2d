"""Matching one object's coordinates to another's by meaning, and in its units."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda._checks import positive
from xda.state._coords import VERTICAL, find, meaning
from xda.state._units import convert, measures
from xda.state._vertical import convert_vertical

Labelled = xr.Dataset | xr.DataArray


def plane_axis(coord: xr.DataArray) -> str | None:
    """``"x"`` or ``"y"`` for a coordinate of a projection or a plane."""
    if meaning(coord.name, coord.attrs) is not None:
        return None
    if str(coord.attrs.get("axis")) in ("X", "Y"):
        return coord.attrs["axis"].lower()
    match = re.fullmatch(r"([xy])(_?[a-z]|_rho)?", str(coord.name).lower())
    return match[1] if match else None


def is_identifier(coord: xr.DataArray) -> bool:
    """Whether the values of ``coord`` name things, so that nothing lies between two of them."""
    if not is_numeric(coord):
        return True
    if not names_things(coord):
        return False
    return coord.dtype.kind in "iu" or bool((coord.values % 1 == 0).all())


def names_things(coord: xr.DataArray) -> bool:
    """Whether the name or the role of ``coord`` says that it tells its entries apart."""
    words = r"stations?|stn|id|wmo|buoy|platform|mode|category|reach|comid|rivid|gauge|channels?"
    # A site is a place on a ring as often as it is a name.
    placed = any(c.ndim and meaning(n, c.attrs) == "lat" for n, c in coord.coords.items())
    words += "|sites?|well|proxy" if placed and "period" not in coord.attrs else ""
    named = re.fullmatch(f"(.*_)?({words})(_.*)?", str(coord.name).lower()) is not None
    return "cf_role" in coord.attrs or (named and not measures(coord.attrs.get("units"), "m"))


def is_numeric(coord: xr.DataArray | xr.Variable) -> bool:
    """Whether distances along ``coord`` mean anything."""
    return coord.dtype.kind in "iuf"


def counterpart(obj: Labelled, target: xr.DataArray) -> Hashable | None:
    """The coordinate of ``obj`` that means what ``target`` does."""
    meant = meaning(target.name, target.attrs)
    if meant in ("lat", "lon"):  # staggered grids may share their dimensions
        own = find(obj, meant)
        if own in str(obj.encoding.get("coordinates")).split():
            return own
    if target.name in obj.coords:
        return target.name
    if meant is not None:
        # A model level says nothing of metres or pascals.
        return find(obj, meant, *(VERTICAL if meant in VERTICAL and meant != "level" else ()))
    for name in obj.coords:
        if str(name).strip().lower() == str(target.name).lower():
            return name
    axis = plane_axis(target)
    return next((name for name in obj.coords if axis and plane_axis(obj[name]) == axis), None)


def degrees(coord: xr.DataArray) -> np.ndarray:
    """A latitude or longitude in degrees."""
    values = np.asarray(coord.values, dtype=float)
    return np.degrees(values) if str(coord.attrs.get("units")).startswith("rad") else values


def values_as(obj: Labelled, target: xr.DataArray) -> xr.Variable | None:
    """The counterpart of ``target`` in ``obj``, in the units of ``target`` (angles in degrees)."""
    if (name := counterpart(obj, target)) is None:
        return None
    source, meant = obj[name], meaning(target.name, target.attrs)
    values = source.values
    if is_numeric(target) and not is_numeric(source):
        raise ValueError(
            f"The coordinate {name!r} holds {source.dtype} values, but the state's "
            f"{target.name!r} holds numbers. Convert it with .astype(float)."
        )
    if meant in ("lat", "lon"):
        values = degrees(source)
    elif meant in VERTICAL and is_numeric(target):
        lat = find(obj, "lat")
        latitude = degrees(obj[lat]) if lat is not None and obj[lat].dims == source.dims else None
        values = convert_vertical(values, source, target, latitude)
    elif is_numeric(target):
        values = convert(
            values, source.attrs.get("units"), target.attrs.get("units"), name=str(name)
        )
    return xr.Variable(source.dims, values)


def period(coord: xr.DataArray) -> float:
    """The length after which ``coord`` repeats, or 0."""
    if "period" in coord.attrs:
        return positive(coord.attrs["period"], f"The attribute 'period' of {coord.name!r}")
    return 360.0 if meaning(coord.name, coord.attrs) == "lon" else 0.0


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Points ``(..., 3)`` on the unit sphere, from degrees."""
    lat, lon = np.radians(lat), np.radians(lon)
    parts = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat) + 0 * lon
    return np.stack(parts, axis=-1)
