"""``open_obs``: from paths or tables to one checked Dataset of observations."""

from __future__ import annotations

import datetime
import glob
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listed
from xda._files import PathLike
from xda._warnings import XdaWarning, warn
from xda.readers import _frames, _thin
from xda.readers._detect import enough_memory, naming, read, read_groups
from xda.readers._errors import attach_errors
from xda.readers._fills import warn_of_fills
from xda.readers._flags import Accepted
from xda.readers._options import ReadOptions
from xda.readers._quality import check_places, reject_duplicates, warn_of_rejections
from xda.readers._table import PLACE, Field, Status, Table, concatenate, with_shared_method
from xda.readers._unplaced import warn_of_blank_places
from xda.state._time import Duration

Source: TypeAlias = PathLike | pd.DataFrame | xr.Dataset


def open_obs(
    path: Source | Iterable[Source],
    *,
    rename: Mapping[str, str] | None = None,
    flags: Accepted | Mapping[str, Accepted] | None = None,
    thin: float | Mapping[str, Duration] | None = None,
    missing: Mapping[str, float] | Iterable[float | str] | float | str = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    units: Mapping[str, str] | None = None,
    timezone: str | float | datetime.tzinfo | None = None,
) -> xr.Dataset:
    """Read observations from files as they were downloaded, or from a table, and check them.

    The format is found from the content: NetCDF or Zarr (CF discrete sampling geometries,
    grids, station files, Argo profiles, and the files of IODA, ROMS, NEMO and GSI), DART
    ``obs_seq`` text, CSV, a table of years by months, JSON and, with their extras, Parquet,
    Excel, GRIB and BUFR. Any file may be gzipped, or alone in a zip archive.

    Parameters
    ----------
    path : str, Path, pandas.DataFrame, xarray.Dataset or list of them
        Files or glob patterns, or what pandas or xarray has read. A DataFrame is treated like a
        CSV file, and a Dataset like NetCDF. Several are joined, in the units of the first.
    rename : dict, optional
        New names by the file's names, to match the state's. Errors and status follow their
        variable, and variables given the same name are merged. Renaming to ``lat``, ``lon``,
        ``time``, ``depth``, ``<name>_error``, ``<name>_variance`` or ``<name>_qc`` says what a
        column is. The roles ``variable``, ``value`` and ``units`` describe a long table, which
        has one value to a row.
    flags : list, "all", or dict of them, optional
        The quality flags to accept. By default, those that the format calls good. A dict
        chooses by variable or by flag, as in ``{"sst": [4, 5], "wind_qc": "all"}``.
    thin : float or dict, optional
        Keep one observation per box of this size, in km. See ``ds.da.thin``, which also averages.
    missing : list of numbers or words, or dict, optional
        More values that stand for "no value". A dict gives numbers by variable, as in
        ``{"gust": 99}``.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. Needed only if no date in the file settles it.
    decimal : {".", ","}, optional
        The decimal mark of a text file. Needed only if no number in the file settles it.
    encoding : str, optional
        The code page of a text file that is not Unicode, such as ``"cp1251"``.
    units : dict, optional
        The units that the numbers are in, by variable, as in ``{"temp": "degF", "depth": "ft"}``.
        They replace what the file says, and change no number.
    timezone : str, float or datetime.tzinfo, optional
        The zone of times that carry no offset: a name like ``"Europe/Berlin"``, which follows
        daylight saving, or a fixed offset like ``"+01:00"`` or a number of hours.

    Returns
    -------
    xarray.Dataset
        On one dimension ``obs``, with the coordinates ``time`` (UTC), ``lat`` and ``lon``
        (degrees) and a vertical one where the file has them. Rejected values are NaN, and
        ``<name>_status`` says why. ``<name>_error`` holds the file's errors as standard
        deviations. A time mean or a total keeps its ``cell_methods``, and has its interval in
        ``time_start`` and ``time_end``.

    Examples
    --------
    >>> import pathlib, tempfile, xda
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "buoys.csv")
    ...     _ = path.write_text("Lat;Lon;SST (degC)\\n54,2;7,5;11,5\\n95,0;7,5;12,0\\n")
    ...     obs = xda.open_obs(path, rename={"SST": "sst"})
    >>> obs.sst.values
    array([11.5,  nan])
    >>> obs.sst_status.flag_meanings.split()[obs.sst_status.values[1]]
    'impossible_position'
    """
    options = ReadOptions.checked(
        rename, flags, missing, dayfirst, decimal, encoding, units, timezone
    )
    with enough_memory(path if isinstance(path, str | os.PathLike) else "the observations"):
        return open_table(path, options, thin).dataset()


def open_table(
    path: Source | Iterable[Source],
    options: ReadOptions,
    thin: float | Mapping[str, Duration] | None = None,
) -> Table:
    """The checked rows of all files, with the reasons for their roles."""
    tables = [_read(source, options) for source in _expand(path)]
    _check_names(tables, "rename", options.rename)
    _check_names(tables, "missing", [*options.missing_by_name], also=options.rename.values())
    idle = [name for name in options.flags.by_name if name not in options.flags.consulted]
    _check_names(tables, "flags", idle, also=options.rename.values())
    if idle:
        warn(
            f"flags names {listed(idle)}, where xda has found no flag. To make a column the flag "
            "of a variable, rename it to '<variable>_qc'.",
            XdaWarning,
        )
    _state_units(tables, options)
    _warn_of_ignored(tables, options)
    for table in tables:
        _blank_missing(table, options)
        warn_of_fills(table)
        _rename(table, options)
        warn_of_blank_places(table)
        check_places(table)
    joined = concatenate(tables)
    warn_of_rejections(joined, options.flags)
    reject_duplicates(joined)
    return joined if thin is None else _thin.thin(joined, thin)


def _read(source: Path | pd.DataFrame | xr.Dataset, options: ReadOptions) -> Table:
    if isinstance(source, Path):
        return read(source, options)
    with naming(f"the {type(source).__name__}"):
        if isinstance(source, pd.DataFrame):
            return _frames.read(source, options)
        return read_groups({"/": _in_utc(source.copy(deep=True))}, options)  # it is overwritten


def _in_utc(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` with times in a zone, which NumPy cannot hold, as UTC."""
    for name, variable in dict(ds.variables).items():
        if isinstance(variable.dtype, pd.DatetimeTZDtype):
            times = variable.to_index().tz_convert(None)  # type: ignore[attr-defined]
            ds[name] = xr.Variable(variable.dims, times, variable.attrs, {"zoned": True})
    return ds


def _expand(path: Source | Iterable[Source]) -> list[Path | pd.DataFrame | xr.Dataset]:
    """The tables, and the files that the patterns match."""
    whole = str | os.PathLike | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | Mapping
    single = isinstance(path, whole) or not isinstance(path, Iterable)
    sources: list[Path | pd.DataFrame | xr.Dataset] = []
    for item in [path] if single else list(path):  # type: ignore[arg-type]
        if isinstance(item, pd.DataFrame | xr.Dataset):
            sources.append(item)
            continue
        if not isinstance(item, str | os.PathLike):
            raise TypeError(
                "path must be a path, a DataFrame, a Dataset or a list of them, not "
                f"{type(item).__name__}."
            )
        name = os.path.expanduser(item)
        found = [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
        if not found:
            remedy = "Download it first." if "://" in name else "Check the path."
            raise FileNotFoundError(f"No file matches {name}. {remedy}")
        sources += map(Path, found)
    if not sources:
        raise ValueError("path is an empty list. Name at least one file.")
    return sources


def _check_names(
    tables: list[Table], argument: str, names: Iterable[str], also: Iterable[str] = ()
) -> None:
    known = {n.casefold() for t in tables for n in (*t.names, *t.fields, *t.coords, *also)}
    if unknown := [name for name in names if name.casefold() not in known]:
        found = dict.fromkeys(name for table in tables for name in (*table.fields, *table.coords))
        raise ValueError(
            f"{argument} names {listed(unknown)}, which no file holds. Choose from {listed(found)}."
        )


def _state_units(tables: list[Table], options: ReadOptions) -> None:
    """Apply ``units`` to what a reader makes or names, such as a DART type or an IODA channel."""
    for table in tables:
        for name in (*table.fields, *table.axes):
            if (units := options.units_of(name)) is not None:
                (table.fields.get(name) or table.coords[name]).attrs["units"] = units
    if unknown := [name for name in options.units if name not in options.units_used]:
        found = dict.fromkeys(name for table in tables for name in (*table.fields, *table.axes))
        raise ValueError(
            f"units names {listed(unknown)}, which no file holds. Choose from {listed(found)}."
        )


def _blank_missing(table: Table, options: ReadOptions) -> None:
    """Apply ``missing`` to what a reader makes or names, such as an IODA channel or ``lat``."""
    named = replace(options, missing_numbers=())
    for name, coord in table.coords.items():
        fills = (options if name in table.verticals else named).missing_in(name)
        if fills and coord.dtype.kind == "f":
            blank = np.isin(coord.values, np.array(fills, coord.dtype))
            table.coords[name] = coord.copy(data=np.where(blank, np.nan, coord.values))
    for name, observed in table.fields.items() if options.missing_by_name else ():
        blank = np.isin(observed.values, np.array(options.missing_in(name), observed.values.dtype))
        observed.values = np.where(blank, np.nan, observed.values)
        observed.status[blank] = Status.missing


def _rename(table: Table, options: ReadOptions) -> None:
    names = {*table.fields, *table.coords}
    fields: dict[str, Field] = {}
    for name, observed in table.fields.items():
        new = options.renamed(name, names)
        fields[new] = _merge(fields[new], observed, new) if new in fields else observed
    attach_errors(fields, [new for new in options.rename.values() if new.endswith("_variance")])
    new_names = {n: n if n in PLACE else options.renamed(n, names) for n in table.coords}
    taken = Counter([*fields, *new_names.values()])
    if clashes := [name for name, count in taken.items() if count > 1]:
        raise ValueError(f"rename gives the name {listed(clashes)} twice. Rename the other too.")
    table.fields = fields
    table.coords = {new_names[name]: coord for name, coord in table.coords.items()}
    table.axes = [new_names[name] for name in table.axes]


def _merge(first: Field, second: Field, name: str) -> Field:
    """Two variables that fill different rows, as one."""
    second = second.in_units_of(first.attrs, name)
    use = second.status != Status.missing
    if (use & (first.status != Status.missing)).any():
        raise ValueError(
            f"rename gives the name {name!r} to two variables that have values in the same "
            "rows. Give each a name of its own."
        )
    merged = Field(
        np.where(use, second.values, first.values),
        np.where(use, second.status, first.status),
        with_shared_method(second.attrs | first.attrs, [first.attrs, second.attrs], name),
    )
    if first.error is not None or second.error is not None:
        errors = [np.nan if part.error is None else part.error for part in (second, first)]
        merged.error = np.where(use, *errors)
    return merged


def _warn_of_ignored(tables: list[Table], options: ReadOptions) -> None:
    formats = {table.attrs["format"] for table in tables}
    if options.decimal and not formats & {"CSV", "years by months", "Excel", "JSON"}:
        warn("decimal= is ignored, as no file is a table in text.", XdaWarning)
    if options.encoding and not formats & {"CSV", "years by months", "DART obs_seq", "JSON"}:
        warn("encoding= is ignored, as no file is text.", XdaWarning)
    if options.timezone is not None and not all(table.zone_applied for table in tables):
        warn(
            "timezone= is ignored where there are no dates, or where they carry their own offset "
            "or are UTC by their format. To overrule an offset, remove it with pandas.",
            XdaWarning,
        )
