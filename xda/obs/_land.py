"""Noticing land that a model stores as a number, where no mask says so."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np

from xda._warnings import warn
from xda.backend._arrays import Array, namespace, to_host
from xda.obs._stencil import LEAST_WET
from xda.state._fields import Fields
from xda.state.conventions._draft import WET

# Quantities of the sea that are never exactly the same over a region, as ice or a dye can be.
_NEVER_CONSTANT = (
    r"sea_(water|surface)_\w*(temperature|salinity|velocity|height)"
    r"|^(thetao|so|tos|sos|sst|sss|salt|salinity|[tsuv]oce) "
)


def land_like(fields: Fields, name: Hashable, moment: int) -> Array | None:
    """``(1, *grid)`` with 1 in the cells that seem to be land, or None if none can."""
    grid = fields.grid.variables[name]
    words = f"{name} {grid.attrs.get('standard_name')}"
    if WET in grid.encoding or grid.ndim < 2 or not re.search(_NEVER_CONSTANT, words):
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
            "the state has no wet mask. Add the model's mask to it, or make land NaN with .where."
        )
    return values
