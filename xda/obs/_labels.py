"""Matching observations to a state, or to an operator's output, by what they are called."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.state._coords import degrees, find, is_identifier, meaning, names_things, unit_vectors

#: In the encoding of an operator's output, the dimensions that the state does not have.
NEW_DIMS = "new_dims"
_NEARBY = np.radians(2.0)


def labels(values: np.ndarray) -> pd.Index:
    """Identifiers in a form that does not depend on how a file stored them."""
    index = pd.Index(values.astype(str) if values.dtype.kind == "S" else values)
    if index.inferred_type == "bytes":
        index = index.str.decode("utf-8")
    return index.str.strip() if index.inferred_type == "string" else index


def entries(
    grid: xr.DataArray,
    rows: xr.Dataset,
    origins: Mapping[Hashable, tuple[int, np.ndarray]],
    count: int,
) -> dict[Hashable, np.ndarray]:
    """For each dimension that labels decide, the entry of each row, or -1 if it has none.

    ``origins`` has the size of each dimension of the observations, and each row's index along it.
    """
    found = {}
    for dim in grid.dims:
        own = [c for c in grid.coords.values() if c.dims == (dim,) and c.name in rows.coords]
        shared = [c for c in own if meaning(c.name, c.attrs) is None and c.dtype.kind not in "Mm"]
        predicted = dim in grid.encoding.get(NEW_DIMS, ())
        size, index = origins.get(dim, (None, np.empty(0, int)))
        theirs = {c.name: labels(np.broadcast_to(rows[c.name].values, count)) for c in shared}
        if predicted and size == grid.sizes[dim]:  # a prediction for each observation
            keys = [c for c in own if c.name == dim or (c.name in theirs and is_identifier(c))]
            ours = (
                (labels(c.values[index]), np.broadcast_to(rows[c.name].values, count)) for c in keys
            )
            if all(first.equals(labels(second)) for first, second in ours):
                found[dim] = index
                continue
        named = [c for c in shared if is_identifier(c) or (predicted and _is_counter(c, rows))]
        if (matched := _matched(grid, rows, named, theirs, predicted)) is not None:
            found[dim] = matched
    return found


def _is_counter(coord: xr.DataArray, rows: xr.Dataset) -> bool:
    whole = coord.dtype.kind in "iu" and rows[coord.name].dtype.kind in "iu"
    return (
        whole
        and coord.name in coord.dims
        and "units" not in coord.attrs
        and bool(find(coord, "lat"))
    )


def _matched(
    grid: xr.DataArray,
    rows: xr.Dataset,
    shared: list[xr.DataArray],
    theirs: Mapping[Hashable, pd.Index],
    predicted: bool,
) -> np.ndarray | None:
    unique = [c for c in shared if labels(c.values).is_unique]
    owner = "operator's output" if predicted else "state"
    if not unique:
        # A country or a kind of instrument may well repeat.
        for coord in (c for c in shared if c.name in c.dims or "cf_role" in c.attrs or _is_id(c)):
            repeated = (index := labels(coord.values))[index.duplicated()].unique()[:5]
            raise ValueError(
                f"The labels of {coord.name!r} repeat in the {owner} ({listed(repeated)}), so an "
                "observation could mean several entries. Use drop_duplicates, or label them apart."
            )
        return None
    coord = min(unique, key=lambda c: (not names_things(c), c.name not in c.dims))
    index = labels(coord.values).get_indexer(theirs[coord.name])
    if predicted and index.size and (index < 0).all():
        raise ValueError(
            f"The operator's {grid.name!r} fits no observation: its {coord.name!r} has "
            f"{listed(coord.values[:3])}..., and theirs {listed(theirs[coord.name][:3])}... "
            "Give its output the observations' labels."
        )
    if predicted or (apart := _apart(grid, rows, coord.dims[0], index)) is None:
        return index
    counters = np.array_equal(coord.values, np.arange(coord.size))
    if (index < 0).all() or (counters and (apart > 1e-5).any()):  # no names that the two share
        return None
    if (far := apart > _NEARBY).any():
        warn(
            f"{far.sum()} observations of {grid.name!r} lie far from the state's entry with the "
            f"same {coord.name!r}, and are matched with it. Drop the label to match by position.",
            DataWarning,
        )
    return index


def _is_id(coord: xr.DataArray) -> bool:
    return names_things(coord) and not str(coord.name).lower().endswith(
        ("type", "category", "mode")
    )


def _apart(
    grid: xr.DataArray, rows: xr.Dataset, dim: Hashable, index: np.ndarray
) -> np.ndarray | None:
    """How far the rows that have an entry lie from it, in radians, if both have positions."""
    names = [find(obj, meant) for obj in (grid, rows) for meant in ("lat", "lon")]
    if None in names or any(grid[name].dims != (dim,) for name in names[:2]):
        return None
    ours = unit_vectors(*(degrees(grid[name]) for name in names[:2]))[index]
    theirs = unit_vectors(*(degrees(rows[name]) for name in names[2:]))
    return np.linalg.norm(ours - theirs, axis=-1)[index >= 0]
