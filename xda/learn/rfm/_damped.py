"""Fitting the damped linear map: each term is shrunk as far as the record asks, at last to zero."""

from __future__ import annotations

from dataclasses import dataclass, replace

import dask
import numpy as np
from scipy.linalg import orth

from xda.backend._arrays import to_host
from xda.learn._bayesian_ridge import bayesian_ridge
from xda.learn.features._linear import Linear, remoteness
from xda.learn.features._map import FeatureMap
from xda.learn.rfm._layers import Training
from xda.learn.rfm._training import Examples, Sampler

_MOST_ROWS, _MOST_VALUES = 20_000, 2**23  # of the sample that the map is fitted to
_GROUPED_WORK = 5e8  # outputs times terms cubed, up to which each output is shrunk by itself
_GROUPED_ROWS = 2  # for each term of the present state; with fewer, the ridges fit chance
_MOST_FITTED = 0.8  # of the degrees of freedom; the rest must show the errors
_SEASON_GAIN = 4.0  # in log marginal likelihood, that seasonal terms must bring
_BLUR = 0.1  # standard deviations, by which a state may differ from the record's in any direction
# The share of the record's states that are within reach, and the relaxation beyond it. A field is
# held more tightly: its linear map may keep a disturbance for hundreds of steps, and spread it.
_HOLD, _HOLD_OF_FIELD = (0.999, 0.0), (0.99, 0.05)
_BLOCKS = (1, 2, 4, 7, 13)  # the first lag of each block that is shrunk together


@dataclass(frozen=True)
class Damped:
    """A map that is linear alone, with the factor by which unseen steps have larger errors."""

    map: FeatureMap
    optimism: float = 1.0
    log_marginal: float = 0.0


def _share(base: FeatureMap, pairs: int) -> float:
    """The part of all patches in so many pairs that a linear fit needs."""
    patches, reads = base.patches.reads.shape
    most = min(_MOST_ROWS, _MOST_VALUES // (reads * len(base.lags)))
    return min(1.0, most / (pairs * patches))


def sample(work: Training, base: FeatureMap, starts: np.ndarray, noise: float = 0.0) -> Examples:
    """Examples from the pairs at ``starts``, as many as a linear fit needs, on the host."""
    sampler = Sampler(base, _share(base, starts.size), noise * work.scales.varies, work.seed)
    tasks = dask.delayed(sampler.tasks(work.rows, starts, work.driving))
    parts = work.rows.compute(tasks, "reading", False)
    return Examples(*(np.concatenate([to_host(a) for a in x]) for x in zip(*parts, strict=True)))


def fit_damped(base: FeatureMap, examples: Examples, work: Training) -> Damped:
    """The linear map of ``base``, from ``examples`` that `sample` drew."""
    terms, target = base.terms(examples.inputs), examples.following
    centre, level = terms.mean(axis=0), target.mean(axis=0)
    terms, target, block = terms - centre, target - level, centre[base.patches.centre]
    ample = len(terms) >= _GROUPED_ROWS * base.patches.reads.shape[1] * (1 + base.waves)
    if ample and target.shape[1] * terms.shape[1] ** 3 <= _GROUPED_WORK:
        groups = _groups(base)
        fit = bayesian_ridge(terms, target, groups, groups.max() + 1)
        damping, projection, patterns = np.zeros(level.size), fit.weights, np.eye(level.size)
        unseen, log_marginal, share = np.sum(fit.residuals**2), float(fit.log_marginal.sum()), 1.0
    else:
        now = terms[:, base.patches.centre]
        damping = np.clip(np.sum(now * target, axis=0) / (np.sum(now**2, axis=0) + 1e-300), -1, 1)
        target = target - damping * now
        # The few inputs together get as much prior variance as the many cells.
        weight, first = np.ones(terms.shape[1]), examples.inputs.shape[1] - base.drivers
        weight[first : first + base.drivers - base.waves] = np.sqrt(first)
        calendar = work.calendar(examples.starts)
        projection, patterns, unseen = _one_ridge(terms * weight, target, calendar)
        projection = weight[:, None] * projection
        log_marginal, share = 0.0, _share(base, work.trained.size + work.held.size)
    scales, entries = work.scales, base.patches.reads[0, base.patches.centre]
    bounds = (((b - scales.mean) / scales.scale)[entries] for b in (scales.lower, scales.upper))
    constant = level - damping * block - centre @ projection @ patterns
    states = examples.inputs[:, : base.patches.reads.shape[1] * len(base.lags)]
    hold = _HOLD_OF_FIELD if len(base.patches.reads) > 1 else _HOLD
    parts = constant, damping, projection, patterns, *bounds, *_extent(states, *hold)
    # Only the sampled share of the record's steps has errors that are too small.
    seen = share * np.sum((target - terms @ projection @ patterns) ** 2) + (1 - share) * unseen
    damped = _decaying(replace(base, linear=Linear(*map(np.ascontiguousarray, parts))))
    return Damped(damped, float(np.sqrt(unseen / seen)) if seen else 1.0, log_marginal)


def is_seasonal(seasonal: FeatureMap, examples: Examples, work: Training) -> bool:
    """Whether the record shows that its dynamics change with the season."""
    steady = replace(seasonal, drivers=seasonal.drivers - seasonal.waves, waves=0)
    plain = examples._replace(inputs=examples.inputs[:, : -seasonal.waves])
    gain = fit_damped(seasonal, examples, work).log_marginal
    return bool(gain) and gain - fit_damped(steady, plain, work).log_marginal > _SEASON_GAIN


def _extent(states: np.ndarray, familiar: float, relaxation: float) -> list[np.ndarray]:
    """The axes, reach and relaxation of ``states (rows, values)``. See ``Linear``."""
    states = states[:: 1 + len(states) // 5000]
    _, singular, vt = np.linalg.svd(states, full_matrices=False)
    axes = vt.T * singular / np.sqrt(singular**2 + len(states) * _BLUR**2)
    return [axes, np.quantile(remoteness(states, axes), [familiar]) + 1e-12, np.array([relaxation])]


def _groups(base: FeatureMap) -> np.ndarray:
    """``(outputs, terms)``: which terms share a prior variance, and -1 for those left out.

    Ever longer blocks of lags have two groups each, as has the season: one for the output's own
    values, and one for all others.
    """
    patches, inputs = base.patches, base.drivers - base.waves
    own = patches.centre[:, None] == np.arange(patches.reads.shape[1])
    blocks = np.searchsorted(_BLOCKS, np.arange(len(base.lags)), side="right")
    season = 2 * blocks[-1] + 2
    # An input at the start of the step shares a group with its value at the end.
    each = np.arange(inputs) % max(inputs // 2, 1) if inputs <= 16 else np.zeros(inputs, int)
    shared = np.r_[[season + 2] * patches.place.shape[1], season + 3 + each, [-1] * base.waves]
    shared = np.tile(shared.astype(int), (len(own), 1))
    return np.hstack([*(2 * block + own for block in blocks), shared, *[season + own] * base.waves])


def _one_ridge(
    terms: np.ndarray, target: np.ndarray, calendar: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Two factors of the weights at the ridge with the least leave-one-out error, and that.

    Taking out a mean and a ``calendar (rows, terms)`` ties the rows together, so that the others
    betray the one left out. Their leverage therefore counts as the regression's own.
    """
    spare = np.full(len(terms), 1 - 1 / len(terms))
    if calendar.size:
        basis = orth(calendar - calendar.mean(axis=0), rcond=1e-8)
        terms, target = (x - basis @ (basis.T @ x) for x in (terms, target))
        spare -= np.sum(basis**2, axis=1)
    u, singular, vt = np.linalg.svd(terms, full_matrices=False)
    keep = singular > 1e-7 * singular[0]
    u, singular, vt = u[:, keep], singular[keep], vt[keep]
    loads = u.T @ target

    def left_out(passed: np.ndarray) -> float:
        rest = np.sum((target - u * passed @ loads) ** 2, axis=1)
        return float(np.sum(rest / np.maximum(spare - u**2 @ passed, 1e-6) ** 2))

    ridges = singular.max(initial=0.0) ** 2 * 10.0 ** np.arange(1, -12, -0.5)
    filters = singular**2 / (singular**2 + ridges[:, None])
    allowed = filters[filters.sum(axis=1) <= _MOST_FITTED * spare.sum()]
    best = min([np.zeros(singular.size), *allowed], key=left_out)
    return vt.T, (best / singular)[:, None] * loads, left_out(best)


def _decaying(damped: FeatureMap, steps: int = 200) -> FeatureMap:
    """``damped``, slowed just enough that no disturbance grows, by the power method."""
    assert damped.linear is not None
    free = damped.linear._replace(constant=0 * damped.linear.constant)
    patches = replace(damped.patches, place=0 * damped.patches.place)
    origin, deepest = np.zeros(damped.mean.size), damped.lags[-1]
    probe = replace(damped, patches=patches, mean=origin, scale=origin + 1, linear=free)
    past = np.random.default_rng(0).standard_normal((deepest + 1, 1, origin.size))
    logs, still = [], np.zeros((1, damped.drivers))
    for _ in range(2 * steps):
        past = np.r_[probe.step([past[lag] for lag in damped.lags], still)[None], past[:-1]]
        if not (norm := np.linalg.norm(past)):
            return damped
        past /= norm
        logs.append(np.log(norm))
    size = np.cumsum(logs)  # means over long windows, since an oscillation's norm swings
    growth = np.exp((size[-steps // 2 :].mean() - size[steps : -steps // 2].mean()) / (steps / 2))
    if growth <= 1:
        return damped
    slowing = np.ones(len(free.projection))
    by_lag = np.repeat((0.999 / growth) ** (1 + np.array(damped.lags)), patches.reads.shape[1])
    slowing[: by_lag.size] = by_lag
    slowed = {"damping": by_lag[0] * free.damping, "projection": slowing[:, None] * free.projection}
    return replace(damped, linear=damped.linear._replace(**slowed))
