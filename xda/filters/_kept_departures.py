"""``keep="departures"``: each observation's row, as a filter saw it.

A result holds the table as the coordinates ``departures_<column>`` on a dimension of their own,
in the order of the analyses. Arithmetic and selections of variables therefore leave it alone.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.backend._arrays import to_host
from xda.backend._blocks import Deferred, is_deferred, later
from xda.filters._departures import COLUMNS, in_state_range, joined, rows_of
from xda.filters._diagnostics import Report
from xda.obs._observed import LAND, Observed
from xda.obs._operator import Observations
from xda.obs._sampling import leave_out_missing
from xda.state._diagnostics import ROWS
from xda.state._fields import Fields

PREFIX = "departures_"
_VERSION = 1
_MEASURED = ("mean", "spread", "departure", "analysis", "residual", "analysis_spread")
# The labels of the rows keep their attributes under this prefix. With CF's own, the latitudes of
# the observations could be taken for those of the state.
_HIDDEN = "row_"
_LONGEST_REASON = 64  # characters, of those that an analysis adds


class AtObservations(NamedTuple):
    """What analyses made of their usable observations. All are host arrays ``(entries,)``.

    ``mean`` and ``spread`` are the prior's, ``analysis`` and ``analysis_spread`` follow the
    update, and ``reason`` is empty unless quality control or a missing value left one out.
    """

    mean: np.ndarray
    spread: np.ndarray
    analysis: np.ndarray
    analysis_spread: np.ndarray
    reason: np.ndarray

    @classmethod
    def of(cls, report: Report, analysis: np.ndarray, if_missing: np.ndarray) -> AtObservations:
        """Those of one analysis, with the reasons that hold ``if_missing`` in the prior."""
        if report.screening is None:  # it had no observations
            return cls(np.empty(0), np.empty(0), np.empty(0), np.empty(0), np.empty(0, object))
        mean, variance = map(to_host, (report.screening.mean, report.screening.variance))
        reason = np.where(np.isnan(mean), if_missing, "").astype(object)
        for why, failed in report.screening.rejected.items():
            reason[to_host(failed) & (reason == "")] = why
        left = np.sqrt(to_host(report.screening.analysis_variance))
        return cls(mean, np.sqrt(variance), to_host(analysis), left, reason)


def why_missing(seen: Fields, observations: Observations, entries: np.ndarray) -> np.ndarray:
    """For each of ``entries``, why ``seen`` has no value there, supposing that it has none."""
    reasons = np.empty(entries.size, object)
    for observed, rows, places in observations.by_variable(entries):
        reasons[places] = _why_missing(seen, observed, rows)
    return reasons


def _why_missing(seen: Fields, observed: Observed, rows: np.ndarray) -> np.ndarray:
    scratch = replace(observed, reason=np.zeros_like(observed.reason), reasons=[""])
    missing = np.zeros(observed.value.size, bool)
    missing[rows] = True
    leave_out_missing(seen, scratch, missing)
    return np.array(scratch.reasons, object)[scratch.reason[rows]]


class DepartureTable:
    """The rows of all ``observations``, usable or not, in the order of their analyses.

    Parameters
    ----------
    seen : Fields
        The first ensemble, as the observations see it.
    times : xarray.Variable or None
        The time of each analysis, on the dimension that the result has them on.

    Attributes
    ----------
    blank : dict
        The result's coordinates before any analysis.
    starts : numpy.ndarray
        The first row of each analysis, and the count of all rows.
    """

    def __init__(self, observations: Observations, seen: Fields, times: xr.Variable | None) -> None:
        table, parts = observations.table, []
        for observed in table:
            part = rows_of(observed, dict.fromkeys(_MEASURED, np.full(observed.value.size, np.nan)))
            # A cycling run knows its land in advance, but not which of it is the sea floor.
            if (land := np.flatnonzero(part["reason"].values == LAND)).size:
                part["reason"].values[land] = _why_missing(seen, observed, land)
            parts.append(part.drop_vars("used"))
        slot = np.concatenate([observed.slot for observed in table])
        order = np.argsort(slot, kind="stable")
        self.starts = np.searchsorted(slot[order], np.arange(observations.count + 1))
        self.blank = {
            f"{PREFIX}{name}": _column(name, column[order])
            for name, column in joined(parts).variables.items()
        }
        self.blank[f"{PREFIX}value"].attrs["xda_format_version"] = _VERSION
        if times is not None:
            attrs = {f"{_HIDDEN}long_name": "time of the analysis", "along": times.dims[0]}
            self.blank[f"{PREFIX}analysis_time"] = xr.Variable(
                ROWS, times.values[slot[order]], attrs
            )
        firsts = np.cumsum([0, *(observed.value.size for observed in table)])
        self._rows = np.argsort(order)[firsts[observations.variable] + observations.row]
        self._value, self._variable = observations.value, observations.variable
        self._slot, self._reason = observations.slot, self.blank[f"{PREFIX}reason"].values
        self._in_range: list[Callable[[np.ndarray], np.ndarray]] = [
            in_state_range(seen, observed) for observed in table
        ]

    def measured(self, start: int, *analyses: AtObservations) -> dict[str, np.ndarray]:
        """The columns that the ``analyses`` from ``start`` on fill in, for their own rows."""
        mean, spread, analysis, left, reason = map(np.concatenate, zip(*analyses, strict=True))
        span = slice(*np.searchsorted(self._slot, [start, start + len(analyses)]))
        departure, residual = self._value[span] - mean, self._value[span] - analysis
        for i, in_range in enumerate(self._in_range):
            own = self._variable[span] == i
            mean[own], analysis[own] = in_range(mean[own]), in_range(analysis[own])
        first, end = self.starts[[start, start + len(analyses)]]
        columns = {name: np.full(end - first, np.nan) for name in _MEASURED}
        columns["reason"] = self._reason[first:end].copy()
        filled = mean, spread, departure, analysis, residual, left, reason
        for column, values in zip(columns.values(), filled, strict=True):
            column[self._rows[span] - first] = values
        return {f"{PREFIX}{name}": column for name, column in columns.items()}

    def coordinates(self, analyses: Sequence[Deferred[AtObservations]]) -> dict[str, xr.Variable]:
        """The table of the first ``analyses``, as a result holds it. It is lazy if they are."""
        count = self.starts[len(analyses)]
        columns = later(partial(self.measured, 0), *analyses)
        if is_deferred(columns):
            width = max([_LONGEST_REASON, *map(len, set(self._reason))])
            types = dict.fromkeys(_MEASURED, "f8") | {"reason": f"U{width}"}
            columns = {
                PREFIX + name: _lazy(columns, PREFIX + name, count, np.dtype(dtype))
                for name, dtype in types.items()
            }
        return {
            name: blank[:count].copy(deep=False, data=columns.get(name))
            for name, blank in self.blank.items()
        }


def _lazy(columns: Deferred[dict], name: str, count: int, dtype: np.dtype) -> np.ndarray:
    import dask.array

    column = later(partial(np.asarray, dtype=dtype), later(operator.itemgetter(name), columns))
    return dask.array.from_delayed(column, (int(count),), dtype)


def _column(name: Hashable, column: xr.Variable) -> xr.Variable:
    """``column`` as a result holds it, and as a file can."""
    values, attrs = column.values, column.attrs
    if values.dtype.kind in "OU" and pd.api.types.infer_dtype(values) == "string":
        values = np.where(pd.isna(values), "", values.astype(object))
    if name not in COLUMNS:
        attrs = {f"{_HIDDEN}{key}": value for key, value in attrs.items()}
    return xr.Variable(ROWS, values, attrs)


def kept_departures(ds: xr.Dataset) -> xr.Dataset:
    """The table in the result ``ds``, for those of its analyses that ``ds`` still has."""
    if f"{PREFIX}value" not in ds.variables:
        raise ValueError(
            "This Dataset has kept no departures. Pass the observations, as in "
            "ds.da.departures(obs), or run the filter with keep=['members', 'departures']."
        )
    if (version := ds[f"{PREFIX}value"].attrs.get("xda_format_version", _VERSION)) > _VERSION:
        raise ValueError(
            f"These departures have format version {version}, and this xda reads up to "
            f"{_VERSION}. They were written by a newer xda: upgrade to read them."
        )
    stored = {n: v for n, v in ds.variables.items() if v.dims == (ROWS,)}
    rows = xr.Dataset()
    for key, column in xr.Dataset(stored).compute().variables.items():
        name, values = str(key).removeprefix(PREFIX), column.values
        attrs = {k.removeprefix(_HIDDEN): v for k, v in column.attrs.items()}
        attrs.pop("xda_format_version", None)
        values = values.astype(object) if values.dtype.kind in "UT" else values
        (rows if name in COLUMNS else rows.coords)[name] = "obs", values, attrs
    rows["used"] = "obs", rows["reason"].values == ""
    rows = rows[[name for name in (*COLUMNS, "used") if name in rows]]
    if "analysis_time" in rows.coords:
        rows = _of_analyses_in(ds, rows)
    return rows.isel(obs=np.argsort(pd.factorize(rows["variable"].values, True)[0], kind="stable"))


def _of_analyses_in(ds: xr.Dataset, rows: xr.Dataset) -> xr.Dataset:
    """The ``rows`` of the times that ``ds`` has, without those that a store has yet to do."""
    dim = rows["analysis_time"].attrs.pop("along", None)
    if dim not in ds.coords or "obs_used" not in ds.coords:  # such as a mean over time
        return rows
    times, used = (np.ravel(each) for each in xr.broadcast(ds[dim], ds["obs_used"]))
    wanted = pd.Index(rows["analysis_time"].values).isin(times[used >= 0])
    if (used > 0).any() and not wanted.any():
        raise ValueError(
            f"The labels of {dim!r} are no longer the times of the analyses. Take the departures "
            "before you change them."
        )
    return rows.isel(obs=wanted)
