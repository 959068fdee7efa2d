"""Localized random feature maps: grids, edges and land; chunks, clusters and devices."""

import tracemalloc

import array_api_strict as strict
import dask
import numpy as np
import pytest
import xarray as xr

import xda
from xda.learn import _training_record
from xda.learn.features._patches import Axis, Patches
from xda.learn.rfm import _training, _tuning
from xda.learn.rfm._grid import axes_of
from xda.state._layout import Layout

# Maps as narrow as these lose to the extrapolation of a smooth series, and do not last long.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:.*than an autoregression", "ignore:The fitted map diverges"
)
RING = {"width": 60, "local": {"site": (2, 2)}, "ridge": 1e-2, "noise": 1e-2, "seed": 0}


@pytest.fixture(scope="module")
def ring():
    return xda.Lorenz96(size=11, dt=0.01).simulate(1500, seed=0)


def relative_error(model, truth):
    """Of one step, as a share of the error of persistence."""
    first, second = truth.isel(time=0), truth.isel(time=1, drop=True)
    forecast = first.da.forecast(model, 1).isel(time=1, drop=True)
    xr.testing.assert_equal(forecast.isnull(), second.isnull())
    return float(((forecast - second).std() / (first - second).std()).to_dataarray().max())


def tracers(seed, members, land):
    """Two coupled fields, carried round a globe and mixed with no flux through coasts or poles."""
    sea = np.ones((7, 10), dtype=bool)
    sea[2:5, 3:6] = not land

    def mixing(u):
        total = np.zeros_like(u)
        for shift, axis, rate in [(1, -1, 0.25), (-1, -1, 0.05), (1, -2, 0.1), (-1, -2, 0.1)]:
            open_face = np.roll(sea, shift, axis)
            if axis == -2:
                open_face[min(shift, 0)] = False
            total += rate * open_face * (np.roll(u, shift, axis) - u)
        return total

    a, b = np.random.default_rng(seed).uniform(-1, 1, size=(2, members, *sea.shape))
    fields = {"a": [a, a + mixing(a) + 0.1 * a * b], "b": [b, b + mixing(b) - 0.2 * a]}
    dims = "time", "member", "lat", "lon"
    ds = xr.Dataset({name: (dims, np.where(sea, f, np.nan)) for name, f in fields.items()})
    ds = ds.assign_coords(time=[0, 1], lat=np.arange(7.0), lon=36.0 * np.arange(10))
    return ds.assign(b=1e4 * ds.b.transpose("lon", ...) + 300)


@pytest.mark.parametrize("seed", range(20))
def test_patches_predict_every_cell_once_from_its_neighbours(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(3, 9, size=rng.integers(1, 3))
    axes = [Axis(n, rng.integers(1, n + 1), rng.integers(3), rng.random() < 0.5) for n in shape]
    wet = rng.random((2, *shape)) < 0.7
    wet.reshape(2, -1)[:, 0] = True
    positions = np.where(wet, np.cumsum(wet).reshape(wet.shape) - 1, -1)
    patches = Patches.cut(positions, axes)
    predicted = patches.reads[:, patches.centre].ravel()[patches.source]
    np.testing.assert_array_equal(predicted, np.arange(wet.sum()))
    channel = np.nonzero(wet)[0][patches.reads]
    assert (channel == channel[0]).all()


def test_halos_wrap_or_repeat_the_edge():
    def reads(periodic):
        return Patches.cut(np.arange(5)[None], [Axis(5, 2, 1, periodic)]).reads.tolist()

    assert reads(True) == [[4, 0, 1, 2], [1, 2, 3, 4], [2, 3, 4, 0]]
    assert reads(False) == [[0, 0, 1, 2], [1, 2, 3, 4], [2, 3, 4, 4]]


@pytest.mark.parametrize(
    ("name", "values", "attrs", "periodic"),
    [
        ("lon", np.arange(0, 360, 30), {}, True),
        ("longitude", np.arange(170, -190, -20), {}, True),
        ("lon", np.arange(120, 290, 10), {}, False),
        ("lon", [160, 170, 180, -170, -160], {}, False),
        ("x", np.arange(8), {"period": 8}, True),
        ("x", np.arange(6), {"period": 8}, False),
        ("x", np.arange(8), {}, False),
    ],
)
def test_what_wraps(name, values, attrs, periodic):
    grid = xr.Dataset({"u": (name, np.ones(len(values), bool))}, {name: (name, values, attrs)})
    assert axes_of(Layout.from_template(grid), {name: (1, 1)})[name].periodic == periodic


@pytest.mark.parametrize("options", [{}, {"skip": False}, {"depth": 2}, {"noise": 1e-4}])
def test_a_ring_that_the_block_does_not_divide(ring, options):
    model = ring.rfm.fit(width=200, local={"site": (2, 2)}, ridge=1e-12, seed=0, **options)
    assert relative_error(model, xda.Lorenz96(size=11, dt=0.01).simulate(1, seed=1)) < 0.02


def test_a_map_of_single_sites_commutes_with_a_shift(ring):
    model, start = ring.rfm.fit(**RING | {"local": {"site": (1, 2)}}), ring.isel(time=0)
    shifted = start.roll(site=3).da.forecast(model, 5)
    xr.testing.assert_allclose(shifted, start.da.forecast(model, 5).roll(site=3))


@pytest.mark.parametrize("land", [False, True])
@pytest.mark.parametrize("local", [{"lat": (1, 1), "lon": (1, 1)}, {"lon": (3, 1), "lat": (2, 1)}])
def test_two_fields_in_two_dimensions(land, local):
    model = tracers(0, 150, land).rfm.fit(
        width=400, local=local, ridge=1e-8, stochastic=False, seed=0
    )
    assert relative_error(model, tracers(1, 20, land)) < 0.15


def test_other_dimensions_are_seen_whole():
    model = tracers(0, 200, True).rfm.fit(
        width=150, local={"lon": (1, 1)}, ridge=1e-6, stochastic=False, seed=0
    )
    assert relative_error(model, tracers(1, 20, True)) < 0.3


def test_real_sea_surface_temperatures_beat_persistence(real_file):
    with xr.open_dataset(real_file("kaplan_pacific_ssta.nc")) as ds:
        train, later = ds.sel(time=slice("1950", "1979")).load(), ds.sel(time=slice("1980", "1990"))
        model = train.rfm.fit(width=100, local={"lat": (2, 1), "lon": (3, 2)}, seed=0)
        forecast = later.da.hindcast(model, 3, starts=later.time[:-3]).sst.isel(lead=3).values
        first, truth = later.sst.values[:-3], later.sst.values[3:]
    np.testing.assert_array_equal(np.isnan(forecast), np.isnan(truth))
    assert np.nanmean((forecast - truth) ** 2) < 0.9 * np.nanmean((first - truth) ** 2)


@pytest.mark.parametrize(
    ("local", "message"),
    [
        ({"x": (2, 2)}, "'x', which is not a dimension.*'site'"),
        ({"time": (2, 2)}, "'time', which is not a dimension"),
        ({"site": 2}, "block, halo"),
        ({"site": (0, 2)}, "block"),
        ({"site": (2, -1)}, "halo"),
    ],
)
def test_bad_local(ring, local, message):
    with pytest.raises(ValueError, match=message):
        ring.rfm.fit(local=local)


def test_every_variable_needs_the_local_dimension(ring):
    with pytest.raises(ValueError, match="'total' is not"):
        ring.assign(total=ring.u.sum("site")).rfm.fit(**RING)


def test_a_forecast_needs_the_same_grid(ring):
    with pytest.raises(ValueError, match="another grid"):
        ring.isel(site=slice(8)).da.forecast(ring.rfm.fit(**RING), 1)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(_training_record, "_PIECE_ROWS", 170)
    monkeypatch.setattr(_training, "_LEAF_ROWS", 1000)


def assert_same_under_chunks(ring, seed, **options):
    rng = np.random.default_rng(seed)
    ds = xr.concat([ring, ring.roll(site=1).where(ring.time < 9)], "member").drop_isel(time=[340])
    cuts = {d: np.unique(rng.integers(1, n, 6 if d == "time" else 1)) for d, n in ds.sizes.items()}
    chunks = {d: tuple(np.diff([0, *cuts[d], n]).tolist()) for d, n in ds.sizes.items()}
    chunked, whole = (d.rfm.fit(**RING | options) for d in (ds.chunk(chunks), ds))
    xr.testing.assert_allclose(ring.da.forecast(chunked, 9), ring.da.forecast(whole, 9), rtol=1e-9)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize(
    ("seed", "options"),
    list(enumerate([{"ridge": "auto"}, {"depth": 2}, {"delays": [4], "ridge": 10.0}])),
)
def test_chunks_do_not_change_the_fit(ring, seed, options):
    with dask.config.set(scheduler="threads", num_workers=3):
        assert_same_under_chunks(ring, seed, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("small_pieces")
def test_worker_processes_do_not_change_the_fit(ring):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same_under_chunks(ring, 5, delays=1)
        ran = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert all(ran.values())


@pytest.mark.parametrize(
    "source", ["memory", "file", pytest.param("chunks", marks=pytest.mark.slow)]
)
def test_the_record_is_never_gathered(tmp_path, monkeypatch, source):
    monkeypatch.setattr(_training_record, "_PIECE_VALUES", 2**17)
    monkeypatch.setattr(_tuning, "_VALUES", 2**17)
    ds = xr.Dataset({"u": (("time", "x"), np.random.default_rng(0).normal(size=(1500, 4000)))})
    options = {"width": 8, "local": {"x": (1, 0)}, "ridge": 1.0, "noise": 0, "seed": 0}
    options["stochastic"] = False  # its sample has a fixed size, which is not small beside this
    ds.isel(time=slice(20), x=slice(9)).rfm.fit(**options)  # imports and compiles
    ds.to_netcdf(tmp_path / "record.nc")
    chunks = {"time": 50} if source == "chunks" else None
    with xr.open_dataset(tmp_path / "record.nc", chunks=chunks) as stored:
        tracemalloc.start()
        with dask.config.set(scheduler="sync"):
            (ds if source == "memory" else stored).rfm.fit(**options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < ds.nbytes / 2


def assert_same_on_device(ring, move, back, options):
    moved = ring.copy(data={"u": move(ring.u.values)})
    start = {"time": slice(5)}
    expected = ring.isel(start).da.forecast(ring.rfm.fit(**RING | options), 5)
    forecast = moved.isel(start).da.forecast(moved.rfm.fit(**RING | options), 5)
    assert forecast.u.data.device == moved.u.data.device
    np.testing.assert_allclose(back(forecast.u.data), expected.u, atol=1e-7)


VARIANTS = [{"ridge": "auto", "width": 20}, {"depth": 2, "delays": [2]}]


@pytest.mark.parametrize("options", VARIANTS)
def test_another_device_gives_the_same_forecast(ring, options):
    assert_same_on_device(
        ring.isel(time=slice(400), site=slice(9)),  # a bounded edge
        lambda values: strict.asarray(values, device=strict.Device("device1")),
        lambda values: np.asarray(values.to_device(strict.Device("CPU_DEVICE"))),
        options,
    )


@pytest.mark.parametrize("options", VARIANTS)
def test_a_gpu_gives_the_same_forecast(ring, options):
    cupy = pytest.importorskip("cupy", reason="needs CuPy and a GPU")
    assert_same_on_device(ring, cupy.asarray, cupy.asnumpy, options)
