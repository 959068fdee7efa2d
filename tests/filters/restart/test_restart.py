"""Runs that are stored, killed, resumed and extended."""

import json
import multiprocessing
import os
import shutil
import signal
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from textbook import globe, twin

import xda

MODEL = xda.Lorenz96(size=12)
OPTIONS = {
    "model": MODEL,
    "method": "stochastic",
    "radius": 5,
    "inflation": "adaptive",
    "rotate": True,
    "noise": 0.05,
    "estimate": {"forcing": 0.5},
    "seed": 3,
}


@pytest.fixture(scope="module")
def problem():
    return twin(MODEL, steps=8, members=6)[1:]


def contents(path):
    return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}


@pytest.mark.parametrize(("lag", "keep"), [(0, "members"), (3, "members"), (1, "summary")])
def test_an_extended_run_is_the_unbroken_one(problem, tmp_path, lag, keep):
    obs, first = problem
    options = OPTIONS | {"lag": lag, "keep": keep}
    for count in (2, 8, 8):
        part = obs.isel(time=slice(count))
        run = first.da.enks(part, store=tmp_path / "run.zarr", **options)
        expected = first.da.enks(part, **options)
        xr.testing.assert_allclose(run.compute(), expected, rtol=0, atol=1e-8)
    xr.testing.assert_identical(run.compute(), expected)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "run.zarr").compute(), run.compute())


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("chunks", [None, {"lat": 4, "member": 5}])
def test_labelled_fields_with_dates(tmp_path, calendar, chunks):
    first, obs, _ = globe(land=True)
    days = xr.date_range("2001-02-27", periods=4, calendar=calendar).values
    first = first.astype("f4").assign(area=first.lat * 0 + 1).assign_coords(time=days[0])
    obs = obs.assign_coords(time=("obs", np.repeat(days[1:], 20)))
    options = {"model": lambda ds, dt: ds.assign(t=ds.t + ds.area), "radius": 4000}
    given = first.chunk(chunks) if chunks else first
    given.da.enkf(obs.isel(obs=slice(20)), store=tmp_path / "run", **options)
    run = given.da.enkf(obs, store=tmp_path / "run", **options)
    xr.testing.assert_allclose(run.compute(), first.da.enkf(obs, **options), rtol=1e-7)
    run.to_netcdf(tmp_path / "run.nc")


def _run_until_killed(first, obs, path, writes):
    """Die without warning at the given file replacement, leaving its scratch file half written."""
    replace, left = os.replace, [writes]

    def mortal(source, target, **options):
        left[0] -= 1
        if left[0] < 0:
            if os.path.isfile(source):
                os.truncate(source, os.path.getsize(source) // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target, **options)

    os.replace = mortal
    with dask.config.set(scheduler="synchronous"):
        first.da.enks(obs, lag=2, store=path, **OPTIONS)


@pytest.mark.skipif(os.name != "posix", reason="needs fork and SIGKILL")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_run_killed_twenty_times_ends_as_the_unbroken_one(tmp_path):
    _, obs, first = twin(MODEL, steps=60, members=6)
    expected = first.da.enks(obs, lag=2, **OPTIONS)
    path, progress = tmp_path / "run.zarr", []
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["xda.filters.restart._store", "xda.filters._assimilate", "pytest"]
    )
    for attempt, writes in enumerate(np.random.default_rng(0).integers(0, 110, 20)):
        child = context.Process(
            target=_run_until_killed, args=(first, obs, path, writes + 80 * (attempt == 1))
        )
        child.start()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        if path.exists():
            progress.append(json.loads((path / "restart/.zattrs").read_text())["done"])
    assert 10 < progress[-1] < 60
    xr.testing.assert_identical(
        first.da.enks(obs, lag=2, store=path, **OPTIONS).compute(), expected
    )


def test_a_failed_write_resumes_with_memory_and_no_seed(problem, tmp_path, monkeypatch):
    obs, first = problem
    calls = []

    def drift(ds, dt, rng):
        calls.append(float(ds.time))
        return ds.assign(u=ds.u * 0.9 + ds.kick, kick=ds.kick / 2 + rng.normal())

    options = {
        "model": xda.Model.from_function(drift, dt=0.05, memory={"kick": 0.0}),
        "rotate": True,
    }
    write = zarr.Array.__setitem__

    def fills_up(array, where, values):
        if max(calls, default=0) > 0.17 and "memory" in array.name:
            raise OSError("no space left")
        write(array, where, values)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", fills_up)
        with pytest.raises(OSError, match="no space"):
            first.da.enkf(obs, store=tmp_path / "run", **options)
    calls.clear()
    run = first.da.enkf(obs, store=tmp_path / "run", **options)
    assert min(calls) == 0.2
    seed = json.loads((tmp_path / "run/restart/.zattrs").read_text())["entropy"]
    xr.testing.assert_identical(run.compute(), first.da.enkf(obs, seed=seed, **options))


def test_another_run_is_refused_and_the_store_untouched(problem, tmp_path):
    obs, first = problem
    path = tmp_path / "run.zarr"
    first.da.enkf(obs.isel(time=slice(4)), store=path, **OPTIONS)
    before = contents(path)
    smaller = xda.Lorenz96(size=10)
    for prior, given, change, message in [
        (first, obs, {"radius": 6}, "radius=5, not 6"),
        (first, obs, {"method": "etkf"}, "method='stochastic', not 'etkf'"),
        (first, obs, {"seed": 4}, "another seed"),
        (first, obs, {"model": xda.Lorenz96(size=12, substeps=2)}, "another model"),
        (first.isel(site=slice(10)), obs, {"model": smaller}, "another grid"),
        (first.assign(slope=2.0), obs, {}, "another variable 'slope'"),
        (first + 1e-4, obs, {}, "another first ensemble"),
        (first, obs.where((obs.time != 0.15) | (obs.site != 2)), {}, r"at time 0\.15 differ"),
        (first, obs, {"obs_error": 2}, r"errors at time 0\.05 differ"),
        (first, obs.isel(time=slice(2)), {}, r"after time 0\.1 differ"),
    ]:
        with pytest.raises(ValueError, match=message):
            prior.da.enkf(given, store=path, **OPTIONS | change)
    assert contents(path) == before


def test_foreign_busy_and_newer_stores_are_refused(problem, tmp_path):
    obs, first = problem
    first.to_zarr(tmp_path / "prior.zarr", consolidated=False)
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    for name in ("prior.zarr", "notes.txt"):
        with pytest.raises(FileExistsError, match="not the store of an xda run"):
            first.da.enkf(obs, store=tmp_path / name, **OPTIONS)
    assert contents(tmp_path) == before

    def intrudes(ds, dt):
        return first.da.enkf(obs, store=tmp_path / "run", **OPTIONS)

    with pytest.raises(RuntimeError, match="Another run is writing"):
        first.da.enkf(obs, model=intrudes, store=tmp_path / "run")
    state = tmp_path / "run/restart/.zattrs"
    state.write_text(json.dumps(json.loads(state.read_text()) | {"version": 4}))
    with pytest.raises(ValueError, match="newer xda"):
        first.da.enkf(obs, store=tmp_path / "run", **OPTIONS)


@pytest.mark.parametrize("chunks", [None, {"lat": 4}])
def test_a_first_ensemble_may_differ_by_rounding_alone(tmp_path, chunks):
    first, obs, _ = globe(land=True)
    first = first.assign(q=1e-9 * (first.t - 280), tiny=1 + 1e-8 * (first.t - 280))
    first, obs = first.assign_coords(time=0), obs.assign_coords(time=("obs", np.arange(60) // 20))
    options = {"model": lambda ds, dt: ds, "radius": 4000, "store": tmp_path / "run"}

    def resumed(prior):
        return (prior.chunk(chunks) if chunks else prior).da.enkf(obs, **options).compute()

    first.da.enkf(obs.head(obs=20), **options)
    one_value = (first.member == 3) & (first.lat == 0) & (first.lon == 0)
    for other in [
        first.assign(t=first.t + 0.01 * one_value),
        first.assign(q=first.q * 1.001),  # far smaller than t
        first.assign(tiny=first.tiny.roll(member=1)),  # other draws of a tiny perturbation
    ]:
        with pytest.raises(ValueError, match="another first ensemble"):
            resumed(other)
    rounded = first.assign(t=first.t.astype("f4").astype("f8"), tiny=np.nextafter(first.tiny, 2))
    xr.testing.assert_allclose(resumed(rounded), first.da.enkf(obs, **options | {"store": None}))


def test_a_store_without_its_first_ensemble_needs_the_same_bits(tmp_path):
    first, obs, options = stored_problem()
    with pytest.raises(ValueError, match="another first ensemble"):
        (first + 1e-9).da.enks(obs, store=unpacked("run_v2", tmp_path / "run"), **options)


@pytest.mark.filterwarnings("error")
def test_leftovers_are_removed_and_strangers_ignored(problem, tmp_path):
    obs, first = problem
    first.da.enkf(obs.head(time=2), store=(path := tmp_path / "run"), **OPTIONS)
    left = [path / f".zattrs.{'a7' * 16}.partial", path / "restart/.xda-1234/new"]
    strangers = [path / "job.log", path / "restart/.DS_Store", path / "notes.partial"]
    for file in left + strangers:
        file.parent.mkdir(exist_ok=True)
        file.touch()
    run = first.da.enkf(obs, store=path, **OPTIONS)
    xr.testing.assert_identical(run.compute(), first.da.enkf(obs, **OPTIONS))
    assert [file for file in left + strangers if file.exists()] == strangers


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stop", [None, "before", "while moving"])
def test_a_volume_is_filled_and_never_replaced(problem, tmp_path, monkeypatch, stop):
    obs, first = problem
    (volume := tmp_path / "volume").joinpath("lost+found").mkdir(parents=True)
    monkeypatch.setattr(os.path, "ismount", lambda path: Path(path) == volume)
    inode, replace, moved = volume.stat().st_ino, os.replace, []

    def mortal(source, target):
        if Path(target).parent == volume:
            moved.append(target)
            if len(moved) == 4:
                raise KeyboardInterrupt
        replace(source, target)

    if stop == "before":
        (volume / ".xda-1234/new").mkdir(parents=True)
    elif stop:
        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", mortal)
            with pytest.raises(KeyboardInterrupt):
                first.da.enkf(obs, store=volume, **OPTIONS)
    run = first.da.enkf(obs, store=volume, **OPTIONS)
    xr.testing.assert_identical(run.compute(), first.da.enkf(obs, **OPTIONS))
    assert (volume.stat().st_ino, list(tmp_path.iterdir())) == (inode, [volume])
    assert not list(volume.glob(".xda*"))


def stored_problem():
    """Inputs that are exact on every machine."""
    values = (np.arange(48.0).reshape(4, 12) * 7 % 11 - 4) / 2
    site = ("site", np.arange(12), {"period": 12})
    first = xr.Dataset({"u": (("member", "site"), values)}, {"site": site, "time": 0.0})
    obs = xr.Dataset(
        {"u": (("time", "site"), values[::-1])}, {"site": site, "time": [0.05, 0.1, 0.15, 0.2]}
    )
    return first, obs, OPTIONS | {"obs_error": 1.0, "lag": 1}


def unpacked(name, folder):
    shutil.unpack_archive(Path(__file__).parents[2] / f"fixtures/{name}.zip", folder)
    assert json.loads((folder / "restart/.zattrs").read_text())["done"] == 2
    return folder


@pytest.mark.parametrize(("name", "inflation"), [("run_v1_fixed", 1.1), ("run_v2", "adaptive")])
def test_stores_of_every_format_still_resume(name, inflation, tmp_path):
    first, obs, options = stored_problem()
    options["inflation"] = inflation
    run = first.da.enks(obs.tail(time=2), store=unpacked(name, tmp_path / "run"), **options)
    expected = first.da.enks(obs, **options)
    expected = expected.drop_vars(["time_offset"] if "v1" in name else [])
    xr.testing.assert_allclose(run.compute(), expected, atol=1e-8)


def practice_options(first):
    return {"rotate": False, "noise": first / 9, "iau": 0.1, "keep": ["prior", "departures"]}


def test_a_store_with_an_increment_priors_and_departures_still_resumes(tmp_path):
    first, obs, options = stored_problem()
    options |= practice_options(first)
    store = unpacked("run_v3_kept", tmp_path / "run")
    run = first.da.enks(obs.tail(time=2), store=store, **options)
    xr.testing.assert_allclose(run.compute(), first.da.enks(obs, **options), atol=1e-8)


def test_an_adaptive_run_of_format_1_goes_on_from_its_one_factor(tmp_path):
    first, obs, options = stored_problem()
    before = xr.open_zarr(unpacked("run_v1", tmp_path / "run")).compute()
    run = first.da.enks(obs, store=tmp_path / "run", **options).compute()
    xr.testing.assert_equal(run.isel(time=0), before.isel(time=0))
    # Its first cycles had no factors by place, so a new run is close and not the same.
    fresh = first.da.enks(obs, **options)
    np.testing.assert_allclose(run.inflation, fresh.inflation, rtol=1e-3)
    assert np.sqrt(((run.u - fresh.u) ** 2).mean()) < 0.1 * fresh.u.std("member").mean()
