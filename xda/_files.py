"""Writes that either finish or leave nothing behind."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which replaces ``path`` if the block succeeds."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: create the folder {target.parent} first.")
    with tempfile.TemporaryDirectory(prefix=".xda-", dir=target.parent) as folder:
        scratch = Path(folder) / "new"
        yield scratch
        if target.is_dir():
            if not scratch.is_dir():
                raise IsADirectoryError(f"Cannot write {target}: it is a folder. Name a file.")
            target.rename(Path(folder) / "old")  # a folder cannot be replaced in one step
        scratch.replace(target)
