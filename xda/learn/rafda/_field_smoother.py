"""The local ensemble smoother of a noisy field, with distances counted in grid points."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.filters._assimilate import assimilate
from xda.learn._learned import Drivers, LearnedModel
from xda.learn._noise import Noise
from xda.learn._noisy_record import NoisyRecord
from xda.learn.features._patches import Axis
from xda.models._base import Model
from xda.models._run import Run
from xda.state._layout import Layout
from xda.state._time import Step

_MEMBERS, _INFLATION = 20, 1.03  # of the smoother's ensemble; judgements
_VALUES, _FEWEST_TIMES = 2**24, 40  # of the ensembles in memory at once
_BATCH = ["time", "member"]


@dataclass(frozen=True, eq=False)
class _Forced(Model):
    """A learned map and its noise, on the plain grid. Its time is the row of the record."""

    _layout: Layout
    _map: LearnedModel
    _noise: Noise
    _drivers: Drivers
    _limits: tuple[np.ndarray, np.ndarray]  # a poor early map must not lose its members
    _step = Step(1.0)

    def _advance(self, x: np.ndarray, run: Run) -> np.ndarray:
        row = round(float(run.origin)) + run.elapsed
        drivers = self._drivers.at(slice(row, row + 1))
        x = np.clip(self._map._evolve(x, run, drivers), *self._limits)
        noise = self._noise.draw(run.rng, len(x), drivers.waves)
        return x + noise - noise.mean(axis=0)


def _plain(layout: Layout, axes: Mapping[Hashable, Axis]) -> tuple[Layout, dict[str, float]]:
    """``layout`` with numbered points and no other meaning, and a radius along each local axis."""
    names = {dim: f"axis{i}" for i, dim in enumerate(layout.template.dims)}
    periods = {dim: {"period": axis.size} for dim, axis in axes.items() if axis.periodic}
    coords = {
        names[dim]: (names[dim], np.arange(float(size)), periods.get(dim, {}))
        for dim, size in layout.template.sizes.items()
    }
    masks = {n: ([names[d] for d in v.dims], v.values) for n, v in layout.template.items()}
    # With more axes, as many observations lie within a shorter reach.
    radius = {names[dim]: max(2.5, 2.5 * (axis.halo + 1) / len(axes)) for dim, axis in axes.items()}
    return Layout(xr.Dataset(masks, coords), layout.cells), radius


class FieldSmoother:
    """Runs ``enks`` over parts of one record. Every run draws the same random numbers."""

    def __init__(
        self, record: NoisyRecord, axes: Mapping[Hashable, Axis], drivers: Drivers, seed: int
    ) -> None:
        self._record, self._drivers, self._seed = record, drivers, seed
        self._layout, self._radius = _plain(record.layout, axes)

    def states(
        self, model: LearnedModel, noise: Noise, runs: list[np.ndarray], lag: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and one member ``(times, size)``, which are NaN outside the ``runs``."""
        mean, member = np.full((2, *self._record.values.shape), np.nan)
        for rows, ensemble, _ in self._pieces(model, noise, runs, lag):
            mean[rows], member[rows] = ensemble.mean(axis=1), ensemble[:, 0]
        return mean, member

    def likelihood(self, model: LearnedModel, noise: Noise, runs: list[np.ndarray]) -> float:
        """The logarithm of the density of each observation under its forecast, on average."""
        total = sum(likelihood for *_, likelihood in self._pieces(model, noise, runs, 0))
        return total / sum(self._record.observed[rows[1:]].sum() for rows in runs)

    def _pieces(
        self, model: LearnedModel, noise: Noise, runs: list[np.ndarray], lag: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Rows, their ensembles ``(rows, members, size)`` and their log-likelihood, in turn."""
        record, layout, rng = self._record, self._layout, np.random.default_rng(self._seed)
        forced = _Forced(layout, model, noise, self._drivers, record.limits)
        length = max(_FEWEST_TIMES, _VALUES // (_MEMBERS * layout.size))
        for run in runs:
            spread = np.minimum(np.sqrt(record.variance[run[0]]), record.scale)
            x = rng.normal(record.filled[run[0]], spread, (_MEMBERS, layout.size))
            yield run[:1], x[None], 0.0
            for first in range(1, len(run), length):
                rows = run[first : first + length + lag]
                result = assimilate(
                    layout.unpack(x, ["member"]).assign_coords(time=rows[0] - 1.0),
                    self._labelled(record.values[rows], rows),
                    obs_error=self._labelled(np.sqrt(record.variance[rows]), rows),
                    model=forced,
                    lag=lag,
                    radius=self._radius,
                    inflation=_INFLATION,
                    seed=rng,
                    progress=False,
                    reviewed=False,
                )
                ensemble = layout.pack(result, _BATCH)[:length]
                yield rows[:length], ensemble, float(result["log_likelihood"].sum())
                x = ensemble[-1]

    def _labelled(self, values: np.ndarray, rows: np.ndarray) -> xr.Dataset:
        finite = np.where(np.isinf(values), np.nan, values)
        return self._layout.unpack(finite, ["time"]).assign_coords(time=rows.astype(float))
