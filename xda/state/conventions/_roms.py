"""ROMS and CROCO."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.state._coords import unit_vectors
from xda.state._positions import from_vectors
from xda.state._staggering import partner, shifted
from xda.state.conventions._builder import ANGLE, WET, CFBuilder

_DIMS = {"s_rho", "s_w", "xi_rho", "eta_rho", "xi_u", "eta_v"}
_GRID = (
    r"(wetdry_)?mask_(rho|u|v|psi)|angle|f|p[mn]|dndx|dmde|[xy]_(rho|u|v|psi)|Cs_(r|rho|w)|sc_[rw]"
    r"|hc|theta_[sb]|Tcline|Vtransform|Vstretching|[xe]l|rho0|dt|dtfast"
)
_SETTINGS = (
    r"dstart|(nl_|ad_|tl_)?(tnu|visc)[24]|Ak[tvkp]_bak|rdrg2?|Zo[bs]|(Z|M[23]|T)nudg(_SSS)?"
    r"|(FS|M[23]|T)obc_(in|out)|[RTS]0|[TS]coef|gamma2|gls_\w+|Charnok_alpha|Zos_hsig_alpha"
    r"|sz_alpha|CrgBan_cw|wec_alpha|Dcrit|\w+nudass|F(alpha|beta|gamma)"
)
_MARKS = ("s_rho", "mask_rho", "lat_rho", "x_rho", "pm", "zeta")
_STANDARD_NAMES = {
    "temp": "sea_water_potential_temperature",
    "salt": "sea_water_practical_salinity",
    "zeta": "sea_surface_height_above_geoid",
    "u": "sea_water_x_velocity",
    "v": "sea_water_y_velocity",
    "ubar": "barotropic_sea_water_x_velocity",
    "vbar": "barotropic_sea_water_y_velocity",
    "uice": "sea_ice_x_velocity",
    "vice": "sea_ice_y_velocity",
    "u_eastward": "eastward_sea_water_velocity",
    "v_northward": "northward_sea_water_velocity",
}


def translate(builder: CFBuilder) -> None:
    """Name the quantities, and give each its wet mask and its s-levels."""
    if not _DIMS & builder.sizes.keys():
        return
    for known, standard_name in _STANDARD_NAMES.items():
        builder.describe(known, standard_name=standard_name)
    if "angle" in builder:
        builder.own("angle").attrs["standard_name"] = ANGLE
    # Other models borrow the dimensions' names, and may mean anything by "f" or "h".
    if "s_rho" in builder.sizes or builder.first(*_MARKS):
        builder.settings("xi_", "eta_")
        builder.constants(f"{_GRID}|{_SETTINGS}|h|hraw|zice")
    for point in ("u", "v", "psi"):
        _positions(builder, point)
    masks = [n for n in ("mask_rho", "mask_u", "mask_v", "mask_psi") if n in builder]
    for name in builder.fields():
        fitting = [mask for mask in masks if builder.dims(mask) <= builder.dims(name)]
        if masks and any(str(dim).startswith(("xi_", "eta_")) for dim in builder.dims(name)):
            builder.note(name, WET, (fitting or masks)[0])
    for dim, point in (("s_rho", "r"), ("s_w", "w")):
        if dim in builder.sizes or dim in builder:
            _levels(builder, dim, point)


def _positions(builder: CFBuilder, point: str) -> None:
    """Some files hold only zeros for a staggered grid. Its point i lies after rho point i."""
    names = [f"{axis}_{grid}" for grid in (point, "rho") for axis in ("lat", "lon")]
    if not all(name in builder and len(builder.dims(name)) == 2 for name in names):
        return
    own = builder.once(names[0])
    if any(np.ptp(builder.once(name).values) != 0 for name in names[:2]):
        return
    lat, lon = (builder.once(name) for name in names[2:])
    vectors = xr.Variable([*lat.dims, "_xyz"], unit_vectors(lat.values, lon.values))
    for dim in lat.dims:
        if (to := partner(dim, own.dims)) is None or not 0 <= lat.sizes[dim] - own.sizes[to] <= 1:
            return
        if point in ("psi", "u" if str(dim).startswith("xi") else "v"):
            vectors = shifted(vectors, dim, dim, lat.sizes[dim] + 1, extrapolate=True)
            vectors = vectors.isel({dim: slice(1, 1 + own.sizes[to])})
    dims = [partner(dim, own.dims) for dim in lat.dims]
    if vectors.shape[:2] == tuple(own.sizes[dim] for dim in dims):
        for name, values in zip(names, from_vectors(vectors.values), strict=False):
            builder.put(name, xr.Variable(dims, values, builder[name].attrs), coord=True)


def _setting(builder: CFBuilder, *names: str) -> Hashable:
    """The variable of one of ``names``. CROCO keeps some in global attributes."""
    if (found := builder.first(*names)) is not None:
        return found
    for name in (name for name in names if name in builder.attrs):
        value = np.squeeze(builder.attrs[name])
        dim = "s_w" if name.endswith("_w") else "s_rho"
        if value.ndim == 0:
            builder.put(name, xr.Variable((), value))
            return name
        if (index := _selected(builder, dim, value.size)) is not None:
            builder.put(name, xr.Variable(index.dims, value[index.values]))
            return name
    return names[0]


def _selected(builder: CFBuilder, dim: str, count: int) -> xr.Variable | None:
    """Which of the model's ``count`` levels are left along ``dim``; None if nothing tells."""
    if dim in builder:  # s runs evenly from -1 to 0, with the rho points between the w points
        s = builder[dim].values + 1.0
        index = s * (count - 1) if dim == "s_w" else s * count - 0.5
        whole = np.rint(index)
        if ((abs(index - whole) < 1e-2) & (whole >= 0) & (whole < count)).all():
            return xr.Variable(builder[dim].dims, whole.astype(int))
    return xr.Variable(dim, np.arange(count)) if count == builder.sizes.get(dim) else None


def _levels(builder: CFBuilder, dim: str, point: str) -> None:
    stated = builder[dim].attrs if dim in builder else {}
    form = str(stated.get("standard_name")).removeprefix("ocean_s_coordinate_g")
    if (transform := _setting(builder, "Vtransform")) in builder:
        form = str(int(builder.once(transform).values.flat[0]))
    elif "VertCoordType" in builder.attrs:
        form = "2" if builder.attrs["VertCoordType"] == "NEW" else "1"
    terms = {
        "s": _setting(builder, f"sc_{point}", dim),
        "C": _setting(builder, f"Cs_{point}", dim.replace("s_", "Cs_")),
        "eta": "zeta",
        "depth": "h",
        "depth_c": _setting(builder, "hc"),
    }
    if "zice" in builder:
        terms["draft"] = "zice"
    if terms["s"] == dim and dim in builder and builder[dim].values.max() > 1e-6:
        terms["s"] = f"sc_{point}"  # the coordinate only numbers the levels, so s is missing
    if form not in ("1", "2"):
        if "formula_terms" in stated:
            return
        form, terms["form"] = "1", "Vtransform"  # which is then reported as missing
    if "draft" in terms and "formula_terms" in stated:  # which CF gives no term for the ice
        del builder.own(dim).attrs["formula_terms"]
    builder.describe(dim, standard_name=f"ocean_s_coordinate_g{form}")
    builder.formula(dim, f"ocean_s_coordinate_g{form}", terms)
