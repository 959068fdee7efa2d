"""The state as observations see it: with the constants that they name, and through an operator."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.backend._arrays import Array, is_lazy, namespace
from xda.backend._blocks import Deferred, later, map_blocks, opaque
from xda.backend._foreign import user_code
from xda.filters._options import Options
from xda.obs._sampling import UserOperator, apply_operator
from xda.state._fields import Fields

_HELD = 2**27  # bytes of a lazy series that may all be in memory at once; a judgement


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
    checked = partial(_checked_for_gaps, seen.ds.sizes.get(seen.time, 1) > 1)
    return seen.mapped({name: partial(checked, name) for name in seen.names})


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
    with user_code():
        result = operator(ds.compute(scheduler="synchronous"))
    return result.to_dataset() if getattr(result, "name", None) is not None else result  # type: ignore[return-value]


def _checked_for_gaps(series: bool, name: Hashable, x: Array) -> Array:
    """``x (members, ...)``. In a ``series``, what one member lacks is NaN in all of them.

    Times are read one by one, and a member that is alone in lacking one would seem to have failed.
    """
    x, xp = map_blocks(x, lambda _: partial(_warn_of_gaps, name)), namespace(x)
    if not series or (is_lazy(x) and x.nbytes > _HELD):
        return x
    gaps = xp.isnan(x)
    failed = xp.any(xp.all(gaps, axis=tuple(range(1, x.ndim))))  # which is refused later
    return xp.where(xp.any(gaps, axis=0) & ~failed, math.nan, x)


def _warn_of_gaps(name: Hashable, x: Array) -> Array:
    if isinstance(x, np.ndarray) and (np.isnan(x).any(axis=0) & ~np.isnan(x).all(axis=0)).any():
        warn(
            f"The operator gives NaN in {listed([name])} for some members only, and observations "
            "there are left out. A simulation may have stopped early. If inflation or noise takes "
            "members out of its domain, pass bounds=.",
            DataWarning,
        )
    return x


def stacked(parts: Sequence[Deferred[Array]]) -> Deferred[Array]:
    """Several ensembles at the same observations, one above the other."""
    return parts[0] if len(parts) == 1 else later(_above, *parts)


def _above(*parts: Array) -> Array:
    return namespace(parts[0]).concat(parts)
