"""The flags, errors and status that belong to a variable."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.readers._errors import could_be_error
from xda.readers._table import STATUS_MEANINGS
from xda.readers.roles._declarations import Declarations
from xda.readers.roles._names import says, words
from xda.state._units import Attrs

_FLAG_SUFFIX = re.compile(
    r"[_ ]?(qc|qf|qa|(qc|q|wod|wodprofile|profile|status)[_ ]?(flags?|qc)|flags?(_[wi])?"
    r"|qc_agg|qparm|quality([_ ]?(control|flags?|code))?|qartod\w*)|(?-i:DD)",
    re.IGNORECASE,
)
_FLAG_PREFIX = re.compile(r"(?:qc|flag|qflag|quality)_(.+)", re.IGNORECASE)
_ERROR = r"[_ ](error|err|uncertainty|unc|sigma|std_?err(or)?|standard[_ ]error)"
_VARIANCE = r"[_ ](error|err)[_ ]?var(iance)?"
_ERROR_SUFFIX = re.compile(rf"{_ERROR}|{_VARIANCE}|(?-i:Uncertainty)", re.IGNORECASE)
_GENERAL_ERROR = r"(obs_?)?err(or)?|uncertainty"
_NO_ERROR = r"bias|systematic|correct\w*|correlation|covariance|count|number|codes?|status|9\d"
#: Satellite sea surface temperatures name their errors without linking them.
_GHRSST = {"sea_surface_temperature": "sses_standard_deviation", "analysed_sst": "analysis_error"}

_QUALITY = "qc|qf|dqf|quality|qparm|qcflags?|qflags?"
_FLAG_WORDS = (*_QUALITY.split("|"), "flag", "flags", "q", "control", "level", "code", "qcflag")
#: What a flag may be said to be of, when it is of all values in a row or in a profile.
_ROW = (
    *("wvc", "pixel", "scan", "scanline", "profile", "cast", "record", "row", "obs", "data"),
    *("observation", "overall", "retrieval", "measurement", "product", "sample", "l", "2", "3"),
)
_PLACES = {"lat": "pos|position|location|lat lon|latlon|gps", "time": "date|time|date time|juld"}


@dataclass
class Companions:
    """By the name of the variable that they describe."""

    flags: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    errors: dict[str, str] = field(default_factory=dict)
    statuses: dict[str, str] = field(default_factory=dict)  # from an earlier reading by xda

    @classmethod
    def of(cls, file: Declarations) -> Companions:
        """Those that ``ancillary_variables`` declares, and then those that their names show."""
        made = cls()
        for name in file.attrs:
            made._follow_links(file, name)
        by_name = {re.sub(r"\s*[(\[].*", "", name).lower(): name for name in file.attrs}
        by_name |= {file.name(name).lower(): name for name in file.attrs}
        by_name |= {name.lower(): name for name in file.attrs}
        for name in file.attrs:
            made._follow_name(file, name, by_name)
        made._follow_standard_names(file)
        made._follow_descriptions(file)
        # What the user calls a variance is read as values, and attached once all have new names.
        made.errors = {n: e for n, e in made.errors.items() if not file.options.states_variance(e)}
        return made

    @property
    def names(self) -> set[str]:
        """All variables that describe another."""
        flags = {flag for names in self.flags.values() for flag in names}
        return flags | set(self.errors.values()) | set(self.statuses.values())

    def _follow_links(self, file: Declarations, name: str) -> None:
        for other in (
            other for other in links(file.attrs[name]) if other != name and other in file.attrs
        ):
            theirs = file.attrs[other]
            if _is_status(theirs):
                continue
            if _is_linked_flag(other, theirs):
                self.flags[name].append(other)
            elif file.is_numeric(other) and (
                str(theirs.get("standard_name")).endswith("standard_error")
                or re.search(f"({_ERROR}|{_VARIANCE})$", other, re.IGNORECASE)
            ):
                self.errors.setdefault(name, other)
        if _GHRSST.get(name) in file.attrs:
            self.errors.setdefault(name, _GHRSST[name])

    def _follow_name(self, file: Declarations, name: str, by_name: Mapping[str, str]) -> None:
        owner = name.removesuffix("_status")
        if owner != name and owner in file.attrs and _is_status(file.attrs[name]):
            self.statuses[owner] = name
            return
        for spelled in dict.fromkeys((file.name(name), name)):
            prefixed = _FLAG_PREFIX.fullmatch(spelled)
            splits = [(spelled[:i], spelled[i:]) for i in range(len(spelled) - 1, 0, -1)]
            for stem, rest in [(prefixed[1], "_qc")] if prefixed else splits:
                if (owner := by_name.get(stem.lower(), name)) == name:
                    continue
                if _FLAG_SUFFIX.fullmatch(rest) and (rest != "DD" or not file.is_numeric(name)):
                    if name not in self.flags[owner]:
                        self.flags[owner].append(name)
                    return
                if spelled == name and _ERROR_SUFFIX.fullmatch(rest) and file.is_numeric(name):
                    self.errors.setdefault(owner, name)
                    return

    def _follow_standard_names(self, file: Declarations) -> None:
        taken, named = set(self.errors.values()), defaultdict(list)
        for name, attrs in file.attrs.items():
            if "standard_name" in attrs and name not in taken and name not in self.errors:
                named[str(attrs["standard_name"])].append(name)
        for standard_name, owners in named.items():
            errors = named.get(f"{standard_name} standard_error", [])
            if len(errors) == 1 and file.is_numeric(errors[0]):
                self.errors |= dict.fromkeys(owners, errors[0])
            elif errors:
                _warn_of_rivals(errors, owners)

    def _follow_descriptions(self, file: Declarations) -> None:
        """Where no name shows an error, take the linked variable that is described as one."""
        taken = self.names
        for name, attrs in file.attrs.items():
            if name in self.errors or name in taken:
                continue
            errors = [
                other
                for other in links(attrs)
                if other in file.attrs
                and other != name
                and other not in taken
                and file.is_numeric(other)
                and says(file.title(other), "uncertainty|error")
                and not says(file.title(other), _NO_ERROR)
                and could_be_error(file.units(other), file.units(name))
            ]
            errors = [other for other in errors if says(file.title(other), "total")] or errors
            if len(errors) == 1:
                self.errors[name] = errors[0]
            elif errors:
                _warn_of_rivals(errors, [name])

    def adopt(
        self,
        file: Declarations,
        values: Collection[str],
        others: Collection[str],
        places: Mapping[str, str],
    ) -> tuple[set[str], list[str]]:
        """Give the remaining flags and errors to what they are said to be of.

        Returns those that found an owner, and the quality flags that found none.
        """
        flags = [name for name in (*values, *others) if _is_quality_flag(file, name)]
        measured = [name for name in values if name not in flags]
        adopted, orphans = set(), []
        for flag in flags:
            owners = _owners(file, flag, measured, places)
            for owner in owners:
                self.flags[owner].append(flag)
            if owners:
                adopted.add(flag)
            elif says(file.title(flag), _QUALITY) or _is_column_of_codes(file, flag):
                orphans.append(flag)
        general = [name for name in measured if re.fullmatch(_GENERAL_ERROR, name, re.IGNORECASE)]
        if (
            len(general) == 1
            and len(measured) == 2
            and not file.options.states_variance(general[0])
        ):
            measured.remove(general[0])
            self.errors.setdefault(measured[0], general[0])
            adopted.add(general[0])
        return adopted, orphans


def links(attrs: Attrs) -> list[str]:
    """The variables that CF's ``ancillary_variables``, or altimetry's ``quality_flag``, names."""
    stated = " ".join(str(attrs.get(key, "")) for key in ("ancillary_variables", "quality_flag"))
    return stated.replace(",", " ").split()


def is_position_flag(name: str) -> bool:
    """Whether ``name`` is a usual name for the flags of latitude and longitude."""
    return name.lower().startswith("position") and bool(_FLAG_SUFFIX.fullmatch(name[8:]))


def _warn_of_rivals(errors: list[str], owners: list[str]) -> None:
    warn(
        f"The file does not say which of {listed(errors)} is the error of {listed(owners)}, so "
        f"none is. Rename the right one to '{owners[0]}_error'.",
        AssumptionWarning,
    )


def _is_status(attrs: Attrs) -> bool:
    meanings = str(attrs.get("flag_meanings", ""))
    return meanings.startswith("accepted missing") and STATUS_MEANINGS.startswith(meanings)


def _is_linked_flag(name: str, attrs: Attrs) -> bool:
    described = "flag_meanings" in attrs or str(attrs.get("standard_name")).endswith("_flag")
    named = says(name, f"{_QUALITY}|flags?") or name.lower().endswith("flag")
    return (described or named) and not name.endswith("_tests")  # a digit for each test


def _is_quality_flag(file: Declarations, name: str) -> bool:
    """Whether it is called a flag. "Air quality" alone is a measurement."""
    said, long_name = words(file.name(name)), str(file.attrs[name].get("long_name", ""))
    if says(long_name, "worst|version|dummy") or says(name, "version|tests|manual"):
        return False
    if said in (("quality",), ("quality", "level"), ("quality", "control"), ("data", "quality")):
        return True
    named = says(file.name(name), "qc|qf|dqf|qparm|q?c?flags?")
    return named or says(long_name, "(quality|qc) flags?")


def _is_column_of_codes(file: Declarations, flag: str) -> bool:
    """Whether a table's flag is text that varies. A number may be a switch, as for daylight."""
    return file.stored.is_table and not file.is_numeric(flag) and file.varies(flag)


def _owners(
    file: Declarations, flag: str, values: Collection[str], places: Mapping[str, str]
) -> list[str]:
    """The variables that a flag's name, or else its long name, makes it the flag of."""
    for title in (file.name(flag), str(file.attrs[flag].get("long_name", ""))):
        if not title:
            continue
        subject = [word for word in words(title) if word not in _FLAG_WORDS]
        of_quality = says(file.title(flag), _QUALITY)
        if not subject or (of_quality and all(word in _ROW for word in subject)):
            return list(values)
        subject = [word for word in subject if word not in _ROW] or subject
        for role, pattern in _PLACES.items():
            if re.fullmatch(pattern, " ".join(subject)):
                return [name for name, its in places.items() if its == role]
        if owners := _called(file, subject, [*values, *places], of_quality=of_quality):
            return owners
    return []


def _called(
    file: Declarations, subject: list[str], names: Collection[str], *, of_quality: bool
) -> list[str]:
    """Those whose name ``subject`` begins, abbreviates or gives the initials of."""
    stem, found = "".join(subject), []
    for name in names:
        said = words(name)
        initials = "".join(word[0] for word in said)
        begins = len(stem) > 2 and "".join(said).startswith(stem)
        if of_quality:
            begins = begins or (len(stem) > 2 and stem == initials) or said == tuple(subject[:1])
        if begins and (of_quality or len(said) == 1):
            found.append(name)
    return found
