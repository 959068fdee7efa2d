"""The manual's particle filter against the ETKF on Lorenz-63, observed every 25 steps."""

import re
from pathlib import Path

import numpy as np

import xda

CYCLES, SKIP, SEEDS = 1000, 64, range(300, 310)


def from_the_manual():
    page = (Path(__file__).parents[1] / "docs/own-filter.md").read_text(encoding="utf-8")
    namespace = {"np": np}
    exec(re.search(r"def particle_filter.*?\n\n\n", page, re.S)[0], namespace)
    return namespace["particle_filter"]


def error(seed, members, **options):
    model = xda.Lorenz63()
    truth = model.simulate(25 * CYCLES, seed=seed)
    obs = truth.isel(time=slice(25, None, 25)).da.observe(error=2**0.5, seed=seed + 1000)
    first = truth.isel(time=0).da.perturb(members, 2**0.5, seed=seed + 2000)
    run = first.da.enkf(obs, model=model, keep="summary", seed=seed, progress=False, **options)
    return float(np.sqrt(((run - truth).to_dataarray() ** 2).mean("variable"))[SKIP:].mean())


def main():
    cases = {
        "ETKF, 10 members": (10, {"inflation": 1.02, "rotate": True}),
        "ETKF, 200 members": (200, {"rotate": True}),
        "particle filter, 200 members": (200, {"method": from_the_manual()}),
    }
    for name, (members, options) in cases.items():
        errors = [error(seed, members, **options) for seed in SEEDS]
        print(f"{name:30} median {np.median(errors):.3f}  {min(errors):.3f} to {max(errors):.3f}")


if __name__ == "__main__":
    main()
