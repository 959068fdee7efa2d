"""``explain`` and ``xda inspect`` report what an analysis would do, and on what grounds."""

import numpy as np
import pytest
import xarray as xr
from model_output import roms

from xda._warnings import collected
from xda.cli._main import main


def line(text, topic):
    """The words of the first line about ``topic``, with its grounds first."""
    return next(" ".join(row.split()) for row in text.splitlines() if row[12:].startswith(topic))


def prior():
    values = np.array([1.0, 3.0])[:, None, None] + np.zeros((2, 2, 3))
    coords = {"lat": [0.0, 1.0], "x": ("x", [0.0, 1.0, 2.0], {"units": "degrees_east"})}
    return xr.Dataset({"t": (("member", "lat", "x"), values, {"units": "degC"})}, coords)


OBS = xr.Dataset(
    {"t": ("obs", [276.15, 276.15, 280.0], {"units": "K"}), "other": ("obs", [1.0, 2, 3])},
    {"lat": ("obs", [0.5, 0.2, 40.0]), "lon": ("obs", [0.5, 0.5, 0.5])},
)


def test_each_fact_has_its_grounds():
    ds = prior()
    assert line(ds.da.explain(), "position") == "guessed position lat 'lat' 0 to 1, lon 'x' 0 to 2"
    assert line(ds.da.declare(lat="lat").da.explain(), "position").startswith("standard")
    text = ds.da.declare(lat="lat", lon="x", member="member", valid=ds.x < 2).da.explain()
    assert all(line(text, t).startswith("stated") for t in ("position", "members", "valid"))
    assert "33.3% missing" in text
    assert repr(text) == str(text)


@pytest.mark.parametrize("lazy", [False, True])
def test_observations_are_counted_and_compared(lazy):
    text = (prior().chunk() if lazy else prior()).da.explain(OBS, obs_error=1.0, radius=300, seed=0)
    assert line(text, "units") == "standard units K, converted to degC"
    assert line(text, "used") == "used 2 of 3. Left out: 1 outside the domain"
    assert line(text, "departures").endswith("mean 1, RMS 1; spread 1.41 and error 1 predict 1.73")
    assert "match no variable of the state: 'other'" in text


def test_a_turn_and_levels_of_a_known_model():
    ds = roms()
    place = {"lat": float(ds.lat_rho.mean()), "lon": float(ds.lon_rho.mean()), "depth": 10.0}
    obs = xr.Dataset({"east": ((), 0.1, {"standard_name": "eastward_sea_water_velocity"})}, place)
    text = ds.da.explain(obs)
    assert line(text, "turned") == "guessed turned with 'v', by up to 30.0 degrees, from 'angle'"
    assert line(text, "levels").startswith("guessed levels depth from 's_rho', 'Cs_r', 'zeta'")
    assert len(text.splitlines()) < 30


def test_warnings_and_refusals_are_shown_and_not_raised():
    assert "Refused: The observations ('other')" in prior().da.explain(OBS[["other"]])
    assert "DataWarning: The state lies at lat=0" in prior().isel(lat=0).da.explain(OBS)
    with pytest.raises(TypeError, match="'radios' is not an argument"):
        prior().da.explain(OBS, radios=3)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    prior().to_netcdf("prior.nc")
    prior().isel(member=0).to_netcdf("one.nc")
    OBS.to_netcdf("obs.nc")

    def said(words):
        assert main(["inspect", *words.split()]) == 0
        return capsys.readouterr().out

    assert line(said("prior.nc"), "members") == "guessed members 2 along 'member'"
    assert "predict 1.73" in said("prior.nc obs.nc --obs-error 1")
    assert "mean 2, RMS 2" in said("--state one.nc obs.nc")
    assert "Roles" in said("obs.nc")
    assert main(["inspect"]) == 1


@pytest.mark.parametrize(
    ("fault", "options"),
    [(0.0, {}), (273.15, {}), (273.15, {"background_check": 4}), (0.0, {"shift": 100.0})],
)
def test_the_warnings_are_those_of_the_analysis(fault, options):
    rng, options = np.random.default_rng(0), dict(options, obs_error=0.5)
    places = {"lat": np.arange(8.0), "lon": np.arange(8.0)}
    truth = xr.Dataset({"t": (("lat", "lon"), rng.normal(15, 4, (8, 8)))}, places)
    obs = truth.da.observe(error=0.5, seed=1)[["t"]] + fault
    obs = obs.assign_coords(lon=obs.lon + options.pop("shift", 0.0))
    ensemble = truth.da.perturb(10, 0.5, seed=2)
    with collected() as heard:
        ensemble.da.enkf(obs, **options)
    shown = ensemble.da.explain(obs, **options).partition("DataWarning: ")[2]
    assert bool(shown) == bool(heard) == bool(fault or obs.lon[0])
    assert not heard or str(heard[0]).endswith(" ".join(shown.split()))
