"""What xda takes a state to be, in words, and on what grounds: the first half of ``explain``.

Nothing is decided here. Each line reports what the functions that an analysis uses have found,
and marks it as stated by the user, read from a standard, or guessed from a name or a model's habit.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listed
from xda.backend._arrays import to_host
from xda.state._coords import (
    VERTICAL,
    clock,
    degrees,
    field_names,
    find,
    is_numeric,
    meaning,
    plane_axis,
)
from xda.state._fields import Fields
from xda.state._levels import Levels, bare, is_parametric, level_dim, varying
from xda.state._positions import PROJECTION
from xda.state._stated import is_stated
from xda.state._units import standard_spelling
from xda.state._variables import full_turn, quantity
from xda.state._vertical import Vertical
from xda.state.conventions._builder import OFFSET, WET
from xda.state.conventions._ugrid import MESH

#: The empty one is for what was only counted.
Basis: TypeAlias = Literal["stated", "standard", "guessed", ""]

_MOST_GRIDS, _MOST_NAMES = 4, 6  # that are shown, so that the account fits on a screen


class Line(NamedTuple):
    """One fact, with its grounds. A line with only a ``text`` is a heading."""

    basis: Basis
    topic: str
    text: str


def heading(text: str) -> Line:
    """The line above a group of facts."""
    return Line("", "", text)


def weakest(*bases: Basis) -> Basis:
    """The grounds of a fact that rests on all of ``bases``."""
    order: tuple[Basis, ...] = ("guessed", "standard", "stated")
    return next((basis for basis in order if basis in bases), "")


def some(names: Sequence[Hashable]) -> str:
    """The first few of ``names``, and a count of the rest."""
    more = len(names) - _MOST_NAMES
    return listed(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def extent(column: xr.DataArray | xr.Variable, digits: int = 6) -> str:
    """The range of some values with their units, or for text how many there are."""
    values = np.ravel(to_host(column.data))
    if not (values := values[~pd.isna(values)]).size:
        return "none"
    if values.dtype.kind in "UT" or any(isinstance(value, str) for value in values[[0, -1]]):
        return f"{pd.unique(values).size:,} distinct"
    low, high = (
        f"{end + 0:.{digits}g}" if values.dtype.kind in "iuf" else str(end)[:19].replace("T", " ")
        for end in (values.min(), values.max())
    )
    return f"{low if low == high else f'{low} to {high}'} {column.attrs.get('units', '')}".rstrip()


def basis_of_coordinate(given: xr.Dataset, name: Hashable) -> Basis:
    """Why ``name`` is taken for a position, level or time. ``given`` is as the user gave it."""
    if (variable := given.variables.get(name)) is None:
        return "guessed"
    if is_stated(variable) or is_stated(variable, "thickness"):
        return "stated"
    attrs = variable.attrs
    nameless = meaning("", attrs) in ("lat", "lon", "time", *VERTICAL[:3])
    described = is_parametric(variable) or attrs.get("standard_name") == "cell_thickness"
    return "standard" if nameless or described or variable.dtype.kind == "M" else "guessed"


def basis_of_attribute(given: xr.Dataset, name: Hashable, key: str) -> Basis:
    """Where the standard name or the units of the variable ``name`` come from."""
    if (variable := given.variables.get(name)) is None or not variable.attrs.get(key):
        return "guessed"
    return "stated" if is_stated(variable, key) else "standard"


def of_state(
    fields: Fields, member_given: bool, shown: Sequence[Hashable] | None = None
) -> Iterator[Line]:
    """The account of ``fields``: in full for the first few grids of the variables ``shown``."""
    yield heading("State")
    yield _members(fields, member_given)
    yield _time(fields)
    every = [name for name in field_names(fields.cf) if name in fields.ds.data_vars]
    if constants := [name for name in every if name not in fields.names]:
        yield Line("guessed", "held fixed", some(constants))
    grids: dict[tuple[object, ...], list[Hashable]] = {}
    for name in sorted(shown or fields.names, key=lambda name: -fields.grid[name].size):
        grid = fields.grid[name]
        grids.setdefault((grid.dims, find(grid, "lat"), grid.encoding.get(WET)), []).append(name)
    # A list that the user asked for is shown whole.
    chosen = [*grids.values()] if shown else [n[:_MOST_NAMES] for n in grids.values()][:_MOST_GRIDS]
    if others := [name for name in fields.names if not any(name in own for own in chosen)]:
        yield Line("", "not shown", f"{some(others)}, which variables= can ask for")
    first = fields.ds if fields.member is None else fields.ds.isel({fields.member: [0]})
    one = Fields.of(first, fields.member, fields.names)
    for names in chosen:
        grid = fields.grid[names[0]]
        sizes = ", ".join(f"{dim}: {size:,}" for dim, size in grid.sizes.items())
        yield heading(f"On ({sizes})" if sizes else "Single values")
        yield from _positions(fields, grid)
        yield from _levels(one, one.grid[names[0]])
        yield _valid(fields, grid)
        yield from (_variable(one, name) for name in names)


def _members(fields: Fields, given: bool) -> Line:
    if (dim := fields.member) is None:
        return Line("guessed", "members", "none: a single state")
    labels = fields.ds[dim]
    standard: Basis = "standard" if quantity(labels) == "realization" else "guessed"
    basis: Basis = "stated" if given or is_stated(labels, "member") else standard
    return Line(basis, "members", f"{labels.size} along {dim!r}")


def _time(fields: Fields) -> Line:
    name = clock(fields.cf, fields.time)
    along = "" if fields.time is None else f"{fields.ds.sizes[fields.time]} along {fields.time!r}"
    if name is None:
        return Line("guessed", "time", f"{along}, without labels" if along else "none")
    text = f"{name!r}, {extent(fields.cf[name])}"
    return Line(basis_of_coordinate(fields.ds, name), "time", f"{along}: {text}" if along else text)


def _positions(fields: Fields, grid: xr.DataArray) -> Iterator[Line]:
    """Latitude and longitude, and the dimensions that neither they nor the levels account for."""
    covered, lat = {level_dim(grid)}, find(grid, "lat")
    bases: list[Basis] = []
    texts = []
    for meant in ("lat", "lon"):
        if (name := find(grid, meant)) is None:
            continue
        covered.update(grid[name].dims)
        basis, source = basis_of_coordinate(fields.ds, name), f"{meant} {name!r}"
        if lat is not None and PROJECTION in grid[lat].encoding:
            basis, source = "standard", f"{meant} by the grid mapping"
        elif name not in fields.ds.variables:
            source = f"{meant} from the points around"
        elif is_stated(grid, meant):
            basis = "stated"
        bases.append(basis)
        texts.append(f"{source} {extent(xr.DataArray(degrees(grid[name])), 5)}")
    if texts:
        yield Line(weakest(*bases), "position", ", ".join(texts))
    for mesh in (v.encoding[MESH] for v in fields.cf.variables.values() if MESH in v.encoding):
        if dims := {mesh.node, mesh.face, mesh.edge} & set(grid.dims):
            covered |= dims
            yield Line("standard", "mesh", f"{listed(dims)}, within the faces of {mesh.table!r}")
    plane = [c for c in grid.coords.values() if c.ndim and plane_axis(c) and is_numeric(c)]
    for coord in plane if lat is None else ():
        covered.update(coord.dims)
        basis = basis_of_attribute(fields.ds, coord.name, "axis")
        text = f"{plane_axis(coord)} {coord.name!r} {extent(coord)}"
        yield Line("stated" if is_stated(coord) else basis, "position", text)
    if lat is None and grid.ndim > 1 and not plane:
        yield Line("guessed", "position", "no latitude. See ds.da.declare(lat=..., lon=...)")
    for dim in (dim for dim in grid.dims if dim not in covered):
        labels = extent(grid[dim]) if dim in grid.coords else "without labels"
        yield Line("", "axis", f"{dim!r}, {labels}")


def _levels(fields: Fields, grid: xr.DataArray) -> Iterator[Line]:
    """The levels that observations by depth, pressure and altitude would be placed on."""
    asked = [bare("depth", {"units": "m"}), bare("pressure", {"units": "Pa"})]
    found = [varying(grid, coord) for coord in (*asked, bare("altitude", {"units": "m"}))]
    by_source = {levels.source: levels for levels in reversed(found) if levels is not None}
    for levels in reversed(by_source.values()):
        yield _varying(fields, grid.name, levels)
    fixed = [c for c in grid.coords.values() if c.ndim <= 1 and Vertical(c).kind and is_numeric(c)]
    physical = [c for c in fixed if Vertical(c).kind != "level" and not is_parametric(c)]
    replaced = {Vertical(levels.coord).quantity for levels in by_source.values()}
    for coord in (c for c in physical if Vertical(c).quantity not in replaced):
        own = Vertical(coord)
        origin = (
            "above the ground" if own.above_ground else "upwards" if own.upward else "downwards"
        )
        kind = f"{own.kind} {origin}" if own.quantity == "length" else own.kind
        basis = basis_of_coordinate(fields.ds, coord.name)
        yield Line(basis, "levels", f"{coord.name!r}, {kind}, {extent(coord)}")
    if not by_source and not physical and (dim := level_dim(grid)) is not None:
        text = f"along {dim!r}, only numbered. See ds.da.declare(depth=, altitude= or pressure=)"
        yield Line("guessed", "levels", text)


def _varying(fields: Fields, name: Hashable, levels: Levels) -> Line:
    own, source = Vertical(levels.coord), fields.cf.variables[levels.source]
    how = f"in each cell, {levels.source!r}"
    if "thickness" in levels.terms:
        how = f"summed from {levels.source!r}"
    elif is_parametric(source):
        words = str(source.attrs.get("formula_terms", "")).split()
        how = "from " + listed(word for word in words if not word.endswith(":"))
    try:
        values = extent(fields.columns.mean(levels, name, 0), 5) + f" {own.units or ''}".rstrip()
    except ValueError as error:
        return Line("", "levels", str(error))
    basis = basis_of_coordinate(fields.ds, levels.source)
    return Line(basis, "levels", f"{own.kind} {how}, {values}")


def _valid(fields: Fields, grid: xr.DataArray) -> Line:
    if (key := grid.encoding.get(WET)) is None:
        return Line("guessed", "valid", "no mask: every cell that is not NaN")
    mask = fields.cf.variables[key]
    described = key in fields.ds and {"standard_name", "flag_meanings"} & mask.attrs.keys()
    stated = is_stated(mask, "mask") or is_stated(grid, "valid")
    basis: Basis = "stated" if stated else "standard" if described else "guessed"
    return Line(basis, "valid", f"by the mask {key!r}")


def _variable(fields: Fields, name: Hashable) -> Line:
    """What a variable is, and its values in the first member at the first time."""
    grid, values = fields.grid[name], to_host(fields.array(name, 0))
    spelled = standard_spelling(grid.attrs.get("units"))
    units = {
        "units": {None: "(no units)", "1": "(units of 1)"}.get(spelled, grid.attrs.get("units"))
    }
    share = np.mean(~np.isnan(values)) if values.size else 1.0
    text = extent(xr.Variable("cell", values.ravel(), units), 4)
    text += f", {1 - share:.1%} missing" if share < 1 else ""
    keys = [key for key in ("standard_name", "units") if grid.attrs.get(key)]
    bases = [basis_of_attribute(fields.ds, name, key) for key in keys]
    what = quantity(grid) or "values"
    what += " (circular)" if full_turn(grid) else ""
    what += f" less {grid.encoding[OFFSET]:g}" if OFFSET in grid.encoding else ""
    basis = "stated" if "stated" in bases and "guessed" not in bases else weakest(*bases)
    return Line(basis, str(name), f"{what}{',' if quantity(grid) else ''} {text}")
