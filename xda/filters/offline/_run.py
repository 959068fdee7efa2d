"""A call without a model, from its Dataset to its result."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xda._files import PathLike
from xda.backend._arrays import Array, namespace
from xda.backend._blocks import Deferred, is_deferred, later
from xda.backend._cluster import persisted
from xda.backend._moments import ensemble_mean
from xda.filters._diagnostics import Diagnostics, ObsIndex, Report, as_coordinates, spread_attrs
from xda.filters._iterations import ONE_PASS, Iteration, iterated
from xda.filters._keep import as_priors
from xda.filters._kept_departures import AtObservations, DepartureTable, why_missing
from xda.filters._obs_space import FilterState
from xda.filters._options import Options
from xda.filters.checks._review import Review, texts_of, warn_of
from xda.filters.offline._inflation_file import analysed_with_store
from xda.filters.offline._problem import Analyses, OfflineProblem
from xda.obs._land import Fill, fills_now, touched_fill
from xda.obs._operator import Timeline
from xda.obs._sampling import FieldSampler
from xda.obs.timing._states import to_states
from xda.state._diagnostics import is_count, without_diagnostics
from xda.state._directions import in_range, turns_of, unwrapped_along
from xda.state._fields import Fields
from xda.state._layout import arranged, relabelled


def analyse_offline(
    prior: Fields,
    obs: xr.Dataset,
    options: Options,
    rng: np.random.Generator,
    *,
    joint: bool,
    summary: bool,
    store: PathLike | None,
    progress: bool | None,
) -> xr.Dataset:
    """The analysis of ``prior``, lazy if it is. A ``joint`` one changes all its times at once."""

    def timeline(seen: Fields) -> Timeline:
        return partial(to_states, prior=prior, seen=seen, rules=options.time_rules, joint=joint)

    problem = OfflineProblem.of(prior, obs, options, timeline, rng)
    problem.warn_of_split_constants()
    if options.radius is None:
        # No later innovation will show what chance correlations cost, as it would in a run.
        problem = replace(problem, setup=replace(problem.setup, reports_loss=True))
    result = result_of(prior, problem, rng, summary, progress, store, joint)
    return with_priors(result, prior, options)


def with_priors(result: xr.Dataset, prior: Fields, options: Options) -> xr.Dataset:
    """``result``, and beside it ``prior`` if that is to be kept."""
    if not options.keep.prior:
        return result
    ds = summarized(prior.ds, prior, prior.names) if options.keep.summary else prior.ds
    return result.assign(as_priors(ds, prior.names, options.keep.summary))


def result_of(
    source: Fields,
    problem: OfflineProblem,
    rng: np.random.Generator,
    summary: bool,
    progress: bool | None,
    store: PathLike | None = None,
    joint: bool = False,
) -> xr.Dataset:
    """Analyse ``problem``, and return the Dataset of ``source`` with the analyses in it."""
    observations, key = problem.observations, int(rng.integers(2**63))
    if store is not None:
        arrays, outcomes = analysed_with_store(problem, key, store)
    elif problem.setup.options.iterations > 1:
        arrays, outcomes = _iterated(problem, key, progress, joint)
    else:
        arrays, outcomes = _one_pass(problem, (key,), progress)
    diagnostics = diagnostics_of(problem, outcomes)
    along = source.time if observations.count == source.ds.sizes.get(source.time) else None
    ds = _assigned(source, arrays, joint).assign_coords(as_coordinates(diagnostics, along))
    ds, state = problem.setup.with_units(ds), problem.setup.state
    for name in turns_of(state, arrays):
        ds[name] = in_range(ds.variables[name], name, state, state.member)
    if problem.setup.options.keep.departures:
        analysis = Fields.of(without_diagnostics(ds), source.member, source.names)
        ds = ds.assign_coords(_departures(problem, outcomes, analysis, along))
    if unlimited := source.ds.encoding.get("unlimited_dims"):  # stale once times are members
        ds.encoding = source.ds.encoding | {"unlimited_dims": set(unlimited) & set(ds.dims)}
    return summarized(ds, source, source.names) if summary else ds


def _departures(
    problem: OfflineProblem,
    outcomes: list[Deferred[tuple[Report, FilterState]]],
    analysis: Fields,
    along: Hashable | None,
) -> dict[str, xr.Variable]:
    """The table of departures, with ``analysis`` read at the observations as the prior was."""
    observations, prior, each = problem.observations, problem.compared[0], []
    sample = FieldSampler(problem.setup.as_observed(analysis), observations)
    for slot, outcome in enumerate(outcomes):
        report, entries = later(operator.itemgetter(0), outcome), np.r_[observations.span(slot)]
        # Where the prior is lazy, any of its values may turn out to be missing.
        asked = np.ones(entries.size, bool) if is_deferred(report) else report.missing
        if_missing = np.full(entries.size, "", object)
        if_missing[asked] = why_missing(prior, observations, entries[asked])
        mean = later(_mean_at_stations, report, observations.predict(slot, sample))
        each.append(later(partial(AtObservations.of, if_missing=if_missing), report, mean))
    times = analysis.ds.variables[along] if along in analysis.ds.coords else None
    return DepartureTable(observations, prior, times).coordinates(each)


def _mean_at_stations(report: Report, predicted: Array) -> np.ndarray:
    return report.lapse.applied(ensemble_mean(predicted))


def _one_pass(
    problem: OfflineProblem,
    key: tuple[int, ...],
    progress: bool | None,
    iteration: Iteration = ONE_PASS,
    earlier: Sequence[FilterState] = (),
) -> Analyses:
    def state_at(slot: int) -> FilterState:
        # With a generator of its own, no time waits for another.
        rng = np.random.default_rng((*key, slot))
        return earlier[slot]._replace(rng=rng) if earlier else FilterState(rng)

    steps, predictions = problem.steps(), problem.predictions()
    return problem.analysed(steps, predictions, state_at, progress, iteration=iteration)


def _assigned(source: Fields, arrays: dict[Hashable, list[Array]], joint: bool) -> xr.Dataset:
    """The Dataset of ``source`` with ``arrays``. A ``joint`` analysis leaves constants timeless."""
    timeless, variables = replace(source, time=None), {}
    for name, each in arrays.items():
        constant = joint and source.time not in source.ds[name].dims
        variables[name] = (timeless if constant else source).variable(name, each)
    return source.ds.assign(variables)


def _iterated(problem: OfflineProblem, key: int, progress: bool | None, joint: bool) -> Analyses:
    """The analyses after all passes, each of which runs the operator on the one before."""
    import dask

    options, arrays = problem.setup.options, dict[Hashable, list[Array]]()
    states: Sequence[FilterState] = ()  # the first pass chooses the radius for all

    def one_pass(iteration: Iteration) -> list[Report]:
        nonlocal problem, arrays, states
        if iteration.number:
            prior = replace(problem.prior, ds=_assigned(problem.prior, arrays, joint))
            compared = [problem.setup.as_observed(prior)]
            problem = replace(problem, uninflated=prior, prior=prior, compared=compared)
        analyses = _one_pass(problem, (key, iteration.number), progress, iteration, states)
        ((arrays, outcomes),) = persisted(analyses)
        reports, states = zip(*dask.compute(*outcomes), strict=True)
        return list(reports)

    outcomes = [(report, FilterState.unused()) for report in iterated(options.iterations, one_pass)]
    return {name: arrays[name] for name in options.analysed(problem.setup.names)}, [*outcomes]


def summarized(ds: xr.Dataset, source: Fields, names: list[Hashable]) -> xr.Dataset:
    """``ds`` with the mean and spread of ``names`` in place of their members."""
    result, member = source.without_members(ds), source.member
    for name in names:
        own = ds.variables[name]
        dims = [dim for dim in own.dims if dim != member]
        turn = turns_of(source, [name]).get(name, 0.0)
        x = arranged(unwrapped_along(own, member, turn), [member, *dims])
        mean, spread = namespace(x).mean(x, axis=0), namespace(x).std(x, axis=0, correction=1)
        result[name] = in_range(relabelled(mean, dims, own), name, source)
        result[f"{name}_spread"] = dims, spread, spread_attrs(name, own.attrs)
    return result


def checked_diagnostics(problem: OfflineProblem, reports: Deferred[list[Report]]) -> Diagnostics:
    """The diagnostics of ``reports``, lazy if those are. They warn if something is amiss."""
    observations, state = problem.observations, problem.setup.state
    index, review = ObsIndex.of(observations), Review.of(observations, problem.setup.transforms)
    if index.slot.size == 0:  # known before anything is computed
        reports = [Report.of_nothing()] * observations.count
    fills: Sequence[Deferred[Fill | None]]
    if is_deferred(reports):
        fills = [touched_fill(state, observed) for observed in observations.table]
    else:
        fills = fills_now(state, observations.table)
    return _as_arrays(
        later(partial(_checked, index, review), reports, *fills), index, problem.setup.chosen
    )


def _checked(
    index: ObsIndex, review: Review, reports: list[Report], *fills: Fill | None
) -> Diagnostics:
    diagnostics = index.diagnostics(reports)
    # Even where it is not known, so that global and local results can be concatenated.
    diagnostics.setdefault("spurious_loss", np.full(len(reports), np.nan))
    innovations = {slot: each.innovations for slot, each in enumerate(reports)}
    findings = review.with_fills(fills).findings(innovations)
    warn_of(texts_of(findings, fills), diagnostics)
    return diagnostics


def _reports(*outcomes: tuple[Report, FilterState]) -> list[Report]:
    return [report for report, _ in outcomes]


def diagnostics_of(
    problem: OfflineProblem, outcomes: list[Deferred[tuple[Report, FilterState]]]
) -> Diagnostics:
    """The diagnostics of the analyses that gave ``outcomes``, lazy if those are."""
    return checked_diagnostics(problem, later(_reports, *outcomes))


def _as_arrays(
    diagnostics: Deferred[Diagnostics], index: ObsIndex, chosen: Iterable[str]
) -> Diagnostics:
    """``diagnostics``, each as a lazy array if they are still a task."""
    if isinstance(diagnostics, dict):
        return diagnostics
    import dask.array

    return {
        name: dask.array.from_delayed(
            later(operator.itemgetter(name), diagnostics),
            index.offered.shape,
            int if is_count(name) else float,
        )
        for name in [*index.names(residuals=False), *chosen]
    }
