"""The kinds of warning, and how the library issues them."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class XdaWarning(UserWarning):
    """Any warning of xda. One of no narrower kind is about the call, such as an idle argument.

    Examples
    --------
    A batch job can stop on one kind alone, and go on after the others.

    >>> import warnings, xda
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", xda.FilterWarning)
    """


class AssumptionWarning(XdaWarning):
    """xda had to guess a fact about the input, and another guess would change the result."""


class DataWarning(XdaWarning):
    """The numbers disagree with what they are said to be, or some of them could not be used."""


class FilterWarning(XdaWarning):
    """A filter or its model is unwell: it diverges, has no spread, or loses precision."""


class SkillWarning(XdaWarning):
    """A fitted model forecasts poorly, or a score is not to be trusted."""


_collecting: ContextVar[list[XdaWarning] | None] = ContextVar("collecting", default=None)


def warn(message: str, kind: type[XdaWarning]) -> None:
    """Issue a warning of this ``kind`` that points at the user's line, not at ours."""
    if (held := _collecting.get()) is not None:
        held.append(kind(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[XdaWarning]]:
    """Hold back xda's own warnings in a list, for a trial run.

    ``warnings.catch_warnings`` would change the filters of every thread. This acts on the
    caller's thread alone, and on the threads that xda starts from it.
    """
    held: list[XdaWarning] = []
    token = _collecting.set(held)
    try:
        yield held
    finally:
        _collecting.reset(token)
