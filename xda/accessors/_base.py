"""What the parts of an accessor share, and how a DataArray gets the same methods."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Hashable, Mapping

import xarray as xr

_UNNAMED = "unnamed"
#: The arguments whose variables are paired with the state's by name.
_PAIRED = ("obs", "truth", "prior", "climatology", "static")


class Accessor:
    """Holds the Dataset that the methods work on."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, _in_double_precision(member))


def _in_double_precision(method: Callable[..., object]) -> Callable[..., object]:
    """``method``, able to compute in float64 on arrays of JAX too."""

    @functools.wraps(method)
    def call(self: Accessor, *args: object, **kwargs: object) -> object:
        if "jax" not in sys.modules:
            return method(self, *args, **kwargs)
        from xda.backend._foreign import double_precision

        with double_precision(self._ds):
            return method(self, *args, **kwargs)

    return call


class _ArrayAccessor:
    def __init__(self, array: xr.DataArray) -> None:
        self._array = array


def for_arrays(accessor: type[Accessor]) -> type[_ArrayAccessor]:
    """``accessor`` for a DataArray, with the same signatures and docstrings."""
    members: dict[str, object] = {"__doc__": accessor.__doc__, "__module__": accessor.__module__}
    for name, member in inspect.getmembers(accessor):
        if not name.startswith("_"):
            wrap = _namespace if isinstance(member, property) else _method
            members[name] = wrap(accessor, member)
    return type(accessor.__name__, (_ArrayAccessor,), members)


def _namespace(accessor: type[Accessor], member: property) -> property:
    """A property such as ``plot``, which holds more methods."""
    inner = for_arrays(type(member.__get__(accessor(xr.Dataset()))))
    return property(lambda self: inner(self._array), doc=member.__doc__)


def _method(accessor: type[Accessor], method: Callable[..., object]) -> Callable[..., object]:
    @functools.wraps(method)
    def call(self: _ArrayAccessor, *args: object, **kwargs: object) -> object:
        array, bound = self._array, inspect.signature(method).bind(self, *args, **kwargs)
        given, operator = bound.arguments, kwargs.get("operator")
        if operator is not None and array.name is None:
            raise ValueError("An operator finds the state by name. Name it with .rename('name').")
        name = _shared_name(given) if array.name is None else array.name
        given["self"] = accessor(array.to_dataset(name=name))
        for key in _PAIRED:
            # What an operator predicts need not be the state's variable.
            if isinstance(other := given.get(key), xr.DataArray) and operator is None:
                given[key] = other.to_dataset(name=name if other.name is None else other.name)
        try:
            result = method(*bound.args, **bound.kwargs)
        except (ValueError, KeyError, AttributeError) as error:
            if array.name is None:
                error.add_note(f"The unnamed DataArray was called {name!r}. Name it with .rename.")
            raise
        if isinstance(result, xr.Dataset) and list(result.data_vars) == [name]:
            result = result[name]
            result.name = array.name
        return result

    return call


def _shared_name(arguments: Mapping[str, object]) -> Hashable:
    """The name for an unnamed DataArray: that of the one variable that it is paired with."""
    from xda._checks import listed
    from xda.state._coords import field_names, promote

    names: set[Hashable] = set()
    for other in map(arguments.get, _PAIRED):
        if isinstance(other, xr.Dataset):
            names.update(field_names(promote(other)))
        elif isinstance(other, xr.DataArray) and other.name is not None:
            names.add(other.name)
    if len(names) > 1:
        raise ValueError(
            f"The DataArray has no name, and could be any of {listed(sorted(names, key=str))}. "
            "Name it with .rename('name')."
        )
    return names.pop() if names else _UNNAMED
