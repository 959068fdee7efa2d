"""GRIB's flag for winds, CF's land mask, and the keys of a radius."""

import gsw
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda  # noqa: F401


def grib(flag, names):
    """A wind of 10 along y, on a grid whose x axis points 30 degrees north of east."""
    j, i = np.mgrid[-3:4, -3:4] * 0.1
    c, s = np.cos(np.pi / 6), np.sin(np.pi / 6)
    grid = {"latitude": (("y", "x"), s * i + c * j), "longitude": (("y", "x"), 10 + c * i - s * j)}
    ds = xr.Dataset(coords=grid)
    for height in (10, 100):
        for axis, value, name in zip("uv", (0.0, height), names, strict=True):
            attrs = {"standard_name": name, "GRIB_shortName": f"{height}{axis}"}
            attrs |= {"units": "m s**-1", "GRIB_uvRelativeToGrid": flag, "GRIB_gridType": "lambert"}
            ds[f"{axis}{height}"] = ("y", "x"), np.full((7, 7), float(value)), attrs
    return ds


@pytest.mark.parametrize("names", [("unknown", "unknown"), ("eastward_wind", "northward_wind")])
def test_a_grib_wind_is_turned_if_its_flag_says_so(names):
    east, north = ({"standard_name": f"{way}ward_wind"} for way in ("east", "north"))
    obs = xr.Dataset({"u10": ((), 0.0, east), "v100": ((), 0.0, north)}, {"lat": 0.0, "lon": 10.0})
    assert_allclose(grib(1, names).da.departures(obs)["mean"], [-5, 50 * 3**0.5], atol=1e-3)
    assert_allclose(grib(0, names).da.departures(obs)["mean"], [0, 100])
    stated = grib(1, names).da.declare(quantities={"u10": "eastward_wind"})
    assert_allclose(stated.da.departures(obs[["u10"]])["mean"], 0)


def test_a_grib_wind_direction_is_circular():
    attrs = {"standard_name": "unknown", "GRIB_shortName": "10wdir", "units": "Degree true"}
    ds = xr.Dataset({"wdir10": ("x", [6.0, 350.0], attrs)}, {"x": [0.0, 1.0]})
    obs = xr.Dataset({"wdir10": ((), 3.0, {"units": "degT"})}, {"x": 0.5})
    assert_allclose(ds.da.departures(obs).departure, 5)
    assert_allclose(ds.da.perturb(20, 10.0, seed=0).da.departures(obs).departure, 5, atol=0.5)


@pytest.mark.parametrize(
    ("name", "standard_name", "masked"),
    [
        ("smc", None, True),
        ("w", "volume_fraction_of_condensed_water_in_soil", True),
        ("w", "leaf_area_index", True),
        ("w", "temperature_in_surface_snow", False),
        ("w", "air_temperature", False),
    ],
)
def test_the_land_mask_hides_soil_and_plants_over_water(name, standard_name, masked):
    dims, attrs = ("lat", "lon"), {"standard_name": standard_name} if standard_name else {}
    land = dims, [[0.0, 1, 1]] * 2, {"standard_name": "land_binary_mask"}
    grid = {"lat": [5.0, 6.0], "lon": [0.0, 1.0, 2.0]}
    ds = xr.Dataset({name: (dims, [[1.0, 0.11, 0.11]] * 2, attrs), "slmsk": land}, grid)
    obs = xr.Dataset({name: 0.12}, {"lat": 5.5, "lon": 0.6})
    assert_allclose(ds.da.departures(obs)["mean"], 0.11 if masked else 0.4 + 0.6 * 0.11)
    analysis = ds.da.perturb(5, 0.01, seed=0).da.enkf(obs, obs_error=0.1)
    assert (analysis[name].sel(lon=0) == 1).all() == masked


DEPTHS = np.array([2.5, 7.5, 12.5, 30.0])


@pytest.mark.parametrize(
    ("levels", "attrs", "size"),
    [
        (-DEPTHS, {"units": "meters", "positive": "up"}, 9),
        (-100 * DEPTHS, {"units": "cm", "positive": "up"}, "9 m"),
        (gsw.p_from_z(-DEPTHS, 45), {"units": "dbar", "standard_name": "sea_water_pressure"}, 9),
    ],
)
def test_depth_is_a_key_of_radius_wherever_it_places_observations(levels, attrs, size):
    grid = {"depth": ("depth", DEPTHS, {"units": "m"}), "lat": [45.0, 45.1], "lon": [0.0, 1]}
    ds = xr.Dataset(
        {"t": (list(grid), np.ones((4, 2, 2))), "sst": (("lat", "lon"), np.ones((2, 2)))}
    )
    prior = ds.assign_coords(grid).da.perturb(5, 1.0, seed=0)
    obs = xr.Dataset({"t": 2.0}, {"lat": 45.0, "lon": 0.5, "depth": ((), 5.0, {"units": "m"})})
    expected = prior.da.enkf(obs, obs_error=1, radius={"horizontal": 200, "depth": 9})
    other = prior.rename(depth="Z").assign_coords(Z=("Z", levels, attrs))
    result = other.da.enkf(obs, obs_error=1, radius={"horizontal": 200, "depth": size})
    assert_allclose(result.t, expected.t, atol=1e-4)
    assert_allclose(result.sst, expected.sst, atol=1e-4)
    assert (result.t == other.t).all(["member", "lat", "lon"]).values.tolist() == [0, 0, 0, 1]
