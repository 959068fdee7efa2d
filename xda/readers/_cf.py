"""Labelled arrays of any shape: CF sampling geometries, grids, tables, files of no convention.

All are read one way. Variables with the same dimensions and coordinates form a block of rows, and
every coordinate that can be reached from those dimensions, through ragged arrays too, is repeated
over the block.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.readers import _intervals, _long, _zones
from xda.readers._errors import set_stated_error
from xda.readers._flag_account import FlagAccount
from xda.readers._geometry import Dims, Geometry, with_places_attached
from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile
from xda.readers._table import DIM, INTERVAL, PLACE, Field, Status, Table, concatenate, spans_time
from xda.readers._timezones import offsets_in, sure_offsets
from xda.readers.roles._assign import LEVEL, Roles
from xda.readers.roles._clock import with_whole_time
from xda.readers.roles._companions import links
from xda.readers.roles._declarations import Declarations
from xda.readers.roles._levels import is_sea_pressure
from xda.readers.roles._names import PLANE
from xda.state._coords import VERTICAL, meaning
from xda.state._units import convert


def read(stored: RawFile, options: ReadOptions) -> Table:
    """The observations among the variables ``stored``."""
    names = set(stored.variables)
    order = list(stored.variables)
    stored = stored.with_units(options.units_of)
    stored = with_places_attached(with_whole_time(stored, options))
    geometry = Geometry.of(stored)
    roles = Roles(Declarations(stored, options), geometry)
    file = _File(stored, options, geometry, roles, FlagAccount(stored, options.flags))
    blocks = file.blocks()
    choices = (file.roles.choices[name] for block in blocks for name in block.chosen.values())
    for warning in dict.fromkeys(choice.warning for choice in choices if choice.warning):
        warn(warning, AssumptionWarning)
    table = concatenate([block.table() for block in blocks])
    feature = stored.attrs.get("featureType")
    table.attrs = {"format": f"CF {feature}" if feature else "labelled arrays"}
    table.names, table.stated_errors = names, file.errors
    file.flags.warn(roles.orphans, roles.labels)
    # A number that could not be placed is named, so that nothing vanishes unremarked.
    found = {meaning(name, coord.attrs) for name, coord in table.coords.items()}
    lost = [n for n, role in file.roles.coordinates.items() if role not in (*found, "axis")]
    lost = [name for name in lost if file.roles.coordinates[name] in PLACE or not table.verticals]
    if unread := [
        n for n in (*file.descriptive, *lost) if n not in table.coords and stored.dims(n)
    ]:
        table.attrs["variables_not_read"] = ", ".join(unread)
    _long.split_by_variable(table, options)
    _long.apply_unit_columns(table, order, options)
    return table


@dataclass
class _File:
    """What is known of a file before its values are read."""

    stored: RawFile
    options: ReadOptions
    geometry: Geometry
    roles: Roles
    flags: FlagAccount
    descriptive: list[str] = field(default_factory=list)  # numbers that are no observations
    errors: dict[str, Field] = field(default_factory=dict)  # as they are stated

    def blocks(self) -> list[_Block]:
        """The observed variables by the dimensions and coordinates of their rows."""
        roles, stored = self.roles, self.stored
        axes = [n for n in stored.variables if stored.dims(n) == (n,) and n != DIM]
        if not (roles.coordinates or axes or set(PLANE) & set(roles.values)):
            raise ValueError(
                f"none of its variables ({listed(list(stored.variables)[:20])}) is a time or a "
                "position. Say which are, as in rename={'north': 'lat', 'east': 'lon'} for degrees."
            )
        grouped: dict[object, _Block] = {}
        for name in roles.values:
            dims = roles.row_dims(name)
            chosen = roles.placement(dims, name)
            key = (frozenset(dims), tuple(chosen.items()))
            grouped.setdefault(key, _Block(self, dims, chosen)).names.append(name)
        # What lacks a time or a place that other variables have describes those.
        reached = {block: set(block.chosen) & set(PLACE) for block in grouped.values()}
        unplaced = set(roles.coordinates.values()) & set(PLACE) and not any(reached.values())
        blocks = []
        for block, own in reached.items():
            if unplaced or any(own < other for other in reached.values()):
                self.descriptive += block.names
            else:
                blocks.append(block)
        if blocks:
            return blocks
        places = [stored.dims(name) for name in roles.coordinates]  # positions only
        dims = max(places, key=lambda dims: len(self.geometry.reach(dims)), default=())
        return [_Block(self, dims, roles.placement(dims))]


class _Block:
    """The rows of the variables ``names``, which share dimensions and ``chosen`` coordinates."""

    def __init__(self, file: _File, dims: Dims, chosen: dict[str, str]) -> None:
        self.names: list[str] = []
        self.chosen = chosen
        self._file, self._stored, self._roles, self._dims = file, file.stored, file.roles, dims
        self._kept: np.ndarray | None = None

    def table(self) -> Table:
        """Read the block."""
        values = {name: self._stored.numbers(name) for name in self.names}
        places = {role: self._coordinate(role, name) for role, name in self.chosen.items()}
        self._drop_padding(values, places)
        shape = [self._file.geometry.sizes[dim] for dim in self._dims]
        table = Table(math.prod(shape) if self._kept is None else int(self._kept.sum()))
        for name in self.names:
            table.fields |= self._fields(name, values.pop(name))
        for role, name in self.chosen.items():
            self._locate(table, name, self._rows(places.pop(role), name))
            table.reasons[role, name] = self._roles.choices[name].why
        if self._roles.companions.statuses:  # xda's own output, where rows may differ in vertical
            for name, role in self._roles.coordinates.items():
                if role in VERTICAL and name not in table.coords and self._within(name):
                    self._locate(table, name, self._rows(self._stored.numbers(name), name))
        if "time" in self.chosen:
            self._add_offsets(table)
            self._add_interval(table)
            self._convert_to_utc(table)
        self._add_labels(table)
        self._explain_companions(table)
        return table

    def _within(self, name: str) -> bool:
        return self._roles.within(name, self._dims)

    def _coordinate(self, role: str, name: str) -> np.ndarray:
        if role == "time":
            return self._stored.times(name, self._file.options.dayfirst)
        return self._stored.numbers(name) if role == LEVEL else self._stored.degrees(name, role)

    def _drop_padding(self, values: dict[str, np.ndarray], places: dict[str, np.ndarray]) -> None:
        """Leave out the slots of a many-dimensional array that hold nothing at all."""
        geometry, dims = self._file.geometry, self._dims
        masks = [~geometry.spread(*unused, dims) for unused in geometry.unused(dims)]
        if len(dims) > 1:
            content = values or {self.chosen[role]: places[role] for role in places}
            filled = []
            for name, array in content.items():
                own, present = self._stored.dims(name), ~pd.isna(array)
                if (status := self._roles.companions.statuses.get(name)) is not None:
                    present |= self._stored.numbers(status) > Status.missing
                if not self._within(name):
                    own, present = own[:-1], present.any(axis=-1)
                filled.append(geometry.spread(np.asarray(present), own, dims))
            masks.append(np.any(filled, axis=0) if values else np.all(filled, axis=0))
        if masks and not (kept := np.all(masks, axis=0)).all():
            self._kept = kept

    def _rows(self, values: np.ndarray, name: str, part: int | None = None) -> np.ndarray:
        """One value of the variable ``name``, or of one ``part`` of it, for each row."""
        own = self._stored.dims(name)
        if not self._within(name):
            if part is None or not set(own[:-1]) <= self._file.geometry.reach(self._dims):
                raise ValueError(f"{name!r} lies on {own}, but what it describes on {self._dims}.")
            own, values = own[:-1], values[..., part]
        if own != self._dims:
            values = self._file.geometry.spread(np.asarray(values), own, self._dims)
        return np.require(values.ravel() if self._kept is None else values[self._kept], None, "W")

    def _fields(self, name: str, values: np.ndarray) -> dict[str, Field]:
        if self._within(name):
            return {name: self._field(name, values, None)}
        return {f"{name}_{i + 1}": self._field(name, values, i) for i in range(values.shape[-1])}

    def _field(self, name: str, values: np.ndarray, part: int | None) -> Field:
        stored, companions = self._stored, self._roles.companions
        observed = Field.of(self._rows(values, name, part), stored.described(name))
        observed.declares_fill = stored.declares_fill(name)
        if (time := self.chosen.get("time")) is not None:
            names = (time, *stored.dims(time)[-1:])
            if method := _intervals.time_method(stored.variables[name].attrs, names):
                observed.attrs["cell_methods"] = method
        if (status := companions.statuses.get(name)) is not None:
            earlier = self._rows(stored.numbers(status), status, part)
            observed.status = np.where(earlier > 1, earlier, observed.status).astype(np.int8)
        for refused in self._refusals(name, part, observed):
            observed.reject(refused, Status.quality_flag)
        if (source := companions.errors.get(name)) is not None:
            error = self._rows(stored.numbers(source), source, part)
            set_stated_error(observed, error, source, stored.described(source))
            stated = np.where(error > 0, error, np.nan)  # no other is used
            self._file.errors[source] = Field(stated, observed.status, {}, declares_fill=False)
        return observed

    def _refusals(
        self, name: str, part: int | None = None, observed: Field | None = None
    ) -> list[np.ndarray]:
        """For each flag of a coordinate, or of the values ``observed``, the rows it rejects."""
        stored, file = self._stored, self._file
        reach, refusals = {*stored.dims(name), *file.geometry.reach(self._dims)}, []
        for flag in self._roles.companions.flags.get(name, []):
            if not set(stored.dims(flag)) <= reach:
                if set(stored.dims(name)) < set(stored.dims(flag)) and observed is not None:
                    file.flags.unplaced.setdefault(flag)
                continue
            status = None if observed is None else observed.status
            rows = partial(self._rows, name=flag, part=part)
            refusals.append(file.flags.refusals(flag, name, rows, status))
        return refusals

    def _locate(self, table: Table, name: str, values: np.ndarray) -> None:
        role, attrs = self._roles.coordinates[name], self._stored.described(name)
        for refused in self._refusals(name):
            table.reject(refused, Status.time_flag if role == "time" else Status.position_flag)
        if role in VERTICAL:
            profiles = "profile" in str(self._stored.attrs.get("featureType")).lower()
            values = table.checked_levels(values, required=profiles)
        if role == "pressure" and meaning(name, attrs) is None:  # the name will not tell the filter
            sea = is_sea_pressure(name, attrs)
            attrs.setdefault("standard_name", "sea_water_pressure" if sea else "air_pressure")
        table.locate(name, role, values, attrs)

    def _add_offsets(self, table: Table) -> None:
        """A swath may have one time for the file, and each scan's or pixel's seconds after it."""
        stored, time, times = self._stored, self.chosen["time"], table.coords["time"].values
        for name in self._roles.offsets:
            finer = self._file.geometry.reach(stored.dims(name)) - set(stored.dims(time))
            shared = finer or not self._roles.file.varies(time)
            if self._within(name) and shared and times.dtype.kind == "M":
                units = stored.described(name).get("units")
                seconds = convert(self._rows(stored.numbers(name), name), units, "s", name=name)
                micro = np.rint(np.nan_to_num(seconds, posinf=0).astype(float) * 1e6)
                table.locate("time", "time", times + micro.astype("timedelta64[us]"))
                table.reasons["time offset", name] = f"added to {time!r}, which is coarser"
                return

    def _add_interval(self, table: Table) -> None:
        time = self.chosen["time"]
        needed = any(spans_time(observed.attrs) for observed in table.fields.values())
        limits = _intervals.limits(self._stored, time, needed=needed)
        for name, values in zip(INTERVAL, limits, strict=False):
            table.label(name, self._rows(values, time))

    def _convert_to_utc(self, table: Table) -> None:
        """Apply the user's time zone to the times that carry no offset of their own."""
        stored, time, zone = self._stored, self.chosen["time"], self._file.options.timezone
        times = table.coords["time"].values
        if times.dtype.kind != "M":
            return
        if zone is None:
            _zones.warn_of_unused(stored, time)
            return
        shape = [stored.sizes[dim] for dim in stored.dims(time)]
        local = ~self._rows(np.broadcast_to(_zones.carry_offset(stored, time), shape), time)
        table.zone_applied = bool(local.any())
        offsets = sure_offsets(zone, times[local])
        for name in (name for name in ("time", *INTERVAL) if name in table.coords):
            values = table.coords[name].values.copy()
            # An interval may end at the very moment at which the clocks change.
            own = offsets if name == "time" else offsets_in(zone, values[local])
            values[local] -= np.where(np.isnat(own), offsets, own)
            table.coords[name] = table.coords[name].copy(data=values)
        if table.zone_applied:
            table.reasons["time", time] += f"; converted from {zone}"

    def _add_labels(self, table: Table) -> None:
        """Add the other axes, and whatever describes the rows."""
        file, stored = self._file, self._stored
        located = file.geometry.reach([d for n in self.chosen.values() for d in stored.dims(n)])
        free = [d for d in self._dims if not file.geometry.reach((d,)) & located and d != DIM]
        axes = [name for name, role in self._roles.coordinates.items() if role == "axis"]
        for name in (*axes, *self._roles.labels, *file.descriptive):
            attrs = stored.described(name)
            describes = stored.dims(name) or "cf_role" in attrs or name in axes
            # A second time or position would be taken for the first.
            if describes and meaning(name, attrs) is None and name != DIM and self._within(name):
                values = self._rows(stored.label(name), name)
                if name in axes or name in free:
                    table.locate(name, "axis", values, attrs)
                else:
                    table.label(name, values, attrs)
        for dim in free:
            if dim not in table.coords and len(self._dims) > 1:
                index = np.arange(file.geometry.sizes[dim])
                index = file.geometry.spread(index, (dim,), self._dims)
                rows = index.flatten() if self._kept is None else index[self._kept]
                table.locate(dim, "axis", rows)

    def _explain_companions(self, table: Table) -> None:
        companions = self._roles.companions
        owners: dict[tuple[str, str], list[str]] = {}
        for name in (*self.names, *self.chosen.values()):
            for flag in companions.flags.get(name, []):
                owners.setdefault(("flag", flag), []).append(name)
            if name in companions.errors:
                owners.setdefault(("error", companions.errors[name]), []).append(name)
        for (role, companion), names in owners.items():
            linked = links(self._stored.variables[names[0]].attrs)
            why = "declared by the file" if companion in linked else "its name"
            more = f" and {len(names) - 3} more" * (len(names) > 3)
            table.reasons[role, companion] = f"of {listed(names[:3])}{more}: {why}"
