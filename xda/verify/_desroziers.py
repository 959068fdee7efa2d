"""The bias, error and error correlation of observations, from a filter's kept departures.

Let the filter assume the covariances ``B`` and ``R``, where the true ones are ``alpha B`` and
``beta R``. An observation with the stated error variance ``r`` has the departure ``d`` from the
prior and the residual ``e`` from the analysis, whose variances there are ``b`` and ``a``. With
``g = b / (b + r)`` and ``k = a / r``, on average

    d^2 / (b + r) = alpha g + beta (1 - g)          chi-squared
    d e / r       = alpha k + beta (1 - k)          Desroziers et al. (2005)

The usual estimate takes the second line for ``beta``. That is right only if ``alpha = beta``, and
otherwise takes many runs to converge. Here both lines are solved for both factors. They differ,
with ``k < g``, wherever neighbouring observations share an error of the prior.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xda.filters._kept_departures import PREFIX, kept_departures
from xda.state._coords import degrees, find, is_vertical, meaning, unit_vectors
from xda.state._neighbours import EARTH_RADIUS

# All are judgements, tried on other seeds than those of benchmarks/obs_error_skill.py.
_FEWEST = 50  # observations, or pairs of them, from which anything is estimated
_INEXACT = 0.02  # share of g by which localization and interpolation may break the two equations
_RESOLVED = 0.2  # the largest relative standard error of beta at which both are solved
_CORRELATED = 0.15  # between neighbours, beyond what a wrong spread explains
_WRONG = 1.4  # the factor on the stated error from which the verdict names it

_COLUMNS = {
    "bias": "mean of observation minus prior",
    "error": "estimated standard deviation of the observation error",
    "stated_error": "root mean square of the errors that the filter was given",
    "correlation": "correlation between the errors of neighbours, where they look correlated",
}


class ErrorEstimate(NamedTuple):
    """What the departures of one observed variable say. The first four are ``_COLUMNS``.

    Attributes
    ----------
    resolved : bool
        Whether the error could be told from the spread, and so does not rest on that being right.
    by_chance : bool
        Whether the stated error lies within two standard errors of the estimate.
    length : str
        For correlated errors, their length as ``obs_correlation=`` takes it.
    """

    bias: float
    error: float
    stated_error: float
    correlation: float
    resolved: bool
    by_chance: bool
    length: str
    units: str


def _factors(
    d: np.ndarray, e: np.ndarray, b: np.ndarray, k: np.ndarray
) -> tuple[float, float] | None:
    """``alpha`` and ``beta``, or None if the data cannot tell them apart. ``r`` is 1 in all."""
    g, gap = float(np.mean(b / (b + 1))), d**2 / (b + 1) - d * e
    one_pass, influence = float(np.mean(d * e)), float(k.mean())
    if not g > influence or np.allclose(d, e):  # unknown, or the variable was not analysed
        return None
    excess = max(gap.mean() / (g - influence), -one_pass / (1 - influence))  # alpha - beta
    beta = one_pass - influence * excess
    doubt = math.hypot(gap.std() / gap.size**0.5, _INEXACT * g * one_pass)
    return (beta + excess, beta) if influence * doubt / (g - influence) < _RESOLVED * beta else None


def _places(rows: xr.Dataset, ds: xr.Dataset) -> tuple[list[Hashable], np.ndarray]:
    """The coordinates of the horizontal, and the ``(rows, columns)`` of places in its units."""
    lat, lon = find(rows, "lat"), find(rows, "lon")
    if lat is not None and lon is not None:
        return [lat, lon], EARTH_RADIUS * unit_vectors(degrees(rows[lat]), degrees(rows[lon]))
    names = [
        name
        for name, coord in rows.coords.items()
        if name in ds.coords and coord.dtype.kind in "iuf" and not meaning(name, coord.attrs)
    ]
    return names, np.column_stack([np.zeros(rows.sizes["obs"]), *(rows[n].values for n in names)])


def _neighbours(rows: xr.Dataset, ds: xr.Dataset) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each axis: how a length along it is written, pairs ``(2, n)`` of rows, their distances.

    Both of a pair belong to one analysis. They are the nearest in the horizontal, or follow each
    other at one place, as levels and channels do.
    """
    (names, places), count = _places(rows, ds), rows.sizes["obs"]
    slot = pd.factorize(rows["analysis_time"].values)[0] if "analysis_time" in rows.coords else 0
    table = pd.DataFrame(places := np.nan_to_num(places)).assign(slot=slot)
    profile = table.groupby(list(table.columns)).ngroup().to_numpy()
    level = pd.Series(profile).groupby(profile).cumcount().to_numpy()
    # One more column keeps other analyses and other levels out of reach.
    far = 2 * np.ptp(places, axis=0).sum() + 1
    points = np.c_[places, far * (level * (np.max(slot) + 1) + slot)]
    distance, nearest = (each[:, 1] for each in KDTree(points).query(points, 2))
    own = np.arange(count)
    once = (distance < far) & ((nearest[nearest] != own) | (own < nearest))
    yield "{:g}", np.array([own, nearest])[:, once], distance[once]
    others = [name for name in rows.coords if name not in (*names, "analysis_time")]
    for name in sorted(others, key=lambda name: not is_vertical(rows[name])) * bool(level.any()):
        values, form = rows[name].values, "{:g}"
        if values.dtype.kind == "M":
            values, form = (values - values[0]) / np.timedelta64(1, "s"), "'{:.0f}s'"
        if values.dtype.kind in "iuf" and not str(name).endswith("_label"):
            order = np.lexsort((values, profile))
            gaps = np.diff(values[order].astype(float))
            paired = (np.diff(profile[order]) == 0) & (gaps > 0)
            pairs = np.array([order[:-1], order[1:]])[:, paired]
            yield "{{" + f"{name!r}: {form}" + "}}", pairs, gaps[paired]


def _correlation(
    rows: xr.Dataset, ds: xr.Dataset, d: np.ndarray, e: np.ndarray, explained: float
) -> tuple[float, str]:
    """That of neighbours along the first axis on which it exceeds ``explained``, and its length.

    The mean of ``d_i e_j`` estimates the covariance of the errors of observations ``i`` and ``j``.
    """
    for form, pairs, distance in _neighbours(rows, ds):
        if distance.size < _FEWEST:
            continue
        close = distance <= 1.001 * np.median(distance)
        i, j = pairs[:, close]
        products = (d[i] * e[j] + d[j] * e[i]) / (2 * np.mean(d * e))
        found = min(float(products.mean()), 0.99)
        if found - explained > max(_CORRELATED, 4 * products.std() / products.size**0.5):
            return found, form.format(float(f"{-distance[close].mean() / math.log(found):.2g}"))
    return math.nan, ""


def _estimate(rows: xr.Dataset, ds: xr.Dataset, cycled: bool) -> ErrorEstimate:
    """That from the used ``rows`` of one variable."""
    stated, departure, residual = (rows[key].values for key in ("error", "departure", "residual"))
    d, e = ((each - each.mean()) / stated for each in (departure, residual))
    b, k = ((rows[key].values / stated) ** 2 for key in ("spread", "analysis_spread"))
    one_pass, g = float(np.mean(d * e)), float(np.mean(b / (b + 1)))
    # A cycled spread scales with the stated error, so alpha = beta. A given prior has alpha = 1,
    # which is also where repeating Desroziers' estimate would end.
    trusting = (float(np.mean(d**2 / (b + 1))) - g) / (1 - g)
    in_one_pass = (cycled and not np.allclose(d, e)) or trusting <= 0
    assumed, terms = (one_pass, d * e) if in_one_pass else (trusting, d**2 / (b + 1) / (1 - g))
    factors = _factors(d, e, b, k)
    # A prior whose error exceeds its spread leaves up to (alpha - beta) k in d_i e_j too.
    alpha, beta = factors or (2 * max(1.0, assumed), assumed)
    influence = g if np.isnan(k).any() else float(k.mean())
    correlation, length = math.nan, ""
    # The rows of forecasts from several starts do not say which belong to one analysis.
    if one_pass > 0 and ("analysis_time" in rows.coords or "init" not in rows.coords):
        explained = max(alpha - beta, 0.0) * influence / one_pass
        correlation, length = _correlation(rows, ds, d, e, explained)
    if length:  # the equations take the shared part of the errors for the prior's
        beta = max(beta, assumed)
    rms, name = float(np.sqrt(np.mean(stated**2))), rows["variable"].values[0]
    units = str((ds[name] if name in ds else rows["error"]).attrs.get("units", ""))
    error = rms * beta**0.5 if beta > 0 else math.nan
    resolved = factors is not None and not length
    chance = factors is None and abs(beta - 1) < 2 * terms.std() / terms.size**0.5
    return ErrorEstimate(departure.mean(), error, rms, correlation, resolved, chance, length, units)


def _finding(name: str, found: ErrorEstimate) -> tuple[str | None, str]:
    """A verdict if the stated error is clearly wrong, and the estimate in words."""
    factor, units = (
        found.error / found.stated_error,
        f" {found.units}" * (found.units not in ("", "1")),
    )
    text = f"Observations of {name!r} have a bias of {found.bias:+.3g}{units} against the prior"
    if math.isnan(factor):
        return None, f"{text}. The analysis follows them too closely to show their error."
    text += f", and an error of {found.error:.3g}{units} where {found.stated_error:.3g} was stated."
    off = not 1 / 1.1 < factor < 1.1
    if off and found.by_chance:
        text, off = f"{text} With so few observations, that can be chance.", False
    if off:
        text += f" Multiply their obs_error by {factor:.2g}."
    if found.length:
        text += (
            f" Their errors look correlated, by {found.correlation:.2f} between neighbours. Unless "
            f"the run had it, try obs_correlation={{{name!r}: {found.length}}}, or thin them. The "
            "prior hides a part of such errors, so their size and length may be greater."
        )
    elif off and not found.resolved:
        text += " These departures cannot tell that from a wrong spread, so run and ask again."
    if not found.resolved or 1 / _WRONG < factor < _WRONG:
        return None, text
    return "obs_error too small" if factor > 1 else "obs_error too large", text


def observation_errors(
    ds: xr.Dataset, cycled: bool, diverged: bool
) -> tuple[xr.Dataset | None, list[tuple[str | None, str]]]:
    """The ``_COLUMNS`` by observed variable, and what to say; nothing without kept departures.

    The first fifth of a ``cycled`` run is left out, as spin-up. In one that seems to have
    ``diverged``, the estimates come with a caution.
    """
    if f"{PREFIX}value" not in ds.variables:
        return None, []
    rows = kept_departures(ds)
    wanted = rows["used"].values & np.isfinite(rows["residual"].values)
    if cycled and "analysis_time" in rows.coords:
        slot, times = pd.factorize(rows["analysis_time"].values, sort=True)
        wanted &= slot >= times.size // 5
    found = {}
    for name in pd.unique(rows["variable"].values):
        if (own := wanted & (rows["variable"].values == name)).sum() >= _FEWEST:
            found[name] = _estimate(rows.isel(obs=own), ds, cycled)
    columns = {
        key: ("variable", [getattr(each, key) for each in found.values()], {"long_name": about})
        for key, about in _COLUMNS.items()
    }
    table = xr.Dataset(columns, {"variable": list(found)})
    caution = (
        "Biased observations with too small an obs_error look like divergence too. What follows "
        "holds only in that case, since a lost truth counts as their error."
    )
    findings = [_finding(name, each) for name, each in found.items()]
    return table, [(None, caution), *findings] if diverged and findings else findings
