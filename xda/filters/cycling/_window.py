"""The forecast to an analysis, and the ensemble at its observations, which may span time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, like, namespace, take
from xda.backend._blocks import Deferred
from xda.filters.cycling._forecast import Forecast
from xda.filters.cycling._problem import CyclingProblem

#: From an ensemble, those that are compared with observations. The update acts on the first.
Compared = Callable[[Array], list[Array]]


class Prior(NamedTuple):
    """The ensemble ``x`` that an analysis corrects, which stands at the time of ``analysis``.

    ``uninflated`` is the same before inflation, and ``forecast`` before noise too. ``predicted`` is
    what the analysis step compares with the observations.
    """

    x: Array
    uninflated: Array
    forecast: Array
    predicted: Deferred[Array]
    analysis: int


class Window:
    """Runs the forecast through the assimilation window, and observes it on the way.

    An observation at its own time (FGAT), or a mean over time, is a weighted sum over the moments
    at which the forecast stops. Each moment's term is added as the forecast passes it.

    Attributes
    ----------
    pending : array (rows, entries) or None
        The sums so far of the observations that have begun, and belong to later analyses. Each
        analysis on the way corrects them, as a smoother does past states.
    """

    def __init__(self, problem: CyclingProblem, forecast: Forecast) -> None:
        self._problem, self._forecast, observations = problem, forecast, problem.observations
        self.pending: Array | None = None
        self._early = self._opens = np.empty(0, int)
        if observations.timing is not None:
            timing = observations.timing.sorted_indices()
            self._weights, self._last = timing.tocsc(), timing.indices[timing.indptr[1:] - 1]
            opens = np.searchsorted(
                problem.schedule.moments, timing.indices[timing.indptr[:-1]], "right"
            )
            self._early = np.flatnonzero(opens < observations.slot)
            self._opens = opens[self._early]

    @property
    def spans_analyses(self) -> bool:
        """Whether any observation is ever pending."""
        return self._early.size > 0

    def waiting(self, analysis: int) -> np.ndarray:
        """The entries that are pending at ``analysis``."""
        if not self._early.size:
            return self._early
        later = self._problem.observations.slot[self._early] > analysis
        return self._early[later & (self._opens <= analysis)]

    def advance(self, x: Array, analysis: int) -> Array:
        """``x`` of the analysis before, at the time of ``analysis``, with nothing observed."""
        moments = self._problem.schedule.moments
        for moment in range(moments[analysis - 1] + 1 if analysis else 0, moments[analysis] + 1):
            x = self._forecast.advance(x, moment)
        return x

    def prior(
        self,
        x: Array,
        analysis: int,
        compared: Compared | None = None,
        perturbed: Callable[[Array], Array] | None = None,
    ) -> Prior:
        """The forecast of ``x`` to ``analysis``, and its values at the observations.

        ``perturbed`` acts on the forecast at the time of the analysis. By default nothing does,
        and only the forecast itself is ``compared``.
        """
        compared, perturbed = compared or _alone, perturbed or _unchanged
        problem, forecast = self._problem, self._forecast
        span = problem.observations.span(analysis)
        if problem.observations.timing is None:
            seen = compared(x := perturbed(plain := forecast.advance(x, analysis)))
            return Prior(seen[0], x, plain, problem.sample(seen, analysis, span), analysis)
        moments = problem.schedule.moments
        entries = np.append(np.r_[span], self.waiting(analysis))
        sums = self.pending
        if sums is not None:
            sums = _padded(sums, self.waiting(analysis - 1), entries)
        add = partial(self._added, entries, compared)
        if analysis:
            sums = add(sums, x, moments[analysis - 1], slice(span.start, None))
        for moment in range(moments[analysis - 1] + 1 if analysis else 0, moments[analysis]):
            x, sums = self._advanced(x, sums, moment)
            sums = add(sums, x, moment, slice(span.start, None))
        plain, sums = self._advanced(x, sums, moments[analysis])
        sums = add(sums, x := perturbed(plain), moments[analysis], span)
        # Observations after the analysis need a look ahead, which the next cycle does again.
        checkpoint, ahead, known = forecast.checkpoint(), x, len(forecast.failures.replacements)
        for moment in range(moments[analysis] + 1, self._last[span].max(initial=0) + 1):
            ahead, sums = self._advanced(ahead, sums, moment)
            sums = add(sums, ahead, moment, span)
        forecast.rewind(checkpoint)
        for replacement in forecast.failures.replacements[known:]:  # the sums are now the new ones'
            x, plain = replacement.blended(x), replacement.blended(plain)
            forecast.replace_hidden(replacement)
        seen, count = compared(x), span.stop - span.start
        if sums is None:
            return Prior(seen[0], x, plain, problem.sample(seen, moments[analysis], span), analysis)
        self.pending = sums[:, count:] if entries.size > count else None
        return Prior(seen[0], x, plain, sums[:, :count], analysis)

    def _advanced(self, x: Array, sums: Array | None, moment: int) -> tuple[Array, Array | None]:
        """``x`` at ``moment``, and ``sums`` with the rows of failed members replaced."""
        replacements, options = self._forecast.failures.replacements, self._problem.options
        known, x = len(replacements), self._forecast.advance(x, moment)
        for replacement in replacements[known:]:
            if sums is not None:  # their last rows may be the members again, before inflation
                again = options.inflates_first and options.update.screens
                sums = replacement.blended(sums, 0, *[sums.shape[0] - x.shape[0]] * again)
        return x, sums

    def _added(
        self,
        entries: np.ndarray,
        compared: Compared,
        sums: Array | None,
        x: Array,
        moment: int,
        among: slice,
    ) -> Array | None:
        """``sums`` over ``entries``, with the terms that ``x`` gives those ``among`` them."""
        column = slice(*self._weights.indptr[moment : moment + 2])
        own, weights = self._weights.indices[column], self._weights.data[column]
        wanted = (own >= among.start) & (own < (np.inf if among.stop is None else among.stop))
        if not wanted.any():
            return sums
        values = self._forecast.engine.fetch(self._problem.sample(compared(x), moment, own[wanted]))
        terms = _padded(values * like(weights[wanted], values), own[wanted], entries)
        return terms if sums is None else sums + terms


def _alone(x: Array) -> list[Array]:
    return [x]


def _unchanged(x: Array) -> Array:
    return x


def _padded(values: Array, own: np.ndarray, entries: np.ndarray) -> Array:
    """``values``, a column for each of ``own``, with one for each of the increasing ``entries``."""
    source, xp = np.full(entries.size, own.size), namespace(values)
    source[np.searchsorted(entries, own)] = np.arange(own.size)
    return take(xp.concat([values, xp.zeros_like(values[:, :1])], axis=1), source)
