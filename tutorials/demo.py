"""Analyse real satellite sea surface temperature, and map the result.

Forty-two past months of the Met Office's OSTIA analysis serve as the ensemble. Seventy noisy
readings of a later month, January 2010 with its El Nino, are all that the filter gets to see.
"""

import sys
from pathlib import Path

import numpy as np

import xda

folder = Path(sys.argv[1] if sys.argv[1:] else "output")
folder.mkdir(parents=True, exist_ok=True)

sst = xda.tutorial.open_dataset("ostia")
prior = sst.isel(time=slice(42)).rename(time="member")
truth = sst.sel(time="2010-01").squeeze("time")

sea = truth.surface_temperature.stack(obs=["latitude", "longitude"]).dropna("obs")
buoys = sea[np.random.default_rng(0).choice(sea.size, 70, replace=False)]
places = {"latitude": buoys.latitude.values, "longitude": buoys.longitude.values}
obs = truth.da.observe(places, error=0.2, seed=1)

analysis = prior.da.enkf(obs, radius=4000)

for label, ensemble in [("before", prior), ("after", analysis)]:
    error = ensemble.surface_temperature.mean("member") - truth.surface_temperature
    print(f"RMSE {label:6} {float(np.sqrt((error**2).mean())):.2f} K")

analysis.to_netcdf(folder / "analysis.nc")
analysis.da.plot.increment(prior, obs=obs).savefig(folder / "analysis.png", dpi=110)
print(f"Wrote {folder / 'analysis.nc'} and {folder / 'analysis.png'}")
