"""What the readers of the assimilation systems' files share."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from xda.readers._raw import RawFile
from xda.readers._table import Table
from xda.state._coords import meaning


def add_labels(
    table: Table,
    stored: RawFile,
    used: Collection[str],
    shapes: Collection[tuple[str, ...]],
    rows: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> None:
    """Let the variables that are not ``used`` describe the rows, or list them as not read.

    The system's own forecasts and departures are among them, and must not pass for observations.
    ``rows`` makes a column of an array whose dimensions are one of ``shapes``.
    """
    unread = []
    for name in (name for name in stored.variables if name not in used):
        attrs = stored.described(name)
        # A second time or level would be taken for the first.
        if stored.dims(name) in shapes and meaning(name, attrs) is None:
            table.label(name, rows(stored.label(name)), attrs)
        elif stored.dims(name) and not stored.is_text(name):
            unread.append(name)
    table.names |= set(stored.variables)
    if unread:
        table.attrs["variables_not_read"] = ", ".join(unread)


def locate(table: Table, name: str, role: str, values: np.ndarray, **attrs: str) -> None:
    """Add a coordinate whose role the table's format fixes."""
    table.locate(name, role, values, attrs)
    shown = role if role in ("time", "lat", "lon") else "vertical"
    table.reasons[shown, name] = f"the format of {table.attrs['format']}"
