"""radius="auto" without places, against the adaptive localization of iterative_ensemble_smoother.

Arguments name the problems to run: those of _parameter_cases.py, or "cycling". The default is all.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from _common import in_process, scored_seeds, summary
from _parameter_cases import DEVELOPED, SCORED, drawn, scores

import xda

SEEDS = scored_seeds(10)
RUNS = {
    "global": {},
    "auto, etkf": {"radius": "auto"},
    "auto, denkf": {"radius": "auto", "method": "denkf"},
    "auto, stochastic": {"radius": "auto", "method": "stochastic"},
}


def solved(name, seed, **options):
    case, prior, truth, observed = drawn(name, seed)
    labels, start = {"response": np.arange(observed.size)}, time.process_time()

    def operator(ds):
        values = case.forward(ds.p.values[:, : case.related])
        return xr.Dataset({"y": (("member", "response"), values)}, labels)

    analysis = xr.Dataset({"p": (("member", "parameter"), prior)}).da.enks(
        xr.Dataset({"y": ("response", observed)}, labels),
        obs_error=case.error,
        operator=operator,
        iterations=case.passes,
        seed=0,
        **options,
    )
    return [*scores(case, prior, truth, analysis.p.values), time.process_time() - start]


def compare(name):
    results = {key: [solved(name, seed, **RUNS[key]) for seed in SEEDS] for key in RUNS}
    results |= in_process(Path(__file__).parent / "peers/ies_adaptive.py", name, *SEEDS, peer=True)
    errors = {key: np.array(rows)[:, 0] for key, rows in results.items()}
    best = min((errors[key] for key in errors if key.startswith("peer")), key=np.mean)
    print(name)
    for key, rows in results.items():
        _, kept, seconds = np.transpose(rows)
        print(
            f"  {key:17} error {summary(errors[key], 3)}  over the better peer's "
            f"{summary(errors[key] / best)}  spread kept {kept.mean():.2f} (least {kept.min():.2f})"
            f"  {np.median(seconds):.2f} CPU s"
        )


def cycling():
    """Lorenz-63, in which everything is related, so that the taper can only do harm."""
    model = xda.Lorenz63()
    for observed, members in [("xyz", 10), ("xyz", 30), ("x", 10), ("x", 30)]:
        errors = {None: [], "auto": []}
        for seed in SEEDS[:5]:
            truth = model.simulate(steps=4000, seed=seed)
            sampled = truth[list(observed)].isel(time=slice(10, None, 10))
            obs = sampled.da.observe(error=1.0, seed=seed)
            first = truth.isel(time=0).da.perturb(members, 1.0, seed=seed)
            for radius, own in errors.items():
                run = first.da.enkf(obs, model=model, radius=radius, inflation=1.03, progress=False)
                misses = (run.mean("member") - truth).isel(time=slice(50, None)).to_dataarray()
                own.append(float(np.sqrt((misses**2).mean())))
        print(
            f"Lorenz-63, {observed} observed, {members} members: "
            f"global {summary(errors[None], 3)}, auto {summary(errors['auto'], 3)}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xda.FilterWarning)  # the global filter diverges in places
    for name in sys.argv[1:] or [*DEVELOPED, *SCORED, "cycling"]:
        cycling() if name == "cycling" else compare(name)
