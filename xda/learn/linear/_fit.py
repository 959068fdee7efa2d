"""``fit_linear``: from a labelled record to a linear model with latent variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xda._checks import Seed, choice, generator, integer, listed
from xda._progress import bar
from xda._warnings import SkillWarning, warn
from xda.backend._arrays import to_host
from xda.learn._held_out import HELD_OUT
from xda.learn._noise import Noise
from xda.learn._prepared_record import PreparedRecord
from xda.learn._training_record import TrainingRecord
from xda.learn._validation import Validation
from xda.learn.linear._components import Components
from xda.learn.linear._iteration import Learner, Stage
from xda.learn.linear._model import LinearModel, check_single
from xda.learn.linear._regression import Candidate, Steps, best_lags, driven, lagged
from xda.models._start import spread_out
from xda.obs._observed import ObsError, errors_of

_MOST_LATENT = 8  # components that the fit adds unasked; a judgement
_FIELD, _EOFS = 30, 20  # values from which a state counts as a field, and its default EOFs
_NOISY = 1e-5  # relative error variance from which independent draws bias the fit
_FEWEST_STEPS = 30  # for a regression on lags
_CLEARLY = 0.02  # share of a step's squared error that latent variables must save over lags
_EXACT = 1e-5  # relative variance of a step's error, below which a record is smooth and noise-free
_VALUES = 2**24  # from which the noise outside the EOFs is learned


@dataclass(frozen=True)
class _Fit:
    """The first ``values (times, size)`` of a record, with their error variance and their basis."""

    prepared: PreparedRecord
    values: np.ndarray
    error: np.ndarray
    basis: Components

    @cached_property
    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        """The components at every step, and their error variances."""
        components, variance = self.basis.observe(self.values, self.error)
        rows = self.prepared.step_numbers[: len(self.values)]
        return spread_out(components, rows), spread_out(variance, rows, fill=variance.min())

    def steps(self, states: np.ndarray, *, whole: bool) -> Steps:
        """The steps of ``states`` between times that have values, or with ``whole`` have all."""
        counts = self.prepared.step_numbers[: len(self.values)]
        missing = np.isnan(self.observed[0][counts])
        known = ~(missing.any(axis=1) if whole else missing.all(axis=1))
        rows = np.flatnonzero(known[:-1] & known[1:] & (np.diff(counts) == 1))
        return Steps(states, counts[rows], self.prepared.drivers(rows))

    def latent(self, stage: Stage) -> Candidate:
        """The model of ``stage``, with its response to the season and the inputs."""
        filtered = stage.system.filter(*self.observed)[0].mean
        return driven(self.steps(filtered, whole=False), stage.system, self.basis.size)

    def lag_steps(self, first: Stage) -> Steps:
        """The steps for a regression on lags, whose gaps the smoother of ``first`` fills."""
        values = self.observed[0]
        return self.steps(np.where(np.isnan(values), first.smoothed.mean, values), whole=True)

    def best(self, stage: Stage, first: Stage) -> Candidate:
        """Plain lags, unless the latent variables of ``stage`` forecast a step clearly better."""
        latent, steps = self.latent(stage), self.lag_steps(first)
        if steps.rows.size < max(_FEWEST_STEPS, len(self.values) / 4):
            return latent
        plain = lagged(steps, best_lags(steps, np.ones(self.basis.size) * self.basis.amplitude**2))
        ours, theirs = (np.mean(c.residuals**2, axis=0) + 1e-12 for c in (plain, latent))
        if ours.max() < _EXACT and not steps.drivers.inputs.size:
            return latent  # lags would live on digits that an observation is not trusted with
        return plain if stage is first or np.log(ours / theirs).mean() < _CLEARLY else latent

    def model(self, candidate: Candidate, stages: list[Stage]) -> LinearModel:
        """``candidate`` as a model of the adjusted record."""
        trace = np.array([(k, value) for k, stage in enumerate(stages) for value in stage.history])
        error = np.broadcast_to(self.error, self.values.shape)
        return LinearModel(
            self.prepared.series.layout,
            self.prepared.step,
            self.basis,
            candidate.system,
            error.mean(axis=0, where=~np.isnan(self.values)),
            trace,
            candidate.dynamics,
            candidate.lags,
            None if self.basis.patterns is None else self.leftover[0],
            self.prepared.stochastic is not False,
        )

    @cached_property
    def leftover(self) -> tuple[np.ndarray, Noise | None]:
        """How much of what the EOFs leave out lasts a step ``(size,)``, and what renews it."""
        series, counts = self.prepared.series, self.prepared.step_numbers[: len(self.values)]
        rest = self.values - self.basis.decode(self.observed[0][counts])
        rows = np.flatnonzero(np.diff(counts) == 1)[-max(100, _VALUES // rest.shape[1]) :]
        before, following, persistence = rest[rows], rest[rows + 1], np.zeros(rest.shape[1])
        for part in series.layout.slices.values():
            x, y = (a[:, part] / self.basis.scale[part] for a in (before, following))
            slope = np.nansum(x * y) / (np.nansum((x + 0 * y) ** 2) + 1e-12 * x.size + 1e-300)
            persistence[part] = np.clip(slope, 0.0, 0.999)
        if self.prepared.stochastic is False or not rows.size:
            return persistence, None
        waves = self.prepared.drivers(rows).waves
        return persistence, Noise.of_residuals(following - persistence * before, waves)


def fit_linear(
    prepared: PreparedRecord,
    latent: int | str,
    eofs: int | str | None,
    obs_error: ObsError,
    method: str,
    iterations: int,
    seed: Seed,
    progress: bool | None,
) -> LinearModel:
    """See ``ds.da.fit_linear``."""
    wanted, iterations = _count(latent, "latent", 0), integer(iterations, "iterations")
    method, rng = choice(method, "method", ["auto", "sampling", "em"]), generator(seed)
    series = prepared.series
    check_single([] if series.rows.member is None else [series.rows.member])
    values = to_host(series.rows.read(0, len(series.rows)))
    error = _error_variance(prepared.adjusted, series, obs_error)
    basis, room = _basis(series, values, eofs, wanted or 0)
    fit = _Fit(prepared, values, error, basis)
    # Lags of noisy values would forecast those, and not the state.
    with_lags = wanted is None and method == "auto" and not error.any()
    if method == "auto":
        components, variance = fit.observed
        method = "em" if variance.mean(where=~np.isnan(components)) > _NOISY else "sampling"
    with bar(None, "fit_linear", progress) as counter:
        learner = Learner(*fit.observed, method, iterations, rng, counter.update)
        most = min(room, _MOST_LATENT) if wanted is None else wanted
        chosen, stages = learner.grow(most, choose=wanted is None)
        best = fit.best(chosen, stages[0]) if with_lags else fit.latent(chosen)
        model = fit.model(best, stages)
        validation = _validation(fit, model, learner)
    stable = _check_fit(best, chosen.converged or best.lags is not None, iterations, len(values))
    return prepared.finish(
        model,
        noise=None if basis.patterns is None else fit.leftover[1],
        validation=validation,
        warns=stable,
        seasonal=best.dynamics is not None and len(best.dynamics.seasonal) > 0,
    )


def _validation(fit: _Fit, model: LinearModel, learner: Learner) -> Validation | None:
    """On a model of the same form that is fitted afresh without the last times, if it can be."""
    series, basis = fit.prepared.series, fit.basis
    seen = np.flatnonzero(series.seen)
    count = int((1 - HELD_OUT) * seen.size)
    held = int(seen[count - 1]) + 1
    values, error = fit.values[:held], fit.error[:held] if fit.error.ndim > 1 else fit.error
    unknowns = basis.size + (model.latent if model._lags is None else 0)
    if count < 2 * unknowns + 2 or np.isnan(values).all(axis=0).any():
        return None
    if basis.patterns is not None and np.nanstd(values, axis=0).any():
        basis = Components.of_eofs(values, series.moments, series.layout, basis.size)
    early = _Fit(fit.prepared, values, error, basis)
    learner = replace(learner, values=early.observed[0], variance=early.observed[1])
    stage, stages = learner.grow(model.latent if model._lags is None else 0, choose=False)
    trial = (
        early.latent(stage) if model._lags is None else lagged(early.lag_steps(stage), model._lags)
    )
    return fit.prepared.validate(early.model(trial, stages), held)


def _count(value: int | str, name: str, minimum: int) -> int | None:
    """``value`` as a whole number, or None for ``"auto"``."""
    if not isinstance(value, str):
        return integer(value, name, minimum=minimum)
    if value != "auto":
        raise ValueError(f"{name} must be a whole number or 'auto', not {value!r}.")
    return None


def _error_variance(ds: xr.Dataset, series: TrainingRecord, obs_error: ObsError) -> np.ndarray:
    """Of each value (times, size), or (size,) if none is stated. Zero where it is not."""
    names = series.layout.names
    if isinstance(obs_error, Mapping):
        given = {str(key).removesuffix("_error") for key in obs_error}
        if not isinstance(obs_error, xr.Dataset) and (unknown := given - set(map(str, names))):
            raise ValueError(f"obs_error names {listed(unknown)}. Use the names {listed(names)}.")
    else:
        given = set() if obs_error is None else set(map(str, names))
    stated = [name for name in names if str(name) in given or f"{name}_error" in ds]
    if not stated:
        return np.zeros(series.layout.size)
    errors = xr.zeros_like(series.rows.ds).assign(errors_of(ds, stated, obs_error).data_vars)
    table = to_host(replace(series.rows, ds=errors).read(0, len(series.rows)))
    return np.nan_to_num(table, posinf=0.0, neginf=0.0) ** 2


def _basis(
    series: TrainingRecord, values: np.ndarray, eofs: int | str | None, latent: int
) -> tuple[Components, int]:
    """The basis, and the most latent variables for which the record is long enough."""
    moments, size = series.moments, series.layout.size
    times = int(np.count_nonzero(~np.isnan(values).all(axis=1)))
    count = None if eofs is None else _count(eofs, "eofs", 1)
    if isinstance(eofs, str) and size > _FIELD:
        count = max(1, min(_EOFS, times // 10))
    if count is not None and count > size:
        raise ValueError(f"eofs={count} is more than the {size} values of a state. Lower it.")
    needed = 2 * ((count or size) + latent) + 2  # to determine M, and leave residuals that span Q
    if times < needed:
        raise ValueError(
            f"The record is too short: it has {times} observed times, and {count or size} "
            f"components with {latent} latent variables need {needed}. Give more times, or "
            "lower latent or eofs."
        )
    if not (moments.upper > moments.lower).any():
        raise ValueError(f"Nothing can be learned: {listed(series.layout.names)} never change.")
    room = latent + (times - needed) // 2
    if count is None:
        return Components.standardizing(moments), room
    return Components.of_eofs(values, moments, series.layout, count), room


def _check_fit(candidate: Candidate, converged: bool, iterations: int, times: int) -> bool:
    """Warn of a fit that is not sound, and say whether it is stable."""
    if not converged:
        warn(
            f"The fit has not converged: its likelihood was still rising after {iterations} "
            "iterations. Raise iterations, and see model.log_likelihood.",
            SkillWarning,
        )
    growth = np.abs(np.linalg.eigvals((candidate.dynamics or candidate.system).transition)).max()
    stable = bool(growth <= 1.01 ** (1 / times))  # no record could show less
    if not stable:
        warn(
            f"The model is unstable: one mode grows by {100 * (growth - 1):.2g}% a step, so long "
            "forecasts diverge. Pass trend=True, give a longer record, or change latent.",
            SkillWarning,
        )
    return stable
