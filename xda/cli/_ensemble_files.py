"""An ensemble that is one NetCDF file or Zarr store: reading it, and writing its analysis."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr
from dask.array.core import normalize_chunks

from xda._checks import integer, listed, optional
from xda.readers._detect import array_engine, is_zarr, naming
from xda.state.members import _open as members

_KEPT = ("units", "calendar", "coordinates")
_UNPACKED = ("dtype", "_FillValue", "missing_value")
_NETCDF = ("zlib", "complevel", "shuffle", "char_dim_name")
_CLASSIC_LIMIT = 2e9  # bytes that the oldest format can address


def is_store(target: Path) -> bool:
    """Whether ``target`` is to be written as Zarr."""
    return target.suffix.lower() == ".zarr"


def check_target(target: Path, overwrite: bool) -> None:
    """Refuse to replace what is not an earlier output, or without ``overwrite`` anything."""
    if zarr := is_store(target):
        optional("zarr", "zarr")
    if target.exists() and not (is_zarr(target) if zarr else target.is_file()):
        kind = "Zarr store" if zarr else "file"
        raise FileExistsError(f"{target} exists and is not a {kind}. Choose another name for OUT.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Pass --overwrite to replace it.")


def open_array_file(path: Path, engine: str, **options: object) -> xr.Dataset:
    """The file or store at ``path``, read on demand."""
    options |= {"consolidated": False} if engine == "zarr" else {}
    return xr.open_dataset(path.resolve(), engine=engine, **options)  # type: ignore[arg-type]


def read(path: Path, chunks: Mapping[str, int] | None, what: str = "prior") -> xr.Dataset:
    """The Dataset at ``path``: in memory if it is small and no ``chunks`` are asked for."""
    if not path.exists():
        raise FileNotFoundError(f"The {what} {path} does not exist. Check the path.")
    with naming(path):
        if (engine := array_engine(path)) is None:
            hint = " Does PRIOR come before OBS?" if what == "prior" else ""
            raise ValueError(f"the {what} must be NetCDF or Zarr.{hint}")
        with open_array_file(path, engine) as ds:
            if chunks is None and ds.nbytes < members.IN_MEMORY:
                return ds.load()
            # Dask cannot size chunks of text or of cftime dates, and such variables are small.
            fields = [name for name in ds.data_vars if ds[name].dtype.kind in "iuf"]
            others = ds.drop_vars(fields).load()
    if unknown := [dim for dim in chunks or () if dim not in ds.dims]:
        raise ValueError(f"--chunks names {listed(unknown)}. Choose among {listed(ds.dims)}.")
    sizes = {dim: integer(size, f"--chunks {dim}") for dim, size in (chunks or {}).items()}
    lazy = open_array_file(path, engine, cache=False, drop_variables=list(others.variables))
    for name in fields:  # with the names of the coordinates that were skipped
        lazy.variables[name].encoding = ds.variables[name].encoding
    prior = others.assign({name: _chunked(lazy.variables[name], sizes) for name in fields})
    prior.set_close(lazy.close)
    return prior


def _chunked(variable: xr.Variable, sizes: Mapping[Any, int]) -> xr.Variable:
    """``variable`` in chunks of ``sizes`` and otherwise as stored; with none, as Dask likes.

    ``open_dataset(chunks=)`` gives the same, but warns of every stored chunk that it cuts.
    """
    stored = variable.encoding.get("preferred_chunks", {})
    before = {dim: stored.get(dim, size) for dim, size in variable.sizes.items()}
    wanted = tuple(sizes.get(dim, size) if sizes else "auto" for dim, size in before.items())
    chunks = normalize_chunks(
        wanted, variable.shape, dtype=variable.dtype, previous_chunks=tuple(before.values())
    )
    return variable.chunk(dict(zip(variable.dims, chunks, strict=True)))


def write(ds: xr.Dataset, path: Path, *, zarr: bool, like: Path | None) -> None:
    """Write with the prior's time units and compression, but never its packing.

    Packed integers span the prior's range, and an analysis beyond it would wrap round. A NetCDF
    file ``like``, which has the same times, also gives its format and the types of its times.
    """
    ds = ds.copy()
    for variable in ds.variables.values():
        encoding = variable.encoding
        kept = _KEPT + (() if zarr else _NETCDF)
        if variable.dtype.kind in "iuf" and encoding.get("dtype") == variable.dtype:
            kept += _UNPACKED if "scale_factor" not in encoding else ()
        variable.encoding = {key: encoding[key] for key in kept if key in encoding}
    if not zarr:
        form = _take_form(ds, like) if like is not None and like.is_file() else "NETCDF4"
        ds.to_netcdf(path, engine="netcdf4", format=form)  # type: ignore[call-overload]
        return
    for name, variable in list(ds.variables.items()):
        if variable.chunks is not None:  # Zarr needs chunks of one size
            ds[name] = variable.chunk(
                {dim: max(sizes) for dim, sizes in variable.chunksizes.items()}
            )
    ds.to_zarr(path, zarr_format=2)  # the format that every reader of Zarr opens


def _take_form(ds: xr.Dataset, like: Path) -> str:
    """Set the encoding of ``ds`` to what the file ``like`` has, and return its format."""
    with netCDF4.Dataset(like) as file:
        for name, stored in file.variables.items():
            if (variable := ds.variables.get(name)) is None:
                continue
            attrs = stored.ncattrs()
            if "units" in variable.encoding and "scale_factor" not in attrs:  # times
                variable.encoding["dtype"] = stored.dtype
            if not {"_FillValue", "missing_value"} & set(attrs):
                variable.encoding["_FillValue"] = None
        form = file.data_model.removesuffix("_OFFSET")
    # xarray cannot write the 64-bit data format.
    too_large = form.startswith("NETCDF3") and ds.nbytes > _CLASSIC_LIMIT
    return "NETCDF4" if too_large or form == "NETCDF3_64BIT_DATA" else form
