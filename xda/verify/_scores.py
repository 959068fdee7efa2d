"""``ds.da.verify``: from two Datasets to labelled scores."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import xarray as xr

from xda._checks import listed, positive, warn
from xda.state._coords import field_names, find_member_dim, promote, time_dim
from xda.state._diagnostics import without_diagnostics
from xda.state._time import Duration
from xda.verify._alignment import check_time, time_of
from xda.verify._gridded import (
    FieldEstimate,
    Scale,
    checked_dataset,
    normal_of,
    on_grid,
    over_time,
    scale_of,
)
from xda.verify._pair import Pair
from xda.verify._points import at_points, total_by_label
from xda.verify._valid_time import valid_prediction_time

_PROBABILITY = 0.9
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


def _kept(ds: xr.Dataset, by: str | Sequence[Hashable] | None) -> list[Hashable]:
    if by is None:
        return ["lead"] if "lead" in ds.dims else []
    return [by] if isinstance(by, str) else list(by)


def _total(values: xr.DataArray, by: Sequence[Hashable]) -> xr.DataArray:
    return values.sum([dim for dim in values.dims if dim not in (*by, "rank")], skipna=False)


def _labelled(
    scores: Mapping[str, xr.DataArray], field: xr.DataArray, probability: float
) -> dict[str, xr.DataArray]:
    labelled = {}
    for key, (title, has_units) in SCORES.items():
        if key in scores:
            if key == "coverage":
                title = f"coverage of the {100 * probability:g}% interval"
            score = scores[key].drop_attrs(deep=False).assign_attrs(long_name=title)
            if has_units and "units" in field.attrs:
                score.attrs["units"] = field.attrs["units"]
            labelled[f"{field.name}_{key}"] = score
    return labelled


def _shared_names(ds: xr.Dataset, truth: xr.Dataset, member: Hashable | None) -> list[Hashable]:
    names = [name for name in field_names(ds) if name in truth.data_vars]
    if not names:
        raise ValueError(
            f"The truth has none of the Dataset's variables: it has {listed(truth.data_vars)}, "
            f"not {listed(field_names(ds))}. Rename them to match."
        )
    # A constant that passed through a run is no estimate.
    names = [name for name in names if time_dim(ds) in ds[name].dims] or names
    if member in truth[names].dims:
        raise ValueError(f"The truth has members along {member!r}. Select one, or take the mean.")
    return names


def _paired(
    estimate: FieldEstimate,
    truth: xr.Dataset,
    climatology: xr.Dataset | None,
    window: Duration | None,
) -> tuple[Pair, bool]:
    """``estimate`` beside its truth, and whether that is on its grid."""
    field, normal = estimate.mean, None
    if climatology is not None:
        if field.name not in climatology:
            raise ValueError(f"The climatology lacks {field.name!r}. Add or rename it.")
        normal = normal_of(climatology[field.name], field)
    if (pair := on_grid(estimate, truth)) is None:
        return at_points(estimate, truth, normal, window), False
    check_time(truth[field.name], field)
    if normal is None and (mean := over_time(truth[field.name], "mean")) is not None:
        normal = normal_of(mean, field)
    return replace(pair, normal=normal), True


def verify(
    ds: xr.Dataset,
    truth: xr.Dataset,
    *,
    by: str | Sequence[Hashable] | None = None,
    climatology: xr.Dataset | None = None,
    probability: float = _PROBABILITY,
    threshold: float | None = None,
    scale: Scale | None = None,
    window: Duration | None = None,
    member_dim: Hashable | None = None,
) -> xr.Dataset:
    """The scores of each variable of ``ds`` that ``truth`` has."""
    ds, truth = (
        promote(without_diagnostics(ds)),
        without_diagnostics(checked_dataset(truth, "truth")),
    )
    by, member = _kept(ds, by), find_member_dim(ds, member_dim)
    if positive(probability, "probability") >= 1:
        raise ValueError(f"probability must be below 1, such as 0.9, not {probability}.")
    if climatology is not None:
        climatology = checked_dataset(climatology, "climatology")
    scores: dict[str, xr.DataArray] = {}
    pairs, offered, all_gridded = {}, set(), True
    for name in _shared_names(ds, truth, member):
        estimate = FieldEstimate.of(ds, name, member)
        pair, gridded = _paired(estimate, truth, climatology, window)
        if threshold is not None and not gridded:
            raise ValueError(
                f"The valid prediction time needs the truth of {name!r} on the Dataset's grid. "
                "Interpolate it, or leave out threshold=."
            )
        offered |= set(pair.mean.dims if gridded else pair.mean.coords)
        total = partial(_total, by=by) if gridded else total_by_label(pair.mean, by)
        scores |= _labelled(pair.scores(total, probability), estimate.mean, probability)
        pairs[name], all_gridded = pair, all_gridded and gridded
    if unknown := [dim for dim in by if dim not in offered]:
        choices = listed(sorted(offered, key=str))
        raise ValueError(f"Scores cannot keep {listed(unknown)}. by= takes {choices}.")
    if threshold is not None:
        record = truth if climatology is None else climatology
        scales = {name: scale_of(scale, record[name], pair.mean) for name, pair in pairs.items()}
        limit = positive(threshold, "threshold")
        scores |= valid_prediction_time(pairs, scales, time_of(ds), by, limit)
    elif scale is not None:
        warn("scale= is ignored without threshold=, as only the valid prediction time uses it.")
    if window is not None and all_gridded:
        warn("window= is ignored: the truth is on the Dataset's grid, and is matched by its times.")
    if probability != _PROBABILITY and all(pair.spread is None for pair in pairs.values()):
        warn("probability= is ignored: an interval needs members or a '<name>_spread'.")
    return xr.Dataset(scores)
