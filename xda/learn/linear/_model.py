"""A linear Gaussian model with latent variables."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xda._checks import listed, number
from xda.backend._arrays import Array, like, namespace, to_host
from xda.learn.linear._components import Components
from xda.learn.linear._kalman import Gaussians, LinearSystem, square_root
from xda.models._base import Model, Role
from xda.models._forecast import forecast
from xda.models._run import Run
from xda.models._start import Record
from xda.models._storage import Stored
from xda.state._layout import Layout
from xda.state._time import Step

_EXACT = 1e-12  # error variance of a member's own state
_FORGOTTEN = 1e-6  # weight of the times that a warm-up leaves out
_WARMUP = range(50, 2001)  # the fewest reach over short gaps


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel(Model):
    """A linear Gaussian model with latent variables, as ``ds.da.fit_linear`` returns it.

    A forecast of one record is the mean. The members of an ensemble get random forcing.

    Attributes
    ----------
    latent : int
        The number of latent variables.
    log_likelihood : xarray.DataArray
        Of the standardized record at each ``iteration`` of the fit, with the number of latent
        variables at that point as the coordinate ``latent``.
    """

    _layout: Layout
    _step: Step
    _basis: Components
    _system: LinearSystem
    _error: np.ndarray  # typical error variance of an observed state (size,), zero if unknown
    _trace: np.ndarray  # (iterations, 2): latent variables and log-likelihood

    _kind = "linear"
    _portable = True
    _accepts_gaps = True

    def __repr__(self) -> str:
        eofs = "" if self._basis.patterns is None else f", {self._basis.size} EOFs"
        names = listed(self._layout.names)
        return f"<linear model of {names}{eofs}, {self.latent} latent, dt={self._step}>"

    @property
    def latent(self) -> int:
        """The number of latent variables."""
        return len(self._system.transition) - self._basis.size

    @property
    def log_likelihood(self) -> xr.DataArray:
        """The log-likelihood at each iteration of the fit."""
        latent, values = self._trace.T.copy()
        coords = {"iteration": np.arange(len(values)), "latent": ("iteration", latent.astype(int))}
        return xr.DataArray(values, coords, ["iteration"], name="log_likelihood")

    def latent_series(self, ds: xr.Dataset) -> xr.Dataset:
        """Estimate the latent variables at each time of a record, from all of its times.

        Parameters
        ----------
        ds : xarray.Dataset
            Observations of the model's variables. NaN and absent times are gaps.

        Returns
        -------
        xarray.Dataset
            ``latent`` and its standard deviation ``latent_error``, on time and ``component``.
            They have no units: any invertible mix of them would make an equal model.

        Examples
        --------
        >>> import xda
        >>> seen = xda.Lorenz63(dt=0.01).simulate(steps=500, seed=0)[["y", "z"]]
        >>> seen.da.fit_linear(latent=2, seed=0).latent_series(seen).latent.shape
        (501, 2)
        """
        record, _, values, rows = self._read(ds)
        smoothed, _ = self._system.smooth(self._filter(values))
        parts = {"latent": smoothed.mean, "latent_error": np.sqrt(smoothed.variance)}
        dims, first = (record.dim, "component"), self._basis.size
        return xr.Dataset(
            {name: (dims, part[rows, first:]) for name, part in parts.items()},
            {} if record.times is None else {record.dim: record.times},
        )

    def interval(self, ds: xr.Dataset, steps: int, *, probability: float = 0.9) -> xr.Dataset:
        """The central interval about ``ds.da.forecast(model, steps)``.

        Parameters
        ----------
        ds : xarray.Dataset
            Observations up to the start of the forecast.
        steps : int
            Time steps to take.
        probability : float
            The chance, under the model, that the interval holds the true value.

        Returns
        -------
        xarray.Dataset
            The model's variables in their own units, with a dimension ``bound`` that is
            labelled ``"lower"`` and ``"upper"``.

        Examples
        --------
        >>> import xda
        >>> seen = xda.Lorenz63(dt=0.01).simulate(steps=500, seed=0)[["y", "z"]]
        >>> model = seen.da.fit_linear(latent=2, seed=0)
        >>> dict(model.interval(seen, steps=10, probability=0.5).y.sizes)
        {'bound': 2, 'time': 11}
        """
        if not 0 < number(probability, "probability") < 1:
            raise ValueError(f"probability must lie between 0 and 1, not {probability}.")
        record, layout, values, _ = self._read(ds)
        centre = forecast(ds, self, steps, None, None, None, False)
        filtered = self._filter(values[-record.unbroken(self._step)[-1] :][-self._warmup :])
        covariance, variances = filtered.distinct[-1], []
        m, p = self._system.transition, self._basis.size
        for _ in range(steps + 1):
            variances.append(self._basis.variance(covariance[:p, :p]))
            covariance = m @ covariance @ m.T + self._system.noise
        reach = np.multiply.outer([-1, 1], ndtri(0.5 + probability / 2) * np.sqrt(variances))
        bounds = to_host(layout.pack(centre, [record.dim])) + reach
        result = layout.unpack(bounds, ["bound", record.dim], centre)
        return result.assign_coords({"bound": ["lower", "upper"], record.dim: centre[record.dim]})

    def _read(self, ds: xr.Dataset) -> tuple[Record, Layout, np.ndarray, np.ndarray]:
        """``ds`` at every step from its first time to its last, and the rows that it gave."""
        if not isinstance(ds, xr.Dataset):
            raise TypeError(f"ds must be an xarray.Dataset, not {type(ds).__name__}.")
        record, layout = Record.of(ds), self._layout.onto(ds)
        check_single([dim for dim in layout.batch_dims(ds) if dim != record.dim])
        rows = step_numbers(record, self._step)
        values = to_host(record.pack(layout, [], slice(None)))[:, 0]
        return record, layout, spread_out(values, rows), rows

    def _filter(self, values: np.ndarray, *, exact: bool = False) -> Gaussians:
        """The filter over ``values`` (times, size), the last of which may be ``exact``."""
        if np.isinf(values).any():
            place = self._layout.describe(int(np.isinf(values).any(axis=0).argmax()))
            raise ValueError(f"{place} is infinite. Mark such values as missing, with NaN.")
        components, variance = self._basis.observe(values, self._error)
        if exact and not np.isnan(values[-1]).any():
            variance[-1] = _EXACT
        return self._system.filter(components, variance)[0]

    @cached_property
    def _roles(self) -> dict[str, Role]:  # type: ignore[override]
        return {"latent": "latent"} if self.latent else {}

    @cached_property
    def _history(self) -> int:  # type: ignore[override]
        return 1 + -(-self.latent // self._basis.size)  # as many values as unknowns

    @cached_property
    def _warmup(self) -> int:  # type: ignore[override]
        """The times after which the filter has forgotten how it began."""
        variance = self._basis.observe(self._basis.mean[None], self._error)[1]
        filtered, _ = self._system.filter(np.zeros((_WARMUP[-1], self._basis.size)), variance)
        m, covariance = self._system.transition, filtered.distinct[-1]
        kept = covariance @ np.linalg.inv(m @ covariance @ m.T + self._system.noise)  # I - K H
        memory = np.linalg.matrix_power(kept @ m, _WARMUP[0])
        for times in _WARMUP:
            if np.abs(memory).max() < _FORGOTTEN:
                return times
            memory = kept @ m @ memory
        return _WARMUP[-1]

    def _start(self, history: Array, run: Run) -> Array:
        records, p = to_host(history), self._basis.size
        if np.isnan(records).all(axis=(0, 2)).any():
            raise ValueError(
                f"Too little history: all {len(records)} times up to the start are missing. "
                "Start from a time that has observations."
            )
        states = np.empty((records.shape[1], len(self._system.transition)))
        for row in range(len(states)):
            filtered = self._filter(records[:, row], exact=run.ensemble)
            states[row] = filtered.mean[-1]
            if run.ensemble:
                draw = run.rng.standard_normal(states.shape[1])
                states[row] += square_root(filtered.distinct[-1]) @ draw
        if self.latent:
            run.memory["latent"] = like(states[:, p:], history)
        estimate, present = self._basis.decode(states[:, :p]), records[-1]
        present = np.where(np.isnan(present), estimate, present)
        if not run.ensemble:  # the filter's estimate, beside what the EOFs leave out
            present += estimate - self._basis.decode(self._basis.encode(present))
        return like(present, history)

    def _advance(self, x: Array, run: Run) -> Array:
        basis, state = self._basis, self._basis.encode(x)
        if self.latent:
            state = namespace(x).concat([state, run.memory["latent"]], axis=1)
        state = state @ like(self._system.transition.T, x)
        if run.ensemble:
            state = state + like(run.rng.standard_normal(state.shape) @ self._forcing, x)
        if self.latent:
            run.memory["latent"] = state[:, basis.size :]
        x = basis.decode(state[:, : basis.size])
        if run.ensemble and basis.patterns is not None:
            # White noise stands for the other EOFs, or a filter would overfit its observations.
            x = x + like(run.rng.standard_normal(x.shape) * basis.scale * basis.residual**0.5, x)
        return x

    @cached_property
    def _forcing(self) -> np.ndarray:
        return square_root(self._system.noise).T

    def _store(self) -> Stored:
        basis = {k: v for k, v in vars(self._basis).items() if isinstance(v, np.ndarray)}
        arrays = basis | vars(self._system) | {"error": self._error, "trace": self._trace}
        return Stored({}, arrays, self._layout, self._step)

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        assert stored.layout is not None
        assert stored.step is not None
        arrays = dict(stored.arrays)
        system = LinearSystem(arrays.pop("transition"), arrays.pop("noise"), arrays.pop("prior"))
        error, trace = arrays.pop("error"), arrays.pop("trace")
        return cls(stored.layout, stored.step, Components(**arrays), system, error, trace)


def check_single(batch: list[Hashable]) -> None:
    """Refuse several records, on the dimensions ``batch``."""
    if batch:
        raise ValueError(
            f"This takes one record, and the Dataset has several along {listed(batch)}. "
            "Select one, or take their mean."
        )


def step_numbers(record: Record, step: Step) -> np.ndarray:
    """How many steps each time of ``record`` lies after its first."""
    if record.times is None:
        return np.arange(record.length)
    counts = step.count(record.times, record.times[0])
    rows = np.rint(counts).astype(int)
    if (np.diff(rows) < 1).any() or (np.abs(np.diff(counts - rows)) > 0.1).any():
        raise ValueError(
            f"Times must increase by whole steps of {step}. Sort them, or resample to that step."
        )
    return rows


def spread_out(values: np.ndarray, rows: np.ndarray, fill: float = np.nan) -> np.ndarray:
    """``values`` at ``rows`` of an array that has ``fill`` in the rows between."""
    if rows[-1] + 1 == len(values):
        return values
    out = np.full((rows[-1] + 1, values.shape[1]), fill)
    out[rows] = values
    return out
