"""Progress bars."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_PATIENCE = 2.0  # seconds before an unasked bar appears


def bar(
    items: Iterable[Any] | None, label: str, progress: bool | None, total: int | None = None
) -> Any:
    """A tqdm bar over ``items``: always, never, or (``progress=None``) once the work is slow."""
    return tqdm(
        items,
        desc=label,
        total=total,
        disable=progress is False,
        delay=0 if progress else _PATIENCE,
        leave=bool(progress),
        mininterval=0.5,
    )
