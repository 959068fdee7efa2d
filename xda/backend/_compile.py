"""The decorators through which every numba function of the package is compiled.

They differ from ``numba.njit(cache=True)`` in two ways. Where no cache can be written, the code is
compiled in memory. And cached code is dropped when a helper or constant from another file
changes, whereas numba looks only at the file of the function that Python calls.
"""

from __future__ import annotations

import hashlib
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numba import extending, njit

#: For each module with compiled code, a digest of all that its machine code is made from.
_stamps: dict[str, str] = {}


def _stamp(namespace: dict[str, Any]) -> str:
    """A digest of a module's source, its numbers, and the stamps of the helpers that it imports.

    ``namespace`` holds its globals. numba freezes the numbers and arrays among them into the code.
    """
    if (name := namespace["__name__"]) not in _stamps:
        state = hashlib.blake2b(digest_size=6)
        with suppress(KeyError, OSError):  # without a source file, numba keeps no cache
            state.update(Path(namespace["__file__"]).read_bytes())
        for value in namespace.values():
            for item in value if isinstance(value, tuple) else [value]:
                if isinstance(item, int | float | np.number | np.ndarray):
                    state.update(np.asarray(item).tobytes())
            home = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
            state.update(_stamps.get(home, "").encode())
        _stamps[name] = state.hexdigest()
    return _stamps[name]


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that compiles a function at its first call, and keeps the code on disk.

    The function releases the GIL. ``options`` are those of ``numba.njit``.
    """

    def decorate(function: Any) -> Any:
        function.__qualname__ += f"_{_stamp(function.__globals__)}"  # which names its cache files
        try:
            dispatcher = njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # numba has found no folder that it may write to
            return njit(nogil=True, **options)(function)
        with suppress(AttributeError):  # private to numba; without it a full disk is an error
            cache = dispatcher._cache
            cache.save_overload = _ignoring_os_errors(cache.save_overload)
        return dispatcher

    return decorate


def _ignoring_os_errors(save: Callable[..., None]) -> Callable[..., None]:
    def attempt(*args: Any) -> None:
        with suppress(OSError):
            save(*args)

    return attempt


def _if_accepted(**options: bool) -> dict[str, bool]:
    """``options`` if numba knows them, else none. It would say so only when it compiles."""
    try:
        from numba.core.compiler import Flags

        probe = njit(**options)(lambda: None)  # type: ignore[call-overload]
        probe.targetdescr.options.parse_as_flags(Flags(), probe.targetoptions)
    except Exception:  # whatever changed in numba, its defaults are right, only slower
        return {}
    return options


# Code that allocates nothing need not count references. The option is private to numba.
_NO_ALLOCATION = {"error_model": "numpy", **_if_accepted(_nrt=False)}

#: :func:`compiled` for a function that allocates nothing, as those written with ``_lanes``.
kernel: Any = compiled(**_NO_ALLOCATION, **_if_accepted(no_cfunc_wrapper=True))


def inner(function: Any) -> Any:
    """Let a :data:`kernel` call ``function``, which stays a plain function for Python."""
    _stamp(function.__globals__)
    return extending.register_jitable(**_NO_ALLOCATION)(function)


def _announce_compiling() -> None:
    """Say, once, why a first call is slow. The logger ``xda`` can silence it."""
    from numba.core import event

    class Notice(event.Listener):
        said = False

        def on_start(self, event: Any) -> None:
            dispatcher = event.data["dispatcher"]
            if not self.said and dispatcher.py_func.__module__ in _stamps:
                self.said = True
                logging.getLogger("xda").warning(
                    "xda is compiling for this processor. It takes a few seconds, and %s.",
                    "is kept on disk"
                    if dispatcher.stats.cache_path
                    else "is kept only if NUMBA_CACHE_DIR names a folder that may be written",
                )

        def on_end(self, event: Any) -> None:
            pass

    event.register("numba:compile", Notice())


with suppress(ImportError, AttributeError, ValueError):  # numba's events are not a stable interface
    _announce_compiling()
_stamp(globals())  # so that a change of the options above renews every cache
