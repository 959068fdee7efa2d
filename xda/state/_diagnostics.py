"""The coordinates in which an analysis reports on itself."""

from __future__ import annotations

import xarray as xr

#: Name and ``long_name`` of each. An innovation is an observation minus the prior mean.
DIAGNOSTICS = {
    "obs_used": "observations used",
    "obs_rejected": "observations left out",
    "innovation_mean": "mean innovation",
    "innovation_rms": "root-mean-square innovation",
    "chi_squared": "mean squared innovation over its expected variance",
    "spread_ratio": "prior spread over observation error",
    "error_ratio": "diagnosed over stated observation error variance",
    "log_likelihood": "log-likelihood of the innovations, each taken alone",
    "inflation": "factor on the prior anomalies",
}


def without_diagnostics(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` without the report of the analysis that made it."""
    if "obs_used" not in ds.coords:
        return ds
    return ds.drop_vars([name for name in DIAGNOSTICS if name in ds.coords])
