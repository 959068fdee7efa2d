"""Unfamiliar states give the right value, or a message whose ``declare`` call gives it."""

import re

import numpy as np
import pytest
import xarray as xr

import xda

pytestmark = pytest.mark.filterwarnings("error::xda.XdaWarning")

PLACE = {"lat": [0.0, 1.0], "lon": [0.0, 1.0]}
ONE = np.ones((2, 2))


def one(name, value, attrs=None, **coords):
    return xr.Dataset({name: ((), value, attrs)}, {"lat": 0.5, "lon": 0.5} | coords)


def mean(ds, obs):
    return ds.da.departures(obs)["mean"].item()


def followed(message, ds):
    """``ds`` after the call with which ``message`` ends."""
    return eval(re.findall(r"ds\.da\.declare\([^()]*\)", str(message))[-1], {"ds": ds})


def test_unknown_is_no_standard_name():
    attrs = {"standard_name": "unknown", "GRIB_shortName": "10u"}
    ds = xr.Dataset({"u10": (("lat", "lon"), 3 * ONE, attrs)}, PLACE)
    with pytest.raises(ValueError, match=r"no variable in common.*declare\(quantities="):
        mean(ds, one("swh", 2.0, {"standard_name": "unknown"}))
    wind = one("wind", 2.0, {"standard_name": "eastward_wind"})
    assert mean(ds, wind) == 3.0
    # Of two variables that fit, the one that was declared is meant.
    both = ds.assign(mine=(("lat", "lon"), 4 * ONE))
    assert mean(both.da.declare(quantities={"mine": "eastward_wind"}), wind) == 4.0


def test_a_start_without_observations_is_no_news():
    starts = np.array(["2024-06-03T00", "2024-06-03T12"], "M8[ns]")
    coords = {"time": starts, "step": np.array([0, 6], "m8[h]").astype("m8[ns]")}
    ds = xr.Dataset({"t": (("time", "step", "lat", "lon"), np.ones((2,) * 4))}, coords | PLACE)
    prior = ds.da.perturb(5, 1.0, seed=0)
    obs = one("t", 2.0, time=np.datetime64("2024-06-03T18", "ns"))
    assert prior.da.enkf(obs, obs_error=1).obs_used.sum() == 1
    with pytest.warns(xda.DataWarning, match="No observation was used"):
        prior.da.enkf(obs.assign_coords(lat=40.0), obs_error=1)


def test_a_reference_pressure_is_doubted():
    faces = np.linspace(0.2, 1, 9)
    sigma, dims = (faces[1:] + faces[:-1]) / 2, ("pfull", "lat", "lon")
    described = {"units": "mb", "long_name": "ref full pressure level", "positive": "down"}
    ds = xr.Dataset(
        {
            "tmp": (dims, 200 + 10 * np.log(600 * sigma)[:, None, None] * ONE),
            "dpres": (dims, np.full((8, 2, 2), 6000.0), {"units": "pa"}),
            "pressfc": (dims[1:], 60000 * ONE, {"units": "pa"}),
        },
        PLACE | {"pfull": ("pfull", 1000 * sigma, described)},
    )
    obs = one("tmp", 262.0, pressure=((), 500.0, {"units": "hPa"}))
    with pytest.warns(xda.AssumptionWarning, match=r"declare\(pressure=\.\.\.\)\.$"):
        nominal = mean(ds, obs)
    assert mean(ds.da.declare(pressure="pfull"), obs) == nominal
    right = pytest.approx(200 + 10 * np.log(500))
    assert (
        mean(ds.da.declare(pressure=ds.pfull / 1000 * ds.pressfc, units={"pressure": "Pa"}), obs)
        == right
    )
    layered = ds.da.declare(thickness="dpres", quantities={"pressfc": "surface_air_pressure"})
    assert mean(layered, obs) == right


@pytest.mark.parametrize("mask", ["hFacC", "HFacC"])
def test_both_spellings_of_the_open_share_of_a_cell(mask):
    wet = np.array([[0.0, 0.3]] * 2)
    ds = xr.Dataset({"Temp": (("lat", "lon"), 8.0 * (wet > 0)), mask: (("lat", "lon"), wet)}, PLACE)
    assert mean(ds, one("Temp", 8.0)) == 8.0


@pytest.mark.parametrize("positive", ["down", "up"])
def test_nominal_layers_are_doubted(positive):
    described = {"long_name": "Layer pseudo-depth, -z*", "units": "meter", "positive": positive}
    layer = xr.DataArray([10.0, 30, 70, 150], dims="Layer", attrs=described)
    flat = xr.DataArray(ONE, PLACE)
    h = xr.DataArray([20.0, 20, 1e-3, 1e-3], dims="Layer") * flat
    ds = xr.Dataset(
        {
            "Temp": xr.DataArray([15.0, 12, 12, 12], dims="Layer") * flat,
            "h": h.assign_attrs(long_name="Layer Thickness", units="m"),
        },
        {"Layer": layer},
    )
    with pytest.warns(xda.AssumptionWarning, match="pseudo-depth") as heard:
        mean(ds, one("Temp", 12.0, depth=30.0))
    ds = followed(heard[0].message, ds)
    assert mean(ds, one("Temp", 12.0, depth=30.0)) == pytest.approx(12.0)
    rows = ds.da.departures(one("Temp", 8.0, depth=140.0))
    assert rows.reason.item() == "under the ground or the sea floor"
    prior = ds.da.perturb(5, {"Temp": 1.0}, seed=0)
    radius = {"horizontal": 500, "depth": 15}
    change = prior.da.enkf(one("Temp", 13.0, depth=30.0), obs_error=1, radius=radius) - prior
    assert (abs(change.Temp).max(["member", "lat", "lon"]) > 0).values.tolist() == [0, 1, 1, 1]


def test_layers_of_equal_density_are_refused_with_the_remedy():
    dims = ("Layer", "lat", "lon")
    h = dims, np.full((2, 2, 2), 100.0), {"long_name": "Layer Thickness", "units": "m"}
    ds = xr.Dataset({"u": (dims, [ONE, 3 * ONE]), "h": h}, PLACE | {"Layer": [1030.0, 1032.0]})
    with pytest.raises(ValueError, match="no coordinate that matches") as refusal:
        mean(ds, one("u", 2.0, depth=100.0))
    assert mean(followed(refusal.value, ds), one("u", 2.0, depth=100.0)) == pytest.approx(2.0)


@pytest.mark.parametrize("transform", [1, 2])
def test_levels_under_an_ice_shelf(transform):
    s, flat = np.linspace(-0.95, -0.05, 10), ("eta_rho", "xi_rho")
    stretching = -(s**2)
    water = 50 * s + 150 * stretching if transform == 1 else 200 * (50 * s + 200 * stretching) / 250
    lat, lon = np.mgrid[0:2.0, 0:2.0]
    ds = xr.Dataset(
        {name: (flat, value * ONE) for name, value in {"h": 600, "zice": -400, "zeta": 0}.items()}
        | {"temp": (("s_rho", *flat), (400 - water)[:, None, None] / 1000 * ONE)}
        | {"Cs_r": ("s_rho", stretching), "hc": 50.0, "Vtransform": transform},
        {"s_rho": s, "lat_rho": (flat, lat), "lon_rho": (flat, lon)},
    )
    assert mean(ds, one("temp", 0.45, depth=450.0)) == pytest.approx(0.45)
    assert np.isnan(mean(ds, one("temp", 0.45, depth=100.0)))


@pytest.mark.parametrize(("top", "reached"), [(12.0, True), (14.0, True), (24.0, False)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_shallow_top_level_reaches_the_surface(top, reached, sign):
    described = {"units": "m", "positive": "down" if sign > 0 else "up"}
    levels = "zt", sign * np.array([106.0, 70.0, 26.0, top]), described
    ds = xr.Dataset({"temp": ("zt", [5.0, 8, 12, 15])}, {"zt": levels})
    assert (mean(ds, xr.Dataset({"temp": 15.0}, {"depth": 0.0})) == 15) == reached


def test_a_time_that_no_field_has():
    coords = {"feature_id": [11, 12], "time": [np.datetime64("2011-08-26", "ns")]}
    ds = xr.Dataset({"flow": ("feature_id", [0.2, 1.3])}, coords)
    for std in ({"flow": 0.1}, 0.1):
        prior = ds.da.perturb(5, std, seed=0)
        assert prior.flow.sizes == {"member": 5, "feature_id": 2}
    assert prior.da.enkf(ds.da.observe(error=0.1, seed=0)).obs_used.sum() == 2


def test_the_names_of_a_wrf_restart_and_a_stated_offset():
    dims, (lat, lon) = ("bottom_top", "south_north", "west_east"), np.mgrid[0:2.0, 0:2.0]
    base = np.array([9e4, 7e4, 5e4])[:, None, None] * ONE
    ds = xr.Dataset(
        {"T_2": (dims, 5 + 0 * base, {"units": "K"}), "P": (dims, 0 * base), "PB": (dims, base)},
        {"XLAT": (dims[1:], lat), "XLONG": (dims[1:], lon)},
    )
    described = {"standard_name": "air_temperature", "units": "K"}
    obs = one("t", 275.0, described, pressure=((), 700.0, {"units": "hPa"}))
    right = pytest.approx(305 * 0.7 ** (2 / 7))
    assert mean(ds, obs) == right
    other = ds.rename(T_2="THM_2").da.declare(
        quantities={"THM_2": "air_potential_temperature"}, units={"THM_2": "K @ 300"}
    )
    assert mean(other, obs) + 300 == right


@pytest.mark.parametrize(
    ("name", "attrs"), [("lev", {}), ("lev", {"positive": "down"}), ("depth", {})]
)
def test_a_vertical_radius_on_negative_depths_reaches_the_right_level(name, attrs):
    levels = name, [-500.0, -300.0, -100.0], {"units": "m"} | attrs
    prior = xr.Dataset({"t": (name, [5.0, 8, 12])}, {name: levels}).da.perturb(5, 1.0, seed=0)
    obs = xr.Dataset({"t": 9.0}, {"depth": 300.0})
    change = prior.da.enkf(obs, obs_error=1, radius={name: 150}).t - prior.t
    assert (abs(change).max("member") > 0).values.tolist() == [False, True, False]


def test_a_projection_that_the_file_lacks():
    import pyproj

    x, y = 4321e3 + np.array([-1e3, 1e3]), 3210e3 + np.array([-1e3, 1e3])
    ds = xr.Dataset({"q": (("y", "x"), [[1.0, 2.0], [3.0, 4.0]])}, {"x": x, "y": y})
    ds = ds.assign_coords(crs=((), 0, pyproj.CRS(3035).to_cf()))
    assert mean(ds, one("q", 2.0, lat=52.0, lon=10.0)) == pytest.approx(2.5)  # its origin
