"""Checks that need no model state: positions, times and duplicates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xda.obs._rows import PLACE, Status, Table

_LIMITS = {"lat": 90.0, "lon": 360.0}
_PER_DEGREE = 10_000  # positions within about 10 m count as one, whatever their rounding
_ODD = np.uint64(0x9E3779B97F4A7C15)
_BUCKET_BITS = 22


def check_places(table: Table) -> None:
    """Reject rows without a possible position or without a time."""
    for name, limit in _LIMITS.items():
        if name not in table.coords:
            continue
        coord = table.coords[name]
        values = coord.values
        if values.size and not (values.min() >= -limit and values.max() <= limit):
            impossible = np.abs(values) > limit
            table.reject(np.isnan(values), Status.no_position)
            table.reject(impossible, Status.impossible_position)
            table.coords[name] = coord.copy(data=np.where(impossible, np.nan, values))
    if "time" in table.coords:
        table.reject(pd.isna(table.coords["time"].values), Status.no_time)


def reject_duplicates(table: Table) -> None:
    """Reject each value that repeats an earlier accepted one at the same place and time.

    Different values at one place are different measurements, and all stay.
    """
    located = "lat" in table.coords and "lon" in table.coords
    names = [name for name in table.coords if not located or name in (*PLACE, *table.axes)]
    if not names or not table.fields:
        return
    keys = [_key(name, table.coords[name].values) for name in names]
    rows = _may_repeat(keys)
    if not rows.size:
        return
    places = pd.DataFrame({number: key[rows] for number, key in enumerate(keys)})
    for observed in table.fields.values():
        accepted = observed.status[rows] == 0
        repeats = places.assign(value=observed.values[rows])[accepted].duplicated()
        observed.status[rows[accepted][repeats.to_numpy()]] = Status.duplicate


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
    if values.dtype.kind in "Mm":
        return values.view(np.int64)
    return values if values.dtype.kind in "iu" else pd.factorize(values)[0]


def _may_repeat(keys: list[np.ndarray]) -> np.ndarray:
    """A few rows that include all whose keys occur twice.

    Sorting one hash per row is several times faster than comparing whole rows.
    """
    hashes = np.zeros(keys[0].size, np.uint64)
    for key in keys:
        np.add(hashes, key.view(f"u{key.itemsize}"), out=hashes)
        hashes *= _ODD
    ordered = np.sort(hashes)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not repeated.size:
        return np.empty(0, np.intp)
    shift = np.uint64(64 - _BUCKET_BITS)
    marked = np.zeros(2**_BUCKET_BITS, bool)
    marked[repeated >> shift] = True
    hashes >>= shift
    return np.flatnonzero(marked[hashes.view(np.int64)])
