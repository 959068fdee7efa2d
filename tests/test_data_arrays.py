"""A DataArray has the accessors of a Dataset."""

import inspect

import matplotlib.pyplot as plt
import pytest
import xarray as xr

import xda

MODEL = xda.Lorenz96()


@pytest.fixture(scope="module")
def twin():
    truth = MODEL.simulate(steps=6, seed=0)
    return truth, truth.da.observe(error=1.0, seed=1), truth.isel(time=0).da.perturb(6, 1.0, seed=2)


def test_the_methods_and_their_help_are_those_of_a_dataset():
    ds, array = xr.Dataset(), xr.DataArray(0.0)
    for ours, theirs in ((array.da, ds.da), (array.rfm, ds.rfm), (array.da.plot, ds.da.plot)):
        for name in (name for name in dir(theirs) if name[0] != "_" and name != "plot"):
            a, b = getattr(ours, name), getattr(theirs, name)
            assert (inspect.signature(a), a.__doc__) == (inspect.signature(b), b.__doc__)


def test_one_variable_comes_back_as_an_array(twin):
    truth, obs, first = twin
    xr.testing.assert_identical(truth.u.isel(time=0).da.perturb(6, 1.0, seed=2), first.u)
    run = first.u.da.enkf(obs, model=MODEL)
    xr.testing.assert_identical(run, first.da.enkf(obs, model=MODEL).u)
    assert run.da.advice().verdict == run.to_dataset().da.advice().verdict
    assert run.da.plot.series(at={"site": 0}, truth=truth.u).lines
    plt.close("all")


def test_several_variables_stay_a_dataset(twin):
    truth, obs, first = twin
    xr.testing.assert_equal(truth.u.da.observe(error=1.0, seed=1), obs)
    assert set(first.u.da.enkf(obs, model=MODEL, keep="summary")) == {"u", "u_spread"}
    assert set(first.u.da.enkf(obs, model=MODEL, estimate={"forcing": 1})) == {"u", "forcing"}


def test_an_unnamed_array_is_paired_with_the_only_variable(twin):
    _, obs, first = twin
    obs = obs.isel(time=0)
    expected, prior = first.da.enkf(obs).u, first.u.rename(None)
    for state, given in ((prior, obs), (prior, obs.u.rename(None)), (first.u, obs.u.rename(None))):
        analysis = state.da.enkf(given, obs_error=1.0)
        assert analysis.name == state.name
        xr.testing.assert_allclose(analysis, expected)
    with pytest.raises(ValueError, match="no name, and could be any of 'u', 'v'"):
        prior.da.enkf(obs.assign(v=obs.u))
    with pytest.raises(ValueError, match="by name"):
        prior.da.enkf(obs, operator=lambda ds: ds)
    with pytest.raises(ValueError, match="Name it with"):
        prior.da.forecast(MODEL, 1)


def test_a_model_fitted_to_an_unnamed_array_forecasts_it():
    record = MODEL.simulate(steps=300, seed=0).u.rename(None)
    forecast = record.da.forecast(record.rfm.fit(width=20, ridge=1.0, seed=0), 2)
    assert isinstance(forecast, xr.DataArray)
    assert forecast.name is None
