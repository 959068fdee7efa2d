"""Free runs of a model: forecasts and hindcasts."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import Seed, generator, integer
from xda._progress import bar
from xda.backend._arrays import Array, is_lazy, namespace, to_host
from xda.models._base import Model, ModelLike, as_model
from xda.models._carried import Carried, as_lost
from xda.models._clock import after
from xda.models._inputs import Inputs, reach, split_inputs
from xda.models._parallel import Workers
from xda.models._run import Parameters, Run, Time
from xda.models._start import Record, bridges_gaps, check_device, parameter_rows, without_padding
from xda.models._stepping import begin, trajectory
from xda.state._coords import MEMBER_NAMES, field_names, find_member_dim, promote, stated_member
from xda.state._diagnostics import without_diagnostics, without_memory
from xda.state._layout import Layout
from xda.state._time import Duration, Step

Starts: TypeAlias = int | slice | Time | str | Sequence[Time | str] | np.ndarray | xr.DataArray

_GROUP_VALUES = 2**24  # of history, in the hindcast starts that run as one batch


@dataclass(frozen=True)
class _Forecaster:
    """A model joined to a record, from any times of which it can forecast."""

    model: Model
    record: Record
    layout: Layout
    batch: list[Hashable]
    step: Step
    ensemble: bool  # whether the batch has members, which get random forcing
    inputs: Inputs | None
    carried: Carried

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        model: ModelLike,
        dt: Duration | None,
        member_dim: Hashable | None,
        given: xr.Dataset | None,
    ) -> _Forecaster:
        model = as_model(model)
        carried = Carried(model, ds := without_padding(ds))
        ds, inputs = split_inputs(without_memory(ds), given, model, member_dim)
        record = Record.of(model._augmented(without_diagnostics(ds)))
        ds = record.ds
        if model._layout is None:
            member = find_member_dim(ds, member_dim)
            batch = [] if member is None else [member]
            names = field_names(promote(ds), record.dim if record.dim in ds.dims else member)
            names += [n for n in field_names(ds) if n not in names and member in ds[n].dims]
            names = [name for name in names if name not in model.parameters]
            layout = Layout.of(ds, [record.dim, *batch], names, drop_missing=False)
        else:
            layout = model._layout.onto(ds)
            batch = [dim for dim in layout.batch_dims(ds) if dim != record.dim]
            field_names(ds[layout.names])
        check_device(model, ds.variables[layout.names[0]].data)
        others = set(batch) - {record.dim}
        if member_dim is not None and find_member_dim(ds, member_dim) not in others:
            raise ValueError(
                f"member_dim={member_dim!r} must be a dimension of the state that is neither its "
                "time nor part of the model's grid. Name another, or leave it out."
            )
        named = member_dim, stated_member(ds)
        ensemble = any(dim in named or str(dim).lower() in MEMBER_NAMES for dim in batch)
        if inputs is not None and inputs.member in batch:  # so that members follow one another
            batch.sort(key=lambda dim: dim == inputs.member)
        step = _step_of(model, record, dt)
        return cls(model, record, layout, batch, step, ensemble, inputs, carried)

    @property
    def sizes(self) -> dict[Hashable, int]:
        """Of the dimensions of the batch."""
        return {dim: self.record.ds.sizes[dim] for dim in self.batch}

    def driven(self, starts: np.ndarray, steps: int, *, required: bool = False) -> np.ndarray:
        """Whether the inputs last for ``steps`` steps from each of ``starts``."""
        covered = np.ones(starts.size, dtype=bool)
        if self.inputs is not None and steps and starts.size:
            origins = np.array([self.record.origin(start, self.step) for start in starts])
            for count in range(steps + reach(self.model)):
                times = after(origins, self.step, count)
                covered &= self.inputs.cover(times, self.step)
                if required:
                    self.inputs.locate(times, self.step)
        return covered

    @cached_property
    def history_lengths(self) -> np.ndarray:
        """For each time, how many times the model is warmed up on if it starts there."""
        warmup = max(self.model._warmup, self.model._history)
        if warmup == 1:
            return np.ones(self.record.length, dtype=int)
        return np.minimum(self.record.unbroken(self.step, gaps=bridges_gaps(self.model)), warmup)

    def observed(self, starts: np.ndarray) -> np.ndarray:
        """Whether the model has the values that it needs at each start. Dask data is not read."""
        model, record, layout = self.model, self.record, self.layout
        if model._layout is None or record.ds.chunks or not starts.size or record.is_whole(layout):
            return np.ones(starts.size, dtype=bool)
        enough = []
        for group in self.groups(starts):
            length = int(self.history_lengths[group[0]])
            history = record.history(layout, self.batch, self.step, group, length)
            enough.append(model._can_start(~np.isnan(to_host(history))))
        return np.concatenate(enough).reshape(starts.size, -1).min(axis=1)

    def groups(self, starts: np.ndarray) -> list[np.ndarray]:
        """``starts`` in runs that can share a batch. Chunks have no say where they would matter."""
        lengths, ds = self.history_lengths[starts], self.record.ds
        values = self.layout.size * math.prod(ds.sizes[dim] for dim in self.batch)
        most = max(1, _GROUP_VALUES // (values * int(lengths.max())))
        if self.model._layout is None or self.model._one_time:
            most = 1  # a user's function, too, sees one time at once
        elif ds.chunks or not self.model._separable:
            most = min(most, math.ceil(starts.size / 8))
        runs = np.split(starts, np.flatnonzero(np.diff(lengths)) + 1)
        return [run[i : i + most] for run in runs for i in range(0, run.size, most)]

    def paths(
        self, starts: np.ndarray, steps: int, rng: np.random.Generator, progress: bool | None
    ) -> tuple[Array, Run]:
        """Forecasts ``(starts, steps + 1, *batch, size)`` from times with equal histories.

        Their run, as it ended, comes with them.
        """
        length = int(self.history_lengths[starts[0]])
        if length < self.model._history:
            raise ValueError(
                f"Too little history: this model has memory, and needs {self.model._history} "
                f"times {self.step} apart to warm up, but only {length} lead up to the start. "
                "Pass a Dataset that includes the earlier times."
            )
        self.driven(starts, steps, required=True)
        history, run = self._prepared(starts, length, rng)
        if is_lazy(history):
            path = Workers(self.model, run, history.shape[1]).trajectory(history, run, steps)
        else:
            path = trajectory(self.model, begin(self.model, history, run), run, steps, progress)
        xp, shape = namespace(path), self.sizes.values()
        path = xp.reshape(path, (steps + 1, starts.size, *shape, self.layout.size))
        return xp.permute_dims(path, (1, 0, *range(2, path.ndim))), run

    def _prepared(
        self, starts: np.ndarray, length: int, rng: np.random.Generator
    ) -> tuple[Array, Run]:
        """The history ``(length, starts * rows, size)`` and the run that begin these forecasts."""
        record, model = self.record, self.model
        history = record.history(self.layout, self.batch, self.step, starts, length)
        rows = history.shape[1] // starts.size
        parameters: Parameters = model.parameters
        if given := [name for name in parameters if name in record.ds.data_vars]:
            each = [parameter_rows(model, record.at(start), self.batch) for start in starts]
            for name in given:
                parameters[name] = namespace(each[0][name]).concat([one[name] for one in each])
        origins = np.array([record.origin(start, self.step) for start in starts])
        run = Run(self.layout, self.step, rng, parameters, source=record.at(starts[0]))
        run.ensemble, run.inputs, run.dated = self.ensemble, self.inputs, record.times is not None
        run.memory = self.carried.arrays(starts.tolist(), self.sizes, history)
        member = self.batch[0] if self.batch else None
        if starts.size == 1:
            return history, replace(run, origin=origins[0], member=member)
        return history, replace(run, origin=np.repeat(origins, rows), member=member or "member")


def _step_of(model: Model, record: Record, dt: Duration | None) -> Step:
    if dt is not None:
        if model._step not in (None, Step.parse(dt)):
            raise ValueError(f"The model has its own step of {model._step}. Leave out dt.")
        return Step.parse(dt)
    if model._step is not None:
        return model._step
    if record.times is None or record.length < 2:
        raise ValueError(
            "The step of a plain function cannot be told from a single time. Pass dt=, or use "
            "xda.Model.from_function(function, dt=...)."
        )
    return Step.infer(record.times)


def forecast(
    ds: xr.Dataset,
    model: ModelLike,
    steps: int,
    dt: Duration | None,
    member_dim: Hashable | None,
    seed: Seed,
    progress: bool | None,
    inputs: xr.Dataset | None = None,
) -> xr.Dataset:
    """The forecast from the last time of ``ds``."""
    steps = integer(steps, "steps", minimum=0)
    joined = _Forecaster.of(ds, model, dt, member_dim, inputs)
    record, last = joined.record, joined.record.length - 1
    origin = record.origin(last, joined.step)
    times = joined.step.times(origin, np.arange(steps + 1))
    times[0] = origin
    paths, run = joined.paths(np.array([last]), steps, generator(seed).spawn(1)[0], progress)
    fields = joined.layout.unpack(paths[0, ...], [record.dim, *joined.batch], record.ds)
    result = record.filled(fields, times)
    return joined.carried.onto(result, run.memory, joined.sizes, from_start=True)


def _default_starts(joined: _Forecaster, count: int | None, steps: int) -> np.ndarray:
    """Every time that a forecast can start from, or ``count`` of those that can be verified."""
    record = joined.record
    assert record.times is not None

    def unless_none(starts: np.ndarray, kept: np.ndarray) -> np.ndarray:
        return starts[kept] if kept.any() else starts  # which fail later, and say why

    def spread(starts: np.ndarray, count: int) -> np.ndarray:
        if count > starts.size:
            raise ValueError(
                f"starts={count} is more than the {starts.size} times that have enough "
                f"history before them and {steps} steps after. Lower starts or steps."
            )
        return starts[np.linspace(0, starts.size - 1, count).round().astype(int)]

    usable = np.flatnonzero(joined.history_lengths >= joined.model._history)
    usable = unless_none(usable, joined.driven(usable, steps))
    if count is None:
        usable = unless_none(usable, joined.observed(usable))
        return usable if usable.size else np.array([record.length - 1])
    usable = usable[-joined.step.count(record.times[usable], record.times[-1]) > steps - 0.5]
    if joined.observed(chosen := spread(usable, count)).all():
        return chosen
    return spread(unless_none(usable, joined.observed(usable)), count)


def _start_indices(joined: _Forecaster, starts: Starts | None, steps: int) -> np.ndarray:
    if starts is None:
        return _default_starts(joined, None, steps)
    if isinstance(starts, int | np.integer):
        return _default_starts(joined, integer(starts, "starts"), steps)
    record = joined.record
    index = xr.DataArray(np.arange(record.length), {record.dim: record.times}, [record.dim])
    if not isinstance(starts, slice):
        starts = np.atleast_1d(np.asarray(starts))
    try:
        if not isinstance(starts, slice) and starts.dtype.kind == "f":
            chosen = index.sel({record.dim: starts}, "nearest", 1e-3 * joined.step.size)
        elif not isinstance(starts, slice) and starts.dtype.kind == "U":
            chosen = xr.concat([index.sel({record.dim: str(one)}) for one in starts], record.dim)
        else:
            chosen = index.sel({record.dim: starts})
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        chosen = index[:0]
    if chosen.size == 0:
        raise ValueError(
            "starts must be times of the Dataset, a slice of them, or a count. "
            f"Its times run from {index[record.dim].values[0]} to {index[record.dim].values[-1]}."
        )
    return chosen.values


def hindcast(
    ds: xr.Dataset,
    model: ModelLike,
    steps: int,
    starts: Starts | None,
    member_dim: Hashable | None,
    seed: Seed,
    progress: bool | None,
    inputs: xr.Dataset | None = None,
) -> xr.Dataset:
    """Forecasts from many times of ``ds``."""
    steps = integer(steps, "steps", minimum=0)
    joined = _Forecaster.of(ds, model, None, member_dim, inputs)
    record, step = joined.record, joined.step
    if record.dim not in record.ds.dims or record.times is None:
        raise ValueError("A hindcast needs a labelled time dimension. For one start, use forecast.")
    chosen = _start_indices(joined, starts, steps)
    groups = joined.groups(chosen)
    streams = generator(seed).spawn(len(groups))
    single = len(groups) == 1
    paths = [
        joined.paths(group, steps, rng, progress if single else False)[0]
        for group, rng in zip(
            bar(groups, "hindcast", False if single else progress), streams, strict=True
        )
    ]
    dims = ["init", "lead", *joined.batch]
    fields = joined.layout.unpack(namespace(paths[0]).concat(paths), dims, record.ds)
    lead = np.arange(steps + 1)
    valid = np.stack([record.labels(step, start, lead) for start in chosen])
    result = as_lost(record.ds.drop_dims([record.dim]).assign(fields.data_vars), joined.model)
    result.encoding = {}  # it may name the time dimension, which is gone
    return result.assign_coords(
        init=("init", record.times[chosen], {"long_name": "start of the forecast"}),
        lead=("lead", lead, _lead_attrs(step)),
        valid_time=(("init", "lead"), valid),
    )


def _lead_attrs(step: Step) -> dict[str, str]:
    """With the ``units`` that climpred reads, where one step is one of them."""
    named = {
        Step(12, "month"): "years",
        Step(1, "month"): "months",
        Step(604800, "second"): "weeks",
        Step(86400, "second"): "days",
        Step(3600, "second"): "hours",
    }
    return {"long_name": f"lead, in steps of {step}"} | (
        {"units": named[step]} if step in named else {}
    )
