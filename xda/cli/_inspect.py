"""``xda inspect``: what files of observations or of a model hold, and what xda makes of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xda
from xda._warnings import warn
from xda.cli._arguments import member_files
from xda.cli._ensemble_files import open_array_file, read
from xda.cli._flags import READING
from xda.state._account import extent
from xda.state._coords import MEMBER_NAMES, stated_member
from xda.state.members._joining import with_grid
from xda.state.members._paths import expanded
from xda.state.members._sources import opened

_ORDER = (
    "time",
    "time offset",
    "lat",
    "lon",
    "vertical",
    "axis",
    "variable",
    "units",
    "error",
    "flag",
)


def inspect(
    obs: Sequence[str],
    reading: Mapping[str, Any],
    state: str | None = None,
    grid: Sequence[str] | None = None,
    **options: Any,
) -> list[str]:
    """The lines to print: of a ``state`` and any observations, or of observations alone."""
    if state is None and obs and (grid or options or _has_members(obs[0])):
        state, *obs = obs
    if state is not None:
        return _of_state(state, obs, reading, grid, options)
    if not obs:
        raise ValueError("Give a file of observations, or a model's with --state.")
    if reading or not _is_gridded(obs[0]):
        return _of_observations(obs, reading)
    if len(obs) > 1:
        hint = f"All were read as observations. If {obs[0]} is a model's, put --state before it."
        return [*_of_observations(obs, reading), "", hint]
    # A gridded product can serve as either.
    try:
        lines = _of_observations(obs, reading)
    except (ValueError, MemoryError) as error:
        return [*_of_state(obs[0], [], {}, None, {}), "", f"Not observations: {error}"]
    with suppress(ValueError):
        lines += ["", "If it is a model's output:", "", *_of_state(obs[0], [], {}, None, {})]
    return lines


def _header(name: str) -> xr.Dataset:
    """The variables of a NetCDF file or Zarr store, unread. Any other file has none."""
    from xda.readers._detect import array_engine

    try:
        if (engine := array_engine(path := Path(name).expanduser())) is None:
            return xr.Dataset()
        with open_array_file(path, engine, decode_cf=False, create_default_indexes=False) as ds:
            return ds
    except (ValueError, OSError, ImportError):  # the reader of observations says what is wrong
        return xr.Dataset()


def _has_members(name: str) -> bool:
    """Whether a file holds an ensemble, which observations never are."""
    ds = _header(name)
    named = [dim for dim in ds.dims if str(dim).lower() in MEMBER_NAMES and ds.sizes[dim] > 1]
    return stated_member(ds) is not None or (bool(named) and _is_gridded(name))


def _is_gridded(name: str) -> bool:
    """Whether a file has a field of more dimensions than a table of profiles or stations has."""
    return any(v.ndim > 2 and v.dtype.kind == "f" for v in _header(name).variables.values())


def _of_state(
    state: str,
    obs: Sequence[str],
    reading: Mapping[str, Any],
    grid: Sequence[str] | None,
    options: Mapping[str, Any],
) -> list[str]:
    """The account of ``explain``. Its warnings are the command's own, so that --strict stops."""
    from xda.verify._explanation import account

    with ExitStack() as stack:
        if (files := member_files(state)) is None:
            ds = stack.enter_context(read(Path(state).expanduser(), None, "state"))
            for path in expanded(grid, "grid") if grid else ():
                ds = with_grid(ds, opened(path, stack).compute(), path)
        else:
            ds = stack.enter_context(xda.open_ensemble(files, grid=grid))
        found = account(ds, xda.open_obs(obs, **reading) if obs else None, **options)
    for message, kind in {str(each): type(each) for each in found.warnings}.items():
        warn(message, kind)
    return found._replace(warnings=[]).text().splitlines()


def _of_observations(obs: Sequence[str], reading: Mapping[str, Any]) -> list[str]:
    """Give the roles and the coordinates, and count each variable's values by status."""
    from xda.readers._detect import enough_memory
    from xda.readers._open import open_table
    from xda.readers._options import ReadOptions

    options = ReadOptions.checked(**{name: reading.get(name) for name in READING if name != "thin"})
    with enough_memory(", ".join(obs)):
        table = open_table(obs, options, reading.get("thin"))
        ds = table.dataset()
    lines = [f"{', '.join(obs)}: {ds.attrs['format']}, {ds.sizes['obs']:,} rows"]
    lines += ["", "Roles", *_roles(table.reasons)]
    width = max(len(str(name)) for name in ds.variables if not str(name).endswith("_status"))
    lines += ["", "Coordinates"]
    lines += [f"  {name:{width}}  {extent(coord)}" for name, coord in ds.coords.items()]
    lines += ["", "Variables" if table.fields else "No observed variables"]
    for name in table.fields:
        first, *rest = _counts(ds, name)
        lines += [f"  {name:{width}}  {first}", *(f"  {'':{width}}  {line}" for line in rest)]
    if unread := ds.attrs.get("variables_not_read"):
        lines += ["", f"Not read as observations: {unread}"]
    return lines


def _roles(reasons: Mapping[tuple[str, str], str]) -> list[str]:
    """A line for each variable that has a role, and for each usual role that none has."""
    rows = [(role, name, why) for (role, name), why in reasons.items()]
    found = {role for role, _, _ in rows}
    rows += [(role, "none", "") for role in ("time", "lat", "lon", "vertical") if role not in found]
    rows.sort(key=lambda row: _ORDER.index(row[0]))
    left, middle = (max(len(row[column]) for row in rows) for column in (0, 1))
    return [f"  {role:{left}}  {name:{middle}}  {why}".rstrip() for role, name, why in rows]


def _counts(ds: xr.Dataset, name: str) -> list[str]:
    status = ds[f"{name}_status"]
    accepted, missing, *rejected = np.bincount(status, minlength=len(status.flag_values))
    error = f", error {extent(ds[f'{name}_error'])}" if f"{name}_error" in ds else ""
    method = f" ({ds[name].attrs['cell_methods']})" if "cell_methods" in ds[name].attrs else ""
    values = f": {extent(ds[name])}{method}{error}" if accepted else ""
    lines = [f"{accepted:,} accepted{values}"]
    lines += [
        f"{count:,} rejected: {reason.replace('_', ' ')}"
        for count, reason in zip(rejected, status.flag_meanings.split()[2:], strict=True)
        if count
    ]
    return lines + ([f"{missing:,} rows without a value"] if missing else [])
