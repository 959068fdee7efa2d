"""Skill of ``fit_linear``: Lorenz-63 with x hidden, Nino 3.4 hindcasts, and Kaplan SST."""

import warnings

import numpy as np
import xarray as xr
from _common import DATA, summary

import xda

SEEDS = range(10)


def lorenz_scores(model, test, lead=50):
    """RMSE of y and z at ``lead``, and the coverage of their 50% intervals."""
    starts = test.time.values[200:-lead:10]
    forecast = test.da.hindcast(model, lead, starts=starts, progress=False).sel(lead=lead)
    error = (forecast - test.sel(time=forecast.valid_time, method="nearest")).to_dataarray()
    # With no gaps in the history, the interval is as wide from one start as from another.
    bounds = model.interval(test, lead, probability=0.5).isel(time=-1, drop=True).to_dataarray()
    inside = abs(error) < bounds.diff("bound").squeeze(drop=True) / 2
    return np.r_[np.sqrt((error**2).mean("init")), inside.mean("init")]


def lorenz():
    """Tandeo et al. (2023): 10,000 steps of 0.001 to fit, and the next 10,000 to score."""
    fits = {
        "0 latent": {"latent": 0},
        "1 latent": {"latent": 1},
        "2 latent": {"latent": 2},
        "auto": {},
        "2 latent, em": {"latent": 2, "method": "em"},
        "auto, em": {"method": "em"},
    }
    scores, counts = {name: [] for name in fits}, {name: [] for name in fits}
    for seed in SEEDS:
        seen = xda.Lorenz63(dt=0.001).simulate(steps=19_999, seed=seed)[["y", "z"]]
        train, test = seen.isel(time=slice(10_000)), seen.isel(time=slice(10_000, None))
        for name, options in fits.items():
            model = train.da.fit_linear(obs_error=0.01, seed=seed, progress=False, **options)
            scores[name].append(lorenz_scores(model, test))
            counts[name].append(model.latent)
    print("Lorenz-63 at lead 0.05: RMSE y | z | 50% coverage y | z | error over 0 latent | latent")
    naive = np.hypot(*np.array(scores["0 latent"]).T[:2])
    for name, rows in scores.items():
        columns = np.array(rows).T
        ratio = np.hypot(*columns[:2]) / naive
        cells = [*map(summary, columns), f"{summary(ratio)} (worst {ratio.max():.2f})"]
        print(f"  {name:13}", " | ".join(cells), "|", counts[name])


def nino(leads=(3, 6, 9)):
    """Fit to 1979-2004, and start from every later month."""
    indices = xr.load_dataset(DATA / "XRO_indices_oras5.nc")
    truth, first = indices.Nino34.values, indices.indexes["time"].get_loc("2005-01-01")

    def correlations(forecast):
        return [np.corrcoef(forecast[:-n, n], truth[first + n :])[0, 1] for n in leads]

    print(f"Nino 3.4, correlation at {leads} months | latent")
    persistence = correlations(np.tile(truth[first:, None], max(leads) + 1))
    print(f"  {'persistence':26}", " | ".join(f"{value:.2f}" for value in persistence))
    for label, ds in {"all ten indices": indices, "Nino 3.4 alone": indices[["Nino34"]]}.items():
        for latent in 0, 2, "auto":
            rows, counts = [], []
            for seed in SEEDS:
                train = ds.isel(time=slice(first))
                model = train.da.fit_linear(latent=latent, seed=seed, progress=False)
                hindcast = ds.da.hindcast(model, max(leads), starts=slice("2005", None))
                rows.append(correlations(hindcast.Nino34.values))
                counts.append(model.latent)
            cells = [summary(column, 3) for column in np.array(rows).T]
            print(f"  {f'{label}, {latent}':26}", " | ".join(cells), "|", counts)


def kaplan(members=500):
    """Fit to 1900-1979, and analyse 1980-2013 from 8 random points with error 0.5 K."""
    sst = xr.load_dataset(DATA / "kaplan_pacific_ssta.nc")
    train, truth = sst.sel(time=slice("1900", "1979")), sst.sel(time=slice("1980", "2013"))
    model = train.da.fit_linear(eofs=20, seed=0, progress=False)
    sea = train.sst[0].stack(point=["lat", "lon"]).dropna("point")
    history = train.drop_vars("time").rename_dims(time="member")

    def rmse(estimate):
        return float(np.sqrt(((estimate - truth.sst) ** 2).mean()))

    static, cycled = [], []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        points = sea[rng.choice(sea.size, 8, replace=False)]
        at = xr.Dataset(coords={name: ("obs", points[name].values) for name in ("lat", "lon")})
        obs = truth.da.observe(at, error=0.5, seed=rng)
        first = history.isel(member=rng.choice(history.sizes["member"], members, replace=False))
        run = first.da.enkf(obs, model=model, keep="summary", seed=rng, progress=False)
        cycled.append(rmse(run.sst))
        static.append(rmse(optimal_interpolation(train.sst, obs)))
    print(f"Kaplan SST, RMSE in K with {model.latent} latent variables and {members} members")
    print(f"  climatology {rmse(train.sst.mean('time')):.3f}")
    print(f"  static covariance {summary(static, 3)}\n  cycling {summary(cycled, 3)}")


def optimal_interpolation(history, obs):
    """The analysis of each time by itself, with the mean and covariance of ``history``."""
    mean, at = history.mean("time"), {"lat": obs.lat, "lon": obs.lon}
    seen = (history - mean).sel(at).transpose("time", "obs").values
    total = seen.T @ seen + len(seen) * 0.5**2 * np.eye(seen.shape[1])
    innovation = (obs.sst - mean.sel(at)).transpose("obs", "time").values
    weights = seen @ np.linalg.solve(total, innovation)
    increments = np.tensordot(weights.T, (history - mean).values, axes=1)
    return mean + xr.DataArray(increments, {"time": obs.time, **mean.coords}, history.dims)


if __name__ == "__main__":
    # Ten time units of Lorenz-63 can leave a mode that grows by 0.02% a step.
    warnings.filterwarnings("ignore", "The model is unstable")
    lorenz()
    nino()
    kaplan()
