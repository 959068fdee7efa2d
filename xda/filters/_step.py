"""The one analysis step: weigh the observations once, then correct every part of the state.

A single analysis and a cycle both call :func:`analyse`, on arrays in memory or on lazy ones.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, like, namespace, on_host, to_host
from xda.backend._blocks import Deferred, is_deferred, later, unpacked
from xda.backend._moments import inflated, moments, whitened
from xda.backend._random import rotation
from xda.filters._correction import Correction, Corrector
from xda.filters._inflation import Belief, Factor
from xda.filters._options import Options, Rules
from xda.filters.update._custom import UserEvidence, UserUpdate
from xda.filters.update._formulas import METHODS, Evidence
from xda.obs._operator import Batch
from xda.obs._sampling import apply_operator
from xda.state._fields import Fields


class Report(NamedTuple):
    """What the observations of an analysis said, and what the next analysis starts from.

    ``innovation`` is NaN where an observation was not used.
    """

    innovation: Array
    variance: Array
    inflation: Factor
    belief: Belief
    rng: np.random.Generator


def as_observed(state: Fields, options: Options) -> Fields:
    """What is compared with observations: ``state``, or what an operator makes of it."""
    if options.operator is None:
        return state
    # A nonlinear operator must see the spread that the update will.
    inflate = partial(inflated, factor=options.rules.inflation or 1.0)
    inflate_all = {} if options.rules.inflation == 1 else dict.fromkeys(state.names, inflate)
    return apply_operator(options.operator, state.mapped(inflate_all))


def analyse(
    priors: Sequence[Array],
    corrector: Corrector,
    predicted: Deferred[Array],
    batch: Batch,
    options: Options,
    rng: np.random.Generator,
    belief: Belief,
    hold: Callable[..., tuple] | None = None,
) -> tuple[list[Array], Deferred[Report]]:
    """The analyses of ``priors``, given their ``predicted (members, observations)``.

    ``hold`` computes tasks where they are, for a caller that will use the results more than once.
    """
    rules = options.rules
    already = 1.0 if options.operator is None else rules.inflation or 1.0
    if not is_deferred(predicted):
        correction, report = weigh(rules, batch, already, rng, belief, predicted)
        if (hold is None and len(priors) > 1) or isinstance(rules.method, UserUpdate):
            correction = correction.shared()
        return corrector(priors, correction, batch.network), report
    task = later(partial(_weigh_away, rules, batch, already, rng, belief), predicted)
    correction, report = unpacked(task) if hold is None else hold(*unpacked(task))
    return corrector(priors, correction, batch.network), report


def _weigh_away(
    rules: Rules,
    batch: Batch,
    already: float,
    rng: np.random.Generator,
    belief: Belief,
    predicted: Array,
) -> tuple[Correction, Report]:
    """:func:`weigh` as a task, which may be run twice and so must not advance ``rng``."""
    correction, report = weigh(rules, batch, already, copy.deepcopy(rng), belief, predicted)
    return correction.shared(), report


def fails_background(innovation: Array, variance: Array, error: Array, limit: float) -> Array:
    """Which innovations exceed ``limit`` times the size that spread and error explain."""
    return innovation**2 > limit**2 * (variance + error**2)


def weigh(
    rules: Rules,
    batch: Batch,
    already: float,
    rng: np.random.Generator,
    belief: Belief,
    predicted: Array,
) -> tuple[Correction, Report]:
    """Compare ``predicted (members, observations)``, NaN on land, with the observations.

    ``already`` is the inflation that ``predicted`` has had, ahead of a user's operator.
    """
    xp, (k, count), (value, error, network) = namespace(predicted), predicted.shape, batch
    if not on_host(predicted) and on_host(value):
        value, error = like(value, predicted), like(error, predicted)
    both = moments(predicted)
    innovation, variance = value - both[0, :], both[1, :] / already**2
    if rules.background_check is not None:
        failed = fails_background(innovation, variance, error, rules.background_check)
        innovation = xp.where(failed, math.nan, innovation)
    if count == 0:
        return Correction(), Report(innovation, variance, 1.0, belief, rng)
    if (inflation := rules.inflation) is None:
        belief = belief.updated(innovation, variance, error**2)
        inflation = xp.sqrt(belief.factor)
    evidence: Evidence | UserEvidence
    if isinstance(rules.method, UserUpdate):
        arrays = inflated(predicted, inflation / already), value + 0 * innovation, error
        members, observed, errors = map(to_host, arrays)
        seed = int(rng.integers(2**63)) if rules.method.random else 0
        evidence = UserEvidence(rules.method, members, observed, errors, seed)
    else:
        s, d = whitened(predicted, both[0, :], innovation, error, inflation / already)
        perturbations = None
        if METHODS[rules.method].perturbed:
            draws = rng.standard_normal((count, k))
            perturbations = like((draws - draws.mean(1, keepdims=True)) / math.sqrt(k - 1), s)
        evidence = Evidence(rules.method, s, d, perturbations)
    turn = like(rotation(rng, k), predicted) if rules.rotate else None
    report = Report(innovation, variance * inflation**2, inflation, belief, rng)
    return Correction(evidence, network, inflation, turn), report
