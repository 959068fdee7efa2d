"""The wet masks of MOM, MITgcm and POP, and of any ocean model that describes its own."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.state._media import in_the_ocean
from xda.state.conventions._draft import ANGLE, DOUBT, WET, Draft

# Their dimensions tell which variables these belong to.
_MASKS = r"wet(_[uvc])?|mask[CWS]|hFac[CWS]"
_GRID = (
    r"d[xy][CGFVU]|dr[CF]|rA[swz]?|PHref[CF]|maskIn[CWS]|Angle[CS][SN]|areacello(_\w+)?|Coriolis"
    r"|d[xy](t|C[uv])|(sin|cos)_rot|KM[TU]|[TU]AREA|D[XY][TU]|H[TU][NESW]|ANGLET?|dzw?"
)
_POP_LAYERED = ("TEMP", "SALT", "UVEL", "VVEL")


def translate(draft: Draft) -> None:
    """Give each variable of an ocean the fullest mask that lies on its dimensions."""
    if draft.first("KMT", "TLAT") is not None:
        _pop(draft)
    masks = [name for name in draft.variables if _is_model_mask(draft, name)]
    if masks or "TLAT" in draft:
        draft.constants(f"{_MASKS}|{_GRID}|Depth|deptho|depth_ocean|H[TU]")
    described = [name for name in draft.variables if _is_water_flag(draft[name])]
    # What falls dry with the tide is still sea, and holds real values.
    described = [name for name in described if not re.match("wet_?(nodes|cells|dry)", str(name))]
    for name in draft.fields() if masks or described else ():
        usable = masks + described if in_the_ocean(name, draft[name]) else masks
        fitting = [mask for mask in usable if draft.dims(mask) <= draft.dims(name)]
        if fitting and WET not in draft[name].encoding:
            mask = max(fitting, key=lambda mask: len(draft.dims(mask)))
            if str(mask).startswith("hFac"):  # the share of a cell that is open
                draft.put(f"{mask}_open", draft.once(mask) > 0)
                mask = f"{mask}_open"
            draft.note(name, WET, mask)


def _is_model_mask(draft: Draft, name: Hashable) -> bool:
    if not re.fullmatch(_MASKS, str(name)) or len(draft.dims(name)) < 2:
        return False
    # Elsewhere than in MOM, "wet" may well be the state.
    return name != "wet" or bool({"xh", "xt_ocean"} & draft.dims(name)) or "geolat" in draft


def _is_water_flag(variable: xr.Variable) -> bool:
    """Whether the attributes say that 0 is land and 1 is water."""
    attrs = variable.attrs
    meanings = attrs.get("flag_meanings", f"{attrs.get('option_0')} {attrs.get('option_1')}")
    flagged = re.fullmatch("land (water|sea|ocean)", str(meanings)) is not None
    return attrs.get("standard_name") == "sea_binary_mask" or (
        flagged and np.array_equal(attrs.get("flag_values", [0, 1]), [0, 1])
    )


def _pop(draft: Draft) -> None:
    """POP counts the wet levels of each column, and its two grids share their dimensions."""
    draft.describe("TEMP", standard_name="sea_water_potential_temperature")
    draft.describe("SALT", standard_name="sea_water_salinity")
    draft.describe("UVEL", standard_name="sea_water_x_velocity")
    draft.describe("VVEL", standard_name="sea_water_y_velocity")
    draft.describe("ANGLET", standard_name=ANGLE)
    for name in draft.fields():
        corner = str(draft[name].attrs.get("grid_loc"))[1:3] == "22" or name in ("UVEL", "VVEL")
        point = "U" if corner else "T"
        if f"{point}LAT" in draft and not {"TLAT", "ULAT"} & set(draft.named(name)):
            draft.note(name, "coordinates", f"{point}LAT {point}LONG")
        if (count := f"KM{point}") in draft and draft.dims(count) <= draft.dims(name):
            layered = "z_t" in draft.dims(name) or ("z_t" in draft and name in _POP_LAYERED)
            level, sure = _pop_levels(draft) if layered else (xr.Variable((), 0), True)
            draft.put(mask := f"{count}_{layered:d}", draft.once(count) > level)
            draft.note(name, WET, mask)
            if not sure:
                draft.note(
                    name,
                    DOUBT,
                    f"{count} counts levels from the surface, but 'z_t' is a selection of them, "
                    f"so the sea floor may be taken for water in {name!r}. Keep all of 'z_w' in "
                    "the Dataset, or select the levels after the analysis.",
                )


def _pop_levels(draft: Draft) -> tuple[xr.Variable, bool]:
    """The model's own number of each level of ``z_t``, and whether that is sure."""
    if "z_t" not in draft:
        return xr.Variable("z_t", np.arange(draft.sizes["z_t"])), True
    own = draft["z_t"]
    depths = np.abs(np.atleast_1d(own.values).astype(float))
    numbers, faces = depths.argsort().argsort(), draft.first("z_w", "z_w_top")
    if (
        faces
        and draft[faces].size > 1
        and draft[faces].attrs.get("units") == own.attrs.get("units")
    ):
        tops = np.sort(np.abs(draft[faces].values))
        found = np.searchsorted(tops, depths) - 1
        bottoms = np.append(tops[1:], 2 * depths.max() - tops[-1])
        if tops[0] == 0 and np.allclose((tops + bottoms)[found] / 2, depths, rtol=1e-3):
            return xr.Variable(own.dims, found.reshape(own.shape)), True
    # Levels that start at the surface are the middles of layers that do not thin downwards.
    thickness, bottom = [], 0.0
    for depth in np.sort(depths):
        thickness.append(2 * (depth - bottom))
        bottom += thickness[-1]
    shallow = depths.min() <= (10 if str(own.attrs.get("units")).startswith("m") else 1000)
    growing = (np.diff(thickness) >= -0.1 * np.array(thickness[:-1])).all()
    sure = bool(growing and (shallow or depths.size > 2))
    return xr.Variable(own.dims, numbers.reshape(own.shape)), sure
