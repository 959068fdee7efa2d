"""What a file, and its reader, say of each variable."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile
from xda.state._coords import meaning
from xda.state._units import Attrs

_SKIPPED_ATTRS = ("bounds", "climatology", "grid_mapping", "flag_definitions")
#: MADIS records which checks were applied, and how they came out, beside the flag that sums it up.
_BOOKKEEPING = re.compile(r"(.+)(QC[ARD]|IC[AR])")


@dataclass
class Declarations:
    """The variables that may have a role, with what is declared of them."""

    stored: RawFile
    options: ReadOptions

    @cached_property
    def attrs(self) -> dict[str, Attrs]:
        """The attributes of every variable but bounds, grid mappings and ragged arrays' links."""
        variables = self.stored.variables
        described = [v.attrs | v.encoding for v in variables.values()]
        skipped = {str(attrs.get(key)) for attrs in described for key in _SKIPPED_ATTRS}
        return {
            name: variable.attrs | self.stored.described(name)
            for name, variable in variables.items()
            if name not in skipped
            and variable.dtype.kind not in "Vc"
            and not {"grid_mapping_name", "sample_dimension", "instance_dimension"}
            & set(variable.attrs)
            and not name.endswith(("_bnds", "_bounds"))
            and not ((match := _BOOKKEEPING.fullmatch(name)) and f"{match[1]}DD" in variables)
        }

    @cached_property
    def listed(self) -> set[str]:
        """The variables that some variable lists as its coordinates."""
        return {name for owner in self.stored.variables for name in self.coordinates_of(owner)}

    @cached_property
    def declared(self) -> set[str]:
        """The variables that the file calls coordinates, of whichever variable."""
        stored = self.stored
        names = {
            *self.listed,
            *str(stored.attrs.get("coordinates", "")).split(),
            *stored.coordinates,
        }
        return names | {name for name in stored.variables if stored.dims(name) == (name,)}

    def coordinates_of(self, name: str) -> tuple[str, ...]:
        """What the variable's own attribute ``coordinates`` lists."""
        variable = self.stored.variables[name]
        listed = variable.attrs.get("coordinates") or variable.encoding.get("coordinates") or ""
        return tuple(str(listed).replace(",", " ").split())

    def name(self, name: str) -> str:
        """The name after ``rename``."""
        return self.options.renamed(name, self.stored.variables)

    def role(self, name: str) -> str | None:
        """The meaning as a coordinate, by the user's name for it, CF attributes or a usual name."""
        return self.given(name) or meaning(self.name(name), self.attrs[name])

    def given(self, name: str) -> str | None:
        """The meaning that the user gave it with ``rename``."""
        new = self.name(name)
        return meaning(new) if new != name or name in self.options.rename else None

    def is_numeric(self, name: str) -> bool:
        """Whether it holds plain numbers."""
        return not self.stored.is_text(name) and self.stored.variables[name].dtype.kind not in "Mm"

    def units(self, name: str) -> str:
        """Its units, or an empty string."""
        return str(self.attrs[name].get("units", ""))

    def title(self, name: str) -> str:
        """Its name and its long name."""
        return f"{self.name(name)} {self.attrs[name].get('long_name', '')}"

    def contents(self, name: str) -> np.ndarray:
        """Its values as they stand, with no decoding of times."""
        if self.is_numeric(name):
            return self.stored.numbers(name)
        return np.asarray(self.stored.variables[name].values)

    def varies(self, name: str) -> bool:
        """Whether it has more than one value."""
        if self.stored.variables[name].size < 2 or not self.stored.dims(name):
            return False
        numeric = self.is_numeric(name)
        values = np.ravel(
            self.stored.numbers(name, ranged=False) if numeric else self.contents(name)
        )
        values = values[~pd.isna(values)]
        return bool(values.size and (values != values[0]).any())
