"""Small model output whose fields are known functions of position, for scores and plots."""

import numpy as np
import xarray as xr


def shelf():
    """ROMS: a sloping floor, land stored as 0, and a temperature of 20 - depth / 10."""
    lat, lon = np.meshgrid(60 + np.arange(6) / 10, 4 + np.arange(8) / 5, indexing="ij")
    plane, s = ("eta_rho", "xi_rho"), (np.arange(10) + 0.5) / 10 - 1
    floor, wet = 50 + 100 * (lon - 4), lon > 4.1
    temp = (20 + s[:, None, None] * floor / 10) * wet
    return xr.Dataset(
        {
            "temp": (("s_rho", *plane), temp, {"units": "degC"}),
            "zeta": (plane, 0 * floor),
            "h": (plane, floor),
            "mask_rho": (plane, 1.0 * wet),
            "Cs_r": ("s_rho", s),
            "hc": 10.0,
            "Vtransform": 2,
        },
        {"s_rho": s, "lat_rho": (plane, lat), "lon_rho": (plane, lon)},
    )


def cube(size=12):
    """A cubed sphere in radians, whose field is the square of the sine of the latitude."""
    a, b = np.meshgrid(*[(np.arange(size) + 0.5) / size * 2 - 1] * 2)
    faces = [np.roll([a, b, side + 0 * a], axis, 0) for axis in range(3) for side in (1, -1)]
    x, y, z = np.moveaxis(faces, 1, 0)
    lat, lon, dims = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x), ("face", "j", "i")
    coords = {name: (dims, v, {"units": "radians"}) for name, v in (("lat", lat), ("lon", lon))}
    return xr.Dataset({"q": (dims, np.sin(lat) ** 2)}, coords)


def storm():
    """WRF: staggered winds at three times that only ``Times`` gives. ``U`` is the longitude."""
    variables = {"Times": ("Time", np.array([f"2020-01-01_0{h}:00:00" for h in "036"], "S19"))}
    coords = {}
    for end, x, lons in (
        ("", "west_east", np.arange(5.0)),
        ("_U", "west_east_stag", np.arange(6) - 0.5),
    ):
        dims = ("Time", "south_north", x)
        _, lat, lon = np.meshgrid(range(3), 40 + np.arange(4.0), lons, indexing="ij")
        coords |= {f"XLAT{end}": (dims, lat), f"XLONG{end}": (dims, lon)}
        variables["U" if end else "T2"] = dims, lon if end else 280 + lon
    variables["HGT"] = variables["T2"][0], 0 * variables["T2"][1]
    return xr.Dataset(variables, coords)
