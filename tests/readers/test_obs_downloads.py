"""Small tables in the layouts of common providers, and one table in many layouts."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from obs_files import opened, vertical

import xda

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

nan = np.nan

DOWNLOADS = {
    "NDBC": (
        "#YY MM DD hh mm WDIR GST PRES\n#yr mo dy hr mn degT m/s hPa\n"
        "2019 08 01 00 00 99 99.0 999.0\n2019 08 01 00 10 999 4.0 9999.0\n"
        "2019 08 01 00 20 10 5.0 1001.0\n",
        {"WDIR": [99, nan, 10], "GST": [nan, 4, 5], "PRES": [999, nan, 1001]},
        "2019-08-01",
    ),
    "ISD": (
        "STATION,DATE,LATITUDE,LONGITUDE,WND,TMP,AA1\n"
        '1,2019-01-03T22:00:00,-32.5,151.1,"120,1,N,0046,1","-0015,5","01,0000,9,1"\n'
        '1,2019-01-03T23:00:00,-32.5,151.1,"999,9,C,0000,1","+0260,3",\n',
        {"TMP": [-1.5, nan], "WND_speed": [4.6, 0], "WND_direction": [120, nan]},
        "2019-01-03T22",
    ),
    "WHP": (
        "CTD,20000817\nNUMBER_HEADERS = 6\nDATE = 19910901\nTIME = 0037\nLATITUDE = -17.5\n"
        "LONGITUDE = -150.5\nDEPTH = 3596\nCTDPRS,CTDPRS_FLAG_W,CTDTMP,CTDTMP_FLAG_W\n"
        "DBAR,,ITS-90,\n1.0,2,26.5,2\n3.0,2,26.4,4\nEND_DATA\n",
        {"CTDTMP": [26.5, nan], "CTDPRS": [1, 3], "lat": -17.5, "lon": -150.5},
        "1991-09-01T00:37",
    ),
    "ODV": (
        "//a remark\nCruise\tStation\tType\tyyyy-mm-ddThh:mm:ss.sss\tLongitude [degrees_east]\t"
        "Latitude [degrees_north]\tBot. Depth [m]\tDepth [m]\tQF\tT [Celsius degree]\tQF\n"
        "A\t1\tC\t2006-05-24T14:28\t1\t2\t900\t5\t0\t16\t0\n" + "\t" * 7 + "10\t0\t15\t8\n"
        "A\t2\tC\t2006-05-25T14:28\t3\t4\t800\t5\t0\t17\t1\n",
        {"T": [16, nan, 17], "Depth": [5, 10, 5], "lat": [2, 2, 4]},
        "2006-05-24T14:28",
    ),
    "AERONET": (
        "AERONET Version 3;\nDate(dd:mm:yyyy),Time(hh:mm:ss),AOD_500nm,AOD_Empty,AOD_Empty,"
        "Site_Latitude(Degrees),Site_Longitude(Degrees),Last_Date_Processed\n"
        "01:06:2000,16:25:37,0.1,-999.,-999.,19.5,-99.9,21:08:2018\n",
        {"AOD_500nm": [0.1], "AOD_Empty_2": [nan], "lon": -99.9},
        "2000-06-01T16:25:37",
    ),
    "USGS": (
        "# a remark\nagency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\t1_00060_cd\n"
        "5s\t15s\t20d\t6s\t14n\t10s\nUSGS\t01491000\t2020-02-14 00:00\tEST\t974\tA\n"
        "USGS\t01491000\t2020-02-14 00:15\tEST\tIce\tP\n",
        {"1_00060": [974, nan]},
        "2020-02-14T05",
    ),
    "Canadian tide gauge": (
        "Station_Name,HALIFAX\nStation_Number,490\nLatitude_Decimal_Degrees,44.5\n"
        "Longitude_Decimal_Degrees,63.5\nDatum,CD\nTime_zone,AST\nSLEV=Observed Water Level\n"
        "Obs_date,SLEV(metres)\n2003/01/01 05:00,0.57,\n2003/01/01 06:00,0.63,\n",
        {"SLEV": [0.57, 0.63], "lon": -63.5},
        "2003-01-01T09",
    ),
    "properties above their values": (
        "Source,Latitude,Longitude,Time Zone,Elevation\nNSRDB,40.5,-108.5,-7,2168\n"
        "Year,Month,Day,Hour,Minute,GHI,Pressure\n2017,1,1,0,0,5,779\n2017,1,1,0,30,6,778\n",
        {"GHI": [5, 6], "lat": 40.5},
        "2017-01-01T07",
    ),
    "Sea-Bird": (
        "* NMEA Latitude = 02 30.00 S\n* NMEA Longitude = 038 15.00 W\n"
        "# name 0 = prDM: Pressure, Digiquartz [db]\n"
        "# name 1 = t090C: Temperature [ITS-90, deg C]\n"
        "# name 2 = flag:  0.000e+00\n# start_time = Aug 24 2011 07:55:20\n"
        "# bad_flag = -9.990e-29\n*END*\n 2.0 27.0 0.0\n 3.0 -9.990e-29 0.0\n",
        {"t090C": [27, nan], "prDM": [2, 3], "lat": -2.5, "lon": -38.25},
        "2011-08-24T07:55:20",
    ),
    "ICARTT": (
        "15, 1001\nA name\nA place\nOzone\nA campaign\n1, 1\n2019, 08, 01, 2020, 01, 15\n0\n"
        "Start_UTC, seconds\n2\n0.1, 1\n-8888, 5000\nO3, ppbv\nCO, ppbv\nStart_UTC,O3,CO\n"
        "3600,405,5000\n3601,-8888,90\n",
        {"O3": [40.5, nan], "CO": [nan, 90]},
        "2019-08-01T01",
    ),
    "KNMI": (
        "BRON: KNMI\n# STN,YYYYMMDD,   HH,   DD,    T\n\n  260,20000101,   24,  200,   49\n",
        {"DD": [200], "T": [49]},
        "2000-01-02",
    ),
    "degrees and minutes apart": (
        "time,lat_deg,lat_min,NS,lon_deg,lon_min,EW,t\n2020-01-01,54,30,S,7,15,W,3\n",
        {"lat": -54.5, "lon": -7.25},
        "2020-01-01",
    ),
}


@pytest.mark.parametrize("source", DOWNLOADS)
def test_downloads(tmp_path, source):
    text, expected, time = DOWNLOADS[source]
    obs = opened(tmp_path, text)
    for name, values in expected.items():
        assert_allclose(obs[name], values, err_msg=name)
    assert obs.time.values[0] == np.datetime64(time)


def test_fluxnet(tmp_path):
    text = "TIMESTAMP_START,TIMESTAMP_END,TA_F,TA_F_QC\n201301010000,201301010030,4.5,0\n"
    with pytest.warns(UserWarning, match="local standard time"):
        obs = opened(tmp_path, text + "201301010030,201301010100,4.0,2\n")
    assert_array_equal([obs.TA_F, obs.time_end.dt.minute], [[4.5, nan], [30, 0]])
    assert "units" not in obs.TA_F.attrs


def test_repeated_names_that_differ_are_numbered_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="called 't'.*'t_2'"):
        obs = opened(tmp_path, "lat,lon,t,t\n1,2,3,4\n")
    assert (obs.t, obs.t_2) == (3, 4)


def test_running_out_of_memory_names_the_file(tmp_path, monkeypatch):
    def exhausted(*args, **options):
        raise MemoryError

    monkeypatch.setattr(pd, "read_csv", exhausted)
    with pytest.raises(MemoryError, match=r"Cannot read .*obs: .*fewer files"):
        opened(tmp_path, "lat,lon,t\n1,2,3\n")


@pytest.mark.parametrize("error", [ValueError, KeyError, TypeError])
def test_no_message_of_a_library_comes_bare(tmp_path, monkeypatch, error):
    def failing(*args, **options):
        raise error("deep inside")

    monkeypatch.setattr(pd, "read_csv", failing)
    with pytest.raises(ValueError, match=r"Cannot read .*obs: .*Load it with.*deep inside"):
        opened(tmp_path, "lat,lon,t\n1,2,3\n")


def casts(rng):
    """Six casts of four levels."""
    start = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 5e5, 6), "min")
    place = {"time": start, "lat": rng.uniform(-80, 80, 6), "lon": rng.uniform(-179, 179, 6)}
    frame = pd.DataFrame(place).loc[np.arange(6).repeat(4)].reset_index(drop=True)
    frame["depth"] = np.tile([5.0, 20, 50, 100], 6) + rng.integers(0, 4, 24)
    frame["temp"] = rng.integers(0, 8, 24) / 2  # so coarse that values repeat
    return frame.round({"lat": 2, "lon": 2})


SEEDS = range(80)
TIMES = [
    {"time": "%Y-%m-%dT%H:%M:%SZ"},
    {"Sample Date": "%d-%b-%Y %H:%M"},
    {"Date/Time": "%m/%d/%Y %I:%M %p"},
    {"date": "%d.%m.%Y", "time": "%H:%M"},
    {"DATE": "%Y%m%d", "TIME": "%H%M"},
    {"Date (dd/mm/yyyy)": "%d/%m/%Y", "UTC": "%H:%M:%S"},
    {"year": "%Y", "month": "%b", "day": "%d", "hour": "%H", "minute": "%M"},
    {"Year": "%Y", "DOY": "%j", "hhmm": "%H%M"},
    {"TIMESTAMP": "%Y%m%d%H%M"},
]
POSITIONS = [
    ("lat", "lon"),
    ("Latitude (°N)", "Longitude (°E)"),
    ("Site_Latitude", "Site_Longitude"),
]
DEPTHS = ["depth", "Depth (m)", "depth_m", "DEPH [m]", "sample_depth"]


def decoys(frame, rng):
    def by_cast(low, high):
        return rng.integers(low, high, 6).repeat(4)

    return {
        "Bottom Depth (m)": by_cast(200, 900),
        "water_depth": by_cast(200, 900),
        "pressure (hPa)": by_cast(1000, 1030),
        "altitude": by_cast(1, 20),
        "wave_height": by_cast(1, 5),
        "date_processed": (frame.time + pd.Timedelta("400D")).dt.strftime("%Y-%m-%d"),
        "sunrise": [f"0{hour}:15" for hour in by_cast(4, 9)],
        "sat_lat": by_cast(-9, 9),
        "station": [f"S{number}" for number in np.arange(6).repeat(4)],
        "remark": rng.choice(["calm", "see log", ""], 24),
        "air_quality": by_cast(10, 90),
    }


def written(frame, rng):
    """The table as someone might have saved it."""

    def pick(options):
        return options[rng.integers(len(options))]

    columns = {name: frame.time.dt.strftime(form) for name, form in pick(TIMES).items()}
    columns |= dict(zip(pick(POSITIONS), (frame.lat, frame.lon), strict=True))
    columns |= {pick(DEPTHS): frame.depth, pick(["temp", "temp (degC)"]): frame.temp}
    columns |= {name: cells for name, cells in decoys(frame, rng).items() if rng.random() < 0.35}
    table = pd.DataFrame(columns)[rng.permutation(list(columns))]
    separator, mark = pick(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]
    )
    text = table.to_csv(sep=separator, decimal=mark, index=rng.random() < 0.2, quoting=pick([0, 1]))
    title = pick(["", "Cruise report\n\n", f"Created{separator}2024-04-01\n", "# time in UTC\n"])
    text = (title + text + pick(["", "\nEnd of data\n"])).replace("\n", pick(["\n", "\r\n"]))
    return text.encode(pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def test_one_table_in_many_layouts_reads_back_or_is_refused(tmp_path):
    refused = 0
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        frame = casts(rng)
        (tmp_path / "a").write_bytes(written(frame, rng))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                obs = xda.open_obs(tmp_path / "a")
        except ValueError as error:
            refused += 1
            if "Pass dayfirst=" not in str(error):
                raise
            continue
        assert_array_equal(obs.time, frame.time, err_msg=f"seed {seed}")
        found = [obs.lat, obs.lon, obs[vertical(obs)], obs.temp]
        assert_allclose(np.transpose(found), frame.iloc[:, 1:], err_msg=f"seed {seed}")
    assert refused <= len(SEEDS) / 20
