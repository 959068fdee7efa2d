"""``ds.da.write_members``."""

from __future__ import annotations

import shutil
from collections.abc import Hashable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._files import PathLike, all_or_none
from xda._warnings import DataWarning, XdaWarning, warn
from xda.backend._arrays import is_lazy
from xda.state._coords import MEMBER, MEMBER_NAMES, field_names, find_member_dim
from xda.state._devices import to_device
from xda.state._diagnostics import without_diagnostics
from xda.state.members._joining import renamed, role, separated
from xda.state.members._open import IN_MEMORY
from xda.state.members._patching import Patcher
from xda.state.members._paths import Paths, as_list, destinations
from xda.state.members._sources import SOURCE, Sources, opened


def write_members(
    ds: xr.Dataset,
    paths: Paths,
    like: Paths | None,
    diagnostics: PathLike | None,
    overwrite: bool,
    member_dim: Hashable | None,
) -> list[Path]:
    """Write each member as a copy of its input with the new values, and return the paths."""
    if (member := find_member_dim(ds, member_dim)) is None:
        if like is None:
            raise ValueError(
                f"The Dataset has no member dimension (its dimensions: {listed(ds.dims)}). For a "
                "single state, name its file with like=. For an ensemble, name the dimension "
                "with member_dim=, or analyse with keep='members'."
            )
        ds, member = _as_one_member(ds), MEMBER
    sources = source_files(ds, member, like)
    if len(sources) == 1 and _names_a_file(paths):
        paths = as_list(paths, "paths")
    targets = destinations(paths, sources, ds[member].values.tolist())
    written = [target for own in targets for target in own]
    extra = [] if diagnostics is None else as_list(diagnostics, "diagnostics")
    if extra and not report_of(ds).variables:
        raise ValueError("The Dataset has no diagnostics, as a result of enkf has, to write.")
    check_free([*written, *extra], overwrite)
    patcher = Patcher()
    # The inputs are closed before the outputs take their names, as they may be the same files.
    with all_or_none([*written, *extra]) as scratch, ExitStack() as stack:
        first = [opened(path, stack) for path in sources[0]]
        renames = separated(first, sources[0])
        held = {new.get(n, n) for part, new in zip(first, renames, strict=True) for n in part}
        ds = _computed(_to_write(ds, member, held), scratch[written[0]].with_name("all"), stack)
        for path in extra:
            report_of(ds).to_netcdf(scratch[path], engine="netcdf4")
        for i, (inputs, outputs) in enumerate(zip(sources, targets, strict=True)):
            for path, target, new in zip(inputs, outputs, renames, strict=True):
                with ExitStack() as one:
                    source, state = renamed(opened(path, one), new), ds.isel({member: i})
                    state = state.drop_vars([n for n in state.data_vars if n not in source])
                    shutil.copyfile(path, scratch[target])
                    names = {now: before for before, now in new.items()}
                    patcher.patch(state, source, names, path, scratch[target])
        for message in patcher.warnings():  # as errors, they must leave no file
            warn(message, DataWarning)
    return written


def _as_one_member(state: xr.Dataset) -> xr.Dataset:
    """A single state as an ensemble of one, without the spreads of its variables."""
    spreads = [f"{name}_spread" for name in state.data_vars]
    state = state.drop_vars([*spreads, *MEMBER_NAMES], errors="ignore")
    names = [name for name in field_names(state) if role(name, state.variables[name]) is None]
    return state.assign({name: state[name].expand_dims(MEMBER).variable for name in names})


def _names_a_file(path: object) -> bool:
    return str(path).endswith((".nc", ".nc4")) and "{" not in str(path)


def source_files(ds: xr.Dataset, member: Hashable, like: Paths | None = None) -> list[list[Path]]:
    """The files that each member's output is a copy of."""
    count = ds.sizes[member]
    if like is not None:
        with ExitStack() as stack:
            files = Sources.of(like, "like", stack, []).paths
        if len(files) not in (1, count):
            raise ValueError(
                f"like= has the files of {len(files)} members, and the Dataset has {count}. Give "
                "those of every member, or of one for all."
            )
        return files * count if len(files) == 1 else files
    columns = [
        [Path(path) for path in np.broadcast_to(ds[name].values, count)]
        for name in sorted(map(str, ds.coords))
        if name.startswith(SOURCE)
    ]
    if not columns:
        raise ValueError(
            "The Dataset does not come from xda.open_ensemble, so it is not known what its files "
            "should look like. Name a file of the model with like=."
        )
    columns.sort(key=lambda column: min(path.name for path in column))  # as they were opened
    if gone := [path for column in columns for path in column if not path.exists()]:
        raise FileNotFoundError(f"The input {gone[0]} is gone. Say where it is now with like=.")
    return [list(files) for files in zip(*columns, strict=True)]


def check_free(targets: list[Path], overwrite: bool) -> None:
    """Refuse to replace a folder, or without ``overwrite`` a file."""
    for target in targets:
        if targets.count(target) > 1:
            raise ValueError(f"Two files would be written to {target}. Rename one.")
        if target.is_dir():
            raise FileExistsError(f"{target} exists and is not a file. Choose another name.")
        if target.exists() and not overwrite:
            raise FileExistsError(f"{target} exists. Pass overwrite=True to replace it.")


def report_of(ds: xr.Dataset) -> xr.Dataset:
    """The diagnostics of the analysis ``ds``, as coordinates without any variable."""
    names = [name for name in ds.coords if name not in without_diagnostics(ds).coords]
    return xr.Dataset(coords={name: ds[name] for name in names}).drop_encoding()


def _to_write(ds: xr.Dataset, member: Hashable, held: set[Hashable]) -> xr.Dataset:
    """The fields with members that the files hold, and what says where and when they are."""
    ds = ds.set_coords([name for name in ds.data_vars if role(name, ds.variables[name])])
    names = [n for n, v in ds.data_vars.items() if member in v.dims and v.dtype.kind in "iuf"]
    if not held.intersection(names):
        raise ValueError(
            f"The files hold none of the ensemble's variables {listed(names)}. Give these the "
            "names that they have in the files."
        )
    if strangers := [name for name in names if name not in held]:
        warn(f"{listed(strangers)} is not written, as the files have no such variable.", XdaWarning)
    return ds.drop_vars([name for name in ds.data_vars if name not in held or name not in names])


def _computed(ds: xr.Dataset, scratch: Path, stack: ExitStack) -> xr.Dataset:
    """``ds`` computed in one pass, into ``scratch`` if it is large.

    Every member of a lazy analysis depends on all others, so that computing them one by one
    would repeat the whole analysis for each.
    """
    lazy = [name for name, variable in ds.variables.items() if is_lazy(variable.data)]
    lazy = [name for name in lazy if ds[name].dtype.kind in "iuf"]
    if not lazy or ds.nbytes < IN_MEMORY:
        return to_device(ds, "cpu").compute()
    bare = {name: (ds[name].dims, ds[name].data) for name in lazy}
    to_device(xr.Dataset(bare), "cpu").to_netcdf(scratch, engine="netcdf4")
    stored = opened(scratch, stack).variables
    for name in lazy:
        stored[name].attrs = ds[name].attrs
    return ds.assign({name: stored[name] for name in lazy}).set_coords(list(ds.coords))
