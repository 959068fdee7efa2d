"""Working with a user's arrays and functions of JAX, PyTorch or another array library."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any

import array_api_compat as compat
import numpy as np
import xarray as xr

from xda.backend._arrays import Array, is_lazy, like, on_host

# JAX's switch for float64 while xda has turned it on, and otherwise one that does nothing.
_enable_x64 = ContextVar[Callable[[bool], Any]]("enable_x64", default=nullcontext)


def _on_cpu(array: Array) -> bool:
    array = array._meta if is_lazy(array) else array
    return on_host(array) or "cpu" in str(compat.device(array)).lower()


def in_library_of(example: Array, ds: xr.Dataset, names: Iterable[Hashable]) -> xr.Dataset:
    """``ds`` with its variables ``names`` in the library of ``example``, if both are on the CPU."""
    kind, moved = type(example._meta if is_lazy(example) else example), {}
    for name in (name for name in names if name in ds.data_vars):
        data = (variable := ds.variables[name]).data
        if type(data) is kind or is_lazy(data) or not compat.is_array_api_obj(data):
            continue
        if _on_cpu(data) and _on_cpu(example):
            moved[name] = variable.copy(deep=False, data=like(np.asarray(data), example))
    return ds.assign(moved) if moved else ds


@contextmanager
def double_precision(ds: xr.Dataset) -> Iterator[None]:
    """Let xda compute in float64 if ``ds`` holds arrays of JAX, which by default has no such type.

    The setting is this thread's alone, and :func:`user_code` undoes it.
    """
    jax = sys.modules["jax"]
    # Asking for `.data` would read a variable that is still in its file.
    held = (getattr(variable, "_data", None) for variable in ds.variables.values())
    if jax.config.jax_enable_x64 or not any(map(compat.is_jax_array, held)):
        yield
        return
    token = _enable_x64.set((jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64)
    try:
        with _enable_x64.get()(True):
            yield
    finally:
        _enable_x64.reset(token)


@contextmanager
def user_code() -> Iterator[None]:
    """The context of a user's model or operator.

    JAX has the precision that the user chose, and xarray takes PyTorch's tensors even if they
    require a gradient. ``torch.no_grad`` would break a model that differentiates its own energy.
    """
    with _enable_x64.get()(False), _detaching()() if "torch" in sys.modules else nullcontext():
        yield


@cache
def _detaching() -> Callable[[], AbstractContextManager[object]]:
    torch = sys.modules["torch"]

    def call(_: object, function: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        if function in (torch.Tensor.__array__, torch.Tensor.numpy):
            tensor = args[0].detach()
            args = (tensor.float() if tensor.dtype is torch.bfloat16 else tensor, *args[1:])
        return function(*args, **(kwargs or {}))

    return type("Detaching", (torch.overrides.TorchFunctionMode,), {"__torch_function__": call})
