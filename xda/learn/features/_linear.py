"""The damped linear map that random features correct, where a record is not clean."""

from __future__ import annotations

from typing import NamedTuple

from xda.backend._arrays import Array, namespace


def with_seasons(inputs: Array, reads: int, waves: int) -> Array:
    """``inputs``, then their first ``reads`` columns times each of their last ``waves``."""
    now, count = inputs[:, :reads], inputs.shape[1]
    products = [now * inputs[:, i : i + 1] for i in range(count - waves, count)]
    return namespace(inputs).concat([inputs, *products], axis=1) if waves else inputs


def remoteness(states: Array, axes: Array) -> Array:
    """A multiple of the squared Mahalanobis distance of each row, if ``axes`` are a record's."""
    xp = namespace(states)
    return xp.sum(states**2, axis=1) - xp.sum((states @ axes) ** 2, axis=1)


class Linear(NamedTuple):
    """``constant + damping * block + terms @ projection @ patterns``, on scaled values.

    Attributes
    ----------
    lower, upper : (outputs,) array
        The range of the training record.
    axes : (states, rank) array
    reach : (1,) array
        The `remoteness` that nearly all of the training record lies within.
    relaxation : (1,) array
        The share of its anomaly that a state far beyond that reach loses in a step.
    """

    constant: Array
    damping: Array
    projection: Array
    patterns: Array
    lower: Array
    upper: Array
    axes: Array
    reach: Array
    relaxation: Array

    def __call__(self, terms: Array, block: Array) -> Array:
        return self.constant + self.damping * block + terms @ self.projection @ self.patterns

    def corrected(self, own: Array, estimate: Array, inputs: Array) -> Array:
        """This map's ``own`` forecast, moved to the features' ``estimate`` if they can be trusted.

        Features know nothing of states that they never saw. So they fade out for ``inputs`` that
        are unlike the record's, and they may not carry a value beyond its range.
        """
        xp = namespace(estimate)
        remote = remoteness(inputs[:, : self.axes.shape[0]], self.axes) / self.reach
        trust = xp.clip(2.0 - remote, 0.0, 1.0)[:, None]
        estimate = trust * estimate + (1 - trust) * (1 - self.relaxation) * own
        lower, upper = xp.minimum(own, self.lower), xp.maximum(own, self.upper)
        return xp.minimum(xp.maximum(estimate, lower), upper)
