"""Twin experiments for exact times, adaptive inflation, hybrids, iterations and transforms.

Name the parts to run, as in ``python benchmarks/further_skill.py windows hybrid``. Settings are
chosen on some seeds, and scored on others.
"""

import itertools
import sys
import warnings

import numpy as np
import xarray as xr
from _common import scored_seeds, summary

import xda
from xda.filters._options import Options
from xda.filters.cycling._iteration import IterativeCycler
from xda.filters.cycling._problem import CyclingProblem, StoredRun

SEEDS = scored_seeds(10)
L96, L63 = xda.Lorenz96(), xda.Lorenz63()


def twin(system, seed, steps, members, every=1, error=1.0):
    rng = np.random.default_rng(seed)
    truth = system.simulate(steps, seed=rng)
    obs = truth.isel(time=slice(every, None, every)).da.observe(error=error, seed=rng)
    guess = truth.isel(time=0).da.observe(error=0.3, seed=rng)[list(truth)]
    return truth, obs, guess.da.perturb(members, 0.3, seed=rng)


def rmse(run, truth):
    """The mean over time of the error, without the first fifth."""
    squares = ((run[list(truth)] - truth) ** 2).to_stacked_array("state", ["time"])
    return float(np.sqrt(squares.mean("state"))[squares.time.size // 5 :].mean())


def error_of(case, **options):
    truth, obs, first = case
    return rmse(first.da.enkf(obs, keep="summary", seed=0, progress=False, **options), truth)


def report(name, score, tuning=range(1), seeds=SEEDS, **grid):
    """Choose among the settings of ``grid`` on the tuning seeds, and score on the others."""
    trials = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]

    def tuned(options):
        try:
            return np.mean([score(seed, **options) for seed in tuning])
        except FloatingPointError:
            return np.inf

    best = min(trials, key=tuned) if len(trials) > 1 else trials[0]
    scores = np.array([score(seed, **best) for seed in seeds])
    print(f"{name:34} {summary(scores, 3)}  {best}", flush=True)
    if (lost := scores > 2 * np.median(scores)).any():
        print(f"  {lost.sum()} exceed twice the median; the others: {summary(scores[~lost], 3)}")
    return scores


def windows():
    def score(seed, **options):
        return error_of(twin(L96, seed, 2000, 40), model=L96, window=0.25, rotate=True, **options)

    report("windows of five steps, analysis", score, inflation=[1.05, 1.1, 1.2, 1.3])
    report("windows of five steps, exact", score, obs_time=["exact"], inflation=[1.05, 1.08, 1.12])


def passive():
    """The largest and the last spread of a variable that nothing moves, over its first."""
    for members, radius in ((20, 15), (30, None)):
        ratios = []
        for seed in SEEDS[:3]:
            _, obs, first = twin(L96, seed, 1500, members)
            first["leaf"] = first.u.dims, np.random.default_rng(seed).normal(5, 0.1, first.u.shape)
            options = {"radius": radius, "inflation": "adaptive", "keep": "summary"}
            run = first.da.enkf(obs, model=xda.Lorenz96(forcing=7.0), progress=False, **options)
            ratio = run.leaf_spread / first.leaf.std("member", ddof=1)
            ratios.append([ratio.max(), ratio[-1].mean()])
        largest, last = np.transpose(ratios)
        print(f"passive, radius {radius}: largest {largest.max():.2f}, last {summary(last, 2)}")


def half_observed():
    def score(seed, **options):
        truth, obs, first = twin(L96, seed, 1500, 15)
        case = truth, obs.isel(site=slice(20)), first
        return error_of(case, model=xda.Lorenz96(forcing=7.5), radius=10, **options)

    report("half observed, one factor", score, inflation=[1.0, 1.01, 1.02, 1.04, 1.07])
    report("half observed, adaptive", score, inflation=["adaptive"])


def hybrid():
    wrong = xda.Lorenz96(forcing=7.0)
    record = wrong.simulate(2000, seed=999).isel(time=slice(None, None, 20))

    def score(seed, scale=None, **options):
        static = {} if scale is None else {"static": record * scale}
        return error_of(twin(L96, seed, 500, 5), model=wrong, **static, **options)

    report("5 members alone", score, radius=[4, 5, 6, 8], inflation=[1.12, 1.15, 1.2])
    report(
        "static alone", score, static_weight=[1], radius=[1, 2, 5], scale=[0.14, 0.17, 0.2, 0.24]
    )
    grid = {"static_weight": [0.2, 0.3, 0.5], "radius": [5, 7], "inflation": [1.12, 1.16, 1.2]}
    report("hybrid", score, scale=[0.14, 0.17], **grid)


def iterative():
    def score(seed, system, every, members, error=1.0, cycles=300, **options):
        case = twin(system, seed, cycles * every, members, every, error)
        return error_of(case, model=system, rotate=True, **options)

    def smoother(seed, inflation):
        """The error at the newest time of each window, which is what the reference scores."""
        truth, obs, first = twin(L96, seed, 300 * 4, 20, 4)
        options = Options.checked(iterations=10, inflation=inflation, rotate=True)
        rng = np.random.default_rng(0)
        cycler = IterativeCycler(
            CyclingProblem.of(first, obs, L96, options, None, rng, StoredRun()), rng, 4
        )
        means = [(cycler.cycle(i), cycler.x.mean(0))[1] for i in range(obs.time.size)]
        return rmse(obs[["u"]].copy(data={"u": means}), truth)

    seldom = lambda seed, **options: score(seed, L96, 12, 25, **options)  # noqa: E731
    # Too little inflation loses the truth only now and then, which one tuning seed would miss.
    grid = {"iterations": [10], "inflation": [1.3, 1.4, 1.5]}
    report("Lorenz-96 every 12 steps (0.46)", seldom, range(10), scored_seeds(30)[10:], **grid)
    report("Lorenz-96 every 4, lag 4 (0.31)", smoother, inflation=[1.04, 1.07, 1.1])
    small = lambda seed, **options: score(seed, L63, 25, 10, 2**0.5, 600, **options)  # noqa: E731
    report("Lorenz-63 every 25 steps (0.31)", small, iterations=[10], inflation=[1.02, 1.06])


def transforms():
    """The CRPS for rain, which is zero half of the time, and for lognormal chlorophyll."""
    zero = xr.Dataset({"q": ("x", np.zeros(400))}, {"x": np.arange(400.0)})
    quantities = {"ranks": lambda z: np.maximum(z, 0) ** 2, "log": np.exp}
    for kind, shape in quantities.items():

        def score(seed, shape=shape, kind=kind, **options):
            fields = shape(zero.da.perturb(61, 1.0, length_scale=4, seed=seed))
            truth, rng = fields.isel(member=-1, drop=True), np.random.default_rng(seed)
            exact, noise = truth.q[::5], rng.normal(size=80)
            if kind == "log":
                value = exact * np.exp(0.25 * noise)
                obs = xr.Dataset({"q": value, "q_error": 0.25 * value})
            else:
                obs = xr.Dataset({"q": np.maximum(exact + 0.1 * noise, 0), "q_error": 0.1})
            result = fields.isel(member=slice(60)).da.enkf(obs, bounds={"q": (0, None)}, **options)
            assert result.q.min() >= 0
            return float(result.da.verify(truth).q_crps)

        grid = {"tuning": range(20), "seeds": scored_seeds(110)[10:], "radius": [10, 15, 25]}
        clipped = report(f"{kind}: clipping", score, **grid)
        transformed = report(f"{kind}: transform", score, transform=[{"q": kind}], **grid)
        print(f"  the transform is better on {np.sum(transformed < clipped)} of {clipped.size}")


PARTS = [windows, passive, half_observed, hybrid, iterative, transforms]

if __name__ == "__main__":
    warnings.simplefilter("once", UserWarning)
    for part in PARTS:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
