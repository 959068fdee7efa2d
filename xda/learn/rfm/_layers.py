"""The units of a map, fitted one at a time to a record that is split in two."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from xda._checks import generator
from xda.backend._arrays import Array, namespace, to_host
from xda.learn._ridge import RidgeFactor
from xda.learn._training_record import Rows
from xda.learn.features._expansion import draw
from xda.learn.features._map import FeatureMap, Unit
from xda.learn.features._sampling import hit_and_run
from xda.learn.rfm._grid import Scales
from xda.learn.rfm._training import Driving, Sampler, factor_task


@dataclass(frozen=True)
class Training:
    """A record, with the first rows of the pairs to train on and of those that are held out.

    ``calendar`` gives the terms, at some rows, of the cycles and trend that the record has lost.
    """

    rows: Rows
    trained: np.ndarray
    held: np.ndarray
    scales: Scales
    driving: Driving
    calendar: Driving
    width: int
    seed: int
    workers: int
    progress: bool | None

    def share(self, base: FeatureMap) -> float:
        """The part of all patches at all times that a unit is fitted to."""
        pairs = self.trained.size + self.held.size
        return min(1.0, max(100_000, 50 * self.width, pairs) / (pairs * len(base.patches.reads)))

    def layer(self, base: FeatureMap, noise: float, *, sharp: bool = False) -> Layer:
        """The features of the unit that follows ``base``.

        Hit-and-run features bend gently, and follow a smooth law to many digits. ``sharp`` ones
        saturate within the data, and need smaller weights for a law with sudden turns.
        """
        (lower, upper), rng = self._box(base), generator(self.seed + len(base.units))
        if sharp:
            inner, bias = draw(lower.size, self.width, lower.size**-0.5, rng)
        else:
            inner, bias = hit_and_run(lower, upper, self.width, rng)
        inner[upper == lower] = 0.0  # nothing can be learned of an input that never changed
        return Layer(self, base, inner, bias, noise, sharp)

    def deepen(self, layer: Layer, ridge: float, depth: int) -> Layer:
        """The last of ``depth`` units, which share the ridge and noise of the first."""
        for _ in range(1, depth):
            layer = self.layer(layer.trial(ridge), layer.noise, sharp=layer.sharp)
        return layer

    def _box(self, base: FeatureMap) -> tuple[np.ndarray, np.ndarray]:
        """The range of each input of the next unit."""
        patches, scales, corners = base.patches, self.scales, []
        drivers = self.driving(self.trained)[:, : base.drivers]
        for bound, extreme in ((scales.lower, np.min), (scales.upper, np.max)):
            window = ((bound - scales.mean) / scales.scale)[patches.reads[0]]
            hints = extreme(patches.place, axis=0), extreme(drivers, axis=0)
            estimate = [window[patches.centre]] if base.units else []
            corners.append(np.concatenate([*[window] * len(base.lags), *hints, *estimate]))
        return corners[0], corners[1]


@dataclass(frozen=True)
class Layer:
    """A unit whose outer weights are still open, on top of the units in ``base``."""

    training: Training
    base: FeatureMap
    inner: np.ndarray
    bias: np.ndarray
    noise: float
    sharp: bool
    solved: dict[float, Array] = field(default_factory=dict)  # the outer weights, by ridge

    @cached_property
    def trained(self) -> RidgeFactor:
        """The regression over the pairs to train on."""
        return self._factor(self.training.trained)

    @cached_property
    def held(self) -> RidgeFactor:
        """The regression over the pairs that are held out."""
        return self._factor(self.training.held)

    def _factor(self, starts: np.ndarray) -> RidgeFactor:
        work, base = self.training, self.base
        sampler = Sampler(base, work.share(base), self.noise * work.scales.varies, work.seed)
        count = sampler.share * starts.size * len(base.patches.reads)
        examples = sampler.tasks(work.rows, starts, work.driving)
        task = factor_task(examples, count, base, self.inner, self.bias)
        label = f"fitting unit {len(base.units) + 1}"
        return work.rows.compute(task, label, work.progress, work.workers)

    def least_error(self) -> float | None:
        """The squared error of a step that no weights could remove, from the held-out pairs alone.

        None if they are too few to tell. It costs a ninth as much as the regression.
        """
        rest, spare = self.held.unexplained, self.held.rows - self.bias.size
        return float(namespace(rest).sum(rest)) / spare if spare > self.bias.size else None

    def outer(self, ridge: float) -> Array:
        """The weights that the pairs to train on give."""
        if ridge not in self.solved:
            self.solved[ridge] = self.trained.solve(ridge)
        return self.solved[ridge]

    def error(self, factor: RidgeFactor, ridge: float) -> float:
        """The squared error of those weights over one step, for each row of ``factor``."""
        errors = factor.squared_error(self.outer(ridge))
        return float(namespace(errors).sum(errors)) / factor.rows

    def trial(self, ridge: float) -> FeatureMap:
        """The map that has not seen the held-out pairs."""
        return self._closed(self.outer(ridge))

    def final(self, ridge: float) -> FeatureMap:
        """The map whose last unit has seen every pair."""
        return self._closed(self.trained.merge(self.held).solve(ridge))

    def _closed(self, outer: Array) -> FeatureMap:
        # In the order that a stored model comes back in, so that both round alike.
        return self.base.deeper(Unit(self.inner, self.bias, np.ascontiguousarray(to_host(outer))))


@dataclass(frozen=True)
class Fitted:
    """A map and its settings. ``trial`` is the same without the held-out pairs.

    Attributes
    ----------
    horizon : int
        The steps for which held-out forecasts are worth following.
    bounded : bool
        Whether the held-out forecasts that chose it did not blow up.
    optimism : float
        The error of one step on unseen times, over that on the training times.
    """

    final: FeatureMap
    trial: FeatureMap
    ridge: float
    noise: float
    horizon: int
    bounded: bool = True
    optimism: float = 1.0
