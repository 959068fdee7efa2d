"""The valid prediction time: equation 15 of Mandal and Gottwald (2025)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xda.state._time import elapsed, kind
from xda.verify._pair import Pair


def valid_prediction_time(
    pairs: Mapping[Hashable, Pair],
    scales: Mapping[Hashable, xr.DataArray | float],
    times: xr.DataArray | None,
    by: Sequence[Hashable],
    threshold: float,
) -> dict[str, xr.DataArray]:
    """The last lead before the scaled error of all variables together reaches ``threshold``."""
    if times is None or times.ndim == 0:
        raise ValueError(
            "The valid prediction time needs a forecast along time, or a hindcast. "
            "Leave out threshold=, or pass the result of forecast or hindcast."
        )
    along = "lead" if "lead" in times.dims else times.dims[0]
    error = _scaled_error(pairs, scales, {*by, *times.dims})
    # A time with no truth neither ends a forecast nor counts for it.
    unbroken = (error >= threshold).cumsum([along]) == 0
    valid = _leads(times, along).where(unbroken & error.notnull(), 0.0).max([along])
    valid = valid.where(error.notnull().any([along]))
    if kind(times.values) != "numbers":
        valid = (valid * 1e6).round().astype("timedelta64[us]")
    about = f"time for which the scaled error stays below {threshold:g}"
    return {
        "valid_prediction_time": valid.assign_attrs(long_name=about),
        "valid_to_end": unbroken.all([along]).assign_attrs(
            long_name="whether the forecast or the truth ended before the threshold was reached"
        ),
    }


def _scaled_error(
    pairs: Mapping[Hashable, Pair],
    scales: Mapping[Hashable, xr.DataArray | float],
    kept: set[Hashable],
) -> xr.DataArray:
    """The root mean square of error over scale: infinite where the forecast has diverged."""
    squares = weights = xr.DataArray(0.0)
    for name, pair in pairs.items():
        scale, others = xr.DataArray(scales[name]), [d for d in pair.mean.dims if d not in kept]
        finite = abs(pair.mean) < np.inf
        # Cells that the forecast never had are land. Those that it loses have diverged.
        exists = finite.any([dim for dim in finite.dims if dim == "lead" or dim in kept])
        known = pair.truth.notnull() & (scale > 0) & exists
        ratio = (abs(pair.mean - pair.truth) / scale.where(scale > 0)).where(finite, np.inf)
        weight = pair.weights / pair.weights.mean()
        squares = squares + (ratio.clip(max=1e100).where(known, 0.0) ** 2 * weight).sum(others)
        weights = weights + (known * weight).sum(others)
    return (squares / weights.where(weights > 0)) ** 0.5


def _leads(times: xr.DataArray, along: Hashable) -> xr.DataArray:
    """The time since each forecast began, in seconds for dates."""
    times = times.transpose(..., along)
    rows = times.values.reshape(-1, times.sizes[along])
    origins = rows[:, 0]
    if along == "lead" and "init" in times.coords:
        origins = times["init"].broadcast_like(times.isel(lead=0)).values.ravel()
    leads = [elapsed(row, origin) for row, origin in zip(rows, origins, strict=True)]
    return xr.DataArray(np.reshape(leads, times.shape), dims=times.dims)
