"""Lazy analyses, and runs on threads and on worker processes."""

import builtins
import os
import pickle
import signal
import threading
import time
import uuid
from contextlib import contextmanager

import cloudpickle
import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from textbook import globe, scattered, twin, two_workers

import xda
from xda.backend import _blocks, _cluster, _reread
from xda.filters import _state_space
from xda.models import _parallel
from xda.models._run import Run
from xda.state._layout import Layout
from xda.state._time import Step

METHODS = ["etkf", "denkf", "stochastic"]


@contextmanager
def nothing_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("building the graph computed something")

    with dask.config.set(scheduler=refuse):
        yield


def randomly_chunked(ds, seed):
    rng, chunks = np.random.default_rng(seed), {}
    for dim, size in ds.sizes.items():
        cuts = np.unique(rng.integers(1, size + 1, rng.integers(0, 3)))
        chunks[dim] = tuple(np.diff(np.unique([0, *cuts, size])).tolist())
    return ds.chunk(chunks)


def assert_same(lazy, eager):
    xr.testing.assert_allclose(lazy.compute(), eager, rtol=0, atol=1e-7)


def ocean(seed):
    prior, obs, _ = globe(seed, land=True)
    depth = xr.DataArray([0.0, 50.0, 200.0], dims="depth").pipe(lambda d: d.assign_coords(depth=d))
    prior = prior.assign(
        t=(prior.t - depth / 100).transpose("lat", "member", ...), ssh=prior.t - 280
    )
    return prior, scattered(obs).assign_coords(depth=("obs", np.linspace(0, 200, 60)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("radius", [None, {"horizontal": 4000, "depth": 120}])
@pytest.mark.parametrize("seed", range(3))
def test_chunks_do_not_change_an_analysis(method, radius, seed):
    prior, obs = ocean(seed)
    options = {"method": method, "radius": radius, "seed": 1}
    options |= [
        {"rotate": True, "noise": 0.2, "inflation": 1.1},
        {"inflation": "adaptive", "relaxation": 0.5, "bounds": {"t": (279, 281)}},
        {"operator": lambda ds: ds[["t"]] + ds.ssh**2 / 10, "background_check": 2},
    ][seed]
    chunked = randomly_chunked(prior, seed)
    with nothing_computed():
        lazy = chunked.da.enkf(obs, **options)
    assert lazy.t.chunks == chunked.t.chunks
    assert_same(lazy, prior.da.enkf(obs, **options))


@pytest.mark.parametrize("method", METHODS)
def test_worker_processes_give_the_same_analyses(method, cluster, monkeypatch):
    monkeypatch.setattr(_reread, "_HELD", 0)  # as for a prior too large to hold between passes
    prior, obs = ocean(4)
    prior = xr.concat([prior, prior + 1], "time").assign_coords(time=[0, 1])
    obs = obs.assign_coords(time=("obs", np.arange(60) % 2))
    for radius in (None, 4000):
        options = {"method": method, "radius": radius, "rotate": True, "seed": 1}
        with nothing_computed():
            lazy = randomly_chunked(prior, 5).da.enkf(obs, **options)
        assert_same(lazy.compute(scheduler=cluster), prior.da.enkf(obs, **options))


def test_shared_work_is_done_once_and_chunks_get_nearby_observations(monkeypatch):
    prior, obs, _ = globe(count=300)
    calls = {"global_weights": [], "local_update": []}
    for name, seen in calls.items():
        real = getattr(_state_space, name)
        monkeypatch.setattr(_state_space, name, lambda *a, f=real, s=seen: (s.append(a), f(*a))[1])
    chunked = prior.chunk(lat=3, lon=4)
    chunked.da.enkf(obs).compute()
    chunked.da.enkf(obs, radius=1000).compute()
    counts = [arguments[2].size for arguments in calls["local_update"]]
    assert (len(calls["global_weights"]), len(counts)) == (1, 12)
    assert max(counts) < 100


def test_a_failed_member_is_found_when_the_analysis_is_computed():
    prior, obs, _ = globe()
    lazy = prior.where(prior.member != 4).chunk(lat=3, member=5).da.enkf(obs)
    with pytest.raises(ValueError, match="Member '4' of 't' has failed"):
        lazy.compute()


@pytest.mark.parametrize("length_scale", [None, 2000])
def test_perturb_observe_and_departures(length_scale):
    prior, obs = ocean(0)
    state = prior.mean("member")
    with nothing_computed():
        lazy = randomly_chunked(state, 1).da.perturb(5, 1.0, length_scale=length_scale, seed=0)
        seen = randomly_chunked(state, 2).da.observe(error=1.0, seed=0)
    assert_same(lazy, state.da.perturb(5, 1.0, length_scale=length_scale, seed=0))
    assert_same(seen, state.da.observe(error=1.0, seed=0))
    xr.testing.assert_allclose(
        randomly_chunked(prior, 3).da.departures(obs), prior.da.departures(obs)
    )


def noisy_model():
    def drift(ds, dt, rate, rng):
        return ds.assign(u=ds.u * rate + ds.kick, kick=ds.kick / 2 + rng.normal())

    return xda.Model.from_function(drift, dt=0.05, parameters={"rate": 0.9}, memory={"kick": 0.0})


@pytest.mark.parametrize("model", [xda.Lorenz96(size=12), noisy_model()])
def test_forecasts_and_hindcasts_are_lazy(model, monkeypatch):
    monkeypatch.setattr("xda.models._parallel._TASK_VALUES", 30)
    record = xda.Lorenz96(size=12).simulate(6, seed=0).da.perturb(3, 0.1, seed=0)
    with nothing_computed():
        forecast = randomly_chunked(record, 0).da.forecast(model, 5, seed=1)
        hindcast = randomly_chunked(record, 1).da.hindcast(model, 2, starts=3, seed=1)
    assert_same(forecast, record.da.forecast(model, 5, seed=1))
    assert_same(hindcast, record.da.hindcast(model, 2, starts=3, seed=1))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (
            xda.Lorenz96(size=12),
            {"method": "stochastic", "radius": 4, "estimate": {"forcing": 1}, "lag": 2},
        ),
        (
            noisy_model(),
            {"rotate": True, "inflation": "adaptive", "noise": 0.1, "keep": "summary", "lag": 0},
        ),
    ],
)
def test_cycling_on_threads_and_workers(model, options, cluster):
    _, obs, first = twin(xda.Lorenz96(size=12), steps=3, members=4)
    expected = first.da.enks(obs, model=model, seed=0, **options)
    for scheduler in ("threads", cluster):
        with dask.config.set(scheduler=scheduler):
            assert_same(
                first.chunk(member=3, site=5).da.enks(obs, model=model, seed=0, **options), expected
            )


def test_members_run_in_parallel_and_graphs_do_not_grow(cluster, tmp_path):
    def step(ds, dt):
        (tmp_path / f"pid{os.getpid()}").touch()
        time.sleep(0.02)
        return ds * 0.9

    sizes = []

    def counting(graph, keys, **options):
        sizes.append(len(graph.__dask_graph__()))
        return dask.get(graph, keys)

    _, obs, first = twin(xda.Lorenz96(size=12), steps=6, members=4)
    with dask.config.set(scheduler=cluster):
        first.chunk(site=6).da.enkf(obs.isel(time=[0, 1]), model=step, store=tmp_path / "a.zarr")
    assert len(list(tmp_path.glob("pid*"))) == 2
    largest = []
    for count in (3, 6):
        with dask.config.set(scheduler=counting):
            first.chunk(site=6).da.enkf(obs.isel(time=slice(count)), model=step, radius=3)
        largest.append(max(sizes))
    assert largest[0] == largest[1]


def test_a_lazy_run_keeps_its_chunks_around_land():
    first, obs, _ = globe(land=True)
    run = first.chunk(lat=3).da.enkf(obs.assign_coords(time=1), model=lambda ds, dt: ds)
    assert run.t.chunks == ((1,), (12,), (3, 3, 3), (16,))


def test_a_model_that_cannot_be_sent(cluster):
    _, obs, first = twin(xda.Lorenz96(size=12), steps=2)
    lock = threading.Lock()
    with dask.config.set(scheduler=cluster), pytest.raises(TypeError, match="cannot be sent"):
        first.chunk().da.enkf(obs, model=lambda ds, dt: lock and ds)


def test_a_killed_worker_changes_nothing(tmp_path):
    prior, obs = ocean(0)

    def dies_once(block):
        try:
            (tmp_path / "died").touch(exist_ok=False)
        except FileExistsError:
            return block
        return os.kill(os.getpid(), signal.SIGKILL)

    options = {"method": "stochastic", "radius": 4000, "seed": 0}
    lazy = prior.chunk(lat=3, lon=8).da.enkf(obs, **options)
    lazy["t"] = lazy.t.copy(data=lazy.t.data.map_blocks(dies_once, meta=lazy.t.data._meta))
    # Workers of its own, so that the kill meets nothing of other tests and leaves them nothing.
    with two_workers() as client:
        assert_same(client.compute(lazy).result(timeout=180), prior.da.enkf(obs, **options))
    assert (tmp_path / "died").exists()


def logged(folder, label):
    """Leave a file for each call, which works on any worker."""
    (folder / f"{label}-{uuid.uuid4().hex}").touch()


def count_of(folder, label):
    return len(list(folder.glob(f"{label}-*")))


@pytest.mark.parametrize("chunks", [{"site": 4}, {"member": 1}])
def test_a_model_runs_once_for_each_member_and_cycle(chunks, cluster, tmp_path):
    _, obs, first = twin(xda.Lorenz96(size=12), steps=2, members=4)
    for label, scheduler in enumerate(["threads", "synchronous", cluster]):

        def model(ds, dt, label=label):
            for _ in ds.member:
                logged(tmp_path, label)
            return ds.roll(site=1)

        with dask.config.set(scheduler=scheduler):
            run = first.chunk(chunks).da.enks(obs, model=model, lag=1, radius=3).compute()
            assert count_of(tmp_path, label) == 4 * 2
            run.chunk(chunks).da.forecast(model, 3).compute()
            assert count_of(tmp_path, label) == 4 * (2 + 3)


def test_the_work_of_an_operator_is_not_repeated(tmp_path):
    _, obs, first = twin(xda.Lorenz96(size=12), steps=3, members=4)
    obs = obs.assign(v=obs.u, v_error=1.0).where(obs.time != obs.time[1])
    calls = []

    def costly(block):
        logged(tmp_path, "block")
        return block

    def operator(ds):
        calls.append(ds)
        u = ds.u.copy(data=ds.u.data.map_blocks(costly, meta=ds.u.data._meta))
        return xr.Dataset({"u": u, "v": 2 * u})

    lazy = first.chunk(site=6)
    lazy.da.enkf(obs.isel(time=0), operator=operator, radius=3).compute()
    lazy.da.departures(obs.isel(time=0), operator=operator)
    assert (len(calls), count_of(tmp_path, "block")) == (2, 2 * 2)
    # One look at its grid, and then the prior of the two observed times.
    lazy.da.enkf(obs, model=xda.Lorenz96(size=12), operator=operator).compute()
    assert (len(calls), count_of(tmp_path, "block")) == (2 + 1 + 2, 2 * (2 + 2))


def test_an_analysis_does_without_dasks_private_classes(monkeypatch):
    prior, obs = ocean(0)
    monkeypatch.setattr(_reread, "_HELD", 0)
    real = builtins.__import__

    def changed_dask(name, scope=None, *rest, **keywords):
        if name == "dask._task_spec" and scope["__name__"].startswith("xda"):
            raise ImportError(name)
        return real(name, scope, *rest, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(builtins, "__import__", changed_dask)
        lazy = prior.chunk(lat=3).da.enkf(obs, radius=4000)
    assert not any("after" in name for name in lazy.t.data.dask.layers)
    assert any("after" in name for name in prior.chunk(lat=3).da.enkf(obs).t.data.dask.layers)
    assert_same(lazy, prior.da.enkf(obs, radius=4000))


def test_variables_and_levels_share_their_tasks(monkeypatch):
    prior, obs = ocean(0)
    prior, calls, real = prior.assign(q=prior.t * 2), [], _state_space.local_update
    monkeypatch.setattr(_state_space, "local_update", lambda *a: calls.append(a) or real(*a))
    lazy = prior.chunk(lat=3, depth=1).da.enkf(obs, radius=4000).compute()
    assert len(calls) == 3
    assert_same(lazy, prior.da.enkf(obs, radius=4000))
    monkeypatch.setattr(_blocks, "_BUNDLE", 10_000)  # two blocks
    assert_same(prior.chunk(lat=3, depth=1).da.enkf(obs, radius=4000), lazy)


def test_many_small_variables_are_read_again_and_not_held(monkeypatch):
    prior, obs, _ = globe()
    names = [f"v{i}" for i in range(30)]
    draw = dask.array.random.default_rng(0).random
    for name in names:
        prior[name] = prior.t.dims, draw(prior.t.shape, chunks=(-1, 3, -1))
    obs, held = obs.assign(dict.fromkeys(names, obs.t - 280)).head(obs=3)[names], []
    for module, limit in [(_reread, "_HELD"), (_blocks, "_BUNDLE")]:
        monkeypatch.setattr(module, limit, 2 * prior.t.nbytes)

    def note(key, result, graph, state, worker):
        held.append(sum(getattr(value, "nbytes", 0) for value in state["cache"].values()))

    with Callback(posttask=note):
        prior[names].da.enkf(obs, obs_error=1.0, radius=4000).max().compute(scheduler="synchronous")
    assert max(held) < 8 * prior.t.nbytes


def graph_bytes(ds):
    return len(cloudpickle.dumps(dict(ds.__dask_graph__())))


def test_large_arguments_reach_a_cluster_apart_from_the_graph(cluster, monkeypatch):
    prior, obs, _ = globe(count=20_000)
    obs = scattered(obs)
    monkeypatch.setattr(_cluster, "_INLINE", 50_000)
    monkeypatch.setattr(_cluster, "_PIECE", 100_000)
    with dask.config.set(scheduler=cluster):
        lazy = prior.chunk(lat=3).da.enkf(obs, radius=2000)
        assert graph_bytes(lazy) < 200_000
        assert_same(lazy, prior.da.enkf(obs, radius=2000))


def test_a_large_state_is_cut_for_each_group_of_members(monkeypatch):
    model = xda.Lorenz96(size=12)
    _, obs, first = twin(model, steps=2, members=4)
    monkeypatch.setattr("xda.models._parallel._DIRECT", -1)
    monkeypatch.setattr("xda.filters.cycling._engines._JOINED", 0)
    assert_same(first.chunk(site=5).da.enkf(obs, model=model), first.da.enkf(obs, model=model))


def test_a_graph_does_not_grow_as_chunks_times_observations():
    prior, obs, _ = globe(count=20_000)
    prior = prior.expand_dims(depth=np.arange(10.0), axis=1)
    prior = prior.assign({f"v{i}": prior.t + i for i in range(4)})
    obs = scattered(obs).assign_coords(depth=("obs", np.linspace(0, 9, 20_000)))
    whole, cut = (graph_bytes(prior.chunk(depth=n).da.enkf(obs, radius=2000)) for n in (10, 1))
    assert cut < 1.1 * whole


def test_a_worker_passes_a_model_on_as_it_received_it():
    """Or else a cache that a task fills meanwhile breaks the transfer, and the run hangs."""
    _, _, first = twin(xda.Lorenz96(size=12), steps=1, members=4)
    run = Run(Layout.of(first, ["member"]), Step(1.0), np.random.default_rng(0), source=first)
    fixed = _parallel._Fixed(xda.Model.from_function(lambda ds, dt: ds), run, 4)
    fixed.source = first.drop_vars("u")
    received = pickle.loads(pickle.dumps(fixed))
    before = pickle.dumps(received)
    assert received.source_of(slice(0, 2)).u.shape == (2, 12)
    assert received.run.layout.positions
    assert pickle.dumps(received) == before
