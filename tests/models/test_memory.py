"""The memory of a user's function keeps its type, and goes on from one call to the next."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from cupy_stand_in import installed
from memory_cases import FIRST, KEY, MEMORY, OBS, REAL, TYPED
from numpy.testing import assert_allclose, assert_array_equal

import xda

pytestmark = pytest.mark.filterwarnings("error::xda.AssumptionWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
AFRESH = "memory .* starts again from its first values"


def exact(steps, sums):
    """`x` of the typed model after so many steps, in which `y` has added up to `sums`."""
    return (1j ** (steps + 1)).real + 1001 * steps + 10 * (steps % 2) + 100 * np.asarray(sums)


def held(ds, name):
    return ds.attrs["xda_memory"].held.values[name].values


@pytest.fixture(scope="module")
def whole():
    return FIRST.da.enkf(OBS, model=TYPED)


@pytest.fixture(scope="module")
def half():
    return FIRST.da.enkf(OBS.head(time=3), model=TYPED)


@pytest.mark.parametrize("lazy", [False, True])
def test_forecasts_keep_types_and_go_on_from_each_other(lazy):
    some = (FIRST.chunk() if lazy else FIRST).da.forecast(TYPED, 3)
    more = some.da.forecast(TYPED, 2).compute()
    assert_array_equal(more.x, [exact(n, n * FIRST.y) for n in (3, 4, 5)])
    assert held(more, "key").tolist() == [KEY + 5] * 3
    assert list(more) == ["x", "y"]


@pytest.mark.parametrize("how", ["memory", "last", "copy", "dask", "store", "new store"])
def test_a_run_in_two_calls_is_the_whole_run(how, half, whole, tmp_path):
    options = {"model": TYPED} | ({"store": tmp_path / "run"} if "store" in how else {})
    if how == "last":
        half = half.isel(time=-1)
    elif how == "copy":
        half = xr.Dataset(dict(half.copy(deep=True).data_vars))
    elif how == "dask":
        half = FIRST.chunk().da.enkf(OBS.head(time=3), **options)
    elif how == "store":
        half = FIRST.da.enkf(OBS.head(time=3), **options).compute()
    rest = half.da.enkf(OBS.tail(time=3), **options).compute()
    xr.testing.assert_allclose(rest.tail(time=3), whole.tail(time=3))
    assert held(rest, "key").tolist() == [KEY + 6] * 3


@pytest.mark.filterwarnings("error")
def test_results_join_as_those_of_any_model(half):
    one, other = FIRST.da.forecast(TYPED, 2), (FIRST + 1).da.forecast(TYPED, 2)
    later = half.da.enkf(OBS.isel(time=[3]), model=TYPED)
    assert set(one.variables) == set(FIRST.variables)
    assert_array_equal(xr.Dataset({"a": one.x, "b": other.x}).b, other.x)
    assert xr.combine_by_coords([half, later]).sizes["time"] == 4
    for joined in [
        xr.concat([FIRST.expand_dims("time"), one], "time"),
        xr.concat([half, later], "time"),
        xr.concat([one.isel(member=[0]), other.isel(member=[1, 2])], "member"),
    ]:
        with pytest.warns(xda.AssumptionWarning, match=AFRESH):
            joined.da.forecast(TYPED, 1)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("lazy", [False, True])
def test_a_file_says_that_it_lacks_the_memory(lazy, tmp_path):
    some = (FIRST.chunk() if lazy else FIRST).da.forecast(TYPED, 1)
    some.to_netcdf(tmp_path / "a.nc")
    some.to_zarr(tmp_path / "a.zarr")
    for ds in (xr.load_dataset(tmp_path / "a.nc"), xr.open_zarr(tmp_path / "a.zarr").compute()):
        with pytest.warns(xda.AssumptionWarning, match=AFRESH):
            ds.da.forecast(TYPED, 1)


def test_members_without_labels_keep_their_own_memory():
    some = FIRST.drop_vars("member").da.forecast(TYPED, 2)
    expected = exact(3, 3 * FIRST.y)
    assert_allclose(some.isel(member=[2, 0, 1]).da.forecast(TYPED, 1).x[-1], expected[[2, 0, 1]])
    assert_allclose(some.assign(x=some.x + 0.5).da.forecast(TYPED, 1).x[-1], expected)
    members = some.isel(member=2, time=-1).da.perturb(3, std={"x": 1.0}, seed=0)
    assert_allclose(members.da.forecast(TYPED, 1).x[-1], expected[2])


def test_memory_follows_members_and_single_analyses(half):
    sums = FIRST.y + half.y.sum("time")
    expected = exact(4, sums)
    for index in ([2, 0], 1):
        assert_allclose(half.isel(member=index).da.forecast(TYPED, 1).x[-1], expected[index])
    analysis = half.isel(time=-1).da.enkf(OBS.isel(time=2))
    sums = sums - half.y[-1] + analysis.y
    assert_allclose(analysis.da.forecast(TYPED, 1).x[-1], exact(4, sums))
    assert_allclose(half.da.hindcast(TYPED, 1, starts=[3.0]).x[0, 1], expected)


def test_a_spun_up_state_gives_its_memory_to_every_member():
    spun = FIRST.isel(member=1).da.forecast(TYPED, 2)
    for time, steps in ((-1, 3), (0, 1)):  # at its start the memory had its first values
        members = spun.isel(time=time).da.perturb(2, std=0.0)
        assert_allclose(members.da.forecast(TYPED, 1).x[-1], exact(steps, [steps] * 2))
    assert set(spun.da.observe(error=1.0).coords) <= {"time", "member"}


def test_optimal_interpolation_carries_memory():
    options = {"model": REAL, "static": FIRST.drop_vars("time")}
    start = FIRST.isel(member=1, drop=True)
    rest = start.da.oi(OBS.head(time=2), **options).da.oi(OBS.isel(time=[2]), **options)
    assert_allclose(rest.x[-1], start.da.oi(OBS.head(time=3), **options).x[-1])


@pytest.mark.parametrize("lag", [0, 2])
def test_iterations_leave_the_memory_of_the_last_time(lag, tmp_path):
    options = {"model": REAL, "iterations": 2, "lag": lag, "store": tmp_path / "run"}
    for _ in range(2):  # the second call has no cycle left to do
        run = FIRST.da.enks(OBS.head(time=3), **options)
        assert_array_equal(held(run, "tally"), [[3, 11]] * 3)


def test_what_has_lost_its_memory_warns(half, tmp_path):
    FIRST.da.enkf(OBS.head(time=1), model=TYPED, store=tmp_path / "run")
    for ds in [
        half.isel(time=1),
        half.head(time=2),
        half.mean("member"),
        half.mean("member").da.perturb(3, 1.0, seed=0),
        half.isel(time=-1, drop=True),
        pickle.loads(pickle.dumps(half)),
        xr.open_zarr(tmp_path / "run").compute(),
        FIRST.da.enkf(OBS.head(time=1), model=TYPED, keep="summary"),
    ]:
        with pytest.warns(xda.AssumptionWarning, match=AFRESH):
            ds.da.forecast(TYPED, 1)
    with pytest.warns(xda.AssumptionWarning, match=AFRESH):
        half.isel(time=0).da.enkf(OBS.isel(time=[1]), model=TYPED)
    with pytest.warns(xda.AssumptionWarning, match=AFRESH):
        half.da.hindcast(TYPED, 1)
    afresh = half.assign_attrs(xda_memory="reset").da.forecast(TYPED, 1)
    assert_allclose(afresh.x[-1], exact(1, half.y[-1]))


def test_a_rotation_mixes_complex_memory_and_leaves_whole_numbers():
    def step(ds, dt):
        return ds.assign(z=(1 + 2j) * ds.x, n=ds.n + (ds.x > 1))

    model = xda.Model.from_function(step, dt=1.0, memory={"z": 0j, "n": 0})
    obs = OBS.head(time=1).assign(y_error=1e9)
    run = FIRST.da.enkf(obs, model=model, rotate=True, seed=0).isel(time=-1)
    assert abs(run.x - FIRST.x).max() > 0.1
    assert_allclose(held(run, "z"), (1 + 2j) * run.x, atol=1e-6)
    assert_array_equal(held(run, "n"), [0, 0, 1])


def test_a_whole_number_may_turn_into_a_fraction(tmp_path):
    def in_place(ds, dt, rng):
        ds["lag"] += rng.normal()
        return ds.assign(x=ds.lag)

    run = FIRST.da.enkf(OBS.head(time=1), model=REAL, store=tmp_path / "run")
    assert_allclose(held(run, "lag"), FIRST.y / 3)
    some = FIRST.chunk().da.forecast(REAL, 1).compute()
    with pytest.warns(xda.DataWarning, match="'lag' starts as int64"):
        some.da.forecast(REAL, 1)
    integer, real = (xda.Model.from_function(in_place, dt=1, memory={"lag": v}) for v in (0, 0.0))
    with pytest.warns(xda.AssumptionWarning, match="called again with float64"):
        got = FIRST.da.forecast(integer, 2, seed=0)
    xr.testing.assert_identical(got, FIRST.da.forecast(real, 2, seed=0))


@pytest.mark.parametrize(("name", "model"), [("run_v2_memory", REAL), ("run_v3", TYPED)])
def test_stores_with_memory_resume(name, model, tmp_path):
    shutil.unpack_archive(FIXTURES / f"{name}.zip", tmp_path / "run")
    run = FIRST.da.enkf(OBS, model=model, seed=0, store=tmp_path / "run").compute()
    expected = FIRST.da.enkf(OBS, model=model)
    assert_allclose(run.x, expected.x, rtol=1e-6)
    for name in expected.attrs["xda_memory"].held.values:
        assert held(run, name).dtype == held(expected, name).dtype
        assert_allclose(held(run, name), held(expected, name), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*(diverged|training record)")  # it has learned little
def test_a_hybrid_keeps_the_memory_of_its_base(tmp_path):
    def step(ds, dt):
        assert ds.z.dtype == "complex64"
        return ds.assign(x=0.9 * ds.x, z=1j * ds.z, key=ds.key + 1)

    base = xda.Model.from_function(step, dt=1.0, memory=MEMORY)
    record = xr.Dataset({"x": ("time", np.sin(np.arange(40.0)))}, {"time": np.arange(40.0)})
    first = record.isel(time=0).da.perturb(3, 1.0, seed=0)
    record.da.fit_hybrid(
        base, ensemble=first, obs_error=0.1, width=4, spectral_radius=0.1, seed=0
    ).save(tmp_path / "hybrid.nc")
    hybrid = xda.load_model(tmp_path / "hybrid.nc", model=step)
    end = record.da.forecast(hybrid, 10).da.forecast(hybrid, 1)
    assert held(end, "key").item() == KEY + 11
    assert_array_equal(held(end, "z"), [[-1j, 1]])


def test_memory_on_a_device():
    def step(ds, dt):
        return ds.assign(z=ds.z + ds.z, n=ds.n + ds.n)

    options = {"model": xda.Model.from_function(step, dt=1.0, memory={"z": 1j, "n": 1})}
    with installed():
        run = FIRST.da.to_device("gpu").da.enkf(OBS.head(time=1), rotate=True, **options)
        end = run.da.forecast(steps=1, **options)
    assert_allclose([held(end, "z").imag, held(end, "n")], 4)


def test_a_stopped_run_keeps_its_memory():
    def step(ds, dt):
        return ds.assign(n=ds.n + 1, x=ds.x if ds.time < 2 else ds.x * np.nan)

    with pytest.raises(FloatingPointError) as failure:
        FIRST.da.enkf(OBS, model=xda.Model.from_function(step, dt=1.0, memory={"n": 0}))
    assert_array_equal(held(failure.value.run, "n"), [2, 2, 2])


def test_memory_must_be_numbers():
    with pytest.raises(TypeError, match=r"memory\['path'\] must hold numbers"):
        xda.Model.from_function(lambda ds, dt: ds, memory={"path": "restart.nc"})


def test_a_single_lazy_state_has_memory_too():
    some = FIRST.isel(member=1, drop=True).chunk().da.forecast(TYPED, 2)
    assert_array_equal(some.da.forecast(TYPED, 1).x, [exact(2, 2), exact(3, 3)])
