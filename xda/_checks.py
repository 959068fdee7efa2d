"""Checks of arguments and optional imports, shared by every layer."""

from __future__ import annotations

import importlib
import math
import numbers
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Seed: TypeAlias = int | np.random.Generator | None


def listed(names: Iterable[Any]) -> str:
    """Names as they are quoted in a message."""
    return ", ".join(repr(str(name)) for name in names) or "none"


def number(value: Any, name: str, *, minimum: float = -math.inf) -> float:
    """``value`` as a finite float of at least ``minimum``."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__} {value!r:.40}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    if float(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}, not {value}.")
    return float(value)


def positive(value: Any, name: str) -> float:
    """``value`` as a finite float above zero."""
    checked = number(value, name)
    if checked <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return checked


def integer(value: Any, name: str, *, minimum: int = 1) -> int:
    """``value`` as a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r:.40}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    """``value``, if it is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {listed(options)}, not {value!r}.")
    return value


def generator(seed: Seed) -> np.random.Generator:
    """The random generator that ``seed`` stands for."""
    if seed is not None and not isinstance(seed, np.random.Generator):
        integer(seed, "seed", minimum=0)
    return np.random.default_rng(seed)


def optional(module: str, extra: str) -> ModuleType:
    """Import ``module``, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which is not installed. Install {package}, "
            f"or xda with its extra: xarray-assimilate[{extra}]."
        ) from error
