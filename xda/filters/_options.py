"""The checked options of a filter."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda._checks import choice, integer, listed, number, positive
from xda._warnings import XdaWarning, warn
from xda.filters._keep import Keep
from xda.filters.update._custom import UserUpdate
from xda.filters.update._formulas import METHODS
from xda.obs._correlation_rules import ObsCorrelation
from xda.obs._heights import LapseRate, checked_rate
from xda.obs._observed import ObsError
from xda.obs._sampling import UserOperator
from xda.obs.timing._schedule import TimeRules
from xda.state._coords import meaning
from xda.state._space import Lengths, Space
from xda.state._time import Step

#: An inflation by variable, by place, or both.
Factors: TypeAlias = Mapping[Hashable, float | xr.DataArray] | xr.DataArray

_INCOMPATIBLE = {
    ("static=", "inflation='adaptive'"): "both would make up for the same lack of spread. "
    "Give inflation a number",
    ("relaxation='auto'", "inflation='adaptive'"): "both would make up for the same lack of "
    "spread. Leave inflation out",
    ("static=", "transform="): "its covariance is that of the variables as they are. "
    "Transform both ensembles yourself",
    ("static=", "a function as method="): "the weights of a function act on the members alone",
    ("static=", "iterations="): "only the members can be run again",
    ("iterations=", "inflation='adaptive'"): "the iterations use the innovations up. "
    "Give inflation a number",
    ("iterations=", "a dict as variables="): "each pass must change all that the observations "
    "depend on, or the next would use them again",
    ("iterations=", "relaxation="): "each iteration would give back what the last one learned",
    ("iterations=", "iau="): "they correct the start of the forecast, and leave no jump to spread",
    ("iterations=", "failed='replace'"): "each pass runs the same members again",
    ("iau=", "rotate=True"): "a rotation takes each member far from its own forecast",
}


@dataclass(frozen=True)
class UpdateOptions:
    """The arguments of ``enkf`` that the step itself needs. They are small, and go to workers.

    ``inflation`` and ``relaxation`` are None where they adapt. A store keeps all by these names.
    """

    method: str | UserUpdate = "etkf"
    inflation: float | None = 1.0
    relaxation: float | None = 0.0
    rotate: bool = False
    background_check: float | None = None
    buddy_check: float | None = None

    @classmethod
    def checked(
        cls,
        method: Any,
        inflation: Any,
        relaxation: Any,
        rotate: Any,
        background_check: Any,
        buddy_check: Any,
    ) -> UpdateOptions:
        """The options for these arguments of ``enkf``."""
        if isinstance(inflation, str):
            if inflation != "adaptive":
                raise ValueError(
                    f"inflation must be a number, a dict, a field or 'adaptive', not {inflation!r}."
                )
            inflation = None
        else:
            inflation = 1.0 if inflation is None else positive(inflation, "inflation")
        if isinstance(relaxation, str) and relaxation == "auto":
            relaxation = None
        elif not 0 <= (relaxation := float(number(relaxation, "relaxation"))) <= 1:
            raise ValueError(
                f"relaxation must lie between 0 and 1, or be 'auto', not {relaxation}."
            )
        if background_check is not None:
            background_check = positive(background_check, "background_check")
        if buddy_check is not None:
            buddy_check = positive(buddy_check, "buddy_check")
        method = (
            UserUpdate.checked(method) if callable(method) else choice(method, "method", METHODS)
        )
        return cls(method, inflation, relaxation, bool(rotate), background_check, buddy_check)

    @property
    def adapts(self) -> bool:
        """Whether the inflation is estimated."""
        return self.inflation is None

    @property
    def screens(self) -> bool:
        """Whether quality control compares the observations with the prior."""
        return self.background_check is not None or self.buddy_check is not None


@dataclass(frozen=True)
class Options:
    """All arguments of ``enkf`` that shape an analysis. Those by variable meet the state later."""

    update: UpdateOptions = field(default_factory=UpdateOptions)
    obs_error: ObsError = None
    radius: Lengths | None = None
    noise: float | Mapping[Any, Any] | xr.DataArray | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    operator: UserOperator | None = None
    window: Step | None = None
    member_dim: Hashable | None = None
    keep: Keep = field(default_factory=Keep)
    factors: Factors | None = None  # an inflation that is not one number
    variables: Sequence[Hashable] | Mapping[Hashable, Sequence[Hashable]] | None = None
    obs_time: str = "analysis"
    noise_per: Step | None = None
    transform: Mapping[Hashable, str] | None = None
    static: xr.Dataset | xr.DataArray | None = None
    static_weight: float | None = None
    iterations: int = 1
    iau: Step | None = None
    failed: str = "error"
    obs_correlation: ObsCorrelation | None = None
    lapse_rate: LapseRate = "auto"

    @classmethod
    def checked(cls, **given: Any) -> Options:
        """The options for these arguments of ``enkf``."""
        known = {f.name for f in (*fields(UpdateOptions), *fields(cls))} - {"update", "factors"}
        if unknown := given.keys() - known:
            raise TypeError(
                f"{listed(unknown)} is not an argument of the filter. See help(ds.da.enkf)."
            )
        inflation = given.get("inflation")
        if isinstance(inflation, Mapping) or (
            isinstance(inflation, xr.DataArray) and inflation.ndim
        ):
            given |= {"factors": inflation, "inflation": 1.0}
        update = UpdateOptions.checked(
            **{f.name: given.pop(f.name, f.default) for f in fields(UpdateOptions)}
        )
        rate = checked_rate(given.get("lapse_rate", "auto"))  # for which None is no default
        given = {name: value for name, value in given.items() if value is not None}
        given["lapse_rate"] = rate
        for name in given.keys() & {"window", "noise_per", "iau"}:
            given[name] = Step.parse(given[name], name)
        if "keep" in given:
            given["keep"] = Keep.checked(given["keep"])
        if "variables" in given:
            given["variables"] = _checked_variables(given["variables"])
        options = cls(update, **given)
        options._check()
        return options

    def _check(self) -> None:
        choice(self.obs_time, "obs_time", ["analysis", "exact"])
        choice(self.failed, "failed", ["error", "replace"])
        integer(self.iterations, "iterations")
        if self.operator is not None and not callable(self.operator):
            raise TypeError("operator must be a function that takes the ensemble as a Dataset.")
        if self.transform is not None and not isinstance(self.transform, Mapping):
            raise TypeError("transform must be a dict by variable, such as {'rain': 'ranks'}.")
        if self.noise_per is not None and not self.has_noise:
            warn("noise_per= is ignored, as there is no noise=.", XdaWarning)
        if self.static_weight is not None:
            if not 0 <= number(self.static_weight, "static_weight") <= 1:
                raise ValueError(
                    f"static_weight must lie between 0 and 1, not {self.static_weight}."
                )
            if self.static is None:
                raise ValueError("static_weight is the share of static=. Pass that ensemble too.")
        chosen = {
            "static=": self.static is not None,
            "iterations=": self.iterations > 1,
            "iau=": self.iau is not None,
            "rotate=True": self.update.rotate,
            "failed='replace'": self.failed == "replace",
            "transform=": bool(self.transform),
            "a dict as variables=": isinstance(self.variables, Mapping),
            "relaxation=": self.update.relaxation != 0,
            "relaxation='auto'": self.update.relaxation is None,
            "inflation='adaptive'": self.update.adapts,
            "a function as method=": isinstance(self.update.method, UserUpdate),
        }
        for (first, second), why in _INCOMPATIBLE.items():
            if chosen[first] and chosen[second]:
                raise ValueError(f"{first} cannot be combined with {second}: {why}.")

    @property
    def time_rules(self) -> TimeRules:
        """How observations are matched in time."""
        return TimeRules(self.window, self.obs_time == "exact")

    @property
    def inflates_first(self) -> bool:
        """Whether the ensemble must be inflated before it is observed.

        One factor commutes with a linear operator, so the step can apply it to both sides, which
        saves a pass over the state. That fails for a field of factors, and for anything nonlinear.
        """
        others = self.operator is not None or self.static is not None or self.iterations > 1
        scaled = self.update.inflation not in (None, 1.0) and (others or bool(self.transform))
        clips = self.operator is not None and bool(self.bounds) and self.has_noise
        return scaled or self.factors is not None or (clips and not self.update.adapts)

    @property
    def named(self) -> list[Hashable]:
        """The variables that ``variables`` asks to have analysed."""
        if isinstance(self.variables, Mapping):
            return [name for allowed in self.variables.values() for name in allowed]
        return list(self.variables or ())

    def analysed(self, names: Sequence[Hashable]) -> list[Hashable]:
        """Those of the state's variables ``names`` that a list of ``variables`` lets change."""
        if isinstance(self.variables, Mapping):
            for allowed in self.variables.values():
                check_names(allowed, names, "variables")
        elif self.variables is not None:
            check_names(self.variables, names, "variables")
            return [name for name in names if name in self.variables]
        return list(names)

    def observed_by(self, name: Hashable, observed: Sequence[Hashable]) -> frozenset[int] | None:
        """The indices in ``observed`` of those that may change ``name``; None for all."""
        if not isinstance(rules := self.variables, Mapping):
            return None
        seen = frozenset(i for i, n in enumerate(observed) if n not in rules or name in rules[n])
        return None if len(seen) == len(observed) else seen

    @property
    def estimates_radius(self) -> bool:
        """Whether ``radius`` is ``"auto"``."""
        return isinstance(self.radius, str) and self.radius == "auto"

    def space(self, grid: xr.Dataset, obs: xr.Dataset) -> Space | None:
        """The space of the localization, or None for a global filter."""
        if self.radius is None:
            return None
        own, rest = self._radii(grid, obs)
        several = [*own.values(), *([rest] if rest or not own else [])]
        return Space.spanning(grid, several, "radius")

    def lengths(self, grid: xr.Dataset, obs: xr.Dataset) -> Callable[[Hashable], Lengths] | None:
        """The radius by observed variable, if ``radius`` names any."""
        own, rest = self._radii(grid, obs)

        def of(name: Hashable) -> Lengths:
            if name not in own and not rest:
                raise ValueError(
                    f"radius gives none for the observations of {name!r}. Add that key, or "
                    "'horizontal' for all that it does not name."
                )
            return own.get(name, rest)

        return of if own else None

    def _radii(self, grid: xr.Dataset, obs: xr.Dataset) -> tuple[dict[Hashable, Any], Any]:
        """The keys of ``radius`` that are observed variables, and the radius of all others."""
        if not isinstance(self.radius, Mapping):
            return {}, self.radius
        # A variable of the state may be observed on other days.
        known = {*obs.data_vars, *grid.data_vars} - set(grid.coords)
        names = [key for key in self.radius if key in known]
        # An observed depth is an axis, unless the state has such a variable too.
        own = {key: self.radius[key] for key in names if key in grid or meaning(key) is None}
        return own, {key: size for key, size in self.radius.items() if key not in own}  # type: ignore[return-value]

    @property
    def has_noise(self) -> bool:
        """Whether ``noise`` is given, and is not plainly none."""
        return isinstance(self.noise, xr.DataArray) or bool(self.noise)

    def limits(self, names: Collection[Hashable]) -> dict[Hashable, tuple[float, float]]:
        """The lower and upper bound of each variable that has any."""
        if self.bounds is not None and not isinstance(self.bounds, Mapping):
            raise TypeError("bounds must be a dict by variable, such as {'ice': (0, 1)}.")
        check_names(self.bounds or {}, names, "bounds")
        limits: dict[Hashable, tuple[float, float]] = {}
        for name, pair in (self.bounds or {}).items():
            try:
                low, high = pair
                low = -math.inf if low is None else float(low)
                high = math.inf if high is None else float(high)
            except (TypeError, ValueError):
                low = high = math.nan
            if not low < high:
                raise ValueError(
                    f"bounds[{name!r}] must be (lower, upper) with lower below upper, and None "
                    f"for an open end, not {pair!r}."
                )
            limits[name] = low, high
        return limits


def check_names(given: Collection[Any], names: Collection[Hashable], argument: str) -> None:
    """Refuse keys of ``argument`` that are not among the analysed ``names``."""
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{argument} names {listed(unknown)}. Choose among {listed(names)}.")


def _checked_variables(given: Any) -> Any:
    def names(value: Any) -> list[Hashable]:
        return [value] if isinstance(value, str) or not np.iterable(value) else list(value)

    if isinstance(given, Mapping):
        return {observed: names(allowed) for observed, allowed in given.items()}
    if not names(given):
        raise ValueError("variables is empty. Name the variables to analyse, or leave it out.")
    return names(given)
