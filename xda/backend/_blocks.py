"""Work on the blocks of an array: one block if it is in memory, a task each if it is lazy."""

from __future__ import annotations

import itertools
import math
import operator
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union

import numpy as np

from xda.backend._arrays import Array, is_lazy, like, namespace, take
from xda.backend._sending import call_sent, sent

if TYPE_CHECKING:
    from dask.delayed import Delayed

T = TypeVar("T")
#: A value, or the task that will give it.
Deferred: TypeAlias = Union[T, "Delayed"]
Block: TypeAlias = tuple[slice, ...]
#: Given where a block lies, the function to call on it. Only that function goes to a worker.
Work: TypeAlias = Callable[[Block], Callable[..., Any]]

_LARGEST_BLOCK = 2**28  # bytes


def is_deferred(value: Any) -> bool:
    """Whether ``value`` stands for something that Dask will compute."""
    if type(value) is np.ndarray:
        return False
    return hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None


def later(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``: now, or as a task if an argument is lazy. Bind others to it."""
    return _task(function, *args) if any(map(is_deferred, args)) else function(*args)


def _task(function: Callable[..., Any], *args: Any) -> Any:
    import dask

    name = task_name(function)
    if (pieces := sent([function])) is not None:
        return dask.delayed(call_sent, name=f"{name}-f")(*pieces, *args, dask_key_name=name)
    return dask.delayed(function, name=f"{name}-f", traverse=False)(*args, dask_key_name=name)


def unpacked(pair: Deferred[tuple[Any, Any]]) -> tuple[Any, Any]:
    """The two parts of ``pair``, each a task if it is one."""
    return later(operator.itemgetter(0), pair), later(operator.itemgetter(1), pair)


def opaque(value: Any) -> Any:
    """``value`` as a task's result, which Dask neither searches nor hashes."""
    return _task(partial(last, value))


def task_name(function: object) -> str:
    """A new name for tasks that run ``function``."""
    label = getattr(getattr(function, "func", function), "__name__", "task")
    return f"xda-{label.strip('_')}-{uuid.uuid4().hex}"


def blocks_of(array: Array) -> Iterator[tuple[tuple[int, ...], Block]]:
    """The index and the slices of each block of a lazy array."""
    edges = [np.cumsum([0, *sizes]).tolist() for sizes in array.chunks]
    for index in itertools.product(*map(range, array.numblocks)):
        yield index, tuple(slice(*edge[i : i + 2]) for edge, i in zip(edges, index, strict=True))


def _whole(array: Array) -> Block:
    return tuple(slice(0, size) for size in array.shape)


def members_together(array: Array) -> Array:
    """``array`` with its first axis in one chunk, and the others cut smaller if that needs it."""
    if not is_lazy(array) or array.numblocks[0] == 1:
        return array
    size = array.shape[0] * math.prod(array.chunksize[1:]) * array.dtype.itemsize
    rest = array.chunks[1:] if size <= _LARGEST_BLOCK else ["auto"] * (array.ndim - 1)
    return array.rechunk((-1, *rest))


def last(*values: T) -> T:
    """The last of ``values``: as a task, it waits for the others."""
    return values[-1]


def each_block(array: Array, work: Work, combine: Callable[..., Any]) -> Any:
    """``combine`` of the results of ``work`` on every block; a Delayed if ``array`` is lazy."""
    if not is_lazy(array):
        return combine(work(_whole(array))(array))
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    name, parts = task_name(combine), task_name(work)
    keys, blocks = zip(*blocks_of(array), strict=True)
    functions = [work(block) for block in blocks]
    pieces = sent(functions)
    calls = [(f,) for f in functions] if pieces is None else [(call_sent, p) for p in pieces]
    layer: dict[Any, Any] = {
        (parts, *index): (*call, (array.name, *index))
        for index, call in zip(keys, calls, strict=True)
    }
    layer[name] = (combine, *layer)
    return Delayed(name, HighLevelGraph.from_collections(name, layer, [array]))


def map_blocks(array: Array, work: Work, shared: Any = None) -> Array:
    """``work`` on every block, which keeps its shape and dtype. Each call gets ``shared`` too."""
    if not is_lazy(array):
        if is_deferred(shared):
            import dask.array

            return map_blocks(dask.array.from_array(array, chunks=-1), work, shared)
        function = work(_whole(array))
        return function(array) if shared is None else function(array, shared)
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    name = task_name(work)
    needs = [] if shared is None else [shared if is_deferred(shared) else opaque(shared)]
    layer: dict[Any, Any] = {
        (name, *index): (work(block), (array.name, *index), *(need.key for need in needs))
        for index, block in blocks_of(array)
    }
    graph = HighLevelGraph.from_collections(name, layer, [array, *needs])
    return dask.array.Array(graph, name, array.chunks, meta=array._meta)


def cell_numbers(shape: tuple[int, ...], block: Block) -> np.ndarray:
    """The flat index, in an array of ``shape``, of each cell of ``block`` in C order."""
    index = np.ix_(*(np.arange(part.start, part.stop) for part in block))
    return np.ravel(np.ravel_multi_index(index, shape)) if shape else np.zeros(1, dtype=np.intp)


def cut(array: np.ndarray, block: Block) -> np.ndarray:
    """The part in ``block`` of an array that broadcasts along its axes of length one."""
    parts = zip(array.shape, block, strict=True)
    return np.asarray(array[tuple(slice(None) if size == 1 else part for size, part in parts)])


def scattered(shares: Array, columns: np.ndarray, count: int) -> Array:
    """``(rows, count)`` in which column ``j`` of ``shares`` is added to column ``columns[j]``."""
    if isinstance(shares, np.ndarray) and shares.dtype == float:
        total = np.empty((len(shares), count))
        for i, row in enumerate(shares):
            total[i] = np.bincount(columns, row, count)
        return total
    xp, zero = namespace(shares), like(np.zeros((shares.shape[0], 1)), shares)
    shares = xp.concat([shares, zero], axis=1)
    total, left = xp.broadcast_to(zero, (shares.shape[0], count)), np.arange(columns.size)
    while left.size:  # the array API cannot add in place, so each pass takes one share a column
        targets, firsts = np.unique(columns[left], return_index=True)
        source = np.full(count, columns.size)
        source[targets] = left[firsts]
        total, left = total + take(shares, source), np.delete(left, firsts)
    return total
