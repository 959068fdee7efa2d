"""Kaplan SST from noisy annual means at 30 places, and the time of 2,000 such analyses."""

import time

import dask
import numpy as np
import xarray as xr
from _common import DATA, summary

import xda  # noqa: F401

ERROR, RADIUS, PLACES = 0.3, 8000, 30


def annual():
    monthly = xr.load_dataset(DATA / "kaplan_pacific_ssta.nc").sel(time=slice("1856", "2013"))
    years = monthly.groupby("time.year").mean()
    return years.sel(year=slice(1949)).rename(year="member"), years.sel(
        year=slice(1950, None)
    ).rename(year="time")


def proxies(truth, rng):
    cells = truth.to_dataarray()[0, 0].stack(obs=["lat", "lon"]).dropna("obs")
    cells = cells[rng.choice(cells.size, PLACES, replace=False)]
    return truth.da.observe(
        {"lat": cells.lat.values, "lon": cells.lon.values}, error=ERROR, seed=rng
    )


def skill(prior, truth, seed, radius=RADIUS):
    obs, (name,) = proxies(truth, np.random.default_rng(seed)), truth.data_vars
    result = prior.da.enkf(obs, times=obs.time, radius=radius, keep="summary").compute()
    errors = [
        float(np.sqrt(((x - truth[name]) ** 2).mean()))
        for x in (prior[name].mean("member"), result[name])
    ]
    spread = float(np.sqrt((result[f"{name}_spread"] ** 2).mean()))
    return *errors, float(xr.corr(result[name], truth[name], "time").mean()), spread


def speed(prior, truth, count=2000):
    years = truth.isel(time=np.arange(count) % truth.time.size).assign_coords(time=np.arange(count))
    obs = proxies(years, np.random.default_rng(0))
    calls = {
        "times=": lambda part: prior.da.enkf(part, times=part.time, radius=RADIUS).compute(),
        "separate calls": lambda part: [
            prior.da.enkf(part.isel(time=i), radius=RADIUS) for i in range(part.time.size)
        ],
    }
    seconds = {}
    for name, call in calls.items():
        call(obs.head(time=2))
        start = time.process_time()
        call(obs)
        seconds[name] = time.process_time() - start
    print(", ".join(f"{name} {value:.2f} CPU s" for name, value in seconds.items()))
    print(f"ratio 1/{seconds['separate calls'] / seconds['times=']:.0f}")


if __name__ == "__main__":
    dask.config.set(scheduler="synchronous")
    prior, truth = annual()
    scores = np.transpose([skill(prior, truth, seed) for seed in range(10)])
    for label, values in zip(
        ["prior K", "analysis K", "correlation", "spread K"], scores, strict=True
    ):
        print(f"{label:12} {summary(values, 3)}", flush=True)
    speed(prior, truth)
