"""The Dataset that the families of models amend. Only descriptions change, and no field is read."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import xarray as xr

# CF has no words for these, so they stand in a variable's encoding.
WET = "wet_mask"  # the name of the variable that is 0 on its land
CONSTANT = "constant"  # KNOWN or GUESSED, for what is no part of the state; see is_constant
OFFSET = "offset"  # what must be added to give the quantity of its standard name
CAVEAT = "caveat"  # a warning for whoever observes it

KNOWN, GUESSED = "known", "guessed"
ANGLE = "angle_of_rotation_from_east_to_x"


class CFBuilder:
    """Collects CF metadata for a model's output, and builds the Dataset that has it.

    Each family of models adds what it knows, such as standard names, masks and the formulas of its
    levels. A variable is copied before it is amended, so the user's Dataset never changes.

    Attributes
    ----------
    batch : set
        The dimensions of members and times.
    """

    def __init__(self, ds: xr.Dataset, batch: set[Hashable]) -> None:
        self.variables: dict[Hashable, xr.Variable] = dict(ds.variables)
        self.coords, self.sizes, self.attrs = set(ds.coords), dict(ds.sizes), ds.attrs
        self.batch, self._source = batch, ds
        self._changed: dict[Hashable, None] = {}
        self._dropped: list[Hashable] = []

    def __contains__(self, name: Hashable) -> bool:
        return name in self.variables

    def __getitem__(self, name: Hashable) -> xr.Variable:
        return self.variables[name]

    def first(self, *names: Hashable) -> Hashable | None:
        """The first of ``names`` that there is."""
        return next((name for name in names if name in self.variables), None)

    def fields(self, pattern: str = "(?s:.*)") -> Iterator[Hashable]:
        """The data variables whose names match ``pattern``."""
        names = [name for name in self.variables if name not in self.coords]
        return (name for name in names if re.fullmatch(pattern, str(name)))

    def dims(self, name: Hashable) -> set[Hashable]:
        """The dimensions of a variable in space."""
        return set(self.variables[name].dims) - self.batch

    def named(self, name: Hashable) -> list[str]:
        """The coordinates that a variable names."""
        variable = self.variables[name]
        return str(variable.encoding.get("coordinates", variable.attrs.get("coordinates"))).split()

    def put(self, name: Hashable, variable: xr.Variable, *, coord: bool = False) -> None:
        """Add or replace a variable."""
        self.variables[name], self._changed[name] = variable, None
        if coord:
            self.coords.add(name)

    def drop(self, name: Hashable) -> None:
        """Leave a variable out."""
        del self.variables[name]
        self._changed.pop(name, None)
        self.coords.discard(name)
        self._dropped.append(name)

    def own(self, name: Hashable) -> xr.Variable:
        """A variable whose attributes and encoding may be changed."""
        if name not in self._changed:
            self.put(name, self.variables[name].copy(deep=False))
        return self.variables[name]

    def describe(self, name: Hashable | None, **attrs: str) -> None:
        """Give a variable, if there is one, those of ``attrs`` that it lacks."""
        if name in self.variables:
            stated = self.variables[name].attrs
            if lacking := {key: value for key, value in attrs.items() if not stated.get(key)}:
                self.own(name).attrs.update(lacking)

    def note(self, name: Hashable, key: str, value: object) -> None:
        """Put a note in the encoding of a variable."""
        self.own(name).encoding[key] = value

    def constants(self, pattern: str) -> None:
        """Mark the variables that match ``pattern`` as no part of the state."""
        for name in self.fields(pattern):
            self.note(name, CONSTANT, KNOWN)

    def settings(self, *flat: str, stamp: str | None = None) -> None:
        """Take for constant what lies on no dimension that begins like one of ``flat``.

        That is a guess, unless it has the attribute ``stamp``, which shows that the model wrote it.
        """
        placed = {dim for dim in self.sizes if str(dim).startswith(flat)}
        for name in self.fields() if placed else ():
            if placed.isdisjoint(self.dims(name)) and self[name].dtype.kind == "f":
                self.note(name, CONSTANT, KNOWN if stamp in self[name].attrs else GUESSED)

    def once(self, name: Hashable) -> xr.Variable:
        """A variable at its first time and member."""
        return self.variables[name].isel(dict.fromkeys(self.batch, 0), missing_dims="ignore")

    def formula(
        self, dim: Hashable, standard_name: str, terms: Mapping[str, Hashable], grid: str = ""
    ) -> None:
        """Say that the levels along ``dim`` follow a parametric formula, on one ``grid``.

        If one level was selected, the formula is a scalar too.
        """
        if dim in self.sizes or all(name in self for name in terms.values()):
            text = " ".join(f"{term}: {name}" for term, name in terms.items())
            attrs = {"standard_name": standard_name, "formula_terms": text}
            numbers = xr.Variable([dim], np.arange(self.sizes.get(dim, 1)), attrs)
            numbers = numbers if dim in self.sizes else numbers[0]
            self.put(f"{dim}_{standard_name}{grid}", numbers)

    def dataset(self) -> xr.Dataset:
        """The Dataset as amended: the very same one, if nothing was."""
        ds = self._source
        if self._dropped:
            ds = ds.drop_vars(self._dropped, errors="ignore")
        if not self._changed:
            return ds
        changed = {name: self.variables[name] for name in self._changed}
        ds = ds.assign({n: v for n, v in changed.items() if n not in self.coords})
        return ds.assign_coords({n: v for n, v in changed.items() if n in self.coords})
