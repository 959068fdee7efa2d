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
from xda.cli._arguments import arguments, member_files, times_of
from xda.state._coords import MEMBER, MEMBER_NAMES, stated_member
from xda.state._diagnostics import CHOSEN
from xda.state.members._joining import with_grid
from xda.state.members._paths import destinations, expanded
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
    interpolating = options.get("method") == "oi"
    options = arguments(options, grid)
    notes: list[str] = []

    def run(state: xr.Dataset) -> xr.Dataset:
        named = "member_dim" in options or stated_member(state) is not None
        has_members = named or set(MEMBER_NAMES) & _lowered(state)
        if not has_members and not interpolating:
            raise ValueError(
                f"{prior} has no member dimension. Name it with --member-dim. If each member has "
                "its own file, give a pattern in quotes, such as 'mem*/restart.nc'. For a single "
                "state, use --method oi."
            )
        observed = xda.open_obs(obs, **reading)
        times = {"times": times_of(options["times"], observed)} if "times" in options else {}
        result = (state.da.oi if interpolating else state.da.enkf)(observed, **options | times)
        notes.extend(_estimates(result))
        return result

    if (files := member_files(prior)) is None:
        timed = "model" in options or "times" in options
        report = _to_one_file(run, prior, output, overwrite, chunks, grid, diagnostics, timed)
        written = output
    else:
        if interpolating:
            raise ValueError("method='oi' analyses a single state. Give its file as PRIOR.")
        if refused := [key for key in ("model", "times") if key in options]:
            raise ValueError(
                f"{refused[0]}= gives new times, which the members' files have no room for. Put "
                "the ensemble into one file."
            )
        if "summary" in options.get("keep", ()):
            raise ValueError("keep='summary' leaves no members to write. Leave it out.")
        with xda.open_ensemble(files, grid=grid, chunks=chunks) as ensemble:
            report, written = _to_members(run, ensemble, output, overwrite, diagnostics)
    used, rejected = (int(report[name].sum()) for name in ("obs_used", "obs_rejected"))
    return [
        f"Wrote {written}: {used:,} observations used, {rejected:,} left out.",
        *notes,
        *_chosen(report),
    ]


def _chosen(report: xr.Dataset) -> list[str]:
    """A line with the latest of each setting that was ``auto``, if any was."""
    found = [
        f"{name.replace('_', ' ')} {report[name].values.flat[-1]:.4g} "
        f"{report[name].attrs.get('units', '')}".strip()
        for name in CHOSEN
        if name in report.variables
    ]
    return [f"Chosen: {', '.join(found)}."] if found else []


def _lowered(ds: xr.Dataset) -> set[str]:
    return {str(dim).lower() for dim in ds.dims}


def _estimates(result: xr.Dataset) -> list[str]:
    """A line for each variable whose settings optimal interpolation has estimated."""
    lines = []
    for name, variable in result.data_vars.items():
        found = [
            f"{key.removeprefix('estimated_')} {value:.3g}"
            for key, value in variable.attrs.items()
            if str(key).startswith("estimated_") and isinstance(value, float)
        ]
        if found and str(name).endswith("_spread"):
            lines.append(f"Estimated for {str(name).removesuffix('_spread')}: {', '.join(found)}.")
    return lines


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
