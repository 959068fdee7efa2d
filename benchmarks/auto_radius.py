"""``radius="auto"`` in single analyses of real fields and stations, and what it costs.

Each error is over that of the one radius in a sweep that has the least mean error over the seeds.
The sweep sees the truth, and the estimate does not. Times are CPU seconds: run with
OMP_NUM_THREADS=1. Arguments choose among the cases, and ``cost``.
"""

import itertools
import sys
import time
import warnings
from functools import cache, partial

import adaptive_speed
import filter_skill
import numpy as np
import obs_analyses
import reconstruction
from _common import DATA, scored_seeds, summary
from filter_speed import global_case

import xda


@cache
def surface(seed):
    return obs_analyses.surface_case(obs_analyses.surface_stations(DATA / "sao_95031812.cdf"), seed)


@cache
def argo(seed):
    return obs_analyses.argo_case(DATA / "argo_5900446_prof.nc", seed)


def at_withheld(case, error):
    def score(seed, radius):
        prior, used, withheld = case(seed)
        with warnings.catch_warnings(action="ignore", category=xda.FilterWarning):  # too short
            rows = prior.da.enkf(used, obs_error=error, radius=radius).da.departures(withheld)
        return obs_analyses.rmse(rows.departure[rows.used])

    return score


def kaplan(seed, radius):
    return reconstruction.skill(*cache(reconstruction.annual)(), seed, radius)[1]


def ladder(least, count, ratio=2**0.5):
    return [round(least * ratio**i) for i in range(count)]


CASES = {
    "ostia": (lambda *given: filter_skill.ostia(*given)[1], ladder(2800, 6)),
    "era5": (lambda *given: filter_skill.era5(*given)[1], ladder(350, 6)),
    "kaplan": (kaplan, ladder(4000, 7)),
    "stations": (at_withheld(surface, 1.5), ladder(210, 7)),
    "argo": (
        at_withheld(argo, 1.0),
        [
            {"horizontal": across, "depth": down}
            for across, down in itertools.product(ladder(177, 4), ladder(50, 3, 2))
        ],
    ),
}


def skill(name, seeds):
    score, radii = CASES[name]
    sweep = np.array([[score(seed, radius) for seed in seeds] for radius in radii])
    best = sweep.mean(axis=1).argmin()
    errors = np.array([score(seed, "auto") for seed in seeds])
    print(
        f"{name:9} best {radii[best]}: {summary(sweep[best], 3)}; auto {summary(errors, 3)}; "
        f"ratio {summary(errors / sweep[best], 3)}; sweep {sweep.mean(axis=1).round(3)}",
        flush=True,
    )


def seconds(call, **settings):
    times = []
    for _ in range(3):
        start = time.process_time()
        result = call(progress=False, **settings)
        times.append(time.process_time() - start)
    return min(times), result


def soundings(cycles=8):
    """A run on a global atmosphere whose model costs nothing: it gives the first ensemble again."""
    noise, at = adaptive_speed.atmosphere(np.random.default_rng(0))
    scales = {"horizontal": 700, "pressure": "200 hPa"}
    fields = (0 * noise.isel(member=0)).da.perturb(20 + cycles, 1.0, length_scale=scales, seed=0)
    first = fields.head(member=20).assign_coords(time=0.0)
    truth = (
        fields.tail(member=cycles).rename(member="time").assign_coords(time=np.arange(cycles) + 1.0)
    )
    obs = truth.da.observe(at.drop_dims("time"), error=1.0, seed=1)
    return partial(first.da.enkf, obs, model=lambda ds, dt: ds.assign(first.drop_vars("time")))


def ring(cycles=1000):
    model = xda.Lorenz96()
    truth = model.simulate(cycles, seed=0)
    obs = truth.isel(time=slice(1, None)).da.observe(error=1.0, seed=2)
    return partial(truth.isel(time=0).da.perturb(20, 1.0, seed=1).da.enkf, obs, model=model)


def cost():
    """The time of each call over that of the same call with the settings that it chose."""
    prior, obs, _ = global_case()
    calls = {"globe": partial(prior.da.enkf, obs), "soundings": soundings(), "Lorenz-96": ring()}
    for name, call in calls.items():
        relaxation = 0.0 if name == "globe" else "auto"
        auto, result = seconds(call, radius="auto", relaxation=relaxation)
        radius = {"horizontal": float(result.localization_radius.median())}
        if "vertical_radius" in result.coords:
            radius["pressure"] = float(result.vertical_radius.median())
        fixed, _ = seconds(
            call, radius=radius, relaxation=relaxation and float(result.relaxation.mean())
        )
        print(f"{name}: {auto:.2f} s against {fixed:.2f} s with {radius}, {auto / fixed:.2f}")


if __name__ == "__main__":
    for name in sys.argv[1:] or [*CASES, "cost"]:
        cost() if name == "cost" else skill(name, scored_seeds(9)[6:])
