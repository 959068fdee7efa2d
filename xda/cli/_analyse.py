"""``xda analyse``: from files to files, which appear only once they are whole."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

import xda
from xda._files import atomic
from xda.cli import _ensemble_files as one_file
from xda.state._coords import MEMBER, MEMBER_NAMES
from xda.state.members._joining import with_grid
from xda.state.members._paths import destinations, expanded, is_pattern
from xda.state.members._sources import opened
from xda.state.members._write import check_free, report_of, source_files

Analyse = Callable[[xr.Dataset], xr.Dataset]


def analyse(
    prior: str,
    obs: Sequence[str],
    output: str,
    reading: Mapping[str, Any],
    overwrite: bool = False,
    chunks: Mapping[str, int] | None = None,
    grid: Sequence[str] | None = None,
    diagnostics: str | None = None,
    **options: Any,
) -> list[str]:
    """Run the filter, and return the lines to print."""
    if "model" in options:
        options["model"] = xda.load_model(options["model"])

    def run(ensemble: xr.Dataset) -> xr.Dataset:
        if "member_dim" not in options and not set(MEMBER_NAMES) & _lowered(ensemble):
            raise ValueError(
                f"{prior} has no member dimension. Name it with --member-dim. If each member has "
                "its own file, give a pattern in quotes, such as 'mem*/restart.nc'."
            )
        return ensemble.da.enkf(xda.open_obs(obs, **reading), **options)

    if (files := _member_files(prior)) is None:
        timed = "model" in options or "times" in options
        report = _to_one_file(run, prior, output, overwrite, chunks, grid, diagnostics, timed)
        written = output
    else:
        if refused := [key for key in ("model", "times") if key in options]:
            raise ValueError(
                f"{refused[0]}= gives new times, which the members' files have no room for. Put "
                "the ensemble into one file."
            )
        if options.get("keep") == "summary":
            raise ValueError("keep='summary' leaves no members to write. Leave it out.")
        with xda.open_ensemble(files, grid=grid, chunks=chunks) as ensemble:
            report, written = _to_members(run, ensemble, output, overwrite, diagnostics)
    used, rejected = (int(report[name].sum()) for name in ("obs_used", "obs_rejected"))
    return [f"Wrote {written}: {used:,} observations used, {rejected:,} left out."]


def _lowered(ds: xr.Dataset) -> set[str]:
    return {str(dim).lower() for dim in ds.dims}


def _member_files(text: str) -> str | list[str] | None:
    """The pattern, or the paths that a ``.txt`` file lists. None for an ensemble in one file."""
    path = Path(text).expanduser()
    if path.suffix.lower() == ".txt" and path.is_file():
        with path.open("rb") as file:
            if file.read(4).startswith((b"CDF", b"\x89HDF")):
                return None
        if not (lines := [line.strip() for line in path.read_text().splitlines() if line.strip()]):
            raise ValueError(f"{path} is empty. List the members' files in it, one on each line.")
        return lines
    return text if is_pattern(text) else None


def _to_members(
    run: Analyse, ensemble: xr.Dataset, output: str, overwrite: bool, diagnostics: str | None
) -> tuple[xr.Dataset, str]:
    """The diagnostics, and what was written."""
    folder = Path(output.partition("{")[0] + "_").parent if "{" in output else Path(output)
    report = Path(diagnostics or folder / "diagnostics.nc").expanduser()
    targets = destinations(output, source_files(ensemble, MEMBER), ensemble[MEMBER].values.tolist())
    check_free([*(path for own in targets for path in own), report], overwrite)  # before the work
    files = run(ensemble).da.write_members(output, diagnostics=report, overwrite=overwrite)
    return xr.load_dataset(report), f"{len(files)} files to {output}, and {report}"


def _to_one_file(
    run: Analyse,
    prior: str,
    output: str,
    overwrite: bool,
    chunks: Mapping[str, int] | None,
    grid: Sequence[str] | None,
    diagnostics: str | None,
    timed: bool,
) -> xr.Dataset:
    """The diagnostics. The analysis has other times than the prior if it is ``timed``."""
    source, target = Path(prior).expanduser(), Path(output).expanduser()
    zarr = one_file.is_store(target)
    one_file.check_target(target, overwrite)
    apart = [Path(diagnostics).expanduser()] if diagnostics else []
    if apart:
        check_free([path.absolute() for path in (*apart, *[target] * (not zarr))], overwrite)
    # The prior is closed before the output takes its name, as the two may be one file.
    with ExitStack() as stack:
        scratch, *reports = (stack.enter_context(atomic(path)) for path in (target, *apart))
        ensemble = located = stack.enter_context(one_file.read(source, chunks))
        for path in expanded(grid, "grid") if grid else ():
            located = with_grid(located, opened(path, stack).compute(), path)
        analysis = run(located).drop_vars(located.variables.keys() - ensemble.variables.keys())
        one_file.write(analysis, scratch, zarr=zarr, like=None if timed else source)
        with one_file.open_array_file(scratch, "zarr" if zarr else "netcdf4") as written:
            report = report_of(written).load()
        for path in reports:
            report.to_netcdf(path, engine="netcdf4")
    return report
