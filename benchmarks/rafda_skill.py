"""Forecast skill of models learned from noisy data, beside regression on the same data.

    python benchmarks/rafda_skill.py [CASE ...]

The score is the forecast time of Gottwald and Reich (2021): the Lyapunov times until the squared
error first exceeds 5% of the squared norm of the truth, from exact states of an unseen record.
Each seed has its own records, noise and features. All cases take about 8 minutes of one core.
"""

import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from _common import peak_memory, summary
from _rfm_cases import CASES as FLOWS

import xda

HORIZON, FREE, FREE_RUNS = 10, 100, 10  # Lyapunov times, and a count


@dataclass(frozen=True)
class Case:
    simulate: Callable
    lyapunov: Callable
    length: int
    error: float
    seeds: int
    fits: dict
    starts: int = 100


def matrix(ds, *batch):
    """The values of ``ds`` as ``(*batch, size)``."""
    values = ds.to_dataarray().transpose(*batch, ...).values
    return values.reshape(*values.shape[: len(batch)], -1)


def regression(width, inner, bias, ridge):
    """The paper's baseline, in plain NumPy: ridge regression on its features."""

    def fit(obs, error, seed):
        rng, y = np.random.default_rng(seed), matrix(obs, "time")
        weights = rng.uniform(-inner, inner, (y.shape[1], width))
        shift = rng.uniform(-bias, bias, width)
        features = np.tanh(y[:-1] @ weights + shift)
        outer = np.linalg.solve(features.T @ features + ridge * np.eye(width), features.T @ y[1:])
        return lambda u: np.tanh(u @ weights + shift) @ outer

    return fit


def rafda(missing=0.0, **options):
    def fit(obs, error, seed):
        rng = np.random.default_rng(seed)
        obs = obs.map(lambda values: values.where(rng.random(values.shape) >= missing))
        return obs.rfm.rafda(obs_error=error, seed=seed, progress=False, **options)

    return fit


def tuned_regression(obs, error, seed):
    return obs.rfm.fit(width=512, noise=0.0, seed=seed, progress=False)


PLAIN = {"rfm.fit": tuned_regression, "rafda": rafda()}
CASES = {
    "lorenz63": Case(
        xda.Lorenz63(dt=0.02, substeps=2).simulate,
        lambda: 0.91,
        length=4000,
        error=0.2**0.5,
        seeds=10,
        fits={
            "regression, paper": regression(300, 0.005, 4, 4e-5),
            **PLAIN,
            "rafda, 30% missing": rafda(missing=0.3),
            "rafda, ensemble": rafda(method="ensemble"),
            "rafda, ensemble, localized": rafda(method="ensemble", localize=True),
        },
    ),
    "ks": Case(
        xda.KuramotoSivashinsky(length=22, size=64, dt=0.25, substeps=2).simulate,
        lambda: 0.043,
        length=20_000,
        error=0.1,
        seeds=3,
        fits={"regression, paper": regression(2000, 0.1, 1, 4e-5), **PLAIN},
        starts=50,
    ),
    # These two had no part in choosing the defaults. Their errors are 3% of a typical deviation.
    "roessler": Case(FLOWS["roessler"].simulate, FLOWS["roessler"].lyapunov, 4000, 0.13, 3, PLAIN),
    "chua": Case(FLOWS["chua"].simulate, FLOWS["chua"].lyapunov, 4000, 0.04, 3, PLAIN),
}


def forecasts(model, test, starts, steps):
    """``(steps + 1, starts, size)``, from an xda model or a function of arrays."""
    first = test.isel(time=starts).rename(time="member").drop_vars("member")
    if isinstance(model, xda.Model):
        return matrix(first.da.forecast(model, steps, progress=False), "time", "member")
    states = [matrix(first, "member")]
    for _ in range(steps):
        states.append(model(states[-1]))
    return np.array(states)


def scores(case, model, test, unit):
    """The mean forecast time, and the share of long runs that leave the range by its width."""
    steps, truth = round(HORIZON / unit), matrix(test, "time")
    starts = np.linspace(0, len(truth) - steps - 1, case.starts, dtype=int)
    expected = truth[starts + np.arange(steps + 1)[:, None]]
    error = np.sum((forecasts(model, test, starts, steps) - expected) ** 2, axis=2)
    valid = np.cumprod(error <= 0.05 * np.sum(expected**2, axis=2), axis=0)[1:].sum(axis=0)
    runs = forecasts(model, test, starts[:: case.starts // FREE_RUNS], round(FREE / unit))
    middle, width = (truth.max(axis=0) + truth.min(axis=0)) / 2, np.ptp(truth, axis=0)
    return valid.mean() * unit, 1 - np.all(abs(runs - middle) < 1.5 * width, axis=(0, 2)).mean()


def report(name, case):
    results = defaultdict(list)
    for seed in range(case.seeds):
        rng, truth = np.random.default_rng(100 + seed), case.simulate(case.length, seed=seed)
        obs = truth + truth.map(lambda v, rng=rng: v.copy(data=rng.normal(0, case.error, v.shape)))
        unit = float(truth.time[1]) * case.lyapunov()
        test = case.simulate(round((HORIZON + 2 * case.starts) / unit), seed=1000 + seed)
        for label, fit in case.fits.items():
            start = time.process_time()
            model = fit(obs, case.error, seed)
            seconds = time.process_time() - start
            results[label].append((*scores(case, model, test, unit), seconds))
    print(f"{name}: {case.seeds} seeds, peak memory so far {peak_memory():.2f} GB")
    for label, rows in results.items():
        valid, diverged, seconds = np.transpose(rows)
        print(
            f"  {label:28}{summary(valid)}   diverged {diverged.mean():4.0%}"
            f"   fit {np.median(seconds):5.1f} CPU s",
            flush=True,
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The forecast diverged")  # counted instead
    for name in sys.argv[1:] or CASES:
        report(name, CASES[name])
