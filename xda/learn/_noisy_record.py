"""A noisy record with missing values, in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.backend._arrays import to_host
from xda.learn._learned import Drivers
from xda.learn._prepared_record import PreparedRecord
from xda.learn._training_record import Moments, Rows
from xda.models._run import Run
from xda.obs._observed import ObsError, errors_of
from xda.state._devices import to_device
from xda.state._layout import Layout
from xda.state._time import Step

# All of these are judgements.
_BRIDGED = 10  # the most steps from one observed time to the next within a run
_FEWEST_PAIRS = 30
_STEPS, _VALUES = 3000, 2**23  # the most in a sample of steps
_SPINUP = 20  # steps that a filter takes before the held-out times
_HELD_PAIRS, _HELD_SHARES = 200, (0.1, 0.2)  # steps to hold out, within these shares of all


@dataclass(frozen=True)
class NoisyRecord:
    """Runs of times one step apart, one after another. Each begins and ends with an observation.

    Attributes
    ----------
    values : (times, size) array
        NaN where not observed.
    variance : (times, size) array
        Of the errors; infinite where not observed.
    linked : (times - 1,) array of bool
        Whether the next time belongs to the same run.
    source : (times,) array
        The place in ``rows`` of each time; for one that the Dataset lacks, of the one before.
    drivers : Drivers
        Of the step from each time.
    """

    rows: Rows
    step: Step
    values: np.ndarray
    variance: np.ndarray
    linked: np.ndarray
    source: np.ndarray
    drivers: Drivers

    @classmethod
    def of(
        cls,
        prepared: PreparedRecord,
        obs_error: ObsError,
        inputs: xr.Dataset,
        layout: Layout | None = None,
    ) -> NoisyRecord:
        """The adjusted record. Short gaps become times with nothing observed; long ones cut.

        So does any gap in which the ``inputs``, if there are some, are unknown. ``layout`` is that
        of a model, if the vectors must be its own.
        """
        ds, series = prepared.adjusted, prepared.series
        rows = replace(series.rows, layout=layout or series.layout)
        values = to_host(rows.read(0, len(rows)))
        variance = np.where(np.isnan(values), np.inf, _errors(ds, obs_error, rows) ** 2)
        seen = np.flatnonzero(~np.isnan(values).all(axis=1))
        member, index = np.divmod(seen, ds.sizes[rows.time])
        counts = prepared.step_numbers[: ds.sizes[rows.time]]
        steps = np.diff(counts[index])
        joined = (np.diff(member) == 0) & (steps <= _BRIDGED)
        if inputs:
            joined &= np.diff(_complete(inputs, rows).cumsum()[seen]) == steps
        if joined.sum() < _FEWEST_PAIRS:
            driven = " with no gap in the inputs" if inputs else ""
            raise ValueError(
                f"The record is too short: {joined.sum()} of its observed times follow another "
                f"within {_BRIDGED} steps of {series.step}{driven}, and a fit needs "
                f"{_FEWEST_PAIRS}. Give more times, or select only the observed ones."
            )
        spans = np.r_[np.where(joined, steps, 1), 1]
        place = np.cumsum(spans) - spans

        def spread(array: np.ndarray, fill: float) -> np.ndarray:
            result = np.full((spans.sum(), array.shape[1]), fill)
            result[place] = array[seen]
            return result

        arrays = spread(values, np.nan), spread(variance, np.inf)
        count = np.repeat(counts[index] - place, spans) + np.arange(spans.sum())
        source = np.repeat(seen - index, spans) + np.searchsorted(counts, count, "right") - 1
        drivers = prepared.drivers(source, count - counts[source % counts.size])
        record = cls(rows, series.step, *arrays, np.repeat(joined, spans[:-1]), source, drivers)
        record._check()
        return record

    def _check(self) -> None:
        moments = self.moments
        if not moments.count.all():
            raise ValueError(
                f"The model needs {self.layout.describe(int(moments.count.argmin()))}, which is "
                "never observed. Fill it first, for example with an analysis."
            )
        farthest = np.maximum(moments.upper - self.mean, self.mean - moments.lower)
        wild = (farthest**2 > moments.squares / 3) & (farthest > 10 * self.error)
        if (wild := wild & (moments.count >= 2 * _FEWEST_PAIRS)).any():
            warn(
                f"One value makes over a third of the variance of "
                f"{self.layout.describe(int(wild.argmax()))}, and will spoil the fit. If it is an "
                "outlier or a fill value, mark it as missing with ds.where(...).",
                DataWarning,
            )

    @property
    def layout(self) -> Layout:
        """The meaning of a state vector."""
        return self.rows.layout

    @cached_property
    def moments(self) -> Moments:
        """Statistics of each entry."""
        return Moments.of(self.values)

    @cached_property
    def observed(self) -> np.ndarray:
        """Which values are present."""
        return ~np.isnan(self.values)

    @cached_property
    def error(self) -> np.ndarray:
        """The typical error of each entry, as a standard deviation ``(size,)``."""
        return np.sqrt(self.observed.sum(axis=0) / (1 / self.variance).sum(axis=0))

    @property
    def mean(self) -> np.ndarray:
        """The mean of each entry."""
        return self.moments.mean

    @cached_property
    def scale(self) -> np.ndarray:
        """The standard deviation of each entry, or its error if that is greater."""
        return np.maximum(np.sqrt(self.moments.variance), self.error)

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds a little beyond the record, for the members of a model that may still be poor."""
        return self.moments.lower - self.scale, self.moments.upper + self.scale

    @cached_property
    def runs(self) -> list[np.ndarray]:
        """The rows of each run."""
        return np.split(np.arange(len(self.values)), np.flatnonzero(~self.linked) + 1)

    @cached_property
    def filled(self) -> np.ndarray:
        """The values, with the missing ones interpolated in time: a first guess."""
        filled = np.where(self.observed, self.values, self.mean)
        for rows in self.runs:
            observed = self.observed[rows]
            for entry in np.flatnonzero(observed.any(axis=0) & ~observed.all(axis=0)):
                known = rows[observed[:, entry]]
                filled[rows, entry] = np.interp(rows, known, self.values[known, entry])
        return filled

    @cached_property
    def held(self) -> int:
        """The first of the last times, which a trial fit leaves out to be validated on."""
        pairs = np.flatnonzero(self.linked)
        share = np.clip(_HELD_PAIRS / len(pairs), *_HELD_SHARES)
        return int(pairs[-round(share * len(pairs))]) + 1

    @property
    def spinup(self) -> int:
        """The row at which a filter starts, so that it has settled by the held-out times."""
        return self.held - _SPINUP

    def latest_steps(self, most: int = _STEPS, stop: int | None = None) -> np.ndarray:
        """The first rows of the last steps before ``stop``: ``most``, or fewer of a large state."""
        count = min(most, max(200, _VALUES // self.layout.size))
        return np.flatnonzero(self.linked[: stop and stop - 1])[-count:]

    def run(self) -> Run:
        """A run at no time in particular, for a model that is given its drivers."""
        return Run(self.layout, self.step, np.random.default_rng(0))

    def runs_in(self, start: int, stop: int | None = None) -> list[np.ndarray]:
        """The parts of the runs from the row ``start`` up to ``stop``, if they span a step."""
        stop = len(self.values) if stop is None else stop
        parts = (rows[(rows >= start) & (rows < stop)] for rows in self.runs)
        return [rows for rows in parts if len(rows) > 1]

    def labelled(self, states: np.ndarray) -> xr.Dataset:
        """``states (times, size)`` at the times of the Dataset, with NaN at its other times."""
        rows, (places, first) = self.rows, np.unique(self.source, return_index=True)
        table = np.full((len(rows), self.layout.size), np.nan)
        table[places] = states[first]
        batch = [dim for dim in (rows.member, rows.time) if dim is not None]
        return self.layout.unpack(table.reshape(*(rows.ds.sizes[d] for d in batch), -1), batch)


def _complete(inputs: xr.Dataset, rows: Rows) -> np.ndarray:
    """For each of the ``rows``, whether the ``inputs`` are known, except on land."""
    batch = {dim: rows.ds.sizes[dim] for dim in (rows.member, rows.time) if dim is not None}
    count = np.zeros(len(rows), dtype=int)
    for values in to_device(inputs, "cpu").data_vars.values():
        present = values.variable.notnull().sum([dim for dim in values.dims if dim not in batch])
        count += present.set_dims(batch).values.ravel()
    return count == count.max()


def _errors(ds: xr.Dataset, obs_error: ObsError, rows: Rows) -> np.ndarray:
    """The error of each value of ``rows``."""
    names = rows.layout.names
    if isinstance(obs_error, dict) and (unknown := [name for name in obs_error if name not in ds]):
        raise ValueError(f"obs_error names {listed(unknown)}. Use the names {listed(names)}.")
    table = errors_of(to_device(ds, "cpu"), names, obs_error)
    return replace(rows, ds=table).read(0, len(rows))
