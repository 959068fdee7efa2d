"""Fitting a random feature map: its arguments, and which kind of map the record supports."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xda._checks import Seed, generator, integer, number
from xda._warnings import SkillWarning, warn
from xda.backend._arrays import like, to_host
from xda.backend._threads import available, serial_blas
from xda.learn._noise import Noise
from xda.learn._prepared_record import PreparedRecord
from xda.learn._training_record import TrainingRecord
from xda.learn._validation import Validation
from xda.learn.features._map import FeatureMap
from xda.learn.rfm import _gaps, _history
from xda.learn.rfm._clean import CleanSearch
from xda.learn.rfm._grid import axes_of, cut
from xda.learn.rfm._layers import Fitted, Training
from xda.learn.rfm._model import RandomFeatureMap
from xda.learn.rfm._shrinking import ShrinkingSearch
from xda.learn.rfm._tuning import affordable_steps

Local = Mapping[Hashable, tuple[int, int]] | None

_FEWEST_PAIRS = 10
_HELD_OUT, _HELD_OUT_OF_SHORT = 0.1, 0.2  # of the pairs, from the end of the record
_SHORT, _ENOUGH_RESIDUALS = 5000, 500  # pairs, and examples
_LEAST_HORIZON = 24  # steps of the forecasts that the validation rests on
_START_VALUES = 2**17  # of all their starting states
_RESIDUALS, _RESIDUAL_VALUES = 4000, 2**19  # the most steps and values that the noise is fitted to
_WIDEST_IN_PARALLEL = 4096  # beyond it, a factor for each thread takes too much memory


@dataclass(frozen=True)
class MapOptions:
    """The arguments of ``ds.rfm.fit`` that shape the map. None leaves the choice to the fit."""

    width: int | None
    depth: int
    skip: bool
    local: Local
    lags: tuple[int, ...] | None
    ridge: float | None
    noise: float | None

    @classmethod
    def of(
        cls,
        width: int | None,
        depth: int,
        skip: bool,
        local: Local,
        delays: int | Iterable[int],
        ridge: float | str,
        noise: float | str,
    ) -> MapOptions:
        """The user's arguments, checked."""
        if not isinstance(skip, bool | np.bool_):
            raise TypeError(f"skip must be True or False, not {skip!r:.40}.")
        linear = isinstance(ridge, float) and ridge == math.inf and skip
        return cls(
            None if width is None else integer(width, "width"),
            integer(depth, "depth"),
            bool(skip),
            local,
            _lags(delays),
            math.inf if linear else _auto_or_number(ridge, "ridge"),
            _auto_or_number(noise, "noise"),
        )


def _lags(delays: int | Iterable[int]) -> tuple[int, ...] | None:
    if isinstance(delays, Iterable) and not isinstance(delays, str):
        return (0, *sorted({integer(delay, "Each of delays") for delay in delays}))
    return tuple(range(count + 1)) if (count := integer(delays, "delays", minimum=0)) else None


def _auto_or_number(value: float | str, name: str) -> float | None:
    if not isinstance(value, str):
        return number(value, name, minimum=0)
    if value != "auto":
        raise ValueError(f"{name} must be 'auto' or a number, not {value!r}.")
    return None


def _split(series: TrainingRecord, deepest: int, held: float) -> list[np.ndarray]:
    """The first rows of the pairs to train on, and of those to hold out."""
    starts = series.starts(before=deepest)
    if starts.size < _FEWEST_PAIRS:
        history = f" and {deepest} times before them for the delays" if deepest else ""
        raise ValueError(
            f"The record is too short: it has {starts.size} pairs of complete states one step "
            f"apart{history}, and a fit needs at least {_FEWEST_PAIRS}. Give more times, or "
            "fill the gaps."
        )
    return np.split(starts, [-max(2, round(held * starts.size))])


def _default_width(base: FeatureMap, pairs: int) -> int:
    """More for more inputs, but no more than the examples can determine."""
    patches, reads = base.patches.reads.shape
    return max(32, min(512 if reads * len(base.lags) <= 6 else 2048, pairs * patches // 4))


def _driving(prepared: PreparedRecord, rows: np.ndarray) -> np.ndarray:
    drivers = prepared.drivers(rows)
    return np.hstack([drivers.inputs, drivers.waves])


def _calendar(prepared: PreparedRecord, rows: np.ndarray) -> np.ndarray:
    return prepared.adjustment.calendar.terms(prepared.times[rows % len(prepared.times)])


def _clean(work: Training, base: FeatureMap, options: MapOptions) -> Fitted | None:
    """The paper's map, if the record is clean or the user has ruled out a linear map."""
    search = CleanSearch(work, base, options.ridge, options.noise)
    wanted = options.ridge != math.inf and (not options.skip or search.applies())
    return search.fit(options.depth) if wanted else None


def _shrunk(
    prepared: PreparedRecord,
    series: TrainingRecord,
    work: Training,
    base: FeatureMap,
    options: MapOptions,
) -> tuple[Training, Fitted]:
    """The map of a record that is not clean, and the split that it was fitted with."""
    free = options.lags is None and not options.local
    lags, waves = (
        _history.useful_lags(prepared, series) if free else base.lags,
        prepared.driver_columns[0],
    )
    length = work.trained.size * math.sqrt(len(base.patches.reads))  # patches are not independent
    share = _HELD_OUT if length > _SHORT else _HELD_OUT_OF_SHORT
    trained, held = _split(series, lags[-1], share)
    scales = work.scales.by_place(series.moments)
    work = replace(work, trained=trained, held=held, scales=scales)
    base = replace(base, mean=scales.mean, scale=scales.scale, lags=lags)
    base = replace(base, drivers=base.drivers + waves, waves=waves)
    search = ShrinkingSearch(work, base, free, options.ridge, options.noise)
    return work, search.fit(options.depth)


def _maps(
    prepared: PreparedRecord, options: MapOptions, seed: Seed, progress: bool | None
) -> Iterator[tuple[Training, Fitted]]:
    """The best map, and then the damped one in case the first is found to blow up."""
    draws, series = int(generator(seed).integers(2**62)), prepared.series
    patches, scales = cut(series, axes_of(series.layout, options.local))
    series = _gaps.usable(series, prepared.step_numbers, patches.reads)
    lags, inputs = options.lags or (0,), prepared.driver_columns[1]
    base = FeatureMap(patches, scales.mean, scales.scale, lags, options.skip, drivers=inputs)
    trained, held = _split(series, lags[-1], _HELD_OUT)
    width = options.width or _default_width(base, trained.size)
    # Leaves on threads of their own are faster than a threaded BLAS, and round alike everywhere.
    parallel = width <= _WIDEST_IN_PARALLEL
    workers = available() if parallel else 1
    columns = partial(_driving, prepared), partial(_calendar, prepared)
    work = Training(series.rows, trained, held, scales, *columns, width, draws, workers, progress)
    threads = serial_blas if parallel else nullcontext
    with threads():
        fitted = _clean(work, base, options)
    last = options.ridge is not None or not options.skip  # the user's choice stands
    if fitted and (fitted.bounded or last):
        yield work, fitted
    if not (fitted and last):
        with threads():
            shrunk = _shrunk(prepared, series, work, base, options)
        yield shrunk


def _model(
    prepared: PreparedRecord,
    options: MapOptions,
    work: Training,
    fitted: Fitted,
    feature_map: FeatureMap,
) -> RandomFeatureMap:
    unasked = options.lags is None and len(feature_map.lags) > 1
    return RandomFeatureMap(
        prepared.series.layout,
        prepared.series.step,
        feature_map,
        work.scales.limits,
        fitted.ridge,
        fitted.noise,
        _history.covariance(work, feature_map) if unasked else None,
    )


def _noise(prepared: PreparedRecord, work: Training, fitted: Fitted) -> Noise | None:
    """The noise in the errors of single steps: held-out ones, if there are enough of those."""
    clean = fitted.final.skip and not fitted.final.linear
    if prepared.stochastic is False or (clean and not prepared.stochastic):
        return None
    if fitted.final.linear:
        prepared = replace(
            prepared, stochastic=True
        )  # however small, its errors are not a clean map's
    feature_map, starts, factor = fitted.trial, work.held, 1.0
    if starts.size * len(feature_map.patches.reads) < _ENOUGH_RESIDUALS or not feature_map.units:
        feature_map, starts, factor = fitted.final, np.r_[work.trained, starts], fitted.optimism
    most = min(_RESIDUALS, _RESIDUAL_VALUES // feature_map.mean.size)
    most = max(32, min(most, affordable_steps(feature_map, work.width)))
    starts = starts[np.unique(np.linspace(0, starts.size - 1, most).astype(int))]
    states = work.rows.take(starts - np.array([*feature_map.lags, -1])[:, None])
    past = [states[i, ...] for i in range(len(feature_map.lags))]
    forecast = feature_map.on(states).step(past, like(work.driving(starts), states))
    truth = states[-1, ...]
    waves = prepared.drivers(starts).waves
    return prepared.noise(waves, factor * to_host(truth - forecast), to_host(truth - past[0]))


def _validation(
    prepared: PreparedRecord, options: MapOptions, work: Training, fitted: Fitted
) -> Validation:
    trial, horizon = fitted.trial, max(fitted.horizon, _LEAST_HORIZON)
    affordable = affordable_steps(trial, work.width * options.depth) // horizon
    most = min(affordable, _START_VALUES // trial.mean.size, 128 if trial.linear else 32)
    model = _model(prepared, options, work, fitted, trial)
    if (prepared.series.seen & ~prepared.series.complete).any():
        model = model._with(_accepts_gaps=False)  # it takes them in the past only
    filled = None if work.rows is prepared.series.rows else work.rows.ds
    first = int(work.held[0])
    return prepared.validate(model, first, horizon=horizon, starts=max(8, most), analyses=filled)


def fit(
    prepared: PreparedRecord, options: MapOptions, seed: Seed, progress: bool | None
) -> RandomFeatureMap:
    """See ``ds.rfm.fit``."""
    for work, fitted in _maps(prepared, options, seed, progress):
        validation = _validation(prepared, options, work, fitted)
        if not validation.diverged.any():
            break
    model = _model(prepared, options, work, fitted, fitted.final)
    if not (fitted.bounded or validation.diverged.any()):
        warn(
            "The fitted map diverges on held-out times. Give it more data, a larger ridge or "
            "more noise, or leave both at 'auto'.",
            SkillWarning,
        )
    noise, seasonal = _noise(prepared, work, fitted), fitted.final.waves > 0
    return prepared.finish(model, noise=noise, validation=validation, seasonal=seasonal)


def fit_bare(prepared: PreparedRecord, width: int, local: Local, seed: Seed) -> RandomFeatureMap:
    """The map alone, for RAFDA: no delays, training noise, model noise or validation."""
    options = MapOptions.of(width, 1, True, local, (), "auto", 0.0)
    work, fitted = next(_maps(prepared, options, seed, False))
    return _model(prepared, options, work, fitted, fitted.final)
