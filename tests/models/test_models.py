"""The test systems, forecasts, hindcasts, users' functions and model files."""

from functools import cache
from pathlib import Path

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import xda
from xda.state._time import Step

FIXTURES = Path(__file__).parents[1] / "fixtures"
SYSTEMS = {
    "lorenz63": xda.Lorenz63(rho=30, substeps=20),
    "lorenz96": xda.Lorenz96(size=9, forcing=9, substeps=20),
    "kuramoto_sivashinsky": xda.KuramotoSivashinsky(22, 32, dt=0.1, substeps=10, instability=1.1),
}


def ks_tendency(u):
    k = 2 * np.pi * np.fft.rfftfreq(32, 22 / 32)
    return np.fft.irfft((1.1 * k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u * u))


TENDENCIES = {
    "lorenz63": lambda s: [
        10 * (s[1] - s[0]),
        s[0] * (30 - s[2]) - s[1],
        s[0] * s[1] - 8 / 3 * s[2],
    ],
    "lorenz96": lambda u: [(u[(i + 1) % 9] - u[i - 2]) * u[i - 1] - u[i] + 9 for i in range(9)],
    "kuramoto_sivashinsky": ks_tendency,
}


@cache
def simulated(name):
    """Ten steps, made once: with such short substeps a spin-up takes seconds."""
    return SYSTEMS[name].simulate(steps=10, seed=0)


@pytest.mark.parametrize("name", SYSTEMS)
def test_systems_follow_their_equations(name):
    run = simulated(name)
    states = run.to_stacked_array("state", ["time"]).values
    exact = solve_ivp(
        lambda t, s: TENDENCIES[name](s),
        (0, float(run.time[-1])),
        states[0],
        rtol=1e-11,
        atol=1e-11,
    )
    assert_allclose(states[-1], exact.y[:, -1], atol=1e-5)
    assert states.std() > 0.5


@pytest.mark.parametrize("name", SYSTEMS)
def test_stored_systems_of_format_1_still_open(name):
    model = xda.load_model(FIXTURES / f"model_v1_{name}.nc")
    assert repr(model) == repr(SYSTEMS[name])
    xr.testing.assert_identical(model.simulate(10, seed=0), simulated(name))


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_variable_sets_the_parameter_of_its_name(name):
    model = SYSTEMS[name]
    parameter, value = list(model.parameters.items())[-1]
    other = type(model)(**model._settings | {parameter: value * 1.05})
    start = simulated(name).isel(time=0).expand_dims(member=2)
    both = start.assign({parameter: ("member", [value, value * 1.05])}).da.forecast(model, 5)
    for member, reference in enumerate([model, other]):
        expected = start.da.forecast(reference, 5).isel(member=0)
        xr.testing.assert_allclose(both[list(start)].isel(member=member), expected, atol=1e-5)


def test_forecasts_align_with_the_truth_in_any_order():
    model = xda.Lorenz96(size=8)
    truth = model.simulate(steps=60, seed=0)
    start = truth.isel(time=slice(0, 38), site=[3, 1, 0, 2, 7, 6, 5, 4]).expand_dims(case=2, axis=2)
    forecast = start.astype("f4").assign(height=3.0).da.forecast(model, steps=5)
    assert (forecast.u.dims, forecast.u.dtype, float(forecast.height)) == (start.u.dims, "f4", 3)
    error = forecast.u - truth.u
    assert error.sizes == {"time": 6, "site": 8, "case": 2}
    assert abs(error).max() < 1e-4


@pytest.mark.parametrize("starts", [None, 4, [0.5, 0.1 + 0.05], slice(0.2, 0.4)])
def test_a_hindcast_of_the_true_model_is_the_truth(starts):
    model = xda.Lorenz96(size=8)
    truth = model.simulate(steps=30, seed=0)
    hindcast = truth.da.hindcast(model, steps=6, starts=starts)
    assert hindcast.u.dims == ("init", "lead", "site")
    hindcast = hindcast.sel(init=hindcast.init <= 1.2)
    assert_allclose(hindcast.u, truth.u.sel(time=hindcast.valid_time))


@pytest.mark.parametrize(
    ("times", "later"),
    [
        (np.array([3, 5, 9]), 13),
        (np.array(["2001-01-01T00", "2001-01-01T06"], "M8[s]"), np.datetime64("2001-01-01T18")),
        (np.array(["2000-11-30", "2000-12-31"], "M8[ns]"), np.datetime64("2001-02-28")),
        (
            np.array(["2001-01-01", "2001-02-01", "2001-03-01"], "M8[ns]"),
            np.datetime64("2001-05-01"),
        ),
        (
            np.array(["2001-01-01", "2001-01-29", "2001-02-26"], "M8[ns]"),
            np.datetime64("2001-04-23"),
        ),
        ([cftime.Datetime360Day(1, 2, d) for d in (28, 29)], cftime.Datetime360Day(1, 3, 1)),
        ([cftime.DatetimeNoLeap(1, m, 15) for m in (10, 11)], cftime.DatetimeNoLeap(2, 1, 15)),
    ],
)
def test_a_function_steps_through_any_kind_of_time(times, later):
    ds = xr.Dataset({"n": ("time", np.zeros(len(times)))}, {"time": times})
    seen = []

    def count(ds, dt):
        seen.append(ds.time.values)
        return ds + 1

    forecast = ds.da.forecast(count, steps=2)
    assert forecast.time.values[-1] == later
    assert forecast.n.values.tolist() == [0, 1, 2]
    assert seen == list(forecast.time.values[:2])


def test_irregular_times_are_named():
    with pytest.raises(ValueError, match=r"irregular: from 3\.0 to 3\.4"):
        Step.infer([0, 1, 2, 3, 3.4, 5, 6, 7, 8])


def test_a_function_with_memory_noise_and_parameters():
    def drift(ds, dt, speed, rng):
        kick = ds.kick + rng.normal(size=ds.kick.shape)
        return ds.assign(kick=kick, x=ds.x + dt * speed * ds.slope + ds.kick)

    model = xda.Model.from_function(drift, dt=1, parameters={"speed": 2}, memory={"kick": 0.0})
    start = xr.Dataset({"x": ("member", np.zeros(60)), "slope": 0.5})
    forecast = start.da.forecast(model, 3, seed=0)
    assert list(forecast) == ["x", "slope"]
    assert_allclose(forecast.x[1], 1)
    assert_allclose([forecast.x[3].mean(), forecast.x[3].std()], [3, 5**0.5], rtol=0.3)
    xr.testing.assert_identical(forecast, start.da.forecast(model, 3, seed=0))


def test_a_diverging_forecast_names_the_step():
    with pytest.warns(UserWarning, match="diverged at step 4"):
        xr.Dataset({"x": 1.0}).da.forecast(lambda ds, dt: ds * 1e100, steps=6, dt=1)


def test_bad_forecasts():
    model = xda.Lorenz96(size=8)
    ds = model.simulate(steps=2, seed=0)
    for wrong, message in [
        (ds.isel(site=slice(6)), "another grid.*8 points, not 6"),
        (ds.assign_coords(site=ds.site + 0.5), "another grid.*labels"),
        (ds.rename(u="v"), "lacks 'u'"),
        (ds.where(ds.site != 3), "missing value.*site=3"),
        (
            ds.assign_coords(time=xr.date_range("2001", periods=3)),
            "does not fit times that are dates",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            wrong.da.forecast(model, 1)
    with pytest.raises(ValueError, match="Pass dt="):
        ds.isel(time=0).da.forecast(lambda ds, dt: ds, 1)
    with pytest.raises(ValueError, match="must return 'u' with the sizes"):
        ds.da.forecast(lambda ds, dt: ds.mean(), 1)
    with pytest.raises(TypeError, match=r"callable as f\(ds, dt\)"):
        ds.da.forecast(lambda ds: ds, 1)
    with pytest.raises(ValueError, match="unstable"):
        xda.Lorenz96(dt=1.0).simulate(5, seed=0)


def test_damaged_foreign_and_newer_files(tmp_path):
    path = tmp_path / "model.nc"
    xda.Lorenz63().save(path)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="damaged"):
        xda.load_model(path)
    for change, message in [
        ({"xda_format_version": 3}, "newer xda"),
        ({"settings": "{}"}, "checksum"),
    ]:
        path.write_bytes(whole)
        with netCDF4.Dataset(path, "a") as file:
            file.setncatts(change)
        with pytest.raises(ValueError, match=message):
            xda.load_model(path)
    xr.Dataset({"a": 1}).to_netcdf(path)
    with pytest.raises(ValueError, match="not an xda model"):
        xda.load_model(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    xda.Lorenz63(rho=20).save(tmp_path / "model.nc")

    def full_disk(self, path, *args, **kwargs):
        Path(path).write_text("half")
        raise OSError("no space")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", full_disk)
    with pytest.raises(OSError, match="no space"):
        xda.Lorenz63().save(tmp_path / "model.nc")
    assert [p.name for p in tmp_path.iterdir()] == ["model.nc"]
    assert xda.load_model(tmp_path / "model.nc").rho == 20
