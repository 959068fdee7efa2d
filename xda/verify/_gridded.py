"""An estimate beside a truth, a climatology or a scale on its own grid."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from xda._checks import positive
from xda.obs._observed import ObsError, as_dataset, check_error_names, error_of
from xda.obs._quantities import candidates
from xda.state._coords import promote, time_dim
from xda.state._devices import to_device
from xda.state._directions import nearest, unwrapped_along
from xda.state._grids import GridMismatchError, other_grid
from xda.state._units import is_difference
from xda.state._variables import full_turn, quantity
from xda.verify._alignment import in_units_of, overlaid
from xda.verify._located import cell_areas, decoded, located
from xda.verify._pair import Pair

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


def on_grid_of(field: xr.DataArray, source: xr.DataArray, role: str) -> xr.DataArray:
    """:func:`beside`, with an error that calls ``source`` by its ``role`` if it lies elsewhere."""
    try:
        return _converted(source, field, difference=role == "scale")
    except GridMismatchError as error:
        raise other_grid(f"The {role}", field.name, str(error)) from None


def is_record(field: xr.DataArray) -> bool:
    """Whether ``field`` has several times."""
    return field.sizes.get(time_dim(field), 1) > 1


def _deviation(record: xr.DataArray) -> xr.DataArray:
    dim = time_dim(record)
    record = unwrapped_along(record.astype(float), dim, full_turn(record))
    return (((record - record.mean([dim])) ** 2).mean([dim]) ** 0.5).assign_attrs(record.attrs)


def scale_of(scale: Any, record: xr.DataArray, field: xr.DataArray) -> xr.DataArray | float:
    """What the errors of ``field`` are divided by: ``scale``, or the deviation of ``record``."""
    if isinstance(scale, Mapping):
        if field.name not in scale:
            raise ValueError(f"scale has no entry for {field.name!r}. Give one for each variable.")
        scale = scale[field.name]
    if scale is None and not is_record(record):
        raise ValueError(
            "The valid prediction time divides errors by a standard deviation over time, and "
            f"there is no record of {field.name!r} to take it from. Pass scale=."
        )
    scale = _deviation(record) if scale is None else scale
    if getattr(scale, "ndim", 0) == 0:
        return float(scale) if isinstance(scale, xr.DataArray) else positive(scale, "scale")
    scale = to_device(scale.to_dataset(name="scale"), "cpu")["scale"]
    return on_grid_of(field, scale, "scale")


def on_grid(
    estimate: FieldEstimate, ds: xr.Dataset, truth: xr.Dataset, obs_error: ObsError
) -> Pair | None:
    """``estimate``, of ``ds``, beside a truth on its grid. None if the truth lies elsewhere.

    A truth of a kindred quantity, such as in-situ for potential temperature, counts as elsewhere,
    since it is converted as observations are.
    """
    field = estimate.mean
    source = located(truth, field.name, None)
    kindred = quantity(source) != quantity(field) and candidates(source, field.to_dataset())
    if kindred or (values := beside(source, field)) is None:
        return None
    error = truth.get(f"{field.name}_error")
    if obs_error is not None:
        check_error_names(obs_error, value_names(truth), [*truth.data_vars, *ds.data_vars])
        if (given := error_of(truth, field.name, obs_error)) is not None:
            error = source.copy(data=given.set_dims(source.sizes).data)
            error.attrs = given.attrs
    if error is not None:
        error = error.drop_vars([name for name in error.coords if name not in source.coords])
        error = error.assign_attrs(units=error.attrs.get("units", source.attrs.get("units")))
        error = beside(error, field, difference=True)
    weights = cell_areas(ds, field)
    if turn := full_turn(field, source):
        values = values.where(field.variable.isnull(), nearest(values, field.variable, turn))
    return Pair(field, values, weights, estimate.spread, estimate.members, error=error, turn=turn)
