"""Helpers that let one piece of code serve NumPy, CuPy and any other array API library."""

from __future__ import annotations

import sys
from functools import lru_cache
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any

_HOST = (np.ndarray, np.generic)
_DEFAULT_BUDGET = 2**28  # bytes of temporaries where the free memory is not known; a judgement
_CONSTANT = 2**18  # bytes of an array that a device may keep, so 16 MB for 64 of them


def namespace(array: Array) -> Any:
    """The array API namespace of ``array``."""
    return np if isinstance(array, _HOST) else compat.array_namespace(array)


def is_lazy(array: Array) -> bool:
    """Whether ``array`` is a Dask array."""
    return (
        type(array) is not np.ndarray
        and "dask.array" in sys.modules
        and compat.is_dask_array(array)
    )


def on_host(array: Array) -> bool:
    """Whether the values of ``array``, or of its chunks, are NumPy's."""
    return isinstance(array, _HOST) or (is_lazy(array) and isinstance(array._meta, _HOST))


def to_host(array: Array) -> np.ndarray:
    """``array`` as a NumPy array: computed if it is lazy, copied if it is on a device."""
    if is_lazy(array):
        array = array.compute()
    if isinstance(array, np.ndarray) or not compat.is_array_api_obj(array) or on_host(array):
        return np.asarray(array)
    if compat.is_cupy_array(array):
        return array.get()
    host = namespace(array).__array_namespace_info__().default_device()
    return np.asarray(compat.to_device(array, host))


def host_dtype(array: Array) -> np.dtype:
    """The NumPy dtype of ``array``, on whichever device."""
    if isinstance(array.dtype, np.dtype):
        return array.dtype
    return np.dtype(str(array.dtype).rpartition(".")[2])


def as_dtype(array: Array, dtype: np.dtype) -> Array:
    """``array`` in the NumPy ``dtype``, on whichever device; itself if it has that already."""
    if host_dtype(array) == dtype:
        return array
    return namespace(array).astype(array, getattr(namespace(array), dtype.name, dtype))


def like(values: Any, array: Array) -> Array:
    """Host ``values`` on the device of ``array`` (or of its chunks), with their own dtype."""
    if on_host(array):
        return np.asarray(values)
    if is_lazy(array):
        array = array._meta
    return namespace(array).asarray(np.asarray(values), device=compat.device(array))


def constant(values: Any, array: Array) -> Array:
    """As :func:`like`, for values that nobody will edit. Small ones are uploaded only once."""
    values = np.asarray(values)
    if on_host(array) or values.nbytes > _CONSTANT:
        return like(values, array)
    held = _uploaded(device_name(array), values.dtype, values.shape, values.tobytes())
    if not held:
        held.append(like(values, array))
    return held[0]


@lru_cache(maxsize=64)
def _uploaded(*_key: object) -> list[Array]:
    """An empty list at first, in which :func:`constant` keeps the array of this key."""
    return []


def take(array: Array, index: np.ndarray, axis: int = -1) -> Array:
    """The entries of ``array`` along ``axis`` at an ``index`` that is on the host."""
    if isinstance(array, np.ndarray):
        return array.take(index, axis)
    if is_lazy(array):
        return array[(slice(None),) * (axis % array.ndim) + (index,)]
    return namespace(array).take(array, constant(index, array), axis=axis % array.ndim)


def device_name(array: Array) -> str:
    """Where ``array`` lives, for comparing and for messages."""
    if on_host(array):
        return "the CPU (NumPy)"
    chunk = array._meta if is_lazy(array) else array
    return f"{compat.device(chunk)} ({type(chunk).__module__.partition('.')[0]})"


def memory_budget(array: Array) -> int:
    """Bytes that one batch of temporaries may take on the device of ``array``."""
    if compat.is_cupy_array(array):
        import cupy

        free, _total = array.device.mem_info
        return (free + cupy.get_default_memory_pool().free_bytes()) // 4
    return _DEFAULT_BUDGET
