"""Carrying the memory of a user's function from one result into the next call.

xarray compares coordinates and variables when it joins Datasets, and sometimes attributes. So every
result has the same text in the attribute ``MEMORY``, and its memory hangs on that text as a Python
object. A file gets the text alone, which tells a later call that there was a memory.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from pandas.errors import InvalidIndexError

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.backend._arrays import Array, is_lazy, like, to_host
from xda.backend._digest import digest
from xda.models._base import FunctionModel, Model
from xda.models._inputs import parts
from xda.models._memory import Memory
from xda.models._start import Record
from xda.state._coords import time_dim
from xda.state._diagnostics import MEMORY, without_diagnostics

_TEXT = "made by a model with a hidden state, which files do not hold"
_RESET = "reset"  # what a user sets the attribute to, to start afresh
_ROW = "xda_row"
_NONE = Memory({})


def memory_of(model: Model) -> tuple[Memory, dict[Hashable, str]]:
    """The memory of the user's function in ``model``, and its keys in that model's ``Run``."""
    *_, inner = parts(model)
    memory = inner._memory if isinstance(inner, FunctionModel) else _NONE
    # A model that wraps another may put a prefix before its keys.
    keys = {n: k for n, key in memory.keys.items() for k in model._roles if k.endswith(key)}
    return memory, keys


def upgraded(model: Model, arrays: dict[str, Array]) -> dict[str, Array]:
    """The ``Run.memory`` of a run store of any version, with the keys of today."""
    packed = next((key for key in arrays if key.endswith("memory")), None)
    if packed is None:
        return arrays
    prefix, each = packed.removesuffix("memory"), memory_of(model)[0].unpacked(arrays[packed])
    rest = {key: array for key, array in arrays.items() if key != packed}
    return rest | {prefix + key: array for key, array in each.items()}


def _stamp(ds: xr.Dataset, index: int) -> int | None:
    """A number that stands for one time of ``ds``; None if it has no labels."""
    times = Record.of(ds).times
    return None if times is None else digest(times[[index]])


def _sums(ds: xr.Dataset, index: int, batch: Sequence[Hashable]) -> xr.Dataset:
    """Each member's sums of absolute values at one time, by which it is known again."""
    sums = {}
    for name, field in without_diagnostics(Record.of(ds).at(index)).data_vars.items():
        if field.dtype.kind == "f" and set(batch) <= set(field.dims):
            data = field.data if is_lazy(field.data) else to_host(field.data)
            sums[name] = abs(xr.Variable(field.dims, data)).sum(
                set(field.dims) - set(batch), dtype="f8"
            )
    return xr.Dataset(sums, {dim: ds[dim].variable for dim in batch if dim in ds.coords})


@dataclass(frozen=True)
class _Held:
    """A memory, with the time and the members to which it belongs."""

    values: xr.Dataset  # each variable as (_ROW, *shape), where a row is a member
    batch: dict[Hashable, int]  # the sizes of the members' dimensions
    sums: xr.Dataset
    time: int | None
    fresh: int | None  # a time at which the memory had its first values

    @cached_property
    def computed(self) -> tuple[xr.Dataset, xr.Dataset]:
        """The values and the sums, from one pass through a lazy forecast."""
        if not (self.values.chunks or self.sums.chunks):
            return self.values, self.sums
        import dask

        values, sums = dask.compute(self.values, self.sums)
        return values, sums

    def rows(self, ds: xr.Dataset, index: int, batch: Mapping[Hashable, int]) -> np.ndarray | None:
        """The row for each member of ``ds`` at a time, or None if some member has none."""
        if _stamp(ds, index) != self.time:
            return None
        own = _sums(ds, index, [dim for dim in batch if dim in ds.dims]).compute()
        rows = np.arange(math.prod(self.batch.values()))
        same = np.ones((math.prod(batch.values()), rows.size), bool)
        sums = self.computed[1]
        names = own.data_vars.keys() & sums.data_vars.keys()
        for name in names:
            now = own.variables[name].set_dims(batch).values.reshape(-1, 1)
            then = sums.variables[name].set_dims(self.batch).values.ravel()
            same &= np.isclose(now, then, rtol=1e-12, atol=0)  # chunks change the rounding
        if names and (same.sum(axis=1) == 1).all():
            return np.asarray(same.argmax(axis=1))
        # The members are alike or were changed, as by an analysis, so their labels must tell.
        labelled = xr.DataArray(
            rows.reshape([*self.batch.values()]), self.sums.coords, [*self.batch]
        )
        try:
            labelled = labelled.sel({dim: ds.coords[dim].variable for dim in labelled.coords})
            rows = labelled.variable.set_dims(batch).values.ravel()
        except (KeyError, ValueError, InvalidIndexError):
            return None
        if rows.size != len(same) or (self.batch and labelled.size != rows.size):
            return None
        # If only some are unchanged, the others come from another run.
        return rows if not same.any() or same[np.arange(rows.size), rows].all() else None


class _Mark(str):
    """The text of the attribute, with the memory. Copies share that, and a pickle leaves it out."""

    held: _Held

    def __deepcopy__(self, memo: object) -> _Mark:
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (_TEXT,)


def _marked(ds: xr.Dataset, held: _Held) -> xr.Dataset:
    """``ds`` with a memory. Its time has it too, for what drops the Dataset's attributes."""
    mark = _Mark(_TEXT)
    mark.held, ds = held, ds.assign_attrs({MEMORY: mark})
    if (clock := Record.of(ds).clock) is not None:
        ds.variables[clock].attrs = ds.variables[clock].attrs | {MEMORY: mark}
    return ds


def _mark_of(ds: xr.Dataset) -> str | None:
    each = (ds.attrs, *(coord.attrs for coord in ds.coords.variables.values()))
    return next((attrs[MEMORY] for attrs in each if MEMORY in attrs), None)


def for_all_members(ds: xr.Dataset) -> xr.Dataset:
    """A single state, with its own memory alone, which any members made from it then share."""
    if not isinstance(mark := _mark_of(ds), _Mark):
        return ds
    held = mark.held
    values = held.values
    if held.batch:
        rows = held.rows(ds, -1, {})
        values = xr.Dataset() if rows is None else held.computed[0].isel({_ROW: rows})
    return _marked(ds, replace(held, values=values, batch={}, sums=xr.Dataset()))


@dataclass(frozen=True)
class Carried:
    """The memory that ``ds`` brings for a ``model``."""

    model: Model
    ds: xr.Dataset

    def _is_first(self, index: int) -> bool:
        """Whether the first values are the right ones at a time, as far as anything shows."""
        if isinstance(mark := _mark_of(self.ds), _Mark):
            return mark.held.fresh is not None and mark.held.fresh == _stamp(self.ds, index)
        if mark is not None:
            return mark == _RESET
        # A first state that was joined to its forecast has no mark. Only a hybrid needs a history.
        length = self.ds.sizes.get(time_dim(self.ds), 1)
        return index % length == 0 or not isinstance(self.model, FunctionModel)

    def arrays(
        self, starts: Sequence[int], batch: Mapping[Hashable, int], example: Array
    ) -> dict[str, Array]:
        """The entries of ``Run.memory`` for runs from the times with the indices ``starts``.

        Each has the rows of ``batch`` (the sizes of the members' dimensions) for every start, on
        the device of ``example``. A variable that is lost has its first values, with a warning.
        """
        (memory, keys), mark = memory_of(self.model), _mark_of(self.ds)
        if not keys or all(map(self._is_first, starts)):
            return {}
        pieces: dict[Hashable, list[np.ndarray]] = {name: [] for name in keys}
        lost = set()
        for start in starts:
            held = mark.held if isinstance(mark, _Mark) else None
            rows = held.rows(self.ds, start, batch) if held else None
            values = xr.Dataset()
            if held and rows is not None:
                values = held.computed[0].isel({_ROW: rows}, missing_dims="ignore")
            for name, each in pieces.items():
                first = memory.first.variables[name].values
                shape = (math.prod(batch.values()), *first.shape)
                found = name in values and values[name].shape == shape
                each.append(values[name].values if found else np.broadcast_to(first, shape))
                if not found and not self._is_first(start):
                    lost.add(name)
        if lost:
            warn(
                f"The model's memory {listed(sorted(lost, key=str))} starts again from its first "
                "values, since the Dataset does not hold it for this time and these members. Only "
                "the last time of what enkf, oi or forecast returned does, and no file of it. "
                f"To start afresh on purpose, use assign_attrs({MEMORY}={_RESET!r}).",
                AssumptionWarning,
            )
        return {
            keys[name]: like(memory.typed(name, np.concatenate(each)), example)
            for name, each in pieces.items()
        }

    def onto(
        self,
        result: xr.Dataset,
        arrays: Mapping[str, Array],
        batch: Mapping[Hashable, int],
        *,
        from_start: bool = False,
    ) -> xr.Dataset:
        """``result`` with ``arrays``, the ``Run.memory`` at its last time.

        ``from_start`` says that it is a forecast, whose first time is this Dataset's last.
        """
        keys = memory_of(self.model)[1]
        if not keys or not set(keys.values()) <= set(arrays):
            return as_lost(result, self.model)
        values, sums = xr.Dataset(), _sums(result, -1, [*batch])
        for name, key in keys.items():
            array = arrays[key] if is_lazy(arrays[key]) else to_host(arrays[key])
            values[name] = (_ROW, *(f"{key}_{i}" for i in range(1, array.ndim))), array
        if not from_start:
            sums.load()  # while a run's store is still there
        fresh = _stamp(result, 0) if from_start and self._is_first(-1) else None
        return _marked(result, _Held(values, dict(batch), sums, _stamp(result, -1), fresh))


def as_lost(result: xr.Dataset, model: Model) -> xr.Dataset:
    """``result``, marked as one that lacks the memory which ``model`` had, if that has any."""
    return result.assign_attrs({MEMORY: _TEXT}) if memory_of(model)[1] else result
