"""Positions, duplicates, several files, and thinning."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from obs_files import DEPTH, points, reasons

import xda

nan = np.nan


def test_impossible_positions(tmp_path):
    place = {"lat": ([90.0, 90.5, nan, 0],), "lon": ([360.0, 0, 0, -790],)}
    obs = xda.open_obs(points(tmp_path / "a.nc", t=([1.0, 2, 3, 4],), **place))
    expected = ["accepted", "impossible_position", "no_position", "impossible_position"]
    assert reasons(obs, "t") == expected
    assert obs.t.count() == 1


def test_duplicates_agree_with_pandas(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        rng.integers(0, 5, (2000, 5)), columns=["time", "lat", "lon", "depth", "t"]
    )
    either = frame.assign(lon=frame.lon - 100.1 + 360 * rng.integers(0, 2, len(frame)))
    either.to_csv(tmp_path / "a.csv", index=False)
    obs = xda.open_obs(tmp_path / "a.csv")
    assert reasons(obs, "t") == np.where(frame.duplicated(), "duplicate", "accepted").tolist()


def test_a_good_report_is_no_duplicate_of_a_rejected_one(tmp_path):
    (tmp_path / "a.csv").write_text("lat,lon,t,t_qc\n1,2,3,4\n1,2,3,1\n1,2,3,1\n")
    expected = ["quality_flag", "accepted", "duplicate"]
    assert reasons(xda.open_obs(tmp_path / "a.csv"), "t") == expected


def test_files_join_in_the_units_of_the_first(tmp_path):
    points(tmp_path / "a[1].nc", TEMP=([1.0, 2, 3, 4], {"units": "degC"}), z=([5.0] * 4, DEPTH))
    (tmp_path / "b.csv").write_text("lat,lon,pres (dbar),t (K),t_error,s\n4,0,1000,283.15,0.5,35\n")
    obs = xda.open_obs(tmp_path / "*", rename={"TEMP": "t"})
    assert_allclose(obs.t, [1, 2, 3, 4, 10])
    assert_allclose(obs.t_error, [nan] * 4 + [0.5])
    assert_allclose(obs.z, [5, 5, 5, 5, 992.0919], rtol=1e-6)
    assert reasons(obs, "s") == ["missing"] * 4 + ["accepted"]
    twice = xda.open_obs([tmp_path / "a[1].nc"] * 2)
    assert reasons(twice, "TEMP") == ["accepted"] * 4 + ["duplicate"] * 4


@pytest.fixture(scope="module")
def dense():
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, 20_000))), rng.uniform(-180, 180, 20_000)
    return xr.Dataset(
        {"t": ("obs", rng.normal(size=lat.size))}, {"lat": ("obs", lat), "lon": ("obs", lon)}
    )


def test_thinning_leaves_an_even_density_and_accounts_for_the_rest(dense):
    before = dense.copy(deep=True)
    thinned = dense.da.thin(1000)
    kept = thinned.dropna("obs")
    assert kept.sizes["obs"] == pytest.approx(4 * np.pi * 6371**2 / 1000**2, rel=0.02)
    assert (abs(kept.lat) > 30).mean() == pytest.approx(0.5, abs=0.06)
    assert reasons(thinned, "t").count("thinned") == 20_000 - kept.sizes["obs"]
    xr.testing.assert_identical(dense, before)


@pytest.mark.parametrize("method", ["nearest", "mean"])
def test_thinning_ignores_order_and_longitude_convention(dense, method):
    other = dense.assign_coords(lon=dense.lon % 360).isel(obs=slice(None, None, -1))
    first, second = (
        np.sort(ds.da.thin(2000, method=method).t.dropna("obs")) for ds in (dense, other)
    )
    assert_allclose(first, second)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_averaging_in_space_depth_and_time(calendar):
    hours = xr.date_range("2020-01-01", periods=7, freq="h", calendar=calendar).values
    place = {
        "time": ("n", hours[[0, 2, 1, 6]]),
        "latitude": ("n", [1.0, 2, 1, 1]),
        "longitude": ("n", [-1.0, 358, -1, -1]),
        "depth": ("n", [10.0, 20, 70, 10]),
    }
    ds = xr.Dataset({"t": ("n", [1.0, 2, 5, 7]), "t_error": ("n", [0.2, 0.4, 1, 1])}, place)
    obs = ds.da.thin({"horizontal": 1000, "depth": 50, "time": "6h"}, method="mean")
    assert reasons(obs, "t") == ["averaged"] * 2 + ["accepted"] * 3
    mean = obs.isel(obs=-1)
    assert_allclose(
        [mean.t, mean.t_error, mean.lat, mean.lon % 360, mean.depth], [1.5, 0.3, 1.5, 358.5, 15]
    )
    assert obs.time.values[-1] == hours[1]


def test_thinning_a_ring_keeps_times_apart():
    ds = xr.Dataset(
        {"u": (("time", "site"), np.ones((3, 8)))}, {"time": [0.0, 1, 2], "site": range(8)}
    )
    kept = ds.da.thin(4).dropna("obs")
    assert kept.site.values.tolist() == [2, 6] * 3


def test_thinning_at_reading_keeps_earlier_reasons(tmp_path):
    (tmp_path / "a.csv").write_text("lat,lon,t\n1,1,1\n2,2,2\n99,1,3\n")
    expected = ["thinned", "accepted", "impossible_position"]
    assert reasons(xda.open_obs(tmp_path / "a.csv", thin=1000), "t") == expected
    assert reasons(xda.open_obs(tmp_path / "a.csv").da.thin(1000), "t") == expected


def test_thinning_that_does_nothing_says_why(tmp_path):
    with pytest.warns(UserWarning, match="Nothing was thinned.*'time'"):
        xda.open_obs(points(tmp_path / "a.nc", t=([1.0, 2, 3, 4],)), thin=20_000)


@pytest.mark.parametrize(("spacing", "cause"), [(0, "positive"), ({"depth": 5}, "no 'depth'")])
def test_bad_spacing(dense, spacing, cause):
    with pytest.raises(ValueError, match=cause):
        dense.da.thin(spacing)
