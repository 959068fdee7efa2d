"""`radius="auto"` and `relaxation="auto"` for states with places."""

import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from cupy_stand_in import installed
from numpy.testing import assert_allclose
from textbook import gaspari_cohn, letkf, rmse, twin

import xda
from xda.filters.auto import _self_tuning

AUTO = {"radius": "auto", "relaxation": "auto"}
CHOSEN = ["localization_radius", "relaxation"]
L96 = xda.Lorenz96()
FIXTURE = Path(__file__).parents[1] / "fixtures/inflation_v2.nc"


@cache
def line(length=6.0, members=10, count=150, seed=0):
    """A prior on 600 km, observations at some of its points, and the truth."""
    zero = xr.Dataset({"t": ("x", np.zeros(600))}, {"x": ("x", np.arange(600.0), {"units": "km"})})
    fields = zero.da.perturb(members + 1, 1.0, length_scale=length, seed=seed)
    truth, rng = fields.isel(member=-1, drop=True), np.random.default_rng(seed)
    obs = truth.isel(x=np.sort(rng.choice(600, count, replace=False))).da.observe(error=0.3, seed=1)
    return fields.head(member=members), obs, truth


@cache
def sea():
    """The same with depth: 40 profiles of five levels, whose errors reach 40 m down."""
    depth = ("depth", np.arange(0.0, 500, 20), {"units": "m", "positive": "down"})
    coords = {"depth": depth, "lat": np.arange(20.0), "lon": np.arange(20.0)}
    zero = xr.Dataset({"t": (list(coords), np.zeros((25, 20, 20)))}, coords)
    fields = zero.da.perturb(11, 1.0, length_scale={"horizontal": 400, "depth": 40}, seed=0)
    lat, lon = np.random.default_rng(0).uniform(0, 19, (2, 40))
    at = xr.Dataset(coords={"lat": ("profile", lat), "lon": ("profile", lon)})
    truth = fields.isel(member=-1, drop=True)
    obs = truth.da.observe(at.assign_coords(depth=truth.depth[::3]), error=0.2, seed=1)
    return fields.head(member=10), obs, truth


def error(analysis, truth):
    return float(np.sqrt(((analysis.t.mean("member") - truth.t) ** 2).mean()))


def trials_of(call, monkeypatch):
    seen, searched = [], _self_tuning.searched
    monkeypatch.setattr(_self_tuning, "searched", lambda t: seen.extend(t) or searched(t))
    call()
    return seen


def test_each_test_is_the_textbook_analysis_without_its_station(monkeypatch):
    prior, obs, _ = line(count=30)
    (trial,) = trials_of(lambda: prior.da.enkf(obs, radius="auto"), monkeypatch)
    at, gaps = (
        prior.t.sel(x=obs.x).transpose("member", "x").values,
        obs.x.values[:, None] - obs.x.values,
    )
    tapers = gaspari_cohn(gaps, 70.0) * (abs(gaps) > trial.stations.gap)
    missed = obs.t.values - letkf(at, at, obs.t.values, 0.3, tapers).mean(0)
    usual = np.sqrt(0.3**2 + at.var(0, ddof=1).mean())
    assert_allclose(trial.errors([(70.0,)])[0], missed / usual / np.sqrt(10 - 1), atol=1e-10)


@pytest.mark.parametrize(("length", "members"), [(4.0, 10), (20.0, 10), (8.0, 60)])
def test_a_single_analysis_is_near_the_best_of_a_sweep(length, members):
    prior, obs, truth = line(length, members, 300)
    best = min(error(prior.da.enkf(obs, radius=r), truth) for r in (7, 14, 28, 56, 112))
    assert error(prior.da.enkf(obs, radius="auto"), truth) < 1.08 * best


def test_the_reported_radii_are_those_used_and_the_vertical_one_helps():
    prior, obs, truth = sea()
    auto = prior.da.enkf(obs, radius="auto")
    across, down = auto.localization_radius, auto.vertical_radius
    assert (across.units, down.units) == ("km", "m")
    radius = {"horizontal": across.item(), "depth": down.item()}
    assert_allclose(auto.t, prior.da.enkf(obs, radius=radius).t, atol=1e-10)
    assert error(auto, truth) < 0.8 * error(prior.da.enkf(obs, radius=across.item()), truth)
    assert "vertical_radius" not in prior.da.enkf(obs.isel(depth=[0]), radius="auto").coords
    assert "vertical_radius" not in auto.da.enkf(obs, radius=500).coords


def test_the_units_of_the_coordinates_change_nothing():
    prior, obs, _ = line()
    metres = [ds.assign_coords(x=(1000 * ds.x).assign_attrs(units="m")) for ds in (prior, obs)]
    ours, theirs = prior.da.enkf(obs, radius="auto"), metres[0].da.enkf(metres[1], radius="auto")
    assert_allclose(1000 * ours.localization_radius, theirs.localization_radius, rtol=1e-6)


def test_the_points_of_a_track_do_not_vouch_for_each_other():
    coords = {"y": np.arange(0.0, 100, 2), "x": np.arange(0.0, 100, 2)}
    zero = xr.Dataset({"t": (("y", "x"), np.zeros((50, 50)))}, coords)
    fields = zero.da.perturb(31, 1.0, length_scale=12, seed=0)
    prior, truth = fields.head(member=30), fields.isel(member=-1, drop=True)
    obs = truth.isel(x=slice(1, None, 12)).da.observe(error=0.2, seed=1)
    best = min(error(prior.da.enkf(obs, radius=r), truth) for r in (30, 45, 70))
    assert error(prior.da.enkf(obs, radius="auto"), truth) < 1.15 * best


def test_dense_observations_reach_the_cells_of_a_coarse_grid():
    prior, obs, _ = line(length=2.0, count=500)
    coarse = prior.isel(x=slice(None, None, 20))
    analysis = coarse.da.enkf(obs.sel(x=slice(580)), radius="auto")
    assert analysis.localization_radius >= 1.5 * 20 - 1e-9


def test_the_buddy_check_uses_the_estimated_radius():
    prior, obs, _ = line(members=30)
    obs = obs.assign(t=obs.t + 6 * (np.arange(150) % 50 == 25))
    assert 3 <= prior.da.enkf(obs, radius="auto", buddy_check=4).obs_rejected <= 4


def test_too_few_observations_are_said_with_the_value_used():
    prior, obs, _ = line(count=3)
    with pytest.warns(xda.AssumptionWarning, match="at 3 places, too few.* uses 150 km"):
        auto = prior.da.enkf(obs, radius="auto")
    assert_allclose(auto.t, prior.da.enkf(obs, radius=auto.localization_radius.item()).t)


def test_one_radius_serves_all_times_of_a_reconstruction():
    prior, obs, _ = line()
    obs = xr.concat([obs, obs.assign(t=-obs.t), obs.assign(t=obs.t.where(obs.x < 200))], "time")
    obs = obs.assign_coords(time=[0.0, 1.0, 2.0])
    for more in ({}, {"background_check": 50}):  # the path of a fixed gain, and the general one
        auto = prior.da.enkf(obs, times=obs.time, radius="auto", **more).compute()
        (radius,) = np.unique(auto.localization_radius)
        assert_allclose(auto.t, prior.da.enkf(obs, times=obs.time, radius=radius).t, atol=1e-9)


def test_iterations_keep_the_radius_of_their_first_pass():
    prior, obs, _ = line()
    auto = prior.da.enks(obs, radius="auto", iterations=3)
    fixed = prior.da.enks(obs, radius=auto.localization_radius.item(), iterations=3)
    assert_allclose(auto.t, fixed.t, atol=1e-9)


def test_oi_estimates_a_radius_only_for_a_static_ensemble():
    prior, obs, _ = line()
    state = prior.mean("member")
    auto = state.da.oi(obs, static=prior, radius="auto")
    assert_allclose(auto.localization_radius, prior.da.enkf(obs, radius="auto").localization_radius)
    formula = {"std": 1.0, "length_scale": 6}
    xr.testing.assert_equal(state.da.oi(obs, radius="auto", **formula), state.da.oi(obs, **formula))


def test_an_untuned_run_is_near_a_tuned_one_and_notices_a_wrong_model():
    truth, obs, first = twin(L96, steps=400)
    run = first.da.enkf(obs, model=L96, **AUTO)
    tuned = first.da.enkf(obs, model=L96, radius=14, inflation=1.02)
    assert rmse(run, truth, 150) < 1.2 * rmse(tuned, truth, 150)
    wrong = first.da.enkf(obs, model=xda.Lorenz96(forcing=7.0), **AUTO)
    assert wrong.relaxation[150:].mean() > run.relaxation[150:].mean() + 0.2
    assert 0.9 < wrong.chi_squared[150:].mean() < 1.1


def test_chunks_and_devices_choose_the_same():
    _, obs, first = twin(L96, steps=4)
    run = first.da.enkf(obs, model=L96, **AUTO)
    xr.testing.assert_allclose(first.chunk(site=15).da.enkf(obs, model=L96, **AUTO).compute(), run)
    with installed():
        moved = first.da.to_device("gpu").da.enkf(obs, model=L96, **AUTO).da.to_device("cpu")
    xr.testing.assert_allclose(moved, run)
    prior, obs, _ = sea()
    lazy = prior.chunk(lat=10).da.enkf(obs, radius="auto")
    assert lazy.localization_radius.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), prior.da.enkf(obs, radius="auto"))


def test_a_store_resumes_exactly(tmp_path):
    _, obs, first = twin(L96, steps=8)
    obs["u"][[0, 4]] = np.nan  # nothing is chosen until there are observations
    first.da.enkf(obs.head(time=5), model=L96, store=tmp_path / "run", **AUTO)
    resumed = first.da.enkf(obs, model=L96, store=tmp_path / "run", **AUTO)
    xr.testing.assert_equal(resumed.compute(), first.da.enkf(obs, model=L96, **AUTO))


def around_the_model(first, obs, path):
    """Analyses by separate calls, as for a model that runs outside Python."""
    for time in obs.time.values:
        prior = first.da.forecast(L96, 1).isel(time=-1)
        first = prior.da.enkf(obs.sel(time=time), store=path, **AUTO)
    return prior, first


def test_a_file_carries_both_from_call_to_call(tmp_path):
    _, obs, first = twin(L96, steps=6)
    prior, last = around_the_model(first, obs, tmp_path / "a.nc")
    run = first.da.enkf(obs, model=L96, **AUTO).isel(time=-1)
    for name in ["u", *CHOSEN]:
        assert_allclose(last[name], run[name], rtol=1e-9)
    again = prior.da.enkf(obs.isel(time=-1), store=tmp_path / "a.nc", **AUTO)
    xr.testing.assert_equal(again, last)


def test_a_file_of_format_2_still_carries_on(tmp_path):
    shutil.copy(FIXTURE, tmp_path / "a.nc")
    (stored,) = json.loads(xr.load_dataset(FIXTURE).after_tuning).values()
    _, obs, first = twin(L96, steps=1, seed=3)
    _, last = around_the_model(first, obs, tmp_path / "a.nc")
    assert abs(np.log(last.localization_radius / stored["radius"]["radii"][0])) < 0.26
    assert json.loads(xr.load_dataset(tmp_path / "a.nc").before_tuning).popitem()[1] == stored


def test_what_cannot_be_learned_or_combined_is_said():
    prior, obs, _ = line()
    with pytest.warns(xda.AssumptionWarning, match="learned through a run"):
        prior.da.enkf(obs, radius=20, relaxation="auto")
    with pytest.raises(ValueError, match="both would make up for the same lack of spread"):
        prior.da.enkf(obs, relaxation="auto", inflation="adaptive")
    with pytest.raises(TypeError, match="relaxation"):
        prior.da.enkf(obs, relaxation="automatic")


@pytest.mark.parametrize("radius", [10, None])
def test_adaptive_inflation_is_held_back_only_where_it_would_feed_a_divergence(radius, recwarn):
    model, rng = xda.Lorenz96(400), np.random.default_rng(0)
    record = model.simulate(480, seed=0)
    truth = record.isel(time=slice(400, None, 2))
    first = record.isel(time=slice(0, 400, 40)).drop_vars("time").rename_dims(time="member")
    seen = truth.isel(time=slice(1, None), site=np.sort(rng.choice(400, 160, replace=False)))
    first, obs = first.assign_coords(time=truth.time[0]), seen.da.observe(error=1.0, seed=1)
    run = first.da.enkf(obs, model=model, radius=radius, inflation="adaptive")  # None blew up
    assert any("held back" in str(each.message) for each in recwarn) == (radius is None)
    assert rmse(run, truth, 30) < (2.2 if radius else 2**0.5 * truth.u.std() + 0.3)
