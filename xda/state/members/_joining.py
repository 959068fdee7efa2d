"""One state from several files: a file for each staggered grid, and a file of the grid itself."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda._checks import listed
from xda.state._coords import bounds_names, find, meaning, time_dim
from xda.state.members._paths import differences

Renames: TypeAlias = dict[Hashable, Hashable]

_NEMO_POINT = re.compile(r"([tuvfw])mask(?:util)?|(?:glam|gphi|e[123]|gdep|ff_)([tuvfw])(?:_\w+)?")


def role(name: Hashable, variable: xr.Variable) -> str | None:
    """``"place"`` or ``"time"`` for a variable that says where or when, and otherwise None."""
    meant = meaning(name, variable.attrs)
    if meant == "time" or variable.dtype.kind == "M" or name in ("Times", "xtime"):
        return "time"
    return "place" if meant in ("lat", "lon") or variable.dims == (name,) else None


def agree(a: xr.Variable, b: xr.Variable) -> bool:
    """Whether two coordinates are the same but for the rounding of single precision."""
    if a.sizes != b.sizes:
        return False
    if a.dtype.kind != "f" or b.dtype.kind != "f":
        return a.equals(b.transpose(*a.dims))
    ours, theirs = a.values, b.transpose(*a.dims).values
    size = np.abs(ours[np.abs(ours) < 1e19]).max(initial=0.0)  # fill values set no scale
    return np.allclose(ours, theirs, rtol=0, atol=3e-7 * size, equal_nan=True)


def suffixes(paths: Sequence[Path]) -> list[str]:
    """An ending for the names of each of one member's files, such as ``_u`` for ``grid_U.nc``."""
    words = [re.findall(r"[a-z0-9]+", " ".join(part).lower()) for part in differences(paths)]
    last = [each[-1] if each else "" for each in words]
    return [f"_{word if word and last.count(word) == 1 else i}" for i, word in enumerate(last)]


def separated(parts: Sequence[xr.Dataset], paths: Sequence[Path]) -> list[Renames]:
    """New names for whatever in each file differs from its namesake in an earlier one."""
    variables: dict[Hashable, xr.Variable] = {}
    sizes: dict[Hashable, int] = {}
    renames: list[Renames] = []
    for part, path, suffix in zip(parts, paths, suffixes(paths), strict=True):
        dims = {dim for dim, size in part.sizes.items() if sizes.get(dim, size) != size}
        shared = [name for name in part.variables if name in variables]
        bounds, names = bounds_names(part), set()
        for name in shared:
            variable = part.variables[name]
            kind = role(name, variable)
            if name in part.data_vars and kind is None and name not in bounds and variable.ndim:
                names.add(name)  # a field, which may differ in other members if not in this one
            elif not agree(variables[name], variable):
                if kind == "time":
                    raise ValueError(
                        f"{path} is of another time than {paths[0]}: {name!r} differs. Open "
                        "only files that hold the same times."
                    )
                names.add(name)
                dims |= set(variable.dims) - {time_dim(part)} if kind == "place" else set()
        names |= {name for name in shared if dims & set(part.variables[name].dims)}
        renames.append({name: f"{name}{suffix}" for name in names | dims})
        part = renamed(part, renames[-1])
        variables, sizes = dict(part.variables) | variables, dict(part.sizes) | sizes
    return renames


def renamed(ds: xr.Dataset, renames: Renames) -> xr.Dataset:
    """``ds`` under new names, also where one variable refers to another."""
    if not renames:
        return ds
    ds = ds.rename({old: new for old, new in renames.items() if old in (*ds.variables, *ds.dims)})
    ds = ds.copy()
    for variable in ds.variables.values():
        for table in (variable.attrs, variable.encoding):
            for key in table.keys() & {"coordinates", "bounds", "grid_mapping", "formula_terms"}:
                table[key] = " ".join(str(renames.get(w, w)) for w in str(table[key]).split())
    return ds


def with_grid(ds: xr.Dataset, grid: xr.Dataset, path: Path) -> xr.Dataset:
    """``ds`` with the variables of the grid file at ``path`` that it lacks."""
    if (time := time_dim(grid) or ("t" if grid.sizes.get("t") == 1 else None)) is not None:
        grid = grid.isel({time: 0}, drop=True)
    grid = grid.drop_vars(
        name
        for name, variable in grid.variables.items()
        if role(name, variable) == "time" or (name in grid.dims and variable.ndim > 1)
    )
    for dim in grid.dims:
        if ds.sizes.get(dim, grid.sizes[dim]) != grid.sizes[dim]:
            raise _other_grid(path, f"{dim!r} has {grid.sizes[dim]} points, not {ds.sizes[dim]}")
    if "gphit" in grid.variables and not set(ds.dims) & {"nav_lev", "z"}:  # as a restart has
        grid = _nemo_points(ds, grid, path)
    if not set(grid.dims) & set(ds.dims):
        raise _other_grid(path, f"it has none of their dimensions {listed(ds.dims)}")
    for name in grid.variables.keys() & ds.variables.keys():
        ours, theirs = ds.variables[name], grid.variables[name]
        ours = ours.isel({dim: 0 for dim in ours.dims if dim not in theirs.dims})
        if role(name, theirs) == "place" and not _mostly_equal(ours, theirs):
            raise _other_grid(path, f"{name!r} differs")
    merged = ds.assign({name: v for name, v in grid.variables.items() if name not in ds.variables})
    named = {w for v in ds.variables.values() for w in v.encoding.get("coordinates", "").split()}
    merged = merged.set_coords(
        [name for name in merged.data_vars if name in {*named, *grid.coords}]
    )
    return merged.assign_attrs(grid.attrs | ds.attrs)


def _other_grid(path: Path, difference: str) -> ValueError:
    return ValueError(f"{path} is not the members' grid: {difference}. Check grid=.")


def _mostly_equal(a: xr.Variable, b: xr.Variable) -> bool:
    """Whether positions agree. Models leave them blank where a processor had only land."""
    if a.shape != b.shape or a.dtype.kind not in "iuf":
        return a.equals(b)
    given = np.isfinite(a.values + b.values) & ~np.isin(a.values, (0, -1))
    return bool(np.allclose(a.values[given], b.values[given], rtol=1e-6, atol=1e-5))


def _nemo_points(ds: xr.Dataset, mesh: xr.Dataset, path: Path) -> xr.Dataset:
    """NEMO's mesh on the dimensions of its output, each variable at its own point of the cell.

    The mesh has one set of dimensions for all points, and says the point in a variable's name.
    """
    planes = {}
    for name, lat in ds.variables.items():
        if meaning(name, lat.attrs) == "lat" and lat.ndim == 2:
            lon = ds.variables[find(ds[name], "lon") or name]
            for point in "tuvf":
                pairs = ((lat, f"gphi{point}"), (lon, f"glam{point}"))
                if all(key in mesh and _mostly_equal(v, mesh.variables[key]) for v, key in pairs):
                    planes[point] = dict(zip(mesh["gphit"].dims, lat.dims, strict=True))
    if not planes:
        if find(ds, "lat") is None:
            return mesh
        raise _other_grid(path, "none of its points lie at their latitudes and longitudes")
    planes |= {"w": planes["t"]} if "t" in planes else {}
    placed = {}
    for name, variable in mesh.variables.items():
        match = _NEMO_POINT.fullmatch(str(name))
        if match and (point := match[1] or match[2]) in planes and role(name, variable) is None:
            dims = [planes[point].get(dim, f"depth{point}") for dim in variable.dims]
            if [ds.sizes.get(dim) for dim in dims] == list(variable.shape):
                placed[name] = xr.Variable(dims, variable.data, variable.attrs)
            elif name == f"{point}mask" and dims[0] in ds.dims:
                raise _other_grid(path, f"it has {len(variable)} levels, not {ds.sizes[dims[0]]}")
            elif name == f"{point}mask" and f"{name}util" not in mesh:  # only surface fields
                placed[f"{name}util"] = xr.Variable(dims[1:], variable.data[0], variable.attrs)
    return xr.Dataset(placed, attrs=mesh.attrs)
