"""``obs_correlation=`` against the Kalman filter with the whole matrix ``R``."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cupy_stand_in import installed
from numpy.testing import assert_allclose
from textbook import gaspari_cohn, haversine, letkf, letkf_weights

import xda
from xda.cli._main import main

K, X = 12, np.arange(30.0)
RNG = np.random.default_rng(0)
PRIOR = xr.Dataset({"a": (("member", "x"), RNG.normal(size=(K, 30)).cumsum(1) / 4)}, {"x": X})
OBS = xr.Dataset(
    {"a": ("x", RNG.normal(size=30)), "a_error": ("x", RNG.uniform(0.7, 1.3, 30))}, {"x": X}
)
OBS.a[[3, 4, 17]] = np.nan
GRID = {"depth": [0.0, 100.0], "lat": [-20.0, 0.0, 20.0], "lon": [0.0, 20.0, 40.0]}
OCEAN = xr.Dataset({"a": (("member", *GRID), RNG.normal(size=(K, 2, 3, 3)))}, GRID)
OCEAN.depth.attrs.update(units="m", positive="down")
SURFACE = OCEAN.isel(depth=0, drop=True)
START = np.datetime64("2020-01-01", "ns")


def gaps(values):
    return np.abs(np.subtract.outer(*[np.ravel(values)] * 2))


def arcs(obs):
    return haversine(
        obs.lat.values[:, None], obs.lon.values[:, None], obs.lat.values, obs.lon.values
    )


def table(**coords):
    coords = dict(zip(coords, map(np.ravel, np.broadcast_arrays(*coords.values())), strict=True))
    rng, size = np.random.default_rng(1), next(iter(coords.values())).size
    data = {"a": ("obs", rng.normal(size=size)), "a_error": ("obs", rng.uniform(0.7, 1.3, size))}
    return xr.Dataset(data, {name: ("obs", values) for name, values in coords.items()})


def predictions(prior, obs):
    at = {d: obs[d].broadcast_like(obs.a).variable for d in prior.a.dims[1:]}
    return prior.a.interp(at).transpose("member", *obs.a.dims).values.reshape(K, -1)


def kalman(prior, obs, correlation):
    """The mean and covariance of the analysis."""
    used, x = obs.a.notnull().values.ravel(), prior.a.values.reshape(K, -1)
    y, error = predictions(prior, obs)[:, used], obs.a_error.values.ravel()[used]
    r, n = correlation[np.ix_(used, used)] * np.outer(error, error), x.shape[1]
    both = np.cov(np.hstack([x, y]).T)
    gain = np.linalg.solve(both[n:, n:] + r, both[n:, :n]).T
    mean = x.mean(0) + gain @ (obs.a.values.ravel()[used] - y.mean(0))
    return mean, both[:n, :n] - gain @ both[n:, :n]


def assert_kalman(prior, obs, stated, correlation, tolerance=1e-9, **options):
    got = prior.da.enkf(obs, obs_correlation=stated, **options).a.values.reshape(K, -1)
    mean, covariance = kalman(prior, obs, correlation)
    assert_allclose(got.mean(0), mean, atol=tolerance)
    assert_allclose(np.cov(got.T), covariance, atol=tolerance)


ALONG_X = np.exp(-gaps(X) / 5)
MATRIX = xr.DataArray(ALONG_X, {"x": X, "x2": X})


@pytest.mark.parametrize(
    "stated",
    [
        5,
        {"a": 5},
        {"x": 5},
        {"a": {"horizontal": 5}},
        MATRIX,
        {"a": MATRIX[::-1, RNG.permutation(30)]},
        {"a": MATRIX.drop_vars(["x", "x2"])},
        {"a": MATRIX.to_pandas()},
        {"a": {"x": MATRIX}},
    ],
)
def test_every_spelling_gives_the_kalman_answer(stated):
    assert_kalman(PRIOR, OBS, stated, ALONG_X)


@pytest.mark.parametrize(
    "options",
    [{"method": letkf_weights}, {"iterations": 3}, {"rotate": True}, {"radius": 1e8}],
    ids=lambda options: next(iter(options)),
)
def test_other_updates_give_it_too(options):
    assert_kalman(PRIOR, OBS, 5, ALONG_X, **options)


def test_the_other_methods_have_its_mean_and_perturbed_ones_its_spread():
    mean = kalman(PRIOR, OBS, ALONG_X)[0]
    for method in ("denkf", "stochastic"):
        got = PRIOR.da.enkf(OBS, obs_correlation=5, method=method, seed=0)
        assert_allclose(got.a.mean("member"), mean, atol=1e-9)
    level = RNG.normal(size=(1000, 1))
    prior = xr.Dataset({"a": (("member", "x"), level + 0 * X)}, {"x": X})
    obs = xr.Dataset({"a": ("x", np.ones(30))}, {"x": X})
    got = prior.da.enkf(obs, obs_error=1.0, obs_correlation=5, method="stochastic", seed=0)
    assert_allclose(
        got.a[:, 0].std(), (1 / level.var() + np.linalg.inv(ALONG_X).sum()) ** -0.5, 0.06
    )


def test_a_rejected_observation_is_as_if_missing():
    wild, without = OBS.copy(deep=True), OBS.copy(deep=True)
    wild.a[10], without.a[10] = 50.0, np.nan
    got = PRIOR.da.enkf(wild, obs_correlation=5, background_check=6)
    assert_allclose(got.a.mean("member"), kalman(PRIOR, without, ALONG_X)[0], atol=1e-9)


def test_variables_keep_their_own_correlations_and_their_own_effects():
    prior, obs = PRIOR.assign(b=PRIOR.a), OBS.assign(b=OBS.a, b_error=OBS.a_error)
    got = prior.da.enkf(obs, obs_correlation={"b": 5}, variables={"a": ["a"], "b": ["b"]})
    assert_allclose(got.a, PRIOR.da.enkf(OBS).a, atol=1e-9)
    assert_allclose(got.b.mean("member"), kalman(PRIOR, OBS, ALONG_X)[0], atol=1e-9)


def test_a_transform_keeps_the_correlation():
    obs = np.exp(OBS[["a"]]).assign(a_error=OBS.a_error * np.exp(OBS.a))
    got = np.exp(PRIOR).da.enkf(obs, obs_correlation=5, transform={"a": "log"})
    assert_allclose(np.log(got.a).mean("member"), kalman(PRIOR, OBS, ALONG_X)[0], atol=1e-9)


def layouts():
    """Observations, what is stated of them, and the correlation that this means."""
    along, depth = np.arange(20.0), np.linspace(5, 90, 7) + np.arange(3)[:, None]
    seconds = START + (along * 1e9).astype("m8[ns]")
    track = table(lat=along - 9, lon=2 * along, depth=0.0, time=seconds)
    yield "track", track, {"a": "300 km"}, np.exp(-arcs(track) / 300)
    yield "track in time", track, {"time": "4s"}, np.exp(-gaps(along) / 4)
    yield "track by row", track, {"obs": 4}, np.exp(-gaps(along) / 4)
    two = table(
        lat=along - 9, lon=np.add([[0], [9]], along), depth=0.0, time=seconds, sat=[["a"], ["b"]]
    )
    both = np.kron(np.eye(2), np.exp(-gaps(along) / 4))
    yield "two tracks", two, {"time": "4s", "sat": 0}, both
    stations = table(lat=[[3.0], [8.0]], lon=5.0, depth=0.0, time=seconds)
    yield "stations", stations, {"time": "4s"}, both
    slow = table(lat=along // 2, lon=5.0, depth=0.0, time=seconds)
    yield "slow track", slow, {"time": "4s", "horizontal": np.inf}, np.exp(-gaps(along) / 4)
    casts = table(lat=[[1.0], [2.0], [3.0]], lon=5.0, depth=depth)
    own = np.exp(-gaps(depth) / 30) * (arcs(casts) == 0)
    yield "profiles", casts, {"depth": 30}, own
    yield "profiles by meaning", casts, {"vertical": "0.03 km"}, own
    yield (
        "between profiles",
        casts,
        {"horizontal": 200, "depth": 30},
        np.exp(-np.hypot(arcs(casts) / 200, gaps(depth) / 30)),
    )
    sondes = table(lat=depth / 10, lon=5.0, depth=depth, flight=[[7], [8], [9]])
    yield "drifting profiles", sondes, {"depth": 30, "flight": 0}, own
    matrix = xr.DataArray(np.corrcoef(RNG.normal(size=(8, 30))), dims=("channel", "other"))
    matrix = matrix.assign_coords(channel=list("abcdefgh"), other=list("abcdefgh"))
    spots = casts.assign_coords(channel=("obs", np.tile(list("gfedcba"), 3)))
    spots = spots.assign(a=spots.a.where(np.arange(21) != 9))
    yield "channels", spots, matrix, np.kron(np.eye(3), matrix.values[6::-1, 6::-1])
    names = matrix.rename(channel="station")[:2, :2]
    labelled = stations.assign_coords(station=("obs", np.repeat(["a", "b"], 20)))
    yield "matrix of stations", labelled, names, np.kron(names.values, np.eye(20))
    image = OCEAN.isel(member=0, drop=True).assign(a_error=lambda ds: 1 + 0 * ds.a)
    flat = image.isel(depth=0).stack(obs=["lat", "lon"])
    yield "levels of a grid", image, 3000, np.kron(np.eye(2), np.exp(-arcs(flat) / 3000))
    columns = np.kron(np.exp(-gaps(GRID["depth"]) / 80), np.eye(9))
    yield "columns of a grid", image, {"depth": 80}, columns


@pytest.mark.parametrize("case", list(layouts()), ids=lambda case: case[0])
def test_tracks_profiles_and_channels(case):
    assert_kalman(OCEAN, *case[1:])


def test_a_period_is_measured_the_short_way_round():
    ring = PRIOR.assign_coords(x=PRIOR.x.assign_attrs(period=30))
    assert_kalman(ring, OBS, 5, np.exp(-np.minimum(gaps(X), 30 - gaps(X)) / 5))


def test_many_observations_are_exact_on_a_line_and_close_on_a_plane(monkeypatch):
    monkeypatch.setattr("xda.filters._whitening._FEW", (0, 0))
    rng = np.random.default_rng(2)
    line = table(lat=rng.uniform(-20, 20, 400), lon=7.0)
    assert_kalman(SURFACE, line, 500, np.exp(-arcs(line) / 500), 1e-8)
    plane = table(lat=rng.uniform(-20, 20, 400), lon=rng.uniform(0, 40, 400))
    plane["a"] = plane.a / 10 + predictions(SURFACE, plane)[0]
    assert_kalman(SURFACE, plane, 500, np.exp(-arcs(plane) / 500), 5e-3)
    one, other = (
        SURFACE.da.enkf(obs, obs_correlation=500, radius=3000)
        for obs in (plane, plane.isel(obs=rng.permutation(400)))
    )
    assert_allclose(one.a, other.a, atol=1e-9)


@pytest.mark.parametrize(
    ("stated", "rate"),
    [(5, np.hypot(1 / 5, 6 / 20)), (MATRIX, 1 / 5 + 6 / 20)],
    ids=["length", "matrix"],
)
def test_a_radius_shortens_the_correlation_and_tapers_the_whitened_rows(stated, rate):
    obs = OBS.dropna("x")
    root = np.linalg.cholesky(np.exp(-gaps(obs.x) * rate)) * obs.a_error.values[:, None]
    y, value = (np.linalg.solve(root, v.T).T for v in (predictions(PRIOR, obs), obs.a.values))
    right = letkf(PRIOR.a.values, y, value, 1.0, gaspari_cohn(X[:, None] - obs.x.values, 20))
    options = {"obs_correlation": stated, "radius": 20}
    assert_allclose(PRIOR.da.enkf(OBS, **options).a, right, atol=1e-8)
    assert_allclose(PRIOR.chunk(x=11).da.enkf(OBS, **options).a, right, atol=1e-8)
    with installed():
        got = PRIOR.da.to_device("gpu").da.enkf(OBS, **options).da.to_device("cpu")
    assert_allclose(got.a, right, atol=1e-8)


def test_observations_at_one_point_share_half_of_their_error():
    obs = table(x=np.r_[X[::3], 6.0])
    root = np.where(obs.x == 6, 0.5**0.5, 1.0)
    right = np.where(np.eye(11), 1.0, np.exp(-gaps(obs.x) / 5) * np.outer(root, root))
    with pytest.warns(xda.DataWarning, match="2 of 11 observations are at no distance"):
        assert_kalman(PRIOR, obs, 5, right)


@pytest.mark.parametrize("radius", [None, 1e3, 45])
def test_oi_is_kriging_with_correlated_errors(radius):
    obs, state = OBS.dropna("x"), PRIOR.isel(member=0, drop=True)
    at, b = obs.x.values.astype(int), np.exp(-(gaps(X) ** 2) / 18)
    r = ALONG_X[np.ix_(at, at)] * np.outer(obs.a_error, obs.a_error)
    gain = b[:, at] @ np.linalg.inv(b[np.ix_(at, at)] + r)
    got = state.da.oi(OBS, std=1.0, length_scale=3, obs_correlation=5, radius=radius)
    assert_allclose(got.a, state.a + gain @ (obs.a - state.a).values, atol=1e-9)
    assert_allclose(got.a_spread**2, np.diag(b - gain @ b[at]), atol=1e-9)


def test_oi_estimates_the_error_that_a_diagonal_takes_for_signal():
    x = np.arange(300.0)
    draws = [
        np.linalg.cholesky(c + 1e-9 * np.eye(300)) @ np.random.default_rng(i).normal(size=300)
        for i, c in enumerate([np.exp(-(gaps(x) ** 2) / 200), np.exp(-gaps(x) / 5)])
    ]
    obs = xr.Dataset({"a": ("x", 2 * draws[0] + draws[1])}, {"x": x})
    right, diagonal = (
        (0 * obs).da.oi(obs, length_scale=10, obs_correlation=stated).a_spread.estimated_obs_error
        for stated in (5, None)
    )
    assert abs(right - 1) < 0.1
    assert diagonal < 0.8


def test_static_oi_many_times_and_impact():
    mean, covariance = kalman(PRIOR, OBS, ALONG_X)
    got = PRIOR.mean("member").da.oi(OBS, static=PRIOR, obs_correlation=5)
    assert_allclose(got.a, mean, atol=1e-9)
    series = OBS.expand_dims(time=[0.0, 1.0])
    got = PRIOR.da.enkf(series, times=series.time, obs_correlation=5)
    assert_allclose(got.a.mean("member"), [mean, mean], atol=1e-9)
    used = np.ix_(*[OBS.a.notnull().values] * 2)
    r = ALONG_X * np.outer(OBS.a_error, OBS.a_error)
    dfs = np.trace(np.linalg.solve(r[used], covariance[used]))
    assert_allclose(PRIOR.da.impact(OBS, obs_correlation=5).dfs, dfs)


def test_a_run_is_its_analyses_in_turn_and_resumes(tmp_path):
    series = xr.concat([OBS, OBS.roll(x=4), OBS.roll(x=9)], pd.Index([0.0, 1, 2], name="time"))
    options, right = {"obs_correlation": {"a": MATRIX}, "radius": 20}, PRIOR
    for time in range(3):
        right = right.da.enkf(series.isel(time=time, drop=True), **options)
    first = PRIOR.assign_coords(time=0.0)
    options |= {"model": xda.Model.from_function(lambda ds, dt: ds, dt=1.0)}
    options |= {"store": tmp_path / "run.zarr"}
    first.da.enkf(series.isel(time=[0, 1]), **options)
    assert_allclose(first.da.enkf(series, **options).a[-1], right.a, atol=1e-9)
    with pytest.raises(ValueError, match="obs_correlation"):
        first.da.enkf(series, **options | {"obs_correlation": {"a": MATRIX**2}})


def test_the_command_takes_lengths_and_a_file(tmp_path):
    obs = table(lat=np.arange(9.0), lon=5.0, depth=np.arange(9.0) * 10)
    matrix = xr.DataArray(
        np.exp(-gaps(obs.depth) / 30), {"depth": obs.depth.values, "z": obs.depth.values}
    )
    for name, each in {"prior": OCEAN, "obs": obs.assign_coords(lat=1.0), "c": matrix}.items():
        each.to_netcdf(tmp_path / f"{name}.nc")
    right = kalman(OCEAN, obs.assign_coords(lat=1.0), matrix.values)[0]
    for i, text in enumerate(["a:depth=30m", f"a={tmp_path}/c.nc"]):
        files = [str(tmp_path / f"{name}.nc") for name in ("prior", "obs", i)]
        assert not main(["analyse", *files[:2], "-o", files[2], "--obs-correlation", text])
        assert_allclose(xr.load_dataset(files[2]).a.mean("member").values.ravel(), right, atol=1e-9)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        (2 * MATRIX, "diagonal is not 1"),
        (MATRIX.where(MATRIX.x <= MATRIX.x2, 0), "not symmetric"),
        (MATRIX.where(MATRIX > 0.5, 0), "not positive definite"),
        (MATRIX.where(MATRIX > 0.1), "missing values"),
        (MATRIX[:, 1:], "square"),
        (MATRIX[1:, 1:], "no row for the x '0.0'"),
        (MATRIX.assign_coords(x2=X + 1), "same labels"),
        (MATRIX.rename(x="y", x2="y2").rename(y="band", y2="band2"), "Name one of its dimensions"),
        (MATRIX[1:, 1:].drop_vars(["x", "x2"]), "29 rows without labels"),
        (pd.DataFrame(ALONG_X), "Name one of its dimensions"),
        (ALONG_X, "needs labels"),
        ({"a": {"x": MATRIX, "time": 1}}, "not both"),
        ({"b": 5}, "names 'b', which is neither"),
        ({"a": 5, "b": 5}, "names 'b'. Use the names 'a'"),
        ({"a": {"x": 5, "track": 0}}, "names 'track'"),
        ({"a": {"time": "1h"}}, "names 'time'"),
        ({"a": -1}, "must be positive"),
        ({"a": "5 km"}, "no stated units"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_correlation_is_refused(stated, message):
    with pytest.raises((TypeError, ValueError), match=message):
        PRIOR.da.enkf(OBS, obs_correlation=stated)


def test_doubtful_groups_are_loud_and_explain_shows_them():
    cases = {name: obs for name, obs, *_ in layouts()}
    with pytest.warns(xda.DataWarning, match="has no effect"):
        OCEAN.da.enkf(cases["drifting profiles"], obs_correlation={"depth": 30})
    with pytest.raises(ValueError, match="21 of 21 observations are at no distance"):
        OCEAN.da.enkf(cases["profiles"], obs_correlation=200)
    with pytest.raises(ValueError, match="as obs_correlation="):
        PRIOR.da.enkf(OBS, obs_error={"a": MATRIX})
    text = OCEAN.da.explain(cases["profiles"], obs_correlation={"depth": 30})
    assert "correlated, in 3 independent groups of up to 7" in text
