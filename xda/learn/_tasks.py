"""Reductions over the pieces of a record, on threads or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

from xda._progress import bar


def tree(merge: Callable[..., object], tasks: Sequence[Delayed]) -> Delayed:
    """A task that merges the results of ``tasks`` in pairs, keeping their order."""
    if len(tasks) == 1:
        return tasks[0]
    half = len(tasks) // 2
    return dask.delayed(merge)(tree(merge, tasks[:half]), tree(merge, tasks[half:]))


def compute(task: Delayed, label: str, progress: bool | None, workers: int | None) -> Any:
    """Run ``task`` on ``workers`` threads of this process, or (None) on the user's scheduler."""
    options: dict[str, Any] = {}
    if workers is not None:
        options = {"scheduler": "threads" if workers > 1 else "sync", "num_workers": workers}
    with bar(None, label, progress) as shown:

        def begin(_graph: object, state: dict[str, Any]) -> None:
            shown.total = len(state["ready"]) + len(state["waiting"])

        with Callback(start_state=begin, posttask=lambda *_: shown.update()):
            return task.compute(**options)
