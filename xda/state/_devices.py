"""Moving a Dataset between the CPU and the GPU."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xda._checks import choice, optional
from xda.backend._arrays import is_lazy, on_host, to_host
from xda.state._coords import bounds_names, is_float, promote


def to_device(ds: xr.Dataset, device: str) -> xr.Dataset:
    """``ds`` with its fields on ``device``. Coordinates and bounds stay on the CPU."""
    to_cpu = choice(device, "device", ["cpu", "gpu"]) == "cpu"
    move = to_host if to_cpu else optional("cupy", "gpu").asarray
    fields, moved = set(promote(ds).data_vars) - bounds_names(ds), ds.copy()
    for name, variable in moved.variables.items():
        if to_cpu or (name in fields and is_float(variable)):
            data = variable.data
            if name in ds.indexes or (to_cpu and on_host(data)):
                continue
            if is_lazy(data):
                variable.data = data.map_blocks(
                    move, meta=move(np.empty((0,) * data.ndim, data.dtype))
                )
            else:
                variable.data = move(data)
    return moved
