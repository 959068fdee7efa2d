"""Decoding a member's file as CF has it, lazily, and with no cause for xarray to warn.

xarray warns of a variable with several fill values, and of dates that only cftime can hold. Both
are ordinary in a model's output.
"""

from __future__ import annotations

from typing import Any

import cftime
import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # as xarray's guide to writing a backend uses it

_FILLS = ("_FillValue", "missing_value")
# The whole days that datetime64[ns] holds.
_FIRST_DAY, _LAST_DAY = (1677, 9, 22), (2262, 4, 10)


class _OneFillValue(BackendArray):
    """A variable that is read on demand, with the first of ``fills`` in place of the others."""

    def __init__(self, variable: xr.Variable, fills: list[Any]) -> None:
        self.variable, self.fills = variable, fills
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        values = np.array(self.variable[key].values)
        for fill in self.fills[1:]:
            values[values == fill] = self.fills[0]
        return values


def decoded_file(raw: xr.Dataset) -> xr.Dataset:
    """``raw`` decoded. Cells that were never written hold NetCDF's default fill, and become NaN."""
    stated, merged = {}, {}
    for name, variable in raw.variables.items():
        attrs = variable.attrs
        stated[name] = {key: attrs[key] for key in _FILLS if key in attrs}
        if variable.dtype.kind == "f" and name not in raw.dims and not _is_time(variable):
            default = netCDF4.default_fillvals[f"f{variable.dtype.itemsize}"]
            attrs.setdefault("_FillValue", variable.dtype.type(default))
        fills = [fill for key in _FILLS for fill in np.ravel(attrs.get(key, [])) if fill == fill]
        if len(set(fills)) > 1 and variable.dtype.kind in "iuf":
            fills[0] = np.asarray(fills[0]).astype(variable.dtype)[()]
            data = indexing.LazilyIndexedArray(_OneFillValue(variable, fills))
            attrs = {k: v for k, v in attrs.items() if k not in _FILLS} | {"_FillValue": fills[0]}
            merged[name] = xr.Variable(variable.dims, data, attrs, variable.encoding)
    whole = raw.assign(merged)
    ds = xr.decode_cf(whole, decode_times=_time_coders(whole), decode_timedelta=False)
    for name, variable in ds.variables.items():
        if name in merged or "_FillValue" not in stated[name]:
            variable.encoding.pop("_FillValue", None)
            variable.encoding.update(stated[name])
    ds.set_close(raw.close)
    return ds


def _is_time(variable: xr.Variable) -> bool:
    return " since " in str(variable.attrs.get("units"))


def _time_coders(raw: xr.Dataset) -> dict[Any, Any]:
    """For each variable, how to decode its times. Those beyond datetime64 ask for cftime."""
    coders: dict[Any, Any] = dict.fromkeys(raw.variables, True)
    for name, variable in raw.variables.items():
        if _is_time(variable) and _needs_cftime(variable):
            for key in {name, variable.attrs.get("bounds", name)}:
                coders[key] = xr.coders.CFDatetimeCoder(use_cftime=True)
    return coders


def _needs_cftime(variable: xr.Variable) -> bool:
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return True
    values = xr.decode_cf(xr.Dataset({"": variable}), decode_times=False)[""].values
    try:
        values = values[np.isfinite(values)]
        ends = cftime.num2date([values.min(), values.max()], variable.attrs["units"], calendar)
    except (ValueError, OverflowError, TypeError):  # xarray decides, and says what is wrong
        return False
    return not all(_FIRST_DAY <= (end.year, end.month, end.day) <= _LAST_DAY for end in ends)
