"""Members' files decode as xarray decodes them, but without its warnings."""

import pickle
import warnings
from contextlib import ExitStack

import netCDF4
import numpy as np
import pytest
import xarray as xr

from xda.state.members._sources import opened


@pytest.mark.parametrize(
    ("units", "calendar", "days"),
    [
        ("days since 0850-01-01", "standard", 0),
        ("days since 0001-01-01", "proleptic_gregorian", 730000),
        ("days since 2300-01-01", "standard", 0),
        ("days since 1600-01-01", "noleap", 0),
        ("days since 2000-01-01", "standard", 0),
    ],
)
def test_several_fill_values_and_far_dates(tmp_path, units, calendar, days):
    path = tmp_path / "member.nc"
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in {"time": 1, "side": 2, "x": 4}.items():
            file.createDimension(dim, size)
        time = file.createVariable("time", "f8", ["time"])
        time.setncatts({"units": units, "calendar": calendar, "bounds": "time_bnds"})
        time[:] = days + 0.5
        file.createVariable("time_bnds", "f8", ["time", "side"])[:] = [[days, days + 1]]
        for name, dtype, attrs in [("t", "f4", {}), ("packed", "i2", {"scale_factor": 0.5})]:
            variable = file.createVariable(name, dtype, ["time", "x"], fill_value=-99)
            variable.set_auto_maskandscale(False)
            variable[:] = [[2, -99, -88, 4]]
            variable.setncatts(attrs | {"missing_value": np.dtype(dtype).type(-88)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = xr.load_dataset(path)
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("error")
        ds = opened(path, stack)
        assert not ds.variables["t"]._in_memory
        np.testing.assert_array_equal(ds.packed[0, [3, 2]], [2, np.nan])
        xr.testing.assert_identical(pickle.loads(pickle.dumps(ds)).chunk(x=2).compute(), expected)
        assert [ds.t.encoding[key] for key in ("_FillValue", "missing_value")] == [-99, -88]
        assert ds.time.dtype == expected.time.dtype
