"""What analyses say about themselves."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from xda._warnings import warn
from xda.backend._arrays import Array, namespace, to_host
from xda.filters._inflation import Factor
from xda.obs._operator import Observations
from xda.state._diagnostics import BY_VARIABLE, DIAGNOSTICS, described

_ABSURD = 50.0  # standard deviations

#: For each name of ``DIAGNOSTICS``, a value for each analysis.
Diagnostics: TypeAlias = dict[str, np.ndarray]


class Outcome(NamedTuple):
    """How one analysis went. ``innovation`` is NaN where an observation was not used.

    ``residual`` is each observation minus the analysis mean. Under a transform, all but
    ``inflation`` are in its terms.
    """

    inflation: Factor
    innovation: Array
    variance: Array
    error: Array
    residual: Array | None = None

    def misfit(self) -> float:
        """The sum of the squared innovations, in units of their errors."""
        return float(np.nansum((to_host(self.innovation) / to_host(self.error)) ** 2))

    def head(self, count: int) -> Outcome:
        """That of the first ``count`` observations."""
        return Outcome(self.inflation, *(a if a is None else a[:count] for a in self[1:]))


class Tally(NamedTuple):
    """The little that diagnostics need to know of the observations of successive analyses."""

    slot: np.ndarray
    variable: np.ndarray
    offset: np.ndarray | None
    offered: np.ndarray
    observed: list[Hashable]

    @classmethod
    def of(cls, observations: Observations, start: int, end: int) -> Tally:
        """That of the analyses from ``start`` up to ``end``."""
        span, offset = observations.span(start, end), observations.offset
        return cls(
            observations.slot[span] - start,
            observations.variable[span],
            None if offset is None else offset[span],
            observations.offered[start:end],
            observations.names,
        )

    def names(self, residuals: bool) -> list[str]:
        """The names that :meth:`diagnostics` will give."""
        absent = {"error_ratio": not residuals, "time_offset": self.offset is None}
        several = self.observed if len(self.observed) > 1 else []
        return [name for name in DIAGNOSTICS if not absent.get(name)] + [
            f"{variable}_{name}" for variable in several for name in BY_VARIABLE
        ]

    def diagnostics(self, outcomes: Sequence[Outcome], by_variable: bool = False) -> Diagnostics:
        """The report on these analyses. An average over no observations is NaN."""
        count, (inflations, *columns, residuals) = len(outcomes), zip(*outcomes, strict=True)
        innovation, variance, error = map(_joined, columns)
        used = ~np.isnan(innovation)
        slots, d = self.slot[used], innovation[used]
        variance, error = variance[used], error[used] ** 2

        def mean(values: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
            n = np.bincount(slots[rows], minlength=count)
            return np.bincount(slots[rows], values[rows], count) / np.where(n > 0, n, np.nan)

        n, surprise = np.bincount(slots, minlength=count), d**2 / (variance + error)
        likelihood = -(surprise + np.log(2 * np.pi * (variance + error))) / 2
        values = {
            "obs_used": n,
            "obs_rejected": self.offered - n,
            "innovation_mean": mean(d),
            "innovation_rms": np.sqrt(mean(d**2)),
            "chi_squared": mean(surprise),
            "spread_ratio": np.sqrt(mean(variance / error)),
            "log_likelihood": np.bincount(slots, likelihood, count).astype(float),
            "inflation": np.array([v if isinstance(v, float) else to_host(v) for v in inflations]),
        }
        if residuals[0] is not None:
            values["error_ratio"] = mean(d * _joined(residuals)[used] / error)
        if self.offset is not None:
            values["time_offset"] = np.sqrt(mean(self.offset[used] ** 2))
        for i, name in enumerate(self.observed if by_variable or len(self.observed) > 1 else []):
            own = self.variable[used] == i
            values[f"{name}_obs_used"] = np.bincount(slots[own], minlength=count)
            values[f"{name}_chi_squared"] = mean(surprise, own)
            values[f"{name}_spread_ratio"] = np.sqrt(mean(variance / error, own))
        return values


def _joined(parts: Sequence[Array]) -> np.ndarray:
    return to_host(namespace(parts[0]).concat(parts))


def check_health(diagnostics: Diagnostics) -> None:
    """Warn of a run in which the observations could change nothing, or make no sense."""
    if not diagnostics["obs_used"].any():
        warn(
            f"No observation was used, and {diagnostics['obs_rejected'].sum()} were left out. "
            "See why with ds.da.departures(obs)."
        )
    elif np.nanmax(diagnostics["spread_ratio"]) < 1e-12:
        warn(
            "The prior has no spread at the observations, so they change nothing. "
            "Make the members differ, for example with ds.da.perturb(members, std)."
        )
    elif (misfit := np.nanmedian(diagnostics["chi_squared"]) ** 0.5) > _ABSURD:
        warn(
            f"The observations differ from the prior by {misfit:.3g} times what spread and error "
            "explain. Check units and fill values with ds.da.departures(obs). If the first "
            "analyses of a run were sound, the model has blown up."
        )


def check_progress(first: float, last: float, count: int) -> None:
    """Warn of iterations whose misfit to ``count`` observations grew beyond their errors."""
    if last > max(1.5 * first, 4 * count):
        warn(
            "The iterations diverged: the ensemble's mean fits the observations worse than it did "
            "at first. Use more iterations, so that each takes a smaller step, or more members."
        )


def as_coordinates(diagnostics: Diagnostics, dim: Hashable | None) -> dict:
    """``diagnostics`` as coordinates along ``dim``, or as scalars."""
    return {
        name: (
            () if dim is None else (dim,),
            values[0] if dim is None else values,
            {"long_name": described(name)},
        )
        for name, values in diagnostics.items()
    }


def spread_attrs(name: Hashable, attrs: dict[str, object]) -> dict[str, object]:
    """The attributes of the spread of a variable."""
    about = f"ensemble standard deviation of {attrs.get('long_name', name)}"
    return {k: v for k, v in attrs.items() if k in ("units", "grid_mapping")} | {"long_name": about}
