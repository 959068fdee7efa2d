"""5,000 Lorenz-96 cycles against DAPPER, one core each.

Both keep mean, spread and error at every time. DAPPER's spectral statistics are switched off,
and xda's time includes its innovation diagnostics and the error against the truth.
"""

import json
import sys
from pathlib import Path

from _common import best_time, in_process

import xda

CYCLES = 5000
CASES = {"ETKF": (24, {"inflation": 1.013}), "LETKF": (7, {"inflation": 1.04, "radius": 14.56})}


def measure(name):
    model, (members, options), errors = xda.Lorenz96(), CASES[name], []
    truth = model.simulate(CYCLES, seed=0)
    obs = truth.isel(time=slice(1, None)).da.observe(error=1.0, seed=1)
    first = truth.isel(time=0).da.perturb(members, 0.03, seed=2)

    def work():
        run = first.da.enkf(
            obs, model=model, rotate=True, keep="summary", seed=3, progress=False, **options
        )
        errors.append(float((((run.u - truth.u) ** 2).mean("site") ** 0.5)[400:].mean()))

    work()  # loads the compiled kernels
    return best_time(work), errors[-1]


def main():
    for name in CASES:
        script = Path(__file__).parent / "peers/dapper_cycles.py"
        peer, peer_error = min(in_process(script, name, CYCLES, peer=True) for _ in range(2))
        ours, error = in_process(__file__, name)
        print(
            f"{name:6} DAPPER {peer:5.2f} s (RMSE {peer_error:.3f})  "
            f"xda {ours:5.3f} s (RMSE {error:.3f})  {peer / ours:.1f} times as fast"
        )


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
