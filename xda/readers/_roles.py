"""What each variable or column is for: a coordinate, a label, a value, its error or its flags."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from xda.readers._flags import is_flag_name
from xda.readers._options import ReadOptions
from xda.readers._table import PLACE, STATUS_MEANINGS
from xda.state._coords import VERTICAL, meaning
from xda.state._units import Attrs

_IDENTIFIER = re.compile(
    r"(station|stn|platform|buoy|float|wmo|sensor|profile|trajectory|cast|cycle|cruise)"
    r"[_ ]?(id|no|nr|num|number|code|name|index)?|id|index|.+[_ ]id",
    re.IGNORECASE,
)
PLANE = ("x", "y")
_ERROR = r"[_ ](error|err|uncertainty|unc|sigma|std_?err(or)?|standard[_ ]error)"
_GENERAL_ERROR = r"(obs_?)?err(or)?|uncertainty"
_VARIANCE = r"[_ ](error|err)[_ ]?var(iance)?"


@dataclass
class Roles:
    """The variables of a file sorted by purpose, from their names and attributes alone."""

    coordinates: dict[str, str] = field(default_factory=dict)  # PLACE, VERTICAL or "axis"
    labels: list[str] = field(default_factory=list)
    values: list[str] = field(default_factory=list)
    flags: dict[str, list[str]] = field(default_factory=dict)  # of values and coordinates
    errors: dict[str, str] = field(default_factory=dict)
    statuses: dict[str, str] = field(default_factory=dict)  # from an earlier reading by xda

    @classmethod
    def assign(
        cls,
        attrs: Mapping[str, Attrs],
        texts: Collection[str],
        declared: Collection[str],
        options: ReadOptions,
        *,
        guess_vertical: bool = True,
    ) -> Roles:
        """Sort variables. ``texts`` are not numeric, ``declared`` are said to be coordinates."""
        roles = cls()
        companions = roles._pair(attrs, texts)
        located = any(options.role(name, own, attrs) == "lat" for name, own in attrs.items())
        guessed = []
        for name in (name for name in attrs if name not in companions):
            role = options.role(name, attrs[name], attrs)
            new = options.renamed(name, attrs)
            stated = name in declared or attrs[name].get("axis") == "Z"
            if role == "time" or (role in PLACE and name not in texts):
                roles.coordinates[name] = str(role)
            elif name in texts or "cf_role" in attrs[name] or "flag_meanings" in attrs[name]:
                roles.labels.append(name)
            elif role in VERTICAL and (stated or (new != name and meaning(new) in VERTICAL)):
                roles.coordinates[name] = str(role)
            elif new.lower() == "site" or (stated and new.lower() in PLANE):
                roles.coordinates[name] = "axis"
            elif stated or names_an_identifier(new):
                roles.labels.append(name)
            else:
                roles.values.append(name)
                if (
                    guess_vertical
                    and role in VERTICAL
                    and _looks_vertical(new, attrs[name], role, located)
                ):
                    guessed.append((VERTICAL.index(role), name, role))
        if (
            guessed
            and len(roles.values) > 1
            and not set(roles.coordinates.values()) & set(VERTICAL)
        ):
            _, name, role = min(guessed)
            roles.values.remove(name)
            roles.coordinates[name] = role
        roles._share_general_flags()
        general = [name for name in roles.values if re.fullmatch(_GENERAL_ERROR, name, re.I)]
        if len(general) == 1 and len(roles.values) == 2:
            roles.values.remove(general[0])
            roles.errors.setdefault(roles.values[0], general[0])
        return roles

    def _pair(self, attrs: Mapping[str, Attrs], texts: Collection[str]) -> set[str]:
        """Find each variable's flags, error and status, and return all their names."""
        for name, own in attrs.items():
            ancillary = str(own.get("ancillary_variables", "")).replace(",", " ").split()
            lowered = name.lower()
            for other, theirs in attrs.items():
                modifier = str(theirs.get("standard_name", ""))
                by_name = other != name and lowered in other.lower()
                linked = other != name and other in ancillary
                if other == f"{name}_status" and _is_status(theirs):
                    self.statuses[name] = other
                elif (by_name and is_flag_name(other, name)) or (
                    linked and _is_flag(other, theirs)
                ):
                    self.flags.setdefault(name, []).append(other)
                elif other not in texts and (
                    (
                        by_name
                        and re.fullmatch(f"{re.escape(name)}({_ERROR}|{_VARIANCE})", other, re.I)
                    )
                    or (
                        linked
                        and (modifier.endswith("standard_error") or re.search(_ERROR + "$", other))
                    )
                    or modifier == f"{own.get('standard_name')} standard_error"
                    or (name, other) in _GHRSST
                ):
                    self.errors.setdefault(name, other)
        flags = {flag for names in self.flags.values() for flag in names}
        return flags | set(self.errors.values()) | set(self.statuses.values())

    def _share_general_flags(self) -> None:
        """Flags of a whole row go to every value, and those of the position to the latitude."""
        latitudes = [name for name, role in self.coordinates.items() if role == "lat"]
        for name in [*self.values, *self.labels]:
            owners = self.values if is_flag_name(name) else []
            owners = latitudes if is_flag_name(name, "position") else owners
            if owners := [owner for owner in owners if owner != name]:
                (self.values if name in self.values else self.labels).remove(name)
                for owner in owners:
                    self.flags.setdefault(owner, []).append(name)


#: Satellite sea surface temperatures name their errors without linking them.
_GHRSST = {
    ("sea_surface_temperature", "sses_standard_deviation"),
    ("analysed_sst", "analysis_error"),
}


def names_an_identifier(name: str) -> bool:
    """Whether ``name`` is a usual name for something that only tells stations or rows apart."""
    return _IDENTIFIER.fullmatch(name) is not None


def is_variance(name: str) -> bool:
    """Whether the error variable ``name`` holds variances."""
    return re.search(f"{_VARIANCE}$", name, re.IGNORECASE) is not None


def _is_status(attrs: Attrs) -> bool:
    meanings = str(attrs.get("flag_meanings", ""))
    return meanings.startswith("accepted missing") and STATUS_MEANINGS.startswith(meanings)


def _is_flag(name: str, attrs: Attrs) -> bool:
    described = "flag_meanings" in attrs or str(attrs.get("standard_name")).endswith("_flag")
    return described or re.search(r"(^|_)(qc|flags?|quality)($|_)", name.lower()) is not None


def _looks_vertical(name: str, attrs: Attrs, role: str | None, located: bool) -> bool:
    """Whether a variable that nothing declares a coordinate is the vertical one all the same."""
    if name.lower().startswith("elev"):  # the height of the ground
        return False
    if role == "level":  # unless it is a geopotential, or Lorenz-63's third variable
        return located and not {"units", "standard_name"} & set(attrs)
    if role == "pressure" and "coordinates" in attrs:  # a barometer's reading
        return "sea_water" in str(attrs.get("standard_name"))
    return meaning(name, {"standard_name": attrs.get("standard_name")}) is not None
