"""The Kalman filter and smoother beside pykalman's, and the time and memory of ``fit_linear``.

Needs pykalman. Both sides run on one thread.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from _common import best_time, peak_memory
from threadpoolctl import threadpool_limits

import xda
from xda.learn.linear._kalman import LinearSystem


def against_pykalman(missing, times=10_000, size=4, observed=2):
    """With gaps the covariances never settle, so xda computes every one, as pykalman does."""
    from pykalman import KalmanFilter

    rng = np.random.default_rng(0)
    m, root = rng.normal(size=(2, size, size))
    m *= 0.95 / np.abs(np.linalg.eigvals(m)).max()
    values, variance = rng.normal(size=(times, observed)), np.full(observed, 0.1)
    values[rng.random(times) < missing] = np.nan
    system = LinearSystem(m, root @ root.T, np.eye(size))
    peer = KalmanFilter(m, np.eye(observed, size), system.noise, np.diag(variance))
    masked = np.ma.masked_invalid(values)

    def filtered():
        states = system.filter(values, variance)[0]
        return states.mean, states.distinct[states.slot]

    def smoothed():
        states = system.smooth(system.filter(values, variance)[0])[0]
        return states.mean, states.distinct[states.slot]

    for name, ours, theirs in (
        ("filter", filtered, peer.filter),
        ("smoother", smoothed, peer.smooth),
    ):
        apart = max(np.abs(a - b).max() for a, b in zip(ours(), theirs(masked), strict=True))
        fast, slow = best_time(ours, 10), best_time(lambda run=theirs: run(masked), 2)
        print(
            f"{name:8} {missing:4.0%} missing: xda {1e3 * fast:5.1f} ms, pykalman {slow:.2f} s, "
            f"ratio {slow / fast:4.0f}, largest difference {apart:.0e}"
        )


def fit(times):
    warnings.filterwarnings("ignore", "The model is unstable")
    threadpool_limits(1)
    seen = xda.Lorenz63(dt=0.001).simulate(steps=times - 1, seed=0)[["y", "z"]]
    seen.head(time=1000).da.fit_linear(latent=1, seed=0, progress=False)  # compiles
    before, start = peak_memory(), time.process_time()
    model = seen.da.fit_linear(obs_error=0.01, seed=0, progress=False)
    return (
        f"fit_linear, {times:,} times: {time.process_time() - start:.1f} s of CPU for "
        f"{model.log_likelihood.size} iterations, {model.latent} latent; "
        f"peak {peak_memory():.2f} GB ({before:.2f} before)"
    )


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        print(*pool.map(fit, [10_000, 100_000]), sep="\n")
    with threadpool_limits(1):
        against_pykalman(missing=0.0)
        against_pykalman(missing=0.2)
