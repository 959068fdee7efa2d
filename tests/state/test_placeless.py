"""Which states and observations have places for radius="auto"."""

import numpy as np
import pytest
import xarray as xr

import xda  # noqa: F401
from xda.state._placeless import placement


def state(dim, values=None, **attrs):
    coords = {} if values is None else {dim: (dim, values, attrs)}
    return xr.Dataset({"p": (dim, np.zeros(3)), "scale": 0.0}, coords)


@pytest.mark.parametrize(
    ("grid", "coords"),
    [
        (state("name", ["a", "b", "c"]), []),
        (state("parameter"), []),
        (state("parameter", [0, 1, 2]), []),
        (state("station", [10384.0, 10385.0, 10400.0]), []),
        (state("x", [0, 1, 2]), ["x"]),
        (state("site", [0, 1, 2], period=3), ["site"]),
        (state("along", [0, 1, 2], units="km"), ["along"]),
        (state("along", [0.0, 0.5, 1.0]), ["along"]),
        (state("depth", [0, 10, 20]), ["depth"]),
        (state("x", [0, 1, 2]).assign(q=state("parameter", [0, 1, 2]).p), ["x"]),
        (
            state("cell", [0, 1, 2]).assign_coords(lat=("cell", [1, 2, 3]), lon=("cell", [0] * 3)),
            ["lat", "lon"],
        ),
    ],
)
def test_the_places_of_a_state(grid, coords):
    assert placement(grid, None, False).coords == placement(grid, grid, False).coords == coords


def test_the_places_of_observations():
    grid, wells = state("x", [0, 1, 2]), xr.Dataset({"rate": ("well", [1.0])})
    assert not placement(grid, wells, True).coords
    assert placement(grid, wells.assign_coords(x=("well", [0.5])), True).coords == ["x"]
    assert not placement(grid, grid[["scale"]], False).coords


def test_explain_says_which_taper_is_taken():
    for dim, text in [
        ("x", "by distance along 'x'"),
        ("x", "scale"),
        ("i", "correlations, since 'i' only labels"),
    ]:
        prior = state(dim, [0, 1, 2]).da.perturb(4, 1.0, seed=0)
        said = prior.da.explain(state(dim, [0, 1, 2]), obs_error=1.0, radius="auto")
        assert text in said.partition("Localization")[2]
