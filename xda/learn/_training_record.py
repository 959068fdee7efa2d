"""A labelled record as training data: its step, its layout, and its unbroken runs of times."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xda._checks import listed
from xda._warnings import AssumptionWarning, DataWarning, warn
from xda.backend._arrays import Array, like, namespace, on_host, take, to_host
from xda.learn._tasks import compute, tree
from xda.state._coords import clock, field_names, find_member_dim, time_dim
from xda.state._layout import Layout
from xda.state._time import Step

_PIECE_VALUES, _PIECE_ROWS = 2**22, 4096  # the most that one task reads


@dataclass(frozen=True)
class Moments:
    """Statistics of each entry of the state vector, over the times at which it is present."""

    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray  # of the deviations from the mean, summed
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, values: Array) -> Moments:
        """The moments of ``values (rows, size)``, on the host."""
        xp = namespace(values)
        present = ~xp.isnan(values)
        count = xp.astype(xp.count_nonzero(present, axis=0), xp.float64)
        with np.errstate(invalid="ignore"):  # infinite values are reported once, by the caller
            mean = xp.sum(xp.where(present, values, 0.0), axis=0) / xp.clip(count, 1.0, None)
            squares = xp.sum(xp.where(present, values - mean, 0.0) ** 2, axis=0)
        lower = xp.min(xp.where(present, values, math.inf), axis=0)
        upper = xp.max(xp.where(present, values, -math.inf), axis=0)
        return cls(*map(to_host, (count, mean, squares, lower, upper)))

    def merge(self, other: Moments) -> Moments:
        """The moments of the rows of both."""
        count = self.count + other.count
        with np.errstate(invalid="ignore"):
            share, shift = other.count / np.maximum(count, 1), other.mean - self.mean
            mean = self.mean + share * shift
            squares = self.squares + other.squares + self.count * share * shift**2
        bounds = np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper)
        return Moments(count, mean, squares, *bounds)

    def __getitem__(self, index: np.ndarray) -> Moments:
        return Moments(*(values[index] for values in vars(self).values()))

    @property
    def variance(self) -> np.ndarray:
        """The variance of each entry."""
        return self.squares / self.count


@dataclass(frozen=True)
class Rows:
    """A record as a table that is read in pieces: a state a row, one trajectory after another."""

    ds: xr.Dataset
    layout: Layout
    time: Hashable
    member: Hashable | None

    def __len__(self) -> int:
        return self.ds.sizes[self.time] * self.ds.sizes.get(self.member, 1)

    @property
    def lazy(self) -> bool:
        """Whether the record is held by Dask."""
        return any(self.ds.variables[name].chunks for name in self.layout.names)

    @property
    def piece(self) -> int:
        """How many rows to read at once. It owes nothing to the chunks, so neither does a fit."""
        return max(1, min(_PIECE_ROWS, _PIECE_VALUES // self.layout.size))

    @property
    def like(self) -> Array:
        """An array on the record's device."""
        return like(np.empty(0), self.read(0, 1))

    def read(self, start: int, stop: int) -> Array:
        """The rows from ``start`` up to ``stop`` as ``(rows, size)``, lazy if the record is."""
        if self.member is None:
            return self.layout.pack(self.ds.isel({self.time: slice(start, stop)}), [self.time])
        length, parts = self.ds.sizes[self.time], []
        while start < stop:
            first, offset = divmod(start, length)
            times = min(length - offset, stop - start)
            members = (stop - start) // length if times == length else 1
            cut = {
                self.member: slice(first, first + members),
                self.time: slice(offset, offset + times),
            }
            values = self.layout.pack(self.ds.isel(cut), [self.member, self.time])
            parts.append(namespace(values).reshape(values, (members * times, self.layout.size)))
            start += members * times
        return namespace(parts[0]).concat(parts)

    def task(
        self, function: Callable[..., object], start: int, stop: int, *args: object
    ) -> Delayed:
        """``function(*args, self.read(start, stop))`` as a Dask task, which reads when it runs."""
        if self.lazy:
            return dask.delayed(function)(*args, self.read(start, stop))
        return dask.delayed(lambda *given: function(*given, self.read(start, stop)))(*args)

    def compute(self, task: Delayed, label: str, progress: bool | None, workers: int = 1) -> Any:
        """The result of ``task``: from the user's scheduler if the record is lazy."""
        local = workers if on_host(self.like) else 1
        return compute(task, label, progress, None if self.lazy else local)

    def pieces(self, rows: np.ndarray) -> list[np.ndarray]:
        """Increasing ``rows``, in groups that lie close enough to be read at once."""
        groups = np.split(rows, np.flatnonzero(np.diff(rows // self.piece)) + 1)
        return [group for group in groups if group.size]

    def take(self, rows: np.ndarray) -> Array:
        """The states ``(*rows.shape, size)``, in memory."""
        distinct, order = np.unique(rows.ravel(), return_inverse=True)
        tasks = [
            self.task(_pick, int(group[0]), int(group[-1]) + 1, group - group[0])
            for group in self.pieces(distinct)
        ]
        parts = self.compute(dask.delayed(tasks), "reading", False)
        xp = namespace(parts[0])
        return xp.reshape(_pick(order, xp.concat(parts)), (*rows.shape, self.layout.size))


def _pick(rows: np.ndarray, values: Array) -> Array:
    return take(values, rows, axis=0)


@dataclass(frozen=True)
class TrainingRecord:
    """A record to learn from.

    Attributes
    ----------
    rows : Rows
        Its states, without the cells that are always missing (land).
    step : Step
        The time between neighbouring rows of a run.
    runs : numpy.ndarray
        ``(runs, 2)``: the first row and one past the last of each stretch that has no gap in time,
        no missing value and no change of trajectory.
    moments : Moments
        Statistics of each entry of the state.
    complete, seen : numpy.ndarray
        For each row, whether it has every value, and whether it has any.
    """

    rows: Rows
    step: Step
    runs: np.ndarray
    moments: Moments
    complete: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        member_dim: Hashable | None = None,
        progress: bool | None = False,
        *,
        partial: bool = False,
    ) -> TrainingRecord:
        """The series in ``ds``, which is read once. Each member is a trajectory of its own.

        Partly missing states are in no run, which is warned of unless the caller says with
        ``partial`` that it uses them all the same.
        """
        rows = _whole_rows(ds, member_dim)
        times, step = _times(ds, rows.time)
        follows = np.r_[False, np.rint(np.diff(step.count(times, times[0]))) == 1]
        tasks = [
            rows.task(_scan, start, min(start + rows.piece, len(rows)))
            for start in range(0, len(rows), rows.piece)
        ]
        moments, filled = rows.compute(tree(_join_scans, tasks), "reading", progress)
        _check_values(moments, rows.layout)
        present = moments.count > 0
        complete = filled == present.sum()
        runs = _runs(complete, np.tile(follows, len(rows) // follows.size))
        rows = replace(rows, layout=_keep(rows.layout, present))
        record = cls(rows, step, runs, moments[present], complete, filled > 0)
        if not partial:
            record.warn_of_gaps()
        return record

    def warn_of_gaps(self) -> None:
        """Warn if some states are partly missing, for a fit that cannot use those."""
        if partly := np.count_nonzero(self.seen & ~self.complete):
            worst = self.layout.describe(int(self.moments.count.argmin()))
            warn(
                f"{partly} of {len(self.rows)} states are partly missing, and are left out like "
                f"gaps; {worst} is missing most often. Fill or drop such cells to use those times.",
                DataWarning,
            )

    @property
    def layout(self) -> Layout:
        """The meaning of a state vector."""
        return self.rows.layout

    def starts(self, before: int = 0, after: int = 1) -> np.ndarray:
        """The rows that have ``before`` earlier and ``after`` later rows in their own run."""
        spans = [np.arange(first + before, stop - after) for first, stop in self.runs]
        return np.concatenate([np.empty(0, dtype=int), *spans])

    def blocks(self, stop: int | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """The first row and the states of each piece up to ``stop``, in turn and on the host."""
        stop, piece = stop or len(self.rows), self.rows.piece
        for start in range(0, stop, piece):
            yield start, to_host(self.rows.read(start, min(start + piece, stop)))

    def columns(self, entries: np.ndarray, stop: int | None = None) -> np.ndarray:
        """Some entries of the rows up to ``stop``, as ``(rows, entries)`` on the host."""
        return np.concatenate([values[:, entries] for _, values in self.blocks(stop)])


def time_axis(ds: xr.Dataset, member_dim: Hashable | None) -> tuple[np.ndarray, Step]:
    """The times of a record, counted from zero if it has no labels, and their step."""
    return _times(ds, _whole_rows(ds, member_dim).time)


def _whole_rows(ds: xr.Dataset, member_dim: Hashable | None) -> Rows:
    """The rows of ``ds`` with every cell kept."""
    time = time_dim(ds)
    if time is None:
        raise ValueError(
            f"A fit needs a time dimension, and the Dataset has only {listed(ds.dims)}. "
            "Rename one, or for rows that each have a time use ds.swap_dims(obs='time')."
        )
    if ds.sizes[time] < 2:
        raise ValueError(f"The record is too short: it has {ds.sizes[time]} times. Give more.")
    first = ds.isel({time: slice(0, 1)})  # so that a file is not loaded whole
    names = field_names(first, time)
    member = find_member_dim(ds[names], member_dim)
    if member is None and "trajectory" in ds[names].dims:
        member = "trajectory"
    if member == time:
        raise ValueError(f"member_dim={member!r} is the time dimension. Name another.")
    if empty := [dim for dim, size in ds[names].sizes.items() if not size]:
        raise ValueError(f"The Dataset is empty along {listed(empty)}. Select some of it.")
    layout = Layout.of(first, [time, member], names, drop_missing=False)
    return Rows(ds[names].drop_vars(list(ds[names].coords)), layout, time, member)


def _times(ds: xr.Dataset, time: Hashable) -> tuple[np.ndarray, Step]:
    """The times along ``time`` as a forecast reads them, such as WRF's XTIME, and their step."""
    try:
        if (name := clock(ds, time)) not in (None, time):
            return ds[name].values, Step.infer(ds[name].values)
    except (ValueError, TypeError) as error:
        warn(
            f"The fit goes by {time!r} itself, and not by the times that lie along it. {error}",
            AssumptionWarning,
        )
    if time in ds.coords:
        return ds[time].values, Step.infer(ds[time].values)
    return np.arange(ds.sizes[time], dtype=float), Step(1.0)


def _scan(values: Array) -> tuple[Moments, np.ndarray]:
    xp = namespace(values)
    return Moments.of(values), to_host(xp.count_nonzero(~xp.isnan(values), axis=1))


def _join_scans(first: Sequence[Any], second: Sequence[Any]) -> tuple[Moments, np.ndarray]:
    return first[0].merge(second[0]), np.concatenate([first[1], second[1]])


def _check_values(moments: Moments, layout: Layout) -> None:
    if (infinite := (moments.lower == -np.inf) | (moments.upper == np.inf)).any():
        raise ValueError(
            f"{layout.describe(int(infinite.argmax()))} has infinite values. Mark them as "
            "missing with ds.where(np.isfinite(ds))."
        )
    if empty := [name for name, part in layout.slices.items() if not moments.count[part].any()]:
        raise ValueError(f"Every value of {listed(empty)} is missing. Use ds.drop_vars.")


def _keep(whole: Layout, present: np.ndarray) -> Layout:
    masks = {n: present[part].reshape(whole.template[n].shape) for n, part in whole.slices.items()}
    return Layout.from_template(whole.template.copy(data=masks))


def _runs(complete: np.ndarray, follows: np.ndarray) -> np.ndarray:
    joined = follows & complete & np.roll(complete, 1)
    first, last = complete & ~joined, complete & ~np.roll(joined, -1)
    return np.stack([np.flatnonzero(first), np.flatnonzero(last) + 1], axis=1)
