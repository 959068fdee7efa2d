"""One time step of a random feature map: plain or skip, deep, localized, with delays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from xda.backend._arrays import Array, like, memory_budget, namespace, on_host, to_host
from xda.backend._threads import available, each
from xda.learn.features._linear import Linear, with_seasons
from xda.learn.features._patches import Patches
from xda.learn.features._sampling import tanh_features

_CACHED_VALUES = 2**17  # features that stay in a core's cache between two products
_THREADED_TILES = 16  # fewer do not repay the start of threads


class Unit(NamedTuple):
    """``tanh(inputs @ inner + bias) @ outer``."""

    inner: Array
    bias: Array
    outer: Array

    def __call__(self, inputs: Array) -> Array:
        values = _CACHED_VALUES if on_host(inputs) else memory_budget(inputs) // 24
        rows, count = max(32, values // self.bias.shape[0]), inputs.shape[0]

        def tile(first: int) -> Array:
            part = inputs[first : min(first + rows, count), :]
            return tanh_features(part, self.inner, self.bias) @ self.outer

        shared = on_host(inputs) and count >= _THREADED_TILES * rows
        parts = each(tile, range(0, count, rows), available() if shared else 1)
        return parts[0] if len(parts) == 1 else namespace(inputs).concat(parts)


@dataclass(frozen=True)
class FeatureMap:
    """A chain of units that every patch shares. They work on ``(state - mean) / scale``.

    A row of inputs is a patch now and at each of the earlier ``lags`` (the first is 0), followed
    by the hints of its place and by the ``drivers`` of the step, of which the last ``waves`` tell
    the season. Each unit after the first also sees the running estimate. With ``skip`` the units
    correct the block as it is now, or the forecast of the ``linear`` map if there is one.
    """

    patches: Patches
    mean: Array
    scale: Array
    lags: tuple[int, ...]
    skip: bool
    units: tuple[Unit, ...] = ()
    linear: Linear | None = None
    drivers: int = 0
    waves: int = 0

    def on(self, array: Array) -> FeatureMap:
        """This map on the device of ``array``."""

        def moved(values: Array) -> Array:
            return like(to_host(values), array)

        return replace(
            self,
            patches=Patches(*map(moved, vars(self.patches).values())),
            mean=moved(self.mean),
            scale=moved(self.scale),
            units=tuple(Unit(*map(moved, unit)) for unit in self.units),
            linear=self.linear and Linear(*map(moved, self.linear)),
        )

    def deeper(self, unit: Unit) -> FeatureMap:
        """This map with one more unit."""
        return replace(self, units=(*self.units, unit))

    def estimate(self, inputs: Array, block: Array) -> Array:
        """The next values of each ``block (rows, outputs)``, given ``inputs (rows, inputs)``."""
        if not self.linear:
            return self.chained(inputs, block)
        own = self.start(inputs, block)
        return self.linear.corrected(own, self.chained(inputs, own), inputs) if self.units else own

    def start(self, inputs: Array, block: Array) -> Array:
        """The estimate that the first unit corrects."""
        return self.linear(self.terms(inputs), block) if self.linear else block

    def chained(self, inputs: Array, block: Array) -> Array:
        """The estimate ``block`` after every unit."""
        for depth, unit in enumerate(self.units):
            output = unit(self.seen(inputs, block, depth))
            block = block + output if self.skip else output
        return block

    def terms(self, inputs: Array) -> Array:
        """What the linear map takes in."""
        return with_seasons(inputs, self.patches.reads.shape[1], self.waves)

    @staticmethod
    def seen(inputs: Array, estimate: Array, depth: int) -> Array:
        """What the unit at ``depth`` takes in."""
        return namespace(inputs).concat([inputs, estimate], axis=1) if depth else inputs

    def step(self, states: Sequence[Array], drivers: Array = None) -> Array:
        """The next states, from one array ``(batch, size)`` for each lag.

        ``drivers (1 or batch, columns)`` may have more columns than the map takes.
        """
        count, (patches, reads) = states[0].shape[0], self.patches.reads.shape
        group = max(1, memory_budget(states[0]) // (32 * patches * reads * len(states)))
        xp = namespace(states[0])
        if self.drivers:
            states = [*states, xp.broadcast_to(drivers[:, : self.drivers], (count, self.drivers))]
        if count <= group:
            return self._step(states)
        groups = (slice(i, min(i + group, count)) for i in range(0, count, group))
        parts = [self._step([x[members, :] for x in states]) for members in groups]
        return xp.concat(parts)

    def _step(self, states: Sequence[Array]) -> Array:
        xp, count, place = namespace(states[0]), states[0].shape[0], self.patches.place
        scaled = [(x - self.mean) / self.scale for x in states[: len(self.lags)]]
        columns = [_gather(z, self.patches.reads) for z in scaled]
        if place.shape[1]:
            columns.append(xp.tile(place, (count, 1)))
        if self.drivers:
            shape = count, place.shape[0], self.drivers
            everywhere = xp.broadcast_to(states[-1][:, None, :], shape)
            columns.append(xp.reshape(everywhere, (-1, self.drivers)))
        block = xp.take(columns[0], self.patches.centre, axis=1)
        block = self.estimate(xp.concat(columns, axis=1), block)
        following = xp.take(xp.reshape(block, (count, -1)), self.patches.source, axis=1)
        return self.mean + self.scale * following


def _gather(states: Array, table: Array) -> Array:
    """``states (batch, size)`` at ``table (patches, values)``, as ``(batch * patches, values)``."""
    xp = namespace(states)
    return xp.reshape(xp.take(states, xp.reshape(table, (-1,)), axis=1), (-1, table.shape[1]))
