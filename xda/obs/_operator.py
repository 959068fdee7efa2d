"""The observation operator H: preparing observations once, and predicting them from an ensemble.

For member ``m``, observation ``i`` is a weighted sum over times ``t``, and cells and levels ``c``:

    H(x)[m, i] = sum_t timing[i, t] sum_c weights[i, c] x[t, m, c]

This module holds the sum over times, and which analysis uses the result. A :class:`StateSampler`
gives the inner sum, with any conversion of the quantity. Four words recur:

row
    One observation of one variable, in the user's order, usable or not (:class:`Observed`).
entry
    A usable row, numbered across all variables in the order of the analyses.
slot
    The index of an analysis.
moment
    The index of a time at which the ensemble is read. There are more moments than slots if
    observations are compared at their own times (FGAT), or are means over time.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import xarray as xr
from scipy import sparse

from xda.backend._arrays import Array, like, namespace, take
from xda.backend._blocks import Deferred, later, scattered
from xda.obs._correlation import ErrorCorrelation
from xda.obs._heights import LapseRate, StationHeights, add_heights, station_table, temperatures
from xda.obs._network import Network
from xda.obs._observed import ObsError, Observed, as_dataset, tabulate, with_coordinates
from xda.obs.timing._intervals import with_intervals
from xda.obs.timing._schedule import Schedule
from xda.state._directions import components, facing, from_components
from xda.state._fields import Fields
from xda.state._layout import Layout
from xda.state._neighbours import Metric
from xda.state._space import Lengths, Space

Entries: TypeAlias = slice | np.ndarray
#: Gives each row its analysis and the times at which it is compared, and returns the analyses.
Timeline: TypeAlias = Callable[[list[Observed], xr.Dataset], Schedule]


class StateSampler(Protocol):
    """An ensemble that can be read at the places of observations."""

    def __call__(self, moment: int, entries: Entries) -> Deferred[Array]:
        """Its ``(members, entries)`` at the time with the index ``moment``; NaN on land."""


class Batch(NamedTuple):
    """The observations of one analysis. A global filter needs no ``network``."""

    value: Array
    error: Array
    network: Network | None
    variable: np.ndarray  # the index of each one's variable in the table
    correlation: ErrorCorrelation | None = None  # of the errors, if they are not independent
    stations: StationHeights | None = None  # needed only before the innovations are formed

    def subset(self, rows: np.ndarray) -> Batch:
        """The observations with the indices ``rows``."""
        network = self.network and self.network.subset(rows)
        value, error = take(self.value, rows), take(self.error, rows)
        correlation = self.correlation and self.correlation.subset(rows)
        return Batch(value, error, network, self.variable[rows], correlation)

    def without(self, left_out: Array) -> Batch:
        """The same, with NaN as the value of the observations that are marked ``left_out``."""
        return self._replace(value=namespace(self.value).where(left_out, np.nan, self.value))


class Observations:
    """The usable rows of all variables, as *entries* in the order of their analyses.

    Within an analysis they go by variable, and then in the order in which they were given.

    Attributes
    ----------
    value, error, slot : numpy.ndarray
        For each entry: what was measured, its standard deviation, and the analysis that uses it.
    variable, row : numpy.ndarray
        For each entry, where in ``table`` it comes from.
    timing : sparse array (entries, moments) or None
        The weight of each moment in each entry. With None, moment ``j`` is analysis ``j``.
    offered : numpy.ndarray
        For each analysis, the count of its rows, with those that are left out.
    correlation : ErrorCorrelation or None
        That of the errors of all entries, if they are not independent.
    stations : StationHeights or None
        Those of all entries, if any temperature is to be carried to their altitudes.
    """

    def __init__(
        self,
        table: list[Observed],
        schedule: Schedule,
        space: Space | None,
        metrics: Sequence[Metric] = (),
    ) -> None:
        self.table, self.schedule, self.count = table, schedule, len(schedule.times)
        self._usable = [np.flatnonzero(observed.reason == 0) for observed in table]
        slots = np.concatenate([o.slot[rows] for o, rows in zip(table, self._usable, strict=True)])
        self._order = np.argsort(slots, kind="stable")
        self.slot = slots[self._order]
        self._starts = np.searchsorted(self.slot, np.arange(self.count + 1)).tolist()
        self.offered = np.sum([np.bincount(o.slot, minlength=self.count) for o in table], axis=0)
        self.variable = self.merge([np.full(o.value.size, i) for i, o in enumerate(table)])
        self.row = self.merge([np.arange(observed.value.size) for observed in table])
        self.value = self.merge([observed.value for observed in table])
        self.error = self.merge([observed.error for observed in table])
        self.offset = None if schedule.offsets is None else self.merge(schedule.offsets).round(4)
        timings = [observed.timing for observed in table]
        self.timing = None if timings[0] is None else self._merge_sparse(timings)
        self._serves = (
            None if schedule.serves is None else self._merge_sparse(schedule.serves).tocsc()
        )
        self.space, self._metrics = space, metrics
        self._network: Network | None = None
        self.correlation: ErrorCorrelation | None = None
        self.stations: StationHeights | None = None
        if space is not None:
            self.points = self.merge([observed.points(space) for observed in table])

    @classmethod
    def prepare(
        cls,
        obs: xr.Dataset,
        grid: xr.Dataset,
        timeline: Timeline,
        obs_error: ObsError,
        *,
        space: Space | None = None,
        lengths: Callable[[Hashable], Lengths] | None = None,
        layout: Layout | None = None,
        need_error: bool = True,
        state: Fields | None = None,
        lapse_rate: LapseRate = None,
    ) -> Observations:
        """Place ``obs`` on ``grid`` and in time.

        ``lengths`` gives the radius of each variable, if they differ. A ``lapse_rate`` acts from
        the ground of ``state``.
        Land shows only when the ensemble is read, unless a ``layout`` tells it in advance.
        """
        obs, obs_error = with_intervals(with_coordinates(as_dataset(obs), grid), grid, obs_error)
        table = tabulate(obs, grid, obs_error, need_error=need_error)
        schedule = timeline(table, obs)
        if layout is not None:
            for observed in (observed for observed in table if observed.direct):
                observed.leave_out_land(layout.positions[observed.name] < 0)
        metrics = [space.metric_of(lengths(o.name)) for o in table] if space and lengths else []
        if state is not None:
            add_heights(table, obs, grid, state, lapse_rate)
        observations = cls(table, schedule, space, metrics)
        if lapse_rate is not None and (carried := temperatures(table)):
            places = observations.merge([station_table(observed) for observed in table])
            observations.stations = StationHeights(lapse_rate, carried, places)
        return observations

    def merge(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Arrays with a value for each row of each variable, as one with a value for each entry."""
        usable = [array[rows] for array, rows in zip(arrays, self._usable, strict=True)]
        return np.concatenate(usable)[self._order]

    def _merge_sparse(self, arrays: list[sparse.csr_array]) -> sparse.csr_array:
        usable = [array[rows] for array, rows in zip(arrays, self._usable, strict=True)]
        return sparse.vstack(usable, format="csr")[self._order]

    @property
    def names(self) -> list[Hashable]:
        """The observed variables."""
        return [observed.name for observed in self.table]

    @property
    def quantities(self) -> list[Hashable]:
        """What each is compared with: a variable of the state, or of an operator."""
        return [observed.grid.name for observed in self.table]

    def by_variable(self, entries: Entries) -> Iterator[tuple[Observed, np.ndarray, np.ndarray]]:
        """Each variable among ``entries``, with their rows in it and their places among them."""
        variables, rows = self.variable[entries], self.row[entries]
        for i, observed in enumerate(self.table):
            if (places := np.flatnonzero(variables == i)).size or (i == 0 == variables.size):
                yield observed, rows[places], places

    def span(self, analysis: int, end: int | None = None) -> slice:
        """The entries of one analysis, or of all from it up to ``end``."""
        return slice(self._starts[analysis], self._starts[analysis + 1 if end is None else end])

    def shared_entries(self, analysis: int) -> np.ndarray:
        """The entries of other analyses that this one assimilates too.

        A monthly mean counts in the diagnostics of one day, but updates every day of its month.
        """
        if self._serves is None:
            return np.empty(0, int)
        entries = self._serves.indices[slice(*self._serves.indptr[analysis : analysis + 2])]
        return np.sort(entries[self.slot[entries] != analysis])

    def metric(self, variable: int) -> Metric:
        """How far the observations of one variable reach."""
        assert self.space is not None
        return self._metrics[variable] if self._metrics else self.space.metric

    def network(self, entries: Entries) -> Network | None:
        """The network of ``entries``: the same object for as long as it does not change."""
        if self.space is None:
            return None
        points, last = self.points[entries], self._network
        variable = self.variable[entries] if self._metrics else None
        moved = last is None or last.points.tobytes() != points.tobytes()
        if last is None or moved or (variable is not None and (variable != last.variable).any()):
            self._network = last = Network(points, self.space, variable, self._metrics)
        return last

    def batch(self, entries: Entries) -> Batch:
        """What an analysis is told of ``entries``."""
        value, error = self.value[entries], self.error[entries]
        correlation = self.correlation and self.correlation.subset(entries)
        stations, network = self.stations and self.stations.rows(entries), self.network(entries)
        return Batch(value, error, network, self.variable[entries], correlation, stations)

    def predict(self, analysis: int, sample: StateSampler) -> Deferred[Array]:
        """``H(x)`` as ``(members, entries)`` for the entries of one analysis; NaN on land."""
        span = self.span(analysis)
        if self.timing is None or span.start == span.stop:
            return sample(analysis if self.timing is None else 0, span)
        weights = self.timing[span].tocsc()
        moments = np.flatnonzero(np.diff(weights.indptr))
        terms = [slice(*weights.indptr[moment : moment + 2]) for moment in moments]
        parts = [
            sample(moment, span.start + weights.indices[term])
            for moment, term in zip(moments.tolist(), terms, strict=True)
        ]
        turn = np.array([observed.turn for observed in self.table])[self.variable[span]]
        if turn.any():
            return later(partial(_directions_over_time, weights, self.value[span], turn), *parts)
        return later(partial(_over_time, weights), *parts)


def _directions_over_time(
    weights: sparse.csc_array, observed: np.ndarray, turn: np.ndarray, *parts: Array
) -> Array:
    """:func:`_over_time`, in which the entries that have a full ``turn`` add as unit vectors."""
    xp, circle = namespace(parts[0]), np.where(turn > 0, turn, 1.0)
    terms = xp.concat(parts, axis=1)
    vectors = components(terms, like(circle[weights.indices], terms))
    sine, cosine = (_over_time(weights, part) for part in vectors)
    circle = like(circle, terms)
    directions = facing(from_components(sine, cosine, circle), like(observed, terms), circle)
    return xp.where(like(turn > 0, terms), directions, _over_time(weights, terms))


def _over_time(weights: sparse.csc_array, *parts: Array) -> Array:
    """The weighted sum of ``parts``, which lie as the entries of ``weights`` do."""
    terms = namespace(parts[0]).concat(parts, axis=1)
    return scattered(terms * like(weights.data, terms), weights.indices, weights.shape[0])
