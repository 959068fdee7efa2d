"""The search for a filter's settings, scored on observations that the filter never saw."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import Seed, generator, positive
from xda._progress import bar
from xda._warnings import SkillWarning, XdaWarning, collected, warn
from xda.state._coords import field_names, find, time_dim
from xda.verify._candidates import Candidates
from xda.verify._gridded import checked_dataset
from xda.verify._points import compared
from xda.verify._spin_up import PERIODS, STARTS, first_scored, late_growth, periods_of

# These are judgements.
_ENOUGH = 500  # withheld places
_GROSS = 15.0  # typical misses, beyond which one is no longer chance
_UNEQUAL = 0.9  # a ratio of the numbers of observations scored, below which scores do not compare


def _places(values: xr.DataArray, cycling: bool) -> np.ndarray:
    """A key for each value, shared by those that must be withheld together."""
    names = [find(values, "lat"), find(values, "lon")]
    if None in names:
        first = pd.util.hash_array(np.array([str(values.name)], dtype=object))
        return first + np.arange(values.size, dtype=np.uint64)
    if cycling and (time := find(values, "time")) is not None:
        names.append(time)
    columns = {name: values[name].variable.set_dims(values.sizes).values.ravel() for name in names}
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()


def splits(
    obs: xr.Dataset, share: float, cycling: bool, rng: np.random.Generator
) -> Iterator[tuple[xr.Dataset, xr.Dataset]]:
    """``obs`` as those to use and those to withhold. A profile or a station stays whole.

    One split of few observations gives a noisy score, so then other shares follow in turn.
    """
    names = field_names(obs)
    keys = {name: _places(obs[name], cycling).reshape(obs[name].shape) for name in names}
    present = np.unique(np.concatenate([keys[n][obs[n].notnull().values] for n in names]))
    count = round(share * present.size)
    if not 0 < count < present.size:
        raise ValueError(
            f"withhold={share} of {present.size} places leaves none to score or none to use. "
            "Change withhold, or pass more observations."
        )
    shuffled = rng.permutation(present)
    for start in range(0, min(_ENOUGH, present.size - count // 2), count):
        chosen = shuffled[start : start + count]
        held = {name: xr.Variable(obs[name].dims, np.isin(keys[name], chosen)) for name in names}
        yield (
            obs.assign({name: obs[name].where(~held[name]) for name in names}),
            obs.assign({name: obs[name].where(held[name]) for name in names}),
        )


class _Misses(NamedTuple):
    """The departures of one variable from withheld observations, their errors and periods."""

    field: xr.DataArray
    departure: np.ndarray
    error: np.ndarray
    period: np.ndarray


def _misses(run: xr.Dataset, withheld: xr.Dataset, options: Mapping[str, Any]) -> Iterator[_Misses]:
    keys = ("obs_error", "operator", "window", "obs_time", "lapse_rate")
    seen_as = {key: options[key] for key in keys if key in options}
    if options.get("member_dim") in run.dims:  # a summary has none
        seen_as["member_dim"] = options["member_dim"]
    periods = None if options.get("model") is None else periods_of(run.sizes[time_dim(run)])
    for found in compared(run, withheld, **seen_as):
        observed = found.observed
        if (rows := observed.reason == 0).any():
            departure = (observed.value - found.ensemble.mean(axis=0))[rows]
            slots = observed.slot[rows]
            period = np.full(slots.size, STARTS[0]) if periods is None else periods[slots]
            yield _Misses(observed.grid, departure, observed.error[rows], period)


class _SettingTrial(NamedTuple):
    """What the runs with one setting gave.

    Attributes
    ----------
    sums : dict of (3, PERIODS) arrays
        By variable and period: the squared departures, the same in errors, and their number.
    units : dict
        By variable, as attributes.
    times : xarray.Variable or None
        Those of a cycling run.
    """

    sums: dict[Hashable, np.ndarray]
    units: dict[Hashable, dict[str, str]]
    times: xr.Variable | None

    @property
    def total(self) -> np.ndarray:
        """The sums over all variables."""
        return sum(self.sums.values(), np.zeros((3, PERIODS)))


def _trial(
    enkf: Callable[..., xr.Dataset],
    folds: list[tuple[xr.Dataset, xr.Dataset]],
    settings: dict[str, Any],
    yardstick: object,
) -> _SettingTrial:
    """Run ``enkf`` on each of ``folds``. Misses are measured in the ``obs_error`` ``yardstick``."""
    misses: list[_Misses] = []
    for used, withheld in folds:
        run = enkf(used, **settings)
        misses.extend(_misses(run, withheld, settings | {"obs_error": yardstick}))
    times = None if settings.get("model") is None else run[time_dim(run)].variable
    trial = _SettingTrial({}, {}, times)
    for field, departure, error, period in misses:
        terms = departure**2, (departure / error) ** 2, None
        sums = np.array([np.bincount(period, each, PERIODS) for each in terms])
        trial.sums[field.name] = trial.sums.get(field.name, 0) + sums
        trial.units[field.name] = {key: field.attrs[key] for key in {"units"} & set(field.attrs)}
    if not trial.total[2, STARTS[0] :].any():
        raise ValueError("No withheld observation is usable. See why with ds.da.departures(obs).")
    _check_outliers(misses)
    return trial


def _check_outliers(misses: list[_Misses]) -> None:
    """Warn if a few gross errors decide the score, which then says little of the settings."""
    sizes = [np.abs(miss.departure / miss.error)[miss.period >= STARTS[0]] for miss in misses]
    sizes = [size for size in sizes if size.size]
    gross = np.concatenate([size[size > _GROSS * max(np.median(size), 1)] for size in sizes])
    if (share := np.sum(gross**2) / (sum(np.sum(size**2) for size in sizes) or 1)) > 0.5:
        warn(
            f"{gross.size:,} of {sum(map(len, sizes)):,} withheld observations make up {share:.0%} "
            "of the squared misfit, and so decide the search. background_check= does not screen "
            "what is withheld. Find them with ds.da.departures(obs), and drop them from obs.",
            SkillWarning,
        )


def tune(
    enkf: Callable[..., xr.Dataset],
    obs: xr.Dataset,
    withhold: float,
    seed: Seed,
    progress: bool | None,
    options: dict[str, Any],
) -> xr.Dataset:
    """The scores of the filter ``enkf`` for each combination of the values in ``options``."""
    if positive(withhold, "withhold") >= 1:
        raise ValueError(f"withhold is a share below 1, such as 0.2, not {withhold}.")
    if "store" in options:
        raise ValueError("A search makes many runs, which cannot share a store. Leave out store=.")
    rng, cycling = generator(seed), options.get("model") is not None
    folds = list(splits(checked_dataset(obs, "obs"), withhold, cycling, rng))
    options = options | {"seed": int(rng.integers(2**63)), "progress": False}
    if "keep" in options:
        warn("keep= is ignored: a search returns scores, and keeps no run.", XdaWarning)
        del options["keep"]
    if cycling:
        options["keep"] = "summary" if options.get("operator") is None else "members"
    candidates, inflation = Candidates(options), options["inflation"]
    untouched = options["radius"] is None and isinstance(inflation, int | float) and inflation == 1
    if untouched and len(candidates.dims) == 2:
        warn(
            "There is nothing to search. Pass values to try, as in radius=[500, 1000, 2000].",
            XdaWarning,
        )
    # All are measured in the same errors, or the largest obs_error would always win.
    yardstick = candidates.middle.get("obs_error")
    trials, heard, failures = {}, {}, []
    # A poor setting may overflow, which its score shows.
    quiet: dict[str, Any] = {key: "ignore" for key, mode in np.geterr().items() if mode == "warn"}
    for index in bar(list(np.ndindex(candidates.shape)), "tune", progress):
        try:
            with collected() as heard[index], np.errstate(**quiet):
                trials[index] = _trial(enkf, folds, candidates[index], yardstick)
        except FloatingPointError as failure:
            failures.append(failure)
    if not trials:
        raise failures[0]
    _, squares, counts = np.stack([trial.total for trial in trials.values()], axis=1)
    with np.errstate(all="ignore"):
        start = first_scored(np.where(np.isnan(squares), np.inf, squares), counts)
    scores = _scores(trials, candidates, start)
    best = min(trials, key=scores["misfit"].values.__getitem__)
    # Poor settings are part of a search, so only the warnings of the best are passed on.
    # Each fold says the same, with figures of its own.
    for warning in {re.sub(r"\b[\d.]+", "", str(each)): each for each in heard[best]}.values():
        warn(str(warning), type(warning))
    _check_trust(trials[best], counts.sum(axis=1))
    if (times := trials[best].times) is not None:
        scores["scored_from"] = times[int(np.searchsorted(periods_of(times.size), start))]
    return scores.merge(candidates.table(best))


def _scores(trials: Mapping[Any, _SettingTrial], candidates: Candidates, start: int) -> xr.Dataset:
    """The root mean squares from the period ``start`` on; infinite where a run failed."""

    def field(sums: Mapping[Any, np.ndarray], row: int, about: dict[str, str]) -> xr.Variable:
        values = np.full(candidates.shape, np.inf)
        for index, each in sums.items():
            if (count := each[2, start:].sum()) and (total := each[row, start:].sum()) >= 0:
                values[index] = np.sqrt(total / count)
        return xr.Variable(candidates.dims, values, about)

    about = {"long_name": "withheld misfit, in observation errors"}
    scores = {"misfit": field({i: trial.total for i, trial in trials.items()}, 1, about)}
    for name, units in {n: u for trial in trials.values() for n, u in trial.units.items()}.items():
        own = {i: trial.sums[name] for i, trial in trials.items() if name in trial.sums}
        if any(sums[2, start:].any() for sums in own.values()):
            scores[f"{name}_rmse"] = field(own, 0, {"long_name": "withheld RMSE"} | units)
    return xr.Dataset(scores)


def _check_trust(best: _SettingTrial, counts: np.ndarray) -> None:
    """Warn if ``best`` is getting worse, or the settings' ``counts`` of observations differ."""
    if (growth := late_growth(*best.total[1:])) is not None:
        warn(
            f"Even the best setting's misfit grows by {growth - 1:.0%} in the last fifth of the "
            "run. Unless the observations change there, it may be on its way to diverge. Search "
            "a longer run, and try a shorter radius or other ways to keep the spread up.",
            SkillWarning,
        )
    if counts.min() < _UNEQUAL * counts.max():
        warn(
            f"The settings were scored on different observations, from {counts.min():,.0f} to "
            f"{counts.max():,.0f} of them, as happens if window= leaves some out. So their "
            "misfits may not compare.",
            SkillWarning,
        )
