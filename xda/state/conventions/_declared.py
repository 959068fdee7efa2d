"""What the user stated with ``declare``, put before whatever the rules for a model made of it."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from xda.state._coords import VERTICAL, meaning, plane_axis
from xda.state._staggering import partner
from xda.state._stated import DECLARED, facts, is_stated
from xda.state._vertical import Vertical
from xda.state.conventions._builder import ANGLE, CAVEAT, CONSTANT, KNOWN, WET, CFBuilder

_OVERRULED = {"standard_name": "model_level_number", "units": "1", "axis": "Z"}


def enforce(builder: CFBuilder, ds: xr.Dataset) -> None:
    """Amend ``builder``, which the families of models have had, by the statements in ``ds``."""
    stated = {name: v for name, v in ds.variables.items() if DECLARED in v.attrs}
    for name, variable in stated.items():
        if is_stated(variable) and builder[name] is not variable:
            builder.own(name).attrs["standard_name"] = variable.attrs.get("standard_name")
    # The fullest of several masks goes last, and a variable's own after them.
    masks = [name for name, variable in stated.items() if is_stated(variable, "mask")]
    for mask in sorted(masks, key=lambda name: stated[name].ndim):
        _shared_mask(builder, mask)
    for name, variable in stated.items():
        if name not in builder:  # overruled by another statement
            continue
        said = facts(variable)
        if said.get("valid") in builder:
            _mask(builder, name, said["valid"])
        if places := [said[axis] for axis in ("lat", "lon") if said.get(axis) in builder]:
            builder.note(name, "coordinates", " ".join(places))
            _settle(builder, name, "lat=")
        if "standard_name" in said and variable.attrs.get("standard_name") in (
            ANGLE,
            "surface_altitude",
        ):
            _only_one(builder, name)
        if "standard_name" in said and variable.attrs.get("axis") in ("X", "Y"):
            _overrule_axis(builder, name)
        is_level = "standard_name" in said and meaning(name, variable.attrs) in VERTICAL[:3]
        if is_level or "thickness" in said:
            _overrule_levels(builder, name)


def _settle(builder: CFBuilder, name: Hashable, keyword: str) -> None:
    """Withdraw a warning whose remedy, the ``keyword`` of ``declare``, was followed."""
    if keyword in builder[name].encoding.get(CAVEAT, ""):
        del builder.own(name).encoding[CAVEAT]


def _mask(builder: CFBuilder, name: Hashable, mask: Hashable) -> None:
    builder.note(name, WET, mask)
    _settle(builder, name, "valid=")


def _horizontal(builder: CFBuilder) -> set[Hashable]:
    places = (n for n, v in builder.variables.items() if meaning(n, v.attrs) in ("lat", "lon"))
    return {dim for name in places for dim in builder.dims(name)}


def _shared_mask(builder: CFBuilder, mask: Hashable) -> None:
    """Give a mask that was stated for no variable in particular to all that it fits."""
    dims, horizontal = builder.dims(mask), _horizontal(builder)
    for name in list(builder.fields()):
        own = builder.dims(name)
        current = builder[name].encoding.get(WET)
        if dims <= own:
            _mask(builder, name, mask)
        elif current is not None and is_stated(builder[current], "mask"):
            continue
        elif own < dims and own & horizontal and horizontal.isdisjoint(dims - own):
            # A field without levels has a value wherever any level has one.
            flat = builder[mask].max(list(dims - own), keep_attrs=True)
            builder.put(key := f"{mask}_of_columns_{len(own)}", flat, coord=True)
            _mask(builder, name, key)
        elif current is None and all(partner(dim, own) is not None for dim in dims):
            _mask(builder, name, mask)  # on a staggered grid


def _only_one(builder: CFBuilder, name: Hashable) -> None:
    """Take the standard name of ``name`` from every variable for which it was not stated."""
    builder.note(name, CONSTANT, KNOWN)
    standard_name = builder[name].attrs["standard_name"]
    for other, variable in list(builder.variables.items()):
        if variable.attrs.get("standard_name") == standard_name and not is_stated(variable):
            del builder.own(other).attrs["standard_name"]
            builder.note(other, CONSTANT, KNOWN)


def _overrule_axis(builder: CFBuilder, name: Hashable) -> None:
    """Leave out the other coordinates of its grid that would be taken for the x or y ``name``."""

    def axis(key: Hashable) -> str | None:
        return plane_axis(xr.DataArray(0.0, name=key, attrs=builder[key].attrs))

    for other in [n for n in builder.coords if not is_stated(builder[n])]:
        if builder.dims(other) <= builder.dims(name) and axis(other) == axis(name) is not None:
            builder.drop(other)


def _overrule_levels(builder: CFBuilder, name: Hashable) -> None:
    """Make mere labels of the fixed levels that measure what the stated ``name`` does.

    Levels that vary are overruled in ``Columns.known``.
    """

    def quantity(key: Hashable) -> str | None:
        return Vertical(xr.DataArray(0.0, name=key, attrs=builder[key].attrs)).quantity

    dims = builder.dims(name) - _horizontal(builder)
    for other in [n for n in builder.coords if builder[n].ndim <= 1 and n != name]:
        own = builder[other]
        beside = set(own.dims) <= dims if own.ndim else not builder.dims(name)
        if not beside or is_stated(own) or meaning(other, own.attrs) not in VERTICAL[:3]:
            continue
        if quantity(other) not in (quantity(name), "level", None):
            continue
        if meaning(other) in VERTICAL[:3]:  # its very name would match the observations' levels
            builder.drop(other)
        else:
            builder.put(other, xr.Variable(own.dims, own.data, _OVERRULED), coord=True)
