"""What happens to the values of an ensemble, each by itself, before and after the update."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xda.backend._arrays import Array, like, namespace
from xda.backend._blocks import Block
from xda.backend._moments import inflated, mixed
from xda.filters._inflation import Factor, relaxed


@dataclass(frozen=True)
class Treatment:
    """Inflation before the update of ``(members, columns)``; relaxation, rotation and bounds after.

    Attributes
    ----------
    limits : pair of floats or of arrays
        The bounds of the columns.
    present : bool
        False for past states, which a smoother corrects but does not inflate.
    """

    limits: tuple[float, float] | tuple[np.ndarray, np.ndarray] | None = None
    relaxation: float = 0.0
    present: bool = True

    def __getitem__(self, block: Block) -> Treatment:
        if self.limits is None or not np.ndim(self.limits[0]):
            return self
        low, high = (np.asarray(limit)[block] for limit in self.limits)
        return replace(self, limits=(low, high))

    @property
    def needs_prior(self) -> bool:
        """Whether :meth:`after` looks at its ``prior``, which must then not be overwritten."""
        return self.relaxation > 0

    def before(self, x: Array, inflation: Factor) -> Array:
        """The prior that the update gets. It may be ``x`` itself."""
        return inflated(x, inflation) if self.present else x

    def after(self, x: Array, prior: Array, turn: Array | None) -> Array:
        """The analysis, from the update ``x`` of ``prior``. ``turn`` mixes the members."""
        if self.relaxation:
            x = relaxed(x, prior, self.relaxation)
        if turn is not None:
            x = mixed(x, turn)
        if self.limits is not None:
            low, high = (like(limit, x) for limit in self.limits)
            x = namespace(x).minimum(namespace(x).maximum(x, low), high)
        return x
