"""Observations as plain columns: what every reader returns and quality control works on."""

from __future__ import annotations

import enum
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.state._coords import VERTICAL, meaning
from xda.state._units import Attrs, convert, is_difference
from xda.state._vertical import convert_vertical

DIM = "obs"
PLACE = ("time", "lat", "lon")
#: The coordinates that hold the interval of a time mean or a total.
INTERVAL = ("time_start", "time_end")

_COORDINATE_ATTRS = {
    "time": {"standard_name": "time"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "depth": {"standard_name": "depth", "positive": "down", "axis": "Z"},
    "height": {"standard_name": "altitude", "positive": "up", "axis": "Z"},
    "pressure": {"positive": "down", "axis": "Z"},
    "level": {"axis": "Z"},
}


class Status(enum.IntEnum):
    """What became of a value. The numbers are stored in users' files: only ever append."""

    accepted = 0
    missing = 1
    outside_valid_range = 2
    quality_flag = 3
    position_flag = 4
    time_flag = 5
    no_position = 6
    impossible_position = 7
    no_time = 8
    duplicate = 9
    thinned = 10
    averaged = 11


STATUS_MEANINGS = " ".join(status.name for status in Status)


def spans_time(attrs: Attrs) -> bool:
    """Whether a variable is a mean, a total or another statistic over an interval."""
    return attrs.get("cell_methods", "time: point") != "time: point"


def row_blocks(size: int) -> list[slice]:
    """Runs of rows so short that a chain of NumPy operations on them stays in the cache."""
    return [slice(start, start + 2**15) for start in range(0, size, 2**15)]


@dataclass
class Field:
    """One observed variable. Rejected values stay in ``values`` until the Dataset is made."""

    values: np.ndarray
    status: np.ndarray
    attrs: dict[str, Any]
    error: np.ndarray | None = None
    #: Whether the file says what stands for no value.
    declares_fill: bool = True

    @classmethod
    def of(cls, values: np.ndarray, attrs: Mapping[str, Any] | None = None) -> Field:
        """A field in which every finite value is accepted so far."""
        made = cls(values, np.isnan(values).view(np.int8), dict(attrs or {}))
        made.reject(np.isinf(values), Status.outside_valid_range)
        return made

    def reject(self, where: np.ndarray, reason: Status) -> None:
        """Give ``reason`` to the values ``where``. A value keeps the first reason it got."""
        if where.any():
            self.status[where & (self.status == 0)] = reason

    def set_error(self, error: np.ndarray, units: str | None = None, *, name: str) -> None:
        """Take standard deviations in ``units``. One that is not positive is not stated."""
        stated = (error > 0) & (error < np.inf)
        if stated.any():
            error = error if stated.all() else np.where(stated, error, np.nan)
            own, about = self.attrs.get("units"), (self.attrs, self.attrs)
            self.error = convert(
                error, units, own, name=name, difference=True, described=about, typical=self.values
            )

    def in_units_of(self, attrs: Attrs, name: str) -> Field:
        """This field converted to the units of the variable with ``attrs``."""

        def converted(values: np.ndarray, difference: bool) -> np.ndarray:
            units, about = (self.attrs.get("units"), attrs.get("units")), (self.attrs, attrs)
            return convert(
                values,
                *units,
                name=name,
                difference=difference,
                described=about,
                typical=self.values,
            )

        error = None if self.error is None else converted(self.error, True)
        return Field(
            converted(self.values, is_difference(self.attrs)), self.status, self.attrs, error
        )

    def variables(self, name: str) -> dict[str, xr.Variable]:
        """The values, now set to NaN where rejected, their errors and their status."""
        self.values[self.status != 0] = np.nan
        made = {name: xr.Variable(DIM, self.values, self.attrs)}
        if self.error is not None:
            attrs = {"long_name": f"error standard deviation of {name}"}
            attrs |= {"units": self.attrs["units"]} if "units" in self.attrs else {}
            made[f"{name}_error"] = xr.Variable(DIM, self.error, attrs)
        flags = {"flag_values": np.array(list(Status), np.int8), "flag_meanings": STATUS_MEANINGS}
        made[f"{name}_status"] = xr.Variable(DIM, self.status, flags)
        return made


@dataclass
class Table:
    """Rows of observations. ``axes`` names the coordinates that locate a row besides PLACE."""

    size: int
    coords: dict[str, xr.Variable] = field(default_factory=dict)
    fields: dict[str, Field] = field(default_factory=dict)
    axes: list[str] = field(default_factory=list)
    attrs: dict[str, Any] = field(default_factory=dict)
    #: The names that the file uses, which ``rename`` may refer to.
    names: set[str] = field(default_factory=set)
    #: Why a variable of the file got a role, by the role and the variable.
    reasons: dict[tuple[str, str], str] = field(default_factory=dict)
    #: The errors as the file names and states them, each with the status of its values.
    stated_errors: dict[str, Field] = field(default_factory=dict)
    #: Whether any time was converted from the user's ``timezone``.
    zone_applied: bool = False

    def locate(
        self, name: str, role: str, values: np.ndarray, attrs: Mapping[str, Any] | None = None
    ) -> None:
        """Add a coordinate. ``role`` is one of PLACE or VERTICAL, or "axis" for any other."""
        if role in PLACE:
            self.coords[role] = xr.Variable(DIM, values, _COORDINATE_ATTRS[role])
            return
        attrs = dict(attrs or {})
        if role == "height" and meaning(name) == "level" and "positive" not in attrs:
            role = "level"  # a bare "z" in metres may point either way
        if role == "height" and re.fullmatch(r"height(_?m|.?above.?ground.*)?", name.lower()):
            attrs.setdefault("standard_name", "height")  # in CF, above the ground
        attrs = _COORDINATE_ATTRS.get(role, {}) | attrs
        self.coords[name] = xr.Variable(DIM, values, attrs)
        self.axes.append(name)

    def label(self, name: str, values: np.ndarray, attrs: Mapping[str, Any] | None = None) -> None:
        """Add a coordinate that only describes the rows, such as a station's name."""
        # Without the fast path, xarray searches every cell of text for dates.
        self.coords[name] = xr.Variable(DIM, values, attrs, fastpath=values.dtype == object)

    def reject(self, where: np.ndarray, reason: Status) -> None:
        """Reject every variable in the rows ``where``."""
        if where.any():
            for observed in self.fields.values():
                observed.reject(where, reason)

    def checked_levels(self, values: np.ndarray, *, required: bool) -> np.ndarray:
        """Reject rows whose vertical coordinate is invalid or, if ``required``, absent."""
        invalid = np.isinf(values)
        self.reject(invalid, Status.impossible_position)
        if required:
            self.reject(np.isnan(values), Status.no_position)
        return np.where(invalid, np.nan, values) if invalid.any() else values

    @property
    def verticals(self) -> list[str]:
        """Names of the vertical coordinates."""
        return [name for name in self.axes if meaning(name, self.coords[name].attrs) in VERTICAL]

    def dataset(self) -> xr.Dataset:
        """The Dataset that users see."""
        variables: dict[str, xr.Variable] = {}
        for name, observed in self.fields.items():
            variables |= observed.variables(name)
        order = dict.fromkeys((*PLACE, *self.axes, *self.coords))
        coords = {name: self.coords[name] for name in order if name in self.coords}
        # A column of the file may bear the name of a status that xda adds.
        coords = {f"{n}_in_file" if n in variables else n: c for n, c in coords.items()}
        return xr.Dataset(variables, coords, self.attrs)


def concatenate(tables: Sequence[Table]) -> Table:
    """The rows of all ``tables``, in the units and vertical coordinate of the first with each."""
    if len(tables) == 1:
        return tables[0]
    _share_vertical(tables)
    sizes = [table.size for table in tables]
    joined = Table(sum(sizes), attrs=dict(tables[0].attrs))
    joined.axes = list(dict.fromkeys(name for table in tables for name in table.axes))
    joined.names = {name for table in tables for name in table.names}
    joined.zone_applied = any(table.zone_applied for table in tables)
    joined.reasons = {key: why for table in tables[::-1] for key, why in table.reasons.items()}
    for name in dict.fromkeys(name for table in tables for name in table.coords):
        parts = [table.coords.get(name) for table in tables]
        attrs = next(part.attrs for part in parts if part is not None)
        units = attrs.get("units") if name in joined.axes else None
        columns = [None if part is None else _in_units(part, units, name) for part in parts]
        joined.coords[name] = xr.Variable(DIM, _join(columns, sizes, name), attrs)
    for name in dict.fromkeys(name for table in tables for name in table.fields):
        joined.fields[name] = _join_fields([t.fields.get(name) for t in tables], sizes, name)
    return joined


def _in_units(coord: xr.Variable, units: str | None, name: str) -> np.ndarray:
    own = coord.attrs.get("units")
    return coord.values if own == units else convert(coord.values, own, units, name=name)


def _share_vertical(tables: Sequence[Table]) -> None:
    """Express each table's vertical coordinate as an earlier table's, where one converts."""
    known: dict[str, xr.DataArray] = {}
    for table in tables:
        for name in table.verticals:
            source = xr.DataArray(table.coords[name], name=name)
            lat = table.coords["lat"].values if "lat" in table.coords else None
            others = [] if name in known else [n for n in known if n not in table.coords]
            for other in others or ([name] if name in known else []):
                try:
                    values = convert_vertical(source.values, source, known[other], lat)
                except ValueError:
                    if other == name:
                        raise
                    continue
                del table.coords[name]
                table.coords[other] = xr.Variable(DIM, values, known[other].attrs)
                table.axes[table.axes.index(name)] = other
                break
            else:
                known[name] = source


def _join_fields(parts: Sequence[Field | None], sizes: Sequence[int], name: str) -> Field:
    stated = [part.attrs for part in parts if part is not None]
    attrs = next((attrs for attrs in stated if "units" in attrs), stated[0])
    attrs = with_shared_method(attrs, stated, name)
    parts = [part and part.in_units_of(attrs, name) for part in parts]
    values = _join([part and part.values for part in parts], sizes, name)
    status = [p.status if p else np.ones(n, np.int8) for p, n in zip(parts, sizes, strict=True)]
    errors = [part and part.error for part in parts]
    error = None if all(error is None for error in errors) else _join(errors, sizes, name)
    return Field(values, np.concatenate(status), attrs, error)


def with_shared_method(attrs: Attrs, parts: Sequence[Attrs], name: str) -> dict[str, Any]:
    """``attrs`` for a variable made of ``parts``, with ``cell_methods`` only if they agree."""
    methods = {part.get("cell_methods", "time: point") for part in parts}
    if len(methods) == 1:
        return dict(attrs)
    warn(
        f"{name!r} joins values with the cell_methods {listed(sorted(methods))}, and all are taken "
        "as values at an instant. Open the files separately, or rename the variables apart.",
        AssumptionWarning,
    )
    return {key: value for key, value in attrs.items() if key != "cell_methods"}


def _join(parts: Sequence[Any], sizes: Sequence[int], name: str) -> np.ndarray:
    """Concatenate columns, with blanks for those that are None."""
    present = [part for part in parts if part is not None and part.size]
    if name == "time" and len({_calendar(part) for part in present}) > 1:
        kinds = " and ".join(sorted({_calendar(part) for part in present}))
        raise ValueError(f"Cannot join times of different kinds ({kinds}). Open them separately.")
    like = present[0] if present else np.empty(0)
    blank: Any = np.float32(np.nan)
    if like.dtype.kind in "Mm":
        blank = np.array("NaT", like.dtype)
    elif name not in ("time", *INTERVAL) and any(part.dtype.kind in "OU" for part in present):
        blank = np.array("", object)
        parts = [p if p is None or p.dtype == object else p.astype(str) for p in parts]
    filled = [np.full(n, blank) if p is None else p for p, n in zip(parts, sizes, strict=True)]
    return np.concatenate(filled)


def _calendar(times: np.ndarray) -> str:
    if times.dtype != object:
        return "dates" if times.dtype.kind == "M" else "numbers"
    return next((f"{time.calendar} dates" for time in times if hasattr(time, "calendar")), "dates")
