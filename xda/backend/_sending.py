"""Sending large arguments to a cluster once, apart from the graphs that use them.

They go as the results of small tasks. Unlike scattered data, these survive the loss of a worker,
and need none to have started yet.
"""

from __future__ import annotations

import pickle
import sys
import uuid
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client, Future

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
    """The pieces of each function with its bound arguments; None if they can stay in the graph."""
    if (client := cluster()) is None:
        return None
    import cloudpickle

    try:
        texts = [cloudpickle.dumps(function) for function in functions]
    except Exception:  # Dask will say so, if the graph is ever sent
        return None
    if sum(map(len, texts)) <= _INLINE:
        return None
    name, starts = f"xda-argument-{uuid.uuid4().hex}", [range(0, len(t), _PIECE) for t in texts]
    futures: list[Future] = []
    batch: list[bytes] = []
    size = 0
    for text, own in zip(texts, starts, strict=True):
        for start in own:
            batch.append(text[start : start + _PIECE])
            size += len(batch[-1])
            if size >= _PIECE or (text is texts[-1] and start == own[-1]):
                keys = [f"{name}-{len(futures) + i}" for i in range(len(batch))]
                futures += client.map(bytes, batch, key=keys)
                batch, size = [], 0
    pieces = iter(futures)
    return [[next(pieces) for _ in own] for own in starts]


def call_sent(pieces: list[bytes], *args: Any) -> Any:
    """Call a function that :func:`sent` has brought to this worker."""
    return pickle.loads(b"".join(pieces))(*args)
