"""Roles go by what the file declares, then by what fits the data. A doubt is spoken."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from obs_files import DAYS, DEPTH, LAT, LON, dart, opened, reasons, vertical

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

nan = np.nan
PLACE = {"lat": ("o", [1.0, 2], LAT), "lon": ("o", [3.0, 4], LON)}
SERIES = {"time": ("o", [0.0, 1], DAYS), "lat": ("", 40.0), "lon": ("", -60.0)}


def test_each_variable_has_its_own_level_and_error(tmp_path):
    def sensor(number, values):
        links = {"coordinates": f"lat lon z{number}", "ancillary_variables": f"e{number}"}
        return "o", values, {"standard_name": "sea_water_temperature", **links}

    error = {"standard_name": "sea_water_temperature standard_error"}
    variables = SERIES | {"t1": sensor(1, [20.0, 21]), "t2": sensor(2, [4.0, 5])}
    variables |= {"e1": ("o", [0.5] * 2, error), "e2": ("o", [0.002] * 2, error)}
    variables |= {"z1": ("", 1.0, DEPTH), "z2": ("", 500.0, DEPTH)}
    variables["wind"] = ("o", [7.0, 8], {"coordinates": "lat lon"})
    obs = opened(tmp_path, variables)
    for name, level, expected in (("t1", 1, 0.5), ("t2", 500, 0.002)):
        own = obs.dropna("obs", subset=[name])
        assert_array_equal([own.z1, own[f"{name}_error"]], [[level] * 2, [expected] * 2])
    assert obs.dropna("obs", subset=["wind"]).z1.isnull().all()


def test_a_time_that_varies_beats_a_scalar(tmp_path):
    times = {
        "first": ("", 0.0, {"units": DAYS["units"]}),
        "when": ("o", [1.0, 2], {"units": DAYS["units"]}),
    }
    obs = opened(tmp_path, PLACE | times | {"t": ("o", [5.0, 6])})
    assert_array_equal(obs.time.dt.day, [2, 3])


def test_fast_values_have_their_own_time_and_a_flag_linked_another_way(tmp_path):
    flags = {"flag_values": [0, 1], "flag_meanings": "good bad"}
    variables = {
        "time": ("time", [0.0], DAYS),
        "time_20hz": ("time i", [[0.25, 0.5]], DAYS),
        "swh": ("time i", [[1.0, 2]], {"quality_flag": "qual"}),
        "qual": ("time i", [[0, 1]], flags),
    }
    obs = opened(tmp_path, variables)
    assert_array_equal([obs.time.dt.hour, obs.swh], [[6, 12], [1, nan]])


def test_the_place_of_something_else_is_a_last_resort(tmp_path):
    variables = {"launch_lat": ("", 1.0, LAT), "launch_lon": ("", 2.0, LON), "t": ("o", [5.0, 6])}
    with pytest.warns(UserWarning, match="for lack of a better one"):
        assert_array_equal(opened(tmp_path, variables).lat, [1, 1])
    assert_array_equal(opened(tmp_path, variables | PLACE).lat, [1, 2])


def test_rival_times_are_named_and_rename_chooses(tmp_path):
    units = {"units": DAYS["units"]}
    times = {"synTime": ("o", [0.0, 0], units), "relTime": ("o", [1.0, 2], units)}
    variables = PLACE | times | {"t": ("o", [5.0, 6])}
    with pytest.warns(UserWarning, match="'synTime' is taken as the time, but 'relTime'"):
        opened(tmp_path, variables)
    assert_array_equal(opened(tmp_path, variables, rename={"relTime": "time"}).time.dt.day, [2, 3])


def test_rival_positions_are_named(tmp_path):
    text = "ship_lat,ship_lon,buoy_lat,buoy_lon,t\n1,2,3,4,5\n2,3,4,5,6"
    with pytest.warns(UserWarning, match="could be it too"):
        opened(tmp_path, text)
    obs = opened(tmp_path, text, rename={"buoy_lat": "lat", "buoy_lon": "lon"})
    assert_array_equal([obs.lat, obs.lon], [[3, 4], [4, 5]])


def series(heading, values, place="5,6"):
    rows = (f"2020-01-01T{i:02}:00,{place.format(i)},{value},{i}" for i, value in enumerate(values))
    return "\n".join([f"time,lat,lon,{heading},t", *rows])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("lat,lon,DEPTH,CTDPRS,t\n1,2,158,1.3,5\n1,2,158,50,4", "CTDPRS"),
        (
            "lat,lon,pressure_hPa,geopotential height_m,t\n1,2,959,345,5\n1,2,931,610,4",
            "pressure_hPa",
        ),
        ("lat,lon,Bot. Depth [m],t\n1,2,4915,5\n1,3,4000,4", None),
        ("lat,lon,wave height (m),t\n1,2,1.5,5\n1,3,2,4", None),
        ("lat,lon,bin depth,t\n1,2,5,5\n1,2,10,4\n1,2,15,3", "bin depth"),
        ("lat,lon,pressure,t\n1,2,1012,5\n1,3,998,4", None),
        ("lat,lon,pressure,t\n1,2,850,5\n1,3,850,4", "pressure"),
        ("lat,lon,pressure,t\n1,2,250,5\n1,3,700,4", "pressure"),
        ("lat,lon,pressure,salinity\n1,2,1012,35\n1,3,998,34", "pressure"),
        ("lat,lon,alt (km),t\n1,2,1336,5\n1,3,1337,4", None),
        (series("PRES (hPa)", [781, 783, 782, 780]), None),
        (series("PRES (dbar)", [981, 983, 982, 980]), "PRES"),
        (series("pressure (hPa)", [990, 900, 810, 730, 650, 600], "5,6.{}"), "pressure"),
        (series("height (m)", [0.5, 1.5, 0.7, -0.6, -1.2, 0.1]), None),
        (series("height (m)", [10] * 6), "height"),
        (series("height (m)", [10, 60, 120, 190, 250, 300]), "height"),
        (series("depth,pressure (dbar)", [f"900,{p}" for p in (1, 30, 60, 90)]), "pressure"),
    ],
)
def test_a_level_must_behave_like_one(tmp_path, text, expected):
    assert vertical(opened(tmp_path, text)) == expected


def test_a_doubtful_level_is_remarked_and_rename_settles_it(tmp_path):
    text = "lat,lon,pressure,t\n1,2,640,5\n1,3,1002,4"
    with pytest.warns(UserWarning, match="could be a barometer's"):
        opened(tmp_path, text)
    assert vertical(opened(tmp_path, text, rename={"pressure": "pressure"})) == "pressure"
    assert_array_equal(opened(tmp_path, text, rename={"pressure": "ps"}).ps, [640, 1002])
    text = "lat,lon,probe depth,t\n1,2,5,5\n1,3,10,4"
    with pytest.warns(UserWarning, match="'probe depth' looks like a level"):
        opened(tmp_path, text)
    assert vertical(opened(tmp_path, text, rename={"probe depth": "depth"})) == "depth"


def test_soundings_with_a_level_for_each_dimension(tmp_path):
    def level(kind):
        return {"long_name": f"Pressure - {kind} level", "units": "hectopascal"}

    variables = PLACE | {
        "prMan": ("o man", [[1000.0, 850], [1000, 850]], level("Mandatory")),
        "tpMan": ("o man", [[290.0, 280], [291, 281]]),
        "prMaxW": ("o max", [[250.0, nan], [nan, nan]], level("Maximum wind")),
        "wsMaxW": ("o max", [[60.0, nan], [nan, nan]]),
    }
    obs = opened(tmp_path, variables)
    assert_array_equal(obs.prMan, [1000, 850, 1000, 850, 250])
    assert (obs.prMan.standard_name, obs.wsMaxW[-1]) == ("air_pressure", 60)


def test_a_geostationary_image_is_located_by_its_grid_mapping(tmp_path):
    # The worked example of the GOES-R Product User's Guide.
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786023.0,
        "semi_major_axis": 6378137.0,
        "semi_minor_axis": 6356752.31414,
        "longitude_of_projection_origin": -75.0,
        "latitude_of_projection_origin": 0.0,
        "sweep_angle_axis": "x",
    }
    variables = {
        "ice": ("y x", [[60.0, 70]], {"grid_mapping": "proj"}),
        "x": ("x", [-0.024052, 0.15], {"units": "rad"}),
        "y": ("y", [0.095340], {"units": "rad"}),
        "proj": ("", 0, mapping),
        "satellite_lat": ("", 0.0, LAT),
        "satellite_lon": ("", -75.2, LON),
    }
    obs = opened(tmp_path, variables)
    assert_allclose([obs.lat[0], obs.lon[0]], [33.846162, -84.690932], atol=1e-5)
    assert reasons(obs, "ice") == ["accepted", "no_position"]


def test_a_rotated_pole(tmp_path):
    mapping = {"grid_mapping_name": "rotated_latitude_longitude"}
    mapping |= {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    variables = {
        "t": ("rlat rlon", [[1.0], [2]], {"grid_mapping": "pole"}),
        "rlat": ("rlat", [0.0, 5], {"standard_name": "grid_latitude", "units": "degrees"}),
        "rlon": ("rlon", [0.0], {"standard_name": "grid_longitude", "units": "degrees"}),
        "pole": ("", 0, mapping),
    }
    obs = opened(tmp_path, variables)
    assert_allclose([obs.lat, obs.lon], [[50, 55], [10, 10]])


def test_a_valid_range_does_not_rule_out_a_hemisphere(tmp_path):
    lat = ("o", [-10.0, -20, -30, 40], LAT | {"valid_range": [0.0, 90]})
    obs = opened(tmp_path, {"lat": lat, "lon": ("o", [1.0] * 4), "t": ("o", [1.0] * 4)})
    assert obs.t.count() == 4


def test_a_count_with_the_name_of_its_dimension(tmp_path):
    variables = {"lat": ("n", [1.0]), "lon": ("n", [1.0]), "t": ("n", [9.0]), "n": ("", 1)}
    assert opened(tmp_path, variables).t == 9


def test_attributes_of_other_conventions(tmp_path):
    variables = {
        "LATITUDE_INSTRUMENT": ("one", [34.0], {"VAR_UNITS": "deg"}),
        "LONGITUDE_INSTRUMENT": ("one", [-86.0], {"VAR_UNITS": "deg"}),
        "DATETIME": ("t", [0.5, 1], {"VAR_UNITS": "MJD2K"}),
        "O3": ("t", [0.04, -90000], {"VAR_UNITS": "ppmv", "VAR_FILL_VALUE": -90000.0}),
        "CH4": ("t", [-9999.99, 1800]),
    }
    obs = opened(tmp_path, variables)
    assert_array_equal([obs.O3, obs.CH4, obs.lon], [[0.04, nan], [nan, 1800], [-86, -86]])
    assert (obs.time[0], obs.O3.units) == (np.datetime64("2000-01-01T12"), "ppmv")


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("FERRYBOX_TEMPERATURE", "depth"), ("TEMPERATURE", "depth"), ("LIDAR_WIND", "height")],
)
def test_dart_depths_and_heights(tmp_path, kind, expected):
    text = dart([([1.0, 0], [1.0, 0.5, 10.0, 3], 16, [], "0 150000", 1.0)])
    assert vertical(opened(tmp_path, text.replace("FLOAT_TEMPERATURE", kind))) == expected


def test_a_dart_type_of_no_known_realm(tmp_path):
    text = dart([([1.0, 0], [1.0, 0.5, 10.0, 3], 16, [], "0 150000", 1.0)])
    text = text.replace("FLOAT_TEMPERATURE", "NITRATE")
    with pytest.warns(UserWarning, match="'NITRATE' are taken as heights"):
        opened(tmp_path, text)
    assert opened(tmp_path, text, rename={"height": "depth"}).depth.positive == "down"
    assert opened(tmp_path, text, rename={"height": "altitude"}).altitude.positive == "up"


def test_an_ioda_sounding_with_its_level_among_the_values(tmp_path):
    columns = {"MetaData/latitude": [1.0] * 3, "MetaData/longitude": [2.0] * 3}
    columns |= {"ObsValue/airTemperature": [216.5] * 3, "ObsValue/pressure": [2e4, 1.5e4, 1e4]}
    obs = opened(tmp_path, {name: ("Location", values) for name, values in columns.items()})
    assert (vertical(obs), obs.pressure.units, obs.airTemperature.count()) == ("pressure", "Pa", 3)


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("lat,lon,species,n\n1,2,anchovy,2\n1,2,sardine,2\n1,2,sardine,2", [1, 1, 0]),
        ("lat,lon,wavelength,n\n1,2,440,2\n1,2,500,2\n1,2,500,2", [1, 1, 0]),
        ("station,lat,lon,n\nA,1,2,2\nB,1,2,2\nA,1,2,2", [1, 1, 0]),
        ("station,lat,lon,band,n\nA,1,2,440,2\nA,1,2,500,2", [1, 1]),
        ("lat,lon,s,n\n1,2,35,2\n1,2,,2", [1, 0]),
    ],
)
def test_duplicates_agree_in_all_that_could_tell_them_apart(tmp_path, text, kept):
    assert_array_equal(opened(tmp_path, text).n.notnull(), kept)


def test_a_station_s_corrected_report_repeats_its_other_values(tmp_path):
    rows = ["A,1,2,5,1,1,1", "A,1,2,5,2,1,1", "B,2,2,5,1,1,1", "B,2,2,5,1,2,1"]
    rows += ["C,3,2,5,1,1,1", "C,3,2,5,1,1,2"]
    obs = opened(tmp_path, "\n".join(["station,lat,lon,t,u,v,w", *rows]))
    assert (obs.t.count(), obs.u.count()) == (3, 4)


@pytest.mark.parametrize(
    ("own", "name", "units", "long_name", "expected"),
    [
        ("K", "t_error", "K2", "error variance", [2, 2]),
        ("degC", "t_error", "K2", "", [2, 2]),
        ("m", "t_error_variance", "cm2", "", [0.02, 0.02]),
        ("psu", "u", "", "error variance", [2, 2]),
        ("K", "t_error", "K", "square root of the error variance", [4, 4]),
        ("mg m-3", "u", "percent", "relative uncertainty", [0.4, 0.8]),
        ("%", "u", "%", "relative uncertainty", [0.4, 0.8]),
        ("%", "u", "%", "relative humidity uncertainty", [4, 4]),
        ("m", "u", "1", "fractional error", [40, 80]),
    ],
)
def test_variances_and_relative_errors(tmp_path, own, name, units, long_name, expected):
    values = "o", [10.0, 20], {"units": own, "ancillary_variables": name}
    errors = "o", [4.0, 4], {"units": units, "long_name": long_name}
    obs = opened(tmp_path, PLACE | {"t": values, name: errors})
    assert set(obs) == {"t", "t_error", "t_status"}
    assert_allclose(obs.t_error, expected)


@pytest.mark.parametrize(
    "table",
    [
        "lat,lon,t\n5030.00N,00215.00W,5",
        "lat,NS,lon,EW,t\n5030.00,N,00215.00,W,5",
        "lat,NS,lon,EW,t\n5030.00,N,215,W,5",
        "lat,lon,t\n50.5N,002.25W,5",
    ],
)
def test_nmea_positions(tmp_path, table):
    obs = opened(tmp_path, table)
    assert_allclose([obs.lat[0], obs.lon[0], obs.t[0]], [50.5, -2.25, 5])


def test_positions_that_are_not_degrees_warn(tmp_path):
    with pytest.warns(UserWarning, match="Convert them to decimal degrees"):
        assert opened(tmp_path, "lat,lon,t\n5030.00,-215.00,5").t.isnull()
