"""The variables of a labelled ensemble as arrays."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, namespace
from xda.backend._blocks import members_together
from xda.state._coords import field_names, promote, time_dim
from xda.state._layout import arranged, chunked_like, relabelled
from xda.state._space import grid_of


@dataclass(frozen=True)
class Fields:
    """An ensemble, or a single state, with its members first and one time at once.

    Attributes
    ----------
    member, time : hashable or None
        The dimensions of ``ds`` along which its members and times lie.
    grid : xarray.Dataset
        The state's variables with their coordinates, but without data, members or times.
    """

    ds: xr.Dataset
    member: Hashable | None
    time: Hashable | None
    grid: xr.Dataset

    @classmethod
    def of(cls, ds: xr.Dataset, member: Hashable | None) -> Fields:
        """The fields of ``ds`` that lie on ``member``, if there is one."""
        located, time = promote(ds), time_dim(ds)
        time = None if time == member else time
        grid = grid_of(located, field_names(located, member), [member, time])
        return cls(ds, member, time, grid)

    @property
    def names(self) -> list[Hashable]:
        """The variables of the state."""
        return list(self.grid.data_vars)

    @property
    def members(self) -> np.ndarray:
        """The labels of the members. A single state counts as one."""
        return np.zeros(1, int) if self.member is None else self.ds[self.member].values

    def array(self, name: Hashable, moment: int) -> Array:
        """One variable at the time with the index ``moment``, as ``(members, *grid)``."""
        variable = self.ds.variables[name]
        if self.time in variable.dims:
            variable = variable.isel({self.time: moment})
        dims = self.grid.variables[name].dims
        if self.member is None:
            return arranged(variable, dims)[None, ...]
        return members_together(arranged(variable, [self.member, *dims]))

    def variable(self, name: Hashable, arrays: list[Array]) -> xr.Variable:
        """The inverse of :meth:`array`, for an array at each time."""
        source, dims = self.ds.variables[name], [self.member, *self.grid.variables[name].dims]
        if self.time is None:
            return chunked_like(relabelled(arrays[0], dims, source), source)
        stacked = namespace(arrays[0]).stack(arrays)
        return chunked_like(relabelled(stacked, [self.time, *dims], source), source)

    def mapped(self, functions: Mapping[Hashable, Callable[[Array], Array]]) -> Fields:
        """These fields with some passed through a function of ``(members, ...)`` arrays."""
        changed = {}
        for name, function in functions.items():
            source = self.ds.variables[name]
            dims = [self.member, *sorted((d for d in source.dims if d != self.member), key=str)]
            data = function(members_together(arranged(source, dims)))
            changed[name] = relabelled(data, dims, source)
        return replace(self, ds=self.ds.assign(changed))
