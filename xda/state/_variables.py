"""What a variable's name and attributes say of it: which quantity it is, and where it lies.

What a *coordinate* means is in ``_coords.py``, and the names of one family of models are in
``conventions/``.
"""

from __future__ import annotations

import math
import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.state._units import is_difference

Described = xr.Variable | xr.DataArray

_ALIASES = {
    "grid_eastward_wind": "x_wind",
    "grid_northward_wind": "y_wind",
    "sea_water_salinity": "sea_water_practical_salinity",
    "sea_surface_elevation": "sea_surface_height_above_geoid",
}
_NON_NEGATIVE = re.compile(
    r"mixing.ratio|humidity|concentration|(mass|mole|area|volume).fraction|thickness|salinity|"
    r"precip|rain|snow.(depth|amount)|chlorophyll|wind.speed|wave.*height|moisture|optical.depth|"
    r"kg ?(/kg|kg\W*1)|\bpp[mb]v?\b|\b(q|qv|qvapor|hus|pr|tp|chl|sic|siconc|aice|salt|o3|ice)\b"
)
_NEVER_UNIFORM = (
    r"sea_(water|surface)_\w*(temperature|salinity|velocity|height)"
    r"|^(thetao|so|tos|sos|sst|sss|salt|salinity|[tsuv]oce) "
)
# Covers the bearings of CF's table, version 93, but no directional spread or derivative of one.
_DIRECTION = re.compile(
    r"(?!\w*(derivative|distribution|tendency)_of_)"
    r"((\w+_)?(from|to)_direction(_\w+)?|direction_of_\w+|\w+_slope_direction|\w+_azimuth_angle"
    r"|platform_(course|orientation))"
)
_FROM_TRUE_NORTH = re.compile(r"(deg(ree)?s?|°)[ _]?t(rue)?", re.IGNORECASE)
_CELL_AREAS = ("area", "areacell", "cell_area", "areacella", "areacello")


def quantity(variable: Described) -> str | None:
    """The standard name, in one spelling."""
    stated = re.sub("_at_[a-z]+_location$", "", str(variable.attrs.get("standard_name") or ""))
    # cfgrib writes "unknown" for a parameter that has none.
    return None if stated in ("", "unknown") else _ALIASES.get(stated, stated)


def _is_direction(variable: Described) -> bool:
    """Whether its standard name says so, or for want of one, units such as "degree true"."""
    if quantity(variable) is None:
        return bool(_FROM_TRUE_NORTH.fullmatch(str(variable.attrs.get("units")).strip()))
    return bool(_DIRECTION.fullmatch(str(variable.attrs["standard_name"])))


def full_turn(*described: Described) -> float:
    """360 or 2 pi if any of these is a direction, by the first units; else 0."""
    if not any(map(_is_direction, described)):
        return 0.0
    units = next((v.attrs["units"] for v in described if v.attrs.get("units")), "degree")
    return math.tau if str(units).lower().startswith("rad") else 360.0


def is_non_negative(grid: xr.DataArray) -> bool:
    """Whether the name or the attributes of a variable say that it cannot be negative."""
    if full_turn(grid):
        return False
    described = map(grid.attrs.get, ("standard_name", "long_name", "description", "units"))
    said = _NON_NEGATIVE.search(" ".join(map(str, [grid.name, *described])).lower())
    return bool(said or np.all(grid.attrs.get("valid_min") == 0)) and not is_difference(grid.attrs)


def never_uniform(name: Hashable, variable: Described) -> bool:
    """Whether it is of the sea and never exactly the same over a region, as ice or a dye can be."""
    return re.search(_NEVER_UNIFORM, f"{name} {variable.attrs.get('standard_name')}") is not None


def is_cell_area(name: Hashable, variable: Described) -> bool:
    """Whether it holds the area of each cell."""
    return str(name).lower() in _CELL_AREAS or variable.attrs.get("standard_name") == "cell_area"


def _says(pattern: str, name: Hashable, variable: Described) -> bool:
    words = (variable.attrs.get(key, "") for key in ("standard_name", "long_name", "description"))
    text = " ".join(map(str, [name, *words])).lower().replace("_", " ")
    return re.search(pattern, text) is not None


def in_the_ocean(name: Hashable, variable: Described) -> bool:
    """Whether the variable has no meaning on land."""
    if in_the_ground(name, variable):
        return False
    depths = any("depth" in str(dim).lower() for dim in variable.dims)
    return depths or _says(
        r"sea (water|surface|ice|floor)|ocean|salinity|^ss[ths]\b", name, variable
    )


def in_the_ground(name: Hashable, variable: Described) -> bool:
    """Whether its depths are those of soil, snow or ice, where centimetres matter."""
    names = r"^(sm|swvl\d?|stl\d?|tsl|mrl?s[ol]l?|smois|tslb|tsoi|h2osoi|levgrnd|sdepth)\b"
    names += r"|^num s[tm] layers|^(smc|stc|slc|sh2o)\b"
    return _says(
        rf"soil|below (land|ground)|permafrost|firn|in (surface )?snow|{names}", name, variable
    )


def of_the_land(name: Hashable, variable: Described) -> bool:
    """Whether it is of soil or plants. Snow also lies on sea ice, and dust blows out to sea."""
    elsewhere = _says(r"snow|\bair\b|atmosphere|aerosol|dust|\bsea\b|ocean", name, variable)
    plants = _says("canopy|vegetation|leaf area", name, variable)
    return (plants or in_the_ground(name, variable)) and not elsewhere


def fills_the_column(name: Hashable, variable: Described) -> bool:
    """Whether it is a total or a mean over all levels."""
    words = (
        r"column|integrated|barotropic|(mass|mole|heat) content|optical (depth|thickness)"
        r"|precipitable|water path|(depth|vertical(ly)?)[ -](mean|averaged?)|^(tcwv|tco3|prw|aod)"
    )
    return _says(words, name, variable)


def at_the_surface(name: Hashable, variable: Described) -> bool:
    """Whether it says that it is at the surface."""
    words = r"surface|\b(2|10) ?m\b|^(ss[ths]|sla|tos|tas|ts|ps|sp|slp|msl|t2m?|[uv]10m?|zeta)\b"
    return _says(words, name, variable)
