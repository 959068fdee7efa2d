"""One analysis, an independent one for each time, or a joint one of all times."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._progress import bar
from xda._warnings import warn
from xda.backend._arrays import Array, is_lazy, namespace, take, to_host
from xda.backend._blocks import Deferred, later
from xda.filters._adaptive import Adaptive
from xda.filters._correction import Target
from xda.filters._guards import check_reach, sign_checked, watched_names
from xda.filters._inflation import with_noise
from xda.filters._options import Options
from xda.filters._report import Outcome
from xda.filters._static import StaticEnsemble
from xda.filters._step import AnalysisStep, Part, transforms_of, weigher_of
from xda.filters._transforms import Transform
from xda.filters._treatment import Treatment
from xda.filters._views import Inflator, as_observed, factors_of, mean_factor, stacked
from xda.filters._weighing import Carried, Weigher
from xda.obs._operator import Entries, Observations, Timeline
from xda.obs._sampling import FieldSampler, Members, finite_counts
from xda.state._fields import Fields
from xda.state._space import Space


@dataclass(frozen=True)
class Offline:
    """An ensemble and its observations, ready for the analysis step.

    Attributes
    ----------
    raw, prior : Fields
        As it was given; and with its noise, and its inflation if that comes first.
    names : list
        The variables that are analysed.
    views : list of Fields
        What is compared with the observations, in the order in which a weigher takes it.
    """

    raw: Fields
    prior: Fields
    names: list[Hashable]
    options: Options
    space: Space | None
    observations: Observations
    views: list[Fields]
    static: StaticEnsemble | None
    transforms: dict[Hashable, Transform]
    weigher: Weigher

    @classmethod
    def of(
        cls,
        prior: Fields,
        obs: xr.Dataset,
        options: Options,
        timeline: Callable[[Fields], Timeline],
        rng: np.random.Generator,
    ) -> Offline:
        """Check the inputs against each other. ``timeline`` is given what the operator returns."""
        names, space = options.analysed(prior.names), options.space(prior.grid, obs)
        if options.iterations > 1:  # the passes must move all that is observed, kept or not
            names = prior.names
        elif options.rules.rotate and len(names) < len(prior.names):
            warn(
                "rotate=True mixes the members of the analysed variables only, so they no longer "
                "match those that variables= leaves out. A single analysis needs no rotation."
            )
        given, noises = prior, sorted(options.noises(names).items(), key=str)
        prior = raw = prior.mapped({n: partial(with_noise, std=std, rng=rng) for n, std in noises})
        factors, transforms = factors_of(prior, names, options), transforms_of(options, names)
        if options.inflates_first:
            limits, inflators = options.limits(names), {}
            for name, factor in factors.items():
                dims = sorted((d for d in raw.ds[name].dims if d != raw.member), key=str)
                values = factor.set_dims({d: factor.sizes.get(d, 1) for d in dims}).values
                inflators[name] = Inflator(values, transforms.get(name), limits.get(name))
            prior = raw.mapped(inflators)
        static = None if options.static is None else StaticEnsemble.of(options.static, prior, names)
        states = [prior] if static is None else [prior, static.around(prior)]
        states += [raw] * (options.inflates_first and options.rules.background_check is not None)
        views = [as_observed(state, options) for state in states]
        observations = Observations.prepare(
            obs,
            views[0].grid,
            timeline(views[0]),
            options.obs_error,
            space=space,
            lengths=options.lengths(prior.grid, obs),
        )
        if static is not None:
            static.check_observed(observations.quantities, prior)
        counts = prior.members.size, static.count if static else 0
        weigher = weigher_of(
            options, names, observations, transforms, *counts, mean_factor(factors)
        )
        check_reach(
            observations, (None if space is None else space.places(prior.grid[n]) for n in names)
        )
        return cls(
            given, prior, names, options, space, observations, views, static, transforms, weigher
        )

    def sample(self, moment: int, entries: Entries) -> Deferred[Array]:
        """The :class:`StateSampler` of all views."""
        return stacked([FieldSampler(v, self.observations)(moment, entries) for v in self.views])

    def pieces(self, slot: int) -> list[tuple[Hashable, int]]:
        """The variables and moments that one analysis changes."""
        prior, alone = self.prior, self.observations.count == 1
        length = {n: prior.ds[n].sizes.get(prior.time, 1) for n in self.names}
        return [(n, m) for n in self.names for m in (range(length[n]) if alone else [slot])]

    def step(self, slot: int, by_cell: bool = False) -> tuple[AnalysisStep, np.ndarray | None]:
        """The step of one analysis. With ``by_cell``, also the inflation's site of each cell."""
        prior, options, pieces = self.prior, self.options, self.pieces(slot)
        space = self.space
        places = [
            None if space is None else space.places(prior.grid[name], m) for name, m in pieces
        ]
        adaptive, limits = None, options.limits(self.names)
        if options.rules.inflation is None:
            tables = dict(zip((name for name, _ in pieces), places, strict=True))
            points = {name: None if own is None else own.points for name, own in tables.items()}
            adaptive = Adaptive(points, self.observations.quantities)
        parts, sites = [], [np.empty(0, int)]
        for (name, _), own in zip(pieces, places, strict=True):
            treatment = Treatment(
                limits.get(name), options.rules.relaxation, not options.inflates_first
            )
            if adaptive is not None:
                shape = prior.grid[name].shape
                local = own.site_shape if own and adaptive.local else (1,) * len(shape)
                entries = adaptive.starts[name] + np.arange(math.prod(local)).reshape(local)
                if by_cell:
                    first = sum(map(len, sites))
                    sites.append(np.broadcast_to(entries, shape).ravel())
                    entries = first + np.arange(sites[-1].size).reshape(shape)
                treatment = replace(treatment, entries=entries, shape=shape)
            sees = options.sees(name, self.observations.names)
            parts.append(Part(Target(own, treatment, str(name)), sees, self.transforms.get(name)))
        step = AnalysisStep(replace(self.weigher, adaptive=adaptive), parts)
        return step, np.concatenate(sites) if by_cell else None

    def arrays(self, slot: int) -> list[Array]:
        """The priors of one analysis, in which no member has failed as far as can be seen now."""
        prior, arrays = self.prior, []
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

    def analysed(
        self,
        key: tuple[int, ...],
        progress: bool | None,
        carried: Carried | None = None,
        step: AnalysisStep | None = None,
    ) -> tuple[dict[Hashable, list[Array]], list[Deferred[tuple[Outcome, Carried]]]]:
        """Each variable's analysis at each of its times, and the report of each analysis."""
        observations, count = self.observations, self.observations.count
        results: dict[Hashable, list[Array]] = {name: [] for name in self.names}
        step, reports = step or self.step(0)[0], []
        watched = watched_names(self.prior.grid, self.names, self.options)
        own: dict[int, Deferred[Array]] = {}
        for slot in bar(range(count), "enkf", progress if count > 1 else False):
            if slot and self.space is not None and self.space.moving:
                step = self.step(slot)[0]
            priors, entries = self.arrays(slot), np.r_[observations.span(slot)]
            predicted = self.predicted(slot, guests := observations.shared_entries(slot), own)
            statics = [self.static and self.static.anomalies.get(n) for n, _ in self.pieces(slot)]
            batch = observations.batch(np.append(entries, guests))
            # With a generator of its own, no time waits for another.
            start = carried or Carried(np.random.default_rng((*key, slot)))
            arrays, report = step(priors, predicted, batch, start, statics)
            for (name, moment), x in zip(self.pieces(slot), arrays, strict=True):
                before = self.raw.array(name, moment) if name in watched else None
                results[name].append(x if before is None else sign_checked(name, x, before))
            reports.append(later(partial(_own_part, entries.size), report))
        return results, reports

    def predicted(
        self, slot: int, guests: np.ndarray, own: dict[int, Deferred[Array]]
    ) -> Deferred[Array]:
        """The ensemble at the entries of ``slot`` and at its ``guests``. ``own`` is a cache."""
        observations = self.observations
        hosts = np.unique(observations.slot[guests]).tolist()
        for stale in own.keys() - {slot, *hosts}:
            del own[stale]
        for host in {slot, *hosts} - own.keys():
            own[host] = observations.predict(host, self.sample)
        if not hosts:
            return own[slot]
        picks = [guests[observations.slot[guests] == h] - observations.span(h).start for h in hosts]
        return later(partial(_with_guests, picks), own[slot], *(own[host] for host in hosts))

    def warn_of_split_constants(self) -> None:
        """Warn of variables without time that independent analyses would make vary in time."""
        prior = self.prior
        constants = [name for name in self.names if prior.time not in prior.ds[name].dims]
        if self.observations.count > 1 and (
            split := [n for n in constants if _varies(prior.array(n, 0))]
        ):
            warn(
                f"{listed(split)} has no time, and gets a separate analysis for each of the "
                "prior's times. For one value from all observations, use ds.da.enks(obs); or "
                "leave it out with variables=."
            )


def _varies(x: Array) -> bool:
    return is_lazy(x) or bool(to_host(namespace(x).any(namespace(x).abs(x - x[0, ...]) > 0)))


def _with_guests(picks: list[np.ndarray], own: Array, *others: Array) -> Array:
    return namespace(own).concat([own, *map(take, others, picks)], axis=1)


def _own_part(count: int, report: tuple[Outcome, Carried]) -> tuple[Outcome, Carried]:
    """``report`` without the guests, so that each observation counts once."""
    return report[0].head(count), report[1]
