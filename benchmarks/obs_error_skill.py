"""How well ``advice`` estimates the error, bias and error correlation of observations in twins.

python benchmarks/obs_error_skill.py [seeds]
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import xarray as xr
from _common import scored_seeds, summary

import xda

CYCLES, BIAS = 400, 1.0  # the true error is 1
KEEP = ["summary", "departures"]
#: From the stated error and the observations' bias and correlation, to a filter's result.
Twin = Callable[..., xr.Dataset]


@cache
def nature(seed: int) -> xr.Dataset:
    return xda.Lorenz96().simulate(4 * CYCLES, seed=seed)


def errors(shape: tuple[int, ...], distance: np.ndarray, length: float, seed: int) -> np.ndarray:
    """Unit errors, whose correlation along the last axis is ``exp(-distance / length)``."""
    white = np.random.default_rng(seed).normal(size=shape)
    return white @ np.linalg.cholesky(np.exp(-distance / length)).T if length else white


def lorenz(
    every: int,
    options: dict,
    seed: int,
    stated: float = 1.0,
    bias: float = 0.0,
    correlated: bool = False,
) -> xr.Dataset:
    truth = nature(seed).thin(time=every).isel(time=slice(CYCLES))
    apart = abs(np.arange(40)[:, None] - np.arange(40))
    obs = (
        truth + bias + errors(truth.u.shape, np.minimum(apart, 40 - apart), 1.5 * correlated, seed)
    )
    first = truth.isel(time=0).da.perturb(20, 1.0, seed=seed + 1000)
    if "operator" in options:
        first["offset"] = "member", np.random.default_rng(seed + 2000).normal(size=20)
    usual = {"model": xda.Lorenz96(), "radius": 15, "keep": KEEP, "seed": seed, "progress": False}
    return first.da.enkf(obs, obs_error=stated, **usual | options)


@cache
def network(seed: int) -> tuple[xr.Dataset, xr.Dataset, np.ndarray]:
    """Twenty priors of a plane, their truths at 300 stations, and the distances between those."""
    coords = {"time": np.arange(20.0), "y": np.arange(24.0), "x": np.arange(24.0)}
    grid = xr.Dataset({"u": (list(coords), np.zeros((20, 24, 24)))}, coords)
    prior = grid.da.perturb(30, 1.0, length_scale=2.0, seed=seed)
    truth = grid.da.perturb(50, 1.0, length_scale=2.0, seed=seed + 1000).isel(member=0, drop=True)
    y, x = np.random.default_rng(seed + 2000).uniform(0, 23, (2, 300))
    seen = truth.interp(y=("station", y), x=("station", x))
    return prior, seen, np.hypot(y[:, None] - y, x[:, None] - x)


def stations(
    inflation: float, seed: int, stated: float = 1.0, bias: float = 0.0, correlated: bool = False
) -> xr.Dataset:
    prior, seen, distance = network(seed)
    obs = seen + bias + errors(seen.u.shape, distance, 1.0 * correlated, seed)
    return prior.da.enkf(obs, obs_error=stated, radius=10, inflation=inflation, keep=KEEP)


TWINS: dict[str, Twin] = {
    "fixed inflation": partial(lorenz, 1, {"inflation": 1.03}),
    "adaptive inflation": partial(lorenz, 4, {"inflation": "adaptive"}),
    "relaxation, DEnKF": partial(lorenz, 2, {"relaxation": 0.5, "method": "denkf"}),
    "wrong model": partial(lorenz, 1, {"model": xda.Lorenz96(forcing=7), "noise": 0.15}),
    "stations": partial(stations, 1.0),
    "stations, half the spread": partial(stations, 0.5),
}


def estimate(run: xr.Dataset) -> xr.Dataset:
    """That of ``advice``, which is quicker without the states."""
    return run.drop_vars(list(run.data_vars)).da.advice().errors.sel(variable="u")


def one_pass(run: xr.Dataset) -> float:
    rows = run.isel(time=slice(run.sizes["time"] // 5, None)).da.departures()
    return float(np.cov(rows.departure, rows.residual)[0, 1] ** 0.5)


def described(found: xr.Dataset) -> str:
    worst = abs(found.error - 1).max(skipna=False)
    return f"error {summary(found.error)} (at worst {worst:.0%} off), bias {summary(found.bias)}"


def main(seeds: range) -> None:
    warnings.simplefilter("ignore", xda.XdaWarning)  # most settings are wrong on purpose
    for name, twin in TWINS.items():
        false = 0
        for stated in (0.5, 1.0, 2.0):
            runs = [twin(seed, stated, BIAS * name.startswith("stations")) for seed in seeds]
            found = xr.concat(map(estimate, runs), "seed")
            false += int(found.correlation.count())
            usual = summary(map(one_pass, runs))
            print(f"{name}, told {stated}: {described(found)}; one pass {usual}")
        hits = sum(int(estimate(twin(seed, correlated=True)).correlation.count()) for seed in seeds)
        print(f"{name}: correlation found in {hits} of {len(seeds)} runs, and falsely in {false}")
    twin = TWINS["fixed inflation"]
    options = {"inflation": 1.03, "operator": lambda ds: (ds.u + ds.offset).rename("u")}
    for stated in (0.5, 2.0):
        first = xr.concat([estimate(twin(seed, stated, BIAS)) for seed in seeds], "seed")
        print(f"all biased, told {stated}: {described(first)}")
        advised = zip(seeds, first.error.values, BIAS - first.bias.values, strict=True)
        second = xr.concat([estimate(twin(*settings)) for settings in advised], "seed")
        print(
            f"  with that advice taken: {described(second.assign(bias=first.bias + second.bias))}"
        )
        runs = [lorenz(1, options, seed, stated, BIAS) for seed in seeds]
        found = xr.concat(map(estimate, runs), "seed")
        offsets = [float(run.offset[CYCLES // 2 :].mean()) for run in runs]
        print(f"  estimated with the state: {described(found.assign(bias=('seed', offsets)))}")


if __name__ == "__main__":
    main(scored_seeds(int(sys.argv[1]) if sys.argv[1:] else 3))
