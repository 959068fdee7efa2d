"""``ds.da.declare``: writing what a user states about a Dataset into it, as CF metadata.

``_stated.py`` has the record that is kept, and ``conventions/_declared.py`` puts it before
whatever xda would infer.
"""

from __future__ import annotations

import datetime
import math
import numbers
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import XdaWarning, warn
from xda.backend._arrays import to_host
from xda.state._coords import MEMBER_NAMES, find_member_dim, is_numeric, meaning, time_dim
from xda.state._grids import GridMatch, GridMismatchError
from xda.state._stated import facts, is_stated, record
from xda.state._units import is_unit, measures, standard_spelling
from xda.state.conventions._builder import ANGLE
from xda.state.conventions._translate import to_cf

#: For each keyword that names a variable, the standard name that the variable gets.
ROLES = {
    "lat": "latitude",
    "lon": "longitude",
    "x": "projection_x_coordinate",
    "y": "projection_y_coordinate",
    "time": "time",
    "depth": "depth",
    "altitude": "altitude",
    "pressure": "air_pressure",
    "thickness": "cell_thickness",
    "surface_altitude": "surface_altitude",
    "angle": ANGLE,
}
_LEVELS = ("depth", "altitude", "pressure")
_HIGHEST_HPA = 1100  # a pressure that stays below this could be in hPa as well as in Pa


def declare(
    ds: xr.Dataset,
    roles: Mapping[str, Any],
    member: Hashable | None = None,
    valid: Any = None,
    units: Mapping[Hashable, str] | None = None,
    quantities: Mapping[Hashable, str] | None = None,
) -> xr.Dataset:
    """A shallow copy of ``ds`` with the statements. ``roles`` has the keywords of ``ROLES``."""
    ds = ds.copy()
    roles = {role: given for role, given in roles.items() if given is not None}
    units, quantities = _texts(units, "units"), _texts(quantities, "quantities")
    if {"depth", "thickness"} <= roles.keys():
        raise ValueError("depth= and thickness= both say where the levels lie. Give one of them.")
    if member is not None:
        _member(ds, member)
    # Each entry is a keyword, the variable that it names, and whose it is if not everyone's.
    named: list[tuple[str, Hashable, Hashable | None]] = []
    for role, given in roles.items():
        by_variable = isinstance(given, Mapping) and role in ("lat", "lon")
        for owner, own in given.items() if by_variable else [(None, given)]:
            named.append((role, _variable_for(ds, role, own), owner))
    _check_agreement(named, member, quantities)
    # The units of a DataArray go by its keyword, since it may have no name.
    keywords: dict[Hashable, Hashable] = {role: name for role, name, _ in named}
    for key, text in units.items():
        _units(ds, _present(ds, keywords.get(key, key), "units"), text)
    for name, standard_name in quantities.items():
        _quantity(ds, _present(ds, name, "quantities"), standard_name)
    for role, name, owner in named:
        ds = _with_role(ds, role, name, owner)
    if valid is not None:
        ds = _with_masks(ds, valid)
    if "angle" in roles:
        _check_components(ds)
    return ds


def _texts(given: object, keyword: str) -> dict[Hashable, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(v, str) for v in given.values()):
        example = "degC" if keyword == "units" else "air_temperature"
        raise TypeError(f"{keyword} must be a dict of text by name, as in {{'t': {example!r}}}.")
    return dict(given)


def _present(ds: xr.Dataset, name: Hashable, keyword: str) -> Hashable:
    if name not in ds.variables:
        raise ValueError(
            f"{keyword} names {name!r}, which is not in the Dataset. Choose among "
            f"{listed(ds.variables)}."
        )
    return name


def _check_agreement(
    named: list[tuple[str, Hashable, Hashable | None]],
    member: Hashable | None,
    quantities: Mapping[Hashable, str],
) -> None:
    """Refuse two statements that make different things of one variable."""
    said = {} if member is None else {member: "member"}
    for role, name, _ in named:
        if said.setdefault(name, role) != role:
            raise ValueError(f"{said[name]}= and {role}= both name {name!r}. It can be only one.")
        alike = (ROLES[role], "sea_water_pressure") if role == "pressure" else (ROLES[role],)
        if quantities.get(name, alike[0]) not in alike:
            raise ValueError(
                f"{role}={name!r} contradicts quantities, by which it is {quantities[name]!r}. "
                "Leave one of them out."
            )


def _member(ds: xr.Dataset, dim: Hashable) -> None:
    if dim not in ds.dims:
        raise ValueError(f"member={dim!r} is not a dimension. Choose one of {listed(ds.dims)}.")
    for variable in ds.variables.values():
        record(variable, "member", None)
    if dim not in ds.coords:
        ds.coords[dim] = np.arange(ds.sizes[dim])
    ds.variables[dim].attrs["standard_name"] = "realization"
    record(ds.variables[dim], "member")


def _units(ds: xr.Dataset, name: Hashable, text: str) -> None:
    if not is_unit(text):
        raise ValueError(
            f"units[{name!r}] is {text!r}, which UDUNITS does not know. Write it as in 'm s-1', "
            "'degC' or 'hPa', or as '1' for a plain number."
        )
    if ds.variables[name].dtype.kind in "MmOSU":
        raise ValueError(f"units names {name!r}, which holds no numbers. Leave it out.")
    ds.variables[name].attrs["units"] = text
    record(ds.variables[name], "units")


def _quantity(ds: xr.Dataset, name: Hashable, standard_name: str) -> None:
    if not re.fullmatch(r"[a-z]\w*", standard_name):
        raise ValueError(
            f"quantities[{name!r}] is {standard_name!r}, which is no CF standard name. Those are "
            "written as in 'air_temperature' or 'sea_water_x_velocity'."
        )
    ds.variables[name].attrs["standard_name"] = standard_name
    record(ds.variables[name], "standard_name")


def _variable_for(ds: xr.Dataset, role: str, given: object) -> Hashable:
    """The name in ``ds`` of what the keyword ``role`` was given, which is added if it is new."""
    if role == "time" and isinstance(given, str) and given in ds.dims and given not in ds.variables:
        ds.coords[given] = np.arange(ds.sizes[given])
    if isinstance(given, str):
        return _present(ds, given, role)
    if isinstance(given, numbers.Real | np.datetime64 | datetime.datetime):
        given = xr.DataArray(given)
    if not isinstance(given, xr.DataArray):
        raise TypeError(
            f"{role} must be the name of a variable or a DataArray, not {type(given).__name__}. "
            "Give an array its dimensions with xr.DataArray(values, dims=...)."
        )
    own = ds.variables.get(given.name)
    if own is not None and (own is given.variable or own.identical(given.variable)):
        return given.name
    values = _on_the_grid(ds, given, role)
    if role == "time" and not values.ndim and (dim := time_dim(ds)) is not None:
        if ds.sizes[dim] > 1:
            raise ValueError(f"time is one moment, but there are {ds.sizes[dim]} along {dim!r}.")
        values = values.set_dims([dim])
    # What is computed from a variable inherits its attributes, of which only the units still hold.
    values.attrs = {key: text for key, text in given.attrs.items() if key == "units"}
    ds.coords[name := _free_name(ds, role)] = values
    return name


def _free_name(ds: xr.Dataset, wanted: str) -> str:
    name, count = wanted, 0
    while name in ds.variables or name in ds.dims:
        count += 1
        name = f"declared_{wanted}" + (f"_{count}" if count > 1 else "")
    return name


def _on_the_grid(ds: xr.Dataset, field: xr.DataArray, keyword: str) -> xr.Variable:
    """The values of ``field`` at the labels of ``ds``."""
    field = field.drop_vars([name for name, coord in field.coords.items() if not coord.ndim])
    meant = {meaning(dim, field[dim].attrs) for dim in field.dims if dim not in ds.dims} - {None}
    dims = [d for d in ds.dims if d in field.dims or meaning(d, ds[d].attrs) in meant]
    coords = {n: c for n, c in ds.coords.variables.items() if c.ndim and set(c.dims) <= set(dims)}
    grid = xr.DataArray(np.broadcast_to(True, [ds.sizes[dim] for dim in dims]), coords, dims)
    try:
        if foreign := [d for d in field.dims if d not in ds.dims and len(dims) < field.ndim]:
            raise GridMismatchError(f"the Dataset has no dimension {listed(foreign)}")
        match = GridMatch.of(field, grid)
        match.check_labels()
        match.check_places()
    except GridMismatchError as error:
        raise ValueError(
            f"{keyword} is on another grid than the Dataset: {error}. Give it the Dataset's "
            f"dimensions (among {listed(ds.dims)}) and labels."
        ) from None
    values = match.take(field.variable)
    return xr.Variable(values.dims, values.data)


def _batch(ds: xr.Dataset) -> set[Hashable]:
    """The dimensions of members and times."""
    named = [dim for dim in ds.dims if str(dim).lower() in MEMBER_NAMES]
    return {*(named if len(named) > 1 else [find_member_dim(ds, None)]), time_dim(ds)} - {None}


def _sample(ds: xr.Dataset, name: Hashable) -> np.ndarray:
    """The finite values of a variable in the first member, at the first time."""
    first = ds.variables[name].isel(dict.fromkeys(_batch(ds), 0), missing_dims="ignore")
    values = np.asarray(to_host(first.data), dtype=float)
    if not np.isfinite(values).any():
        raise ValueError(f"{name!r} is NaN everywhere. Name another variable.")
    return values[np.isfinite(values)]


def _with_role(ds: xr.Dataset, role: str, name: Hashable, owner: Hashable | None) -> xr.Dataset:
    """``ds`` in which ``name`` is the ``role`` of ``owner``, or of all that it fits."""
    if role == "time":
        ds = _with_dates(ds, name)
        attrs = {"standard_name": "time"}
    elif is_numeric(ds.variables[name]):
        attrs = _attributes(ds, role, name)
    else:
        raise ValueError(f"{role} must hold numbers, but {name!r} holds {ds[name].dtype}.")
    variable = ds.variables[name]
    for key in ("standard_name", "positive", "axis"):
        variable.attrs.pop(key, None)
    variable.attrs.update(attrs)
    if owner is None:
        _withdraw(ds, role, name)
        record(variable, "thickness" if role == "thickness" else "standard_name")
    elif set(variable.dims) - _batch(ds) <= set(ds[_present(ds, owner, role)].dims):
        record(ds.variables[owner], role, str(name))
    else:
        raise ValueError(f"{role}[{owner!r}] is on {listed(variable.dims)}, which {owner!r} lacks.")
    # Levels that differ between columns may be a field that the model steps, and stay one.
    fixed = role in _LEVELS and variable.ndim < 2 and _batch(ds).isdisjoint(variable.dims)
    return ds.set_coords([name]) if fixed or role in ("lat", "lon", "x", "y", "time") else ds


def _withdraw(ds: xr.Dataset, role: str, name: Hashable) -> None:
    """Let a statement replace an earlier one about the same grid."""

    def subject(role: str, variable: xr.Variable) -> str:
        if role not in (*_LEVELS, "thickness"):
            return role
        return "pressure" if measures(variable.attrs.get("units"), "Pa") else "length"

    new, roles = ds.variables[name], {stated: key for key, stated in ROLES.items()}
    for old in (variable for other, variable in ds.variables.items() if other != name):
        earlier = roles.get(str(old.attrs.get("standard_name"))) if is_stated(old) else None
        earlier = "thickness" if is_stated(old, "thickness") else earlier
        ours, theirs = (set(variable.dims) - _batch(ds) for variable in (new, old))
        same_grid = ours <= theirs or theirs <= ours
        if earlier and same_grid and subject(earlier, old) == subject(role, new):
            record(old, "standard_name", None)
            record(old, "thickness", None)


def _attributes(ds: xr.Dataset, role: str, name: Hashable) -> dict[str, str]:
    """The CF attributes of the variable ``name`` in a ``role`` other than time."""
    values, variable = _sample(ds, name), ds.variables[name]
    units, largest = standard_spelling(variable.attrs.get("units")), np.abs(values).max()
    attrs = {"standard_name": ROLES[role]}

    def refusal(why: str, example: str) -> ValueError:
        return ValueError(
            f"{name!r} cannot be the {role}: {why}. Name another variable, or state its units "
            f"with units={{{role!r}: {example!r}}}."
        )

    if role in ("x", "y"):
        return attrs | {"axis": role.upper()}
    if role in ("lat", "lon", "angle"):
        if units is None:
            units = "radians" if role == "angle" and largest <= 2 * math.pi + 1e-6 else "degrees"
        if not units.lower().startswith(("deg", "rad")):
            raise refusal(f"it is in {units}", "degrees")
        radians = units.lower().startswith("rad")
        # The median, since cells that a model never computes often hold a fill value.
        typical = np.median(np.abs(values)) * (180 / math.pi if radians else 1)
        top = np.degrees(largest) if radians else largest
        if typical > (90.001 if role == "lat" else 720) or (role == "lat" and 90.1 < top <= 360):
            raise refusal(f"it reaches {largest:g} {units}", "degrees")
        degrees = {"lat": "degrees_north", "lon": "degrees_east"}.get(role, "degrees")
        return attrs | {"units": "radians" if radians else degrees}
    if role == "pressure" or (role == "thickness" and measures(units, "Pa")):
        if units is None and largest <= _HIGHEST_HPA:
            raise refusal("it has no units, and could be in hPa, Pa or dbar", "hPa")
        if units is not None and not measures(units, "Pa"):
            raise refusal(f"it is in {units}", "Pa")
        if role == "thickness":  # CF has no name for the weight of a layer
            return {}
        sea = units == "dbar" or variable.attrs.get("standard_name") == "sea_water_pressure"
        attrs = {"standard_name": "sea_water_pressure"} if sea else attrs
        return attrs | {"units": units or "Pa", "positive": "down"}
    if role == "surface_altitude" and measures(units, "m2 s-2"):
        return {"standard_name": "surface_geopotential"}
    if units is not None and not measures(units, "m"):
        raise refusal(f"it is in {units}", "m")
    if role in _LEVELS:  # ocean models often store depths as negative heights
        attrs["positive"] = "down" if role == "depth" and np.median(values) >= 0 else "up"
    return attrs | {"units": variable.attrs["units"] if units else "m"}


def _with_dates(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """``ds`` with the times ``name`` as dates, if they are text or count from a date."""
    variable = ds.variables[name]
    member = find_member_dim(ds, None) if variable.ndim else None
    if member in variable.dims:  # as after the members' files were joined
        if not variable.broadcast_equals(variable := variable.isel({member: 0})):
            raise ValueError(f"time names {name!r}, which differs between the members.")
        ds = ds.drop_vars([name]).assign_coords({name: variable})
    if variable.ndim > 1:
        raise ValueError(
            f"time must lie along one dimension, but {name!r} has {listed(variable.dims)}. "
            "Select one entry of the others."
        )
    if " since " in str(variable.attrs.get("units")):
        decoded = xr.decode_cf(xr.Dataset({"dates": variable.to_base_variable()}))
        return ds.assign_coords({name: decoded.variables["dates"]})
    if variable.dtype.kind in "SU" or isinstance(variable.values.flat[0], str | bytes):
        try:
            dates = np.char.replace(variable.values.astype(str), "_", "T").astype("M8[ns]")
        except ValueError:
            raise ValueError(
                f"time names {name!r}, whose text is not of the form '2024-06-03T12:00'. Give the "
                "dates themselves, as a DataArray."
            ) from None
        return ds.assign_coords({name: (variable.dims, dates, variable.attrs)})
    return ds


def _with_masks(ds: xr.Dataset, valid: object) -> xr.Dataset:
    """``ds`` with a coordinate for the mask ``valid``, or for each of a dict of them."""
    for owner, given in valid.items() if isinstance(valid, Mapping) else [(None, valid)]:
        keyword = "valid" if owner is None else f"valid[{owner!r}]"
        mask = _mask(ds, given, keyword)
        owners = ds.data_vars if owner is None else [_present(ds, owner, "valid")]
        if not any(set(mask.dims) <= set(ds.variables[name].dims) for name in owners):
            raise ValueError(
                f"{keyword} is on another grid than {listed(owners)}: it has the dimensions "
                f"{listed(mask.dims)}. Give each variable a mask on its own dimensions."
            )
        if owner is None:  # it replaces an earlier mask of the same grid
            masks = [n for n, v in ds.variables.items() if is_stated(v, "mask")]
            ds = ds.drop_vars([n for n in masks if set(ds[n].dims) == set(mask.dims)])
            record(mask, "mask")
        name = _free_name(ds, "valid" if owner is None else re.sub(r"\W", "_", f"valid_in_{owner}"))
        ds.coords[name] = mask
        if owner is not None:
            variable = ds.variables[owner]
            others = str(variable.attrs.get("ancillary_variables", "")).split()
            others = [other for other in others if other != facts(variable).get("valid")]
            variable.attrs["ancillary_variables"] = " ".join([*others, name])
            record(variable, "valid", name)
    return ds


def _mask(ds: xr.Dataset, given: object, keyword: str) -> xr.Variable:
    """The mask ``given`` as CF flags in memory, without members or times."""
    if isinstance(given, str):
        given = ds[_present(ds, given, keyword)]
    if not isinstance(given, xr.DataArray):
        raise TypeError(
            f"{keyword} must be a boolean DataArray, such as ds.mask == 1, not "
            f"{type(given).__name__}."
        )
    mask = _on_the_grid(ds, given, keyword)
    mask = xr.Variable(mask.dims, to_host(mask.data))
    if not np.isin(mask.values, (0, 1)).all():
        raise ValueError(
            f"{keyword} holds other values than True and False. Give a comparison, such as "
            "ds.mask > 0."
        )
    along = [dim for dim in mask.dims if dim in _batch(ds)]
    first = mask.isel(dict.fromkeys(along, 0))
    if not first.broadcast_equals(mask):
        raise ValueError(
            f"{keyword} changes along {listed(along)}, and a mask must be fixed. Reduce it with "
            f".all({along!r}), or make the cells NaN with .where."
        )
    if not first.any():
        raise ValueError(f"{keyword} is False everywhere. It must be True where there are values.")
    attrs = {
        "long_name": "whether the cell has a value",
        "flag_values": np.array([0, 1], np.int8),
        "flag_meanings": "invalid valid",
    }
    return xr.Variable(first.dims, first.values.astype(np.int8), attrs)


def _check_components(ds: xr.Dataset) -> None:
    """An angle turns only what is known to be a component."""
    names = (str(variable.attrs.get("standard_name")) for variable in to_cf(ds).data_vars.values())
    if not any(
        {"x", "y", "eastward", "northward"} & set(n.split("_")) for n in names if n != ANGLE
    ):
        warn(
            "angle= turns nothing, as no variable is known to be a component of a vector. Say "
            "which are, as in ds.da.declare(quantities={'u': 'x_wind', 'v': 'y_wind'}).",
            XdaWarning,
        )
