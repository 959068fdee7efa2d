"""What the parts of an accessor share."""

from __future__ import annotations

import xarray as xr


class Accessor:
    """Holds the Dataset that the methods work on."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds
