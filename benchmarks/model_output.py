"""Real model files against other programs, and a profile into ROMS and a sonde into WRF.

The files are no part of the project. Set XDA_MODEL_OUTPUT to the folder that has them.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from _common import DATA, in_process, summary

import xda  # noqa: F401

FOLDER = Path(os.environ.get("XDA_MODEL_OUTPUT", DATA.parent / "model-output"))
UNITS = {"depth": "m", "altitude": "m", "pressure": "hPa"}
REACH = {"ccm_hybrid_pressure": 1000, "mpas": 1000, "cmip6_o3": 8000, "nemo_gyre": 300}


def first_state(file):
    if file == "nemo_gyre":
        t, u, mesh = (xr.load_dataset(FOLDER / f"{file}_{k}.nc") for k in ("T", "U", "mesh_mask"))
        mesh = mesh[["tmask", "umask", "gphiu", "glamu"]].squeeze().reset_coords(drop=True)
        return xr.merge([t, u, mesh], compat="override")
    ds = xr.load_dataset(FOLDER / f"{file}.nc", decode_times=not file.startswith("ccm"))
    return ds.isel(time=[0], Time=[0], ocean_time=[0], nCells=slice(10242), missing_dims="ignore")


def rows(name, standard_name, values, **coords):
    obs = xr.Dataset({name: ("obs", values, {"standard_name": standard_name})})
    for key, column in coords.items():
        attrs = {"units": UNITS[key]} if key in UNITS else {}
        obs.coords[key] = "obs", np.broadcast_to(column, len(values)), attrs
    return obs


def against_peers():
    print("file, variable: difference from the peer, and mean increment of a perfect observation")
    for case in in_process(Path(__file__).parent / "peers/model_levels.py", FOLDER, peer=True):
        state, obs = first_state(file := case.pop("file")), rows(**case)
        size = np.abs(case["values"]).max()
        difference = float(abs(state.da.departures(obs).departure).max(skipna=False)) / size
        prior = state.da.perturb(8, 1e-3 * size, seed=0)
        obs[case["name"]][:] = prior.da.departures(obs)["mean"].values
        radius = {"horizontal": REACH.get(file, 100)}
        radius |= {"depth": 50} if "depth" in case else {}
        radius |= {"pressure": "100 hPa"} if "pressure" in case else {}
        with warnings.catch_warnings(action="ignore"):  # the noise makes small amounts negative
            analysis = prior.da.enkf(obs, obs_error=1e-3 * size, radius=radius)
        after = float(abs(analysis.da.departures(obs).departure).max(skipna=False)) / size
        print(f"{file:30} {case['name']:30} {difference:7.0e} {after:7.0e}  (relative)")


def withheld(file, std, lengths, error, profile):
    """Every other level of a profile of a drawn truth is given, and the rest are scored."""
    scores, names = {name: [] for name in profile}, sorted(profile)
    radius = {key: f"{3 * size} {UNITS.get(key, 'km')}" for key, size in lengths.items()}
    scales = {key: f"{size} {UNITS.get(key, 'km')}" for key, size in lengths.items()}
    for seed in range(5):
        ensemble = first_state(file).da.perturb(31, std, length_scale=scales, seed=seed)
        prior, truth = ensemble.isel(member=slice(30)), ensemble.isel(member=30, drop=True)
        exact = truth.da.departures(profile)["mean"].values.reshape(len(names), -1)
        exact = profile.copy(data=dict(zip(names, exact, strict=True)))
        noise = np.random.default_rng(seed).normal(0, error, (len(names), profile.sizes["obs"]))
        given = exact.copy(data={n: exact[n].values + e for n, e in zip(names, noise, strict=True)})
        given, kept = given.isel(obs=slice(0, None, 2)), exact.isel(obs=slice(1, None, 2))
        analysis = prior.da.enkf(given, obs_error=error, radius=radius)
        for name in names:
            misses = (ds.da.departures(kept[[name]]).departure for ds in (prior, analysis))
            scores[name].append([float(np.sqrt((miss**2).mean())) for miss in misses])
    chunks = {dim: size // 2 + 1 for dim, size in prior.sizes.items()}
    lazy = prior.chunk(chunks).da.enkf(given, obs_error=error, radius=radius)[list(std)].compute()
    gap = max(float(abs(lazy[name] - analysis[name]).max()) for name in std)
    for name, pairs in scores.items():
        before, after = map(summary, np.transpose(pairs))
        print(f"{file:13} {name:22} RMSE {before} -> {after}; Dask differs by {gap:.0e}")


def main():
    against_peers()
    cell = first_state("roms_nordic").isel(eta_rho=15, xi_rho=12)
    at = {"lat": float(cell.lat_rho) + 0.01, "lon": float(cell.lon_rho)}
    name = "sea_water_temperature"
    profile = rows(name, name, np.arange(20.0), depth=np.linspace(5, 195, 20), **at)
    withheld(
        "roms_nordic", {"temp": 0.5, "zeta": 0.1}, {"horizontal": 20, "depth": 40}, 0.1, profile
    )
    at = {"lat": 23.4, "lon": -89.4, "pressure": np.linspace(960, 540, 15)}
    names = "air_temperature", "eastward_wind", "northward_wind"
    sonde = xr.merge([rows(name, name, np.arange(15.0), **at) for name in names], compat="override")
    std = {"T": 1.5, "U": 3.0, "V": 3.0, "P": 50.0}
    withheld("wrf_mercator", std, {"horizontal": 100, "pressure": 80}, 0.5, sonde)


if __name__ == "__main__":
    main()
