"""One map of the whole state, by the smoother or the filter, with its noise and validation."""

from __future__ import annotations

import numpy as np

from xda._progress import bar
from xda.learn._noise import Noise
from xda.learn._noisy_record import NoisyRecord
from xda.learn._prepared_record import PreparedRecord
from xda.learn.features._expansion import Expansion
from xda.learn.rafda._ensemble import EnsembleFilter
from xda.learn.rafda._model import RafdaModel
from xda.learn.rafda._modes import Modes
from xda.learn.rafda._smoother import Iterate, Smoother
from xda.learn.rafda._spread import Starts, calibrated
from xda.learn.rafda._tracking import track

_MISSTATED = 0.1  # of the error variance: so small an excess may be a fault of obs_error


def _model(record: NoisyRecord, step: Expansion, *matrices: np.ndarray) -> RafdaModel:
    arrays = record.mean, record.scale, *map(np.ascontiguousarray, matrices)
    return RafdaModel(record.layout, record.step, step.contiguous(), *arrays)


def by_smoother(
    prepared: PreparedRecord,
    record: NoisyRecord,
    width: int | None,
    rng: np.random.Generator,
    progress: bool | None,
) -> RafdaModel:
    """The default method."""
    modes = Modes.of(record, prepared.adjustment.weights)
    waves, inputs = record.drivers
    count, matrices = len(modes.patterns), (modes.projection, modes.patterns)
    width = width or int(np.clip(2 * count * (count + 1), 150, 1000))  # 4 per quadratic term
    with bar(None, "smoothing", progress) as counter:
        smoother = Smoother(modes, inputs, waves, width, rng, counter)
        trial = smoother.trial()
        step = smoother.step(trial)
        drivers = np.hstack([inputs, waves])[:, : len(step.inner) - count]
        late = track(modes, step, trial.noise, drivers, record.runs_in(record.spinup))
        validation = prepared.validate(
            _model(record, step, *matrices),
            record.source[record.held],
            analyses=record.labelled(record.mean + late.analyses @ modes.patterns),
        )
        final = smoother.completed(trial, late.analyses)
    model = _model(record, smoother.step(final), *matrices)
    noise = _smoother_noise(prepared, modes, model, final, drivers)
    seasonal = drivers.shape[1] > inputs.shape[1]
    return prepared.finish(model, noise=noise, validation=validation, seasonal=seasonal)


def _smoother_noise(
    prepared: PreparedRecord,
    modes: Modes,
    model: RafdaModel,
    estimate: Iterate,
    drivers: np.ndarray,
) -> Noise | None:
    """Shaped like a filter's innovations if they show noise; if not, like the smoother's.

    The smoother detects weaker noise, but knows only its variance in each mode.
    """
    if prepared.stochastic is False:
        return None
    record, patterns, rows = modes.record, modes.patterns, modes.record.latest_steps()
    path = track(modes, model._map, estimate.noise, drivers, record.runs_in(rows[0]))
    residuals = record.values[rows + 1] - record.mean - path.forecasts[rows + 1] @ patterns
    errors = _error_variance(record, rows + 1)
    changes = np.diff(estimate.states, axis=0)[rows] @ patterns
    if _exceeds(record, residuals, errors + np.sum(patterns * (path.carried @ patterns), axis=0)):
        noise = prepared.noise(record.drivers.waves[rows], residuals, changes, errors)
    else:
        draws = np.sqrt(estimate.noise) * record.run().rng.standard_normal(path.members[rows].shape)
        noise = prepared.noise(record.drivers.waves[rows], draws @ patterns, changes)
    # New times miss by more than those that the weights were fitted to: Akaike's final error.
    weights = 1 + len(model._map.inner) + estimate.freedom / len(patterns)
    share = min(0.5, weights / record.linked.sum())
    starts = Starts(*(record.mean + x @ patterns for x in (path.analyses, path.members)))
    arguments = model, record, starts, record.drivers
    return noise and calibrated(noise, *arguments, optimism=(1 + share) / (1 - share))


def by_ensemble(
    prepared: PreparedRecord,
    record: NoisyRecord,
    method: EnsembleFilter,
    rng: np.random.Generator,
    progress: bool | None,
) -> RafdaModel:
    """The paper's method. Its filter knows no noise, so that is found from the observations."""
    scale, inputs = record.scale * np.sqrt(record.layout.size), record.drivers.inputs
    trial, model = (
        _model(record, step, np.diag(1 / scale), np.diag(scale))
        for step in method.fit(record, scale, inputs, rng, progress)
    )
    rows, noise = record.latest_steps(), None
    starts, drivers = record.filled[rows], record.drivers.at(rows)
    shaken = rng.normal(starts, np.sqrt(_error_variance(record, rows)))
    forecasts, others = (model._evolve(x, record.run(), drivers) for x in (starts, shaken))
    residuals = np.where(record.observed[rows], record.values[rows + 1] - forecasts, np.nan)
    known = _error_variance(record, rows + 1) + np.mean((others - forecasts) ** 2, axis=0)
    if prepared.stochastic or _exceeds(record, residuals, known):
        noise = prepared.noise(drivers.waves, residuals, forecasts - starts, known)
    validation = prepared.validate(trial, record.source[record.held])
    return prepared.finish(model, noise=noise, validation=validation)


def _error_variance(record: NoisyRecord, rows: np.ndarray) -> np.ndarray:
    """The mean over the observations of each entry in ``rows``."""
    observed = record.observed[rows]
    return np.sum(record.variance[rows], axis=0, where=observed) / observed.sum(axis=0).clip(1)


def _exceeds(record: NoisyRecord, residuals: np.ndarray, known: np.ndarray) -> bool:
    """Whether the ``residuals`` of some variable clearly vary by more than the ``known`` part."""
    excess = residuals**2 / np.where(known > 0, known, np.nan) - 1
    parts = (excess[:, part] for part in record.layout.slices.values())
    return any(
        values.mean() > _MISSTATED + 4 * values.std() / np.sqrt(values.size)
        for values in (part[~np.isnan(part)] for part in parts)
        if values.size
    )
