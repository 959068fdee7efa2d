"""Starting and stepping a model on arrays in memory."""

from __future__ import annotations

import numpy as np

from xda._progress import bar
from xda._warnings import FilterWarning, warn
from xda.backend._arrays import Array, namespace, to_host
from xda.models._base import Model
from xda.models._run import Run
from xda.models._start import check_complete


def begin(model: Model, history: Array, run: Run) -> Array:
    """Warm ``model`` up on ``history (times, rows, size)``, and return the present state.

    What ``run.memory`` holds already was carried over from an earlier run, and is kept.
    """
    if model._layout is not None and not model._accepts_gaps:
        check_complete(history, run.layout)
    carried = dict(run.memory)
    x = model._start(history, run)
    run.memory |= carried
    return x


def trajectory(
    model: Model, x: Array, run: Run, steps: int, progress: bool | None = False
) -> Array:
    """``x (rows, size)`` and the ``steps`` states after it. Warns if they diverge."""
    xp, before, states = namespace(x), run.elapsed, [x]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in bar(range(steps), "forecast", progress):
            states.append(model._integrate(states[-1], run, 1))
        path = xp.stack(states)
        outside = model._diverged_along(path, run)
        lost = to_host(xp.any(outside & ~outside[0, ...], axis=-1))
    if lost.any():
        warn(
            f"The forecast diverged at step {before + lost.any(axis=1).argmax()}, in "
            f"{lost.any(axis=0).sum()} of {lost.shape[1]} runs. Shorten the model's step, or "
            "refit a learned model with more data, ridge or noise.",
            FilterWarning,
        )
    return path
