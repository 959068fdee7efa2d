"""Optimal interpolation of all variables of a state, each with its own deviation and length."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias, cast

import numpy as np
import xarray as xr

from xda._checks import listed
from xda.backend._arrays import Array, namespace
from xda.backend._blocks import Deferred, is_deferred
from xda.filters._diagnostics import Report
from xda.filters._inflation import factors_of, mean_factor
from xda.filters._innovations import Innovations
from xda.filters._lapse_rate import Lapse
from xda.filters._obs_space import FilterState
from xda.filters._options import Options, UpdateOptions, check_names
from xda.filters._setup import Setup
from xda.filters._step import AnalysisStep
from xda.filters._synthetic import Sizes, deviations
from xda.filters._transforms import clipped
from xda.filters.oi._background import BackgroundError, Wanted
from xda.filters.oi._covariance import ALTITUDE
from xda.filters.oi._estimate import FLAT
from xda.filters.oi._linearized import Linearized
from xda.filters.oi._solver import ObsSystem
from xda.obs._heights import terrain
from xda.obs._operator import Batch, Observations
from xda.state._axes import in_units, sizes_of
from xda.state._fields import Fields
from xda.state._space import Space
from xda.state._units import convert

Scales: TypeAlias = float | str | Mapping[str, "float | str | Mapping[str, float | str]"]


def is_auto(value: object) -> bool:
    """Whether ``value`` asks for an estimate."""
    return value is None or (isinstance(value, str) and value == "auto")


def has_auto(value: object) -> bool:
    """Whether ``value``, or any entry of it, asks for an estimate."""
    return any(map(has_auto, value.values())) if isinstance(value, dict) else is_auto(value)


def _deviations(state: Fields, std: Sizes | str) -> dict[Hashable, xr.Variable]:
    """The standard deviations that are given."""
    if isinstance(std, dict):
        check_names(std, state.names, "std")
        std = {name: value for name, value in std.items() if not is_auto(value)} or "auto"
    if is_auto(std):
        return {}
    if isinstance(std, str):
        raise ValueError(f"std must be a number, a dict, a field or 'auto', not {std!r}.")
    ds = state.ds.isel({state.member: 0}, drop=True)
    found = deviations(ds, std, "std")
    if not isinstance(std, Mapping):  # one for all passes over constants, even those analysed
        for name in set(state.names) - set(found):
            found |= deviations(ds, {str(name): std}, "std")
    return found


def _in_units_of(field: xr.DataArray, std: xr.Variable) -> xr.Variable:
    """``std``, which may state units of its own, in those of ``field``."""
    units, about = (std.attrs.get("units"), field.attrs.get("units")), (field.attrs, field.attrs)
    values = convert(
        std.values, *units, name=f"std of {field.name}", difference=True, described=about
    )
    return xr.Variable(std.dims, values)


def _lengths(given: Scales, name: Hashable, state: Fields) -> dict[str, float | str]:
    """The length of each axis for the variable ``name``, whose own entry goes before the rest."""
    if not isinstance(given, Mapping):
        return {"horizontal": given}
    if not given:
        raise ValueError("length_scale is empty. Give a length, or leave it out.")
    shared: dict = {key: value for key, value in given.items() if key not in state.names}
    own = given.get(name, {} if shared else "auto")  # type: ignore[call-overload]
    # An axis of all variables is idle for one that lacks it, such as depth for the surface.
    shared = {key: size for key, size in shared.items() if not _others_have(key, size, name, state)}
    return shared | (dict(own) if isinstance(own, Mapping) else {"horizontal": own})


def _others_have(key: str, size: float | str, name: Hashable, state: Fields) -> bool:
    """Whether ``name`` lacks the axis ``key``, which a variable with more dimensions has."""

    def has(variable: Hashable) -> bool:
        lengths = {key: 1.0 if is_auto(size) else size}
        try:
            Space.of(state.grid[variable].to_dataset(), lengths, "length_scale")
        except ValueError:
            return False
        return True

    deeper = (other for other in state.names if state.grid[other].ndim > state.grid[name].ndim)
    return key != "horizontal" and not has(name) and any(map(has, deeper))


def _with_ground(
    size: float | str, name: Hashable, state: Fields
) -> tuple[xr.Variable, dict[str, float | str]]:
    """The ground under the variable ``name``, and the length ``size`` along its altitude in m."""
    label = f"length_scale[{ALTITUDE!r}]"
    if (ground := terrain(state.cf, state.grid[name])) is None:
        raise ValueError(
            f"{label} needs the altitude of the ground under {name!r}. Add it to the state with "
            "ds.da.declare(surface_altitude=...)."
        )
    if not is_auto(size) and size != math.inf:
        size = in_units(*sizes_of(size, label)["horizontal"], "m", label)
    return ground.variable, {ALTITUDE: FLAT if is_auto(size) else size}


@dataclass(frozen=True)
class GaussianCovariance:
    """The background error of each variable that has one. Those of two are not correlated.

    Attributes
    ----------
    analysed : list
        Those of the variables in ``errors`` that observations may change.
    wanted : dict
        What is still to be estimated for each.
    quantities : list
        The variable of the state that each observed one is compared with.
    """

    errors: dict[Hashable, BackgroundError]
    analysed: list[Hashable]
    wanted: dict[Hashable, Wanted]
    quantities: list[Hashable]

    @classmethod
    def of(
        cls,
        state: Fields,
        observations: Observations,
        options: Options,
        std: Sizes | str,
        length_scale: Scales,
        errors_known: bool = True,
    ) -> GaussianCovariance:
        """Check the settings. A variable that is not observed has an error if ``std`` names it."""
        stds, observed = _deviations(state, std), observations.quantities
        analysed, errors, wanted = options.analysed(state.names), {}, {}
        factors = factors_of(state, analysed, options)
        if isinstance(options.variables, Mapping):
            raise ValueError(
                "With std=, an observation changes only its own variable. Give variables= as a "
                "list, or pass static=."
            )
        named = set(stds) & set(analysed) if isinstance(std, Mapping) else set()
        with_heights = [each.grid.name for each in observations.table if each.heights]
        for name in (name for name in state.names if name in observed or name in named):
            lengths = _lengths(length_scale, name, state)
            if not lengths.keys() - {ALTITUDE}:
                lengths["horizontal"] = "auto"
            if name in with_heights and is_auto(lengths.get("horizontal", 1.0)):
                lengths.setdefault(ALTITUDE, "auto")
            ground, upward = None, dict[str, float | str]()
            if ALTITUDE in lengths:
                ground, upward = _with_ground(lengths.pop(ALTITUDE), name, state)
            if len(axes := [key for key, value in lengths.items() if is_auto(value)]) > 1:
                raise ValueError(
                    f"One length of {name!r} can be estimated, not those of {listed(axes)}. "
                    "Give the others in length_scale."
                )
            own = _in_units_of(state.ds[name], stds.get(name, xr.Variable((), 1.0)))
            lengths = lengths | dict.fromkeys(axes, 1.0) | upward
            errors[name] = BackgroundError(state.grid[name], own, factors[name], lengths, ground)
            unknown = Wanted(
                name not in stds,
                not errors_known,
                axes[0] if axes else None,
                upward.get(ALTITUDE) == FLAT,
            )
            if name in observed and any(unknown):
                wanted[name] = unknown
        return cls(errors, [name for name in errors if name in analysed], wanted, observed)

    def fitted(
        self, samples: Sequence[Deferred[dict[Hashable, Linearized]]], options: UpdateOptions
    ) -> GaussianCovariance:
        """With its unknown settings estimated from ``samples``, the observations of each time."""
        if self.wanted and any(map(is_deferred, samples)):
            import dask

            samples = dask.compute(*samples)
        errors, known = dict(self.errors), cast(list[dict[Hashable, Linearized]], samples)
        for name, wanted in self.wanted.items():
            own = {moment: each[name] for moment, each in enumerate(known) if name in each}
            errors[name] = errors[name].fitted(own, wanted, options)
        return replace(self, errors=errors, wanted={})


class GaussianStep(AnalysisStep):
    """The analysis step for a :class:`GaussianCovariance`, at the time with the index ``moment``.

    Its priors are ``(1, *grid)``, one for each analysed variable, and its ``predicted`` is what
    :func:`linearized` gives. Each result is ``(2, *grid)``: the analysis, and its error.
    """

    def __init__(self, covariance: GaussianCovariance, setup: Setup, moment: int) -> None:
        self._covariance, self._setup, self._moment = covariance, setup, moment
        obs_step = partial(_obs_step, covariance, setup.options.update, moment)
        super().__init__(obs_step, len(covariance.analysed))

    def _corrected(
        self,
        priors: Sequence[Array],
        corrections: list[Deferred[ObsSystem]],
        batch: Batch,
        statics: Sequence[Array | None],
    ) -> list[Array]:
        covariance, setup, results = self._covariance, self._setup, []
        observed = {covariance.quantities[i] for i in np.unique(batch.variable).tolist()}
        for name, x, system in zip(covariance.analysed, priors, corrections, strict=True):
            places = setup.places(name, self._moment)
            own = system if name in observed else None
            both = covariance.errors[name].analysed(x, self._moment, own, places)
            if (limits := setup.limits.get(name)) is not None:
                both = namespace(both).concat([clipped(both[:1, ...], limits), both[1:, ...]])
            results.append(both)
        return results


def _obs_step(
    covariance: GaussianCovariance,
    options: UpdateOptions,
    moment: int,
    batch: Batch,
    state: FilterState,
    observed: dict[Hashable, Linearized],
    *_: object,
) -> tuple[list[ObsSystem | None], tuple[Report, FilterState]]:
    """The half in observation space: the equations of each analysed variable, and the report."""
    errors, systems, parts = covariance.errors, {}, [Report.of_nothing().innovations]
    for name, own in observed.items():
        innovations, systems[name] = errors[name].compared(moment, own, options)
        parts.append(innovations)
    order = np.argsort(np.concatenate([np.empty(0, int), *(o.where for o in observed.values())]))
    inflation = mean_factor({name: error.factor for name, error in errors.items()}, errors)
    lapse = next((own.lapse for own in observed.values()), Lapse())
    report = Report(inflation, Innovations.joined(parts).subset(order), lapse=lapse)
    return [systems.get(name) for name in covariance.analysed], (report, state)
