"""Thinning and averaging of dense observations, box by box."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import choice, listed, positive
from xda._warnings import XdaWarning, warn
from xda.readers import _cf
from xda.readers._options import ReadOptions
from xda.readers._quality import check_places
from xda.readers._raw import RawFile
from xda.readers._table import DIM, INTERVAL, PLACE, Field, Status, Table, concatenate, spans_time
from xda.state._coords import VERTICAL, meaning
from xda.state._directions import components, from_components, range_start, wrapped
from xda.state._time import Duration, Step, elapsed
from xda.state._variables import full_turn

_KM_PER_DEGREE = 111.195


def thin_dataset(
    ds: xr.Dataset, spacing: float | Mapping[str, Duration], method: str
) -> xr.Dataset:
    """Thin any Dataset of observations, which is listed along ``obs`` first."""
    table = _cf.read(RawFile.of(ds.compute().copy(deep=True)), ReadOptions())
    check_places(table)
    table.attrs = dict(ds.attrs)
    return thin(table, spacing, method).dataset()


def thin(table: Table, spacing: float | Mapping[str, Duration], method: str = "nearest") -> Table:
    """Leave one accepted value of each variable in each box."""
    choice(method, "method", ("nearest", "mean"))
    sizes = _sizes(table, spacing)
    spanning = {spans_time(observed.attrs) for observed in table.fields.values()}
    intervals = _intervals(table, exact=method == "mean" or "time" not in sizes)
    boxes = {spans: _Boxes.of(table, sizes, intervals if spans else {}) for spans in spanning}
    means, left_out = [], 0
    for name, observed in table.fields.items():
        rows, starts = boxes[spans_time(observed.attrs)].sorted_rows(observed)
        left_out += rows.size - starts.size
        if method == "nearest":
            observed.status[np.delete(rows, starts)] = Status.thinned
        elif rows.size > starts.size:
            means.append(_average(table, name, rows, starts))
    apart = [name for name in ("time", *table.axes) if name in table.coords and name not in sizes]
    if not left_out and (apart := [n for n in apart if pd.unique(table.coords[n].values).size > 1]):
        warn(
            f"Nothing was thinned. Observations share a box only where {listed(apart)} is equal, "
            "unless the spacing names it, as in {'horizontal': 100, 'time': '6h', 'depth': 50}.",
            XdaWarning,
        )
    return concatenate([table, *means])


def _intervals(table: Table, *, exact: bool) -> dict[str, np.ndarray]:
    """What time means must have in common to share a box: their interval, or else its length."""
    if not set(INTERVAL) <= set(table.coords):
        return {}
    start, end = (table.coords[name].values for name in INTERVAL)
    if exact:
        return dict(zip(INTERVAL, (start, end), strict=True))
    known = ~(pd.isna(start) | pd.isna(end))
    lengths = np.full(table.size, -1)
    lengths[known] = pd.factorize(end[known] - start[known])[0]
    return {"length of the interval": lengths}


def _sizes(table: Table, spacing: float | Mapping[str, Duration]) -> dict[str, Any]:
    """Box sizes by coordinate name, with "horizontal" for latitude and longitude."""
    fixed = (*PLACE, *INTERVAL)
    numeric = [n for n, c in table.coords.items() if n not in fixed and c.dtype.kind in "iuf"]
    sizes: dict[str, Any] = {}
    for key, size in (spacing if isinstance(spacing, Mapping) else {"horizontal": spacing}).items():
        if key == "horizontal":
            plane = [name for name in numeric if name not in table.verticals]
            names = [key] if {"lat", "lon"} <= set(table.coords) else plane
        elif key in numeric or (key == "time" and key in table.coords):
            names = [key]
        else:
            names = table.verticals if key == "vertical" or meaning(key) in VERTICAL else []
        if not names:
            raise ValueError(
                f"The observations have no {key!r} coordinates to thin along. "
                f"They have {listed(table.coords)}."
            )
        check = Step.parse if key == "time" else positive
        sizes |= dict.fromkeys(names, check(size, f"The {key} spacing"))
    return sizes


@dataclass(frozen=True)
class _Boxes:
    """Each row's box, and its squared distance from the middle of it in box widths."""

    number: np.ndarray
    distance: np.ndarray

    @classmethod
    def of(cls, table: Table, sizes: Mapping[str, Any], shared: Mapping[str, np.ndarray]) -> _Boxes:
        columns = {name: coord.values for name, coord in table.coords.items()}
        # Positions in box widths, with whole numbers at the edges.
        scaled = {
            n: columns[n] / size for n, size in sizes.items() if n not in ("horizontal", "time")
        }
        if "horizontal" in sizes:
            scaled |= _equal_area(columns["lat"], columns["lon"], sizes["horizontal"])
        if "time" in sizes:
            scaled["time"] = _in_windows(columns["time"], sizes["time"])
        keys = {name: columns[name] for name in (*PLACE, *table.axes) if name in columns}
        keys |= {name: np.floor(position) for name, position in scaled.items()}
        keys |= shared
        distance = np.zeros(table.size)
        for name, position in scaled.items():
            distance += np.nan_to_num((position - keys[name] - 0.5) ** 2)
        groups = pd.DataFrame(keys).groupby(list(keys), sort=False, dropna=False)
        return cls(groups.ngroup().to_numpy(), distance.round(9))

    def sorted_rows(self, observed: Field) -> tuple[np.ndarray, np.ndarray]:
        """Accepted rows by box, the most central first, and where each box starts."""
        rows = np.flatnonzero(observed.status == 0)
        # Values break ties, so that the order of the rows does not matter.
        rows = rows[np.lexsort((observed.values[rows], self.distance[rows], self.number[rows]))]
        return rows, np.flatnonzero(np.diff(self.number[rows], prepend=-1))


def _equal_area(lat: np.ndarray, lon: np.ndarray, km: float) -> dict[str, np.ndarray]:
    """Bands of latitude, each cut into as many boxes as fit round it."""
    bands = max(1, round(180 * _KM_PER_DEGREE / km))
    north = np.minimum((lat.astype(float) + 90) / 180, 1 - 1e-12) * bands
    circle = 2 * bands * np.sin(np.pi * (np.floor(north) + 0.5) / bands)
    return {"lat": north, "lon": lon.astype(float) % 360 / 360 * np.maximum(1, np.rint(circle))}


def _in_windows(times: np.ndarray, step: Step) -> np.ndarray:
    """Windows are centred on multiples of the step, like analyses at 00, 06, 12 and 18 UTC."""
    origin: Any = 0.0
    if times.dtype.kind == "M":
        origin = np.datetime64("1970-01-01", "s")
    elif times.dtype == object:
        first = times[~pd.isna(times)][0]
        origin = type(first)(1970, 1, 1, calendar=first.calendar)
    if step.unit == "month":
        return step.count(times, origin) + 0.5 / step.size
    return step.count(times, origin) + 0.5


def _average(table: Table, name: str, rows: np.ndarray, starts: np.ndarray) -> Table:
    """New rows with the means of the boxes that hold several values, which are marked."""
    counts = np.diff(starts, append=rows.size)
    rows, counts = rows[np.repeat(counts > 1, counts)], counts[counts > 1]
    starts = np.cumsum(counts) - counts

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, dtype=float) / counts

    observed = table.fields[name]
    observed.status[rows] = Status.averaged
    stored = xr.Variable(DIM, observed.values, observed.attrs)
    if turn := full_turn(stored):
        sine, cosine = map(mean, components(observed.values[rows], turn))
        means = wrapped(
            from_components(sine, cosine, turn).round(12), range_start(stored, turn), turn
        )
    else:
        means = mean(observed.values[rows])
    averaged = Field.of(means.astype(observed.values.dtype), observed.attrs)
    if observed.error is not None:
        # Neighbouring errors are correlated, so the mean is taken to be no more accurate.
        averaged.error = mean(observed.error[rows])
    made = Table(counts.size, fields={name: averaged}, axes=list(table.axes))
    for key, coord in table.coords.items():
        values = coord.values[rows]
        centre = values[starts]
        if key == "time" and values.dtype.kind in "MO":
            seconds = elapsed(values, values[0])
            centre = _later(centre, mean(seconds) - seconds[starts])
        elif key in (*PLACE, *table.axes) and values.dtype.kind in "iuf":
            offsets = values - np.repeat(centre, counts).astype(float)
            shift = mean((offsets + 180) % 360 - 180 if key == "lon" else offsets)
            centre = centre + shift if shift.any() else centre
        made.coords[key] = xr.Variable(DIM, centre, coord.attrs)
    return made


def _later(times: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    if times.dtype == object:
        return times + np.array([datetime.timedelta(seconds=shift) for shift in seconds])
    return times + np.rint(seconds * 1e6).astype("timedelta64[us]")
