"""5,000 Lorenz-96 cycles against DAPPER, one core each, with two sets of statistics.

``scores``: DAPPER's usual ones without its spectral ones; xda keeps every member and then computes
error, spread and CRPS at each time. ``error``: DAPPER's least, the mean and its error; xda keeps
mean and spread, and computes the error. xda's innovation diagnostics are always included.
"""

import json
import sys
from pathlib import Path

from _common import best_time, in_process

import xda

CYCLES = 5000
CASES = {"ETKF": (24, {"inflation": 1.013}), "LETKF": (7, {"inflation": 1.04, "radius": 14.56})}


def measure(name, statistics):
    model, (members, options) = xda.Lorenz96(), CASES[name]
    truth = model.simulate(CYCLES, seed=0)
    obs = truth.isel(time=slice(1, None)).da.observe(error=1.0, seed=1)
    first = truth.isel(time=0).da.perturb(members, 0.03, seed=2)
    keep = "members" if statistics == "scores" else "summary"

    def work():
        run = first.da.enkf(
            obs, model=model, rotate=True, keep=keep, seed=3, progress=False, **options
        )
        if statistics == "scores":
            return run.da.verify(truth, by="time")
        return ((run.u - truth.u) ** 2).mean("site") ** 0.5

    work()  # loads the compiled kernels
    return best_time(work)


def main():
    script = Path(__file__).parent / "peers/dapper_cycles.py"
    for name in CASES:
        for statistics in ("scores", "error"):
            [(peer, _)] = in_process(script, name, CYCLES, statistics, 1, peer=True)
            ours = in_process(__file__, name, statistics)
            times = f"DAPPER {peer:5.2f} s  xda {ours:.2f} s  ratio {peer / ours:.1f}"
            print(f"{name:6}{statistics:7} {times}")


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:]))) if sys.argv[1:] else main()
