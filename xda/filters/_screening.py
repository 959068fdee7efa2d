"""``departures``: a comparison with the checks of ``enkf``, or for a single state of ``oi``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import xarray as xr

from xda._warnings import DataWarning, warn
from xda.filters._departures import Comparison, compare, findings_of, joined, rows_of
from xda.filters._options import Options, UpdateOptions
from xda.filters._starts import compared_apart, several_starts
from xda.filters.oi._offline import rejected_by_oi
from xda.obs._observed import as_dataset
from xda.state._coords import find_member_dim
from xda.state._diagnostics import without_diagnostics


def compare_checked(
    ds: xr.Dataset, obs: xr.Dataset, options: Options, times: object = None, **scales: Any
) -> list[Comparison]:
    """:func:`compare`, in which a single state is checked with the covariance that ``oi`` gives it.

    ``scales`` are any of its ``std`` and ``length_scale``.
    """
    wanted = options.update.buddy_check is not None or (options.update.screens and scales)
    if not wanted or ds.sizes.get(find_member_dim(ds, options.member_dim), 1) > 1:
        return compare(ds, obs, options, times)
    if options.operator is not None:
        raise ValueError("With operator=, these checks need an ensemble. Leave one of them out.")
    comparisons = compare(ds, obs, replace(options, update=UpdateOptions()), times)
    by_name = {each.observed.name: each.observed for each in comparisons}
    settings = scales.get("std", "auto"), scales.get("length_scale", "auto"), times
    state = without_diagnostics(ds)
    for name, reason, rows in rejected_by_oi(state, as_dataset(obs), options, *settings):
        by_name[name].leave_out(rows, reason)
    return comparisons


def departures(
    ds: xr.Dataset, obs: xr.Dataset, times: object = None, **given: object
) -> xr.Dataset:
    """One row for each observation of each variable."""
    if times is None and (dim := several_starts(ds, obs)) is not None:
        return compared_apart(ds, dim, lambda start: departures(start, obs, **given))
    scales = {key: given.pop(key, None) for key in ("std", "length_scale")}
    options = Options.checked(**given)
    comparisons = compare_checked(
        ds, obs, options, times, **{k: v for k, v in scales.items() if v is not None}
    )
    for finding in findings_of(comparisons, options):
        if finding.of_units and finding.certain:  # the rest is for the caller to see in the rows
            warn(finding.text, DataWarning)
    measured = (
        {"mean": c.mean, "spread": c.spread, "departure": c.innovations.departure}
        for c in comparisons
    )
    return joined([rows_of(c.observed, own) for c, own in zip(comparisons, measured, strict=True)])
