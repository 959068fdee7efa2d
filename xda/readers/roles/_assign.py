"""Every variable's role. What the user says comes first, then the file, then a guess that fits."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

import numpy as np

from xda.readers._geometry import Dims, Geometry
from xda.readers._table import INTERVAL, PLACE
from xda.readers.roles import _levels, _places
from xda.readers.roles._companions import Companions
from xda.readers.roles._declarations import Declarations
from xda.readers.roles._names import PLANE, names_an_identifier
from xda.state._coords import VERTICAL, meaning

LEVEL = "vertical"
_MOST_COMPONENTS = 16  # a short dimension that nothing locates, like cloud layers, is split
_SAMPLE = 20_000  # rows on which a guess is tried


class Roles:
    """The variables of a file sorted by purpose.

    Attributes
    ----------
    coordinates : dict
        The candidates for PLACE and VERTICAL, and the other axes as ``"axis"``. Which of them
        locate a variable, :meth:`placement` says.
    values, labels : list of str
        The measurements, and what only describes their rows.
    offsets : list of str
        Durations by which rows lie after a time that they share.
    orphans : list of str
        Quality flags that belong to no variable.
    choices : dict
        For each coordinate that was chosen, why, and any warning that is due.
    """

    def __init__(self, file: Declarations, geometry: Geometry) -> None:
        self.file, self._geometry = file, geometry
        self.companions = Companions.of(file)
        self.choices: dict[str, _places.Choice] = {}
        self.values: list[str] = []
        self.labels: list[str] = []
        self._chosen: dict[tuple[object, ...], str | None] = {}

        taken = self.companions.names
        free = [name for name in file.attrs if name not in taken]
        times = _places.time_candidates(file, free)
        dated = [name for name in times if _places.evidence_for(file, name, "time").dated]
        self.offsets = [name for name in free if dated and _places.is_offset(file, name)]
        self.coordinates = {name: "time" for name in times if name not in self.offsets}
        self.coordinates |= _places.position_candidates(file, free)
        for name in free:
            self._sort(name)

        adopted, self.orphans = self.companions.adopt(
            file, self.values, self.labels, self.coordinates
        )
        self.values = [name for name in self.values if name not in adopted]
        self.labels = [name for name in self.labels if name not in adopted]
        self._candidates = self._level_candidates()
        self._located = {
            dim
            for name in (*self.coordinates, *(candidate.name for candidate in self._candidates))
            for dim in file.stored.dims(name)
        }
        self._guess_levels()
        self._dismiss()

    def _sort(self, name: str) -> None:
        """Make ``name`` a level or an axis if it is said to be, else a label or a value."""
        file = self.file
        attrs, new, role = file.attrs[name], file.name(name), file.role(name)
        stated = name in file.declared or attrs.get("axis") == "Z"
        if name in self.coordinates or name in self.offsets or name in INTERVAL:
            return
        if not file.is_numeric(name) or "cf_role" in attrs or "flag_meanings" in attrs:
            self.labels.append(name)
        elif file.given(name) in VERTICAL or (role in VERTICAL and stated and not _is_floor(attrs)):
            self.coordinates[name] = str(role)
        elif file.stored.dims(name) == (name,) and _levels.level_kind(new, attrs) == ("depth", 2):
            self.coordinates[name] = "depth"  # a dimension such as "sample_depth"
        elif new.lower() == "site" or (stated and new.lower() in PLANE):
            self.coordinates[name] = "axis"
        elif stated or names_an_identifier(new):
            self.labels.append(name)
        else:
            self.values.append(name)

    def within(self, name: str, dims: Dims) -> bool:
        """Whether the variable ``name`` has one value for each element of ``dims``."""
        return set(self.file.stored.dims(name)) <= self._geometry.reach(dims)

    def row_dims(self, name: str) -> Dims:
        """The dimensions of ``name``, without a short last one that nothing locates."""
        stored, geometry = self.file.stored, self._geometry
        dims = stored.dims(name)
        if len(dims) < 2 or geometry.sizes[dims[-1]] > _MOST_COMPONENTS:
            return dims
        known = dims[-1] in stored.variables or geometry.reach(dims[-1:]) & self._located
        return dims if known else dims[:-1]

    def placement(self, dims: Dims, owner: str | None = None) -> dict[str, str]:
        """The variable that gives each of PLACE and LEVEL to ``owner``, which lies on ``dims``."""
        listed = self.file.coordinates_of(owner) if owner else ()
        chosen = {role: self._choose(role, dims, listed) for role in (*PLACE, LEVEL)}
        return {role: name for role, name in chosen.items() if name is not None}

    def _choose(self, role: str, dims: Dims, listed: tuple[str, ...]) -> str | None:
        kinds = VERTICAL if role == LEVEL else (role,)
        names = [n for n, its in self.coordinates.items() if its in kinds and self.within(n, dims)]
        own = [name for name in names if name in listed or name in dims]
        if role == "time" and own and not set(own) & set(listed):
            # The time of a dimension gives way to a finer one, such as that of 20 Hz values.
            own += [n for n in names if self.file.attrs[n].get("standard_name") == "time"]
        if role == LEVEL and listed and not own:
            # The height of the anemometer says nothing of a variable that lists other coordinates.
            names = [n for n in names if self.file.stored.dims(n) or not self._is_listed(n)]
        key = (role, tuple(names), tuple(own))
        if names and key not in self._chosen:
            declared = own or [name for name in names if name in self.file.declared]
            if role == LEVEL:
                choice = _levels.choose_declared(self.file, names, declared, self._reach)
            else:
                choice = _places.choose(self.file, role, names, declared, self._reach)
            self._chosen[key] = None if choice is None else choice.name
            if choice is not None:
                self.choices.setdefault(choice.name, choice)
        return self._chosen.get(key)

    def _is_listed(self, name: str) -> bool:
        return name in self.file.listed and not self.file.given(name)

    def _reach(self, name: str) -> int:
        """The number of dimensions along which a variable may vary."""
        dims = self._geometry.reach(self.file.stored.dims(name))
        return sum(self._geometry.sizes[dim] > 1 for dim in dims)

    def _level_candidates(self) -> list[_levels.LevelCandidate]:
        """The values that could be a level. A grid of latitudes has none but those it declares."""
        file = self.file
        latitudes = [name for name, role in self.coordinates.items() if role == "lat"]
        if len(self.values) < 2 or any(file.stored.dims(name) == (name,) for name in latitudes):
            return []
        found = {
            name: _levels.level_kind(file.name(name), file.attrs[name]) for name in self.values
        }
        return [
            _levels.LevelCandidate(name, *said)
            for name, said in found.items()
            # Without a latitude, z is Lorenz-63's third variable. A new name says what a thing is.
            if said and (latitudes or said[0] != "level") and file.name(name) == name
        ]

    def _guess_levels(self) -> None:
        """Find a level for each set of dimensions that has none, the largest first."""
        shapes = dict.fromkeys(map(self.row_dims, self.values)) if self._candidates else ()
        for dims in sorted(shapes, key=lambda dims: -len(self._geometry.reach(dims))):
            levels = (name for name, role in self.coordinates.items() if role in VERTICAL)
            if any(self.within(name, dims) for name in levels):
                continue
            candidates = [
                n for n in self._candidates if set(self.file.stored.dims(n.name)) == set(dims)
            ]
            candidates = candidates or [n for n in self._candidates if self.within(n.name, dims)]
            if candidates and (found := _levels.choose(self.file, candidates, self._rows(dims))):
                self.choices[found.name] = found
                self.values.remove(found.name)
                self.coordinates[found.name] = next(
                    n.kind for n in candidates if n.name == found.name
                )

    def _rows(self, dims: Dims) -> _levels.SampleRows:
        file = self.file

        @cache
        def column(name: str) -> np.ndarray:
            values = file.stored.text(name) if file.stored.is_text(name) else file.contents(name)
            return self._geometry.spread(values, file.stored.dims(name), dims).flat[:_SAMPLE]

        places = {role: self._choose(role, dims, ()) for role in PLACE}
        names = [n for n in self.labels if names_an_identifier(n) and not _counts_rows(n)]
        if not places["lat"]:  # any text that repeats may then name the station
            texts = (n for n in self.labels if file.stored.is_text(n) and self.within(n, dims))
            names += [n for n in texts if 3 * len(set(column(n))) <= column(n).size]
        where = [places["lat"], places["lon"], *(n for n in names if self.within(n, dims))]
        when = [places["time"], *(name for name in self.offsets if self.within(name, dims))]
        located = self._geometry.reach(
            [d for n in places.values() if n for d in file.stored.dims(n)]
        )
        has_levels = bool(places["lat"]) and len(dims) > 1 and dims[-1] not in located
        return _levels.SampleRows(
            column, [n for n in when if n], [n for n in where if n], has_levels
        )

    def _dismiss(self) -> None:
        """Candidates that locate nothing, and are not called a time or a place, are data again."""
        file = self.file
        for name in self.values:
            self.placement(self.row_dims(name), name)
        for name, role in list(self.coordinates.items()):
            if self.values and role in PLACE and name not in self.choices and not file.role(name):
                del self.coordinates[name]
                (self.values if file.is_numeric(name) else self.labels).append(name)


def _is_floor(attrs: Mapping[str, object]) -> bool:
    standard_name = str(attrs.get("standard_name"))
    return "sea_floor" in standard_name and meaning("", attrs) is not None and "axis" not in attrs


def _counts_rows(name: str) -> bool:
    """Whether an identifier may change within a cast, as a bottle's or a row's number does."""
    return (
        name.lower().startswith(("btl", "bottle", "samp", "index", "sensor"))
        or name.lower() == "id"
    )
