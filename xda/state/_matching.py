"""Matching one object's coordinates to another's by meaning, and in its units."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda._checks import positive
from xda.state._coords import VERTICAL, find, meaning
from xda.state._units import convert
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
    words = r"(.*_)?(stations?|stn|id|wmo|buoy|platform|mode|category)(_.*)?"
    named = "cf_role" in coord.attrs or re.fullmatch(words, str(coord.name).lower()) is not None
    return not is_numeric(coord) or (named and coord.dtype.kind in "iu")


def is_numeric(coord: xr.DataArray | xr.Variable) -> bool:
    """Whether distances along ``coord`` mean anything."""
    return coord.dtype.kind in "iuf"


def counterpart(obj: Labelled, target: xr.DataArray) -> Hashable | None:
    """The coordinate of ``obj`` that means what ``target`` does."""
    if target.name in obj.coords:
        return target.name
    meant = meaning(target.name, target.attrs)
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
