"""Filling scattered gaps, where too few states are complete to learn from those alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import svds

from xda._warnings import DataWarning, warn
from xda.backend._arrays import like
from xda.learn._training_record import TrainingRecord

_PLENTY = 200  # complete examples for each input of the map
_PATTERNS, _ROUNDS = 40, 3  # the most patterns of the errors, and refits; judgements


def usable(series: TrainingRecord, counts: np.ndarray, reads: np.ndarray) -> TrainingRecord:
    """``series`` with its partly missing states filled, unless it can do without them.

    ``counts`` number the step of each row, and ``reads`` is ``(patches, inputs)``.
    """
    if not (partly := np.count_nonzero(series.seen & ~series.complete)):
        return series
    follows = np.r_[False, (np.diff(counts) == 1) & series.seen[:-1]] & series.seen
    complete, rows, layout = series.starts().size, series.rows, series.layout
    worst = layout.describe(int(series.moments.count.argmin()))
    if complete >= min(0.8 * follows.sum(), max(_PLENTY * reads.shape[1] / len(reads), _PLENTY)):
        series.warn_of_gaps()
        return series
    values, moments = series.columns(np.arange(layout.size)), series.moments
    warn(
        f"{np.isnan(values[series.seen]).mean():.1%} of the values are missing, in {partly} of "
        f"{len(rows)} states; {worst} is missing most often. They are estimated from the times "
        "before and from the values that are there. If many are missing, try ds.rfm.rafda.",
        DataWarning,
    )
    scale = np.where(moments.upper > moments.lower, np.sqrt(moments.variance), 1.0)
    anomalies = (values - moments.mean) / scale
    anomalies[series.seen] = filled(anomalies[series.seen], follows[series.seen])
    values = np.where(np.isnan(values), moments.mean + scale * anomalies, values)
    dims = [dim for dim in (rows.member, rows.time) if dim is not None]
    values = like(values.reshape(*(rows.ds.sizes[dim] for dim in dims), -1), rows.like)
    fields = layout.unpack(values, dims)
    first, last = series.seen & ~follows, series.seen & ~np.roll(follows, -1)
    return replace(
        series,
        rows=replace(rows, ds=fields.drop_vars(list(fields.coords))),
        runs=np.c_[np.flatnonzero(first), np.flatnonzero(last) + 1],
        complete=series.seen,
    )


def filled(values: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Standardized ``values (times, size)`` without NaN. ``follows`` is False after a break.

    Each cell is forecast from its own last two values, and corrected by the patterns in the
    errors of such forecasts elsewhere. Later times have no say: a map would learn to read them
    from the filled values, and would seem to have skill that it lacks.
    """
    present = ~np.isnan(values)
    weights = _autoregression(values, follows)
    patterns, rest = np.zeros((0, values.shape[1])), np.ones(values.shape[1])
    for done in range(_ROUNDS + 1):
        result, errors, past = np.empty_like(values), np.empty_like(values), np.zeros_like(weights)
        for t, here in enumerate(present):
            guess = np.sum(weights * past, axis=0) * follows[t]
            errors[t] = values[t] - guess
            if not here.all():
                seen = patterns[:, here] / rest[here]
                precision = np.eye(len(patterns)) + seen @ patterns[:, here].T
                loads = np.linalg.solve(precision, seen @ errors[t, here])
                errors[t, ~here] = loads @ patterns[:, ~here]
            result[t] = guess + errors[t]
            past = np.stack([result[t], past[0] if follows[t] else result[t]])
        if done < _ROUNDS:
            patterns, rest = _patterns(errors[follows], present[follows])
    return result


def _autoregression(values: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """``(2, size)``: each cell's weights of its last two values, kept to those that decay."""
    windows = np.stack([values[1:-1], values[:-2], values[2:]], axis=-1)[
        follows[1:-1] & follows[2:]
    ]
    windows = np.where(np.isnan(windows).any(axis=-1, keepdims=True), 0.0, windows)
    gram = np.einsum("tci,tcj->cij", windows, windows)
    among = gram[:, :2, :2] + 1e-3 * np.eye(2)
    last, before = np.linalg.solve(among, gram[:, :2, 2:])[..., 0].T
    before = before.clip(-0.99, 0.99)
    return np.stack([last.clip(before - 1, 1 - before), before])


def _patterns(errors: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of ``errors`` as ``patterns.T @ patterns + diag(rest)``."""
    variance = np.sum(errors**2 * present, axis=0) / np.maximum(present.sum(axis=0), 1) + 1e-12
    count = min(_PATTERNS, min(errors.shape) // 2)
    if not (count and errors.any()):
        return np.zeros((0, errors.shape[1])), variance
    _, singular, vt = svds(errors, count, v0=np.ones(min(errors.shape)), tol=1e-3)
    patterns = singular[:, None] * vt / np.sqrt(len(errors))
    return patterns, np.maximum(variance - np.sum(patterns**2, axis=0), 0.05 * variance)
