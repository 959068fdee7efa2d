"""One prior at many times, against separate calls."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from textbook import globe, scattered

from xda.filters.offline import _fixed_gain


def proxies(years=6):
    prior, obs, _ = globe(land=True, count=25)
    rng, obs = np.random.default_rng(1), scattered(obs)
    values = 280 + rng.normal(size=(years, 25))
    values[1::3, :10] = values[2] = np.nan
    obs = obs.assign(t=(("time", "obs"), values)).assign_coords(time=1900 + np.arange(years))
    return prior.assign(q=(prior.t - 280).expand_dims(level=2) ** 2, gain=prior.t[:, 0, 0]), obs


@pytest.mark.filterwarnings("ignore:No observation was used")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"radius": 4000, "inflation": 1.1, "relaxation": 0.3, "keep": "summary"},
        {"radius": 4000, "method": "denkf", "bounds": {"t": (279, 281)}, "keep": "summary"},
        {"radius": 4000, "variables": ["q"], "operator": lambda ds: ds + (ds - 280) ** 2 / 1e6},
        {"radius": 4000, "background_check": 1},
        {"iterations": 2},
    ],
)
def test_each_time_is_the_analysis_of_its_observations(options, monkeypatch):
    monkeypatch.setattr(_fixed_gain, "_CHUNK", 7000)
    prior, obs = proxies()
    each = [prior.da.enkf(obs.sel(time=time), **options) for time in obs.time.values]
    names = options.get("variables", list(each[0]))
    expected = xr.concat([ds[names] for ds in each], obs.time, coords="different", compat="equals")
    for ds in (prior, prior.chunk(lat=5)):
        result = ds.da.enkf(obs, times=obs.time, **options)
        assert result.q.chunks is not None
        result = result.compute()
        for name in (*names, "obs_used", "chi_squared"):
            xr.testing.assert_allclose(
                result[name].variable, expected[name].variable, atol=1e-7, rtol=0
            )
    check = {"background_check": options.get("background_check")}
    assert prior.da.departures(obs, times=obs.time, **check).used.sum() == result.obs_used.sum()


def test_times_that_are_far_apart_do_not_pool_a_series():
    prior, obs = proxies()
    rows = obs.stack(row=["time", "obs"]).reset_index("row").drop_vars("obs")
    whole = prior.da.enkf(obs, times=obs.time).obs_used
    for given in (obs, rows):
        for times in ([1900, 1905], [1904]):
            used = prior.da.enkf(given, times=times).obs_used
            np.testing.assert_array_equal(used, whole.sel(time=times))
        with pytest.warns(UserWarning, match="prior has no time.*times="):
            prior.da.enkf(given)


def test_annual_means_go_to_the_time_within_their_year():
    prior, obs = proxies(4)
    starts = pd.date_range("1900", periods=5, freq="YS")
    dated = obs.assign_coords(
        time=starts[1:], time_start=("time", starts[:-1]), time_end=("time", starts[1:])
    )
    dated.t.attrs["cell_methods"] = "time: mean"
    result = prior.da.enkf(dated, times=starts[:-1])
    np.testing.assert_allclose(result.t, prior.da.enkf(obs, times=obs.time).t)


def test_bad_times():
    prior, obs = proxies()
    with pytest.raises(ValueError, match="prior without time"):
        prior.expand_dims(time=[1]).da.enkf(obs, times=obs.time)
    with pytest.raises(ValueError, match="repeated times"):
        prior.da.enkf(obs, times=[1900, 1900])
    with pytest.raises(ValueError, match="without model="):
        prior.da.enkf(obs, times=obs.time, model=lambda ds, dt: ds)


@pytest.mark.parametrize("options", [{}, {"background_check": 9}])
def test_years_serve_as_times(options):
    prior, obs = proxies(4)
    yearly = obs.rename(time="year")
    result = prior.da.enkf(yearly, times=yearly.year, **options)
    assert result.t.dims[0] == "year"
    np.testing.assert_allclose(result.t, prior.da.enkf(obs, times=obs.time).t)
    assert prior.da.departures(yearly, times=yearly.year).used.sum() == result.obs_used.sum()
    with pytest.warns(UserWarning, match=r"times=obs\.year"):
        prior.da.enkf(yearly)
