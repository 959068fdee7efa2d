"""Labelled arrays of any shape: CF sampling geometries, grids, and files of no convention.

All are read one way. Variables with the same dimensions form a block of rows, and every
coordinate that can be reached from those dimensions, through ragged arrays too, is repeated
over the block.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from xda._checks import listed
from xda.readers._geometry import Dims, Geometry, with_places_attached
from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile, checked_vertical
from xda.readers._roles import PLANE, Roles, is_variance
from xda.readers._table import DIM, PLACE, Field, Status, Table, concatenate
from xda.state._coords import VERTICAL, meaning

_MOST_COMPONENTS = 16  # a short dimension that nothing locates, like cloud layers, is split
_SKIPPED_ATTRS = ("bounds", "climatology", "grid_mapping")


def read(stored: RawFile, options: ReadOptions) -> Table:
    """The observations among the variables ``stored``."""
    stored = with_places_attached(stored)
    file = _File(stored, options, Geometry.of(stored))
    tables = [_Block(file, dims, names).table() for dims, names in file.blocks().items()]
    table = concatenate(tables)
    feature = stored.attrs.get("featureType")
    table.attrs = {"format": f"CF {feature}" if feature else "labelled arrays"}
    table.names = set(stored.variables)
    # A number that could not be placed is named, so that nothing vanishes unremarked.
    found = {meaning(name, coord.attrs) for name, coord in table.coords.items()}
    lost = [n for n, role in file.roles.coordinates.items() if role not in (*found, "axis")]
    lost = [name for name in lost if file.roles.coordinates[name] in PLACE or not table.verticals]
    if unread := [n for n in (*file.demoted, *lost) if n not in table.coords and stored.dims(n)]:
        table.attrs["variables_not_read"] = ", ".join(unread)
    return table


def _add_pixel_times(table: Table) -> None:
    """Satellite SST (GHRSST) has one time per file, and each pixel's seconds after it."""
    time = table.coords.get("time")
    if "sst_dtime" in table.fields and time is not None and time.dtype.kind == "M":
        seconds = np.nan_to_num(table.fields.pop("sst_dtime").values, posinf=0)
        table.locate("time", "time", time.values + np.rint(seconds).astype("timedelta64[s]"))


@dataclass
class _File:
    """What is known of a file before its values are read."""

    stored: RawFile
    options: ReadOptions
    geometry: Geometry
    roles: Roles = field(init=False)
    demoted: list[str] = field(default_factory=list)  # numbers that are no observations

    def __post_init__(self) -> None:
        stored = self.stored
        variables = stored.variables
        described = [v.attrs | v.encoding for v in variables.values()]
        skipped = {str(attrs.get(key)) for attrs in described for key in _SKIPPED_ATTRS}
        skipped |= {n for n, v in variables.items() if "grid_mapping_name" in v.attrs}
        skipped |= {
            *self.geometry.links,
            *(n for n in variables if n.endswith(("_bnds", "_bounds"))),
        }
        attrs = {
            name: variable.attrs | stored.described(name)
            for name, variable in variables.items()
            if name not in skipped and variable.dtype.kind not in "Vc"
        }
        declared = {
            name
            for owner in (stored.attrs, *described)
            for name in str(owner.get("coordinates", "")).split()
        }
        declared |= {*stored.coordinates, *(n for n in variables if stored.dims(n) == (n,))}
        texts = [n for n in attrs if stored.is_text(n) or variables[n].dtype.kind in "Mm"]
        gridded = any(meaning(n, attrs[n]) == "lat" and stored.dims(n) == (n,) for n in attrs)
        self.roles = Roles.assign(attrs, texts, declared, self.options, guess_vertical=not gridded)
        if "time" not in self.roles.coordinates.values():
            dated = [
                n
                for n in attrs
                if " since " in str(attrs[n].get("units")) or variables[n].dtype.kind == "M"
            ]
            self.roles.coordinates |= dict.fromkeys(dated[:1], "time")
        for names in (self.roles.values, self.roles.labels):
            names[:] = [name for name in names if name not in self.roles.coordinates]

    def within(self, name: str, dims: Dims) -> bool:
        """Whether the variable ``name`` has one value for each element of ``dims``."""
        return set(self.stored.dims(name)) <= self.geometry.reach(dims)

    def coordinates(self, dims: Dims, owners: list[str]) -> dict[str, str]:
        """The variable to use for each of time, lat, lon and "vertical" on ``dims``."""
        variables = self.stored.variables
        named = " ".join(
            str(variables[name].attrs.get("coordinates", "")) for name in owners
        ).split()

        def rank(name: str) -> tuple[object, ...]:
            standard_name = variables[name].attrs.get("standard_name")
            return (
                self.options.renamed(name, variables) != name,
                meaning("", {"standard_name": standard_name}) is not None,
                name in named or name in dims,
                len(self.geometry.reach(self.stored.dims(name))),
                -len(name),
            )

        chosen = {}
        for name in sorted(self.roles.coordinates, key=rank):
            role = self.roles.coordinates[name]
            if role != "axis" and self.within(name, dims):
                chosen["vertical" if role in VERTICAL else role] = name
        return chosen

    def blocks(self) -> dict[Dims, list[str]]:
        """The observed variables by the dimensions of their rows. Others become labels."""
        present = {role for role in self.roles.coordinates.values() if role in PLACE}
        axes = [n for n in self.stored.variables if self.stored.dims(n) == (n,) and n != DIM]
        if not (self.roles.coordinates or axes or set(PLANE) & set(self.roles.values)):
            raise ValueError(
                f"none of its variables ({listed(list(self.stored.variables)[:20])}) is a time "
                "or a position. Say which are, as in rename={'north': 'lat', 'east': 'lon'}."
            )
        blocks: dict[Dims, list[str]] = {}
        for name in self.roles.values:
            dims = self._row_dims(name)
            same = next((known for known in blocks if set(known) == set(dims)), dims)
            blocks.setdefault(same, []).append(name)
        reached = {dims: set(self.coordinates(dims, [])) & present for dims in blocks}
        for dims in list(blocks):
            # What lacks a time or a place that other variables have describes those.
            if any(reached[dims] < found for found in reached.values()):
                self.demoted += blocks.pop(dims)
        if present and not any(reached.values()):
            self.demoted += [name for names in blocks.values() for name in names]
            blocks = {}
        if not blocks:  # positions only
            places = [self.stored.dims(name) for name in self.roles.coordinates]
            return {max(places, key=lambda dims: len(self.geometry.reach(dims)), default=()): []}
        return blocks

    def _row_dims(self, name: str) -> Dims:
        """The dimensions of ``name``, without a short last one that nothing locates."""
        dims = self.stored.dims(name)
        if len(dims) < 2 or self.geometry.sizes[dims[-1]] > _MOST_COMPONENTS:
            return dims
        located = {dim for other in self.roles.coordinates for dim in self.stored.dims(other)}
        known = dims[-1] in self.stored.variables or self.geometry.reach(dims[-1:]) & located
        return dims if known else dims[:-1]


class _Block:
    """The rows of the variables that share dimensions."""

    def __init__(self, file: _File, dims: Dims, names: list[str]) -> None:
        self._file, self._stored, self._dims, self._names = file, file.stored, dims, names
        self._chosen = file.coordinates(dims, names)
        self._kept: np.ndarray | None = None

    def table(self) -> Table:
        """Read the block."""
        values = {name: self._stored.numbers(name) for name in self._names}
        places = {role: self._coordinate(role, name) for role, name in self._chosen.items()}
        self._drop_padding(values, places)
        shape = [self._file.geometry.sizes[dim] for dim in self._dims]
        table = Table(math.prod(shape) if self._kept is None else int(self._kept.sum()))
        for name in self._names:
            table.fields |= self._fields(name, values.pop(name))
        for role, name in self._chosen.items():
            self._locate(table, name, self._rows(places.pop(role), name))
        if self._file.roles.statuses:  # xda's own output, where rows may differ in vertical
            for name, role in self._file.roles.coordinates.items():
                if (
                    role in VERTICAL
                    and name not in table.coords
                    and self._file.within(name, self._dims)
                ):
                    self._locate(table, name, self._rows(self._stored.numbers(name), name))
        self._add_labels(table)
        _add_pixel_times(table)
        return table

    def _coordinate(self, role: str, name: str) -> np.ndarray:
        if role == "time":
            return self._stored.times(name, self._file.options.dayfirst)
        return self._stored.degrees(name, role) if role in PLACE else self._stored.numbers(name)

    def _drop_padding(self, values: dict[str, np.ndarray], places: dict[str, np.ndarray]) -> None:
        """Leave out the slots of a many-dimensional array that hold nothing at all."""
        geometry, dims = self._file.geometry, self._dims
        masks = [~geometry.spread(*unused, dims) for unused in geometry.unused(dims)]
        if len(dims) > 1:
            content = values or {self._chosen[role]: places[role] for role in places}
            filled = []
            for name, array in content.items():
                own, present = self._stored.dims(name), ~pd.isna(array)
                if (status := self._file.roles.statuses.get(name)) is not None:
                    present |= self._stored.numbers(status) > Status.missing
                if not self._file.within(name, dims):
                    own, present = own[:-1], present.any(axis=-1)
                filled.append(geometry.spread(np.asarray(present), own, dims))
            masks.append(np.any(filled, axis=0) if values else np.all(filled, axis=0))
        if masks and not (kept := np.all(masks, axis=0)).all():
            self._kept = kept

    def _rows(self, values: np.ndarray, name: str, part: int | None = None) -> np.ndarray:
        """One value of the variable ``name``, or of one ``part`` of it, for each row."""
        own = self._stored.dims(name)
        if not self._file.within(name, self._dims):
            if part is None or not set(own[:-1]) <= self._file.geometry.reach(self._dims):
                raise ValueError(f"{name!r} lies on {own}, but what it describes on {self._dims}.")
            own, values = own[:-1], values[..., part]
        if own != self._dims:
            values = self._file.geometry.spread(np.asarray(values), own, self._dims)
        return np.require(values.ravel() if self._kept is None else values[self._kept], None, "W")

    def _fields(self, name: str, values: np.ndarray) -> dict[str, Field]:
        if self._file.within(name, self._dims):
            return {name: self._field(name, values, None)}
        return {f"{name}_{i + 1}": self._field(name, values, i) for i in range(values.shape[-1])}

    def _field(self, name: str, values: np.ndarray, part: int | None) -> Field:
        stored, roles = self._stored, self._file.roles
        observed = Field.of(self._rows(values, name, part), stored.described(name))
        if (status := roles.statuses.get(name)) is not None:
            earlier = self._rows(stored.numbers(status), status, part)
            observed.status = np.where(earlier > 1, earlier, observed.status).astype(np.int8)
        for refused in self._refusals(name, part):
            observed.reject(refused, Status.quality_flag)
        if (source := roles.errors.get(name)) is not None:
            error = self._rows(stored.numbers(source), source, part)
            if is_variance(source):
                observed.set_error(np.sqrt(np.maximum(error, 0)), name=source)
            elif (units := stored.described(source).get("units")) in ("%", "percent") and (
                observed.attrs.get("units") not in (None, "%", "percent", "1")
            ):
                observed.set_error(np.abs(observed.values) * error / 100, name=source)
            else:
                observed.set_error(error, units, name=source)
        return observed

    def _refusals(self, name: str, part: int | None = None) -> list[np.ndarray]:
        """For each flag variable of ``name``, the rows that it rejects."""
        stored, file = self._stored, self._file
        place, reach = (
            name in file.roles.coordinates,
            {*stored.dims(name), *file.geometry.reach(self._dims)},
        )
        return [
            self._rows(
                file.options.flags.refuse(
                    stored.codes(flag), stored.variables[flag].attrs, place=place
                ),
                flag,
                part,
            )
            for flag in file.roles.flags.get(name, [])
            if set(stored.dims(flag)) <= reach
        ]

    def _locate(self, table: Table, name: str, values: np.ndarray) -> None:
        role = self._file.roles.coordinates[name]
        for refused in self._refusals(name):
            table.reject(refused, Status.time_flag if role == "time" else Status.position_flag)
        if role in VERTICAL:
            profiles = "profile" in str(self._stored.attrs.get("featureType")).lower()
            values = checked_vertical(table, values, required=profiles)
        table.locate(name, role, values, self._stored.described(name))

    def _add_labels(self, table: Table) -> None:
        """Add the other axes, and whatever describes the rows."""
        file, stored = self._file, self._stored
        located = file.geometry.reach([d for n in self._chosen.values() for d in stored.dims(n)])
        free = [d for d in self._dims if not file.geometry.reach((d,)) & located and d != DIM]
        axes = [name for name, role in file.roles.coordinates.items() if role == "axis"]
        for name in (*axes, *file.roles.labels, *file.demoted):
            attrs, text = stored.described(name), stored.is_text(name)
            # A second time or position would be taken for the first.
            wanted = (stored.dims(name) or "cf_role" in attrs or name in axes) and meaning(
                name, attrs
            ) is None
            if wanted and name != DIM and file.within(name, self._dims):
                variable = stored.variables[name]
                plain = variable.dtype.kind != "f" and not {"scale_factor", "_FillValue"} & set(
                    variable.attrs
                )
                values = (
                    stored.text(name)
                    if text
                    else variable.values
                    if plain
                    else stored.numbers(name)
                )
                if name in axes or name in free:
                    table.locate(name, "axis", self._rows(values, name), attrs)
                else:
                    table.label(name, self._rows(values, name), attrs)
        for dim in free:
            if dim not in table.coords and len(self._dims) > 1:
                index = file.geometry.spread(
                    np.arange(file.geometry.sizes[dim]), (dim,), self._dims
                )
                table.locate(
                    dim, "axis", index.flatten() if self._kept is None else index[self._kept]
                )
