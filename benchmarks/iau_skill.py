"""What the incremental analysis update does to the shock of an analysis, and to its error.

The sparse atmosphere is cycled with and without ``iau=``, and the days after a spin-up are scored.
The shock is the root-mean-square change of the members' surface pressure in an hour. With ``iau=``
that change includes the share of the increment; without, it leaves the jump of the analysis out.

    python benchmarks/iau_skill.py [--seeds 0 1 2] [--iau none 6h] [--spin-up 6] [--days 2]
"""

from __future__ import annotations

import argparse
import itertools
from functools import partial

import numpy as np
import xarray as xr
from _atmosphere import Atmosphere, twin
from _common import cached

import xda

EVERY = 12  # hours between analyses
HOUR = np.timedelta64(1, "h")
FILTER = {"radius": {"horizontal": 2500, "pressure": "500 hPa"}, "relaxation": 0.5}
MODEL = Atmosphere()


def rms(x: xr.DataArray) -> float:
    """The root mean square, by area."""
    return float((x**2).weighted(np.cos(np.deg2rad(x["lat"]))).mean() ** 0.5)


def scores(seed: int, iau: str | None, spin_up: int, days: int) -> dict[str, float]:
    """The hourly tendencies in Pa, and the errors of temperature in K."""
    first, obs, truth = twin(every=EVERY, days=spin_up + days, seed=seed)
    # The waves of early shocks last for days, so a run with iau= has it from its start.
    if iau is None:  # long steps are quicker
        early = obs.head(time=2 * (spin_up - 1))
        spun_up = partial(first.da.enkf, early, model=MODEL, **FILTER)
        first = cached(f"iau/start-{seed}-{spin_up - 1}", lambda: spun_up().tail(time=1))
        obs = obs.drop_sel(time=early["time"])
    tendencies, last = [], first["ps"].squeeze(drop=True).variable

    def hour(ds: xr.Dataset, dt: np.timedelta64) -> xr.Dataset:
        nonlocal last
        later = MODEL(ds, dt)
        tendencies.append(rms(later["ps"] - (last if iau else ds["ps"])))
        last = later["ps"].variable
        return later

    model = xda.Model.from_function(hour, dt="1h")
    run = first.da.enkf(obs, model=model, iau=iau, keep=["summary", "prior"], **FILTER)
    hourly, run = np.reshape(tendencies, (-1, EVERY))[-2 * days :], run.tail(time=2 * days)
    own = truth.sel(time=obs["time"]).tail(time=2 * (days + 1))  # times that either run has
    return {
        "truth's hour": rms(MODEL(own, HOUR)["ps"] - own["ps"]),
        "first hour": hourly[:, 0].mean(),
        "all hours": hourly.mean(),
        "analysis": rms(run["t"] - truth["t"]),
        "prior": rms(run["t_prior"] - truth["t"]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--iau", nargs="+", default=["none", "6h"])
    parser.add_argument("--spin-up", type=int, default=6, help="days")
    parser.add_argument("--days", type=int, default=2, help="that are scored")
    args = parser.parse_args()
    for seed, iau in itertools.product(args.seeds, args.iau):
        found = scores(seed, None if iau == "none" else iau, args.spin_up, args.days)
        print(f"seed {seed}, iau {iau}:", *(f"{k} {v:.4g}," for k, v in found.items()), flush=True)
