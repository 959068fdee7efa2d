"""What the commands do. Each returns the lines to print."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xda
from xda._checks import integer, listed, optional
from xda._files import atomic

_IN_MEMORY = 250e6  # bytes; a larger prior is worked on in chunks
_KEPT_ENCODING = ("units", "calendar")
_UNPACKED_ENCODING = ("dtype", "_FillValue", "missing_value")
_NETCDF_ENCODING = ("zlib", "complevel", "shuffle")


def inspect(obs: Sequence[str], reading: Mapping[str, Any]) -> list[str]:
    """Describe the coordinates, and count each variable's values by status."""
    ds = xda.open_obs(obs, **reading)
    lines = [f"{', '.join(obs)}: {ds.attrs['format']}, {ds.sizes['obs']:,} rows", "", "Coordinates"]
    width = max(len(str(name)) for name in ds.variables if not str(name).endswith("_status"))
    lines += [f"  {name:{width}}  {_extent(coord)}" for name, coord in ds.coords.items()]
    names = [str(name) for name in ds.data_vars if f"{name}_status" in ds.data_vars]
    lines += ["", "Variables" if names else "No observed variables"]
    for name in names:
        status = ds[f"{name}_status"]
        accepted, missing, *rejected = np.bincount(status, minlength=len(status.flag_values))
        error = f", error {_extent(ds[f'{name}_error'])}" if f"{name}_error" in ds else ""
        extent = f": {_extent(ds[name])}{error}" if accepted else ""
        lines.append(f"  {name:{width}}  {accepted:,} accepted{extent}")
        reasons = status.flag_meanings.split()[2:]
        left_out = [
            f"{count:,} rejected: {reason.replace('_', ' ')}"
            for count, reason in zip(rejected, reasons, strict=True)
            if count
        ]
        left_out += [f"{missing:,} rows without a value"] if missing else []
        lines += [f"  {'':{width}}  {line}" for line in left_out]
    if unread := ds.attrs.get("variables_not_read"):
        lines += ["", f"Not read, for lack of a time or place: {unread}"]
    return lines


def _extent(column: xr.DataArray) -> str:
    values = column.values[~pd.isna(column.values)]
    if not values.size:
        return "none"
    if isinstance(values[0], str):
        return f"{pd.unique(values).size:,} distinct"
    low, high = (
        f"{end:.6g}" if values.dtype.kind in "iuf" else str(end)[:19].replace("T", " ")
        for end in (values.min(), values.max())
    )
    return f"{low if low == high else f'{low} to {high}'} {column.attrs.get('units', '')}".rstrip()


def analyse(
    prior: str,
    obs: Sequence[str],
    output: str,
    reading: Mapping[str, Any],
    overwrite: bool = False,
    chunks: Mapping[str, int] | None = None,
    **options: Any,
) -> list[str]:
    """Run ``enkf`` from files to a file, which appears only once it is whole."""
    target = Path(output).expanduser()
    zarr = target.suffix.lower() == ".zarr"
    _check_target(target, zarr=zarr, overwrite=overwrite)
    if "model" in options:
        options["model"] = xda.load_model(options["model"])
    # The prior is closed before the output takes its name, as the two may be one file.
    with atomic(target) as scratch, _open_prior(Path(prior).expanduser(), chunks) as ensemble:
        analysis = ensemble.da.enkf(xda.open_obs(obs, **reading), **options)
        _write(analysis, scratch, zarr=zarr)
        with _open(scratch, "zarr" if zarr else "netcdf4") as written:
            used, rejected = (int(written[name].sum()) for name in ("obs_used", "obs_rejected"))
    return [f"Wrote {output}: {used:,} observations used, {rejected:,} left out."]


def _check_target(target: Path, *, zarr: bool, overwrite: bool) -> None:
    from xda.readers._detect import is_zarr

    if zarr:
        optional("zarr", "zarr")
    if target.exists() and not (is_zarr(target) if zarr else target.is_file()):
        kind = "Zarr store" if zarr else "file"
        raise FileExistsError(f"{target} exists and is not a {kind}. Choose another name for OUT.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Pass --overwrite to replace it.")


def _open(path: Path, engine: str, **options: Any) -> xr.Dataset:
    options |= {"consolidated": False} if engine == "zarr" else {}
    return xr.open_dataset(path.resolve(), engine=engine, **options)


def _open_prior(path: Path, chunks: Mapping[str, int] | None) -> xr.Dataset:
    from xda.readers._detect import array_engine, naming

    if not path.exists():
        raise FileNotFoundError(f"The prior {path} does not exist. Check the path.")
    with naming(path):
        if (engine := array_engine(path)) is None:
            raise ValueError("a prior must be NetCDF or Zarr. Does PRIOR come before OBS?")
        with _open(path, engine) as ds:
            if chunks is None and ds.nbytes < _IN_MEMORY:
                return ds.load()
            # Dask cannot size chunks of text or of cftime dates, and such variables are small.
            fields = [name for name in ds.data_vars if ds[name].dtype.kind in "iuf"]
            others = ds.drop_vars(fields).load()
    if unknown := [dim for dim in chunks or () if dim not in ds.dims]:
        raise ValueError(f"--chunks names {listed(unknown)}. Choose among {listed(ds.dims)}.")
    sizes = {dim: integer(size, f"--chunks {dim}") for dim, size in (chunks or {}).items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The specified chunks separate the stored chunks")
        lazy = _open(path, engine, chunks=sizes or "auto", drop_variables=list(others.variables))
    prior = others.assign({name: lazy.variables[name] for name in fields})
    prior.set_close(lazy.close)
    return prior


def _write(ds: xr.Dataset, path: Path, *, zarr: bool) -> None:
    """Write with the prior's time units and compression, but never its packing.

    Packed integers span the prior's range, and an analysis beyond it would wrap round.
    """
    ds = ds.copy()
    for variable in ds.variables.values():
        encoding = variable.encoding
        kept = _KEPT_ENCODING + (() if zarr else _NETCDF_ENCODING)
        if variable.dtype.kind in "iuf" and encoding.get("dtype") == variable.dtype:
            kept += _UNPACKED_ENCODING if "scale_factor" not in encoding else ()
        variable.encoding = {key: encoding[key] for key in kept if key in encoding}
    if not zarr:
        ds.to_netcdf(path, engine="netcdf4")
        return
    for name, variable in list(ds.variables.items()):
        if variable.chunks is not None:  # Zarr needs chunks of one size
            ds[name] = variable.chunk(
                {dim: max(sizes) for dim, sizes in variable.chunksizes.items()}
            )
    ds.to_zarr(path, zarr_format=2)  # the format that every reader of Zarr opens
