"""Bad files and arguments get an error that names the file, the place and the cause."""

import gzip
import tracemalloc

import netCDF4
import numpy as np
import pytest
import xarray as xr
from obs_files import DAYS, LAT, LON, dart, netcdf, points

import xda

RECORD = ([1.5, 0], [1.0, 0.5, 10.0, 2], 5, [], "0 150000", 1.0)
YEAR = " 1" * 12


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b" \r\n\n", "empty"),
        (bytes(range(256)), "unknown"),
        (b"Dear colleague\n", "unknown"),
        (b"PK\x03\x04....", "cut off or damaged.*zip"),
        (b"<!DOCTYPE html><p>404", "web page"),
        (b"\x0c\0\0\0obs_sequence\x0c\0\0\0", "binary.*obs_sequence_tool"),
        (gzip.compress(b"lat,lon,t\n1,2,3\n", mtime=0)[:-6], "cut off"),
        ("lat,lon,t\n1,2,3\n".encode("utf-16")[:-1], "byte 32.*cut off"),
        (b"a,b\n1,2\n", "rename="),
        (b"lat,lon,t\n", "no rows.*line 1"),
        (b'time,lat,lon,t\n2024-01-01,1.5,2.5,"+0260,1"\n', "line 2.*value and its flag"),
        (b"lat,lon,t\n1,2,3\n4,5", "line 3.*cut off"),
        (b"lat,lon,t\n1,2,3\n\n4,5,6,5\n1,2,3\n", "line 4 has 4 cells"),
        (b"lat,lon,t\n1,2,3,4\n1,2\n", "line 2 has 4 cells"),
        (b'lat,lon,t,s\n1,2,3,"a\n4,5,6,b\n', "line 3.*quotation"),
        (b"lat,lon,t\n1,2,3\n4,5,warm\n", "line 3, column 't': 'warm'.*missing="),
        (b"time,t\n2024-01-01,1\n2024-02-30,2\n", "line 3.*'2024-02-30' is not a date"),
        (b"time,t\n2024-01-01 10:00 EST,1\n", "line 2.*offset"),
        (b"time,t\n2024-01-01,1\ntoday,2\n", "line 3.*'today' is not a date"),
        (b"date,t\n13/01/2024,1\n01/13/2024,2\n", "line 3.*dayfirst"),
        (b"year,month,day,t\n2023,2,29,1\n", "line 2.*day 29"),
        (f"1990 1992\n1990{YEAR}\n1991{YEAR}\n".encode(), "1990 to 1992.*line 3.*cut off"),
        (f"1990 1991\n1990{YEAR}\n1991 1 1\n".encode(), "line 3 has 2 values"),
        (dart([RECORD]).replace("num_obs: 1 ", "num_obs: 9000000000 ").encode(), "claims 9,000"),
        (dart([RECORD]).replace("num_copies: 1", "num_copies: 900000000").encode(), "line 7"),
        (dart([RECORD]).replace("kind\n5", "kind\n99").encode(), "observation 1.*type 99"),
        (dart([RECORD]).replace("1.5", "1.x").encode(), "observation 1, line 12.*1.x"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_content(tmp_path, content, cause):
    (tmp_path / "bad.dat").write_bytes(content)
    with pytest.raises(ValueError, match=f"bad.dat: .*{cause}"):
        xda.open_obs(tmp_path / "bad.dat")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [None, "obs"])
def test_netcdf_cut_anywhere(tmp_path, form, unlimited):
    path = points(tmp_path / "cut.nc", form, unlimited, t=([1.0, 2, 3, 4],))
    whole = path.read_bytes()
    for length in np.linspace(8, len(whole) - 1, 40).astype(int):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"cut.nc: .*cut off.* at byte \d"):
            xda.open_obs(path)


def test_damage_inside_a_variable(tmp_path):
    ds = xr.Dataset({"t": ("time", np.random.default_rng(0).normal(size=20_000))})
    ds = ds.assign_coords(time=np.arange(20_000, dtype=np.int16))
    ds.to_netcdf(tmp_path / "a.nc", encoding={"t": {"zlib": True}, "time": {"zlib": True}})
    data = bytearray((tmp_path / "a.nc").read_bytes())
    data[len(data) // 2 : len(data) // 2 + 100] = bytes(100)
    (tmp_path / "a.nc").write_bytes(data)
    with pytest.raises(ValueError, match=r"a.nc: the values of 't' are damaged"):
        xda.open_obs(tmp_path / "a.nc")


def test_dart_cut_at_any_line(tmp_path):
    lines = dart([RECORD] * 2).splitlines(keepends=True)
    for count in range(1, len(lines)):
        (tmp_path / "cut").write_text("".join(lines[:count]))
        with pytest.raises(ValueError, match=r"line \d+.*cut off"):
            xda.open_obs(tmp_path / "cut")


def refused_without_memory(path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{path.name}: .*{cause}"):
            xda.open_obs(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_classic_header_that_claims_two_billion_records(tmp_path):
    path = points(tmp_path / "a.nc", "NETCDF3_CLASSIC", "obs")
    path.write_bytes(b"CDF\x01" + (2 * 10**9).to_bytes(4, "big") + path.read_bytes()[8:])
    refused_without_memory(path, "header claims")


def test_a_dimension_that_was_never_written(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 10**9)
        file.createVariable("time", "f8", "time", chunksizes=[1000])
    refused_without_memory(tmp_path / "a.nc", "'time'.*8,000,000,000 bytes")


@pytest.mark.parametrize(
    ("link", "cause"),
    [
        (("s", [2, 10**12], {"sample_dimension": "o"}), "add up to 1,000,000,000,002"),
        (("s", [1, 1], {"sample_dimension": "o"}), "does not add up.*2 of the 3"),
        (("s", [4, -1], {"sample_dimension": "o"}), "entry 1: -1 is not a count"),
        (("s", [2, 2], {"sample_dimension": "nothing"}), "add up to 4"),
        (("o", [0, 1, 2], {"instance_dimension": "s"}), "entry 2: the index 2"),
        (("o", [0, 1, 2], {"instance_dimension": "o"}), "second ragged layout"),
    ],
)
def test_ragged_arrays_that_do_not_add_up(tmp_path, link, cause):
    variables = {"lat": ("s", [1.0, 2], LAT), "lon": ("s", [1.0, 2], LON), "link": link}
    variables |= {"time": ("o", [0, 1, 2], DAYS), "t": ("o", [1.0, 2, 3])}
    refused_without_memory(netcdf(tmp_path / "a.nc", variables), cause)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"rename": {"TEMP": "x"}}, ValueError, "'TEMP'.*Choose from 'a', 'b'"),
        ({"rename": {"a": "b"}}, ValueError, "'b' to two variables"),
        ({"rename": ["a"]}, TypeError, "rename must be a dict"),
        ({"flags": []}, ValueError, "flags is empty"),
        ({"flags": [None]}, TypeError, "flags must hold"),
        ({"encoding": "klingon"}, ValueError, "encoding='klingon'"),
        ({"decimal": ";"}, ValueError, "decimal must be"),
        ({"dayfirst": "yes"}, TypeError, "dayfirst must be"),
    ],
)
def test_bad_arguments(tmp_path, options, error, cause):
    path = points(tmp_path / "a.nc", a=([1.0] * 4,), b=([2.0] * 4,))
    with pytest.raises(error, match=cause):
        xda.open_obs(path, **options)


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"No file matches .*\*.nc"):
        xda.open_obs(tmp_path / "*.nc")
    with pytest.raises(ValueError, match="For a folder"):
        xda.open_obs(tmp_path)
    with pytest.raises(TypeError, match="path must be"):
        xda.open_obs(3)
