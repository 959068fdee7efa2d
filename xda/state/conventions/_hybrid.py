"""Hybrid pressure levels with coefficients and no formula: CAM, CCM, E3SM, ECHAM and the IFS."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xda.state._units import measures
from xda.state.conventions._builder import CFBuilder

_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
_STANDARD_NAMES = {
    "T": "air_temperature",
    "U": "eastward_wind",
    "V": "northward_wind",
    "Q": "specific_humidity",
    "Z3": "geopotential_height",
    "PS": "surface_air_pressure",
}


def translate(builder: CFBuilder) -> None:
    """Write the formula for ``hyam`` and ``hybm``, and for ``hyai`` and ``hybi``."""
    pairs = {("hyam", "hybm"): "lev", ("hyai", "hybi"): "ilev"}
    for dim in builder.sizes.keys() & builder.variables.keys():
        attrs = builder[dim].attrs
        if "A_var" in attrs or attrs.get("units") == "hybrid_sigma_pressure":
            pairs[attrs.get("A_var", "hyam"), attrs.get("B_var", "hybm")] = str(dim)
            builder.describe(dim, standard_name=_HYBRID)
    for (a, b), dim in pairs.items():
        if a in builder and b in builder:
            _levels(builder, a, b, dim)
        elif dim in builder and builder[dim].attrs.get("standard_name") == _HYBRID:
            builder.formula(dim, _HYBRID, {"a": a, "b": b, "ps": "PS"})


def _levels(builder: CFBuilder, a: str, b: str, dim: str) -> None:
    builder.constants(f"{a}|{b}|P0|gw|PHIS|LANDFRAC")
    if "PS" in builder:
        for name, standard_name in _STANDARD_NAMES.items():
            builder.describe(name, standard_name=standard_name)
    if len(builder.dims(a)) > 1:
        return
    (own,) = builder.dims(a) or [dim]
    if own in ("nhym", "nhyi"):  # CDO keeps all coefficients, and numbers the levels from 1
        if dim not in builder or own == "nhyi":
            return
        index = xr.Variable(builder[dim].dims, builder[dim].values.astype(int) - 1)
        for name in (a, b):
            builder.put(name, builder[name].isel({own: index}))
        own = dim
    stated = builder[own].attrs.get("PS_var") if own in builder else None
    terms = {"b": b, "ps": builder.first(stated, "PS", "ps", "aps", "sp", "SP") or "PS"}
    if terms["ps"] not in builder and "lnsp" in builder:
        single = [d for d in builder.dims("lnsp") if builder.sizes[d] == 1 and "lev" in str(d)]
        logarithm = builder["lnsp"].squeeze(single)
        builder.put("PS", xr.Variable(logarithm.dims, np.exp(logarithm.data), {"units": "Pa"}))
        builder.constants("PS")
    if measures(builder[a].attrs.get("units"), "Pa") or float(builder[a].max()) > 2:
        terms["ap"] = a
    else:
        if builder.first("P0", "p0") is None:  # every model of this family has 1000 hPa
            builder.put("P0", xr.Variable((), 100_000, {"units": "Pa"}))
        terms |= {"a": a, "p0": builder.first("P0", "p0")}
    builder.describe(own, standard_name=_HYBRID)
    builder.formula(own, _HYBRID, terms)
