"""The search of any option, and the part of a run by which it judges."""

import numpy as np
import pytest
import xarray as xr

import xda
from xda.verify._candidates import Candidates
from xda.verify._spin_up import PERIODS, STARTS, first_scored, late_growth, periods_of

pytestmark = pytest.mark.filterwarnings("ignore::xda.FilterWarning", "ignore::xda.DataWarning")
TIMES, SITES = np.arange(1.0, 51), np.arange(400.0)


def search_of_constants(truth, start, inflation):
    """Independent sites, whose model is that nothing changes. The gain tends to 1 - 1 / f**2."""
    rng = np.random.default_rng(0)
    members = start + np.outer([-0.4, 0, 0.4], np.ones(SITES.size))
    first = xr.Dataset({"u": (("member", "x"), members)}, {"x": SITES, "time": 0.0})
    values = truth[:, None] + rng.normal(size=(TIMES.size, SITES.size))
    obs = xr.Dataset({"u": (("time", "x"), values)}, {"time": TIMES, "x": SITES})
    options = {"model": lambda ds, dt: ds, "obs_error": 1.0, "radius": 0.5, "seed": 0}
    return first.da.tune(obs, inflation=inflation, **options)


def test_a_quick_start_does_not_beat_a_better_end():
    # The smaller gain leaves the smaller error, once it has settled. Release 0.2.0 chose 1.5.
    search = search_of_constants(0 * TIMES, start=20.0, inflation=[1.08, 1.5])
    assert search.best_inflation == 1.08
    assert search.scored_from > 15
    assert search.misfit.idxmin("inflation") == search.best_inflation


def test_a_setting_on_its_way_to_diverge_loses():
    # Without inflation the filter stops listening, and misses the drift. Release 0.2.0 chose that.
    truth = 2 * np.exp((TIMES - 50) / 5)
    search = search_of_constants(truth, start=0.0, inflation=[1.0, 1.5])
    assert search.best_inflation == 1.5
    with pytest.warns(xda.SkillWarning, match="on its way to diverge"):
        search_of_constants(4 * np.exp((TIMES - 50) / 7), start=0.0, inflation=[1.0])


def test_chance_and_relapses_leave_the_start_alone():
    rng, counts = np.random.default_rng(0), np.full((2, PERIODS), 30.0)
    equal = [rng.chisquare(30, counts.shape) for _ in range(200)]
    assert np.mean([first_scored(each, counts) == STARTS[0] for each in equal]) > 0.9
    assert np.mean([late_growth(each[0], counts[0]) is None for each in equal]) > 0.98
    steady = rng.uniform(32, 34, PERIODS)
    slow, lost = np.full((2, PERIODS), 30.0)
    slow[:20], lost[15:20] = 300, 300
    assert first_scored(np.stack([steady, slow]), counts) == 20
    assert first_scored(np.stack([steady, lost]), counts) == STARTS[0]


@pytest.mark.parametrize("times", [1, 4, 7, 50, 333])
def test_the_first_fifth_is_never_scored(times):
    periods = periods_of(times)
    assert (periods < STARTS[0]).sum() == times // 5
    assert 0 <= periods.min() <= periods.max() < PERIODS


def test_any_list_is_searched_and_nothing_else():
    field, matrix = xr.DataArray([1.0, 2.0], dims="x"), np.eye(2)
    fixed = {"noise": field, "bounds": {"u": (0, 1)}, "variables": ["u", "v"], "radius": None}
    fixed |= {"static": field.to_dataset(name="u"), "obs_correlation": {"u": matrix}}
    lists = {"new": np.array([1, 2, 4]), "estimate": {"a": 1, "b": (0.1, 0.2)}}
    candidates = Candidates(fixed | lists)
    assert (candidates.dims, candidates.shape) == (("radius", "new", "estimate_b"), (1, 3, 2))
    chosen = candidates[0, 2, 1]
    assert (chosen["new"], chosen["estimate"]) == (4, {"a": 1, "b": 0.2})
    assert all(chosen[name] is fixed[name] for name in ("noise", "variables", "static"))
    assert chosen["obs_correlation"]["u"] is matrix
    assert type(candidates.table((0, 1, 0)).best_new.item()) is int
    with pytest.raises(ValueError, match="radius_depth is an empty list"):
        Candidates({"radius": {"depth": []}})


def test_an_edge_is_told_unless_nothing_lies_beyond():
    lists = {"relaxation": [0, 0.5, 1], "radius": {"pressure": ["90 hPa", "200 hPa", "1000 hPa"]}}
    with pytest.warns(xda.SkillWarning, match="radius_pressure, 1000 hPa, is at the edge") as said:
        Candidates(lists).table((2, 2))
    assert len(said) == 1


@pytest.fixture(scope="module")
def column():
    """A calibrated prior along a line and in depth, and all of it observed with an error of 1."""
    coords = {"depth": ("depth", [0.0, 50, 100], {"units": "m"}), "x": np.arange(400.0)}
    grid = xr.Dataset({"u": (("depth", "x"), np.zeros((3, 400)))}, coords)
    fields = grid.da.perturb(31, 1.0, length_scale={"x": 3, "depth": 80}, seed=0)
    obs = fields.isel(member=0, drop=True) + np.random.default_rng(1).normal(size=(3, 400))
    return fields.isel(member=slice(1, None)), obs


def test_each_part_of_a_radius(column):
    prior, obs = column
    options = {"obs_error": 1.0, "withhold": 0.5, "seed": 0}
    search = prior.da.tune(obs, radius={"x": [0.5, 10], "depth": ["1 m", "0.3 km"]}, **options)
    assert search.misfit.dims == ("radius_x", "radius_depth", "inflation")
    assert search.best_radius.item() == {"x": 10, "depth": "0.3 km"}
    alone = prior.da.tune(obs, radius=search.best_radius, **options)
    assert alone.misfit.item() == search.misfit.sel(radius_x=10, radius_depth="0.3 km")


def test_a_larger_error_does_not_flatter_its_own_misfit(column):
    prior, obs = column
    options = {"radius": {"x": 10, "depth": 300}, "withhold": 0.5, "seed": 0}
    search = prior.da.tune(obs, obs_error=[0.1, 1.0, 10.0], **options)
    assert search.best_obs_error == 1
    np.testing.assert_allclose(search.misfit, search.u_rmse)
