"""What a variable's name and attributes say of where it lies: sea, soil, surface or column."""

from __future__ import annotations

import re
from collections.abc import Hashable

import xarray as xr

Described = xr.Variable | xr.DataArray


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
    names += "|^num s[tm] layers"
    return _says(
        rf"soil|below (land|ground)|permafrost|firn|in (surface )?snow|{names}", name, variable
    )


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
