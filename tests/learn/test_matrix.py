"""Every kind of model through every use of a model."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xda

L63, L96 = xda.Lorenz63(dt=0.02), xda.Lorenz96(size=8)
DRIVEN = xda.DrivenLorenz96()


def damped(ds, dt):
    return ds * (1 - dt)


def noisy(record):
    return record.da.observe(error=0.1, seed=1)


def fit_hybrid_to_function(record):
    first = record.isel(time=0).da.perturb(10, 1.0, seed=0)
    return noisy(record).da.fit_hybrid(damped, ensemble=first, inflation=1.5, width=30, seed=2)


# The system that gives the record, and the model to make of that record.
KINDS = {
    "lorenz63": (L63, None),
    "lorenz96": (L96, None),
    "kuramoto_sivashinsky": (xda.KuramotoSivashinsky(22, 24), None),
    "two_scale": (xda.TwoScaleLorenz96(dt=0.005), None),
    "driven": (DRIVEN, None),
    "function": (L96, lambda record: xda.Model.from_function(damped, dt=0.05)),
    "rfm": (L63, lambda record: record.rfm.fit(width=64, seed=2)),
    "rfm_local": (L96, lambda record: record.rfm.fit(width=64, local={"site": (2, 2)}, seed=2)),
    "rfm_delays": (L63, lambda record: record.rfm.fit(width=64, delays=2, depth=2, seed=2)),
    "rafda": (L63, lambda record: noisy(record).rfm.rafda(width=30, seed=2)),
    "rafda_ensemble": (
        L63,
        lambda record: noisy(record).rfm.rafda(method="ensemble", width=30, seed=2),
    ),
    "closure": (
        L96,
        lambda record: noisy(record).rfm.fit_closure(xda.Lorenz96(8, 7.0), width=8, seed=2),
    ),
    "linear": (L63, lambda record: record.da.fit_linear(latent=1, seed=2)),
    "hybrid": (
        L63,
        lambda record: noisy(record).da.fit_hybrid(xda.Lorenz63(rho=30, dt=0.02), width=30, seed=2),
    ),
    "hybrid_of_function": (L63, fit_hybrid_to_function),
    "diffusion": (L63, lambda record: record.da.fit_diffusion(delays=1, seed=2)),
    "semiparametric": (
        DRIVEN,
        lambda record: noisy(record[["u"]]).da.fit_semiparametric(
            DRIVEN.parametric, "theta", noise={"theta": 0.02}, seed=2
        ),
    ),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    """A model, a record, an ensemble with some history, and the observations that follow it."""
    system, make = KINDS[request.param]
    record = system.simulate(steps=400, seed=0)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # these fits are poor
        model = system if make is None else make(record)
    record = record[["u"]] if request.param == "semiparametric" else record
    first = record.isel(time=slice(100, 140)).da.perturb(8, 0.1, seed=3)
    return model, record, first, noisy(record.isel(time=slice(140, 144)))


def is_finite(ds):
    return all(np.isfinite(ds[name]).all() for name in ds)


def test_forecast_and_hindcast(case):
    model, record, first, _ = case
    forecast = first.da.forecast(model, steps=3, seed=0)
    assert np.array_equal(forecast.time, record.time[139:143])
    assert is_finite(forecast)
    xr.testing.assert_allclose(
        first.chunk(member=3).da.forecast(model, 3, seed=0).compute(), forecast
    )
    hindcast = record.da.hindcast(model, steps=3, starts=record.time.values[[200, 300]], seed=0)
    alone = record.isel(time=slice(301)).da.forecast(model, steps=3, seed=0)
    assert (hindcast.sizes["init"], hindcast.sizes["lead"]) == (2, 4)
    random = not alone.equals(record.isel(time=slice(301)).da.forecast(model, steps=3, seed=1))
    leads = slice(1 if random else None)
    for name in record:
        np.testing.assert_allclose(hindcast[name][1, leads], alone[name][leads], atol=1e-3)


def test_filter_and_smoother(case):
    model, record, first, obs = case
    options = {"model": model, "rotate": True, "seed": 0}
    run, smooth = first.da.enkf(obs, **options), first.da.enks(obs, lag=2, **options)
    assert is_finite(run)
    assert is_finite(smooth)
    xr.testing.assert_allclose(smooth.isel(time=-1), run.isel(time=-1))
    assert not smooth.isel(time=0).equals(run.isel(time=0))
    cold = first.isel(time=-1).da.enkf(obs, **options)
    assert is_finite(cold[list(record)])


def test_saving_and_loading(case, tmp_path):
    model, _, first, _ = case
    if model._kind == "function":
        with pytest.raises(TypeError, match="never holds code"):
            model.save(tmp_path / "model.nc")
        return
    model.save(tmp_path / "model.nc")
    loaded = xda.load_model(tmp_path / "model.nc", model=damped)
    assert repr(loaded) == repr(model)
    xr.testing.assert_identical(*(first.da.forecast(m, 3, seed=0) for m in (loaded, model)))


def test_restart(case, tmp_path):
    model, _, first, obs = case
    options = {"model": model, "lag": 1, "method": "stochastic", "seed": 0}
    first.da.enks(obs.head(time=2), store=tmp_path / "run", **options)
    resumed = first.da.enks(obs, store=tmp_path / "run", **options)
    xr.testing.assert_identical(resumed.compute(), first.da.enks(obs, **options))


def test_a_summary_is_learned_and_compared_by_its_mean():
    record = L63.simulate(steps=200, seed=0)
    summary = record.assign(x_spread=record.x * 0 + 2)
    forecast = summary.da.forecast(summary.rfm.fit(width=32, seed=0), steps=1)
    assert (forecast.x.dims, forecast.x_spread.dims) == (("time",), ())
    np.testing.assert_allclose(summary.da.departures(record[["x"]]).spread, 2)


def test_a_model_refuses_other_units():
    record = L63.simulate(steps=200, seed=0)
    model = record.assign(x=record.x.assign_attrs(units="K")).rfm.fit(width=32, seed=0)
    assert is_finite(record.assign(x=record.x.assign_attrs(units="kelvin")).da.forecast(model, 1))
    with pytest.raises(ValueError, match="takes 'x' in K, not in"):
        record.assign(x=record.x.assign_attrs(units="degC")).da.forecast(model, 1)
