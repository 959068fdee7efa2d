"""Units in a legend above the table reach their variable, or a warning says that they do not."""

import pytest

import xda

pytestmark = pytest.mark.filterwarnings("error")


def test_unknown_units_in_a_legend_warn_until_they_are_stated(tmp_path):
    path = tmp_path / "ship.txt"
    legend = "% temp: Temperature [?c]\n% salt: Salinity [psu]\n"
    path.write_text(f"{legend}lat,lon,temp,salt\n70.1,-80.2,1.5,31.2\n70.2,-80.3,1.6,31.1\n")
    with pytest.warns(xda.AssumptionWarning, match=r"units=\{'temp'"):
        assert xda.open_obs(path).salt.units == "psu"
    assert xda.open_obs(path, units={"temp": "degC"}).temp.units == "degC"
