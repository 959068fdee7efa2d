"""Each way into the analysis step, against release 0.2.0: CPU seconds of a call, on one core."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from _common import in_process
from _release import environment, release

import xda


def globe(levels, count=10_000):
    rng, dims = np.random.default_rng(0), ("member", "depth", "lat", "lon")
    grid = {"depth": np.arange(1.0 * levels), "lat": np.arange(-89.0, 90, 2)}
    values = rng.standard_normal((40, levels, 90, 180), np.float32)
    prior = xr.Dataset({"t": (dims, values)}, grid | {"lon": np.arange(0.0, 360, 2)})
    at = {"lat": rng.uniform(-80, 80, count), "lon": rng.uniform(0, 360, count)}
    obs = xr.Dataset({"t": ("obs", rng.standard_normal(count)), "t_error": 1.0})
    return prior, obs.assign_coords({name: ("obs", v) for name, v in at.items()} | {"depth": 0.0})


def jobs():
    model = xda.Lorenz96()
    truth = model.simulate(2000, seed=0)
    seen, first = truth.da.observe(error=1.0, seed=1), truth.isel(time=0).da.perturb(20, 1, seed=2)

    def cycled(cycles, **options):
        return lambda: first.da.enkf(seen.head(time=cycles), model=model, **options)

    (thin, obs), (deep, _) = globe(1), globe(30)
    stations, state = obs.head(obs=1000), thin.isel(member=0)
    series = stations.head(obs=100).expand_dims(time=np.arange(200.0))
    return {
        "Lorenz-96, ETKF": cycled(2000, inflation=1.04),
        "Lorenz-96, LETKF": cycled(2000, inflation=1.04, radius=15),
        "Lorenz-96, adaptive": cycled(1000, inflation="adaptive", radius=15),
        "Lorenz-96, iterative": cycled(300, inflation=1.04, iterations=4),
        "globe, 1 level": lambda: thin.da.enkf(obs, radius=1000),
        "globe, 30 levels": lambda: deep.da.enkf(obs, radius=1000),
        "times=": lambda: thin.da.enkf(series, times=series.time, keep="summary").compute(),
        "oi(std=)": lambda: state.da.oi(stations, std=1.0, length_scale=300),
    }


def measure():
    def seconds(job):
        start = time.process_time()
        job()
        return time.process_time() - start

    warnings.simplefilter("ignore")
    return {name: min(seconds(job) for _ in range(4)) for name, job in jobs().items()}


def main():
    runs = {"before": [], "now": []}
    with release("0.2.0") as folder:
        for _ in range(2):  # in turn, so that both meet the same moods of the machine
            for side, path in {"before": folder, "now": Path(__file__).parents[1]}.items():
                with environment(PYTHONPATH=str(path)):
                    runs[side].append(in_process(__file__, "measure"))
    for name in runs["now"][0]:
        before, now = ([run[name] for run in runs[side]] for side in runs)
        noise = max(max(each) / min(each) for each in (before, now)) - 1
        print(
            f"{name:22} 0.2.0 {min(before):.3f} s  now {min(now):.3f} s  "
            f"ratio {min(now) / min(before):.2f}  (repeats differ by {noise:.0%})"
        )


if __name__ == "__main__":
    print(json.dumps(measure())) if sys.argv[1:] else main()
