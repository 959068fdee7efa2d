"""Which observations of a call are checked, and one warning for each variable that fails."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda._warnings import AssumptionWarning, DataWarning, FilterWarning, warn
from xda.backend._arrays import Array
from xda.filters._diagnostics import Report
from xda.filters._innovations import Innovations
from xda.filters.checks._causes import (
    ABSURD,
    FEW,
    SOUND,
    Departures,
    Finding,
    Subject,
    cause_of,
    mixed_components,
    units_beside_fill,
    zero_for_land,
)
from xda.obs._land import Fill, fill_text
from xda.obs._observed import LAND, Observed
from xda.obs._operator import Observations
from xda.obs._quantities import PREDICTED, along_the_grid
from xda.state._coords import VERTICAL, find, is_numeric
from xda.state._directions import turns_of
from xda.state._fields import Fields
from xda.state._levels import level_dim
from xda.state._units import standard_spelling
from xda.state._variables import quantity

_MOST = 0.75  # of a variable's observations: a judgement, as files often cover more than a model

_PAIRED = 8  # variables that are tried as components of a vector, which bounds the cost

_SCREENED = "failed the background check"
#: The reasons to leave out most observations that point to a fault, and where to look for it.
#: Others, such as the time window, select from a longer record.
_REMEDIES = {
    "outside the domain": "Likely cause: the sign of the longitudes, swapped coordinates, or the "
    "units or sign of the levels. State them with ds.da.declare(...), or select those inside.",
    "missing or impossible position": "Likely cause: swapped coordinates, or their fill values.",
    "away from the state's only level": "Check the units of their levels, or select those near it.",
    LAND: "Likely cause: wrong positions or levels, or a mask that is the wrong way round. State "
    "it with ds.da.declare(valid=...).",
    _SCREENED: "Likely cause: other units, an offset, or too little spread. Without "
    "background_check=, a warning may tell which.",
}


def _is_unoriented(grid: xr.DataArray) -> bool:
    """Whether a component lies on a mesh, and no standard name says which way it points.

    A long name will not do: models call a component along a rotated sphere "meridional" too.
    """
    if quantity(grid) or PREDICTED in grid.encoding:
        return False
    lat, lon = find(grid, "lat"), find(grid, "lon")
    return bool(lat and lon and grid[lat].ndim == 1 and grid[lat].dims == grid[lon].dims)


class _Variable(NamedTuple):
    """What is known of an observed variable before the prior is read.

    ``left_out`` counts rows by their reason, and ``places (rows, 3)`` has the level, latitude
    and longitude of the usable ``rows``, in the order of their analyses.
    """

    subject: Subject
    offered: int
    left_out: dict[str, int]
    rows: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, observed: Observed, rows: np.ndarray, linear: bool) -> _Variable:
        grid, coords = observed.grid, observed.rows
        places = np.zeros((rows.size, 3))
        places[:, 2] = observed.stencil.cells[rows, 0]  # for a state without longitudes
        for column, meant in enumerate((VERTICAL, ["lat"], ["lon"])):
            if (name := find(coords, *meant)) is not None and is_numeric(coords[name]):
                places[:, column] = np.broadcast_to(coords[name].values, observed.value.shape)[rows]
        layered = level_dim(grid) is not None or find(grid, *VERTICAL) is not None
        given = observed.units, grid.attrs.get("units")
        theirs, ours = (each if standard_spelling(each) else None for each in given)
        along = along_the_grid(observed.standard_name)
        unoriented = along is not None and _is_unoriented(grid)
        # Rows without a value were rejected by their reader, which has had its say.
        counts = np.bincount(observed.reason[~np.isnan(observed.value)], minlength=1)
        left_out = {why: int(n) for why, n in zip(observed.reasons, counts, strict=False) if why}
        subject = Subject(
            observed.name,
            grid.name,
            (theirs, ours),
            layered,
            linear,
            observed.turn,
            along,
            unoriented,
        )
        return cls(subject, int(counts.sum()), left_out, rows, np.nan_to_num(places))

    def mostly_left_out(self, innovations: Innovations) -> Finding | None:
        """The main reason, if most rows are lost before or among these ``innovations``."""
        shares = {why: n / self.offered for why, n in self.left_out.items() if why in _REMEDIES}
        if not len(self.places):
            shares = {why: n / self.offered for why, n in self.left_out.items()}
        elif innovations.departure.size:
            placed, screened = 1 - sum(shares.values()), np.isnan(innovations.batch.value)
            shares[_SCREENED] = placed * screened.mean()
            shares[LAND] = shares.get(LAND, 0) + placed * (~innovations.used & ~screened).mean()
        lost = sum(shares.values())
        if lost <= _MOST or (lost < 0.999 and self.offered < FEW):
            return None
        why = max(shares, key=shares.__getitem__)
        return Finding(
            f"{lost:.0%} of the observations of {self.subject.name!r} are left out, mostly for the "
            f"reason {why!r}. {_REMEDIES.get(why, 'See ds.da.departures(obs).')}",
            certain=why != _SCREENED,
        )


@dataclass(frozen=True)
class Review:
    """Judges the innovations of a call. It holds plain arrays, and may go to a worker.

    Attributes
    ----------
    slot, variable : numpy.ndarray
        For each usable observation, its analysis and its index in ``variables``.
    fills : sequence
        For each variable, the cells that it touches and that look like fill, or None.
    """

    variables: list[_Variable]
    slot: np.ndarray
    variable: np.ndarray
    fills: Sequence[Fill | None]

    @classmethod
    def of(cls, observations: Observations, transformed: Collection[Hashable]) -> Review:
        """That of ``observations``, of which some quantities are analysed ``transformed``."""
        variables = [
            _Variable.of(
                observed,
                observations.row[observations.variable == i],
                not observed.turn and observed.grid.name not in transformed,
            )
            for i, observed in enumerate(observations.table)
        ]
        return cls(variables, observations.slot, observations.variable, [None] * len(variables))

    def with_fills(self, fills: Sequence[Fill | None]) -> Review:
        """The same, once the prior has been searched for ``fills``."""
        return replace(self, fills=fills)

    def findings(
        self, innovations: Mapping[int, Innovations], slots: Sequence[np.ndarray] | None = None
    ) -> dict[int, Finding]:
        """What is wrong, by the index of the variable, from the ``innovations`` of some analyses.

        ``slots`` says which of those count for each variable. By default all do. Fill in the
        state has its own warning and explains most departures, so beside it only units are judged.
        """
        joined = Innovations.joined([*innovations.values()] or [Report.of_nothing().innovations])
        read = np.isin(self.slot, list(innovations))
        slot, found, usable = self.slot[read], {}, {}
        for i, (variable, fill) in enumerate(zip(self.variables, self.fills, strict=True)):
            own, at = joined.batch.variable == i, read[self.variable == i]
            places = np.column_stack([slot[own], variable.places[at]])
            counts = np.ones(len(places), bool) if slots is None else np.isin(slot[own], slots[i])
            part = joined.subset(np.flatnonzero(own)[counts])
            if not (fill and fill.valid) and (finding := variable.mostly_left_out(part)):
                found[i] = finding
            elif (used := np.isfinite(part.departure) & np.isfinite(part.variance)).any():
                value = part.batch.value
                columns = value, value - part.departure, part.expected, places[counts]
                usable[i] = Departures(variable.subject, *columns).rows(used)
                if fill is None:
                    continue
                share = fill.share_of(variable.rows[at][counts][used])
                if fill.valid:
                    finding = units_beside_fill(usable.pop(i), share)
                elif finding := zero_for_land(usable[i], share):
                    del usable[i]
                if finding:
                    found[i] = finding
        misfits = {i: own.misfit for i, own in usable.items() if own.value.size >= FEW}
        worst = sorted(misfits, key=misfits.__getitem__)[-_PAIRED:]
        for i, j in itertools.combinations(sorted(worst), 2):
            if {i, j} <= usable.keys() and (finding := mixed_components(usable[i], usable[j])):
                found[i] = finding
                del usable[i], usable[j]
        return found | {i: each for i, own in usable.items() if (each := cause_of(own))}

    def opening(self, start: int) -> list[np.ndarray]:
        """For each variable, the first analyses from ``start`` on that have a few of its rows."""
        slots = (self.slot[self.variable == i] for i in range(len(self.variables)))
        return [np.unique(own[own >= start][:FEW]) for own in slots]

    def findings_of_run(
        self, innovations: Mapping[int, Innovations], start: int, diagnostics: Mapping[Any, Array]
    ) -> dict[int, Finding]:
        """Those of a cycling run, from the ``innovations`` of its :meth:`opening`.

        Later departures are the filter's own doing. So a variable counts only if the filter was
        sound until it came, and it was wrong at once. A poor first guess is forgotten in time,
        whereas a fault in the data stays.
        """
        slots, overall = self.opening(start), np.asarray(diagnostics["chi_squared"])
        found = self.findings(innovations, slots)
        for i, finding in list(found.items()):
            if not slots[i].size:
                if start:  # an earlier call has said so
                    del found[i]
                continue
            key, first = f"{self.variables[i].subject.name}_chi_squared", slots[i][0]
            own = np.asarray(diagnostics.get(key, overall))[first:]
            before, own = (each[~np.isnan(each)] for each in (overall[:first], own))
            diverged = before.size and np.median(before[-5:]) > (2 * SOUND) ** 2
            at_once = slots[i].size == 1 or not own.size or own[0] > (2 * SOUND) ** 2
            stays = not own.size or np.median(own[own.size // 2 :]) > SOUND**2
            if diverged or not (finding.certain or (at_once and stays)):
                del found[i]
        return found

    def findings_of_failure(
        self, innovations: Mapping[int, Innovations], start: int
    ) -> dict[int, Finding]:
        """Those of a run whose model blew up, for which only its first analysis can be trusted."""
        found = self.findings({start: innovations[start]}) if start in innovations else {}
        return {i: each for i, each in found.items() if each.certain or not start}


def findings_of_rows(
    compared: Sequence[tuple[Observed, Innovations, Fill | None]], transformed: Collection[Hashable]
) -> list[Finding]:
    """What an analysis would find, from the innovations of all rows of each variable.

    Departures are not judged where the variance or the error is NaN, which means unknown.
    """
    variables, parts, slots = [], [], []
    for observed, innovations, _ in compared:
        screened = np.array(observed.reasons)[observed.reason] == _SCREENED
        rows = np.flatnonzero((observed.reason == 0) | screened)
        linear = not observed.turn and observed.grid.name not in transformed
        variables.append(_Variable.of(observed, rows, linear))
        variables[-1].left_out.pop(_SCREENED, None)  # an analysis learns of those last
        variance = np.where(np.isnan(observed.error), np.nan, innovations.variance)
        parts.append(innovations._replace(variance=variance).without(screened).subset(rows))
        slots.append(observed.slot[rows])
    joined, slot = Innovations.joined(parts), np.concatenate(slots)
    review = Review(variables, slot, joined.batch.variable, [fill for *_, fill in compared])
    # All rows go in as those of one analysis, so the others have none of their own.
    nothing = {int(each): Report.of_nothing().innovations for each in np.unique(slot)}
    return list(review.findings(nothing | {-1: joined}).values())


def texts_of(findings: Mapping[int, Finding], fills: Sequence[Fill | None]) -> list[str]:
    """One text for each variable that fails, and one for all fill in the state."""
    return [*(each.text for each in findings.values()), *filter(None, [fill_text(fills)])]


def check_directions(table: Sequence[Observed], state: Fields, names: Collection[Hashable]) -> None:
    """Warn of those analysed variables ``names`` that only their observations call directions."""
    known = turns_of(state)
    for observed in table:
        name = observed.grid.name
        if observed.turn and name in names and name not in known:
            stated = {name: observed.standard_name or "wind_from_direction"}
            warn(
                f"The observations {observed.name!r} are directions, but nothing says that the "
                f"state's {name!r} is one, so its members are updated as plain numbers. Give "
                f"it its standard name, as in ds.da.declare(quantities={stated}).",
                AssumptionWarning,
            )


def warn_of(texts: Sequence[str], diagnostics: Mapping[Any, Array]) -> None:
    """Warn with ``texts``, and of a call whose ``diagnostics`` are unsound as a whole."""
    used, rejected, spread, surprise = (
        np.asarray(diagnostics[name])
        for name in ("obs_used", "obs_rejected", "spread_ratio", "chi_squared")
    )
    if not used.any():
        why = " ".join(texts) or "See why with ds.da.departures(obs)."
        warn(f"No observation was used, and {rejected.sum()} were left out. {why}", DataWarning)
        return
    for text in texts:
        warn(text, DataWarning)
    if np.nanmax(spread) < 1e-12:
        warn(
            "The prior has no spread at the observations, so they change nothing. "
            "Make the members differ, for example with ds.da.perturb(members, std).",
            FilterWarning,
        )
    elif not texts and (misfit := np.nanmedian(surprise) ** 0.5) > ABSURD:
        first = np.ravel(surprise)[np.ravel(used) > 0][0] ** 0.5
        told = f"The observations differ from the prior by {misfit:.3g} times what spread and error"
        if first <= ABSURD:
            warn(
                f"{told} explain, though the first analysis was sound: the filter has diverged, "
                "or the model has blown up. See run.da.advice().",
                FilterWarning,
            )
        else:
            warn(
                f"{told} explain. Check units and fill values with ds.da.departures(obs).",
                DataWarning,
            )
