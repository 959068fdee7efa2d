"""Skill of analyses of real observations, scored on observations that the filter never saw."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import xarray as xr
from _common import DATA, summary

import xda


def rmse(errors: np.ndarray | xr.DataArray) -> float:
    return float(np.sqrt(np.mean(np.asarray(errors) ** 2)))


def surface_stations(path: Path, variable: str = "T") -> xr.Dataset:
    """One value of a temperature, named ``T``, for each place in the contiguous United States."""
    obs = xda.open_obs(path)[[variable]].rename({variable: "T"}).dropna("obs")
    obs = obs.isel(obs=(obs.lat >= 24) & (obs.lat <= 50) & (obs.lon >= -125) & (obs.lon <= -66))
    return obs.isel(obs=np.unique([obs.lat, obs.lon], axis=1, return_index=True)[1])


def surface_case(obs: xr.Dataset, seed: int) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """A prior that is linear in latitude, the stations to use, and a withheld fifth."""
    order = np.random.default_rng(seed).permutation(obs.sizes["obs"])
    withheld, used = (obs.isel(obs=rows) for rows in np.split(order, [order.size // 5]))
    grid = xr.Dataset(coords={"lat": np.arange(23, 51.1, 0.5), "lon": np.arange(-126, -64.9, 0.5)})
    slope, intercept = np.polyfit(used.lat, used["T"], 1)
    guess = (273.15 + intercept + slope * grid.lat + 0 * grid.lon).assign_attrs(units="K")
    prior = guess.to_dataset(name="T").da.perturb(60, 6.0, length_scale=300, seed=seed)
    return prior, used, withheld


def surface_split(obs: xr.Dataset, seed: int) -> dict[str, float]:
    """RMSE in K on the withheld stations."""
    prior, used, withheld = surface_case(obs, seed)
    analysis = prior.da.enkf(used, obs_error=1.5, radius=600)

    lat, lon = np.radians(withheld.lat.values)[:, None], np.radians(withheld.lon.values)[:, None]
    other_lat, other_lon = np.radians(used.lat.values), np.radians(used.lon.values)
    closeness = np.sin(lat) * np.sin(other_lat) + np.cos(lat) * np.cos(other_lat) * np.cos(
        lon - other_lon
    )
    return {
        "prior": rmse(prior.da.departures(withheld).departure),
        "nearest station": rmse(withheld["T"].values - used["T"].values[closeness.argmax(1)]),
        "analysis": rmse(analysis.da.departures(withheld).departure),
    }


def argo_case(path: Path, seed: int) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """A prior above 1,500 m, the profiles to use, and a withheld fifth.

    The prior is the mean of the other profiles at each depth, with their spread.
    """
    obs = xda.open_obs(path, rename={"TEMP": "thetao"})[["thetao"]].dropna("obs")
    cycles = np.random.default_rng(seed).permutation(np.unique(obs.CYCLE_NUMBER))
    held = obs.CYCLE_NUMBER.isin(cycles[: cycles.size // 5]).values
    withheld, used = obs.isel(obs=held), obs.isel(obs=~held)

    depth = np.array([0, 25, 50, 75, 100, 150, 200, 300, 400, 500, 700, 900, 1200, 1500.0])
    level = np.abs(used.PRES.values[:, None] - depth).argmin(1)
    layers = used.thetao.groupby(xr.DataArray(depth[level], dims="obs", name="depth"))
    grid = xr.Dataset(coords={"lat": np.arange(-44, -33.9), "lon": np.arange(192, 208.1)})
    guess = (273.15 + layers.mean() + 0 * grid.lat + 0 * grid.lon).assign_attrs(units="K")
    guess["depth"].attrs = {"units": "m", "positive": "down"}
    scales = {"horizontal": 200, "depth": 200}
    spread = layers.std().drop_attrs().to_dataset(name="thetao")
    prior = guess.to_dataset(name="thetao").da.perturb(40, spread, length_scale=scales, seed=seed)
    return prior, used, withheld


def argo_split(path: Path, seed: int) -> dict[str, float]:
    """RMSE in K on the withheld profiles."""
    prior, used, withheld = argo_case(path, seed)
    analysis = prior.da.enkf(used, obs_error=1.0, radius={"horizontal": 500, "depth": 400})
    scored = {"prior": prior.da.departures(withheld), "analysis": analysis.da.departures(withheld)}
    return {name: rmse(rows.departure[rows.used]) for name, rows in scored.items()}


def report(title: str, splits: list[dict[str, float]]) -> None:
    print(title)
    for name in splits[0]:
        scores = [split[name] for split in splits]
        print(f"  {name:16}{summary(scores)} K   ({', '.join(f'{s:.2f}' for s in scores)})")


def main() -> None:
    stations = surface_stations(DATA / "sao_95031812.cdf")
    title = f"Surface temperature, {stations.sizes['obs']} stations"
    report(title, [surface_split(stations, seed) for seed in range(5)])
    report("Argo temperature", [argo_split(DATA / "argo_5900446_prof.nc", s) for s in range(5)])


if __name__ == "__main__":
    main()
