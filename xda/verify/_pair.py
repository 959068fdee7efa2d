"""One variable beside its truth, and the scores that follow from the two."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xda.filters._innovations import departure
from xda.state._directions import nearest
from xda.verify import _formulas
from xda.verify._groups import Total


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
    turn : float
        For a direction, the full circle; else 0. The truth then lies within half a turn of the
        mean, and so do the members.
    """

    mean: xr.DataArray
    truth: xr.DataArray
    weights: xr.Variable
    spread: xr.DataArray | None = None
    members: xr.DataArray | None = None
    error: xr.DataArray | None = None
    normal: xr.DataArray | None = None
    turn: float = 0.0

    def scores(self, total: Total, probability: float) -> dict[str, xr.DataArray]:
        """Every score that applies, by name.

        With ``<a> = sum(w a) / sum(w)`` over the cells where both sides are finite, ``e`` the mean
        minus the truth, ``s`` the spread of ``m`` members and ``r`` the truth's own error:

            bias = <e>      rmse = sqrt(<e^2>)      spread = sqrt(<s^2>)
            spread_skill = sqrt(<(1 + 1/m) s^2 + r^2>) / rmse

        Parameters
        ----------
        total : callable
            Sums an array over the dimensions that the scores do not keep.
        probability : float
            That of the central interval whose coverage is scored.
        """
        miss = -departure(self.truth, self.mean)
        known = abs(miss) < np.inf
        average = self._average(total, known)
        scores = {"rmse": average(miss**2) ** 0.5, "bias": average(miss)}
        if self.normal is not None:
            scores["correlation"] = self.correlation(total)
        if self.spread is not None:
            scores |= self._calibration(average, miss, scores["rmse"], probability)
        return scores | {"count": total(known).astype(int)}

    def _average(self, total: Total, known: xr.DataArray) -> Total:
        """A function that takes the weighted mean over the cells that are ``known``."""
        weight = total(known * self.weights)
        weight = weight.where(weight > 0)
        return lambda values: total(values.where(known, 0.0) * self.weights) / weight

    def correlation(self, total: Total) -> xr.DataArray:
        """The centred correlation of the anomalies from ``normal``."""
        assert self.normal is not None
        known = (abs(self.mean - self.truth) < np.inf) & self.normal.notnull()
        average = self._average(total, known)
        a, b = self.mean - self.normal, self.truth - self.normal
        if self.turn:
            a, b = nearest(a, 0.0, self.turn), nearest(b, 0.0, self.turn)
        mean_a, mean_b, aa, bb, ab = map(average, (a, b, a * a, b * b, a * b))
        variances = (aa - mean_a**2) * (bb - mean_b**2)
        # A forecast of the normals has anomalies of rounding alone, and no correlation.
        rounding = 1e-14 * average(self.truth**2)
        defined = (aa - mean_a**2 > 1e-12 * aa + rounding) & (
            bb - mean_b**2 > 1e-12 * bb + rounding
        )
        return ((ab - mean_a * mean_b) / np.sqrt(variances.where(defined))).clip(-1, 1)

    def _bounds(self) -> list[xr.DataArray]:
        """The least and the greatest of the truth where it piles up there, as rain does; or NaN."""
        truth = xr.DataArray(self.truth.variable)
        ends = truth.fillna(np.inf).min(), truth.fillna(-np.inf).max()
        # A judgement: fewer may be rounding, and would hardly show in a histogram.
        least = (0.02 * truth.count()).clip(min=10)
        return [end.where((truth == end).sum() >= least) for end in ends]

    def _calibration(
        self,
        average: Total,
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
        if self.error is None or not self.truth.size:
            shares = self._by_member(_formulas.rank_shares, sizes={"rank": ranks})
        else:
            noise = self.error, *self._bounds()
            shares = self._by_member(_formulas.bounded_rank_shares, *noise, sizes={"rank": ranks})
        both = self._by_member(_formulas.crps, sizes={"fair": 2})
        return scores | {
            "crps": average(both.isel(fair=0)),
            "fair_crps": average(both.isel(fair=1)),
            "rank_histogram": average(shares).assign_coords(rank=np.arange(ranks)),
        }

    def _by_member(
        self,
        function: Callable[..., np.ndarray],
        *more: xr.DataArray,
        sizes: dict[Hashable, int] | None = None,
        **options: float,
    ) -> xr.DataArray:
        """``function(members, truth, *more)``, with the members of each cell side by side.

        ``sizes`` are those of the dimensions that it adds.
        """
        assert self.members is not None
        members = self.members.chunk(member=-1) if self.members.chunks else self.members
        sizes = sizes or {}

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
