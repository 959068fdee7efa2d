"""The wet masks of MOM, MITgcm and POP, and of any ocean model that describes its own."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.state._variables import in_the_ocean
from xda.state.conventions._builder import ANGLE, CAVEAT, WET, CFBuilder

# Their dimensions tell which variables these belong to.
_MASKS = r"wet(_[uvc])?|mask[CWS]|[hH]Fac[CWS]"
_GRID = (
    r"d[xy][CGFVU]|dr[CF]|rA[swz]?|PHref[CF]|maskIn[CWS]|Angle[CS][SN]|areacello(_\w+)?|Coriolis"
    r"|d[xy](t|C[uv])|(sin|cos)_rot|KM[TU]|[TU]AREA|D[XY][TU]|H[TU][NESW]|ANGLET?|dzw?"
)
_POP_LAYERED = ("TEMP", "SALT", "UVEL", "VVEL")


def translate(builder: CFBuilder) -> None:
    """Give each variable of an ocean the fullest mask that lies on its dimensions."""
    if builder.first("KMT", "TLAT") is not None:
        _pop(builder)
    masks = [name for name in builder.variables if _is_model_mask(builder, name)]
    if masks or "TLAT" in builder:
        builder.constants(f"{_MASKS}|{_GRID}|Depth|deptho|depth_ocean|H[TU]")
    described = [name for name in builder.variables if _is_water_flag(builder[name])]
    # What falls dry with the tide is still sea, and holds real values.
    described = [name for name in described if not re.match("wet_?(nodes|cells|dry)", str(name))]
    for name in builder.fields() if masks or described else ():
        usable = masks + described if in_the_ocean(name, builder[name]) else masks
        fitting = [mask for mask in usable if builder.dims(mask) <= builder.dims(name)]
        if fitting and WET not in builder[name].encoding:
            mask = max(fitting, key=lambda mask: len(builder.dims(mask)))
            if str(mask)[1:].startswith("Fac"):  # the share of a cell that is open
                builder.put(f"{mask}_open", builder.once(mask) > 0)
                mask = f"{mask}_open"
            builder.note(name, WET, mask)


def _is_model_mask(builder: CFBuilder, name: Hashable) -> bool:
    if not re.fullmatch(_MASKS, str(name)) or len(builder.dims(name)) < 2:
        return False
    # Elsewhere than in MOM, "wet" may well be the state.
    return name != "wet" or bool({"xh", "xt_ocean"} & builder.dims(name)) or "geolat" in builder


def _is_water_flag(variable: xr.Variable) -> bool:
    """Whether the attributes say that 0 is land and 1 is water."""
    attrs = variable.attrs
    meanings = attrs.get("flag_meanings", f"{attrs.get('option_0')} {attrs.get('option_1')}")
    flagged = re.fullmatch("land (water|sea|ocean)", str(meanings)) is not None
    return attrs.get("standard_name") == "sea_binary_mask" or (
        flagged and np.array_equal(attrs.get("flag_values", [0, 1]), [0, 1])
    )


def _pop(builder: CFBuilder) -> None:
    """POP counts the wet levels of each column, and its two grids share their dimensions."""
    builder.describe("TEMP", standard_name="sea_water_potential_temperature")
    builder.describe("SALT", standard_name="sea_water_salinity")
    builder.describe("UVEL", standard_name="sea_water_x_velocity")
    builder.describe("VVEL", standard_name="sea_water_y_velocity")
    builder.describe("ANGLET", standard_name=ANGLE)
    for name in builder.fields():
        corner = str(builder[name].attrs.get("grid_loc"))[1:3] == "22" or name in ("UVEL", "VVEL")
        point = "U" if corner else "T"
        if f"{point}LAT" in builder and not {"TLAT", "ULAT"} & set(builder.named(name)):
            builder.note(name, "coordinates", f"{point}LAT {point}LONG")
        if (count := f"KM{point}") in builder and builder.dims(count) <= builder.dims(name):
            layered = "z_t" in builder.dims(name) or ("z_t" in builder and name in _POP_LAYERED)
            level, sure = _pop_levels(builder) if layered else (xr.Variable((), 0), True)
            builder.put(mask := f"{count}_{layered:d}", builder.once(count) > level)
            builder.note(name, WET, mask)
            if not sure:
                builder.note(
                    name,
                    CAVEAT,
                    f"{count} counts levels from the surface, but 'z_t' is a selection of them, "
                    f"so the sea floor may be taken for water in {name!r}. Keep all of 'z_w' in "
                    "the Dataset, select the levels after the analysis, or say where the sea is "
                    f"with ds.da.declare(valid={{{name!r}: ...}}).",
                )


def _pop_levels(builder: CFBuilder) -> tuple[xr.Variable, bool]:
    """The model's own number of each level of ``z_t``, and whether that is sure."""
    if "z_t" not in builder:
        return xr.Variable("z_t", np.arange(builder.sizes["z_t"])), True
    own = builder["z_t"]
    depths = np.abs(np.atleast_1d(own.values).astype(float))
    numbers, faces = depths.argsort().argsort(), builder.first("z_w", "z_w_top")
    if (
        faces
        and builder[faces].size > 1
        and builder[faces].attrs.get("units") == own.attrs.get("units")
    ):
        tops = np.sort(np.abs(builder[faces].values))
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
