"""``fit_linear``: from a labelled record to a linear model with latent variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xda._checks import Seed, choice, generator, integer, listed, warn
from xda._progress import bar
from xda.backend._arrays import to_host
from xda.learn._training_record import TrainingRecord
from xda.learn.linear._components import Components
from xda.learn.linear._iteration import Learner, Stage
from xda.learn.linear._model import LinearModel, check_single, spread_out, step_numbers
from xda.models._start import Record
from xda.obs._observed import ObsError, errors_of

_MOST_LATENT = 8
_FIELD, _EOFS = 30, 20  # values from which a state counts as a field, and its default EOFs
_NOISY = 1e-5  # relative error variance from which independent draws bias the fit


def fit_linear(
    ds: xr.Dataset,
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
    series = TrainingRecord.of(ds, partial=True)
    check_single([] if series.rows.member is None else [series.rows.member])
    values = to_host(series.rows.read(0, len(series.rows)))
    error = _error_variance(ds, series, obs_error)
    basis, room = _basis(series, values, eofs, wanted or 0)
    components, variance = basis.observe(values, error)
    if method == "auto":
        method = "em" if variance.mean(where=~np.isnan(components)) > _NOISY else "sampling"
    rows = step_numbers(Record.of(ds), series.step)
    observed = spread_out(components, rows), spread_out(variance, rows, fill=variance.min())
    with bar(None, "fit_linear", progress) as counter:
        learner = Learner(*observed, method, iterations, rng, counter.update)
        most = min(room, _MOST_LATENT) if wanted is None else wanted
        chosen, stages = learner.grow(most, choose=wanted is None)
    _check_fit(chosen, iterations)
    trace = np.array([(k, value) for k, stage in enumerate(stages) for value in stage.history])
    typical = np.broadcast_to(error, values.shape).mean(axis=0, where=~np.isnan(values))
    return LinearModel(series.layout, series.step, basis, chosen.system, typical, trace)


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


def _check_fit(stage: Stage, iterations: int) -> None:
    if not stage.converged:
        warn(
            f"The fit has not converged: its likelihood was still rising after {iterations} "
            "iterations. Raise iterations, and see model.log_likelihood."
        )
    growth = np.abs(np.linalg.eigvals(stage.system.transition)).max()
    if growth > 1 + 1e-9:
        warn(
            f"The model is unstable: one mode grows by {100 * (growth - 1):.2g}% a step, so long "
            "forecasts diverge. Remove any trend, give a longer record, or change latent."
        )
