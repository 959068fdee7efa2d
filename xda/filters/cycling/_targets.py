"""The arrays of a cycling run as the targets that the analysis step corrects."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, is_lazy, namespace, take
from xda.filters._inflation import Inflator
from xda.filters._target import Target
from xda.filters._transforms import Logit, Ranks
from xda.filters.cycling._problem import CyclingProblem
from xda.state._space import Places

#: Not analysed, but still mixed with the rest of its member by a rotation.
UNTOUCHED = Target(updated=False, inflates=False)


class ColumnGroups:
    """The columns of an ensemble in groups that are treated alike. Usually there is one."""

    def __init__(self, groups: list[np.ndarray]) -> None:
        self.groups, self._back = groups, np.argsort(np.concatenate(groups))

    def split(self, x: Array) -> list[Array]:
        """An array for each group."""
        return [x] if len(self.groups) == 1 else [take(x, group) for group in self.groups]

    def merged(self, parts: list[Array], before: Array) -> Array:
        """The inverse of :meth:`split`, in the chunks that the ensemble had ``before``."""
        xp = namespace(parts[0])
        x = parts[0] if len(parts) == 1 else take(xp.concat(parts, axis=1), self._back)
        return x.rechunk(before.chunks) if is_lazy(x) else x

    def repeated(self, times: int) -> ColumnGroups:
        """Those of so many ensembles side by side."""
        starts = self._back.size * np.arange(times)[:, None]
        return ColumnGroups([(starts + group).ravel() for group in self.groups])


class VectorTargets:
    """The targets of :class:`Setup`, which are by variable, for the columns of a state vector.

    Attributes
    ----------
    columns : ColumnGroups
        Variables whose targets differ only in their bounds are one group, and one target.
    obs_step : ObsSpaceStep
        The half of the step in observation space.
    inflation_sites : numpy.ndarray or None
        The site of each column in the estimate of an adaptive inflation.
    static : array (static members, size) or None
        The anomalies of the static ensemble, on the device of ``example``.
    """

    def __init__(self, problem: CyclingProblem, example: Array) -> None:
        self._problem, setup, vector = problem, problem.setup, problem.vector
        own = {
            name: replace(setup.target(name, problem.observations), name=None, limits=None)
            for name in setup.names
        }
        distinct = list(dict.fromkeys([*own.values(), UNTOUCHED]))
        numbers = {name: distinct.index(target) for name, target in own.items()}
        kind = vector.per_column(numbers, len(distinct) - 1).astype(int)  # land is not analysed
        present = np.unique(kind).tolist()
        self._targets = [distinct[i] for i in present]
        self.columns = ColumnGroups([np.flatnonzero(kind == i) for i in present])
        self._limits = vector.per_column(setup.limits, (-math.inf, math.inf)).T
        points, sites = _sites(problem) if setup.options.update.adapts else ({}, {})
        self.obs_step, self.inflation_sites = setup.obs_step(problem.observations, points), None
        if (adaptive := self.obs_step.adaptive) is not None:
            self.inflation_sites = np.concatenate([adaptive.sites(*pair) for pair in sites.items()])
        self._inflators = self._first_inflators() if setup.options.inflates_first else []
        self.static: Array | None = None
        if (static := setup.static) is not None:
            grid, anomalies = problem.first.grid, static.anomalies | static.others
            fields = {n: xr.Variable(["_row", *grid[n].dims], x) for n, x in anomalies.items()}
            self.static = problem.packed(fields, static.count, 0.0, example)

    def _limits_of(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if not self._problem.setup.limits:
            return None
        return self._limits[0, columns], self._limits[1, columns]

    def _first_inflators(self) -> list[Inflator]:
        problem, options = self._problem, self._problem.options
        factor = problem.packed(problem.setup.factors, 1, 1.0)[0]
        # The user's code runs on this prior: the operator, or the model when it iterates.
        clips = options.operator is not None or options.iterations > 1
        return [
            Inflator(factor[group], target.transform, self._limits_of(group) if clips else None)
            for target, group in zip(self._targets, self.columns.groups, strict=True)
        ]

    def inflated(self, x: Array) -> Array:
        """``x`` with its fixed inflation, if that comes before it is observed."""
        if not self._inflators:
            return x
        pairs = zip(self._inflators, self.columns.split(x), strict=True)
        return self.columns.merged([inflate(part) for inflate, part in pairs], x)

    def priors(self, inflated: Array, uninflated: Array) -> list[Array]:
        """The array of each target of the state. What is not analysed is not inflated either."""
        parts = self.columns.split(inflated)
        if inflated is not uninflated and UNTOUCHED in self._targets:
            parts[-1] = take(uninflated, self.columns.groups[-1])
        return parts

    def of_state(self, places: Places | None, lag: int = 0) -> list[Target]:
        """A target for each group of the present ensemble, or of ``lag`` past ones side by side."""
        targets = []
        for target, group in zip(self._targets, self.columns.groups, strict=True):
            if target.updated:
                columns = np.tile(group, max(lag, 1))
                own = places and Places(places.points, places.sites[columns])
                target = replace(target, places=own, limits=self._limits_of(columns))
                if lag:
                    target = replace(target, inflates=False, relaxation=0.0)
                elif self.inflation_sites is not None:
                    target = replace(target, factor_index=group, shape=group.shape)
            targets.append(target)
        return targets

    def of_sums(self, entries: np.ndarray) -> tuple[list[Target], ColumnGroups]:
        """The targets of the pending sums of ``entries``: each is treated as its variable is."""
        problem, observations, targets = self._problem, self._problem.observations, []
        variables = np.unique(observations.variable[entries]).tolist()
        groups = [np.flatnonzero(observations.variable[entries] == i) for i in variables]
        for i, group in zip(variables, groups, strict=True):
            name, places = observations.quantities[i], None
            if problem.places is not None:
                places = Places(observations.points[entries[group]], np.arange(group.size))
            own, in_state = (
                problem.setup.target(name, observations),
                name in problem.vector.layout.names,
            )
            transform = own.transform
            if isinstance(transform, Logit):  # a part of a sum has other bounds
                transform = Ranks(name, (-math.inf, math.inf))
            observed_by = own.observed_by if in_state else None
            updated = name in problem.setup.names or not in_state
            targets.append(
                Target(places, f"sums of {name}", observed_by, transform, updated, inflates=False)
            )
        return targets, ColumnGroups(groups)

    def of_memory(self, name: str, array: Array, places: Places | None) -> Target:
        """The target of one entry of the model's memory."""
        problem, role = self._problem, self._problem.model._roles[name]
        if role == "mixed":
            return UNTOUCHED
        own = None
        if role == "state" and places is not None:
            size = problem.vector.modelled.size
            copies = math.prod(array.shape[1:]) // size
            own = Places(places.points, places.sites[:size]).repeated(copies)
        return Target(own, relaxation=problem.options.update.relaxation)


def _sites(
    problem: CyclingProblem,
) -> tuple[dict[Hashable, np.ndarray | None], dict[Hashable, np.ndarray]]:
    """By variable: the table of its sites, if it has places, and the row in it of each column."""
    places, points, rows = problem.places, dict[Hashable, np.ndarray | None](), {}
    for name, part in problem.vector.layout.slices.items():
        points[name], rows[name] = None, np.zeros(part.stop - part.start, int)
        if places is not None:
            used, rows[name] = np.unique(places.sites[part], return_inverse=True)
            points[name] = places.points[used]
    return points, rows
