"""Turning values back into the numbers that a NetCDF variable stores."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Packing:
    """How a variable is stored: a value is ``stored * scale + offset``."""

    dtype: np.dtype
    scale: float
    offset: float
    fills: tuple[float, ...]
    valid: tuple[float, float]  # in the values' units

    @classmethod
    def of(cls, dtype: np.dtype, attrs: Mapping[str, np.ndarray]) -> Packing:
        """That of a variable of this type, with these attributes as the file has them."""
        stored = np.dtype(dtype).newbyteorder("=")
        dtype = stored
        if stored.kind == "i" and str(attrs.get("_Unsigned", "")).lower() == "true":
            dtype = np.dtype(f"u{stored.itemsize}")

        def numbers(key: str) -> np.ndarray:
            given = np.ravel(attrs.get(key, []))
            given = given if given.dtype.kind in "iuf" else np.empty(0)
            return given.view(dtype) if given.dtype == stored else given

        (scale, *_), (offset, *_) = (*numbers("scale_factor"), 1), (*numbers("add_offset"), 0)
        ends = numbers("valid_range")
        valid = [-np.inf, np.inf]
        for side, end in enumerate((ends[:1], ends[1:2])):
            end = end if end.size else numbers(("valid_min", "valid_max")[side])
            if end.size and end.dtype.kind == "f":
                valid[side] = float(end[0])
            elif end.size:  # in packed units, whose order a negative scale turns round
                valid[side if scale > 0 else 1 - side] = float(end[0]) * scale + offset
        fills = tuple(map(float, (*numbers("_FillValue"), *numbers("missing_value"))))
        return cls(dtype, float(scale), float(offset), fills, (valid[0], valid[1]))

    @property
    def step(self) -> float:
        """The smallest change that whole numbers can store, or 0 for floating-point ones."""
        return 0.0 if self.dtype.kind == "f" else abs(self.scale)

    @property
    def _ends(self) -> tuple[float, float]:
        """The least and greatest stored number. Fill values close to either end move it in."""
        if self.dtype.kind == "f":
            return float(np.finfo(self.dtype).min), float(np.finfo(self.dtype).max)
        low, high = np.iinfo(self.dtype).min, np.iinfo(self.dtype).max
        return (
            max([low, *(fill + 1 for fill in self.fills if low <= fill <= low + 2)]),
            min([high, *(fill - 1 for fill in self.fills if high - 2 <= fill <= high)]),
        )

    @property
    def limits(self) -> tuple[float, float]:
        """The least and greatest value that can be stored."""
        low, high = sorted(end * self.scale + self.offset for end in self._ends)
        return low, high

    def holds(self, values: np.ndarray) -> bool:
        """Whether all ``values`` can be stored, to within half a step."""
        (low, high), slack = self.limits, self.step / 2
        return low - slack <= float(values.min()) and float(values.max()) <= high + slack

    def packed(self, values: np.ndarray) -> np.ndarray:
        """The nearest stored numbers that do not mean "missing"."""
        exact = (values.astype(float) - self.offset) / (self.scale or 1.0)
        if self.dtype.kind == "f":
            stored = exact.astype(self.dtype)
            towards = np.where(exact < stored, -np.inf, np.inf).astype(self.dtype)
            beside = np.nextafter(stored, towards)
        else:
            stored = np.clip(np.rint(exact), *self._ends)
            beside = stored + np.where(exact < stored, -1, 1)
        return np.where(np.isin(stored, self.fills), beside, stored).astype(self.dtype)
