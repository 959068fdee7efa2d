"""Progress bars."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_PATIENCE = 2.0  # seconds before an unasked bar appears
_LOG_INTERVAL = 60.0  # seconds between the updates of a bar that was asked for in a log
_NOTEBOOKS = ("ipykernel", "marimo", "pyodide_kernel", "xeus_python_shell")


def _watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, where a bar redraws itself."""
    stream = sys.stderr
    in_notebook = any(kind.__module__.startswith(_NOTEBOOKS) for kind in type(stream).__mro__)
    return in_notebook or bool(getattr(stream, "isatty", bool)())


def bar(
    items: Iterable[Any] | None, label: str, progress: bool | None, total: int | None = None
) -> Any:
    """A tqdm bar over ``items``: always, never, or (``None``) if slow work is being watched."""
    watched = _watched()
    return tqdm(
        items,
        desc=label,
        total=total,
        disable=not (watched if progress is None else progress),
        delay=0 if progress else _PATIENCE,
        leave=bool(progress),
        mininterval=0.5 if watched else _LOG_INTERVAL,
        maxinterval=10.0 if watched else 2 * _LOG_INTERVAL,
    )
