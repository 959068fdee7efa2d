"""The deviation, the length and the observation error, from the departures.

Departures are Gaussian with the covariance ``std**2 C(length) + scale**2 R``. In the eigenvectors
of ``R^-1/2 C R^-1/2`` that is diagonal, so only the length needs a new matrix. At each length the
two variances are those of greatest likelihood (Dee 1995). The length is the one at which the other
departures best predict each one (Rasmussen and Williams 2006, section 5.4.2): real errors have
many scales, and the likelihood would favour a long one at the cost of the analysis.
With a length along the altitude of the ground too, the two criteria are added. That was steadier
than either on the stations of benchmarks/mountain_stations.py in Colorado.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from xda._warnings import DataWarning, warn
from xda.filters.oi._solver import ObsSystem

# These are judgements. The groups bound the cost: each takes an eigendecomposition for each length.
_FEWEST = 20  # departures
_GROUP, _GROUPS = 320, 8  # the most departures in a group, and the most groups
_RANGE = 14.0  # of the logarithm of a variance, to either side of the departures' own
_SIGNIFICANT = 4.0  # twice the gain in log-density over no correlation at all
_HEIGHT = 800.0  # m. Lengths in height lie within a factor of 4; less would isolate stations.
#: In m, the length along the ground's altitude before it is estimated, at which it has no effect.
FLAT = 1e9


class Unknowns(NamedTuple):
    """What to estimate. ``columns`` marks those of the points that the length divides, if any.

    With ``height``, their last column but one is the altitude over ``FLAT``.
    """

    std: bool
    error: bool
    columns: np.ndarray | None
    height: bool = False


class Factors(NamedTuple):
    """By how much the deviation, the errors and the length of the departures should grow.

    ``height`` is no factor, but the length in m along the altitude.
    """

    std: float = 1.0
    error: float = 1.0
    length: float = 1.0
    height: float = math.inf


def estimate(name: Hashable, analyses: Sequence[ObsSystem], unknowns: Unknowns) -> Factors:
    """The factors for the departures of the variable ``name`` in several ``analyses``."""
    if (count := sum(each.size for each in analyses)) < _FEWEST:
        raise ValueError(
            f"{count} usable observations of {name!r} are too few to estimate the covariance "
            f"from, which takes {_FEWEST}. Pass std=, length_scale= and obs_error=."
        )
    groups = _groups(analyses)
    if unknowns.columns is None:
        cost, factors = _at_length(groups, unknowns, 1.0)
    else:
        cost, factors = _best_length(name, groups, unknowns)
    if unknowns.height:
        factors = _best_height(groups, unknowns, cost, factors)
    signal = np.concatenate(
        [g.footprints.variances() / g.innovations.error**2 for g in groups]
    ).mean()
    if unknowns.std and signal * (factors.std / factors.error) ** 2 < 1e-3:
        warn(
            f"The observation error explains all of the departures of {name!r}, so the estimated "
            "std is nearly 0 and the analysis nearly the background. Check obs_error, or pass "
            "std=.",
            DataWarning,
        )
    return factors


def _groups(analyses: Sequence[ObsSystem]) -> list[ObsSystem]:
    """Groups of departures that are taken as independent of each other, which bounds the cost.

    Close groups show the short distances, and a scattered one the long.
    """
    rng, found = np.random.default_rng(0), []
    for each in analyses:
        if count := each.size:
            found += [(each, rows) for rows in _close(each.footprints.boxes()[0], np.arange(count))]
    wanted = _GROUPS * _GROUP / np.mean([rows.size for _, rows in found])
    chosen = [found[i] for i in rng.permutation(len(found))[: min(math.ceil(wanted), 200)]]
    for each in {id(each): each for each, _ in chosen[:2]}.values():
        if each.size > 4 * _GROUP:
            chosen.append((each, rng.choice(each.size, _GROUP, replace=False)))
    return [each.subset(rows) for each, rows in chosen]


def _close(points: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """``rows`` halved along their widest extent until the parts are small enough."""
    if rows.size <= _GROUP:
        yield rows
        return
    own = points[rows]
    layered = np.ptp(own[:, -1]) > 0  # independent layers part first, whatever the units
    order = np.argsort(own[:, -1 if layered else np.ptp(own, axis=0).argmax()], kind="stable")
    for half in np.array_split(rows[order], 2):
        yield from _close(points, half)


def _best_length(
    name: Hashable, groups: list[ObsSystem], unknowns: Unknowns
) -> tuple[float, Factors]:
    spans = [np.ptp(group.footprints.nodes[:, unknowns.columns], axis=0) for group in groups]
    widths = [width for span in spans if (width := float(np.linalg.norm(span)))]
    if not widths or all(group.size == 1 for group in groups):
        raise ValueError(
            f"The observations of {name!r} lie at one place at a time, and say nothing about "
            "length_scale. Pass it."
        )
    tried: dict[float, tuple[float, Factors]] = {}

    def cost(logarithm: float) -> float:
        tried[logarithm] = _at_length(groups, unknowns, math.exp(logarithm))
        return tried[logarithm][0]

    # There may be a best length for each scale in the field, so look at all before refining.
    low, high = math.log(min(widths) / 500), math.log(2 * max(widths))
    steps = np.linspace(low, high, math.ceil(high - low) + 1).tolist()
    best = int(np.argmin([cost(step) for step in steps]))
    bounds = steps[max(best - 1, 0)], steps[min(best + 1, len(steps) - 1)]
    minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 0.03})
    least, factors = min(tried.values())
    if tried[steps[0]][0] - least < _SIGNIFICANT:
        warn(
            f"The departures of {name!r} show no correlation from place to place, so the "
            f"estimated length_scale of {factors.length:.3g} means little. Pass one.",
            DataWarning,
        )
    return least, factors


def _best_height(
    groups: list[ObsSystem], unknowns: Unknowns, cost: float, flat: Factors
) -> Factors:
    """Those with a length in height, if it does clearly better than ``flat`` at its ``cost``."""

    @cache
    def tried(across: int, up: int) -> tuple[float, Factors]:
        return _at_length(groups, unknowns, flat.length * 1.4**across, _HEIGHT * 2.0**up)

    # Go downhill in steps. What height explains no longer calls for a short horizontal length.
    steps = [(0, 0), (0, 1), (0, -1), *[(1, 0), (-1, 0)] * (unknowns.columns is not None)]
    here, last = (0, 0), None
    while here != last:
        around = [(here[0] + across, here[1] + up) for across, up in steps]
        allowed = [(across, up) for across, up in around if abs(across) <= 4 and abs(up) <= 2]
        here, last = min(allowed, key=lambda each: tried(*each)[0]), here
    least, factors = tried(*here)
    return factors if cost - least > 2 * _SIGNIFICANT else flat  # the cost counts all twice


def _at_length(
    groups: list[ObsSystem], unknowns: Unknowns, length: float, height: float = math.inf
) -> tuple[float, Factors]:
    """Minus twice the log-density of each departure given the others, and the factors."""
    spectra = []
    for footprints, innovations in groups:
        error = innovations.error
        scales = np.ones(footprints.nodes.shape[1])
        if unknowns.columns is not None:
            scales[unknowns.columns] = length
        if unknowns.height:
            scales[-2] = height / FLAT
        footprints = replace(footprints, nodes=footprints.nodes / scales)
        (half,) = innovations.decorrelated(footprints.between() / np.outer(error, error))
        values, vectors = np.linalg.eigh(innovations.decorrelated(half.T)[0].T)
        spectra.append((np.maximum(values, 0), innovations.normalized() @ vectors, vectors))
    signal, amplitude = (np.concatenate([each[i] for each in spectra]) for i in (0, 1))
    variances, cost = _most_likely(signal, amplitude**2, unknowns), 0.0
    for signal, amplitude, vectors in spectra:
        inverse = 1 / (variances[0] * signal + variances[1])
        precision = vectors**2 @ inverse
        cost += np.sum((vectors @ (inverse * amplitude)) ** 2 / precision - np.log(precision))
        if unknowns.height:
            cost += np.sum(inverse * amplitude**2 - np.log(inverse))
    std, scale = np.sqrt(variances).tolist()
    return float(cost), Factors(std, scale, length, height)


def _most_likely(signal: np.ndarray, square: np.ndarray, unknowns: Unknowns) -> np.ndarray:
    """``a`` and ``b`` for values with these ``square`` and the variances ``a * signal + b``."""
    parts, free = np.stack([signal, np.ones_like(signal)]), np.array([unknowns.std, unknowns.error])
    if not free.any():
        return np.ones(2)

    def cost(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        shares = np.exp(logarithms)[:, None] * parts
        variance = shares.sum(axis=0)
        slope = shares @ ((1 - square / variance) / variance)
        return float(np.sum(np.log(variance) + square / variance)), slope

    whole = np.log(max(square.mean(), 1e-30) / np.maximum(parts.mean(axis=1), 1e-30))
    start = np.where(free, whole - math.log(2), 0.0)
    bounds = np.column_stack([start - _RANGE * free, start + _RANGE * free])
    return np.exp(minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds).x)
