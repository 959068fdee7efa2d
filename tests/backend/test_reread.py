"""A large lazy prior is computed twice only if that gives the same values."""

import os
import random
from functools import partial, wraps

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from textbook import globe

import xda
from xda.backend import _reread

PRIOR, OBS, _ = globe()


@pytest.fixture(autouse=True)
def _every_prior_is_large(monkeypatch):
    monkeypatch.setattr(_reread, "_HELD", 0)


def is_reread(field):
    return _reread.after(field.data, dask.delayed(int)(), 1) is not field.data


def noisy(x):
    return x + np.random.default_rng().normal(size=x.shape)


class Simulator:
    shape, dtype, ndim = PRIOR.t.shape, PRIOR.t.dtype, 3

    def __getitem__(self, key):
        return noisy(PRIOR.t.values[key])


def drawn(draw):
    return lambda t: t + dask.array.from_delayed(dask.delayed(draw)(size=t.shape), t.shape, float)


UNREPEATABLE = {
    "map_blocks": lambda t: t.copy(data=t.data.map_blocks(noisy)),
    "xarray's map_blocks": lambda t: t.map_blocks(noisy, template=t),
    "apply_ufunc": lambda t: xr.apply_ufunc(noisy, t, dask="parallelized"),
    "vectorized": lambda t: xr.apply_ufunc(
        partial(random.gauss, sigma=1), t, dask="parallelized", vectorize=True
    ),
    "named as NumPy's": lambda t: t.copy(data=t.data.map_blocks(wraps(np.abs)(lambda x: noisy(x)))),
    "an array of the user's": lambda t: t.copy(data=dask.array.from_array(Simulator(), name=False)),
    "NumPy's global generator": drawn(np.random.normal),
    "a seeded generator, which moves on": drawn(np.random.default_rng(0).normal),
}


@pytest.mark.parametrize("kind", UNREPEATABLE)
def test_a_prior_with_noise_of_its_own_is_one_ensemble(kind):
    prior = PRIOR.assign(t=2 * UNREPEATABLE[kind](PRIOR.t.chunk(lat=5)) - 280)
    assert not is_reread(prior.t)
    obs = xr.Dataset({"t": ("obs", [285.0])}, {"lat": ("obs", [0.0]), "lon": ("obs", [0.0])})
    at = prior.da.enkf(obs, obs_error=1e-3).t.sel(lat=0, lon=0).values
    np.testing.assert_allclose(at, 285, atol=0.01)


@pytest.mark.parametrize("source", ["netcdf", "packed members", "zarr"])
def test_files_and_arithmetic_on_them_are_read_again(source, tmp_path):
    if source == "zarr":
        PRIOR.to_zarr(tmp_path / "prior", zarr_format=2)
        t = xr.open_zarr(tmp_path / "prior").t
    elif source == "netcdf":
        PRIOR.to_netcdf(tmp_path / "prior.nc")
        t = xr.open_dataset(tmp_path / "prior.nc", chunks={"lat": 4}).t
    else:
        packing = {"t": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}}
        files = [tmp_path / f"{i}.nc" for i in range(3)]
        for i, file in enumerate(files):
            PRIOR.isel(member=i).to_netcdf(file, encoding=packing)
        assert is_reread(xda.open_ensemble(files, chunks={"lat": 4}).t)
        t = xr.open_mfdataset(files, combine="nested", concat_dim="member").t
    derived = [
        t,
        t.chunk(member=-1, lat=2).astype("f4").transpose("lat", ...),
        np.log(t.where(t.lat > 0) - 200).fillna(0).clip(0, 9),
        (t - t.mean("member")).isel(lon=[3, 1, 2]).roll(lat=1).sortby("lon"),
        t.coarsen(lon=2).mean().pad(lat=1).cumsum("lon"),
        t + dask.array.random.default_rng(0).normal(size=t.shape),
        t + dask.array.random.normal(size=t.shape),
        t.isel(member=0).to_dataset().da.perturb(3, 1.0, length_scale=2000, seed=0).t,
        t.to_dataset().da.enkf(OBS, radius=4000, method="stochastic", rotate=True).t,
    ]
    assert [i for i, field in enumerate(derived) if not is_reread(field)] == []
    xr.testing.assert_identical(derived[-1].compute(), derived[-1].compute())


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_a_peer_to_peer_rechunk_is_not_copied(cluster):
    prior = PRIOR.assign(s=PRIOR.t * 2)
    with dask.config.set({"scheduler": cluster, "array.rechunk.method": "p2p"}):
        lazy = prior.chunk(member=1).chunk(member=-1, lat=3)
        assert not is_reread(lazy.s)
        found = cluster.compute(lazy.da.enkf(OBS, radius=4000).s.data).result(timeout=120)
    np.testing.assert_allclose(found, prior.da.enkf(OBS, radius=4000).s, atol=1e-7)


def test_a_prior_that_is_held_and_may_not_fit_is_announced(monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda _: 100, raising=False)
    prior = PRIOR.assign(t=UNREPEATABLE["map_blocks"](PRIOR.t.chunk()))
    with pytest.warns(xda.XdaWarning, match="test_reread' computes of it stays in memory"):
        prior.da.enkf(OBS)
