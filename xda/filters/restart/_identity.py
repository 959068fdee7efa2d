"""What makes two calls the same run, as plain values that a store can keep and compare."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xda.backend._arrays import Array, is_lazy, to_host
from xda.backend._digest import digest
from xda.filters._noise import AdditiveNoise
from xda.filters.cycling._problem import CyclingProblem
from xda.filters.update._custom import UserUpdate
from xda.models._function import function_name
from xda.models._storage import fingerprint
from xda.obs._correlation_rules import stored_form
from xda.state._time import elapsed

#: The setting that lists the diagnostics of what is "auto", with their units.
AUTO_SETTINGS = "set of axes for radius='auto'"


def plain(value: Any) -> Any:
    """``value`` as it comes back from JSON."""

    def default(item: Any) -> Any:
        return dict(item) if isinstance(item, Mapping) else item.tolist()

    return json.loads(json.dumps(value, default=default, sort_keys=True))


def equal_to_rounding(given: Array, stored: Any, variables: Iterable[slice]) -> bool:
    """Whether two ensembles differ by no more than the arithmetic of two processors would.

    In each variable, no value may differ by more than a millionth of the largest, which is about
    ten roundings in single precision. Nor may it by more than a hundredth of the members' widest
    range, so that tiny perturbations from another seed count. Both limits are judgements.

    Parameters
    ----------
    given, stored : (times, members, size) arrays
        The first may be lazy or on a device, and the second is a Zarr array.
    variables : slices
        The columns of each variable.
    """
    if given.shape != stored.shape:
        return False
    if is_lazy(given):
        given = given.map_blocks(to_host, meta=np.empty((0, 0, 0)))
        stored = dask.array.from_array(stored, given.chunks, name=False)
    else:
        given, stored = to_host(given), stored[...]
    given, stored = np.nan_to_num(given), np.nan_to_num(stored)
    gap, size, spread = dask.compute(  # by column
        abs(given - stored).max(axis=(0, 1)),
        abs(stored).max(axis=(0, 1)),
        (stored.max(axis=1) - stored.min(axis=1)).max(axis=0),
    )
    for own in variables:
        limit = min(1e-6 * size[own].max(initial=0), 1e-2 * spread[own].max(initial=0) or np.inf)
        if gap[own].max(initial=0) > limit:
            return False
    return True


def _states_digest(states: Array) -> int:
    """A sum of the bits of ``states``, weighted by place, which no chunking changes."""
    flat: Array = states if is_lazy(states) else to_host(states)
    flat = flat.reshape(-1, flat.shape[-1])
    if is_lazy(flat):
        flat = flat.map_blocks(to_host, meta=np.empty((0, 0)))
    bits = np.nan_to_num(flat).view(np.uint64)
    rows, columns = (2 * np.arange(size, dtype=np.uint64) + 1 for size in flat.shape)
    return int(((bits ^ (bits >> np.uint64(32))) * rows[:, None] * columns).sum())


def settings(problem: CyclingProblem, lag: int) -> dict[str, Any]:
    """Everything but the observations that a resumed run must share with the first."""
    options, layout = problem.options, problem.vector.layout
    coords = layout.template.coords.variables
    grid = {
        "variables": {str(n): dict(layout.template[n].sizes) for n in layout.names},
        "cells": digest(*layout.cells.values()),
        "coordinates": digest(*(coords[name].values for name in sorted(coords, key=str))),
    }
    start = problem.first.ds
    others = set(start.data_vars) - set(layout.names)
    rules = vars(options.update) | {"inflation": options.update.inflation or "adaptive"}
    rules |= {"relaxation": "auto"} if options.update.relaxation is None else {}
    del rules["buddy_check"]  # one of the later settings
    if isinstance(method := options.update.method, UserUpdate):
        rules["method"] = f"the function {function_name(method.function)}"
    # In the order in which a difference is best explained.
    pairs = plain(
        [
            *rules.items(),
            ("radius", options.radius),
            ("noise", "fields" if _has_fields(options.noise) else options.noise),
            ("bounds", options.bounds),
            ("window", options.window and str(options.window)),
            ("operator", options.operator and function_name(options.operator)),
            ("keep", "summary" if options.keep.summary else "members"),
            ("lag", lag),
            ("members", len(problem.vector.members)),
            ("estimate", [name for name in problem.model.parameters if name in layout.cells]),
            ("grid", grid),
            ("model", fingerprint(problem.model)),
            ("start time", digest(problem.schedule.origin)),
            ("first ensemble", _states_digest(problem.history(unbroken=True))),
            *((f"variable {n!r}", digest(to_host(start[n].data))) for n in sorted(others, key=str)),
        ]
    )
    return dict(pairs) | {name: value for name, value in plain(_later_settings(problem)) if value}


def _later_settings(problem: CyclingProblem) -> list[tuple[str, object]]:
    """Those that the first format lacks. They are stored only if they are set."""
    options, static = problem.options, problem.setup.static
    factors = [problem.setup.factors[name].values for name in problem.setup.names]
    anomalies = (
        [] if static is None else [to_host(x).astype("f4") for x in static.anomalies.values()]
    )
    return [
        ("inflation field", options.factors is not None and digest(*factors)),
        ("kept prior", options.keep.prior),
        ("kept departures", options.keep.departures),
        ("variables", options.variables),
        ("obs_time", options.obs_time != "analysis" and options.obs_time),
        ("noise_per", options.noise_per and str(options.noise_per)),
        ("noise field", _has_fields(options.noise) and _noise_digest(problem.noise)),
        ("iau", options.iau and str(options.iau)),
        ("transform", options.transform),
        ("obs_correlation", stored_form(options.obs_correlation)),
        ("static ensemble", static and digest(*anomalies)),
        ("static_weight", options.static_weight is not None and str(options.static_weight)),
        (AUTO_SETTINGS, [*problem.setup.chosen.items()]),
        ("iterations", options.iterations > 1 and options.iterations),
        ("buddy_check", options.update.buddy_check),
        (
            "lapse_rate",
            any(o.heights for o in problem.observations.table) and str(options.lapse_rate),
        ),
    ]


def _has_fields(noise: object) -> bool:
    parts = noise.values() if isinstance(noise, Mapping) else [noise]
    return any(isinstance(part, xr.DataArray) for part in parts)


def _noise_digest(noise: AdditiveNoise) -> int:
    arrays = {name: std.values for name, std in noise.stds.items()} | noise.samples
    return digest(*map(str, arrays), *(to_host(x).astype("f4") for x in arrays.values()))


def entry_marks(problem: CyclingProblem) -> list[np.ndarray]:
    """Columns with a number for each entry of the observations, which tell it from others."""
    observations, schedule = problem.observations, problem.schedule
    # Single precision, so that the last bits of another machine's geometry do not matter.
    places = [(o.stencil.cells * o.stencil.weights).sum(1).astype("f4") for o in observations.table]
    places = [
        own if o.level is None else own + o.level.astype("f4")
        for own, o in zip(places, observations.table, strict=True)
    ]
    places = [
        own if o.heights is None else own + o.heights.gap.astype("f4")
        for own, o in zip(places, observations.table, strict=True)
    ]
    marks = [
        observations.value,
        observations.error,
        observations.merge(places),
        observations.variable,
    ]
    if observations.timing is None:
        return marks
    at = elapsed(schedule.stops, schedule.origin)
    ahead = (
        observations.timing @ at
        - observations.timing.sum(axis=1) * at[schedule.moments][observations.slot]
    )
    step = schedule.legs[-1][0] if problem.model._step else None
    return [*marks, (ahead / (step.size if step else 1)).round(3)]


def observation_digests(problem: CyclingProblem, marks: list[np.ndarray]) -> np.ndarray:
    """For each analysis, a number that changes with its time, observations or inputs."""
    digests, used = [], problem.inputs_used()
    for analysis, time in enumerate(problem.schedule.times):
        columns = [column[problem.observations.span(analysis)] for column in marks]
        # Where all are compared at the analysis, it does not matter whether later ones are too.
        digests.append(digest(time, *used[analysis], *columns[:4], *filter(np.any, columns[4:])))
    return np.array(digests)
