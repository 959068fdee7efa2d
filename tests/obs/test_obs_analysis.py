"""From files to an analysis: real data, and one answer however the problem is written."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from obs_files import points

import xda


@pytest.fixture
def recipes(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("obs_analyses")


def test_surface_stations_beat_the_nearest_station(real_file, recipes):
    stations = recipes.surface_stations(real_file("sao_95031812.cdf"))
    scores = pd.DataFrame([recipes.surface_split(stations, seed) for seed in range(5)]).mean()
    assert stations.sizes["obs"] == 756
    assert scores["analysis"] < min(2.1, scores["nearest station"])


def test_argo_improves_withheld_profiles(real_file, recipes):
    scores = recipes.argo_split(real_file("argo_5900446_prof.nc"), seed=0)
    assert scores["analysis"] < 0.85 * scores["prior"]


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    grid = {
        "depth": [0.0, 50, 200],
        "lat": np.arange(-20.0, 21, 10),
        "lon": np.arange(0.0, 360, 20),
    }
    values = 288 + rng.normal(size=(8, 3, 5, 18))
    prior = xr.Dataset({"t": (("member", *grid), values, {"units": "K"})}, grid)
    prior.depth.attrs.update(units="m", positive="down")
    columns = {"lat": (-20, 20), "lon": (0, 360), "depth (m)": (0, 200), "t (K)": (287, 289)}
    frame = pd.DataFrame({name: rng.uniform(*ends, 40) for name, ends in columns.items()})
    return prior, frame.assign(t_error=rng.uniform(0.3, 0.6, 40))


def converted(frame, old, new, scale, offset=0.0):
    return frame.assign(**{new: frame[old] * scale + offset}).drop(columns=old)


def analysed(prior, frame, folder):
    frame.to_csv(folder / "obs.csv", index=False)
    obs = xda.open_obs(folder / "obs.csv")
    return prior.da.enkf(obs, radius={"horizontal": 4000, "depth": 150})


REWRITTEN = {
    "Celsius": lambda f: converted(f, "t (K)", "t (deg C)", 1, -273.15),
    "Fahrenheit": lambda f: converted(f, "t (K)", "t (°F)", 1.8, -459.67).assign(
        t_error=f.t_error * 1.8
    ),
    "longitudes from -180": lambda f: f.assign(lon=(f.lon + 180) % 360 - 180),
    "rows and columns reversed": lambda f: f.iloc[::-1, ::-1],
    "every row twice": lambda f: pd.concat([f, f]),
    "capitals": lambda f: f.rename(
        columns={"lat": "LATITUDE", "lon": "Longitude", "depth (m)": "DEPTH"}
    ),
    "abbreviations": lambda f: f.rename(columns={"lat": "Lat_deg", "lon": "lng"}),
    "height in km": lambda f: converted(f, "depth (m)", "altitude (km)", -1e-3),
}


@pytest.mark.parametrize("way", REWRITTEN)
def test_one_answer_however_the_observations_are_written(problem, tmp_path, way):
    prior, frame = problem
    reference = analysed(prior, frame, tmp_path)
    assert reference.obs_used == 40
    assert abs(reference.t - prior.t).max() > 0.5
    np.testing.assert_allclose(
        analysed(prior, REWRITTEN[way](frame), tmp_path).t, reference.t, atol=1e-7, rtol=0
    )


def test_one_answer_however_the_state_is_written(problem, tmp_path):
    prior, frame = problem
    other = prior.assign(t=(prior.t - 273.15).assign_attrs(units="celsius"))
    other = other.assign_coords(lon=(prior.lon + 180) % 360 - 180).sortby("lon")
    other = other.isel(lat=slice(None, None, -1)).transpose().rename(lat="Latitude", lon="LON")
    back = analysed(other, frame, tmp_path).t.rename(Latitude="lat", LON="lon") + 273.15
    back = back.assign_coords(lon=back.lon % 360).sortby(["lat", "lon"]).transpose(*prior.t.dims)
    np.testing.assert_allclose(back, analysed(prior, frame, tmp_path).t, atol=1e-7, rtol=0)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_departures_report_the_reasons_of_reading(problem, tmp_path, calendar):
    times = xr.date_range("2020-01-01", periods=2, calendar=calendar)
    path = points(
        tmp_path / "a.nc",
        time=([0, 1, np.nan, 1], {"units": "days since 2020-01-01", "calendar": calendar}),
        lat=([0.0, 5, 10, 95],),
        t=([288.0] * 4,),
        t_qc=([1, 4, 1, 1],),
    )
    prior = problem[0].isel(depth=0, drop=True).expand_dims(time=times)
    rows = prior.da.departures(xda.open_obs(path))
    assert sorted(rows.reason.values) == ["", "impossible position", "no time", "quality flag"]
    assert prior.da.enkf(xda.open_obs(path), obs_error=1).obs_used.values.tolist() == [1, 0]
