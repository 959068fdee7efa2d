"""The coordinates in which an analysis reports on itself."""

from __future__ import annotations

from collections.abc import Hashable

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
    "spurious_loss": "share of its variance that an unrelated value loses by chance",
    "log_likelihood": "log-likelihood of the innovations, each taken alone",
    "inflation": "factor on the prior anomalies",
    "members_replaced": "members that failed in the forecast, and were replaced",
    "time_offset": "distance in time to the observations, in times between analyses",
}
#: The same for the settings that a filter chooses, which are given only if they are "auto".
CHOSEN = {
    "localization_radius": "distance at which the taper ends",
    "vertical_radius": "vertical distance at which the taper ends",
    "relaxation": "share of the lost spread that is given back",
}
#: Those that are also given as ``<variable>_<name>``, if several variables are observed.
BY_VARIABLE = ("obs_used", "chi_squared", "spread_ratio")
#: The dimension of the table that ``keep="departures"`` adds.
ROWS = "departures_row"
#: The attribute of a variable that ``keep="prior"`` adds, which names the analysed one.
PRIOR_OF = "xda_prior_of"
#: The attribute in which a result holds its model's memory. See ``models/_carried.py``.
MEMORY = "xda_memory"
#: After the name of an observed temperature: the rate that carried it to the stations' altitudes.
LAPSE_RATE = "_lapse_rate"


def described(name: Hashable) -> str | None:
    """The ``long_name`` of a diagnostic; None for any other name."""
    if str(name).endswith(LAPSE_RATE):
        return f"fall of {str(name).removesuffix(LAPSE_RATE)} with height, in K/m"
    for general in BY_VARIABLE:
        if str(name).endswith(f"_{general}"):
            return f"{DIAGNOSTICS[general]}, for {str(name).removesuffix(f'_{general}')}"
    return (DIAGNOSTICS | CHOSEN).get(str(name))


def without_diagnostics(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` without the report of the analysis that made it, nor its priors and departures."""
    if ROWS in ds.dims:
        ds = ds.drop_dims(ROWS)
    if priors := priors_in(ds):
        ds = ds.drop_vars(priors)
    if "obs_used" not in ds.coords:
        return ds
    return ds.drop_vars([name for name in ds.coords if described(name)])


def priors_in(ds: xr.Dataset) -> list[Hashable]:
    """The kept priors that stand beside their analyses. On its own, one is an ordinary variable."""
    variables = getattr(ds, "variables", {})  # a DataArray has none
    return [
        name
        for name, variable in variables.items()
        if (own := variable.attrs.get(PRIOR_OF)) in variables
        and name in (f"{own}_prior", f"{own}_prior_spread")
    ]


def without_memory(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` without the memory of the model that made it."""
    if MEMORY in ds.attrs or any(MEMORY in c.attrs for c in ds.coords.variables.values()):
        ds = ds.copy()
        for attrs in (ds.attrs, *(c.attrs for c in ds.coords.variables.values())):
            attrs.pop(MEMORY, None)
    return ds


def done_part(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` without the times that a store has made room for, and has not analysed yet."""
    used = ds.coords.variables.get("obs_used")
    if used is None or used.ndim != 1 or (done := used.values >= 0).all() or not done.any():
        return ds
    return ds.head({used.dims[0]: int(done.argmin())})


def is_count(name: str) -> bool:
    """Whether a diagnostic is a whole number."""
    return name.endswith(("obs_used", "obs_rejected", "members_replaced"))
