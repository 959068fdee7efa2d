"""A user's function of Datasets as a model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda._checks import listed, number
from xda.backend._arrays import Array, device_name, like, namespace
from xda.models._base import Model, Role, Run, Stored
from xda.state._coords import MEMBER_NAMES, find
from xda.state._layout import Layout
from xda.state._time import Step

_SEEDS = "_seeds"


def function_name(function: Callable[..., Any]) -> str:
    """The name by which a message or a stored file knows a user's function."""
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def _bound_values(function: Callable[..., Any]) -> dict[str, Any]:
    """The plain values that a ``functools.partial`` fixes, which tell two of them apart."""
    if not isinstance(function, partial):
        return {}
    values = dict(enumerate(function.args)) | function.keywords
    return {str(key): v for key, v in values.items() if isinstance(v, int | float | str)}


class FunctionModel(Model):
    """The model behind :meth:`Model.from_function`."""

    _kind = "function"
    _layout = None
    _separable = True
    _portable = True

    def __init__(
        self,
        function: Callable[..., Any],
        dt: Any = None,
        parameters: Mapping[str, float] | None = None,
        memory: Mapping[str, Any] | None = None,
    ) -> None:
        self._function = function
        self._step = None if dt is None else Step.parse(dt)
        self._defaults = {k: number(v, f"parameter {k!r}") for k, v in (parameters or {}).items()}
        self._first = xr.Dataset({k: xr.DataArray(v) for k, v in (memory or {}).items()})
        if members := set(self._first.dims) & set(MEMBER_NAMES):
            raise ValueError(f"memory holds what every member starts from. Drop {listed(members)}.")
        roles: dict[str, Role] = {"memory": "mixed"} if memory else {}
        self._roles = roles
        self._random = self._check_signature()

    def _check_signature(self) -> bool:
        """Whether the function takes ``rng``, having checked that it takes the rest."""
        if not callable(self._function):
            raise TypeError(f"function must be callable, not {type(self._function).__name__}.")
        try:
            signature = inspect.signature(self._function)
        except ValueError:  # some compiled functions have none
            return False
        keywords = [*self._defaults, *({"rng"} & set(signature.parameters))]
        try:
            signature.bind(None, None, **dict.fromkeys(keywords))
        except TypeError as error:
            call = ", ".join(["ds", "dt", *keywords])
            raise TypeError(
                f"The model function must be callable as f({call}): {error}. Declare its "
                "parameters with xda.Model.from_function(f, parameters={...})."
            ) from None
        return "rng" in keywords

    @classmethod
    def around(cls, function: Callable[..., Any], stored: Stored) -> FunctionModel:
        """``function`` with the step, parameters and memory that were stored without it."""
        memory = None
        if stored.layout is not None:
            memory = stored.layout.unpack(stored.arrays["memory"], []).data_vars
        return cls(function, stored.step, stored.settings["parameters"], memory)  # type: ignore[arg-type]

    @property
    def parameters(self) -> dict[str, float]:
        """The named parameters, with their default values."""
        return dict(self._defaults)

    @property
    def _memory_layout(self) -> Layout:
        return Layout.of(self._first, [], list(self._first.data_vars), drop_missing=False)

    def __repr__(self) -> str:
        step = "" if self._step is None else f", dt={self._step}"
        parameters = f", parameters={self._defaults}" if self._defaults else ""
        return f"Model.from_function({function_name(self._function)}{step}{parameters})"

    def _store(self) -> Stored:
        settings = {"name": function_name(self._function), "parameters": self._defaults}
        if bound := _bound_values(self._function):
            settings["bound"] = bound
        if not self._roles:
            return Stored(settings, step=self._step)
        layout = self._memory_layout
        return Stored(settings, {"memory": layout.pack(self._first, [])}, layout, self._step)

    def _start(self, history: Array, run: Run) -> Array:
        rows = history.shape[1]
        if self._roles:
            first = self._memory_layout.pack(self._first, [])
            run.memory["memory"] = like(np.tile(first, (rows, 1)), history)
        if self._random:  # a stream per member, so that chunks do not change the result
            run.memory[_SEEDS] = run.rng.integers(2**52) + run.first_row + np.arange(rows)
        return history[-1, ...]

    def _advance(self, x: Array, run: Run) -> Array:
        layout = run.layout
        if self._roles:
            layout = layout.join(self._memory_layout)
            x = namespace(x).concat([x, run.memory["memory"]], axis=1)
        if self._random:
            streams = [np.random.default_rng(seed) for seed in run.memory[_SEEDS]]
            run.memory[_SEEDS] = np.array([rng.integers(2**53) for rng in streams])
            rows = [
                self._call(x, layout, run, slice(i, i + 1), rng=r) for i, r in enumerate(streams)
            ]
            x = namespace(x).concat(rows)
        else:
            x = self._call(x, layout, run, slice(None))
        if self._roles:
            x, run.memory["memory"] = x[:, : run.layout.size], x[:, run.layout.size :]
        return x

    def _call(self, x: Array, layout: Layout, run: Run, rows: slice, **keywords: Any) -> Array:
        """Advance ``rows`` of ``x`` by one call of the function."""
        xp, batch = namespace(x), [] if run.member is None else [run.member]
        state = xp.asarray(x[rows, :] if batch else x[0, :], copy=True)
        ds = _labelled(layout.unpack(state, batch), run, rows, x.shape[0])
        for name, value in run.parameters.items():
            if getattr(value, "ndim", 0):
                value = xr.DataArray(value[rows] if batch else value[0], dims=batch)
            keywords[name] = value
        result = self._function(ds, run.step.value, **keywords)
        name = function_name(self._function)
        if not isinstance(result, xr.Dataset):
            raise TypeError(f"The model {name} must return a Dataset, not {type(result).__name__}.")
        for key in layout.names:
            sizes = dict(result[key].sizes) if key in result else "no such variable"
            if sizes != dict(ds[key].sizes):
                raise ValueError(
                    f"The model {name} must return {key!r} with the sizes it was given, "
                    f"{dict(ds[key].sizes)}, but returned {sizes}."
                )
        if any(
            d in result.indexes and not result.indexes[d].equals(i) for d, i in ds.indexes.items()
        ):
            result = result.reindex_like(ds)
        advanced = layout.pack(result.compute() if result.chunks else result, batch)
        if device_name(advanced) != device_name(x):
            raise ValueError(
                f"Mixed devices: the model {name} was given data on {device_name(x)}, but "
                f"returned it on {device_name(advanced)}. Keep it on one device."
            )
        return xp.reshape(advanced, (-1, layout.size))


def _labelled(ds: xr.Dataset, run: Run, rows: slice, batch_size: int) -> xr.Dataset:
    """``ds`` with the time, and with the dimension order and other variables of the source."""
    source, time = run.source, run.time
    if source is not None:
        if run.member in source.dims and source.sizes[run.member] == batch_size:
            source = source.isel({run.member: rows})
        else:
            source = source.drop_dims([run.member], errors="ignore")
        source = source.drop_vars(list(run.parameters), errors="ignore")
        order = {n: source[n].dims for n in ds.data_vars if n in source}
        ds = source.assign({n: ds[n].variable.transpose(..., *order.get(n, ())) for n in ds})
    if time is not None:
        label = (run.member, time[rows]) if time.ndim else time
        names = {find(ds, "time") or "time", *({"time"} & set(ds.coords))}
        ds = ds.assign_coords(dict.fromkeys(names, label))
    return ds
