"""The one analysis step: compare the prior with the observations once, then correct every part.

Single analyses, cycles and optimal interpolation all call an :class:`AnalysisStep`, on arrays in
memory or lazy ones.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

from xda.backend._arrays import Array, is_lazy, namespace
from xda.backend._blocks import Deferred, is_deferred, later, map_blocks, unpacked
from xda.filters._diagnostics import Report
from xda.filters._iterations import ONE_PASS, Iteration
from xda.filters._obs_space import FilterState, ObsSpaceStep
from xda.filters._state_space import StateSpaceStep
from xda.filters._target import Target
from xda.filters._transforms import clipped
from xda.obs._operator import Batch

#: Called as :class:`ObsSpaceStep` is.
ObsSpaceHalf: TypeAlias = Callable[..., tuple[list[Any], tuple[Report, FilterState]]]


class AnalysisStep:
    """Turns priors into analyses. A subclass supplies the covariance, through its two halves.

    Parameters
    ----------
    obs_step : callable
        The half in observation space. It runs once, here or as one task.
    count : int
        How many corrections that gives, for :meth:`_corrected` to apply to the state.
    shared : bool
        Whether many arrays in memory will use each correction.
    """

    def __init__(self, obs_step: ObsSpaceHalf, count: int, shared: bool = False) -> None:
        self._obs_step, self._count, self._shared = obs_step, count, shared

    def __call__(
        self,
        priors: Sequence[Array],
        predicted: Deferred[Any],
        batch: Batch,
        state: FilterState,
        *,
        statics: Sequence[Array | None] = (),
        iteration: Iteration = ONE_PASS,
        hold: Callable[..., tuple] | None = None,
    ) -> tuple[list[Array], Deferred[tuple[Report, FilterState]]]:
        """The analysis of each prior, and the report with the state for the next step.

        Parameters
        ----------
        priors : arrays (members, ...)
            The parts of the state.
        predicted : array (rows, observations), or its task
            The prior at the observations ``batch``.
        statics : arrays (static members, ...)
            The anomalies of a static ensemble, for the first of ``priors``.
        hold : callable, optional
            Computes tasks where they are, for a caller that will use their results more than once.
        """
        if is_deferred(predicted):
            task = partial(_compared, self._obs_step, batch, state, iteration)
            tasks = unpacked(later(task, predicted))
            every, report = tasks if hold is None else hold(*tasks)
            corrections = [later(operator.itemgetter(i), every) for i in range(self._count)]
        else:
            corrections, report = self._obs_step(batch, state, predicted, iteration, self._shared)
        return self._corrected(priors, corrections, batch, statics), report

    def _corrected(
        self,
        priors: Sequence[Array],
        corrections: list[Deferred[Any]],
        batch: Batch,
        statics: Sequence[Array | None],
    ) -> list[Array]:
        """The half in state space."""
        raise NotImplementedError


def _compared(
    obs_step: ObsSpaceHalf, batch: Batch, state: FilterState, iteration: Iteration, predicted: Any
) -> tuple[list[Any], tuple[Report, FilterState]]:
    """``obs_step`` as a task, which may be run twice and so must not advance the generator."""
    return obs_step(batch, state._replace(rng=copy.deepcopy(state.rng)), predicted, iteration, True)


class EnsembleStep(AnalysisStep):
    """The step of an ensemble Kalman filter, for one prior of each of ``targets``."""

    def __init__(self, obs_step: ObsSpaceStep, targets: Sequence[Target]) -> None:
        groups = list(dict.fromkeys(target.observed_by for target in targets))
        self.obs_step, self.targets = replace(obs_step, groups=groups), targets
        # A user's update is called once, and so are the weights of many large arrays formed.
        variables = sum(target.name is not None for target in targets)
        shared = not isinstance(obs_step.options.method, str) or variables > 1
        super().__init__(self.obs_step, len(groups), shared)
        # The update acts on a blended or transformed array in place of these.
        self._replaced = [i for i, t in enumerate(targets) if obs_step.hybrid or t.transform]
        inner = list(targets)
        for i in self._replaced:  # their bounds hold for the values themselves
            inner[i] = replace(inner[i], limits=None, members=obs_step.members)
        self._groups = [[i for i, t in enumerate(targets) if t.observed_by == g] for g in groups]
        self._state_steps = [StateSpaceStep([inner[i] for i in group]) for group in self._groups]

    def _corrected(
        self,
        priors: Sequence[Array],
        corrections: list[Deferred[Any]],
        batch: Batch,
        statics: Sequence[Array | None],
    ) -> list[Array]:
        if len(self._groups) == 1 and not self._replaced:
            return self._state_steps[0](priors, corrections[0], batch.network)
        arrays = list(priors)
        for i in self._replaced:
            static = statics[i] if i < len(statics) else None
            arrays[i] = self._in_terms_of_update(self.targets[i], priors[i], static)
        for group, step, own in zip(self._groups, self._state_steps, corrections, strict=True):
            analyses = step([arrays[i] for i in group], own, batch.network)
            for i, x in zip(group, analyses, strict=True):
                arrays[i] = x
        for i in self._replaced:
            arrays[i] = self._in_own_terms(self.targets[i], arrays[i], priors[i])
        return arrays

    def _in_terms_of_update(self, target: Target, x: Array, static: Array | None) -> Array:
        """``x`` blended with the ``static`` anomalies, or transformed."""
        if self.obs_step.hybrid is not None:
            return self.obs_step.hybrid.merged(x, static)
        assert target.transform is not None
        forward, xp = target.transform.forward, namespace(x)
        return map_blocks(xp.astype(x, xp.float64), lambda _: forward)

    def _in_own_terms(self, target: Target, z: Array, prior: Array) -> Array:
        """The analysis of ``prior``, from the update ``z`` of its blend or its transform."""
        xp = namespace(z)
        if self.obs_step.hybrid is not None:
            x = self.obs_step.hybrid.split(z)
        else:
            assert target.transform is not None
            pair = z, xp.astype(xp.asarray(prior), xp.float64)
            inverse = target.transform.inverse
            x = xp.map_blocks(inverse, *pair, meta=z._meta) if is_lazy(z) else inverse(*pair)
        if target.limits is not None:
            x = clipped(x, target.limits)
        return xp.astype(xp.where(x == x, x, prior), prior.dtype)
