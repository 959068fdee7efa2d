"""What happens to the values of an ensemble, each by itself, before and after the update."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xda.backend._arrays import Array, like, namespace, take
from xda.backend._blocks import Block, cut
from xda.backend._moments import inflated, mixed
from xda.filters._inflation import Factor, FactorTable, relaxed


@dataclass(frozen=True)
class Treatment:
    """Inflation before the update of ``(members, columns)``; relaxation, rotation and bounds after.

    Attributes
    ----------
    limits : pair of floats or of arrays
        The bounds of the columns.
    present : bool
        False for an array that the update does not inflate, such as a smoother's past states.
    entries, shape : numpy.ndarray and tuple, or None
        Where in a table of factors each cell finds its own. They broadcast to ``shape``.
    """

    limits: tuple[float, float] | tuple[np.ndarray, np.ndarray] | None = None
    relaxation: float = 0.0
    present: bool = True
    entries: np.ndarray | None = None
    shape: tuple[int, ...] = ()

    def __getitem__(self, block: Block) -> Treatment:
        part = self
        if self.entries is not None:
            shape = tuple(side.stop - side.start for side in block)
            part = replace(part, entries=cut(self.entries, block), shape=shape)
        if self.limits is None or not np.ndim(self.limits[0]):
            return part
        low, high = (np.asarray(limit)[block] for limit in self.limits)
        return replace(part, limits=(low, high))

    @property
    def needs_prior(self) -> bool:
        """Whether :meth:`after` looks at its ``prior``, which must then not be overwritten."""
        return self.relaxation > 0

    def before(self, x: Array, inflation: Factor | FactorTable) -> Array:
        """The prior that the update gets. It may be ``x`` itself."""
        if not self.present:
            return x
        if not isinstance(inflation, FactorTable):
            return inflated(x, inflation)
        if self.entries is None:
            return inflated(x, inflation.overall)
        return inflated(x, take(inflation.table, np.broadcast_to(self.entries, self.shape).ravel()))

    def after(self, x: Array, prior: Array, turn: Array | None) -> Array:
        """The analysis, from the update ``x`` of ``prior``. ``turn`` mixes the members."""
        if self.relaxation:
            x = relaxed(x, prior, self.relaxation)
        if turn is not None:
            x = mixed(x, turn)
        return x if self.limits is None else clipped(x, self.limits)


def clipped(x: Array, limits: tuple[Array, Array]) -> Array:
    """``x`` within its ``limits``. A missing value stays so."""
    xp = namespace(x)
    low, high = (xp.astype(like(limit, x), x.dtype, copy=False) for limit in limits)
    return xp.minimum(xp.maximum(x, low), high)
