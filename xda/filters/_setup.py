"""The options of a filter resolved against its state. Every analysis step is assembled from it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import xarray as xr

from xda._warnings import XdaWarning, warn
from xda.filters._adaptive import AdaptiveInflation
from xda.filters._inflation import factors_of, mean_factor
from xda.filters._obs_space import ObsSpaceStep
from xda.filters._observing import as_observed
from xda.filters._options import Options, check_names
from xda.filters._static import HybridCovariance, StaticEnsemble
from xda.filters._target import Target
from xda.filters._transforms import Transform, transform_of
from xda.filters.auto._self_tuning import SelfTuning
from xda.filters.checks._review import check_directions
from xda.obs._correlation_rules import error_correlation
from xda.obs._operator import Observations, Timeline
from xda.state._directions import in_range_of, is_sector, turns_of
from xda.state._fields import Fields
from xda.state._layout import Layout
from xda.state._space import GridPlaces, Places, Space
from xda.state._variables import is_non_negative

T = TypeVar("T")


@dataclass(frozen=True)
class Setup:
    """What ``options`` mean for each variable of ``state``.

    Attributes
    ----------
    names : list
        The variables that are analysed.
    space : Space or None
        The coordinates and the metric of the localization; None for a global filter.
    factors, transforms, limits : dict
        By variable: its fixed inflation, its transform and its bounds. A variable that is not
        analysed is inflated only in what is compared with the observations.
    static : StaticEnsemble or None
        The anomalies of ``static=``, on the grid of the state.
    tuning : SelfTuning or None
        What chooses the settings that are ``"auto"``.
    reports_loss : bool
        Whether the diagnostic ``spurious_loss`` is computed.
    """

    options: Options
    state: Fields
    names: list[Hashable]
    space: Space | None
    factors: dict[Hashable, xr.Variable]
    transforms: dict[Hashable, Transform]
    limits: dict[Hashable, tuple[float, float]]
    static: StaticEnsemble | None
    tuning: SelfTuning | None
    reports_loss: bool = False

    @classmethod
    def of(
        cls,
        state: Fields,
        obs: xr.Dataset,
        options: Options,
        names: list[Hashable],
        began: Mapping[str, str | None] | None = None,
    ) -> Setup:
        """Check ``options`` against ``state``, of which ``names`` are to be analysed.

        ``began`` is the :attr:`chosen` of a stored run that goes on.
        """
        options.keep.check_room(state.ds, state.names)
        tuning = SelfTuning.of(options, state.grid, obs, names, began or {})
        space = None if tuning is None else tuning.space
        if not options.estimates_radius:
            space = options.space(state.grid, obs)
        limits = options.limits(names)
        kinds = dict(options.transform or {})
        for name, turn in turns_of(state).items():
            if name in limits and not is_sector(limits[name], turn):
                del limits[name]
            if kinds.pop(name, None):
                warn(f"{name!r} is a direction, so its transform= is not used.", XdaWarning)
        transforms = {n: transform_of(n, kind, limits.get(n)) for n, kind in kinds.items()}
        factors = factors_of(state, names, options)
        static = None if options.static is None else StaticEnsemble.of(options.static, state, names)
        return cls(options, state, names, space, factors, transforms, limits, static, tuning)

    def observations(
        self, obs: xr.Dataset, seen: Fields, timeline: Timeline, layout: Layout | None = None
    ) -> Observations:
        """``obs`` placed in time, and on the grid of ``seen``: the state or an operator's."""
        options = self.options
        observations = Observations.prepare(
            obs,
            seen.grid,
            timeline,
            options.obs_error,
            space=self.space,
            lengths=options.lengths(self.state.grid, obs),
            layout=layout,
            state=self.state,
            lapse_rate=options.lapse_rate,
        )
        if (given := options.obs_correlation) is not None:
            observations.correlation = error_correlation(given, observations, self.state.grid)
        check_directions(observations.table, self.state, self.names)
        if self.static is not None:
            self.static.check_observed(observations.quantities, self.state)
        if isinstance(options.variables, dict):
            known = dict.fromkeys([*observations.names, *self.names])
            check_names(options.variables, known, "variables")
        known = dict.fromkeys([*self.names, *observations.quantities])
        check_names(self.transforms, known, "transform")
        return observations

    def as_observed(self, ensemble: Fields) -> Fields:
        """What is read at the observations. An operator gets directions in the state's range."""
        if self.options.operator is None:
            return ensemble
        return as_observed(in_range_of(ensemble, self.state), self.options)

    def compared(self, inflated: T, static: T | None, uninflated: T) -> list[T]:
        """The ensembles that :meth:`obs_step` needs at the observations, in its order."""
        screens = self.options.inflates_first and self.options.update.screens
        return [inflated, *([] if static is None else [static]), *[uninflated] * screens]

    def obs_step(
        self, observations: Observations, points: Mapping[Hashable, np.ndarray | None]
    ) -> ObsSpaceStep:
        """The half of the step in observation space.

        ``points`` are the sites of each variable, at which an adaptive inflation is estimated.
        """
        options, members, quantities = (
            self.options,
            self.state.members.size,
            observations.quantities,
        )
        weight = 0.5 if options.static_weight is None else options.static_weight
        return ObsSpaceStep(
            options.update,
            members,
            {i: self.transforms[n] for i, n in enumerate(quantities) if n in self.transforms},
            HybridCovariance(members, self.static.count, weight) if self.static else None,
            AdaptiveInflation(points, quantities) if options.update.adapts else None,
            mean_factor(self.factors, self.names) if options.inflates_first else None,
            self.tuning,
            keeps_departures=options.keep.departures,
            placeless=self.placeless,
            reports_loss=self.reports_loss,
        )

    @property
    def placeless(self) -> int:
        """How many values ``radius="auto"`` tapers by correlation, since they have no place."""
        if not self.options.estimates_radius:
            return 0
        count = 0
        for name in (name for name in self.names if name in self.state.grid):
            if (own := self.places(name)) is None or all(np.isnan(v).all() for v in own.values):
                count += self.state.grid[name].size
        return count

    def places(self, name: Hashable, moment: int = 0) -> GridPlaces | None:
        """Where the cells of a variable lie at the time with the index ``moment``, if localized."""
        return None if self.space is None else self.space.places(self.state.grid[name], moment)

    def target(
        self, name: Hashable, observations: Observations, places: Places | GridPlaces | None = None
    ) -> Target:
        """How the step corrects the variable ``name``, whose cells lie at ``places``."""
        return Target(
            places,
            str(name),
            self.options.observed_by(name, observations.names),
            self.transforms.get(name),
            inflates=not self.options.inflates_first,
            relaxation=self.options.update.relaxation,
            limits=self.limits.get(name),
        )

    @property
    def chosen(self) -> dict[str, str | None]:
        """The diagnostics that give the settings which the filter chooses, with their units."""
        return {} if self.tuning is None else self.tuning.units

    def with_units(self, result: xr.Dataset) -> xr.Dataset:
        """``result``, whose diagnostics of the ``chosen`` settings now have their units."""
        for name, units in self.chosen.items():
            if units and name in result.coords:
                result.variables[name].attrs["units"] = units
        return result

    @property
    def non_negative(self) -> list[Hashable]:
        """The variables that cannot be negative, and have no bounds or transform to see to it."""
        grid, kept = self.state.grid, {*self.limits, *self.transforms}
        return [n for n in self.names if n not in kept and n in grid and is_non_negative(grid[n])]
