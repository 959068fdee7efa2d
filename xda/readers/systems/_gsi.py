"""GSI's diagnostic files in NetCDF, as ``src/gsi/setup*.f90`` write them. They state no units."""

from __future__ import annotations

import numpy as np

from xda.readers._ioda import hours_from_analysis
from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile
from xda.readers._table import Field, Status, Table
from xda.readers.systems._common import add_labels, locate

_ROWS = ("nobs",)
_VALUES = ("Observation", "u_Observation", "v_Observation")
_HUGE = 1e8  # GSI marks no value with 1e9, 1e11 or -9.99e9
#: The units and the standard name, by ``Observation_Class`` or by a wind component's name.
_QUANTITIES = {
    "t": ("K", "air_temperature"),
    "q": ("kg kg-1", "specific_humidity"),
    "ps": ("hPa", "surface_air_pressure"),
    "spd": ("m s-1", "wind_speed"),
    "sst": ("K", "sea_surface_temperature"),
    "rad": ("K", "toa_brightness_temperature"),
    "u_Observation": ("m s-1", "eastward_wind"),
    "v_Observation": ("m s-1", "northward_wind"),
}
_WITHOUT_LEVELS = ("ps", "sst", "pw")


def recognises(stored: RawFile) -> bool:
    """Whether the variables are those of a file of conventional data, or of radiances."""
    names = {name for name in stored.variables if stored.dims(name) == _ROWS}
    conventional = {"Time", "Analysis_Use_Flag"} <= names
    radiances = {"Obs_Time", "QC_Flag", "Channel_Index"} <= names
    located = {"Latitude", "Longitude"} <= names and "date_time" in stored.attrs
    return located and not names.isdisjoint(_VALUES) and (conventional or radiances)


def read(stored: RawFile, options: ReadOptions) -> Table:
    """One row per observation, rejected unless GSI used it, with the error that GSI gave it."""

    def numbers(name: str) -> np.ndarray:
        if name not in stored.variables:
            return np.full(stored.sizes["nobs"], np.nan)
        values = stored.numbers(name)
        return np.where(np.abs(values) < _HUGE, values, np.nan)

    table = Table(stored.sizes["nobs"], attrs={"format": "GSI diagnostics"})
    kind = _class(stored)
    if "Analysis_Use_Flag" in stored.variables:
        time, flag, good, inverse = "Time", "Analysis_Use_Flag", (1,), "Errinv_Final"
    else:
        time, flag, good, inverse = "Obs_Time", "QC_Flag", (0,), "Inverse_Observation_Error"
    codes, weights = stored.codes(flag), numbers(inverse)
    if flag == "QC_Flag" and "use_flag" in stored.variables:
        # GSI negates the flags of a channel that it only monitors, which leaves a good 0 as it is.
        channel = stored.variables["Channel_Index"].values - 1
        codes = np.where((stored.numbers("use_flag")[channel] < 1) & (codes == 0), -1, codes)
    error = 1 / np.where(weights > 0, weights, np.nan)

    columns = {name: numbers(name) for name in _VALUES if name in stored.variables}
    quantities = {name: _QUANTITIES.get(name, _QUANTITIES.get(kind, ())) for name in columns}
    if kind == "t" and (virtual := numbers("Setup_QC_Mark") == 0).any():
        columns["virtual_temperature"] = np.where(virtual, columns["Observation"], np.nan)
        columns["Observation"] = np.where(virtual, np.nan, columns["Observation"])
        quantities["virtual_temperature"] = ("K", "virtual_temperature")
    for name, values in columns.items():
        attrs = dict(zip(("units", "standard_name"), quantities[name], strict=False))
        observed = table.fields[name] = Field.of(values, attrs)
        observed.reject(options.flags.refuse(codes, good, flag, name), Status.quality_flag)
        observed.set_error(np.where(np.isnan(values), np.nan, error), name=name)

    locate(table, time, "time", hours_from_analysis(numbers(time), stored, time))
    locate(table, "Latitude", "lat", numbers("Latitude"))
    locate(table, "Longitude", "lon", numbers("Longitude"))
    if flag == "QC_Flag":
        table.locate("Channel_Index", "axis", stored.label("Channel_Index"))
    elif kind not in _WITHOUT_LEVELS and ((pressure := numbers("Pressure")) > 0).any():
        levels = np.where(pressure > 0, pressure, np.nan)
        locate(table, "Pressure", "pressure", levels, units="hPa", standard_name="air_pressure")
    used = {*_VALUES, time, flag, "Latitude", "Longitude"}
    if "Station_Elevation" in stored.variables:
        ground = {"standard_name": "surface_altitude", "units": "m"}
        table.label("Station_Elevation", numbers("Station_Elevation"), ground)
    add_labels(table, stored, {*used, *table.coords}, [_ROWS])
    return table


def _class(stored: RawFile) -> str:
    """What is observed, such as "t" or "uv". A file holds one class."""
    if "Observation_Class" not in stored.variables:
        return ""
    classes = set(stored.text("Observation_Class").ravel())
    return classes.pop() if len(classes) == 1 else ""
