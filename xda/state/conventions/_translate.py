"""Any model's output, as CF would describe it."""

from __future__ import annotations

import re
from collections.abc import Hashable

import xarray as xr

from xda.state._coords import MEMBER_NAMES, promote, time_dim
from xda.state._positions import locate
from xda.state.conventions import _forecasts, _fvcom, _hybrid, _mpas, _nemo, _oceans, _roms, _wrf
from xda.state.conventions._draft import CONSTANT, Draft

_FAMILIES = (_wrf, _roms, _nemo, _fvcom, _oceans, _hybrid, _mpas, _forecasts)
_GRID = (
    r"\w+_binary_mask|area_type|cell_area|(land|sea)_area_fraction|coriolis_parameter|angle_of_\w+"
)
_TERRAIN = r"sea_floor_depth\w*|surface_(altitude|geopotential)|cell_thickness"
_GRID_NAMES = r"(land_?|sea_?|land_?sea_?)?mask|lsm|sftlf|areacell[ao]"


def to_cf(ds: xr.Dataset, member: Hashable | None = None) -> xr.Dataset:
    """``ds`` with true positions, valid times, standard names, formulas and masks.

    The fields keep their names, dimensions and values. Tidy data comes back as it is.
    """
    batch = {member, time_dim(ds), *(d for d in ds.dims if d in MEMBER_NAMES)} - {None}
    draft = Draft(ds, batch)
    for family in _FAMILIES:
        family.translate(draft)
    _constants(draft)
    locate(draft, member)
    return promote(draft.dataset())


def _constants(draft: Draft) -> None:
    for name in draft.fields():
        standard_name = str(draft[name].attrs.get("standard_name"))
        if re.fullmatch(_GRID, standard_name) or re.fullmatch(_GRID_NAMES, str(name)):
            draft.note(name, CONSTANT, "grid")
        elif re.fullmatch(_TERRAIN, standard_name) or name in ("orog", "PHIS"):
            draft.note(name, CONSTANT, "terrain")
    for variable in list(draft.variables.values()):
        for name in str(variable.attrs.get("formula_terms", "")).split()[1::2]:
            if name not in draft or name in draft.coords:
                continue
            # Coefficients, but not the surface of a single column, which has times or members.
            if draft.dims(name) <= {*variable.dims} and (draft.dims(name) or not draft[name].ndim):
                draft.note(name, CONSTANT, "grid")


def is_constant(variable: xr.Variable, member: Hashable | None) -> bool:
    """Whether a translated variable describes the grid. Terrain with a spread is estimated."""
    kind = variable.encoding.get(CONSTANT)
    if kind != "terrain" or member not in variable.dims:
        return kind is not None
    return variable.isel({member: 0}).equals(variable.isel({member: -1}))
