"""``xda.open_ensemble``."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from uuid import uuid4

import numpy as np
import xarray as xr

from xda._checks import integer, listed
from xda._warnings import DataWarning, warn
from xda.state._coords import MEMBER, MEMBER_NAMES, bounds_names, is_float, time_dim
from xda.state.members._joining import agree, renamed, role, separated, suffixes, with_grid
from xda.state.members._paths import Paths, expanded
from xda.state.members._sources import SOURCE, Sources, opened

IN_MEMORY = 250e6  # bytes; a larger ensemble is worked on in chunks
_CHUNK = 128e6  # bytes in a chunk of all members together


def open_ensemble(
    paths: Paths, *, grid: Paths | None = None, chunks: Mapping[str, int] | None = None
) -> xr.Dataset:
    """Open NetCDF files that each hold one member, as one ensemble.

    Parameters
    ----------
    paths : str, path or list
        The files, or patterns such as ``"mem*/restart.nc"``. A member may have several files
        with different variables, as NEMO writes one for each of its grids.
    grid : str, path or list, optional
        Files with the positions, masks and terrain that all members share.
    chunks : dict, optional
        The size of Dask chunks by dimension. By default an ensemble below 250 MB is read into
        memory, and a larger one is chunked by its size.

    Returns
    -------
    xarray.Dataset
        The variables along the new dimension ``member``, whose labels are the numbers in the
        files' names. The coordinate ``member_file`` tells ``write_members`` where each came from.

    Examples
    --------
    >>> import tempfile, xarray as xr, xda
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for n in (1, 2, 3):
    ...         xr.Dataset({"t": ("x", [n, 2.0 * n])}).to_netcdf(f"{folder}/mem{n}.nc")
    ...     prior = xda.open_ensemble(f"{folder}/mem*.nc")
    >>> prior.t.dims, prior.member.values.tolist()
    (('member', 'x'), [1, 2, 3])
    """
    return open_members(paths, grid, chunks, simultaneous=True)


def open_members(
    paths: Paths, grid: Paths | None, chunks: Mapping[str, int] | None, *, simultaneous: bool
) -> xr.Dataset:
    """The ensemble, whose members need not be of one time unless ``simultaneous``."""
    with ExitStack() as stack:
        grids = [] if grid is None else list(expanded(grid, "grid"))
        members, files, contents = Sources.of(paths, "paths", stack, grids)
        if chunks is None and sum(ds.nbytes for ds in contents.values()) >= IN_MEMORY:
            chunks = {}
        renames = separated([contents[path] for path in files[0]], files[0])
        ds = xr.Dataset(coords={MEMBER: members}, attrs=contents[files[0][0]].attrs)
        for kind, suffix in enumerate(["", *suffixes(files[0])[1:]]):
            own = {each[kind]: renamed(contents[each[kind]], renames[kind]) for each in files}
            part = _stacked(own, chunks, simultaneous)
            new = {name: v for name, v in part.variables.items() if name not in ds.variables}
            ds = ds.assign(new).set_coords([name for name in new if name in part.coords])
            ds.coords[SOURCE + suffix] = MEMBER, np.array(list(map(str, own)), dtype=object)
        if unknown := [dim for dim in chunks or () if dim not in ds.dims]:
            raise ValueError(f"chunks= names {listed(unknown)}. Choose among {listed(ds.dims)}.")
        for path in grids:
            ds = with_grid(ds, opened(path, stack).compute(), path)
        if chunks is not None:
            ds.set_close(stack.pop_all().close)
        return ds


def _stacked(
    files: Mapping[Path, xr.Dataset], chunks: Mapping[str, int] | None, simultaneous: bool
) -> xr.Dataset:
    """Files of one kind along ``member``. What describes the grid is taken once."""
    paths, first = list(files), next(iter(files.values()))
    names, time, bounds = _common_names(files), time_dim(first), bounds_names(first)
    evolving = any(time in first[name].dims and first[name].ndim > 1 for name in first.data_vars)
    variables, stale = {}, None
    for name in names:
        each = [ds.variables[name] for ds in files.values()]
        variable, kind = each[0], role(name, each[0])
        field = name in first.data_vars and name not in bounds and kind is None
        # Whether a field has members must not depend on its values, which change from day to day.
        if field and is_float(variable) and (time in variable.dims if evolving else variable.ndim):
            variables[name] = _concatenated(each, chunks)
            continue
        variable = variable.compute()
        same = agree if kind == "place" else xr.Variable.equals
        odd = next((p for p, v in zip(paths, each, strict=True) if not same(variable, v)), None)
        if odd is None:
            variables[name] = variable
        elif kind == "place":
            raise _other_grid(odd, paths[0], f"{name!r} differs")
        elif kind == "time" and variable.attrs.get("standard_name") != "forecast_reference_time":
            stale = odd
        elif name not in bounds:
            variables[name] = _concatenated(each, None)
    if stale is not None and simultaneous:
        warn(
            f"{stale} is of another time than {paths[0]}, so the ensemble is given no time. If a "
            "run stopped early, run it again.",
            DataWarning,
        )
    return xr.Dataset(variables).set_coords([name for name in variables if name in first.coords])


def _common_names(files: Mapping[Path, xr.Dataset]) -> list[Hashable]:
    """The variables that all ``files`` have, which must be of one shape and in the same units."""
    start, first = next(iter(files.items()))
    if taken := [dim for dim in first.dims if dim in MEMBER_NAMES]:
        raise ValueError(
            f"{start} has members already, along {taken[0]!r}. Open it with xarray.open_dataset."
        )
    everywhere = set.intersection(*(set(ds.variables) for ds in files.values()))
    anywhere = set.union(*(set(ds.variables) for ds in files.values()))
    for path, ds in files.items():
        for name in everywhere:
            ours, theirs = first.variables[name], ds.variables[name]
            if ours.sizes != theirs.sizes:
                shapes = f"{name!r} is {dict(theirs.sizes)}, not {dict(ours.sizes)}"
                raise _other_grid(path, start, shapes)
            units = [v.attrs.get("units") for v in (theirs, ours)]
            if units[0] != units[1]:
                raise ValueError(
                    f"{path} has {name!r} in {units[0]}, but {start} in {units[1]}. Convert it."
                )
    if lacking := [path for path, ds in files.items() if anywhere - set(ds.variables)]:
        absent = sorted(anywhere - set(files[lacking[0]].variables), key=str)
        warn(
            f"{lacking[0]} lacks {listed(absent)}. Only what all members have is opened.",
            DataWarning,
        )
    return [name for name in first.variables if name in everywhere]


def _other_grid(path: Path, first: Path, difference: str) -> ValueError:
    return ValueError(
        f"{path} is on another grid than {first}: {difference}. Bring the members to one grid, "
        "and join a member that is written in tiles first."
    )


def _concatenated(each: Sequence[xr.Variable], chunks: Mapping[str, int] | None) -> xr.Variable:
    """One variable of all members, in Dask chunks unless ``chunks`` is None."""
    first = each[0]
    if chunks is not None:
        sizes = _chunk_sizes(first, len(each), chunks)
        each = [v.to_base_variable().chunk(sizes, name=f"member-{uuid4().hex}") for v in each]
    stacked = xr.Variable.concat([v.transpose(*first.dims) for v in each], MEMBER)
    # Members can each be packed in their own way, so that none is right for all.
    encoding = {key: value for key, value in first.encoding.items() if key == "coordinates"}
    return xr.Variable(stacked.dims, stacked.data, first.attrs, encoding)


def _chunk_sizes(variable: xr.Variable, members: int, given: Mapping[str, int]) -> dict:
    """The sizes that are ``given``. Without any, rows that keep columns and members together."""
    if given:
        own = [dim for dim in given if dim in variable.dims]
        return {dim: integer(given[dim], f"chunks[{dim!r}]") for dim in own}
    # Whole rows are contiguous in the file, but a mesh has its levels before or after its cells.
    dim = max(variable.dims[-2:], key=lambda d: (variable.sizes[d] > 200, d != variable.dims[-1]))
    pieces = math.ceil(members * variable.nbytes / _CHUNK) or 1
    return {dim: math.ceil(variable.sizes[dim] / pieces)}
