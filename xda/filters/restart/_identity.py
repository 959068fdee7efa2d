"""What makes two calls the same run, as plain values that a store can keep and compare."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from xda.backend._arrays import Array, is_lazy, to_host
from xda.filters.cycling._problem import Problem
from xda.filters.update._custom import UserUpdate
from xda.models._function import function_name
from xda.models._storage import fingerprint


def plain(value: Any) -> Any:
    """``value`` as it comes back from JSON."""

    def default(item: Any) -> Any:
        return dict(item) if isinstance(item, Mapping) else item.tolist()

    return json.loads(json.dumps(value, default=default, sort_keys=True))


def _digest(*arrays: Any) -> int:
    """Of the values alone, whatever their dtype. Dates and labels count as their text."""
    digest = hashlib.blake2b(digest_size=7)
    for array in map(np.asarray, arrays):
        if array.dtype.kind in "Mm":
            array = array.astype(f"{array.dtype.kind}8[us]")
        if array.dtype.kind in "biuf":
            digest.update(np.nan_to_num(array.astype("<f8") + 0.0).tobytes())
        else:
            digest.update("\0".join(map(str, array.flat)).encode())
    return int.from_bytes(digest.digest())


def _states_digest(states: Array) -> int:
    """A sum of the bits of ``states``, weighted by place, which no chunking changes."""
    flat: Array = states if is_lazy(states) else to_host(states)
    flat = flat.reshape(-1, flat.shape[-1])
    if is_lazy(flat):
        flat = flat.map_blocks(to_host, meta=np.empty((0, 0)))
    bits = np.nan_to_num(flat).view(np.uint64)
    rows, columns = (2 * np.arange(size, dtype=np.uint64) + 1 for size in flat.shape)
    return int(((bits ^ (bits >> np.uint64(32))) * rows[:, None] * columns).sum())


def settings(problem: Problem, lag: int, summary: bool) -> dict[str, Any]:
    """Everything but the observations that a resumed run must share with the first."""
    options, layout = problem.options, problem.vector.layout
    coords = layout.template.coords.variables
    grid = {
        "variables": {str(n): dict(layout.template[n].sizes) for n in layout.names},
        "cells": _digest(*layout.cells.values()),
        "coordinates": _digest(*(coords[name].values for name in sorted(coords, key=str))),
    }
    start = problem.vector.record.at(-1)
    others = set(start.data_vars) - set(layout.names)
    rules = vars(options.rules) | {"inflation": options.rules.inflation or "adaptive"}
    if isinstance(method := options.rules.method, UserUpdate):
        rules["method"] = f"the function {function_name(method.function)}"
    # In the order in which a difference is best explained.
    pairs = plain(
        [
            *rules.items(),
            ("radius", options.radius),
            ("noise", options.noise),
            ("bounds", options.bounds),
            ("window", options.window and str(options.window)),
            ("operator", options.operator and function_name(options.operator)),
            ("keep", "summary" if summary else "members"),
            ("lag", lag),
            ("members", len(problem.vector.members)),
            ("estimate", [name for name in problem.model.parameters if name in layout.cells]),
            ("grid", grid),
            ("model", fingerprint(problem.model)),
            ("start time", _digest(problem.schedule.origin)),
            ("first ensemble", _states_digest(problem.history())),
            *(
                (f"variable {n!r}", _digest(to_host(start[n].data)))
                for n in sorted(others, key=str)
            ),
        ]
    )
    return dict(pairs)


def observation_digests(problem: Problem) -> np.ndarray:
    """For each analysis, a number that changes with its time or any of its observations."""
    observations = problem.observations
    # Single precision, so that the last bits of another machine's geometry do not matter.
    places = [(o.stencil.cells * o.stencil.weights).sum(1).astype("f4") for o in observations.table]
    columns = (
        observations.value,
        observations.error,
        observations.merge(places),
        observations.variable,
    )
    return np.array(
        [
            _digest(time, *(column[observations.span(analysis)] for column in columns))
            for analysis, time in enumerate(problem.schedule.times)
        ]
    )
