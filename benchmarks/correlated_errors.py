"""``obs_correlation=``: its skill on twins, the error of its approximations, and its cost.

Pass any of ``tracks``, ``cycling``, ``decay``, ``exactness`` and ``speed`` to run only those.
"""

import itertools
import sys
import time
import tracemalloc
import warnings
from functools import cache
from unittest.mock import patch

import numpy as np
import xarray as xr
from _common import scored_seeds, summary
from filter_speed import global_case

import xda

TUNING_SEEDS = range(2)


def markov(rng, shape, steps):
    """Errors of unit variance whose correlation along the last axis is ``exp(-lag / steps)``."""
    noise, phi = rng.standard_normal(shape), np.exp(-1 / steps)
    for i in range(1, shape[-1]):
        noise[..., i] = phi * noise[..., i - 1] + np.sqrt(1 - phi**2) * noise[..., i]
    return noise


@cache
def altimeter(seed, error=0.5, length=50):
    """40 members, their truth, 6 crossing tracks with a point every 5 km, and the cells there."""
    x, rng = np.arange(0.0, 401, 10), np.random.default_rng(seed)
    zero = xr.Dataset({"ssh": (("y", "x"), np.zeros((x.size, x.size)))}, {"y": x, "x": x})
    fields = sum(
        zero.da.perturb(41, std, length_scale=scale, seed=rng)
        for std, scale in [(0.9, 50), (0.45, 15)]
    )
    truth, along = fields.isel(member=40, drop=True), np.arange(0.0, 400, 5)
    starts, slopes = np.tile([20.0, 130.0, 240.0], 2), np.repeat([0.35, -0.35], 3)
    at = {
        "x": (("track", "point"), (starts + 140 * (slopes < 0))[:, None] + slopes[:, None] * along),
        "y": ("point", np.sqrt(1 - 0.35**2) * along),
    }
    obs = truth.interp(xr.Dataset(coords=at).coords).transpose("track", "point")
    obs = obs.assign(ssh=obs.ssh + error * markov(rng, obs.ssh.shape, length / 5))
    under = xr.zeros_like(truth.ssh, bool)
    under[{dim: (obs[dim].variable / 10).round().astype(int) for dim in ("y", "x")}] = True
    return fields.isel(member=slice(40)), truth, obs, under


def on_tracks(
    seed, every=1, mean=False, factor=1, length=None, case=(0.5, 50), whole=False, **options
):
    """The error in the cells under the tracks, or of the ``whole`` map."""
    prior, truth, obs, under = altimeter(seed, *case)
    if mean:
        obs = obs.coarsen(point=every, boundary="trim").mean()
    else:
        obs = obs.isel(point=slice(every // 2, None, every))
    stated = length and {"horizontal": length, "track": 0}
    analysis = prior.da.enkf(obs, obs_error=factor * case[0], obs_correlation=stated, **options)
    miss = analysis.ssh.mean("member") - truth.ssh
    return float(np.sqrt((miss.where(under | whole) ** 2).mean()))


@cache
def swath(seed):
    """Lorenz-96, with a track over 30 of its 40 sites that starts anew at every step."""
    truth, rng = xda.Lorenz96().simulate(steps=300, seed=seed), np.random.default_rng(seed)
    sites = (rng.integers(40, size=(truth.sizes["time"], 1)) + np.arange(30)) % 40
    seen = truth.u.transpose("time", "site").values[np.arange(len(sites))[:, None], sites]
    obs = xr.Dataset(
        {"u": (("time", "point"), seen + markov(rng, seen.shape, 4))},
        {"time": truth.time, "site": (("time", "point"), truth.site.values[sites])},
    )
    return truth.isel(time=0).da.perturb(20, 1.0, seed=rng), truth, obs


def in_cycles(seed, every=1, factor=1, length=None, **options):
    first, truth, obs = swath(seed)
    run = first.da.enkf(
        obs.isel(point=slice(None, None, every)),
        model=xda.Lorenz96(),
        obs_error=factor,
        obs_correlation=length and {"point": length},
        keep="summary",
        **options,
    )
    return float(np.sqrt(((run.u - truth.u) ** 2).mean("site"))[100:].mean())


def contest(score, shared, rivals):
    """Each rival with the settings that are best on the tuning seeds, scored on ten others."""
    scores = {}
    for name, own in rivals.items():
        choices = shared | own
        tried = [
            dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values())
        ]
        best = min(tried, key=lambda each: sum(score(seed, **each) for seed in TUNING_SEEDS))
        scores[name] = np.array([score(seed, **best) for seed in scored_seeds(10)])
        wins = (scores["correlated"] < scores[name]).sum()
        print(f"{name:18} {summary(scores[name], 3)}  loses in {wins} of 10  {best}", flush=True)


def tracks():
    rivals = {
        "correlated": {"length": [50]},
        "diagonal": {"factor": [1, 1.4, 2, 2.8]},
        "thinned": {"every": [2, 4, 8], "factor": [1, 1.4, 2]},
        "averaged": {"every": [2, 4, 8], "factor": [1, 1.4, 2], "mean": [True]},
    }
    for whole in (False, True):
        contest(on_tracks, {"radius": [50, 70, 100, 150, 220], "whole": [whole]}, rivals)


def cycling():
    rivals = {
        "correlated": {"length": [4]},
        "diagonal": {"factor": [1, 1.4]},
        "thinned": {"every": [2, 3]},
    }
    contest(in_cycles, {"radius": [40, 80], "inflation": [1.01, 1.02, 1.04]}, rivals)


def decay():
    """Why a radius shortens the correlation: the error at a radius of 100 km, on tuning seeds."""
    rates = [0, 2, 6, 12]
    print("error, length, diagonal, and e-foldings per radius of", rates)
    for case in itertools.product([0.1, 0.5, 1.0], [10, 50, 500]):
        row = [np.mean([on_tracks(seed, case=case, radius=100) for seed in TUNING_SEEDS])]
        for rate in rates:
            with patch("xda.obs._correlation.DECAY_PER_RADIUS", rate):
                options = {"case": case, "radius": 100, "length": case[1]}
                row.append(np.mean([on_tracks(seed, **options) for seed in TUNING_SEEDS]))
        print(*case, *(f"{value:.3f}" for value in row), flush=True)


def exactness(count=2500):
    """The RMS difference from the Kalman mean in units of its spread, and the ratio of spreads."""
    prior, rng = altimeter(0)[0], np.random.default_rng(0)
    x, (east, north, hours) = prior.ssh.values.reshape(40, -1), rng.uniform(0, 400, (3, count))
    cases = {"line": (east, 0 * east, 0 * east), "plane": (east, north, 0 * east)}
    for (name, at), length in itertools.product(
        (cases | {"plane and time": (east, north, hours)}).items(), [30, 300]
    ):
        obs = xr.Dataset(
            coords={k: ("obs", v) for k, v in zip(("x", "y", "hour"), at, strict=True)}
        )
        y = prior.ssh.interp(x=obs.x, y=obs.y).values
        r = 4 * np.exp(-np.sqrt(sum((v[:, None] - v) ** 2 for v in at)) / length)
        obs["ssh"] = "obs", y[0] + np.linalg.cholesky(r) @ rng.standard_normal(count)
        a, s = x - x.mean(0), y - y.mean(0)
        weighted = np.linalg.solve(r, s.T).T
        covariance = np.linalg.inv(39 * np.eye(40) + weighted @ s.T)
        exact = x.mean(0) + covariance @ weighted @ (obs.ssh.values - y.mean(0)) @ a
        spread = np.sqrt(np.mean(np.sum(a * (covariance @ a), axis=0)))
        stated = dict.fromkeys(["x"] if name == "line" else ["horizontal", "hour"], length)
        got = prior.da.enkf(obs, obs_error=2.0, obs_correlation=stated).ssh
        miss = np.sqrt(np.mean((got.mean("member").values.ravel() - exact) ** 2)) / spread
        ratio = float(np.sqrt(got.var("member", ddof=1).mean())) / spread
        print(f"{name:15} length {length:3}: mean off by {miss:.1e} spreads, spread x{ratio:.4f}")


def speed():
    """CPU seconds of the whole call, and its peak memory, on the global case."""
    channels = np.arange(20)
    matrix = 0.6 ** abs(channels[:, None] - channels)
    matrix = xr.DataArray(matrix, {"channel": channels, "other": channels})
    for scale in (1, 10):
        prior, scattered, radius = global_case(scale)
        row = np.arange(scattered.t.size)
        spots = {key: ("obs", scattered[key].values[row // 20]) for key in ("lat", "lon")}
        cases = {
            "diagonal": (scattered, None),
            "along a line": (scattered, {"obs": 3}),
            "20 channels": (scattered.assign_coords(**spots, channel=("obs", row % 20)), matrix),
            "over the sphere": (scattered, radius / 10),
        }
        if scale == 1:
            prior.da.enkf(scattered, radius=radius)  # loads the compiled kernels
        seconds = {}
        for name, (obs, stated) in cases.items():
            start = time.process_time()
            prior.da.enkf(obs, radius=radius, obs_correlation=stated)
            seconds[name] = time.process_time() - start
            ratio = seconds[name] / seconds["diagonal"]
            print(f"{row.size:7,} {name:15} {seconds[name]:5.2f} s  x{ratio:.1f}", flush=True)
        tracemalloc.start()
        prior.da.enkf(obs, radius=radius, obs_correlation=stated)
        print(f"peak of the last: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB", flush=True)
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore", xda.XdaWarning)  # a search tries poor settings too
    for part in sys.argv[1:] or ["tracks", "cycling", "decay", "exactness", "speed"]:
        print(f"\n{part}")
        globals()[part]()
