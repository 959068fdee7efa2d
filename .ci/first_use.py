"""Use a bare install: run a filter, write files for the command line, and ask for each extra."""

from importlib.resources import files

import numpy as np
import xarray as xr

import xda

assert "site-packages" in xda.__file__
assert (files("xda") / "py.typed").is_file()

lat, lon = np.arange(30.0, 40.0), np.arange(0.0, 12.0)
state = xr.Dataset({"t": (("lat", "lon"), np.zeros((10, 12)))}, {"lat": lat, "lon": lon})
prior = state.da.perturb(10, 1.0, length_scale=300, seed=0)
obs = (state + 1).da.observe({"lat": [33.0, 36.5], "lon": [2.5, 9.0]}, error=0.1, seed=1)
assert prior.da.enkf(obs, radius=800).t.mean() > 0.1
prior.to_netcdf("prior.nc")
obs.to_netcdf("obs.nc")

with open("table.parquet", "wb") as table, open("field.grib", "wb") as field:
    table.write(b"PAR1\0")
    field.write(b"GRIB\0\0\0\2")

for extra, use in {
    "parquet": lambda: xda.open_obs("table.parquet"),
    "grib": lambda: xda.open_obs("field.grib"),
    "plot": lambda: prior.da.plot.map(),
    "zarr": lambda: prior.da.enkf(obs, model=lambda ds, dt: ds, store="run.zarr"),
    "gpu": lambda: prior.da.to_device("gpu"),
    "tutorial": lambda: xda.tutorial.open_dataset("ostia"),
}.items():
    message = "no error"
    try:
        use()
    except ImportError as error:
        message = str(error)
    assert f"xarray-assimilate[{extra}]" in message, message
