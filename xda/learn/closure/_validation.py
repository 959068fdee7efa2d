"""The validation of a closure, whose known model has its own step and may need the time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xda.learn._held_out import HeldOut
from xda.learn._learned import Drivers, LearnedModel
from xda.learn._noisy_record import NoisyRecord
from xda.learn._prepared_record import PreparedRecord
from xda.learn._validation import Validation
from xda.learn.closure._model import Term, split_step
from xda.learn.closure._nudging import Nudging
from xda.models._run import Run

_STARTS, _HORIZON = 64, 300  # the most forecasts and steps: judgements that bound the cost
_TIMED_STARTS, _TIMED_HORIZON = 8, 24  # each of these forecasts runs on its own


class _Trial(LearnedModel):
    """A closed model in steps of the record, for one batch. Its one input is each state's row."""

    def __init__(self, nudging: Nudging, term: Term, last: np.ndarray) -> None:
        self._nudging, self._term, self._last = nudging, term, last
        self._runs: list[Run] = []

    def _evolve(self, x: np.ndarray, run: Run, drivers: Drivers) -> np.ndarray:
        nudging, base, rows = self._nudging, self._nudging.base, drivers.inputs[:, 0].astype(int)
        parts = [x] if nudging.timeless else np.split(x, len(x))
        if not self._runs:
            self._runs = [nudging.run(None)] if nudging.timeless else list(map(nudging.run, rows))
            parts = [base._start(p[None], own) for p, own in zip(parts, self._runs, strict=True)]
        for i, own in enumerate(self._runs):
            if not nudging.timeless and self._last[rows[i]]:
                continue  # nothing is left to compare with, and the inputs end here
            for _ in range(nudging.substeps):
                parts[i] = split_step(base, self._term, parts[i], own)
                own.elapsed += 1
        return np.concatenate(parts)


def validate(
    prepared: PreparedRecord,
    record: NoisyRecord,
    nudging: Nudging,
    term: Term,
    analyses: np.ndarray,
) -> Validation:
    """Forecast the held-out times from ``analyses (times, size)``. Leads are the model's steps."""

    def places(rows: np.ndarray, late: np.ndarray) -> Drivers:
        own = np.searchsorted(record.source, rows).clip(max=len(record.source) - 1)
        return Drivers(np.empty((len(rows), 0)), own[:, None].astype(float))

    series = replace(prepared.series, rows=record.rows, moments=record.moments)  # the model's order
    trial = _Trial(nudging, term, ~np.r_[record.linked, False])
    sizes = (_HORIZON, _STARTS) if nudging.timeless else (_TIMED_HORIZON, _TIMED_STARTS)
    starts = replace(record.rows, ds=record.labelled(analyses))
    counts = prepared.step_numbers
    if not nudging.timeless:  # such a forecast stops at a cut, so later times are out of its reach
        cuts = record.source[1:][~record.linked]
        counts = counts + _TIMED_HORIZON * np.searchsorted(cuts, np.arange(counts.size), "right")
    held_out = HeldOut(series, counts, record.source[record.held], places)
    validation = held_out.validate(trial, *sizes, starts)
    return replace(validation, leads=validation.leads * nudging.substeps)
