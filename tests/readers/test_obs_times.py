"""Times from their parts, in UTC, and the intervals of time means."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from obs_files import DAYS, netcdf, opened, reasons

import xda

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("YY,MM,DD,hhmm", "2018,10,14,0630"),
        ("year,day", "2018,287.2708333"),
        ("Year,DOY,HrMn", "2018,287,630"),
        ("date,Uhrzeit", "2018-10-14,06:30"),
        ("Date(dd:mm:yyyy),Time(hh:mm:ss)", "14:10:2018,06:30:00"),
        ("Date Local,Time Local,Date GMT,Time GMT", "2018-10-13,23:30,2018-10-14,06:30"),
        ("date,time of max gust,time", "2018-10-14,11:00,06:30"),
        ("time (UTC+2)", "2018-10-14 08:30"),
        ("time (CEST)", "2018-10-14T06:30Z"),
        ("datetime,tz_cd", "2018-10-14 02:30,EDT"),
        ("time", "20181014:0630"),
        ("time", '"Sun, 14 Oct 2018 06:30:00 GMT"'),
        ("time", "14OCT2018 6:30 am"),
        ("julian_date", "2458405.7708333"),
        ("MJD", "58405.2708333"),
        ("unix_time", "1539498600"),
        ("MESS_DATUM", "201810140630"),
        ("last_updated,obs_date", "2020-01-01,2018-10-14 06:30"),
    ],
)
def test_times_in_a_table(tmp_path, heading, cells):
    obs = opened(tmp_path, f"{heading},t\n{cells},5")
    assert obs.time.values[0] == np.datetime64("2018-10-14T06:30")
    assert obs.t == 5


@pytest.mark.parametrize(
    "form",
    [
        "%d-%b-%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%B %d, %Y %I:%M%p",
        "%d.%m.%y %H:%M",
        "%Y/%m/%d %H:%M",
    ],
)
def test_spelled_dates_agree_with_strftime(tmp_path, form):
    minutes = np.random.default_rng(0).integers(0, 50 * 525_600, 500)
    times = pd.Timestamp("1975") + pd.to_timedelta(minutes, "min")
    obs = opened(tmp_path, "\n".join(["time;t", *(f"{t};1" for t in times.strftime(form))]))
    assert_array_equal(obs.time, times)


def test_a_missing_clock_keeps_the_date(tmp_path):
    assert opened(tmp_path, "DATE,OBS_TIME,t\n20200228,,5").time == np.datetime64("2020-02-28")
    with pytest.warns(UserWarning, match="1 rows have a date but no time of day.*line 3"):
        obs = opened(tmp_path, "DATE,OBS_TIME,t\n20200228,0700,5\n20200229,,6")
    assert_array_equal(obs.time, np.array(["2020-02-28T07", "2020-02-29"], "M8[h]"))


@pytest.mark.parametrize(
    ("text", "message", "hour"),
    [
        ("date,MST,t\n2018-10-14,06:30,1", "North American 'MST'", 13),
        ("time (local),t\n2018-10-14 06:30,1", "taken as UTC", 6),
        ("All times are local time\ntime,t\n2018-10-14 06:30,1", "taken as UTC", 6),
        ("time,t,timezone\n2018-10-14 06:30,1,CET", "taken as UTC.*'timezone'", 6),
        ("date,time,t\n181014,063000,1", "year, month and day", 6),
        ("date,hour ending,t\n2018-10-14,1,1\n2018-10-14,2,1", "'hour ending' looks like", 0),
    ],
)
def test_a_doubtful_time_is_remarked(tmp_path, text, message, hour):
    with pytest.warns(UserWarning, match=message):
        assert opened(tmp_path, text).time.dt.hour[0] == hour


def since(origin, unit="seconds", **attrs):
    return {"units": f"{unit} since {origin}", **attrs}


@pytest.mark.parametrize(
    "times",
    [
        {"time": ("o", [900_013_400 + 1e6], since("(1970-1-1 00:00:0.0)"))},
        {"time": ("o", [901_013_400], since("1/1/1970"))},
        {"time": ("o", [30], since("1998-07-21 09", "minutes"))},
        {"time": ("o", [901_013_400], {"units": "s", "long_name": "seconds since 1970-01-01"})},
        {"unix_time": ("o", [901_013_400])},
        {
            "TIME": (
                "o",
                [2451016.395833],
                since("-4713-01-01T00:00:00Z", "days", calendar="julian"),
            )
        },
        {"time": ("", 0, since("1998-07-21")), "delta_time": ("o", [34_200_000], {"units": "ms"})},
        {"base": ("", 0, since("1998-07-21")), "time": ("o", [9.5], {"units": "hours"})},
        {"date": ("o", [19980721]), "time": ("o", [93000], {"units": "hhmmss"})},
        {part: ("o", [n]) for part, n in {"year": 1998, "doy": 202, "hour": 9.5}.items()},
    ],
)
def test_times_in_netcdf(tmp_path, times):
    obs = opened(tmp_path, times | {name: ("o", [1.0]) for name in ("lat", "lon", "t")})
    assert obs.time.values[0] == np.datetime64("1998-07-21T09:30")


def means(bounds, method="area: mean TIME: mean (interval: 1 hr)", calendar="standard", value=1.0):
    return {
        "TIME": ("TIME", np.mean(bounds, axis=1), DAYS | {"bounds": "edges", "calendar": calendar}),
        "edges": ("TIME two", bounds),
        "lat": ("s", [10.0, 10.1]),
        "lon": ("s", [5.0, 5.1]),
        "t": ("TIME s", np.full((len(bounds), 2), value), {"cell_methods": method}),
    }


@pytest.mark.filterwarnings("ignore:Unlimited|Consolidated")
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_mean_keeps_its_method_and_interval(tmp_path, calendar):
    obs = opened(tmp_path, means([[0.0, 1], [1, 3]], calendar=calendar))[["t", "t_status"]]
    assert obs.t.cell_methods == "time: mean"
    assert_array_equal([obs.time_start.dt.day, obs.time_end.dt.day], [[1, 1, 2, 2], [2, 2, 4, 4]])
    assert (obs.time_start.dtype, obs.time_start.attrs) == (obs.time.dtype, {})
    obs.to_netcdf(tmp_path / "saved.nc")
    xr.testing.assert_identical(xda.open_obs(tmp_path / "saved.nc").t, obs.t)


def test_values_at_an_instant_have_no_interval(tmp_path):
    obs = opened(tmp_path, means([[0.0, 1]], "TIME: point"))
    assert (obs.t.cell_methods, "time_start" in obs.coords) == ("time: point", False)


def test_means_over_other_intervals_are_no_duplicates_and_share_no_box(tmp_path):
    files = [
        netcdf(tmp_path / f"{i}.nc", means([bounds]))
        for i, bounds in enumerate(([4.0, 6], [0.0, 10], [4.0, 6]))
    ]
    obs = xda.open_obs(files)
    assert reasons(obs, "t") == ["accepted"] * 4 + ["duplicate"] * 2
    for method in ("nearest", "mean"):
        kept = obs.da.thin({"horizontal": 2000, "time": "30D"}, method=method).dropna("obs")
        assert sorted(kept.time_end.dt.day.values) == [7, 11]
        assert kept.t.cell_methods == "time: mean"


def test_thinning_reads_the_bounds_of_a_dataset(tmp_path):
    with xr.open_dataset(netcdf(tmp_path / "a.nc", means([[0.0, 1], [1, 2]]))) as ds:
        assert_array_equal(ds.da.thin(2000).dropna("obs").time_end.dt.day, [2, 3])


def test_files_that_differ_in_method_or_lack_bounds(tmp_path):
    first = netcdf(tmp_path / "a.nc", means([[0.0, 1]]))
    unbounded = {name: v for name, v in means([[2.0, 3]]).items() if name != "edges"}
    obs = xda.open_obs([first, netcdf(tmp_path / "b.nc", unbounded)])
    assert_array_equal(obs.time_start.isnull(), [0, 0, 1, 1])
    with pytest.warns(UserWarning, match="'time: maximum', 'time: mean'"):
        obs = xda.open_obs([first, netcdf(tmp_path / "c.nc", means([[2.0, 3]], "time: maximum"))])
    assert "cell_methods" not in obs.t.attrs


@pytest.mark.parametrize(
    "text",
    [
        "time_start,time_end,t\n2020-01-01 12:00,2020-01-01 13:00,1",
        "period;t\n2020-01-01T12:00/2020-01-01T13:00;1",
    ],
)
def test_intervals_in_a_table(tmp_path, text):
    obs = opened(tmp_path, text)
    assert [obs[n].dt.hour.item() for n in ("time", "time_start", "time_end")] == [12, 12, 13]


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("date,time,am_pm", "2024-01-05,{}:00,{}"),
        ("date,hour,AM/PM", "2024-01-05,{},{}"),
        ("time,", "2024-01-05 {}:00,{}"),
    ],
)
def test_am_and_pm_in_a_column_of_their_own(tmp_path, heading, row):
    clocks = [("12", "AM"), ("01", "AM"), ("12", "PM"), ("01", "p.m.")]
    obs = opened(tmp_path, f"{heading},t\n" + "".join(f"{row.format(*c)},5\n" for c in clocks))
    assert_array_equal(obs.time.dt.hour, [0, 1, 12, 13])


def test_am_and_pm_under_another_name_are_doubted(tmp_path):
    text = "date,time,shift,t\n2024-01-05,01:00,AM,5\n2024-01-05,01:00,PM,6"
    with pytest.warns(UserWarning, match="rename it to 'am_pm'"):
        opened(tmp_path, text)
    assert_array_equal(opened(tmp_path, text, rename={"shift": "am_pm"}).time.dt.hour, [1, 13])
    assert opened(tmp_path, "time,species,t\n2024-01-05 01:00,PM,5").time.dt.hour == 1


@pytest.mark.parametrize(
    ("heading", "clock", "values"),
    [
        ("HR", "", [15, 85]),
        ("HR", "", [45, 100]),
        ("HR (%)", "", [15, 22]),
        ("HR", " 06:00", [15, 22]),
    ],
)
def test_a_humidity_called_hr_is_no_hour(tmp_path, heading, clock, values):
    rows = [f"2024-01-0{day}{clock},5,{value}" for day, value in enumerate(values, 1)]
    obs = opened(tmp_path, "\n".join([f"date,t,{heading}", *rows]))
    assert_array_equal(obs.HR, values)
    assert (obs.time.dt.hour == (6 if clock else 0)).all()


def test_hr_as_the_hour_is_doubted_unless_it_runs_like_one(tmp_path):
    text = "date,t,HR\n2024-01-05,5,15\n2024-01-06,6,22"
    with pytest.warns(UserWarning, match="could be a measurement"):
        opened(tmp_path, text)
    assert_array_equal(opened(tmp_path, text, rename={"HR": "humidity"}).humidity, [15, 22])
    assert_array_equal(opened(tmp_path, text, rename={"HR": "hour"}).time.dt.hour, [15, 22])
    assert_array_equal(opened(tmp_path, text.replace("-06", "-05")).time.dt.hour, [15, 22])
    with pytest.raises(ValueError, match=r"85 is no time of day.*rename="):
        opened(tmp_path, "date,t,hour\n2024-01-05,5,85")
