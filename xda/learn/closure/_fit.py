"""Fitting a closure by Gauss-Newton steps on the innovations of a nudged run.

The known model is a black box: derivatives come from running it with slightly changed weights.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xda._checks import Seed, generator, integer, listed
from xda._progress import bar
from xda.learn._noisy_record import NoisyRecord
from xda.learn._prepared_record import Names, PreparedRecord, input_names_in
from xda.learn.closure._model import ClosureModel, Group, Term
from xda.learn.closure._noise import RedNoise, fit_kicks
from xda.learn.closure._nudging import Nudging, SegmentInnovations
from xda.learn.closure._validation import validate
from xda.learn.features._expansion import FeatureBasis, draw
from xda.models._base import ModelLike, as_model
from xda.models._inputs import split_inputs
from xda.obs._observed import ObsError
from xda.state._coords import time_dim

# All of these are judgements.
_SCALE = 0.5  # of the inner weights, for inputs of unit total variance
_CUT, _MOST_FUNCTIONS = 1e-4, 30  # the least relative singular value in a basis, and its size
_ITERATIONS, _TUNING_ITERATIONS = 12, 3  # Gauss-Newton steps: all, and those that tune the gain
_PRIOR_ITERATIONS = 15  # of MacKay's fixed point for the weights' prior, in each of those
_LAST_ITERATIONS = 2  # with the held-out times
_SPREADS = 2.5 ** np.arange(-4, 6)  # forecast over observation variance: gains of 0.025 to 0.99
_LENGTHS = (0.0, 0.1, 0.4, 1.0)  # tried along each Gauss-Newton step


def _groups(record: NoisyRecord) -> list[Group]:
    layout, moments = record.layout, record.moments
    together: dict[Hashable, list[np.ndarray]] = {}
    orders: dict[frozenset[Hashable], tuple[Hashable, ...]] = {}
    for name in layout.names:
        mask = layout.template.variables[name]
        dims = orders.setdefault(frozenset(mask.dims), mask.dims)  # variables may differ in order
        places = mask.copy(data=layout.positions[name].reshape(mask.shape))
        positions = places.transpose(*dims).values
        key = dims, (positions >= 0).tobytes()
        together.setdefault(key, []).append(positions[positions >= 0])
    groups = []
    for entries in (np.stack(columns, axis=1) for columns in together.values()):
        scale = np.sqrt(np.mean(record.scale[entries] ** 2, axis=0) + record.mean[entries].var(0))
        bounds = moments.lower[entries].min(axis=0), moments.upper[entries].max(axis=0)
        groups.append(Group(entries, record.mean[entries].mean(axis=0), scale, *bounds))
    return groups


def _each_trial(basis: FeatureBasis, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Equal parts of ``inputs`` through the ``weights (trials, functions, outputs)`` of each."""
    design = basis.functions(inputs).reshape(len(weights), -1, weights.shape[1])
    return (design @ weights).reshape(len(inputs), -1)


class _TermFit:
    """The weights of all groups are one flat vector.

    A segment of n innovations with weighted mean square m costs ``2 n log(1 + m)``: least squares
    near the expected m = 1, and little more for a segment with a wild value or a poor start.
    """

    def __init__(self, record: NoisyRecord, nudging: Nudging, width: int, rng: np.random.Generator):
        self._record, self._groups = record, _groups(record)
        self._use(nudging)
        self._bases, priors = [], []
        for group in self._groups:
            inputs = group.inputs(record.filled)
            count = inputs.shape[1]
            features = draw(count, width, _SCALE / np.sqrt(count), rng)
            self._bases.append(FeatureBasis.of(inputs, *features, _CUT, _MOST_FUNCTIONS))
            change = np.diff(inputs.reshape(len(record.filled), -1, count), axis=0)[record.linked]
            size = np.maximum(np.mean(change**2, axis=(0, 1)), 1e-12) / nudging.substeps**2
            priors.append(self._bases[-1].strength[:, None] * size)
        self._shapes = [prior.shape for prior in priors]
        self._prior = np.concatenate([prior.ravel() for prior in priors])
        self._shift = 1e-4 * np.sqrt(np.concatenate([np.tile(p[0], len(p)) for p in priors]))
        self._excess = np.zeros(record.layout.size)  # of the innovations' variance over the error's
        self._spread = 0.0

    def _use(self, nudging: Nudging) -> None:
        """From now on, learn from the segments of ``nudging``."""
        self._nudging, rows = nudging, nudging.segments[:, 1:]
        self._counts = np.sum(self._record.observed.sum(axis=1)[rows] * (rows >= 0), axis=1)

    def _split(self, flat: np.ndarray) -> list[np.ndarray]:
        parts = np.split(flat, np.cumsum([rows * columns for rows, columns in self._shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _innovations(
        self, trials: Sequence[np.ndarray], spreads: float | np.ndarray
    ) -> Iterator[SegmentInnovations]:
        stacks = map(np.stack, zip(*map(self._split, trials), strict=True))
        functions = [partial(_each_trial, *pair) for pair in zip(self._bases, stacks, strict=True)]
        term = Term(self._groups, functions)
        return self._nudging.innovations(term, np.broadcast_to(spreads, len(trials)))

    def _misfits(
        self, trials: Sequence[np.ndarray], spreads: float | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each trial, the mean square of each segment and the excess of each entry."""
        squares = np.zeros((len(trials), len(self._counts)))
        excess = np.zeros((len(trials), len(self._excess)))
        for seen in self._innovations(trials, spreads):
            square = seen.values**2
            squares[:, seen.segments] += np.sum(square / (seen.variance + self._excess), axis=2)
            excess += np.sum(square - seen.variance, axis=1, where=seen.variance < np.inf)
        return squares / self._counts, np.maximum(excess / self._record.moments.count, 0)

    def _tune(self, weights: np.ndarray) -> None:
        """Choose the gain, and weigh each variable by how well it is forecast with it."""
        record = self._record
        spreads = _SPREADS * np.median((record.error / record.scale) ** 2)
        squares, excess = self._misfits([weights] * len(spreads), spreads)
        chosen = np.argmin(np.log1p(squares) @ self._counts)
        self._spread = spreads[chosen]
        for group in self._groups:
            self._excess[group.entries] = excess[chosen, group.entries].mean(axis=0)

    def _normal_equations(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the gradient of the log-likelihood."""
        (squares,), _ = self._misfits([weights], self._spread)
        trust = 2 / (1 + squares)
        trials = [weights, *(weights + np.diag(self._shift))]
        products = np.zeros((len(trials), len(trials)))
        for seen in self._innovations(trials, self._spread):
            root = np.sqrt(trust[seen.segments, None] / (seen.variance + self._excess))
            rows = (seen.values * root).reshape(len(trials), -1)
            rows[1:] = (rows[0] - rows[1:]) / self._shift[:, None]
            products += rows @ rows.T
        return products[1:, 1:], products[1:, 0]

    def _improve(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Better weights, and by how much the cost fell."""
        curvature, gradient = self._normal_equations(weights)
        for _ in range(_PRIOR_ITERATIONS):  # these are cheap: they do not run the model
            root = np.sqrt(self._prior)
            shrink = np.linalg.inv(root[:, None] * curvature * root + np.eye(len(root)))
            step = root * (shrink @ (root * gradient - weights / root))
            parts = map(self._split, (self._prior, weights + step, 1 - np.diag(shrink)))
            priors = map(FeatureBasis.reestimate, self._bases, *parts)
            self._prior = np.concatenate([prior.ravel() for prior in priors])
        trials = [weights + length * step for length in _LENGTHS]
        squares, _ = self._misfits(trials, self._spread)
        costs = 2 * np.log1p(squares) @ self._counts + np.sum((trials / root) ** 2, axis=1)
        return trials[np.argmin(costs)], costs[0] - costs.min()

    def solve(self, progress: bool | None) -> np.ndarray:
        """The weights, once further steps gain less than chance would."""
        weights = np.zeros_like(self._prior)
        for iteration in bar(range(_ITERATIONS), "fitting", progress):
            if iteration < _TUNING_ITERATIONS:
                self._tune(weights)
            weights, gain = self._improve(weights)
            if iteration >= _TUNING_ITERATIONS - 1 and gain < np.sqrt(weights.size):
                break
        return weights

    def completed(self, weights: np.ndarray, whole: Nudging) -> np.ndarray:
        """``weights`` after they have learned from the ``whole`` record."""
        self._use(whole)
        for _ in range(_LAST_ITERATIONS):
            weights, gain = self._improve(weights)
            if gain < weights.size:
                break
        return weights

    def analyses(self, weights: np.ndarray, nudging: Nudging) -> np.ndarray:
        """The record ``(times, size)``, with the nudged states where ``nudging`` runs."""
        states = self._record.filled.copy()
        for seen in nudging.innovations(self.term(weights), np.array([self._spread])):
            rows = nudging.segments[seen.segments, seen.time]
            states[rows[rows >= 0]] = seen.analyses[0, rows >= 0]
        return states

    def noise(self, weights: np.ndarray) -> RedNoise:
        """The noise that explains how the observations drift away from the model's own steps."""
        segments, times = self._nudging.segments.shape
        drift = np.full((times, segments, self._record.layout.size), np.nan)
        nudged, noise = np.zeros(drift.shape[1:]), np.zeros((2, drift.shape[2]))
        for seen in self._innovations([weights], self._spread):
            total = nudged[seen.segments] + seen.values[0]
            drift[seen.time, seen.segments] = np.where(seen.variance < np.inf, total, np.nan)
            nudged[seen.segments] += seen.nudges[0]
        for cells in (cells for group in self._groups for cells in group.entries.T):
            noise[0, cells], noise[1, cells] = fit_kicks(drift[..., cells], self._nudging.substeps)
        return RedNoise(*noise)

    def term(self, weights: np.ndarray) -> Term:
        """The closure with these weights."""
        functions = map(FeatureBasis.combine, self._bases, self._split(weights))
        return Term(self._groups, [function.contiguous() for function in functions])


def fit_closure(
    ds: xr.Dataset,
    model: ModelLike,
    obs_error: ObsError,
    width: int,
    stochastic: bool,
    inputs: Names,
    member_dim: Hashable | None,
    seed: Seed,
    progress: bool | None,
) -> ClosureModel:
    """See ``ds.rfm.fit_closure``."""
    base, width, rng = as_model(model), integer(width, "width"), generator(seed)
    if given := [name for name in base.parameters if name in ds.data_vars]:
        raise ValueError(
            f"{listed(given)} is a parameter of the model, and a closure is fitted with the "
            "model's own value. Drop the variable, and make the model with the value you want."
        )
    if (time := time_dim(ds)) is not None and time not in ds.coords and base._step is not None:
        if base._step.unit != "number":
            raise ValueError(f"The model has a step of {base._step}. Give {time!r} its dates.")
        ds = ds.assign_coords({time: base._step.times(0.0, np.arange(ds.sizes[time]))})
    names = input_names_in(ds, inputs)
    ds, drivers = split_inputs(ds, ds[names] if names else None, base, member_dim)
    layout = None if base._layout is None else base._layout.onto(ds)
    if layout is not None:
        ds = ds[[key for name in layout.names for key in (name, f"{name}_error") if key in ds]]
    prepared = PreparedRecord.of(ds, season=False, trend=False, member_dim=member_dim)
    record = NoisyRecord.of(prepared, obs_error, drivers.ds if drivers else xr.Dataset(), layout)
    nudging = Nudging(base, record, prepared.adjusted, drivers)
    problem = _TermFit(record, nudging.part(0, record.held), width, rng)
    weights = problem.solve(progress)
    analyses = problem.analyses(weights, nudging.part(record.spinup))
    validation = validate(prepared, record, nudging, problem.term(weights), analyses)
    validation.warn_if_poor()
    weights = problem.completed(weights, nudging)
    noise = problem.noise(weights) if stochastic else None
    closed = ClosureModel(base, problem.term(weights), noise, record.layout, nudging.step)
    bounds = np.stack([record.moments.lower, record.moments.upper])
    return closed._with(_range=bounds, _validation=validation if validation.leads.size else None)
