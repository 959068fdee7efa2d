"""Tasks that take the blocks of several lazy arrays together, where those share their work."""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from xda.backend._arrays import Array, is_lazy
from xda.backend._blocks import Block, Deferred, blocks_of, task_name
from xda.backend._sending import cluster

_BUNDLE = 2**27  # bytes that one task takes, unless a single block is larger


class _Piece(NamedTuple):
    array: int
    key: tuple[int, ...]
    block: Block
    size: int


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

    The blocks of a bundle lie at the same place along the ``axes`` of their arrays. ``where``
    lists the number of each one's array, and its slices. ``shared`` first becomes
    ``narrow(where, about, shared)``: on a cluster in a task of its own for each place, so that a
    worker receives only what it needs.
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
