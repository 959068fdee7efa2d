"""The one measure of held-out forecasts: their squared error, and whether they have blown up.

It serves ``model.validation`` and the searches for a ridge alike. Those differ only in where
their forecasts start, and in how they sum the errors over the leads.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, like, namespace, take, to_host
from xda.state._layout import Layout

# Both are judgements. A blow-up grows without bound, so the first only has to lie beyond any true
# extreme. The second, an error of 5 standard deviations, keeps one forecast from deciding a mean.
_BLOW_UP = 3.0  # widths of the record's range, by which a forecast must leave it
_LARGEST_SQUARE = 25.0


class LeadScore(NamedTuple):
    """At one ``lead``, the squared error of each forecast, and whether it has blown up by then."""

    lead: int
    squares: np.ndarray
    blown_up: np.ndarray


@dataclass(frozen=True)
class Scorer:
    """Scores forecasts of a record against the record itself.

    Attributes
    ----------
    layout : Layout
        Says which entries of a state belong to one variable.
    lower, upper, variance : (size,) arrays
        The range of each entry in the record, and its variance in time.
    cells : (cells,) array of int
        The entries on which errors are measured. Their variance must be positive.
    """

    layout: Layout
    lower: np.ndarray
    upper: np.ndarray
    variance: np.ndarray
    cells: np.ndarray

    def follow(
        self, steps: Iterator[Array], leads: Iterable[int], truth: Callable[[int], np.ndarray]
    ) -> Iterator[LeadScore]:
        """Score forecasts at each lead. They go no further than the caller asks.

        Parameters
        ----------
        steps : iterator of (starts, size) arrays
            The forecasts after 1, 2, ... steps.
        leads : iterable of int
            The increasing numbers of steps at which to score them.
        truth : callable
            Gives the record ``(starts, cells)`` at a lead, with NaN where it is unknown.
        """
        blown_up: np.ndarray | bool = False
        for lead, x in at_leads(steps, leads):
            blown_up = self.blown_up(x) | blown_up
            forecasts = to_host(take(x, self.cells, axis=1))
            yield LeadScore(lead, self.squared_errors(forecasts, truth(lead)), blown_up)

    def squared_errors(self, forecasts: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """``mean((forecast - truth)**2 / variance)`` over the known cells, up to a cap.

        From ``forecasts (..., starts, cells)`` and ``truth (starts, cells)``, as ``(..., starts)``.
        Climatology scores about 1. A forecast of NaN gets the cap, and one with no truth NaN.
        """
        known = ~np.isnan(truth)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = (forecasts - truth) ** 2 / self.variance[self.cells]
            mean = np.where(known, squares, 0.0).sum(axis=-1) / np.maximum(known.sum(axis=1), 1)
        return np.where(known.any(axis=1), np.fmin(mean, _LARGEST_SQUARE), np.nan)

    def blown_up(self, x: Array, widths: float = _BLOW_UP) -> np.ndarray:
        """Which states ``x (starts, size)`` have NaN, or leave the range by so many ``widths``.

        The width is that of a variable's widest cell, since a quiet cell may see a first storm.
        """
        margin = np.empty(self.lower.size)
        for part in self.layout.slices.values():
            margin[part] = widths * np.max(self.upper[part] - self.lower[part]) or np.inf
        inside = (x >= like(self.lower - margin, x)) & (x <= like(self.upper + margin, x))
        return ~to_host(namespace(x).all(inside, axis=1))


def at_leads(steps: Iterator[Array], leads: Iterable[int]) -> Iterator[tuple[int, Array]]:
    """Each of the increasing ``leads`` with its item of ``steps``, whose first has lead 1."""
    for before, lead in itertools.pairwise([0, *leads]):
        with np.errstate(over="ignore", invalid="ignore"):  # a blow-up is scored, not warned of
            x = next(itertools.islice(steps, lead - before - 1, None))
        yield lead, x
