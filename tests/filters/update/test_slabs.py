"""An analysis in slabs equals the same in one piece."""

import numpy as np
import pytest
import xarray as xr
from textbook import globe, letkf_weights, scattered

import xda  # noqa: F401
from xda.filters import _state_space


@pytest.fixture
def ocean():
    prior, obs, _ = globe(land=True)
    rng, depth = np.random.default_rng(1), np.linspace(0, 200, 9)
    deep = prior.t.expand_dims(depth=depth) + rng.normal(size=(9, *prior.t.shape))
    deep = deep.where(deep.depth < 120 + deep.lat)  # the floor slopes
    prior = prior.assign(
        t=deep.transpose("lat", "member", ...),
        u=(deep - 280).astype("f4"),
        v=deep.transpose("lon", ...) / 2,
        ssh=prior.t - 280,
        zonal=prior.t.mean("lon"),
        mean=prior.t.mean(["lat", "lon"]),
    )
    return prior, scattered(obs).assign_coords(depth=("obs", np.linspace(0, 30, 60)))


@pytest.fixture
def cut_small(monkeypatch):
    def cut(size):
        monkeypatch.setattr(_state_space, "_SLAB", size)
        monkeypatch.setattr(_state_space, "_SLAB_PART", 0)
        monkeypatch.setattr(_state_space._threads, "available", lambda: 3)

    return cut


@pytest.mark.parametrize("radius", [None, 4000, {"horizontal": 4000, "depth": 120}])
@pytest.mark.parametrize(
    "options",
    [
        {"inflation": "adaptive", "relaxation": 0.5, "bounds": {"t": (279, 281)}},
        {"method": "stochastic", "rotate": True, "inflation": 1.1},
        {"method": letkf_weights},
    ],
)
def test_slabs_change_nothing(ocean, radius, options, cut_small):
    prior, obs = ocean
    whole = prior.da.enkf(obs, radius=radius, seed=0, **options)
    cut_small(9000)
    cut = prior.da.enkf(obs, radius=radius, seed=0, **options)
    xr.testing.assert_allclose(cut.drop_vars("u"), whole.drop_vars("u"), rtol=0, atol=1e-7)
    xr.testing.assert_allclose(cut.u, whole.u, rtol=0, atol=1e-6)


def test_broken_cells_are_counted_over_all_slabs(cut_small):
    prior, obs, _ = globe()
    prior.t[0, :, 0] = np.nan
    cut_small(3000)
    with pytest.warns(UserWarning, match="9 cells of 't' are missing in only some"):
        prior.da.enkf(obs, radius=4000)
