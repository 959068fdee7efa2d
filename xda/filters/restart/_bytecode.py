"""What a Python function does and what it reads from outside, without running it."""

from __future__ import annotations

import dis
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of ``code``, and then those of the functions that are defined in it."""
    for step in dis.get_instructions(code):
        if step.opname != "NOP" and not isinstance(step.argval, CodeType):
            yield step
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)


def _spelled(value: object) -> str:
    """Its ``repr``, but sorted for a set, whose order differs between processes."""
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)


def instructions(function: FunctionType) -> list[str]:
    """The code of ``function`` as text, in which local names, comments and lines have no say."""
    steps = _steps(function.__code__)
    return [f"{s.opname} {s.arg if 'FAST' in s.opname else _spelled(s.argval)}" for s in steps]


def outside_values(function: FunctionType, with_globals: bool = True) -> dict[str, object]:
    """By name: its globals and its closure, but for those that it assigns; and its defaults."""
    code, values = function.__code__, {}
    steps = list(_steps(code)) if with_globals else []
    written = {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for name in (s.argval for s in steps if s.opname == "LOAD_GLOBAL"):
        values[name] = function.__globals__.get(name)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            values[name] = cell.cell_contents
    values = {name: value for name, value in values.items() if name not in written}
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return values | {f"defaults[{i}]": value for i, value in enumerate(defaults)}
