"""Putting one member's new values into a copy of its file."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from xda.backend._arrays import to_host
from xda.state._stated import is_stated
from xda.state.members._joining import agree, role
from xda.state.members._packing import Packing


def positions(state: xr.Dataset, source: xr.Dataset, path: Path) -> dict[Hashable, np.ndarray]:
    """Where ``state``, which may be a selection, lies along each dimension of its file."""
    found = {}
    for dim in {dim for name in state.data_vars for dim in source[name].dims}:
        size, keys = source.sizes[dim], [dim, *source.variables]
        labels = (
            key
            for key in keys
            if key in state.variables and key in source.variables
            if source[key].dims == (dim,) and state[key].dims in ((), (dim,))
            if role(key, source.variables[key]) and pd.Index(source[key].values).is_unique
        )
        if (key := next(labels, None)) is not None:
            wanted = np.atleast_1d(state[key].values)
            found[dim] = pd.Index(source[key].values).get_indexer(pd.Index(wanted))
            if wanted.size == size and agree(xr.Variable(dim, wanted), source.variables[key]):
                found[dim] = np.arange(size)
            if (found[dim] < 0).any():
                raise _misfit(path, f"the file has no {key} = {wanted[found[dim] < 0][0]}")
        elif state.sizes.get(dim, 1) == size:
            found[dim] = np.arange(size)
        else:
            count = state.sizes.get(dim, 1)
            raise _misfit(path, f"it has {count} of the {size} points along {dim!r}, unlabelled")
    for key in state.variables.keys() & source.variables.keys():
        ours, theirs = state.variables[key], source.variables[key]
        if role(key, theirs) == "place" and theirs.ndim and set(theirs.dims) <= found.keys():
            theirs = theirs.isel({dim: found[dim] for dim in theirs.dims})
            theirs = theirs.isel({dim: 0 for dim in theirs.dims if dim not in ours.dims})
            if not agree(ours, theirs):
                raise _misfit(path, f"{key!r} differs")
    return found


def _misfit(path: Path, difference: str) -> ValueError:
    return ValueError(
        f"The Dataset does not fit into {path}: {difference}. Keep the grid and times of the "
        "files, or name other files with like=."
    )


@dataclass
class Patcher:
    """Writes members one by one, and gathers what should be said of them once.

    Attributes
    ----------
    holes : dict
        For each variable, where the first member is NaN. A member that is NaN elsewhere failed.
    notes : dict
        Warnings, by their variable and kind.
    """

    holes: dict[Hashable, np.ndarray] = field(default_factory=dict)
    notes: dict[tuple[Hashable, str], str] = field(default_factory=dict)
    _rounded: dict[Hashable, float] = field(default_factory=dict)
    _changed: set[Hashable] = field(default_factory=set)

    def patch(
        self,
        state: xr.Dataset,
        source: xr.Dataset,
        names: Mapping[Hashable, Hashable],
        path: Path,
        copy: Path,
    ) -> None:
        """Write ``state`` into the ``copy`` of ``path``, whose own ``names`` may differ."""
        where = positions(state, source, path)
        with netCDF4.Dataset(copy, "r+") as file:
            file.set_auto_maskandscale(False)
            for name in state.data_vars:
                ours, theirs = state.variables[name], source.variables[name]
                if extra := [d for d in ours.dims if d not in theirs.dims and ours.sizes[d] > 1]:
                    raise _misfit(path, f"{name!r} has the further dimension {extra[0]!r}")
                units = [v.attrs.get("units") for v in (ours, theirs)]
                if None not in units and units[0] != units[1] and not is_stated(ours, "units"):
                    raise ValueError(
                        f"{name!r} is in {units[0]}, but in {units[1]} in {path}. Convert it back."
                    )
                ours = xr.Variable(ours.dims, to_host(ours.data))
                ours = ours.squeeze([dim for dim in ours.dims if dim not in theirs.dims])
                index = np.ix_(*(where[dim] for dim in theirs.dims))
                new = ours.set_dims({dim: where[dim].size for dim in theirs.dims}).values
                stored = file[str(names.get(name, name))]
                self._write(name, new, np.asarray(theirs.values[index]), index, stored, path)

    def _write(
        self,
        name: Hashable,
        new: np.ndarray,
        old: np.ndarray,
        index: tuple[np.ndarray, ...],
        stored: netCDF4.Variable,
        path: Path,
    ) -> None:
        holes, land = np.isnan(new), np.isnan(old)
        if ((self.holes.setdefault(name, holes) != holes) & ~land).any() or np.isinf(new).any():
            raise ValueError(
                f"{name!r} is NaN or infinite in some members and not in others, as for {path}. "
                "No model can start from that. Mend or leave out the members that failed."
            )
        if holes.all() and not land.all():
            raise ValueError(f"{name!r} is NaN everywhere, and cannot be written to {path}.")
        if (land & ~holes).any():
            self.notes[name, "land"] = (
                f"{name!r} has values where {path} has missing ones. Those stay missing."
            )
        changed = (new != old) & ~holes & ~land
        if not changed.any():
            return
        values, packing = new[changed], Packing.of(stored.dtype, vars(stored))
        self._check_range(name, values, packing, path)
        whole = np.array(stored[...])
        part = np.array(whole[index])
        numbers = packing.packed(values).view(part.dtype.newbyteorder("="))
        if (numbers == part[changed]).all():
            if np.abs(values - old[changed]).max() > 0.05 * packing.step > 0:
                self._rounded[name] = packing.step
            return
        part[changed] = numbers
        whole[index] = part
        stored[...] = whole
        self._changed.add(name)

    def _check_range(
        self, name: Hashable, values: np.ndarray, packing: Packing, path: Path
    ) -> None:
        extent = f"{name!r} has new values from {values.min():.6g} to {values.max():.6g}"
        if not packing.holds(values):
            low, high = packing.limits
            digits = max(0, 1 - math.floor(math.log10(packing.step or 1)))
            low, high = round(low, digits), round(high, digits)
            raise ValueError(
                f"{extent}, but {path} packs it as {packing.dtype}, which holds only {low} to "
                f"{high}. Nothing was written. Store the members as floating-point numbers, or "
                f"clip the analysis with bounds={{{name!r}: ({low}, {high})}}."
            )
        if values.min() < packing.valid[0] or values.max() > packing.valid[1]:
            self.notes[name, "valid"] = (
                f"{extent}, but {path} declares {packing.valid[0]:g} to {packing.valid[1]:g} "
                "valid, and some programs read other values as missing. Consider bounds=."
            )

    def warnings(self) -> list[str]:
        """What the user should know of the files, once all are written."""
        lost = [
            f"No change of {name!r} reached the files, which store it in steps of {step:.3g}. "
            "Store the members as floating-point numbers."
            for name, step in self._rounded.items()
            if name not in self._changed
        ]
        return [*self.notes.values(), *lost]
