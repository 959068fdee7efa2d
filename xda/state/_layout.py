"""The reversible path from a labelled Dataset to flat state vectors."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xda._checks import listed
from xda.backend._arrays import Array, as_dtype, host_dtype, is_lazy, like, namespace, take, to_host
from xda.state._coords import field_names
from xda.state._grids import label_positions
from xda.state._units import convert, standard_spelling

# How values were packed into a file says nothing of the range of new ones.
_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def arranged(variable: xr.Variable, dims: Sequence[Hashable]) -> Array:
    """The data of ``variable`` with its axes in the order of ``dims``, on whichever device."""
    data, axes = variable.data, tuple(variable.dims.index(dim) for dim in dims)
    return data if axes == tuple(range(len(axes))) else namespace(data).permute_dims(data, axes)


def relabelled(data: Array, dims: Sequence[Hashable], source: xr.Variable) -> xr.Variable:
    """``data`` with the dimension order, dtype and attributes of ``source``; new dims lead."""
    order = [d for d in dims if d not in source.dims] + [d for d in source.dims if d in dims]
    data = as_dtype(arranged(xr.Variable(dims, data), order), dtype := host_dtype(source))
    dropped = ["chunks", "chunksizes", "preferred_chunks", "original_shape", "shards"]
    attrs = dict(source.attrs)
    if np.dtype(source.encoding.get("dtype", float)).kind != "f":
        dropped.extend(_PACKING)
        scale, offset = source.encoding.get("scale_factor", 1), source.encoding.get("add_offset", 0)
        for key in attrs.keys() & {"valid_min", "valid_max", "valid_range"}:
            if np.asarray(attrs[key]).dtype.kind in "iu":  # in packed units
                attrs[key] = (np.asarray(attrs[key], float) * scale + offset).astype(dtype)[()]
    encoding = {key: value for key, value in source.encoding.items() if key not in dropped}
    return xr.Variable(order, data, attrs, encoding)


def chunked_like(variable: xr.Variable, source: xr.Variable) -> xr.Variable:
    """A lazy ``variable`` in the chunks of ``source``, and in even ones along other dimensions."""
    if not is_lazy(variable.data):
        return variable
    theirs = {d: c for d, c in source.chunksizes.items() if sum(c) == variable.sizes.get(d)}
    return variable.chunk({d: theirs.get(d, max(c)) for d, c in variable.chunksizes.items()})


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each value of a state lies in its vector.

    A vector holds the variables one after another, without the cells that are missing (land).

    Attributes
    ----------
    template : xarray.Dataset
        One state with its coordinates and attributes. Its values are True where a cell exists.
    cells : dict
        For each variable, the flat index into its template of each entry of the vector.
    """

    template: xr.Dataset
    cells: Mapping[Hashable, np.ndarray]

    @classmethod
    def from_template(cls, template: xr.Dataset) -> Layout:
        """The layout of the True cells of ``template``, in C order."""
        return cls(template, {n: np.flatnonzero(template[n].values) for n in template.data_vars})

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        batch: Sequence[Hashable],
        names: Sequence[Hashable] | None = None,
        *,
        drop_missing: bool = True,
    ) -> Layout:
        """The layout of ``names``, over their dimensions that are not in ``batch``.

        Cells that are NaN throughout the batch are dropped, which reads lazy data once.
        ``names`` defaults to the floating-point variables on the first batch dimension.
        """
        masks = {}
        for name in field_names(ds, batch[0] if batch else None) if names is None else names:
            variable = ds.variables[name]
            dims = [dim for dim in variable.dims if dim not in batch]
            mask = np.ones([ds.sizes[dim] for dim in dims], dtype=bool)
            if drop_missing:
                mask = _present(variable, dims)
            masks[name] = xr.Variable(dims, mask, dict(variable.attrs))
        return cls.from_template(_on_grid(masks, ds))

    @property
    def names(self) -> list[Hashable]:
        """The variables, in the order of the vector."""
        return list(self.cells)

    @cached_property
    def slices(self) -> dict[Hashable, slice]:
        """The part of the vector that each variable takes."""
        ends = np.cumsum([0, *(cells.size for cells in self.cells.values())]).tolist()
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.cells)}

    @cached_property
    def size(self) -> int:
        """The length of the vector."""
        return sum(cells.size for cells in self.cells.values())

    @cached_property
    def positions(self) -> dict[Hashable, np.ndarray]:
        """For each variable, the place in the vector of each flat cell, or -1 if it is dropped."""
        positions = {}
        for name, part in self.slices.items():
            positions[name] = np.full(self.template.variables[name].size, -1)
            positions[name][self.cells[name]] = np.arange(part.start, part.stop)
        return positions

    @cached_property
    def _whole(self) -> set[Hashable]:
        """The variables that the vector holds whole and in order."""
        sizes = {name: self.template.variables[name].size for name in self.cells}
        return {n for n, cells in self.cells.items() if np.array_equal(cells, np.arange(sizes[n]))}

    def batch_dims(self, ds: xr.Dataset) -> list[Hashable]:
        """The dimensions of this layout's variables in ``ds`` that it does not know."""
        dims = (dim for name in self.cells for dim in ds.variables[name].dims)
        return [dim for dim in dict.fromkeys(dims) if dim not in self.template.dims]

    def pack(self, ds: xr.Dataset, batch: Sequence[Hashable]) -> Array:
        """``ds`` as a new float64 array of shape ``(*batch, size)``, lazy if ``ds`` is."""
        shape, parts = tuple(ds.sizes[dim] for dim in batch), []
        for name, cells in self.cells.items():
            variable, grid = ds.variables[name], self.template.variables[name]
            data = arranged(variable, [*(d for d in batch if d in variable.dims), *grid.dims])
            xp = namespace(data)
            data = xp.reshape(data, (*(variable.sizes.get(d, 1) for d in batch), grid.size))
            if name not in self._whole:
                data = take(data, cells)
            data = xp.astype(data, xp.float64, copy=False)
            parts.append(xp.broadcast_to(data, (*shape, cells.size)))
        return namespace(next(filter(is_lazy, parts), parts[0])).concat(parts, axis=-1)

    def unpack(
        self, array: Array, batch: Sequence[Hashable], source: xr.Dataset | None = None
    ) -> xr.Dataset:
        """The Dataset of ``array (*batch, size)``, with no coordinates along ``batch``.

        Variables take their dimension order, dtype and attributes from ``source`` if given.
        """
        xp, variables = namespace(array), {}
        for name, part in self.slices.items():
            grid, data = self.template.variables[name], array[..., part]
            if name not in self._whole:
                index = self.positions[name]
                # A dropped cell first copies the one before it, which keeps lazy chunks apart.
                before = np.maximum.accumulate(np.where(index < 0, 0, np.arange(index.size)))
                data = take(array, np.maximum(index[before], 0))
                data = xp.where(like(index >= 0, data), data, math.nan)
            data, dims = xp.reshape(data, (*array.shape[:-1], *grid.shape)), (*batch, *grid.dims)
            if source is None:
                variables[name] = xr.Variable(dims, data, dict(grid.attrs))
            else:
                own = source.variables[name]
                variables[name] = chunked_like(relabelled(data, dims, own), own)
        return xr.Dataset(variables, self.template.coords)

    def describe(self, position: int) -> str:
        """The variable and place of one entry of the vector, for messages."""
        name = next(name for name, part in self.slices.items() if position < part.stop)
        grid = self.template[name]
        cell = np.unravel_index(self.cells[name][position - self.slices[name].start], grid.shape)
        place = ", ".join(f"{d}={grid[d].values[i]}" for d, i in zip(grid.dims, cell, strict=True))
        return f"{name!r} at {place}" if place else repr(name)

    def onto(self, ds: xr.Dataset) -> Layout:
        """The layout that gives this one's vectors from ``ds``, which must have the same grid.

        The order of variables, dimensions and labels in ``ds`` may differ.
        """
        if missing := [name for name in self.cells if name not in ds.data_vars]:
            raise ValueError(
                f"The model needs the variables {listed(self.cells)}, but the Dataset lacks "
                f"{listed(missing)} (it has {listed(ds.data_vars)}). Rename or add them."
            )
        orders = {dim: _matching(self.template, ds, dim) for dim in self.template.dims}
        masks, cells = {}, {}
        for name in self.cells:
            grid, variable = self.template.variables[name], ds.variables[name]
            if not set(grid.dims) <= set(variable.dims):
                raise _other_grid(f"{name!r} must have the dimensions {listed(grid.dims)}")
            ours, theirs = (standard_spelling(v.attrs.get("units")) for v in (grid, variable))
            if (
                ours
                and theirs
                and not np.array_equal(convert([0.0, 1.0], theirs, ours, name=str(name)), [0, 1])
            ):
                raise ValueError(
                    f"The model takes {name!r} in {ours}, not in {theirs}. Convert it."
                )
            index = np.arange(grid.size).reshape(grid.shape)
            index = index[np.ix_(*(orders[dim] for dim in grid.dims))]
            cells[name] = np.ravel(index)[self.cells[name]]
            mask = np.isin(np.arange(grid.size), cells[name]).reshape(grid.shape)
            checkable = not mask.all() and not is_lazy(variable.data)
            if checkable and (_present(variable, grid.dims) & ~mask).any():
                raise _other_grid(f"{name!r} has values in cells that the model knows as missing")
            masks[name] = xr.Variable(grid.dims, mask, dict(variable.attrs))
        return Layout(_on_grid(masks, ds), cells)

    def join(self, other: Layout) -> Layout:
        """The layout of this vector followed by that of ``other``, on the same grid."""
        if not other.cells:
            return self
        template = xr.merge([self.template, other.template], compat="override", join="exact")
        return Layout(template, {**self.cells, **other.cells})


def _present(variable: xr.Variable, dims: Sequence[Hashable]) -> np.ndarray:
    """Where on ``dims`` the variable has any value."""
    others = [dim for dim in variable.dims if dim not in dims]
    data = arranged(variable, [*others, *dims])
    xp = namespace(data)
    return to_host(xp.any(~xp.isnan(data), axis=tuple(range(len(others)))))


def _on_grid(masks: Mapping[Hashable, xr.Variable], ds: xr.Dataset) -> xr.Dataset:
    """``masks`` with the coordinates of ``ds`` that lie on their dimensions."""
    dims = {dim for mask in masks.values() for dim in mask.dims}
    coords = {
        name: xr.Variable(coord.dims, coord.values, dict(coord.attrs))
        for name, coord in ds.coords.variables.items()
        if coord.dims and set(coord.dims) <= dims
    }
    for name, mask in masks.items():
        if "coordinates" in ds.variables[name].encoding:
            named = ds.variables[name].encoding["coordinates"].split()
            mask.encoding["coordinates"] = " ".join(n for n in named if n in coords)
    return xr.Dataset(masks, coords)


def _other_grid(difference: str) -> ValueError:
    return ValueError(
        f"The Dataset is on another grid than the model: {difference}. "
        "Bring it to the model's grid, or make a model for this one."
    )


def _matching(template: xr.Dataset, ds: xr.Dataset, dim: Hashable) -> np.ndarray:
    """For each label of ``template`` along ``dim``, its index in ``ds``, which has no others."""
    size = template.sizes[dim]
    if ds.sizes.get(dim) != size:
        raise _other_grid(f"{dim!r} must have {size} points, not {ds.sizes.get(dim, 'none')}")
    if dim not in template.coords or dim not in ds.coords:
        return np.arange(size)
    order = label_positions(ds[dim], template[dim])
    if not np.array_equal(np.sort(order), np.arange(size)):
        labels = template[dim].values
        lacking = f", and lacks {labels[order < 0][0]}" if (order < 0).any() else ""
        raise _other_grid(f"{dim!r} must have the labels {labels[0]} to {labels[-1]}{lacking}")
    return order
