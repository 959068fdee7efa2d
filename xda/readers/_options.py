"""The user's choices for reading, checked once."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from xda._checks import choice
from xda.readers._flags import Flags
from xda.readers._times import has_origin
from xda.readers._timezones import checked_zone
from xda.state._units import is_unit


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of ``open_obs`` that readers need."""

    rename: Mapping[str, str] = field(default_factory=dict)
    flags: Flags = field(default_factory=Flags)
    missing_numbers: tuple[float, ...] = ()
    missing_words: tuple[str, ...] = ()
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing_by_name: Mapping[str, Sequence[float]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    timezone: datetime.tzinfo | None = None
    #: The keys of ``units`` that have met their variable so far.
    units_used: set[str] = field(default_factory=set)

    @classmethod
    def checked(
        cls,
        rename: Any,
        flags: Any,
        missing: Any,
        dayfirst: Any,
        decimal: Any,
        encoding: Any,
        units: Any = None,
        timezone: Any = None,
    ) -> ReadOptions:
        """The options from what the user passed."""
        rename = {} if rename is None else rename
        if isinstance(rename, Mapping):  # pandas numbers the columns that have no names
            rename = {str(old) if type(old) is int else old: new for old, new in rename.items()}
        if not isinstance(rename, Mapping) or not all(
            isinstance(name, str) for name in (*rename, *rename.values())
        ):
            raise TypeError(f"rename must be a dict like {{'TEMP': 'thetao'}}, not {rename!r:.60}.")
        if dayfirst not in (None, True, False):
            raise TypeError(f"dayfirst must be True or False, not {dayfirst!r}.")
        if decimal is not None:
            choice(decimal, "decimal", (".", ","))
        if encoding is not None:
            try:
                "a".encode(encoding)
            except (LookupError, TypeError):
                raise ValueError(f"encoding={encoding!r} is unknown. Try 'cp1252'.") from None
        by_name = dict(missing) if isinstance(missing, Mapping) else {}
        by_name = {name: _several(given, "missing") for name, given in by_name.items()}
        if any(isinstance(value, str) for given in by_name.values() for value in given):
            raise TypeError(
                "missing as a dict takes numbers. Pass words as a list, for all columns."
            )
        values = [] if by_name or missing is None else _several(missing, "missing")
        return cls(
            dict(rename),
            Flags() if flags is None else Flags.choose(_accepted(flags), rename),
            tuple(value for value in values if not isinstance(value, str)),
            tuple(value for value in values if isinstance(value, str)),
            dayfirst,
            decimal,
            encoding,
            by_name,
            _checked_units(units),
            checked_zone(timezone),
        )

    def units_of(self, name: str, heading: str | None = None) -> str | None:
        """The units stated for a variable: by its new name, its old one, or its whole heading."""
        if not self.units:
            return None
        old = None if name in self.rename.values() else name  # that now means another variable
        keys = [key for key in (self.renamed(name, ()), old, heading) if key in self.units]
        self.units_used.update(map(str, keys))
        return self.units[str(keys[0])] if keys else None

    def states_variance(self, name: str) -> bool:
        """Whether ``rename`` makes this the variance of another variable's error."""
        new = self.renamed(name, ())
        return new.endswith("_variance") and new in self.rename.values()

    def missing_in(self, name: str) -> list[float]:
        """The numbers that stand for no value in a variable, given by its old name or its new."""
        own = {name.casefold(), self.renamed(name, ()).casefold()} if self.missing_by_name else ()
        named = (fills for key, fills in self.missing_by_name.items() if key.casefold() in own)
        return [*self.missing_numbers, *next(named, ())]

    def renamed(self, name: str, among: Collection[str]) -> str:
        """The new name of ``name``. Letter case counts only where it tells ``among`` apart."""
        loose = (
            new
            for old, new in self.rename.items()
            if old.casefold() == name.casefold() and old not in among
        )
        return self.rename.get(name) or next(loose, name)


def _accepted(flags: Any) -> list[Any] | dict[str, list[Any]]:
    """The accepted flags as a list, or as a list for each name."""
    if isinstance(flags, Mapping):
        return {name: _several(codes, f"flags[{name!r}]") for name, codes in flags.items()}
    return _several(flags, "flags")


def _checked_units(units: Any) -> dict[str, str]:
    units = {} if units is None else units
    if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
        raise TypeError(f"units must be a dict like {{'temp': 'degC'}}, not {units!r:.60}.")
    for name, text in units.items():
        if not (is_unit(text) or has_origin(text)):
            raise ValueError(
                f"units gives {name!r} the unit {text!r}, which UDUNITS does not know. Spell it "
                "like 'degC', 'm s-1', '0.1 mm' or 'days since 2000-01-01', or '1' for a number."
            )
    return {str(name): text for name, text in units.items()}


def _several(given: Any, name: str) -> list[Any]:
    """One or several numbers or words, with numbers written as text made numbers."""
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    values: list[Any] = []
    for item in items:
        if isinstance(item, bool) or not isinstance(item, str | numbers.Real):
            raise TypeError(f"{name} must hold numbers or words, not {item!r:.40}.")
        try:
            values.append(float(item))
        except ValueError:
            values.append(str(item).strip())
    return values
