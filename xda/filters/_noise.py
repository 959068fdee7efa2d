"""Additive inflation: white noise, or draws from samples (Whitaker and Hamill 2012).

Both have no mean over the members, so they widen the ensemble and leave its mean where it is.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda._checks import listed, number
from xda._warnings import DataWarning, warn
from xda.backend._arrays import Array, device_name, is_lazy, like, namespace, take, to_host
from xda.backend._blocks import Block, cell_numbers, cut, map_blocks
from xda.backend._moments import anomalies_of
from xda.backend._random import white_noise
from xda.filters._inflation import field_of
from xda.filters._options import check_names
from xda.filters._static import samples_on_grid
from xda.state._coords import find_member_dim, is_float, time_dim
from xda.state._fields import Fields
from xda.state._layout import arranged
from xda.state._units import convert


@dataclass(frozen=True)
class AdditiveNoise:
    """What ``noise=`` means for the variables of a state. It has one of the two kinds at most.

    Attributes
    ----------
    stds : dict
        The standard deviation of white noise, on the dimensions along which it varies.
    samples : dict
        Anomalies ``(samples, *grid)``, with 0 on land. A member gets the same sample of every
        variable, which keeps their balance.
    """

    stds: dict[Hashable, xr.Variable] = field(default_factory=dict)
    samples: dict[Hashable, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        given: Any,
        state: Fields,
        names: Sequence[Hashable],
        parameters: Collection[Hashable] = (),
    ) -> AdditiveNoise:
        """That of the analysed ``names``. The ``parameters`` get none unless they are named."""
        if isinstance(given, xr.Dataset) and (dim := _sample_dim(given, state)) is not None:
            return cls(samples=_samples(given, dim, state, names))
        if isinstance(given, xr.DataArray) and given.ndim:
            if given.name in state.names:  # such as a share of that variable's spread
                given = {given.name: given}
            else:
                given = {n: given for n in names if n in state.grid and state.grid[n].ndim}
        elif not isinstance(given, Mapping):
            std = number(0 if given is None else given, "noise", minimum=0)
            given = {name: std for name in names if name not in parameters}
        check_names(given, names, "noise")
        stds = {name: _deviation(given[name], state, name) for name in sorted(given, key=repr)}
        return cls({name: std for name, std in stds.items() if std.values.any()})

    def added(self, ensemble: Fields, rng: np.random.Generator) -> Fields:
        """``ensemble`` with the noise. Each of its times gets draws of its own."""
        functions: dict[Hashable, Callable[[Array], Array]] = {}
        member, time = ensemble.member, ensemble.time
        if self.samples:
            count, members = next(iter(self.samples.values())).shape[0], ensemble.members.size
            times = range(ensemble.ds.sizes.get(time, 1))
            picks = np.stack([picked(rng, count, members) for _ in times], axis=1)
        for name in [*self.stds, *self.samples]:
            # Fields.mapped lays the dimensions out in the order of their names.
            dims = sorted((d for d in ensemble.ds[name].dims if d != member), key=str)
            if (std := self.stds.get(name)) is not None:
                values = std.set_dims({d: std.sizes.get(d, 1) for d in dims}).values
                functions[name] = partial(with_white_noise, std=values, rng=rng)
                continue
            batch, own = ([member, time], picks) if time in dims else ([member], picks[:, 0])
            draws = xr.Variable([*batch, *ensemble.grid[name].dims], drawn(self.samples[name], own))
            functions[name] = partial(with_draws, draws=arranged(draws, [member, *dims]))
        return ensemble.mapped(functions)


def _deviation(given: Any, state: Fields, name: Hashable) -> xr.Variable:
    if not np.ndim(given) or not isinstance(given, xr.DataArray):
        return xr.Variable((), number(given, f"noise[{name!r}]", minimum=0))
    try:
        std = field_of(given, state, name, "noise", neutral=0.0)
    except ValueError as error:
        error.add_note(
            "A field in noise= is a standard deviation. Samples to draw from are a Dataset along "
            "'sample', members or time."
        )
        raise
    units = given.attrs.get("units"), state.grid[name].attrs.get("units")
    return std * float(convert(1.0, *units, name=str(name), difference=True))


def _sample_dim(given: xr.Dataset, state: Fields) -> Hashable | None:
    own = next((dim for dim in ("sample", state.member) if dim in given.dims), None)
    return own or find_member_dim(given, None) or time_dim(given)


def _samples(
    given: xr.Dataset, dim: Hashable, state: Fields, names: Sequence[Hashable]
) -> dict[Hashable, Array]:
    offered = [name for name, own in given.items() if dim in own.dims and is_float(own)]
    if given.sizes[dim] < 2 or not set(offered) & set(names):
        raise ValueError(
            f"noise needs two or more samples of some of {listed(names)}, and has "
            f"{given.sizes[dim]} of {listed(offered)} along {dim!r}."
        )
    if strangers := [name for name in offered if name not in state.ds]:
        warn(f"noise has samples of {listed(strangers)}, which the state lacks.", DataWarning)
    samples = {}
    for name in (name for name in names if name in offered):
        x = anomalies_of(samples_on_grid(given[name], dim, state, name, "noise"))
        samples[name] = namespace(x).where(x == x, x, 0.0)
    return samples


def picked(rng: np.random.Generator, count: int, members: int) -> np.ndarray:
    """For each member, one of ``count`` samples. None is taken twice while others are left."""
    return np.resize(rng.permutation(count), members)


def drawn(samples: Array, picks: np.ndarray) -> Array:
    """The ``samples (count, ...)`` at ``picks (members, ...)``, less their mean over members."""
    xp = namespace(samples)
    draws = xp.reshape(take(samples, picks.ravel(), 0), (*picks.shape, *samples.shape[1:]))
    return draws - xp.mean(draws, axis=0)


def with_draws(x: Array, draws: Array) -> Array:
    """``x + draws``, in the type, the chunks and on the device of ``x``."""
    if is_lazy(x):
        import dask.array

        if not is_lazy(draws):
            draws = dask.array.from_array(draws, x.chunks, name=False)
        return dask.array.map_blocks(with_draws, x, draws.rechunk(x.chunks), meta=x._meta)
    if is_lazy(draws) or device_name(draws) != device_name(x):
        draws = like(to_host(draws), x)
    return namespace(x).astype(x + draws, x.dtype)


def with_white_noise(x: Array, std: np.ndarray, rng: np.random.Generator) -> Array:
    """``x (members, ...)`` plus white noise. ``std (...)`` broadcasts along axes of length one."""
    key = int(rng.integers(2**63))

    def noise(block: Block) -> Callable[[Array], Array]:
        return partial(_add_white_noise, key, cut(std, block[1:]), x.shape[1:], block[1:])

    return map_blocks(x, noise)


def _add_white_noise(
    key: int, std: np.ndarray, shape: tuple[int, ...], block: Block, x: Array
) -> Array:
    xp = namespace(x)
    noise = white_noise(key, x.shape[0], cell_numbers(shape, block)).reshape(x.shape) * std
    noisy = xp.astype(x + like(noise, x), x.dtype)
    return xp.where(xp.all(xp.isfinite(x), axis=0), noisy, x)
