"""NEMO's feedback files, as ``src/OCE/OBS/obs_fbm.F90`` writes them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from xda.readers import _times
from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile
from xda.readers._table import Field, Status, Table
from xda.readers.systems._common import add_labels, locate

_REPORTS, _LEVELS = ("N_OBS",), ("N_OBS", "N_LEVELS")
_PLACE = ("JULD", "JULD_REFERENCE", "LATITUDE", "LONGITUDE", "DEPTH")
_FILLS = (99999, -99999)  # of reals and of integers, which not every variable declares
_GOOD = (0, 1, 2)  # not checked, good and probably good. NEMO marks its rejections with 4.
_SHARED_FLAGS = {
    "POSITION_QC": Status.position_flag,
    "DEPTH_QC": Status.position_flag,
    "JULD_QC": Status.time_flag,
}
_STANDARD_NAMES = {
    "POTM": "sea_water_potential_temperature",
    "PSAL": "sea_water_practical_salinity",
    "SST": "sea_surface_temperature",
    "SSS": "sea_surface_salinity",
    "ICECONC": "sea_ice_area_fraction",
    "UVEL": "eastward_sea_water_velocity",
    "VVEL": "northward_sea_water_velocity",
}


def recognises(stored: RawFile) -> bool:
    """Whether the variables are those of a feedback file."""
    return set(_PLACE) <= set(stored.variables) and bool(_observed(stored))


def _observed(stored: RawFile) -> list[str]:
    return [n for n in stored.variables if n.endswith("_OBS") and stored.dims(n) == _LEVELS]


def read(stored: RawFile, options: ReadOptions) -> Table:
    """One row per level of each report, and the variables ``<name>_OBS``."""
    stored = replace(stored, missing=lambda name: [*options.missing_in(name), *_FILLS])
    values = {name: stored.numbers(name) for name in _observed(stored)}
    depths = stored.numbers("DEPTH")
    filled = np.any([~np.isnan(array) for array in (depths, *values.values())], axis=0)
    report = np.nonzero(filled)[0]

    def rows(array: np.ndarray) -> np.ndarray:
        return array[filled] if array.ndim == 2 else array[report]

    def refused(flag: str, *owner: str) -> np.ndarray:
        if flag not in stored.variables:
            return np.zeros(report.size, bool)
        return rows(options.flags.refuse(stored.codes(flag), _GOOD, flag, *owner, place=not owner))

    table = Table(report.size, attrs={"format": "NEMO feedback"})
    for name, array in values.items():
        stem, attrs = name.removesuffix("_OBS"), stored.described(name)
        if stem in _STANDARD_NAMES:
            attrs.setdefault("standard_name", _STANDARD_NAMES[stem])
        table.fields[name] = Field.of(rows(array), attrs)
        for flag in (f"{stem}_LEVEL_QC", f"{stem}_QC", "OBSERVATION_QC"):
            table.fields[name].reject(refused(flag, name), Status.quality_flag)
    for flag, reason in _SHARED_FLAGS.items():
        table.reject(refused(flag), reason)

    locate(table, "JULD", "time", rows(_dates(stored)))
    locate(table, "LATITUDE", "lat", rows(stored.numbers("LATITUDE")))
    locate(table, "LONGITUDE", "lon", rows(stored.numbers("LONGITUDE")))
    profiles = depths.shape[1] > 1
    locate(
        table, "DEPTH", "depth", table.checked_levels(rows(depths), required=profiles), units="m"
    )
    flags = [name for name in stored.variables if name.endswith(("_QC", "_QC_FLAGS"))]
    add_labels(table, stored, {*_PLACE, *values, *flags}, [_REPORTS, _LEVELS], rows)
    return table


def _dates(stored: RawFile) -> np.ndarray:
    if stored.variables["JULD"].dtype.kind == "M":
        return stored.times("JULD")
    origin = pd.to_datetime(stored.text("JULD_REFERENCE").item(), format="%Y%m%d%H%M%S")
    return _times.from_cf(stored.numbers("JULD"), f"days since {origin}", None, "JULD")
