"""How the dimensions of a file relate: CF's ragged arrays, and rows from any shape."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xda.obs._readers._stored import Stored

Dims = tuple[str, ...]


@dataclass(frozen=True)
class Geometry:
    """``parents`` maps a ragged dimension to its instance dimension and each element's instance."""

    sizes: dict[str, int]
    parents: dict[str, tuple[str, np.ndarray]]
    links: list[str]  # the count and index variables

    @classmethod
    def of(cls, stored: Stored) -> Geometry:
        """Follow the count and index variables, and refuse those that do not add up."""
        sizes = {str(d): n for v in stored.variables.values() for d, n in v.sizes.items()}
        made = cls(sizes, {}, [])
        for name, variable in stored.variables.items():
            if not {"sample_dimension", "instance_dimension"} & set(variable.attrs):
                continue
            if variable.ndim != 1 or stored.is_text(name):
                raise ValueError(f"the ragged array's variable {name!r} is not a list of numbers.")
            link = made._counted if "sample_dimension" in variable.attrs else made._indexed
            child, parent, index = link(stored, name)
            if child in made.parents or child in made.reach((parent,)):
                raise ValueError(f"{name!r} gives the dimension {child!r} a second ragged layout.")
            _check_unused(stored, name, child, index < 0)
            made.parents[child] = (parent, index)
            made.links.append(name)
        return made

    def _counted(self, stored: Stored, name: str) -> tuple[str, str, np.ndarray]:
        (parent,), child = stored.dims(name), str(stored.variables[name].attrs["sample_dimension"])
        counts = stored.numbers(name).astype(float)
        counts[np.isnan(counts)] = 0
        if (wrong := (counts < 0) | (counts != np.floor(counts))).any():
            raise ValueError(
                f"{name!r}, entry {wrong.argmax()}: {counts[wrong][0]:g} is not a count."
            )
        total = counts.sum()
        if child == parent or child not in self.sizes:  # a common slip: find the one that fits
            fitting = [dim for dim, size in self.sizes.items() if size == total and dim != parent]
            if len(fitting) != 1:
                raise ValueError(
                    f"the counts in {name!r} add up to {total:,.0f}, which singles out none of "
                    f"the dimensions {self.sizes}, and sample_dimension={child!r} is wrong."
                )
            child = fitting[0]
        if total > self.sizes[child]:
            raise ValueError(
                f"the counts in {name!r} add up to {total:,.0f}, but the dimension {child!r} has "
                f"only {self.sizes[child]:,} elements."
            )
        lengths = np.append(counts, self.sizes[child] - total).astype(np.intp)
        return child, parent, np.repeat(np.append(np.arange(counts.size), -1), lengths)

    def _indexed(self, stored: Stored, name: str) -> tuple[str, str, np.ndarray]:
        (child,), parent = (
            stored.dims(name),
            str(stored.variables[name].attrs["instance_dimension"]),
        )
        if parent not in self.sizes:
            raise ValueError(
                f"instance_dimension of {name!r} is {parent!r}, which no variable has."
            )
        index = stored.numbers(name)
        if (wrong := (index < 0) | (index >= self.sizes[parent]) | (index > np.floor(index))).any():
            raise ValueError(
                f"{name!r}, entry {wrong.argmax()}: the index {index[wrong][0]:g} is not one of "
                f"the {self.sizes[parent]:,} along {parent!r}, counted from zero."
            )
        return child, parent, np.where(np.isnan(index), -1, index).astype(np.intp)

    def reach(self, dims: Sequence[str]) -> set[str]:
        """``dims`` and the dimensions of the features that their elements belong to."""
        above = [self.parents[dim][0] for dim in dims if dim in self.parents]
        return set(dims) | (self.reach(above) if above else set())

    def unused(self, dims: Dims) -> list[tuple[np.ndarray, Dims]]:
        """Masks of the space that a ragged array has reserved but not filled."""
        ragged = [dim for dim in self.reach(dims) if dim in self.parents]
        return [(self.parents[dim][1] < 0, (dim,)) for dim in ragged]

    def spread(self, values: np.ndarray, own: Dims, dims: Dims) -> np.ndarray:
        """``values`` on the dimensions ``own``, repeated over ``dims`` (as a view if possible)."""
        current = list(own)
        for axis in range(len(own)):
            while current[axis] not in dims:
                child = next(
                    dim
                    for dim in self.reach(dims)
                    if dim in self.parents and self.parents[dim][0] == current[axis]
                )
                values, current[axis] = values.take(self.parents[child][1], axis), child
        values = values.transpose([current.index(dim) for dim in dims if dim in current])
        shape = [self.sizes[dim] for dim in dims]
        if len(current) == len(dims):
            return values
        return np.broadcast_to(
            values.reshape([n if d in current else 1 for d, n in zip(dims, shape, strict=True)]),
            shape,
        )


def _check_unused(stored: Stored, link: str, dim: str, unused: np.ndarray) -> None:
    """CF lets a file reserve space, but values there would belong to no feature."""
    if not unused.any():
        return
    for name, variable in stored.variables.items():
        if name != dim and stored.dims(name) == (dim,) and variable.dtype.kind in "iuf":
            stray = unused & ~np.isnan(stored.numbers(name))
            if stray.any():
                raise ValueError(
                    f"the ragged array does not add up: {link!r} accounts for {(~unused).sum():,} "
                    f"of the {unused.size:,} elements of {dim!r}, but {name!r} has a value at "
                    f"entry {stray.argmax()}."
                )
