"""Reading a lazy array twice rather than holding it."""

from __future__ import annotations

import uuid
from typing import Any

from xda.backend._arrays import Array, is_lazy
from xda.backend._blocks import Deferred, blocks_of, is_deferred, last, task_name
from xda.backend._cluster import renamed, suffixed

_HELD = 2**28  # bytes of all arrays that may wait in memory between two passes over them


def after(array: Array, first: Deferred[object], held: int) -> Array:
    """A lazy ``array`` read anew once ``first`` is done, if too many bytes would be ``held``."""
    if not (is_lazy(array) and is_deferred(first)) or held <= _HELD:
        return array
    try:
        return _reread(array, first)
    except (ImportError, AttributeError, TypeError):
        return array  # Dask has changed inside. It will hold or spill the array, as it does others


def _reread(array: Array, done: Deferred[Any]) -> Array:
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
    new = {key: suffixed(key, suffix) for key in tasks} | {key: (name, *key[1:]) for key in keys}
    layer = renamed(tasks, new)
    for key, task in tasks.items():
        if new.keys().isdisjoint(task.dependencies):
            layer[new[key]] = Task(new[key], last, TaskRef(done.key), layer[new[key]])
    layers = HighLevelGraph.from_collections(name, layer, [array, done])  # type: ignore[list-item]
    return dask.array.Array(layers, name, array.chunks, meta=array._meta)
