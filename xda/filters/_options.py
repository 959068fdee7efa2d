"""The checked options of a filter."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import xarray as xr

from xda._checks import choice, listed, number, positive
from xda.filters.update._custom import UserUpdate
from xda.filters.update._formulas import METHODS
from xda.obs._observed import ObsError
from xda.obs._sampling import UserOperator
from xda.state._space import Lengths, Space
from xda.state._time import Step


@dataclass(frozen=True)
class Rules:
    """What the update itself needs to know. ``inflation`` is None where it adapts."""

    method: str | UserUpdate = "etkf"
    inflation: float | None = 1.0
    relaxation: float = 0.0
    rotate: bool = False
    background_check: float | None = None

    @classmethod
    def checked(
        cls, method: Any, inflation: Any, relaxation: Any, rotate: Any, background_check: Any
    ) -> Rules:
        """The rules for these arguments of ``enkf``."""
        if isinstance(inflation, str):
            if inflation != "adaptive":
                raise ValueError(f"inflation must be a number or 'adaptive', not {inflation!r}.")
            inflation = None
        else:
            inflation = 1.0 if inflation is None else positive(inflation, "inflation")
        if not 0 <= number(relaxation, "relaxation") <= 1:
            raise ValueError(f"relaxation must lie between 0 and 1, not {relaxation}.")
        if background_check is not None:
            background_check = positive(background_check, "background_check")
        method = (
            UserUpdate.checked(method) if callable(method) else choice(method, "method", METHODS)
        )
        return cls(method, inflation, float(relaxation), bool(rotate), background_check)


@dataclass(frozen=True)
class Options:
    """The rest, which is checked against the state where it is used."""

    rules: Rules = field(default_factory=Rules)
    obs_error: ObsError = None
    radius: Lengths | None = None
    noise: float | Mapping[str, float] | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    operator: UserOperator | None = None
    window: Step | None = None
    member_dim: Hashable | None = None

    @classmethod
    def checked(cls, *, window: Any = None, **given: Any) -> Options:
        """The options for these arguments of ``enkf``."""
        rules = Rules.checked(**{f.name: given.pop(f.name, f.default) for f in fields(Rules)})
        if unknown := given.keys() - {f.name for f in fields(cls)[1:]}:
            raise TypeError(
                f"{listed(unknown)} is not an argument of the filter. See help(ds.da.enkf)."
            )
        if given.get("operator") is not None and not callable(given["operator"]):
            raise TypeError("operator must be a function that takes the ensemble as a Dataset.")
        return cls(rules, window=None if window is None else Step.parse(window, "window"), **given)

    def space(self, grid: xr.Dataset) -> Space | None:
        """The space of the localization, or None for a global filter."""
        return None if self.radius is None else Space.of(grid, self.radius, "radius")

    def noises(
        self, names: Collection[Hashable], parameters: Collection[Hashable] = ()
    ) -> dict[Hashable, float]:
        """The noise of each variable that has any. A plain number spares the ``parameters``."""
        if not isinstance(self.noise, Mapping):
            std = number(self.noise or 0, "noise", minimum=0)
            return {name: std for name in names if std and name not in parameters}
        check_names(self.noise, names, "noise")
        stds = {
            name: number(std, f"noise[{name!r}]", minimum=0) for name, std in self.noise.items()
        }
        return {name: std for name, std in stds.items() if std}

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
