"""Stations in mountains, beside gridpp and titanlib: ``mountain_stations.py PART [SEEDS]``.

``colorado`` and ``norway`` score ``oi`` on withheld fifths of the stations, and ``errors`` plants
gross errors for ``buddy_check=``. The rules were set on Colorado with the seeds 0 to 2. Norway
needs the folder test/ of github.com/metno/TITAN at commit 832e094, as titan/ in XDA_CACHE.
"""

import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from _common import CACHE, DATA, in_process, scored_seeds, summary

import xda  # noqa: F401

PEER = Path(__file__).parent / "peers/met_stations.py"
AIR = {"standard_name": "air_temperature", "units": "degC"}


def colorado(name, month):
    """A background that is a constant less 6.5 K/km times the terrain, and the stations."""
    ds = xr.load_dataset(DATA.parent / "records/colorado_stations.nc").isel(
        time=month - 1, drop=True
    )
    obs = ds[name].dropna("station").rename(station_lat="lat", station_lon="lon", station="obs")
    guess = float((obs + 0.0065 * obs.elevation).mean()) - 0.0065 * ds.orog
    return xr.Dataset({"t": guess.assign_attrs(AIR), "orog": ds.orog}), obs.to_dataset(name="t")


def norway(private):
    """The control forecast of MEPS for 07 UTC on 26 March 2018, and the stations in its grid.

    They are the official ones, or 500 of the ``private`` ones, drawn evenly over altitude.
    """
    folder, first = CACHE / "titan", "meps_2_5km_20180326T00Z"
    t = xr.load_dataset(folder / f"{first}_air_temperature_2m.nc").air_temperature_2m
    t = t.isel(time=7, ensemble_member=0, height1=0, drop=True) - 273.15
    ground = xr.load_dataset(folder / f"{first}_surface_geopotential.nc").surface_geopotential
    ground = (t.dims, ground.squeeze().values / 9.80665, {"standard_name": "surface_altitude"})
    state = xr.Dataset({"t": t.drop_attrs(deep=False).assign_attrs(AIR), "orog": ground})
    state = state.rename(latitude="lat", longitude="lon")
    paths = sorted(folder.glob("privateObs_*07Z.txt" if private else "[ks][dm]*2018032607.txt"))
    table = pd.concat(pd.read_csv(path, sep=";", na_values=[-999]) for path in paths)
    table = table.rename(columns={"z": "elevation", "elev": "elevation", "TA": "t"})
    table = table[["lat", "lon", "elevation", "t"]].dropna().drop_duplicates(["lat", "lon"])
    obs = table.reset_index(drop=True).rename_axis("obs").to_xarray().drop_vars("obs")
    obs = obs.set_coords(["lat", "lon", "elevation"]).assign(t=lambda ds: ds.t.assign_attrs(AIR))
    obs = obs.isel(obs=state.da.departures(obs, lapse_rate=None).used.values)
    if private:
        band = (obs.elevation.values // 100).clip(0).astype(int)
        chance = 1 / np.bincount(band)[band]
        rows = np.random.default_rng(0).choice(band.size, 500, False, chance / chance.sum())
        obs = obs.isel(obs=rows)
    # All are scored on the same stations, so without those whose altitude is far from the ground.
    return state, obs.isel(obs=state.da.departures(obs).used.values)


def columns(obs):
    return np.array([obs[name].values for name in ("lat", "lon", "elevation", "t")], dtype=float)


def peer(cases):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "cases.pickle").write_bytes(pickle.dumps(cases))
        return [np.array(each) for each in in_process(PEER, path, peer=True)]


def rms(parts):
    return float(np.sqrt(np.mean(np.concatenate(parts) ** 2)))


def skill(label, state, obs, seeds, **variants):
    """The RMSE over five folds for each seed. Those of the ``variants`` are for the first only."""
    grid = [v.values.astype(float) for v in xr.broadcast(state.t, state.lat, state.lon, state.orog)]
    scores, rates = {}, []
    for seed in seeds:
        fold = np.random.default_rng(seed).permutation(obs.sizes["obs"]) % 5
        splits = [(obs.isel(obs=fold != i), obs.isel(obs=fold == i)) for i in range(5)]
        for name, options in {"xda": {}, **(variants if seed == seeds[0] else {})}.items():
            analyses = [state.da.oi(used, **options) for used, _ in splits]
            rate = {key: options[key] for key in options.keys() & {"lapse_rate"}}
            pairs = zip(analyses, splits, strict=True)
            rows = [a.da.departures(withheld, **rate).departure for a, (_, withheld) in pairs]
            scores.setdefault(name, []).append(rms(rows))
            rates += [1000 * float(a.t_lapse_rate) for a in analyses if not options]
        theirs = peer([(*grid[1:], grid[0], *map(columns, split)) for split in splits])
        misses = [
            withheld.t.values - own for own, (_, withheld) in zip(theirs, splits, strict=True)
        ]
        scores.setdefault("gridpp", []).append(rms(misses))
    first = rms([state.da.departures(obs, lapse_rate=None).departure])
    print(
        f"{label}: {obs.sizes['obs']} stations, background {first:.2f} K, {summary(rates, 1)} K/km"
    )
    for name, values in scores.items():
        print(f"  {name:18}{summary(values)} K  {np.round(values, 3)}", flush=True)


def gross_errors(state, obs, seeds):
    """The shares of the spoilt and of the good stations that each check rejects."""
    count, shares = obs.sizes["obs"], {}
    for rng in map(np.random.default_rng, seeds):
        bad = rng.permutation(count) < round(0.05 * count)
        spoilt = obs.copy(deep=True)
        spoilt.t.values += bad * rng.uniform(3, 10, count) * rng.choice([-1, 1], count)
        found = {"xda, 3": ~state.da.departures(spoilt, buddy_check=3).used.values}
        theirs = peer([(columns(spoilt), float(threshold)) for threshold in (4, 9)])
        for name, flags in (found | dict(zip(["sct, 4", "sct, 9"], theirs, strict=True))).items():
            shares.setdefault(name, []).append([100 * flags[own].mean() for own in (bad, ~bad)])
    for name, values in shares.items():
        hits, alarms = np.transpose(values)
        print(f"{name}: {summary(hits, 1)}% found, {summary(alarms, 1)}% false alarms")


if __name__ == "__main__":
    part = sys.argv[1]
    seeds = scored_seeds(int(sys.argv[2]) if sys.argv[2:] else 10 if part == "errors" else 3)
    flat = {"without heights": {"lapse_rate": None}}
    if part == "colorado":
        skill("July maxima", *colorado("tmax", 7), seeds)
        skill("January minima", *colorado("tmin", 1), seeds)
    elif part == "norway":
        skill("Official", *norway(private=False), seeds, **flat)
        skill("Private", *norway(private=True), seeds[:1], **flat)
    else:
        gross_errors(*colorado("tmax", 7), seeds)
