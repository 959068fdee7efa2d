"""Members whose forecast fails, and with ``failed="replace"`` those that take their place."""

from __future__ import annotations

import math
import traceback
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xda._checks import listed
from xda._warnings import FilterWarning, warn
from xda.backend._arrays import Array, is_lazy, namespace, take
from xda.models._base import SEEDS, Model, Run

#: In a run's memory, on the way back from the workers: what each member raised, as text.
RAISED = "_raised"

# The part of the way from its donor to another member at which a replacement lies. It is a
# judgement: near enough for the donor's hidden state to fit, and far enough to be no duplicate.
_STEP_ASIDE = 0.25
_MOST_WARNINGS = 5  # in one call; the diagnostics count the rest


class ModelFailure(ValueError, FloatingPointError):
    """A forecast that blew up, which a search over settings must tell from a user's mistake."""

    moment = 0  # that the forecast was on its way to


def integrated_apart(steps: int, model: Model, x: Array, run: Run) -> Array:
    """The states ``steps`` steps after ``x``, with NaN for each member for which the model raises.

    If it raises for several members together, they are run again one by one.
    """
    start, count = replace(run, memory=dict(run.memory)), x.shape[0]
    try:
        x, raised = model._integrate(x, run, steps), ""
    except Exception:
        if not model._separable:
            raise
        run.memory, run.elapsed = start.memory, start.elapsed + steps
        x, raised = x * math.nan if count == 1 else x, traceback.format_exc()
    if not raised or count == 1:
        run.memory[RAISED] = np.full(count, raised, object)
        return x
    runs = [_of_member(start, i, count) for i in range(count)]
    rows = [integrated_apart(steps, model, x[i : i + 1, :], own) for i, own in enumerate(runs)]
    for name, first in runs[0].memory.items():
        run.memory[name] = namespace(first).concat([own.memory[name] for own in runs])
    return namespace(x).concat(rows)


def _of_member(run: Run, i: int, count: int) -> Run:
    """The part of ``run`` that belongs to the member with the index ``i``, out of ``count``."""
    row, source = slice(i, i + 1), run.source
    if source is not None and source.sizes.get(run.member) == count:
        source = source.isel({run.member: row})
    return replace(
        run,
        memory={name: array[row, ...] for name, array in run.memory.items()},
        parameters={n: v[row] if getattr(v, "ndim", 0) else v for n, v in run.parameters.items()},
        source=source,
        first_row=run.first_row + i,
    )


class Replacement(NamedTuple):
    """Puts ``x[donor] + (x[other] - x[donor]) / 4`` in the place of each failed member.

    Such a blend of two sound members keeps their bounds and linear balances. Both attributes are
    indices ``(members,)``, in which a sound member has its own.
    """

    donor: np.ndarray
    other: np.ndarray

    @classmethod
    def of(cls, failed: np.ndarray, rng: np.random.Generator) -> Replacement:
        """That of the members that are marked ``failed``, each with a donor of its own."""
        sound, count = rng.permutation(np.flatnonzero(~failed)), np.count_nonzero(failed)
        donor, other = np.arange(failed.size), np.arange(failed.size)
        donor[failed], other[failed] = sound[:count], np.roll(sound, -1)[:count]
        return cls(donor, other)

    @property
    def failed(self) -> np.ndarray:
        """Which members are replaced."""
        return self.donor != np.arange(self.donor.size)

    def copied(self, x: Array) -> Array:
        """``x (members, ...)`` with the donors themselves."""
        return _rows(x, self.donor)

    def blended(self, x: Array, *starts: int) -> Array:
        """``x (rows, ...)`` with the blends. The members are its first rows, or at ``starts``."""
        donor, other = np.arange(x.shape[0]), np.arange(x.shape[0])
        for start in starts or (0,):
            own = slice(start, start + self.donor.size)
            donor[own], other[own] = start + self.donor, start + self.other
        base = _rows(x, donor)
        return base + _STEP_ASIDE * (_rows(x, other) - base)

    def remembered(self, run: Run) -> dict[str, Array]:
        """The model's memory with that of the donors, but with new streams of random forcing."""
        memory = {
            name: self.copied(array) if array.shape[:1] == self.donor.shape else array
            for name, array in run.memory.items()
        }
        if SEEDS in memory:
            seeds = run.rng.integers(2**52, size=self.donor.size)
            memory[SEEDS] = np.where(self.failed, seeds, memory[SEEDS])
        return memory


def _rows(x: Array, index: np.ndarray) -> Array:
    return take(x, index, 0).rechunk(x.chunks) if is_lazy(x) else take(x, index, 0)


class FailureLog:
    """Decides what becomes of members with these ``labels`` when they fail, and says so.

    Attributes
    ----------
    replacements : list
        Those of the present cycle. Whoever holds rows of the members applies them too.
    """

    def __init__(self, labels: np.ndarray, stops: np.ndarray, replaces: bool) -> None:
        self._labels, self._stops, self.replaces, self._warnings = labels, stops, replaces, 0
        self.replacements: list[Replacement] = []

    @property
    def replaced(self) -> np.ndarray:
        """Which members were replaced in the present cycle."""
        return np.any([np.zeros(self._labels.size), *(r.failed for r in self.replacements)], axis=0)

    def replacement(
        self, failed: np.ndarray, raised: str, moment: int, rng: np.random.Generator
    ) -> Replacement:
        """That of the members that ``failed`` on the way to ``moment``, if the run can go on.

        ``raised`` is the traceback of the first, if the model raised.
        """
        lost, count = np.count_nonzero(failed | self.replaced), failed.size
        if not self.replaces or lost > count / 2 or count - lost < 2:
            raise self.error(failed, moment, raised)
        self.replacements.append(Replacement.of(failed, rng))
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            last = " No more such warnings follow." * (self._warnings == _MOST_WARNINGS)
            warn(
                f"{self._told(failed, moment, raised)} A blend of two others takes its place, and "
                f"the diagnostic 'members_replaced' counts it.{last}",
                FilterWarning,
            )
        return self.replacements[-1]

    def error(self, failed: np.ndarray, moment: int, raised: str = "") -> ModelFailure:
        """The error that ends a run in which the members ``failed``."""
        text = self._told(failed, moment, raised)
        if self.replaces:
            text += " Too few sound members are left to replace them."
        if not raised:
            text += (
                " Shorten its step, or keep the state in its range with bounds= or less inflation."
            )
        if not self.replaces and 2 * np.count_nonzero(failed) <= failed.size > 2:
            text += " Or go on past it with failed='replace'."
        error = ModelFailure(text)
        error.moment = moment
        if raised:
            error.add_note(raised)
        return error

    def _told(self, failed: np.ndarray, moment: int, raised: str) -> str:
        how = (
            f"raised {raised.strip().splitlines()[-1]!r}"
            if raised
            else "returned NaN or overflowed"
        )
        return (
            f"The model {how} for member {listed(self._labels[failed])} on its way to time "
            f"{self._stops[moment]}."
        )
