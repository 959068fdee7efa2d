"""The ensemble as observations see it: inflated, within its bounds, and through an operator."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xda._checks import listed, positive
from xda._warnings import warn
from xda.backend._arrays import Array, is_lazy, like, namespace, to_host
from xda.backend._blocks import Block, Deferred, cut, later, map_blocks, opaque
from xda.backend._moments import inflated
from xda.filters._options import Options, check_names
from xda.filters._transforms import Transform
from xda.filters._treatment import clipped
from xda.obs._sampling import UserOperator, apply_operator
from xda.state._fields import Fields


@dataclass(frozen=True)
class Inflator:
    """Inflates ``(members, ...)`` by a ``factor``, a number or a field, within ``limits``."""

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
            new = self.transform.inverse(z, x)
        new = new if self.limits is None else clipped(new, self.limits)
        return xp.astype(xp.where(new == new, new, x), block.dtype, copy=False)


def factors_of(
    state: Fields, names: Sequence[Hashable], options: Options
) -> dict[Hashable, xr.Variable]:
    """The fixed inflation of each of ``names``, on the dimensions along which it varies."""
    given = options.factors
    if given is None:
        return dict.fromkeys(names, xr.Variable((), options.rules.inflation or 1.0))
    if isinstance(given, Mapping):
        check_names(given, names, "inflation")
    else:  # one field for all, which spares parameters
        given = {name: given for name in names if state.grid[name].ndim}
    return {name: _factor(given.get(name, 1.0), state, name) for name in names}


def _factor(given: float | xr.DataArray, state: Fields, name: Hashable) -> xr.Variable:
    grid, label = state.grid[name], f"inflation[{name!r}]"
    if not isinstance(given, xr.DataArray):
        return xr.Variable((), positive(given, label))
    field = state.aligned(given, name, "inflation").astype(float).compute()
    if (bad := ~((field > 0) & np.isfinite(field))).any():
        first = state.array(name, 0)[0, ...]
        if (bad & xr.Variable(grid.dims, to_host(first == first))).any():
            raise ValueError(
                f"{label} must be positive wherever the state has a value. Fill the rest with 1."
            )
    return field.where(~bad, 1.0)


def mean_factor(factors: Mapping[Hashable, xr.Variable]) -> float:
    """The one number that the diagnostics give for ``factors``."""
    means = [float(factor.values.mean()) for factor in factors.values()]
    return means[0] if len(set(means)) == 1 else float(np.mean(means))


def with_constants(state: Fields, obs: xr.Dataset, options: Options) -> Fields:
    """``state`` with those of its constants that ``variables=`` names, or that alone are observed.

    Beside observations of a field, a constant in ``obs`` only describes the stations, as their
    terrain does.
    """
    observed = [] if set(obs.data_vars) & set(state.names) else obs.data_vars
    return state.including([*options.named, *observed])


def as_observed(state: Fields, options: Options) -> Fields:
    """What is compared with observations: ``state``, or what an operator makes of it."""
    if (operator := options.operator) is None:
        return state
    if options.iterations > 1 and any(is_lazy(state.ds.variables[n].data) for n in state.names):
        operator = partial(_member_by_member, operator, state.member)
    seen = apply_operator(operator, state)
    if seen.member is None:
        return seen
    return seen.mapped({name: partial(_watched, name) for name in seen.names})


def _member_by_member(operator: UserOperator, member: Hashable, ds: xr.Dataset) -> xr.Dataset:
    """``operator(ds)``, with each member in memory in a task of its own."""
    import dask

    function = opaque(operator)
    tasks = [later(_call, function, ds.isel({member: [i]})) for i in range(ds.sizes[member])]
    parts = dask.compute(*tasks)
    if not all(member in getattr(part, "dims", ()) for part in parts):
        return parts[0]  # which is refused in the usual words
    return xr.concat(parts, member, data_vars="minimal", coords="minimal", compat="override")


def _call(operator: UserOperator, ds: xr.Dataset) -> xr.Dataset:
    result = operator(ds.compute(scheduler="synchronous"))
    return result.to_dataset() if getattr(result, "name", None) is not None else result  # type: ignore[return-value]


def _watched(name: Hashable, x: Array) -> Array:
    return map_blocks(x, lambda _: partial(_warn_of_gaps, name))


def _warn_of_gaps(name: Hashable, x: Array) -> Array:
    if isinstance(x, np.ndarray) and (np.isnan(x).any(axis=0) & ~np.isnan(x).all(axis=0)).any():
        warn(
            f"The operator gives NaN in {listed([name])} for some members only, and observations "
            "there are left out. If inflation or noise takes members out of its domain, "
            "pass bounds=."
        )
    return x


def stacked(parts: Sequence[Deferred[Array]]) -> Deferred[Array]:
    """Several ensembles at the same observations, one above the other."""
    return parts[0] if len(parts) == 1 else later(_above, *parts)


def _above(*parts: Array) -> Array:
    return namespace(parts[0]).concat(parts)
