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

    def scores(
        self, total: Callable[[xr.DataArray], xr.DataArray], probability: float
    ) -> dict[str, xr.DataArray]:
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
        if self.turn:
            a, b = nearest(a, 0.0, self.turn), nearest(b, 0.0, self.turn)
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
