"""Pairs of options that the quick draws of `test_option_properties` do not reach."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda

X = {"x": np.arange(5.0)}
OBS = xr.Dataset({"a": ("obs", [0.9]), "a_error": 0.1}, {"x": ("obs", [1.0]), "time": 0.0})
STILL = {"model": lambda ds, dt: ds}


def ensemble(members=9, seed=0, names="ab"):
    rng = np.random.default_rng(seed)
    fields = {name: (("member", "x"), rng.uniform(0, 1, (members, 5))) for name in names}
    return xr.Dataset(fields, X | {"time": 0.0})


SPELLINGS = {
    "number": {"inflation": 1.5},
    "dict": {"inflation": {"a": 1.5, "b": 1.5}},
    "field": {"inflation": xr.DataArray(np.full(5, 1.5), X)},
    "idle static": {"inflation": 1.5, "static": ensemble(seed=1), "static_weight": 0.0},
}
spellings = pytest.mark.parametrize("spelling", SPELLINGS.values(), ids=SPELLINGS)
cycled = pytest.mark.parametrize("how", [{}, STILL], ids=["single", "cycled"])


def by_hand(prior):
    return prior + 0.5 * (prior - prior.mean("member"))


@spellings
@cycled
def test_bounds_clip_the_analysis_only(spelling, how):
    right = by_hand(ensemble()).da.enkf(OBS).a.clip(0, 1)
    got = ensemble().da.enkf(OBS, bounds={"a": (0, 1)}, **spelling, **how).a.squeeze()
    assert_allclose(got, right, atol=1e-9)


@spellings
@cycled
def test_what_is_only_observed_is_inflated_at_the_observations(spelling, how):
    got = ensemble().da.enkf(OBS, variables=["b"], **spelling, **how).squeeze()
    assert_allclose(got.b, by_hand(ensemble()).da.enkf(OBS).b, atol=1e-9)
    assert_allclose(got.a, ensemble().a, atol=1e-12)


@spellings
@pytest.mark.parametrize("repeated", [False, True])
def test_a_time_without_observations_is_not_inflated(spelling, repeated):
    prior, obs = ensemble().drop_vars("time"), OBS.assign_coords(time=("obs", [0.0]))
    if repeated:
        result = prior.da.enkf(obs, times=[0.0, 1.0], **spelling)
    else:
        result = prior.expand_dims(time=[0.0, 1.0]).da.enkf(obs, **spelling)
    assert_allclose(result.a.isel(time=0), by_hand(ensemble()).da.enkf(OBS).a, atol=1e-9)
    assert_allclose(result.a.isel(time=1), prior.a, atol=1e-12)
    assert result.inflation.values.tolist() == [1.5, 1.0]


@cycled
def test_relaxation_restores_the_members_own_spread_beside_a_static_ensemble(how):
    got = ensemble().da.enkf(OBS, relaxation=1.0, static=ensemble(50, 1), **how).squeeze()
    assert_allclose(got.a.std("member"), ensemble().a.std("member"))
    unrelaxed = ensemble().da.enkf(OBS, static=ensemble(50, 1))
    assert_allclose(got.a.mean("member"), unrelaxed.a.mean("member"))


@pytest.mark.parametrize("radius", [None, 2])
def test_a_rejected_observation_does_not_reach_an_adaptive_inflation(radius):
    obs = xr.Dataset({"a": ("x", [0.5, 50.0]), "a_error": 0.1}, {"x": [0.0, 1.0]})
    options = {"transform": {"a": "log"}, "inflation": "adaptive", "radius": radius}
    got = ensemble().da.enkf(obs, background_check=3, **options)
    right = ensemble().da.enkf(obs.isel(x=[0]), **options)
    assert_allclose(got.a, right.a)
    assert_allclose(got.inflation, right.inflation)


def test_oi_gives_a_variable_without_time_an_analysis_at_each():
    state = xr.Dataset(
        {"a": (("time", "x"), np.zeros((2, 5))), "rate": 0.0}, X | {"time": [0.0, 1]}
    )
    static = ensemble(names="a").drop_vars("time")
    static["rate"] = 2 * static.a.isel(x=1, drop=True)
    with pytest.warns(xda.AssumptionWarning, match="has no time"):
        got = state.da.oi(OBS, static=static, variables=["a", "rate"])
    assert_allclose(got.rate, 2 * got.a.isel(x=1), atol=1e-12)
    assert got.rate[0] > 1


def test_a_variable_whose_own_observation_is_rejected_learns_its_inflation_from_the_others():
    obs = xr.Dataset({"a": ("x", [50.0]), "b": ("x", [1.3])}, {"x": [1.0]})
    options = {"inflation": "adaptive", "radius": 3, "obs_error": 0.1, "background_check": 9}
    got, right = (ensemble().da.enkf(each, **options) for each in (obs, obs[["b"]]))
    assert_allclose(got.a, right.a)
