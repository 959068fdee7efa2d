"""Running tiles of work on threads."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_lock = threading.Lock()
_limits: list[Any] = []  # the limit on BLAS, once for each caller that needs it


def available() -> int:
    """The cores of this process, capped by ``NUMBA_NUM_THREADS`` and ``OMP_NUM_THREADS``."""
    threads = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(threads, int(cap))) if cap.isdigit() else threads


@cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # has a BLAS of its own, which must be loaded to be found

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS from starting threads of its own beside ours, until the last caller leaves."""
    with _lock:
        _limits.append(_limits[0] if _limits else _pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


def each(work: Callable[[Any], T], items: Sequence[Any], threads: int) -> list[T]:
    """``work`` of every item. The threads are plain ones, so any Dask thread may call this."""
    if threads == 1 or len(items) < 2:
        return [work(item) for item in items]
    context = copy_context()  # so that a caller who collects warnings gets those of the threads
    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda item: context.copy().run(work, item), items))
