"""One entry in ``METHODS`` makes a filter: global or local, on any device, and in the command."""

import runpy

import array_api_strict as strict
import numpy as np
import pytest
import xarray as xr
from cupy_stand_in import installed
from numpy.testing import assert_allclose
from textbook import gaspari_cohn, globe, haversine, twin

import xda
from xda.cli import _flags
from xda.filters.update._formulas import METHODS, Formula


def shrink(g):
    """Neither linear nor the square root, and written for NumPy."""
    return np.log1p(g) / np.log(2)


@pytest.fixture(autouse=True)
def _recipe(monkeypatch):
    monkeypatch.setitem(METHODS, "new", Formula(shrink))


def textbook(prior, obs, cells, radius):
    """The Kalman gain in observation space for the mean, and ``shrink`` by eigenvalues."""
    k, x = prior.sizes["member"], prior.t.values.reshape(prior.sizes["member"], -1)
    predicted = prior.t.values[:, *cells]
    y, innovation = predicted - predicted.mean(0), obs.t.values - predicted.mean(0)
    result = np.empty_like(x)
    for cell, (lat, lon) in enumerate(prior.stack(cell=["lat", "lon"]).cell.values):
        distance = haversine(lat, lon, obs.lat.values, obs.lon.values)
        taper = gaspari_cohn(distance, radius or np.inf)
        near, a = taper > 1e-14, x[:, cell] - x[:, cell].mean()
        own, r = y[:, near], obs.t_error.values[near] ** 2 / taper[near]
        gain = a @ own @ np.linalg.inv(own.T @ own + (k - 1) * np.diag(r))
        g, v = np.linalg.eigh(np.linalg.inv(np.eye(k) + own / r @ own.T / (k - 1)))
        result[:, cell] = x[:, cell].mean() + gain @ innovation[near] + v * shrink(g) @ v.T @ a
    return result.reshape(prior.t.shape)


def analysed(prior, obs, where, **options):
    if where == "cupy":
        with installed():
            return prior.da.to_device("gpu").da.enkf(obs, **options).da.to_device("cpu").t.values
    if where == "strict":
        device = strict.Device("device1")
        given = prior.copy(data={"t": strict.asarray(prior.t.values, device=device)})
        return given.da.enkf(obs, **options).da.to_device("cpu").t.values
    return (prior.chunk(lat=4) if where == "dask" else prior).da.enkf(obs, **options).t.values


@pytest.mark.parametrize("where", ["host", "dask", "strict", "cupy"])
@pytest.mark.parametrize("radius", [None, 2500])  # which leaves some cells unobserved
@pytest.mark.parametrize("count", [5, 60])  # fewer observations than members, and more
def test_a_new_formula_is_right_everywhere(where, radius, count):
    prior, obs, cells = globe(count=count)
    found = analysed(prior, obs, where, method="new", radius=radius)
    assert_allclose(found, textbook(prior, obs, cells, radius), rtol=0, atol=1e-8)


@pytest.mark.parametrize("where", ["host", "cupy"])
@pytest.mark.parametrize("known", ["etkf", "denkf", "stochastic"])
def test_the_fast_paths_equal_the_general_one(known, where, monkeypatch):
    monkeypatch.setitem(METHODS, "copy", METHODS[known])
    prior, obs, _ = globe()
    fast, general = (
        analysed(prior, obs, where, method=name, radius=4000, seed=0) for name in (known, "copy")
    )
    assert_allclose(fast, general, rtol=0, atol=1e-7)


def test_a_new_formula_cycles(monkeypatch):
    monkeypatch.setitem(METHODS, "copy", METHODS["etkf"])
    _, obs, first = twin(model := xda.Lorenz96(size=12), steps=4)
    runs = (first.da.enks(obs, model=model, radius=4, lag=1, method=m) for m in ("etkf", "copy"))
    xr.testing.assert_allclose(*runs, atol=1e-7)


def test_the_command_offers_it():
    assert "new" in runpy.run_path(_flags.__file__)["FILTER"]["method"]["choices"]


def test_a_formula_that_would_change_what_is_unobserved_is_refused(monkeypatch):
    monkeypatch.setitem(METHODS, "new", Formula(lambda g: g / 2))
    prior, obs, _ = globe()
    with pytest.raises(ValueError, match="must leave the eigenvalue 1"):
        prior.da.enkf(obs, method="new")
