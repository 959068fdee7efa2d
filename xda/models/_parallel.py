"""Running a model on a lazy ensemble, with groups of members as parallel tasks."""

from __future__ import annotations

import copy
import itertools
import math
import operator
import pickle
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda._warnings import DataWarning, warn
from xda.backend._arrays import Array, host_dtype, namespace, to_host
from xda.backend._blocks import is_deferred, later, opaque, task_name
from xda.backend._cluster import cluster, persisted
from xda.models._base import Model, Run
from xda.models._carried import memory_of
from xda.models._stepping import begin, trajectory

_GROUPS = 8  # of members, for a model that is quick in a batch
_DIRECT = 2**29  # bytes that may cross between workers for the sake of fewer tasks
_TASK_VALUES = 2**24  # of a forecast, that one task returns


@dataclass(frozen=True)
class _Changes:
    """The part of a run that differs between tasks; the rest is sent to workers once."""

    memory: dict[str, Array]
    rng: np.random.Generator
    origin: Any
    step: Any
    elapsed: int
    first_row: int

    @classmethod
    def of(cls, run: Run, rows: slice | None = None) -> _Changes:
        memory, origin, first = run.memory, run.origin, run.first_row
        if rows is not None:
            memory = {name: array[rows, ...] for name, array in memory.items()}
            origin, first = origin[rows] if np.ndim(origin) else origin, rows.start
        return cls(dict(memory), copy.deepcopy(run.rng), origin, run.step, run.elapsed, first)


def _of_rows(source: xr.Dataset | None, run: Run, rows: slice, count: int) -> xr.Dataset | None:
    if source is None or source.sizes.get(run.member) != count:
        return source
    return source.isel({run.member: rows})


def _task(
    work: Callable[..., Array],
    rows: slice,
    fixed: _Fixed,
    carried: _Changes,
    x: Array,
    source: xr.Dataset | None,
    *parameters: Array,
) -> tuple[Array, _Changes]:
    """``work(model, x, run)`` on a run of its own, so that a repeated task gives the same."""
    run = replace(fixed.run, **vars(carried))
    run.memory, run.rng = dict(run.memory), copy.deepcopy(run.rng)
    run.parameters = run.parameters | dict(zip(fixed.varying, parameters, strict=True))
    run.source = fixed.source_of(rows) if source is None else fixed.blanked(source, rows)
    return work(fixed.model, x, run), _Changes.of(run)


class _Fixed:
    """What every task shares. The state's own data stays out of it."""

    def __init__(self, model: Model, run: Run, rows: int) -> None:
        self.rows = rows
        self.source: xr.Dataset | None = None
        self.model, source = model, xr.Dataset() if run.source is None else run.source
        self.varying = [name for name, value in run.parameters.items() if np.ndim(value)]
        self.dims = {n: source.variables[n].dims for n in run.layout.names if n in source}
        self.dtypes = {n: host_dtype(source.variables[n]) for n in self.dims}
        constant = {k: v for k, v in run.parameters.items() if k not in self.varying}
        self.run = replace(run, memory={}, source=None, parameters=constant)
        self._sources: dict[int, xr.Dataset] = {}
        self._received: bytes | None = None

    def __getstate__(self) -> bytes:
        """A worker passes on what it received: its tasks fill caches while it is being sent."""
        import cloudpickle

        return self._received or cloudpickle.dumps(vars(self) | {"_sources": {}})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state), _received=state)

    def blanked(self, source: xr.Dataset, rows: slice) -> xr.Dataset:
        """The ``source`` of some rows, with blanks where the state was."""
        run = self.run
        sizes = {**run.layout.template.sizes, run.member: rows.stop - rows.start, **source.sizes}
        blanks = {
            name: (dims, np.broadcast_to(np.zeros((), self.dtypes[name]), [sizes[d] for d in dims]))
            for name, dims in self.dims.items()
            if set(dims) <= set(sizes)
        }
        return source.assign(blanks)

    def source_of(self, rows: slice) -> xr.Dataset | None:
        """The same for its own source, made once."""
        if rows.start not in self._sources:
            if (source := _of_rows(self.source, self.run, rows, self.rows)) is None:
                return None
            self._sources[rows.start] = self.blanked(source, rows)
        return self._sources[rows.start]


def _check_sendable(model: Model) -> None:
    import cloudpickle
    from dask.base import get_scheduler

    scheduler = get_scheduler()
    if scheduler is None or getattr(scheduler, "__module__", "") in ("dask.threaded", "dask.local"):
        return
    try:
        cloudpickle.dumps(model)
    except Exception as error:
        raise TypeError(
            f"{model!r} cannot be sent to the workers ({error}). Open files, locks and "
            "connections inside the function rather than outside it, or load the Dataset first."
        ) from error


class Workers:
    """Sends groups of the rows of lazy states through a model."""

    def __init__(self, model: Model, run: Run, rows: int) -> None:
        _check_sendable(model)
        size = rows
        if model._separable:  # a user's function, which has no layout, gets a task per member
            size = 1 if model._layout is None else math.ceil(rows / _GROUPS)
        self._groups = [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
        self._rows, self._local = rows, _Fixed(model, run, rows)
        self._others = 0  # workers beside the one that holds a block
        self._source = run.source
        if run.source is not None:
            self._source = run.source.drop_vars(
                [*self._local.dims, *run.parameters], errors="ignore"
            )
            if not is_deferred(self._source):  # so it can travel once, with the model
                self._local.source, self._source = self._source, None
        self._fixed = opaque(self._local)

    def persist(self) -> None:
        """Send the model to the workers once, for many calls."""
        (self._fixed,) = persisted(self._fixed)
        if (client := cluster()) is not None:
            self._others = len(client.nthreads()) - 1 if client.nthreads() else self._rows

    def _start(
        self, work: Callable[..., Array], x: Array, run: Run, rows: slice, carried: Any
    ) -> Any:
        source = _of_rows(self._source, run, rows, self._rows)
        parameters = [run.parameters[name][rows] for name in self._local.varying]
        if carried is None:
            changes = _Changes.of(run, rows if len(self._groups) > 1 else None)
            carried = opaque(changes)
        return later(partial(_task, work, rows), self._fixed, carried, x, source, *parameters)

    def _by_member(self, x: Array) -> list[tuple[slice, Array]]:
        sizes = tuple(rows.stop - rows.start for rows in self._groups)
        blocks = x.rechunk((*[-1] * (x.ndim - 2), sizes, -1)).to_delayed().ravel()
        return list(zip(self._groups, blocks, strict=True))

    def _picked(self, x: Array) -> list[tuple[slice, Array]]:
        blocks = x.rechunk(dict.fromkeys(range(x.ndim - 1), -1)).to_delayed().ravel()
        return [(rows, later(partial(_rows, rows), *blocks)) for rows in self._groups]

    def _regrouped(self, tasks: list[Any], x: Array) -> Array:
        parts = [
            _as_array(task, (rows.stop - rows.start, x.shape[-1]), x)
            for task, rows in zip(tasks, self._groups, strict=True)
        ]
        return namespace(x).concat(parts).rechunk((-1, x.chunks[-1]))

    def apply(self, work: Callable[..., Array], x: Array, run: Run, joined: bool = False) -> Array:
        """``work(model, x, run)``, which gives ``(rows, size)``, computed on the workers.

        The result is cut into columns as ``x`` is, unless it may be ``joined`` into one block.
        """
        # Cutting every block for every group takes many small tasks. Where moving whole blocks
        # costs less, each task picks its part from them.
        direct = x.nbytes * self._others <= _DIRECT
        groups = self._picked(x) if direct else self._by_member(x)
        tasks = [self._start(work, block, run, rows, None) for rows, block in groups]
        # Run them before anything is built on them. Dask optimizes arrays and plain tasks apart,
        # and would give each of the two its own run of the model.
        tasks = list(persisted(*tasks))
        x = x.rechunk(-1) if joined else x
        (result,) = persisted(_in_columns(tasks, x) if direct else self._regrouped(tasks, x))
        parts = tasks if direct else [later(_without_states, task) for task in tasks]
        changes = later(_changes, *parts).compute(optimize_graph=False)
        run.rng.bit_generator.state = changes[0].rng.bit_generator.state
        run.elapsed, run.memory = changes[0].elapsed, changes[0].memory
        if len(changes) > 1:
            for name, first in run.memory.items():
                run.memory[name] = namespace(first).concat([each.memory[name] for each in changes])
        return result

    def trajectory(self, history: Array, run: Run, steps: int) -> Array:
        """The lazy forecast ``(steps + 1, rows, size)``, in tasks of a bounded size.

        ``run.memory`` then holds the memory of a user's function at the end, lazy and on the host.
        """
        xp, size, paths, ends = namespace(history), history.shape[-1], [], []
        for rows, x in self._by_member(history):
            count, parts, carried = rows.stop - rows.start, [], None
            most = max(1, _TASK_VALUES // (count * size))
            for done in range(0, max(steps, 1), most):
                length = min(most, steps - done)
                task = self._start(partial(_segment, length, done == 0), x, run, rows, carried)
                parts.append(_as_array(task, (length + (done == 0), count, size), history))
                x, carried = later(_last_state, task), later(operator.itemgetter(1), task)
            paths.append(xp.concat(parts))
            ends.append((count, carried))
        memory, keys = memory_of(self._local.model)
        for name, key in keys.items():
            first = memory.first.variables[name]
            dtype = host_dtype(run.memory.get(key, first))
            each = [_as_memory(end, name, key, (n, *first.shape), dtype) for n, end in ends]
            run.memory[key] = xp.concat(each)
        return xp.concat(paths, axis=1)


def _rows(rows: slice, *blocks: Array) -> Array:
    return namespace(blocks[0]).concat([block[..., rows, :] for block in blocks], axis=-1)


def _columns(columns: slice, *results: tuple[Array, _Changes]) -> Array:
    return namespace(results[0][0]).concat([x[:, columns] for x, _ in results])


def _in_columns(tasks: list[Any], x: Array) -> Array:
    """The states from ``tasks``, with all members together and the columns cut as ``x`` is."""
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    name, keys = task_name(_columns), [task.key for task in tasks]
    edges = itertools.pairwise(itertools.accumulate(x.chunks[-1], initial=0))
    layer: dict[Any, Any] = {
        (name, 0, i): (partial(_columns, slice(*ends)), *keys) for i, ends in enumerate(edges)
    }
    graph = HighLevelGraph.from_collections(name, layer, tasks)
    return dask.array.Array(graph, name, ((x.shape[-2],), x.chunks[-1]), meta=x._meta)


def _without_states(result: tuple[Array, _Changes]) -> tuple[None, _Changes]:
    return None, result[1]


def _changes(*results: tuple[Array, _Changes]) -> list[_Changes]:
    return [changes for _, changes in results]


def _last_state(result: tuple[Array, Any]) -> Array:
    return result[0][-1, ...]


def _segment(steps: int, first: bool, model: Model, x: Array, run: Run) -> Array:
    path = trajectory(model, begin(model, x, run) if first else x, run, steps)
    return path if first else path[1:, ...]


def _remembered(name: Hashable, key: str, dtype: np.dtype, changes: _Changes) -> np.ndarray:
    values = to_host(changes.memory[key])
    typed = (values if dtype.kind == "c" else values.real).astype(dtype)
    if values.dtype != dtype and (typed != values).any():
        warn(
            f"The memory {name!r} starts as {dtype} and the model returns it as {values.dtype}, "
            "which a lazy result cannot hold. Give its first value that type.",
            DataWarning,
        )
    return typed


def _as_memory(
    end: Any, name: Hashable, key: str, shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    import dask.array

    return dask.array.from_delayed(later(partial(_remembered, name, key, dtype), end), shape, dtype)


def _as_array(task: Any, shape: tuple[int, ...], source: Array) -> Array:
    import dask.array

    states = later(operator.itemgetter(0), task)
    return dask.array.from_delayed(states, shape, dtype=source.dtype, meta=source._meta)
