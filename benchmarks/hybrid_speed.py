"""Time and peak memory of ``fit_hybrid`` on one thread, at 20,000 times and ten times that.

python benchmarks/hybrid_speed.py [xz | ks] [times ...]
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from _common import peak_memory
from hybrid_skill import CASES, observe
from threadpoolctl import threadpool_limits


def fit(name, times):
    threadpool_limits(1)
    case = CASES[name]
    obs = observe(case, case.perfect.simulate(times - 1, seed=0), seed=0)
    options = {"ensemble": case.members, "inflation": 1.25, "seed": 0, "progress": False}
    with warnings.catch_warnings(action="ignore"):  # too short to be good, but it compiles
        obs.head(time=300).da.fit_hybrid(case.imperfect, width=64, **options)
    before, start = peak_memory(), time.process_time()
    obs.da.fit_hybrid(case.imperfect, **options)
    return (
        f"fit_hybrid, {name}, {times:,} times: {time.process_time() - start:.1f} s of CPU; "
        f"peak {peak_memory():.2f} GB ({before:.2f} before)"
    )


if __name__ == "__main__":
    name, *lengths = sys.argv[1:] or ["xz"]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for line in pool.map(partial(fit, name), map(int, lengths or [20_000, 200_000])):
            print(line, flush=True)
