"""Tables that were once misread or refused, and what a table states besides its values."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

pytestmark = pytest.mark.filterwarnings("error")
equal = np.testing.assert_array_equal


@pytest.fixture
def text(tmp_path):
    def written(content):
        (path := tmp_path / "obs.txt").write_text(content)
        return path

    return written


def minutes(obs):
    return [str(time)[:16] for time in obs.time.values]


def track(**variables):
    place = {"time": ("n", [0, 1, 2], {"units": "hours since 2020-01-01"})}
    place |= {"lat": ("n", [40.0, 41, 42]), "lon": ("n", [5.0, 6, 7])}
    return xr.Dataset({name: ("n", *v) for name, v in variables.items()} | place)


def test_names_parted_by_spaces_over_values_parted_by_tabs(text):
    rows = "1999 12 30 12\t0.5\t-1.25\n1999 12 31 12\t0.0\t3.5\n"
    obs = xda.open_obs(text(f" 46.1\n 250.0\nYear Mnth Day Hr prcp(mm/day) tmax(C)\n{rows}"))
    equal(obs.tmax, [-1.25, 3.5])
    assert minutes(obs) == ["1999-12-30T12:00", "1999-12-31T12:00"]


def test_units_between_two_rows_of_names(text):
    head = "report;about;clouds;dry_bulb\n10382;Unit;%;Grad C\nDatum;Uhrzeit (UTC);N;T (2m)\n"
    obs = xda.open_obs(text(f"{head}21.03.22;05:00;75;-0,5\n21.03.22;04:00;---;-1,5\n"))
    equal(obs["T"], [-0.5, -1.5])
    assert (obs["T"].units, obs.N.units) == ("degC", "%")
    assert minutes(obs) == ["2022-03-21T05:00", "2022-03-21T04:00"]


def test_a_row_of_widths_is_no_row_of_names(text):
    rows = "agency_cd site_no peak_dt peak_tm peak_va\n5s 15s 10d 6s 8s\n"
    rows += "USGS 0123 1999-09-17 04:15 900\nUSGS 0123 2000-03-22 21:00 450\n"
    obs = xda.open_obs(text("#\n" + rows.replace(" ", "\t")), rename={"peak_dt": "time"})
    equal(obs.peak_va, [900, 450])
    assert minutes(obs) == ["1999-09-17T04:15", "2000-03-22T21:00"]


def test_one_odd_column_does_not_stop_the_others(text):
    rows = '2001-01,1.5,W,2.5,",,,W"\n2001-02,2.5,0,3.5,",,,0"\n2001-03,0.5,0,4.5,",,,0"\n'
    obs = xda.open_obs(text(f"DATE,SNOW,SNOW_ATTRIBUTES,TMAX,TMAX_ATTRIBUTES\n{rows}"))
    equal(obs.TMAX, [2.5, 3.5, 4.5])
    equal(obs.SNOW_ATTRIBUTES, ["W", "0", "0"])
    path = text("lat,lon,t,rain\n1,1,5.5,0.2\n2,2,6.5,trace\n3,3,7.5,0.4\n")
    with pytest.warns(xda.DataWarning, match="line 3, column 'rain': 'trace'.*missing="):
        equal(xda.open_obs(path).t, [5.5, 6.5, 7.5])
    equal(xda.open_obs(path, missing="trace").rain, [0.2, np.nan, 0.4])
    with pytest.raises(ValueError, match="'trace' is not a number"):
        xda.open_obs(path, rename={"rain": "pr"})


def test_errors_in_decibels_and_in_units_that_do_not_fit():
    values, errors = ([-9.0, -8, -7], {"units": "dB"}), ([0.1, 0.2, 0.3], {"units": "dB"})
    equal(xda.open_obs(track(s=values, s_error=errors)).s_error, errors[0])
    with pytest.warns(xda.DataWarning, match="'s_error' is not used"):
        obs = xda.open_obs(track(s=(values[0], {"units": "s"}), s_error=errors))
    assert set(obs) == {"s", "s_status"}


def test_a_table_without_names_is_read_as_its_refusal_says(text):
    path = text("0471 1988 05 01   12.50 A\n0471 1988 05 02   14.00 A\n")
    with pytest.raises(ValueError, match="pass the DataFrame") as refusal:
        xda.open_obs(path)
    call = re.search(r"xda\.open_obs\(.*\)\)", str(refusal.value))[0]
    names = ["station", "year", "month", "day", "flow", "remark"]
    call = call.replace("skiprows=...", "skiprows=0").replace("[...]", repr(names))
    obs = eval(call, {"xda": xda, "pandas": pd, "path": path})
    equal(obs.flow, [12.5, 14])
    assert minutes(obs) == ["1988-05-01T00:00", "1988-05-02T00:00"]


def test_fixed_widths_are_named_and_then_read(text):
    path = text("#XY01 2010 07 04 00 2 a b\n21 100300B  155B   40\n20  85000 -9999    55\n")
    with pytest.raises(ValueError, match=r"fixed widths.*read_fwf"):
        xda.open_obs(path)
    frame = pd.read_fwf(path, colspecs=[(3, 9), (10, 15)], names=["pressure", "t"], skiprows=1)
    stated = {"rename": {"pressure": "pressure"}, "units": {"pressure": "Pa", "t": "0.1 degC"}}
    obs = xda.open_obs(frame.assign(lat=1.0, lon=2.0), **stated)
    kelvin = xda.state._units.convert(obs.t.values, obs.t.units, "K", name="t")
    np.testing.assert_allclose(kelvin, [288.65, np.nan])
    assert xda.state._units.convert(500, "0.1 °F", "degC", name="t") == pytest.approx(10)
    equal(obs.pressure, [100300, 85000])


def test_a_track_runs_on_past_360_but_a_fill_value_does_not():
    frame = pd.DataFrame({"lat": 1.0, "lon": [359.5, 360.5, 364.0, 368.0, 555.0], "u": 0.1})
    equal(xda.open_obs(frame).lon, [359.5, 0.5, 4, 8, np.nan])


def test_a_standard_name_outranks_a_usual_name_and_a_plain_name_a_long_one():
    t, sea = ([9.0, 8, 7],), {"units": "dbar", "standard_name": "sea_water_pressure"}
    obs = xda.open_obs(track(ALTITUDE=([60.0, 50, 40],), PRES=([5.0, 15, 25], sea), t=t))
    assert "PRES" in obs.coords
    assert "ALTITUDE" in obs.data_vars
    high = {"units": "km", "standard_name": "altitude"}
    column = track(prior_tropopause_altitude=([11.0, 12, 11], high), zobs=([0.1] * 3, high), t=t)
    with pytest.warns(xda.AssumptionWarning, match="'zobs' is taken"):
        assert "zobs" in xda.open_obs(column).coords


def test_the_pixels_own_times_are_pointed_out():
    days, dims = {"units": "days since 2010-01-01"}, ("time", "lat", "lon")
    grid = {"time": ("time", [1.0], days), "lat": [40.0], "lon": [5.0, 6.0]}
    ds = xr.Dataset({"sm": (dims, [[[0.2, 0.3]]]), "t0": (dims, [[[0.75, 1.25]]], days)}, grid)
    with pytest.warns(xda.AssumptionWarning, match="rename={'t0': 'time'}"):
        xda.open_obs(ds)
    obs = xda.open_obs(ds, rename={"t0": "time"})
    assert minutes(obs) == ["2010-01-01T18:00", "2010-01-02T06:00"]


@pytest.mark.parametrize(
    ("content", "units"),
    [
        ("date,v,UNITS,aqi\n2020-01-01,0.5,ppm,7\n", "ppm"),
        ("date,unit,v,n\n2020-01-01,mm,0.5,7\n", None),
        ("date,w,v,v_unit\n2020-01-01,1.5,0.5,m\n", "m"),
        ("date,v,units\n2020-01-01,0.5,-\n2020-01-02,0.7,m/s\n", "m/s"),
        ("# Unit of measure: m3/s\ndate;v\n2020-01-01;0.5\n", "m3/s"),
        ("v  Temperature at 2 Meters (C)\ndate,v,w\n2020-01-01,0.5,1.5\n", "C"),
        ("Year, Month, Day, v\nYYYY, MM, DD, 10^6 sq km\n1980, 1, 2, 0.5\n", "10^6 sq km"),
    ],
)
def test_stated_units_reach_the_variable_or_are_pointed_out(text, content, units):
    if units is None:
        with pytest.warns(xda.AssumptionWarning, match="units={'v': 'mm'}"):
            xda.open_obs(text(content))
    else:
        assert xda.open_obs(text(content)).v.attrs["units"] == units


def test_half_a_ppm_is_assimilated_as_500_ppb_and_unknown_units_are_pointed_out(text):
    members = np.linspace(400, 600, 5)[:, None, None] * np.ones((2, 2))
    state = {"CO": (("member", "lat", "lon"), members, {"units": "ppb"})}
    prior = xr.Dataset(state, {"lat": [0.0, 2], "lon": [0.0, 2]})
    frame = pd.DataFrame({"lat": 1.0, "lon": [0.5, 1], "CO": [0.5, 500], "units": ["ppm", "ppb"]})
    analysis = prior.da.enkf(frame, obs_error=0.01)
    np.testing.assert_allclose(analysis.CO.mean(), 500)
    obs = xda.open_obs(text("lat,lon,CO\ndegrees,degrees,Teile\n1,1,500\n"))
    with pytest.warns(xda.AssumptionWarning, match="does not know its file's 'Teile'"):
        prior.da.enkf(obs, obs_error=10)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,easting,northing,t\n2020-01-01,500100,5400200,1.5\n", "'easting'.*like a position"),
        ("date;where;t\n2020-01-01;POINT (7.5 54.2);1.5\n", "'where' looks like a position"),
        ("# at lat 54d12m, lon 7d30m\ndate,t\n2020-01-01,1.5\n", "speak of a latitude"),
        ("lat,lon,depth,t\n54,7,0,1.5\n,,5,1.4\n,,10,1.3\n", "2 of 3 rows have no 'lat'.*ffill"),
    ],
)
def test_a_position_that_goes_unused_is_pointed_out(text, content, message):
    with pytest.warns(xda.XdaWarning, match=message):
        xda.open_obs(text(content))


def test_a_fill_value_of_any_digits_is_pointed_out():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"lat": rng.uniform(0, 9, 50), "lon": 1.0, "t": rng.normal(9, 5, 50)})
    frame["no2"], frame["sign"] = rng.uniform(2, 900, 50), rng.choice([-1, 1], 50)
    xda.open_obs(frame)
    frame.loc[:4, ["t", "no2"]] = -200
    with pytest.warns(xda.DataWarning, match="-200 stands in 't', 'no2'.*missing=-200"):
        xda.open_obs(frame)


def test_short_years_in_the_future_are_pointed_out(text):
    with pytest.warns(xda.AssumptionWarning, match="'31-Dec-68' is taken to be in 2068"):
        xda.open_obs(text("date,rain\n31-Dec-68,0.5\n01-Jan-69,1.5\n"))


def test_barometers_at_named_stations_are_no_profile():
    times = pd.date_range("2020-01-01", periods=6, freq="h").repeat(2)
    pressure = np.tile([1012.0, 1003.0], 6) + np.arange(12) % 5
    frame = pd.DataFrame({"time": times, "origin": ["a", "b"] * 6, "pressure": pressure, "t": 1.5})
    assert "pressure" in xda.open_obs(frame).data_vars


def test_a_dimension_called_a_depth_is_the_vertical():
    ds = xr.Dataset({"t": ("Depth_water", [9.0, 8])}, {"Depth_water": [1.0, 2], "lat": 1, "lon": 2})
    assert xda.open_obs(ds).Depth_water.positive == "down"


def test_a_time_in_a_block_above_the_table_and_a_clock_without_a_colon(text):
    above = "Latitude,Longitude\n-50.5,-60.5\n\nUTCOffset,Date,Time\n-03:00:00,2011-02-03,09:30:00"
    obs = xda.open_obs(text(f"{above}\n\nPressure,O3,T,U\n" + "900,2.5,3.5,1\n800,2,1,4\n" * 3))
    assert set(minutes(obs)) == {"2011-02-03T12:30"}
    obs = xda.open_obs(text("Data;Hora;t\n2022/05/06;0000 UTC;1,5\n2022/05/06;0130 UTC;2,5\n"))
    assert minutes(obs) == ["2022-05-06T00:00", "2022-05-06T01:30"]


def test_units_beside_a_remark_and_after_a_label(text):
    frame = pd.DataFrame({"lat": [1.0], "lon": 2.0, "T [degC (ITS-90)]": 1, "p (auto) (hPa)": 2})
    obs = xda.open_obs(frame.assign(**{"pm_ug/m3": 3}))
    assert [obs[name].units for name in list(obs)[::2]] == ["degC", "hPa", "ug/m3"]
    obs = xda.open_obs(text("# MEASUREMENT UNIT: nmol.mol-¹\n# fields: lat lon ch4\n1 2 1900.5\n"))
    assert obs.ch4.units == "nmol.mol-1"


def test_the_advice_names_the_separator_of_the_values(text):
    with pytest.raises(ValueError, match=r"sep='\\t'"):
        xda.open_obs(text("//key;1\n" * 600 + "lat\tlon\tt\n" + "1\t2\t3.5\n" * 30))


def test_a_column_of_codes_that_is_called_a_flag_is_pointed_out():
    frame = pd.DataFrame({"lat": [1.0, 2], "lon": 3.0, "co": 4.5, "lab_flag": ["...", "W.."]})
    with pytest.warns(xda.AssumptionWarning, match="'lab_flag' are not applied"):
        xda.open_obs(frame)
