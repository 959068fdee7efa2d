"""How the dimensions of a file relate: CF's ragged arrays, and rows from any shape."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda.readers._raw import RawFile
from xda.readers._table import PLACE
from xda.readers.roles._companions import is_position_flag
from xda.readers.roles._names import says
from xda.state._coords import meaning

Dims = tuple[str, ...]


def with_places_attached(stored: RawFile) -> RawFile:
    """``stored`` with times and positions moved off dimensions that no value has.

    OceanSITES and Copernicus files give latitude and longitude a dimension each, of length one
    or as long as time.
    """
    variables = dict(stored.variables)
    roles = {name: meaning(name, variable.attrs) for name, variable in variables.items()}
    places = [n for n in variables if roles[n] in PLACE or is_position_flag(n)]
    places += [n for n, v in variables.items() if v.size == 1 and says(n, "latitude|longitude")]
    values = [n for n in variables if n not in places and not stored.is_text(n)]
    values = [name for name in values if variables[name].size > 1] or values
    used = {dim for name in values for dim in stored.dims(name)}
    clock = next((variables[n] for n in places if roles[n] == "time"), None)
    loose = [n for n in places if variables[n].ndim == 1 and variables[n].dims[0] not in used]
    if not used or any("instance_dimension" in v.attrs for v in variables.values()):
        return stored
    for name in (name for name in dict.fromkeys(loose) if stored.dims(name)):
        variable = variables[name]
        if variable.size == 1:
            variables[name] = variable.squeeze()
        elif clock is not None and all(variables[n].shape in (clock.shape, ()) for n in loose):
            variables[name] = variable.to_base_variable()
            variables[name].dims = clock.dims
    return replace(stored, variables=variables)


@dataclass(frozen=True)
class _Link:
    """Which instance along ``parent`` each element of a ragged dimension belongs to.

    ``index`` has -1 for space that is reserved but not filled. Where there is none and the
    elements are in order, ``counts`` says the same and is faster.
    """

    parent: str
    index: np.ndarray | None = None
    counts: np.ndarray | None = None

    def expand(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """The value of its instance for each element."""
        if self.counts is not None:
            return values.repeat(self.counts, axis)
        return values.take(np.asarray(self.index), axis)


@dataclass(frozen=True)
class Geometry:
    """``parents`` links each ragged dimension to the dimension of its instances."""

    sizes: dict[str, int]
    parents: dict[str, _Link]

    @classmethod
    def of(cls, stored: RawFile) -> Geometry:
        """Follow the count and index variables, and refuse those that do not add up."""
        sizes = stored.sizes
        made = cls(sizes, {})
        for name, variable in stored.variables.items():
            if not {"sample_dimension", "instance_dimension"} & set(variable.attrs):
                continue
            if variable.ndim != 1 or stored.is_text(name):
                raise ValueError(f"the ragged array's variable {name!r} is not a list of numbers.")
            follow = made._counted if "sample_dimension" in variable.attrs else made._indexed
            child, link = follow(stored, name)
            if child in made.parents or child in made.reach((link.parent,)):
                raise ValueError(f"{name!r} gives the dimension {child!r} a second ragged layout.")
            if link.index is not None:
                _check_unused(stored, name, child, link.index < 0)
            made.parents[child] = link
        for name, variable in stored.variables.items():
            for other in str(variable.attrs.get("coordinates", "")).split():
                if other in stored.variables and variable.ndim == stored.variables[other].ndim == 1:
                    made._pair(name, str(variable.dims[0]), str(stored.variables[other].dims[0]))
        return made

    def _pair(self, name: str, dim: str, other: str) -> None:
        """Link ``dim`` to ``other``, a ragged dimension of the same instances with its coordinate.

        The World Ocean Database gives each variable, and depth, a ragged dimension of its own.
        """
        own, theirs = self.parents.get(dim), self.parents.get(other)
        if dim == other or own is None or theirs is None or own.parent != theirs.parent:
            return
        if own.counts is None or theirs.counts is None:
            return
        if (wrong := (own.counts > 0) & (own.counts != theirs.counts)).any():
            entry = wrong.argmax()
            raise ValueError(
                f"the ragged array does not add up: entry {entry} of {own.parent!r} has "
                f"{own.counts[entry]} values of {name!r}, but {theirs.counts[entry]} of {other!r}."
            )
        self.parents[dim] = _Link(other, np.flatnonzero(theirs.expand(own.counts > 0)))

    def _counted(self, stored: RawFile, name: str) -> tuple[str, _Link]:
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
        if total == self.sizes[child]:
            return child, _Link(parent, counts=counts.astype(np.intp))
        lengths = np.append(counts, self.sizes[child] - total).astype(np.intp)
        return child, _Link(parent, np.repeat(np.append(np.arange(counts.size), -1), lengths))

    def _indexed(self, stored: RawFile, name: str) -> tuple[str, _Link]:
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
        return child, _Link(parent, np.where(np.isnan(index), -1, index).astype(np.intp))

    def reach(self, dims: Sequence[str]) -> set[str]:
        """``dims`` and the dimensions of the features that their elements belong to."""
        above = [self.parents[dim].parent for dim in dims if dim in self.parents]
        return set(dims) | (self.reach(above) if above else set())

    def unused(self, dims: Dims) -> list[tuple[np.ndarray, Dims]]:
        """Masks of the space that a ragged array has reserved but not filled."""
        indexes = {dim: self.parents[dim].index for dim in self.reach(dims) if dim in self.parents}
        return [(index < 0, (dim,)) for dim, index in indexes.items() if index is not None]

    def spread(self, values: np.ndarray, own: Dims, dims: Dims) -> np.ndarray:
        """``values`` on the dimensions ``own``, repeated over ``dims`` (as a view if possible)."""
        current = list(own)
        for axis in range(len(own)):
            while current[axis] not in dims:
                child = next(
                    dim
                    for dim in self.reach(dims)
                    if dim in self.parents and self.parents[dim].parent == current[axis]
                )
                values, current[axis] = self.parents[child].expand(values, axis), child
        values = values.transpose([current.index(dim) for dim in dims if dim in current])
        shape = [self.sizes[dim] for dim in dims]
        if len(current) == len(dims):
            return values
        return np.broadcast_to(
            values.reshape([n if d in current else 1 for d, n in zip(dims, shape, strict=True)]),
            shape,
        )


def _check_unused(stored: RawFile, link: str, dim: str, unused: np.ndarray) -> None:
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
