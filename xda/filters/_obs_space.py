"""The half of an ensemble analysis that lies in observation space.

From the ensemble at the observations, it screens them, forms the innovations, settles the
inflation and whitens. Its result, a :class:`Correction`, is all that the state-space half needs.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, like, namespace, take, to_host
from xda.backend._moments import anomalies_of, inflated, moments
from xda.backend._random import rotation
from xda.filters._adaptive import AdaptiveInflation, InflationEstimate
from xda.filters._buddies import EnsembleBackground
from xda.filters._diagnostics import Report, Screening
from xda.filters._inflation import Factor, FactorTable
from xda.filters._innovations import Innovations, beside, rejections
from xda.filters._iterations import ONE_PASS, Iteration
from xda.filters._lapse_rate import at_stations
from xda.filters._options import UpdateOptions
from xda.filters._state_space import Correction, StateSpaceStep
from xda.filters._static import HybridCovariance
from xda.filters._target import Target
from xda.filters._transforms import Transform
from xda.filters.auto._self_tuning import SelfTuning, TuningEstimate
from xda.filters.auto._withheld import Trial
from xda.filters.update._correlation import correlation_taper, global_loss
from xda.filters.update._custom import UserInnovations, UserUpdate
from xda.filters.update._formulas import METHODS, WhitenedInnovations
from xda.obs._operator import Batch
from xda.state._space import Places


class FilterState(NamedTuple):
    """What one analysis hands to the next, beside the ensemble.

    Attributes
    ----------
    rng : numpy.random.Generator
        For perturbed observations and rotations.
    inflation : InflationEstimate
        What the adaptive inflation has learned.
    cells : pair of arrays, or None
        For each cell of the state, its site in that estimate and its spread before the analysis.
    tuning : TuningEstimate
        What the settings that are ``"auto"`` have learned.
    """

    rng: np.random.Generator
    inflation: InflationEstimate = InflationEstimate()
    cells: tuple[np.ndarray, Array] | None = None
    tuning: TuningEstimate = TuningEstimate()

    @classmethod
    def unused(cls) -> FilterState:
        """One for an analysis that draws nothing and adapts nothing."""
        return cls(np.random.default_rng(0))


@dataclass(frozen=True)
class ObsSpaceStep:
    """Compares an ensemble of ``members`` with observations. It is small, and goes to workers.

    Attributes
    ----------
    transforms : dict
        By the index of an observed variable, the transform in whose terms it is assimilated.
    hybrid, adaptive : or None
        The blend with a static ensemble, and the estimator of ``inflation="adaptive"``.
    inflated_by : float or None
        The mean factor, if the ensemble was inflated before it was observed.
    tuning : SelfTuning or None
        What chooses the radii and the relaxation.
    groups : sequence
        The sets of observed variables for which a correction is wanted; None stands for all.
    residuals : bool
        Whether to report the analysis at the observations, by updating the predictions.
    keeps_departures : bool
        Whether to report the :class:`Screening`.
    placeless : int
        How many values of the state are to be tapered by their correlations.
    reports_loss : bool
        Whether to report the ``spurious_loss`` of a global analysis.
    """

    options: UpdateOptions
    members: int
    transforms: Mapping[int, Transform] = field(default_factory=dict)
    hybrid: HybridCovariance | None = None
    adaptive: AdaptiveInflation | None = None
    inflated_by: float | None = None
    tuning: SelfTuning | None = None
    groups: Sequence[frozenset[int] | None] = (None,)
    residuals: bool = False
    keeps_departures: bool = False
    placeless: int = 0
    reports_loss: bool = False

    def __call__(
        self,
        batch: Batch,
        state: FilterState,
        predicted: Array,
        iteration: Iteration = ONE_PASS,
        shared: bool = False,
    ) -> tuple[list[Correction], tuple[Report, FilterState]]:
        """A correction for each of ``groups``, the report, and the state for the next analysis.

        Parameters
        ----------
        predicted : array (rows, observations)
            ``H(x)`` of each ensemble in :meth:`Setup.compared`, one above the other; NaN on land.
        shared : bool
            Whether many blocks will use the corrections, so that global weights are formed now.
        """
        batch, (rng, estimate, cells, tuned) = beside(batch, predicted), state
        if predicted.shape[1] == 0:
            report = Report.of_nothing(batch, self.residuals)._replace(chosen=self.chosen(tuned))
            return [Correction()] * len(self.groups), (report, state)
        members, lapse = at_stations(batch, predicted, self.members)
        rejected = self._rejected(batch, members, iteration, tuned)
        innovations, predicted, mean = self._compared(batch, members, rejected)
        inflation: Factor | FactorTable
        inflation, due = (1.0, 1.0) if iteration.number else self.fixed_inflation
        reported: Factor = inflation
        if self.tuning is not None:
            if not iteration.number:
                tuned = self.tuning.updated(tuned, innovations, predicted, mean, due)
            network = self.tuning.localized(batch.network, self.tuning.radii(tuned))
            innovations = innovations._replace(batch=innovations.batch._replace(network=network))
        batch = innovations.batch
        if self.adaptive is not None:
            estimate, inflation, factors = self.adaptive.updated(estimate, innovations, cells)
            predicted, innovations = inflated(predicted, factors), innovations.inflated(factors)
            reported, due = inflation.overall, 1.0
        draws = self._draws(rng, predicted)
        turn = self._rotation(rng, predicted) if self.options.rotate else None

        def correction(group: frozenset[int] | None) -> Correction:
            own = innovations
            if group is not None:
                own = own.without(like(~np.isin(batch.variable, list(group)), mean))
            taper = None
            if self.placeless:
                s = own.whitened(predicted, mean, due)[0]
                taper = correlation_taper(s, self.placeless, self.samples)
            update = self._for_update(own.weighted(iteration.share), predicted, mean, due, draws)
            return Correction(
                update, batch.network, inflation, turn, tuned.relaxation.share, taper=taper
            )

        residual = None
        if self.residuals:
            analysed = _analysed_moments(inflated(predicted, due), correction(None))[0, :]
            residual = innovations.residual(analysed)
        report = Report(
            reported,
            innovations.inflated(due).without_places(),
            residual,
            None,
            self.chosen(tuned),
            lapse,
        )
        if self.keeps_departures:
            left = mean * math.nan
            if iteration.share == 1 and not isinstance(self.options.method, UserUpdate):
                left = _kalman_variance(inflated(predicted, due), correction(None))
            report = report._replace(screening=self._screening(members, report, rejected, left))
        corrections = [correction(group) for group in self.groups]
        if self.reports_loss:
            own = (
                update.anomalies
                if isinstance(update := each.innovations, WhitenedInnovations)
                else innovations.whitened(predicted, mean, due)[0]
                for each in corrections
            )
            loss = max(global_loss(s, iteration.share) for s in own)
            report = report._replace(chosen={**report.chosen, "spurious_loss": loss})
        if shared:
            corrections = [each.shared() for each in corrections]
        return corrections, (report, FilterState(rng, estimate, None, tuned))

    def trial(self, batch: Batch, predicted: Array) -> Trial:
        """The cross-validation of one analysis, from which a radius can be chosen in advance."""
        batch = beside(batch, predicted)
        members, _ = at_stations(batch, predicted, self.members)
        return self._trial(batch, members, self.rejected(batch, members))

    def rejected(self, batch: Batch, members: Array) -> dict[str, Array]:
        """Who fails quality control in a single analysis, by reason."""
        return self._rejected(batch, members, ONE_PASS, TuningEstimate())

    def _trial(self, batch: Batch, members: Array, rejected: dict[str, Array]) -> Trial:
        assert self.tuning is not None
        compared = self._compared(batch, members, rejected)
        return self.tuning.trial(*compared, self.fixed_inflation[1], 0)

    def _compared(
        self, batch: Batch, members: Array, rejected: dict[str, Array]
    ) -> tuple[Innovations, Array, Array]:
        """The innovations, and the ensemble that the update sees with its mean."""
        for failed in rejected.values():
            batch = batch.without(failed)
        batch, predicted = self._in_terms_of_update(batch, members)
        both = moments(predicted)
        return Innovations.of(batch, both[0, :], both[1, :]), predicted, both[0, :]

    def chosen(self, tuned: TuningEstimate) -> dict[str, float]:
        """The diagnostics of the settings that are ``"auto"``, and room for the loss."""
        chosen = {} if self.tuning is None else self.tuning.chosen(tuned)
        return chosen | {"spurious_loss": math.nan} if self.reports_loss else chosen

    @property
    def samples(self) -> float:
        """How many independent members the covariance rests on."""
        return self.members if self.hybrid is None else self.hybrid.samples

    @property
    def fixed_inflation(self) -> tuple[float, float]:
        """The factor on the prior anomalies, and the part of it that predictions still lack."""
        if self.inflated_by is not None:
            return self.inflated_by, 1.0
        factor = self.options.inflation or 1.0
        return factor, factor

    def _rejected(
        self, batch: Batch, predicted: Array, iteration: Iteration, tuned: TuningEstimate
    ) -> dict[str, Array]:
        """Who fails quality control, by reason. It judges by the members before inflation."""
        if iteration.left_out is not None:
            return {"left out of the first pass": like(iteration.left_out, predicted)}
        if iteration.number or not self.options.screens:
            return {}
        k = self.members
        members = predicted[:k, :] if self.inflated_by is None else predicted[-k:, :]
        network, tuning = batch.network, self.tuning
        if tuning is not None and tuning.space is not None and self.options.buddy_check:
            # The check needs a radius, so the first is sought with the gross errors still in.
            radii = tuning.radii(tuned) or tuning.first_radii([self._trial(batch, predicted, {})])
            network = tuning.localized(network, radii)
        both, background = moments(members), EnsembleBackground(members, network)
        return rejections(Innovations.of(batch, both[0, :], both[1, :]), self.options, background)

    def _screening(
        self, predicted: Array, report: Report, rejected: dict[str, Array], left: Array
    ) -> Screening:
        """That of the members in ``predicted``, which are not yet blended or transformed."""
        both, innovations = moments(predicted[: self.members, :]), report.innovations
        transformed = like(np.isin(innovations.batch.variable, list(self.transforms)), both)
        variance = namespace(both).where(transformed, both[1, :], innovations.variance)
        unknown = transformed | (both[0, :] != both[0, :])
        return Screening(
            both[0, :], variance, rejected, namespace(both).where(unknown, math.nan, left)
        )

    def _in_terms_of_update(self, batch: Batch, predicted: Array) -> tuple[Batch, Array]:
        """The observations and the one ensemble that the update sees: blended, or transformed."""
        k = self.members
        members = predicted if predicted.shape[0] == k else predicted[:k, :]
        if self.hybrid is not None:
            static = anomalies_of(predicted[k : k + self.hybrid.count, :])
            return batch, self.hybrid.merged(members, static)
        if not self.transforms:
            return batch, members
        xp, parts, places = namespace(members), [], []
        for i in np.unique(batch.variable).tolist():
            places.append(np.flatnonzero(batch.variable == i))
            x, y, e = (take(array, places[-1]) for array in (members, batch.value, batch.error))
            if (transform := self.transforms.get(i)) is not None:
                x, (y, e) = transform.forward(x), transform.observed(y, e, x)
            parts.append(xp.concat([x, xp.stack([y, e])]))
        table = take(xp.concat(parts, axis=1), np.argsort(np.concatenate(places)))
        return batch._replace(value=table[k, :], error=table[k + 1, :]), table[:k, :]

    def _draws(self, rng: np.random.Generator, predicted: Array) -> Array | int | None:
        """The whitened perturbations of the observations, or the seed of a user's update."""
        if isinstance(self.options.method, UserUpdate):
            return int(rng.integers(2**63)) if self.options.method.random else 0
        if not METHODS[self.options.method].perturbed:
            return None
        draws = rng.standard_normal((predicted.shape[1], self.members))
        draws = (draws - draws.mean(1, keepdims=True)) / math.sqrt(predicted.shape[0] - 1)
        if self.hybrid is not None:  # only the members get any, at the scale of their rows
            draws = np.pad(draws * self.hybrid.scales[0], [(0, 0), (0, self.hybrid.count)])
        return like(draws, predicted)

    def _rotation(self, rng: np.random.Generator, predicted: Array) -> Array:
        turn = rotation(rng, self.members)
        return like(turn if self.hybrid is None else self.hybrid.rotation(turn), predicted)

    def _for_update(
        self, innovations: Innovations, predicted: Array, mean: Array, factor: float, draws: Array
    ) -> WhitenedInnovations | UserInnovations:
        """``innovations`` as ``method`` takes them, with ``predicted`` inflated by ``factor``."""
        if not isinstance(method := self.options.method, UserUpdate):
            anomalies, departures = innovations.whitened(predicted, mean, factor)
            return WhitenedInnovations(method, anomalies, departures, draws)
        members, observed = map(to_host, innovations.independent(predicted, mean, factor))
        return UserInnovations(method, members, observed, to_host(innovations.error), draws)


def _kalman_variance(predicted: Array, correction: Correction) -> Array:
    """The diagonal of ``(I - H K) H B H^T``. Of the methods, only the ETKF leaves exactly that."""
    assert isinstance(correction.innovations, WhitenedInnovations)
    exact = correction.innovations._replace(method="etkf", perturbations=None)
    return _analysed_moments(predicted, correction._replace(innovations=exact))[1, :]


def _analysed_moments(predicted: Array, correction: Correction) -> Array:
    """The mean and variance of ``predicted`` once updated like a state at the observations."""
    xp, network = namespace(predicted), correction.network
    places = None if network is None else Places(network.points, np.arange(predicted.shape[1]))
    correction = correction._replace(inflation=1.0, rotation=None).shared()
    x = xp.where(xp.all(predicted == predicted, axis=0), predicted, 0.0)
    (analysis,) = StateSpaceStep([Target(places)], threads=1)([x], correction, network)
    return moments(analysis)
