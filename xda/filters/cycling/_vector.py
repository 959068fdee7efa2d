"""The state of a cycling run as one flat array, and the way back to its labels."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda._checks import listed, positive
from xda._warnings import AssumptionWarning, warn
from xda.backend._arrays import Array, is_lazy, like, namespace, to_host
from xda.backend._cluster import persisted
from xda.backend._moments import moments
from xda.backend._random import white_noise
from xda.filters._diagnostics import Diagnostics, as_coordinates, spread_attrs
from xda.filters.cycling._directions import DirectionColumns
from xda.models._base import Model
from xda.models._carried import as_lost
from xda.models._start import Record, check_complete, check_device
from xda.obs._operator import Observations
from xda.obs._sampling import Members, finite_counts
from xda.obs._stencil import LEAST_WET, Stencil
from xda.state._coords import clock, field_names, meaning, time_dim
from xda.state._directions import has_valid_range, range_start, turns_of
from xda.state._fields import Fields
from xda.state._layout import Layout
from xda.state._time import Step
from xda.state.conventions._translate import is_constant, to_cf


@dataclass(frozen=True)
class StateVector:
    """The meaning of the columns of an ensemble ``(members, layout.size)``.

    The filter's vector, ``layout``, is the model's own, ``modelled``, followed by the variables
    that the model leaves as they are: estimated parameters, for one. It lacks the land
    that is NaN. Land that the model stores as a number is in it, and is left as it is.
    ``first`` is the ensemble that the run starts from.
    """

    record: Record
    member: Hashable
    first: Fields
    modelled: Layout
    layout: Layout
    model: Model

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        member: Hashable,
        model: Model,
        estimate: Mapping[str, float] | None,
        rng: np.random.Generator,
        widened: Callable[[Fields], Fields],
    ) -> StateVector:
        """The vector on which ``model`` cycles from ``ds``. ``widened`` may add constants to it."""
        ds = _dated(ds, member)
        record = Record.of(model._augmented(_with_parameters(ds, member, model, estimate, rng)))
        first = widened(Fields.of(record.at(-1), member))
        return cls(record, member, first, *_layouts(first, model), model)

    @property
    def members(self) -> np.ndarray:
        """The labels of the members."""
        return self.record.ds[self.member].values

    def history(self, warmup: int, step: Step, gaps: bool) -> Array:
        """Up to ``warmup`` times that are ``step`` apart, as ``(times, members, layout.size)``.

        With ``gaps`` an absent time is NaN; without, the history begins after it.
        """
        record, last = self.record, np.array([self.record.length - 1])
        length = min(warmup, int(record.unbroken(step, gaps=gaps)[-1])) if warmup > 1 else 1
        if length > 1 and length > record.unbroken(step)[-1]:
            states = record.history(self.layout, [self.member], step, last, length)
        else:  # which spares a copy of the ensemble
            states = record.pack(self.layout, [self.member], slice(-length, None))
        if is_lazy(states):
            blocks = sum(
                getattr(self.first.ds[n].data, "npartitions", 0) for n in self.layout.names
            )
            states = states.rechunk((-1, -1, math.ceil(self.layout.size / blocks)))
        return states

    def check(self, x: Array) -> None:
        """Refuse a first ensemble ``x (members, layout.size)`` that is not whole."""
        xp = namespace(x)
        if not to_host(xp.all(xp.isfinite(x))):
            for name, part in self.layout.slices.items():
                Members(name, self.members).check(finite_counts(x[:, part]))
            check_complete(x, self.layout)

    def per_column(self, values: Mapping[Hashable, ArrayLike], default: ArrayLike) -> np.ndarray:
        """A value for each entry of the vector, from one for some variables."""
        sizes = [cells.size for cells in self.layout.cells.values()]
        each = np.array([values.get(name, default) for name in self.layout.names], dtype=float)
        each = np.repeat(each, sizes, axis=0)
        if self._land is not None:
            each[self._land] = default
        return each

    @cached_property
    def directions(self) -> DirectionColumns:
        """The columns that lie on a circle."""
        if not (turns := turns_of(self.first)):
            return DirectionColumns()
        stored = self.first.ds.variables
        starts = {n: to_host(range_start(stored[n], turn)) for n, turn in turns.items()}
        limited = self.per_column({n: has_valid_range(stored[n]) for n in turns}, 0.0) > 0
        return DirectionColumns(self.per_column(turns, 0.0), self.per_column(starts, 0.0), limited)

    @cached_property
    def _land(self) -> np.ndarray | None:
        """The columns that a wet mask calls land, if there are any."""
        land = np.zeros(self.layout.size, dtype=bool)
        for name in set(self.layout.names) & set(self.first.names):
            if (wet := self.first.wet(name)) is not None:
                cells = wet.set_dims(self.layout.template[name].sizes).values
                land[self.layout.slices[name]] = ~cells.flat[self.layout.cells[name]]
        return land if land.any() else None

    def with_land(self, analysis: Array, prior: Array) -> Array:
        """``analysis`` with the land of ``prior``. Both may be several vectors end to end."""
        if self._land is None:
            return analysis
        land = np.tile(self._land, prior.shape[1] // self.layout.size)
        return namespace(analysis).where(like(land, analysis), prior, analysis)

    def stencil(self, observations: Observations) -> Stencil | None:
        """The weights of each entry of ``observations`` on the columns. They sum to one.

        None if they depend on the state, which must then be read with its labels.
        """
        if not all(observed.direct for observed in observations.table):
            return None
        corners = max(observed.stencil.cells.shape[1] for observed in observations.table)
        cells, weights = [], []
        for observed in observations.table:
            own = [np.pad(a, [(0, 0), (0, corners - a.shape[1])]) for a in observed.stencil]
            columns = self.layout.positions[observed.name][own[0]]
            wet = np.where(columns < 0, 0.0, own[1])
            cells.append(np.maximum(columns, 0))
            weights.append(wet / np.maximum(wet.sum(axis=1, keepdims=True), LEAST_WET))
        return Stencil(observations.merge(cells), observations.merge(weights))

    def labelled(self, x: Array, time: object) -> Fields:
        """The ensemble ``x`` at ``time``, with all else that the first Dataset holds."""
        start, x = self.first.ds, self.directions.wrapped(x)
        ds = start.assign(self.layout.unpack(x, [self.member], start).data_vars)
        ds = ds.assign_coords({self.record.clock or self.record.dim: time})
        return Fields.of(ds, self.member, self.first.names)

    def fields(self, frames: Array, summary: bool) -> xr.Dataset:
        """The variables of ``frames (times, rows, size)``: members, or a mean and a variance."""
        ds, dim = self.record.ds, self.record.dim
        if not summary:
            return self.layout.unpack(self.directions.centred(frames), [dim, self.member], ds)
        rows = self.directions.wrapped(frames[:, 0, :]), namespace(frames).sqrt(frames[:, 1, :])
        mean, spread = (self.layout.unpack(row, [dim], ds) for row in rows)
        for name, variable in spread.data_vars.items():
            attrs = spread_attrs(name, variable.attrs)
            mean[f"{name}_spread"] = variable.dims, variable.data, attrs
        return mean

    def result(
        self, frames: Array, times: np.ndarray, summary: bool, diagnostics: Diagnostics
    ) -> xr.Dataset:
        """The Dataset of a whole run."""
        ds = self.record.filled(self.fields(frames, summary), times)
        # Positions that the model repeats for each time stay, and the old time as text goes.
        placed = {
            n: c
            for n, c in self.first.cf.coords.variables.items()
            if c.ndim and n in self.record.ds and n not in ds
            if meaning(n, c.attrs) in ("lat", "lon")
        }
        ds = ds.drop_vars("Times", errors="ignore").assign_coords(placed)
        if summary:
            ds = self.first.without_members(ds)
        return as_lost(ds, self.model).assign_coords(as_coordinates(diagnostics, self.record.dim))


def frame(x: Array, summary: bool) -> Array:
    """What is kept of an analysis: its members, or a row of means and a row of variances."""
    if not summary:
        return x
    kept = moments(x)
    return persisted(kept)[0] if is_lazy(kept) else kept


def _dated(ds: xr.Dataset, member: Hashable) -> xr.Dataset:
    """``ds`` with its valid time as a coordinate, if only its model's habits tell that time."""
    cf, dim = to_cf(ds, member), time_dim(ds)
    name = clock(cf, dim)
    if name is None or (name in ds.coords and ds[name].dtype == cf[name].dtype):
        return ds
    return ds if name in ds.data_vars else ds.assign_coords({name: cf.variables[name]})


def _with_parameters(
    ds: xr.Dataset,
    member: Hashable,
    model: Model,
    estimate: Mapping[str, float] | None,
    rng: np.random.Generator,
) -> xr.Dataset:
    """``ds`` with a spread in each parameter to estimate. One that it has already stays."""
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
        given = to_host(ds[name].data) if name in ds else np.array(model.parameters[name])
        dims = ds[name].dims if name in ds else ()
        if member in dims and np.ptp(given, dims.index(member)).any():
            if given.dtype.kind != "f":  # whole numbers would not be analysed
                ds = ds.assign({name: ds[name].astype(float)})
            continue
        if (wide := set(dims) - {member, time_dim(ds)}) and np.ptp(given):
            warn(
                f"{name!r} varies along {listed(wide)}, but a parameter has one value per member. "
                "Its estimate starts from the last entry: select or average the one you mean.",
                AssumptionWarning,
            )
        draws = white_noise(int(rng.integers(2**63)), ds.sizes[member], np.zeros(1, dtype=np.intp))
        ds = ds.assign({name: (member, like(float(given.flat[-1]) + std * draws[:, 0], example))})
    return ds


def _layouts(first: Fields, model: Model) -> tuple[Layout, Layout]:
    """The layout of the model's vector, and that of the filter's."""
    start, member, wanted = first.ds, first.member, {*first.names, *model.parameters}
    names, cf = sorted(field_names(start, member), key=str), to_cf(start, member)
    names = [n for n in names if n in wanted or not is_constant(cf.variables[n], member)]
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
