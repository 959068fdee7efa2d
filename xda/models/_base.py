"""The one kind of model: what forecasts and filters ask of it, and what it may ask of them.

A model never changes: whatever does is in a :class:`Run`. A forecast is::

    x = model._start(history, run)        # (times, rows, size) -> (rows, size)
    x = model._integrate(x, run, steps)   # calls `_advance` for each step

The *rows*, or the *batch*, are states that are stepped together: members, starts, or both. A
model's *memory* is what it carries from step to step beside the state, such as earlier states.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import ClassVar, Literal, Self, TypeAlias

import numpy as np
import xarray as xr

from xda._checks import number
from xda._files import PathLike
from xda.backend._arrays import Array, namespace
from xda.models import _storage
from xda.models._function import ModelFunction, bound_values, call, function_name, takes_rng
from xda.models._memory import Memory
from xda.models._run import Run
from xda.models._storage import Stored
from xda.state._layout import Layout
from xda.state._time import Duration, Step

#: How a filter treats an entry of a model's memory. Entries with no role are left alone.
#:
#: - ``"state"``: shaped ``(batch, ..., size)`` like past states, and analysed where they lie.
#: - ``"latent"``: shaped ``(batch, ...)`` with no place, and analysed with every observation.
#: - ``"mixed"``: shaped ``(batch, ...)``, not analysed, but rotated with the members.
Role: TypeAlias = Literal["state", "latent", "mixed"]
ModelLike: TypeAlias = "Model | ModelFunction"

SEEDS = "_seeds"  # in the memory: the seed of each row's next step
_OWN_MODEL = (
    "Make a model of your own with xda.Model.from_function(f, dt=...), where f(ds, dt) returns "
    "the Dataset dt later, and not by subclassing xda.Model."
)


class Model:
    """A forecast model: physical, learned, hybrid or your own.

    Every model works in ``enkf``, ``enks``, ``forecast`` and ``hindcast``. Get one from a test
    system such as :class:`Lorenz96`, from a ``fit`` method, or from :meth:`from_function`.
    A model of your own is made in that last way, and not by subclassing.

    Attributes
    ----------
    dt : float, numpy.timedelta64 or None
        The time step, in the units of the time coordinate.

    Examples
    --------
    >>> import xda
    >>> model = xda.Lorenz96()
    >>> isinstance(model, xda.Model), model.dt, model.parameters
    (True, 0.05, {'forcing': 8.0})
    """

    # The contract for xda's own subclasses. They give `_layout`, `_step` and `_advance`, and
    # override the rest as needed. States are float64 arrays `(batch, size)`, never changed in
    # place; `_layout` is None only for a model that takes whatever grid it is given.
    _kind: ClassVar[str]  # its name in stored files, which can never change
    _layout: Layout | None
    _step: Step | None
    _history: int = 1  # times that a forecast needs, the present one included
    _warmup: int = 1  # times that `_start` can make use of
    _roles: Mapping[str, Role] = {}
    _separable: bool = False  # rows can be stepped apart: no `run.rng`, and all memory is by row
    _portable: bool = False  # runs on arrays of any device
    _accepts_gaps: bool = False  # `_start` takes NaN in the history; see `_can_start`
    _one_time: bool = False  # all rows of a batch must be at the same time
    _input_layout: Layout | None = None  # of the inputs that it reads from `run.inputs`

    def __setattr__(self, name: str, value: object) -> None:
        try:
            super().__setattr__(name, value)
        except AttributeError:  # `self.dt = ...` is where a user's subclass often fails first
            raise AttributeError(f"The {name} of a model cannot be set. {_OWN_MODEL}") from None

    @property
    def dt(self) -> float | np.timedelta64 | None:
        """The time step, or None for a function that takes any."""
        return None if self._step is None else self._step.value

    @property
    def parameters(self) -> dict[str, float]:
        """The named parameters, which a filter can estimate, with their values."""
        return {}

    def _augmented(self, ds: xr.Dataset) -> xr.Dataset:
        """The user's Dataset with those variables of ``_layout`` that ``_start`` can supply."""
        return ds

    def _check_inputs(self, table: np.ndarray) -> None:
        """Warn if the inputs ``(times, members, size)`` are unlike those that it has known."""

    def _can_start(self, present: np.ndarray) -> np.ndarray:
        """Which rows of a history have enough values to start from, as ``(rows,)``.

        ``present (times, rows, size)`` is False where a value is missing.
        """
        return np.asarray(present[-1 if self._accepts_gaps else 0 :].all(axis=(0, 2)))

    def _start(self, history: Array, run: Run) -> Array:
        """Fill ``run.memory`` from ``history (times, batch, size)``; return the present state.

        The last time is the present. A filter may give that alone, whatever ``_history`` says.
        """
        return history[-1, ...]

    def _advance(self, x: Array, run: Run) -> Array:
        """The states one step after ``x``. Entries of ``run.memory`` are replaced, not edited."""
        raise NotImplementedError(_OWN_MODEL)

    def _integrate(self, x: Array, run: Run, steps: int) -> Array:
        """The states ``steps`` steps after ``x``."""
        for _ in range(steps):
            x = self._advance(x, run)
            run.elapsed += 1
        return x

    def _diverged(self, x: Array) -> Array:
        """Which of the values ``x (..., size)`` have left the range where the model holds."""
        return ~namespace(x).isfinite(x)

    def _diverged_along(self, path: Array, run: Run) -> Array:
        """As ``_diverged``, for a ``path (times, rows, size)`` that ends at the time of ``run``.

        A model whose range moves with the season needs those times.
        """
        return self._diverged(path)

    def _store(self) -> Stored:
        """This model as plain data."""
        raise NotImplementedError

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        """The model that gave ``stored``."""
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write the model to one NetCDF file, which :func:`load_model` reads.

        The file is replaced in one step, so a failed write leaves an earlier one whole.

        Parameters
        ----------
        path : str or path
            Where to write.

        Examples
        --------
        >>> import tempfile, xda
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     xda.Lorenz96(size=12).save(f"{folder}/model.nc")
        ...     xda.load_model(f"{folder}/model.nc")
        Lorenz96(size=12, forcing=8.0, dt=0.05, substeps=1)
        """
        _storage.save(as_model(self), path)

    @staticmethod
    def from_function(
        function: ModelFunction,
        *,
        dt: Duration | None = None,
        parameters: Mapping[str, float] | None = None,
        memory: Mapping[str, float | xr.DataArray] | None = None,
    ) -> Model:
        """Make a model of a function that has a fixed step, parameters, memory or noise.

        A function with none of these can be passed as it is wherever a model is expected.

        Parameters
        ----------
        function : callable
            ``function(ds, dt)`` returns the Dataset ``dt`` later. ``ds`` holds several members
            at once. If it has an argument ``rng``, it is called for one member at a time with a
            ``numpy.random.Generator`` for that member's random forcing. Variables come in the
            precision of the Dataset, and may return as arrays of JAX or PyTorch on the CPU.
        dt : float, timedelta or str, optional
            The step, in the units of the time coordinate, or such as ``"6h"`` or ``"1 month"``.
            Without it, a filter steps straight from one observation time to the next.
        parameters : dict, optional
            Names and default values, passed to ``function`` as keywords. One that is being
            estimated comes as a DataArray along the member dimension.
        memory : dict, optional
            Names and first values (numbers or DataArrays) of variables that each member carries
            from step to step. ``function`` finds them in ``ds``, in their own type, and returns
            them with it. They are not analysed. A result holds those of its last time, out
            of sight, and from there ``forecast`` and ``enkf`` go on.

        Returns
        -------
        Model

        Examples
        --------
        >>> import xarray as xr, xda
        >>> def decay(ds, dt, rate):
        ...     return ds * (1 - rate * dt)
        >>> model = xda.Model.from_function(decay, dt=1.0, parameters={"rate": 0.5})
        >>> xr.Dataset({"c": 8.0}).da.forecast(model, steps=3).c.values
        array([8., 4., 2., 1.])
        """
        return FunctionModel(function, dt, parameters, memory)


class FunctionModel(Model):
    """The model behind :meth:`Model.from_function`."""

    _kind = "function"
    _layout = None
    _separable = True
    _portable = True

    def __init__(
        self,
        function: ModelFunction,
        dt: Duration | Step | None,
        parameters: Mapping[str, float] | None,
        memory: Mapping[str, float | xr.DataArray] | None,
    ) -> None:
        self._function = function
        self._step = None if dt is None else Step.parse(dt)
        self._defaults = {k: number(v, f"parameter {k!r}") for k, v in (parameters or {}).items()}
        self._memory = Memory(memory or {})
        self._roles = dict.fromkeys(self._memory.keys.values(), "mixed")
        self._random = takes_rng(function, self._defaults)

    @classmethod
    def around(cls, function: ModelFunction, stored: Stored) -> FunctionModel:
        """``function`` with the step, parameters and memory that were stored without it."""
        return cls(function, stored.step, stored.settings["parameters"], Memory.restored(stored))  # type: ignore[arg-type]

    @property
    def parameters(self) -> dict[str, float]:
        """The named parameters, with their default values."""
        return dict(self._defaults)

    def __repr__(self) -> str:
        step = "" if self._step is None else f", dt={self._step}"
        parameters = f", parameters={self._defaults}" if self._defaults else ""
        return f"Model.from_function({function_name(self._function)}{step}{parameters})"

    def save(self, path: PathLike) -> None:
        """Refuse, since a file never holds code."""
        raise TypeError(
            "A model made of your own function has nothing learned to save, and a file never "
            "holds code. Keep the function in a module instead."
        )

    def _store(self) -> Stored:
        settings = {"name": function_name(self._function), "parameters": self._defaults}
        if bound := bound_values(self._function):
            settings["bound"] = bound
        if not self._roles:
            return Stored(settings, step=self._step)
        return Stored(settings, *self._memory.stored(), self._step)

    def _start(self, history: Array, run: Run) -> Array:
        rows = history.shape[1]
        if self._roles:
            xr.align(run.layout.template, self._memory.first, join="exact")  # or it raises
            run.memory |= self._memory.start(rows, history)
        if self._random:  # a stream per member, so that chunks do not change the result
            # Seeds stay below 2**53, where a float64 still holds them exactly.
            run.memory[SEEDS] = run.rng.integers(2**52) + run.first_row + np.arange(rows)
        return history[-1, ...]

    def _advance(self, x: Array, run: Run) -> Array:
        step = partial(call, self._function, self._memory, x, run)
        if self._random:
            streams = [np.random.default_rng(seed) for seed in run.memory[SEEDS]]
            run.memory[SEEDS] = np.array([rng.integers(2**53) for rng in streams])
            rows = [step(slice(i, i + 1), rng=rng) for i, rng in enumerate(streams)]
            xp = namespace(x)
            x = xp.concat([state for state, _ in rows])
            run.memory |= {key: xp.concat([own[key] for _, own in rows]) for key in rows[0][1]}
        else:
            x, memory = step(slice(None))
            run.memory |= memory
        return x


def as_model(model: ModelLike) -> Model:
    """``model``, wrapped if it is a plain function."""
    if isinstance(model, Model):
        if not (hasattr(model, "_layout") or hasattr(model, "_kind")):
            raise TypeError(f"xda cannot run or save a {type(model).__name__}. {_OWN_MODEL}")
        return model
    if isinstance(model, type):
        raise TypeError(f"model is the class {model.__name__}. Call it: {model.__name__}().")
    if not callable(model):
        raise TypeError(
            f"model must be an xda.Model or a function f(ds, dt) -> ds, not {type(model).__name__}."
        )
    return Model.from_function(model)
