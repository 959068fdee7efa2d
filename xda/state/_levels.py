"""Physical levels that vary by column, member and time, computed only when they are needed."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import xarray as xr

from xda._checks import listed
from xda.backend._arrays import is_lazy, on_host, to_host
from xda.state._coords import bounds_names, is_vertical, meaning, plane_axis
from xda.state._parametric import FORMULAS, Parametric, Terms, with_pressure_units
from xda.state._staggering import by_size, onto, partner
from xda.state._stated import is_stated
from xda.state._thickness import stacked, top_comes_first
from xda.state._units import convert, measures
from xda.state._variables import at_the_surface, fills_the_column, in_the_ground, in_the_ocean
from xda.state._vertical import Vertical, declaring, vertical_kind

#: In the encoding of a grid's variables, the :class:`Columns` that they stand in.
COLUMNS = "columns"
_LEVEL_DIMS = (
    r"(?i)i?lev(el)?s?(_?\d+)?|bottom_top.*|s_(rho|w)|nvertlevels.*|n?[zk](_?[a-z])?|.*layers?"
    r"|sig(ma|lay|lev)|hybrid\d*|model_level.*|num_metgrid_levels|p(full|half)"
)
_ATTRS = {
    "air_pressure": {"standard_name": "air_pressure", "units": "Pa", "positive": "down"},
    "altitude": {"standard_name": "altitude", "units": "m", "positive": "up"},
    "height": {"standard_name": "height", "units": "m", "positive": "up"},
    "depth": {"standard_name": "depth", "units": "m", "positive": "down"},
}


class Column(NamedTuple):
    """The levels of all columns at one time, and the ground or sea floor if it is known."""

    levels: xr.Variable
    ground: xr.Variable | None


@dataclass(frozen=True, eq=False)
class Levels:
    """One physical quantity along the dimension ``dim``, or with None on one selected level.

    Attributes
    ----------
    coord : xarray.DataArray
        Its name and attributes, without values.
    problem : str
        Why it cannot be computed, and what to supply; empty if it can.
    source : hashable
        The variable that holds the levels, their formula or the thickness of their layers.
    """

    coord: xr.DataArray
    dim: Hashable
    sea: bool
    terms: Terms
    compute: Callable[[Terms], Column]
    problem: str = ""
    source: Hashable = None


def bare(name: Hashable, attrs: Mapping[Hashable, object] | Mapping[str, str]) -> xr.DataArray:
    """A coordinate that has only a meaning."""
    return xr.DataArray(0.0, name=name, attrs=attrs)


def is_parametric(coord: xr.DataArray | xr.Variable) -> bool:
    """Whether ``coord`` only numbers the levels, whatever its units say."""
    if str(coord.attrs.get("standard_name")) not in FORMULAS:
        return False
    # What a user computes from such a coordinate inherits its attributes.
    return coord.ndim < 2 or not any(measures(coord.attrs.get("units"), si) for si in ("m", "Pa"))


def level_dim(grid: xr.DataArray) -> Hashable | None:
    """The vertical dimension of a variable, as far as its name or a coordinate tells."""
    coords = [c for c in grid.coords.values() if c.ndim == 1 and is_vertical(c)]
    flat = {dim for n, c in grid.coords.items() if meaning(n, c.attrs) == "lat" for dim in c.dims}
    dims = [c.dims[0] for c in coords] + [d for d in grid.dims if re.fullmatch(_LEVEL_DIMS, str(d))]
    if (columns := grid.encoding.get(COLUMNS)) is not None:
        dims += [k.dim for k in columns.known if k.dim in grid.dims and columns.is_stated(k)]
    return next((dim for dim in dims if dim not in flat), None)


def _formula(formula: Parametric, terms: Terms) -> Column:
    terms = defaultdict(lambda: xr.Variable((), 0.0), terms)  # as CF has a term that is left out
    if "draft" in terms:  # beyond CF: under an ice shelf the levels span the water that is left
        draft = abs(terms["draft"])
        water = defaultdict(terms.default_factory, terms, depth=terms["depth"] - draft)
        return Column(formula.levels(water) - draft, formula.ground(terms))
    return Column(formula.levels(terms), formula.ground(terms))


def _below_surface(formula: Parametric, terms: Terms) -> Column:
    (levels, floor), surface = _formula(formula, terms), terms.get("eta", 0.0)
    return Column(surface - levels, None if floor is None else surface - floor)


def _above_ground(compute: Callable[[Terms], Column], terms: Terms) -> Column:
    levels, ground = compute(terms)
    assert ground is not None
    return Column(levels - ground, 0 * ground)


def _stacked(dim: Hashable, downward: bool, sea: bool, terms: Terms) -> Column:
    return Column(*stacked(dim, downward, sea, terms))


def _given(terms: Terms) -> Column:
    return Column(terms["levels"], terms.get("ground"))


def _in_si(variable: xr.Variable, units: object) -> xr.Variable:
    """``variable`` in double precision, and in metres or pascals if it is a length or pressure."""
    data = variable.data
    data = data if on_host(data) else data.map_blocks(to_host) if is_lazy(data) else to_host(data)
    result = xr.Variable(variable.dims, data.astype(float, copy=False))
    for si in ("m", "Pa") if isinstance(units, str) else ():
        if (
            measures(str(units), si)
            and (scale := float(convert(1.0, str(units), si, name=""))) != 1
        ):
            return scale * result
    return result


@dataclass(frozen=True, eq=False)
class Columns:
    """All that a translated Dataset says of the levels of its variables."""

    ds: xr.Dataset
    member: Hashable | None
    time: Hashable | None

    def __deepcopy__(self, memo: object) -> Columns:
        return self  # xarray copies encodings, and this one holds the whole ensemble

    @cached_property
    def known(self) -> list[Levels]:
        """Coordinates of the user's first, then formulas, fields such as a pressure, and layers.

        Levels that the user stated replace all others of their quantity and dimension.
        """
        stored = list(self._stored())
        given = [levels for levels in stored if levels.coord.name in self.ds.coords]
        formulas = (levels for levels in self._formulas if levels.dim is not None)
        found = [*given, *formulas, *(levels for levels in stored if levels not in given)]
        found += self._layers()
        found = [levels for levels in found if not self._is_overruled(levels, found)]
        for levels in list(found):
            ground = {"ground", "orog", "zsurf1"} & levels.terms.keys()
            if ground and not levels.sea and Vertical(levels.coord).quantity == "length":
                compute = partial(_above_ground, levels.compute)
                attrs = _ATTRS["height"] | {"units": levels.coord.attrs.get("units", "m")}
                found.append(replace(levels, coord=bare("height", attrs), compute=compute))
        return sorted(found, key=lambda levels: bool(levels.problem))

    def is_stated(self, levels: Levels) -> bool:
        """Whether ``levels`` come from ``declare``."""
        source = self.ds.variables[levels.source]
        return is_stated(source) or is_stated(source, "thickness")

    def _is_overruled(self, levels: Levels, found: list[Levels]) -> bool:
        if self.is_stated(levels):
            return False
        stated = [k.coord for k in found if self.is_stated(k) and partner(k.dim, [levels.dim])]
        fixed = (n for n, c in self.ds.coords.variables.items() if c.dims == (levels.dim,))
        stated += [self.ds[name] for name in fixed if is_stated(self.ds.variables[name])]
        return any(Vertical(coord).quantity == Vertical(levels.coord).quantity for coord in stated)

    def _vertical_dim(self, variable: xr.Variable) -> Hashable | None:
        """The one dimension of ``variable`` that can be that of its levels."""
        dims = self._space(variable) - self._flat
        if len(dims) > 1:
            dims = {d for d in dims if re.fullmatch(_LEVEL_DIMS, str(d)) or is_vertical(self.ds[d])}
        return dims.pop() if len(dims) == 1 else None

    def _layers(self) -> Iterator[Levels]:
        """Levels from the thickness of layers, as stated or by CF's ``cell_thickness``."""
        for name, variable in self.ds.variables.items():
            standard = variable.attrs.get("standard_name") == "cell_thickness"
            if not standard and not is_stated(variable, "thickness"):
                continue
            if (dim := self._vertical_dim(variable)) is None:
                continue
            sea, terms = not measures(variable.attrs.get("units"), "Pa"), {"thickness": variable}
            if sea and self._is_air(dim):
                why = f"{name!r} does not tell at which end the ground is. Sum it yourself"
                yield Levels(
                    bare("altitude", _ATTRS["altitude"]), dim, False, {}, _given, why, name
                )
                continue
            coord = (
                bare("depth", _ATTRS["depth"]) if sea else bare("pressure", _ATTRS["air_pressure"])
            )
            if not sea and (ground := self._ground(coord, variable)):
                terms["ps"] = xr.Variable(ground["ground"].dims, ground["ground"].data)
            compute = partial(_stacked, dim, top_comes_first(self.ds.variables.get(dim)), sea)
            yield Levels(coord, dim, sea, terms, compute, source=name)

    def _space(self, variable: xr.Variable) -> set[Hashable]:
        return set(variable.dims) - {self.member, self.time}

    @cached_property
    def _flat(self) -> set[Hashable]:
        """The horizontal dimensions."""
        coords = self.ds.coords.variables
        return {
            dim
            for name, coord in coords.items()
            if meaning(name, coord.attrs) in ("lat", "lon") or plane_axis(bare(name, coord.attrs))
            for dim in coord.dims
        }

    def _stored(self) -> Iterator[Levels]:
        """Variables that hold the depth, height or pressure of each cell."""
        for name, variable in self.ds.variables.items():
            if variable.ndim < 2 or variable.dtype == object or is_parametric(variable):
                continue
            if vertical_kind(name, variable.attrs) in (None, "level"):
                continue
            if (dim := self._vertical_dim(variable)) is None or name in bounds_names(self.ds):
                continue
            if is_stated(variable, "thickness"):
                continue
            coord = bare(name, variable.attrs)
            if coord.attrs.get("standard_name") in FORMULAS:
                del coord.attrs["standard_name"]
            if name not in self.ds.coords and not _is_position(coord):
                continue
            if Vertical(coord).kind == "depth" and "positive" not in coord.attrs:
                upward = Vertical(
                    self.ds[name].isel({self.member: 0}, missing_dims="ignore")
                ).upward
                coord.attrs["positive"] = "up" if upward else "down"
            sea = Vertical(coord).in_the_sea or (
                Vertical(coord).quantity == "length" and self._is_ocean(dim)
            )
            terms = {"levels": variable} | ({} if sea else self._ground(coord, variable))
            yield Levels(coord, dim, sea, terms, _given, source=name)

    def _is_air(self, dim: Hashable) -> bool:
        names = (v.attrs.get("standard_name") for v in self.ds.variables.values() if dim in v.dims)
        return any(re.search(r"^air_|_wind$", str(name)) for name in names)

    def _is_ocean(self, dim: Hashable) -> bool:
        fields = self.ds.variables.items()
        return any(partner(dim, v.dims) and in_the_ocean(name, v) for name, v in fields)

    def _ground(self, coord: xr.DataArray, levels: xr.Variable) -> dict[str, xr.Variable]:
        if Vertical(coord).above_ground:
            return {"ground": xr.Variable((), 0.0)}
        pressure = Vertical(coord).quantity == "pressure"
        wanted = "surface_air_pressure" if pressure else "surface_altitude"
        for name, variable in self.ds.variables.items():
            units = variable.attrs.get("units"), coord.attrs.get("units")
            under = self._space(variable) < self._space(levels)
            known = variable.attrs.get("standard_name") == wanted and under
            if known and all(measures(own, "Pa" if pressure else "m") for own in units):
                return {"ground": variable * float(convert(1.0, *units, name=str(name)))}
        return {}

    @cached_property
    def _formulas(self) -> list[Levels]:
        return list(self._parametric())

    def _parametric(self) -> Iterator[Levels]:
        variables = self.ds.variables
        for name, variable in variables.items():
            if not is_parametric(variable) or name in bounds_names(self.ds) - set(self.ds.dims):
                continue
            dims = self._space(variable) - self._flat
            text = variable.attrs.get("formula_terms", variable.encoding.get("formula_terms", ""))
            if len(dims) > 1:
                continue
            names = {term.lower(): n for term, n in re.findall(r"(\w+)\s*:\s*(\S+)", str(text))}
            terms = {term: variables[n] for term, n in names.items() if n in variables}
            terms = with_pressure_units(terms, (self.member, self.time))
            (dim,), standard_name = dims or [None], variable.attrs["standard_name"]
            problem = ""
            if missing := [n for n in names.values() if n not in variables]:
                problem = f"its formula needs {listed(missing)}. Keep or add them in the Dataset"
            elif not names:
                problem = f"{name!r} has no attribute 'formula_terms'. Add it and its variables"
            formula, sea = FORMULAS[standard_name], standard_name.startswith("ocean")
            coord = bare(formula.gives.removeprefix("air_"), _ATTRS[formula.gives])
            levels = Levels(coord, dim, sea, terms, partial(_formula, formula), problem, name)
            if sea:
                compute = partial(_below_surface, formula)
                yield replace(levels, coord=bare("depth", _ATTRS["depth"]), compute=compute)
            yield levels

    def matching(self, asked: xr.DataArray, grid: xr.DataArray | None = None) -> Levels | None:
        """The levels, of the variable ``grid`` if given, on which a coordinate can be placed."""
        known = [k for k in self.known if grid is None or partner(k.dim, grid.dims) is not None]
        return self._best(known, asked, grid)

    def selected(
        self, asked: xr.DataArray, grid: xr.DataArray
    ) -> tuple[Levels, xr.Variable] | None:
        """The one varying level that is left of ``grid``, and its mean at the first time."""
        variable = self.ds.variables[grid.name]
        flat = at_the_surface(grid.name, variable) or fills_the_column(grid.name, variable)
        if flat or level_dim(grid) is not None:
            return None
        single = [*self._stated_single(), *(k for k in self._formulas if k.dim is None)]
        single = [k for k in single if not k.problem]
        if (levels := self._best(single, asked, grid)) is None:
            return None
        if any(levels.terms.get(term) is variable for term in ("eta", "ps")):
            return None
        placed = self._onto(self._mean(self._computed(levels, 0).levels), grid.name)
        return None if placed is None else (levels, placed)

    def _stated_single(self) -> Iterator[Levels]:
        """Stated depths, heights or pressures of each cell, of which one level is left."""
        for name, variable in self.ds.variables.items():
            flat = self._space(variable) and self._space(variable) <= self._flat
            if flat and is_stated(variable) and variable.attrs.get("standard_name") in _ATTRS:
                coord = bare(name, variable.attrs)
                sea = Vertical(coord).in_the_sea
                yield Levels(coord, None, sea, {"levels": variable}, _given, source=name)

    def _best(
        self, known: list[Levels], asked: xr.DataArray, grid: xr.DataArray | None
    ) -> Levels | None:
        wanted = Vertical(asked)

        def misfit(levels: Levels) -> int | None:
            own = Vertical(levels.coord)
            if own.name == wanted.name and own.quantity == wanted.quantity and not levels.sea:
                return 0 if own.above_ground == wanted.above_ground else None
            if levels.sea:
                fits = wanted.quantity == "length" or wanted.medium == "sea"
                return int((own.kind == "depth") == (wanted.kind == "height")) if fits else None
            same = own.quantity == wanted.quantity and own.above_ground == wanted.above_ground
            return 1 if same and not wanted.in_the_sea else None

        def foreign(levels: Levels) -> int:
            dims = {dim for term in levels.terms.values() for dim in self._space(term)}
            return 0 if grid is None else len({levels.dim, *dims} - set(grid.dims))

        ranked = [
            (bool(levels.problem), rank, foreign(levels), i)
            for i, levels in enumerate(known)
            if (rank := misfit(levels)) is not None
        ]
        return known[min(ranked)[-1]] if ranked else None

    def _computed(self, levels: Levels, moment: int) -> Column:
        terms = {}
        for term, variable in levels.terms.items():
            units = None if term in ("levels", "ground") else variable.attrs.get("units")
            if self.time in variable.dims:
                variable = variable.isel({self.time: min(moment, variable.sizes[self.time] - 1)})
            terms[term] = _in_si(variable, units)
        return levels.compute(terms)

    def column(self, levels: Levels, name: Hashable, moment: int) -> Column:
        """``levels`` at the cells of the variable ``name``: lazy where their terms are."""
        sizes = self.ds.variables[name].sizes
        reason = levels.problem
        if not reason:
            column = self._computed(levels, moment)
            foreign = [] if levels.dim in sizes else [levels.dim]
            values = by_size(column.levels, foreign, sizes, extrapolate=True)
            values = None if values is None else self._onto(values, name)
            if values is not None:
                return Column(
                    values, None if column.ground is None else self._onto(column.ground, name)
                )
            reason = "they are known on another grid only. Keep the positions of both grids"
        raise unplaced(name, levels, reason)

    def _onto(self, variable: xr.Variable, name: Hashable) -> xr.Variable | None:
        return onto(variable, self.ds, name, (self.member, self.time))

    def _mean(self, variable: xr.Variable) -> xr.Variable:
        if self.member in variable.dims:
            variable = variable.mean([self.member], skipna=False)
        return variable.compute()

    def mean(self, levels: Levels, name: Hashable, moment: int) -> xr.Variable:
        """The ensemble mean of :meth:`column`'s levels, in memory."""
        return self._mean(self.column(levels, name, moment).levels)

    def surface(self, levels: Levels, name: Hashable, moment: int) -> xr.Variable:
        """Where a variable without levels lies: in each column if it has them, or on average."""
        if levels.sea or Vertical(levels.coord).above_ground:
            return xr.Variable((), 0.0)
        values, ground = self._computed(levels, moment)
        if ground is None:
            lowest = values.max if Vertical(levels.coord).drawn_downward else values.min
            ground = lowest([levels.dim])
        ground = self._mean(ground)
        placed = self._onto(ground, name)
        return ground.mean() if placed is None else placed


def _is_position(field: xr.DataArray) -> bool:
    """Whether a field of the state surely tells where its own cells lie."""
    stated = field.attrs.get("standard_name")
    if stated is not None:
        return stated in (*_ATTRS, "geopotential_height", "sea_water_pressure")
    return Vertical(field).units is not None and Vertical(field).quantity != "level"


def unplaced(name: Hashable, levels: Levels, reason: str) -> ValueError:
    """The error for a variable whose ``levels`` cannot be had."""
    return ValueError(
        f"The {levels.coord.name} of the levels of {name!r} along {levels.dim!r} is unknown: "
        f"{reason}, or give that of each cell with {declaring(levels.coord)}."
    )


def varying(grid: xr.DataArray, asked: xr.DataArray) -> Levels | None:
    """The levels of ``grid`` that ``asked`` must be placed on, unless fixed ones serve."""
    columns: Columns | None = grid.encoding.get(COLUMNS)
    if columns is None or (levels := columns.matching(asked, grid)) is None:
        return None
    dim = partner(levels.dim, grid.dims)
    fixed = [c for c in grid.coords.values() if c.dims == (dim,) and is_vertical(c)]
    fixed = [Vertical(c) for c in fixed if not is_parametric(c)]
    quantity = "length" if levels.sea else Vertical(asked).quantity
    # A coordinate that the user made for each cell goes before a nominal one.
    nominal = levels.coord.name in columns.ds.coords and not levels.problem
    if not nominal and any(own.quantity == quantity and own.kind != "level" for own in fixed):
        return None
    return levels


def is_soil(grid: xr.DataArray, dim: Hashable) -> bool:
    """Whether the levels along ``dim`` lie in the ground, which to the air is the surface."""
    return in_the_ground(dim, grid[dim]) or in_the_ground(grid.name, grid)
