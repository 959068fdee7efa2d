"""ES-MDA against iterative_ensemble_smoother: log-permeability from mean permeabilities."""

import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from _common import in_process, summary

import xda  # noqa: F401

SIZE, MEMBERS, ITERATIONS, SEEDS = 100, 200, 6, range(5)


def well_tests(ds):
    """The mean permeability of each block of 10 by 10 cells."""
    return np.exp(ds.z).coarsen(y=10, x=10).reduce(np.mean).rename("k")


def case(seed):
    axis = np.arange(SIZE, dtype=float)
    zero = xr.Dataset({"z": (("y", "x"), np.zeros((SIZE, SIZE)))}, {"y": axis, "x": axis})
    fields = zero.da.perturb(MEMBERS + 1, 1.0, length_scale=15, seed=seed)
    truth = fields.isel(member=-1, drop=True)
    exact = well_tests(truth).to_dataset()
    obs = exact.da.observe(error=0.02 * exact, seed=seed)
    return fields.isel(member=slice(MEMBERS)).copy(deep=True), obs, truth


def main():
    ours, paths = {name: [] for name in ("prior", "one pass", "stochastic", "etkf")}, []
    with tempfile.TemporaryDirectory() as folder:
        for seed in SEEDS:
            prior, obs, truth = case(seed)
            options = {"operator": well_tests, "seed": 0, "iterations": ITERATIONS}
            runs = {
                "prior": lambda prior=prior: prior,
                "one pass": partial(prior.da.enkf, obs, **options | {"iterations": 1}),
                "stochastic": partial(prior.da.enkf, obs, method="stochastic", **options),
                "etkf": partial(prior.da.enkf, obs, **options),
            }
            for name, run in runs.items():
                start = time.process_time()
                error = np.sqrt(((run().z.values.mean(0) - truth.z.values) ** 2).mean())
                ours[name].append([error, time.process_time() - start])
            paths.append(f"{folder}/{seed}.npz")
            arrays = {"observed": obs.k, "error": obs.k_error}
            np.savez(paths[-1], prior=prior.z, truth=truth.z, **arrays)
        script = Path(__file__).parent / "peers/ies_well_tests.py"
        ours["peer"], peak = in_process(script, ITERATIONS, *paths, peer=True)
    for name, results in ours.items():
        errors, seconds = np.transpose(results)
        print(f"{name:11} error {summary(errors, 3)}  {np.median(seconds):.2f} CPU s")
    tracemalloc.start()
    runs["etkf"]()
    print(f"peak memory: xda {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB, peer {peak:.0f} MB")


if __name__ == "__main__":
    main()
