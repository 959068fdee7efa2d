"""The untuned filter against the best of a sweep, and what ``advice`` says of every run.

    python benchmarks/untuned.py                  # everything, in about 90 CPU minutes
    python benchmarks/untuned.py --cases l96 ks --forget
    python benchmarks/untuned.py --cases sparse --settings 2500x500,1,0.5 --seeds 1
    python benchmarks/untuned.py --no-runs        # the tables, from the runs that are cached

The sweep is made on seed 0, and its best setting is run again on the other seeds. Each run is
cached in XDA_CACHE, and ``advice`` judges it anew each time. The cases are in ``_twins.py``; all
but those of xda's own models need ``make models``.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections import Counter

import numpy as np
import xarray as xr
from _common import CACHE, cached, summary
from _twins import CASES

UNTUNED = "auto,1,auto"
RUNS = CACHE / "untuned"
GOOD, BAD = 1.1, 2.0  # errors over the best, up to which no alarm is due and from which one is
_KEPT = 8  # points along each axis of the cached states


def experiment(name: str, setting: str, seed: int) -> xr.Dataset:
    """One run: its diagnostics, its errors by time, and a sample of its cells for ``advice``."""
    case = CASES[name]
    model, first, obs, truth = case.twin(seed)
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            run = first.da.enkf(
                obs, model=model, keep="summary", seed=seed, progress=False, **case.options(setting)
            )
        except FloatingPointError as error:
            return xr.Dataset(attrs={"score": np.inf, "cpu": np.nan, "failure": str(error)})
    cpu = time.process_time() - start
    squares = (run[case.variable] - truth[case.variable]) ** 2
    area = np.cos(np.deg2rad(squares.coords.get("lat", xr.DataArray(0.0))))
    error = np.sqrt(squares.weighted(area).mean(set(squares.dims) - {"time"}))
    sample = run.thin({dim: -(-size // _KEPT) for dim, size in run.sizes.items() if dim != "time"})
    return sample.assign_coords(error=error.variable).assign_attrs(
        score=float(error[-case.last :].mean()),
        cpu=cpu,
        warnings="\n".join(dict.fromkeys(str(warning.message) for warning in caught)),
    )


def result(name: str, setting: str, seed: int) -> xr.Dataset:
    """``experiment``, run only if the cache lacks it."""
    return cached(f"untuned/{name}/{setting}_{seed}", lambda: experiment(name, setting, seed))


def finished(name: str) -> dict[tuple[str, int], xr.Dataset]:
    """The cached runs of a case, by setting and seed."""
    keys = (path.stem.rpartition("_") for path in sorted((RUNS / name).glob("*.nc")))
    return {(setting, int(seed)): result(name, setting, int(seed)) for setting, _, seed in keys}


def best_setting(runs: dict[tuple[str, int], xr.Dataset]) -> str:
    """That with the least error on seed 0, of those that choose nothing for themselves."""
    swept = [setting for setting, seed in runs if seed == 0 and "auto" not in setting]
    return min(swept, key=lambda setting: runs[setting, 0].score)


def run_case(name: str, settings: list[str] | None, seeds: list[int]) -> None:
    """Run ``settings``; by default the sweep, and then its best and the untuned call."""
    if not settings:
        swept = {(setting, 0): result(name, setting, 0) for setting in CASES[name].settings}
        settings = [best_setting(swept), UNTUNED]
    for seed in seeds:
        for setting in settings:
            result(name, setting, seed)


def report(name: str, every_run: bool) -> None:
    """Print the untuned errors beside the best, and the verdicts on good runs and bad ones."""
    runs = finished(name)
    if not (swept := sum(seed == 0 and "auto" not in setting for setting, seed in runs)):
        return
    chosen = best_setting(runs)
    best = {seed: run.score for (setting, seed), run in runs.items() if setting == chosen}
    print(f"{name}: best of {swept} is {chosen}, {summary(best.values(), 3)} on seeds {[*best]}")
    verdicts = {"good": Counter[str](), "between": Counter[str](), "bad": Counter[str]()}
    for (setting, seed), run in runs.items():
        ratio = run.score / best.get(seed, best[0])
        verdict = "failed" if "failure" in run.attrs else run.da.advice().verdict
        kind = "good" if ratio <= GOOD else "bad" if ratio >= BAD else "between"
        verdicts[kind][verdict] += 1
        misjudged = kind != "between" and (kind == "good") != (verdict == "healthy")
        if every_run or misjudged or setting == UNTUNED:
            print(
                f"  {setting:20} seed {seed}  {run.score:.3f}, {ratio:.2f} times the best of seed "
                f"{seed if seed in best else 0}, {run.cpu:.1f} CPU s: {verdict}"
                + " (misjudged)"
                * misjudged
            )
    for kind, counts in verdicts.items():
        print(f"  {counts.total()} {kind}: {dict(counts.most_common())}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--settings", nargs="+", help=f"only these, such as {UNTUNED}")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--forget", action="store_true", help="delete the cached untuned runs")
    parser.add_argument("--no-runs", action="store_true", help="only report what is cached")
    parser.add_argument("--every-run", action="store_true", help="print a line for each run")
    args = parser.parse_args()
    for name in args.cases:
        for path in (RUNS / name).glob("*auto*.nc") if args.forget else ():
            path.unlink()
        if not args.no_runs:
            run_case(name, args.settings, args.seeds)
        report(name, args.every_run)


if __name__ == "__main__":
    main()
