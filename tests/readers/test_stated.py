"""What the user states of a table: units, the time zone, a variance, and a long table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from xda.cli._main import main

pytestmark = pytest.mark.filterwarnings("error")
equal = np.testing.assert_array_equal
close = np.testing.assert_allclose


def table(**columns):
    size = len(next(iter(columns.values())))
    return pd.DataFrame({"lat": 50.0 + np.arange(size), "lon": 8.0, **columns})


def utc(obs, name="time"):
    return [str(time)[5:16] for time in obs[name].values]


@pytest.mark.parametrize("key", ["T", "temp", "T (K)"])
def test_units_replace_those_of_the_file_and_its_error(key):
    frame = table(**{"T (K)": [50.0, 68.0], "T_error (K)": 1.8, "depth": [10, 20]})
    obs = xda.open_obs(frame, rename={"T": "temp"}, units={key: "degF", "depth": "ft"})
    assert (obs.temp.units, obs.temp_error.units, obs.depth.units) == ("degF", "degF", "ft")
    equal(obs.temp, [50, 68])
    close(obs.temp_error, 1.8)


def test_units_give_a_time_its_origin_and_an_error_its_scale():
    frame = table(t=[0.5, 1.0], h=[1.0, 2.0], h_error=[5.0, 10.0])
    units = {"t": "days since 2020-03-01", "h": "m", "h_error": "cm"}
    obs = xda.open_obs(frame, rename={"t": "time"}, units=units)
    assert utc(obs) == ["03-01T12:00", "03-02T00:00"]
    close(obs.h_error, [0.05, 0.1])


def test_a_column_is_named_as_the_units_of_another():
    frame = table(a=[1.0, 2.0], b=3.0, c=["m", "cm"])
    obs = xda.open_obs(frame, rename={"a": "H", "c": "H_units"})
    assert obs.H.units == "m"
    close(obs.H, [1, 0.02])


def test_stated_units_leave_a_dataset_as_it_is():
    ds = table(sst=[1.0, 2.0]).to_xarray()
    assert xda.open_obs(ds, units={"sst": "degC"}).sst.units == "degC"
    assert not ds.sst.attrs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": {"tmep": "K"}}, "units names 'tmep', which no file holds. Choose from 'temp'"),
        ({"units": {"temp": "warmth"}}, "'temp' the unit 'warmth'"),
        ({"units": "K"}, "units must be a dict"),
        ({"timezone": "Europe/Berlim"}, "'Europe/Berlim' is not a known zone"),
        ({"timezone": "Europe"}, "not a known zone"),
        ({"timezone": "+25:00"}, "not a known zone"),
        ({"timezone": "CET"}, "abbreviation.*'Europe/Berlin'.*'\\+01:00'"),
        ({"timezone": True}, "timezone must be"),
        ({"rename": {"temp": "variable"}}, "needs a column of numbers with the role 'value'"),
    ],
)
def test_a_wrong_statement_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xda.open_obs(table(temp=[1.0, 2.0]), **options)


@pytest.mark.parametrize(
    ("zone", "right"),
    [
        ("Europe/Berlin", ["01-15T11:00", "07-15T10:00"]),
        ("+01:00", ["01-15T11:00", "07-15T11:00"]),
        ("UTC-3", ["01-15T15:00", "07-15T15:00"]),
        (5.5, ["01-15T06:30", "07-15T06:30"]),
        ("UTC", ["01-15T12:00", "07-15T12:00"]),
    ],
)
def test_a_stated_zone_overrules_the_heading(zone, right, tmp_path):
    times = pd.to_datetime(["2024-01-15 12:00", "2024-07-15 12:00"])
    frame = table(**{"time (EST)": times, "t": 1.0})
    frame.to_csv(tmp_path / "a.csv", index=False)
    parts = table(date=["2024-01-15", "2024-07-15"], hour=12, t=1.0)
    table(time=times, t=1.0).to_xarray().to_netcdf(tmp_path / "a.nc")
    for source in (frame, tmp_path / "a.csv", parts, tmp_path / "a.nc"):
        assert utc(xda.open_obs(source, timezone=zone)) == right


def test_a_time_with_its_own_offset_is_not_moved_twice():
    frame = table(time=["2024-07-15 12:00+02:00", "2024-07-15 12:00"], t=1.0)
    assert utc(xda.open_obs(frame, timezone="Europe/Berlin")) == ["07-15T10:00"] * 2
    with pytest.warns(xda.XdaWarning, match="timezone= is ignored"):
        assert utc(xda.open_obs(frame[:1], timezone="Asia/Tokyo")) == ["07-15T10:00"]


def test_a_dataset_with_zoned_times_is_not_moved_twice():
    times = pd.date_range("2024-07-15 12:00", periods=2, freq="h", tz="Europe/Berlin")
    ds = table(time=times, t=1.0).set_index("time").to_xarray()
    with pytest.warns(xda.XdaWarning, match="timezone= is ignored"):
        assert utc(xda.open_obs(ds, timezone="Europe/Berlin")) == ["07-15T10:00", "07-15T11:00"]


def test_a_year_of_local_hours_comes_back_as_utc():
    start = pd.date_range("2023-01-01", "2024-01-01", freq="30min", tz="UTC")
    local = start.tz_convert("America/Denver").tz_localize(None)
    frame = pd.DataFrame({"start time": local[:-1], "end time": local[1:], "t": 1.0})
    obs = xda.open_obs(frame, timezone="America/Denver")
    equal(obs.time, start.tz_localize(None)[:-1])
    assert (obs.time_end > obs.time_start).mean() > 0.999


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2024-03-31 01:30", "2024-03-31 02:30"], "2024-03-31 02:30:00 does not exist"),
        (["2024-10-27 02:30", "2024-10-27 05:00"], "2024-10-27 02:30:00 occurs twice"),
        (["2024-10-27 01:00"] * 2 + ["2024-10-27 02:00"] * 2, "occurs twice"),  # two stations
    ],
)
def test_local_times_that_name_no_one_moment(times, message):
    with pytest.raises(ValueError, match=message):
        xda.open_obs(table(time=times, t=1.0), timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("heading", "right"),
    [("s2", [2, 3]), ("error", [2, 3]), ("h_error", [2, 3]), ("s2 (cm2)", [0.02, 0.03])],
)
def test_a_variance_is_the_square_of_the_error(heading, right):
    frame = table(**{"h (m)": [1.0, 2.0], heading: [4.0, 9.0]})
    obs = xda.open_obs(frame, rename={heading: "h_variance"})
    assert set(obs) == {"h", "h_error", "h_status"}
    close(obs.h_error, right)


LONG = """time,lat,lon,parameter,result,sd,unit,qc
2024-01-01,50,8,co,0.5,0.1,ppm,1
2024-01-01,50,8,rain,2,1,mm,1
2024-01-01,51,8,co,300,20,ppb,1
2024-01-01,51,8,Na,7,1,mg/L,1
2024-01-01,52,8,rain,3,1,mm,4
"""
ROLES = {"parameter": "variable", "result": "value", "unit": "units", "sd": "value_error"}


def test_a_long_table(tmp_path):
    (path := tmp_path / "long.csv").write_text(LONG)
    for source in (path, pd.read_csv(path)):
        obs = xda.open_obs(source, rename=ROLES | {"rain": "pr"})
        assert (obs.co.units, obs.pr.units, obs.Na.units) == ("ppm", "mm", "mg/L")
        close(obs.co, [0.5, np.nan, 0.3, np.nan, np.nan])
        close(obs.co_error, [0.1, np.nan, 0.02, np.nan, np.nan])
        equal(obs.pr, [np.nan, 2, np.nan, np.nan, np.nan])
        assert set(obs.coords) == {"time", "lat", "lon"}
    with pytest.warns(xda.DataWarning, match="'<column>': 'variable', 'result': 'value'"):
        assert "units" not in xda.open_obs(path).result.attrs


def test_a_long_table_with_numbered_variables_and_units_that_do_not_convert(tmp_path):
    (path := tmp_path / "long.csv").write_text("lat,lon,code,value\n1,2,00060,5\n1,2,00065,6\n")
    obs = xda.open_obs(path, rename={"code": "variable"}, units={"00060": "ft3/s"})
    assert obs["00060"].units == "ft3/s"
    frame = table(variable=["o3", "o3"], value=[30.0, 60.0], units=["ppb", "ug/m3"])
    with pytest.warns(xda.DataWarning, match="do not convert"):
        obs = xda.open_obs(frame, rename={"variable": "variable"})
    equal(obs["o3 (ug/m3)"], [np.nan, 60])


def test_errors_in_rows_of_their_own_are_pointed_out():
    frame = table(variable=["t", "t_error"], value=[5.5, 0.5])
    with pytest.warns(xda.DataWarning, match="'t_error' stand in rows of their own"):
        xda.open_obs(frame, rename={"variable": "variable"})


def test_the_command_takes_the_same_statements(tmp_path, capsys):
    (path := tmp_path / "long.csv").write_text(LONG)
    roles = ",".join(f"{old}={new}" for old, new in ROLES.items())
    stated = ["--rename", roles, "--units", "rain=cm", "--timezone", "UTC-5"]
    assert main(["inspect", str(path), *stated]) == 0
    shown = capsys.readouterr().out
    assert "2024-01-01 05:00:00" in shown
    assert "1 accepted: 2 cm" in shown
    assert "2 accepted: 0.3 to 0.5 ppm" in shown


def test_a_zone_in_an_attribute_is_not_passed_over():
    ds = table(time=pd.to_datetime(["2024-01-15 12:00"]), t=1.0).to_xarray()
    with pytest.warns(xda.AssumptionWarning, match="timezone='Europe/Berlin'"):
        xda.open_obs(ds.assign_attrs(time_zone="Europe/Berlin"))
    xr.testing.assert_equal(xda.open_obs(ds.assign_attrs(time_zone="UTC")), xda.open_obs(ds))
