"""Unit conversion, against defined constants and the TEOS-10 check values."""

import numpy as np
import pytest
import xarray as xr

from xda.state._units import convert
from xda.state._vertical import convert_vertical


def vertical(name, values=(1.0,), **attrs):
    return xr.DataArray(list(values), dims="level", name=name, attrs=attrs)


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        *[
            (spelling, "K", 283.15)
            for spelling in ("celsius", "deg C", "degrees C", "C", "°C", "ºC", "degrees_Celsius")
        ],
        ("degF", "deg_C", -110 / 9),
        ("Degrees Kelvin", "degC", -263.15),
        ("mb", "Pa", 1000),
        ("hectopascals", "HPA", 10),
        ("knots", "m s**-1", 18520 / 3600),
        ("mph", "meters/second", 4.4704),
        ("g/kg", "1", 0.01),
        ("%", "(0 - 1)", 0.1),
        ("meter (pressure altitude, msl)", "km", 0.01),
        *[("psu", salinity, 10) for salinity in ("1e-3", "0.001", "1", "PSS-78", "g/kg", "ppt")],
        (None, "K", 10),
        ("K", "unknown", 10),
        ("furlongs of cheese", "furlongs of cheese", 10),
    ],
)
def test_values(source, target, expected):
    values = np.array([10.0, np.nan])
    np.testing.assert_allclose(convert(values, source, target, name="t"), [expected, np.nan])
    assert values[0] == 10


OZONE = [{"standard_name": f"{basis}_fraction_of_ozone_in_air"} for basis in ("mole", "mass")]


@pytest.mark.parametrize(
    ("name", "value", "source", "target", "described", "expected"),
    [
        ("vis", 10, "nmi", "km", ({}, {}), 18.52),
        ("c", 1000, "ppt", "ppb", ({}, {}), 1),
        ("c", 0.5, "nmol mol-1", "ppt", ({}, {}), 500),
        ("salinity", 7, "ppt", "1", ({}, {}), 7),
        ("so", 7, "g/kg", "1", ({}, {}), 7),
        ("v", 0.5, "1", "1e-3", ({}, {"standard_name": "sea_water_salinity"}), 0.5),
        ("v", 35, "1", "g/kg", ({}, {}), 35),
        ("v", 35, "1e-3", "1", ({}, {}), 35),
        ("v", 30, "1e-3", "1", ({"standard_name": "specific_humidity"}, {}), 0.03),
        ("q", 0.008, "1", "g/kg", ({}, {}), 8),
        ("c", 40, "ppbv", "kg kg-1", OZONE, 40e-9 * 48 / 28.97),
        ("c", 40, "1e-9", "1", OZONE, 40e-9 * 48 / 28.97),
        ("co2", 6e-4, "kg kg**-1", "ppm", ({}, {}), 600 * 28.97 / 44.01),
        ("lead", 3, "ppm", "mg/kg", ({}, {}), 3),
        ("oxygen", 5, "ML/L", "1", ({}, {}), 0.005),
    ],
)
def test_the_quantity_settles_what_units_leave_open(
    name, value, source, target, described, expected
):
    found = convert([value], source, target, name=name, described=described)
    np.testing.assert_allclose(found, expected, rtol=3e-4)


def test_an_error_takes_the_factor_of_its_values():
    assert convert([0.02], "1", "g/kg", name="v", difference=True, typical=[35.0]) == 0.02


def test_a_ratio_of_an_unknown_quantity_is_loud():
    with pytest.warns(UserWarning, match=r"'v'.*factor of 1,000.*standard_name"):
        np.testing.assert_allclose(convert([8.0], "1e-3", "1", name="v"), 0.008)
    with pytest.raises(ValueError, match=r"'tracer'.*molar mass"):
        convert([1.0], "ppbv", "kg/kg", name="tracer")


def test_an_error_converts_without_the_offset():
    np.testing.assert_allclose(convert([0.5], "degC", "K", name="t", difference=True), 0.5)
    np.testing.assert_allclose(convert([9], "degF", "K", name="t", difference=True), 5)


@pytest.mark.parametrize(("source", "cause"), [("m/s", "incompatible"), ("warmth", "not a unit")])
def test_wrong_units_name_the_variable(source, cause):
    with pytest.raises(ValueError, match=f"'sst'.*{cause}"):
        convert([1.0], source, "K", name="sst")


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        (vertical("p", units="hPa"), vertical("plev", units="Pa", positive="up"), 50_000),
        (vertical("height", units="m"), vertical("z", units="km", positive="up"), 0.5),
        (vertical("depth", units="m"), vertical("z", units="m", positive="up"), -500),
        (vertical("depth"), vertical("z_t", units="centimeters", positive="down"), 500),
        (vertical("depth", units="m"), vertical("Z", [-5, -50], units="m", positive="down"), -500),
        (vertical("level"), vertical("lev"), 500),
    ],
)
def test_vertical_of_one_kind(source, target, expected):
    np.testing.assert_allclose(convert_vertical([500], source, target, None), expected)


def test_sea_pressure_against_depth():
    pressure, depth = vertical("PRES", units="decibar"), vertical("depth", units="m")
    latitude = np.array([4.0, 4.0])
    metres = convert_vertical([10, 1000], pressure, depth, latitude)
    np.testing.assert_allclose(metres, [9.9445834, 992.0919060], rtol=1e-6)
    np.testing.assert_allclose(convert_vertical(metres, depth, pressure, latitude), [10, 1000])


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (vertical("height", units="m"), vertical("plev", units="Pa")),
        (vertical("air_pressure", units="Pa"), vertical("depth", units="m")),
        (vertical("depth", units="m"), vertical("sigma", units="1")),
    ],
)
def test_vertical_without_a_conversion(source, target):
    with pytest.raises(ValueError, match=f"{source.name}.*{target.name}"):
        convert_vertical([1.0], source, target, None)
