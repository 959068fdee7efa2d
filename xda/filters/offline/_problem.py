"""Analyses without a model: one, an independent one for each time, or a joint one of all times."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._progress import bar
from xda._warnings import AssumptionWarning, XdaWarning, warn
from xda.backend._arrays import Array, is_lazy, namespace, take, to_host
from xda.backend._blocks import Deferred, later
from xda.filters._diagnostics import Report
from xda.filters._guards import check_reach, sign_checked
from xda.filters._inflation import Inflator
from xda.filters._iterations import ONE_PASS, Iteration
from xda.filters._noise import AdditiveNoise
from xda.filters._obs_space import FilterState
from xda.filters._observing import stacked
from xda.filters._options import Options
from xda.filters._setup import Setup
from xda.filters._step import AnalysisStep, EnsembleStep
from xda.obs._operator import Entries, Observations, Timeline
from xda.obs._sampling import FieldSampler, Members, finite_counts
from xda.state._directions import with_members_together
from xda.state._fields import Fields

#: Each variable's analysis at each of its times, and what each step reported.
Analyses: TypeAlias = tuple[dict[Hashable, list[Array]], list[Deferred[tuple[Report, FilterState]]]]
#: The observations that one analysis uses, as entries, and the prior at those.
Prediction: TypeAlias = tuple[np.ndarray, Deferred[Any]]


@dataclass(frozen=True)
class OfflineProblem:
    """An ensemble and its observations, ready for the analysis step.

    Attributes
    ----------
    uninflated, prior : Fields
        The ensemble with its noise; and with its inflation too, if that comes first.
    compared : list of Fields
        What is read at the observations: :meth:`Setup.compared`, through any operator.
    """

    setup: Setup
    uninflated: Fields
    prior: Fields
    observations: Observations
    compared: list[Fields]

    @classmethod
    def of(
        cls,
        state: Fields,
        obs: xr.Dataset,
        options: Options,
        timeline: Callable[[Fields], Timeline],
        rng: np.random.Generator,
    ) -> OfflineProblem:
        """Check the inputs against each other. ``timeline`` is given what the operator returns."""
        names = options.analysed(state.names)
        if options.iterations > 1:  # the passes must move all that is observed, kept or not
            names = state.names
        elif options.update.rotate and len(names) < len(state.names):
            warn(
                "rotate=True mixes the members of the analysed variables only, so they no longer "
                "match those that variables= leaves out. A single analysis needs no rotation.",
                XdaWarning,
            )
        setup = Setup.of(state, obs, options, names)
        noise = AdditiveNoise.of(options.noise, state, names)
        uninflated = noise.added(with_members_together(state), rng)
        prior = uninflated.mapped(_inflators(setup)) if options.inflates_first else uninflated
        static = setup.static.around(prior) if setup.static else None
        ensembles = setup.compared(prior, static, uninflated)
        compared = [setup.as_observed(ensemble) for ensemble in ensembles]
        observations = setup.observations(obs, compared[0], timeline(compared[0]))
        if not options.estimates_radius:
            check_reach(observations, map(setup.places, names))
        return cls(setup, uninflated, prior, observations, compared)

    def sample(self, moment: int, entries: Entries) -> Deferred[Array]:
        """The ``compared`` ensembles at one time, at ``entries``, one above the other."""
        return stacked([FieldSampler(e, self.observations)(moment, entries) for e in self.compared])

    def predictions(self) -> Iterator[Prediction]:
        """Those of each analysis. A mean over time is read once, though it serves several."""
        observations, known = self.observations, dict[int, Deferred[Array]]()
        for slot in range(observations.count):
            shared = observations.shared_entries(slot)
            owners = np.unique(observations.slot[shared]).tolist()
            known = {
                i: known[i] if i in known else observations.predict(i, self.sample)
                for i in {slot, *owners}
            }
            predicted = known[slot]
            if owners:
                own = [shared[observations.slot[shared] == i] for i in owners]
                picks = [e - observations.span(i).start for e, i in zip(own, owners, strict=True)]
                predicted = later(partial(_side_by_side, picks), predicted, *map(known.get, owners))
            yield np.append(np.r_[observations.span(slot)], shared), predicted

    def pieces(self, slot: int) -> list[tuple[Hashable, int]]:
        """The variables, each with the index of a time, that one analysis changes."""
        prior, names, alone = self.prior, self.setup.names, self.observations.count == 1
        length = {n: prior.ds[n].sizes.get(prior.time, 1) for n in names}
        return [(n, m) for n in names for m in (range(length[n]) if alone else [slot])]

    def step(self, slot: int) -> EnsembleStep:
        """The step of one analysis, with a target for each of its ``pieces``."""
        setup, grid, pieces = self.setup, self.prior.grid, self.pieces(slot)
        places, points, targets = [setup.places(*piece) for piece in pieces], {}, []
        if setup.options.update.adapts:
            points = {
                n: own.points if own else None for (n, _), own in zip(pieces, places, strict=True)
            }
        obs_step = setup.obs_step(self.observations, points)
        for (name, _), own in zip(pieces, places, strict=True):
            target, shape = setup.target(name, self.observations, own), grid[name].shape
            if obs_step.adaptive is not None:
                sites = own.site_shape if own and obs_step.adaptive.local else (1,) * len(shape)
                index = obs_step.adaptive.sites(name, np.arange(math.prod(sites))).reshape(sites)
                target = replace(target, factor_index=index, shape=shape)
            targets.append(target)
        return EnsembleStep(obs_step, targets)

    def arrays(self, slot: int, inflated: bool = True) -> list[Array]:
        """The priors of one analysis, in which no member has failed as far as can be seen now."""
        prior, arrays = self.prior if inflated else self.uninflated, []
        for name, moment in self.pieces(slot):
            arrays.append(prior.array(name, moment))
            try:
                if not is_lazy(arrays[-1]):
                    Members(name, prior.members).check(finite_counts(arrays[-1]))
            except ValueError as error:
                if prior.time not in prior.ds[name].dims:
                    raise
                when = prior.ds[prior.time].values[moment]
                raise ValueError(f"At {prior.time}={when}: {error}") from None
        return arrays

    def steps(self) -> Iterator[EnsembleStep]:
        """The step of each analysis: the same one, unless the levels move."""
        space, step = self.setup.space, self.step(0)
        for slot in range(self.observations.count):
            yield self.step(slot) if slot and space is not None and space.moving else step

    def analysed(
        self,
        steps: Iterable[AnalysisStep],
        predictions: Iterable[Prediction],
        state_at: Callable[[int], FilterState],
        progress: bool | None,
        label: str = "enkf",
        iteration: Iteration = ONE_PASS,
    ) -> Analyses:
        """Run each analysis: its one of ``steps`` on its one of ``predictions``.

        ``state_at`` gives the filter's state for the analysis with an index. ``label`` is that of
        the progress bar.
        """
        setup, observations, count = self.setup, self.observations, self.observations.count
        results: dict[Hashable, list[Array]] = {name: [] for name in setup.names}
        non_negative, static, outcomes = setup.non_negative, setup.static, []
        slots = bar(range(count), label, progress if count > 1 else False)
        predictions = iter(predictions)
        for slot, step in zip(slots, steps, strict=True):
            pieces, left_out = self.pieces(slot), iteration.left_out
            priors = self.arrays(slot)  # first, since it names the time at which a member failed
            entries, predicted = next(predictions)
            if not entries.size and self.prior is not self.uninflated:
                priors = self.arrays(slot, inflated=False)  # only observations call for it
            arrays, outcome = step(
                priors,
                predicted,
                observations.batch(entries),
                state_at(slot),
                statics=[static and static.anomalies.get(name) for name, _ in pieces],
                iteration=iteration._replace(
                    left_out=None if left_out is None else left_out[entries]
                ),
            )
            for (name, moment), x in zip(pieces, arrays, strict=True):
                if name in non_negative:
                    x = sign_checked(name, x, setup.state.array(name, moment))
                results[name].append(x)
            own = observations.span(slot)
            outcomes.append(later(partial(_own_part, own.stop - own.start), outcome))
        return results, outcomes

    def warn_of_split_constants(self) -> None:
        """Warn of variables without time that independent analyses would make vary in time."""
        prior = self.prior
        constants = [name for name in self.setup.names if prior.time not in prior.ds[name].dims]
        if self.observations.count > 1 and (
            split := [n for n in constants if _varies(prior.array(n, 0))]
        ):
            warn(
                f"{listed(split)} has no time, and gets a separate analysis for each of the "
                "prior's times. For one value from all observations, use ds.da.enks(obs); or "
                "leave it out with variables=.",
                AssumptionWarning,
            )


def _varies(x: Array) -> bool:
    return is_lazy(x) or bool(to_host(namespace(x).any(namespace(x).abs(x - x[0, ...]) > 0)))


def _side_by_side(picks: list[np.ndarray], own: Array, *others: Array) -> Array:
    return namespace(own).concat([own, *map(take, others, picks)], axis=1)


def _inflators(setup: Setup) -> dict[Hashable, Inflator]:
    """For :meth:`Fields.mapped`, which lays the dimensions out in the order of their names."""
    state, inflators = setup.state, {}
    for name, factor in setup.factors.items():
        if name not in setup.names and (factor == 1).all():
            continue
        dims = sorted((d for d in state.ds[name].dims if d != state.member), key=str)
        values = factor.set_dims({d: factor.sizes.get(d, 1) for d in dims}).values
        limits = None if setup.options.operator is None else setup.limits.get(name)
        inflators[name] = Inflator(values, setup.transforms.get(name), limits)
    return inflators


def _own_part(count: int, outcome: tuple[Report, FilterState]) -> tuple[Report, FilterState]:
    """``outcome`` without the means that belong to other analyses, so that each counts once."""
    return outcome[0].head(count), outcome[1]
