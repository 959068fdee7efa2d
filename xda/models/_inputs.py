"""Known drivers of a model, which it follows and does not forecast."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xda._checks import listed
from xda.models._clock import after
from xda.state._coords import MEMBER_NAMES, bounds_names, clock, is_float, stated_member, time_dim
from xda.state._devices import to_device
from xda.state._layout import Layout
from xda.state._time import Step, elapsed, kind

if TYPE_CHECKING:
    from xda.models._base import Model
    from xda.models._run import Run, Time

_ON_TIME = 1e-4  # of the inputs' spacing: nearer than this to one of their times is at it
_GAP = 1.5  # usual spacings, beyond which nothing is interpolated


def parts(model: Model) -> Iterator[Model]:
    """``model`` and those that it wraps."""
    part: Model | None = model
    while part is not None:
        yield part
        part = getattr(part, "_base", None)


def _input_names(model: Model) -> list[Hashable]:
    """The inputs that ``model`` has learned to follow."""
    layouts = (part._input_layout for part in parts(model))
    return list(dict.fromkeys(name for layout in layouts if layout for name in layout.names))


def split_inputs(
    ds: xr.Dataset, given: xr.Dataset | None, model: Model, member: Hashable | None = None
) -> tuple[xr.Dataset, Inputs | None]:
    """``ds`` without the inputs, and those: as ``given``, or else as ``ds`` holds them."""
    needed, any_name = _input_names(model), any(part._layout is None for part in parts(model))
    if given is None and not needed:
        return ds, None
    if isinstance(given, xr.DataArray) and given.name is not None:
        given = given.to_dataset()
    if given is not None and not isinstance(given, xr.Dataset):
        raise TypeError(
            f"inputs must be an xarray.Dataset of their values in time, not {given!r:.40}. "
            "Their names are for the fit."
        )
    if not needed and not any_name:
        raise ValueError(
            f"{model!r} follows no inputs. Leave out inputs=, or name them when you fit a model."
        )
    source = ds if given is None else given
    missing = [name for name in needed if name not in source.data_vars]
    if missing or (given is None and time_dim(ds) is None):
        raise ValueError(
            f"The model follows the inputs {listed(missing or needed)}. Pass inputs= a Dataset "
            "with their values from the start to the last time of the forecast."
        )
    if given is not None and any_name:
        others = bounds_names(given) | set(model._layout.names if model._layout else ())
        needed = [name for name in given.data_vars if name not in others]
    inputs = Inputs.of(source[needed], member)
    if inputs.member is not None and inputs.members != ds.sizes.get(inputs.member):
        raise ValueError(
            f"The inputs have {inputs.members} members along {inputs.member!r}, and the state has "
            f"{ds.sizes.get(inputs.member, 'none')}. Give both the same, or select one."
        )
    for part in parts(model):
        if part._input_layout is not None:
            part._check_inputs(inputs.table(part._input_layout))  # of the right grid and units
    return ds.drop_vars(needed, errors="ignore"), inputs


@dataclass(frozen=True, eq=False)
class Inputs:
    """A Dataset in memory, along ``dim`` at ``times``. Between those it is linear in time."""

    ds: xr.Dataset
    dim: Hashable
    times: np.ndarray
    member: Hashable | None
    _tables: dict[tuple[Hashable, ...], np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, ds: xr.Dataset, member: Hashable | None = None) -> Inputs:
        """The inputs in ``ds``, which may differ between members."""
        if (dim := time_dim(ds)) is None or not ds.sizes[dim]:
            raise ValueError(
                f"The inputs {listed(ds.data_vars)} have no times. Give them a time dimension "
                "that reaches from the start to the last time of the forecast."
            )
        name = clock(ds, dim)
        times = np.arange(ds.sizes[dim], dtype=float) if name is None else ds[name].values
        if not (np.diff(elapsed(times, times[0])) > 0).all():
            raise ValueError(
                "The times of the inputs must increase. Use sortby and drop_duplicates."
            )
        if member not in ds.dims:
            named = (d for d in ds.dims if str(d).lower() in MEMBER_NAMES)
            member = next(named, stated_member(ds))
        ds = to_device(ds.compute(), "cpu")
        ds = ds.drop_vars([n for n, c in ds.coords.items() if dim in c.dims or not c.ndim])
        return cls(ds, dim, times, member)

    @property
    def members(self) -> int:
        """How many different series there are."""
        return self.ds.sizes.get(self.member, 1)

    def first_member(self) -> Inputs:
        """These inputs for a run that is not the ensemble which they were given for."""
        ds = self.ds if self.member is None else self.ds.isel({self.member: 0}, drop=True)
        return Inputs(ds, self.dim, self.times, None)

    @property
    def layout(self) -> Layout:
        """The layout of all these inputs, for a model that hands them on to a function."""
        return Layout.of(self.ds, [self.dim, self.member], list(self.ds.data_vars))

    def table(self, layout: Layout) -> np.ndarray:
        """The variables of a model's ``layout`` of inputs, as ``(times, members, size)``."""
        if (key := tuple(layout.names)) not in self._tables:
            own, batch = layout.onto(self.ds), [self.dim, *([self.member] if self.member else [])]
            if others := [dim for dim in own.batch_dims(self.ds) if dim not in batch]:
                raise ValueError(f"The model knows no inputs along {listed(others)}. Select one.")
            self._tables[key] = own.pack(self.ds, batch).reshape(len(self.times), -1, layout.size)
        return self._tables[key]

    @cached_property
    def _missing(self) -> xr.Dataset:
        """Whether each variable lacks, at each time, a value that it has at another."""
        missing = self.ds.isnull() | xr.DataArray(np.zeros(len(self.times), bool), dims=[self.dim])
        land = missing.all([self.dim])
        missing = missing & (~land | land.all())
        return missing.any([dim for dim in missing.dims if dim != self.dim])

    @cached_property
    def _incomplete(self) -> np.ndarray:
        return np.any([variable.values for variable in self._missing.values()], axis=0)

    @cached_property
    def _axes(self) -> dict[bool, tuple[np.ndarray, float]]:
        return {}

    def _axis(self, monthly: bool) -> tuple[np.ndarray, float]:
        """Our times as numbers, and their usual spacing."""
        if monthly not in self._axes:
            axis = self._numbers(self.times, monthly)
            if monthly and (np.diff(axis) < 1).any():
                raise ValueError(
                    "The model steps by months, and the inputs have several times in one. "
                    "Average them first, as in inputs.resample(time='MS').mean()."
                )
            self._axes[monthly] = axis, float(np.median(np.diff(axis))) if axis.size > 1 else 1.0
        return self._axes[monthly]

    def _numbers(self, times: np.ndarray, monthly: bool) -> np.ndarray:
        if kind(times) != kind(self.times):
            raise ValueError(
                f"The times of the inputs are {kind(self.times)}, and those of the state are "
                f"{kind(times)}. Label the state alike, with ds.assign_coords(time=...)."
            )
        first = self.times[0]
        return Step(1.0, "month").count(times, first) if monthly else elapsed(times, first)

    def _between(self, times: np.ndarray, step: Step) -> tuple[np.ndarray, ...]:
        """As :meth:`locate`, and then whether each time has values."""
        at = self._numbers(times, step.unit == "month")
        axis, spacing = self._axis(step.unit == "month")
        slack = _ON_TIME * spacing
        low, high = np.searchsorted(axis, at + slack) - 1, np.searchsorted(axis, at - slack)
        known = (low >= 0) & (high < axis.size)
        low, high = low.clip(0, axis.size - 1), high.clip(0, axis.size - 1)
        width = axis[high] - axis[low]
        known &= (width <= _GAP * spacing) & ~self._incomplete[low] & ~self._incomplete[high]
        return low, high, (at - axis[low]) / np.where(width > 0, width, np.inf), known

    def cover(self, times: np.ndarray, step: Step) -> np.ndarray:
        """Whether there are values for each of ``times``."""
        return self._between(times, step)[-1]

    def locate(self, times: np.ndarray, step: Step) -> tuple[np.ndarray, ...]:
        """For each of ``times``, the indices before and after it, and the weight of the latter."""
        low, high, weight, known = self._between(times, step)
        if not known.all():
            at = int(known.argmin())
            names = [n for n, v in self._missing.items() if v.values[[low[at], high[at]]].any()]
            raise ValueError(
                f"The inputs {listed(names or self.ds.data_vars)} have no value for time "
                f"{_text(times[at])}; they run from {_text(self.times[0])} to "
                f"{_text(self.times[-1])}. Pass inputs= that cover the whole forecast without "
                "gaps, or take fewer steps."
            )
        return low, high, weight

    def values(self, layout: Layout, run: Run, rows: int, ahead: int) -> np.ndarray:
        """``(1 or rows, layout.size)``, ``ahead`` steps after the present of ``run``."""
        low, high, weight = self.locate(after(run.origin, run.step, run.elapsed + ahead), run.step)
        member = (run.first_row + np.arange(rows if self.member else 1)) % self.members
        table = self.table(layout)
        return table[low, member] + weight[:, None] * (table[high, member] - table[low, member])

    def now(self, run: Run, rows: slice, batch: int) -> xr.Dataset:
        """The inputs at the present of ``run``, for ``rows`` of a batch of a user's function."""
        times = after(run.origin, run.step, run.elapsed)
        dims = [run.member] if np.ndim(run.origin) else []
        low, high, weight = (
            xr.Variable(dims, part[rows] if dims else part[0])
            for part in self.locate(times, run.step)
        )
        members = {}
        if self.member is not None:
            index = (run.first_row + np.arange(batch)[rows]) % self.members
            members[self.member] = xr.Variable([run.member], index)
        now = {}
        for name in self.ds.data_vars:
            variable = self.ds.variables[name]
            first, second = (
                variable.isel({self.dim: at, **members}, missing_dims="ignore")
                for at in (low, high)
            )
            now[name] = first + weight * (second - first) if weight.values.any() else first
            if is_float(variable):  # the weights are float64
                now[name] = now[name].astype(variable.dtype, copy=False)
            now[name].attrs = dict(variable.attrs)
        coords = {n: c for n, c in self.ds.coords.items() if self.member not in c.dims}
        return xr.Dataset(now, coords)

    def used(
        self, model: Model, origin: Time, legs: Sequence[tuple[Step, int]]
    ) -> list[np.ndarray]:
        """The values that ``model`` reads on each leg from ``origin``, which must all be there."""
        names = sorted(self.ds.data_vars, key=str)
        variables, used = [self.ds.variables[name] for name in names], []
        for step, count in legs:
            times = step.times(origin, np.arange(count + 1))
            origin, needed = times[-1], times[: count + reach(model)]
            if count == 0:
                used.append(np.empty(0))
                continue
            low, high, _ = self.locate(needed, step)
            span = {self.dim: slice(low[0], high[-1] + 1)}
            values = [v.isel(span, missing_dims="ignore").values.ravel() for v in variables]
            used.append(np.concatenate(values, dtype=float))
        return used


def reach(model: Model) -> int:
    """1 if ``model`` reads its inputs up to the end of a step, and 0 if only at its start."""
    return int(model._layout is not None)


def _text(time: object) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "auto" if time.dtype != "datetime64[M]" else "M"))
    return str(time)
