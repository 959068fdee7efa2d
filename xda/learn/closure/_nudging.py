"""A known model and a trial closure, nudged along a noisy record."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from xda.backend._arrays import memory_budget
from xda.learn._noisy_record import NoisyRecord
from xda.learn.closure._model import Term, split_step
from xda.models._base import Model
from xda.models._inputs import Inputs
from xda.models._run import Run
from xda.state._time import Step

_SEGMENT = 100  # times of the record that are run in sequence


@dataclass(frozen=True)
class SegmentInnovations:
    """Observations minus forecasts at one time of each of several segments."""

    segments: np.ndarray
    time: int  # within the segments
    values: np.ndarray  # (trials, segments, size), zero where not observed
    variance: np.ndarray  # (segments, size), of the observation errors
    nudges: np.ndarray  # (trials, segments, size), what is then added to the forecasts
    analyses: np.ndarray  # (trials, segments, size), the sum of both


class Nudging:
    """Runs trials over the record, cut into segments that go through the model as one batch.

    Attributes
    ----------
    step : Step
        That of the model; the record's may be a multiple.
    segments : (segments, times) array
        Rows of the record, and -1 after the end.
    """

    def __init__(
        self, base: Model, record: NoisyRecord, ds: xr.Dataset, inputs: Inputs | None
    ) -> None:
        self.base, self._record, self._ds, self._inputs = base, record, ds, inputs
        self.step = base._step or record.step
        self.substeps = _substeps(self.step, record.step)
        self.segments = _segments(record, record.runs)
        self.timeless = self._ignores_time()

    def part(self, start: int, stop: int | None = None) -> Nudging:
        """The same over some rows of the record."""
        part = copy.copy(self)
        part.segments = _segments(self._record, self._record.runs_in(start, stop))
        return part

    def run(self, row: int | None) -> Run:
        """A run that starts at ``row`` of the record, or at no time in particular."""
        rows = self._record.rows
        member, index = divmod(self._record.source[row or 0], self._ds.sizes[rows.time])
        source = self._ds.isel({rows.time: index, rows.member: 0}, missing_dims="ignore")
        run = Run(rows.layout, self.step, np.random.default_rng(0), self.base.parameters)
        run.corrected = True
        if row is None:
            timed = [name for name in self._ds.variables if rows.time in self._ds[name].dims]
            return replace(run, source=source.drop_vars(timed))
        origin: Any = self._ds[rows.time].values[index]
        if (inputs := self._inputs) is not None and inputs.member is not None:
            inputs = Inputs(inputs.ds.isel({inputs.member: member}), inputs.dim, inputs.times, None)
        return replace(run, source=source, origin=origin, inputs=inputs)

    def _ignores_time(self) -> bool:
        """Whether the model gives the same answer when it is not told the time."""

        def advanced(run: Run) -> np.ndarray:
            history = np.tile(self._record.filled[0], (1, 2, 1))
            return self.base._integrate(self.base._start(history, run), run, 1)

        timed = advanced(self.run(0))
        if not np.isfinite(timed).all():
            raise ValueError(f"{self.base!r} gives NaN or infinity from the first observed state.")
        if not np.allclose(timed[0], timed[1], rtol=1e-10, atol=0):
            raise ValueError(
                f"A closure is fitted to a deterministic model, and {self.base!r} has random "
                "forcing. Fit it with the forcing switched off."
            )
        if self._inputs is not None or getattr(self.base, "_follows_date", False):
            return False
        try:
            return np.array_equal(advanced(self.run(None)), timed)
        except Exception:  # whatever the user's function raises for want of a time
            return False

    def innovations(self, term: Term, spreads: np.ndarray) -> Iterator[SegmentInnovations]:
        """Run one trial per spread, with the gain for a forecast variance of ``spread * scale**2``.

        ``term`` is given the rows of all trials at once, one trial after another.
        """
        each = 256 * len(spreads) * self._record.layout.size  # bytes
        most = max(1, memory_budget(spreads) // each) if self.timeless else 1
        order = np.arange(len(self.segments))
        for first in order[::most]:
            yield from self._batch(order[first : first + most], term, spreads[:, None, None])

    def _batch(
        self, chosen: np.ndarray, term: Term, spreads: np.ndarray
    ) -> Iterator[SegmentInnovations]:
        record, table = self._record, self.segments[chosen]
        run, spread = self.run(None if self.timeless else table[0, 0]), spreads * record.scale**2
        x = self.base._start(np.tile(record.filled[table[:, 0]], (1, len(spreads), 1)), run)
        reach = 20 * record.scale  # a trial that blows up is held here, and scores badly
        for time, rows in enumerate(table.T[1 : (table >= 0).sum(axis=1).max()], 1):
            with np.errstate(over="ignore", invalid="ignore"):
                for _ in range(self.substeps):
                    x = split_step(self.base, term, x, run)
                    run.elapsed += 1
            x = np.fmax(np.fmin(x, record.mean + reach), record.mean - reach)
            x = x.reshape(len(spreads), len(chosen), -1)
            variance = np.where(rows[:, None] < 0, np.inf, record.variance[rows])
            values = np.where(variance < np.inf, record.filled[rows] - x, 0.0)
            nudges = spread / (spread + variance) * values
            x = x + nudges
            yield SegmentInnovations(chosen, time, values, variance, nudges, x)
            x = x.reshape(-1, x.shape[-1])


def _substeps(model: Step, record: Step) -> int:
    ratio = record.size / model.size
    if model.unit != record.unit or round(ratio) < 1 or abs(ratio - round(ratio)) > 1e-3:
        raise ValueError(
            f"The record's time step, {record}, must be a whole number of the model's steps of "
            f"{model}. Make the model with such a dt, or thin the record."
        )
    return round(ratio)


def _segments(record: NoisyRecord, runs: list[np.ndarray]) -> np.ndarray:
    """Each starts at an observed time, where the one before ends."""
    seen, pieces = np.count_nonzero(record.observed, axis=1) > 0, []
    for rows in runs:
        starts = rows[seen[rows]]
        _, firsts = np.unique((starts - rows[0]) // _SEGMENT, return_index=True)
        ends = np.union1d(starts[firsts], starts[-1:])
        pieces += [np.arange(first, last + 1) for first, last in pairwise(ends)]
    table = np.full((len(pieces), max(map(len, pieces), default=0)), -1)
    for row, piece in zip(table, pieces, strict=True):
        row[: len(piece)] = piece
    return table
