"""The levels of a model that stores only how thick its layers are.

With the thickness ``h_k`` of layer ``k`` counted from the top, the middle of that layer lies at

    z_k = h_1 + ... + h_k - h_k / 2

That is a depth below the sea surface if ``h`` is in metres, and an air pressure if it is in Pa.
"""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from xda.state._parametric import Terms

# Metres, a judgement: MOM6 keeps a millimetre in each layer on land, and has about a hundred.
_DRY = 0.2


def top_comes_first(labels: xr.Variable | None) -> bool:
    """The top is the end with the smaller label, as of a depth, a density, a sigma or a number."""
    if labels is None or labels.dtype.kind not in "iuf" or labels.size < 2:
        return True
    return bool(abs(labels.values[0]) <= abs(labels.values[-1]))


def stacked(dim: Hashable, downward: bool, sea: bool, terms: Terms) -> tuple[xr.Variable, ...]:
    """The middles of the layers ``terms["thickness"]`` along ``dim``, and the bottom of the last.

    The air's layers rest on the surface pressure ``terms["ps"]``, or else begin at zero.
    """
    thickness = abs(terms["thickness"])
    total = thickness.sum([dim])
    above = thickness.cumsum([dim]) - thickness / 2
    middles = above if downward else total - above
    if sea:
        return middles.where(total > _DRY), total
    surface = terms.get("ps", total)
    return middles + (surface - total), surface
