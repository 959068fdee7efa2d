"""Joining a model to a user's Dataset: its grid, its time step and its history."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listed
from xda.backend._arrays import Array, device_name, like, namespace, on_host, take, to_host
from xda.models._base import Model
from xda.models._inputs import parts
from xda.models._run import Parameters, Run, Time
from xda.state._coords import clock, meaning, time_dim
from xda.state._layout import Layout, arranged
from xda.state._time import WITHOUT_ZONE, Step


@dataclass(frozen=True)
class Record:
    """A Dataset seen as a series of one or more times.

    Attributes
    ----------
    dim : hashable
        The time dimension, or the name that a forecast gives it if the Dataset has none.
    times : numpy.ndarray or None
        The valid times along ``dim``, or None if the Dataset did not say when it is.
    clock : hashable or None
        The coordinate that holds them.
    """

    ds: xr.Dataset
    dim: Hashable
    times: np.ndarray | None
    clock: Hashable | None

    @classmethod
    def of(cls, ds: xr.Dataset) -> Record:
        """The record of ``ds``."""
        dim = time_dim(ds)
        if ds.sizes.get(dim) == 0:
            raise ValueError(f"The Dataset has no times along {dim!r}. Select at least one.")
        if (name := clock(ds, dim)) is None:
            return cls(
                ds if dim else ds.drop_vars("time", errors="ignore"), dim or "time", None, None
            )
        if isinstance(ds.variables[name].dtype, pd.DatetimeTZDtype):  # they would pass for numbers
            raise TypeError(f"{name!r} has a time zone. {WITHOUT_ZONE}")
        times = np.atleast_1d(ds.variables[name].values)
        return cls(ds, dim or ("time" if "time" in ds.coords else name), times, name)

    @property
    def length(self) -> int:
        """The number of times."""
        return self.ds.sizes.get(self.dim, 1)

    def at(self, index: int) -> xr.Dataset:
        """The Dataset at one time."""
        return self.ds.isel({self.dim: index}, missing_dims="ignore")

    def origin(self, index: int, step: Step) -> Time:
        """The time at ``index``; a record without labels counts from zero."""
        if self.times is not None:
            return self.times[index]
        if step.unit == "month":
            raise ValueError(
                "A monthly model needs the date of its start. "
                "Give it with ds.assign_coords(time=date)."
            )
        zero = 0.0 if step.unit == "number" else np.timedelta64(0, "ns")
        return cast(Time, step.times(zero, index % self.length)[()])

    def run(self, layout: Layout, step: Step) -> Run:
        """A run from the last time, for work that draws no random numbers."""
        origin, rng = self.origin(self.length - 1, step), np.random.default_rng(0)
        return Run(layout, step, rng, origin=origin, dated=self.times is not None)

    def unbroken(self, step: Step, *, gaps: bool = False) -> np.ndarray:
        """For each time, how many times lead up to it one step apart, itself included.

        With ``gaps``, absent times count too, and only a time between two steps is a break.
        The days 1, 2, 4, 5 give 1, 2, 1, 2 for a step of a day, and with ``gaps`` 1, 2, 4, 5.
        """
        if self.times is None:
            return np.arange(self.length) + 1
        apart = np.diff(step.count(self.times, self.times[0]))
        whole = np.maximum(np.rint(np.nan_to_num(apart)), 1) if gaps else np.ones(apart.size)
        # A hundredth of a step allows for times that were rounded in a file.
        follows, counts = np.abs(apart - whole) < 1e-2, np.r_[0, np.cumsum(whole, dtype=int)]
        return counts - np.maximum.accumulate(np.where([False, *follows], 0, counts)) + 1

    def step_numbers(self, step: Step) -> np.ndarray:
        """How many steps each time lies after the first."""
        if self.times is None:
            return np.arange(self.length)
        counts = step.count(self.times, self.times[0])
        rows = np.rint(counts).astype(int)
        if (np.diff(rows) < 1).any() or (np.abs(np.diff(counts - rows)) > 0.1).any():
            raise ValueError(
                f"Times must increase by whole steps of {step}. Sort them, or resample to that "
                "step."
            )
        return rows

    def is_whole(self, layout: Layout) -> bool:
        """Whether no cell of ``layout`` is ever missing."""
        for name, cells in layout.cells.items():
            data = self.ds.variables[name].data
            xp, states = namespace(data), data.size // layout.template[name].size
            if int(xp.count_nonzero(~xp.isnan(data))) < states * cells.size:
                return False
        return True

    def history(
        self,
        layout: Layout,
        batch: Sequence[Hashable],
        step: Step,
        starts: np.ndarray,
        length: int,
    ) -> Array:
        """The states on which a model warms up, for forecasts from several times at once.

        Parameters
        ----------
        batch : sequence of hashable
            The dimensions, such as the members', that are flattened into rows.
        starts : (starts,) array of int
            The index of each forecast's first time.
        length : int
            How many times, one ``step`` apart, end at each start.

        Returns
        -------
        (length, starts * rows, size) array
            Oldest first, with NaN at a time that the record lacks.
        """
        index = starts + np.arange(1 - length, 1)[:, None]
        present = np.ones(index.shape, dtype=bool)
        if length > 1:
            counts = self.unbroken(step, gaps=True)
            counts = np.cumsum(np.maximum(np.diff(counts, prepend=0), 1))  # on through the breaks
            wanted = counts[starts] + (index - starts)
            index = np.searchsorted(counts, wanted)
            present = counts[index] == wanted
        span = self.pack(layout, batch, slice(index.min(), index.max() + 1))
        xp, states = namespace(span), take(span, (index - index.min()).ravel(), axis=0)
        if not present.all():
            states = xp.where(like(present.reshape(-1, 1, 1), states), states, math.nan)
        return xp.reshape(states, (length, starts.size * span.shape[1], layout.size))

    def pack(self, layout: Layout, batch: Sequence[Hashable], times: int | slice) -> Array:
        """The states at the indices ``times``, as ``(times, rows, size)``."""
        if self.dim not in self.ds.dims:
            states = layout.pack(self.ds, batch)[None, ...]
        elif self.dim not in self.ds[layout.names].dims:
            raise ValueError(
                f"The Dataset has times, but the state {listed(layout.names)} has none. Leave a "
                "series such as a forcing out of it, and pass that as inputs=."
            )
        else:
            states = layout.pack(self.ds[layout.names].isel({self.dim: times}), [self.dim, *batch])
        rows = math.prod(self.ds.sizes[dim] for dim in batch)
        return namespace(states).reshape(states, (states.shape[0], rows, layout.size))

    def labels(self, step: Step, start: int, counts: np.ndarray) -> np.ndarray:
        """The times ``counts`` steps after the index ``start``.

        Where the record has such a time, its own label is used, so that the two align exactly.
        """
        assert self.times is not None
        labels = step.times(self.times[start], counts)
        later = self.times[start : start + counts.max() + 1]
        offsets = step.count(later, later[0])
        known = (np.abs(offsets - np.rint(offsets)) < 1e-2) & np.isin(np.rint(offsets), counts)
        labels[np.searchsorted(counts, np.rint(offsets[known]))] = later[known]
        return labels

    def filled(self, fields: xr.Dataset, times: np.ndarray) -> xr.Dataset:
        """The last time of the record, with ``fields`` at new ``times`` in place of its own."""
        old = self.ds.coords.variables.get(self.clock, xr.Variable((), 0))
        attrs = {key: value for key, value in old.attrs.items() if key != "bounds"}
        stale = [
            name
            for name, coord in self.ds.coords.variables.items()
            if self.dim in coord.dims or (not coord.ndim and meaning(name, coord.attrs) == "time")
        ]
        bounds = old.attrs.get("bounds", old.encoding.get("bounds"))
        rest = self.at(-1).drop_vars([*stale, bounds], errors="ignore")
        result = rest.assign({name: fields.variables[name] for name in fields.data_vars})
        return result.assign_coords({self.dim: (self.dim, times, attrs)})


def spread_out(values: np.ndarray, rows: np.ndarray, fill: float = np.nan) -> np.ndarray:
    """``values (n, size)`` at the increasing ``rows (n,)`` of an array with ``fill`` between."""
    if rows[-1] + 1 == len(values):
        return values
    out = np.full((rows[-1] + 1, values.shape[1]), fill)
    out[rows] = values
    return out


def bridges_gaps(model: Model) -> bool:
    """Whether ``model`` can be warmed up across absent times."""
    return all(part._accepts_gaps for part in parts(model))


def without_padding(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` without the entries that have no time and no value, as some files mark a gap."""
    dim = time_dim(ds)
    if dim not in ds.indexes or not (blank := np.asarray(ds.indexes[dim].isna())).any():
        return ds
    rows = ds.isel({dim: blank})
    if any(v.dtype.kind == "f" and dim in v.dims and v.notnull().any() for v in rows.values()):
        return ds  # which is refused later
    return ds.isel({dim: ~blank})


def check_device(model: Model, array: Array) -> None:
    """Refuse data on a device where ``model`` does not run."""
    if not (model._portable or on_host(array)):
        raise ValueError(
            f"{model!r} runs on the CPU only, and the data is on {device_name(array)}. "
            "Move it with ds.da.to_device('cpu')."
        )


def check_complete(states: Array, layout: Layout) -> None:
    """Refuse ``states (..., size)`` in which the model would meet a missing value."""
    xp = namespace(states)
    missing = to_host(xp.any(~xp.isfinite(states), axis=tuple(range(states.ndim - 1))))
    if missing.any():
        where = layout.describe(int(missing.argmax()))
        raise ValueError(
            f"The model cannot start from a missing value, and {where} is one. "
            "Fill it first, for example with interpolate_na or an analysis."
        )


def parameter_rows(model: Model, ds: xr.Dataset, batch: Sequence[Hashable]) -> Parameters:
    """The model's parameters, each replaced by the variable of its name in ``ds``, if any."""
    values: Parameters = model.parameters
    for name in [name for name in values if name in ds.data_vars]:
        variable = ds.variables[name]
        if not set(variable.dims) <= set(batch):
            raise ValueError(
                f"{name!r} is a parameter of the model, so it may vary between members but not "
                f"along {[d for d in variable.dims if d not in batch]}. Rename or average it."
            )
        data = arranged(variable, [dim for dim in batch if dim in variable.dims])
        xp = namespace(data)
        data = xp.reshape(data, tuple(variable.sizes.get(dim, 1) for dim in batch))
        data = xp.broadcast_to(data, tuple(ds.sizes[dim] for dim in batch))
        values[name] = xp.astype(xp.reshape(data, (-1,)), xp.float64)
    return values
