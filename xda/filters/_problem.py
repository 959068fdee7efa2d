"""A cycling run, taken from labels to arrays once."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda._checks import listed, positive
from xda.backend._arrays import Array, is_lazy, like, namespace, take, to_host
from xda.backend._blocks import later
from xda.backend._moments import moments
from xda.backend._random import white_noise
from xda.filters._analysis import Fields, spread_attrs
from xda.filters._batches import Batches, as_coordinates
from xda.filters._options import Options
from xda.models._base import Model
from xda.models._start import Record, check_complete, check_device
from xda.obs._observed import LAND, Observed, tabulate, with_coordinates
from xda.obs._operator import Ensemble, census, interpolate
from xda.obs._stencil import LEAST_WET, Stencil
from xda.obs._windows import Schedule
from xda.state._coords import ensemble_dim, field_names
from xda.state._diagnostics import without_diagnostics
from xda.state._layout import Layout
from xda.state._space import Places


@dataclass(frozen=True)
class Problem:
    """The ensemble, the model and the observations of a cycling run.

    The filter's vector, ``layout``, is the model's own, ``modelled``, followed by the variables
    that the model leaves as they are: estimated parameters, for one.
    """

    model: Model
    options: Options
    record: Record
    member: Hashable
    modelled: Layout
    layout: Layout
    places: Places | None
    schedule: Schedule
    batches: Batches
    stencil: Stencil | None  # on the vector, with weights that sum to one; None with an operator

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        obs: xr.Dataset,
        model: Model,
        options: Options,
        estimate: Mapping[str, float] | None,
        rng: np.random.Generator,
    ) -> Problem:
        """Check the inputs against each other, and lay them out."""
        analysed = "obs_used" in ds.coords and bool(ds["obs_used"].values.flat[-1])
        ds = without_diagnostics(ds)
        member = ensemble_dim(ds, options.member_dim)
        record = Record.of(model._augmented(_with_parameters(ds, member, model, estimate, rng)))
        start = record.at(-1)
        modelled, layout = _layouts(start, member, model)
        fields = Fields.of(start, member, None)
        seen, _ = fields.seen_through(options)
        obs = with_coordinates(obs, seen.grid)
        table = tabulate(obs, seen.grid, options.obs_error)
        origin = None if record.times is None else record.times[-1]
        schedule = Schedule.of(table, obs, origin, model._step, options.window, analysed)
        stencils = [] if options.operator else [_on_vector(observed, layout) for observed in table]
        space = options.space(fields.grid)
        batches = Batches(table, len(schedule.times), space)
        scalars = xr.Coordinates(
            {n: c.variable for n, c in fields.grid.coords.items() if not c.ndim}
        )
        places = None if space is None else space.vector_places(layout, scalars)
        stencil = _merged(stencils, batches) if stencils else None
        return cls(
            model, options, record, member, modelled, layout, places, schedule, batches, stencil
        )

    @property
    def members(self) -> np.ndarray:
        """The labels of the members."""
        return self.record.ds[self.member].values

    def history(self) -> Array:
        """The times that warm the model up, as ``(times, members, layout.size)``."""
        step = self.schedule.legs[0][0]
        length = 1
        if self.model._warmup > 1:
            length = min(self.model._warmup, int(self.record.unbroken(step)[-1]))
        states = self.record.pack(self.layout, [self.member], slice(-length, None))
        if is_lazy(states):
            blocks = sum(
                getattr(self.record.at(-1)[n].data, "npartitions", 0) for n in self.layout.names
            )
            states = states.rechunk((-1, -1, math.ceil(self.layout.size / blocks)))
        return states

    def check(self, x: Array) -> None:
        """Refuse a first ensemble ``x (members, layout.size)`` that is not whole."""
        xp = namespace(x)
        if not to_host(xp.all(xp.isfinite(x))):
            for name, part in self.layout.slices.items():
                Ensemble(name, self.members).check(census(x[:, part]))
            check_complete(x, self.layout)

    def per_column(self, values: Mapping[Hashable, Any], default: Any) -> np.ndarray:
        """A value for each entry of the vector, from one for some variables."""
        sizes = [cells.size for cells in self.layout.cells.values()]
        return np.repeat([values.get(name, default) for name in self.layout.names], sizes, axis=0)

    def predict(self, x: Array, analysis: int) -> tuple[Any, float]:
        """``x`` at the observations of one analysis, and the inflation that this has had."""
        if self.stencil is None:
            start = self.record.at(-1)
            ds = start.assign(self.layout.unpack(x, [self.member], start).data_vars)
            ds = ds.assign_coords(
                {self.record.clock or self.record.dim: self.schedule.times[analysis]}
            )
            seen, already = Fields.of(ds, self.member, None).seen_through(self.options)
            return seen.predict(self.batches, analysis, 0), already
        stencil = self.stencil.rows(self.batches.span(analysis))
        if is_lazy(x):
            return interpolate(x, stencil, Ensemble("the state", self.members)), 1.0
        cells, weights = stencil
        values = take(x, cells[:, 0])
        if cells.shape[1] > 1:
            values = values * like(weights[:, 0], x)
        for corner in range(1, cells.shape[1]):
            values += take(x, cells[:, corner]) * like(weights[:, corner], x)
        return values, 1.0

    def mean_at_observations(self, x: Array, analysis: int) -> Any:
        """The mean of ``x`` at the observations of one analysis."""
        return later(_mean, self.predict(x, analysis)[0])

    def fields(self, frames: Array, summary: bool) -> xr.Dataset:
        """The variables of ``frames (times, rows, size)``: members, or a mean and a variance."""
        ds, dim = self.record.ds, self.record.dim
        if not summary:
            return self.layout.unpack(frames, [dim, self.member], ds)
        rows = frames[:, 0, :], namespace(frames).sqrt(frames[:, 1, :])
        mean, spread = (self.layout.unpack(row, [dim], ds) for row in rows)
        for name, variable in spread.data_vars.items():
            mean[f"{name}_spread"] = (
                variable.dims,
                variable.data,
                spread_attrs(name, variable.attrs),
            )
        return mean

    def result(self, frames: Array, summary: bool, diagnostics: dict[str, Any]) -> xr.Dataset:
        """The Dataset of a whole run."""
        ds = self.record.filled(self.fields(frames, summary), self.schedule.times)
        if summary:
            ds = ds.drop_dims([self.member], errors="ignore")
        return ds.assign_coords(as_coordinates(diagnostics, self.record.dim))


def _mean(predicted: Array) -> Array:
    return moments(predicted)[0, :]


def _with_parameters(
    ds: xr.Dataset,
    member: Hashable,
    model: Model,
    estimate: Mapping[str, float] | None,
    rng: np.random.Generator,
) -> xr.Dataset:
    """``ds`` with a variable for each parameter to estimate that it does not hold already."""
    if estimate is not None and not isinstance(estimate, Mapping):
        raise TypeError(
            "estimate must be a dict of parameter names and their uncertainty as a standard "
            "deviation, such as {'forcing': 1.0}."
        )
    example = ds.variables[field_names(ds, member)[0]].data
    for name, std in sorted((estimate or {}).items()):
        if name not in model.parameters:
            raise ValueError(
                f"estimate names {name!r}, which is not a parameter of the model "
                f"(its parameters: {listed(model.parameters)})."
            )
        std = positive(std, f"estimate[{name!r}]")
        if name not in ds or member not in ds[name].dims:
            centre = (
                float(to_host(ds[name].data).flat[-1]) if name in ds else model.parameters[name]
            )
            draws = white_noise(
                int(rng.integers(2**63)), ds.sizes[member], np.zeros(1, dtype=np.intp)
            )
            ds = ds.assign({name: (member, like(centre + std * draws[:, 0], example))})
    return ds


def _layouts(start: xr.Dataset, member: Hashable, model: Model) -> tuple[Layout, Layout]:
    names = sorted(field_names(start, member), key=str)
    check_device(model, start.variables[names[0]].data)
    if model._layout is None:
        modelled = Layout.of(start, [member], [n for n in names if n not in model.parameters])
    else:
        modelled = model._layout.onto(start)
    if others := [dim for dim in modelled.batch_dims(start) if dim != member]:
        raise ValueError(
            f"The model does not know the dimension {listed(others)}. Select one entry."
        )
    rest = [name for name in names if name not in modelled.cells]
    if wide := [name for name in rest if name in model.parameters and start[name].ndim > 1]:
        raise ValueError(
            f"{listed(wide)} is a parameter of the model: give it one value per member."
        )
    return modelled, modelled.join(Layout.of(start, [member], rest))


def _on_vector(observed: Observed, layout: Layout) -> Stencil:
    """The stencil on the vector, which lacks the land. Rows on land are left out."""
    columns = layout.positions[observed.name][observed.stencil.cells]
    weights = np.where(columns < 0, 0.0, observed.stencil.weights)
    wet = weights.sum(axis=1, keepdims=True)
    observed.leave_out(wet[:, 0] < LEAST_WET, LAND)
    return Stencil(np.maximum(columns, 0), weights / np.maximum(wet, LEAST_WET))


def _merged(stencils: list[Stencil], batches: Batches) -> Stencil:
    corners = max(stencil.cells.shape[1] for stencil in stencils)
    padded = [
        [np.pad(a, [(0, 0), (0, corners - a.shape[1])]) for a in stencil] for stencil in stencils
    ]
    return Stencil(*(batches.merge(list(arrays)) for arrays in zip(*padded, strict=True)))
