"""Analyses of real satellite and reanalysis fields, with their files' quirks."""

import iris_sample_data
import numpy as np
import xarray as xr

import xda  # noqa: F401


def error_after(prior, truth, name, count, error, radius, seed):
    rng = np.random.default_rng(seed)
    cells = truth[name].stack(obs=["latitude", "longitude"]).dropna("obs")
    cells = cells[rng.choice(cells.size, count, replace=False)]
    at = {"lat": cells.latitude.values, "lon": cells.longitude.values}
    analysis = prior.da.enkf(truth[[name]].da.observe(at, error=error, seed=rng), radius=radius)
    assert analysis.obs_used == count
    mean = analysis[name].mean(set(analysis[name].dims) - {"latitude", "longitude"})
    return float(np.sqrt(((mean - truth[name]) ** 2).mean())), analysis


def test_ostia(tmp_path):
    sst, name = xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc"), "surface_temperature"
    prior = sst.isel(time=slice(42)).rename(time="member")
    results = [error_after(prior, sst.isel(time=t), name, 70, 0.2, 4000, t) for t in range(42, 54)]
    assert np.mean([error for error, _ in results]) < 1.1 * 0.33
    results[0][1].to_netcdf(tmp_path / "analysis.nc")
    analysis = xr.load_dataset(tmp_path / "analysis.nc")
    assert (analysis[name].isnull() == prior[name].isnull()).all()
    assert (analysis[name].attrs, analysis.attrs) == (prior[name].attrs, prior.attrs)
    for other in set(prior.variables) - {name}:
        assert analysis.variables[other].equals(prior.variables[other])


def test_era5(real_file, tmp_path):
    ds = xr.open_dataset(real_file("era5_eda_members.nc")).isel(time=0).sel(isobaricInhPa=850)
    error, analysis = error_after(
        ds.isel(number=slice(9)), ds.isel(number=9), "t", 2000, 0.1, 500, 0
    )
    assert error < 1.1 * 0.348
    analysis.to_netcdf(tmp_path / "analysis.nc")
    assert xr.load_dataset(tmp_path / "analysis.nc").z.dtype == np.float32
