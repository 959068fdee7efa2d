"""From noisy observations to a semiparametric model: noise, parameter series, dynamics."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda._checks import Seed, generator, integer, listed, number, positive
from xda._progress import bar
from xda._warnings import FilterWarning, SkillWarning, collected, warn
from xda.filters._assimilate import assimilate
from xda.learn._filtering import FilterOptions, check_options, first_ensemble, with_inputs
from xda.learn._prepared_record import PreparedRecord
from xda.learn.diffusion._fit import check_size, fit_diffusion
from xda.learn.semiparametric._model import (
    DELAY,
    SemiparametricModel,
    check_parameters,
    history_name,
)
from xda.models._base import Model, ModelLike, as_model
from xda.models._inputs import Inputs, split_inputs
from xda.models._run import Run
from xda.models._start import Record
from xda.state._coords import field_names, find, promote
from xda.state._layout import Layout
from xda.state._time import Step, elapsed

Varying: TypeAlias = str | Sequence[str] | Mapping[str, float]  # names, or with their spreads

_LAG = 4  # later analyses that correct each value of a parameter
_SPINUP = 20  # analyses in which the filter forgets its first ensemble
_TRIAL = 320  # analyses on which a size of noise is judged
_OCTAVES = 10  # how far the search for the noise goes from its first guess
_FREE_STEPS = 50  # of the run that tests for stability
_MISFIT = 3.0  # a chi-squared that no healthy filter has


@dataclass(frozen=True)
class _Recovery:
    """Runs of the filter in which the parameters are random walks."""

    first: xr.Dataset
    model: Model
    spreads: dict[str, float]
    options: FilterOptions
    seed: int  # the same for each run, so that they differ by their noise alone

    def run(
        self, obs: xr.Dataset, noise: dict[str, float], lag: int, progress: bool | None
    ) -> xr.Dataset:
        return assimilate(
            self.first,
            obs,
            model=self.model,
            lag=lag,
            estimate=self.spreads,
            noise=noise,
            keep="summary",
            seed=self.seed,
            progress=progress,
            reviewed=False,
            **self.options,
        )

    def best_noise(
        self, obs: xr.Dataset, given: dict[str, float], progress: bool | None
    ) -> dict[str, float]:
        """``given``, with the most likely noise for each parameter that it lacks."""
        names = [name for name in self.spreads if name not in given]
        if not names:
            return given

        def noise(octaves: Sequence[float]) -> dict[str, float]:
            return given | {
                n: self.spreads[n] * 2.0**k for n, k in zip(names, octaves, strict=True)
            }

        @cache
        def likelihood(octaves: tuple[float, ...]) -> float:
            trials.update()
            try:
                # A poor trial is no news, and the final run warns of whatever remains.
                with collected():
                    run = self.run(obs, noise(octaves), 0, False)
            except FloatingPointError:
                return -math.inf
            return float(run.log_likelihood.values[_SPINUP:].sum())

        with bar(None, "parameter noise", progress) as trials:
            octaves = _maximize(likelihood, len(names))
        if stuck := [n for n, k in zip(names, octaves, strict=True) if abs(k) >= _OCTAVES]:
            warn(
                f"The search for the noise of {listed(stuck)} did not converge. Give the size of "
                "the variations with estimate={name: std}, or fix it with noise={name: std}.",
                SkillWarning,
            )
        return noise(octaves.tolist())


def _climb(score: Callable[[float], float]) -> float:
    """Where ``score`` peaks, by whole steps from zero and then a parabola."""
    finite = (k for k in (0, -2, 2, -4, -6, -8) if math.isfinite(score(k)))
    if (best := next(finite, None)) is None:
        return 0.0
    for direction in (-1, 1):
        while abs(best) < _OCTAVES and score(best + direction) > score(best):
            best += direction
    if abs(best) == _OCTAVES:
        return best
    below, above = score(best) - score(best - 1), score(best) - score(best + 1)
    return best + ((below - above) / (below + above) / 2 if 0 < below + above < math.inf else 0)


def _maximize(score: Callable[[tuple[float, ...]], float], size: int) -> np.ndarray:
    """Where ``score`` peaks: all coordinates move together, and then each alone."""

    def along(start: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return start + direction * _climb(lambda k: score(tuple((start + k * direction).tolist())))

    best = along(np.zeros(size), np.ones(size))
    for direction in np.eye(size) if size > 1 else ():
        best = along(best, direction)
    return best


def _spreads(estimate: Varying | None, model: Model) -> dict[str, float]:
    """The parameters to learn, each with a first guess of how much it varies."""
    estimate = list(model.parameters) if estimate is None else estimate
    names = [estimate] if isinstance(estimate, str) else estimate
    if not isinstance(names, Mapping | list | tuple | set):
        raise TypeError(f"estimate must name parameters of the model, not be {estimate!r:.40}.")
    if not names:
        raise ValueError(
            "There is no parameter to learn. Name one with estimate=, and declare those of a "
            "function with xda.Model.from_function(function, parameters={...})."
        )
    check_parameters(list(names), model)
    defaults = {name: value for name, value in model.parameters.items() if name in names}
    if isinstance(names, Mapping):
        return {name: positive(names[name], f"estimate[{name!r}]") for name in defaults}
    return {name: 0.1 * (abs(value) or 1.0) for name, value in defaults.items()}


def _opening(obs: xr.Dataset, first: xr.Dataset, step: Step | None) -> xr.Dataset:
    """The observations of the first ``_TRIAL`` analyses or so."""
    name = find(obs := promote(obs), "time")
    if name is None or obs[name].ndim != 1:
        return obs
    (dim,), times, starts = obs[name].dims, obs[name].values, Record.of(first).times
    origin = obs[name].dropna(dim).values.min() if starts is None else starts[-1]
    offsets = elapsed(times, origin)
    early = offsets <= np.unique(offsets[offsets >= 0])[:_TRIAL].max(initial=np.nanmin(offsets))
    if step is not None:
        early |= step.count(times, origin) < _TRIAL
    return obs.isel({dim: early})


def _physical_layout(first: xr.Dataset, member: Hashable, model: Model, names: list[str]) -> Layout:
    start = Record.of(first).at(-1)
    layout = model._layout or Layout.of(
        start, [member], sorted(set(field_names(start, member)) - set(model.parameters), key=str)
    )
    added = [DELAY, *names, *map(history_name, names)]
    if taken := [name for name in added if name in (*layout.names, *layout.template.dims)]:
        raise ValueError(f"The learned model needs the names {listed(taken)}. Rename yours.")
    return layout


def _series(run: xr.Dataset, names: list[str]) -> xr.Dataset:
    """The parameters over the step after each analysis, where observations have set them."""
    time = Record.of(run).dim
    informed = (run.obs_used > 0).shift({time: -1}, fill_value=False)
    series = run[names].where(informed).reset_coords(drop=True).astype(float)
    return series.isel({time: slice(_SPINUP, None)}).rename({time: "time"})


def _check_recovery(run: xr.Dataset, series: xr.Dataset) -> None:
    if (misfit := float(run.chi_squared[_SPINUP:].mean())) > _MISFIT:
        warn(
            f"The filter did not converge on the observations (chi-squared is {misfit:.3g}, not "
            "about 1), so the recovered parameters are doubtful. Check obs_error, or give more "
            "members, inflation or noise, or a radius.",
            FilterWarning,
        )
    elif unseen := [n for n in series if series[n].std() < run[f"{n}_spread"][_SPINUP:].median()]:
        warn(
            f"The observations do not show {listed(unseen)} varying by more than its uncertainty, "
            "so its learned dynamics are mostly noise. A constant may do: see enkf(estimate=...).",
            SkillWarning,
        )


def _check_stability(
    model: SemiparametricModel, analyses: Record, inputs: Inputs | None, rng: np.random.Generator
) -> None:
    last = analyses.at(-1 if inputs is None else 0)  # inputs end with the observations
    start = last[model._physical.names].expand_dims(member=20)
    record = Record.of(model._augmented(start))
    layout, origin = model._layout.onto(record.ds), record.origin(0, model._step)
    run = Run(layout, model._step, rng, model.parameters, origin=origin, source=last, ensemble=True)
    run.inputs = inputs and inputs.first_member()
    with np.errstate(over="ignore", invalid="ignore"):
        x = model._start(record.pack(layout, ["member"], 0), run)
        lost = model._diverged(model._integrate(x, run, _FREE_STEPS)).any(axis=1)
    if lost.any():
        warn(
            f"The learned model is unstable: {lost.sum()} of {lost.size} free runs diverged within "
            f"{_FREE_STEPS} steps. Shorten the model's step, or limit the parameters with bounds=.",
            SkillWarning,
        )


def fit_semiparametric(
    obs: xr.Dataset,
    model: ModelLike,
    estimate: Varying | None,
    ensemble: xr.Dataset | int,
    delays: int,
    modes: int | None,
    options: FilterOptions,
    seed: Seed,
    progress: bool | None,
) -> SemiparametricModel:
    """``model`` with the dynamics of its parameters learned from ``obs``."""
    model, rng = as_model(model), generator(seed)
    spreads, delays = _spreads(estimate, model), integer(delays, "delays", minimum=0)
    names = list(spreads)
    if (time := find(promote(obs), "time")) is not None:
        check_size(np.unique(obs[time]).size - _SPINUP - delays - 2, delays, modes)
    check_options(options)
    obs, options = with_inputs(obs, options)
    first, member = first_ensemble(ensemble, model, options["member_dim"], rng)
    first, inputs = split_inputs(first, options.get("inputs"), model, member)
    physical = _physical_layout(first, member, model, names)

    given = options.pop("noise")
    if not isinstance(given, Mapping):
        given = dict.fromkeys(physical.names, number(given or 0, "noise", minimum=0))
    recovery = _Recovery(first, model, spreads, options, int(rng.integers(2**63)))
    window = options.get("window")
    opening = _opening(obs, first, model._step if window is None else Step.parse(window, "window"))
    noise = recovery.best_noise(opening, dict(given), progress)
    run = recovery.run(obs, noise, _LAG, progress)
    series = _series(run, names)
    _check_recovery(run, series)

    # A smoothed series flatters the autoregression, so losing to that is no news.
    prepared = PreparedRecord.of(series, season=False, trend=False)
    diffusion = fit_diffusion(prepared, delays, modes, rng, progress, warns=False)
    centred = ((series + series.shift(time=1)) / 2).isel(time=slice(1, -1))
    fitted = SemiparametricModel(
        model,
        physical,
        diffusion,
        diffusion._layout.pack(centred, ["time"]),
        centred.time.values,
        np.array([float(noise[name]) for name in names]),
        None if inputs is None else inputs.layout,
    )
    _check_stability(fitted, Record.of(run), inputs, rng)
    return fitted
