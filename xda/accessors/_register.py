"""Putting ``ds.da`` and ``ds.rfm`` together from their parts."""

import importlib

import xarray as xr


def _parts(*names):  # type: ignore
    found = []
    for name in names:
        module, _, cls = name.partition(".")
        try:
            found.append(getattr(importlib.import_module(f"xda.accessors.{module}"), cls))
        except (ModuleNotFoundError, AttributeError):
            continue
    return tuple(found)


for _name, _names in {
    "da": [
        "_filters.FilterMethods",
        "_ensembles.EnsembleMethods",
        "_forecasts.ForecastMethods",
        "_observations.ObservationMethods",
        "_partial.PartialObservationMethods",
        "_density.DensityMethods",
        "_verification.VerificationMethods",
    ],
    "rfm": ["_rfm.RandomFeatureMethods", "_rafda.RafdaMethods"],
}.items():
    xr.register_dataset_accessor(_name)(type(_name, _parts(*_names), {}))
