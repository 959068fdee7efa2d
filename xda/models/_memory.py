"""The memory of a user's function: variables that each member carries, and no filter analyses."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xda._checks import listed
from xda.backend._arrays import Array, as_dtype, host_dtype, like, namespace, to_host
from xda.models._storage import Stored
from xda.state._coords import MEMBER_NAMES
from xda.state._layout import Layout

_RANKS = {"b": 0, "i": 1, "u": 1, "f": 2, "c": 3}  # each kind holds the values of those before it
_DTYPE = "xda_dtype"  # in a model file, the attribute that names a variable's type


class Memory:
    """What ``Model.from_function`` was given as ``memory``.

    Attributes
    ----------
    first : xarray.Dataset
        The values from which every member starts.
    keys : dict
        For each variable, the key of its array ``(rows, *shape)`` in ``Run.memory``.
    """

    def __init__(self, given: Mapping[str, float | xr.DataArray]) -> None:
        first = xr.Dataset({name: _numeric(name, value) for name, value in given.items()})
        if members := set(first.dims) & set(MEMBER_NAMES):
            raise ValueError(f"memory holds what every member starts from. Drop {listed(members)}.")
        self.first = first
        self.keys = {name: f"hidden_{i}" for i, name in enumerate(sorted(first, key=str))}

    def start(self, rows: int, example: Array) -> dict[str, Array]:
        """The first values for so many ``rows``, on the device of ``example``."""
        return {
            key: like(np.repeat(self.first.variables[name].values[None], rows, axis=0), example)
            for name, key in self.keys.items()
        }

    def typed(self, name: Hashable, values: Array) -> Array:
        """``values`` in the type of the variable ``name``, unless they are of a wider kind.

        So a memory that starts from the whole number 0 can still take fractions.
        """
        declared = self.first.variables[name].dtype
        wider = _RANKS.get(host_dtype(values).kind, 0) > _RANKS[declared.kind]
        return values if wider else as_dtype(values, declared)

    def unpacked(self, matrix: Array) -> dict[str, Array]:
        """The arrays that a run store of version 1 or 2 holds as one float64 ``(rows, size)``."""
        arrays, start, whole = {}, 0, to_host(matrix)
        for name, first in self.first.data_vars.items():
            size = math.prod(first.shape)
            values = whole[:, start : start + size].reshape(-1, *first.shape)
            with np.errstate(invalid="ignore"):
                typed = values.astype(first.dtype)
            lossless = first.dtype.kind in "fc" or (typed == values).all()
            arrays[self.keys[name]], start = (
                like(typed if lossless else values, matrix),
                start + size,
            )
        return arrays

    def stored(self) -> tuple[dict[str, np.ndarray], Layout]:
        """The arrays and the layout of a model file: float64, and bytes where that is inexact."""
        arrays, real = {}, {}
        for name, first in self.first.data_vars.items():
            real[name] = first.real.assign_attrs({_DTYPE: first.dtype.name})
            large = first.dtype.kind in "iu" and (abs(first.values.astype(float)) >= 2**53).any()
            if large or first.values.imag.any():
                exact = first.values.astype(first.dtype.newbyteorder("<")).tobytes()
                arrays[self.keys[name]] = np.frombuffer(exact, np.uint8)
        layout = Layout.of(ds := xr.Dataset(real), [], list(real), drop_missing=False)
        return arrays | {"memory": layout.pack(ds, [])}, layout

    @classmethod
    def restored(cls, stored: Stored) -> dict[Hashable, xr.DataArray]:
        """The first values in a model file."""
        if stored.layout is None:
            return {}
        real = cls(stored.layout.unpack(stored.arrays["memory"], []).data_vars)  # type: ignore[arg-type]
        first = {}
        for name, array in real.first.data_vars.items():
            dtype = np.dtype(array.attrs.pop(_DTYPE, "float64"))
            if (exact := stored.arrays.get(real.keys[name])) is not None:
                array = array.copy(data=exact.view(dtype.newbyteorder("<")).reshape(array.shape))
            first[name] = array.astype(dtype)
        return first


def _numeric(name: str, value: float | xr.DataArray) -> xr.DataArray:
    """A first value as a NumPy array of numbers, in the byte order of this machine."""
    array = xr.DataArray(value)
    values = to_host(array.data)
    try:
        dtype = values.dtype.newbyteorder("=") if values.dtype.kind in _RANKS else np.dtype(float)
        return array.copy(data=values.astype(dtype))
    except (TypeError, ValueError):
        raise TypeError(f"memory[{name!r}] must hold numbers, not {value!r:.40}.") from None


def as_matrix(array: Array) -> Array:
    """An entry of any model's memory as the float64 ``(rows, values)`` that an analysis takes."""
    xp = namespace(array)
    flat = xp.reshape(array, (array.shape[0], -1))
    if host_dtype(array).kind == "c":
        flat = xp.concat([xp.real(flat), xp.imag(flat)], axis=1)
    return xp.astype(flat, xp.float64, copy=False)


def from_matrix(matrix: Array, before: Array) -> Array:
    """The inverse of :func:`as_matrix`. Whole numbers cannot be mixed, and stay as ``before``."""
    xp, dtype = namespace(matrix), host_dtype(before)
    if dtype.kind not in "fc":
        return before
    if dtype.kind == "c":
        half, matrix = matrix.shape[1] // 2, xp.astype(matrix, xp.complex128)
        matrix = matrix[:, :half] + 1j * matrix[:, half:]
    return xp.reshape(as_dtype(matrix, dtype), before.shape)
