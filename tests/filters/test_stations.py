"""Stations at their own altitudes: against the lapse rate and the hypsometric equation by hand."""

import numpy as np
import pytest
import xarray as xr
from cupy_stand_in import installed

import xda
from xda.obs._heights import TOO_FAR

AIR = {"standard_name": "air_temperature", "units": "K"}
GROUND = {"standard_name": "surface_altitude", "units": "m"}
LAT, LON = np.linspace(46, 48, 15), np.linspace(9, 12, 16)
OROG = xr.DataArray(
    1500 + 900 * np.sin(9 * LAT[:, None]) * np.cos(7 * LON), {"lat": LAT, "lon": LON}, attrs=GROUND
)
STATE = xr.Dataset({"t": (288 - 0.0065 * OROG).assign_attrs(AIR), "orog": OROG})
OI = {"std": 1.5, "length_scale": 40, "obs_error": 0.5}


def stations(count=60, rate=0.0065, state=STATE, noise=0.0, seed=0):
    """Stations that agree with ``state`` along ``rate``, and their gaps."""
    rng = np.random.default_rng(seed)
    at = {"lat": ("obs", rng.uniform(46, 48, count)), "lon": ("obs", rng.uniform(9, 12, count))}
    there, gap = state.interp(xr.Dataset(at)), rng.uniform(-600, 300, count)
    t = there.t.values - rate * gap + noise * rng.standard_normal(count)
    elevation = "obs", there.orog.values + gap
    return xr.Dataset({"t": ("obs", t, AIR)}, at | {"elevation": elevation}), gap


def ensemble(state=STATE):
    return state.da.perturb(8, std={"t": 1.0}, length_scale=60, seed=0)


def lowered(obs, gap, rate):
    """The same stations as they would be on the model's ground."""
    return obs.assign(t=obs.t.copy(data=obs.t.values + rate * gap)).drop_vars("elevation")


@pytest.mark.parametrize("rate", [0.0065, 0.009, -0.004])
def test_the_rate_is_found_whatever_a_bias_and_gross_errors(rate):
    obs, _ = stations(200, rate, noise=0.3)
    obs.t.values += 2 + np.sin(obs.lon.values) + 15 * (np.arange(200) < 8)
    assert float(STATE.da.oi(obs, **OI).t_lapse_rate) == pytest.approx(rate, abs=3e-4)


def test_few_stations_or_one_gap_give_the_standard_rate():
    assert STATE.da.oi(stations(10, -0.004)[0], **OI).t_lapse_rate == 0.0065
    obs, gap = stations()
    obs = lowered(obs, gap, 0.0065).assign_coords(elevation=obs.elevation - gap - 500) + 3.25
    np.testing.assert_allclose(STATE.da.departures(obs).departure, 0, atol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda obs: STATE.da.oi(obs, **OI),
        lambda obs: STATE.chunk(lat=8).da.oi(obs, **OI).compute(),
        lambda obs: STATE.da.oi(obs, static=ensemble(), obs_error=0.5),
        lambda obs: ensemble().da.enkf(obs, obs_error=0.5, radius=100),
        lambda obs: ensemble().chunk(lat=8).da.enkf(obs, obs_error=0.5).compute(),
        lambda obs: ensemble().da.enkf(obs, obs_error=0.5, operator=lambda ds: ds[["t"]]),
        lambda obs: ensemble().da.enkf(obs.assign_coords(time=1), obs_error=1, times=[1]).compute(),
    ],
)
def test_every_analysis_equals_that_of_stations_moved_by_hand(call):
    obs, gap = stations(rate=-0.003, noise=0.5)
    got = call(obs)
    rate = got.t_lapse_rate.item()
    assert rate == pytest.approx(-0.003, abs=1e-3)
    expected = call(lowered(obs, gap, rate))
    np.testing.assert_allclose(got.t, expected.t, atol=1e-8)
    np.testing.assert_allclose(got.chi_squared, expected.chi_squared)


@pytest.mark.parametrize("model", [None, lambda ds, dt: ds])
def test_kept_departures_are_at_the_stations(model):
    obs = stations(rate=-0.003, noise=0.5)[0].assign_coords(time=0)
    obs.t[3] += 9
    prior, options = ensemble().assign_coords(time=0), {"obs_error": 0.5, "buddy_check": 4}
    run = prior.da.enkf(obs, model=model, keep=["members", "departures"], **options)
    kept, before = run.da.departures(), prior.da.departures(obs, **options)
    assert kept.reason[3] == before.reason[3] == "failed the buddy check"
    np.testing.assert_allclose(kept.departure, before.departure, atol=1e-8)
    np.testing.assert_allclose(kept.residual, run.da.departures(obs).departure, atol=1e-8)


def persistence(ds, dt):
    return ds


@pytest.mark.parametrize("method", ["enkf", "oi"])
def test_a_run_follows_the_rate_and_resumes(method, tmp_path):
    parts = [stations(rate=rate, noise=0.1) for rate in (0.008, -0.002)]
    obs = xr.concat([own for own, _ in parts], "time").assign_coords(time=[1, 2])
    first, options = (ensemble(), {"obs_error": 2.0}) if method == "enkf" else (STATE, OI)
    analyse = getattr(first.assign_coords(time=0).da, method)
    options = options | {"model": persistence, "seed": 0}
    run = analyse(obs, **options)
    np.testing.assert_allclose(run.t_lapse_rate, [0.008, -0.002], atol=4e-4)
    moved = lowered(obs, parts[0][1], run.t_lapse_rate.values[:, None])
    expected = analyse(moved, **options)
    np.testing.assert_allclose(run.t, expected.t, atol=1e-8)
    np.testing.assert_allclose(run.error_ratio, expected.error_ratio)
    if method == "enkf":
        analyse(obs.isel(time=[0]), store=tmp_path / "run", **options)
        resumed = analyse(obs, store=tmp_path / "run", **options)
        np.testing.assert_array_equal(resumed.t_lapse_rate, run.t_lapse_rate)
        with pytest.raises(ValueError, match="lapse_rate='auto'"):
            analyse(obs, store=tmp_path / "run", lapse_rate=0.005, **options)
        # A store that began without heights, as those of earlier releases did, goes on so.
        analyse(obs.isel(time=[0]), store=tmp_path / "old", lapse_rate=None, **options)
        assert "t_lapse_rate" not in analyse(obs, store=tmp_path / "old", **options).coords


def test_scores_use_the_rate_of_the_analysis_and_not_of_the_withheld():
    analysis = STATE.da.oi(stations(rate=-0.003)[0], **OI)
    withheld, gap = stations(rate=0.005, seed=1)
    np.testing.assert_allclose(analysis.da.departures(withheld).departure, -0.008 * gap, atol=1e-3)
    assert analysis.da.verify(withheld).t_bias == pytest.approx(0.008 * gap.mean(), abs=1e-3)
    assert STATE.da.verify(withheld).t_rmse < 1e-3
    assert analysis.da.verify(STATE).t_rmse < 1e-3


def test_a_stated_rate_or_none_in_any_units():
    obs, gap = stations()
    np.testing.assert_allclose(STATE.da.departures(obs, lapse_rate=None).departure, -0.0065 * gap)
    state = STATE.assign(t=(1.8 * STATE.t - 459.67).assign_attrs(AIR, units="degF"))
    geopotential = {"standard_name": "surface_geopotential", "units": "m2 s-2"}
    state["orog"] = (9.80665 * OROG).assign_attrs(geopotential)
    feet = obs.assign(station_height=(obs.elevation / 0.3048).assign_attrs(units="ft"))
    rows = state.da.departures(feet.drop_vars("elevation"), lapse_rate=0.004)
    np.testing.assert_allclose(rows.departure, -1.8 * 0.0025 * gap, atol=1e-8)
    for bad, words in ((6.5, "K/m"), ("standard", "'auto'")):
        with pytest.raises(ValueError, match=words):
            STATE.da.departures(obs, lapse_rate=bad)


@pytest.mark.parametrize(
    ("name", "attrs", "coords", "moved"),
    [
        ("t2m", {"units": "K"}, {}, True),
        ("tas", AIR, {"height": 2.0}, True),
        ("x1", {"long_name": "2 metre temperature"}, {}, True),
        ("t2m", AIR, {"plev": 85000.0}, True),
        ("t", AIR, {"plev": 85000.0}, False),
        ("t", AIR, {"height": 100.0}, False),
        ("t850", AIR, {}, False),
        ("sst", {"units": "K"}, {}, False),
        ("temp", {"standard_name": "sea_water_temperature"}, {}, False),
        ("t", {"long_name": "soil temperature"}, {}, False),
        ("d2m", {"standard_name": "dew_point_temperature"}, {}, False),
        ("tas", AIR | {"long_name": "temperature anomaly"}, {}, False),
        ("msl", {"standard_name": "air_pressure_at_mean_sea_level", "units": "Pa"}, {}, False),
        ("slp", {"standard_name": "air_pressure", "units": "Pa"}, {}, False),
    ],
)
def test_only_the_air_at_the_ground_is_moved(name, attrs, coords, moved):
    obs, gap = stations(5)
    state = xr.Dataset({name: (OROG.dims, STATE.t.values, attrs), "orog": OROG}, coords)
    rows = state.da.departures(xr.Dataset({name: ("obs", obs.t.values)}, obs.coords))
    np.testing.assert_allclose(rows.departure, 0 if moved else -0.0065 * gap, atol=1e-8)


def test_a_level_at_two_metres_may_be_a_dimension():
    state = STATE.assign(t=STATE.t.expand_dims(height=[2.0]))
    np.testing.assert_allclose(state.da.departures(stations(5)[0]).departure, 0, atol=1e-8)


def test_on_a_device():
    obs = stations(rate=-0.003, noise=0.5)[0]
    obs.t[3] += 9
    options = {"obs_error": 0.5, "buddy_check": 4}
    expected = ensemble().da.enkf(obs, **options)
    with installed():
        got = ensemble().da.to_device("gpu").da.enkf(obs, **options).da.to_device("cpu")
    np.testing.assert_allclose(got.t, expected.t)


def test_a_mast_is_no_altitude():
    obs, _ = stations(5)
    bare = obs.rename(elevation="height")
    np.testing.assert_allclose(STATE.da.departures(bare).departure, 0, atol=1e-8)
    masts = STATE.da.departures(bare.assign_coords(height=("obs", [2.0, 2, 10, 2, 2])))
    np.testing.assert_array_equal(masts["mean"], STATE.da.departures(obs, lapse_rate=None)["mean"])


def test_pressure_follows_the_barometric_formula_in_the_states_own_air():
    def pressure(z):  # of an atmosphere that is 25 K colder than the standard
        return 1e5 * (1 - 0.0065 * z / 263) ** (9.80665 / 287.05 / 0.0065)

    flat, attrs = 0 * OROG + 1500, {"standard_name": "surface_air_pressure", "units": "Pa"}
    state = xr.Dataset(
        {"t": (263 - 0.0065 * flat).assign_attrs(AIR), "orog": flat.assign_attrs(GROUND)}
    )
    obs, _ = stations(30, state=state)
    state["ps"] = pressure(flat).assign_attrs(attrs)
    obs = xr.Dataset({"ps": (pressure(obs.elevation) / 100).assign_attrs(units="hPa")})
    assert abs(state.da.departures(obs).departure).max() < 1  # Pa
    analysis = state.da.oi(obs + 1, std=500, length_scale=2000, obs_error=0.1)
    assert abs(analysis.da.departures(obs + 1).departure.mean()) < 1
    assert analysis.da.departures(obs).spread.max() < 20
    with pytest.warns(xda.AssumptionWarning, match="standard atmosphere"):
        assert 100 < abs(state.drop_vars("t").da.departures(obs).departure).max() < 1000


@pytest.mark.filterwarnings("ignore:2 of 7 observations")
def test_a_wide_gap_is_a_reason_and_a_missing_altitude_is_none():
    obs, gap = stations(8)
    obs.elevation.values[:3] = obs.elevation[0] - gap[0] + 1200, np.nan, -9999
    rows = STATE.da.departures(obs)
    assert rows.reason.values.tolist() == [TOO_FAR, *[""] * 7]
    np.testing.assert_allclose(rows.departure[1:3], -0.0065 * gap[1:3])
    assert STATE.da.oi(obs, **OI).obs_rejected == 1
    text = " ".join(STATE.da.explain(obs).split())
    for words in ("carried from 'orog' to the stations' 'elevation'", "2 without an", "6.5 K/km"):
        assert words in text
    with pytest.warns(xda.DataWarning, match="Check the units of both"):
        STATE.da.departures(stations()[0].assign_coords(elevation=lambda ds: ds.elevation / 0.3048))


def test_a_length_in_height_is_the_textbooks_and_is_found():
    rng, cells = np.random.default_rng(0), STATE.stack(cell=["lat", "lon"])
    north, east, z = *np.radians([cells.lat, cells.lon]), cells.orog.values
    xyz = 6371 * np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    points = np.c_[xyz / 100, z / 400]
    b = 4 * np.exp(-((points[:, None] - points) ** 2).sum(-1) / 2)
    seen, total = rng.permutation(z.size)[:120], b + 0.09 * np.eye(z.size)
    d = (np.linalg.cholesky(total) @ rng.standard_normal(z.size))[seen]
    at = {key: ("obs", cells[key].values[seen]) for key in ("lat", "lon")}
    obs = xr.Dataset({"t": ("obs", cells.t.values[seen] + d), "elevation": ("obs", z[seen])}, at)
    lengths = {"horizontal": 100, "surface_altitude": "0.4 km"}
    got = STATE.da.oi(obs, std=2, length_scale=lengths, obs_error=0.3).t - STATE.t
    expected = b[:, seen] @ np.linalg.solve(total[np.ix_(seen, seen)], d)
    np.testing.assert_allclose(got.values.ravel(), expected, atol=1e-8)
    assert STATE.da.oi(obs).t_spread.estimated_height_scale == 400
    with pytest.raises(ValueError, match="surface_altitude="):
        STATE[["t"]].da.oi(obs, length_scale=lengths)
