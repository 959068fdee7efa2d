"""The numbers that a user's function can reach, such as a network's weights, each by its path.

One search serves every library, since all keep their arrays in the same few places: closures,
globals, defaults, containers and the attributes of objects. Nothing that it finds is run.
"""

from __future__ import annotations

import site
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import array_api_compat as compat
import numpy as np

from xda.backend._arrays import is_lazy, to_host
from xda.backend._digest import digest
from xda.filters.restart._bytecode import instructions, outside_values

_MOST_OBJECTS = 20_000  # nearest first; a judgement, to bound the search and the list that is kept
_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[2] / "_")[:-1],
    "<frozen",
)
_SCALARS = (int, float, complex, str, np.generic)


def weights_of(root: object, name: str) -> dict[str, int]:
    """A digest of each value that ``root`` can reach, by a path such as ``model.net.weight``.

    Arrays count wherever they are. Single numbers, text and code count only where the user's own
    code holds them, since a library's objects are full of clocks and addresses.
    """
    found: dict[str, int] = {}
    queue, seen = deque([(name, root, True)]), dict[int, object]()
    for _ in range(_MOST_OBJECTS):
        if not queue:
            break
        path, value, own = queue.popleft()
        items = value if isinstance(value, list | tuple) and value else [value]
        if all(isinstance(item, _SCALARS) for item in items):  # a list of numbers is one value
            found |= {path: digest(repr(value))} if own else {}
        elif not isinstance(value, type | ModuleType) and compat.is_array_api_obj(value):
            with suppress(TypeError, RuntimeError):  # such as an array that JAX has given away
                found |= {} if is_lazy(value) else {path: _digest(value)}
        elif id(value) not in seen:
            seen[id(value)] = value  # held, so that no other object gets its id
            if isinstance(value, FunctionType) and _is_users(value):
                found[f"{path}()"] = digest(*instructions(value))
            own = own if isinstance(value, dict | list | tuple | partial) else _is_users(value)
            queue.extend((path + step, inner, own) for step, inner in _inside(value))
    return found


def _digest(array: Any) -> int:
    values: Any = array.detach().cpu() if compat.is_torch_array(array) else array
    if "bfloat" in str(values.dtype):  # which NumPy lacks
        values = values.float() if compat.is_torch_array(array) else values.astype("float32")
    values = to_host(values) if compat.is_cupy_array(values) else np.asarray(values)
    if values.dtype.kind == "c":
        return digest(values.real, values.imag)
    return digest(values) if values.dtype.kind in "biuf" else 0


def _is_users(value: object) -> bool:
    """Whether a function, a module, a class or an object's class is in no installed library."""
    if isinstance(value, FunctionType):
        return not value.__code__.co_filename.startswith(_LIBRARIES)
    if not isinstance(value, ModuleType):
        name = (value if isinstance(value, type) else type(value)).__module__
        if name in ("__main__", "types") or (value := sys.modules.get(name)) is None:
            return True  # "types" has SimpleNamespace
    file = vars(value).get("__file__")
    return file is not None and not file.startswith(_LIBRARIES)


def _inside(value: Any) -> Iterator[tuple[str, object]]:
    """What ``value`` holds, each with the step of the path that leads there."""
    if isinstance(value, FunctionType):
        for name, inner in outside_values(value, with_globals=_is_users(value)).items():
            if not isinstance(inner, ModuleType):
                yield f".{name}", inner
            elif _is_users(inner):  # as in `settings.RATE`
                used = [key for key in value.__code__.co_names if key in vars(inner)]
                yield from ((f".{name}.{key}", vars(inner)[key]) for key in used)
    elif isinstance(value, MethodType):
        yield from [(".self", value.__self__), (f".{value.__name__}", value.__func__)]
    elif isinstance(value, partial):
        yield from [("", value.func), (".args", value.args), (".keywords", value.keywords)]
    elif isinstance(value, type):
        for kind in filter(_is_users, value.__mro__):
            yield from (
                (f".{key}", v)
                for key, v in vars(kind).items()
                if key[:2] != "__" or key == "__call__"
            )
    elif isinstance(value, dict):
        for i, (key, inner) in enumerate(list(value.items())):
            yield f"[{key if isinstance(key, str | int) else i!r}]", inner
    elif isinstance(value, list | tuple):
        yield from ((f"[{i}]", inner) for i, inner in enumerate(value))
    elif not isinstance(value, ModuleType):
        yield from _attributes(value)


def _attributes(value: Any) -> Iterator[tuple[str, object]]:
    held: dict[str, object] = {}
    with suppress(AttributeError):  # asked so that no `__getattr__` runs
        held |= object.__getattribute__(value, "__dict__")
    if "__wrapped__" in held:  # a compiled function, all else of which is the compiler's
        yield "", held["__wrapped__"]
        return
    for kind in type(value).__mro__:
        for key, slot in vars(kind).items():
            if "__slots__" in vars(kind) and isinstance(slot, MemberDescriptorType):
                with suppress(AttributeError):
                    held[key] = slot.__get__(value)
    if (torch := sys.modules.get("torch")) and issubclass(type(value), torch.jit.ScriptModule):
        held = value.state_dict()  # TorchScript keeps its weights outside Python
    yield from ((f".{key}", inner) for key, inner in held.items())
    yield ".class", type(value)
