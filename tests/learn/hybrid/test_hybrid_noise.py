"""The noise, the inputs and the validation of a hybrid."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import xda

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.slow
def test_members_get_the_noise_that_the_physics_lacks(tmp_path):
    def leaky(ds, dt):
        return ds.assign(a=0.5 * ds.a + ds.push)

    push, shocks = np.random.default_rng(0).standard_normal((2, 1500))
    values = lfilter([0, 1.0], [1, -0.8], push + 0.5 * shocks)
    ds = xr.Dataset({"a": ("time", values), "push": ("time", push)}, {"time": np.arange(1500.0)})
    first = ds[["a"]].isel(time=0).da.perturb(10, 1.0, seed=0)
    model = ds.da.fit_hybrid(
        leaky, ensemble=first, obs_error=0.05, noise=1.0, width=10, inputs="push", seed=0
    )
    model.save(tmp_path / "model.nc")
    model = xda.load_model(tmp_path / "model.nc", model=leaky)
    assert "stochastic" in repr(model)
    assert (model.validation.error < model.validation.autoregression).sel(lead=slice(5)).all()
    starts = ds.time.values[100:1400:20]
    members = ds.expand_dims(member=30).da.hindcast(
        model, 5, starts=starts, inputs=ds[["push"]], seed=0
    )
    scores = members[["a"]].da.verify(ds[["a"]]).sel(lead=[1, 5])
    np.testing.assert_allclose(scores.a_spread_skill, 1, atol=0.2)
    assert scores.a_rmse[0] < 0.65


def test_a_deterministic_system_gets_none():
    truth = xda.Lorenz63().simulate(steps=2000, seed=0)
    obs = truth[["x", "z"]].da.observe(error=0.1, seed=1)
    model = obs.da.fit_hybrid(xda.Lorenz63(rho=30.8), width=50, seed=2)
    assert "stochastic" not in repr(model)
    assert model.validation.valid_steps > 50


def test_a_seasonal_bias_is_corrected():
    def leaky(ds, dt):
        return 0.6 * ds

    def sun(month):
        return np.sin(np.pi * month / 6)

    values = lfilter(
        [1.0], [1, -0.6], sun(np.arange(600)) + np.random.default_rng(0).normal(0, 0.5, 600)
    )
    time = xr.date_range("1950", periods=600, freq="MS", calendar="360_day")
    ds = xr.Dataset({"a": ("time", values)}, {"time": time})
    first = ds.isel(time=0).da.perturb(10, 1.0, seed=0)
    model = ds.da.fit_hybrid(leaky, ensemble=first, obs_error=0.05, noise=1.0, width=5, seed=0)
    assert "annual cycle" in repr(model)
    usual = lfilter([1.0], [1, -0.6], sun(np.arange(640)))[-20:]
    np.testing.assert_allclose(ds.da.forecast(model, 40).a[-20:], usual, atol=0.35)


@pytest.mark.filterwarnings("ignore:The hybrid forecasts held-out analyses no better")
def test_the_noise_of_a_random_model_is_not_given_twice():
    shocks = np.random.default_rng(0).standard_normal(1000)
    values = lfilter([1.0], [1, -0.8], shocks)
    ds = xr.Dataset({"a": ("time", values)}, {"time": np.arange(1000.0)})
    first = ds.isel(time=0).da.perturb(20, 1.0, seed=0)
    base = ds.da.fit_linear(latent=0)
    model = ds.da.fit_hybrid(base, ensemble=first, obs_error=0.05, width=5, seed=0)
    members = ds.expand_dims(member=4000).da.forecast(model, 1, seed=0)
    assert float(members.a.isel(time=1).std()) == pytest.approx(shocks[800:].std(), rel=0.05)


@pytest.mark.parametrize(("fit", "delays"), [("hybrid", 0), ("hybrid", 1), ("closure", 0)])
def test_a_diffusion_model_steps_from_the_corrected_state(fit, delays):
    shocks = np.random.default_rng(0).standard_normal((2, 900))
    weak, ds = (
        xr.Dataset({"a": ("time", lfilter([size], [1, -memory], own))}, {"time": np.arange(900.0)})
        for size, memory, own in zip([2.5, 1.0], [0.5, 0.9], shocks, strict=True)
    )
    base, record = weak.da.fit_diffusion(delays=delays, seed=0), ds.head(time=700)
    if fit == "hybrid":
        first = ds.isel(time=0).da.perturb(20, 1.0, seed=0)
        model = record.da.fit_hybrid(base, ensemble=first, obs_error=0.05, width=5, seed=0)
    else:
        model = record.rfm.fit_closure(base, obs_error=0.05, width=5, seed=0)
    path = ds.da.hindcast(model, 3, starts=ds.time[700:]).a.sel(lead=[1, 3])
    exact = np.outer(ds.a[700:], [0.9, 0.9**3])
    # A memory of 0.5 misses by 1.2. A closure keeps the sampling error of the diffusion model.
    assert np.sqrt(np.mean((path.values - exact) ** 2)) < (0.35 if fit == "hybrid" else 0.6)


def test_months_are_not_counted_in_days():
    time = xr.date_range("1950", periods=40, freq="MS", calendar="360_day")
    ds = xr.Dataset({"a": ("time", np.zeros(40))}, {"time": time})
    base = xda.Model.from_function(lambda ds, dt: ds, dt="15D")
    first = ds.isel(time=0).da.perturb(5, 1.0, seed=0)
    with pytest.raises(ValueError, match="cannot count months in the model's steps of 15 days"):
        ds.da.fit_hybrid(base, ensemble=first, obs_error=1.0, width=1, inflation=1.0)
