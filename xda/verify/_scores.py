"""``ds.da.verify``: from two Datasets to labelled scores."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import xarray as xr

from xda._checks import listed, positive
from xda._warnings import XdaWarning, warn
from xda.obs.timing._states import timed_by
from xda.state._coords import find_member_dim, time_dim
from xda.state._diagnostics import LAPSE_RATE, without_diagnostics
from xda.state.conventions._translate import to_cf
from xda.verify._alignment import time_of
from xda.verify._gridded import Scale, checked_dataset, scale_of
from xda.verify._groups import DATE_PARTS, is_dated, labels_of, total_by
from xda.verify._matching import CHECKS, Matching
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
    "fair_crps": ("fair CRPS", True),
    "coverage": ("interval coverage", False),
    "rank_histogram": ("rank frequency", False),
    "count": ("values compared", False),
}


def _kept(ds: xr.Dataset, by: str | Sequence[Hashable] | None) -> list[Hashable]:
    if by is None:
        return ["lead"] if "lead" in ds.dims else []
    return [by] if isinstance(by, str) else list(by)


def _labelled(
    scores: Mapping[str, xr.DataArray], name: Hashable, units: str | None, probability: float
) -> dict[str, xr.DataArray]:
    labelled = {}
    for key, (title, has_units) in SCORES.items():
        if key in scores:
            if key == "coverage":
                title = f"coverage of the {100 * probability:g}% interval"
            score = scores[key].drop_attrs(deep=False).assign_attrs(long_name=title)
            if has_units and units is not None:
                score.attrs["units"] = units
            labelled[f"{name}_{key}"] = score
    return labelled


def verify(
    ds: xr.Dataset,
    truth: xr.Dataset,
    *,
    by: str | Sequence[Hashable] | None = None,
    climatology: xr.Dataset | None = None,
    probability: float = _PROBABILITY,
    threshold: float | None = None,
    scale: Scale | None = None,
    member_dim: Hashable | None = None,
    **seen_as: object,
) -> xr.Dataset:
    """The scores of each variable that ``truth`` has. ``seen_as`` are arguments of ``enkf``."""
    rates = {name: c.variable for name, c in ds.coords.items() if str(name).endswith(LAPSE_RATE)}
    ds = without_diagnostics(ds).assign_coords(rates)  # which withheld stations are compared by
    truth = without_diagnostics(checked_dataset(truth, "truth"))
    by, member = _kept(ds, by), find_member_dim(ds, member_dim)
    if positive(probability, "probability") >= 1:
        raise ValueError(f"probability must be below 1, such as 0.9, not {probability}.")
    times = ds.coords.get(time_dim(ds))
    truth = timed_by(truth, times)
    if climatology is not None:
        climatology = to_cf(timed_by(checked_dataset(climatology, "climatology"), times))
    matched = Matching.of(ds, member, truth, climatology, seen_as).pairs()
    scores: dict[str, xr.DataArray] = {}
    pairs, offered = {name: match.pair for name, match in matched.items()}, set()
    for name, (pair, gridded, units, pitfalls) in matched.items():
        if threshold is not None and not gridded:
            raise ValueError(
                f"The valid prediction time needs the truth of {name!r} on the Dataset's grid. "
                "Interpolate it, or leave out threshold=."
            )
        labels = labels_of(pair.mean, by)
        offered |= {*labels, *pair.mean.coords, *(pair.mean.dims if gridded else ())}
        offered |= set(DATE_PARTS if is_dated(time_of(pair.mean)) else ())
        own = pair.scores(total_by(pair.mean, labels), probability)
        for pitfall in filter(None, pitfalls):
            own = pitfall.attach(own)
        scores |= _labelled(own, name, units, probability)
    if unknown := [dim for dim in by if dim not in offered]:
        choices = listed(sorted(offered, key=str))
        undated = any(str(name).rpartition(".")[2] in DATE_PARTS for name in unknown)
        hint = " A part of the date needs times that are dates." * undated
        raise ValueError(f"Scores cannot keep {listed(unknown)}. by= takes {choices}.{hint}")
    if threshold is not None:
        record = to_cf(truth) if climatology is None else climatology
        scales = {name: scale_of(scale, record[name], pair.mean) for name, pair in pairs.items()}
        limit = positive(threshold, "threshold")
        scores |= valid_prediction_time(pairs, scales, time_of(to_cf(ds, member)), by, limit)
    elif scale is not None:
        warn(
            "scale= is ignored without threshold=, as only the valid prediction time uses it.",
            XdaWarning,
        )
    if all(match.gridded for match in matched.values()):
        for key in ("window", "obs_time", *CHECKS):
            if seen_as.get(key) is not None:
                warn(
                    f"{key}= is ignored: the truth is on the Dataset's grid, and is taken as it "
                    "is, at its own times.",
                    XdaWarning,
                )
    if probability != _PROBABILITY and all(pair.spread is None for pair in pairs.values()):
        warn("probability= is ignored: an interval needs members or a '<name>_spread'.", XdaWarning)
    return xr.Dataset(scores)
