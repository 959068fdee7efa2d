"""Signs in the data that scores mislead. Lazy data show them when the scores are computed."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._warnings import SkillWarning, warn
from xda.state._time import kind, month_number, monthly_step
from xda.verify._alignment import time_of
from xda.verify._gridded import FieldEstimate, beside
from xda.verify._groups import total_by
from xda.verify._normals import RecordCycles, normal_of
from xda.verify._pair import Pair

_MEMBER = "_member"  # of a single run
_PERIODS = {1: "months", 3: "seasons", 12: "years"}
#: The months and days on which annual means are stamped: a year's start, middle or end.
_YEARLY_STAMPS = ((1, 1), (6, 30), (7, 1), (7, 2), (12, 31))


class Pitfall(NamedTuple):
    """A warning that scores mislead, and one boolean, lazy or not, that says whether it is due.

    It is about all scores, or ``only`` about the one of that name.
    """

    due: xr.Variable
    message: str
    only: str | None = None

    def attach(self, scores: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
        """``scores``, which give the warning now or, if lazy, when any of them is computed."""

        def check(due: np.ndarray) -> np.ndarray:
            if due:
                warn(self.message, SkillWarning)
            return np.zeros((), int)

        zero = xr.apply_ufunc(check, self.due, dask="parallelized", output_dtypes=[int])
        tied = [key for key in scores if zero.chunks is not None and self.only in (None, key)]
        return scores | {key: scores[key] + zero for key in tied}


def blown_up(estimate: FieldEstimate, truth: xr.DataArray | None = None) -> Pitfall | None:
    """Whether ``estimate`` has lost values that are no land, where a gridded ``truth`` has some."""
    field = estimate.mean
    if field.chunks is None and np.isfinite(field.values).all():
        return None
    x = (field.expand_dims(_MEMBER) if estimate.members is None else estimate.members).variable
    member = _MEMBER if estimate.members is None else "member"
    wanted = xr.Variable((), True) if truth is None else abs(truth.variable) < np.inf
    return Pitfall(
        _has_lost(abs(x) < np.inf, wanted, member, time_of(field)) | (np.isinf(x) & wanted).any(),
        f"{field.name!r} is NaN or infinite in places that are no land, as when a forecast or a "
        "member blows up. These are left out, so the scores may look better than they are: see "
        "their count. Rerun or drop what failed. If the gaps are meant, mask the truth there too.",
    )


def _has_lost(
    finite: xr.Variable, wanted: xr.Variable, member: Hashable, times: xr.DataArray | None
) -> xr.Variable:
    """Whether a ``wanted`` value is missing in a cell that some member, start or earlier time has.

    Each term is a reduction, so that Dask need not hold a field while it finds the land.
    """
    along = [] if times is None else list(times.dims)
    space = [dim for dim in finite.dims if dim not in (member, *along)]
    series = len(along) == 1 and times is not None and "lead" not in times.coords
    # A series may begin late, as after shift. The starts and leads of a hindcast have no order.
    step = xr.Variable(along, np.arange(finite.sizes[along[0]])) if series else xr.Variable((), 0)
    first, missing = xr.where(finite, step, np.inf).min(along), ~finite & wanted
    had, lost = first < np.inf, xr.where(missing, step, -1).max(along) >= first.min(member)
    if times is not None and times.size > 1:  # members of several models differ in their coasts
        lost = lost & (had | ~had.any(space))
    if not series:
        return lost.any()
    # What blew up never returns. Land that does moves, as tidal flats or the ground at 850 hPa do.
    returns = had & (finite.sum(along) <= xr.where(finite, step, -1).max(along) - first)
    start = first.min()  # a running mean ends as early as it begins late
    gappy = (returns.any() & ~had.all()) | (start > 0)
    emptied = missing.any(space) & ~finite.any(space) & (step >= start) & (step < step.size - start)
    return (lost.any() & ~gappy) | emptied.any()


def _periods(times: xr.DataArray | None) -> tuple[int, float] | None:
    """The length in months and a first month of the periods that ``times`` may be means over."""
    if times is None or not times.ndim or kind(times.values) != "dates":
        return None
    if "lead" in times.coords and "lead" not in times.dims:  # spaced as the starts are
        return None
    series = times.isel({d: 0 for d in times.dims if times.ndim > 1 and d != "lead"})
    if (step := monthly_step(series.values)) is None or step.size not in _PERIODS:
        return None
    if step.size == 12:
        return (
            (12, 0) if (int(series.dt.month[0]), int(series.dt.day[0])) in _YEARLY_STAMPS else None
        )
    return int(step.size), month_number(series.values)[0]


def _over_periods(field: xr.DataArray, periods: tuple[int, float]) -> xr.DataArray | None:
    """``field`` with each value's period mean in its place, or None if its times are no finer."""
    if (times := time_of(field)) is None or not times.ndim or times.isnull().any():
        return None
    number = (month_number(times.values) - periods[1]) // periods[0]
    labels = xr.DataArray(number, dims=times.dims, name="_period")
    if not (labels.diff("lead" if "lead" in times.dims else times.dims[0]) == 0).any():
        return None
    means = xr.DataArray(field.variable).groupby(labels).mean().sel(_period=labels)
    return field.copy(data=means.transpose(*field.dims).data)


def unlike_periods(
    field: xr.DataArray, truth: xr.DataArray, source: xr.DataArray
) -> Pitfall | None:
    """Whether one series holds means over periods of which the other gives only a part.

    ``truth`` is ``source`` at the times of ``field``. Annual means and Januaries bear the same
    stamps, so the values decide: means lie closer to the other's means than to its Januaries.
    """
    ours, theirs = _periods(time_of(field)), _periods(time_of(source))
    if ours and (means := _over_periods(source, ours)) is not None:
        matched = beside(means, field)
        assert matched is not None
        fair, size, sides = field - matched, ours[0], ("Dataset", "truth")
    elif theirs and (means := _over_periods(field, theirs)) is not None:
        fair, size, sides = means - truth, theirs[0], ("truth", "Dataset")
    else:
        return None
    gain = (field - truth).variable ** 2 - 1.1 * fair.variable**2
    return Pitfall(
        gain.sum(skipna=True) > 0,
        f"{field.name!r} seems to hold means over {_PERIODS[size]} in the {sides[0]}, and each is "
        f"compared with only one of the finer times of the {sides[1]}. Average the {sides[1]} over "
        "the same periods with resample. If they are no means, select the same times in both.",
    )


def cycle_left_in(pair: Pair, source: xr.DataArray, fitted: RecordCycles) -> Pitfall | None:
    """Whether the correlation owes much to a cycle that the truth ``source`` is too short for.

    The cycle is fitted all the same. That lowers the correlation of white noise by at most 0.35
    times the share of the variance that it takes, and a further 0.1 is judged to matter.
    """
    hinted = RecordCycles.of(source, hinted=True)
    if not (left := [name for name in hinted.names if name not in fitted.names]):
        return None
    pooled = total_by(pair.mean, {})
    without = replace(pair, normal=normal_of(source, pair.mean, hinted))
    fall = pair.correlation(pooled) - without.correlation(pooled)
    count = (pair.mean - pair.truth).count().clip(min=1)
    return Pitfall(
        (fall > 0.1 + 0.35 * hinted.chance + 4 / count).variable,
        f"The correlation of {pair.mean.name!r} may count the {' and the '.join(left)} as skill, "
        "since the truth is too short to tell that from anomalies. Pass climatology=: normals, a "
        "longer record, or the truth's time mean if that is what you want.",
        "correlation",
    )


def unlike_normals(pair: Pair, name: Hashable) -> Pitfall | None:
    """Whether a multiple of the climatology lies far closer to the truth than it does itself."""
    if pair.normal is None or pair.turn:
        return None
    known = (abs(pair.truth - pair.normal) < np.inf).variable
    t, n = (side.variable.where(known, 0.0) for side in (pair.truth, pair.normal))
    tt, tn, nn = ((a * b).sum() for a, b in ((t, t), (t, n), (n, n)))
    factor = tn / nn.where(nn > 0)
    # A judgement: a factor of two or more, which would make the anomalies five times smaller.
    closer = tt - 2 * tn + nn > 25 * (tt - factor * tn)
    return Pitfall(
        closer & ((factor > 2) | (factor < 0.5)) & (tt > 0) & (known.sum() >= 10),
        f"The climatology of {name!r} is several times larger or smaller than the truth, so the "
        "correlation is not one of anomalies. Check its level and its quantity, such as "
        "geopotential for height, and give both their units.",
        "correlation",
    )


def screened_out(name: Hashable, failed: int, kept: int) -> Pitfall:
    """Whether so many observations ``failed`` quality control that the estimate may be at fault."""
    return Pitfall(
        xr.Variable((), failed > 0.1 * (failed + kept)),  # a judgement: gross errors are rarer
        f"Quality control left out {failed:,} of {failed + kept:,} observations of {name!r}. They "
        "are those furthest from what is scored, so the scores look better than they are. Leave "
        "out background_check= and buddy_check= to score all.",
    )
