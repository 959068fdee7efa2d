"""Time and peak memory of the two fits, at the paper's 5,000 times and at ten times that.

Each runs in a process of its own. With the argument ``quick``, the longest is left out.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from _common import peak_memory

import xda


def measure(fit, length):
    system = xda.DrivenLorenz96()
    truth = system.simulate(length - 1, seed=0)
    obs = truth[["u"]].da.observe(error=8**-0.5, seed=1)

    def work(times):
        if fit == "fit_diffusion":
            truth[["theta"]].isel(time=times).da.fit_diffusion(delays=4, seed=2, progress=False)
        else:
            obs.isel(time=times).da.fit_semiparametric(system.parametric, seed=2, progress=False)

    work(slice(100))  # imports and compiled kernels
    before, wall, cpu = peak_memory(), time.perf_counter(), time.process_time()
    work(slice(None))
    return time.perf_counter() - wall, time.process_time() - cpu, before, peak_memory()


if __name__ == "__main__":
    cases = [(fit, n) for fit in ("fit_diffusion", "fit_semiparametric") for n in (5000, 50_000)]
    print(f"{'':<20}{'times':>8}{'seconds':>10}{'CPU':>10}{'GB before':>10}{'GB peak':>10}")
    for fit, length in cases[:-1] if "quick" in sys.argv else cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures = pool.submit(measure, fit, length).result()
        print(f"{fit:<20}{length:>8}" + "".join(f"{x:>10.2f}" for x in figures), flush=True)
