"""A localized analysis from Zarr to Zarr on worker processes.

``python benchmarks/dask_scale.py large`` takes an 8 GB ensemble through workers of 2 GB, and needs
16 GB of disk. ``overhead`` sets Dask against the in-memory call on a part that fits in memory.
"""

import os
import shutil
import sys
import tempfile
import time
from contextlib import contextmanager

import dask
import dask.array
import numpy as np
import xarray as xr
from _common import best_time, peak_memory
from distributed import Client, LocalCluster, wait

import xda  # noqa: F401

MEMBERS, ROWS, COLUMNS, OBSERVATIONS, RADIUS = 80, 720, 1440, 100_000, 300


def ensemble(levels):
    """A quarter-degree globe in chunks of about 60 MB: smooth members, each level a mix of two."""
    coords = {"lat": (np.arange(ROWS) + 0.5) / 4 - 90, "lon": np.arange(COLUMNS) / 4}
    side = 90 if levels > 6 else 180
    zero = dask.array.zeros((2, ROWS, COLUMNS), dtype="f4", chunks=(2, side, side))
    modes = xr.Dataset({"t": (("mode", "lat", "lon"), zero)}, coords)
    modes = modes.da.perturb(MEMBERS, 1.0, length_scale=150, seed=0).t
    angle = xr.DataArray(np.linspace(0, 3, levels, dtype="f4"), {"level": np.arange(levels)})
    field = modes.isel(mode=0) * np.cos(angle) + modes.isel(mode=1) * np.sin(angle)
    return field.transpose("member", "level", "lat", "lon").to_dataset(name="t")


def observations(levels):
    rng = np.random.default_rng(1)
    at = {
        "lat": np.degrees(np.arcsin(rng.uniform(-1, 1, OBSERVATIONS))),
        "lon": rng.uniform(0, 360, OBSERVATIONS),
        "level": rng.uniform(0, levels - 1, OBSERVATIONS),
    }
    values = {"t": ("obs", rng.normal(size=OBSERVATIONS)), "t_error": 1.0}
    return xr.Dataset(values, {name: ("obs", value) for name, value in at.items()})


def warm_up():
    tiny = xr.Dataset({"t": ("x", [0.0, 1.0])}, {"x": [0, 1]})
    tiny.da.perturb(4, 1.0).da.enkf(tiny, obs_error=1, radius=1)


@contextmanager
def workers(count, limit):
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": limit}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        client.run(warm_up)
        yield client


def write(ds, path):
    ds.to_zarr(path, consolidated=False, encoding={"t": {"compressors": None}})


def large(levels=25):
    obs, seconds = observations(levels), {}
    with tempfile.TemporaryDirectory() as folder:
        with workers(2, "4GB"):
            write(ensemble(levels), f"{folder}/prior")
        for count in (2, 1):
            with workers(count, "2GB") as client:
                prior = xr.open_zarr(f"{folder}/prior", consolidated=False)
                before, start = client.run(os.getpid), time.perf_counter()
                write(prior.da.enkf(obs, radius=RADIUS), f"{folder}/analysis")
                seconds[count] = time.perf_counter() - start
                peak, killed = (
                    max(client.run(peak_memory).values()),
                    client.run(os.getpid) != before,
                )
                used = int(xr.open_zarr(f"{folder}/analysis", consolidated=False).obs_used)
            shutil.rmtree(f"{folder}/analysis")
            print(
                f"{prior.t.nbytes / 1e9:.1f} GB, {used} observations, {count} workers: "
                f"{seconds[count]:.0f} s, peak {peak:.2f} GB a worker, killed: {killed}",
                flush=True,
            )
    print(f"two workers are {seconds[1] / seconds[2]:.2f} times as fast as one")


def overhead(levels=2):
    obs, lazy = observations(levels), ensemble(levels)
    prior = lazy.compute()
    chunked = prior.chunk(lazy.chunksizes)
    warm_up()
    plain = best_time(lambda: prior.da.enkf(obs, radius=RADIUS), 2)
    with dask.config.set(scheduler="threads", num_workers=2):
        threads = best_time(lambda: chunked.da.enkf(obs, radius=RADIUS).persist(), 2)
    with tempfile.TemporaryDirectory() as folder, workers(2, "4GB"):
        with dask.config.set(scheduler="threads"):
            write(chunked, f"{folder}/prior")
        held = xr.open_zarr(f"{folder}/prior", consolidated=False).persist()
        wait(held)
        processes = best_time(lambda: wait(held.da.enkf(obs, radius=RADIUS).persist()), 2)
    print(f"{prior.t.nbytes / 1e9:.2f} GB on two cores: in memory {plain:.1f} s")
    for name, seconds in [("threads", threads), ("worker processes", processes)]:
        print(f"Dask on {name}: {seconds:.1f} s, {seconds / plain:.2f} times as long")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["overhead", "large"]:
        {"large": large, "overhead": overhead}[name]()
