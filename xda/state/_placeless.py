"""Whether a state and its observations have places, between which ``radius="auto"`` can measure."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import xarray as xr

from xda._checks import listed
from xda.state._axes import plane_of
from xda.state._coords import counterpart, is_identifier, meaning, plane_axis


class Placement(NamedTuple):
    """What :func:`placement` found.

    Attributes
    ----------
    grid : xarray.Dataset
        The state's grid without its bare indices, from which to build a ``Space``.
    coords : list
        The coordinates of distance. It is empty if the state or its observations have no places.
    reason : str
        Why it is empty, for ``explain``.
    """

    grid: xr.Dataset
    coords: list[Hashable]
    reason: str = ""


def _is_bare_index(coord: xr.DataArray) -> bool:
    """Whether ``coord`` only numbers its entries, with nothing to say that neighbours are near.

    A radius in numbers is the user's word that they are. Without it the members' correlations are
    the safer guide, since they need no order.
    """
    if meaning(coord.name, coord.attrs) or plane_axis(coord) or "period" in coord.attrs:
        return False
    unitless = str(coord.attrs.get("units", "")).strip() in ("", "1")
    return is_identifier(coord) or (coord.dtype.kind in "iu" and unitless)


def placement(grid: xr.Dataset, obs: xr.Dataset | None, through_operator: bool) -> Placement:
    """Whether distances can be measured between the cells of ``grid`` and ``obs``.

    Observations of a state variable lie where its cells do. Those that are compared
    ``through_operator`` need coordinates of their own, or a dimension of the state's places.
    """
    bare = [dim for dim in grid.dims if dim in grid.coords and _is_bare_index(grid[dim])]
    grid = grid.drop_vars(bare)
    try:
        coords = plane_of(grid, set(), "radius")[0]
    except ValueError:
        reason = f"{listed(bare)} only labels the state" if bare else "the state has no coordinates"
        return Placement(grid, [], reason)
    if obs is None or any(counterpart(obs, grid[name]) is not None for name in coords):
        return Placement(grid, coords)
    dims = {dim for name in coords for dim in grid[name].dims}
    if through_operator:
        placed = bool(dims & {*obs.dims, *obs.coords})
    else:
        observed = [grid[name] for name in obs.data_vars if name in grid]
        placed = not observed or any(dims & set(variable.dims) for variable in observed)
    if placed:
        return Placement(grid, coords)
    return Placement(grid, [], f"the observations do not lie along {listed(coords)}")
