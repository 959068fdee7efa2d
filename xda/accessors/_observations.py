"""Methods for a Dataset of observations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import xarray as xr

from xda.accessors._base import Accessor

if TYPE_CHECKING:
    from xda.state._time import Duration


class ObservationMethods(Accessor):
    """Preparing observations."""

    def thin(
        self, spacing: float | Mapping[str, Duration], *, method: str = "nearest"
    ) -> xr.Dataset:
        """Leave one observation of each variable in each box of space and time.

        Dense observations have correlated errors, which a filter takes for independent.

        Parameters
        ----------
        spacing : float or dict
            The width of a box: km on latitude and longitude, coordinate units otherwise. A dict
            adds axes: ``{"horizontal": 100, "depth": 50, "time": "6h"}``. Along an axis that
            is not named, only equal coordinates share a box.
        method : {"nearest", "mean"}
            Keep the observation nearest the middle of the box, or append a row with the mean
            value, position and error of the box.

        Returns
        -------
        xarray.Dataset
            In memory and on one dimension ``obs``, as from :func:`xda.open_obs`. Values left
            out are NaN, and ``thinned`` or ``averaged`` in ``<name>_status``.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> place = {"lat": ("obs", [10.1, 10.2, 40.0]), "lon": ("obs", [5.1, 5.2, 5.0])}
        >>> obs = xr.Dataset({"sst": ("obs", [27.0, 28.0, 15.0])}, place)
        >>> obs.da.thin(500, method="mean").sst.values
        array([ nan,  nan, 15. , 27.5])
        """
        from xda.readers._thin import thin_dataset

        return thin_dataset(self._ds, spacing, method)
