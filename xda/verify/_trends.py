"""What the states of a run show and its innovations cannot: growth, and the speed of change."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.backend._arrays import to_host
from xda.state._coords import field_names
from xda.state.conventions._builder import WET
from xda.state.conventions._translate import to_cf
from xda.verify._gridded import FieldEstimate

_STRETCHES = 5
_SAMPLES = 4  # times in each stretch
# From the second stretch to the last, growth in proportion to time gives a factor 3.
_SPREAD_GROWTH, _VALUE_GROWTH = 4.0, 10.0


class Trend(NamedTuple):
    """One variable in each fifth of a run. Sizes are root mean squares over the cells.

    Attributes
    ----------
    spread, size : numpy.ndarray
        The spread, and the distance of the mean from its first average.
    typical : numpy.ndarray
        That distance in the median cell, which a small region cannot change.
    pace : float
        The change of the mean from one analysis to the next, in spreads.
    """

    name: Hashable
    units: str
    spread: np.ndarray
    size: np.ndarray
    typical: np.ndarray
    pace: float


def trends(ds: xr.Dataset, time: Hashable, member: Hashable | None) -> list[Trend]:
    """Those of the variables along ``time``, from a few times, as a stored run may be large."""
    ds = to_cf(ds, member)
    times = np.linspace(0, ds.sizes[time] - 2, _STRETCHES * _SAMPLES).round().astype(int)
    found = []
    for name in field_names(ds, time):
        keys = (name, f"{name}_spread", ds[name].encoding.get(WET))
        own = ds[[key for key in keys if key in ds]]
        rows, origin = [], None
        for start in times:
            pair = FieldEstimate.of(
                own.isel({time: slice(start, start + 2)}).compute(), name, member
            )
            mean, spread = (
                to_host(field.transpose(time, ...).data).reshape(2, -1)
                for field in (pair.mean, pair.mean * np.nan if pair.spread is None else pair.spread)
            )
            if not (wet := np.isfinite(mean).all(axis=0)).any():
                break
            mean, spread = mean[:, wet], spread[0, wet]
            origin = mean[0].mean() if origin is None else origin
            away = np.abs(mean[0] - origin)
            rows.append((_rms(spread), _rms(away), np.median(away), _rms(mean[1] - mean[0])))
        else:
            table = np.transpose(rows)
            spreads, sizes, typical, _ = np.median(table.reshape(4, _STRETCHES, -1), axis=-1)
            pace = float(np.median(table[3]) / (np.median(table[0]) or np.nan))
            units = str(ds[name].attrs.get("units", ""))
            found.append(Trend(name, units, spreads, sizes, typical, pace))
    return found


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _growth(sizes: np.ndarray) -> float:
    """The factor from the second stretch, after spin-up, to the last. 1 if it has levelled off."""
    rising = sizes[1] > 0 and sizes[-1] > 1.2 * sizes[:-1].max()
    return float(sizes[-1] / sizes[1]) if rising else 1.0


def runaways(found: list[Trend], spread_ratio: np.ndarray) -> list[str]:
    """A sentence for each variable that outgrows what is observed, or the rest of the state."""
    observed = _growth(np.array([np.median(p) for p in np.array_split(spread_ratio, _STRETCHES)]))
    steadiest = min((_growth(trend.typical) for trend in found), default=1.0)
    sentences = []
    for trend in found:
        if _growth(trend.spread) > _SPREAD_GROWTH * observed:
            what, sizes = "The spread of {!r}", trend.spread
        elif _growth(trend.size) > _VALUE_GROWTH * steadiest:
            what, sizes = "The distance of {!r} from its first value", trend.size
        else:
            continue
        sentences.append(
            f"{what.format(str(trend.name))} grew from {sizes[0]:.2g} to "
            f"{f'{sizes[-1]:.2g} {trend.units}'.strip()}, and has not levelled off."
        )
    return sentences
