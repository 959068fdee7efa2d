"""Analyses of deep states, many variables, many observations and many members.

Each is timed on one core in CPU seconds, in turn with its baseline, and then on two cores by the
clock. ``python benchmarks/state_speed.py numpy`` or ``release`` runs one half alone.
"""

import json
import sys
import tempfile
import time
from functools import partial

import dask
import numpy as np
import xarray as xr
from _common import in_process
from _release import environment, release

import xda

METHODS = ["etkf", "denkf", "stochastic"]
#: Places, observations within reach of each (on average), members, and values at each place.
SIZES = {
    "deep": (4050, 61, 40, 100),
    "variables": (4050, 307, 40, 20),
    "on Dask": (4050, 307, 40, 20),
    "5,000 in reach": (1800, 5000, 40, 1),
    "200 members": (1800, 307, 200, 1),
    "vertical radius": (36000, 71, 40, 5),
    "thin": (16200, 61, 40, 1),
}


def case(step, count, members=40, levels=0, variables=1, deep_obs=False):
    """A globe with cells of ``step`` degrees and unit variance, and ``count`` even observations."""
    rng = np.random.default_rng(0)
    grid = {"lat": np.arange(step / 2 - 90, 90, step), "lon": np.arange(0.0, 360, step)}
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    at = {"lat": lat, "lon": rng.uniform(0, 360, count)}
    if levels:
        grid = {"depth": 5.0 + 10 * np.arange(levels), **grid}
        at["depth"] = 5 + rng.uniform(0, 10 * (levels - 1) * deep_obs, count)
    shape = members, *map(len, grid.values())
    fields = {f"v{i}": (("member", *grid), rng.standard_normal(shape)) for i in range(variables)}
    values = {"v0": ("obs", rng.normal(size=count)), "v0_error": 0.5}
    return xr.Dataset(fields, grid), xr.Dataset(values, {n: ("obs", v) for n, v in at.items()})


def analysis(prior, obs, radius=1000, **options):
    return lambda: prior.da.enkf(obs, radius=radius, seed=0, **options).compute()


def plain_deep(sites=4050, p=63, k=40, values=100):
    """Batched ``eigh`` and products, with the local matrices given."""
    rng = np.random.default_rng(0)
    s, a = 0.2 * rng.normal(size=(sites, p, k)), rng.normal(size=(sites, k, values))

    def work():
        eigenvalues, v = np.linalg.eigh(s.mT @ s)
        return (v / np.sqrt(1 + eigenvalues)[:, None]) @ v.mT @ a

    return work


def plain_gram(sites, count, p, k):
    """Only each site's Gram matrix, by BLAS, with the neighbours and their taper given."""
    rng = np.random.default_rng(0)
    anomalies, roots = rng.normal(size=(count, k)), rng.random((p, 1))
    nearby = [np.sort(rng.choice(count, p, replace=False)) for _ in range(sites)]

    def work():
        for rows in nearby:
            s = anomalies.take(rows, axis=0)
            s *= roots
            s.T @ s

    return work


def against_numpy():
    """Pairs of a name and the work to time. The first of each group is its baseline."""
    deep = case(4, 10_000, levels=100)
    yield {"deep: NumPy": plain_deep()} | {f"deep: {m}": analysis(*deep, method=m) for m in METHODS}
    apart, obs = case(4, 50_000, variables=20)
    stacked = apart.to_dataarray("v").assign_coords(v=np.arange(20.0)).to_dataset(name="v0")
    stacked = stacked.transpose("member", ...).copy(deep=True)
    at = obs.assign_coords(v=0.0)
    yield {"variables: as one": analysis(stacked, at), "variables: 20": analysis(apart, obs)}
    yield {
        "on Dask: as one": analysis(stacked.chunk(lat=23), at),
        "on Dask: 20": analysis(apart.chunk(lat=23), obs),
    }
    yield {  # a cap of 4,100 km holds a tenth of the globe, and one of 1,000 km 0.61%
        "5,000 in reach: BLAS": plain_gram(1800, 50_000, 5000, 40),
        "5,000 in reach: xda": analysis(*case(6, 50_000), radius=4100),
    }
    yield {
        "200 members: BLAS": plain_gram(1800, 50_000, 307, 200),
        "200 members: xda": analysis(*case(6, 50_000, members=200)),
    }


def cycling(members, cycles=2000, **options):
    model = xda.Lorenz96()
    truth = model.simulate(cycles, seed=0)
    obs = truth.isel(time=slice(1, None)).da.observe(error=1.0, seed=1)
    first = truth.isel(time=0).da.perturb(members, 0.03, seed=2)
    options |= {"model": model, "rotate": True, "keep": "summary", "seed": 3, "progress": False}
    return partial(first.da.enkf, obs, **options)


def against_release():
    volume = case(6, 40_000, levels=20, variables=5, deep_obs=True)
    yield {
        "vertical radius": analysis(*volume, radius={"horizontal": 1000, "depth": 30}),
        "thin": analysis(*case(2, 10_000)),
        "Lorenz-96 ETKF": cycling(24, inflation=1.013),
        "Lorenz-96 LETKF": cycling(7, inflation=1.04, radius=14.56),
    }


def seconds(work, clock):
    start = clock()
    work()
    return clock() - start


def measure(name, threads):
    threads, times = int(threads), {}
    clock = time.process_time if threads == 1 else time.perf_counter
    if name == "first":
        return seconds(analysis(*case(20, 2000)), clock)
    if name == "first deep":
        return seconds(analysis(*case(20, 2000, levels=50)), clock)
    dask.config.set(scheduler="threads", num_workers=threads)
    for group in {"numpy": against_numpy, "release": against_release}[name]():
        rounds = [{n: seconds(work, clock) for n, work in group.items()} for _ in range(4)]
        times |= {n: min(each[n] for each in rounds) for n in group}
    return times


def machine():
    """GFLOP/s of ``dgemm``, and GB/s read and written by a copy into new memory."""
    a, x = np.ones((1000, 1000)), np.ones(2**24)
    product, copy = (
        min(seconds(work, time.process_time) for _ in range(3)) for work in (lambda: a @ a, x.copy)
    )
    return 2 / product, 2e-9 * x.nbytes / copy


def report(name, own, base, theirs, two, rates):
    """One line. Shares count only Gram matrices, applying weights, and a copy of the state."""
    line = f"{name:22}{own:7.3f} s {theirs / own:5.2f} x {base:8} two cores x{own / two:.2f}"
    if (kind := name.split(":")[0]) in SIZES:
        sites, p, k, values = SIZES[kind]
        work, moved = sites * k * k * (p + 2 * values) / 1e9, 16 * sites * k * values / 1e9
        line += f"  {work / own / rates[0]:4.0%} of dgemm, {moved / own / rates[1]:3.0%} of copy"
    print(line, flush=True)


def main(parts):
    rates = in_process(__file__, "--machine")
    print("dgemm {:.0f} GFLOP/s, copy {:.0f} GB/s".format(*rates))
    if "numpy" in parts:
        one, two = (in_process(__file__, "--one", "numpy", n, threads=n) for n in (1, 2))
        for name, own in one.items():
            base = next(n for n in one if n.split(":")[0] == name.split(":")[0])
            report(name, own, base.split(": ")[1], one[base], two[name], rates)
    if "release" in parts:
        with release() as folder, tempfile.TemporaryDirectory() as cache:
            with environment(PYTHONPATH=folder, NUMBA_CACHE_DIR=f"{cache}/old"):
                compiling, old = (in_process(__file__, "--one", n, 1) for n in ("first", "release"))
            one, two = (in_process(__file__, "--one", "release", n, threads=n) for n in (1, 2))
            for name, own in one.items():
                report(name, own, "release", old[name], two[name], rates)
            for name in ("first", "first deep"):
                with environment(NUMBA_CACHE_DIR=f"{cache}/{name}"):
                    own = in_process(__file__, "--one", name, 1)
                print(f"{name:24}{own:7.1f} s  {own / compiling:5.2f} of the release's, uncompiled")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(*sys.argv[2:])))
    elif sys.argv[1:] == ["--machine"]:
        print(json.dumps(machine()))
    else:
        main(sys.argv[1:] or ["numpy", "release"])
