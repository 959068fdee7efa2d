"""Any model's output, as CF would describe it."""

from __future__ import annotations

import re
from collections.abc import Hashable

import xarray as xr

from xda.backend._arrays import is_lazy
from xda.state._coords import MEMBER_NAMES, meaning, promote, stated_member, time_dim
from xda.state._positions import locate
from xda.state._units import standard_spelling
from xda.state.conventions import (
    _forecasts,
    _fvcom,
    _grib,
    _hybrid,
    _land,
    _mpas,
    _nemo,
    _oceans,
    _roms,
    _ugrid,
    _wrf,
)
from xda.state.conventions._builder import CONSTANT, GUESSED, KNOWN, WET, CFBuilder
from xda.state.conventions._declared import enforce

_FAMILIES = (_wrf, _roms, _nemo, _fvcom, _oceans, _hybrid, _mpas, _forecasts)
_STANDARDS = (_ugrid, _grib, _land)
_GRID = r"(land|sea)_binary_mask|area_type|cell_area|coriolis_parameter|angle_of_\w+"
# Most models hold these fixed, but some predict them.
_LIKELY = (
    r"\w+_binary_mask|(land|sea)_area_fraction|sea_floor_depth\w*|surface_(altitude|geopotential)"
)
_LIKELY_NAMES = r"(land_?|sea_?|land_?sea_?)?mask|lsm|sftlf|areacell[ao]|orog|PHIS"
_TERRAIN_TERMS = ("depth", "orog", "zsurf1", "zsurf2")


def to_cf(ds: xr.Dataset, member: Hashable | None = None) -> xr.Dataset:
    """``ds`` with true positions, valid times, standard names, formulas and masks.

    The fields keep their names, dimensions and values. Tidy data comes back as it is.
    """
    batch = {member, stated_member(ds), time_dim(ds), *(d for d in ds.dims if d in MEMBER_NAMES)}
    builder = CFBuilder(ds, batch - {None})
    for family in (*_FAMILIES, *_STANDARDS):
        family.translate(builder)
    _pressure_axes(builder)
    enforce(builder, ds)
    _constants(builder)
    locate(builder, member)
    return promote(builder.dataset())


def _pressure_axes(builder: CFBuilder) -> None:
    """By CF, units of pressure are enough to make a dimension the vertical one."""
    for dim in builder.sizes.keys() & builder.variables.keys():
        attrs = builder[dim].attrs
        if standard_spelling(attrs.get("units")) in ("Pa", "hPa") and not meaning(dim, attrs):
            builder.describe(dim, positive="down")


def _constants(builder: CFBuilder) -> None:
    stated = {name: str(builder[name].attrs.get("standard_name")) for name in builder.fields()}
    ice_sheet = "land_ice_thickness" in stated.values() or builder.first("thk", "lithk")
    masks = {variable.encoding.get(WET) for variable in builder.variables.values()}
    for name, standard_name in stated.items():
        if name in masks or re.fullmatch(_GRID, standard_name):
            builder.note(name, CONSTANT, KNOWN)
        elif CONSTANT in builder[name].encoding or (
            ice_sheet and standard_name == "surface_altitude"
        ):
            continue
        elif re.fullmatch(_LIKELY, standard_name) or re.fullmatch(_LIKELY_NAMES, str(name)):
            builder.note(name, CONSTANT, GUESSED)
    for variable in list(builder.variables.values()):
        text = str(variable.attrs.get("formula_terms", ""))
        for term, name in re.findall(r"(\w+)\s*:\s*(\S+)", text):
            if name not in builder or name in builder.coords:
                continue
            # Coefficients, but not the surface of a single column, which has times or members.
            along = builder.dims(name) <= {*variable.dims}
            if term in _TERRAIN_TERMS or (along and (builder.dims(name) or not builder[name].ndim)):
                builder.note(name, CONSTANT, KNOWN)


def is_constant(variable: xr.Variable, member: Hashable | None) -> bool:
    """Whether a translated variable describes the grid. Whatever has a spread is estimated."""
    if CONSTANT not in variable.encoding or member not in variable.dims:
        return CONSTANT in variable.encoding
    first = variable.isel({member: 0})
    if not first.equals(variable.isel({member: -1})):
        return False
    return is_lazy(variable.data) or variable.broadcast_equals(first)


def guessed_constants(cf: xr.Dataset) -> list[Hashable]:
    """The variables of a translated Dataset that only seem to be constants."""
    return [name for name, v in cf.variables.items() if v.encoding.get(CONSTANT) == GUESSED]
