"""Writes that either finish or leave nothing behind."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_SCRATCH = ".xda-"  # how the name of every scratch folder begins
_READY = ".xda.ready"  # the complete contents of a folder, while they are moved into it


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which replaces ``path`` if the block succeeds."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: create the folder {target.parent} first.")
    with tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=target.parent) as folder:
        scratch = Path(folder) / "new"
        yield scratch
        if target.is_dir():
            if not scratch.is_dir():
                raise IsADirectoryError(f"Cannot write {target}: it is a folder. Name a file.")
            target.rename(Path(folder) / "old")  # a folder cannot be replaced in one step
        scratch.replace(target)


@contextmanager
def filling(folder: Path) -> Iterator[Path]:
    """As :func:`atomic`, for a ``folder`` that is absent or empty.

    One that exists is never replaced: it may be a mount point, or have permissions of its own. Its
    contents are made inside it and then moved up, which :func:`finish_filling` ends after a kill.
    """
    if not folder.exists():
        with atomic(folder) as scratch:
            yield scratch
        return
    with atomic(folder / _READY) as scratch:
        yield scratch
    finish_filling(folder)


def is_filling(folder: Path) -> bool:
    """Whether the contents of ``folder`` are complete, but not all in their place yet."""
    return (folder / _READY).is_dir()


def finish_filling(folder: Path) -> None:
    """Move into ``folder`` what :func:`filling` has made for it, if anything."""
    if is_filling(folder):
        for entry in list((folder / _READY).iterdir()):
            entry.replace(folder / entry.name)
        (folder / _READY).rmdir()


def is_scratch(path: Path) -> bool:
    """Whether ``path`` is named as the unfinished writes of xda or of Zarr are."""
    return path.name.startswith(_SCRATCH) or path.match(f"*.{'[0-9a-f]' * 32}.partial")


def remove_scratch(folder: Path) -> None:
    """Delete what killed writers left directly in ``folder``. Nobody may be writing to it."""
    for path in filter(is_scratch, list(folder.iterdir())):
        with suppress(OSError):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextmanager
def all_or_none(targets: Sequence[Path]) -> Iterator[dict[Path, Path]]:
    """Yield a scratch path for each file. If the block succeeds all replace their targets.

    Missing folders are made. After any failure they are gone, and every target is as it was.
    """
    with ExitStack() as made:
        scratch = {}
        for target in targets:
            for folder in reversed(target.parents):
                if not folder.exists():
                    folder.mkdir()
                    made.callback(_remove_if_empty, folder)
            own = tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=target.parent)
            scratch[target] = Path(made.enter_context(own)) / "new"
        yield scratch
        with ExitStack() as undo:
            for target, new in scratch.items():
                old = new.with_name("old")
                undo.callback(_restore, target, old, os.path.lexists(target))
                if os.path.lexists(target):
                    try:  # a second name, so that the target is never absent
                        os.link(target, old, follow_symlinks=False)
                    except (OSError, NotImplementedError):
                        target.rename(old)
                new.replace(target)
            undo.pop_all()


def _restore(target: Path, old: Path, existed: bool) -> None:
    if os.path.lexists(old):
        os.replace(old, target)
    elif not existed:
        target.unlink(missing_ok=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
