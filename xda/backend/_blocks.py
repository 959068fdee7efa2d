"""Work on the blocks of arrays: one block if an array is in memory, a task each if it is lazy.

A *bundle* is the blocks of several lazy arrays that cover the same places, such as the chunks of
temperature and salinity at every depth of one region. One task takes them together, since they
share their search for observations and their update.
"""

from __future__ import annotations

import itertools
import math
import operator
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar, Union

import numpy as np

from xda.backend._arrays import Array, is_lazy, like, namespace, take
from xda.backend._cluster import call_sent, cluster, sent

if TYPE_CHECKING:
    from dask.delayed import Delayed

T = TypeVar("T")
#: A value, or the task that will give it.
Deferred: TypeAlias = Union[T, "Delayed"]
Block: TypeAlias = tuple[slice, ...]
#: Given where a block lies, the function to call on it. Only that function goes to a worker.
Work: TypeAlias = Callable[[Block], Callable[..., Any]]

# Bytes. The second is Dask's default size of a chunk, and the first is twice that.
_LARGEST_BLOCK = 2**28  # of all members, before it is cut smaller
_BUNDLE = 2**27  # that one task takes, unless a single block is larger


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


class _Piece(NamedTuple):
    """One block of one of the arrays."""

    array: int  # its number
    key: tuple[int, ...]  # the index of the block
    block: Block
    size: int  # bytes


def _where(pieces: list[_Piece]) -> list[tuple[int, Block]]:
    return [(piece.array, piece.block) for piece in pieces]


def _bundles(pieces: list[_Piece]) -> Iterator[list[_Piece]]:
    start, size = 0, 0
    for i, piece in enumerate(pieces):
        if i > start and size + piece.size > _BUNDLE:
            yield pieces[start:i]
            start, size = i, 0
        size += piece.size
    yield pieces[start:]


def _narrowed(
    work: Callable[..., list[Array]],
    narrow: Callable[..., Any] | None,
    where: list[tuple[int, Block]],
    about: object,
    shared: object,
    *blocks: Array,
) -> list[Array]:
    return work(where, about, shared if narrow is None else narrow(where, about, shared), *blocks)


def map_bundles(
    arrays: Sequence[Array],
    axes: Sequence[Sequence[int]],
    work: Callable[..., list[Array]],
    narrow: Callable[..., Any] | None,
    about: Deferred[Any],
    shared: Deferred[Any],
) -> list[Array]:
    """``work(where, about, shared, *blocks)`` on bundles of blocks, which keep shape and dtype.

    Parameters
    ----------
    arrays : arrays
        The results are lazy arrays like these.
    axes : lists of int
        For each array, the axes along which the blocks of a bundle lie at the same place.
    work : callable
        Returns the new blocks. ``where`` lists the number of each block's array, and its slices.
    narrow : callable or None
        ``shared`` first becomes ``narrow(where, about, shared)``. On a cluster that is a task of
        its own for each place, so that a worker receives only what it needs.
    about, shared : Delayed
        What describes the arrays, and what is applied to them.
    """
    import dask.array

    arrays = [x if is_lazy(x) else dask.array.from_array(x, chunks=-1, name=False) for x in arrays]
    places: dict[tuple, list[_Piece]] = defaultdict(list)
    for i, (array, own) in enumerate(zip(arrays, axes, strict=True)):
        for key, block in blocks_of(array):
            size = array.dtype.itemsize * math.prod(part.stop - part.start for part in block)
            place = tuple((block[axis].start, block[axis].stop) for axis in own)
            places[place].append(_Piece(i, key, block, size))
    name, narrowed, names = task_name(work), task_name(narrow), [task_name(work) for _ in arrays]
    apart = cluster() is not None  # Dask's own threads would read every block before those tasks
    layer: dict[Any, Any] = {}
    outputs: list[dict[Any, Any]] = [{} for _ in arrays]
    for n, pieces in enumerate(places.values()):
        given = shared.key
        if narrow is not None and apart:
            given = (narrowed, n)
            layer[given] = (partial(narrow, _where(pieces)), about.key, shared.key)
        for m, bundle in enumerate(_bundles(pieces)):
            function = partial(_narrowed, work, None if apart else narrow, _where(bundle))
            blocks = [(arrays[piece.array].name, *piece.key) for piece in bundle]
            layer[name, n, m] = (function, about.key, given, *blocks)
            for i, piece in enumerate(bundle):
                outputs[piece.array][names[piece.array], *piece.key] = (
                    operator.itemgetter(i),
                    (name, n, m),
                )
    return _arrays(name, layer, [about, shared], arrays, dict(zip(names, outputs, strict=True)))


def map_whole(
    arrays: Sequence[Array], work: Callable[..., list[Array]], shared: Deferred[Any]
) -> list[Array]:
    """``work(blocks, shared)`` as one task, for lazy arrays of one block each."""
    name, firsts = task_name(work), [(0,) * x.ndim for x in arrays]
    blocks = [(x.name, *first) for x, first in zip(arrays, firsts, strict=True)]
    outputs = {
        (own := task_name(work)): {(own, *first): (operator.itemgetter(i), name)}
        for i, first in enumerate(firsts)
    }
    return _arrays(name, {name: (work, blocks, shared.key)}, [shared], arrays, outputs)


def _arrays(
    name: str, layer: dict, needs: list[Any], arrays: Sequence[Array], outputs: dict[str, dict]
) -> list[Array]:
    """Arrays like ``arrays``, whose ``outputs`` pick their blocks from the tasks of ``layer``."""
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.from_collections(name, layer, [*arrays, *needs])
    return [
        dask.array.Array(
            HighLevelGraph({**graph.layers, own: output}, {**graph.dependencies, own: {name}}),
            own,
            array.chunks,
            meta=array._meta,
        )
        for array, (own, output) in zip(arrays, outputs.items(), strict=True)
    ]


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
