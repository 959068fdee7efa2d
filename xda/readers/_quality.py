"""Checks that need no model state: positions, times, duplicates, and what is left."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.readers._flag_account import FEW
from xda.readers._flags import Flags
from xda.readers._table import INTERVAL, PLACE, Status, Table, row_blocks
from xda.readers.roles._names import names_an_identifier

_LIMITS = {"lat": 90.0, "lon": 360.0}
_PER_DEGREE = 10_000  # positions within about 10 m count as one, whatever their rounding
_ODD = np.uint64(0x9E3779B97F4A7C15)


def check_places(table: Table) -> None:
    """Reject rows without a possible position or without a time."""
    for name, limit in _LIMITS.items():
        if name not in table.coords:
            continue
        values = table.coords[name].values
        if values.size and not (values.min() >= -limit and values.max() <= limit):
            impossible = (values > limit) | (values < -limit)
            table.reject(np.isnan(values), Status.no_position)
            table.reject(impossible, Status.impossible_position)
            if (
                2 * impossible.sum() > (~np.isnan(values)).sum()
                and np.isfinite(values[impossible]).any()
            ):
                warn(
                    f"Most values of {name!r}, such as {values[impossible][0]:g}, lie beyond "
                    f"±{limit:g} degrees, and their rows are rejected. Convert them to decimal "
                    "degrees: 5030.00 may mean 50°30', which is 50.5. Name fill values in "
                    "missing=.",
                    DataWarning,
                )
            values[impossible] = np.nan
    if "time" in table.coords:
        table.reject(pd.isna(table.coords["time"].values), Status.no_time)


def warn_of_rejections(table: Table, flags: Flags) -> None:
    """Tell of variables that their valid range, or the user's choice of flags, all but empties."""
    out_of_range, emptied = [], []
    for name, observed in table.fields.items():
        kept = observed.status.size - np.count_nonzero(observed.status)
        if 10 * kept > observed.status.size:
            continue
        counts = np.bincount(observed.status, minlength=len(Status))
        # Nine in ten is a judgement: sound files mark up to 70% of a variable as absent this way.
        if counts[Status.outside_valid_range] >= max(FEW, 9 * kept):
            out_of_range.append(name)
        elif not kept and counts[Status.quality_flag] >= FEW:
            emptied.append(name)
    if out_of_range:
        warn(
            f"Nearly all values of {listed(out_of_range[:8])} lie outside the valid range that the "
            "file states, and are rejected. If the range is wrong, open the file with xarray, "
            "delete the attributes valid_range, valid_min and valid_max, and pass that Dataset.",
            DataWarning,
        )
    if emptied and (flags.chosen or flags.by_name):
        warn(
            f"No value of {listed(emptied[:8])} has an accepted flag. Choose the flags of each "
            f"variable with a dict, as in flags={{{emptied[0]!r}: 'all'}}.",
            DataWarning,
        )


def reject_duplicates(table: Table) -> None:
    """Reject each value that repeats an earlier accepted one, in rows that nothing tells apart.

    Different values at one place are different measurements, and all stay.
    """
    if not (table.fields and table.size):
        return
    located = "lat" in table.coords and "lon" in table.coords
    keys = [n for n in table.coords if not located or n in (*PLACE, *table.axes, *INTERVAL)]
    columns = {name: table.coords[name].values for name in keys}
    if not located:  # any variable may say where, so the whole row must repeat
        columns |= {name: observed.values for name, observed in table.fields.items()}
    columns |= {n: pd.factorize(c)[0] for n, c in columns.items() if c.dtype.kind not in "iufMm"}
    rows = _may_repeat(columns, table.size)
    if not rows.size:
        return
    places = _groups([_key(name, column[rows]) for name, column in columns.items()])
    repeated = pd.Index(places).duplicated(keep=False)
    rows, places = rows[repeated], places[repeated]
    if not rows.size:
        return
    others = {name: coord.values[rows] for name, coord in table.coords.items() if name not in keys}
    others |= {name: observed.values[rows] for name, observed in table.fields.items()}
    reports = _reports(pd.factorize(places)[0], others)
    for observed in table.fields.values():
        accepted = np.flatnonzero(observed.status[rows] == 0)
        same = _groups([reports[accepted], observed.values[rows[accepted]]])
        observed.status[rows[accepted[pd.Index(same).duplicated()]]] = Status.duplicate


def _reports(places: np.ndarray, others: dict[str, np.ndarray]) -> np.ndarray:
    """A number for each row at one of ``places``, the same where no column tells rows apart.

    Any column may be a level, a species or an instrument. But where a station is named, it may
    have sent its report again with a correction. A column then counts only if it differs in at
    least half of the places where any does, as a level or a species would.
    """
    stations = [column for name, column in others.items() if names_an_identifier(name)]
    if stations:
        places = pd.factorize(_groups([places, *(_differences(places, c) for c in stations)]))[0]
    differences = [_differences(places, column) for column in others.values()]
    if stations:
        differing = [np.unique(places[column != 0]) for column in differences]
        total = np.unique(np.concatenate(differing)).size
        differences = [
            c for c, at in zip(differences, differing, strict=True) if 2 * at.size >= total
        ]
    return _groups([places, *differences])


def _differences(places: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Codes for the values of ``column``, but 0 at places where all that it states agree."""
    codes = pd.factorize(column)[0] + 1
    if column.dtype == object:
        codes[column == ""] = 0
    low, high = np.full(places.max() + 1, codes.max() + 1), np.zeros(places.max() + 1, int)
    np.minimum.at(low, places[codes > 0], codes[codes > 0])
    np.maximum.at(high, places, codes)
    return np.where((low < high)[places], codes + 1, 0)


def _groups(columns: list[np.ndarray]) -> np.ndarray:
    """A number for each row that is the same where all ``columns`` are."""
    groups = np.zeros(columns[0].size, np.int64)
    for column in columns:
        codes, distinct = pd.factorize(column)
        if groups.max(initial=0) > 2**30:  # renumber before the product can overflow
            groups = pd.factorize(groups)[0]
        groups = groups * (distinct.size + 1) + codes + 1
    return groups


def _key(name: str, values: np.ndarray) -> np.ndarray:
    """Integers that are equal where the coordinate is."""
    if name in _LIMITS:
        scaled = np.multiply(values, _PER_DEGREE, dtype=np.float64)
        with np.errstate(invalid="ignore"):  # rows without a position are rejected already
            key = np.rint(scaled, out=scaled).astype(np.int32)
        turn = 360 * _PER_DEGREE
        return key - key // turn * turn if name == "lon" else key  # faster than %
    if values.dtype.kind == "f":
        return (values + 0).view(f"i{values.itemsize}")  # + 0 makes -0.0 and 0.0 one number
    return values.view(np.int64) if values.dtype.kind in "Mm" else values


def _hashes(columns: list[tuple[str, np.ndarray]], block: slice) -> np.ndarray:
    mixed = np.zeros(columns[0][1][block].size, np.uint64)
    for name, column in columns:
        key = _key(name, column[block])
        mixed += key.view(f"u{key.itemsize}")
        mixed *= _ODD
    return (mixed >> 32).astype(np.uint32)


def _may_repeat(columns: dict[str, np.ndarray], size: int) -> np.ndarray:
    """A few rows that include all whose coordinates occur twice.

    Sorting a short hash of each row is several times faster than comparing whole rows. The
    hash takes only as many coordinates as tell the first rows apart.
    """
    blocks = row_blocks(size)
    ranked = sorted(
        columns.items(), key=lambda item: {"time": 0, "lat": 1, "lon": 3}.get(item[0], 2)
    )
    hashed: list[tuple[str, np.ndarray]] = []
    sample, distinct = slice(0, min(size, 2**12)), 0
    for column in ranked:
        found = pd.unique(_hashes([*hashed, column], sample)).size
        enough = found > 0.95 * sample.stop
        # A coordinate that varies and yet tells no more rows apart follows from the others.
        if enough or found > distinct or pd.unique(column[1][sample]).size == 1:
            hashed, distinct = [*hashed, column], found
        if enough and len(hashed) > 1:
            break
    hashes = np.empty(size, np.uint32)
    for block in blocks:
        hashes[block] = _hashes(hashed, block)
    ordered = np.sort(hashes)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not repeated.size:
        return np.empty(0, np.intp)
    shift = max(0, 32 - (128 * repeated.size).bit_length(), 32 - (4 * size).bit_length())
    marked = np.zeros(2 ** (32 - shift), bool)
    marked[repeated >> shift] = True
    return np.flatnonzero(np.concatenate([marked.take(hashes[block] >> shift) for block in blocks]))
