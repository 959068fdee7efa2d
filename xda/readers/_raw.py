"""Variables as a file stores them: fill values, packing, valid ranges and characters."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import warn
from xda.readers import _dates, _times
from xda.readers._fills import undeclared
from xda.readers._table import Field, Status, Table
from xda.state._coords import meaning
from xda.state._units import Attrs, convert

_HUGE = 1e36  # beyond it lie the default fill value of floats, and those of IODA and GRIB
_DEFAULT_FILLS = {
    "int8": -127,
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
}
_DESCRIPTIVE = (
    "units",
    "standard_name",
    "long_name",
    "positive",
    "cf_role",
    "period",
    "units_metadata",
)
#: Spellings of other conventions than CF.
_UNITS = ("unit", "Units", "UNITS", "VAR_UNITS")
_FILLS = (
    *("_FillValue", "missing_value", "FillValue", "fill_value", "_fillvalue", "fillvalue"),
    *("MissingValue", "missing_data", "VAR_FILL_VALUE", "FILLVAL", "bad_value"),
)
_DECODING = {
    *(*_FILLS, "scale_factor", "add_offset"),
    *("valid_range", "valid_min", "valid_max"),
}
_ORIGIN = re.compile(
    r"\b(milliseconds|seconds|minutes|hours|days) since \d{4}-\d\d?-\d\d?([T ]\d\d?:\d\d(:\d\d)?)?",
    re.I,
)
_REVERSED = {"lat": "s|south", "lon": "w|west"}


@dataclass
class RawFile:
    """The variables of a file, or the columns of a table, each read only when it is asked for.

    Attributes
    ----------
    lines : sequence of int or None
        For a table in text, the line of each row.
    derived : dict
        How each variable that the file does not hold as such was made.
    """

    variables: dict[str, xr.Variable]
    attrs: Attrs = field(default_factory=dict)
    coordinates: Collection[str] = ()
    missing: tuple[float, ...] = ()
    lines: Sequence[int] | None = None
    is_missing: Callable[[str], bool] = "".__eq__
    derived: dict[str, str] = field(default_factory=dict)
    _formats: dict[tuple[str, str], str | None] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, ds: xr.Dataset, missing: tuple[float, ...] = ()) -> RawFile:
        """The variables of ``ds``, which may be decoded already."""
        variables = {str(name): variable for name, variable in ds.variables.items()}
        return cls(variables, ds.attrs, [str(name) for name in ds.coords], missing)

    @property
    def is_table(self) -> bool:
        """Whether the variables are columns of text."""
        return self.lines is not None

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        return {str(dim): n for v in self.variables.values() for dim, n in v.sizes.items()}

    def place(self, name: str) -> _times.Place:
        """A function that says where in the file an entry of ``name`` stands."""
        if (lines := self.lines) is None or not self.dims(name):
            return lambda entry: f"{name!r}, entry {entry}"
        return lambda row: f"line {lines[row]}, column {name!r}"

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
        """Fill values like -9999 that some variables declare and others use without saying."""
        fills = {fill for variable in self.variables.values() for fill in _fills(variable.attrs)}
        return {fill for fill in fills if -_HUGE < fill <= -999 and f"{fill:f}".startswith("-999")}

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
        if variable.dtype != object or self.is_table:
            return False
        return any(hasattr(time, "calendar") for time in variable.values.flat)

    def label(self, name: str) -> np.ndarray:
        """The values of something that describes rows. Whole numbers stay whole if they can."""
        variable = self.variables[name]
        if self.is_text(name):
            return self.text(name)
        packed = {"scale_factor", "_FillValue"} & set(variable.attrs)
        return self.numbers(name) if variable.dtype.kind == "f" or packed else variable.values

    def numbers(self, name: str, *, ranged: bool = True) -> np.ndarray:
        """Unpacked floats, NaN where missing and infinite where outside the valid range."""
        variable = self.variables[name]
        attrs, raw = variable.attrs, self._raw(name)
        fills = _fills(attrs)
        if not {"_FillValue", "missing_value"} & set(attrs) or not fills:
            fills += [*self._shared_fills, _DEFAULT_FILLS.get(raw.dtype.name, np.nan)]
            fills += [] if self.is_table or self.dims(name) == (name,) else undeclared(raw)
        scale, offset = (_attribute(attrs, key, name) for key in ("scale_factor", "add_offset"))
        absent = _absent(raw, [*fills, *self.missing])
        if str(attrs.get("_Unsigned")).lower() == "true" and raw.dtype.kind == "i":
            raw = raw.view(raw.dtype.str.replace("i", "u"))

        dtype = np.result_type(raw.dtype, np.float32, *scale, *offset)
        values = raw.astype(dtype, copy=False)
        if scale.size or offset.size:
            values = np.asarray(values * scale.prod() + offset.sum(), dtype)
        invalid = _outside_range(variable, raw, values, name) if ranged else np.False_
        values = np.where(invalid, np.inf, values) if invalid.any() else values
        return np.where(absent, np.nan, values) if absent.any() else values

    def declares_fill(self, name: str) -> bool:
        """Whether a variable names a number that stands for no value."""
        return bool(np.isfinite(_fills(self.variables[name].attrs)).any())

    def degrees(self, name: str, role: str) -> np.ndarray:
        """A latitude in degrees north, or a longitude in degrees east."""
        values, units = self.numbers(name), str(self.described(name).get("units", ""))
        if _DECODING & set(self.variables[name].attrs) and (invalid := np.isinf(values)).any():
            # Many different places are no fill value: the range is that of a network long outgrown.
            stated = self.numbers(name, ranged=False)
            values = stated if np.unique(stated[invalid]).size > 2 else values
        if units.lower().startswith("rad"):
            return convert(values, "radian", "degree", name=name)
        if re.search(rf"(^|[ _°(\[])({_REVERSED[role]})[)\]]?$", units or name, re.IGNORECASE):
            if (values > 0).any():
                return -values
            warn(f"{name!r} is labelled south or west and is negative too. Its signs are kept.")
        if self.dims(name) == (name,):  # a grid may run on past 360
            return np.where((values > 360) & (values < 720), values - 360, values)
        return values

    def field(self, name: str) -> Field:
        """A variable's values with their status so far."""
        return Field.of(self.numbers(name), self.described(name))

    def codes(self, name: str) -> np.ndarray:
        """Flags as numbers, NaN where there is none, or as words if they are not digits."""
        variable = self.variables[name]
        if variable.dtype == np.int8 and not _DECODING & set(variable.attrs) and not self.missing:
            raw = self._raw(name)  # bytes compare several times faster than floats
            if raw.min(initial=0) >= 0:
                return raw
        if not self.is_text(name):
            return self.numbers(name)
        if variable.dtype == "S1" and self.dims(name) == variable.dims:
            characters = np.asarray(variable.values).view(np.uint8)
            if characters.ndim and characters.max(initial=0) <= ord("9"):
                return np.where(characters < ord("0"), np.nan, characters - np.float32(ord("0")))
        words = self.text(name)
        try:
            return np.where(words == "", "nan", words).astype(float)
        except ValueError:
            return words

    def flag_attrs(self, name: str) -> dict[str, Any]:
        """The attributes of a flag, with the meanings that the file keeps elsewhere for it."""
        attrs = dict(self.variables[name].attrs)
        if (table := self.variables.get(str(attrs.get("flag_definitions")))) is not None:
            attrs = table.attrs | attrs
        # Global attributes like qc_bit_1_assessment or DD_value_X serve all flags of their kind.
        prefixes = ("qc_" if name.lower().startswith("qc_") else None, f"{name[-2:]}_")
        for prefix in filter(None, prefixes):
            shared = {str(k): v for k, v in self.attrs.items() if str(k).startswith(prefix)}
            if not any(re.match(r"bit_\d|flag_(masks|values|\d)", str(key)) for key in attrs):
                attrs = {key.removeprefix(prefix): value for key, value in shared.items()} | attrs
        described = f"{self.attrs.get('Conventions', '')} {self.attrs.get('format_version', '')}"
        known = re.search("argo|oceansites|gtspp|seadatanet|imos", described, re.IGNORECASE)
        return attrs | {"file_conventions": known[0]} if known else attrs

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
            stated = _dates.order_in(f"{name} {variable.encoding.get('heading', '')}")
            order = stated if dayfirst is None else dayfirst
            dates = _dates.from_text(words.ravel(), order, self.place(name), self.is_missing)
            return dates.reshape(words.shape)
        units = self.time_units(name)
        if not _times.has_origin(units) and (form := self.number_format(name, called)):
            if form == _times.SHORT_DATE:
                warn(f"The six digits in {name!r} are taken as year, month and day.")
            return _times.from_numbers(self.numbers(name), form, self.place(name))
        return _times.from_cf(self.numbers(name), units, variable.attrs.get("calendar"), name)


def all_match(
    cells: np.ndarray, pattern: re.Pattern[str], is_missing: Callable[[str], bool]
) -> bool:
    """Whether the first cells, and a sample of the rest, all match ``pattern`` or are missing."""
    sample = (*cells[:50], *cells[:: cells.size // 200 + 1])
    words = (cell.strip() for cell in sample if isinstance(cell, str))
    found = (pattern.fullmatch(word) for word in words if not is_missing(word))
    return next(found, None) is not None and all(found)


def checked_vertical(table: Table, values: np.ndarray, *, required: bool) -> np.ndarray:
    """Reject rows whose vertical coordinate is invalid or, if ``required``, absent."""
    invalid = np.isinf(values)
    table.reject(invalid, Status.impossible_position)
    if required:
        table.reject(np.isnan(values), Status.no_position)
    return np.where(invalid, np.nan, values) if invalid.any() else values


def _fills(attrs: Attrs) -> list[float]:
    stated = [np.ravel(attrs[key]) for key in _FILLS if key in attrs]
    stated = [
        pd.to_numeric(v.astype(str), errors="coerce") if v.dtype.kind in "UO" else v for v in stated
    ]
    return [fill for values in stated if values.dtype.kind in "iuf" for fill in values.tolist()]


def _absent(raw: np.ndarray, fills: list[float]) -> Any:
    """Where ``raw`` holds a fill value. Its extremes spare most of the comparisons."""
    absent: Any = np.False_
    if not raw.size:
        return absent
    low, high = (float(extreme.reduce(raw, axis=None)) for extreme in (np.fmin, np.fmax))
    if max(-low, high) > _HUGE:
        absent = (raw > _HUGE) | (raw < -_HUGE)
    for fill in fills:
        if abs(fill) <= _HUGE and low - 1e-6 * abs(low) <= fill <= high + 1e-6 * abs(high):
            absent = absent | (raw == fill)
    return absent


def _attribute(attrs: Attrs, key: str, name: str) -> np.ndarray:
    """A numeric attribute as an array, which is empty if there is none."""
    values = np.ravel(attrs.get(key, np.empty(0, np.float32)))
    if values.dtype.kind in "iuf":
        return values
    try:
        return np.array(" ".join(values.astype(str)).replace(",", " ").split(), float)
    except ValueError:
        raise ValueError(f"{key} of {name!r} is {attrs[key]!r}, not a number.") from None


def _outside_range(variable: xr.Variable, raw: np.ndarray, values: np.ndarray, name: str) -> Any:
    both, low, high = (
        _attribute(variable.attrs, f"valid_{k}", name) for k in ("range", "min", "max")
    )
    outside: Any = np.False_
    for limit, beyond in (
        (low, np.less),
        (high, np.greater),
        (both[:1], np.less),
        (both[1:], np.greater),
    ):
        # CF states the range in packed numbers, but a float range on packed integers is unpacked.
        packed = limit.dtype.kind != "f" or raw.dtype.kind == "f"
        if not limit.size or (packed and {"scale_factor", "add_offset"} & set(variable.encoding)):
            continue
        if limit.dtype.kind == "i" and raw.dtype.kind == "u" and limit.itemsize == raw.itemsize:
            limit = limit.view(raw.dtype)
        outside = outside | beyond(raw if packed else values, limit[0].item())
    return outside
