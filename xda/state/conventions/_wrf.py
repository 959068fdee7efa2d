"""WRF, and the files of its preprocessor."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xda.backend._arrays import to_host
from xda.state._staggering import shifted
from xda.state.conventions._builder import ANGLE, OFFSET, CFBuilder

#: From values on the faces to values in the layers.
Layers: TypeAlias = Callable[[xr.Variable], xr.Variable]

_DIMS = {"west_east", "south_north", "bottom_top", "west_east_stag", "south_north_stag"}
_MARKS = ("XLAT", "XLAT_M", "Times", "PB", "PHB", "ZNU", "MAPFAC_M", "LANDMASK")
_GRID = (
    r"MAPFAC_\w+|MF_VX_INV|[EF]|(SIN|COS)ALPHA\w*|LANDMASK|LAKEMASK|XLAND|LU_INDEX|NEST_POS"
    r"|VAR|VAR_SSO|AREA2D|DX2D|CLAT|CLONG|ZN[UW]|ZS|DZS|R?DNW?|FN[MP]|CFN1?|CF[123]|C[1-4][HF]"
    r"|RD[XY]|RESM|ZETATOP|P_TOP|[TP]00|TLP(_STRAT)?|TISO|P_STRAT|MAX_MS[FT]+[XY]|[TUV]_BASE"
)
_STANDARD_NAMES = {
    "T": "air_potential_temperature",
    "T2": "air_temperature",
    "TT": "air_temperature",
    **dict.fromkeys(["U", "U10", "UU"], "x_wind"),
    **dict.fromkeys(["V", "V10", "VV"], "y_wind"),
    "W": "upward_air_velocity",
    **dict.fromkeys(["QVAPOR", "Q2"], "humidity_mixing_ratio"),
    "PSFC": "surface_air_pressure",
    "GHT": "geopotential_height",
    **dict.fromkeys(["HGT", "HGT_M"], "surface_altitude"),
}


def translate(builder: CFBuilder) -> None:
    """Name WRF's quantities, and say how its levels, times and winds are to be read."""
    if not _DIMS & builder.sizes.keys() and not {"XLAT", "XLONG"} <= builder.variables.keys():
        return
    # A restart holds two time levels, of which the second is the present.
    own = {name: builder.first(name, f"{name}_2") or name for name in ("T", "U", "V", "W", "PH")}
    if own["T"] in builder and "standard_name" not in builder[own["T"]].attrs:
        builder.note(own["T"], OFFSET, 300.0)
    for name, standard_name in _STANDARD_NAMES.items():
        builder.describe(own.get(name, name), standard_name=standard_name)
    for name in ("PRES", "P_HYD"):
        builder.describe(name, standard_name="air_pressure", units="Pa")
    # Other models borrow the dimensions' names, and may mean anything by "E" or "F".
    if builder.first(*_MARKS) or any("FieldType" in v.attrs for v in builder.variables.values()):
        builder.settings("west_east", "south_north", stamp="FieldType")
        builder.constants(f"{_GRID}|HGT(_[MUV])?|PH?B|MUB|ALB|T_INIT")
    pressure = {"base": "PB", "departure": "P"} | ({"ps": "PSFC"} if "PSFC" in builder else {})
    height = {"base": "PHB", "departure": str(own["PH"])} | (
        {"orog": "HGT"} if "HGT" in builder else {}
    )
    builder.formula("bottom_top", "split_pressure", pressure)
    staggered = "bottom_top_stag" if "bottom_top_stag" in builder.sizes else "bottom_top"
    if staggered in builder.sizes:  # one level of PH lies on a face, and not where the others do
        builder.formula(staggered, "split_geopotential", height)
        _selected_layers(builder, height)
    if "SINALPHA" in builder and "COSALPHA" in builder:
        sine = builder.once("SINALPHA")
        angle = np.arctan2(sine.data, builder.once("COSALPHA").transpose(*sine.dims).data)
        attrs = {"standard_name": ANGLE, "units": "radians"}
        builder.put("grid_angle", xr.Variable(sine.dims, angle, attrs))
    _times(builder)


def _eta(builder: CFBuilder) -> tuple[np.ndarray, np.ndarray] | None:
    """The model's coordinate of its layers and of their faces, or numbers in the same order."""
    if "ZNU" in builder and "ZNW" in builder:
        layers, faces = builder.once("ZNU"), builder.once("ZNW")
        return (layers.values, faces.values) if layers.ndim == faces.ndim == 1 else None
    if (opposed := _opposed(builder)) is None or opposed.chunks is not None:
        return None
    count = builder.sizes["bottom_top"]
    return (np.arange(count)[::-1] + 0.5, np.arange(count + 1.0)) if opposed else None


def _opposed(builder: CFBuilder) -> xr.Variable | None:
    """Whether only one of the two axes was reversed, as one column of the base state shows."""
    count = builder.sizes.get("bottom_top", 0)
    if "PB" not in builder or count < 2 or builder.sizes.get("bottom_top_stag") != count + 1:
        return None
    columns = [
        builder[name].isel({dim: 0 for dim in builder[name].dims if "bottom_top" not in str(dim)})
        for name in ("PB", "PHB")
    ]
    if any(column.ndim != 1 for column in columns):
        return None
    pressure, height = (c if c.chunks else xr.Variable(c.dims, to_host(c.data)) for c in columns)
    return (pressure[-1] - pressure[0]) * (height[-1] - height[0]) > 0


def _lazy_layers(builder: CFBuilder) -> Layers | None:
    """Without ``ZNU`` and on Dask, the order of the layers is settled only when they are read."""
    if ("ZNU" in builder and "ZNW" in builder) or (opposed := _opposed(builder)) is None:
        return None

    def layers(faces: xr.Variable) -> xr.Variable:
        size = builder.sizes["bottom_top"]
        middles = shifted(faces.astype(float), "bottom_top_stag", "bottom_top", size)
        return xr.where(opposed, middles.isel(bottom_top=slice(None, None, -1)), middles)

    return None if opposed.chunks is None else layers


def _known_layers(builder: CFBuilder) -> Layers | None:
    """None if the layers lie in turn between the faces, or if nothing shows where they do."""
    if (eta := _eta(builder)) is None:
        return None
    layers, faces = eta
    if faces.size == layers.size + 1 and np.allclose(faces[:-1] + faces[1:], 2 * layers, atol=1e-5):
        return None
    order = np.argsort(faces)
    place = np.interp(layers, faces[order], np.arange(faces.size), np.nan, np.nan)
    if np.isnan(place).any():
        return None
    share = xr.Variable("bottom_top", place % 1)
    sides = [xr.Variable("bottom_top", order[f(place).astype(int)]) for f in (np.floor, np.ceil)]

    def between(values: xr.Variable) -> xr.Variable:
        lower, upper = (values.isel(bottom_top_stag=side) for side in sides)
        return lower + (upper - lower) * share

    return between


def _selected_layers(builder: CFBuilder, height: dict[str, str]) -> None:
    """Heights for layers that no longer lie in turn between the faces, as after ``isel``."""
    if height["departure"] not in builder or "PHB" not in builder:
        return
    if (layers := _known_layers(builder) or _lazy_layers(builder)) is None:
        return
    terms = dict(height)
    for term in ("base", "departure"):
        terms[term] = f"{height[term]}_of_layers"
        builder.put(terms[term], layers(builder[height[term]]))
    builder.formula("bottom_top", "split_geopotential", terms)


def _times(builder: CFBuilder) -> None:
    """``Times`` is exact, whereas ``XTIME`` counts minutes in single precision."""
    dated = [n for n in builder.coords if builder[n].dtype.kind == "M" and n != "XTIME"]
    if "Times" not in builder or dated:
        return
    others = [dim for dim in builder["Times"].dims if dim != "Time"]
    if not set(others) <= builder.batch:
        return
    text = builder["Times"].isel(dict.fromkeys(others, 0))
    dates = pd.to_datetime(
        text.values.astype(str).ravel(), format="%Y-%m-%d_%H:%M:%S", errors="coerce"
    )
    if dates.notna().all():
        times = xr.Variable(text.dims, dates.values.reshape(text.shape), {"standard_name": "time"})
        builder.put("XTIME", times, coord=True)
