"""``ds.da.verify``: from two Datasets to labelled scores."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from xda._checks import listed, positive
from xda.state._coords import field_names, find_member_dim, promote, time_dim
from xda.state._diagnostics import without_diagnostics
from xda.verify._comparison import Comparison, area_weights
from xda.verify._matching import in_units_of, overlaid, time_of
from xda.verify._valid_time import valid_prediction_time

#: What each score is called, and whether it has the variable's units.
SCORES = {
    "rmse": ("RMSE", True),
    "bias": ("bias", True),
    "correlation": ("anomaly correlation", False),
    "spread": ("spread", True),
    "spread_skill": ("expected over actual error", False),
    "crps": ("CRPS", True),
    "coverage": ("interval coverage", False),
    "rank_histogram": ("rank frequency", False),
    "count": ("values compared", False),
}
_SEASONS = ("month", "season", "dayofyear", "hour")


@dataclass(frozen=True)
class Estimate:
    """One variable of an ensemble, of a summary (mean and spread), or of a single run."""

    mean: xr.DataArray
    spread: xr.DataArray | None
    members: xr.DataArray | None

    @classmethod
    def of(cls, ds: xr.Dataset, name: Hashable, member: Hashable | None) -> Estimate:
        field = ds[name].astype(float)
        if member not in field.dims:
            return cls(field, ds.get(f"{name}_spread"), None)
        field = field.drop_vars([c for c in field.coords if member in field[c].dims])
        mean = field.mean([member], skipna=False, keep_attrs=True)
        if field.sizes[member] < 2:
            return cls(mean, None, None)
        spread = field.std([member], ddof=1, skipna=False, keep_attrs=True)
        return cls(mean, spread, field.rename({member: "member"}))


def estimate_names(ds: xr.Dataset) -> list[Hashable]:
    """The fields of ``ds``, without the spreads that a summary keeps beside them."""
    spreads = {f"{name}_spread" for name in ds.data_vars}
    return [name for name in field_names(ds) if name not in spreads]


def as_dataset(value: Any, name: str) -> xr.Dataset:
    """``value`` as a Dataset whose positions are coordinates."""
    if isinstance(value, xr.DataArray) and value.name is not None:
        value = value.to_dataset()
    if not isinstance(value, xr.Dataset):
        raise TypeError(
            f"{name} must be a Dataset with variables named like the state's, "
            f"not {type(value).__name__}."
        )
    return promote(value)


def _beside(source: xr.DataArray, field: xr.DataArray, *, difference: bool = False) -> Any:
    """``source`` on the grid and in the units of ``field``, or None if it is on another grid."""
    values = overlaid(source, field)
    if values is None:
        return None
    units = source.attrs.get("units")
    return xr.DataArray(in_units_of(field, values.astype(float), units, difference=difference))


def _required(source: xr.DataArray, field: xr.DataArray, role: str, **options: bool) -> Any:
    values = _beside(source, field, **options)
    if values is None:
        raise ValueError(
            f"The {role} of {field.name!r} is on another grid (dimensions {listed(source.dims)}). "
            "Interpolate it to the Dataset's grid first."
        )
    return values


def _over_time(record: xr.DataArray, how: str) -> xr.DataArray | None:
    """The ``mean`` or ``std`` of a record of several times, and None of anything else."""
    dim = time_dim(record)
    if dim is None or record.sizes[dim] < 2:
        return None
    record = record.astype(float)
    mean = record.mean([dim], keep_attrs=True)
    if how == "mean":
        return mean
    return (((record - mean) ** 2).mean([dim]) ** 0.5).assign_attrs(record.attrs)


def normal_of(climatology: xr.DataArray, field: xr.DataArray) -> xr.DataArray:
    """The climatological value at each cell and time of ``field``."""
    if time_dim(climatology) is not None:
        climatology = climatology.mean([time_dim(climatology)], keep_attrs=True)
    season = next((dim for dim in _SEASONS if dim in climatology.dims), None)
    if season is None:
        return _required(climatology, field, "climatology")
    times = time_of(field)
    if times is None or times.dtype.kind not in "MO":
        raise ValueError(f"A climatology by {season} needs a Dataset whose times are dates.")
    wanted = xr.DataArray(getattr(times.dt, season).variable)
    normal = _required(climatology, field.expand_dims({season: climatology[season]}), "climatology")
    return normal.assign_coords({season: climatology[season]}).sel({season: wanted}, drop=True)


def _scale_of(scale: Any, record: xr.DataArray, field: xr.DataArray) -> Any:
    if isinstance(scale, Mapping):
        if field.name not in scale:
            raise ValueError(f"scale has no entry for {field.name!r}. Give one for each variable.")
        scale = scale[field.name]
    if scale is None and (scale := _over_time(record, "std")) is None:
        raise ValueError(
            "The valid prediction time divides errors by a standard deviation over time, and "
            f"there is no record of {field.name!r} to take it from. Pass scale=."
        )
    if getattr(scale, "ndim", 0) == 0:
        return float(scale) if isinstance(scale, xr.DataArray) else positive(scale, "scale")
    return _required(scale, field, "scale", difference=True)


def _on_grid(estimate: Estimate, truth: xr.Dataset) -> Comparison | None:
    """``estimate`` beside a truth on its own grid, or None if the truth lies elsewhere."""
    field = estimate.mean
    source = truth[field.name]
    values, error = _beside(source, field), truth.get(f"{field.name}_error")
    if values is None:
        return None
    if error is not None:
        error = error.assign_attrs(units=error.attrs.get("units", source.attrs.get("units")))
        error = _beside(error, field, difference=True)
    return Comparison(
        field, values, area_weights(field), estimate.spread, estimate.members, error=error
    )


def _kept(ds: xr.Dataset, by: Any) -> list[Hashable]:
    if by is None:
        return ["lead"] if "lead" in ds.dims else []
    return [by] if isinstance(by, str) else list(by)


def _total(values: xr.DataArray, by: Sequence[Hashable]) -> xr.DataArray:
    return values.sum([dim for dim in values.dims if dim not in (*by, "rank")], skipna=False)


def _labelled(scores: Mapping[str, Any], field: xr.DataArray, interval: float) -> dict[str, Any]:
    labelled = {}
    for key, (title, has_units) in SCORES.items():
        if key in scores:
            title = f"coverage of the {100 * interval:g}% interval" if key == "coverage" else title
            score = scores[key].drop_attrs(deep=False).assign_attrs(long_name=title)
            if has_units and "units" in field.attrs:
                score.attrs["units"] = field.attrs["units"]
            labelled[f"{field.name}_{key}"] = score
    return labelled


def verify(
    ds: xr.Dataset,
    truth: Any,
    *,
    by: Any = None,
    climatology: Any = None,
    interval: float = 0.9,
    threshold: float | None = None,
    scale: Any = None,
    member_dim: Hashable | None = None,
) -> xr.Dataset:
    """The scores of each variable of ``ds`` that ``truth`` has."""
    ds, truth = promote(without_diagnostics(ds)), as_dataset(truth, "truth")
    truth, by, member = without_diagnostics(truth), _kept(ds, by), find_member_dim(ds, member_dim)
    if positive(interval, "interval") >= 1:
        raise ValueError(f"interval is a probability below 1, such as 0.9, not {interval}.")
    names = [name for name in estimate_names(ds) if name in truth.data_vars]
    if not names:
        raise ValueError(
            f"The truth has none of the Dataset's variables: it has {listed(truth.data_vars)}, "
            f"not {listed(estimate_names(ds))}. Rename them to match."
        )
    if member in truth[names].dims:
        raise ValueError(f"The truth has members along {member!r}. Select one, or take the mean.")
    known = None if climatology is None else as_dataset(climatology, "climatology")
    if known is not None and (lacking := [name for name in names if name not in known]):
        raise ValueError(f"The climatology lacks {listed(lacking)}. Add or rename them.")
    if unknown := [dim for dim in by if dim not in ds[names].dims or dim == member]:
        others = [dim for dim in ds[names].dims if dim != member]
        raise ValueError(f"Scores cannot keep {listed(unknown)}. by= takes {listed(others)}.")

    scores, comparisons = {}, {}
    for name in names:
        estimate = Estimate.of(ds, name, member)
        pair = _on_grid(estimate, truth)
        if pair is None:
            raise ValueError(f"The truth of {name!r} is on another grid.")
        normal = _over_time(truth[name], "mean") if known is None else known[name]
        if normal is not None:
            pair = replace(pair, normal=normal_of(normal, pair.mean))
        comparisons[name] = pair
        scores |= _labelled(pair.scores(partial(_total, by=by), interval), pair.mean, interval)
    if threshold is not None:
        record = truth if known is None else known
        scales = {n: _scale_of(scale, record[n], pair.mean) for n, pair in comparisons.items()}
        limit = positive(threshold, "threshold")
        scores |= valid_prediction_time(comparisons, scales, time_of(ds), by, limit)
    return xr.Dataset(scores)
