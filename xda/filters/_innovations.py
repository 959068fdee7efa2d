"""Innovations and their errors: the one type that analyses, checks and scores compare through.

For ``p`` observations ``y`` with the error covariance ``R``, and a prior with the mean ``x`` and
the covariance ``B``, the innovations are ``d = y - H(x)``. If ``B`` and ``R`` are right, their
covariance is ``H B H^T + R``. An update meets ``R`` only in the methods ``normalized``,
``whitened``, ``independent`` and ``covariance`` of :class:`Innovations`. Checks and diagnostics
take the observations one at a time, so they need only its diagonal, even if errors are correlated.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, like, namespace, on_host, take, to_host
from xda.backend._moments import inflated, whitened
from xda.filters._buddies import FAILED, Background, buddy_failures
from xda.filters._options import UpdateOptions
from xda.filters._whitening import decorrelated
from xda.obs._operator import Batch


def departure(observed: Array, predicted: Array) -> Array:
    """What was ``observed`` minus what was ``predicted``."""
    return observed - predicted


class Innovations(NamedTuple):
    """The observations of one analysis beside a prior. All arrays are ``(p,)``.

    Attributes
    ----------
    batch : Batch
        The observations: their values, errors, places and variables.
    departure : array
        ``d``. It is NaN where an observation is not used, such as on land.
    variance : array
        The prior's variance at each observation, the diagonal of ``H B H^T``.
    """

    batch: Batch
    departure: Array
    variance: Array

    @classmethod
    def of(cls, batch: Batch, mean: Array, variance: Array) -> Innovations:
        """Those of a prior that has this ``mean`` and ``variance`` at the observations."""
        return cls(batch, departure(batch.value, mean), variance)

    @classmethod
    def joined(cls, parts: Sequence[Innovations]) -> Innovations:
        """One or more ``parts`` end to end, on the host and without their places."""
        rows = [(each.batch.value, each.error, *each[1:]) for each in parts]
        value, error, *rest = (to_host(namespace(a[0]).concat(a)) for a in zip(*rows, strict=True))
        variable = np.concatenate([each.batch.variable for each in parts])
        return cls(Batch(value, error, None, variable), *rest)

    @property
    def error(self) -> Array:
        """The standard deviation of each observation's error."""
        return self.batch.error

    @property
    def expected(self) -> Array:
        """The variance that spread and error predict for each departure."""
        return self.variance + self.error**2

    @property
    def used(self) -> Array:
        """Which observations count."""
        return self.departure == self.departure

    def subset(self, rows: np.ndarray) -> Innovations:
        """Those of the observations with the indices ``rows``."""
        batch = self.batch.subset(rows)
        return Innovations(batch, take(self.departure, rows), take(self.variance, rows))

    def without(self, left_out: Array) -> Innovations:
        """The same, with the observations that are marked ``left_out`` not used."""
        unused = namespace(self.departure).where(left_out, math.nan, self.departure)
        return Innovations(self.batch.without(left_out), unused, self.variance)

    def without_places(self) -> Innovations:
        """The same without the network and its search index, light enough to keep for a run."""
        value, error, _, variable, correlation, _ = self.batch
        batch = Batch(value, error, None, variable, correlation)
        return Innovations(batch, self.departure, self.variance)

    def inflated(self, factor: Array | float) -> Innovations:
        """Those of the same prior with its anomalies multiplied by ``factor``."""
        if isinstance(factor, float) and factor == 1:
            return self
        return Innovations(self.batch, self.departure, self.variance * factor**2)

    def weighted(self, share: float) -> Innovations:
        """The same with ``R / share``, which leaves the observations that share of their weight."""
        if share == 1:
            return self
        return self._replace(batch=self.batch._replace(error=self.error / math.sqrt(share)))

    def residual(self, mean: Array) -> Array:
        """Each observation minus the ``mean`` of the analysis there."""
        value = self.batch.value
        return departure(value, to_host(mean) if on_host(value) else mean)

    def decorrelated(self, *arrays: Array) -> Sequence[Array]:
        """``C^-1/2`` times each of ``arrays (p, ...)``, where ``C`` correlates the errors."""
        if self.batch.correlation is None:
            return arrays
        return decorrelated(arrays, self.batch, to_host(self.used))

    def normalized(self) -> Array:
        """``R^-1/2 d``, with zeros for the observations that are not used."""
        scaled = namespace(self.departure).where(self.used, self.departure / self.error, 0.0)
        return self.decorrelated(scaled)[0]

    def whitened(self, predicted: Array, mean: Array, factor: float) -> Sequence[Array]:
        """``S (p, k)`` and ``d (p,)`` of :mod:`xda.filters.update._formulas`.

        They are ``R^-1/2 / sqrt(k - 1)`` times the anomalies of ``predicted (k, p)`` about their
        ``mean``, inflated by ``factor``, and the same times the departures.
        """
        return self.decorrelated(*whitened(predicted, mean, self.departure, self.error, factor))

    def independent(self, predicted: Array, mean: Array, factor: float) -> tuple[Array, Array]:
        """``predicted (k, p)`` inflated by ``factor``, and the observations, NaN where not used.

        If errors are correlated, both are recombined about ``mean`` so that they no longer are.
        """
        if self.batch.correlation is None:
            return inflated(predicted, factor), self.without(~self.used).batch.value
        s, d = self.whitened(predicted, mean, factor)
        scale = self.error * math.sqrt(predicted.shape[0] - 1)
        return mean + scale * s.T, namespace(d).where(self.used, mean + scale * d, math.nan)

    def covariance(
        self, background: np.ndarray, rows: np.ndarray | slice, taper: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """``H B H^T + R`` of some ``rows``, in the place of ``background = H B H^T``.

        The diagonal of ``R`` is divided by ``taper``, so that an observation fades into noise.
        """
        error = self.error[rows]
        if (correlation := self.batch.correlation) is not None:
            between = correlation.subset(rows).dense(self.batch.variable[rows]) - np.eye(error.size)
            background += error[:, None] * between * error
        background.flat[:: len(background) + 1] += error**2 / taper
        return background


def rejections(
    innovations: Innovations, options: UpdateOptions, background: Background | None = None
) -> dict[str, Array]:
    """Quality control: for each check that ``options`` ask for, its reason and who fails it.

    The buddy check needs the ``background``, and innovations that are all of one analysis.
    """
    found = {}
    if (limit := options.background_check) is not None:
        failed = innovations.departure**2 > limit**2 * innovations.expected
        found["failed the background check"], innovations = failed, innovations.without(failed)
    if options.buddy_check is not None and background is not None:
        failed = outliers(innovations, background, options.buddy_check)
        found[FAILED] = like(failed, innovations.departure)
    return found


def outliers(
    innovations: Innovations, background: Background, limit: float, least_scale: float = 1.0
) -> np.ndarray:
    """The :func:`buddy_failures` of ``innovations``, which are found on the host."""
    batch = innovations.batch._replace(error=to_host(innovations.error))
    departure, with_errors = (
        to_host(innovations.departure),
        innovations._replace(batch=batch).covariance,
    )
    return buddy_failures(departure, batch.variable, background, with_errors, limit, least_scale)


def screened(
    innovations: Innovations, options: UpdateOptions, background: Background
) -> Innovations:
    """``innovations`` without the observations that quality control rejects."""
    for failed in rejections(innovations, options, background).values():
        innovations = innovations.without(failed)
    return innovations


def beside(batch: Batch, predicted: Array) -> Batch:
    """``batch`` on the device of ``predicted``."""
    if on_host(predicted) or not on_host(batch.value):
        return batch
    return batch._replace(value=like(batch.value, predicted), error=like(batch.error, predicted))
