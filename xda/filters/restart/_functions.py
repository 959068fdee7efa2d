"""Telling a user's functions apart by what they do, as far as that shows without running them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from functools import partial
from types import FunctionType
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda._warnings import AssumptionWarning, warn
from xda.backend._digest import digest
from xda.filters.cycling._problem import CyclingProblem
from xda.filters.restart._bytecode import instructions, outside_values
from xda.filters.restart._weights import weights_of
from xda.filters.update._custom import UserUpdate
from xda.models._base import FunctionModel, Model

#: By argument: the Python that compiled it, digests of its code and of the values that it reads
#: itself, and :func:`weights_of` it.
Marks: TypeAlias = dict[str, list[Any]]

_PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"


def _functions_of(problem: CyclingProblem) -> dict[str, list[Callable[..., object]]]:
    method, operator = problem.options.update.method, problem.options.operator
    functions: dict[str, list[Callable[..., object]]] = {
        "model": list(_functions_in(problem.model)),
        "operator": [operator] if operator else [],
        "method": [method.function] if isinstance(method, UserUpdate) else [],
    }
    return {argument: each for argument, each in functions.items() if each}


def marks_of(problem: CyclingProblem) -> Marks:
    """The marks of every function that the run depends on."""
    marks: Marks = {}
    for argument, each in _functions_of(problem).items():
        code, values = list[object](), list[object]()
        for function in each:
            _read(function, code, values, set())
        marks[argument] = [_PYTHON, digest(*code), digest(*values), weights_of(each[0], argument)]
    return marks


def without_workspace(marks: Marks, problem: CyclingProblem) -> Marks:
    """``marks`` without the values that the run itself changes, such as buffers and counters."""
    kept = {}
    for argument, each in _functions_of(problem).items():
        (*rest, before), now = marks[argument], weights_of(each[0], argument)
        kept[argument] = [*rest, {path: v for path, v in before.items() if now.get(path) == v}]
    return kept


def check_marks(before: Marks, now: Marks, where: object) -> None:
    """Refuse other code, and warn of other values: those may be harmless, as a path is."""
    for argument in before.keys() & now.keys():
        (python, code, values, *weights), ours = before[argument], now[argument]
        if python != ours[0]:
            warn(
                f"The run in {where} was made with {python}, so its {argument} cannot be checked.",
                AssumptionWarning,
            )
            continue
        if code != ours[1]:
            raise ValueError(
                f"The run in {where} was made with another {argument} of the same name. Use the "
                "first again, or go on from its last analysis in another store."
            )
        # What only one call has is a cache. Stores before version 3 have one digest, and no paths.
        changed = [p for paths in weights for p, v in paths.items() if ours[3].get(p, v) != v]
        if changed or (not weights and values != ours[2]):
            which = f" ({', '.join(changed[:3])}{', ...' * (len(changed) > 3)})" if changed else ""
            warn(
                f"The {argument} reads other values from outside itself than it did for the run in "
                f"{where}{which}. If they change what it does, choose another store.",
                AssumptionWarning,
            )


def _functions_in(model: Model) -> Iterator[Callable[..., object]]:
    if isinstance(model, FunctionModel):
        yield model._function
    else:
        for inner in model._store().models.values():
            yield from _functions_in(inner)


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
    code += instructions(function)
    for value in (*outside, *outside_values(function).values()):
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
