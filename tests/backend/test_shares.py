"""The shares of the blocks add up to the whole sums."""

import dask.array
import numpy as np
import pytest

from xda.backend._blocks import blocks_of
from xda.backend._shares import shares


@pytest.mark.parametrize("chunks", [((3, 4), (5,), (1, 0, 2, 3)), ((1,) * 7, (2, 3), (6,))])
def test_shares_add_up(chunks):
    rng = np.random.default_rng(0)
    field, cells = rng.normal(size=(7, 5, 6)), rng.integers(210, size=(300, 8))
    weights = rng.normal(size=(300, 8)) * (rng.random((300, 8)) < 0.3)
    share, sums = shares(cells, weights, chunks), np.zeros(300)
    for _, block in blocks_of(dask.array.from_array(field, chunks)):
        own = share(block)
        local, factors = own.unpacked()
        sums[own.rows] += (field[block].ravel()[local] * factors).sum(axis=1)
    np.testing.assert_allclose(sums, (field.ravel()[cells] * weights).sum(axis=1), atol=1e-14)
