"""Results that are held on a cluster share no task with other graphs."""

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from textbook import twin

import xda
from xda.backend import _cluster
from xda.backend._blocks import later, opaque


def collisions(client):
    """How often the scheduler has been given another task for a key that it knows."""
    events = [event for _, event in client.get_events("scheduler") if "metrics" in event]
    assert events
    return sum(event["metrics"]["key_collisions"] for event in events)


@pytest.mark.parametrize(
    ("persist", "clashes"), [(dask.persist, True), (_cluster.persisted, False)]
)
def test_a_key_keeps_its_task(persist, clashes, cluster):
    first = dask.array.from_array(np.arange(6.0), chunks=3, name=False) + 1
    second = 2 * first
    with dask.config.set(scheduler=cluster):
        first.compute()
        before = collisions(cluster)
        held, _ = persist(second.sum(), second.max())  # `first` is fused into `second`
        dask.compute(first, second)  # and here it is not
        assert (collisions(cluster) > before) == clashes
        assert held.compute() == 42


def test_all_kinds_of_values_are_held(cluster):
    x = dask.array.from_array(np.arange(6.0), chunks=3, name=False)
    with dask.config.set(scheduler=cluster):
        (ready,) = _cluster.persisted(x + 1)
        joined = dask.array.concatenate([ready, x])
        values = x, ready, {"a": [joined, later(np.sum, ready)]}, opaque(5), 7
        held = _cluster.persisted(*values)
        assert len(held[2]["a"][0].dask) == 4
        np.testing.assert_equal(dask.compute(*held), dask.compute(*values))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_a_peer_to_peer_rechunk_keeps_its_keys(cluster):
    values = np.arange(16.0).reshape(4, 4)
    x = dask.array.from_array(values, chunks=(1, 4)).rechunk((4, 1), method="p2p")
    with dask.config.set(scheduler=cluster):
        np.testing.assert_equal(_cluster.persisted(x + 1)[0].compute(), values + 1)


@pytest.mark.parametrize("kind", ["smoother", "oi", "iterations"])
def test_no_run_gives_a_key_two_tasks(kind, cluster):
    model = xda.Lorenz96(size=12)
    _, obs, first = twin(model, steps=2, members=4)

    def run(prior):
        if kind == "oi":
            return prior.isel(member=0).da.oi(obs, model=model, std=1.0, length_scale=1.0)
        if kind == "iterations":
            return prior.da.enkf(obs.isel(time=0), iterations=2, seed=0)
        options = {"lag": 2, "estimate": {"forcing": 1}, "keep": "summary", "seed": 0}
        return prior.da.enks(obs, model=model, radius=3, **options)

    shifted = first.chunk(site=6) - 1
    lazy = shifted + 1
    with dask.config.set(scheduler=cluster):
        lazy.compute()
        before = collisions(cluster)
        result = run(lazy)
        dask.compute(shifted.u.data, lazy.u.data)  # the user's own graph, while the run is held
        xr.testing.assert_allclose(result.compute(), run(first))
        assert collisions(cluster) == before


def test_results_are_held_without_dasks_private_classes(cluster, monkeypatch):
    def changed_dask(*_):
        raise ImportError

    monkeypatch.setattr(_cluster, "_with_own_keys", changed_dask)
    with dask.config.set(scheduler=cluster):
        (held,) = _cluster.persisted(dask.array.ones(4, chunks=2).sum())
        assert (len(held.dask), held.compute()) == (1, 4)
