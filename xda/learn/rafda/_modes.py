"""The few patterns in which a noisy record varies by more than its noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xda._warnings import SkillWarning, warn
from xda.learn._noisy_record import NoisyRecord

_MOST = 40  # the smoother's memory grows with the square of the count
_PAIRS_PER_MODE = 10  # steps of the record for each mode that is kept; a rule of thumb
_MARGIN = 1.15  # over the greatest variance that noise alone would show


@dataclass(frozen=True)
class Modes:
    """A state is ``record.mean + x @ patterns``, for amplitudes ``x`` of total variance near 1."""

    record: NoisyRecord
    patterns: np.ndarray  # (modes, size)

    @classmethod
    def of(cls, record: NoisyRecord, calendar: np.ndarray) -> Modes:
        """The principal components that stand above the Marchenko-Pastur edge of the noise.

        ``calendar (terms, size)`` are the amplitudes of the cycles and trend that the record has
        lost. If those were all of its signal, one mode is kept.
        """
        sharp = (record.filled - record.mean) / record.error
        times, size = sharp.shape
        _, sigma, vt = np.linalg.svd(np.linalg.qr(sharp, "r") / np.sqrt(times), full_matrices=False)
        found = int(np.sum(sigma**2 > _MARGIN * (1 + np.sqrt(size / times)) ** 2))
        removed = np.sum((calendar.reshape(-1, size) / record.error) ** 2) / 2
        if not (found := found or int(1 + removed > _MARGIN)):
            raise ValueError(
                "The record varies no more than its errors, so there is nothing to learn. "
                "obs_error is a standard deviation, in the units of the variables: check it."
            )
        count = min(found, _MOST, record.linked.sum() // _PAIRS_PER_MODE)
        lost = (sigma[count:found] ** 2).sum() / (sigma[:found] ** 2).sum()
        if lost > 0.05:
            warn(
                f"The model keeps {count} of the {found} patterns that stand above the noise, and "
                f"leaves out {lost:.0%} of their variance. Fit a smaller region or a longer "
                "record, or on a grid pass local=.",
                SkillWarning,
            )
        # Features should see each variable at its natural size, whatever its error.
        standard = sigma[:count, None] * vt[:count] * record.error / record.scale
        vt = np.linalg.svd(standard, full_matrices=False)[2]
        return cls(record, vt * record.scale * np.linalg.norm(standard))

    @cached_property
    def projection(self) -> np.ndarray:
        """``(size, modes)``: the amplitudes of an anomaly, by weighted least squares."""
        return np.linalg.pinv(self.patterns / self.record.error) / self.record.error[:, None]

    @cached_property
    def errors(self) -> np.ndarray:
        """The error covariance of the amplitudes at each time, ``(times, modes, modes)``.

        A missing value counts as an observation of its present estimate, with a large error.
        """
        record, patterns = self.record, self.patterns
        precision = 1 / np.where(record.observed, record.variance, 4 * record.scale**2)
        changed = np.r_[True, (precision[1:] != precision[:-1]).any(axis=1)]
        distinct = np.linalg.inv([(patterns * row) @ patterns.T for row in precision[changed]])
        if len(distinct) == 1:
            return np.broadcast_to(distinct, (len(precision), *distinct.shape[1:]))
        return distinct[np.cumsum(changed) - 1]

    @cached_property
    def persistence(self) -> np.ndarray:
        """The share of each amplitude that is left after one step, between 0 and 1."""
        record, x = self.record, self.first_guess()
        now, following = x[:-1][record.linked], x[1:][record.linked]
        variance = np.mean(now**2, axis=0)
        signal = np.maximum(variance - record.error**2 @ self.projection**2, variance / 2)
        return np.clip(np.mean(now * following, axis=0) / signal, 0, 1)

    def first_guess(self) -> np.ndarray:
        """The amplitudes ``(times, modes)`` of the interpolated record."""
        return (self.record.filled - self.record.mean) @ self.projection

    def observed(self, x: np.ndarray) -> np.ndarray:
        """The amplitudes that the observations give, where ``x`` supplies the missing ones."""
        record = self.record
        surprise = (record.filled - record.mean - x @ self.patterns) / record.variance
        return x + (self.errors @ (surprise @ self.patterns.T)[..., None])[..., 0]
