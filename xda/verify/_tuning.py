"""The search for radius and inflation, scored on observations that the filter never saw."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda._checks import Seed, generator, positive
from xda._progress import bar
from xda._warnings import SkillWarning, XdaWarning, collected, warn
from xda.state._coords import field_names, find, time_dim
from xda.verify._gridded import checked_dataset
from xda.verify._points import compared

# These three are judgements.
_SPIN_UP = 0.2  # the share of a cycling run that is not scored
_ENOUGH = 500  # withheld places
_GROSS = 15.0  # typical misses, beyond which one is no longer chance
_DIMS = ("radius", "inflation")


def _candidates(values: Any, name: str) -> list[Any]:
    if getattr(values, "ndim", None) == 0:  # such as the best of an earlier search
        return [values.item()]
    if values is None or isinstance(values, str | Mapping) or not np.iterable(values):
        return [values]
    if not (values := list(getattr(values, "values", values))):
        raise ValueError(f"{name} is an empty list. Give the values to try.")
    return values


def _labels(candidates: list[Any]) -> np.ndarray:
    """Numbers where all are numbers. Else the values as given, which may be None or dicts."""
    if all(isinstance(value, int | float | np.number) for value in candidates):
        return np.array(candidates, dtype=float)
    return np.fromiter(candidates, dtype=object)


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
    """The departures of one variable from withheld observations, and their errors."""

    field: xr.DataArray
    departure: np.ndarray
    error: np.ndarray


def _misses(run: xr.Dataset, withheld: xr.Dataset, options: Mapping[str, Any]) -> Iterator[_Misses]:
    keys = ("obs_error", "operator", "window", "obs_time", "lapse_rate")
    seen_as = {key: options[key] for key in keys if key in options}
    if options.get("member_dim") in run.dims:  # a summary has none
        seen_as["member_dim"] = options["member_dim"]
    first = 0 if options.get("model") is None else int(_SPIN_UP * run.sizes[time_dim(run)])
    for found in compared(run, withheld, **seen_as):
        observed = found.observed
        if (rows := (observed.reason == 0) & (observed.slot >= first)).any():
            departure = observed.value - found.ensemble.mean(axis=0)
            yield _Misses(observed.grid, departure[rows], observed.error[rows])


def _scores(misses: list[_Misses]) -> dict[str, Any]:
    """The root mean squares of ``misses``, over all and by variable, with their attributes."""
    if not misses:
        raise ValueError("No withheld observation is usable. See why with ds.da.departures(obs).")

    def rms(parts: list[np.ndarray]) -> float:
        return np.sqrt(np.mean(np.concatenate(parts) ** 2))

    about = {"long_name": "withheld misfit, in observation errors"}
    scores = {"misfit": (rms([miss.departure / miss.error for miss in misses]), about)}
    for name, field in {miss.field.name: miss.field for miss in misses}.items():
        units = {key: value for key, value in field.attrs.items() if key == "units"}
        departures = [miss.departure for miss in misses if miss.field.name == name]
        scores[f"{name}_rmse"] = rms(departures), {"long_name": "withheld RMSE"} | units
    return scores


def _check_outliers(misses: list[_Misses]) -> None:
    """Warn if a few gross errors decide the score, which then says little of the settings."""
    sizes = [np.abs(miss.departure / miss.error) for miss in misses]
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
    radius: object,
    inflation: object,
    withhold: float,
    seed: Seed,
    progress: bool | None,
    options: dict[str, Any],
) -> xr.Dataset:
    """The scores of the filter ``enkf`` for each radius and inflation."""
    if positive(withhold, "withhold") >= 1:
        raise ValueError(f"withhold is a share below 1, such as 0.2, not {withhold}.")
    if "store" in options:
        raise ValueError("A search makes many runs, which cannot share a store. Leave out store=.")
    candidates = _candidates(radius, "radius"), _candidates(inflation, "inflation")
    rng, cycling = generator(seed), options.get("model") is not None
    folds = list(splits(checked_dataset(obs, "obs"), withhold, cycling, rng))
    if radius is None and isinstance(inflation, int | float) and inflation == 1:
        warn(
            "There is nothing to search. Pass values to try, as in radius=[500, 1000, 2000].",
            XdaWarning,
        )
    options = options | {"seed": int(rng.integers(2**63)), "progress": False}
    if "keep" in options:
        warn("keep= is ignored: a search returns scores, and keeps no run.", XdaWarning)
        del options["keep"]
    if cycling:
        options["keep"] = "summary" if options.get("operator") is None else "members"
    results, failures, heard = [], [], []
    # A poor setting may overflow, which its score shows.
    quiet: dict[str, Any] = {key: "ignore" for key, mode in np.geterr().items() if mode == "warn"}
    for pair in bar(list(itertools.product(*candidates)), "tune", progress):
        settings, misses = options | dict(zip(_DIMS, pair, strict=True)), list[_Misses]()
        try:
            with collected() as said, np.errstate(**quiet):
                for used, withheld in folds:
                    misses.extend(_misses(enkf(used, **settings), withheld, options))
                results.append(_scores(misses))
                _check_outliers(misses)
            heard.append((results[-1]["misfit"][0], said))
        except FloatingPointError as failure:
            failures.append(failure)
            results.append({})
    if len(failures) == len(results):
        raise failures[0]
    # Poor settings are part of a search, so only the warnings of the best are passed on.
    best = min(heard, key=lambda each: each[0])[1]
    # Each fold says the same, with figures of its own.
    for warning in {re.sub(r"\b[\d.]+", "", str(each)): each for each in best}.values():
        warn(str(warning), type(warning))
    return _table(results, candidates)


def _table(results: list[dict[str, Any]], candidates: tuple[list, list]) -> xr.Dataset:
    shape, example = [len(values) for values in candidates], next(filter(None, results))
    table = xr.Dataset(coords=dict(zip(_DIMS, map(_labels, candidates), strict=True)))
    for name, (_, attrs) in example.items():
        values = [result[name][0] if result else np.inf for result in results]
        table[name] = _DIMS, np.reshape(values, shape), attrs
    for dim, index in table["misfit"].argmin(_DIMS).items():  # type: ignore[union-attr]
        labels = table[dim].variable
        table[f"best_{dim}"] = (), labels.values[int(index), ...]
        if labels.dtype.kind == "f" and labels.size > 2:
            best = labels.values[int(index)]
            if best == labels.values.max() or (best == labels.values.min() != 1):
                warn(
                    f"The best {dim}, {best:g}, is at the edge of those tried. Try beyond it.",
                    SkillWarning,
                )
    return table
