"""Keeping the spread up: fixed inflation and relaxation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda._checks import positive
from xda.backend._arrays import Array, like, namespace, to_host
from xda.backend._blocks import Block, cut, map_blocks
from xda.backend._moments import inflated, moments
from xda.filters._options import Options, check_names
from xda.filters._transforms import Transform, clipped
from xda.state._fields import Fields

#: A number, or one that is still on the device.
Factor: TypeAlias = float | Array


class FactorTable(NamedTuple):
    """An adaptive inflation: a ``table`` of factors by place, and one for what has no place."""

    overall: Factor
    table: Array


@dataclass(frozen=True)
class Inflator:
    """Inflates ``(members, ...)`` before it is observed, by a number or a field of factors.

    It acts in the terms of a ``transform``, within whose range the members stay. ``limits`` clip
    them too, for a prior that the user's own code will run on.
    """

    factor: np.ndarray
    transform: Transform | None
    limits: tuple[Array, Array] | None

    def __call__(self, x: Array) -> Array:
        return map_blocks(x, self._of_block)

    def _of_block(self, block: Block) -> Callable[[Array], Array]:
        def part(values: Array) -> np.ndarray:
            return cut(values, block[1:]) if np.ndim(values) else values

        limits = self.limits and (part(self.limits[0]), part(self.limits[1]))
        return Inflator(part(self.factor), self.transform, limits)._inflate

    def _inflate(self, block: Array) -> Array:
        xp = namespace(block)
        x = xp.astype(block, xp.float64, copy=False)
        if self.transform is None:
            new = inflated(x, like(self.factor, x))
        else:
            z = inflated(self.transform.forward(x), like(self.factor, x))
            new = clipped(self.transform.inverse(z, x), self.transform.limits)
        new = new if self.limits is None else clipped(new, self.limits)
        return xp.astype(xp.where(new == new, new, x), block.dtype, copy=False)


def factors_of(
    state: Fields, names: Sequence[Hashable], options: Options
) -> dict[Hashable, xr.Variable]:
    """The fixed inflation of each variable, on the dimensions along which it varies.

    Beside the analysed ``names`` it has the state's other variables, whose spread counts where
    they are observed.
    """
    given, every = options.factors, list(dict.fromkeys([*names, *state.names]))
    if given is None:
        return dict.fromkeys(every, xr.Variable((), options.update.inflation or 1.0))
    if isinstance(given, Mapping):
        check_names(given, every, "inflation")
        return {name: _factor(given.get(name, 1.0), state, name) for name in every}
    factors = dict.fromkeys(every, xr.Variable((), 1.0))
    for name in (name for name in every if state.grid[name].ndim):  # a field spares parameters
        with nullcontext() if name in names else suppress(ValueError):  # nor need it fit the others
            factors[name] = _factor(given, state, name)
    return factors


def _factor(given: float | xr.DataArray, state: Fields, name: Hashable) -> xr.Variable:
    if not isinstance(given, xr.DataArray):
        return xr.Variable((), positive(given, f"inflation[{name!r}]"))
    return field_of(given, state, name, "inflation", neutral=1.0)


def field_of(
    given: xr.DataArray, state: Fields, name: Hashable, argument: str, neutral: float
) -> xr.Variable:
    """A positive field at the cells of ``name``. It may be ``neutral`` too, and is so on land."""
    field = state.aligned(given, name, argument).astype(float).compute()
    if (bad := ~(((field > 0) | (field == neutral)) & np.isfinite(field))).any():
        first = state.array(name, 0)[0, ...]
        if (bad & xr.Variable(state.grid[name].dims, to_host(first == first))).any():
            raise ValueError(
                f"{argument}[{name!r}] must be positive wherever the state has a value. Fill the "
                f"rest with {neutral:g}."
            )
    return field.where(~bad, neutral)


def mean_factor(factors: Mapping[Hashable, xr.Variable], names: Iterable[Hashable]) -> float:
    """The one number that the diagnostics give for the ``factors`` of the analysed ``names``."""
    means = [float(factors[name].values.mean()) for name in names]
    return means[0] if len(set(means)) == 1 else float(np.mean(means))


def relaxed(analysis: Array, prior: Array, share: float, members: int | None = None) -> Array:
    """Relaxation to the prior spread, RTPS (Whitaker and Hamill 2012).

    The anomalies of each column of ``analysis (rows, columns)`` grow until its spread is
    ``(1 - share) * its own + share * the prior's``. Both count the first ``members`` rows.
    """
    xp = namespace(analysis)
    before, after = (xp.sqrt(moments(x[:members, ...])[1, ...]) for x in (prior, analysis))
    return inflated(analysis, 1 + share * (before - after) / xp.where(after > 0, after, 1.0))
