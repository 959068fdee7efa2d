"""A known model with a learned term added to its tendency."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, like, namespace, take
from xda.learn._learned import Drivers, LearnedModel
from xda.learn.closure._noise import RedNoise
from xda.learn.features._expansion import Expansion
from xda.models._base import Model, Role
from xda.models._run import Run
from xda.models._storage import Stored
from xda.state._layout import Layout
from xda.state._time import Step


@dataclass(frozen=True)
class Group:
    """Variables on the same cells, whose values at one cell are the inputs of one function.

    Attributes
    ----------
    entries : (cells, variables) array
        Their places in the state vector.
    mean, scale, lower, upper : (variables,) arrays
        Inputs are held between the bounds of the record, so that the term never extrapolates.
    """

    entries: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def inputs(self, x: Array) -> Array:
        """``x (rows, size)`` as ``(rows * cells, variables)``, in standard deviations."""
        xp = namespace(x)
        entries, mean, scale, lower, upper = (like(array, x) for array in vars(self).values())
        values = xp.reshape(xp.take(x, xp.reshape(entries, (-1,)), axis=1), (-1, mean.shape[0]))
        return (xp.minimum(xp.maximum(values, lower), upper) - mean) / scale


class Term:
    """The change that the closure makes in one step: one function for each group."""

    def __init__(self, groups: Sequence[Group], functions: Sequence[Any]) -> None:
        self.groups, self.functions = groups, functions
        self._order = np.argsort(np.concatenate([group.entries.ravel() for group in groups]))

    def __call__(self, x: Array) -> Array:
        xp = namespace(x)
        parts = [
            xp.reshape(function(group.inputs(x)) * like(group.scale, x), (x.shape[0], -1))
            for group, function in zip(self.groups, self.functions, strict=True)
        ]
        return take(xp.concat(parts, axis=1), self._order)


def split_step(base: Model, term: Term, x: Array, run: Run) -> Array:
    """One step of ``base`` between two halves of ``term`` (Strang splitting)."""
    x = base._advance(x + term(x) / 2, run)
    return x + term(x) / 2


class ClosureModel(LearnedModel):
    """The model that ``ds.rfm.fit_closure`` returns. It keeps the parameters of the known one.

    The members of an ensemble also get random forcing; any other forecast does not.
    """

    _kind = "closure"
    _layout: Layout
    _step: Step

    def __init__(
        self, base: Model, term: Term, noise: RedNoise | None, layout: Layout, step: Step
    ) -> None:
        self._base, self._term, self._layout, self._step = base, term, layout, step
        self._history, self._warmup = base._history, base._warmup
        self._noise, self._portable = noise, base._portable
        self._separable = base._separable and noise is None
        self._kick = f"kick_{len(base._roles)}"  # a name in memory that the base cannot have
        own: dict[str, Role] = {} if noise is None else {self._kick: "mixed"}
        self._roles = {**base._roles, **own}

    def __repr__(self) -> str:
        return f"<{self._base!r} with a learned closure>"

    @property
    def parameters(self) -> dict[str, float]:
        """The named parameters of the known model, with their values."""
        return self._base.parameters

    def closure(self, ds: xr.Dataset) -> xr.Dataset:
        """The learned term at the states in ``ds``.

        Parameters
        ----------
        ds : xarray.Dataset
            States on the model's grid, with any further dimensions.

        Returns
        -------
        xarray.Dataset
            What is added to the tendency of each variable, in its units per unit of time: that
            of a numeric time coordinate, a second for dates, a month for a monthly model.

        Examples
        --------
        >>> import xda
        >>> obs = xda.Lorenz96(size=8, forcing=9.0).simulate(steps=200, seed=0)
        >>> model = obs.rfm.fit_closure(xda.Lorenz96(size=8, forcing=8.0), obs_error=0.01, seed=0)
        >>> round(float(model.closure(obs).u.mean()), 1)
        1.0
        """
        layout = self._layout.onto(ds)
        batch: list[Hashable] = layout.batch_dims(ds)
        x = layout.pack(ds.compute(), batch)
        xp = namespace(x)
        rate = self._term(xp.reshape(x, (-1, layout.size))) / self._step.size
        fields = layout.unpack(xp.reshape(rate, x.shape), batch, ds)
        return ds[layout.names].assign({n: fields[n].drop_attrs().variable for n in layout.names})

    def _begin(self, history: Array, run: Run) -> Array:
        run.corrected = True
        x = self._base._start(history, run)
        if self._noise is not None and run.ensemble:
            run.memory[self._kick] = self._noise.first(x, run.rng)
        return x

    def _evolve(self, x: Array, run: Run, drivers: Drivers) -> Array:
        x = split_step(self._base, self._term, x, run)
        if self._noise is None or not run.ensemble:
            return x
        run.memory[self._kick] = self._noise.following(run.memory[self._kick], run.rng)
        return x + run.memory[self._kick]

    def _diverged(self, x: Array) -> Array:
        return self._base._diverged(x)

    def _diverged_along(self, path: Array, run: Run) -> Array:
        return self._base._diverged_along(path, run)

    def _pack(self) -> Stored:
        arrays = {
            f"{name}_of_{i}": array
            for i, group in enumerate(self._term.groups)
            for name, array in (vars(group) | self._term.functions[i]._asdict()).items()
        }
        arrays |= {} if self._noise is None else self._noise._asdict()
        settings = {"groups": len(self._term.groups)}
        return Stored(settings, arrays, self._layout, self._step, {"base": self._base})

    @classmethod
    def _unpack(cls, stored: Stored) -> Self:
        def each(kind: Any, names: Any) -> list[Any]:
            groups = range(stored.settings["groups"])
            return [kind(*(stored.arrays[f"{name}_of_{i}"] for name in names)) for i in groups]

        term = Term(each(Group, Group.__dataclass_fields__), each(Expansion, Expansion._fields))
        assert stored.layout is not None
        assert stored.step is not None
        parts = [stored.arrays[name] for name in RedNoise._fields if name in stored.arrays]
        noise = RedNoise(*parts) if parts else None
        return cls(stored.models["base"], term, noise, stored.layout, stored.step)
