"""A model whose memory has every type, and the stored files that hold it.

`python tests/models/memory_cases.py FOLDER` wrote them; with `--version-2`, under xda 0.2.0.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xda

FIRST = xr.Dataset(
    {"x": ("member", [0.0, 0.5, 2.0]), "y": ("member", [0.0, 1.0, 3.0])},
    {"member": [0, 1, 2], "time": 0.0},
)
OBS = xr.Dataset({"y": ("time", [1.0, 2, 0, 1, 3, 2]), "y_error": 1.0}, {"time": np.arange(1.0, 7)})
KEY = 2**63 + 1  # no float64 holds it
MEMORY = {
    "z": xr.DataArray(np.array([1, 1j], "c8"), {"wave": [3, 5]}),
    "key": np.uint64(KEY),
    "odd/even": False,
    "sum": np.float32(0),
    "steps": 0,
}


def typed_step(ds, dt):
    assert [ds[name].dtype.name for name in MEMORY] == [
        *("complex64", "uint64", "bool", "float32", "int64")
    ]
    hidden = {"z": 1j * ds.z, "key": ds.key + 1, "odd/even": ~ds["odd/even"]}
    ds = ds.assign(hidden | {"sum": ds["sum"] + ds.y, "steps": ds.steps + 1})
    x = ds.z.sel(wave=5, drop=True).real + (ds.key - KEY) + 10 * ds["odd/even"] + 100 * ds["sum"]
    return ds.assign(x=x + 1000 * ds.steps)


def real_step(ds, dt):
    tally = ds.tally + xr.DataArray([1, 2], dims="k")
    return ds.assign(tally=tally, lag=ds.lag / 2 + ds.y / 3, x=ds.lag + tally.sum("k"))


TYPED = xda.Model.from_function(typed_step, dt=1.0, memory=MEMORY)
# `lag` starts as a whole number and does not stay one.
REAL = xda.Model.from_function(
    real_step, dt=1.0, memory={"tally": xr.DataArray([0, 5], dims="k"), "lag": 0}
)

if __name__ == "__main__":
    folder, released = Path(sys.argv[1]), "--version-2" in sys.argv
    with tempfile.TemporaryDirectory() as scratch:
        options = {"model": REAL if released else TYPED, "store": f"{scratch}/run", "seed": 0}
        FIRST.da.enkf(OBS.head(time=2), **options)
        name = "run_v2_memory" if released else "run_v3"
        shutil.make_archive(folder / name, "zip", options["store"])
