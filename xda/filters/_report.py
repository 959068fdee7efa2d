"""What analyses say about themselves."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from xda._checks import warn
from xda.backend._arrays import Array, namespace, to_host
from xda.filters._inflation import Factor
from xda.obs._operator import Observations
from xda.state._diagnostics import DIAGNOSTICS

_ABSURD = 50.0  # standard deviations

#: For each name of ``DIAGNOSTICS``, a value for each analysis.
Diagnostics: TypeAlias = dict[str, np.ndarray]


class Outcome(NamedTuple):
    """How one analysis went. ``residual`` is each observation minus the analysis mean."""

    inflation: Factor
    innovation: Array
    variance: Array
    residual: Array | None = None


class Tally(NamedTuple):
    """The little that diagnostics need to know of the observations of successive analyses."""

    slot: np.ndarray
    error: np.ndarray
    offered: np.ndarray

    @classmethod
    def of(cls, observations: Observations, start: int, end: int) -> Tally:
        """That of the analyses from ``start`` up to ``end``."""
        span = observations.span(start, end)
        slot, error = observations.slot[span] - start, observations.error[span]
        return cls(slot, error, observations.offered[start:end])

    def diagnostics(self, outcomes: Sequence[Outcome]) -> Diagnostics:
        """The report on these analyses. An average over no observations is NaN."""
        count, (inflations, innovations, variances, residuals) = (
            len(outcomes),
            zip(*outcomes, strict=True),
        )
        innovation = _joined(innovations)
        used = ~np.isnan(innovation)
        slots, error = self.slot[used], self.error[used] ** 2
        d, variance = innovation[used], _joined(variances)[used]
        n = np.bincount(slots, minlength=count)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.bincount(slots, values, count) / np.where(n > 0, n, np.nan)

        surprise = d**2 / (variance + error)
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
            "explain. Check units and fill values with ds.da.departures(obs)."
        )


def as_coordinates(diagnostics: Diagnostics, dim: Hashable | None) -> dict:
    """``diagnostics`` as coordinates along ``dim``, or as scalars."""
    return {
        name: (
            () if dim is None else (dim,),
            values[0] if dim is None else values,
            {"long_name": DIAGNOSTICS[name]},
        )
        for name, values in diagnostics.items()
    }


def spread_attrs(name: Hashable, attrs: dict[str, object]) -> dict[str, object]:
    """The attributes of the spread of a variable."""
    about = f"ensemble standard deviation of {attrs.get('long_name', name)}"
    return {k: v for k, v in attrs.items() if k in ("units", "grid_mapping")} | {"long_name": about}
