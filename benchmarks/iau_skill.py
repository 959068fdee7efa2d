"""What the incremental analysis update does to the shock of an analysis, and to its error.

On the sparse atmosphere, one spin-up is continued with and without ``iau=``. The shock is the
root-mean-square change of the members' surface pressure in an hour. With ``iau=`` that change
includes the share of the increment; without, it leaves the jump of the analysis out.

    python benchmarks/iau_skill.py [--seeds 0 1 2] [--iau 6h] [--spin-up 5] [--days 3]
"""

from __future__ import annotations

import argparse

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


def scores(start: xr.Dataset, obs: xr.Dataset, truth: xr.Dataset, iau: str | None) -> list[float]:
    """The tendency in the first hour and in all hours, and the errors of analysis and prior."""
    tendencies, last = [], start["ps"].isel(time=-1).variable

    def hour(ds: xr.Dataset, dt: np.timedelta64) -> xr.Dataset:
        nonlocal last
        later = MODEL(ds, dt)
        tendencies.append(rms(later["ps"] - (last if iau else ds["ps"])))
        last = later["ps"].variable
        return later

    model = xda.Model.from_function(hour, dt="1h")
    run = start.da.enkf(obs, model=model, iau=iau, keep=["summary", "prior"], **FILTER)
    # The first day is left out: the spin-up's last increment comes at once in either run.
    hourly, run = np.reshape(tendencies, (-1, EVERY))[2:], run.isel(time=slice(2, None))
    errors = [rms(run[name] - truth["t"]) for name in ("t", "t_prior")]
    return [hourly[:, 0].mean(), hourly.mean(), *errors]


def one_seed(seed: int, times: list[str], spin_up: int, days: int) -> None:
    first, obs, truth = twin(every=EVERY, days=spin_up + days, seed=seed)
    early, late = obs.head(time=2 * spin_up), obs.tail(time=2 * days)
    start = cached(
        f"iau/start-{seed}-{spin_up}",
        lambda: first.da.enkf(early, model=MODEL, **FILTER).tail(time=1),
    )
    own = truth.sel(time=late["time"])
    print(f"seed {seed}: the truth's tendency is {rms(MODEL(own, HOUR)['ps'] - own['ps']):.1f} Pa")
    for iau in [None, *times]:
        text = "first hour {:.1f} Pa, all hours {:.1f} Pa, analysis {:.3f} K, prior {:.3f} K"
        print(f"  iau={iau}:", text.format(*scores(start, late, truth, iau)), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--iau", nargs="+", default=["6h"])
    parser.add_argument("--spin-up", type=int, default=5, help="days")
    parser.add_argument("--days", type=int, default=3)
    args = parser.parse_args()
    for each in args.seeds:
        one_seed(each, args.iau, args.spin_up, args.days)
