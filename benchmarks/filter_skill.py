"""Analysis errors on the standard twin experiments and on real fields.

The twins' settings are tuned to the edge of stability, so some runs lose the truth. They are
counted, and ``python benchmarks/filter_skill.py dapper`` counts the same for DAPPER's own ETKF.
"""

import sys
import warnings
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from _common import DATA, in_process, summary

import xda

SEEDS = range(20)
L96 = xda.Lorenz96(), 1, 1.0  # the model, steps between observations, and their error
KS = xda.KuramotoSivashinsky(32 * np.pi, 128, dt=0.5), 2, 1.0
L63 = xda.Lorenz63(dt=0.01), 25, 2**0.5
KS_POINT = 32 * np.pi / 128
TWINS = [
    ("Lorenz-96 etkf", L96, 24, {"inflation": 1.013, "rotate": True}, 0.18),
    ("Lorenz-96 denkf", L96, 40, {"method": "denkf", "inflation": 1.01}, 0.18),
    ("Lorenz-96 stochastic", L96, 40, {"method": "stochastic", "inflation": 1.06}, 0.22),
    ("Lorenz-96 local etkf", L96, 7, {"inflation": 1.04, "rotate": True, "radius": 14.56}, 0.22),
    ("KS local etkf", KS, 6, {"inflation": 1.06, "rotate": True, "radius": 50 * KS_POINT}, 0.14),
    ("Lorenz-63 etkf", L63, 10, {"inflation": 1.02, "rotate": True}, 0.60),
    ("Lorenz-96 etkf, adaptive", L96, 24, {"inflation": "adaptive"}, None),
    ("Lorenz-96 local, adaptive", L96, 7, {"inflation": "adaptive", "radius": 14.56}, None),
    ("Lorenz-96 local, lag 10", L96, 7, {"inflation": 1.04, "radius": 14.56, "lag": 10}, None),
]


def twin(system, members, options, seed, cycles=3000, spinup=400):
    (model, every, error), rng = system, np.random.default_rng(seed)
    truth = model.simulate(cycles * every, seed=rng).isel(time=slice(None, None, every))
    obs = truth.isel(time=slice(1, None)).da.observe(error=error, seed=rng)
    # As in the reference, the truth and the members start from one narrow distribution.
    guess = truth.isel(time=0).da.observe(error=0.1, seed=rng)[list(truth)]
    first = guess.da.perturb(members, 0.1, seed=rng)
    run = first.da.enks(
        obs, model=model, keep="summary", seed=rng, progress=False, **{"lag": 0} | options
    )
    squares = ((run[list(truth)] - truth) ** 2).to_stacked_array("state", ["time"])
    return float(np.sqrt(squares.mean("state"))[spinup:].mean())


def real(prior, truth, count, error, radius, rng):
    """The errors of prior and analysis, with observations at random cells that have a value."""
    cells = truth.to_dataarray()[0].stack(obs=["latitude", "longitude"]).dropna("obs")
    cells = cells[rng.choice(cells.size, count, replace=False)]
    at = {"latitude": cells.latitude.values, "longitude": cells.longitude.values}
    analysis = prior.da.enkf(truth.da.observe(at, error=error, seed=rng), radius=radius)
    errors = ((ds.mean("member") - truth).to_dataarray() for ds in (prior, analysis))
    return [float(np.sqrt((error**2).mean())) for error in errors]


def ostia(seed, radius=4000):
    sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")[["surface_temperature"]]
    prior, rng = sst.isel(time=slice(42)).rename(time="member"), np.random.default_rng(seed)
    return np.mean([real(prior, sst.isel(time=t), 70, 0.2, radius, rng) for t in range(42, 54)], 0)


def era5(seed, radius=500):
    ds = xr.load_dataset(DATA / "era5_eda_members.nc")[["t"]].rename(number="member")
    ds = ds.isel(time=0).sel(isobaricInhPa=850)
    prior, truth = ds.isel(member=slice(-1)), ds.isel(member=-1, drop=True)
    return real(prior, truth, 2000, 0.1, radius, np.random.default_rng(seed))


def report(name, errors):
    """The mean of all runs, and of those whose error is within 1.5 times the median."""
    errors = np.array(errors)
    kept = errors[errors < 1.5 * np.median(errors)]
    print(
        f"{name:40} median {np.median(errors):.3f}  mean {errors.mean():.3f}  "
        f"lost {errors.size - kept.size} of {errors.size}  others {summary(kept, 3)}",
        flush=True,
    )


def dapper():
    script = Path(__file__).parent / "peers/dapper_cycles.py"
    runs = in_process(script, "ETKF", 3000, "error", *(seed + 1 for seed in SEEDS), peer=True)
    report("DAPPER's Lorenz-96 etkf", [error for _, error in runs])


def main():
    warnings.simplefilter("error", UserWarning)
    for name, system, members, options, listed in TWINS:
        errors = [twin(system, members, options, seed) for seed in SEEDS]
        report(f"{name} (listed {listed})", errors)
    for case in (ostia, era5) if (DATA / "era5_eda_members.nc").exists() else (ostia,):
        before, after = np.transpose([case(seed) for seed in SEEDS[:5]])
        print(f"{case.__name__:6} prior {before.mean():.3f} K  analysis {summary(after, 3)} K")


if __name__ == "__main__":
    dapper() if sys.argv[1:] == ["dapper"] else main()
