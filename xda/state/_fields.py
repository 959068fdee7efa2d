"""The variables of a labelled ensemble as arrays."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, is_lazy, like, namespace, to_host
from xda.backend._blocks import members_together
from xda.state._coords import field_names, meaning, time_dim, values_as
from xda.state._grids import onto_grid
from xda.state._layout import arranged, chunked_like, relabelled
from xda.state._levels import COLUMNS, Columns, Levels, bare, varying
from xda.state._space import grid_of
from xda.state._staggering import onto, partner
from xda.state._units import convert
from xda.state._vertical import Vertical
from xda.state.conventions._builder import CONSTANT, OFFSET, WET
from xda.state.conventions._forecasts import valid_dim
from xda.state.conventions._translate import is_constant, to_cf

_KAPPA = 2 / 7  # the gas constant of dry air over its heat capacity


@dataclass(frozen=True)
class Fields:
    """An ensemble, or a single state, with its members first and one time at once.

    Attributes
    ----------
    ds : xarray.Dataset
        As the user gave it. Results, models and operators get this, and never :attr:`cf`.
    member, time : hashable or None
        The dimensions of ``ds`` along which its members and times lie.
    grid : xarray.Dataset
        The state's variables as CF describes them, but without data, members or times.
    """

    ds: xr.Dataset
    member: Hashable | None
    time: Hashable | None
    grid: xr.Dataset

    @classmethod
    def of(
        cls, ds: xr.Dataset, member: Hashable | None, names: Sequence[Hashable] | None = None
    ) -> Fields:
        """The fields ``names`` of ``ds``; by default, all on ``member`` that are no constants."""
        cf, time = _translated(ds, member)
        names = state_names(ds, cf, member, member) if names is None else names
        grid, columns = grid_of(cf, names, [member, time]), Columns(cf, member, time)
        for name in names:
            grid.variables[name].encoding[COLUMNS] = columns
        fields = cls(ds, member, time, grid)
        vars(fields)["columns"] = columns  # the cache of the property
        return fields

    def including(self, wanted: Iterable[Hashable]) -> Fields:
        """These fields and those of ``wanted`` that were taken for constants."""
        others = set(field_names(self.cf, self.member)) & set(self.ds.data_vars) - set(self.names)
        more = [name for name in dict.fromkeys(wanted) if name in others]
        return Fields.of(self.ds, self.member, [*self.names, *more]) if more else self

    @cached_property
    def columns(self) -> Columns:
        """The physical levels of the variables."""
        return Columns(_translated(self.ds, self.member)[0], self.member, self.time)

    @property
    def cf(self) -> xr.Dataset:
        """``ds`` with true positions, valid times and standard names."""
        return self.columns.ds

    @property
    def names(self) -> list[Hashable]:
        """The variables of the state."""
        return list(self.grid.data_vars)

    @property
    def members(self) -> np.ndarray:
        """The labels of the members. A single state counts as one."""
        return np.zeros(1, int) if self.member is None else self.ds[self.member].values

    def wet(self, name: Hashable) -> xr.Variable | None:
        """Where a variable is not land, on some of its dimensions, if the model has a mask."""
        if (key := self.grid.variables[name].encoding.get(WET)) is None:
            return None
        mask = self.cf.variables[key]
        mask = mask.isel({self.member: 0, self.time: 0}, missing_dims="ignore")
        wet = xr.Variable(mask.dims, mask.data if is_lazy(mask.data) else to_host(mask.data)) > 0.5
        if set(wet.dims) <= set(self.grid.variables[name].dims):
            return wet
        share = onto(1.0 * wet, self.cf, name, ())  # a face is open between two wet cells
        return None if share is None else share > 0.99

    def _stored(self, name: Hashable, moment: int) -> Array:
        variable = self.ds.variables[name]
        if self.time in variable.dims:
            variable = variable.isel({self.time: moment})
        dims = self.grid.variables[name].dims
        if self.member is None:
            return arranged(variable, dims)[None, ...]
        return members_together(arranged(variable, [self.member, *dims]))

    def _at_sea(self, name: Hashable, x: Array, land: Array | float) -> Array:
        """``x (members, *grid)``, with ``land`` wherever the model's mask says land."""
        if (mask := self.wet(name)) is None:
            return x
        dims = self.grid.variables[name].dims
        wet = mask.set_dims({dim: mask.sizes.get(dim, 1) for dim in dims}).data[None, ...]
        if not is_lazy(x):
            return namespace(x).where(like(to_host(wet), x), x, land)
        import dask.array

        chunks = [own if size > 1 else 1 for own, size in zip(x.chunks, wet.shape, strict=True)]
        wet = dask.array.asarray(wet).rechunk(chunks)
        return dask.array.where(wet.map_blocks(like, x._meta, dtype=bool), x, land)

    def array(self, name: Hashable, moment: int) -> Array:
        """One variable at the time with the index ``moment``, as ``(members, *grid)``.

        Land is NaN, whatever the model stores there.
        """
        return self._at_sea(name, self._stored(name, moment), float("nan"))

    def aligned(
        self, field: xr.DataArray, name: Hashable, subject: str, samples: Hashable | None = None
    ) -> xr.Variable:
        """A user's ``field`` at the cells of the variable ``name``, as by ``onto_grid``."""
        # The user's own coordinates, and not their translation, since the field has those too.
        own, batch = self.ds[name], {self.member, self.time}
        moving = [
            key
            for key, coord in own.coords.items()
            if batch & set(coord.dims) and meaning(key, coord.attrs) not in ("lat", "lon")
        ]
        grid = own.drop_vars(moving).isel(dict.fromkeys(batch & set(own.dims), 0))

        def has_value() -> xr.Variable:
            first = self.array(name, 0)[0, ...]
            return xr.Variable(self.grid[name].dims, to_host(first == first))

        return onto_grid(field, grid, subject, samples=samples, needed=has_value)

    def levels(self, levels: Levels, name: Hashable, moment: int) -> tuple[Array, Array]:
        """The ``levels`` of a variable's cells and the mean ground, laid out as :meth:`array` is.

        The levels have one member if all share them. The ground has one member and one level.
        """
        sizes, (values, ground) = (
            self.grid.variables[name].sizes,
            self.columns.column(levels, name, moment),
        )
        ground = xr.Variable((), np.nan) if ground is None else ground
        if self.member in ground.dims:
            ground = ground.mean([self.member], skipna=False)
        members = {self.member or "_member": values.sizes.get(self.member, 1)}
        flat = {**dict.fromkeys(members, 1), **sizes, partner(levels.dim, sizes): 1}
        return _spread(values, {**members, **sizes}), _spread(ground, flat)

    def times_exner(self, name: Hashable, moment: int, power: int) -> Array:
        """Temperature from potential temperature (``power`` 1), or the reverse (-1).

        This is :meth:`array` in kelvin times ``(p / 1000 hPa) ** (power * R / cp)``, in its own
        units.
        """
        grid, pascals = self.grid[name], bare("pressure", {"units": "Pa"})
        if (levels := varying(grid, pascals)) is not None:
            scale = convert(1.0, Vertical(levels.coord).units, "Pa", name=str(levels.coord.name))
            pressure = self.levels(levels, name, moment)[0] * float(scale)
        else:
            fixed = values_as(grid, pascals)
            assert fixed is not None
            pressure = _spread(fixed, grid.sizes)[None, ...]
        x, factor = self.array(name, moment), (pressure / 1e5) ** (power * _KAPPA)
        x = namespace(x).astype(x, namespace(x).float64)
        zero = float(convert(0.0, grid.attrs.get("units"), "K", name=str(name)))
        factor = factor if is_lazy(factor) else like(factor, x)
        return members_together((x + (zero + grid.encoding.get(OFFSET, 0.0))) * factor - zero)

    def variable(self, name: Hashable, arrays: list[Array]) -> xr.Variable:
        """The inverse of :meth:`array`, for an array at each time."""
        source, dims = self.ds.variables[name], [self.member, *self.grid.variables[name].dims]
        if WET in self.grid.variables[name].encoding:
            last = self.ds.sizes.get(self.time, 1) - 1
            stored = (self._stored(name, min(i, last)) for i in range(len(arrays)))
            arrays = [self._at_sea(name, *pair) for pair in zip(arrays, stored, strict=True)]
        if self.time is None:
            return chunked_like(relabelled(arrays[0], dims, source), source)
        stacked = namespace(arrays[0]).stack(arrays)
        return chunked_like(relabelled(stacked, [self.time, *dims], source), source)

    def without_members(self, ds: xr.Dataset) -> xr.Dataset:
        """``ds`` without all that has members, but for the grid, which is taken once."""
        kept = {}
        for name, variable in ds.variables.items():
            if self.member in variable.dims and name not in self.grid.data_vars:
                own = self.cf.variables.get(name, variable)
                if self.member not in own.dims or CONSTANT in own.encoding:
                    kept[name] = variable.isel({self.member: 0})
        result = ds.drop_dims([self.member], errors="ignore").assign(kept)
        return result.set_coords([name for name in kept if name in ds.coords])

    def mapped(self, functions: Mapping[Hashable, Callable[[Array], Array]]) -> Fields:
        """These fields with some passed through a function of ``(members, ...)`` arrays."""
        changed = {}
        for name, function in functions.items():
            source = self.ds.variables[name]
            dims = [self.member, *sorted((d for d in source.dims if d != self.member), key=str)]
            data = function(members_together(arranged(source, dims)))
            changed[name] = relabelled(data, dims, source)
            if (wet := self.wet(name)) is not None:
                kept = changed[name].where(wet, source).transpose(*source.dims)
                changed[name] = changed[name].copy(data=kept.data)
        return replace(self, ds=self.ds.assign(changed)) if changed else self


def _spread(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> Array:
    """The data of ``variable``, broadcast to ``sizes`` in their order."""
    return variable.set_dims(dict(sizes)).data


def _translated(ds: xr.Dataset, member: Hashable | None) -> tuple[xr.Dataset, Hashable | None]:
    """``ds`` as CF describes it, and the dimension of its valid times."""
    cf = to_cf(ds, member)
    if (time := valid_dim(cf, member)) is None:
        time = time_dim(ds)
    elif (valid := cf.variables["valid_time"]).ndim > 1:
        others = [dim for dim in valid.dims if dim != time]
        cf = cf.assign_coords(valid_time=valid.squeeze(others)).drop_vars(others, errors="ignore")
    return cf, None if time == member else time


def state_names(
    ds: xr.Dataset, cf: xr.Dataset, member: Hashable | None, dim: Hashable | None
) -> list[Hashable]:
    """The fields of ``ds`` on ``dim`` that are no constants, unless there are only constants."""
    if (
        dim != member
        and ds.sizes.get(dim) == 1
        and not any(dim in ds[n].dims for n in field_names(ds))
    ):
        dim = None  # a restart may have one time, which is on none of its fields
    names = [name for name in field_names(cf, dim) if name in ds.variables]
    return [name for name in names if not is_constant(cf.variables[name], member)] or names
