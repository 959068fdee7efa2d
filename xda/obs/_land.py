"""Noticing land that a model stores as a number, where no mask says so."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from xda._warnings import DataWarning, warn
from xda.backend._arrays import Array, namespace, to_host
from xda.obs._stencil import LEAST_WET
from xda.state._fields import Fields
from xda.state._variables import never_uniform
from xda.state.conventions._builder import WET


def land_like(fields: Fields, name: Hashable, moment: int) -> Array | None:
    """``(1, *grid)`` with 1 in the cells that seem to be land, or None if none can."""
    grid = fields.grid.variables[name]
    if WET in grid.encoding or grid.ndim < 2 or not never_uniform(name, grid):
        return None
    x = fields.array(name, moment)
    xp, first = namespace(x), x[:1, ...]
    if (gaps := xp.any(xp.isnan(first))) is np.True_:  # its land is NaN
        return None
    spread = xp.abs(first - x[-1:, ...])
    zero = xp.abs(xp.mean(x, axis=0, keepdims=True)) <= 1e-4 * spread  # even under added noise
    flat = xp.astype(zero | ((spread == 0) & (xp.abs(first) >= 999)), xp.float64)
    share = xp.mean(flat)  # a few cells are chance, and nearly all are an ocean at rest
    return flat * xp.astype((share > 0.01) & (share < 0.95) & ~gaps, xp.float64)


def warn_of_land(name: Hashable, touched: Array, values: Array) -> Array:
    """``values``, after a warning if any of their rows has ``touched`` such cells."""
    if count := int((to_host(touched) > LEAST_WET).sum()):
        warn(
            f"{count} observations of {name!r} touch cells that hold a constant, as land does, and "
            "the state has no wet mask. Add the model's mask to it, or make land NaN with .where.",
            DataWarning,
        )
    return values
