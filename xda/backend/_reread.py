"""Reading a lazy array twice rather than holding it.

An analysis passes over the prior twice: to predict the observations, and to update it. Dask would
keep every block in memory in between. A copy of the graph that waits for the first pass avoids
that, but is right only if it gives the same values again. So a graph is copied only if all that
is in it is known to: stored arrays, and the functions of a few libraries.
"""

from __future__ import annotations

import gc
import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from xda._warnings import XdaWarning, warn
from xda.backend._arrays import Array, is_lazy
from xda.backend._blocks import Deferred, blocks_of, is_deferred, last, task_name
from xda.backend._cluster import cluster, renamed, suffixed

if TYPE_CHECKING:
    from dask._task_spec import GraphNode

_HELD = 2**28  # bytes of all arrays that may wait in memory between two passes; a judgement

# Each of these names stands for a module and all below it.
#: Whose objects hold or read stored values. They are not looked into.
_STORAGE = ("xarray.core.indexing", "xarray.backends", "zarr", "h5py", "h5netcdf", "netCDF4")
#: Whose functions give the same result for the same arguments.
_REPEATABLE = (
    *_STORAGE,
    *("xda", "dask", "xarray", "numpy", "cupy", "array_api_compat", "pandas", "cftime", "gsw"),
    *("builtins", "operator", "_operator", "functools", "toolz", "cytoolz", "collections"),
    *("datetime", "pathlib", "inspect", "_thread"),
)
#: Except these, which have a state.
_RANDOM = ("numpy.random", "cupy.random")


def after(array: Array, first: Deferred[object], held: int) -> Array:
    """``array`` for a second pass, which begins when the task ``first`` is done.

    It is computed anew if it is known to come out the same, and if the lazy arrays that would
    otherwise wait in memory take many bytes, ``held``. In any other case it is ``array`` itself.
    """
    if not (is_lazy(array) and is_deferred(first)) or held <= _HELD:
        return array
    try:
        return _reread(array, first, held)
    except (ImportError, AttributeError, TypeError):
        return array  # Dask has changed inside. It will hold or spill the array, as it does others


@cache
def _within(module: str | None, packages: tuple[str, ...]) -> bool:
    return f"{module}.".startswith(tuple(f"{package}." for package in packages))


def _unknown_part(tasks: Iterable[GraphNode]) -> str | None:
    """The module of something in ``tasks`` that may act otherwise a second time; None if none may.

    Arguments and closures count too, since a user's function is often wrapped in one of Dask's.
    A peer-to-peer rechunk is of ``distributed``, and could not be copied: its tasks find each other
    by name.
    """
    from dask._task_spec import TaskRef

    plain = (int, float, str, bytes, slice, type(None), np.generic, np.dtype, TaskRef)
    waiting: list[Any] = list(tasks)
    seen: dict[int, object] = {}  # which keeps each alive, so that no id is used again
    parts: list[Any]
    while waiting:
        if isinstance(item := waiting.pop(), plain) or id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, FunctionType):
            module = item.__globals__.get("__name__")
            parts = [item.__closure__, item.__defaults__, item.__kwdefaults__]
        elif isinstance(item, BuiltinFunctionType):
            module, parts = item.__module__ or "builtins", [item.__self__]
        elif isinstance(item, type | ModuleType):
            module, parts = item.__module__ if isinstance(item, type) else item.__name__, []
        else:
            module = type(item).__module__
            parts = [] if _within(module, _STORAGE) else gc.get_referents(item)
            if _within(module, ("dask._task_spec",)) and _is_seeded_draw(item):
                parts = [a for a in item.args if not isinstance(a, type | np.random.SeedSequence)]
            elif _within(module, ("xda",)) and isinstance(item, tuple):
                # The state of a filter or a model, whose tasks draw from copies of its generator.
                parts = [part for part in item if not isinstance(part, np.random.Generator)]
        if not _within(module, _REPEATABLE) or _within(module, _RANDOM):
            return str(module)
        waiting += parts
    return None


def _is_seeded_draw(task: GraphNode) -> bool:
    """Whether ``task`` is of ``dask.array.random``, which makes a generator from a fixed seed."""
    return getattr(getattr(task, "func", None), "__module__", None) == "dask.array.random"


def _warn_if_too_large(held: int, module: str) -> None:
    """Say why memory may run out. The workers of a cluster spill to disk instead."""
    with suppress(AttributeError, ValueError, OSError):  # not every system tells its memory
        if cluster() is None and 2 * held > os.sysconf("SC_PHYS_PAGES") * os.sysconf(
            "SC_PAGE_SIZE"
        ):
            warn(
                f"The lazy prior takes {held / 1e9:.3g} GB. What code of {module!r} computes of it "
                "stays in memory, since it may not give the same values twice. Write the prior "
                "to a file and open that, or use a distributed Client.",
                XdaWarning,
            )


def _reread(array: Array, done: Deferred[Any], held: int) -> Array:
    """``array`` from a copy of its tasks, the first of which wait for ``done``."""
    import dask.array
    from dask._task_spec import Task, TaskRef, convert_legacy_graph
    from dask.highlevelgraph import HighLevelGraph

    # dask.graph_manipulation.bind is meant for this, but loses the dependencies of Task objects.
    suffix, name = uuid.uuid4().hex, task_name(after)
    keys = [(array.name, *index) for index, _ in blocks_of(array)]
    graph = convert_legacy_graph(dict(array.__dask_graph__().cull(set(keys))))
    tasks = {
        key: task
        for key, task in graph.items()
        if isinstance(task, Task) or getattr(task, "target", key) != key
    }
    if not all(key in tasks for key in keys):
        return array  # it is in memory already
    if (module := _unknown_part(graph.values())) is not None:
        _warn_if_too_large(held, module)
        return array
    new = {key: suffixed(key, suffix) for key in tasks} | {key: (name, *key[1:]) for key in keys}
    layer = renamed(tasks, new)
    for key, task in tasks.items():
        if new.keys().isdisjoint(task.dependencies):
            layer[new[key]] = Task(new[key], last, TaskRef(done.key), layer[new[key]])
    layers = HighLevelGraph.from_collections(name, layer, [array, done])  # type: ignore[list-item]
    return dask.array.Array(layers, name, array.chunks, meta=array._meta)
