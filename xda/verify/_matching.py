"""Which variables a truth can score, and whether on the grid or at points."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import xarray as xr

from xda._checks import listed
from xda.filters._assimilate import assimilate
from xda.filters._options import Options
from xda.obs._heights import altitude_variables, near_surface, terrain
from xda.obs._quantities import candidates
from xda.obs._sampling import apply_operator
from xda.state._coords import field_names, time_dim
from xda.state._fields import Fields, state_names
from xda.state.conventions._translate import to_cf
from xda.verify._alignment import check_space, check_time
from xda.verify._gridded import FieldEstimate, is_record, on_grid, value_names
from xda.verify._located import located
from xda.verify._normals import RecordCycles, normal_of
from xda.verify._pair import Pair
from xda.verify._pitfalls import (
    Pitfall,
    blown_up,
    cycle_left_in,
    screened_out,
    unlike_normals,
    unlike_periods,
)
from xda.verify._points import at_points, at_the_ground, observed_rows

#: The arguments of ``enkf`` that leave out observations for disagreeing with the Dataset.
CHECKS = ("background_check", "buddy_check")


class Match(NamedTuple):
    """One variable beside its truth."""

    pair: Pair
    gridded: bool
    units: str | None
    pitfalls: list[Pitfall | None]


@dataclass(frozen=True)
class Matching:
    """A Dataset and its truth.

    Attributes
    ----------
    state, seen : xarray.Dataset
        The translated Dataset, and what is scored: the same, or what an operator makes of it.
    names : list
        The variables of ``seen`` that are estimates.
    options : mapping
        The arguments of ``enkf`` that shape an analysis, and ``times`` for a Dataset without any.
    """

    state: xr.Dataset
    seen: xr.Dataset
    names: list[Hashable]
    member: Hashable | None
    truth: xr.Dataset
    climatology: xr.Dataset | None
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        member: Hashable | None,
        truth: xr.Dataset,
        climatology: xr.Dataset | None,
        options: Mapping[str, Any],
    ) -> Matching:
        """That of ``ds`` as the user gave it."""
        # What assimilate names itself is about the run, such as model= and keep=. All else goes
        # into its Options, here as there, and the comparison takes from those what it needs.
        of_the_run, times = inspect.signature(assimilate).parameters, options.get("times")
        options = {key: value for key, value in options.items() if key not in of_the_run}
        operator, state = Options.checked(**options).operator, to_cf(ds, member)
        if times is not None and time_dim(state) is None:
            options["times"] = times
        if operator is None:
            names = state_names(ds, state, member, None)
            return cls(state, state, names, member, truth, climatology, options)
        output = apply_operator(operator, Fields.of(ds, member))
        return cls(state, output.cf, output.names, member, truth, climatology, options)

    def pairs(self) -> dict[Hashable, Match]:
        """Each variable that can be scored, by its name in the truth."""
        truth, seen = self.truth, self.seen
        names = [name for name in self.names if name in truth.data_vars]
        others = seen[[name for name in self.names if name not in names]]
        kindred = [
            name
            for name in value_names(truth)
            if name not in seen.variables and candidates(truth[name], others)
        ]
        if not names and not kindred:  # terrain and the like are scored only if they are all
            names = [name for name in field_names(seen) if name in truth.data_vars]
        if not names and not kindred:
            raise ValueError(
                f"The truth has none of the Dataset's variables: it has {listed(truth.data_vars)}, "
                f"not {listed(self.names)}. Rename them to match, or pass an operator."
            )
        # A constant that passed through a run is no estimate.
        names = [name for name in names if time_dim(seen) in seen[name].dims] or names
        if self.member in truth[[*names, *kindred]].dims:
            raise ValueError(
                f"The truth has members along {self.member!r}. Select one, or take the mean."
            )
        translated = to_cf(truth)
        matches = {name: self._on_grid(name, translated) for name in names}
        elsewhere = [*(name for name in names if matches[name] is None), *kindred]
        found = matches | self._at_points(elsewhere)
        return {name: match for name, match in found.items() if match is not None}

    def _normal(self, field: xr.DataArray) -> xr.DataArray | None:
        if self.climatology is None:
            return None
        if field.name not in self.climatology:
            raise ValueError(f"The climatology lacks {field.name!r}. Add or rename it.")
        return normal_of(located(self.climatology, field.name, None), field)

    def _off_ground(self, name: Hashable, truth: xr.Dataset) -> bool:
        """Whether the truth is of stations whose altitudes differ from the Dataset's ground."""
        first = dict.fromkeys([self.member, time_dim(self.seen), "init", "lead"], 0)
        grid = self.seen[name].isel(first, drop=True, missing_dims="ignore")
        if not near_surface(grid) or (land := terrain(self.seen, grid)) is None or land.ndim > 1:
            return False
        found = altitude_variables(truth, truth[name].dims)
        return any(sure and not land.variable.equals(truth.variables[n]) for n, sure in found)

    def _on_grid(self, name: Hashable, truth: xr.Dataset) -> Match | None:
        if not set(self.seen[name].dims) <= set(self.state.dims) or name not in truth.data_vars:
            return None  # such as an operator's prediction for each observation
        if "times" in self.options:
            return None
        estimate = FieldEstimate.of(self.seen, name, self.member)
        if (pair := on_grid(estimate, self.seen, truth, self.options.get("obs_error"))) is None:
            return None
        rate = self.options.get("lapse_rate", "auto")
        if rate is not None and self.seen is self.state and self._off_ground(name, truth):
            truth = at_the_ground(self.state, truth, name, rate)
            pair = on_grid(estimate, self.seen, truth, self.options.get("obs_error")) or pair
        field, source = estimate.mean, located(truth, name, None)
        check_time(source, field)
        check_space(pair.truth, field)
        pitfalls = [blown_up(estimate, pair.truth), unlike_periods(field, pair.truth, source)]
        if self.climatology is not None:
            pair = replace(pair, normal=self._normal(field))
            pitfalls.append(unlike_normals(pair, name))
        elif is_record(source):
            cycles = RecordCycles.of(source)
            pair = replace(pair, normal=normal_of(source, field, cycles))
            pitfalls.append(cycle_left_in(pair, source, cycles))
        return Match(pair, True, field.attrs.get("units"), pitfalls)

    def _at_points(self, names: list[Hashable]) -> dict[Hashable, Match]:
        """One pass for the variables with members, and one for those without."""
        single = [n for n in names if n in self.seen and self.member not in self.seen[n].dims]
        matches = {}
        for group in filter(None, ([n for n in names if n not in single], single)):
            state, member = self.state, self.member
            if group is single and member is not None:
                state, member = state.isel({member: 0}, drop=True), None
            scored = [name for name in self.truth.data_vars if name in self.seen.data_vars]
            obs = self.truth.drop_vars([name for name in scored if name not in group])
            for name, rows in observed_rows(state, obs, member_dim=member, **self.options).items():
                if name in group:
                    grid = rows.attrs["grid"]
                    pair = at_points(rows, obs[name], self._normals(grid.name, obs, name))
                    screened = screened_out(name, rows.attrs["failed"], rows.sizes["row"])
                    pitfalls = [self._lost(rows), unlike_normals(pair, name), screened]
                    matches[name] = Match(pair, False, grid.attrs.get("units"), pitfalls)
        return matches

    def _lost(self, rows: xr.Dataset) -> Pitfall | None:
        """Whether observations that were left out as on land met a forecast that blew up."""
        if not rows.attrs["unmet"]:
            return None
        pitfall = blown_up(FieldEstimate.of(self.seen, rows.attrs["grid"].name, self.member))
        return None if pitfall is None else pitfall._replace(due=pitfall.due.compute())

    def _normals(self, held: Hashable, obs: xr.Dataset, name: Hashable) -> xr.Dataset | None:
        """The rows of the observed ``name`` beside the climatology of the variable ``held``."""
        if self.climatology is None:
            return None
        field = FieldEstimate.of(self.seen, held, self.member).mean
        normal = self._normal(field)
        assert normal is not None
        filled = normal.broadcast_like(field).where(field.notnull()).transpose(*field.dims)
        seen = self.seen.isel({self.member: 0}, drop=True, missing_dims="ignore")
        seen = seen.assign({held: seen.variables[held].copy(data=filled.data)})
        options = {k: v for k, v in self.options.items() if k not in ("operator", *CHECKS)}
        return observed_rows(seen, obs, **options)[name]
