"""The part of a variable that a plot shows: at a time, a place, or a physical level."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xda._checks import listed
from xda.plot._drawing import chosen
from xda.state._coords import (
    VERTICAL,
    find,
    find_member_dim,
    is_numeric,
    meaning,
    period,
    time_dim,
    unit_vectors,
)
from xda.state._diagnostics import without_diagnostics
from xda.state._fields import Fields
from xda.state._levels import Levels, bare, varying
from xda.state._staggering import partner
from xda.state._units import convert
from xda.state._vertical import Vertical
from xda.state.conventions._translate import to_cf
from xda.verify._gridded import FieldEstimate

At = Mapping[Hashable, object]


@dataclass(frozen=True)
class Selection:
    """The mean and spread to draw.

    Attributes
    ----------
    ds : xarray.Dataset
        The translated Dataset, with all that ``at`` did not select by a dimension.
    reach : dict
        Half the size of the chosen cell, by coordinate.
    labelled : bool
        Whether the scalar coordinates of ``mean`` say all that was selected.
    """

    ds: xr.Dataset
    member: Hashable | None
    mean: xr.DataArray
    spread: xr.DataArray | None
    reach: dict[Hashable, float]
    labelled: bool

    @classmethod
    def of(
        cls, ds: xr.Dataset, variable: Hashable | None, at: At | None, member_dim: Hashable | None
    ) -> Selection:
        """``variable`` at the nearest cell along each key of ``at``."""
        if not isinstance(at := {} if at is None else at, Mapping):
            raise TypeError(f"at must be a dict, such as {{'lat': 0}}, not {at!r:.40}.")
        member = find_member_dim(ds, member_dim)
        ds = to_cf(without_diagnostics(ds), member)
        name = chosen(ds, variable, member)
        reach, rest, labelled = {}, {}, True
        for key, wanted in at.items():
            if (dim := _dimension(ds, name, member, key, wanted)) is None:
                rest[key] = wanted
                continue
            labelled = labelled and dim in ds.indexes
            ds, reach[dim] = _nearest(ds, dim, wanted)
        estimate = FieldEstimate.of(ds, name, member)
        found = cls(ds, member, estimate.mean, estimate.spread, reach, labelled and not rest)
        place = {
            meaning(key): rest.pop(key) for key in list(rest) if meaning(key) in ("lat", "lon")
        }
        for key, wanted in rest.items():
            found = found._on_level(key, wanted)
        return found._in_cell(place) if place else found

    def field(self, spread: bool) -> xr.DataArray:
        """The spread if that is asked for, and otherwise the mean."""
        if (field := self.spread if spread else self.mean) is None:
            raise ValueError("spread=True needs members, or a variable named '<name>_spread'.")
        return field

    def levels(self, asked: xr.DataArray | None) -> tuple[xr.DataArray, Hashable] | None:
        """The mean level of each cell and their dimension, if they vary. None asks for any."""
        fields, name = Fields.of(self.ds, self.member, [self.mean.name]), self.mean.name
        offered = [levels.coord for levels in fields.columns.known] if asked is None else [asked]
        found = (varying(fields.grid[name], coord) for coord in offered)
        levels: Levels | None = next(filter(None, found), None)
        if levels is None:
            return None
        if fields.time in self.mean.dims:
            moments = range(self.mean.sizes[fields.time])
            means = [fields.columns.mean(levels, name, moment) for moment in moments]
            values = xr.Variable.concat(means, fields.time)  # type: ignore[arg-type]
        else:
            values = fields.columns.mean(levels, name, 0)
        data = values.set_dims(self.mean.sizes).values
        array = xr.DataArray(data, self.mean.coords, self.mean.dims, attrs=levels.coord.attrs)
        return array.rename(levels.coord.name), partner(levels.dim, self.mean.dims)

    def _on_level(self, key: Hashable, wanted: object) -> Selection:
        value, units = _measure(wanted, key)
        found = None
        if meaning(key) in VERTICAL or key in self.ds.coords:
            found = self.levels(_asked(self.ds, key, units))
        if found is None:
            dims = listed(self.mean.dims)
            raise ValueError(f"at names {key!r}. Choose among the dimensions {dims}.")
        levels, dim = found
        own = levels.attrs.get("units")
        target = float(convert(value, units or own, own, name=str(key)))
        if not levels.min() <= target <= levels.max():
            raise ValueError(
                f"at asks for {key} = {wanted}, but the levels span {float(levels.min()):.5g} to "
                f"{float(levels.max()):.5g} {own}. Give units if yours differ, as in '500 hPa'."
            )
        heights = levels.variable - target
        if Vertical(levels).quantity == "pressure":
            heights = heights.copy(data=np.log(levels.values / target))
        weights = _bracket(heights, dim)
        label = xr.Variable((), value, levels.attrs | {"units": units or own})

        def interpolated(field: xr.DataArray) -> xr.DataArray:
            total = (field.where(weights > 0, 0.0) * weights).sum([dim], skipna=False)
            total = total.where(weights.sum([dim]) > 0).rename(field.name)
            return total.assign_attrs(field.attrs).assign_coords({levels.name: label})

        spread = None if self.spread is None else interpolated(self.spread)
        return replace(self, mean=interpolated(self.mean), spread=spread)

    def _in_cell(self, place: Mapping[str | None, object]) -> Selection:
        lat, lon = find(self.mean, "lat"), find(self.mean, "lon")
        if lat is None or lon is None or len(place) < 2:
            raise ValueError(
                f"at must name both 'lat' and 'lon' of a grid that has them, or else some of the "
                f"dimensions {listed(self.mean.dims)}."
            )
        north, east = xr.broadcast(self.mean[lat], self.mean[lon])
        time = time_dim(north)  # the positions of a nest that moves have one
        dims = [dim for dim in north.dims if dim != time]
        north, east = (c.transpose(..., *dims) for c in (north, east))
        cells = unit_vectors(north.values, east.values).reshape(north.sizes.get(time, 1), -1, 3)
        target = unit_vectors(*(np.asarray(place[key], float) for key in ("lat", "lon")))
        distances = np.linalg.norm(cells - target, axis=-1)
        flat = np.nanargmin(distances, axis=1)
        gaps = np.linalg.norm(cells[0] - cells[0, flat[0]], axis=1)
        size = gaps[gaps > 0].min(initial=0.1)
        half = np.degrees(size) / 2
        reach = {lat: half, lon: half / max(np.cos(np.radians(north.values.flat[flat[0]])), 1e-3)}
        along, flat = ([], flat[0]) if time is None else ([time], flat)
        found = np.unravel_index(flat, [north.sizes[dim] for dim in dims])
        index = {dim: xr.Variable(along, i) for dim, i in zip(dims, found, strict=True)}
        covered = time is None or xr.Variable(along, np.nanmin(distances, axis=1) < 2 * size)
        mean = self.mean.isel(index).where(covered)
        spread = None if self.spread is None else self.spread.isel(index).where(covered)
        return replace(self, mean=mean, spread=spread, reach=self.reach | reach)


def _asked(ds: xr.Dataset, key: Hashable, units: str | None) -> xr.DataArray:
    """The vertical coordinate that ``key`` stands for."""
    return bare(key, ds[key].attrs if key in ds.coords else {"units": units} if units else {})


def _measure(wanted: object, key: Hashable) -> tuple[float, str | None]:
    """A number, and its units if it is given as in ``"500 hPa"``."""
    match = re.fullmatch(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*([^\d\s.].*)?", str(wanted))
    if isinstance(wanted, str) and match is None:
        raise ValueError(f"at[{key!r}] must be a number, or one as in '500 hPa', not {wanted!r}.")
    if isinstance(wanted, str) and match is not None:
        return float(match[1]), match[2]
    return float(wanted), None  # type: ignore[arg-type]


def _dimension(
    ds: xr.Dataset, name: Hashable, member: Hashable | None, key: Hashable, wanted: object
) -> Hashable | None:
    """The dimension that ``key`` stands for. None for a place or level that no one is."""
    if key in ds.dims or (meant := meaning(key)) is None:
        return key if key in ds.dims else None
    if meant in VERTICAL:
        asked = _asked(ds, key, _measure(wanted, key)[1])
        if varying(Fields.of(ds, member, [name]).grid[name], asked) is not None:
            return None
    found = find(ds[name], meant)
    return found if found in ds.dims else None


def _nearest(ds: xr.Dataset, dim: Hashable, wanted: object) -> tuple[xr.Dataset, float]:
    """``ds`` in the cell nearest to ``wanted``, and half of that cell's size."""
    if not is_numeric(ds[dim]):
        return _at_label(ds, dim, wanted), 0.0
    value, units = _measure(wanted, dim)
    value = float(convert(value, units, ds[dim].attrs.get("units"), name=str(dim)))
    labels, length = ds[dim].values.astype(float), period(ds[dim]) or np.inf
    offsets = np.abs(labels - value)
    index = np.minimum(offsets % length, -offsets % length).argmin()
    gaps = np.sort(np.abs(labels - labels[index]))
    return ds.isel({dim: index}), gaps[min(1, gaps.size - 1)] / 2


def _at_label(ds: xr.Dataset, dim: Hashable, wanted: object) -> xr.Dataset:
    """``ds`` at a label that is no number. A time that it lacks gives the nearest."""
    index = ds.get_index(dim)
    calendar = getattr(index, "calendar", None)
    if not calendar and index.dtype.kind not in "Mm":
        return ds.sel({dim: wanted})
    # A month such as "2020-03" finds its entry wherever in the month that is stamped.
    if wanted in index and (found := ds.sel({dim: wanted})).sizes.get(dim, 1):
        return found
    if calendar and isinstance(wanted, str):
        wanted = xr.date_range(wanted, periods=1, calendar=calendar, use_cftime=True)[0]
    return ds.sel({dim: wanted}, method="nearest")


def _bracket(offsets: xr.Variable, dim: Hashable) -> xr.Variable:
    """The weights of linear interpolation to where ``offsets`` is zero; all 0 if it never is."""
    offsets = offsets.transpose(..., dim)
    below, above = offsets.values[..., :-1], offsets.values[..., 1:]
    crossing = (below * above <= 0) & (below != above)
    crossing &= crossing.cumsum(axis=-1) == 1
    share = np.divide(below, below - above, out=np.zeros(below.shape), where=crossing)
    weights = np.zeros(offsets.shape)
    weights[..., :-1] += crossing * (1 - share)
    weights[..., 1:] += share
    return xr.Variable(offsets.dims, weights)
