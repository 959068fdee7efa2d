"""Spellings and layouts that must not move an observation in place or time unremarked."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from obs_files import reasons

import xda

DAYS = {"units": "days since 2020-01-01"}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "obs"
        if isinstance(content, str):
            path.write_bytes(content.encode())
        else:
            xr.Dataset(content).to_netcdf(path)
        return xda.open_obs(path, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "Lat (S),Lon (W),t\n54.5,7.25,3",
        "Lat (South),Lon (West),t\n54.5,7.25,3",
        "Lat_S,Lon_W,t\n54.5,7.25,3",
        "Latitude °S,Longitude °W,t\n54.5,7.25,3",
        "lat,NS,lon,EW,t\n54.5,S,7.25,W,3",
        "lat,lon,t\n54°30'S,7° 15' 0'' W,3",
        "lat,lon,t\n-54 30.0,-7 15.0,3",
        '"#",lat,lon,t\n1,-54.5,-7.25,3',
    ],
)
def test_positions_south_and_west(read, text):
    obs = read(text)
    assert (obs.lat.item(), obs.lon.item(), obs.t.item()) == (-54.5, -7.25, 3)


def test_degrees_west_in_netcdf(read):
    def at(lon):
        west = ("o", [lon], {"units": "degrees_west"})
        return read({"t": ("o", [1.0]), "lat": ("o", [1.0]), "lon": west}).lon.item()

    assert at(100.0) == -100
    with pytest.warns(UserWarning, match="signs are kept"):
        assert at(-100.0) == -100


@pytest.mark.parametrize(
    ("column", "cell", "expected"),
    [
        ("time", "0030", "01T00:30"),
        ("time", "001500", "01T00:15"),
        ("time", "0.25", "01T06:00"),
        ("time", "6", "01T06:00"),
        ("time", "24:00", "02T00:00"),
        ("time (s)", "1200", "01T00:20"),
        ("timestamp", "2020-01-01 05:00", "01T05:00"),
    ],
)
def test_times_of_day(read, column, cell, expected):
    obs = read(f"date,{column},lat,lon,t\n2020-01-01,{cell},1,2,3\n")
    assert obs.time.values[0] == np.datetime64(f"2020-01-{expected}")


@pytest.mark.parametrize("zone", ["-6:00", "-6", "-600", "-0600", "-06:00", "UTC-6"])
def test_a_time_zone_in_cf_units(read, zone):
    units = {"units": f"hours since 2020-01-01 00:00:00 {zone}"}
    obs = read({"t": ("time", [1.0]), "time": ("time", [1.0], units)})
    assert obs.time.values[0] == np.datetime64("2020-01-01T07:00")


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        ("lat,lon,t\n1,2,3\n1,3,999.0", "missing=999", {"missing": 999}),
        ("lat,lon,t\n1,2,3\n1,3,-32768", "missing=-32768", {"missing": -32768}),
        ("lat,lon,t,t_qc\n1,2,3,G\n1,3,4,X", "'X' have no known meaning", {"flags": "G"}),
    ],
)
def test_doubtful_values_are_kept_with_a_warning(read, text, message, remedy):
    with pytest.warns(UserWarning, match=message):
        assert read(text).t.count() == 2
    assert_array_equal(read(text, **remedy).t, [3, np.nan])


def test_a_column_of_time_zones_is_remarked(read):
    with pytest.warns(UserWarning, match="tz_cd"):
        read("datetime,tz_cd,t\n2020-01-01 00:00,EST,3")


@pytest.mark.parametrize("heading", ["Temp °F", "Temp, °F", "Temp°F"])
def test_degrees_in_a_heading_without_brackets(read, heading):
    assert read(f"lat;lon;{heading}\n1;2;3").Temp.units == "°F"


def test_woce_flags(read):
    obs = read("lat,lon,CTDTMP,CTDTMP_FLAG_W\n1,2,10,2\n1,2,11,4")
    assert_array_equal(obs.CTDTMP, [10, np.nan])


@pytest.mark.parametrize("lat", [[5.0], [5.0, 6.0]])
def test_oceansites_positions_on_dimensions_of_their_own(read, lat):
    obs = read(
        {
            "TEMP": (("TIME", "DEPTH"), [[1.0, 2], [3, 4]]),
            "DEPTH": [1.0, 20],
            "TIME": ("TIME", [0.0, 1], DAYS),
            "LATITUDE": lat,
            "LONGITUDE": lat,
            "POSITION_QC": ("POSITION", np.int8([1, 4][: len(lat)])),
        }
    )
    assert_array_equal(obs.lat, [5, 5, lat[-1], lat[-1]])
    assert obs.TEMP.count() == 4 // len(lat)


def test_a_position_that_fits_no_value_is_named(read):
    obs = read({"t": ("time", [1.0, 2]), "time": ("time", [0.0, 1], DAYS), "lat": [1.0, 2, 3]})
    assert obs.attrs["variables_not_read"] == "lat"


def test_world_ocean_database_casts(read):
    flags = {"flag_values": np.int8([0, 1]), "flag_meanings": "accepted inversion"}
    variables = {
        "z": ("z_obs", [1.0, 2, 30, 40, 50], {"positive": "down", "units": "m"}),
        "z_row_size": ("casts", [2, 3], {"sample_dimension": "z_obs"}),
        "S": ("S_obs", [35.0, 36, 37], {"coordinates": "lat lon z"}),
        "S_WODflag": ("S_obs", np.int8([0, 1, 0]), flags),
        "S_row_size": ("casts", [0, 3], {"sample_dimension": "S_obs"}),
        "lat": ("casts", [1.0, 2]),
        "lon": ("casts", [1.0, 2]),
    }
    obs = read(variables)
    assert_array_equal([obs.z, obs.lat], [[30, 40, 50], [2, 2, 2]])
    assert_array_equal(obs.S, [35, np.nan, 37])
    with pytest.raises(ValueError, match="does not add up"):
        read(variables | {"S_row_size": ("casts", [1, 2], {"sample_dimension": "S_obs"})})


def test_ghrsst_pixels_have_their_own_times(read):
    swath = ("time", "nj", "ni")
    obs = read(
        {
            "sea_surface_temperature": (swath, [[[290.0, 291]]]),
            "sst_dtime": (swath, [[[0.0, 7200]]]),
            "time": ("time", [0.0], DAYS),
            "lat": (swath[1:], [[1.0, 1]]),
            "lon": (swath[1:], [[1.0, 2]]),
        }
    )
    assert_array_equal(obs.time.dt.hour, [0, 2])


def test_duplicates_are_found_by_coordinates_that_the_first_rows_do_not_need(read):
    count = 10_000
    time, lat = np.arange(count) // 2 * 1.0, np.arange(count) // 2 % 80 * 1.0
    depth = np.arange(count) % 2 * 10.0
    time[-2:], depth[-2:], lat[-2:] = 0, 0, [0, 1]
    places = {
        "time": ("o", time, DAYS),
        "lat": ("o", lat),
        "lon": ("o", lat),
        "depth": ("o", depth),
    }
    obs = read(places | {"t": ("o", np.ones(count))})
    assert_allclose(np.flatnonzero(obs.t.isnull()), [count - 2])
    assert "duplicate" in reasons(obs, "t")
