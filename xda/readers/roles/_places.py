"""Times and positions: which variables could be one, and which of several is best attested."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from xda._checks import listed
from xda.readers import _times
from xda.readers._table import INTERVAL
from xda.readers.roles._declarations import Declarations
from xda.readers.roles._names import says, words
from xda.state._coords import meaning
from xda.state._units import measures

TIME_WORDS = (
    "time|date|datetime|timestamp|datum|zeit|fecha|epoch|unix|jd|mjd|utc|gmt|yyyymmdd[a-z]*"
)
#: Words that may stand beside "time" or "latitude" and leave it the observation's own.
PLAIN = (
    *("obs", "observation", "observed", "valid", "sample", "sampling", "measurement", "of", "the"),
    *("stamp", "utc", "gmt", "ut", "z", "iso", "local", "site", "station", "sta", "stn", "gps"),
    *("decimal", "dec", "deg", "degrees", "dd", "start", "begin", "north", "east", "n", "e"),
)
#: Words that make it the time or the place of something else.
ELSEWHERE = {
    "time": r"min|minimum|max|maximum|peak|gust|last|end|stop|ref|reference|received?|receipt|file"
    r"|creat\w+|process\w+|updated?|modified|calibration|bulletin|history|sunrise|sunset|duration"
    r"|zone|deploy\w*|recover\w*|install\w*|analy[sz]ed",
    "place": r"min|minimum|max|maximum|end|sat|satellite|subpoint|spacecraft|sc|sun|solar|origin"
    r"|pole|err|error|std|deploy\w*|launch|heat|flux|wave",
}
_POSITION_WORDS = {"lat": "lat|latitude", "lon": "lon|long|longitude|lng"}
_OFFSET = r"delta time|time delta|dtime|time offset|offset time|elapsed( time)?|time elapsed|time s"


class Choice(NamedTuple):
    """The variable that got a role, why, and what to warn of if it is used."""

    name: str
    why: str
    warning: str | None = None


class Evidence(NamedTuple):
    """Why a variable may be the time or a position. The weightiest comes first, so max() chooses.

    Attributes
    ----------
    given : bool
        The user says so in ``rename``.
    whole : bool
        It was put together from parts, or from the lines above a table.
    own : bool
        Its name does not make it something else's, as ``satellite_lat`` would.
    dated : bool
        It holds dates, and not just a clock or a duration.
    declared, standard : bool
        The file lists it as a coordinate; its standard name says so.
    reach : int
        The number of dimensions along which it varies.
    named : float
        How well its name fits, from 0 to 2.5.
    """

    given: bool
    whole: bool
    own: bool
    dated: bool
    declared: bool
    reach: int
    standard: bool
    named: float

    def reason(self) -> str:
        """The evidence in words."""
        if self.given:
            return "named in rename="
        found = {
            "declared by the file": self.declared,
            "its standard_name": self.standard,
            "its name": self.named > 0,
            "its units or values": not (self.standard or self.named > 0),
        }
        return ", ".join(why for why, holds in found.items() if holds)


def time_candidates(file: Declarations, among: Collection[str]) -> list[str]:
    """The variables that are called a time, or hold dates."""
    names = [n for n in among if file.role(n) == "time" or _holds_dates(file, n)]
    return [name for name in names if name not in INTERVAL] or names


def _holds_dates(file: Declarations, name: str) -> bool:
    stored = file.stored
    if stored.variables[name].dtype.kind == "M" or _times.has_origin(stored.time_units(name)):
        return True
    if not file.is_numeric(name):
        timely = stored.is_table or says(file.name(name), TIME_WORDS)
        return timely and stored.looks(name, _times.DATE)
    if not says(file.name(name), TIME_WORDS) or says(file.name(name), _OFFSET):
        return False
    return stored.number_format(name, file.name(name)) is not None


def position_candidates(file: Declarations, among: Collection[str]) -> dict[str, str]:
    """The variables that could be the latitude or the longitude, with that role."""
    numeric = [name for name in among if file.is_numeric(name)]
    found = {name: role for name in numeric if (role := file.role(name)) in _POSITION_WORDS}
    attested = {role for name, role in found.items() if _is_own(file, name, role)}
    loose = {
        name: role
        for role, pattern in _POSITION_WORDS.items()
        if role not in attested
        for name in numeric
        if says(file.name(name), pattern) and _is_own(file, name, role) and _in_degrees(file, name)
    }
    if len({*found.values(), *loose.values()}) == 2:  # one such name alone may be chance
        found |= loose
    # A single place does not stand for values that have places of their own, unless declared to.
    spread = {role for name, role in found.items() if file.stored.dims(name)}
    if any("grid_mapping" in file.attrs[n] and len(file.stored.dims(n)) > 1 for n in among):
        spread |= set(_POSITION_WORDS) - attested
    return {
        name: role
        for name, role in found.items()
        if file.stored.dims(name) or role not in spread or name in file.declared or file.given(name)
    }


def _in_degrees(file: Declarations, name: str) -> bool:
    return not file.units(name) or re.search("deg|°", file.units(name), re.IGNORECASE) is not None


def _is_own(file: Declarations, name: str, role: str) -> bool:
    """Whether nothing says that it is the time or place of something other than the values."""
    if role != "time":
        return not says(file.name(name), ELSEWHERE["place"])
    reference = file.attrs[name].get("standard_name") == "forecast_reference_time"
    return not reference and not says(file.name(name).partition("(")[0], ELSEWHERE["time"])


def is_offset(file: Declarations, name: str) -> bool:
    """Whether it holds the seconds, or other units, that each row lies after a shared time."""
    if not file.is_numeric(name) or _holds_dates(file, name):
        return False
    named = says(file.name(name), _OFFSET) or file.role(name) == "time"
    return name == "sst_dtime" or (named and measures(file.units(name), "s"))


def evidence_for(
    file: Declarations, name: str, role: str, declared: Collection[str] = (), reach: int = 0
) -> Evidence:
    """How well ``name`` is attested as ``role``, for values that declare ``declared``."""
    new, attrs = file.name(name), file.attrs[name]
    dated = not file.is_numeric(name) or _holds_dates(file, name)
    return Evidence(
        given=file.given(name) == role,
        whole=name in file.stored.derived,
        own=_is_own(file, name, role),
        dated=role == "time" and dated,
        declared=name in declared or (role == "time" and dated and says(new, _OFFSET)),
        reach=reach,
        standard=meaning("", {"standard_name": attrs.get("standard_name")}) == role,
        named=_fitness(new, role),
    )


def _fitness(name: str, role: str) -> float:
    """2 for a usual name of ``role``, 1 for one that mentions it. UTC goes before local time."""
    pattern = TIME_WORDS if role == "time" else _POSITION_WORDS[role]
    bare = name.partition("(")[0]
    usual = meaning(name) == role
    if not usual and not says(name, pattern):
        return 0
    plain = all(word in PLAIN or re.fullmatch(pattern, word) for word in words(bare))
    fitness = 2.5 if usual and role != "time" else 2 if usual or plain else 1
    fitness -= 0.125 * says(name, "start|begin")
    return fitness + 0.25 * (says(name, "utc|gmt") - says(name, "local|lst"))


def choose(
    file: Declarations,
    role: str,
    names: Sequence[str],
    declared: Collection[str] = (),
    reach: Callable[[str], int] | None = None,
) -> Choice:
    """The best attested candidate. ``reach`` counts the dimensions that one varies along."""
    stored = file.stored
    reach = reach or (lambda name: int(stored.variables[name].size > 1))
    evidence = {name: evidence_for(file, name, role, declared, reach(name)) for name in names}
    won = max(evidence.values())
    tied = [name for name in names if evidence[name] == won]
    best = tied[0]
    if len(tied) > 1:  # the fullest, and in a table no constant, which is how it writes a scalar
        filled = {name: pd.notna(file.contents(name)).mean().round(1) for name in tied}
        best = max(tied, key=lambda name: (filled[name], stored.is_table and file.varies(name)))
    others = [name for name in names if name != best]
    # A constant has won by its name or a declaration alone, if a like candidate varies.
    alike = [name for name in others if evidence[name][:4] == won[:4] and evidence[name].named]
    rivals = [n for n in alike if n not in tied and file.varies(n) and not file.varies(best)]
    rivals = [n for n in (*tied, *rivals) if n != best and not _agree(file, role, best, n)]
    warning = None
    if rivals:
        warning = (
            f"{best!r} is taken as the {role}, but {listed(rivals)} could be it too, and differs. "
            f"Choose with rename, as in rename={{{rivals[0]!r}: {role!r}}}."
        )
    elif role == "time" and (finer := _finer_times(file, evidence, best)):
        warning = (
            f"{best!r} is taken as the time, but {finer[0]!r} gives the values times of their "
            f"own. To use those, pass rename={{{finer[0]!r}: 'time'}}."
        )
    elif not (won.given or won.own or won.declared or won.whole or file.role(best) == "time"):
        warning = (
            f"{best!r} is taken as the {role}, for lack of a better one, though its name suggests "
            f"that it is not the observations' own. If it is, pass rename={{{best!r}: {role!r}}}."
        )
    why = f"{won.reason()}; preferred to {listed(others[:6])}" if others else won.reason()
    return Choice(best, stored.derived.get(best, why), warning)


def _finer_times(file: Declarations, evidence: dict[str, Evidence], best: str) -> list[str]:
    """The dates that vary along more dimensions than ``best``, as pixels' do within a day's map."""
    return [
        name
        for name, found in evidence.items()
        if not (evidence[best].given or evidence[best].whole)
        and found.dated
        and found.reach > evidence[best].reach
        and not says(file.title(name), ELSEWHERE["time"])
        and file.varies(name)
    ]


def _agree(file: Declarations, role: str, first: str, second: str) -> bool:
    """Whether two candidates say the same, to a second or about ten metres."""
    stored = file.stored
    if stored.dims(first) != stored.dims(second):
        return False
    if role != "time":
        return not (np.abs(stored.degrees(first, role) - stored.degrees(second, role)) > 1e-4).any()
    try:
        one, other = (stored.times(name, file.options.dayfirst).ravel() for name in (first, second))
    except ValueError:
        return False
    if one.dtype.kind == other.dtype.kind == "M":
        days = [
            times.astype("datetime64[D]" if stored.is_table else "M8[s]") for times in (one, other)
        ]
        if (one == days[0]).all() or (other == days[1]).all():  # a date, and the date with its time
            one, other = days
        return not (np.abs(one - other) > np.timedelta64(1, "s")).any()
    return one.dtype == other.dtype and pd.Index(one).equals(pd.Index(other))
