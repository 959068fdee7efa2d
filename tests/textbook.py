"""Reference formulas, written the slow and obvious way, and small problems to apply them to."""

from contextlib import contextmanager

import numpy as np
import xarray as xr
from scipy.linalg import sqrtm


def gaspari_cohn(distance, radius):
    z = 2 * np.abs(distance) / radius
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    with np.errstate(divide="ignore"):
        outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0.0))


def haversine(lat, lon, lats, lons):
    lat, lon, lats, lons = map(np.radians, (lat, lon, lats, lons))
    h = np.sin((lats - lat) / 2) ** 2 + np.cos(lat) * np.cos(lats) * np.sin((lons - lon) / 2) ** 2
    return 2 * 6371.0 * np.arcsin(np.sqrt(np.minimum(h, 1)))


def letkf(x, predicted, value, error, tapers, inflation=1.0):
    """Hunt et al. (2007) for `x (members, cells)`, with `tapers (cells, observations)`."""
    k = len(x)
    xb, yb = inflation * (x - x.mean(0)), inflation * (predicted - predicted.mean(0))
    result = np.empty_like(x)
    for cell, taper in enumerate(tapers):
        c = yb * taper / error**2
        pa = np.linalg.inv((k - 1) * np.eye(k) + c @ yb.T)
        w = sqrtm((k - 1) * pa).real + (pa @ c @ (value - predicted.mean(0)))[:, None]
        result[:, cell] = x[:, cell].mean() + xb[:, cell] @ w
    return result


def letkf_weights(predicted, observed, error, taper):
    """Steps 4 to 7 of Hunt et al. (2007)."""
    k, y = len(predicted), predicted - predicted.mean(0)
    c = y * taper / error**2
    values, vectors = np.linalg.eigh((k - 1) * np.eye(k) + c @ y.T)
    mean = vectors / values @ vectors.T @ c @ (observed - predicted.mean(0))
    root = vectors * np.sqrt((k - 1) / values) @ vectors.T
    return 1 / k + (root + mean) @ (np.eye(k) - 1 / k)


def kalman(mean, covariance, h, value, error):
    """The analysis mean and covariance, and the gain."""
    r = np.diag(np.broadcast_to(error, len(h)) ** 2)
    gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + r)
    return mean + gain @ (value - h @ mean), covariance - gain @ h @ covariance, gain


def hybrid_update(x, y, static_x, static_y, weight, value, error, tapers, method="etkf"):
    """The analysis of `x (members, cells)`, whose predictions are `y (members, observations)`.

    Each cell has its own gain, from a covariance of which a static ensemble gives the share
    `weight` (Hamill and Snyder 2000). The anomalies get the reduced gain of Whitaker and Hamill
    (2002, equation 10), which is the symmetric transform, or half the gain (Sakov and Oke 2008).
    """
    yx = (1 - weight) * covariance(y, x) + weight * covariance(static_y, static_x)
    yy = (1 - weight) * covariance(y, y) + weight * covariance(static_y, static_y)
    scale = np.sqrt(tapers) / error  # (cells, observations): each cell's errors become 1
    s, vectors = np.linalg.eigh(scale[:, :, None] * yy * scale[:, None, :] + np.eye(len(value)))

    def gain(divisor):
        return np.einsum("ic,ci,cie,ce,cje,cj->jc", yx, scale, vectors, 1 / divisor, vectors, scale)

    reduced = gain(2 * s if method == "denkf" else s + np.sqrt(s))
    return x + (value - y.mean(0)) @ gain(s) - (y - y.mean(0)) @ reduced


def covariance(a, b):
    """Between the columns of `a` and those of `b`."""
    return (a - a.mean(0)).T @ (b - b.mean(0)) / (len(a) - 1)


def globe(seed=0, members=12, shape=(9, 16), count=60, land=False):
    """A prior `t(member, lat, lon)`, observations on its cells, and the index of those cells."""
    rng = np.random.default_rng(seed)
    lat, lon = np.linspace(-80, 80, shape[0]), np.arange(shape[1]) * 360 / shape[1]
    values = 280 + rng.normal(size=(members, *shape)) + rng.normal(size=(members, 1, 1))
    if land:
        values[:, 3:6, 4:8] = np.nan
    prior = xr.Dataset({"t": (("member", "lat", "lon"), values)}, {"lat": lat, "lon": lon})
    i, j = rng.integers(shape[0], size=count), rng.integers(shape[1], size=count)
    obs = xr.Dataset(
        {
            "t": ("obs", 280 + rng.normal(size=count)),
            "t_error": ("obs", rng.uniform(0.3, 1.0, count)),
        },
        {"lat": ("obs", lat[i]), "lon": ("obs", lon[j])},
    )
    return prior, obs, (i, j)


def scattered(obs, seed=0):
    """The observations of `globe` moved off the cells."""
    rng = np.random.default_rng(seed)
    return obs.assign_coords(
        lat=obs.lat + rng.uniform(-9, 9, obs.lat.size),
        lon=obs.lon + rng.uniform(-9, 9, obs.lat.size),
    )


def twin(model, steps=30, members=10, every=1, error=1.0, seed=0):
    """A truth, observations of it, and a first ensemble."""
    truth = model.simulate(steps=steps, seed=seed)
    obs = truth.isel(time=slice(every, None, every)).da.observe(error=error, seed=seed + 100)
    return truth, obs, truth.isel(time=0).da.perturb(members=members, std=1.0, seed=seed + 200)


def rmse(run, truth, skip=0):
    """The mean over time of the error of the ensemble mean."""
    mean = run.mean("member") if "member" in run.dims else run
    squares = ((mean[list(truth)] - truth) ** 2).to_dataarray()
    return float(np.sqrt(squares.mean(set(squares.dims) - {"time"}))[skip:].mean())


@contextmanager
def two_workers():
    """A client of two new worker processes."""
    import dask
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),  # costly, and never read
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client
