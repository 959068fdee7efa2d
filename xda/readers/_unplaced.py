"""Warnings for rows that end up without the time or the place that their table seems to hold."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from xda._checks import listed
from xda._warnings import AssumptionWarning, DataWarning, warn
from xda.readers._raw import RawFile
from xda.readers._table import PLACE, Status, Table
from xda.readers.roles._names import says
from xda.readers.roles._places import ELSEWHERE

_PLACE_WORDS = "lat|latitude|lon|longitude|easting|northing|utm|coordinates|geometry"
_POINT = re.compile(r"(POINT ?Z? ?)?[(\[]?-?\d{1,3}\.\d+[,; ]+-?\d{1,3}\.\d+[-\d., ]*[)\]]?")


def warn_of_unread_position(table: Table, stored: RawFile, *, stated_above: bool) -> None:
    """Tell if ``table`` has no position, though a column or a line above it looks like one."""
    if "lat" in table.coords and "lon" in table.coords:
        return
    left = [name for name in (*table.fields, *table.coords) if name not in PLACE]
    columns = [
        name
        for name in left
        if (says(name, _PLACE_WORDS) and not says(name, ELSEWHERE["place"]))
        or (name in stored.variables and stored.looks(name, _POINT))
    ]
    if columns:
        warn(
            f"The rows have no latitude and longitude, though {listed(columns[:4])} looks like a "
            "position. Rename columns of degrees to 'lat' and 'lon'. Split or convert any others "
            "with pandas or pyproj, and pass the DataFrame.",
            AssumptionWarning,
        )
    elif stated_above:
        warn(
            "The rows have no position, though the lines above the table speak of a latitude. "
            "Give them one, as in obs.assign_coords(lat=54.2, lon=7.9).",
            AssumptionWarning,
        )


def warn_of_blank_places(table: Table) -> None:
    """Tell if most rows that hold a value are rejected for a blank time or position."""
    for name in (name for name in PLACE if name in table.coords and table.fields):
        if not (blank := pd.isna(table.coords[name].values)).any():
            continue
        held = np.zeros(table.size, bool)
        for observed in table.fields.values():
            held |= observed.status != Status.missing
        if 2 * (count := np.count_nonzero(blank & held)) > held.sum():
            warn(
                f"{count:,} of {held.sum():,} rows have no {name!r}, and are rejected. If it is "
                "written only once for several rows, fill it down with DataFrame.ffill. If another "
                f"column holds it, rename that to {name!r}.",
                DataWarning,
            )
            return
