"""Telling a user's functions apart by what they do, as far as that shows without running them."""

from __future__ import annotations

import dis
import sys
from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, FunctionType
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda._warnings import AssumptionWarning, warn
from xda.backend._digest import digest
from xda.filters.cycling._problem import CyclingProblem
from xda.filters.update._custom import UserUpdate
from xda.models._base import FunctionModel, Model

#: By argument: the Python that compiled it, and digests of its code and of the values it reads.
Marks: TypeAlias = dict[str, list[str | int]]

_PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"


def marks_of(problem: CyclingProblem) -> Marks:
    """The marks of every function that the run depends on."""
    method, operator = problem.options.update.method, problem.options.operator
    functions: dict[str, list[Callable[..., object]]] = {
        "model": list(_functions_in(problem.model)),
        "operator": [operator] if operator else [],
        "method": [method.function] if isinstance(method, UserUpdate) else [],
    }
    marks: Marks = {}
    for argument, each in functions.items():
        if each:
            code, values = list[object](), list[object]()
            for function in each:
                _read(function, code, values, set())
            marks[argument] = [_PYTHON, digest(*code), digest(*values)]
    return marks


def check_marks(before: Marks, now: Marks, where: object) -> None:
    """Refuse other code, and warn of other values: those may be a counter, or a path."""
    for argument in before.keys() & now.keys():
        (python, code, values), ours = before[argument], now[argument]
        if python != ours[0]:
            warn(
                f"The run in {where} was made with {python}, so its {argument} cannot be checked.",
                AssumptionWarning,
            )
        elif code != ours[1]:
            raise ValueError(
                f"The run in {where} was made with another {argument} of the same name. Use the "
                "first again, or go on from its last analysis in another store."
            )
        elif values != ours[2]:
            warn(
                f"The {argument} reads other values from outside itself than it did for the run in "
                f"{where}. If they change what it does, choose another store.",
                AssumptionWarning,
            )


def _functions_in(model: Model) -> Iterator[Callable[..., object]]:
    if isinstance(model, FunctionModel):
        yield model._function
    else:
        for inner in model._store().models.values():
            yield from _functions_in(inner)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _read(function: object, code: list[object], values: list[object], seen: set[int]) -> None:
    """Add the instructions of ``function`` and of its helpers to ``code``, and what they read."""
    outside: list[object] = []
    if isinstance(function, partial):
        outside += [*function.args, *function.keywords.values()]
        function = function.func
    if not isinstance(function, FunctionType):  # a method, or an object that is called
        owner = getattr(function, "__self__", function)
        outside += getattr(owner, "__dict__", {}).values()
        function = getattr(function, "__func__", getattr(function, "py_func", type(owner).__call__))
    if not isinstance(function, FunctionType) or id(function) in seen:
        return
    seen.add(id(function))
    steps = [step for each in _codes(function.__code__) for step in dis.get_instructions(each)]
    steps = [s for s in steps if s.opname != "NOP" and not isinstance(s.argval, CodeType)]
    # Local names, comments and line numbers have no say; a set's order differs between processes.
    code += [f"{s.opname} {s.arg if 'FAST' in s.opname else _spelled(s.argval)}" for s in steps]
    written = {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    names = dict.fromkeys(s.argval for s in steps if s.opname == "LOAD_GLOBAL")
    outside += [function.__globals__.get(name) for name in names if name not in written]
    for cell in (cell for name, cell in cells.items() if name not in written):
        try:
            outside.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            continue
    for value in (
        *outside,
        *(function.__defaults__ or ()),
        *(function.__kwdefaults__ or {}).values(),
    ):
        if isinstance(value, FunctionType) and value.__globals__ is function.__globals__:
            _read(value, code, values, seen)
        else:
            values += _numbers(value)


def _numbers(value: object, depth: int = 3) -> list[object]:
    """The numbers, text and arrays in ``value``. Lists are passed over: most are logs of calls."""
    if isinstance(value, int | float | str | np.generic | np.ndarray):
        return [value]
    if isinstance(value, xr.DataArray):
        return _numbers(value.data) if value.chunks is None else []
    if isinstance(value, dict | tuple | xr.Dataset) and depth:
        items = value if isinstance(value, tuple) else value.values()
        return [number for item in items for number in _numbers(item, depth - 1)]
    return []


def _spelled(value: object) -> str:
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)
