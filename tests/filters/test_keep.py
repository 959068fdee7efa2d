"""The prior and the departures that a filter keeps, and the run that an exception carries."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from option_draws import bent, drift, observations, ocean
from textbook import twin

import xda

pytestmark = pytest.mark.filterwarnings("ignore:The analysis has turned 'ice' negative")
ALL = ["members", "prior", "departures"]
DAYS = np.datetime64("2001-02-27", "ns") + np.arange(4) * np.timedelta64(1, "D")
L96 = xda.Lorenz96(size=12)


def daily(ds, dt):
    return drift(ds, dt / np.timedelta64(1, "D"))


@pytest.fixture(scope="module")
def sea():
    """Observations on land, under the sea floor, outside the domain and with gross errors."""
    rng = np.random.default_rng(0)
    first, obs = ocean(rng, member=7), observations(rng, np.arange(4.0), 0)
    obs.lat[3], obs.lat[4], obs.lon[4], obs.depth[4] = 80, -30.3, 250.1, 120
    names = [f"ship {i}" for i in range(obs.sizes["obs"])]
    times = DAYS[[0, 2, 3, 1]][obs.time.values.astype(int)]  # the second day has no values
    obs = obs.assign_coords(time=("obs", times), ship=("obs", names)).sortby("time")
    return first.assign_coords(time=DAYS[0]), obs


def priors(run):
    names = {name: name.removesuffix("_prior") for name in run if name.endswith("_prior")}
    return run[list(names)].rename(names)


def assert_rows_are_those_of_departures(result, prior, obs, **options):
    rows, before = result.da.departures(), prior.da.departures(obs, **options)
    xr.testing.assert_allclose(
        rows[list(before)].drop_vars("analysis_time", errors="ignore"), before
    )
    after = result.da.departures(obs, **options | {"background_check": None})
    assert_allclose(rows.analysis, after["mean"])
    assert_allclose(rows.residual, after.departure)
    assert rows.used.sum() == result.obs_used.sum()
    assert rows.lat.attrs == before.lat.attrs
    return rows


@pytest.mark.parametrize(
    ("shared", "own"),
    [({"background_check": 1.5}, {"radius": 9000}), ({"operator": bent}, {"iterations": 2}),
     ({}, {"transform": {"ice": "log"}})],
)  # fmt: skip
def test_the_rows_of_a_run_are_those_of_its_priors_and_analyses(sea, shared, own):
    first, obs = sea
    run = first.da.enkf(obs, model=daily, keep=ALL, seed=0, **shared, **own)
    rows = assert_rows_are_those_of_departures(run, priors(run), obs, **shared)
    assert len(set(rows.reason.values)) == 4 + ("background_check" in shared)
    assert_array_equal(rows.analysis_time, rows.time)
    plain = first.da.enkf(obs, model=daily, seed=0, **shared, **own)
    xr.testing.assert_identical(run[list(plain)], plain)
    assert_allclose(run.temp_prior[2], drift(plain.isel(time=1), 1.0).temp)


@pytest.mark.parametrize("way", ["once", "series", "lazy", "times", "joint"])
def test_the_rows_of_analyses_without_a_model(sea, way):
    (prior, obs), options = sea, {"background_check": 1.5}
    if way == "once":
        prior, obs = prior.drop_vars("time"), obs.drop_vars("time")
    elif way == "times":
        prior, options = prior.drop_vars("time"), {"times": DAYS}
    else:
        prior = ocean(np.random.default_rng(1), member=7, time=4).assign_coords(time=DAYS)
    given = prior.chunk(lon=3) if way == "lazy" else prior
    call = given.da.enks if way == "joint" else given.da.enkf
    result = call(obs, keep=ALL, radius=9000, **options)
    assert bool(result.departures_reason.chunks) == (way in ("lazy", "times"))
    result = result.compute()
    assert_array_equal(result.temp_prior, prior.temp)
    options.pop("times", None)
    assert_rows_are_those_of_departures(
        result, prior.expand_dims(time=DAYS) if way == "times" else prior, obs, **options
    )


def test_the_rows_give_the_diagnostics():
    _, obs, first = twin(L96, steps=6, members=6)
    run = first.da.enks(obs, model=L96, lag=2, inflation=1.2, keep=["summary", *ALL[1:]])
    rows = run.da.departures()
    by_time = lambda x: x.groupby("analysis_time").mean()  # noqa: E731
    assert_allclose(by_time(rows.departure**2 / (rows.spread**2 + rows.error**2)), run.chi_squared)
    assert_allclose(by_time(rows.departure * rows.residual / rows.error**2), run.error_ratio)
    assert_allclose(rows.spread, 1.2 * run.u_prior_spread.values.ravel())
    assert_allclose(rows["mean"], run.u_prior.values.ravel())
    xr.testing.assert_identical(run.isel(time=2).da.departures(), rows.isel(obs=slice(24, 36)))
    with pytest.raises(ValueError, match="no longer the times"):
        run.assign_coords(time=run.time + 100).da.departures()


def test_a_direction_has_its_mean_in_range_and_its_departure_the_short_way_round():
    attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    prior = xr.Dataset({"d": (("member", "x"), [[345.0], [355.0], [5.0]], attrs)}, {"x": [0]})
    obs = xr.Dataset({"d": ("x", [15.0], attrs)}, {"x": [0]})
    row = prior.da.enkf(obs, obs_error=10, keep="departures").da.departures().squeeze()
    assert_allclose([row["mean"], row.departure, row.analysis, row.residual], [355, 20, 5, 10])


@pytest.mark.parametrize("chunks", [None, {"lon": 3}])
def test_a_store_keeps_both_from_call_to_call(sea, tmp_path, chunks):
    first, obs = sea
    options = {"model": daily, "keep": ["summary", *ALL[1:]] if chunks else ALL}
    expected, store = first.da.enkf(obs, **options), tmp_path / "run.zarr"
    given, early = first.chunk(chunks) if chunks else first, obs.time < DAYS[2]
    given.da.enkf(obs.isel(obs=early).drop_vars("ship"), store=store, **options)
    run = given.da.enkf(obs.isel(obs=~early), store=store, **options)
    expected["departures_ship"] = expected.departures_ship.where(
        expected.departures_time >= DAYS[2], ""
    ).variable
    xr.testing.assert_allclose(run.compute(), expected)
    run.to_netcdf(tmp_path / "run.nc")
    for opened in (xr.open_zarr(store), xr.load_dataset(tmp_path / "run.nc")):
        xr.testing.assert_allclose(opened.da.departures(), expected.da.departures())


def test_what_is_kept_is_in_nobody_s_way(sea, tmp_path):
    first, obs = sea
    early, late = obs.isel(obs=obs.time < DAYS[2]), obs.isel(obs=obs.time >= DAYS[2])
    run, plain = (first.da.enkf(early, model=daily, keep=keep) for keep in (ALL, "members"))
    run.to_zarr(tmp_path / "run.zarr", zarr_format=2)
    run = xr.open_zarr(tmp_path / "run.zarr").compute()
    assert run.da.departures().ship[0] == "ship 0"
    for use in (
        lambda ds: ds.da.enkf(late, model=daily),
        lambda ds: ds.da.enkf(early),
        lambda ds: ds.da.forecast(daily, steps=1, dt="1D"),
        lambda ds: ds.da.verify(plain.mean("member")),
    ):
        xr.testing.assert_equal(use(run), use(plain))
    assert run.da.advice() == plain.da.advice()


def test_bad_choices(sea):
    first, obs = sea
    with pytest.raises(ValueError, match="either 'members' or 'summary'"):
        first.da.enkf(obs, keep=["members", "summary"])
    with pytest.raises(ValueError, match=r"keep must be one of .*'departures'"):
        first.da.enkf(obs, keep=["innovations"])
    with pytest.raises(ValueError, match="needs the name 'ice_prior'"):
        first.assign(ice_prior=first.ice).da.enkf(obs, keep="prior")
    with pytest.raises(ValueError, match="has kept no departures"):
        first.da.departures()
    with pytest.raises(TypeError, match=r"window= .* Pass obs too"):
        first.da.departures(window=1)


@pytest.mark.parametrize(("kind", "keep"), [(KeyboardInterrupt, "summary"), (OSError, "members")])
def test_an_exception_carries_the_run_so_far(sea, kind, keep):
    first, obs = sea

    def mortal(ds, dt):
        if ds.time == DAYS[2]:
            raise kind
        return daily(ds, dt)

    options = {"keep": [keep, *ALL[1:]], "lag": 1}
    with pytest.raises(
        kind, match=r"up to time 2001-03-01.* are in this exception's .run"
    ) as caught:
        first.da.enks(obs, model=mortal, **options)
    expected = first.da.enks(obs.isel(obs=obs.time <= DAYS[2]), model=daily, **options)
    xr.testing.assert_identical(caught.value.run, expected)
    last = caught.value.ensemble if keep == "summary" else caught.value.run
    rest = last.da.enkf(obs.isel(obs=obs.time >= DAYS[2]), model=daily)
    assert_allclose(rest.temp, first.da.enkf(obs, model=daily).temp[3:])
