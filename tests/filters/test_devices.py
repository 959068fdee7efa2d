"""The path that CuPy takes, held equal to the CPU's.

Without a GPU it runs under array-api-strict, and on a stand-in for CuPy.
"""

import sys
from contextlib import nullcontext

import array_api_strict as strict
import numpy as np
import pytest
import xarray as xr
from cupy_stand_in import installed
from textbook import globe, scattered, twin

import xda
from xda.filters.cycling._cycler import Cycler
from xda.filters.update import _batched


def to_strict(ds):
    device = strict.Device("device1")
    return ds.copy(data={name: strict.asarray(ds[name].values, device=device) for name in ds})


def to_gpu(ds):
    cupy = pytest.importorskip("cupy", reason="needs CuPy and a GPU")
    if not cupy.cuda.is_available():
        pytest.skip("needs a GPU")
    return ds.da.to_device("gpu")


@pytest.fixture(params=["strict", "stand-in", "gpu"])
def move(request):
    with installed() if request.param == "stand-in" else nullcontext():
        yield to_strict if request.param == "strict" else to_gpu


def assert_same(result, expected, atol=1e-7):
    assert not any(isinstance(result[name].data, np.ndarray) for name in result)
    xr.testing.assert_allclose(result.da.to_device("cpu").compute(), expected, rtol=0, atol=atol)


@pytest.mark.parametrize("method", ["etkf", "denkf", "stochastic"])
@pytest.mark.parametrize("radius", [None, 2000, 6000])
def test_analysis(move, method, radius, monkeypatch):
    prior, obs, _ = globe(land=True)
    prior = prior.assign(q=prior.t.expand_dims(level=2) / 2).transpose("lat", "member", ...)
    options = {"method": method, "radius": radius, "rotate": True, "noise": 0.1, "seed": 0}
    options |= {"inflation": "adaptive", "relaxation": 0.2, "bounds": {"t": (279, None)}}
    expected = prior.da.enkf(scattered(obs), **options)
    monkeypatch.setattr(_batched, "memory_budget", lambda x: 4 * 10**6)  # several batches
    assert_same(move(prior).da.enkf(scattered(obs), **options), expected)


def test_sharp_observations_and_single_precision(move):
    prior, obs, _ = globe()
    obs = obs.assign(t=prior.t[0].sel(lat=obs.lat, lon=obs.lon), t_error=1e-3)
    assert_same(move(prior).da.enkf(obs, radius=6000), prior.da.enkf(obs, radius=6000), 1e-6)
    single = move(prior.astype("f4")).da.enkf(obs, radius=6000, keep="summary")
    assert single.da.to_device("cpu").t.dtype == np.float32


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (xda.KuramotoSivashinsky(22, 32), {"radius": 8, "estimate": {"instability": 0.01}}),
        (xda.Lorenz96(size=12), {"radius": 4, "method": "stochastic", "keep": "summary"}),
        (xda.Lorenz63(), {"estimate": {"rho": 1.0}, "noise": 0.1}),
    ],
)
def test_cycling_and_forecasts(move, model, options):
    _, obs, first = twin(model, steps=6, members=6, every=2)
    options = options | {
        "model": model,
        "lag": 1,
        "rotate": True,
        "inflation": "adaptive",
        "seed": 0,
    }
    assert_same(move(first).da.enks(obs, **options), first.da.enks(obs, **options))
    assert_same(move(first).da.forecast(model, 3), first.da.forecast(model, 3))


def test_one_number_reaches_the_host_inside_a_cycle(monkeypatch):
    model, cycle, cycles = xda.KuramotoSivashinsky(22, 32), Cycler.cycle, []
    _, obs, first = twin(model, steps=4)

    def refuse(*args, **kwargs):
        raise AssertionError("a value was read from the device")

    def guarded(self, analysis):
        cycles.append(analysis)
        with monkeypatch.context() as patch:
            for method in ("to_device", "__bool__", "__int__", "__index__"):
                patch.setattr(type(self.x), method, refuse)
            read = type(self.x).__float__
            patch.setattr(type(self.x), "__float__", lambda x: cycles.append("read") or read(x))
            return cycle(self, analysis)

    monkeypatch.setattr(Cycler, "cycle", guarded)
    to_strict(first).da.enkf(obs, model=model, radius=8, inflation="adaptive", background_check=4)
    assert cycles == [0, "read", 1, "read", 2, "read", 3, "read"]


def test_a_failed_member_is_reported_after_the_loop(move):
    model = xda.Lorenz96(size=12)
    _, obs, first = twin(model, steps=4)
    first.u[2, ::2] = 1e60
    with pytest.raises(ValueError, match=r"member '2'.*time 0\.05"):
        move(first).da.enkf(obs, model=model, radius=4)


def test_perturb_departures_and_restart(move, tmp_path):
    model = xda.Lorenz96(size=12)
    truth, obs, first = twin(model, steps=4)
    assert_same(
        move(truth).da.perturb(3, 1.0, length_scale=2, seed=0),
        truth.da.perturb(3, 1.0, length_scale=2, seed=0),
    )
    xr.testing.assert_allclose(
        move(first).da.departures(obs.isel(time=0)), first.da.departures(obs.isel(time=0))
    )
    for count in (2, 4):
        run = move(first).da.enkf(obs.isel(time=slice(count)), model=model, store=tmp_path / "run")
    xr.testing.assert_allclose(run.compute(), first.da.enkf(obs, model=model), atol=1e-7)


@pytest.mark.parametrize("move", ["stand-in", "gpu"], indirect=True)
def test_gpu_arrays_inside_dask_chunks(move):
    prior, obs, _ = globe(land=True)
    lazy = move(prior.chunk(lat=4, member=5))
    assert_same(lazy.da.enkf(obs, radius=4000), prior.da.enkf(obs, radius=4000))
    model = xda.KuramotoSivashinsky(22, 32)
    _, obs, first = twin(model, steps=3)
    run = move(first.chunk(x=16)).da.enkf(obs, model=model, radius=8)
    assert_same(run, first.da.enkf(obs, model=model, radius=8))


def test_mixed_devices_and_a_missing_cupy(monkeypatch):
    prior, obs, _ = globe()
    with pytest.raises(ValueError, match=r"Mixed devices: 't' is on .*but 'q' is on the CPU"):
        to_strict(prior).assign(q=prior.t).da.enkf(obs)
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ImportError, match=r"xarray-assimilate\[gpu\]"):
        prior.da.to_device("gpu")
