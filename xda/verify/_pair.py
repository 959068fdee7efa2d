"""One variable beside its truth, and the scores that follow from the two."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xda.state._coords import find
from xda.state._matching import unit_vectors
from xda.verify import _formulas


def area_weights(field: xr.DataArray) -> xr.Variable:
    """Relative cell areas of a grid on the sphere, and equal weights for anything else."""
    lat, lon = find(field, "lat"), find(field, "lon")
    if lat is not None and lat in field.dims:
        weights: Any = np.cos(np.deg2rad(field[lat].variable.astype(float))) * _widths(field[lat])
        return weights * _widths(field[lon]) if lon in field.dims else weights
    if lat is None or lon is None or field[lat].ndim != 2 or min(field[lat].shape) < 2:
        return xr.Variable((), 1.0)
    north, east = (field[c].transpose(*field[lat].dims).values for c in (lat, lon))
    points = np.moveaxis(unit_vectors(north, east), -1, 0)
    sides = np.gradient(points.astype(float), axis=(1, 2))
    areas = np.linalg.norm(np.cross(sides[0], sides[1], axis=0), axis=0)
    return xr.Variable(field[lat].dims, np.nan_to_num(areas))


def _widths(coord: xr.DataArray) -> xr.Variable:
    """The spacing in degrees around each label, in whichever order the labels come."""
    values = coord.values.astype(float)
    if values.size < 3:
        return xr.Variable(coord.dims, np.ones(values.size))
    order = np.argsort(values % 360)
    gaps = np.diff(values[order] % 360, append=values[order[0]] % 360 + 360)
    order = np.roll(order, -1 - gaps.argmax())  # start after the part of the circle with no cells
    widths = np.empty(values.size)
    widths[order] = np.gradient(np.unwrap(values[order], period=360))
    return xr.Variable(coord.dims, widths)


@dataclass(frozen=True)
class Pair:
    """An estimate of one variable and its truth, on the same dimensions.

    Attributes
    ----------
    mean, truth : xarray.DataArray
        The ensemble mean (or the only value there is), and what it should be.
    weights : xarray.Variable
        The weight of each cell.
    spread : xarray.DataArray or None
        The standard deviation of the estimate.
    members : xarray.DataArray or None
        The ensemble, along ``member``.
    error : xarray.DataArray or None
        The standard deviation of the truth's own error.
    normal : xarray.DataArray or None
        The climatology that anomalies are taken from.
    """

    mean: xr.DataArray
    truth: xr.DataArray
    weights: xr.Variable
    spread: xr.DataArray | None = None
    members: xr.DataArray | None = None
    error: xr.DataArray | None = None
    normal: xr.DataArray | None = None

    def scores(
        self, total: Callable[[xr.DataArray], xr.DataArray], probability: float
    ) -> dict[str, xr.DataArray]:
        """Every score that applies. ``total`` sums an array over what the scores do not keep."""
        miss = self.mean - self.truth
        known = abs(miss) < np.inf

        def average(values: xr.DataArray, where: xr.DataArray = known) -> xr.DataArray:
            weight = total(where * self.weights)
            return total(values.where(where, 0.0) * self.weights) / weight.where(weight > 0)

        scores = {"rmse": average(miss**2) ** 0.5, "bias": average(miss)}
        if self.normal is not None:
            scores["correlation"] = self._correlation(average, known & self.normal.notnull())
        if self.spread is not None:
            scores |= self._calibration(average, miss, scores["rmse"], probability)
        return scores | {"count": total(known).astype(int)}

    def _correlation(
        self, average: Callable[..., xr.DataArray], known: xr.DataArray
    ) -> xr.DataArray:
        assert self.normal is not None
        a, b = self.mean - self.normal, self.truth - self.normal
        mean_a, mean_b, aa, bb, ab = (average(x, known) for x in (a, b, a * a, b * b, a * b))
        variances = (aa - mean_a**2) * (bb - mean_b**2)
        defined = (aa - mean_a**2 > 1e-12 * aa) & (bb - mean_b**2 > 1e-12 * bb)
        return ((ab - mean_a * mean_b) / np.sqrt(variances.where(defined))).clip(-1, 1)

    def _calibration(
        self,
        average: Callable[..., xr.DataArray],
        miss: xr.DataArray,
        rmse: xr.DataArray,
        probability: float,
    ) -> dict[str, xr.DataArray]:
        assert self.spread is not None
        variance = self.spread**2
        # The mean of m members is itself uncertain, by 1 / m of the variance.
        expected = variance * (1 if self.members is None else 1 + 1 / self.members.sizes["member"])
        if self.error is not None:
            expected = expected + self.error.fillna(0.0) ** 2
        if self.members is None or self.error is not None:
            covered = abs(miss) <= ndtri((1 + probability) / 2) * np.sqrt(expected)
        else:
            covered = self._by_member(_formulas.covers, probability=probability)
        scores = {
            "spread": average(variance) ** 0.5,
            "spread_skill": average(expected) ** 0.5 / rmse.where(rmse > 0),
            "coverage": average(covered),
        }
        if self.members is None:
            crps = xr.apply_ufunc(
                _formulas.normal_crps, miss, self.spread, dask="parallelized", output_dtypes=[float]
            )
            return scores | {"crps": average(crps)}
        ranks = self.members.sizes["member"] + 1
        if self.error is None:
            shares = self._by_member(_formulas.rank_shares, ranks=ranks)
        else:
            shares = self._by_member(_formulas.noisy_rank_shares, self.error, ranks=ranks)
        return scores | {
            "crps": average(self._by_member(_formulas.crps)),
            "rank_histogram": average(shares).assign_coords(rank=np.arange(ranks)),
        }

    def _by_member(
        self,
        function: Callable[..., np.ndarray],
        *more: xr.DataArray,
        ranks: int = 0,
        **options: float,
    ) -> xr.DataArray:
        """``function(members, truth, *more)``, with the members of each cell side by side."""
        assert self.members is not None
        members = self.members.chunk(member=-1) if self.members.chunks else self.members
        sizes: dict[Hashable, int] = {"rank": ranks} if ranks else {}

        def quietly(*arrays: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):  # missing cells are left out afterwards
                return function(*arrays, **options).astype(float)

        return xr.apply_ufunc(
            quietly,
            members,
            self.truth,
            *more,
            input_core_dims=[["member"], [], *([] for _ in more)],
            output_core_dims=[list(sizes)],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": sizes, "allow_rechunk": True},
        )
