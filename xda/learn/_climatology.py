"""Finding the cycles and the trend of a record, and taking them out of it.

A term is kept if it stands out of the record's own spectrum at the neighbouring frequencies. That
test holds for red noise, where one that assumes independent times would find cycles everywhere.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import xarray as xr
from scipy.special import fdtrc

from xda._warnings import AssumptionWarning, warn
from xda.backend._arrays import is_lazy, like, namespace, to_host
from xda.learn._calendar import ANNUAL, DAILY, Calendar, Cycle, trend_axis
from xda.learn._training_record import TrainingRecord
from xda.models._clock import after
from xda.state._time import Duration, Step, kind

#: ``"auto"``, True, False, or the periods: ``"year"``, ``"day"``, lengths of time or numbers.
Season: TypeAlias = bool | Duration | Sequence[Duration] | None

# The thresholds are judgements, strict enough that red noise seldom gets a cycle or a trend.
_HARMONICS = 6  # the most of one cycle: all that monthly values can show of the year
_FEWEST_TURNS = 1.95  # of a cycle that a record must span, allowing for leap years
_CYCLE, _HARMONIC, _TREND = 1e-3, 0.03, 3e-3  # chances of being noise, below which each is kept
_SHARE = 0.01  # of the variance, below which an automatic term is not worth having
_LARGE = 0.3  # of the variance, above which a cycle needs only the weaker proof of a harmonic
_CELLS = 32  # of each variable, on which the terms are chosen
_RIDGE = 1e-8  # per time, for terms that the times do not tell apart
_MOST_TIMES = 4000  # that stand for a record without gaps
_UNEVEN = 3.0  # times the error variance of a cycle from as many times that are evenly spread
_SHORT = 1 / 3  # of the span of a variable's longest cell, below which a cell gets no trend
_INDEPENDENT = 500  # the most times that count as independent


def asked_cycles(season: Season, times: np.ndarray, step: Step) -> tuple[Cycle, ...]:
    """The cycles that ``season`` stands for, and that a record at ``times`` can show."""
    if season is None or (isinstance(season, bool | np.bool_) and not season):
        return ()
    span = float(step.count(times[-1:], times[0])[0]) + 1
    automatic = isinstance(season, str) and season == "auto"
    if automatic or isinstance(season, bool | np.bool_):
        usual = {"dates": [ANNUAL, DAILY], "durations": [DAILY], "numbers": []}[kind(times)]
        usual = [cycle for cycle in usual if cycle.steps(step) >= 2]
        shown = tuple(cycle for cycle in usual if span >= _FEWEST_TURNS * cycle.steps(step))
        if shown or automatic:
            return shown
        if not usual:
            raise ValueError(
                f"season=True means the year or the day, which times that are {kind(times)} "
                f"{step} apart do not show. Give dates, or the period itself, as in season=12."
            )
        cycles = usual[-1:]
    else:
        many = isinstance(season, Sequence | np.ndarray) and not isinstance(season, str)
        cycles = list(dict.fromkeys(map(_parsed, season if many else [season])))  # type: ignore[arg-type, list-item]
    for cycle in cycles:
        _check(cycle, times, step, span)
    return tuple(cycles)


def _parsed(period: Duration) -> Cycle:
    if isinstance(period, str) and period in ("year", "day"):
        return ANNUAL if period == "year" else DAILY
    return Cycle.of(Step.parse(period, "season"))


def _check(cycle: Cycle, times: np.ndarray, step: Step, span: float) -> None:
    fits = {"numbers": ["number"], "durations": ["second"], "dates": ["second", "year"]}
    if cycle.unit not in fits[kind(times)]:
        raise ValueError(
            f"season= asks for a period that does not fit times that are {kind(times)}. Use a "
            "number with numeric times, and 'year', 'day' or such as '12.42h' with dates."
        )
    if cycle.steps(step) < 2:
        raise ValueError(f"Times {step} apart cannot show the {cycle}. Leave it out of season=.")
    if span < _FEWEST_TURNS * cycle.steps(step):
        raise ValueError(
            f"The record is too short to show the {cycle}: it spans "
            f"{span / cycle.steps(step):.2g} periods, and needs 2. Give more times, or pass "
            "season=False."
        )


def full_calendar(
    cycles: tuple[Cycle, ...], trend: bool, times: np.ndarray, step: Step
) -> Calendar:
    """The calendar with every term that the record could have."""
    harmonics = tuple(min(_HARMONICS, int(cycle.steps(step) / 2 + 1e-6)) for cycle in cycles)
    first, last = trend_axis(times[[0, -1]]).tolist()
    return Calendar(cycles, harmonics, (first, last) if trend else None, kind(times) == "dates")


def samples(series: TrainingRecord) -> list[np.ndarray]:
    """For each variable, some of its cells and trajectories as columns ``(times, cells)``."""
    rows, moments = series.rows, series.moments
    times = rows.ds.sizes[rows.time]
    members, varying, chosen = min(len(rows) // times, 4), moments.upper > moments.lower, []
    for part in series.layout.slices.values():
        cells = part.start + np.flatnonzero(varying[part])
        chosen.append(cells[:: max(1, -(-cells.size // _CELLS))])
    table = series.columns(np.concatenate(chosen), members * times)
    parts = np.split(table, np.cumsum([cells.size for cells in chosen])[:-1], axis=1)
    parts = [np.hstack(np.split(part, members)) for part in parts]
    return [part[:, (~np.isnan(part)).sum(axis=0) > 2] for part in parts]


def unbroken_times(times: np.ndarray, step: Step) -> np.ndarray:
    """The times that the record would have without gaps, or a sample of them."""
    span = round(float(step.count(times[-1:], times[0])[0])) + 1
    if span == len(times):
        return times
    counts = np.random.default_rng(0).choice(span, min(span, _MOST_TIMES), replace=False)
    return after(step.times(times[0], counts), step)


@dataclass(frozen=True)
class Coverage:
    """Finds cells whose times show only part of a calendar, as summers show part of the year.

    Least squares would give those any value at all in the part that they lack. A cell is known by
    its Gram matrix, one of ``grams (cells, k, k)``: the summed products of terms, the last one 1.

    Attributes
    ----------
    even : (k, k) array
        The mean products over a record without gaps.
    orders : (k,) array
        Which harmonic each term is; 0 for the constant and -1 for the trend.
    """

    even: np.ndarray
    orders: np.ndarray

    @classmethod
    def of(cls, calendar: Calendar, unbroken: np.ndarray) -> Coverage:
        """For the terms of ``calendar``, in a record that would have the times ``unbroken``."""
        terms = np.c_[calendar.terms(unbroken), np.ones(len(unbroken))]
        orders = [1 + i // 2 for count in calendar.harmonics for i in range(2 * count)]
        orders += [-1] * (calendar.trend is not None) + [0]
        return cls(terms.T @ terms / len(terms), np.array(orders))

    def __getitem__(self, terms: np.ndarray) -> Coverage:
        return Coverage(self.even[np.ix_(terms, terms)], self.orders[terms])

    def uneven(self, grams: np.ndarray) -> np.ndarray:
        """Which cells lack a part of some cycle."""
        own = np.flatnonzero(self.orders >= 0)
        means = grams[:, own[:, None], own] / grams[:, -1:, -1:] + 1e-8 * np.eye(own.size)
        inflation = np.einsum("cij,ij->c", np.linalg.inv(means), self[own].even) / own.size
        return inflation > _UNEVEN

    def restrained(self, grams: np.ndarray) -> np.ndarray:
        """``grams`` of one variable, with a ridge on the terms that a cell cannot show.

        An uneven cell gets the smoothest cycle that fits it, and a short one gets no trend.
        """
        count = grams[:, -1, -1]
        weight = 0.1 * np.maximum(count / _INDEPENDENT, 1) * self.uneven(grams)
        ridges = np.outer(weight, self.orders**4)  # on the curvature, as for a smoothing spline
        if (self.orders < 0).any():
            spread = grams[:, -2, -2] / count - (grams[:, -2, -1] / count) ** 2
            ridges[:, -2] += 1e8 * count * (spread < _SHORT**2 * spread.max())
        return grams + ridges[:, :, None] * np.eye(len(self.orders))


class Spectrum:
    """Columns ``(times, cells)`` of one variable, split into a calendar's terms and the rest."""

    def __init__(self, values: np.ndarray, calendar: Calendar, times: np.ndarray) -> None:
        self._calendar, self._times, self._present = calendar, times, ~np.isnan(values)
        spread = np.nanstd(values, axis=0)
        values = (values - np.nanmean(values, axis=0)) / np.where(spread > 0, spread, 1.0)
        values = np.where(self._present, values, 0.0)
        self._terms = np.c_[calendar.terms(times), np.ones(len(times))]
        grams = self._grams = gram_matrices(self._terms, self._present)
        self._weights = solved(grams, values.T @ self._terms).T
        self._covariance = np.linalg.inv(_ridged(grams))
        self._rest = (values - self._terms @ self._weights) * self._present
        # How many cells are independent, as Bretherton et al. (1999) count them.
        products = self._rest.T @ self._rest
        self._cells = max(1.0, np.trace(products) ** 2 / (np.sum(products**2) + 1e-300))
        self._span = np.linalg.qr(self._terms)[0]
        axis = trend_axis(times)
        self._progress = (axis - axis[0]) / (axis[-1] - axis[0])

    def _power(self, columns: slice) -> float:
        """The sum of squares that these terms explain, and no others could."""
        weights = self._weights[columns].T[..., None]
        return float(
            np.sum(weights * np.linalg.solve(self._covariance[:, columns, columns], weights))
        )

    def _p_value(self, power: float, count: int, turns: np.ndarray, shifts: np.ndarray) -> float:
        """The p-value of an F test of ``count`` terms that explain the sum of squares ``power``.

        Their phase is ``turns (times,)``. The noise is the residuals' power at the frequencies
        that make ``shifts`` more turns over the record, and ``F = (power / count) / noise``.
        """
        angles = 2 * np.pi * (turns + np.outer(shifts, self._progress))
        probes = np.r_[np.cos(angles), np.sin(angles)] * np.sqrt(2 / len(turns))
        # The fit has taken some of the power of each probe with it.
        freedom = np.sum(probes**2) - np.sum((probes @ self._span) ** 2)
        if freedom < 1:
            return 1.0
        beside = np.sum((probes @ self._rest) ** 2 / self._present.mean(axis=0)) + 1e-12
        ratio = power / count / (beside / freedom)
        cells = self._cells if turns.any() else 1.0  # the slowest swings are those of a whole field
        return float(fdtrc(count * cells, freedom * cells, ratio))

    def share(self, columns: slice) -> float:
        """The part of the variance that these terms have."""
        return self._power(columns) / max(int(self._present.sum()), 1)

    def is_uneven(self, coverage: Coverage) -> bool:
        """Whether most cells lack a part of some cycle."""
        return bool(2 * coverage.uneven(self._grams).sum() > len(self._grams))

    @property
    def seen_times(self) -> np.ndarray:
        """The times at which any cell has a value."""
        return self._times[self._present.any(axis=1)]

    def harmonics(self, forced: bool, uneven: bool) -> list[int]:
        """How many harmonics of each cycle stand out.

        A ``forced`` cycle gets at least one. An ``uneven`` record gets all of a cycle that it has,
        which :meth:`Coverage.restrained` then smooths.
        """
        counts, first = [], 0
        for cycle, most in zip(self._calendar.cycles, self._calendar.harmonics, strict=True):
            turns = cycle.turns(self._times) - cycle.turns(self._times[:1])
            chance, shifts = np.ones(most), np.arange(-6, 7)
            whole = slice(first, first + 2 * most)
            for k in range(most):
                power = self._power(slice(first + 2 * k, first + 2 * k + 2))
                if uneven and k == 0:  # over part of a cycle, the others could stand in for it
                    power = self._power(whole) - self._power(slice(first + 2, whole.stop))
                positive = shifts + (k + 1) * turns[-1] > 0.5
                chance[k] = self._p_value(power, 2, (k + 1) * turns, shifts[positive])
            # Beside the rest alone: a trend may dwarf a cycle that matters from step to step.
            own = self._power(whole) / (np.sum(self._rest**2) + 1e-12)
            # A few years cannot prove much, but a large swing with the seasons is seldom chance.
            level = _HARMONIC if self.share(slice(first, first + 2)) > _LARGE else _CYCLE
            found = chance[:2].min() < level and own > _SHARE
            highest = 1 + int(np.max(np.flatnonzero(chance < _HARMONIC), initial=0))
            counts.append((most if uneven else highest) if found or forced else 0)
            first += 2 * most
        return counts

    def has_trend(self) -> bool:
        """Whether the trend stands out of the slowest variations."""
        if self._calendar.trend is None:
            return False
        power = self._power(slice(self._calendar.size - 1, self._calendar.size))
        chance = self._p_value(power, 1, np.zeros(len(self._times)), np.arange(1, 5))
        return bool(chance < _TREND and power > 2 * _SHARE * np.sum(self._rest**2))


def looks_annual(values: list[np.ndarray], times: np.ndarray, step: Step) -> bool:
    """Warn if a record that is too short to show the year seems to follow it all the same."""
    span = (float(step.count(times[-1:], times[0])[0]) + 1) / ANNUAL.steps(step)
    if not 0.9 < span < _FEWEST_TURNS or ANNUAL.steps(step) < 4:
        return False
    calendar = Calendar((ANNUAL,), (1,))
    if seen := any(Spectrum(v, calendar, times).share(slice(0, 2)) > 0.5 for v in values):
        warn(
            f"The record seems to have an annual cycle, but is too short to show it: it spans "
            f"{span:.2g} years, and needs 2. The cycle is left in. Give more times, subtract a "
            "climatology first, or pass season=False.",
            AssumptionWarning,
        )
    return seen


def chosen(
    full: Calendar, harmonics: np.ndarray, trends: np.ndarray
) -> tuple[Calendar, np.ndarray]:
    """The calendar that any variable needs, and the terms ``(variables, size)`` that each has."""
    most = harmonics.max(axis=0).tolist()
    calendar = replace(full, harmonics=tuple(most), trend=full.trend if trends.any() else None)
    columns = [np.arange(2 * n) < 2 * harmonics[:, [i]] for i, n in enumerate(most)]
    columns += [trends[:, None]] * bool(trends.any())
    return calendar, np.hstack([np.empty((len(trends), 0), dtype=bool), *columns])


def gram_matrices(terms: np.ndarray, present: np.ndarray) -> np.ndarray:
    """``(cells, k, k)``: the products of ``terms (times, k)``, summed where a cell is present."""
    k = terms.shape[1]
    sums = np.zeros((present.shape[1], k * k))
    for start in range(0, len(terms), 4096):
        part = terms[start : start + 4096]
        sums += present[start : start + 4096].T @ (part[:, :, None] * part[:, None]).reshape(
            -1, k * k
        )
    return sums.reshape(-1, k, k)


def solved(grams: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The weights ``(cells, k)``, for one Gram matrix or one for each cell. The last term is 1."""
    if grams.ndim == 2:
        return np.linalg.solve(_ridged(grams), sums.T).T
    return np.linalg.solve(_ridged(grams), sums[..., None])[..., 0]


def _ridged(grams: np.ndarray) -> np.ndarray:
    return grams + _RIDGE * np.maximum(grams[..., -1:, -1:], 1.0) * np.eye(grams.shape[-1])


def regress(
    series: TrainingRecord, terms: np.ndarray, kept: np.ndarray, coverage: Coverage
) -> np.ndarray:
    """The weights ``(k, size)`` of ``terms (times, k)``, of which each variable has ``kept``."""
    rows, size = series.rows, series.layout.size
    terms = np.c_[terms, np.ones(len(terms))]
    k, count = terms.shape[1], series.moments.count
    # Only cells with gaps of their own need a matrix of their own.
    gappy = count < count.max() if series.complete.sum() == count.max() else np.ones(size, bool)
    sums, gram, grams = np.zeros((size, k)), np.zeros((k, k)), np.zeros((gappy.sum(), k, k))
    for start, values in series.blocks():
        part, present = terms[np.arange(start, start + len(values)) % len(terms)], ~np.isnan(values)
        sums += np.where(present, values - series.moments.mean, 0.0).T @ part
        gram += gram_matrices(part, present.any(axis=1, keepdims=True))[0]
        grams += gram_matrices(part, present[:, gappy])
    weights, place = np.zeros((size, k)), np.cumsum(gappy) - 1
    for own, span in zip(kept, rows.layout.slices.values(), strict=True):
        use, cells = np.flatnonzero(np.append(own, True)), np.arange(span.start, span.stop)
        whole, holed = cells[~gappy[span]], cells[gappy[span]]
        own_grams = grams[np.ix_(place[holed], use, use)]
        if whole.size:  # theirs goes last
            own_grams = np.r_[own_grams, gram[np.ix_(use, use)][None]]
        own_grams = coverage[use].restrained(own_grams)
        weights[np.ix_(whole, use)] = solved(own_grams[-1], sums[np.ix_(whole, use)])
        weights[np.ix_(holed, use)] = solved(own_grams[: holed.size], sums[np.ix_(holed, use)])
    return np.ascontiguousarray(weights[:, :-1].T)


def subtracted(ds: xr.Dataset, time: Hashable, terms: np.ndarray, fields: xr.Dataset) -> xr.Dataset:
    """``ds`` less ``terms (times, k)`` times the ``fields`` of their weights; lazy if it is."""
    changed = {}
    for name in fields.data_vars:
        variable, grid = ds.variables[name], fields.variables[name].dims[1:]
        left, right = terms, np.nan_to_num(to_host(fields.variables[name].data))
        if not right.any():
            continue
        data = variable.data
        left, right = like(left, data), like(right, data)
        if is_lazy(data):
            import dask.array

            chunks = variable.chunksizes
            left = dask.array.from_array(left, (chunks[time], -1))
            right = dask.array.from_array(right, (-1, *(chunks[dim] for dim in grid)))
        offset = xr.Variable((time, *grid), namespace(data).tensordot(left, right, axes=1))
        changed[name] = xr.Variable(variable.dims, (variable - offset).data, variable.attrs)
    return ds.assign(changed)
