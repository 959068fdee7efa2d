"""The variables of a file, read on demand as numbers, text, degrees, flags or times."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._warnings import AssumptionWarning, warn
from xda.readers import _dates, _packing, _times
from xda.readers._fills import undeclared
from xda.readers.roles._names import says
from xda.state._coords import meaning
from xda.state._units import Attrs, convert

_DESCRIPTIVE = (
    "units",
    "standard_name",
    "long_name",
    "positive",
    "cf_role",
    "period",
    "units_metadata",
    "units_in_file",
)
_UNITS = ("unit", "Units", "UNITS", "VAR_UNITS")  # as other conventions than CF spell it
_ORIGIN = re.compile(
    r"\b(milliseconds|seconds|minutes|hours|days) since \d{4}-\d\d?-\d\d?([T ]\d\d?:\d\d(:\d\d)?)?",
    re.I,
)
_ERROR_WORDS = "err|error|uncertainty|unc|sigma|stderr"
_REVERSED = {"lat": "s|south", "lon": "w|west"}

Missing = Callable[[str], Sequence[float]]


def _no_more(name: str) -> Sequence[float]:
    return ()


@dataclass
class RawFile:
    """The variables of a file, or the columns of a table, each read only when it is asked for.

    Attributes
    ----------
    missing : callable
        Gives, for the name of a variable, the further numbers that stand for no value in it.
    lines : sequence of int or None
        For a table, the number by which a message points at each row, after ``row_word``.
    derived : dict
        How each variable that the file does not hold as such was made.
    """

    variables: dict[str, xr.Variable]
    attrs: Attrs = field(default_factory=dict)
    coordinates: Collection[str] = ()
    missing: Missing = _no_more
    lines: Sequence[int] | None = None
    is_missing: Callable[[str], bool] = "".__eq__
    derived: dict[str, str] = field(default_factory=dict)
    row_word: str = "line"
    _formats: dict[tuple[str, str], str | None] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, ds: xr.Dataset, missing: Missing = _no_more) -> RawFile:
        """The variables of ``ds``, which may be decoded already."""
        variables = {str(name): variable for name, variable in ds.variables.items()}
        return cls(variables, ds.attrs, [str(name) for name in ds.coords], missing)

    def with_units(self, stated: Callable[[str, str | None], str | None]) -> RawFile:
        """The file with the units that ``stated`` gives for a name and a heading.

        An error that is named after its variable and had the same units follows it.
        """
        variables = dict(self.variables)
        given = {n: stated(n, v.encoding.get("title")) for n, v in variables.items()}
        for name in [name for name, units in given.items() if units is not None]:
            old, linked = self.described(name).get("units"), variables[name].attrs
            for other in self.variables:
                related = other.startswith(name) and says(other[len(name) :], _ERROR_WORDS)
                related |= other in str(linked.get("ancillary_variables", "")).split()
                follows = related and not given[other] and self.described(other).get("units") == old
                if other == name or (follows and old is not None):
                    variables[other] = variables[other].copy(deep=False)
                    variables[other].attrs["units"] = given[name]
        return replace(self, variables=variables) if any(given.values()) else self

    @property
    def is_table(self) -> bool:
        """Whether the variables are the columns of a table, which declares nothing."""
        return self.lines is not None

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        return {str(dim): n for v in self.variables.values() for dim, n in v.sizes.items()}

    def place(self, name: str) -> _times.Place:
        """A function that says where in the file an entry of ``name`` stands."""
        if (lines := self.lines) is None or not self.dims(name):
            return lambda entry: f"{name!r}, entry {entry}"
        return lambda row: f"{self.row_word} {lines[row]}, column {name!r}"

    @cached_property
    def _counted_dims(self) -> set[Hashable]:
        """Dimensions that are not the length of a string."""
        return {
            dim
            for variable in self.variables.values()
            for dim in (variable.dims[:-1] if variable.dtype == "S1" else variable.dims)
        }

    @cached_property
    def _shared_fills(self) -> set[float]:
        return _packing.shared_fills(variable.attrs for variable in self.variables.values())

    def _raw(self, name: str) -> np.ndarray:
        try:
            return np.asarray(self.variables[name].values)
        except (OSError, RuntimeError) as error:
            raise ValueError(
                f"the values of {name!r} are damaged ({error}). Download it again."
            ) from error

    def dims(self, name: str) -> tuple[str, ...]:
        """The dimensions of a variable, without the one that spells its strings."""
        variable = self.variables[name]
        dims = tuple(map(str, variable.dims))
        spelled = variable.dtype == "S1" and dims and dims[-1] not in self._counted_dims
        return dims[:-1] if spelled else dims

    def is_text(self, name: str) -> bool:
        """Whether a variable holds characters or strings."""
        return self.variables[name].dtype.kind in "SUOTb"

    def described(self, name: str) -> dict[str, Any]:
        """The attributes that remain true of the decoded values."""
        attrs = self.variables[name].attrs
        kept = {key: attrs[key] for key in _DESCRIPTIVE if key in attrs}
        units = next((attrs[key] for key in _UNITS if key in attrs), None)
        return kept if units is None else {"units": units} | kept

    def text(self, name: str) -> np.ndarray:
        """The strings of a variable, trimmed, as objects."""
        raw = self._raw(name)
        if raw.ndim > len(self.dims(name)):
            width = raw.shape[-1]
            raw = np.ascontiguousarray(raw) if width else np.zeros((*raw.shape[:-1], 1), "S1")
            raw = raw.view(f"S{width or 1}")[..., 0]
        codes, distinct = pd.factorize(raw.ravel().astype(object))
        words = [w.decode(errors="replace") if isinstance(w, bytes) else str(w) for w in distinct]
        words = [word.partition("\0")[0].strip() for word in words]
        if not self.variables[name].encoding.get("verbatim"):
            words = ["" if self.is_missing(word) else word for word in words]
        return np.array([*words, ""], object)[codes].reshape(raw.shape)

    def looks(self, name: str, pattern: re.Pattern[str]) -> bool:
        """Whether a variable is text, of which a sample all matches ``pattern``."""
        if not self.is_text(name):
            return False
        cells = self._raw(name).ravel() if self.is_table else self.text(name).ravel()
        return all_match(cells, pattern, self.is_missing)

    def has_dates(self, name: str) -> bool:
        """Whether a variable holds dates of a model's calendar."""
        variable = self.variables[name]
        if variable.dtype != object:
            return False
        cells = variable.values.flat[:100] if self.is_table else variable.values.flat
        return any(hasattr(time, "calendar") for time in cells)

    def label(self, name: str) -> np.ndarray:
        """The values of something that describes rows. Whole numbers stay whole if they can."""
        variable = self.variables[name]
        if self.is_text(name):
            return self.text(name)
        packed = {"scale_factor", "_FillValue"} & set(variable.attrs)
        return self.numbers(name) if variable.dtype.kind == "f" or packed else variable.values

    def numbers(self, name: str, *, ranged: bool = True) -> np.ndarray:
        """Unpacked floats, NaN where missing and infinite where outside the valid range."""
        variable, raw = self.variables[name], self._raw(name)
        likely = []
        if not _packing.has_cf_fill(variable.attrs):
            likely = [*self._shared_fills, _packing.default_fill(variable)]
            likely += [] if self.is_table or self.dims(name) == (name,) else undeclared(raw)
        return _packing.unpacked(variable, raw, name, likely, self.missing(name), ranged=ranged)

    def declares_fill(self, name: str) -> bool:
        """Whether a variable names a number that stands for no value."""
        variable = self.variables[name]  # xarray moves it to the encoding as it decodes
        return bool(np.isfinite(_packing.stated_fills(variable.encoding | variable.attrs)).any())

    def degrees(self, name: str, role: str) -> np.ndarray:
        """A latitude in degrees north, or a longitude in degrees east."""
        values, units = self.numbers(name), str(self.described(name).get("units", ""))
        if _packing.is_coded(self.variables[name].attrs) and (invalid := np.isinf(values)).any():
            # Many different places are no fill value: the range is that of a network long outgrown.
            stated = self.numbers(name, ranged=False)
            values = stated if np.unique(stated[invalid]).size > 2 else values
        if units.lower().startswith("rad"):
            return convert(values, "radian", "degree", name=name)
        if re.search(rf"(^|[ _°(\[])({_REVERSED[role]})[)\]]?$", units or name, re.IGNORECASE):
            if (values > 0).any():
                return -values
            warn(
                f"{name!r} is labelled south or west and is negative too. Its signs are kept.",
                AssumptionWarning,
            )
        if self.dims(name) == (name,):  # a grid may run on past 360
            return np.where((values > 360) & (values < 720), values - 360, values)
        return _wrapped(values) if role == "lon" else values

    def codes(self, name: str) -> np.ndarray:
        """Flags as numbers, NaN where there is none, or as words if they are not digits."""
        codes = self._unmarked_codes(name)
        for mark, rows in self.variables[name].encoding.get("marks", {}).items():
            if codes.dtype != object:
                codes = np.where(np.isnan(codes), "", np.char.mod("%g", codes)).astype(object)
            codes[rows] = mark
        return codes

    def _unmarked_codes(self, name: str) -> np.ndarray:
        """The flags but for a table's ``?`` and ``*``, which were read as no value."""
        variable = self.variables[name]
        plain = not (_packing.is_coded(variable.attrs) or self.missing(name))
        if variable.dtype == np.int8 and plain:
            raw = self._raw(name)  # bytes compare several times faster than floats
            if raw.min(initial=0) >= 0:
                return raw
        if not self.is_text(name):
            return self.numbers(name, ranged=False)  # a code out of range must not pass as none
        if variable.dtype == "S1" and self.dims(name) == variable.dims:
            characters = np.asarray(variable.values).view(np.uint8)
            digits = characters.max(initial=0) <= ord("9") and ord("*") not in characters
            if characters.ndim and digits:
                return np.where(characters < ord("0"), np.nan, characters - np.float32(ord("0")))
        words = self.text(name)
        try:
            return np.where(words == "", "nan", words).astype(float)
        except ValueError:
            return words

    def time_units(self, name: str) -> str:
        """The units of a time, or a description like "seconds since 1970" that stands for them."""
        units, attrs = str(self.described(name).get("units", "")), self.variables[name].attrs
        if units.upper() in ("MJD2K", "MJD2000"):
            return "days since 2000-01-01"
        if not _times.has_origin(units):
            for key in ("long_name", "description", "comment"):
                if match := _ORIGIN.search(str(attrs.get(key, ""))):
                    return match[0] if "time" in name.lower() else units
        return units

    def number_format(self, name: str, called: str | None = None) -> str | None:
        """How numbers without CF units spell dates, if they do. ``called`` is their new name."""
        key = (name, called or name)
        if key not in self._formats:
            described = self.described(name)
            said = f"{name} {called} {described.get('long_name', '')} {described.get('units', '')}"
            values, located = self.numbers(name), self._is_located
            form = _times.number_format(values, said, located=located, guess=self.is_table)
            if self.variables[name].encoding.get("digits") == 6 and "date" in said.lower():
                # 200103 is a month, unless a clock stands beside it.
                clocked = any(n != name and meaning(n) == "time" for n in self.variables)
                if (clocked or form != "%Y%m") and _times.are_short_dates(values):
                    form = _times.SHORT_DATE
            self._formats[key] = form
        return self._formats[key]

    @cached_property
    def _is_located(self) -> bool:
        return any(meaning(name, v.attrs) == "lat" for name, v in self.variables.items())

    def times(
        self, name: str, dayfirst: bool | None = None, called: str | None = None
    ) -> np.ndarray:
        """Dates from numbers or from text. Numbers that spell no date stay numbers."""
        variable = self.variables[name]
        if variable.dtype.kind in "Mm" or self.has_dates(name):
            return variable.values
        if self.is_text(name):
            words = self._raw(name) if self.is_table else self.text(name)
            heading, place = f"{name} {variable.encoding.get('heading', '')}", self.place(name)
            dates = _dates.from_text(words.ravel(), dayfirst, heading, place, self.is_missing)
            return dates.reshape(words.shape)
        units = self.time_units(name)
        if not _times.has_origin(units) and (form := self.number_format(name, called)):
            if form == _times.SHORT_DATE:
                warn(
                    f"The six digits in {name!r} are taken as year, month and day.",
                    AssumptionWarning,
                )
            return _times.from_numbers(self.numbers(name), form, self.place(name))
        return _times.from_cf(self.numbers(name), units, variable.attrs.get("calendar"), name)


def _wrapped(lon: np.ndarray) -> np.ndarray:
    """``lon`` within ±360°, where a track runs on past that. A fill value like 999 stays."""
    if not (beyond := np.abs(lon) > 360).any():
        return lon
    sizes = np.unique(np.append(360, np.abs(lon[beyond & np.isfinite(lon)])))
    # A track is taken to leave no gap of 5°, which is a judgement.
    reach = sizes[np.argmax(np.diff(sizes, append=np.inf) > 5)]
    return np.fmod(lon, 360, out=lon.copy(), where=beyond & (np.abs(lon) <= reach))


def all_match(
    cells: np.ndarray, pattern: re.Pattern[str], is_missing: Callable[[str], bool]
) -> bool:
    """Whether the first cells, and a sample of the rest, all match ``pattern`` or are missing."""
    sample = (*cells[:50], *cells[:: cells.size // 200 + 1])
    words = (cell.strip() for cell in sample if isinstance(cell, str))
    found = (pattern.fullmatch(word) for word in words if not is_missing(word))
    return next(found, None) is not None and all(found)
