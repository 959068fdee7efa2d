"""``ds.da`` and ``ds.rfm``, put together from their parts."""

import xarray as xr

from xda.accessors._base import for_arrays
from xda.accessors._density import DensityMethods
from xda.accessors._description import DescriptionMethods
from xda.accessors._ensembles import EnsembleMethods
from xda.accessors._filters import FilterMethods
from xda.accessors._forecasts import ForecastMethods
from xda.accessors._interpolation import InterpolationMethods
from xda.accessors._members import MemberFileMethods
from xda.accessors._observations import ObservationMethods
from xda.accessors._partial import PartialObservationMethods
from xda.accessors._rafda import RafdaMethods
from xda.accessors._rfm import RandomFeatureMethods
from xda.accessors._verification import VerificationMethods


@xr.register_dataset_accessor("da")
class DataAssimilation(
    FilterMethods,
    InterpolationMethods,
    EnsembleMethods,
    DescriptionMethods,
    MemberFileMethods,
    ForecastMethods,
    ObservationMethods,
    PartialObservationMethods,
    DensityMethods,
    VerificationMethods,
):
    """``ds.da``: filters, forecasts, models learned from observations, scores and plots."""


@xr.register_dataset_accessor("rfm")
class RandomFeatures(RandomFeatureMethods, RafdaMethods):
    """``ds.rfm``: forecast models made of random features."""


xr.register_dataarray_accessor("da")(for_arrays(DataAssimilation))
xr.register_dataarray_accessor("rfm")(for_arrays(RandomFeatures))
