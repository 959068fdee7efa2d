"""Which vertical coordinate of some observations places them on a variable's levels."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, DataWarning, warn
from xda.obs._stencil import Stencil
from xda.state._coords import VERTICAL, counterpart, degrees, find, is_numeric, meaning
from xda.state._levels import COLUMNS, Levels, is_parametric, unplaced, varying
from xda.state._staggering import partner
from xda.state._stated import is_stated
from xda.state._units import measures
from xda.state._vertical import AIR_LAYER, Vertical, convert_vertical, declaring


def _physical(rows: xr.Dataset) -> list[xr.DataArray]:
    """The rows' depths, heights and pressures, the most telling first."""
    physical = [c for c in rows.coords.values() if meaning(c.name, c.attrs) in VERTICAL[:3]]
    # A radiosonde measures its pressure; an elevation is that of its station.
    return sorted(
        (c for c in physical if is_numeric(c) and not is_parametric(c)),
        key=lambda c: (-int(c.count()), "elev" in str(c.name), Vertical(c).kind == "height"),
    )


def varying_levels(
    grid: xr.DataArray, rows: xr.Dataset, covered: Collection[Hashable]
) -> tuple[xr.DataArray, Levels] | None:
    """The rows' vertical coordinate and the levels that it needs, unless those are fixed.

    The rows have been placed along the dimensions ``covered`` already.
    """
    if COLUMNS not in grid.encoding:
        return None
    physical = _physical(rows)
    pairs = [(c, levels) for c in physical if (levels := varying(grid, c)) is not None]
    if not pairs:
        return None
    asked, levels = min(pairs, key=lambda pair: bool(pair[1].problem))
    dim = partner(levels.dim, grid.dims)
    own = [c for c in grid.coords.values() if c.dims == (dim,)]
    shared = [c for c in own if c.name in rows.coords]
    on_levels = any(c.name != asked.name or np.isin(asked, c).all() for c in shared)
    kinds = {meaning(c.name, c.attrs) for c in own if not is_parametric(c)}
    fixed = any(meaning(c.name, c.attrs) in kinds and not varying(grid, c) for c in physical)
    if dim in covered or on_levels or fixed:
        return None
    if levels.problem:
        raise unplaced(grid.name, levels, levels.problem)
    return asked, levels


def level_values(rows: xr.Dataset, asked: xr.DataArray, levels: Levels) -> np.ndarray:
    """The rows' coordinate ``asked`` in the terms of ``levels``."""
    in_pascals = Vertical(levels.coord).units == "Pa"
    if in_pascals and Vertical(asked).units is None and float(asked.max()) <= 1100:
        raise ValueError(
            f"The observations' {asked.name!r} has no units, and does not look like the "
            f"state's Pa. Set them, as in obs.da.declare(units={{{asked.name!r}: 'hPa'}})."
        )
    lat = find(rows, "lat")
    return convert_vertical(asked, asked, levels.coord, None if lat is None else degrees(rows[lat]))


def off_the_selected(grid: xr.DataArray, rows: xr.Dataset, stencil: Stencil) -> np.ndarray | None:
    """If one parametric level was selected, the rows that state a level far from it."""
    if (columns := grid.encoding.get(COLUMNS)) is None:
        return None
    for asked in _physical(rows):
        if (found := columns.selected(asked, grid)) is None:
            continue
        levels, values = found
        own = values.set_dims(grid.sizes).values.flat[stencil.cells]
        weights = np.where(np.isnan(own), 0.0, stencil.weights)
        with np.errstate(invalid="ignore"):
            own = np.nansum(own * weights, axis=1) / weights.sum(axis=1)
        vertical = Vertical(levels.coord)
        reach = AIR_LAYER * own if vertical.quantity == "pressure" else vertical.reach(own)
        return abs(convert_vertical(asked, asked, levels.coord, None) - own) > reach
    return None


def check_the_terms(rows: xr.Dataset, coord: xr.DataArray, points: np.ndarray) -> None:
    """Warn of a level without units that cannot be the parametric one it was matched to."""
    if not is_parametric(coord) or (name := counterpart(rows, coord)) == coord.name:
        return
    low, high = float(coord.min()), float(coord.max())
    span = max(high - low, 1.0)
    if ((points < low - span) | (points > high + span)).any():
        warn(
            f"The observations' {name!r} has no units of length or pressure, so it is taken "
            f"for the state's {coord.name!r}, which runs only from {low:g} to {high:g}. Say "
            f"what it is, as in obs.da.declare(altitude={name!r}).",
            AssumptionWarning,
        )


def check_the_count(rows: xr.Dataset, coord: xr.DataArray) -> None:
    """Warn if lengths or pressures are matched with levels that seem merely to be numbered."""
    name, own = counterpart(rows, coord), Vertical(coord)
    if name is None or own.kind is None or own.units is not None or not is_numeric(coord):
        return
    theirs, numbers = Vertical(rows[name]), np.sort(coord.values)
    counts = numbers.size > 2 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    if counts and theirs.units is not None and theirs.quantity in ("length", "pressure"):
        keyword = {"depth": "depth", "pressure": "pressure"}.get(str(theirs.kind), "altitude")
        warn(
            f"The state's {coord.name!r} has no units and counts from {numbers[0]:g} to "
            f"{numbers[-1]:g}, but is matched with the observations' {theirs}. Likely cause: it "
            "only numbers the levels. If it does not, give it its units. If it does, say where "
            f"they lie with ds.da.declare({keyword}=...).",
            DataWarning,
        )


def check_the_origin(rows: xr.Dataset, coord: xr.DataArray) -> None:
    """Warn if fixed levels and the rows count their heights from the ground and from the sea."""
    if (name := counterpart(rows, coord)) is None:
        return
    own, theirs = Vertical(coord), Vertical(rows[name])
    if (own.above_ground and theirs.above_sea) or (own.above_sea and theirs.above_ground):
        origins = ("the ground", "sea level")[:: 1 if own.above_ground else -1]
        warn(
            f"The state's {coord.name!r} is measured from {origins[0]} and the observations' "
            f"{name!r} from {origins[1]}. They are compared as they are, which is right only where "
            f"the ground is at sea level. Give the observations a coordinate like {coord.name!r}, "
            "or the state the altitude of each cell with ds.da.declare(altitude=...).",
            AssumptionWarning,
        )


def check_nominal(grid: xr.DataArray, rows: xr.Dataset, coord: xr.DataArray) -> None:
    """Warn if rows are placed on fixed levels that say that they are not the true ones."""
    own, words = Vertical(coord), str(coord.attrs.get("long_name")).lower()
    if is_stated(coord) or not re.search(r"^ref(erence)?\b|nominal|pseudo", words):
        return
    name = counterpart(rows, coord)
    if own.kind not in VERTICAL[:3] or (name == coord.name and meaning(name) not in VERTICAL[:3]):
        return
    # The nominal depths of a mooring are all that there is. A model has thicknesses beside them.
    if layers := thickness_of(grid, coord.dims[0], own.units or "m"):
        remedy = f"ds.da.declare(thickness={layers!r})"
    elif own.kind == "pressure" and not own.in_the_sea:
        remedy = declaring(coord)
    else:
        return
    # In the observations' terms, since MOM6 calls its positive depths heights.
    confirmation = declaring(coord if own.kind == "pressure" else rows[name], repr(coord.name))
    warn(
        f"The observations of {grid.name!r} are placed on {coord.name!r}, which calls itself "
        f"{coord.attrs['long_name']!r}, so the true levels may lie elsewhere. If these will do, "
        f"say so with {confirmation}. Or give the true ones with {remedy}.",
        AssumptionWarning,
    )


def thickness_of(grid: xr.DataArray, dim: Hashable, units: str) -> Hashable | None:
    """To suggest it, a variable along ``dim`` that says that it is a thickness like ``units``."""
    columns = grid.encoding.get(COLUMNS)
    for name, variable in columns.ds.variables.items() if columns else ():
        words = " ".join(str(variable.attrs.get(key)) for key in ("standard_name", "long_name"))
        said = "thickness" in f"{name} {words}".lower()
        if said and dim in variable.dims and measures(variable.attrs.get("units"), units):
            return name
    return None


def remedy_for_levels(grid: xr.DataArray, rows: xr.Dataset, dim: Hashable) -> str:
    """The call that would tell where the levels along ``dim`` lie, in the terms of ``rows``."""
    asked = next(iter(_physical(rows)), None)
    if asked is None:
        return "ds.da.declare(depth=...), or altitude= or pressure="
    if Vertical(asked).in_the_sea and (layers := thickness_of(grid, dim, "m")):
        return f"ds.da.declare(thickness={layers!r})"
    call, columns = declaring(asked), grid.encoding.get(COLUMNS)
    units = "Pa" if Vertical(asked).quantity == "pressure" else "m"
    fitting = [
        name
        for name, variable in (columns.ds.variables.items() if columns else ())
        if dim in variable.dims and name != grid.name
        if measures(variable.attrs.get("units"), units)
    ]
    return f"{call}, which may be one of {listed(fitting[:4])}" if fitting else call


def check_used_alike(grid: xr.DataArray, rows: xr.Dataset) -> None:
    """Warn if ``grid``, which takes rows of any level, cannot stand for them all."""
    if (name := find(rows, "pressure", "depth", "level")) and is_numeric(depths := rows[name]):
        theirs = Vertical(depths)
        if theirs.in_the_sea and depths.count() and depths.max() - depths.min() > 2 * theirs.layer:
            warn(
                f"The observations of {grid.name!r} lie at many values of {name!r}, but "
                "the state has no levels, so all are used alike. Select those that it stands for.",
                DataWarning,
            )
    # A station's "height" is mostly its elevation, so none is left out for it.
    if (level := find(grid, "height")) and (name := find(rows, "height")):
        own, heights = grid[level], rows[name]
        if all(is_numeric(c) and Vertical(c).above_ground for c in (own, heights)):
            apart = abs(convert_vertical(heights, heights, own, None) - float(own))
            if count := int((apart > Vertical(own).reach(float(own))).sum()):
                warn(
                    f"{count} observations of {grid.name!r} lie far above or below the state's "
                    f"{level}={float(own):g}, and are used as if they lay there. Select those "
                    "that it stands for.",
                    DataWarning,
                )
