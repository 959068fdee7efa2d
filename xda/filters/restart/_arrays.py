"""The arrays in the root of a store, which grow as a run goes on."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._files import atomic

_NO_TIME = np.iinfo(np.int64).min  # which xarray reads as NaT


def time_encoding(times: np.ndarray) -> dict[str, str]:
    """How a store holds ``times``, so that any later time fits too."""
    if times.dtype.kind not in "MOm":
        return {"dtype": "f8" if times.dtype.kind == "f" else "i8"}
    since = "" if times.dtype.kind == "m" else " since 1970-01-01"
    return {"dtype": "i8", "units": f"microseconds{since}"}


class RootArrays(dict[str, Any]):
    """The Zarr arrays of the group ``root`` at ``path``, by name."""

    def __init__(self, root: Any, path: Path) -> None:
        # isfile is False for a folder of another user.
        names = [entry.name for entry in path.iterdir() if os.path.isfile(entry / ".zarray")]
        super().__init__({name: root[name] for name in names})
        self._root, self._path = root, path

    def along(self, dim: str) -> list[str]:
        """The names of those that have the dimension ``dim``."""
        return [name for name, array in self.items() if dim in array.attrs["_ARRAY_DIMENSIONS"]]

    def resize(self, dim: str, size: int) -> None:
        """Give ``dim`` another ``size``. Readers see that after :meth:`publish`."""
        for array in map(self.__getitem__, self.along(dim)):
            sizes = zip(array.attrs["_ARRAY_DIMENSIONS"], array.shape, strict=True)
            array.resize([size if own == dim else length for own, length in sizes])

    def add(self, columns: Mapping[str, xr.Variable], chunk: int) -> None:
        """Create as coordinates those of ``columns``, of one dimension each, that readers lack."""
        published = json.loads((self._path / ".zmetadata").read_text())["metadata"]
        new = {name: own for name, own in columns.items() if f"{name}/.zarray" not in published}
        for name, column in new.items():
            # xarray takes whatever any variable lists in "coordinates" for a coordinate.
            attrs = {"_ARRAY_DIMENSIONS": list(column.dims), "coordinates": name} | column.attrs
            self[name] = self._root.create_array(
                name,
                shape=column.shape,
                dtype=str if column.dtype.kind == "O" else column.dtype,
                chunks=(chunk,),
                fill_value=None,
                attributes={key: np.asarray(value).tolist() for key, value in attrs.items()},
                overwrite=True,
            )
            self[name][:] = column.values
        if new:
            self.publish()

    def extend(self, dim: str, start: int, table: Mapping[str, xr.Variable], chunk: int) -> None:
        """Keep the first ``start`` rows along ``dim``, and put ``table`` after them.

        A column that either part lacks is blank there. Repeating this after a crash does no harm.
        """
        table = {name: _encoded(column) for name, column in table.items()}
        count = max(column.size for column in table.values())
        self.resize(dim, start)
        blanks = {
            name: xr.Variable(dim, np.full(start, _blank(own.dtype), own.dtype), own.attrs)
            for name, own in table.items()
        }
        self.add(blanks, chunk)
        self.resize(dim, start + count)
        for name in self.along(dim):
            blank, given = _blank(self[name].dtype), table.get(name)
            if given is not None and blank == "":  # such as stations that now have numbers
                self[name][start:] = given.values.astype(str).astype(object)
            elif given is not None and given.dtype == self[name].dtype:
                self[name][start:] = given.values
            else:
                self[name][start:] = np.full(count, blank)
        self.publish()

    def publish(self) -> None:
        """Bring the consolidated metadata, from which xarray opens the store, up to date."""
        consolidated = json.loads((self._path / ".zmetadata").read_text())
        for key in (f"{name}/{file}" for name in self for file in (".zarray", ".zattrs")):
            consolidated["metadata"][key] = json.loads((self._path / key).read_text())
        with atomic(self._path / ".zmetadata") as scratch:
            scratch.write_text(json.dumps(consolidated))


def _encoded(column: xr.Variable) -> xr.Variable:
    """``column`` as floats, text or counts of time, each of which has a blank."""
    values = column.values
    if values.dtype.kind in "biuf":
        return xr.Variable(column.dims, values.astype(float), column.attrs)
    if values.dtype.kind in "Mm" or (values.size and hasattr(values[0], "calendar")):
        if values.dtype.kind in "Mm":  # times from a float axis end in stray nanoseconds
            values = pd.Index(values).round("us").values
        times = xr.Variable(column.dims, values, column.attrs, time_encoding(values))
        return xr.conventions.encode_cf_variable(times)
    return xr.Variable(column.dims, values.astype(str).astype(object), column.attrs)


def _blank(dtype: np.dtype) -> Any:
    return {"f": np.nan, "i": _NO_TIME}.get(dtype.kind, "")
