"""A Dask cluster: sending it large arguments, and keeping results on it."""

from __future__ import annotations

import pickle
import sys
import uuid
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from dask._task_spec import GraphNode
    from dask.typing import DaskCollection, Key
    from distributed import Client, Future

T = TypeVar("T")

# Judgements, below the 10 MB from which distributed warns of a large graph.
_INLINE = 2**20  # bytes that may stay in a graph
_PIECE = 2**22  # bytes of one message


def cluster() -> Client | None:
    """The client that Dask would compute with now, if it is one."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler
    from distributed import Client

    client = getattr(get_scheduler(), "__self__", None)
    return client if isinstance(client, Client) and not client.asynchronous else None


def sent(functions: Sequence[Callable[..., Any]]) -> list[list[Future]] | None:
    """Send ``functions`` with their bound arguments to the cluster, apart from any graph.

    Returns the pieces of each for :func:`call_sent`, or None if they are small enough to stay in
    the graph. The pieces are the results of small tasks. Unlike scattered data, these survive the
    loss of a worker, and need none to have started yet.
    """
    if (client := cluster()) is None:
        return None
    import cloudpickle

    try:
        pickles = [cloudpickle.dumps(function) for function in functions]
    except Exception:  # Dask will say so, if the graph is ever sent
        return None
    if sum(map(len, pickles)) <= _INLINE:
        return None
    name, starts = f"xda-argument-{uuid.uuid4().hex}", [range(0, len(t), _PIECE) for t in pickles]
    futures: list[Future] = []
    batch: list[bytes] = []
    size = 0
    for pickled, own in zip(pickles, starts, strict=True):
        for start in own:
            batch.append(pickled[start : start + _PIECE])
            size += len(batch[-1])
            if size >= _PIECE or (pickled is pickles[-1] and start == own[-1]):
                keys = [f"{name}-{len(futures) + i}" for i in range(len(batch))]
                futures += client.map(bytes, batch, key=keys)
                batch, size = [], 0
    pieces = iter(futures)
    return [[next(pieces) for _ in own] for own in starts]


def call_sent(pieces: list[bytes], *args: Any) -> Any:
    """Call a function that :func:`sent` has brought to this worker."""
    return pickle.loads(b"".join(pieces))(*args)


def persisted(*values: T) -> tuple[T, ...]:
    """``dask.persist`` that is safe among other graphs. xda persists in no other way.

    A scheduler remembers every task that led to a result for as long as that result is held, and
    may fail or hang if another graph brings one of those keys with a different task. Dask's
    optimizer makes such graphs: what it fuses under a key depends on what is asked for. The tasks
    behind a held result therefore get keys that no other graph has, whether xda's or the user's.
    """
    import dask
    from dask.base import get_collection_names, unpack_collections
    from dask.core import flatten

    (lazy, repack), suffix = unpack_collections(*values), uuid.uuid4().hex
    if not lazy or (client := cluster()) is None:
        return dask.persist(*values)
    keys = [list(flatten(each.__dask_keys__())) for each in lazy]
    try:
        tasks = _with_own_keys(lazy, list(flatten(keys)), suffix)
    except (ImportError, AttributeError, TypeError):  # Dask has changed inside
        tasks = None
    if tasks is None:
        return dask.persist(*values)
    results, wanted = [], [[suffixed(key, suffix) for key in own] for own in keys]
    for each, futures in zip(lazy, client.get(tasks, wanted, sync=False), strict=True):
        rebuild, arguments = each.__dask_postpersist__()
        names = {name: suffixed(name, suffix) for name in get_collection_names(each)}
        results.append(rebuild({f.key: f for f in futures}, *arguments, rename=names))
    return repack(results)


def _with_own_keys(
    lazy: list[DaskCollection], keys: list[Key], suffix: str
) -> dict[Key, GraphNode] | None:
    """The optimized tasks that give ``keys``, with ``suffix``; None if they cannot be renamed."""
    import dask.array
    from dask._task_spec import Alias, convert_legacy_graph
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.from_collections(suffix, {}, lazy)  # type: ignore[arg-type]
    tasks = convert_legacy_graph(dict(dask.array.optimize(graph, keys)))
    if any(task.block_fusion for task in tasks.values()):
        return None  # the workers of a peer-to-peer rechunk find its barrier by name
    # Plain data is the same in every graph, so the scheduler need keep only one copy.
    roots = [layer for name, layer in graph.layers.items() if not graph.dependencies[name]]
    data = {key for layer in roots for key in layer if key in tasks and not tasks[key].dependencies}
    new = {key: suffixed(key, suffix) for key in tasks if key not in data}
    aliases = {(own := suffixed(key, suffix)): Alias(own, key) for key in keys if key not in new}
    return {key: tasks[key] for key in data} | renamed(tasks, new) | aliases


def suffixed(key: Key, suffix: str) -> Key:
    """``key`` with ``suffix`` after its name."""
    return (f"{key[0]}-{suffix}", *key[1:]) if isinstance(key, tuple) else f"{key}-{suffix}"


def renamed(tasks: dict[Key, GraphNode], new: dict[Key, Key]) -> dict[Key, GraphNode]:
    """Those of ``tasks`` that have a ``new`` key, under it, and reading each other by it."""
    return {
        own: tasks[key].substitute(
            {k: new[k] for k in (key, *tasks[key].dependencies) if k in new}, key=own
        )
        for key, own in new.items()
    }
