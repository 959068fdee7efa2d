"""The one kind of model: what forecasts and filters ask of it, and what it may ask of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
import xarray as xr

from xda._checks import Seed
from xda._files import PathLike
from xda.backend._arrays import Array, namespace
from xda.state._layout import Layout
from xda.state._time import Step

#: How a filter treats an entry of a model's memory. Entries with no role are left alone.
#:
#: - ``"state"``: shaped ``(batch, ..., size)`` like past states, and analysed where they lie.
#: - ``"latent"``: shaped ``(batch, ...)`` with no place, and analysed with every observation.
#: - ``"mixed"``: shaped ``(batch, ...)``, not analysed, but rotated with the members.
Role: TypeAlias = Literal["state", "latent", "mixed"]
ModelLike: TypeAlias = "Model | Callable[..., xr.Dataset]"


@dataclass
class Run:
    """All that changes while a model runs, so that the model itself never does.

    Attributes
    ----------
    layout : Layout
        The meaning of the state vectors.
    step : Step
        The length of one step.
    rng : numpy.random.Generator
        The only source of random forcing.
    parameters : dict
        Each named parameter as a float, or as an array ``(batch,)`` where members differ.
    memory : dict
        The model's own arrays. A restart stores them, and nothing else of the model's.
    origin, elapsed
        The first time (or one per row of the batch, or None), and the steps taken since.
    source : xarray.Dataset or None
        The user's Dataset at one time, whose other variables a user's function may need.
    member : hashable or None
        The name of the batch dimension for such a function; None for a single state.
    ensemble : bool
        Whether the rows are members, which get random forcing, and not just separate cases.
    first_row : int
        The place of this batch in the whole, where that is split between workers.
    """

    layout: Layout
    step: Step
    rng: np.random.Generator
    parameters: dict[str, Any] = field(default_factory=dict)
    memory: dict[str, Array] = field(default_factory=dict)
    origin: Any = None
    elapsed: int = 0
    source: xr.Dataset | None = None
    member: Hashable | None = "member"
    ensemble: bool = False
    first_row: int = 0

    @property
    def time(self) -> np.ndarray | None:
        """The time of the state that is being advanced."""
        if self.origin is None:
            return None
        times = [self.step.times(origin, self.elapsed) for origin in np.ravel(self.origin)]
        return np.reshape(times, np.shape(self.origin))


@dataclass
class Stored:
    """A model as plain data: JSON settings, numeric arrays, a grid, and the models it wraps."""

    settings: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    layout: Layout | None = None
    step: Step | None = None
    models: dict[str, Model] = field(default_factory=dict)


class Model:
    """A forecast model: physical, learned, hybrid or your own.

    Every model works in ``enkf``, ``enks``, ``forecast`` and ``hindcast``. Get one from a test
    system such as :class:`Lorenz96`, from a ``fit`` method, or from :meth:`from_function`.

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
    _separable: bool = False  # no use of `run.rng` in `_advance`, and all memory is by row
    _portable: bool = False  # runs on arrays of any device
    _accepts_gaps: bool = False  # `_start` takes NaN in the history, and fills the present

    @property
    def dt(self) -> Any:
        """The time step, or None for a function that takes any."""
        return None if self._step is None else self._step.value

    @property
    def parameters(self) -> dict[str, float]:
        """The named parameters, which a filter can estimate, with their values."""
        return {}

    def _augmented(self, ds: xr.Dataset) -> xr.Dataset:
        """The user's Dataset with those variables of ``_layout`` that ``_start`` can supply."""
        return ds

    def _start(self, history: Array, run: Run) -> Array:
        """Fill ``run.memory`` from ``history (times, batch, size)``; return the present state.

        The last time is the present. A filter may give that alone, whatever ``_history`` says.
        """
        return history[-1, ...]

    def _advance(self, x: Array, run: Run) -> Array:
        """The states one step after ``x``. Entries of ``run.memory`` are replaced, not edited."""
        raise NotImplementedError(
            "Make a model of your own with xda.Model.from_function, not by subclassing."
        )

    def _integrate(self, x: Array, run: Run, steps: int) -> Array:
        """The states ``steps`` steps after ``x``."""
        for _ in range(steps):
            x = self._advance(x, run)
            run.elapsed += 1
        return x

    def _diverged(self, x: Array) -> Array:
        """Which of the values ``x (..., size)`` have left the range where the model holds."""
        return ~namespace(x).isfinite(x)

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
        from xda.models._storage import save

        save(self, path)

    @staticmethod
    def from_function(
        function: Callable[..., Any],
        *,
        dt: Any = None,
        parameters: Mapping[str, float] | None = None,
        memory: Mapping[str, Any] | None = None,
    ) -> Model:
        """Make a model of a function that has a fixed step, parameters, memory or noise.

        A function with none of these can be passed as it is wherever a model is expected.

        Parameters
        ----------
        function : callable
            ``function(ds, dt)`` returns the Dataset ``dt`` later. ``ds`` holds several members
            at once. If it has an argument ``rng``, it is called for one member at a time with a
            ``numpy.random.Generator`` for that member's random forcing.
        dt : float, timedelta or str, optional
            The step, in the units of the time coordinate, or such as ``"6h"`` or ``"1 month"``.
            Without it, a filter steps straight from one observation time to the next.
        parameters : dict, optional
            Names and default values, passed to ``function`` as keywords. One that is being
            estimated comes as a DataArray along the member dimension.
        memory : dict, optional
            Names and first values (numbers or DataArrays) of variables that each member carries
            from step to step. ``function`` finds them in ``ds`` and returns them with it. They
            are not analysed, and do not appear in results.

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
        from xda.models._function import FunctionModel

        return FunctionModel(function, dt, parameters, memory)


class System(Model):
    """A test system: a model that knows how to reach its own attractor."""

    _layout: Layout
    _step: Step
    _spinup: float  # time that it takes

    def _initial(self, rng: np.random.Generator) -> np.ndarray:
        """A random state ``(size,)`` in the basin of the attractor."""
        raise NotImplementedError

    def simulate(self, steps: int, *, seed: Seed = None) -> xr.Dataset:
        """Run the system from a random point on its attractor.

        Parameters
        ----------
        steps : int
            Steps of ``dt`` to take.
        seed : int or numpy.random.Generator, optional
            Chooses the starting point.

        Returns
        -------
        xarray.Dataset
            ``steps + 1`` times from 0, in the system's own units.

        Examples
        --------
        >>> import xda
        >>> dict(xda.Lorenz96(size=40).simulate(steps=100, seed=0).sizes)
        {'time': 101, 'site': 40}
        """
        from xda.models._forecast import simulate

        return simulate(self, steps, seed)


def as_model(model: ModelLike) -> Model:
    """``model``, wrapped if it is a plain function."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type):
        raise TypeError(f"model is the class {model.__name__}. Call it: {model.__name__}().")
    if not callable(model):
        raise TypeError(
            f"model must be an xda.Model or a function f(ds, dt) -> ds, not {type(model).__name__}."
        )
    return Model.from_function(model)
