"""NEMO, whose grids share their dimensions, and whose masks come from a file of their own."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.state._coords import VERTICAL, meaning
from xda.state._variables import at_the_surface
from xda.state._vertical import LAYER
from xda.state.conventions._builder import CAVEAT, WET, CFBuilder

_MARKS = r"nav_(lat|lev)\w*|depth[tuvw]|gphi[tuv]|[tuv]mask(util)?"
_GRID = (
    r"[tuvwf]mask(util)?|e[12][tuvf]|e3[tuvwf]+_(0|1d)|gdep[tuvw](_0|_1d)?|ff(_[tf])?|mbathy|misf"
)
_DEPTH = {"standard_name": "depth", "units": "m", "positive": "down"}
_ON_FACES = {
    "u": r"u[nb]|uo(ce|s)?|vozo\w+|sozo\w+|ssu|utau|tauuo|e3u",
    "v": r"v[nb]|vo(ce|s)?|vome\w+|some\w+|ssv|vtau|tauvo|e3v",
}
_STANDARD_NAMES = {
    "votemper": "sea_water_potential_temperature",
    "vosaline|s[nb]": "sea_water_practical_salinity",
    "vozocrtx|u[nb]": "sea_water_x_velocity",
    "vomecrty|v[nb]": "sea_water_y_velocity",
}


def translate(builder: CFBuilder) -> None:
    """Give each variable the positions and the mask of its own grid."""
    if not any(re.fullmatch(_MARKS, str(name)) for name in builder.variables):
        return
    builder.constants(f"{_GRID}|e3[tuvw]|thkcello")
    _levels(builder)
    for pattern, standard_name in _STANDARD_NAMES.items():
        for name in builder.fields(pattern):
            builder.describe(name, standard_name=standard_name)
    points = {
        name: _point(builder, name) for name in builder.fields() if len(builder.dims(name)) > 1
    }
    several = len({point for name, point in points.items() if not re.fullmatch(_GRID, str(name))})
    for name, point in points.items():
        if not _place(builder, name, point) and several > 1 and point != "t":
            builder.note(
                name,
                CAVEAT,
                f"{name!r} lies on NEMO's {point.upper()} points, but the state has one set of "
                f"positions for all grids, which is up to half a cell off. Add gphi{point} and "
                f"glam{point} from the mesh file, open the files with xda.open_ensemble, or give "
                f"its own with ds.da.declare(lat={{{name!r}: ...}}, lon={{{name!r}: ...}}).",
            )
        if (mask := _mask(builder, name, point)) is not None:
            builder.note(name, WET, mask)


def _point(builder: CFBuilder, name: Hashable) -> str:
    """Which horizontal grid a variable is on. W points lie above T points."""
    words = " ".join(map(str, builder.dims(name))).lower()
    if match := re.search(r"(?:depth|grid_)([tuvw])\b", words):
        return match[1].replace("w", "t")
    standard_name = str(builder[name].attrs.get("standard_name"))
    for (point, pattern), axis in zip(_ON_FACES.items(), "xy", strict=True):
        on_face = re.search(f"(sea_water|downward)_{axis}_(velocity|stress)", standard_name)
        if on_face or re.fullmatch(pattern, str(name)):
            return point
    return "t"


def _place(builder: CFBuilder, name: Hashable, point: str) -> bool:
    """Make a variable name its own positions. False if nothing shows that the state has them."""
    fitting = [
        n
        for n, variable in builder.variables.items()
        if meaning(n, variable.attrs) == "lat" and builder.dims(n) <= builder.dims(name)
    ]
    if any(n in builder.named(name) and n != "nav_lat" for n in fitting):
        return True
    own = [n for n in fitting if re.fullmatch(f"(?i)(nav_lat_(grid_)?|gphi){point}", str(n))]
    if own or "nav_lat" in fitting:
        lat = str([*own, "nav_lat"][0])
        lon = lat.replace("lat", "lon").replace("gphi", "glam")
        builder.note(name, "coordinates", f"{lat} {lon}")
    return bool(own) or "nav_lat" not in fitting


def _levels(builder: CFBuilder) -> None:
    """A restart has its depths in ``nav_lev``. Only the mesh shows that levels follow the floor."""
    if "nav_lev" in builder and len(builder.dims("nav_lev")) == 1:
        depths = builder.once("nav_lev")
        if (np.diff(depths.values) != 1).any():  # or else it numbers the levels
            builder.put("nav_lev", depths.copy(deep=False), coord=True)
            builder.describe("nav_lev", **_DEPTH)
    for name, dims in (("gdept_0", "deptht depthu depthv nav_lev"), ("gdepw_0", "depthw")):
        if name not in builder or len(builder.dims(name)) < 3:
            continue
        depths = builder.once(name).squeeze()
        if depths.ndim == 3 and float(np.ptp(depths[0].values)) > 1e-3:
            for dim in (d for d in dims.split() if builder.sizes.get(d) == depths.shape[0]):
                own = xr.Variable([dim, *depths.dims[1:]], depths.data, _DEPTH)
                builder.put(f"depth_along_{dim}", own, coord=True)


def _mask(builder: CFBuilder, name: Hashable, point: str) -> Hashable | None:
    """The mask of a variable, put on the variable's own vertical dimension."""
    if (source := builder.first(f"{point}mask", f"{point}maskutil")) is None:
        return None
    mask = builder.once(source)
    mask = mask.squeeze(
        [d for d in mask.dims if mask.sizes[d] == 1 and d not in builder.dims(name)]
    )
    foreign = [dim for dim in mask.dims if dim not in builder.dims(name)]
    levels = [dim for dim in builder.dims(name) if dim not in mask.dims]
    if not foreign:
        return source
    if len(foreign) > 1:
        return None
    index: xr.Variable | None = xr.Variable((), 0)  # the surface, or categories of sea ice
    along = levels[0] if len(levels) == 1 else None
    if not levels and not at_the_surface(name, builder[name]):
        along = builder.first(f"depth{point}")  # one level may have been selected
        along = None if along in builder.sizes else along
    if along is not None:
        index = _mask_levels(builder, mask, foreign[0], along)
    if index is None:
        builder.note(
            name,
            CAVEAT,
            f"The levels of {name!r} along {along!r} cannot be matched to those of {source!r} "
            f"along {foreign[0]!r}, so the sea floor may be taken for water. Select the same "
            "levels of both, add 'nav_lev' or 'gdept_1d' from the mesh file, or say where the sea "
            f"is with ds.da.declare(valid={{{name!r}: ...}}).",
        )
    mask = mask.isel({foreign[0]: 0 if index is None else index})
    builder.put(key := f"{source}_{along}_{'_'.join(map(str, mask.dims))}", mask > 0.5)
    return key


def _mask_levels(
    builder: CFBuilder, mask: xr.Variable, dim: Hashable, along: Hashable
) -> xr.Variable | None:
    """The index along the mask's ``dim`` of each level of ``along``; None if nothing tells."""
    own = (
        builder[along]
        if along in builder
        else xr.Variable([along], np.arange(builder.sizes[along]))
    )
    vertical = meaning(along, own.attrs) in VERTICAL or along == "nav_lev"
    labelled = vertical and along in builder
    for key in (dim, "nav_lev", "gdept_1d", "gdepw_1d") if labelled else ():
        if (
            key in builder
            and builder.dims(key) >= {dim}
            and builder.once(key).size == mask.sizes[dim]
        ):
            same = np.isclose(own.values[..., None], builder.once(key).values.ravel(), rtol=1e-4)
            if same.any(axis=-1).all():
                return xr.Variable(own.dims, same.argmax(axis=-1))
    if own.ndim and own.size == mask.sizes[dim]:
        index = xr.Variable(own.dims, np.arange(own.size))
        if labelled and abs(own.values[0]) > abs(own.values[-1]):  # the mask may not be turned too
            return index[::-1] if mask.isel({dim: 0}).sum() > mask.isel({dim: -1}).sum() else index
        return index
    at_top = own.size == 1 and abs(own.values.item()) <= LAYER
    return xr.Variable((), 0) if at_top or not vertical else None
