"""The vertical coordinate of a file that declares none, from names, units and the values.

A barometer, a sea floor, an altimeter and a tide gauge all have a level's name or units.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.readers.roles._declarations import Declarations
from xda.readers.roles._names import says, words
from xda.readers.roles._places import Choice
from xda.state._coords import VERTICAL, meaning
from xda.state._units import Attrs, convert, is_unit, measures, standard_spelling

_KINDS = {
    "depth": "depths?|deph|dep sm|tiefe",
    "pressure": "pressure|press?|prs|ctdprs|pr dm|prd m|prdm",
    "height": "height|hght|altitude|alt|geopotential",
}
_PLAIN = (
    *("sample", "sampling", "sensor", "instrument", "nominal", "measurement", "obs", "observation"),
    *("ctd", "gps", "of", "the", "in"),
)
#: What rules a variable out wherever it is said, and what does so in a name that says more.
_NEVER = (
    r"(sea ?)?floor|bottom|bot|bathy\w*|sounder|altimeter|satellite|orbit\w*|spacecraft"
    r"|(sea ?level|surface|station) (air )?pressure|pressure at (mean )?sea level"
    r"|water (level|column)"
)
_MEASURED = (
    r"ground|terrain|sfc|station|site|sea ?level|msl|slp|waves?|swell|tide|snow|ice|cloud|ceiling"
    r"|top|optical|mixed|mixing|layer|secchi|\w*precip\w*|rain|vapou?r|partial|tendency|change|gau?ge"
    r"|canopy|max|min|maximum|minimum|deepest|total|err|error|std|sd|anomaly|diff\w*|thermocline"
    r"|water depth|surface height|dynamic|baro|number|count|flag|qc|code"
)
_STANDARD_LEVELS = (1000, 925, 850, 700, 500)  # hPa
_HIGHEST = 1e5  # m; above it fly only satellites


@dataclass(frozen=True)
class LevelCandidate:
    """A variable that may be the level.

    ``named`` is 4 for a standard name or the usual name of a depth, 3 for another usual name, 2
    for one with a plain addition, such as ``sensor_depth``, and 1 for a mere mention.
    """

    name: str
    kind: str
    named: int


def is_ruled_out(name: str, attrs: Attrs) -> bool:
    """Whether it is said to be the sea floor, an orbit or a pressure at the surface."""
    said = f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}"
    return says(said, _NEVER) or name.lower().startswith("elev")  # the height of the ground


def level_kind(name: str, attrs: Attrs) -> tuple[str, int] | None:
    """The kind of level that a name and attributes suggest, and how strongly."""
    units = str(attrs.get("units", ""))
    if (kind := meaning(name, {"standard_name": attrs.get("standard_name")})) in VERTICAL:
        # With units or a standard name, z is a geopotential and level a water level.
        doubtful = kind == "level" and {"units", "standard_name"} & set(attrs)
        if doubtful and "positive" in attrs:
            kind, doubtful = meaning(name, attrs), False
        sure = kind == "depth" or meaning("", {"standard_name": attrs.get("standard_name")})
        return None if doubtful or is_ruled_out(name, attrs) else (str(kind), 4 if sure else 3)
    long_name = " ".join(words(str(attrs.get("long_name", ""))))
    for kind, pattern in _KINDS.items():
        by_name = says(name, pattern)
        if not (by_name or (units and re.match(rf"({pattern})\b", long_name))):
            continue
        fits = not is_unit(units) or measures(units, "Pa" if kind == "pressure" else "m")
        measured = says(f"{name} {long_name}", _MEASURED) and not long_name.endswith(" level")
        if fits and not is_ruled_out(name, attrs) and not measured:
            rest = re.sub(rf"\b({pattern})\b", "", " ".join(words(name))).split()
            plain = all(w in _PLAIN or w in words(units) or w == "h" for w in rest)
            plain = (plain or rest == ["water"]) and not says(name, "geopotential")
            return kind, 2 if by_name and plain else 1
    return None


@dataclass
class SampleRows:
    """The first rows of a block, grouped by time and place, to see how a variable behaves.

    ``has_levels`` says that the block has a dimension along which neither time nor place varies.
    """

    column: Callable[[str], np.ndarray]
    when: Sequence[str]
    where: Sequence[str]
    has_levels: bool = False

    def _groups(self, names: Sequence[str], size: int) -> np.ndarray:
        if not names:
            return np.zeros(size, int)
        frame = pd.DataFrame({i: self.column(name) for i, name in enumerate(names)})
        return frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()

    @cached_property
    def _casts(self) -> np.ndarray | None:
        names = [*self.when, *self.where]
        return self._groups(names, 0) if names else None

    @cached_property
    def is_fixed(self) -> bool:
        """Whether it is a series at one place, or at places that are visited again and again."""
        if not self.when or not self.where:
            return bool(self.when)
        places = self._groups(self.where, 0)
        return bool(places.size > 1 and places.max() + 1 <= max(1, places.size / 3))

    def steps(self, name: str, *, within_casts: bool) -> np.ndarray:
        """The changes from one row to the next of the same cast, or else of the same place."""
        values = self.column(name).astype(float)
        groups = self._casts if within_casts else self._groups(self.where, values.size)
        groups = np.zeros(values.size, int) if groups is None else groups
        known = np.flatnonzero(np.isfinite(values))
        order = known[np.argsort(groups[known], kind="stable")]
        return np.diff(values[order])[np.diff(groups[order]) == 0]

    def is_profile(self, name: str, *, ordered: bool) -> bool:
        """Whether it changes among rows that share a time and a place, if need be in one sense."""
        steps = self.steps(name, within_casts=True)
        moves = steps[steps != 0]
        return moves.size > 0.25 * steps.size and (not ordered or _is_one_way(moves))


def _is_one_way(moves: np.ndarray) -> bool:
    """Whether steps mostly keep the direction of the step before, as on a way up or down."""
    return moves.size < 2 or bool(np.mean(np.sign(moves[1:]) == np.sign(moves[:-1])) >= 0.7)


def choose_declared(
    file: Declarations, names: Sequence[str], declared: Sequence[str], reach: Callable[[str], int]
) -> Choice | None:
    """The level to use of several that are coordinates already, and why."""

    def rank(name: str) -> tuple[bool, bool, bool, int, bool]:
        attrs = file.attrs[name]
        standard = meaning("", {"standard_name": attrs.get("standard_name")}) is not None
        given = file.given(name) in VERTICAL
        return given, name in declared, standard, reach(name), attrs.get("axis") == "Z"

    best = max(names, key=lambda name: (rank(name), -len(name)))
    others = [name for name in names if name != best]
    rivals = [n for n in others if rank(n) == rank(best) and file.role(n) == file.role(best)]
    rivals = [n for n in rivals if not np.array_equal(file.contents(n), file.contents(best))]
    if rivals and all(n in file.listed and not file.stored.dims(n) for n in (best, *rivals)):
        return None  # each is some other variable's own
    why = "named in rename=" if rank(best)[0] else "declared by the file"
    return _choice(best, str(file.role(best)), why, others, rivals)


def _choice(best: str, kind: str, why: str, others: Sequence[str], rivals: Sequence[str]) -> Choice:
    why = f"{why}; preferred to {listed(others[:6])}" if others else why
    if not rivals:
        return Choice(best, why)
    warning = (
        f"{best!r} is taken as the vertical coordinate, but {listed(rivals)} could be it too. "
        f"Choose with rename, as in rename={{{rivals[0]!r}: {kind!r}}}."
    )
    return Choice(best, why, warning)


def choose(
    file: Declarations, candidates: Sequence[LevelCandidate], rows: SampleRows
) -> Choice | None:
    """The candidate that behaves like a level, and why. Any doubt gets a warning."""
    if len(candidates) == 1 and candidates[0].kind == "depth" and candidates[0].named > 1:
        return Choice(candidates[0].name, "its name")
    profiles = [n for n in candidates if rows.is_profile(n.name, ordered=n.named == 1)]
    profiles = profiles or [n for n in candidates if rows.has_levels and len(candidates) == 1]
    fitting = profiles or [n for n in candidates if n.named > 1 and _fits(file, n, rows)]
    if sweeping := [n for n in fitting if _sweeps(rows.column(n.name))]:
        # A depth that stays the same while the pressure runs down is the sea floor's.
        fitting = [n for n in fitting if n in sweeping or file.varies(n.name)]
    if not fitting:
        _warn_of_unused(file, candidates)
        return None

    def rank(candidate: LevelCandidate) -> tuple[int, int]:
        order: list[str] = list(_KINDS if candidate.named == 1 else VERTICAL)
        return candidate.named, -order.index(candidate.kind)

    # Of equals, the plainer name: more words tend to say whose height it is, such as a cloud's.
    best = max(fitting, key=lambda candidate: (rank(candidate), len(words(candidate.name)) < 3))
    tied = [n.name for n in fitting if n != best and rank(n) == rank(best)]
    own = rows.column(best.name)
    rivals = [name for name in tied if not np.allclose(rows.column(name), own, equal_nan=True)]
    why = "it varies among rows of one time and place" if profiles else "its name and its values"
    others = [candidate.name for candidate in candidates if candidate != best]
    return _choice(best.name, best.kind, why, others, rivals)


def _sweeps(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool(known.size and np.ptp(known) > max(10, 0.2 * np.abs(known).max()))


def _fits(file: Declarations, candidate: LevelCandidate, rows: SampleRows) -> bool:
    """Whether a well-named variable can be the level of rows that form no profile."""
    values = rows.column(candidate.name)
    known, units = values[np.isfinite(values)], file.units(candidate.name)
    if candidate.kind == "depth" or not known.size:
        return candidate.kind == "depth"
    if candidate.kind == "pressure":
        return not _is_barometer(file, candidate.name, known, rows)
    if measures(units, "m") and convert(known.min(), units, "m", name=candidate.name) > _HIGHEST:
        return False
    if not rows.is_fixed or says(file.name(candidate.name), "alt|altitude"):
        return True
    # At a fixed place a level is constant, one of a few, or on a way up. Water goes to and fro.
    steps = rows.steps(candidate.name, within_casts=False)
    moves = steps[steps != 0]
    few = np.unique(known).size <= known.size / 20 and not (known * 2 % 1).any()
    return bool(not moves.size or few or (_is_one_way(moves) and _sweeps(known)))


def _is_barometer(file: Declarations, name: str, known: np.ndarray, rows: SampleRows) -> bool:
    units, standard_name = file.units(name), str(file.attrs[name].get("standard_name"))
    if is_sea_pressure(file.name(name), file.attrs[name]):
        return False
    if file.coordinates_of(name) and "sea_water" not in standard_name:
        return True  # it has coordinates of its own, like any measurement
    if measures(units, "Pa"):
        hpa = convert(known, units, "hPa", name=name)
    elif any(says(other, r"p?sal|salinity|cndc|conductivity") for other in file.attrs):
        return False
    else:
        hpa = known / 100 if np.median(known) > 2e4 else known
    low, high = np.quantile(hpa, [0.01, 0.99])
    if np.isin(hpa, _STANDARD_LEVELS).all() or low < 500 or high > 1100:
        return False
    if low >= 870 or (rows.is_fixed and high - low < 0.1 * high):
        return True
    steps = rows.steps(name, within_casts=False) if rows.is_fixed else np.diff(hpa)
    if steps.size < 5 or not _is_one_way(steps[steps != 0]):
        warn(
            f"{name!r} is taken as the vertical coordinate, but its values could be a barometer's. "
            f"Say which: rename={{{name!r}: 'pressure'}} for a level, or {{{name!r}: 'ps'}}.",
            AssumptionWarning,
        )
    return False


def is_sea_pressure(name: str, attrs: Attrs) -> bool:
    """Whether a pressure is said to be in the sea."""
    said = f"{name} {attrs.get('standard_name', '')}"
    decibars = standard_spelling(attrs.get("units")) in ("dbar", "decibar", "decibars")
    return decibars or says(said, r"ctd\w*|sea water")


def _warn_of_unused(file: Declarations, candidates: Sequence[LevelCandidate]) -> None:
    """Depths are seldom measurements, unlike pressures and heights."""
    for candidate in candidates:
        if candidate.kind == "depth" or is_sea_pressure(candidate.name, file.attrs[candidate.name]):
            warn(
                f"{candidate.name!r} looks like a level, but is read as a measurement, and the "
                "rows have no vertical coordinate. If it is one, pass "
                f"rename={{{candidate.name!r}: {candidate.kind!r}}}.",
                AssumptionWarning,
            )
            return
