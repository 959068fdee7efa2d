"""The sums of the adaptive inflation, against the same over every pair of site and observation."""

import array_api_strict as strict
import numpy as np
import pytest
import xarray as xr

from xda.backend import _threads
from xda.filters import _adaptive_sums
from xda.obs._network import Network
from xda.state._space import Space


def gaspari_cohn(z):
    near = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + z**4 / 2 - z**5 / 4
    far = 4 - 5 * z + 5 / 3 * z**2 + 5 / 8 * z**3 - z**4 / 2 + z**5 / 12 - 2 / (3 * z)
    return np.where(z < 1, near, np.where(z < 2, far, 0))


@pytest.mark.parametrize(("xp", "threads"), [(np, 1), (np, 3), (strict, 1)])
def test_sums_and_nearest_sites(monkeypatch, xp, threads):
    monkeypatch.setattr(_adaptive_sums, "_TILE", 7)
    monkeypatch.setattr(_adaptive_sums, "_KEPT_PAIRS", 90)
    monkeypatch.setattr(_threads, "available", lambda: threads)
    rng, x, depth = np.random.default_rng(0), np.arange(12.0), np.arange(3.0)
    grid = xr.Dataset({"a": (("depth", "x"), np.zeros((3, 12)))}, {"x": x, "depth": depth})
    space = Space.spanning(grid, [{"x": 3.0, "depth": 1.5}], "radius")
    deep = space.places(grid.a).points
    # Three variables share their points, one of which is not observed. Another has its own.
    tables, own = [deep, deep[:12] + 0.25, deep, deep], np.array([1, 2, -1, 0])
    points = deep[rng.choice(np.flatnonzero(deep[:, 0] < 8), 30)] + rng.uniform(0.1, 0.2, (30, 2))
    variable, sites = rng.integers(3, size=30), np.concatenate(tables)
    squares, variance, error = data = rng.uniform(0.5, 2, (3, 30))
    variance[::3] = 0  # not used
    factors = rng.uniform(1, 2, len(sites))

    taper = gaspari_cohn(2 * abs(sites[:, None] - points) / space.metric.radii).prod(axis=2)
    mine = (np.repeat(own, list(map(len, tables)))[:, None] == variable) & (taper > 0)
    weights = np.where((mine & (variance > 0)).any(axis=1, keepdims=True), mine * taper, taper)
    total = factors[:, None] * variance + error
    terms = [variance * (squares - total) / total**2 / 2, (variance / total) ** 2 / 2]

    summed, network = _adaptive_sums.SiteSums(tables, own), Network(points, space)
    for _ in range(2):  # the second time, some neighbours are kept
        sums, nearest = summed(network, variable, xp.asarray(factors), xp.asarray(data))
        np.testing.assert_allclose(np.from_dlpack(sums), (weights * terms).sum(2), atol=1e-12)
        last = len(sites) - 1 - (taper + mine)[::-1].argmax(axis=0)  # of equals
        np.testing.assert_array_equal(nearest, last)
