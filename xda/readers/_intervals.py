"""Time means and totals: a variable's ``cell_methods``, and the interval of each row."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from xda.readers import _times
from xda.readers._raw import RawFile
from xda.readers._table import INTERVAL
from xda.state._units import Attrs

_ENTRY = re.compile(r"((?:[\w.]+ ?: *)+)((?:\s*[\w.]+(?![\w.]| ?:))+)")


def time_method(attrs: Attrs, names: Collection[str]) -> str | None:
    """The entries of ``cell_methods`` for the time, which the file calls one of ``names``.

    They are spelled ``time: mean``. The other entries speak of dimensions that rows do not have.
    """
    stated = re.sub(r"\([^)]*\)", " ", str(attrs.get("cell_methods", "")))
    wanted = {"time", *(name.lower() for name in names)}
    entries = [
        f"time: {' '.join(method.lower().split())}"
        for axes, method in _ENTRY.findall(stated)
        if wanted & set(re.findall(r"[\w.]+", axes.lower()))
    ]
    return " ".join(entries) or None


def limits(stored: RawFile, time: str, *, needed: bool) -> list[np.ndarray]:
    """The start and the end of the interval around each of the times ``time``, or nothing.

    Bounds are read only where they are ``needed``, as a statistic over time is there.
    """
    variable, dims = stored.variables[time], stored.dims(time)
    if all(name in stored.variables and stored.dims(name) == dims for name in INTERVAL):
        return [stored.times(name) for name in INTERVAL]
    stated = (variable.attrs | variable.encoding).get("bounds")
    names = (str(stated), f"{time}_bnds", f"{time}_bounds")
    name = next((name for name in names if name in stored.variables), None)
    if not needed or name is None:
        return []
    bounds = stored.variables[name]
    pairs = [dim for dim in bounds.dims if dim not in dims]
    if len(pairs) != 1 or bounds.sizes[pairs[0]] != 2 or bounds.ndim != len(dims) + 1:
        return []
    if bounds.dtype.kind in "iuf":  # CF lets bounds leave units and calendar to their coordinate
        own = str(bounds.attrs.get("units", ""))
        units = own if _times.has_origin(own) else str(stored.described(time).get("units", ""))
        values = _times.from_cf(stored.numbers(name), units, variable.attrs.get("calendar"), name)
    else:
        values = stored.times(name)
    values = values.transpose([bounds.dims.index(dim) for dim in (*pairs, *dims)])
    first, second = np.asarray(values[0], values.dtype), np.asarray(values[1], values.dtype)
    backwards = first > second if values.dtype != object else np.False_
    return [np.where(backwards, second, first), np.where(backwards, first, second)]
