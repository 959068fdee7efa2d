"""What the keys and the sizes of a ``radius`` or ``length_scale`` mean on a grid."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda._checks import listed, positive
from xda._warnings import AssumptionWarning, warn
from xda.state._coords import VERTICAL, counterpart, find, is_numeric, meaning, plane_axis
from xda.state._levels import COLUMNS, Columns, bare, is_parametric, varying
from xda.state._neighbours import EARTH_RADIUS
from xda.state._positions import PROJECTION
from xda.state._staggering import partner
from xda.state._units import convert, is_unit, measures
from xda.state._vertical import Vertical, declaring

Lengths: TypeAlias = float | str | Mapping[str, float | str]


def _horizontal(grid: xr.Dataset, taken: set[Hashable]) -> tuple[list[Hashable], bool]:
    """The coordinates of horizontal distance, and whether they are latitude and longitude."""
    lat, lon = find(grid, "lat"), find(grid, "lon")
    if lat is not None and lon is not None and (grid[lat].ndim or grid[lon].ndim):
        return [lat, lon], True
    usable = [c for n, c in grid.coords.items() if c.ndim and is_numeric(c) and n not in taken]
    usable = [c for c in usable if meaning(c.name, c.attrs) not in (*VERTICAL, "time")]
    usable.sort(key=lambda coord: coord.name in grid.dims)  # x(cell) says more than cell does
    planar = {plane_axis(c): c.name for c in reversed(usable) if plane_axis(c)}
    covered = {dim for c in usable if plane_axis(c) for dim in c.dims}
    others = [c for c in usable if c.name in grid.dims or meaning(c.name, c.attrs)]
    names = [*planar.values(), *(c.name for c in others if not covered & set(c.dims))]
    return sorted(names, key=str), False


def columns_of(grid: xr.Dataset) -> Columns | None:
    """What is known of the levels of ``grid``."""
    return next((v.encoding[COLUMNS] for v in grid.values() if COLUMNS in v.encoding), None)


def _length(given: object, label: str) -> tuple[float, str | None]:
    """The number and the units of a size such as ``200`` or ``"200 hPa"``."""
    if not isinstance(given, str):
        return positive(given, label), None
    match = re.fullmatch(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*([^\d\s.].*?)\s*", given)
    if match is None or not is_unit(match[2]):
        raise TypeError(
            f"{label} must be a number, or one with units as in '200 hPa', not {given!r}."
        )
    return positive(float(match[1]), label), match[2]


def sizes_of(lengths: Lengths, argument: str) -> dict[str, tuple[float, str | None]]:
    """The number and the units of each key."""
    given = dict(lengths) if isinstance(lengths, Mapping) else {"horizontal": lengths}
    if not given:
        raise ValueError(f"{argument} is empty. Give a length, or leave {argument} out.")
    label = f"{argument}[{{!r}}]" if isinstance(lengths, Mapping) else argument
    return {key: _length(value, label.format(key)) for key, value in given.items()}


def _physical(grid: xr.Dataset, key: str, size: float, units: str | None) -> xr.DataArray | None:
    """The levels that ``key`` means, if they are not those of a fixed coordinate."""
    columns, fixed = columns_of(grid), find(grid, *VERTICAL)
    if columns is None or not columns.known or (key in grid.coords and grid[key].ndim == 1):
        return None
    known = [k for k in columns.known if any(partner(k.dim, v.dims) for v in grid.values())]
    if named := [k for k in known if k.coord.name == key and key in columns.ds.coords]:
        return named[0].coord
    if key == "vertical" and units is None:
        if fixed is not None and grid[fixed].ndim == 1 and grid[fixed].size > 1:
            numbered = Vertical(grid[fixed]).quantity in (None, "level")
            if not is_parametric(grid[fixed]) or (numbered and size <= 1):
                return None
        asked = known[0].coord if known else None
    elif key == "vertical":
        asked = bare("pressure" if measures(units, "Pa") else "depth", {"units": str(units)})
        asked = asked if columns.matching(asked) else bare("altitude", {"units": str(units)})
    else:
        asked = bare(key, {"units": units} if units else {}) if meaning(key) in VERTICAL else None
    if asked is None or not any(varying(v, asked) for v in grid.values()):
        return None
    levels = columns.matching(asked)
    assert levels is not None
    coord, nominal = levels.coord.copy(), grid.coords.get(levels.dim)
    seen = nominal.attrs.get("units") if nominal is not None and is_parametric(nominal) else None
    if coord.name not in columns.ds.coords and measures(seen, str(coord.attrs.get("units"))):
        coord.attrs["units"] = seen  # such as the hPa in which hybrid levels are labelled
    return coord


def _named(grid: xr.Dataset, key: str, argument: str) -> xr.DataArray:
    name = find(grid, *VERTICAL) if key == "vertical" else counterpart(grid, xr.DataArray(name=key))
    if name is None or not is_numeric(grid[name]):
        choices = [name for name, c in grid.coords.items() if c.ndim and is_numeric(c)]
        adding = declaring(bare(key, {})) if meaning(key) in VERTICAL[:3] else "assign_coords"
        raise ValueError(
            f"{argument} names {key!r}, which is not a numeric coordinate of the state. Use "
            f"'horizontal' or one of {listed(choices)}, or add it with {adding}."
        )
    if name != key and meaning(key) not in (None, "level", meaning(name, grid[name].attrs)):
        own = Vertical(grid[name])
        if meaning(key) in ("depth", "height") and own.quantity == "length":
            return grid[name]  # a distance is the same up and down
        if meaning(key) == "depth" and own.quantity == "pressure" and own.in_the_sea:
            return bare(key, {"units": "m"})
        raise ValueError(
            f"{argument} names {key!r}, but the state's vertical coordinate is {name!r}. "
            f"Give the length in its units, as {argument}={{{name!r}: ...}}, or say where its "
            f"cells lie with {declaring(bare(key, {}))}."
        )
    return grid[name]


def in_units(size: float, units: str | None, target: str | None, label: str) -> float:
    """``size`` in the units ``target``, which a plain number is in already."""
    if units is None:
        return size
    if target is None or not measures(units, target):
        raise ValueError(
            f"{label} is in {units}, but its coordinate is in {target or 'no stated units'}. "
            "Give a plain number in the coordinate's terms, or state its units with "
            "ds.da.declare(units={name: ...})."
        )
    return float(convert(size, units, target, name=label, difference=True))


def as_km(lat: xr.DataArray, grid: xr.Dataset, size: float, label: str) -> float:
    """A plain number is km, unless it only makes sense in the units of a projection."""
    if (projection := lat.encoding.get(PROJECTION)) is None or (x := grid[projection.x]).size < 2:
        return size
    km = math.radians(EARTH_RADIUS) if projection.rotated else projection.scale / 1000
    step, span = (
        float(abs(x[1] - x[0])),
        math.hypot(np.ptp(x.values), np.ptp(grid[projection.y].values)),
    )
    if not (step <= size <= 10 * span) or step * km <= size <= 10 * span * km:
        return size
    warn(
        f"{label}={size:g} would be km, which does not fit this grid, so it is taken in the units "
        f"of {projection.x!r}. Write it as '{size * km:g} km'.",
        AssumptionWarning,
    )
    return size * km


def axis_of(
    grid: xr.Dataset, key: str, size: float, units: str | None, argument: str
) -> xr.DataArray:
    """The coordinate that a key of a radius stands for."""
    if (coord := _physical(grid, key, size, units)) is None:
        return _named(grid, key, argument)
    if units is None and Vertical(coord).units == "Pa" and size <= 1100:
        warn(
            f"{argument}[{key!r}]={size:g} is in Pa, as the state is. Do you mean '{size:g} hPa'?",
            AssumptionWarning,
        )
    return coord


def plane_of(grid: xr.Dataset, taken: set[Hashable], argument: str) -> tuple[list[Hashable], bool]:
    """The coordinates that ``"horizontal"`` stands for, and whether they are on the sphere."""
    names, sphere = _horizontal(grid, taken)
    vertical = find(grid, *VERTICAL)
    if not names and not taken and vertical is not None and grid[vertical].ndim:
        names = [vertical]  # a single column
    if not names:
        raise ValueError(
            f"{argument} needs coordinates to measure distance on, and the state has none "
            f"(its dimensions: {listed(grid.dims)}). Leave {argument} out, add them with "
            "assign_coords, or name them with ds.da.declare(lat=..., lon=...) or (x=..., y=...)."
        )
    return names, sphere
