"""Models that list all their cells along one dimension, each with its own place and level."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xda.obs._stencil import Stencil, on_line
from xda.state._vertical import Vertical


def packed_columns(first: np.ndarray, second: np.ndarray, levels: np.ndarray) -> np.ndarray | None:
    """The number of each cell's column, if cells with these horizontal coordinates are stacked.

    A list of stations, of which a few share a place, is not.
    """
    cells = pd.DataFrame({"first": first, "second": second, "level": levels})
    column = cells.groupby(["first", "second"], dropna=False).ngroup().to_numpy()
    return column if 2 * (column.max() + 1) <= len(cells.drop_duplicates()) else None


def down_the_columns(
    flat: Stencil, column: np.ndarray, vertical: Vertical, at: np.ndarray
) -> Stencil:
    """``flat``, whose corners are any one cell of their columns, with two cells for each corner.

    Those are the cells above and below the level ``at (points,)`` in that ``column (cells,)``. A
    column reaches half a layer past its ends, or to a surface that is near. A point gets no weights
    unless the columns that reach it have at least half of them.
    """
    levels, corners = vertical.coord.values.astype(float), flat.cells.shape[1]
    members = pd.Series(column).groupby(column).indices
    touched = column[flat.cells.ravel()]
    cells, weights = np.zeros((touched.size, 2), np.intp), np.zeros((touched.size, 2))
    for number, entries in pd.Series(touched).groupby(touched).indices.items():
        own = np.asarray(members[number])
        own = own[np.isfinite(levels[own])]
        nodes, order = np.unique(levels[own], return_index=True)
        if nodes.size:
            half = np.diff(nodes)[[0, -1]] / 2 if nodes.size > 1 else 0.0
            low, high = np.maximum(vertical.margins(nodes), half)
            pair = on_line(nodes, at[np.asarray(entries) // corners], (low, high))
            cells[entries], weights[entries] = own[order[pair.cells]], pair.weights
    shape = len(flat.cells), 2 * corners
    weights = (weights * flat.weights.reshape(-1, 1)).reshape(shape)
    reached = weights.sum(axis=1, keepdims=True)
    return Stencil(cells.reshape(shape), weights / np.where(reached >= 0.5, reached, np.inf))
