"""``fit_diffusion``: from a record to its basis and shift map."""

from __future__ import annotations

import numpy as np

from xda._checks import Seed, generator, integer, listed
from xda._progress import bar
from xda.backend._arrays import to_host
from xda.learn._held_out import HELD_OUT
from xda.learn._prepared_record import PreparedRecord
from xda.learn.diffusion._cloud import distinct
from xda.learn.diffusion._model import DiffusionModel
from xda.learn.diffusion._shift import ShiftMap

_PAIRS_PER_MODE = 10  # the fewest with which the shift map is more than noise
_FEWEST_PAIRS = 50
_RESERVED = ("sample", "mode", "probability")


def check_size(pairs: int, delays: int, modes: int | None) -> int:
    """The number of modes to learn from ``pairs`` steps between windows, if those are enough."""
    needed = _FEWEST_PAIRS
    if modes is not None:
        needed = max(needed, _PAIRS_PER_MODE * integer(modes, "modes", minimum=2))
    if pairs < needed:
        size = f"delays={delays}" + ("" if modes is None else f" and modes={modes}")
        raise ValueError(
            f"The record is too short for {size}: that needs {needed} steps with their delays "
            f"unbroken, and it has {max(pairs, 0)}. Give a longer record, or lower modes or delays."
        )
    return min(200, max(pairs // 25, 5)) if modes is None else modes


def fit_diffusion(
    prepared: PreparedRecord,
    delays: int,
    modes: int | None,
    seed: Seed,
    progress: bool | None,
    *,
    warns: bool = True,
) -> DiffusionModel:
    """The diffusion forecast learned from ``prepared``."""
    delays, rng, series = integer(delays, "delays", minimum=0), generator(seed), prepared.series
    series.warn_of_gaps()
    layout = series.layout
    if taken := [name for name in _RESERVED if name in (*layout.names, *layout.template.dims)]:
        raise ValueError(f"The model's results use the names {listed(taken)}. Rename yours.")
    starts, ends = series.starts(delays, 1), series.starts(delays, 0)
    modes = check_size(starts.size, delays, modes)
    # One unit for each variable, so that a field keeps its own geometry.
    scale = np.ones(layout.size)
    for part in layout.slices.values():
        if (series.moments.upper[part] > series.moments.lower[part]).any():
            scale[part] = np.sqrt(series.moments.variance[part].mean())
    with bar(None, "diffusion basis", progress, total=3) as stages:
        windows = to_host(series.rows.take(ends[:, None] - np.arange(delays + 1)))
        origins, stochastic = np.searchsorted(ends, starts), prepared.stochastic is not False
        stages.update()
        shift_map = ShiftMap.fit(windows, origins, scale, modes, rng)
        stages.update()
        early, validation = origins[: int((1 - HELD_OUT) * origins.size)], None
        seen = windows[: early[-1] + 2]
        if early.size >= _FEWEST_PAIRS and distinct(seen.reshape(len(seen), -1))[0].size > modes:
            trial = DiffusionModel(
                ShiftMap.fit(seen, early, scale, modes, rng), layout, series.step
            )
            validation = prepared.validate(trial, int(ends[early[-1] + 1]) + 1)
        stages.update()
    model = DiffusionModel(shift_map, layout, series.step, stochastic)
    return prepared.finish(model, validation=validation, warns=warns)
