"""The diffusion forecast of Berry, Giannakis and Harlim as a model."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Self

import numpy as np
import xarray as xr

from xda._checks import Seed, generator, integer, listed
from xda._progress import bar
from xda.backend._arrays import to_host
from xda.learn._series import Series
from xda.learn.diffusion._shift import ShiftMap
from xda.models._base import Model, Run, Stored
from xda.models._start import Record, check_complete
from xda.state._coords import find_member_dim
from xda.state._diagnostics import without_diagnostics
from xda.state._layout import Layout
from xda.state._time import Step

_PAIRS_PER_MODE = 10  # the fewest with which the shift map is more than noise
_FEWEST_PAIRS = 50
_RESERVED = ("sample", "mode", "probability")


class DiffusionModel(Model):
    """A forecast of probability densities, learned by ``ds.da.fit_diffusion``.

    In ``forecast`` and ``hindcast`` each member of an ensemble follows a random path, and a
    Dataset without members gives the mean of the forecast density.
    """

    _kind = "diffusion"
    _layout: Layout
    _step: Step

    def __init__(self, shift_map: ShiftMap, layout: Layout, step: Step) -> None:
        self._map, self._layout, self._step = shift_map, layout, step
        self._history = shift_map.delays + 1
        if shift_map.delays:
            self._roles = {"past": "state"}

    def __repr__(self) -> str:
        (samples, modes), delays = self._map.basis.shape, self._map.delays
        sizes = f"samples={samples}, delays={delays}, modes={modes}"
        return f"DiffusionModel({listed(self._layout.names)}, {sizes}, dt={self._step})"

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The eigenvalue of each basis function, from 0 downwards, for data of unit variance."""
        return xr.DataArray(self._map.eigenvalues.copy(), dims="mode", name="eigenvalue")

    @property
    def basis(self) -> xr.DataArray:
        """The basis on ``(sample, mode)``, with the record's scalar variables as coordinates."""
        coords = {name: v for name, v in self._samples().data_vars.items() if v.ndim == 1}
        return xr.DataArray(self._map.basis.copy(), coords, ("sample", "mode"), "basis")

    def _samples(self) -> xr.Dataset:
        return self._layout.unpack(self._map.windows[:, 0].copy(), ["sample"])

    def _start(self, history: np.ndarray, run: Run) -> np.ndarray:
        windows = np.full((history.shape[1], self._history, history.shape[2]), np.nan)
        known = history[::-1][: self._history].swapaxes(0, 1)
        windows[:, : known.shape[1]] = known
        windows = self._map.completed(windows, run.rng)  # a filter starts from one time
        if not run.ensemble:
            run.memory["density"] = self._map.project(windows)
        elif self._roles:
            run.memory["past"] = windows[:, 1:]
        return history[-1]

    def _advance(self, x: np.ndarray, run: Run) -> np.ndarray:
        if "density" in run.memory:
            run.memory["density"] = self._map.shift(run.memory["density"])
            return self._map.mean(run.memory["density"])
        if not self._roles:
            return self._map.advance(x[:, None], run.rng)[:, 0]
        windows = self._map.advance(np.hstack([x[:, None], run.memory["past"]]), run.rng)
        run.memory["past"] = windows[:, 1:]
        return windows[:, 0]

    def _store(self) -> Stored:
        return Stored(arrays=self._map.arrays, layout=self._layout, step=self._step)

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        assert stored.layout is not None
        assert stored.step is not None
        return cls(ShiftMap(**stored.arrays), stored.layout, stored.step)

    def density(self, ds: xr.Dataset, steps: int) -> xr.Dataset:
        """Forecast the probability of each state of the training record.

        Parameters
        ----------
        ds : xarray.Dataset
            Its last time is the start, and earlier times give the delays. Members make up the
            initial density; any other dimension that the model does not know is a batch.
        steps : int
            Time steps to take.

        Returns
        -------
        xarray.Dataset
            The states of the record along ``sample``, and ``probability``, which sums to one
            over ``sample`` at each of ``steps + 1`` times.

        Examples
        --------
        >>> import xda
        >>> record = xda.Lorenz63(dt=0.1, substeps=10).simulate(steps=1000, seed=0)
        >>> density = record.da.fit_diffusion(seed=0).density(record, steps=5)
        >>> density.x.weighted(density.probability).mean("sample").dims
        ('time',)
        >>> chance = density.probability.where(density.x > 0).sum("sample")
        """
        steps, record = integer(steps, "steps", minimum=0), Record.of(without_diagnostics(ds))
        layout, member = self._layout.onto(record.ds), find_member_dim(record.ds, None)
        batch = [dim for dim in layout.batch_dims(record.ds) if dim != record.dim]
        cases = [dim for dim in batch if dim != member]
        if (length := record.unbroken(self._step)[-1]) < self._history:
            raise ValueError(
                f"Too little history: the delays need {self._history} times {self._step} apart, "
                f"and the Dataset ends with {length}. Include the earlier times."
            )
        order = sorted(batch, key=lambda dim: dim == member)
        history = to_host(record.pack(layout, order, slice(-self._history, None)))
        check_complete(history, layout)
        shape = [record.ds.sizes[dim] for dim in cases]
        groups = np.split(history[::-1].swapaxes(0, 1), int(np.prod(shape)))
        values = np.stack([self._map.densities(windows, steps) for windows in groups], axis=1)
        probability = (record.dim, *cases, "sample"), values.reshape(steps + 1, *shape, -1)
        origin = record.origin(record.length - 1, self._step)
        coords = {dim: record.ds.variables[dim] for dim in cases if dim in record.ds.coords}
        coords[record.dim] = xr.Variable(record.dim, self._step.times(origin, np.arange(steps + 1)))
        return self._samples().assign(probability=probability).assign_coords(coords)

    def sample(self, ds: xr.Dataset, steps: int, members: int, *, seed: Seed = None) -> xr.Dataset:
        """Draw states of the record from the densities that :meth:`density` forecasts.

        Each time is drawn afresh. For paths, forecast an ensemble with ``ds.da.forecast``.

        Parameters
        ----------
        ds : xarray.Dataset
            The start, as for :meth:`density`.
        steps : int
            Time steps to take.
        members : int
            Draws at each time.
        seed : int or numpy.random.Generator, optional
            Fixes the draws.

        Returns
        -------
        xarray.Dataset
            ``steps + 1`` times, with the dimension ``member``.

        Examples
        --------
        >>> import xda
        >>> record = xda.Lorenz63(dt=0.1, substeps=10).simulate(steps=1000, seed=0)
        >>> record.da.fit_diffusion(seed=0).sample(record, steps=5, members=20, seed=1).x.shape
        (6, 20)
        """
        members, rng, density = (
            integer(members, "members"),
            generator(seed),
            self.density(ds, steps),
        )
        chances = density.probability
        rows = chances.values.reshape(-1, chances.shape[-1])
        drawn = np.stack([rng.choice(row.size, members, p=row) for row in rows])
        index = xr.Variable((*chances.dims[:-1], "member"), drawn.reshape(*chances.shape[:-1], -1))
        return density.drop_vars("probability").isel(sample=index)


def check_size(pairs: int, delays: int, modes: int | None) -> int:
    """The number of modes to learn from ``pairs`` steps between windows, if those are enough."""
    needed = _FEWEST_PAIRS
    if modes is not None:
        needed = max(needed, _PAIRS_PER_MODE * integer(modes, "modes", minimum=2))
    if pairs < needed:
        size = f"delays={delays}" + ("" if modes is None else f" and modes={modes}")
        raise ValueError(
            f"The record is too short for {size}: that needs {needed} steps with their delays "
            f"unbroken, and it has {max(pairs, 0)}. Give a longer record, or lower modes or delays."
        )
    return min(200, max(pairs // 25, 5)) if modes is None else modes


def fit_diffusion(
    ds: xr.Dataset,
    delays: int,
    modes: int | None,
    member_dim: Hashable | None,
    seed: Seed,
    progress: bool | None,
) -> DiffusionModel:
    """The diffusion forecast learned from ``ds``."""
    delays, rng = integer(delays, "delays", minimum=0), generator(seed)
    series = Series.of(ds, member_dim, progress)
    layout = series.layout
    if taken := [name for name in _RESERVED if name in (*layout.names, *layout.template.dims)]:
        raise ValueError(f"The model's results use the names {listed(taken)}. Rename yours.")
    starts, ends = series.starts(delays, 1), series.starts(delays, 0)
    modes = check_size(starts.size, delays, modes)
    # One unit for each variable, so that a field keeps its own geometry.
    scale = np.ones(layout.size)
    for part in layout.slices.values():
        if (series.moments.upper[part] > series.moments.lower[part]).any():
            scale[part] = np.sqrt(series.moments.variance[part].mean())
    with bar(None, "diffusion basis", progress, total=2) as stages:
        windows = to_host(series.rows.take(ends[:, None] - np.arange(delays + 1)))
        stages.update()
        shift_map = ShiftMap.fit(windows, np.searchsorted(ends, starts), scale, modes, rng)
        stages.update()
    return DiffusionModel(shift_map, layout, series.step)
