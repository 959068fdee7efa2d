"""GRIB's keys, as cfgrib gives them in attributes."""

from __future__ import annotations

import re

from xda.state.conventions._builder import CFBuilder

_ALONG_PARALLELS = ("regular_ll", "regular_gg", "reduced_ll", "reduced_gg", "mercator")


def translate(builder: CFBuilder) -> None:
    """Name winds: their direction, and components as ``uvRelativeToGrid`` has them (table 3.3).

    cfgrib takes the standard name from the parameter alone, so it says ``eastward_wind``, or
    ``unknown``, even where the flag says that the component runs along the grid.
    """
    for name in list(builder.fields()):
        attrs = builder[name].attrs
        stated = str(attrs.get("standard_name", "unknown"))
        if stated == "unknown" and attrs.get("GRIB_shortName") in ("wdir", "10wdir"):
            builder.own(name).attrs["standard_name"] = "wind_from_direction"
        wind = re.fullmatch(r"\d*([uv])\d*", str(attrs.get("GRIB_shortName", name)))
        flag, own = str(attrs.get("GRIB_uvRelativeToGrid")), stated
        if stated == "unknown" and wind and (flag == "1" or "GRIB_shortName" in attrs):
            own = "eastward_wind" if wind[1] == "u" else "northward_wind"
        if flag == "1" and attrs.get("GRIB_gridType") not in _ALONG_PARALLELS:
            own = own.replace("eastward", "x").replace("northward", "y")
        # Without the flag, the components on a projected grid could run either way.
        unsure = flag == "None" and attrs.get("GRIB_gridType", "regular_ll") not in _ALONG_PARALLELS
        if own != stated and not unsure:
            builder.own(name).attrs["standard_name"] = own
