"""Inflation by variable and place, inflation that cannot run away, and noise per unit of time."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from textbook import globe, scattered, twin

import xda


def inflated(ds, factor):
    return ds.mean("member") + factor * (ds - ds.mean("member"))


@pytest.mark.parametrize("radius", [None, 4000])
def test_a_dict_or_a_field_is_an_inflation_by_hand(radius):
    prior, obs, _ = globe(land=True)
    prior, obs = prior.assign(q=(prior.t - 280) ** 2, r=prior.t / 2), scattered(obs)
    field = (1.2 + prior.lat / 800 + prior.lon / 3600).where(prior.t[0].notnull())
    shuffled = field.isel(lat=slice(None, None, -1)).T
    for given, factors in [({"t": shuffled, "q": 1.5}, (field, 1.5, 1)), (shuffled, [field] * 3)]:
        by_hand = prior.assign(
            {n: inflated(prior[n], f) for n, f in zip("tqr", factors, strict=True)}
        )
        expected = (
            by_hand.transpose("member", ...).da.enkf(obs, radius=radius).drop_vars("inflation")
        )
        for ds in (prior, prior.chunk(lat=4)):
            result = ds.da.enkf(obs, radius=radius, inflation=given)
            xr.testing.assert_allclose(result.drop_vars("inflation").compute(), expected)
        run = prior.da.enkf(
            obs.assign_coords(time=0), model=lambda ds, dt: ds, radius=radius, inflation=given
        )
        assert_allclose(run.q[0], expected.q, atol=1e-7)


@pytest.mark.parametrize(
    ("inflation", "message"),
    [
        ({"s": 1.1}, "inflation names 's'"),
        ({"t": -1}, "must be positive"),
        (xr.DataArray([1.1, 1.2], dims="depth"), "another grid than 't'.*'depth'"),
        (xr.DataArray([1.1], {"lat": [0.0]}), "its 'lat' lacks"),
    ],
)
def test_bad_inflations(inflation, message):
    prior, obs, _ = globe()
    with pytest.raises(ValueError, match=message):
        prior.da.enkf(obs, inflation=inflation)


@pytest.mark.parametrize("cycling", [{}, {"model": lambda ds, dt: ds}])
def test_bounds_hold_before_an_operator_sees_the_members(cycling):
    x = {"x": np.arange(20.0), "time": 0}
    store = np.random.default_rng(0).lognormal(0, 1, (30, 20))
    prior, obs = (
        xr.Dataset({"store": (("member", "x"), store)}, x),
        xr.Dataset({"flow": ("x", x["x"] * 0 + 3)}, x),
    )
    options = {"obs_error": 0.3, "operator": lambda ds: xr.Dataset({"flow": ds.store**1.5})}
    bounded = options | cycling | {"inflation": 1.3, "radius": 2, "bounds": {"store": (0, None)}}
    assert prior.da.enkf(obs, **bounded).obs_used == 20
    options["background_check"] = 0.15
    used = prior.da.departures(obs, **options).used.sum()
    assert 0 < used == prior.da.enkf(obs, **bounded | options).obs_used < 20
    with (
        np.errstate(invalid="ignore"),
        pytest.warns(UserWarning, match="some members only.*bounds="),
    ):
        prior.da.enkf(obs, **bounded | {"bounds": None, "inflation": 1.05})


@pytest.mark.parametrize(("members", "radius"), [(10, 8), (24, None)])
def test_a_passive_variable_keeps_its_spread(members, radius):
    _, obs, first = twin(xda.Lorenz96(size=20), steps=400, members=members)
    first["leaf"] = first.u.dims, np.random.default_rng(0).normal(5, 0.1, first.u.shape)
    options = {"radius": radius, "inflation": "adaptive", "keep": "summary"}
    run = first.da.enkf(obs, model=xda.Lorenz96(size=20, forcing=6.5), **options)
    assert run.inflation[100:].mean() > 1.1
    assert (run.leaf_spread <= 1.5001 * first.leaf.std("member", ddof=1)).all()
    assert 0.8 < run.chi_squared[100:].mean() < 1.3


def drifting(steps, seed=0):
    """A field that drifts at x < 3, with more noise than its first spread; x > 5 is unobserved."""
    rng, x = np.random.default_rng(seed), np.arange(12.0)
    truth = np.cumsum(rng.normal(size=(steps, 12)) * (x < 3), axis=0)
    obs = xr.Dataset({"u": (("time", "x"), truth)}, {"time": np.arange(steps), "x": x})
    first = xr.Dataset({"u": (("member", "x"), rng.normal(0, 0.2, (20, 12)))}, {"x": x})
    return first, obs.sel(x=slice(5)).da.observe(error=1.0, seed=rng)


ADAPTIVE = {"radius": 1, "inflation": "adaptive"}


def test_it_varies_by_place_and_leaves_unobserved_regions_alone():
    first, obs = drifting(300)
    run = first.da.enkf(obs, model=lambda ds, dt: ds, **ADAPTIVE)
    spread = run.u[200:].std("member").mean("time")
    assert spread[:3].min() > 0.55  # the Kalman filter's is 0.79
    assert spread[3:6].max() < spread[:3].min()
    assert (run.u[:, :, 6:] == first.u[:, 6:]).all()


def test_offline_analyses_carry_it_in_a_file(tmp_path):
    first, obs = drifting(8)
    run, state = first.da.enkf(obs, model=lambda ds, dt: ds, **ADAPTIVE), first
    for time in range(8):
        prior = state.chunk(x=5) if time == 3 else state
        for _ in range(1 + (time == 5)):  # a job that is run again does not count twice
            state = prior.da.enkf(
                obs.isel(time=time), store=tmp_path / "a.nc", **ADAPTIVE
            ).compute()
    assert_allclose(state.u, run.u[-1], atol=1e-7)
    assert_allclose(state.inflation, run.inflation[-1])
    with pytest.raises(ValueError, match="another grid"):
        first.head(x=9).da.enkf(obs.isel(time=0), store=tmp_path / "a.nc", **ADAPTIVE)
    first.to_netcdf(tmp_path / "b.nc")
    with pytest.raises(FileExistsError, match="does not hold an adaptive inflation"):
        first.da.enkf(obs.isel(time=0), store=tmp_path / "b.nc", **ADAPTIVE)


def test_an_inflation_file_of_format_1_still_carries_on(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "fixtures/inflation_v1.nc", tmp_path / "a.nc")
    stored = xr.load_dataset(tmp_path / "a.nc")
    first, obs = drifting(8)
    result = first.da.enkf(obs.isel(time=0), store=tmp_path / "a.nc", **ADAPTIVE)
    assert result.inflation > 1.2 > first.da.enkf(obs.isel(time=0), **ADAPTIVE).inflation
    assert_allclose(xr.load_dataset(tmp_path / "a.nc").before_room, stored.after_room)


def test_noise_per_unit_of_time_ignores_how_a_gap_is_written():
    first = xr.Dataset({"a": ("member", np.zeros(2000))}, {"time": 0.0})
    model = xda.Model.from_function(lambda ds, dt: ds, dt=1.0)
    obs = xr.Dataset({"a": ("time", [np.nan] * 5 + [10.0])}, {"time": np.arange(1.0, 7)})
    options = {"obs_error": 3, "noise": 2.0, "noise_per": 4.0, "seed": 0}
    padded, bare = (
        first.da.enkf(o, model=model, **options).a[-1] for o in (obs, obs.dropna("time"))
    )
    assert_allclose(padded, bare)
    free = first.da.enkf(obs.dropna("time"), model=lambda ds, dt: ds, **options).a[-1]
    assert_allclose([bare.mean(), free.mean()], 10 * 6 / (6 + 9), rtol=0.06)
    with pytest.raises(ValueError, match=r"noise_per=.* does not fit a time step"):
        first.da.enkf(obs, model=model, **options | {"noise_per": "1D"})


def test_a_large_state_learns_the_same_without_keeping_its_neighbours(monkeypatch):
    first, obs = drifting(6)
    expected = first.da.enkf(obs, model=lambda ds, dt: ds, **ADAPTIVE)
    monkeypatch.setattr("xda.filters._adaptive_sums._KEPT_PAIRS", 5)
    monkeypatch.setattr("xda.filters._adaptive_sums._TILE", 4)
    xr.testing.assert_equal(first.da.enkf(obs, model=lambda ds, dt: ds, **ADAPTIVE), expected)
