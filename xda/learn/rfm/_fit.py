"""Fitting a random feature map: its arguments, and the search for its ridge and noise."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr

from xda._checks import Seed, generator, integer, number, warn
from xda._progress import bar
from xda.backend._arrays import Array, namespace, to_host
from xda.backend._threads import available, serial_blas
from xda.learn._ridge import RidgeFactor
from xda.learn._training_record import Rows, TrainingRecord
from xda.learn.features._map import FeatureMap, Unit
from xda.learn.features._sampling import hit_and_run
from xda.learn.rfm._grid import Scales, axes_of, cut
from xda.learn.rfm._model import RandomFeatureMap
from xda.learn.rfm._training import Sampler, factor_task
from xda.learn.rfm._validation import Score, Trial

_FEWEST_PAIRS = 10
_HELD_OUT = 0.1  # of the pairs, from the end of the record
_NOISES = (0.0, 1e-4, 1e-3, 1e-2, 1e-1)
_PATIENCE = 1e4  # how far above the best ridge the search goes on
_WIDEST_IN_PARALLEL = 4096  # beyond it, a factor for each thread takes too much memory


@dataclass(frozen=True)
class _Layer:
    """A unit whose outer weights are still open, on top of the units in ``base``."""

    base: FeatureMap
    inner: np.ndarray
    bias: np.ndarray
    noise: float
    trained: RidgeFactor
    held: RidgeFactor

    def closed(self, outer: Array) -> FeatureMap:
        # In the order that a stored model comes back in, so that both round alike.
        return self.base.deeper(Unit(self.inner, self.bias, np.ascontiguousarray(to_host(outer))))


@dataclass(frozen=True)
class _Choice:
    layer: _Layer
    ridge: float
    score: Score


@dataclass(frozen=True)
class _Fit:
    """One record, split into pairs to train on and pairs that are held out."""

    rows: Rows
    starts: list[np.ndarray]
    scales: Scales
    trial: Trial
    width: int
    seed: int
    workers: int
    progress: bool | None

    def layer(self, base: FeatureMap, noise: float, *, held: bool = True) -> _Layer:
        """Draw the next unit's features, and factor them in one pass over the record."""
        depth, varies = len(base.units), self.scales.upper > self.scales.lower
        lower, upper = _box(base, self.scales)
        inner, bias = hit_and_run(lower, upper, self.width, generator(self.seed + depth))
        inner[upper == lower] = 0.0  # nothing can be learned of an input that never changed
        pairs, patches = sum(map(len, self.starts)), len(base.patches.reads)
        share = min(1.0, max(100_000, 50 * self.width, pairs) / (pairs * patches))
        sampler = Sampler(base, share, noise * varies, self.seed)
        parts = self.starts if held else self.starts[:1]
        tasks = dask.delayed([factor_task(self.rows, s, sampler, inner, bias) for s in parts])
        factors = self.rows.compute(tasks, f"fitting unit {depth + 1}", self.progress, self.workers)
        return _Layer(base, inner, bias, noise, factors[0], factors[-1])

    def search(self, base: FeatureMap, ridge: float | None, noise: float | None) -> _Choice:
        """The best first unit. Noise is raised only while stability costs accuracy."""
        best: _Choice | None = None
        for level in _NOISES if noise is None else [noise]:
            choices = list(self._rising(self.layer(base, level), ridge))
            best = min([best or choices[0], *choices], key=lambda choice: choice.score.rank)
            if best.score.bounded and best.score.errors[0] <= 10 * choices[0].score.errors[0]:
                break
        assert best is not None
        return best

    def _rising(self, layer: _Layer, ridge: float | None) -> Iterator[_Choice]:
        """Scored ridges, until they have long stopped improving."""
        ridges = _ridges(layer) if ridge is None else [(ridge, layer.trained.solve(ridge))]
        lead, leader = (True, np.inf), np.inf
        for value, outer in bar(ridges, "validating", self.progress):
            score = self.trial.score(layer.closed(outer), rival=lead)
            yield _Choice(layer, value, score)
            if score.bounded and score.rank < lead:
                lead, leader = score.rank, value
            elif value > 0.99 * _PATIENCE * leader:
                return

    def deepen(self, first: _Choice, depth: int) -> _Choice:
        """``first`` with more units, which share its ridge and noise."""
        if depth == 1:
            return first
        layer, ridge = first.layer, first.ridge
        for unit in range(2, depth + 1):
            base = layer.closed(layer.trained.solve(ridge))
            layer = self.layer(base, layer.noise, held=unit == depth)
        return _Choice(layer, ridge, self.trial.score(layer.closed(layer.trained.solve(ridge))))


def _ridges(layer: _Layer) -> Iterator[tuple[float, Array]]:
    """Rising ridges with their weights, from the largest that is as good as any for one step.

    A smaller one is neither more accurate nor more stable, and is not worth a forecast.
    """
    ladder = [10.0**power for power in range(-26, 7, 1 if layer.bias.size <= 1024 else 2)]
    xp, solve = namespace(layer.held.triangle), functools.cache(layer.trained.solve)
    least, first = np.inf, 0
    for index, ridge in enumerate(ladder):
        error = float(xp.sum(layer.held.squared_error(solve(ridge))))
        least = min(least, error)
        if error <= 1.02 * least:
            first = index
        elif xp.sum(layer.trained.squared_error(solve(ridge))) / layer.trained.rows > (
            2 * least / layer.held.rows
        ):
            break  # even the training error, which can only rise, is now too large
    return ((ridge, solve(ridge)) for ridge in ladder[first:])


def _box(base: FeatureMap, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """The range of each input of the next unit."""
    patches, corners = base.patches, []
    for bound, extreme in ((scales.lower, np.min), (scales.upper, np.max)):
        window = ((bound - scales.mean) / scales.scale)[patches.reads[0]]
        estimate = [window[patches.centre]] if base.units else []
        columns = [*[window] * len(base.lags), extreme(patches.place, axis=0), *estimate]
        corners.append(np.concatenate(columns))
    return corners[0], corners[1]


def _lags(delays: int | Iterable[int]) -> tuple[int, ...]:
    if isinstance(delays, Iterable) and not isinstance(delays, str):
        return (0, *sorted({integer(delay, "Each of delays") for delay in delays}))
    return tuple(range(integer(delays, "delays", minimum=0) + 1))


def _auto_or_number(value: float | str, name: str) -> float | None:
    if not isinstance(value, str):
        return number(value, name, minimum=0)
    if value != "auto":
        raise ValueError(f"{name} must be 'auto' or a number, not {value!r}.")
    return None


def _split(series: TrainingRecord, deepest: int) -> list[np.ndarray]:
    """The first rows of the pairs to train on, and of those to hold out."""
    starts = series.starts(before=deepest)
    if starts.size < _FEWEST_PAIRS:
        history = f" and {deepest} times before them for the delays" if deepest else ""
        raise ValueError(
            f"The record is too short: it has {starts.size} pairs of complete states one step "
            f"apart{history}, and a fit needs at least {_FEWEST_PAIRS}. Give more times, or "
            "fill the gaps."
        )
    return np.split(starts, [-max(2, round(_HELD_OUT * starts.size))])


def _default_width(base: FeatureMap, pairs: int) -> int:
    """More for more inputs, but no more than the examples can determine."""
    patches, reads = base.patches.reads.shape
    return max(32, min(512 if reads * len(base.lags) <= 6 else 2048, pairs * patches // 4))


def fit(
    ds: xr.Dataset,
    width: int | None,
    depth: int,
    skip: bool,
    local: Mapping[Hashable, tuple[int, int]] | None,
    delays: int | Iterable[int],
    ridge: float | str,
    noise: float | str,
    member_dim: Hashable | None,
    seed: Seed,
    progress: bool | None,
) -> RandomFeatureMap:
    """See ``ds.rfm.fit``."""
    width = None if width is None else integer(width, "width")
    depth, lags, rng = integer(depth, "depth"), _lags(delays), generator(seed)
    fixed = _auto_or_number(ridge, "ridge"), _auto_or_number(noise, "noise")
    if not isinstance(skip, bool | np.bool_):
        raise TypeError(f"skip must be True or False, not {skip!r:.40}.")
    series = TrainingRecord.of(ds, member_dim, progress)
    patches, scales = cut(series, axes_of(series.layout, local))
    base = FeatureMap(patches, scales.mean, scales.scale, lags, bool(skip))
    starts = _split(series, lags[-1])
    width = width or _default_width(base, starts[0].size)
    trial = Trial.of(series.rows, starts[1], base, scales)

    # Leaves on threads of their own are faster than a threaded BLAS, and round alike everywhere.
    parallel = width <= _WIDEST_IN_PARALLEL
    workers, draws = available() if parallel else 1, int(rng.integers(2**62))
    work = _Fit(series.rows, starts, scales, trial, width, draws, workers, progress)
    with serial_blas() if parallel else nullcontext():
        best = work.deepen(work.search(base, *fixed), depth)
        layer = best.layer
        final = layer.closed(layer.trained.merge(layer.held).solve(best.ridge))
    if not best.score.bounded:
        warn(
            "The fitted map diverges on held-out times. Give it more data, a larger ridge or "
            "more noise, or leave both at 'auto'."
        )
    return RandomFeatureMap(
        series.layout, series.step, final, scales.limits, best.ridge, layer.noise, best.score
    )


def fit_bare(
    ds: xr.Dataset,
    *,
    width: int | None = None,
    local: Mapping[Hashable, tuple[int, int]] | None = None,
    ridge: float | str = "auto",
    noise: float | str = "auto",
    member_dim: Hashable | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> RandomFeatureMap:
    """A map of ``ds`` as it is, for other fits: no calendar, model noise, verdict or delays."""
    return fit(ds, width, 1, True, local, 0, ridge, noise, member_dim, seed, progress)
