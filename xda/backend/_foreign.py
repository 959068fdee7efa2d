"""Taking what a user's function returns from JAX, PyTorch or another array library."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import array_api_compat as compat
import numpy as np
import xarray as xr

from xda.backend._arrays import Array, is_lazy, like, on_host


def _on_cpu(array: Array) -> bool:
    array = array._meta if is_lazy(array) else array
    return on_host(array) or "cpu" in str(compat.device(array)).lower()


def in_library_of(example: Array, ds: xr.Dataset) -> xr.Dataset:
    """``ds`` with its arrays in the library of ``example``, where both lie on the CPU."""
    kind, moved = type(example._meta if is_lazy(example) else example), {}
    for name, variable in ds.data_vars.variables.items():
        data = variable.data
        if type(data) is kind or is_lazy(data) or not compat.is_array_api_obj(data):
            continue
        if variable.dtype != object and _on_cpu(data) and _on_cpu(example):
            moved[name] = variable.copy(deep=False, data=like(np.asarray(data), example))
    return ds.assign(moved) if moved else ds


def tensors_as_arrays() -> AbstractContextManager[object]:
    """A context in which xarray takes PyTorch's tensors, also those that require a gradient.

    ``torch.no_grad`` would do that too, but break a model that differentiates its own energy.
    """
    return _detaching()() if "torch" in sys.modules else nullcontext()


@cache
def _detaching() -> Callable[[], AbstractContextManager[object]]:
    torch = sys.modules["torch"]

    def call(_: object, function: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        if function in (torch.Tensor.__array__, torch.Tensor.numpy):
            tensor = args[0].detach()
            args = (tensor.float() if tensor.dtype is torch.bfloat16 else tensor, *args[1:])
        return function(*args, **(kwargs or {}))

    return type("Detaching", (torch.overrides.TorchFunctionMode,), {"__torch_function__": call})
