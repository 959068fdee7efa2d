"""CSV as people save it, index tables, and DART observation sequences."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from obs_files import dart, reasons

import xda

nan = np.nan
CLEAN = """station,time,lat,lon,temp,pmsl
Malmö,2024-01-31T12:00:00,55.5,13.125,-1.25,1013.25
Köln,2024-02-01T06:30:00,50.875,-99.9,,998.5
007,2024-03-02T00:00:00,-33.5,151.25,27.5,1002
"""
HEAD, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "index.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return xda.open_obs(path, **options)

    return read


def dated(pattern):
    return re.sub(r"(\d{4})-(\d\d)-(\d\d)T(\d\d):(\d\d):00", pattern, CLEAN)


def test_a_clean_file(read):
    obs = read(CLEAN)
    assert_array_equal(obs.temp, [-1.25, nan, 27.5])
    assert_array_equal(obs.lon, [13.125, -99.9, 151.25])
    assert obs.station.values.tolist() == ["Malmö", "Köln", "007"]
    assert obs.time[1] == np.datetime64("2024-02-01T06:30")


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1013", "1.013").replace("1002", "1.002"),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands commas": CLEAN.replace("1013.25", '"1,013.25"'),
    "separator line": "sep=;\n" + EUROPEAN,
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "padded cells": CLEAN.replace(",", " , "),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "title": "Harbour report,,,,,\nDate,2024-04-01,,,,\n,,,,,\n" + CLEAN,
    "comments": f"# time, lat and lon are UTC\n{HEAD}\n# checked\n{BODY}# end\n",
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\nKöln", f"\n{HEAD}\nKöln"),
    "footer": CLEAN + "Total,,,,26.25,3013.75\n\nSource: the harbour master\n",
    "units row": f"{HEAD}\n,UTC,degrees_north,degrees_east,degC,hPa\n{BODY}",
    "headings": "station,Date/Time,LATITUDE (°N),Long,temp [°C],pmsl (hPa)\n" + BODY,
    "hemispheres": CLEAN.replace("-33.5", "33.5°S").replace("-99.9", "99.9 W"),
    "minus sign": CLEAN.replace("-1.25", "\N{MINUS SIGN}1.25"),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "MISSING", "#N/A", "-", "****", "-9999", "-99.99")
    },
    "day first": dated(r"\3/\2/\1 \4:\5"),
    "month first": dated(r"\2/\3/\1 \4:\5"),
    "dots": dated(r"\3.\2.\1 \4:\5"),
    "digits only": dated(r"\1\2\3\4\5"),
    "date and time apart": dated(r"\1/\2/\3,\4:\5").replace("time", "date,time"),
    "date and a military time": dated(r"\1\2\3,\4\5").replace("time", "date,time"),
    "a column per part": dated(r"\1,\2,\3,\4,\5").replace("time", "YY,MM,DD,hh,mm"),
    "another heading for time": CLEAN.replace("time", "Zeitpunkt"),
    "month names and offsets": CLEAN.replace("2024-01-31T12:00:00", "31 Jan 2024 12:00 PM")
    .replace("T06:30:00", " 12:00+05:30")
    .replace("2024-03-02T00:00:00", '"March 2, 2024"'),
    "serial dates": CLEAN.replace("2024-01-31T12:00:00", "45322.5")
    .replace("2024-02-01T06:30:00", "45323.2708333")
    .replace("2024-03-02T00:00:00", "45353"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, way):
    xr.testing.assert_equal(read(SAVED[way]), read(CLEAN))


def test_code_pages(read):
    with pytest.warns(UserWarning, match="line 2.*encoding="):
        xr.testing.assert_equal(read(CLEAN.encode("cp1252")), read(CLEAN))
    russian = CLEAN.replace("Malmö", "Сочи").replace("ö", "o").encode("cp1251")
    assert read(russian, encoding="cp1251").station[0] == "Сочи"


def test_ambiguous_dates_name_the_argument_that_settles_them(read):
    text = "date,t\n01/02/2024,1\n03/04/2024,2\n"
    with pytest.raises(ValueError, match=r"line 2.*'01/02/2024' is ambiguous.*dayfirst="):
        read(text)
    assert read(text, dayfirst=True).time[0] == np.datetime64("2024-02-01")
    assert read(text, dayfirst=False).time[0] == np.datetime64("2024-01-02")


def test_ambiguous_numbers_name_the_argument_that_settles_them(read):
    text = "lat\tlon\tt\n1\t2\t1,234\n"
    with pytest.raises(ValueError, match=r"line 2.*'1,234' is ambiguous.*decimal="):
        read(text)
    assert (read(text, decimal=",").t, read(text, decimal=".").t) == (1.234, 1234)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time,t\n1706702400,1", "2024-01-31T12"),
        ("time,t\n1706702400000,1", "2024-01-31T12"),
        ("time (hours since 2024-01-31),t\n12,1", "2024-01-31T12"),
        ("year,doy,t\n2024,60,1", "2024-02-29"),
        ("Year,Month,t\n2024,March,1", "2024-03-01"),
        ("date,t\n2024-03,1", "2024-03-01"),
        ("date,t\n31-Jan-24,1", "2024-01-31"),
        ("date,t\n1/31/24 1:05 PM,1", "2024-01-31T13:05"),
        pytest.param(
            "date,t\n1659-01-01,1",
            "1659-01-01",
            marks=pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 starts in 1678"),
        ),
    ],
)
def test_more_ways_to_write_a_date(read, text, expected):
    obs = read(text)
    assert obs.time.values[0] == np.datetime64(expected)
    assert list(obs.data_vars) == ["t", "t_status"]


def test_a_twin_experiment_keeps_numeric_times_and_sites(read):
    obs = read("time,site,u\n0.05,0,1.5\n0.05,1,1.5\n")
    assert_array_equal([obs.time, obs.coords["site"], obs.u], [[0.05, 0.05], [0, 1], [1.5, 1.5]])


def test_units_errors_flags_and_depth(read):
    obs = read("lat,lon,Depth (m),t (°C),t_err,t_qc\n1,2,5,10,0.5,1\n1,2,9,11,0.5,4\n")
    assert (obs.t.units, obs.Depth.positive, obs.t_error[0]) == ("°C", "down", 0.5)
    assert reasons(obs, "t") == ["accepted", "quality_flag"]


def test_rename_says_what_a_column_is(read):
    names = {"Breite": "lat", "Länge": "lon", "Tiefe": "depth", "T": "t", "s": "t_error"}
    obs = read("Breite,Länge,Tiefe,T,s\n1,2,3,4,5\n", rename=names)
    assert list(obs.coords) == ["lat", "lon", "depth"]
    assert (obs.t, obs.t_error) == (4, 5)


def test_only_an_isolated_run_of_nines_is_a_fill_value(read):
    obs = read("lat,lon,flux,t\n1,1,-99.9,-99.9\n2,2,-85,3\n3,3,7777,4\n", missing=7777)
    assert_array_equal([obs.flux, obs.t], [[-99.9, -85, nan], [nan, 3, 4]])


def months(separator, last="-9.9"):
    rows = [[1999, *np.arange(12) / 4], [2000, *np.arange(12, 23) / 4, last]]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


@pytest.mark.parametrize(
    "text",
    [
        f" 1999 2000\n{months(' ')}  -9.9\n An index from 1999 2000\n",
        months("  ", "-99.99").replace("  -99", "-99"),
        months(" ", "999.9"),
        f"{NAMES}\n{months(' ', '')}",
        f"\ufeff,{NAMES.replace(' ', ',')}\n{months(',', '')}",
        f"An index\nYEAR;{NAMES.upper().replace(' ', ';')}\n{months(';', 'NA')}".replace(".", ","),
        f"Year {NAMES} Annual\n" + months(" ", "***").replace("\n", " 7\n"),
        "Year DJF JFM FMA MAM AMJ MJJ JJA JAS ASO SON OND NDJ\n" + months(" ", "-999"),
    ],
)
def test_years_by_months(read, text):
    obs = read(text)
    assert_array_equal(obs["index"], [*np.arange(23) / 4, nan])
    assert_array_equal(obs.time, np.arange("1999-01", "2001-01", dtype="M8[M]"))


NOON = "43200 153005"  # 2019-12-01
RECORDS = [
    ([250.5, 1], [np.pi, np.pi / 2, 50000.0, 2], 5, [], NOON, 4.0),
    (["3.0D+02", 0], [0.0, 0.0, 900.0, 3], 4, ["gpsroref 1", "0.1 0.2 0.3 GPSREF"], NOON, 9.0),
    ([12.5, 0], [1.0, -0.5, 100.0, 3], 16, [], NOON, 0.25),
    ([260.0, 15], [1.0, 0.5, 10.0, -1], 5, [], NOON, 1.0),
    ([-888888.0, 0], [2.0, 0.5, 70000.0, 2], 5, [], NOON, 1.0),
]


def test_dart(read):
    obs = read(dart(RECORDS))
    assert reasons(obs, "RADIOSONDE_TEMPERATURE")[3:] == ["quality_flag", "missing"]
    first = obs.isel(obs=0)
    assert (first.lat, first.lon, first.pressure) == (90, 180, 50000)
    assert (first.RADIOSONDE_TEMPERATURE, first.RADIOSONDE_TEMPERATURE_error) == (250.5, 2)
    assert (obs.GPSRO_REFRACTIVITY[1], obs.height[1], obs.depth[2]) == (300, 900, 100)
    assert (obs.time == np.datetime64("2019-12-01T12")).all()
    with pytest.warns(UserWarning, match="Nothing was thinned"):
        xr.testing.assert_equal(obs.da.thin(1), obs)


def test_dart_types_merge_under_one_name(read):
    obs = read(dart(RECORDS), rename={"RADIOSONDE_TEMPERATURE": "t", "FLOAT_TEMPERATURE": "t"})
    assert_allclose([obs.t[:3], obs.t_error[:3]], [[250.5, nan, 12.5], [2, nan, 0.5]])


def test_dart_after_a_run_of_a_low_order_model(read):
    records = [([9, 1.5, 0, outcome], [0.25], -11, [], "21600 2", 1.0) for outcome in (0, 7)]
    obs = read(dart(records, ("truth", "observations"), ("Quality", "DART quality control")))
    assert_array_equal(obs.state, [1.5, nan])
    assert (obs.time[0], obs.location[0], obs.state_index[0]) == (2.25, 0.25, 11)


@pytest.mark.parametrize("zone", ["", "Z"])
def test_oddities_far_down_a_long_file(read, zone):
    rows = [f"2024-01-01T00:00:00{zone};{row};{row},5" for row in range(600)]
    obs = read("\n".join(["time;site;t", *rows, "2024-01-01T05:00:00+02:00;600;Missing"]))
    assert obs.time.values[-1] == np.datetime64("2024-01-01T03")
    assert_array_equal(obs.t, [*np.arange(600) + 0.5, nan])


@pytest.mark.parametrize(
    ("text", "coords", "accepted"),
    [
        ("lat,lon,z,s\n1,2,5,35\n1,2,9,35", ["lat", "lon", "z"], {"s": 2}),
        ("lat,lon,pressure\n1,2,990", ["lat", "lon"], {"pressure": 1}),
        ("time,x,y,z\n0.1,1,2,3\n0.2,1,2,3", ["time"], {"x": 2, "y": 2, "z": 2}),
        ("x,y,t\n0,0,5\n0,1,5\n0,1,5", [], {"x": 2, "y": 2, "t": 2}),
        ("lat,lon,obs,error\n1,2,3,4", ["lat", "lon"], {"obs_value": 1, "obs_value_error": 1}),
        ("lat,lon,t,note\n1,2,3,wet\n1,3,4,2 m up", ["lat", "lon", "note"], {"t": 2}),
    ],
)
def test_columns_that_could_be_several_things(read, text, coords, accepted):
    obs = read(text)
    assert list(obs.coords) == coords
    assert {name: obs[name].count() for name in obs if "status" not in name} == accepted


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("last", ["7.5", "Missing"])
def test_pieces_of_a_column_may_differ_in_type(read, monkeypatch, last):
    monkeypatch.setattr("xda.readers.text._columns._PIECE", 300)
    obs = read("\n".join(["lat,lon,t", *(f"1,2,{row}" for row in range(600)), f"1,2,{last}"]))
    assert_array_equal(obs.t, [*range(600), 7.5 if last == "7.5" else nan])


@pytest.mark.filterwarnings("error")
def test_a_named_zone_in_a_rare_date_is_never_ignored(read):
    text = "time;t\nWed Jan 31 12:00:00 {} 2024;1.5\nThu Feb 1 12:00:00 UTC 2024;2.5"
    for zone, hour in {"GMT": 12, "+0100": 11, "+0100 (CET)": 11}.items():
        assert read(text.format(zone)).time.values[0] == np.datetime64(f"2024-01-31T{hour}")
    with pytest.raises(ValueError, match="is not a date"):
        read(text.format("EST"))
