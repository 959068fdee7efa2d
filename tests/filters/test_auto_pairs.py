"""The settings that are "auto", together with other calls and with stores that go on."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda

AUTO = {"radius": "auto", "relaxation": "auto"}
STILL = xda.Model.from_function(lambda ds, dt: ds, dt=1.0)


@pytest.fixture(scope="module")
def section():
    """A prior along x and depth, and profiles of it at three times."""
    depth = ("depth", np.arange(0.0, 100, 20), {"units": "m", "positive": "down"})
    coords = {"depth": depth, "x": np.arange(100.0)}
    zero = xr.Dataset({"t": (list(coords), np.zeros((5, 100)))}, coords)
    fields = zero.da.perturb(11, 1.0, length_scale={"x": 3, "depth": 30}, seed=0)
    seen = fields.isel(member=-1, x=slice(None, None, 2), drop=True).expand_dims(time=[1.0, 2, 3])
    return fields.head(member=10).assign_coords(time=0.0), seen.da.observe(error=0.3, seed=1)


def at_one_time(section):
    return section[0].isel(depth=0, drop=True).drop_vars("time"), section[1].isel(
        time=0, depth=0, drop=True
    )


def test_impact_is_that_of_the_chosen_radius(section):
    prior, obs = at_one_time(section)
    radius = prior.da.enkf(obs, radius="auto").localization_radius.item()
    auto, fixed = (prior.da.impact(obs, radius=r) for r in ("auto", radius))
    xr.testing.assert_allclose(auto, fixed)


def test_departures_show_the_rejections_of_the_analysis(section):
    prior, obs = at_one_time(section)
    obs = obs.assign(t=obs.t + 2.5 * (np.arange(50) % 10 == 5))
    options = {"radius": "auto", "buddy_check": 2.5}
    kept = prior.da.enkf(obs, keep="departures", **options).da.departures()
    assert not kept.used.all()
    assert_array_equal(prior.da.departures(obs, **options).used, kept.used)


@pytest.mark.parametrize("settings", [(AUTO, {"radius": 9}), ({"radius": 9}, AUTO)])
def test_a_failed_store_goes_on_to_or_from_auto(settings, section, tmp_path):
    (first, obs), (before, after) = section, settings
    failing = xda.Model.from_function(lambda ds, dt: ds * np.nan if ds.time > 0 else ds, dt=1.0)
    with pytest.raises(FloatingPointError):
        first.da.enkf(obs, model=failing, store=tmp_path / "run", **before)
    with pytest.warns(xda.XdaWarning, match="goes on with another"):
        run = first.da.enkf(obs, model=STILL, store=tmp_path / "run", **after)
    rest = first.da.enkf(obs.head(time=1), model=STILL, **before).da.enkf(
        obs.tail(time=2), model=STILL, **after
    )
    assert_allclose(run.t[1:], rest.t, atol=1e-9)
    assert run.vertical_radius.notnull().values.tolist() == [before is AUTO, *[after is AUTO] * 2]


def test_a_store_keeps_its_axes_whatever_levels_come_later(section, tmp_path):
    first, obs = section
    top, options = obs.isel(depth=[0]), {"model": STILL, **AUTO}
    first.da.enkf(obs.head(time=1), store=tmp_path / "a", **options)
    run = first.da.enkf(top.tail(time=2), store=tmp_path / "a", **options)
    whole = first.da.enkf(obs.assign(t=obs.t.where((obs.time < 2) | (obs.depth == 0))), **options)
    assert_allclose(run.t, whole.t, atol=1e-9)
    first.da.enkf(top.head(time=1), store=tmp_path / "b", **options)
    with pytest.warns(xda.AssumptionWarning, match="no vertical radius"):
        run = first.da.enkf(obs.tail(time=2), store=tmp_path / "b", **options)
    assert run.obs_used.values.tolist() == [50, 250, 250]
