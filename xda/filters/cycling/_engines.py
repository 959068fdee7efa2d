"""Where a cycling run does its work: in this process, or as Dask tasks."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias, TypeVar, cast

from xda.backend._arrays import Array, is_lazy, namespace
from xda.backend._blocks import Deferred
from xda.backend._cluster import cluster, persisted
from xda.models._base import Model, Run
from xda.models._parallel import Workers

T = TypeVar("T")
ModelWork: TypeAlias = Callable[[Model, Array, Run], Array]

_JOINED = 2**30  # bytes of a state that may lie in one block


class InMemory:
    """Does everything at once."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def run_model(self, work: ModelWork, states: Array, run: Run, x: Array) -> Array:
        """``x`` with its first columns replaced by ``work(model, states, run)``."""
        return _in_front(work(self._model, states, run), x)

    def hold(self, *values: T) -> tuple[T, ...]:
        """``values`` computed where they are, so that later work does not repeat them."""
        return values

    def fetch(self, value: Deferred[T]) -> T:
        """``value``, in this process."""
        return cast(T, value)


class OnDask(InMemory):
    """Runs groups of members, and blocks of the state, as tasks."""

    def __init__(self, model: Model, run: Run, members: int) -> None:
        self._workers = Workers(model, run, members)
        self._workers.persist()

    def run_model(self, work: ModelWork, states: Array, run: Run, x: Array) -> Array:
        # Without a cluster all blocks are held in this process anyway. As one, their levels and
        # variables share their work, and the analysis still runs on every core.
        joined = cluster() is None and x.nbytes <= _JOINED
        chunks = tuple((size,) for size in x.shape) if joined else x.chunks
        return _in_front(self._workers.apply(work, states, run, joined), x).rechunk(chunks)

    def hold(self, *values: T) -> tuple[T, ...]:
        return persisted(*values)

    def fetch(self, value: Deferred[T]) -> T:
        import dask

        return dask.compute(value)[0]


def engine_for(x: Array, model: Model, run: Run) -> InMemory:
    """The engine that suits the ensemble ``x``."""
    return OnDask(model, run, x.shape[0]) if is_lazy(x) else InMemory(model)


def _in_front(part: Array, x: Array) -> Array:
    size = part.shape[1]
    return part if size == x.shape[1] else namespace(part).concat([part, x[:, size:]], axis=1)
