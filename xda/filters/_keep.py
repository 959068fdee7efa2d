"""``keep=``: what a result holds beside its diagnostics."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import xarray as xr

from xda._checks import choice, listed
from xda.state._diagnostics import PRIOR_OF


class Keep(NamedTuple):
    """Whether a mean and a spread stand for the members, and what is kept beside the analysis."""

    summary: bool = False
    prior: bool = False
    departures: bool = False

    @classmethod
    def checked(cls, given: Any) -> Keep:
        """From one word, or a list of them."""
        words = given if isinstance(given, list | tuple | set) else [given]
        words = {choice(word, "keep", ["members", *cls._fields]) for word in words}
        if {"members", "summary"} <= words:
            raise ValueError("keep takes either 'members' or 'summary'. Leave one of them out.")
        return cls(*(name in words for name in cls._fields))

    def check_room(self, ds: xr.Dataset, names: Iterable[Hashable]) -> None:
        """Refuse a ``ds`` in which the priors of ``names`` would replace other variables."""
        if self.prior and (taken := [f"{n}_prior" for n in names if f"{n}_prior" in ds]):
            raise ValueError(f"keep='prior' needs the name {listed(taken)}. Rename that variable.")


def as_priors(
    ds: xr.Dataset, names: Iterable[Hashable], summary: bool
) -> dict[Hashable, xr.Variable]:
    """The variables ``names`` of ``ds`` as ``<name>_prior``, and of a summary their spreads too.

    They lose their standard names, so that no observation is matched with them.
    """
    priors: dict[Hashable, xr.Variable] = {}
    for name in names:
        for end in ("", "_spread")[: 1 + summary]:
            own = ds.variables[f"{name}{end}" if end else name]
            attrs = {k: v for k, v in own.attrs.items() if k in ("units", "grid_mapping")}
            attrs["long_name"] = f"{own.attrs.get('long_name', name)} before the analysis"
            attrs[PRIOR_OF] = str(name)
            priors[f"{name}_prior{end}"] = xr.Variable(own.dims, own.data, attrs)
    return priors
