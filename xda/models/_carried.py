"""Carrying the memory of a user's function from one result into the next call.

A result holds the memory of its last time in coordinates, so that it follows a selection of
members and survives a file. The coordinate ``MEMORY_STAMP`` runs along time and so follows a
selection of times: the memory belongs to the time whose stamp is the one in ``_HELD``.
A memory with dimensions that the result lacks is packed as text, so that the result gains none.
"""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import quote

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.backend._arrays import Array, is_lazy, like, to_host
from xda.backend._digest import digest
from xda.models._base import FunctionModel, Model
from xda.models._inputs import parts
from xda.models._memory import Memory
from xda.state._coords import time_dim
from xda.state._diagnostics import MEMORY_STAMP, MEMORY_VERSION

VERSION = 1
_LOST = -1  # the stamp of a time whose memory the Dataset does not hold
_FIRST = 0  # that of a time at which the memory had its first values
_HELD = "xda_memory_stamp"  # the coordinate with the stamp of the memory that a Dataset holds
_TEXT = np.dtype(object, metadata={"element_type": str})  # which xarray writes without reading it
_NONE = Memory({})
_ABOUT = {"long_name": "positive at the time to which the model's memory belongs"}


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


def _names(name: Hashable) -> tuple[str, str]:
    """The coordinates of a variable's real and imaginary parts, as NetCDF can hold them."""
    real = f"memory_{quote(str(name), safe='')}"
    return real, f"imaginary_{real}"


class _Packed(str):
    """An array in NumPy's file format and base64. It is not printed, as it may be megabytes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "<packed>"


def _packed(rows: Array) -> Array:
    """One text for each of ``rows (count, *shape)``; lazy if they are."""
    if is_lazy(rows):
        own = dict.fromkeys(range(1, rows.ndim), -1)
        return rows.rechunk(own).map_blocks(_packed, drop_axis=[*own], meta=np.empty(0, _TEXT))
    texts = np.empty(rows.shape[0], _TEXT)
    for i, row in enumerate(to_host(rows)):
        np.save(file := io.BytesIO(), row)
        texts[i] = _Packed(base64.b64encode(file.getvalue()).decode())
    return texts


def _unpacked(texts: np.ndarray) -> np.ndarray:
    """The inverse of :func:`_packed`."""
    files = (io.BytesIO(base64.b64decode(text)) for text in texts.ravel())
    return np.stack([np.load(file, allow_pickle=False) for file in files])


@dataclass(frozen=True)
class Carried:
    """The memory that a Dataset brings for a ``model``, in its ``coords``; ``dim`` is its time."""

    model: Model
    coords: Mapping[Hashable, xr.Variable]
    dim: Hashable | None

    @classmethod
    def of(cls, ds: xr.Dataset, model: Model) -> Carried:
        """What ``ds`` brings. Nothing is read yet."""
        return cls(model, ds.coords.variables, time_dim(ds))

    def _at(self, name: Hashable, index: int) -> xr.Variable:
        return self.coords[name].isel({self.dim: index}, missing_dims="ignore")

    def _is_first(self, index: int) -> bool:
        """Whether the first values are the right ones at a time, as far as anything shows."""
        if MEMORY_STAMP not in self.coords:  # which isel(time=..., drop=True) takes away
            return _HELD not in self.coords
        return bool((self._at(MEMORY_STAMP, index).values == _FIRST).all())

    def _variable(
        self, name: Hashable, first: xr.Variable, index: int, batch: Mapping[Hashable, int]
    ) -> np.ndarray | None:
        """One variable at a time, as ``(rows, *shape)``; None if the Dataset does not hold it."""
        real, imaginary = _names(name)
        if not {real, MEMORY_STAMP, _HELD} <= self.coords.keys() or self._is_first(index):
            return None
        variable, sizes = self._at(real, index), {**batch, **first.sizes}
        if (version := variable.attrs.get(MEMORY_VERSION, VERSION)) > VERSION:
            raise ValueError(
                f"{real!r} has memory format version {version}, and this xda reads up to "
                f"{VERSION}. It was written by a newer xda: upgrade to go on from it."
            )
        if (self._at(MEMORY_STAMP, index) != self._at(_HELD, index)).any():
            return None
        if variable.dtype.kind in "OSUT":
            if not variable.sizes.items() <= batch.items() or variable.isnull().any():
                return None
            rows = _unpacked(variable.set_dims(batch).values)
            return rows if rows.shape[1:] == first.shape else None
        if not (
            first.sizes.items() <= variable.sizes.items() <= sizes.items()
            and (imaginary in self.coords or first.dtype.kind != "c")
        ):
            return None
        if imaginary in self.coords:
            variable = variable + 1j * self._at(imaginary, index)
        return variable.set_dims(sizes).values.reshape(math.prod(batch.values()), *first.shape)

    def arrays(
        self, starts: Sequence[int], batch: Mapping[Hashable, int], example: Array
    ) -> dict[str, Array]:
        """The entries of ``Run.memory`` for runs from the times with the indices ``starts``.

        Each has the rows of ``batch`` (the sizes of the members' dimensions) for every start, on
        the device of ``example``. A variable that is lost has its first values, with a warning.
        """
        if all(map(self._is_first, starts)):
            return {}
        (memory, keys), arrays, lost = memory_of(self.model), {}, []
        for name, key in keys.items():
            first = memory.first.variables[name]
            fresh = np.broadcast_to(first.values, (math.prod(batch.values()), *first.shape))
            each = [self._variable(name, first, start, batch) for start in starts]
            if any(v is None and not self._is_first(i) for v, i in zip(each, starts, strict=True)):
                lost.append(name)
            values = np.concatenate([fresh if v is None else v for v in each])
            arrays[key] = like(memory.typed(name, values), example)
        if lost:
            warn(
                f"The model's memory {listed(lost)} starts again from its first values, since "
                "the Dataset does not hold it for this time. Only the last time of what enkf or "
                "forecast returned does, with its members and its coordinates 'memory_...', so "
                "select it without drop=True. To start afresh on purpose, use "
                f"assign_coords({MEMORY_STAMP}={_FIRST}).",
                AssumptionWarning,
            )
        return arrays

    def onto(
        self,
        result: xr.Dataset,
        arrays: Mapping[str, Array],
        batch: Mapping[Hashable, int],
        dim: Hashable,
        *,
        from_start: bool = False,
    ) -> xr.Dataset:
        """``result`` with ``arrays``, the ``Run.memory`` at its last time along ``dim``.

        ``from_start`` says that its first time is the last one of this Dataset, unchanged.
        """
        memory, keys = memory_of(self.model)
        if not keys or not set(keys.values()) <= set(arrays):
            return as_lost(result, self.model)
        stamps = np.full(result.sizes[dim], _LOST, np.int32)
        stamps[0] = _FIRST if from_start and self._is_first(-1) else _LOST
        # Results that end at other times get other stamps, in case they are joined.
        stamps[-1] = 1 + digest(result[dim].values[-1:]) % (2**31 - 1)
        attrs, coords = (
            {MEMORY_VERSION: VERSION},
            {MEMORY_STAMP: xr.Variable([dim], stamps, _ABOUT)},
        )
        coords[_HELD] = xr.Variable((), stamps[-1], attrs)
        for name, key in keys.items():
            first, array = memory.first.variables[name], arrays[key]
            if not first.sizes.items() <= result.sizes.items() or dim in first.dims:
                texts = _packed(array).reshape(tuple(batch.values()))
                coords[_names(name)[0]] = xr.Variable([*batch], texts, attrs)
                continue
            array = array if is_lazy(array) else to_host(array)
            array = array.reshape((*batch.values(), *first.shape))
            halves = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
            for label, half in zip(_names(name), halves, strict=False):
                coords[label] = xr.Variable((*batch, *first.dims), half, attrs)
        return result.assign_coords(coords)


def as_lost(result: xr.Dataset, model: Model) -> xr.Dataset:
    """``result``, marked as one that lacks the memory which ``model`` had, if that has any."""
    if not memory_of(model)[1]:
        return result
    return result.assign_coords({MEMORY_STAMP: ((), np.int32(_LOST), _ABOUT)})
