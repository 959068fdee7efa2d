"""A fixed ensemble whose covariance is blended with that of the members."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.backend._arrays import Array, is_lazy, like, namespace, on_host, take, to_host
from xda.backend._blocks import members_together
from xda.backend._moments import anomalies_of
from xda.state._coords import find_member_dim, time_dim
from xda.state._directions import unwrapped
from xda.state._fields import Fields
from xda.state._grids import other_grid
from xda.state._layout import arranged, relabelled
from xda.state._units import convert
from xda.state._variables import full_turn

_LEAST = 1e-8  # of the members' share, which must not vanish if they are to be told apart again


@dataclass(frozen=True)
class StaticEnsemble:
    """For each variable, ``count`` anomalies ``(count, *grid)`` laid out as the state is.

    ``others`` are those of the variables that are not analysed, and may still be observed.
    """

    anomalies: dict[Hashable, Array]
    count: int
    others: dict[Hashable, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls, static: xr.Dataset | xr.DataArray, state: Fields, names: Sequence[Hashable]
    ) -> StaticEnsemble:
        """The anomalies of ``static``, whose members or times are the samples, for ``names``."""
        if isinstance(static, xr.DataArray):
            static = static.to_dataset(name=names[0] if static.name is None else static.name)
        if not isinstance(static, xr.Dataset):
            raise TypeError(f"static must be an xarray.Dataset, not {type(static).__name__}.")
        dim = state.member if state.member in static.dims else find_member_dim(static, None)
        dim = dim or time_dim(static)
        if static.sizes.get(dim, 0) < 2:
            raise ValueError(
                f"static needs two or more members or times, and has {dict(static.sizes)}."
            )
        if lacking := [n for n in names if n not in static and state.grid[n].ndim]:
            raise ValueError(
                f"static lacks {listed(lacking)}. Add it, or leave it out of the analysis with "
                "variables=."
            )
        anomalies = {
            n: anomalies_of(samples_on_grid(static[n], dim, state, n)) for n in names if n in static
        }
        others = {}
        for name in (n for n in state.names if n in static and n not in names):
            with suppress(ValueError):  # it matters only if it is observed, and then we warn
                others[name] = anomalies_of(samples_on_grid(static[name], dim, state, name))
        return cls(anomalies, static.sizes[dim], others)

    def check_observed(self, observed: Sequence[Hashable], state: Fields) -> None:
        """Warn of ``observed`` fields of ``state`` of whose errors this ensemble says nothing."""
        known = self.anomalies.keys() | self.others.keys()
        fields = [n for n in observed if n in state.names and state.grid[n].ndim]
        if lacking := [n for n in fields if n not in known]:
            warn(
                f"static has no {listed(lacking)} on the state's grid, so it takes no part in how "
                "those observations change the state. Add it to static.",
                AssumptionWarning,
            )

    def around(self, state: Fields) -> Fields:
        """The anomalies added to the mean of ``state``: an ensemble that can be observed."""
        source, member, first = state.ds, state.member, np.zeros(self.count, int)
        # xarray indexes with NumPy arrays, which another device may refuse.
        away = {
            n: xr.Variable(v.dims, take(v.data, first, v.dims.index(member)), v.attrs, v.encoding)
            for n, v in source.data_vars.items()
            if member in v.dims and not on_host(v.data)
        }
        ds = source.drop_vars(away).isel({member: first}, missing_dims="ignore").assign(away)
        for name, anomalies in (self.anomalies | self.others).items():
            own = source.variables[name]
            dims = [member, *(d for d in own.dims if d == state.time), *state.grid[name].dims]
            x = arranged(own, dims)
            if turn := full_turn(state.grid[name]):
                x = unwrapped(x, turn)
            anomalies = anomalies[:, None, ...] if state.time in dims else anomalies
            ds[name] = relabelled(
                members_together(namespace(x).mean(x, axis=0) + anomalies), dims, own
            )
        return Fields.of(ds.assign_coords({member: np.arange(self.count)}), member)


def samples_on_grid(
    field: xr.DataArray, dim: Hashable, state: Fields, name: Hashable, argument: str = "static"
) -> Array:
    """``field`` as ``(samples, *grid)``, in the units and with the land of the state."""
    grid = state.grid[name]
    values = state.aligned(field, name, argument, dim if dim in field.dims else None)
    if lacking := [d for d in (dim, *grid.dims) if d not in values.dims]:
        raise other_grid(argument, name, f"it lacks the dimension {lacking[0]!r}")
    x = members_together(arranged(values, [dim, *grid.dims]))
    prior = state.array(name, 0)
    x = like(x, prior) if isinstance(x, np.ndarray) and not is_lazy(prior) else x
    xp = namespace(x)
    if not (is_lazy(x) or is_lazy(prior)):
        wet = xp.all(xp.isfinite(prior), axis=0)
        if count := int(to_host(xp.count_nonzero(wet & ~xp.all(xp.isfinite(x), axis=0)))):
            raise other_grid(argument, name, f"it is missing in {count} cells where that is not")
    units = field.attrs.get("units"), grid.attrs.get("units")
    x = xp.astype(x, xp.float64) * float(convert(1.0, *units, name=str(name), difference=True))
    return unwrapped(x, turn) if (turn := full_turn(grid)) else x


@dataclass(frozen=True)
class HybridCovariance:
    """One ensemble with ``1 - weight`` of the members' covariance and ``weight`` of the static.

    The ``members`` rows of anomalies and the ``count`` static ones are scaled and stacked, so that
    their sample covariance is ``(1 - weight) B + weight B_static``. An update acts on each anomaly
    alike, so the members can be read back from the first rows.
    """

    members: int
    count: int
    weight: float

    @property
    def scales(self) -> tuple[float, float]:
        """The factors on the anomalies of the members, and on the static ones."""
        share, total = max(1 - self.weight, _LEAST), self.members + self.count - 1
        return (
            math.sqrt(share * total / (self.members - 1)),
            math.sqrt((1 - share) * total / (self.count - 1)),
        )

    @property
    def samples(self) -> float:
        """The size of a plain ensemble whose chance correlations are at least as large."""
        return 1 + 1 / max((1 - self.weight) / (self.members - 1), self.weight / (self.count - 1))

    def merged(self, x: Array, static: Array | None) -> Array:
        """``x (members, ...)`` and the anomalies ``static (count, ...)``, which None makes zero."""
        xp = namespace(static if static is not None and is_lazy(static) else x)
        x = xp.astype(xp.asarray(x), xp.float64)
        anomalies = anomalies_of(x)
        mean = x[0, ...] - anomalies[0, ...]
        rest = mean if static is None else mean + self.scales[1] * static
        rest = xp.broadcast_to(rest, (self.count, *x.shape[1:]))
        return members_together(xp.concat([mean + self.scales[0] * anomalies, rest]))

    def split(self, merged: Array) -> Array:
        """The members, from an update of what :meth:`merged` gave."""
        mean = merged[0, ...] - anomalies_of(merged)[0, ...]
        return mean + anomalies_of(merged[: self.members, ...]) / self.scales[0]

    def rotation(self, turn: np.ndarray) -> np.ndarray:
        """A rotation of the members as one of the whole."""
        whole = np.eye(self.members + self.count)
        whole[: self.members, : self.members] = turn
        return whole
