"""Cycled optimal interpolation on Lorenz-96, beside the errors that DAPPER lists.

All 40 sites are observed at every step with an error of 1. The static ensemble is a free run
that shares nothing with the truth.
"""

import warnings

import numpy as np
from _common import summary

import xda

MODEL = xda.Lorenz96()


def twin(seed, cycles=600, spinup=100, **settings):
    """The mean over time of the analysis RMSE."""
    rng = np.random.default_rng(seed)
    truth = MODEL.simulate(cycles, seed=rng)
    obs = truth.isel(time=slice(1, None)).da.observe(error=1.0, seed=rng)
    first = truth.isel(time=0).da.observe(error=1.0, seed=rng)[["u"]]
    run = first.da.oi(obs, model=MODEL, progress=False, **settings)
    return float(np.sqrt(((run.u - truth.u) ** 2).mean("site"))[spinup:].mean())


def main():
    warnings.simplefilter("error", UserWarning)
    free = MODEL.simulate(20_000, seed=1000).isel(time=slice(0, None, 20)).rename(time="member")
    cases = {
        "0.02 of the climate's covariance (listed 0.41)": {"static": free, "inflation": 0.02**0.5},
        "the climate's covariance (listed 0.95)": {"static": free},
        "std 0.5, length_scale 0.5": {"std": 0.5, "length_scale": 0.5},
    }
    for name, settings in cases.items():
        print(f"{name:50}{summary((twin(seed, **settings) for seed in range(5)), 3)}", flush=True)


if __name__ == "__main__":
    main()
