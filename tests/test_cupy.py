"""Every public call on the stand-in for CuPy, whole and inside Dask chunks, and what it costs."""

import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cupy_stand_in import cupy, installed
from textbook import globe, letkf_weights, scattered, twin

import xda
from xda.backend._arrays import memory_budget, on_host
from xda.filters.update import _roots

L96, KS = xda.Lorenz96(size=8), xda.KuramotoSivashinsky(22, 24)
TRUTH, OBS, FIRST = twin(L96, steps=3, members=6)
PRIOR, POINTS, _ = globe(land=True)
POINTS = scattered(POINTS)


@cache
def record():
    return L96.simulate(300, seed=0)


@cache
def noisy():
    return record().da.observe(error=0.1, seed=1)


@cache
def run():
    return FIRST.da.enkf(OBS, model=L96)


@cache
def fitted(kind):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # these fits are poor
        return FITS[kind](lambda ds: ds)


def forecast_of(kind):
    return lambda on: on(record().tail(time=40)).da.forecast(fitted(kind), 2, seed=0)


FITS = {
    "rfm": lambda on: on(record()).rfm.fit(width=32, ridge=1e-3, seed=0),
    "local rfm": lambda on: on(record()).rfm.fit(width=32, local={"site": (2, 2)}, seed=0),
    "rafda": lambda on: on(noisy()).rfm.rafda(width=16, seed=0),
    "closure": lambda on: on(noisy()).rfm.fit_closure(xda.Lorenz96(8, 7.0), width=8, seed=0),
    "linear": lambda on: on(record()).da.fit_linear(latent=1, seed=0),
    "hybrid": lambda on: on(noisy()).da.fit_hybrid(xda.Lorenz96(8, 7.0), width=16, seed=0),
}
#: Calls whose results stay on the device. `on` moves a Dataset there.
STAYING = {
    "perturb": lambda on: on(PRIOR.mean("member")).da.perturb(3, 1.0, length_scale=2000, seed=0),
    "enkf": lambda on: on(PRIOR).da.enkf(POINTS, radius=4000, inflation=1.1, noise=0.1, seed=0),
    "global enkf": lambda on: on(PRIOR).da.enkf(POINTS, method="stochastic", seed=0),
    "summary": lambda on: on(PRIOR).da.enkf(POINTS, keep="summary", inflation="adaptive"),
    "own update": lambda on: on(PRIOR).da.enkf(POINTS, radius=4000, method=letkf_weights),
    "operator": lambda on: on(PRIOR).da.enkf(POINTS, operator=lambda ds: ds + 0.1),
    "observations there": lambda on: on(PRIOR).da.enkf(on(POINTS), radius=4000),
    "cycling": lambda on: on(FIRST).da.enkf(
        OBS, model=L96, radius=3, estimate={"forcing": 1}, seed=0
    ),
    "transform": lambda on: on(PRIOR).da.enkf(POINTS, radius=4000, transform={"t": "log"}),
    "ranks": lambda on: on(PRIOR).da.enkf(POINTS, transform={"t": "ranks"}),
    "static": lambda on: on(PRIOR).da.enkf(POINTS, radius=4000, static=on(PRIOR * 2)),
    "iterations": lambda on: on(FIRST).da.enkf(OBS, model=L96, radius=3, iterations=2),
    "adaptive": lambda on: on(FIRST).da.enkf(OBS, model=L96, radius=3, inflation="adaptive"),
    "exact times": lambda on: on(FIRST).da.enkf(OBS, model=L96, window=0.1, obs_time="exact"),
    "samples, iau and prior": lambda on: on(FIRST).da.enkf(
        OBS, model=L96, noise=TRUTH / 9, iau=0.1, failed="replace", keep="prior", seed=0
    ),
    "joint enks": lambda on: on(run()).da.enks(OBS, radius=3),
    "function": lambda on: on(FIRST).da.enkf(OBS, model=lambda ds, dt: ds * (1 - dt)),
    "enks": lambda on: on(FIRST).da.enks(OBS, model=L96, lag=2, rotate=True, seed=0),
    "forecast": lambda on: on(KS.simulate(1, seed=0)).da.forecast(KS, 2),
    "hindcast": lambda on: on(TRUTH).da.hindcast(L96, 1, starts=2),
    **{f"forecast of {kind}": forecast_of(kind) for kind in FITS},
}
OTHERS = {
    "observe": lambda on: on(TRUTH).da.observe(error=1.0, seed=0),
    "observe at": lambda on: on(PRIOR.mean("member")).da.observe(POINTS, error=1.0, seed=0),
    "departures": lambda on: on(PRIOR).da.departures(POINTS),
    "oi": lambda on: on(PRIOR.mean("member")).da.oi(POINTS, std=1.0, length_scale=2000),
    "static oi": lambda on: on(PRIOR.mean("member")).da.oi(POINTS, static=on(PRIOR), radius=4000),
    "impact": lambda on: on(PRIOR).da.impact(POINTS, radius=4000),
    "verify": lambda on: on(run()).da.verify(on(TRUTH)),
    "verify by time": lambda on: on(run()).da.verify(TRUTH, by="time"),
    "verify a globe": lambda on: on(PRIOR).da.verify(on(PRIOR.isel(member=0, drop=True))),
    "verify at points": lambda on: on(PRIOR).da.verify(POINTS),
    "tune": lambda on: on(PRIOR).da.tune(POINTS, radius=[3000, 5000], seed=0),
}
PLOTS = {
    "map": lambda on: on(PRIOR).da.plot.map(),
    "increment": lambda on: on(PRIOR + 1).da.plot.increment(on(PRIOR)),
    "series": lambda on: on(run().isel(site=0)).da.plot.series(),
    "spacetime": lambda on: on(run()).da.plot.spacetime(),
    "health": lambda on: on(run()).da.plot.health(),
}


@pytest.fixture(autouse=True)
def card():
    with installed() as card:
        yield card


@pytest.fixture(params=["whole", "chunked"])
def on(request):
    def moved(ds):
        chunks = {dim: 5 for dim in ("lat", "site") if dim in ds.dims}
        return (ds.chunk(chunks) if request.param == "chunked" else ds).da.to_device("gpu")

    return moved


def assert_same(result, expected, atol=1e-7):
    xr.testing.assert_allclose(result.da.to_device("cpu").compute(), expected, rtol=0, atol=atol)


@pytest.mark.parametrize("name", [*STAYING, *OTHERS])
def test_calls_give_what_the_cpu_gives(name, on):
    call = (STAYING | OTHERS)[name]
    result = call(on)
    assert name in OTHERS or not any(on_host(result[variable].data) for variable in result)
    assert_same(result, call(lambda ds: ds))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", FITS)
def test_fits_give_what_the_cpu_gives(kind, on):
    start = record().tail(time=40)
    ours, theirs = (start.da.forecast(m, 1, seed=0) for m in (FITS[kind](on), fitted(kind)))
    assert_same(ours, theirs, 1e-4)


@pytest.mark.parametrize("name", PLOTS)
def test_plots_fetch_what_they_draw(name, on):
    plt.close("all")
    PLOTS[name](on)
    assert plt.gcf().axes[0].has_data()
    plt.close("all")


def test_the_stand_in_refuses_what_cupy_refuses():
    x, host = cupy.asarray(np.arange(4.0)), np.arange(4.0)
    for misuse in (
        lambda: x + host,
        lambda: host * x,
        lambda: np.asarray(x),
        lambda: cupy.concatenate([x, host]),
        lambda: cupy.exp(host),
        lambda: cupy.sum(x, where=x > 0),
        lambda: cupy.quantile(x, 0.5, method="weibull"),
        lambda: cupy.nanquantile(x, 0.5),
        lambda: range(x.argmax()),
    ):
        with pytest.raises((TypeError, ValueError, AttributeError)):
            misuse()
    assert isinstance(np.sum(x), cupy.ndarray)


@pytest.mark.parametrize("method", ["etkf", "denkf", "stochastic"])
@pytest.mark.parametrize("error", [1, 1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("radius", [2500, 9000])
def test_sharp_observations_need_no_decomposition(method, error, radius, card, monkeypatch):
    monkeypatch.setattr(_roots, "_SMALL", 0)
    prior, obs, _ = globe()
    prior = prior - 280
    obs = obs.assign(t=prior.t[0].sel(lat=obs.lat, lon=obs.lon), t_error=error)
    options = {"radius": radius, "method": method, "seed": 0}
    result = prior.da.to_device("gpu").da.enkf(obs, **options)
    assert not card.operations.keys() & {"eigh", "svd", "qr", "cholesky", "solve", "inv"}
    assert_same(result, prior.da.enkf(obs, **options))


def test_variables_share_their_uploads_and_products(card):
    counts = []
    for count in (1, 1, 10):  # the first leaves small constants on the device
        prior = PRIOR.fillna(280).pipe(
            lambda ds, n=count: ds.assign({f"v{i}": ds.t for i in range(n)})
        )
        prior = prior.da.to_device("gpu")
        card.reset()
        prior.da.enkf(POINTS, radius=4000)
        counts.append((card.uploads, card.operations["__matmul__"]))
    assert counts[2][0] <= counts[1][0] + 1
    assert counts[2][1] == counts[1][1]


@pytest.mark.parametrize(
    "options",
    [
        {"radius": 1500},
        {"rotate": True},
        {
            "radius": 1500,
            "method": "stochastic",
            "inflation": 1.1,
            "relaxation": 0.5,
            "bounds": {"t": (0, None)},
        },
    ],
)
def test_the_peak_stays_within_the_budget(options, card):
    prior, obs, _ = globe(shape=(30, 60), count=300, land=True)
    prior = prior.expand_dims(depth=np.arange(20.0), axis=1).astype("f4")
    obs = obs.assign_coords(depth=0.0)
    card.size = card.used + 6 * prior.t.nbytes
    moved = prior.da.to_device("gpu")
    budget, before = memory_budget(moved.t.data), card.used
    card.reset()
    result = moved.da.enkf(obs, seed=0, **options)
    assert card.peak - before <= result.t.nbytes + budget
    assert_same(result, prior.da.enkf(obs, seed=0, **options), 1e-4)


def test_the_work_of_a_small_cycle(card):
    model, counts = xda.Lorenz96(), []
    _, obs, first = twin(model, steps=20)
    for cycles in (20, 10, 20):  # the first run leaves small constants on the device
        card.reset()
        first.da.to_device("gpu").da.enkf(obs.head(time=cycles), model=model, radius=10)
        counts.append(np.array([card.operations.total(), card.uploads, card.reads]))
    operations, uploads, reads = (counts[2] - counts[1]) / 10
    assert (uploads, reads) == (0, 2)  # the trace, and after the run whether a member failed
    assert operations <= 90  # of which the model's Runge-Kutta step has 33


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_model_for_the_cpu_is_fitted_from_a_device_and_refuses_to_run_there(on):
    model, expected = (ds.da.fit_diffusion(seed=0) for ds in (on(record()), record()))
    start = record().tail(time=40)
    assert_same(start.da.forecast(model, 1, seed=0), start.da.forecast(expected, 1, seed=0), 1e-4)
    with pytest.raises((TypeError, ValueError), match="CPU"):
        on(start).da.forecast(model, 1)


@pytest.mark.parametrize("on", ["cpu", "gpu"])
def test_a_field_of_deviations_may_lie_on_either_device(on):
    state = xr.Dataset({"t": ("x", [0.0, 1.0, np.nan])}, {"x": [0.0, 1.0, 2.0]})
    obs, std = xr.Dataset({"t": ("obs", [2.0])}, {"x": ("obs", [0.0])}), state + 1
    with installed():
        for call in (
            lambda ds, std: ds.da.oi(obs, std=std, length_scale=1.0, obs_error=1.0),
            lambda ds, std: ds.da.perturb(3, std=std, seed=0),
        ):
            result = call(state.da.to_device("gpu"), std.da.to_device(on))
            xr.testing.assert_allclose(result.da.to_device("cpu"), call(state, std))
