"""What a vertical coordinate is taken to mean."""

import numpy as np
import pytest
import xarray as xr

from xda.state._vertical import Vertical


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("deptht", {"units": "m"}, ("depth", "length", True, False, 0)),
        ("z", {"units": "cm", "positive": "down"}, ("depth", "length", True, False, 0)),
        ("PRES", {"units": "decibar"}, ("pressure", "pressure", True, None, 0)),
        ("plev", {"units": "hPa"}, ("pressure", "pressure", False, None, 850)),
        ("altitude", {}, ("height", "length", False, True, 0)),
        ("lev", {"units": "1"}, ("level", "level", False, None, np.nan)),
    ],
)
def test_the_description(name, attrs, expected):
    v = Vertical(xr.DataArray([5.0, 850.0], name=name, attrs=attrs))
    np.testing.assert_equal((v.kind, v.quantity, v.in_the_sea, v.upward, v.surface), expected)
    assert v.margins(v.coord.values) == (5 * v.in_the_sea, 0)
