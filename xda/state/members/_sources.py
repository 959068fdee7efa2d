"""Opening the members' files, and sorting them by member and by what they hold."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from xda._integrity import check_classic, check_hdf5
from xda.state._coords import bounds_names
from xda.state.members._decoding import decoded_file
from xda.state.members._joining import role
from xda.state.members._paths import Label, Paths, check_numbers, expanded, labels

#: The coordinates along the members whose names start so hold the path of each member's file.
SOURCE = "member_file"


def opened(path: Path, stack: ExitStack) -> xr.Dataset:
    """The NetCDF file at ``path``, if it is whole. It is read on demand until ``stack`` closes."""
    try:
        if path.is_dir():
            raise ValueError(f"it is a folder. Name the files in it, as in {path / '*.nc'}.")
        with path.open("rb") as file:
            start = file.read(4)
        if start.startswith(b"CDF"):
            check_classic(path)
        elif start == b"\x89HDF":
            check_hdf5(path)
        else:
            raise ValueError("it is not NetCDF." if start else "it is empty.")
        raw = xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
        ds = decoded_file(stack.enter_context(raw))
        for variable in ds.variables.values():
            if "units" in variable.encoding:
                variable.load()
    except ValueError as error:
        cause = str(error).removesuffix(" Download it again.")
        raise ValueError(f"Cannot read {path}: {cause}") from error
    return ds


class Sources(NamedTuple):
    """The files of an ensemble, as ``paths[member][kind]``, and what they hold."""

    members: list[Label]
    paths: list[list[Path]]
    contents: dict[Path, xr.Dataset]

    @classmethod
    def of(cls, paths: Paths, argument: str, stack: ExitStack, skip: list[Path]) -> Sources:
        """Those among ``paths``. A pattern passes over ``skip``, and over files of diagnostics."""
        found = expanded(paths, argument)
        contents = {p: opened(p, stack) for p in found if not (found[p] and p in skip)}
        contents = {p: ds for p, ds in contents.items() if ds.data_vars or not found[p]}
        if not contents:
            raise FileNotFoundError(f"No file of a member is among {paths}. Check {argument}.")
        kinds = [dict(zip(labels(files), files, strict=True)) for files in _kinds(contents)]
        fullest = max(kinds, key=len)
        for kind in kinds:
            if absent := [member for member in fullest if member not in kind]:
                example = next(iter(kind.values()))
                whose = f"the member {absent[0]!r}" if len(kind) > 1 else "every other member"
                raise FileNotFoundError(
                    f"A file like {example} is missing for {whose}. Each member needs one. If it "
                    "is the grid, pass it as grid=."
                )
        if all(found[path] for path in fullest.values()):
            check_numbers(list(fullest), next(iter(fullest.values())))
        return cls(list(fullest), [[kind[m] for kind in kinds] for m in fullest], contents)


def _fields(ds: xr.Dataset) -> set[Hashable]:
    names = {n for n in ds.data_vars if role(n, ds.variables[n]) is None} - bounds_names(ds)
    return {name for name in names if ds[name].ndim} or names


def _kinds(contents: dict[Path, xr.Dataset]) -> list[list[Path]]:
    """The files in groups that hold mostly the same variables, by the name of their first."""
    groups: list[tuple[set[Hashable], list[Path]]] = []
    for path, ds in contents.items():
        own = _fields(ds)
        for names, files in groups:
            if own == names or 2 * len(own & names) > min(len(own), len(names)):
                files.append(path)
                break
        else:
            groups.append((own, [path]))
    return sorted((files for _, files in groups), key=lambda files: min(f.name for f in files))
