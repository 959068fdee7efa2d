"""The incremental analysis update, IAU (Bloom et al. 1996), in its forward form.

The model does not start from the analysis ``x_a``, but from its own forecast ``x_f``, and gets
``(x_a - x_f) / n`` before each of its next ``n`` steps. That spares it the shock of the jump.

Only the model sees that state. The filter's ensemble is always the model's plus the part of the
increment that is still withheld. So an observation that comes before the last share is compared
with the whole correction, and does not ask for the rest of it a second time.
"""

from __future__ import annotations

from typing import NamedTuple

from xda.backend._arrays import Array
from xda.filters.cycling._problem import CyclingProblem
from xda.obs.timing._schedule import SLACK


class Increment(NamedTuple):
    """An increment ``(members, size)`` in so many ``shares``, of which some are ``left`` to add."""

    whole: Array
    shares: int
    left: int

    @property
    def withheld(self) -> Array:
        """What the model has yet to get."""
        return self.whole * (self.left / self.shares)

    def renewed(self, increment: Array) -> Increment:
        """The ``increment`` of a new analysis, with whatever is left of this one."""
        whole = increment + self.withheld if self.left else increment
        return Increment(whole, self.shares, self.shares)


def shares_of(problem: CyclingProblem) -> int:
    """The number of the model's steps in ``iau=``; 0 without it."""
    if (iau := problem.options.iau) is None:
        return 0
    if (step := problem.model._step) is None:
        raise ValueError(
            "iau= adds a share of the increment at each step of the model, and this function has "
            "no step. Give it one with xda.Model.from_function(function, dt=...)."
        )
    if set(problem.model._roles.values()) - {"mixed"}:
        raise ValueError(
            "iau= does not suit this model, whose memory of past states is corrected at once. "
            "Leave it out."
        )
    count = 1 / step.over(iau, "iau")
    if abs(count - round(count)) > SLACK * count:
        raise ValueError(f"iau={iau} must be a whole number of model steps of {step}.")
    return round(count)
