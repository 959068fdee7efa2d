"""Going on from a store with other settings, which a failure of its run allows."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from xda.backend._arrays import Array
from xda.filters.cycling._cycler import Cycler
from xda.filters.restart._identity import AUTO_SETTINGS

#: Settings that act on later cycles alone. The others say what the stored arrays mean.
_CHANGEABLE = {
    *("method", "radius", "rotate", "bounds", "transform", "variables", "static_weight", "iau"),
    *("inflation", "inflation field", "relaxation", "noise", "noise field", "noise_per"),
    *("background_check", "buddy_check", "obs_correlation", "model", AUTO_SETTINGS),
}


def changeable(cycler: Cycler, state: dict[str, Any]) -> set[str]:
    """The settings that ``cycler`` may change in the failed run with this stored ``state``."""
    names, options = set(_CHANGEABLE), cycler.problem.options
    checks = ("background_check", "buddy_check")
    if state.get("waiting") and (options.update.screens or any(map(state["settings"].get, checks))):
        # These decide whether the sums of unfinished means are kept before inflation too.
        names -= {*checks, "inflation", "inflation field", "transform", "bounds", "noise"}
    if options.iterations > 1:  # it counts the model's steps from an earlier analysis too
        names.remove("model")
    return names


def adapted(
    cycler: Cycler,
    arrays: dict[str, Array],
    values: dict[str, Any],
    changed: Collection[str],
    done: int,
) -> tuple[dict[str, Array], dict[str, Any]]:
    """The snapshot after ``done`` cycles, as the ``changed`` settings of ``cycler`` need it."""
    problem, arrays, values = cycler.problem, dict(arrays), dict(values)
    if "bounds" in changed:  # or the member that failed would start from the same state again
        arrays |= {key: problem.clipped(arrays[key]) for key in ("x", "anchor") if key in arrays}
    if {"radius", "inflation", "variables"} & set(changed):  # the places of adaptive factors
        arrays = {key: array for key, array in arrays.items() if not key.startswith("belief_")}
    if {"radius", "relaxation"} & set(changed):
        values.pop("tuning", None)
    if "model" in changed:
        if _memory_shapes(arrays) != _memory_shapes(cycler.snapshot()[0]):
            raise ValueError(
                "This model has another memory than the one that the store holds. Go on from the "
                "last analysis in another store."
            )
        if problem.model._step is not None:  # which may be shorter now
            legs = problem.schedule.legs[: problem.schedule.moments[done - 1] + 1]
            values["elapsed"] = sum(steps for _, steps in legs)
    return arrays, values


def _memory_shapes(arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
    return {key: array.shape for key, array in arrays.items() if key.startswith("memory_")}
