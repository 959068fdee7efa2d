"""What coordinates mean, by CF's attributes or by name; and finding them, or members, by that.

What a *variable* is, such as a salinity or a cell area, is in ``_variables.py``.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from functools import lru_cache

import numpy as np
import xarray as xr

from xda._checks import listed, positive
from xda.backend._arrays import device_name
from xda.state._diagnostics import priors_in
from xda.state._stated import DECLARED, facts, is_stated
from xda.state._units import Attrs, convert, measures
from xda.state._vertical import STANDARD_KINDS, bare_name, convert_vertical, vertical_kind
from xda.state._vertical import VERTICAL as VERTICAL

Labelled = xr.Dataset | xr.DataArray

MEMBER = "member"
MEMBER_NAMES = (MEMBER, "number", "realization", "member_id", "ens", "ensemble")

# Matched against the bare name.
_NAMES = {
    "lat": r"(nav_|geo|x|t|u|v)?lat(itude)?(_?(deg(rees)?|dd|n|rho|psi|[tuvcm0]|cell))?"
    r"|gphi[tuvf]",
    "lon": r"(nav_|geo|x|t|u|v)?(lon|long|longitude|lng)"
    r"(_?(deg(rees)?|dd|e|rho|psi|[tuvcm0]|cell))?|glam[tuvf]",
    "time": r"(valid_|obs_|ocean_|date_?|x)?time(_counter|_centered|_obs|_utc|stamp)?|date|juld",
}
_TELLING = ("standard_name", "units", "positive", "axis", DECLARED)
_STANDARD_NAMES = {"latitude": "lat", "longitude": "lon", "time": "time", **STANDARD_KINDS}


def meaning(name: Hashable, attrs: Attrs | None = None) -> str | None:
    """What a coordinate is: ``lat``, ``lon``, ``time``, one of ``VERTICAL``, or None."""
    return _meaning(name, *(str((attrs or {}).get(key, "")) for key in _TELLING))


@lru_cache(maxsize=4096)  # a small analysis asks over a hundred times
def _meaning(name: Hashable, *values: str) -> str | None:
    attrs = dict(zip(_TELLING, values, strict=True))
    standard_name, units = attrs["standard_name"], attrs["units"].lower()
    if standard_name in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard_name]
    if standard_name in ("grid_latitude", "grid_longitude"):  # of a rotated pole
        return None
    formula = re.fullmatch(r"(atmosphere|ocean)_\w+_coordinate", standard_name)
    if "standard_name" in attrs[DECLARED].split() and not formula:
        return None  # stated to be something else, whatever it is called
    if re.fullmatch(r"degrees?[_ ]?n(orth)?", units):
        return "lat"
    if re.fullmatch(r"degrees?[_ ]?e(ast)?", units):
        return "lon"
    word = bare_name(name)
    found = next((key for key, names in _NAMES.items() if re.fullmatch(names, word)), None)
    return found or vertical_kind(name, attrs) or ("time" if attrs.get("axis") == "T" else None)


def find(obj: xr.Dataset | xr.DataArray, *meanings: str) -> Hashable | None:
    """The coordinate of ``obj`` with the first of ``meanings`` that any has.

    What the user stated goes first. A dimension's own coordinate goes before others, then one
    that the variable's CF ``coordinates`` attribute lists, then the shortest name; a scalar
    position goes last. For time, see :func:`_valid_times`.
    """
    named = str(obj.encoding.get("coordinates", obj.attrs.get("coordinates", ""))).split()
    coords = obj.coords.variables
    meant = {name: meaning(name, coord.attrs) for name, coord in coords.items()}
    for wanted in meanings:
        names = [name for name in coords if meant[name] == wanted]
        if DECLARED in obj.attrs and (own := facts(obj).get(wanted)) in names:
            return own
        if stated := [name for name in names if is_stated(coords[name])]:
            names = stated
        elif wanted == "time":
            names = _valid_times({name: coords[name] for name in names})
        elif wanted in ("lat", "lon"):
            names = [name for name in names if coords[name].ndim] or names
        if names:
            return min(names, key=lambda n: (n not in obj.dims, n not in named, len(str(n))))
    return None


def is_vertical(coord: xr.DataArray) -> bool:
    """Whether ``coord`` is a depth, a height, a pressure or a model level."""
    return meaning(coord.name, coord.attrs) in VERTICAL


def plane_axis(coord: xr.DataArray) -> str | None:
    """``"x"`` or ``"y"`` for a coordinate of a projection or a plane."""
    if meaning(coord.name, coord.attrs) is not None:
        return None
    if str(coord.attrs.get("axis")) in ("X", "Y"):
        return coord.attrs["axis"].lower()
    match = re.fullmatch(r"projection_([xy])_coordinate", str(coord.attrs.get("standard_name")))
    match = match or re.fullmatch(r"([xy])(_?[a-z]|_rho)?", str(coord.name).lower())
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
        if own is not None and (is_stated(target) or is_stated(obj.coords.variables[own])):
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


def _valid_times(coords: Mapping[Hashable, xr.Variable]) -> list[Hashable]:
    """Those that say when the state holds: not a forecast's start, a counter or a member."""
    names = [name for name, c in coords.items() if not set(c.dims) & set(MEMBER_NAMES)]
    standard = {name: coords[name].attrs.get("standard_name") for name in names}
    dated = [name for name in names if coords[name].dtype.kind in "MO"]
    if not any(standard[name] == "time" for name in dated):
        return names
    return [name for name in dated if standard[name] != "forecast_reference_time"]


def clock(ds: xr.Dataset, dim: Hashable | None) -> Hashable | None:
    """The coordinate with the valid times along ``dim``, or with None the scalar one."""
    dims = () if dim is None else (dim,)
    own = {name: c.to_base_variable() for name, c in ds.coords.variables.items() if c.dims == dims}
    name = find(xr.Coordinates(own, indexes={}).to_dataset(), "time")
    return dim if name is None and dim in ds.coords else name


def promote(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` with positions that were stored as data variables made coordinates."""
    names = [
        name
        for name in ds.data_vars
        if meaning(name, ds.variables[name].attrs) in ("lat", "lon", "time")
        and not set(map(str, ds.variables[name].dims)) & set(MEMBER_NAMES)
        and name not in bounds_names(ds)
        and (str(name).lower() != "xtime" or ds.variables[name].dtype.kind != "S")
    ]
    return ds.set_coords(names) if names else ds


def stated_time(variables: Mapping[Hashable, xr.Variable]) -> Hashable | None:
    """The one of ``variables`` that was declared to be the time."""
    stated = (name for name, variable in variables.items() if is_stated(variable))
    return next((n for n in stated if variables[n].attrs.get("standard_name") == "time"), None)


def stated_member(ds: Labelled) -> Hashable | None:
    """The dimension that was declared to hold the members."""
    coords = ds.coords.variables
    return next((d for d in ds.dims if d in coords and is_stated(coords[d], "member")), None)


def time_dim(ds: xr.Dataset | xr.DataArray) -> Hashable | None:
    """The time dimension of ``ds``, if it has one."""
    if (stated := stated_time(ds.coords.variables)) is not None and ds[stated].ndim == 1:
        return ds[stated].dims[0]
    member = stated_member(ds)
    for dim in (dim for dim in ds.dims if dim not in MEMBER_NAMES and dim != member):
        coord = ds.coords.variables.get(dim)
        if meaning(dim, None if coord is None else coord.attrs) == "time":
            return dim
    dated = (d for d, i in ds.indexes.items() if d in ds.dims and hasattr(i, "month"))
    dated = (dim for dim in dated if dim != member)
    return next((d for d in dated if str(d).lower() not in (*MEMBER_NAMES, "init")), None)


def find_member_dim(ds: xr.Dataset | xr.DataArray, given: Hashable | None) -> Hashable | None:
    """The member dimension of ``ds``, or None if it has none."""
    if given is not None:
        if given not in ds.dims:
            raise ValueError(
                f"member_dim={given!r} is not a dimension. Choose one of {listed(ds.dims)}."
            )
        return given
    if (stated := stated_member(ds)) is not None:
        return stated
    found = [dim for dim in ds.dims if str(dim).lower() in MEMBER_NAMES]
    if len(found) > 1:
        raise ValueError(
            f"Each of {listed(found)} could be the member dimension. Choose with member_dim=, or "
            f"once for all with ds.da.declare(member={found[0]!r})."
        )
    return found[0] if found else None


def ensemble_dim(ds: xr.Dataset, given: Hashable | None) -> Hashable:
    """The member dimension of ``ds``, which must hold at least two members."""
    dim = find_member_dim(ds, given)
    if dim is None:
        raise ValueError(
            f"The Dataset has no member dimension (its dimensions: {listed(ds.dims)}). Make an "
            "ensemble with ds.da.perturb(members, std), or name the dimension with member_dim= or "
            "ds.da.declare(member=...)."
        )
    if ds.sizes[dim] < 2:
        raise ValueError(
            f"The ensemble has {ds.sizes[dim]} member along {dim!r}, and a spread needs at least "
            "two. Add members, for example with ds.da.perturb(members, std)."
        )
    return dim


def bounds_names(ds: xr.Dataset) -> set[Hashable]:
    """Variables that describe the grid: cell bounds and grid mappings."""
    names: set[Hashable] = set()
    for name, variable in ds.variables.items():
        for key in ("bounds", "climatology", "grid_mapping"):
            names.add(str(variable.attrs.get(key, variable.encoding.get(key))))
        if "grid_mapping_name" in variable.attrs or str(name).endswith(("_bnds", "_bounds")):
            names.add(name)
    return names


def is_float(variable: xr.Variable | xr.DataArray) -> bool:
    """Whether ``variable`` holds real floating-point numbers, on whichever device."""
    return str(variable.dtype).rpartition(".")[2].startswith(("float", ">f"))


def field_names(ds: xr.Dataset, dim: Hashable | None = None) -> list[Hashable]:
    """The floating-point data variables, on ``dim`` if given, but for their descriptions.

    Those are bounds, errors, kept priors, and the spreads that stand for the members in a summary.
    """
    members = set(ds.dims) & set(MEMBER_NAMES) or stated_member(ds)
    suffixes = ["error"] if members else ["error", "spread"]
    skipped = bounds_names(ds) | {f"{name}_{end}" for name in ds.data_vars for end in suffixes}
    skipped.update(priors_in(ds))
    names = [
        name
        for name in ds.data_vars
        if name not in skipped
        and is_float(ds.variables[name])
        and (dim is None or dim in ds.variables[name].dims)
    ]
    if not names:
        where = "" if dim is None else f" on the dimension {dim!r}"
        raise ValueError(
            f"The Dataset has no floating-point data variable{where} (its variables: "
            f"{listed(ds.data_vars)}). Convert whole numbers with .astype(float)."
        )
    devices = {device_name(ds.variables[name].data): name for name in names}
    if len(devices) > 1:
        places = " but ".join(f"{name!r} is on {device}" for device, name in devices.items())
        raise ValueError(f"Mixed devices: {places}. Use ds.da.to_device('gpu') or 'cpu'.")
    return names
