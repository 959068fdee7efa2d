"""The usable observations of all variables, in the order of their analyses."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np

from xda._checks import warn
from xda.filters._correction import Network
from xda.obs._observed import Observed
from xda.obs._stencil import Stencil
from xda.state._diagnostics import DIAGNOSTICS
from xda.state._space import Space

_ABSURD = 50.0  # standard deviations


class Batches:
    """Analysis ``j`` takes the entries ``span(j)`` of ``value``, ``error`` and the like.

    Within an analysis they go by variable, and then in the order that they were given.
    """

    def __init__(self, table: list[Observed], count: int, space: Space | None) -> None:
        self.table, self.count = table, count
        self._usable = [np.flatnonzero(observed.reason == 0) for observed in table]
        slots = np.concatenate([o.slot[rows] for o, rows in zip(table, self._usable, strict=True)])
        self._order = np.argsort(slots, kind="stable")
        self._slots = slots[self._order]
        self._starts = np.searchsorted(self._slots, np.arange(count + 1)).tolist()
        self._offered = sum(np.bincount(observed.slot, minlength=count) for observed in table)
        self._offsets = np.cumsum([0, *(rows.size for rows in self._usable)])
        self.value = self.merge([observed.value for observed in table])
        self.error = self.merge([observed.error for observed in table])
        self._space, self._network = space, None
        if space is not None:
            self._points = self.merge([observed.points(space) for observed in table])

    def merge(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Arrays with an entry for each row of each variable, as one in our order."""
        usable = [array[rows] for array, rows in zip(arrays, self._usable, strict=True)]
        return np.concatenate(usable)[self._order]

    def span(self, analysis: int, end: int | None = None) -> slice:
        """The entries of one analysis, or of all from it up to ``end``."""
        return slice(self._starts[analysis], self._starts[analysis + 1 if end is None else end])

    def stencils(self, analysis: int) -> Iterator[tuple[Hashable, Stencil]]:
        """Each variable, with the stencil of its part of one analysis."""
        entries = self._order[self.span(analysis)]
        cuts = np.searchsorted(entries, self._offsets)
        for i, observed in enumerate(self.table):
            rows = self._usable[i][entries[cuts[i] : cuts[i + 1]] - self._offsets[i]]
            yield observed.name, observed.stencil.rows(rows)

    def network(self, analysis: int) -> Network | None:
        """The network of one analysis: the same object for as long as it does not change."""
        if self._space is None:
            return None
        points, last = self._points[self.span(analysis)], self._network
        if last is None or last.points.tobytes() != points.tobytes():
            self._network = last = Network(points, self._space.metric)  # type: ignore[assignment]
        return last

    def diagnostics(
        self,
        start: int,
        inflation: np.ndarray,
        innovation: np.ndarray,
        variance: np.ndarray,
        residual: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """The report of as many analyses from ``start`` on as there are values of ``inflation``.

        The other arrays have one entry per observation of those. ``residual`` is the observation
        minus the analysis mean. An average over no observations is NaN.
        """
        count = inflation.size
        span, used = self.span(start, start + count), ~np.isnan(innovation)
        slots, error = self._slots[span][used] - start, self.error[span][used] ** 2
        d, variance, n = innovation[used], variance[used], np.bincount(slots, minlength=count)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.bincount(slots, values, count) / np.where(n > 0, n, np.nan)

        surprise = d**2 / (variance + error)
        likelihood = -(surprise + np.log(2 * np.pi * (variance + error))) / 2
        values = {
            "obs_used": n,
            "obs_rejected": self._offered[start : start + count] - n,  # type: ignore[index]
            "innovation_mean": mean(d),
            "innovation_rms": np.sqrt(mean(d**2)),
            "chi_squared": mean(surprise),
            "spread_ratio": np.sqrt(mean(variance / error)),
            "log_likelihood": np.bincount(slots, likelihood, count).astype(float),
            "inflation": inflation,
        }
        if residual is not None:
            values["error_ratio"] = mean(d * residual[used] / error)
        return values


def check_health(diagnostics: dict[str, np.ndarray]) -> None:
    """Warn of a run in which the observations could change nothing, or make no sense."""
    if not diagnostics["obs_used"].any():
        warn(
            f"No observation was used, and {diagnostics['obs_rejected'].sum()} were left out. "
            "See why with ds.da.departures(obs)."
        )
    elif np.nanmax(diagnostics["spread_ratio"]) < 1e-12:
        warn(
            "The prior has no spread at the observations, so they change nothing. "
            "Make the members differ, for example with ds.da.perturb(members, std)."
        )
    elif (misfit := np.nanmedian(diagnostics["chi_squared"]) ** 0.5) > _ABSURD:
        warn(
            f"The observations differ from the prior by {misfit:.3g} times what spread and error "
            "explain. Check units and fill values with ds.da.departures(obs)."
        )


def as_coordinates(diagnostics: dict[str, np.ndarray], dim: Hashable | None) -> dict:
    """``diagnostics`` as coordinates along ``dim``, or as scalars."""
    return {
        name: (
            () if dim is None else (dim,),
            values[0] if dim is None else values,
            {"long_name": DIAGNOSTICS[name]},
        )
        for name, values in diagnostics.items()
    }
