"""Every NetCDF layout, values and flags, on files written from the specifications."""

import gzip

import cftime
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from obs_files import DAYS, DEPTH, LAT, LON, chars, netcdf, points, reasons

import xda

nan = np.nan
COUNT, INDEX = {"sample_dimension": "o"}, {"instance_dimension": "s"}
STATIONS = {"lat": ("s", [10.0, 20], LAT), "lon": ("s", [1.0, 2], LON)}
# Expected rows: value, day, latitude, and depth where there is one.
SERIES = [(1, 0, 10), (2, 1, 10), (3, 1, 20)]
TRACKS = [(1, 0, 10), (2, 1, 11), (3, 1, 20)]
PROFILES = [(1, 0, 10, 5), (2, 0, 10, 50), (3, 1, 20, 5)]
NESTED = [(1, 0, 10, 5), (2, 0, 10, 50), (3, 1, 20, 5), (4, 2, 10, 50)]
PADDED = [[1, 2], [3, nan]]
CASTS = {**STATIONS, "time": ("s", [0.0, 1], DAYS)}
TWO_LEVEL = {
    "time": ("p", [0.0, 1, 2], DAYS),
    "which": ("p", [0, 1, 0], INDEX),
    "count": ("p", [2, 1, 1], COUNT),
    "z": ("o", [5.0, 50, 5, 50], DEPTH),
    "t": ("o", [1.0, 2, 3, 4]),
}


def track(dims, lat, time, values):
    lat = np.array(lat, float)
    place = {"lat": (dims, lat, LAT), "lon": (dims, lat / 10, LON), "time": (dims, time, DAYS)}
    return place | {"t": (dims, values)}


LAYOUTS = {
    "point": (track("o", [10, 11, 20], [0, 1, 1], [1.0, 2, 3]), TRACKS),
    "single series": (
        {"lat": ("", 10.0, LAT), "lon": ("", 1.0, LON), "time": ("time", [0, 1], DAYS)}
        | {"t": ("time", [1.0, 2])},
        SERIES[:2],
    ),
    "orthogonal series": (
        STATIONS | {"time": ("time", [0, 1], DAYS), "t": ("time s", [[1, nan], [2, 3]])},
        SERIES,
    ),
    "padded series": (
        STATIONS | {"time": ("s o", [[0, 1], [1, nan]], DAYS), "t": ("s o", PADDED)},
        SERIES,
    ),
    "contiguous series": (
        STATIONS
        | {"n": ("s", [2, 1], COUNT), "time": ("o", [0, 1, 1], DAYS), "t": ("o", [1.0, 2, 3])},
        SERIES,
    ),
    "contiguous series with reserved space": (
        STATIONS
        | {"n": ("s", [2, 1], COUNT), "time": ("o", [0, 1, 1, nan], DAYS)}
        | {"t": ("o", [1, 2, 3, nan])},
        SERIES,
    ),
    "indexed series": (
        STATIONS
        | {"i": ("o", [0, 1, 0], INDEX), "time": ("o", [0, 1, 1], DAYS), "t": ("o", [1.0, 3, 2])},
        SERIES,
    ),
    "orthogonal profiles": (CASTS | {"z": ("z", [5.0, 50], DEPTH), "t": ("s z", PADDED)}, PROFILES),
    "padded profiles": (
        CASTS | {"z": ("s o", [[5, 50], [5, nan]], DEPTH), "t": ("s o", PADDED)},
        PROFILES,
    ),
    "contiguous profiles": (
        CASTS | {"n": ("s", [2, 1], COUNT), "z": ("o", [5, 50, 5], DEPTH), "t": ("o", [1.0, 2, 3])},
        PROFILES,
    ),
    "indexed profiles": (
        CASTS
        | {"i": ("o", [1, 0, 0], INDEX), "z": ("o", [5, 5, 50], DEPTH), "t": ("o", [3.0, 1, 2])},
        PROFILES,
    ),
    "padded tracks": (track("s o", [[10, 11], [20, nan]], [[0, 1], [1, nan]], PADDED), TRACKS),
    "contiguous tracks": (
        track("o", [10, 11, 20], [0, 1, 1], [1.0, 2, 3]) | {"n": ("s", [2, 1], COUNT)},
        TRACKS,
    ),
    "tracks with the wrong sample dimension": (
        track("o", [10, 11, 20], [0, 1, 1], [1.0, 2, 3])
        | {"n": ("s", [2, 1], {"sample_dimension": "s"})},
        TRACKS,
    ),
    "indexed tracks": (
        track("o", [10, 20, 11], [0, 1, 1], [1.0, 3, 2])
        | {"i": ("o", [0, 1, 0], INDEX), "name": ("s", ["a", "b"], {"cf_role": "trajectory_id"})},
        TRACKS,
    ),
    "padded series of profiles": (
        STATIONS
        | {"time": ("s p", [[0, 2], [1, nan]], DAYS), "z": ("z", [5.0, 50], DEPTH)}
        | {"t": ("s p z", [[[1, 2], [nan, 4]], [[3, nan], [nan, nan]]])},
        NESTED,
    ),
    "ragged series of profiles": (STATIONS | TWO_LEVEL, NESTED),
    "ragged tracks of profiles": (
        {"lat": ("p", [10.0, 20, 10], LAT), "lon": ("p", [1.0, 2, 1], LON)}
        | {"name": ("s", [7, 8], {"cf_role": "trajectory_id"})}
        | TWO_LEVEL,
        NESTED,
    ),
    "grid": (
        {"time": ("time", [0, 1], DAYS), "y": ("y", [10.0, 20], LAT), "x": ("x", [1.0], LON)}
        | {"t": ("time y x", [[[1], [nan]], [[2], [3]]])},
        SERIES,
    ),
    "curvilinear grid": (
        {"time": ("", 1, DAYS), "nav_lat": ("j i", [[10.0, 11], [20, 21]])}
        | {"nav_lon": ("j i", [[1.0, 2], [1, 2]]), "t": ("j i", PADDED)},
        [(1, 1, 10), (2, 1, 11), (3, 1, 20)],
    ),
    "no convention": (
        {"Latitude": ("r", [10.0, 11, 20]), "LONG": ("r", [1.0, 2, 3]), "t": ("r", [1.0, 2, 3])}
        | {"time": ("r n", chars([f"2020 01 0{day} 00:00 UTC" for day in (1, 2, 2)]))},
        TRACKS,
    ),
    "swath in groups": (
        {"navigation/lat": ("j i", [[10.0, 11], [20, 21]]), "time": ("j", [0, 1], DAYS)}
        | {"navigation/lon": ("j i", [[1.0, 2], [1, 2]]), "geophysical/t": ("j i", PADDED)},
        [(1, 0, 10), (2, 0, 11), (3, 1, 20)],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    variables, expected = LAYOUTS[layout]
    obs = xda.open_obs(netcdf(tmp_path / "file.any", variables)).sortby("t")
    days = (obs.time - np.datetime64("2020-01-01")) / np.timedelta64(1, "D")
    found = [obs.t, days, obs.lat, *([obs.z] if "z" in variables else [])]
    assert_allclose(np.transpose(found), expected)
    assert list(obs.sizes) == ["obs"]
    assert list(obs.data_vars) == ["t", "t_status"]


def test_stations_lend_their_names_and_properties(tmp_path):
    extra = {"name": ("s n", chars(["Kiel ", "Brest"])), "mast": ("s", [2.0, 10])}
    obs = xda.open_obs(netcdf(tmp_path / "a.nc", LAYOUTS["indexed series"][0] | extra))
    assert obs.name.values.tolist() == ["Kiel", "Brest", "Kiel"]
    assert obs.coords["mast"].values.tolist() == [2, 10, 2]


def test_surface_values_beside_profiles(tmp_path):
    variables = LAYOUTS["contiguous profiles"][0] | {"wind": ("s", [7.0, 8])}
    obs = xda.open_obs(netcdf(tmp_path / "a.nc", variables, featureType="profile"))
    assert_allclose(obs.wind, [nan, nan, nan, 7, 8])
    assert_allclose(obs.z, [5, 50, 5, nan, nan])


def test_a_variable_that_cannot_be_placed_is_named(tmp_path):
    variables = LAYOUTS["point"][0] | {"gain": ("channel", [1.0, 2])}
    assert xda.open_obs(netcdf(tmp_path / "a.nc", variables)).variables_not_read == "gain"


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        ([1.0, -5, 3, 4], {"_FillValue": -5.0}, [1, nan, 3, 4]),
        ([1.0, -5, -6, 4], {"missing_value": [-5.0, -6]}, [1, nan, nan, 4]),
        (np.float32([1, -99.9, 3, 4]), {"missing_value": "-99.9"}, [1, nan, 3, 4]),
        (np.float32([1, 9.96921e36, np.inf, 4]), {}, [1, nan, nan, 4]),
        (np.int16([1, -32767, 3, 4]), {}, [1, nan, 3, 4]),
        ([1.0, 2, 3, 4], {"valid_min": 2.0, "valid_max": 3.0}, [nan, 2, 3, nan]),
        (
            np.int16([0, 100, 5000, -1]),
            {"scale_factor": 0.01, "add_offset": 273.0, "_FillValue": -1}
            | {"valid_range": np.int16([0, 4000])},
            [273, 274, nan, nan],
        ),
        (
            np.int16([0, 100, 5000, 7]),
            {"scale_factor": 0.01, "add_offset": 273.0, "valid_range": [270.0, 310]},
            [273, 274, nan, 273.07],
        ),
        (np.int8([1, -56, -1, 4]), {"_Unsigned": "true", "_FillValue": -1}, [1, 200, nan, 4]),
    ],
)
def test_values(tmp_path, stored, attrs, expected):
    assert_allclose(xda.open_obs(points(tmp_path / "a.nc", t=(stored, attrs))).t, expected)


def test_a_fill_value_that_only_other_variables_declare(tmp_path):
    values = [1.0, -9999, 3, 40]
    path = points(
        tmp_path / "a.nc", a=(values, {"_FillValue": -9999}), b=(values, {"valid_max": 9})
    )
    expected = ["accepted", "missing", "accepted", "outside_valid_range"]
    assert reasons(xda.open_obs(path), "b") == expected


QARTOD = {"flag_values": [1, 2, 3, 4], "flag_meanings": "pass not_evaluated suspect fail"}


@pytest.mark.parametrize(
    ("name", "codes", "attrs", "flags", "kept"),
    [
        ("check", [1, 2, 3, 4], QARTOD, None, [1, 2]),
        ("check", [1, 2, 3, 4], QARTOD, [1, 3], [1, 3]),
        ("check", [1, 2, 3, 4], QARTOD, "pass", [1]),
        ("check", [1, 2, 3, 4], QARTOD, "all", [1, 2, 3, 4]),
        ("check", [0, 1, 0, 1], {"flag_values": [0, 1], "flag_meanings": "good bad"}, None, [1, 3]),
        ("check", [0, 1, 2, 3], {"flag_masks": [1, 2], "flag_meanings": "ok fail"}, None, [1, 2]),
        ("T_QC", np.array(list("1429"), "S1"), {}, None, [1, 3]),
        (
            "quality_level",
            [2, 3, 4, 5],
            {"flag_values": [2, 3, 4, 5]}
            | {"flag_meanings": "worst_quality low_quality acceptable_quality best_quality"},
            None,
            [3, 4],
        ),
    ],
)
def test_flags(tmp_path, name, codes, attrs, flags, kept):
    values = ([1.0, 2, 3, 4], {"ancillary_variables": "check"})
    obs = xda.open_obs(points(tmp_path / "a.nc", t=values, **{name: (codes, attrs)}), flags=flags)
    assert obs.t.dropna("obs").values.tolist() == kept
    assert reasons(obs, "t").count("quality_flag") == 4 - len(kept)
    assert name not in obs


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("t_error", {}, 4),
        ("t_error_variance", {"units": "K2"}, 2),
        ("t_uncertainty", {"units": "mK"}, 0.004),
        ("spread", {"standard_name": "air_temperature standard_error", "units": "K"}, 4),
    ],
)
def test_errors_become_standard_deviations(tmp_path, name, attrs, expected):
    values = ([1.0, 2, 3, 4], {"units": "degC", "standard_name": "air_temperature"})
    path = points(tmp_path / "a.nc", t=values, **{name: ([4.0, 4, 4, -1], attrs)})
    obs = xda.open_obs(path, rename={"t": "tas"})
    assert list(obs.data_vars) == ["tas", "tas_error", "tas_status"]
    assert_allclose(obs.tas_error, [expected] * 3 + [nan])


@pytest.mark.parametrize(
    ("units", "calendar"),
    [
        ("hours since 1-1-1 00:00:0.0", "standard"),
        ("seconds since 1981-01-01T06:00:00+02:00", "gregorian"),
        ("days since 1950-01-01 00:00:00 UTC", "proleptic_gregorian"),
        ("days since 1850-01-01", "360_day"),
        ("minutes since 2000-01-01", "noleap"),
    ],
)
def test_times_agree_with_cftime(tmp_path, units, calendar):
    dates = [cftime.datetime(2020, month, 28, 6, calendar=calendar) for month in (1, 2, 3)]
    numbers = np.append(cftime.date2num(dates, units, calendar), nan)
    path = points(
        tmp_path / "a.nc", time=(numbers, {"units": units, "calendar": calendar}), t=([1.0] * 4,)
    )
    obs = xda.open_obs(path)
    assert [str(time)[:16].replace("T", " ") for time in obs.time.values[:3]] == [
        str(date)[:16] for date in dates
    ]
    assert reasons(obs, "t")[3] == "no_time"


def test_months_since(tmp_path):
    time = ([0, 1, 13, 13.5], {"units": "months since 1960-01-01"})
    times = xda.open_obs(points(tmp_path / "a.nc", time=time)).time
    assert_array_equal(times, np.array(["1960-01", "1960-02", "1961-02", "1961-02-15"], "M8[D]"))


def argo(path, **changes):
    def levels(values):
        return ("N_PROF N_LEVELS", np.float32(values), {"_FillValue": 99999.0})

    def flags(*words):
        return ("N_PROF N_LEVELS", chars(words))

    variables = {
        "DATA_MODE": ("N_PROF", chars("RDAD")),
        "JULD": ("N_PROF", [0.0, 1, 2, 3], {"units": "days since 1950-01-01 00:00:00 UTC"}),
        "JULD_QC": ("N_PROF", chars("1814")),
        "LATITUDE": ("N_PROF", [1.0, 2, 3, 4]),
        "LONGITUDE": ("N_PROF", [1.0, 2, 3, 4]),
        "POSITION_QC": ("N_PROF", chars("1141")),
        "PRES": levels([[5, 10, 99999], [5, 10, 15], [5, 99999, 99999], [5, 99999, 99999]]),
        "PRES_QC": flags("11 ", "111", "1  ", "1  "),
        "PRES_ADJUSTED": levels([[99999] * 3, [6, 11, 16], [6, 99999, 99999], [6, 99999, 99999]]),
        "PRES_ADJUSTED_QC": flags("   ", "114", "1  ", "1  "),
        "TEMP": levels([[1, 2, 99999], [3, 4, 5], [6, 99999, 99999], [7, 99999, 99999]]),
        "TEMP_QC": flags("13 ", "411", "1  ", "1  "),
        "TEMP_ADJUSTED": levels(
            [[99999] * 3, [30, 99999, 50], [60] + [99999] * 2, [70] + [99999] * 2]
        ),
        "TEMP_ADJUSTED_QC": flags("   ", "241", "1  ", "1  "),
        "TEMP_ADJUSTED_ERROR": levels([[99999] * 3] + [[0.5] * 3] * 3),
    }
    return netcdf(path, variables | changes, "NETCDF3_CLASSIC")


def test_argo_follows_data_mode_and_flags(tmp_path):
    obs = xda.open_obs(argo(tmp_path / "a.nc"))
    assert_allclose(obs.TEMP, [1, nan, 30, nan, nan, nan, nan])
    assert_allclose(obs.PRES, [5, 10, 6, 11, 16, 6, 6])
    assert_allclose(obs.TEMP_error[:3], [nan, nan, 0.5])
    assert reasons(obs, "TEMP")[3:] == ["quality_flag", *["position_flag"] * 2, "time_flag"]
    assert (obs.PRES.standard_name, obs.PRES.positive) == ("sea_water_pressure", "down")


def test_choosing_argo_flags_keeps_estimated_times(tmp_path):
    obs = xda.open_obs(argo(tmp_path / "a.nc"), flags=[2, 3])
    assert obs.TEMP.dropna("obs").values.tolist() == [2, 30]


def test_argo_modes_by_parameter(tmp_path):
    path = argo(
        tmp_path / "a.nc",
        STATION_PARAMETERS=("N_PROF N_PARAM STRING4", chars([["PRES", "TEMP"]] * 4)),
        PARAMETER_DATA_MODE=("N_PROF N_PARAM", chars(["RR", "DR", "AA", "DD"])),
    )
    obs = xda.open_obs(path).isel(obs=3)
    assert (obs.TEMP, obs.PRES) == (4, 11)


IODA_TIMES = {
    "offsets": ("time", [-1.0, 0, 1.5], {}),
    "text": ("datetime", [f"2018-04-15T{t}:00Z" for t in ("05:00", "06:00", "07:30")], {}),
    "epoch": ("dateTime", [-3600, 0, 5400], {"units": "seconds since 2018-04-15T06:00:00Z"}),
}


@pytest.mark.parametrize(
    ("spelling", "time"),
    [("{1}@{0}", "offsets"), ("{1}@{0}", "text"), ("{0}/{1}", "text"), ("{0}/{1}", "epoch")],
)
def test_ioda_layouts(tmp_path, spelling, time):
    columns = {
        ("MetaData", IODA_TIMES[time][0]): IODA_TIMES[time][1:],
        ("MetaData", "latitude"): ([1.0, 2, 3],),
        ("MetaData", "longitude"): ([4.0, 5, 6],),
        ("MetaData", "height"): ([9.0, 9, 9],),
        ("MetaData", "pressure"): ([5e4, 7e4, 9e4],),
        ("ObsValue", "airTemperature"): ([250, 260, -3.3687953e38], {"units": "K"}),
        ("ObsError", "airTemperature"): ([1.0, 2, 3],),
        ("PreQC", "airTemperature"): ([2, 9, 0],),
    }
    variables = {spelling.format(*key): ("Location", *rest) for key, rest in columns.items()}
    obs = xda.open_obs(netcdf(tmp_path / "a.nc", variables, date_time=2018041506))
    assert reasons(obs, "airTemperature") == ["accepted", "quality_flag", "missing"]
    assert (obs.airTemperature[0], obs.airTemperature_error[1]) == (250, 2)
    assert list(obs.coords) == ["time", "lat", "lon", "pressure"]
    assert obs.pressure.units == "Pa"
    assert obs.time[2] == np.datetime64("2018-04-15T07:30")


def test_ioda_channels(tmp_path):
    variables = {
        "Channel": ("Channel", [7, 9]),
        "MetaData/latitude": ("Location", [1.0, 2]),
        "MetaData/longitude": ("Location", [1.0, 2]),
        "ObsValue/tb": ("Location Channel", [[200.0, 210], [220, 230]]),
        "PreQC/tb": ("Location Channel", [[0, 0], [0, 0]]),
        "EffectiveQC/tb": ("Location Channel", [[0, 1], [0, 0]]),
    }
    obs = xda.open_obs(netcdf(tmp_path / "a.nc", variables))
    assert_allclose([obs.tb_7, obs.tb_9], [[200, 220], [nan, 230]])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [None, "obs"])
def test_classic_formats_also_gzipped(tmp_path, form, unlimited):
    path = points(tmp_path / "a.nc", form, unlimited, t=(np.int16([1, 2, 3, 4]), {"units": "K"}))
    (tmp_path / "b").write_bytes(gzip.compress(path.read_bytes()))
    assert_allclose(xda.open_obs(path).t, [1, 2, 3, 4])
    xr.testing.assert_identical(xda.open_obs(tmp_path / "b"), xda.open_obs(path))


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("writer", ["to_netcdf", "to_zarr"])
def test_a_saved_result_reads_back_the_same(tmp_path, writer):
    if writer == "to_zarr":
        pytest.importorskip("zarr")
    obs = xda.open_obs(argo(tmp_path / "a.nc"))
    getattr(obs, writer)(tmp_path / "saved")
    xr.testing.assert_equal(xda.open_obs(tmp_path / "saved"), obs)


def test_dates_before_the_calendar_reform_keep_their_names(tmp_path):
    time = [0.5, 14.0, 365.0, 366.0], {"units": "days since 0049-12-18", "calendar": "standard"}
    found = xda.open_obs(points(tmp_path / "a.nc", t=([1.0, 2, 3, 4],), time=time)).time.values
    expected = ["0049-12-18T12", "0050-01-01T00", "0050-12-18T00", "0050-12-19T00"]
    assert np.datetime_as_string(found, "h").tolist() == expected
