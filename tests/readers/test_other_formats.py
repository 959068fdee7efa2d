"""Parquet, Excel, JSON, zip, GRIB and BUFR give what their content says, or say what to do."""

import datetime
import json
import pickle
import sys
import zipfile

import eccodes
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from xda import _integrity

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CSV = """time,lat,lon,station,t (degC),t_qc
2024-03-01T00:00:00,54.25,7.5,007,1.5,1
2024-03-01T06:30:00,55.25,8.5,008,,1
2024-03-02T12:00:00,56.25,9.5,009,3.125,4
"""
NAMES = CSV.splitlines()[0].split(",")
ROWS = [
    [datetime.datetime(2024, 3, 1), 54.25, 7.5, "007", 1.5, 1],
    [datetime.datetime(2024, 3, 1, 6, 30), 55.25, 8.5, "008", None, 1],
    [datetime.datetime(2024, 3, 2, 12), 56.25, 9.5, "009", 3.125, 4],
]
RECORDS = [dict(zip(NAMES, [row[0].isoformat(), *row[1:]], strict=True)) for row in ROWS]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "download"


def assert_like_csv(path, text=CSV):
    (other := path.with_name("a.csv")).write_text(text)
    found, expected = xda.open_obs(path), xda.open_obs(other)
    xr.testing.assert_identical(found.drop_attrs(deep=False), expected.drop_attrs(deep=False))
    return found


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def test_parquet(path):
    frame = pd.DataFrame([*ROWS[:2], [None] * 6, ROWS[2]], columns=NAMES)
    frame["time"] = frame.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    frame.set_index("time").to_parquet(path)
    assert assert_like_csv(path).attrs["format"] == "Parquet"


def test_excel_with_a_title_and_empty_rows(path):
    rows = [["Buoys in March"], [], NAMES, ROWS[0], [], *ROWS[1:], []]
    workbook(path, notes=[["Read me"]], data=[[None, *row] for row in rows])
    assert_array_equal(assert_like_csv(path).t, [1.5, np.nan, np.nan])


def test_excel_with_a_date_and_a_clock(path):
    day, clocks = datetime.date(2024, 3, 1), [datetime.time(6, 30), datetime.timedelta(hours=24)]
    workbook(path, data=[["date", "time", "t"], *([day, clock, 1.5] for clock in clocks)])
    obs = assert_like_csv(path, "date,time,t\n2024-03-01,06:30,1.5\n2024-03-01,24:00,1.5\n")
    assert obs.time[1] == np.datetime64("2024-03-02")


def test_other_sheets_are_named(path):
    workbook(path, march=[NAMES, ROWS[0]], april=[NAMES, *ROWS])
    with pytest.warns(xda.AssumptionWarning, match="sheet_name='april'"):
        assert xda.open_obs(path).sizes["obs"] == 1
    assert xda.open_obs(pd.read_excel(path, sheet_name="april")).sizes["obs"] == 3


def feature(record):
    shape = {"type": "Point", "coordinates": [record["lon"], record["lat"]]}
    others = {key: value for key, value in record.items() if key not in ("lat", "lon")}
    return {"type": "Feature", "geometry": shape, "properties": others}


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS, indent=2),
        "\n".join(map(json.dumps, RECORDS)),
        json.dumps({"count": 3, "result": {"items": RECORDS}}),
        json.dumps({name: [record[name] for record in RECORDS] for name in NAMES}),
        json.dumps({"type": "FeatureCollection", "features": [feature(r) for r in RECORDS]}),
    ],
)
def test_json(path, text):
    path.write_text(text)
    assert_like_csv(path)


def test_json_states_a_place_a_zone_and_units_around_its_table(path):
    hourly = {"time": ["2024-01-01T01:00", "2024-01-01T02:00"], "t": [1.5, 2.5]}
    around = {"latitude": 52.5, "longitude": 13.5, "timezone": "UTC+1", "took_ms": 0.3}
    units = {"time": "iso8601", "t": "degC"}
    path.write_text(json.dumps(around | {"hourly_units": units, "hourly": hourly}))
    with pytest.warns(xda.AssumptionWarning, match=r"UTC\+1"):
        xda.open_obs(path)
    obs = xda.open_obs(path, timezone="+01:00")
    assert (obs.t.units, obs.lat[1], obs.time[0]) == ("degC", 52.5, np.datetime64("2024-01-01"))
    assert "took_ms" not in obs


def test_a_feature_may_lack_its_point(path):
    features = [feature(record) for record in RECORDS]
    features[1]["geometry"] = None
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    assert_array_equal(xda.open_obs(path).lat, [54.25, np.nan, 56.25])


def test_a_zip_of_one_table(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in {"README.txt": "Hello", "../a/b.csv": CSV, "__MACOSX/._b": ""}.items():
            archive.writestr(name, text)
    assert_like_csv(path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("c.csv", CSV)
    with pytest.raises(ValueError, match=r"zip archive of 2 files.*'c\.csv'"):
        xda.open_obs(path)


@pytest.mark.parametrize("kind", ["zip", "far cell", "parquet", "grib"])
def test_the_limit_on_expansion(path, monkeypatch, kind):
    monkeypatch.setattr(_integrity, "allowance", lambda stored: 100_000)
    if kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", CSV * 1000)
    elif kind == "far cell":
        book = openpyxl.Workbook()
        book.active["XFD1048576"] = 1
        book.save(path)
    elif kind == "parquet":
        pd.DataFrame({"lat": np.zeros(100_000)}).to_parquet(path)
    else:
        monkeypatch.setattr(_integrity, "allowance", lambda stored: 1000)
        path.write_bytes(grib(np.zeros(6)) * 30)
    with pytest.raises(ValueError, match="bytes can hold"):
        xda.open_obs(path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b'{"a": [{"t": 1}], "b": [{"t": 2}]}', "JSON, and holds several tables: 'a', 'b'"),
        (b'{"error": "not found"}', "JSON, and holds no table.*json_normalize"),
        (b'[{"id": 1, "data": [{"t": 1}]}]', "each record holds a table, in 'data'"),
        (b'[{"lat": 1, "lon"', "JSON, but cut off"),
        (b'{"type": "Feature", "geometry": {"type": "Polygon"}}', "GeoJSON of 'Polygon'"),
        (b'{"type": "FeatureCollection", "crs": "EPSG:3857"}', "another system"),
        (b"PAR1\0\0\0", "cut off or damaged"),
        (b"\x01\r\r\n001\r\r\nIEOX01 EUMP 201024\r\r\nBUFR\0\0\x20\x04", "damaged.*BUFR"),
        (b"BUFR\0\0\x20\x04" + bytes(20) + b"7777", "BUFR message at byte 0 do not add up"),
        (b"\xff\xffODA\x01", "ODB-2"),
        (pickle.dumps(RECORDS), "a pickle"),
    ],
)
def test_what_is_not_read_is_named(path, content, words):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=words):
        xda.open_obs(path)


@pytest.mark.parametrize(
    ("module", "extra"),
    [("pyarrow", "parquet"), ("openpyxl", "excel"), ("eccodes", "grib"), ("eccodes", "bufr")],
)
def test_a_missing_extra_is_named(path, monkeypatch, module, extra):
    workbook(path)
    starts = {"parquet": b"PAR1\0", "grib": b"GRIB\0\0\0\2", "bufr": b"BUFR\0\0\0\4"}
    path.write_bytes(starts.get(extra) or path.read_bytes())
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"xarray-assimilate\[{extra}\]"):
        xda.open_obs(path)


def encoded(handle, keys):
    for key, value in keys.items():
        (eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set)(handle, key, value)
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def grib(values, **keys):
    """A field at 50 and 49 degrees north, and at 0, 1 and 2 degrees east."""
    grid = {"Ni": 3, "Nj": 2, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    for end, lat, lon in (("First", 50, 0), ("Last", 49, 2)):
        grid[f"latitudeOf{end}GridPointInDegrees"] = lat
        grid[f"longitudeOf{end}GridPointInDegrees"] = lon
    start = {"dataDate": 20240301, "dataTime": 0, "bitmapPresent": 1, "missingValue": -1}
    handle = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
    return encoded(handle, grid | start | keys | {"values": np.array(values, float)})


def test_grib(path):
    path.write_bytes(
        grib([1, 2, 3, 4, -1, 9999], shortName="gh", level=300, step=6)
        + grib([1, 2, 3, 6, 5, 4], shortName="t", level=300, step=6, alternativeRowScanning=1)
        + grib([7] * 6, stepType="accum", shortName="tp", stepRange="6-12")
    )
    obs = xda.open_obs(path)
    assert [file.name for file in path.parent.iterdir()] == [path.name]
    t = obs.t.dropna("obs")
    assert_array_equal([t, t.lat, t.lon], [range(1, 7), [50] * 3 + [49] * 3, [0, 1, 2] * 2])
    assert (t.units, t.standard_name, t.pressure[0]) == ("K", "air_temperature", 300)
    assert_array_equal(t.time, np.datetime64("2024-03-01T06"))
    assert_allclose(obs.gh.dropna("obs"), [1, 2, 3, 4, 9999], atol=0.01)
    rain = obs.tp.dropna("obs")
    assert rain.cell_methods == "time: sum"
    assert_array_equal(rain.time_start, np.datetime64("2024-03-01T06"))
    assert_array_equal(rain.time_end, np.datetime64("2024-03-01T12"))


def bufr(category, descriptors, values, **header):
    """A message whose reports start with the station, the time and the position."""
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header |= {"dataCategory": category}
    header["unexpandedDescriptors"] = [301001, 301011, 301012, 301021, *descriptors]
    count = header.get("numberOfSubsets", 1)
    same = {"blockNumber": 3, "stationNumber": 5, "year": 2024, "month": 3, "day": 1, "hour": 11}
    same |= {"minute": 30, "latitude": 60.0, "longitude": -1.0}
    same = {key: [value] * count for key, value in same.items()}
    return encoded(handle, header | same | values | {"pack": 1})


@pytest.mark.parametrize("compressed", [0, 1])
def test_bufr_surface_reports_behind_a_bulletin_header(path, compressed):
    values = {
        "stationNumber": [5, 6, 7],
        "latitude": [60.0, 61.0, -90.0],
        "airTemperature": [280.5, eccodes.CODES_MISSING_DOUBLE, 282.5],
        "windDirection": [270, 0, 0],  # from the west, variable, and calm
        "windSpeed": [5.0, 2.0, 0.0],
    }
    message = bufr(0, [12101, 11001, 11002], values, numberOfSubsets=3, compressedData=compressed)
    path.write_bytes(b"\x01\r\r\n001\r\r\nISMD01 EGRR 011130\r\r\n" + message)
    obs = xda.open_obs(path)
    assert_allclose(obs.airTemperature, [280.5, np.nan, 282.5])
    assert_allclose(obs.windEastward, [5, np.nan, 0])
    assert obs.station.values.tolist() == ["03005", "03006", "03007"]
    assert_array_equal(obs.time, np.datetime64("2024-03-01T11:30"))


def test_a_bufr_sounding_drifts(path):
    values = {"timePeriod": [0, 600], "pressure": [1e5, 7e4], "latitudeDisplacement": [0.0, 0.25]}
    values |= {
        "airTemperature": [280.0, 260.0],
        "windDirection": [360, 180],
        "windSpeed": [3.0, 9.0],
    }
    sounding = bufr(
        2, [101000, 31002, 303054], values, inputExtendedDelayedDescriptorReplicationFactor=[2]
    )
    path.write_bytes(sounding + bufr(4, [12101], {}))
    with pytest.warns(xda.DataWarning, match=r"1 messages of the data categories \[4\]"):
        obs = xda.open_obs(path)
    found = [obs.pressure, obs.lat, obs.airTemperature, obs.windNorthward]
    assert_allclose(found, [[1e5, 7e4], [60, 60.25], [280, 260], [-3, 9]])
    assert obs.time[1] == np.datetime64("2024-03-01T11:40")
