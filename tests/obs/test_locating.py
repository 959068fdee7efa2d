"""Observations find their place and time on every kind of grid, or are accounted for."""

from pathlib import Path

import cftime
import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator
from textbook import globe, haversine

import xda  # noqa: F401
from xda.filters._departures import compare
from xda.filters._options import Options


def field(lat, lon):
    return np.sin(np.radians(lat)) + np.cos(np.radians(lat)) * np.sin(np.radians(lon + 20))


def points(lat, lon, **others):
    coords = {"lat": lat, "lon": lon, **others}
    values = np.arange(len(lat), dtype=float)
    return xr.Dataset({"t": ("obs", values)}, {k: ("obs", v) for k, v in coords.items()})


def regular(lat, lon):
    ds = xr.Dataset(coords={"latitude": lat, "longitude": lon})
    return ds.assign(t=field(ds.latitude, ds.longitude))


def curvilinear():
    j, i = np.mgrid[:60, :70]
    lat, lon = 20 + 0.9 * j + 0.15 * i, (150 + i - 0.2 * j + 180) % 360 - 180
    dims = "y", "x"
    return xr.Dataset(
        {"t": (dims, field(lat, lon))}, {"nav_lat": (dims, lat), "nav_lon": (dims, lon)}
    )


def unstructured(count=8000):
    n = np.arange(count)
    lat, lon = np.degrees(np.arcsin(2 * (n + 0.5) / count - 1)), n * 137.50776 % 360
    radians = {"units": "radians"}
    coords = {
        "latCell": ("cell", np.radians(lat), radians),
        "lonCell": ("cell", np.radians(lon), radians),
    }
    return xr.Dataset({"t": ("cell", field(lat, lon)), **coords})


GLOBAL, PACIFIC = ((-90, 90), (-180, 360)), ((35, 65), (160, 200))
GRIDS = {
    "global": (regular(np.arange(-89, 90, 2), np.arange(0, 360, 2)), GLOBAL),
    "descending with poles": (regular(np.arange(90, -91, -2), np.arange(-180, 180, 2)), GLOBAL),
    "repeated seam": (regular(np.arange(-90, 91, 2), np.arange(0, 361, 2)), GLOBAL),
    "over the date line": (regular(np.arange(30, 70), np.r_[150:180, -180:-150]), PACIFIC),
    "curvilinear": (curvilinear(), PACIFIC),
    "unstructured": (unstructured(), GLOBAL),
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_smooth_field_is_interpolated_everywhere(name):
    ds, (lats, lons) = GRIDS[name]
    rng = np.random.default_rng(0)
    lat, lon = np.append(rng.uniform(*lats, 500), lats), np.append(rng.uniform(*lons, 500), lons)
    rows = ds.da.departures(points(lat, lon))
    assert rows.used.all()
    assert_allclose(rows["mean"], field(lat, lon), atol=1e-3)


@pytest.mark.parametrize("name", ["over the date line", "curvilinear"])
def test_points_beyond_a_region_are_outside(name):
    rows = GRIDS[name][0].da.departures(
        points([50, 50, 5, -50, np.nan, 95], [0, 120, 180, 0, 170, 170])
    )
    assert (
        rows.reason.values.tolist()
        == ["outside the domain"] * 4 + ["missing or impossible position"] * 2
    )


@pytest.mark.parametrize("name", GRIDS)
def test_perturbations_have_the_stated_correlation(name):
    ds = GRIDS[name][0]
    noise = ds.da.perturb(members=300, std=2.0, length_scale=800, seed=0)
    noise["t"] = noise.t - ds.t
    assert abs(noise.t.mean("member")).max() < 1e-12
    assert_allclose(noise.t.std(), 2.0, rtol=0.03)
    lat, lon = np.full(4, 50.0), np.array([176.0, 182, 188, 199])
    (found,) = compare(noise, points(lat, lon), Options())
    expected = np.exp(-(haversine(lat[0], lon[0], lat, lon) ** 2) / (2 * 800**2))
    assert_allclose(np.corrcoef(found.ensemble.T)[0], expected, atol=0.15)


def test_perturbations_wrap_and_follow_levels():
    coords = {"depth": [0.0, 100.0], "x": ("x", np.arange(50), {"period": 50})}
    ds = xr.Dataset({"u": (("depth", "x"), np.zeros((2, 50)))}, coords)
    u = ds.da.perturb(2000, 1.0, length_scale={"horizontal": 2, "depth": 100}, seed=0).u
    assert_allclose((u * u.roll(x=2)).mean(["member", "depth"]), np.exp(-0.5), atol=0.12)
    assert_allclose((u[:, 0] * u[:, 1]).mean(), np.exp(-0.5), atol=0.06)
    u = ds.da.perturb(2000, 1.0, length_scale=2, seed=0).u
    assert abs((u[:, 0] * u[:, 1]).mean()) < 0.05


def test_levels_equal_scipy_and_convert_units():
    rng = np.random.default_rng(1)
    axes = {"plev": [100000.0, 85000, 50000], "lat": [0.0, 4, 5], "lon": [10.0, 11, 15, 17]}
    ds = xr.Dataset({"t": (list(axes), rng.normal(size=(3, 3, 4)), {"units": "K"})}, axes)
    ds.plev.attrs["units"] = "Pa"
    where = np.column_stack([rng.uniform(min(v), max(v), 50) for v in axes.values()])
    obs = points(where[:, 1], where[:, 2], pressure=where[:, 0] / 100)
    obs.pressure.attrs["units"], obs.t.attrs["units"] = "hPa", "degC"
    rows = ds.da.departures(obs, obs_error=0.5)
    assert_allclose(rows["mean"], RegularGridInterpolator(list(axes.values()), ds.t.values)(where))
    assert_allclose(rows.value, obs.t + 273.15)
    assert_allclose(rows.error, 0.5)
    assert not ds.da.departures(obs.assign_coords(pressure=obs.pressure * 0.4)).used.any()
    assert not ds.sel(plev=85000).da.departures(obs).used.any()


def test_coasts_use_the_sea_and_land_is_counted():
    prior, _, _ = globe(land=True)
    obs = points([0, 0, 0], [112.5, 80, 0])
    rows = prior.da.departures(obs)
    assert rows.used.values.tolist() == [False, True, True]
    assert "land" in rows.reason.values[0]
    assert_allclose(rows["mean"][1], prior.t.sel(lat=0, lon=67.5).mean())
    analysis = prior.da.enkf(obs + 280, obs_error=1, radius=3000)
    assert (analysis.obs_used, analysis.obs_rejected) == (2, 1)


def test_a_real_tripolar_ocean_grid():
    nemo = xr.load_dataset(min(Path(iris_sample_data.path, "NEMO").iterdir())).isel(time_counter=0)
    obs = points([0, 88, -55, 10, 45], [73.2, 10, -60, 179.9, 100]).rename(t="tos")
    rows = nemo.da.departures(obs)
    assert rows.used.values.tolist() == [True, True, True, True, False]
    for row in range(4):
        distance = haversine(nemo.nav_lat, nemo.nav_lon, float(obs.lat[row]), float(obs.lon[row]))
        near = nemo.tos.where(distance < 130)
        assert near.min() <= rows["mean"][row] <= near.max()


def test_planes_and_labels():
    x, y = np.random.default_rng(2).uniform(0, 10, (2, 400))
    mesh = xr.Dataset({"t": ("node", 2 * x - y)}, {"x": ("node", x), "y": ("node", y)})
    obs = xr.Dataset({"t": ("n", [0.0, 1.0]), "X": ("n", [3.0, 30.0]), "Y": ("n", [4.0, 4.0])})
    assert_allclose(mesh.da.departures(obs)["mean"], [2, np.nan])
    named = xr.Dataset({"t": ("basin", [1.0, 2.0])}, {"basin": ["Arctic", "Indian"]})
    obs = xr.Dataset({"t": ("basin", [0.0, 0.0])}, {"basin": ["Indian", "Baltic"]})
    assert_allclose(named.da.departures(obs)["mean"], [2, np.nan])


def test_stations_by_time_on_a_360_day_calendar():
    times = [cftime.Datetime360Day(2001, month, 16) for month in (1, 2, 3)]
    ds = xr.Dataset({"t": ("time", [1.0, 2.0, 3.0])}, {"time": times})
    dates = np.array(
        ["2001-01-31", "2001-02-01", "2001-03-31", "2001-04-01", "NaT"], dtype="M8[ns]"
    )
    rows = ds.da.departures(xr.Dataset({"t": ("obs", np.zeros(5))}, {"time": ("obs", dates)}))
    assert_allclose(rows["mean"], [1, 2, 3, np.nan, np.nan])
    assert rows.reason.values[3:].tolist() == ["outside the time window", "no time"]


def test_duplicates_and_the_background_check_agree_with_the_filter():
    prior, obs, _ = globe()
    obs.t[7] = 330.0
    twice = xr.concat([obs, obs.isel(obs=[0, 1])], "obs")
    rows = prior.da.departures(twice, background_check=6)
    assert rows.reason.values[[7, 60, 61]].tolist() == [
        "failed the background check",
        *["duplicate"] * 2,
    ]
    analysis = prior.da.enkf(twice, background_check=6, radius=5000)
    assert (analysis.obs_used, analysis.obs_rejected) == (rows.used.sum(), 3)
    assert_allclose(analysis.t, prior.da.enkf(obs.drop_isel(obs=7), radius=5000).t, 0, 1e-8)


def test_observe_adds_the_stated_error_at_the_stated_places():
    ds = GRIDS["global"][0].expand_dims(time=np.arange(300))
    obs = ds.da.observe({"lat": [10.0, -33.0], "lon": [-1.0, 77.0]}, error=0.3, seed=0)
    assert obs.t.dims == ("time", "obs")
    assert_allclose((obs.t - field(obs.lat, obs.lon)).std(), obs.t_error, rtol=0.1)
    assert_allclose(obs.t.mean("time"), field(obs.lat, obs.lon), atol=0.06)


def test_a_slice_of_the_state_takes_only_its_own_observations():
    ds = xr.Dataset({"t": 1.0})
    at = {"depth": [3.0, 1000.0], "level": [500, 850]}
    for name, value in [("depth", 5.0), ("level", 500)]:
        rows = ds.assign_coords({name: value}).da.departures(
            points([0, 0], [0, 0], **{name: at[name]})
        )
        assert rows.used.values.tolist() == [True, False]
    with pytest.warns(UserWarning, match="lies at lat=0 alone"):
        ds.assign_coords(lat=0.0).da.departures(points([80], [0]))


def test_numbers_that_name_things_are_not_interpolated():
    stations = xr.Dataset({"t": ("station", [1.0, 2.0])}, {"station": [72200, 72300]})
    obs = xr.Dataset({"t": ("station", [0.0, 0.0])}, {"station": [72250, 72300]})
    assert_allclose(stations.da.departures(obs)["mean"], [np.nan, 2])
    levels = xr.Dataset({"t": ("lev", [1.0, 2.0])}, {"lev": [1, 2]})
    with pytest.raises(ValueError, match="Give 'lev' its units"):
        levels.da.departures(points([0], [0], depth=[2.0]))


def test_the_valid_time_counts_and_gaps_stay_empty():
    days = xr.date_range("2001-01-01", periods=12, freq="MS").values
    start = (
        "time",
        days[[0, 1, 11]] - np.timedelta64(90, "D"),
        {"standard_name": "forecast_reference_time"},
    )
    valid = ("time", days[[0, 1, 11]], {"standard_name": "time"})
    ds = xr.Dataset({"t": ("time", [1.0, 2.0, 3.0])}, {"time": start, "valid_time": valid})
    rows = ds.da.departures(xr.Dataset({"t": ("time", np.zeros(12))}, {"time": days}))
    assert_allclose(rows["mean"][:5], [1, 2, np.nan, np.nan, np.nan])
    assert ds.isel(time=0).da.forecast(lambda ds, dt: ds, 1, dt="1 month").time[1] == days[1]
    with pytest.warns(UserWarning, match="other times than the prior"):
        ds.isel(time=0).da.departures(points([0], [0], time=days[5:6]))


def test_an_anomaly_converts_without_the_offset():
    ds = xr.Dataset({"t": ((), 0.0, {"units": "degC", "long_name": "SST anomaly"})})
    assert_allclose(ds.da.departures(xr.Dataset({"t": ((), 1.0, {"units": "K"})})).value, 1)
