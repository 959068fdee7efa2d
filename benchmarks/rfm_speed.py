"""The speed of random feature fits and forecasts, beside baselines on the same threads.

python benchmarks/rfm_speed.py deep    # against the paper's best Lorenz-63 model
python benchmarks/rfm_speed.py wide    # wide fits as a share of the dgemm rate
"""

import sys

import numpy as np
from _common import best_time
from _rfm_cases import CASES

import xda
from xda.learn.features._sampling import hit_and_run


def normal_equations(u, width=1024, depth=32, ridge=1e-8):
    """The paper's DeepSkip fit in plain NumPy."""
    rng, now, following = np.random.default_rng(0), u[:-1], u[1:]
    estimate, lower, upper = now, np.tile(u.min(axis=0), 2), np.tile(u.max(axis=0), 2)
    for _ in range(depth):
        inner, bias = hit_and_run(lower, upper, width, rng)
        phi = np.tanh(np.hstack([estimate, now]) @ inner + bias)
        outer = np.linalg.solve(phi.T @ phi + ridge * np.eye(width), phi.T @ (following - estimate))
        estimate = estimate + phi @ outer


def deep():
    case = CASES["lorenz63-odeint"]
    train, test = case.records(0)
    baseline = best_time(lambda: normal_equations(train.to_dataarray().values.T), repeats=1)
    print(f"NumPy normal equations, width 1024, depth 32: {baseline:.1f} s")
    for options in ({"width": 256}, {}):

        def fit(options=options):
            return train.rfm.fit(seed=0, progress=False, **options)

        valid, seconds = case.valid_time(fit(), train, test), best_time(fit)
        print(
            f"fit({options}): {seconds:.2f} s, 1/{baseline / seconds:.0f} of that, VPT {valid:.1f}"
        )


def wide(width=2048):
    square = np.random.default_rng(0).normal(size=(3000, 3000))
    rate = 2 * 3000**3 / best_time(lambda: square @ square)
    print(f"dgemm: {rate / 1e9:.0f} Gflop/s")
    work = 2 * 50 * width * width**2  # the QR of the sampled patches alone; all else is overhead
    for name, steps, noise in (("lorenz96", 100_000, 0), ("ks", 20_000, 1e-4)):
        record = CASES[name].simulate(steps, seed=0)
        options = CASES[name].options | {
            "width": width,
            "noise": noise,
            "seed": 0,
            "progress": False,
        }
        record.isel(time=slice(500)).rfm.fit(**options | {"width": 32, "noise": 0.1})  # compiles
        for ridge in (1e-18, "auto"):
            seconds = best_time(lambda: record.rfm.fit(ridge=ridge, **options), 1)  # noqa: B023
            share = work / seconds / rate
            print(f"{name}, width {width}, ridge={ridge}: {seconds:.1f} s, {share:.0%} of dgemm")
    batch()


def batch(members=100, steps=200):
    record = xda.Lorenz63().simulate(5000, seed=0)
    model = record.rfm.fit(seed=0, progress=False)
    many = record.isel(time=slice(members)).rename(time="member").drop_vars("member")
    one, whole = (
        best_time(lambda s=s: s.da.forecast(model, steps)) for s in (many.isel(member=0), many)
    )
    print(f"Lorenz-63 forecast of {members} members: {whole / one:.1f} times the time of one")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["deep", "wide"]:
        {"deep": deep, "wide": wide}[part]()
