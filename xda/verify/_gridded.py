"""An estimate beside a truth, a climatology or a scale on its own grid."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from xda._checks import positive
from xda.obs._observed import as_dataset
from xda.obs._quantities import candidates
from xda.state._coords import promote, time_dim
from xda.state._devices import to_device
from xda.state._directions import nearest, unwrapped_along
from xda.state._grids import GridMismatchError, other_grid
from xda.state._units import is_difference
from xda.state._variables import full_turn, quantity
from xda.verify._alignment import in_units_of, overlaid, time_of
from xda.verify._located import cell_areas, decoded, located
from xda.verify._pair import Pair

_SEASONS = ("month", "season", "dayofyear", "hour")
Scale = float | Mapping[Hashable, float] | xr.Dataset


@dataclass(frozen=True)
class FieldEstimate:
    """One variable of an ensemble, of a summary (mean and spread), or of a single run."""

    mean: xr.DataArray
    spread: xr.DataArray | None
    members: xr.DataArray | None

    @classmethod
    def of(cls, ds: xr.Dataset, name: Hashable, member: Hashable | None) -> FieldEstimate:
        """That of the variable ``name`` of the translated Dataset ``ds``."""
        field = located(ds, name, member)
        if member not in field.dims:
            if f"{name}_spread" not in ds.data_vars:
                return cls(field, None, None)
            stored = located(ds, f"{name}_spread", member)
            spread = field.copy(data=stored.variable.set_dims(field.sizes).data)
            spread = spread.where(field.notnull())
            spread.name, spread.attrs = stored.name, stored.attrs
            return cls(field, spread, None)
        field = unwrapped_along(field, member, full_turn(field))
        mean = field.mean([member], skipna=False, keep_attrs=True)
        if field.sizes[member] < 2:
            return cls(mean, None, None)
        spread = field.std([member], ddof=1, skipna=False, keep_attrs=True)
        return cls(mean, spread, field.rename({member: "member"}))


def checked_dataset(value: object, name: str) -> xr.Dataset:
    """``value`` as a decoded Dataset on the CPU, whose positions are coordinates."""
    if isinstance(value, pd.DataFrame):
        value = as_dataset(value)
    if isinstance(value, xr.DataArray) and value.name is not None:
        value = value.to_dataset()
    if not isinstance(value, xr.Dataset):
        raise TypeError(
            f"{name} must be a Dataset with variables named like the state's, "
            f"not {type(value).__name__}."
        )
    return decoded(promote(to_device(value, "cpu")))


def value_names(ds: xr.Dataset) -> list[Hashable]:
    """The data variables of a truth or of observations, but for errors and spreads."""
    return [name for name in ds.data_vars if not str(name).endswith(("_error", "_spread"))]


def beside(
    source: xr.DataArray, field: xr.DataArray, *, difference: bool = False
) -> xr.DataArray | None:
    """``source`` on the grid and in the units of ``field``, or None if it is on another grid."""
    try:
        return _converted(source, field, difference)
    except GridMismatchError:
        return None


def _converted(source: xr.DataArray, field: xr.DataArray, difference: bool) -> xr.DataArray:
    values = overlaid(source, field)
    units = source.attrs.get("units")
    difference = difference or is_difference(source.attrs, field.attrs)
    values = in_units_of(field, values.astype(float), units, difference=difference)
    return xr.DataArray(values)


def _required(source: xr.DataArray, field: xr.DataArray, role: str) -> xr.DataArray:
    try:
        return _converted(source, field, difference=role == "scale")
    except GridMismatchError as error:
        raise other_grid(f"The {role}", field.name, str(error)) from None


def over_time(record: xr.DataArray, how: str) -> xr.DataArray | None:
    """The ``mean`` or ``std`` of a record of several times, and None of anything else."""
    dim = time_dim(record)
    if dim is None or record.sizes[dim] < 2:
        return None
    record = unwrapped_along(record.astype(float), dim, full_turn(record))
    mean = record.mean([dim], keep_attrs=True)
    if how == "mean":
        return mean
    return (((record - mean) ** 2).mean([dim]) ** 0.5).assign_attrs(record.attrs)


def normal_of(climatology: xr.DataArray, field: xr.DataArray) -> xr.DataArray:
    """The climatological value at each cell and time of ``field``."""
    if (dim := time_dim(climatology)) is not None:
        climatology = unwrapped_along(climatology, dim, full_turn(climatology, field))
        climatology = climatology.mean([dim], keep_attrs=True)
    season = next((dim for dim in _SEASONS if dim in climatology.dims), None)
    if season is None:
        return _required(climatology, field, "climatology")
    times = time_of(field)
    if times is None or times.dtype.kind not in "MO":
        raise ValueError(f"A climatology by {season} needs a Dataset whose times are dates.")
    wanted = xr.DataArray(getattr(times.dt, season).variable)
    normal = _required(climatology, field.expand_dims({season: climatology[season]}), "climatology")
    return normal.assign_coords({season: climatology[season]}).sel({season: wanted}, drop=True)


def scale_of(scale: Any, record: xr.DataArray, field: xr.DataArray) -> xr.DataArray | float:
    """What the errors of ``field`` are divided by: ``scale``, or the deviation of ``record``."""
    if isinstance(scale, Mapping):
        if field.name not in scale:
            raise ValueError(f"scale has no entry for {field.name!r}. Give one for each variable.")
        scale = scale[field.name]
    if scale is None and (scale := over_time(record, "std")) is None:
        raise ValueError(
            "The valid prediction time divides errors by a standard deviation over time, and "
            f"there is no record of {field.name!r} to take it from. Pass scale=."
        )
    if getattr(scale, "ndim", 0) == 0:
        return float(scale) if isinstance(scale, xr.DataArray) else positive(scale, "scale")
    scale = to_device(scale.to_dataset(name="scale"), "cpu")["scale"]
    return _required(scale, field, "scale")


def on_grid(estimate: FieldEstimate, ds: xr.Dataset, truth: xr.Dataset) -> Pair | None:
    """``estimate``, of ``ds``, beside a truth on its grid. None if the truth lies elsewhere.

    A truth of a kindred quantity, such as in-situ for potential temperature, counts as elsewhere,
    since it is converted as observations are.
    """
    field = estimate.mean
    source = located(truth, field.name, None)
    kindred = quantity(source) != quantity(field) and candidates(source, field.to_dataset())
    if kindred or (values := beside(source, field)) is None:
        return None
    if (error := truth.get(f"{field.name}_error")) is not None:
        error = error.drop_vars([name for name in error.coords if name not in source.coords])
        error = error.assign_attrs(units=error.attrs.get("units", source.attrs.get("units")))
        error = beside(error, field, difference=True)
    weights = cell_areas(ds, field)
    if turn := full_turn(field, source):
        values = values.where(field.variable.isnull(), nearest(values, field.variable, turn))
    return Pair(field, values, weights, estimate.spread, estimate.members, error=error, turn=turn)
