"""What analyses say about themselves."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from xda.backend._arrays import Array, namespace, to_host
from xda.filters._inflation import Factor
from xda.filters._innovations import Innovations
from xda.filters._lapse_rate import Lapse
from xda.obs._heights import temperatures
from xda.obs._operator import Batch, Observations
from xda.state._diagnostics import BY_VARIABLE, DIAGNOSTICS, described

#: For each name of ``DIAGNOSTICS``, a value for each analysis.
Diagnostics: TypeAlias = dict[str, np.ndarray]


class Screening(NamedTuple):
    """The prior at all observations of an analysis, and those that each check ``rejected``.

    Unlike innovations, ``mean`` and ``variance`` are in the variables' own terms under a transform,
    and are known for rejected observations too. The variance is the inflated one.
    ``analysis_variance`` is what the Kalman gain leaves of it, or NaN where that is not defined.
    """

    mean: Array
    variance: Array
    rejected: dict[str, Array]
    analysis_variance: Array

    def head(self, count: int) -> Screening:
        """That of the first ``count`` observations."""
        rejected = {reason: failed[:count] for reason, failed in self.rejected.items()}
        left = self.analysis_variance[:count]
        return Screening(self.mean[:count], self.variance[:count], rejected, left)


class Report(NamedTuple):
    """How one analysis went. Under a transform, all but ``inflation`` is in its terms.

    Attributes
    ----------
    inflation : float or array
        The overall factor on the prior anomalies.
    innovations : Innovations
        Those of the inflated prior, without their places.
    residual : array (observations,) or None
        Each observation minus the analysis mean, if it is known.
    screening : Screening or None
        Given only if the departures are to be kept.
    chosen : dict
        Further diagnostics, by name: the settings that the filter chose for itself, and the count
        of the members that it replaced.
    lapse : Lapse
        How temperatures were carried to the altitudes of the stations.
    """

    inflation: Factor
    innovations: Innovations
    residual: Array | None = None
    screening: Screening | None = None
    chosen: Mapping[str, float] = {}
    lapse: Lapse = Lapse()

    @classmethod
    def of_nothing(cls, batch: Batch | None = None, residuals: bool = False) -> Report:
        """That of an analysis whose ``batch`` is empty, which is not inflated either."""
        none = np.empty(0) if batch is None else batch.value
        innovations = Innovations(Batch(none, none, None, np.empty(0, int)), none, none)
        return cls(1.0, innovations, none if residuals else None)

    @property
    def missing(self) -> np.ndarray:
        """At which observations the prior has no value, going by the ``screening``."""
        return np.isnan(np.empty(0) if self.screening is None else to_host(self.screening.mean))

    def head(self, count: int) -> Report:
        """That of the first ``count`` observations."""
        if count == self.innovations.batch.variable.size:
            return self
        residual = None if self.residual is None else self.residual[:count]
        innovations = self.innovations.subset(np.arange(count))
        screening = self.screening and self.screening.head(count)
        return self._replace(innovations=innovations, residual=residual, screening=screening)


class ObsIndex(NamedTuple):
    """What diagnostics need to know of the observations of successive analyses. It is small.

    Attributes
    ----------
    slot, offset : numpy.ndarray
        For each usable observation: its analysis, and how far in time it lies from the ensemble.
    offered : numpy.ndarray
        For each analysis, the count of its observations, with those that are left out.
    observed : list
        The names of the observed variables.
    lapse_rates : list
        The names of those diagnostics.
    """

    slot: np.ndarray
    offset: np.ndarray | None
    offered: np.ndarray
    observed: list[Hashable]
    lapse_rates: list[str]

    @classmethod
    def of(cls, observations: Observations, start: int = 0, end: int | None = None) -> ObsIndex:
        """That of the analyses from ``start`` up to ``end``; by default, of all."""
        end = observations.count if end is None else end
        span, offset = observations.span(start, end), observations.offset
        return cls(
            observations.slot[span] - start,
            None if offset is None else offset[span],
            observations.offered[start:end],
            observations.names,
            [name for name, _ in temperatures(observations.table).values()],
        )

    def names(self, residuals: bool) -> list[str]:
        """The names that :meth:`diagnostics` will give."""
        absent = {"error_ratio": not residuals, "time_offset": self.offset is None}
        absent["members_replaced"] = True  # a store adds it when it is first wanted
        absent["spurious_loss"] = residuals  # which only runs have
        several = self.observed if len(self.observed) > 1 else []
        return (
            [name for name in DIAGNOSTICS if not absent.get(name)]
            + [f"{variable}_{name}" for variable in several for name in BY_VARIABLE]
            + self.lapse_rates
        )

    def diagnostics(self, reports: Sequence[Report], by_variable: bool = False) -> Diagnostics:
        """The diagnostics from a report on each analysis. An average over no observations is NaN.

        With the innovations ``d``, the residuals ``r``, the prior variance ``b`` and the error
        variance ``R``: ``chi_squared`` is the mean of ``d**2 / (b + R)``, and ``error_ratio`` that
        of ``d r / R``, which is one if ``R`` is right (Desroziers et al. 2005).
        """
        count, (inflations, parts, residuals, *_) = len(reports), zip(*reports, strict=True)
        innovations = Innovations.joined(parts)
        innovations = innovations.subset(used := np.flatnonzero(innovations.used))
        slots, d, expected = self.slot[used], innovations.departure, innovations.expected
        variance, error = innovations.variance, innovations.error**2

        def mean(values: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
            n = np.bincount(slots[rows], minlength=count)
            return np.bincount(slots[rows], values[rows], count) / np.where(n > 0, n, np.nan)

        n, surprise = np.bincount(slots, minlength=count), d**2 / expected
        likelihood = -(surprise + np.log(2 * np.pi * expected)) / 2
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
        values |= {n: np.array([each.chosen[n] for each in reports]) for n in reports[0].chosen}
        if residuals[0] is not None:
            residual = to_host(namespace(residuals[0]).concat(residuals))[used]
            values["error_ratio"] = mean(d * residual / error)
        if self.offset is not None:
            values["time_offset"] = np.sqrt(mean(self.offset[used] ** 2))
        for i, name in enumerate(self.observed if by_variable or len(self.observed) > 1 else []):
            own = innovations.batch.variable == i
            values[f"{name}_obs_used"] = np.bincount(slots[own], minlength=count)
            values[f"{name}_chi_squared"] = mean(surprise, own)
            values[f"{name}_spread_ratio"] = np.sqrt(mean(variance / error, own))
        for rate in self.lapse_rates:
            values[rate] = np.array([each.lapse.rates.get(rate, np.nan) for each in reports])
        return values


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
