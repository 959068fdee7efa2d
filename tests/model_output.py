"""Small states as the models write them, whose fields are known functions of true position."""

import numpy as np
import xarray as xr

START = np.datetime64("2020-01-01T00", "ns")
TURN = np.radians(30)  # of the grids' x axis from east


def observed(name, values, attrs=None, **coords):
    """Rows of one variable. A coordinate is its values, or its values and its units."""
    ds = xr.Dataset({name: ("obs", np.atleast_1d(values).astype(float), attrs)})
    for key, given in coords.items():
        given, units = given if isinstance(given, tuple) else (given, None)
        column = np.broadcast_to(given, ds.sizes["obs"])
        ds.coords[key] = "obs", column, {"units": units} if units else {}
    return ds


def position(j, i):
    """Latitude and longitude on a turned grid at the equator, with cells of about 11 km."""
    x, y = np.meshgrid(0.1 * i, 0.1 * j)
    return x * np.sin(TURN) + y * np.cos(TURN), 10 + x * np.cos(TURN) - y * np.sin(TURN)


def between(values, axis):
    return 0.5 * (np.delete(values, 0, axis) + np.delete(values, -1, axis))


def roms_heights(ds):
    """Of the rho points above the datum, by the transforms in the ROMS manual."""
    if int(ds.Vtransform) == 1:
        rest = ds.hc * ds.s_rho + (ds.h - ds.hc) * ds.Cs_r
        return rest + ds.zeta * (1 + rest / ds.h)
    return ds.zeta + (ds.zeta + ds.h) * (ds.hc * ds.s_rho + ds.h * ds.Cs_r) / (ds.hc + ds.h)


def roms(transform=2, tide=0.5):
    """Temperature is 20 - depth / 20, and the current runs east at depth / 100. Land is 0."""
    j, i, s = np.arange(8), np.arange(10), (np.arange(12) + 0.5) / 12 - 1
    rho, u, v = ("eta_rho", "xi_rho"), ("eta_u", "xi_u"), ("eta_v", "xi_v")
    wet = np.ones((8, 10))
    wet[:2, :2] = 0
    ds = xr.Dataset(
        {
            "h": (rho, 100.0 + 20 * i + 5 * j[:, None], {"units": "meter"}),
            "zeta": (rho, tide * wet * (1 + 0.1 * i), {"units": "meter"}),
            "mask_rho": (rho, wet),
            "mask_u": (u, wet[:, 1:] * wet[:, :-1]),
            "mask_v": (v, wet[1:] * wet[:-1]),
            "angle": (rho, np.full((8, 10), TURN)),
            "Cs_r": ("s_rho", -(s**2)),
            "hc": 20.0,
            "Vtransform": transform,
        },
        {"s_rho": ("s_rho", s, {"positive": "up"}), "ocean_time": START},
    )
    points = {"rho": (rho, j, i), "u": (u, j, i[1:] - 0.5), "v": (v, j[1:] - 0.5, i)}
    for point, (dims, *index) in points.items():
        for axis, values in zip(("lat", "lon"), position(*index), strict=True):
            ds.coords[f"{axis}_{point}"] = dims, values
    depth = (ds.zeta - roms_heights(ds)).transpose("s_rho", *rho).values
    ds["temp"] = ("s_rho", *rho), wet * (20 - depth / 20), {"units": "Celsius"}
    ds["salt"] = ("s_rho", *rho), wet * (34 + depth / 500)
    ds["u"] = ("s_rho", *u), ds.mask_u.values * between(depth, 2) / 100 * np.cos(TURN)
    ds["v"] = ("s_rho", *v), -ds.mask_v.values * between(depth, 1) / 100 * np.sin(TURN)
    return ds


def air_temperature(pascals):
    return 290 + 45 * np.log(pascals / 1e5)


def wrf():
    """The temperature is :func:`air_temperature`, and a wind of 10 m/s blows to the north."""
    j, i, eta = np.arange(8), np.arange(9), np.linspace(1, 0, 13)[:, None, None]
    ground = 100.0 * i + 0 * j[:, None]
    faces = 1e4 + eta * (1e5 * np.exp(-ground / 8000) - 1e4)
    p, z = between(faces, 0), -8000 * np.log(faces / 1e5)
    flat, mass = ("south_north", "west_east"), ("bottom_top", "south_north", "west_east")
    u, v = ("south_north", "west_east_stag"), ("south_north_stag", "west_east")
    ds = xr.Dataset(
        {
            "T": (mass, air_temperature(p) * (1e5 / p) ** (2 / 7) - 300, {"units": "K"}),
            "P": (mass, 0.01 * p, {"units": "Pa"}),
            "PB": (mass, 0.99 * p, {"units": "Pa"}),
            "PH": (("bottom_top_stag", *flat), 0.02 * 9.81 * z, {"units": "m2 s-2"}),
            "PHB": (("bottom_top_stag", *flat), 0.98 * 9.81 * z, {"units": "m2 s-2"}),
            "U": (("bottom_top", *u), np.full((12, 8, 10), 10 * np.sin(TURN))),
            "V": (("bottom_top", *v), np.full((12, 9, 9), 10 * np.cos(TURN))),
            "QVAPOR": (mass, 1e-6 * between(z, 0)),
            "T2": (flat, air_temperature(faces[0]), {"units": "K"}),
            "PSFC": (flat, faces[0], {"units": "Pa"}),
            "HGT": (flat, ground, {"units": "m"}),
            "LANDMASK": (flat, 1.0 * (ground > 0)),
            "MAPFAC_M": (flat, np.ones((8, 9))),
        }
    )
    points = {"": (flat, j, i), "_U": (u, j, np.arange(10) - 0.5), "_V": (v, np.arange(9) - 0.5, i)}
    for point, (dims, *index) in points.items():
        for axis, values in zip(("XLAT", "XLONG"), position(*index), strict=True):
            ds.coords[axis + point] = ("Time", *dims), values[None]
    ds = ds.assign({name: ds[name].variable.set_dims(("Time", *ds[name].dims)) for name in ds})
    return ds.assign(Times=("Time", [b"2020-01-01_00:00:00"]))
