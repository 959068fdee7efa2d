"""Adaptive inflation with a vertical radius, against a fixed factor: one analysis, and a run."""

import time

import numpy as np
import xarray as xr

import xda  # noqa: F401

MEMBERS, SONDES, CYCLES, REPEATS = 20, 150, 4, 3
RADIUS = {"horizontal": 3500, "pressure": "600 hPa"}


def atmosphere(rng, levels=8, rows=32):
    """Three variables on a global grid, and soundings of all three at five levels."""
    hpa = {"units": "hPa"}
    grid = {
        "pressure": ("pressure", np.linspace(60, 940, levels), hpa),
        "lat": np.linspace(-86, 86, rows),
        "lon": np.arange(2 * rows) * 180 / rows,
    }
    shape = MEMBERS, levels, rows, 2 * rows
    prior = xr.Dataset({n: (("member", *grid), rng.normal(size=shape)) for n in "uvt"}, grid)
    coords = {
        "time": np.arange(1.0, CYCLES + 1),
        "lat": ("station", rng.uniform(-70, 70, SONDES)),
        "lon": ("station", rng.uniform(0, 360, SONDES)),
        "pressure": ("pressure", [850.0, 700, 500, 300, 200], hpa),
    }
    dims, shape = ("time", "station", "pressure"), (CYCLES, SONDES, 5)
    return prior, xr.Dataset({n: (dims, rng.normal(0, 1.6, shape)) for n in "uvt"}, coords)


def seconds(prior, obs, **options):
    start = time.process_time()
    prior.da.enkf(obs, obs_error=1.0, radius=RADIUS, progress=False, **options)
    return time.process_time() - start


def main():
    prior, obs = atmosphere(np.random.default_rng(0))
    cases = {
        "one analysis": (prior, obs.isel(time=0, drop=True), {}),
        # A model that costs nothing leaves the whole time to the filter.
        f"{CYCLES} cycles": (prior.assign_coords(time=0.0), obs, {"model": lambda ds, dt: ds}),
    }
    for name, (first, seen, options) in cases.items():
        times = [
            [seconds(first, seen, inflation=each, **options) for each in (1.1, "adaptive")]
            for _ in range(REPEATS)
        ]
        fixed, adaptive = np.min(times, axis=0)
        print(f"{name:13} fixed {fixed:.2f} s  adaptive {adaptive:.2f} s  {adaptive / fixed:.2f}")


if __name__ == "__main__":
    main()
