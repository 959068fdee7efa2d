"""A DataFrame or a Dataset in place of a file."""

import datetime
import decimal

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

TIMES = pd.date_range("2024-03-01 06:00", periods=4, freq="6h")


def buoys():
    return pd.DataFrame(
        {
            "Date": TIMES,
            "station": ["a", "b", "c", "d"],
            "Lat": [54.0, 55.0, 95.0, 56.0],
            "Lon": [7.0, 7.5, 8.0, 8.5],
            "SST (degC)": [11.5, 12.0, 12.5, 13.0],
            "SST_qc": [1, 1, 1, 4],
            "SST_error": [0.1, 0.2, 0.3, 0.4],
        }
    )


def test_a_dataframe_gives_what_its_csv_gives_and_is_not_changed(tmp_path):
    table = buoys()
    table.to_csv(tmp_path / "buoys.csv", index=False)
    obs = xda.open_obs(table)
    np.testing.assert_array_equal(obs.SST, [11.5, 12, np.nan, np.nan])
    xr.testing.assert_identical(obs, xda.open_obs(tmp_path / "buoys.csv").assign_attrs(obs.attrs))
    pd.testing.assert_frame_equal(table, buoys())


@pytest.mark.parametrize(
    "changed",
    [
        lambda t: t.convert_dtypes(),
        lambda t: t.astype(object),
        lambda t: t.astype(str),
        lambda t: t.astype("category"),
        lambda t: t.set_index(["Date", "station"]),
        lambda t: t.set_index("Date").rename_axis(None),
        lambda t: t.set_axis([7, 7, 3, 1]),
        lambda t: t.reindex([0, 1, 9, 2, 3]),
        lambda t: t.assign(Date=TIMES.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        lambda t: t.assign(Date=TIMES.date, time=TIMES.time),
        lambda t: t.assign(Date=TIMES.normalize(), time=TIMES - TIMES.normalize()),
        lambda t: t.assign(Date=TIMES.to_period("h")),
        lambda t: t.assign(Lon=t.Lon.map(decimal.Decimal)),
        lambda t: t.set_axis(
            pd.MultiIndex.from_tuples(
                [("SST", "degC") if "(" in name else (name, "") for name in t]
            ),
            axis=1,
        ),
    ],
)
def test_the_types_of_pandas_make_no_difference(changed):
    obs, plain = xda.open_obs(changed(buoys())), xda.open_obs(buoys())
    xr.testing.assert_identical(obs, plain)


def test_dates_of_a_model_calendar_stay():
    times = [cftime.Datetime360Day(2000, 2, day) for day in (29, 30)]
    obs = xda.open_obs(pd.DataFrame({"time": times, "lat": 1.0, "lon": 2.0, "t": [3.0, 4.0]}))
    assert list(obs.time.values) == times


def test_messages_point_at_the_row():
    table = buoys().assign(Date=[datetime.date(2024, 1, 1), "2024-01-02", "2024-13-45", None])
    with pytest.raises(ValueError, match="the DataFrame: row 2, column 'Date'"):
        xda.open_obs(table)
    with pytest.raises(ValueError, match="no values"):
        xda.open_obs(buoys().iloc[:0])


def test_a_dataset_gives_what_its_file_gives_and_is_not_changed(tmp_path):
    sst = xr.Variable(("time", "n"), 280.0 + np.arange(8).reshape(4, 2), {"units": "K"})
    flags = sst.copy(data=np.where(sst == 283, 4, 1)).astype("i1")
    flags.attrs = {"flag_values": [1, 4], "flag_meanings": "good bad"}
    place = {"time": TIMES, "lat": ("n", [1.0, 99.0]), "lon": ("n", [3.0, 4.0])}
    xr.Dataset({"sst": sst, "sst_qc": flags}, place).to_netcdf(tmp_path / "a.nc")
    ds = xr.load_dataset(tmp_path / "a.nc")
    xr.testing.assert_identical(xda.open_obs(ds), xda.open_obs(tmp_path / "a.nc"))
    xr.testing.assert_identical(ds, xr.load_dataset(tmp_path / "a.nc"))
    assert xda.open_obs([ds, tmp_path / "a.nc"]).sst.count() == 4  # the second four repeat


def test_the_filters_and_verify_take_a_dataframe():
    rng = np.random.default_rng(0)
    grid = {"lat": np.arange(50.0, 60), "lon": np.arange(5.0, 12)}
    values = 285 + rng.normal(size=(12, 1, 1)) + 0.1 * rng.normal(size=(12, 10, 7))
    prior = xr.Dataset({"SST": (("member", "lat", "lon"), values, {"units": "K"})}, grid)
    table = pd.DataFrame({"Lat": rng.uniform(51, 58, 20), "Lon": rng.uniform(6, 10, 20)})
    table["SST (degC)"], table["SST_error"] = 12 + 0.5 * rng.normal(size=20), 0.5
    for call in (
        prior.da.enkf,
        prior.da.departures,
        prior.da.verify,
        lambda obs: prior.mean("member", keep_attrs=True).da.oi(obs, std=1.0, length_scale=300),
        lambda obs: prior.da.tune(obs, inflation=[1.0, 1.1], seed=0),
    ):
        with xda._warnings.collected():
            xr.testing.assert_equal(call(table), call(xda.open_obs(table)))
