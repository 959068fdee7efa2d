"""The error of one variable of a single state, as a deviation and a length describe it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xda._warnings import collected
from xda.backend import _threads
from xda.backend._arrays import Array, is_lazy, like, namespace, to_host
from xda.backend._blocks import Block, Deferred, cut, map_blocks
from xda.filters._innovations import Innovations, outliers, screened
from xda.filters._options import UpdateOptions
from xda.filters.oi._covariance import ALTITUDE, Cells, Footprints
from xda.filters.oi._estimate import Unknowns, estimate
from xda.filters.oi._linearized import Linearized
from xda.filters.oi._solver import ObsSystem, by_patch, by_site
from xda.filters.update._tiles import Tiling
from xda.state._space import GridPlaces, Space

# Judgements, for the estimates beside a buddy check.
_TRIMMED = 3.0  # deviations beyond which an observation has no say in them
_ROUNDS = 3  # the most fits after the first
_SWOLLEN = 0.3  # the least share of the first fit's deviations that may turn out to be real


@dataclass(frozen=True, eq=False)
class BackgroundError:
    """The covariance of the error of one variable.

    Attributes
    ----------
    std, factor : xarray.Variable
        The standard deviation, on any of the dimensions of ``grid`` and time, and its inflation.
    lengths : dict
        The length scale of each axis.
    ground : xarray.Variable or None
        The altitude of the ground in m, if ``lengths`` has one for it.
    error_factor : float
        On the errors of the observations.
    estimates : dict
        What was estimated, as attributes of the result.
    """

    grid: xr.DataArray
    std: xr.Variable
    factor: xr.Variable
    lengths: Mapping[str, float | str]
    ground: xr.Variable | None = None
    error_factor: float = 1.0
    estimates: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def cells(self) -> Cells:
        """Where the cells lie, in length scales."""
        lengths, ground = dict(self.lengths), None
        if self.ground is not None:
            sizes = {dim: self.ground.sizes.get(dim, 1) for dim in self.grid.dims}
            ground = np.nan_to_num(self.ground.set_dims(sizes).values) / float(
                lengths.pop(ALTITUDE)
            )
        return Cells.of(
            self.grid, Space.of(self.grid.to_dataset(), lengths, "length_scale"), ground
        )

    def deviation(self, moment: int) -> np.ndarray:
        """The standard deviation at one time, as an array that broadcasts to the grid."""
        std = self.std.isel({dim: moment for dim in self.std.dims if dim not in self.grid.dims})
        std = std * self.factor
        sizes = {dim: std.sizes.get(dim, 1) for dim in self.grid.dims}
        return np.asarray(std.set_dims(sizes).values, dtype=float)

    def compared(
        self, moment: int, observed: Linearized, options: UpdateOptions
    ) -> tuple[Innovations, ObsSystem]:
        """The screened innovations of ``observed``, and the equations of those that are used."""
        footprints, innovations = self.unscreened(moment, observed)
        innovations = screened(innovations, options, footprints)
        if (rows := np.flatnonzero(innovations.used)).size == observed.predicted.size:
            return innovations, ObsSystem(footprints, innovations)
        return innovations, ObsSystem(footprints.subset(rows), innovations.subset(rows))

    def unscreened(self, moment: int, observed: Linearized) -> ObsSystem:
        """All of ``observed`` beside this background, used or not."""
        _, batch, predicted, weights, cells, moved, _ = observed
        if ALTITUDE in moved and self.ground is not None:
            moved = {**moved, ALTITUDE: moved[ALTITUDE] / float(self.lengths[ALTITUDE])}
        std = np.broadcast_to(self.deviation(moment), self.grid.shape).flat[cells]
        scaled = (weights.data * std[weights.indices], weights.indices, weights.indptr)
        footprints = Footprints(
            self.cells.points(cells, moved), sparse.csr_array(scaled, weights.shape)
        )
        batch = batch._replace(error=self.error_factor * batch.error)
        return ObsSystem(footprints, Innovations.of(batch, predicted, footprints.variances()))

    def fitted(
        self, samples: Mapping[int, Linearized], wanted: Wanted, options: UpdateOptions
    ) -> BackgroundError:
        """With what is ``wanted`` estimated from ``samples``, the observations of each time."""
        if not options.screens:
            return self._fitted(samples, wanted)
        # Gross errors swell the first estimate, so it serves only to find them. It has no length
        # in height, which could set a bad station apart from all that would expose it.
        with collected():
            fit, before = self._fitted(samples, wanted._replace(height=False)), None
        for number in range(1 if options.buddy_check is None else _ROUNDS):
            scale = 1.0 if number else _SWOLLEN
            suspects = [fit._suspects(*each, options, scale) for each in samples.items()]
            if before is not None and all(map(np.array_equal, suspects, before)):
                break
            kept = {
                moment: own._replace(batch=own.batch.without(left_out))
                for (moment, own), left_out in zip(samples.items(), suspects, strict=True)
            }
            fit, before = self._fitted(kept, wanted), suspects
        return fit

    def _suspects(
        self, moment: int, observed: Linearized, options: UpdateOptions, least_scale: float
    ) -> np.ndarray:
        """The observations to keep out of the next estimate, whatever the buddy check's limit."""
        footprints, innovations = self.unscreened(moment, observed)
        innovations = screened(innovations, replace(options, buddy_check=None), footprints)
        if options.buddy_check is None:
            return ~innovations.used
        return ~innovations.used | outliers(innovations, footprints, _TRIMMED, least_scale)

    def _fitted(self, samples: Mapping[int, Linearized], wanted: Wanted) -> BackgroundError:
        columns, lengths, estimates = None, dict(self.lengths), {}
        if wanted.axis is not None:
            longer = replace(self, lengths=lengths | {wanted.axis: 2.0})
            seen = [(np.zeros(1, int), None), *((own.cells, own.moved) for own in samples.values())]
            changed = [self.cells.points(*each) != longer.cells.points(*each) for each in seen]
            columns = np.asarray(np.concatenate(changed).any(axis=0))
        bare = replace(self, factor=xr.Variable((), 1.0))  # inflation acts on the estimate
        analyses = [bare.compared(i, own, UpdateOptions())[1] for i, own in samples.items()]
        unknowns = Unknowns(wanted.std, wanted.error, columns, wanted.height)
        std, error, length, height = estimate(self.grid.name, analyses, unknowns)
        if wanted.height:
            estimates["estimated_height_scale"] = lengths[ALTITUDE] = height
        if wanted.std:
            estimates["estimated_std"] = std
        if wanted.axis is not None:
            estimates["estimated_length_scale"] = lengths[wanted.axis] = length
        if wanted.error:
            estimates["estimated_obs_error"] = error
        return replace(
            self, std=std * self.std, lengths=lengths, error_factor=error, estimates=estimates
        )

    def analysed(
        self, x: Array, moment: int, system: Deferred[ObsSystem] | None, places: GridPlaces | None
    ) -> Array:
        """The analysis of ``x (1, *grid)`` and its error, as ``(2, *grid)``.

        ``places`` are those of the cells in the space of the radius, if there is one.
        """
        std, threads = self.deviation(moment), 1 if is_lazy(x) else _threads.available()

        def analyse(block: Block) -> Callable[..., Array]:
            part = block[1:]
            cells = None if system is None else self.cells[part]
            return partial(_analysed, cut(std, part), cells, places and places[part], threads)

        return map_blocks(namespace(x).broadcast_to(x, (2, *x.shape[1:])), analyse, system)


class Wanted(NamedTuple):
    """Whether to estimate the deviation and the observation error, and the length of which axis.

    ``height`` asks for that along the altitude of the ground too.
    """

    std: bool
    error: bool
    axis: str | None
    height: bool = False


def _analysed(
    std: np.ndarray,
    cells: Cells | None,
    places: GridPlaces | None,
    threads: int,
    x: Array,
    system: ObsSystem | None = None,
) -> Array:
    """One block. Only its land and its increments pass between a device and the host."""
    xp, shape = namespace(x), x.shape[1:]
    wet = to_host(xp.isfinite(x[0, ...])).ravel()
    increment, lost = np.zeros((2, wet.size))
    if cells is not None and system is not None and system.size and wet.any():
        network, points = system.innovations.batch.network, cells.points(np.flatnonzero(wet))
        if places is None or network is None:
            increment[wet], lost[wet] = by_patch(system, points, threads)
        else:
            sites = places.resolve()
            tiling = Tiling(sites.points, sites.sites[wet], network, host=True)
            increment[wet], lost[wet] = by_site(system, points, tiling, threads)
    left = np.where(wet, np.sqrt(np.maximum(1 - lost, 0)), np.nan).reshape(shape)
    analysis = x[0, ...] + like(np.nan_to_num(std) * increment.reshape(shape), x)
    return xp.astype(xp.stack([analysis, like(std * left, x)]), x.dtype)
