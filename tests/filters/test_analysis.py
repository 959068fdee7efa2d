"""One analysis against the textbook, and the things that must not change it."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from textbook import gaspari_cohn, globe, haversine, kalman, letkf, scattered

import xda  # noqa: F401
from xda.backend import _threads

METHODS = ["etkf", "denkf", "stochastic"]


def tapers(prior, obs, radius):
    lat, lon = (c.values.ravel()[:, None] for c in xr.broadcast(prior.lat, prior.lon))
    return gaspari_cohn(haversine(lat, lon, obs.lat.values, obs.lon.values), radius)


def flat(ds):
    return ds.t.values.reshape(ds.sizes["member"], -1)


@pytest.mark.parametrize("members", [2, 7, 16, 41])
@pytest.mark.parametrize("radius", [2400, 6000, 50000])
def test_local_analysis_equals_the_textbook(members, radius):
    prior, obs, (i, j) = globe(members, members)
    given = prior.t.values[:, i, j], obs.t.values, obs.t_error.values
    expected = letkf(flat(prior), *given, tapers(prior, obs, radius), 1.1)
    assert_allclose(flat(prior.da.enkf(obs, radius=radius, inflation=1.1)), expected, 0, 1e-7)


@pytest.mark.parametrize("sharpness", [30, 300, 1e3, 1e4])
@pytest.mark.parametrize("radius", [3000, 9000])
def test_sharp_observations_stay_accurate(sharpness, radius):
    prior, obs, (i, j) = globe(3, members=20)
    x, y, k = flat(prior), prior.t.values[:, i, j], 20
    obs["t"] = "obs", y[0] + np.random.default_rng(0).normal(size=60) / sharpness
    expected = np.empty_like(x)
    for cell, taper in enumerate(tapers(prior, obs, radius)):
        # As least squares, which never squares the condition number.
        scale = np.sqrt(taper / (k - 1)) * sharpness
        stacked = np.vstack([((y - y.mean(0)) * scale).T, np.eye(k)])
        w = np.linalg.lstsq(stacked, np.append((obs.t.values - y.mean(0)) * scale, np.zeros(k)))[0]
        _, sigma, vt = np.linalg.svd(stacked, full_matrices=False)
        a = x[:, cell] - x[:, cell].mean()
        expected[:, cell] = x[:, cell].mean() + a @ w + vt.T @ (vt @ a / sigma)
    analysis = prior.da.enkf(obs, obs_error=1 / sharpness, radius=radius)
    assert_allclose(flat(analysis), expected, 0, 1e-7)


@pytest.mark.parametrize(("members", "count"), [(12, 60), (80, 5), (300, 20)])
@pytest.mark.parametrize("rotate", [False, True])
def test_global_etkf_is_the_kalman_update(members, count, rotate):
    prior, obs, (i, j) = globe(1, members, count=count)
    x, h = flat(prior), np.eye(144)[i * 16 + j]
    mean, covariance, _ = kalman(x.mean(0), np.cov(x.T), h, obs.t.values, obs.t_error.values)
    analysis = flat(prior.da.enkf(obs, rotate=rotate, seed=0))
    assert_allclose(analysis.mean(0), mean, 0, 1e-7)
    assert_allclose(np.cov(analysis.T), covariance, 0, 1e-7)


def test_denkf_moves_anomalies_by_half_the_gain():
    prior, obs, (i, j) = globe(2)
    x, h = flat(prior), np.eye(144)[i * 16 + j]
    mean, _, gain = kalman(x.mean(0), np.cov(x.T), h, obs.t.values, obs.t_error.values)
    a = x - x.mean(0)
    assert_allclose(
        flat(prior.da.enkf(obs, method="denkf")), mean + a - a @ h.T @ gain.T / 2, 0, 1e-7
    )


@pytest.mark.parametrize("radius", [None, 8000])
def test_stochastic_filter_has_the_kalman_mean_and_spread(radius):
    prior, obs, _ = globe(4, members=1500, shape=(3, 4), count=6)
    exact = prior.da.enkf(obs, radius=radius)
    drawn = prior.da.enkf(obs, radius=radius, method="stochastic", seed=0)
    assert_allclose(drawn.t.mean("member"), exact.t.mean("member"), 0, 1e-7)
    assert_allclose(drawn.t.std("member"), exact.t.std("member"), rtol=0.06)


@pytest.mark.parametrize("levels", [2, 3, 9, 21, 40])
@pytest.mark.parametrize("vertical", [None, 150.0])
def test_columns_and_vertical_localization(levels, vertical):
    rng = np.random.default_rng(5)
    depth, x = np.linspace(0, 300, levels), np.arange(8.0)
    prior = xr.Dataset(
        {"t": (("member", "depth", "x"), rng.normal(size=(6, levels, 8)))},
        {"depth": depth, "x": ("x", x, {"period": 8})},
    )
    i, j = rng.integers(levels, size=15), rng.integers(8, size=15)
    obs = xr.Dataset(
        {"t": ("n", rng.normal(size=15))}, {"depth": ("n", depth[i]), "x": ("n", x[j])}
    )
    dx = np.abs(np.tile(x, levels)[:, None] - x[j])
    taper = gaspari_cohn(np.minimum(dx, 8 - dx), 2.5)
    if vertical:
        taper *= gaspari_cohn(np.repeat(depth, 8)[:, None] - depth[i], vertical)
    expected = letkf(flat(prior), prior.t.values[:, i, j], obs.t.values, 0.5, taper)
    radius = {"horizontal": 2.5, "depth": vertical} if vertical else 2.5
    assert_allclose(flat(prior.da.enkf(obs, obs_error=0.5, radius=radius)), expected, 0, 1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_the_index_finds_what_brute_force_does(seed):
    rng = np.random.default_rng(seed)
    x, y, radius = np.arange(20.0), np.arange(15.0), rng.uniform(1, 12)
    prior = xr.Dataset(
        {"t": (("member", "y", "x"), rng.normal(size=(4, 15, 20)))},
        {"y": y, "x": ("x", x, {"period": 20})},
    )
    i, j = rng.integers(3, 11, size=30), rng.integers(20, size=30)
    obs = xr.Dataset({"t": ("n", rng.normal(size=30))}, {"y": ("n", y[i]), "x": ("n", x[j] - 20)})
    dx, dy = np.abs(np.tile(x, 15)[:, None] - x[j]), np.repeat(y, 20)[:, None] - y[i]
    taper = gaspari_cohn(np.hypot(np.minimum(dx, 20 - dx), dy), radius)
    expected = letkf(flat(prior), prior.t.values[:, i, j], obs.t.values, 1.0, taper)
    assert_allclose(flat(prior.da.enkf(obs, obs_error=1, radius=radius)), expected, 0, 1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["etkf", "denkf"])
@pytest.mark.parametrize("radius", [None, 4000])
def test_order_does_not_matter(seed, method, radius):
    rng = np.random.default_rng(seed)
    prior, obs, _ = globe(seed, land=True)
    prior, obs = prior.assign_coords(member=np.arange(12)), scattered(obs)
    expected = prior.da.enkf(obs, method=method, radius=radius)
    other = prior.isel(
        member=rng.permutation(12), lat=slice(None, None, -1), lon=rng.permutation(16)
    )
    other = other.transpose(*rng.permutation(["member", "lat", "lon"]).tolist())
    shuffled = obs.isel(obs=rng.permutation(60)).assign_coords(
        lon=lambda o: (o.lon + 180) % 360 - 180
    )
    analysis = other.da.enkf(shuffled, method=method, radius=radius)
    assert analysis.t.dims == other.t.dims
    assert_allclose(analysis.t.reindex_like(prior).transpose(*prior.t.dims), expected.t, 0, 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_the_seed_decides_and_threads_do_not(method, monkeypatch):
    prior, obs, _ = globe(shape=(40, 50))

    def analysis(seed, threads):
        monkeypatch.setattr(_threads.numba.config, "NUMBA_NUM_THREADS", threads)
        monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
        return prior.da.enkf(obs, method=method, radius=4000, rotate=True, noise=0.1, seed=seed)

    xr.testing.assert_identical(analysis(1, 1), analysis(np.random.default_rng(1), 3))
    assert not analysis(1, 1).t.equals(analysis(2, 1).t)


def test_all_else_passes_through(tmp_path):
    prior, obs, _ = globe(land=True)
    prior["t"] = prior.t.astype("f4").transpose("lat", "member", "lon").assign_attrs(units="K")
    prior["t"].encoding = {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 280, "_FillValue": -1}
    prior["zonal"] = prior.t.mean("lon")
    prior["index"] = prior.t.mean(["lat", "lon"])
    prior["count"] = "member", np.arange(12)
    prior["depth_of_sea"] = ("lat", "lon"), np.ones((9, 16))
    prior["lat_bnds"] = ("member", "lat", "two"), np.random.default_rng(0).random((12, 9, 2))
    prior.attrs["title"] = "a prior"
    before, obs_before = prior.copy(deep=True), obs.copy(deep=True)
    analysis = prior.da.enkf(obs.assign(t=obs.t + 20), radius=5000)
    xr.testing.assert_identical(prior, before)
    xr.testing.assert_identical(obs, obs_before)
    assert list(analysis) == list(prior)
    assert (analysis.attrs, analysis.t.attrs) == (prior.attrs, prior.t.attrs)
    assert (analysis.t.dims, analysis.t.dtype) == (prior.t.dims, np.float32)
    assert (analysis.t.isnull() == prior.t.isnull()).all()
    for name in ("count", "depth_of_sea", "lat_bnds"):
        assert analysis[name].variable.identical(prior[name].variable)
    assert (analysis.zonal - prior.zonal).mean() > 1
    assert (analysis["index"] - prior["index"]).mean() > 1
    analysis.to_netcdf(tmp_path / "analysis.nc")  # beyond the range that the prior was packed for
    assert_allclose(xr.load_dataset(tmp_path / "analysis.nc").t, analysis.t)


def test_a_state_with_no_space():
    prior = xr.Dataset({"a": ("ens", [1.0, 2.0, 3.0]), "b": ("ens", [2.0, 4.0, 6.0])})
    analysis = prior.da.enkf(xr.Dataset({"a": 4.0}), obs_error=1.0)
    assert_allclose([analysis.a.mean(), analysis.b.mean(), analysis.a.var(ddof=1)], [3, 6, 0.5])
    assert_allclose(analysis.chi_squared, 2.0)
    assert_allclose(analysis.log_likelihood, -1 - np.log(4 * np.pi) / 2)


def test_each_time_is_analysed_alone():
    (first, obs, _), (second, later, _) = globe(0), globe(1, count=20)
    times = np.array(["2001-01-01", "2001-01-02", "2001-01-03"], dtype="M8[ns]")
    prior = xr.concat([first, second, second], xr.DataArray(times, dims="time", name="time"))
    when = np.repeat(
        [times[0] + np.timedelta64(12, "h"), times[2] - np.timedelta64(3, "h")], [60, 20]
    )
    both = xr.concat([obs, later], "obs").assign_coords(time=("obs", when))
    analysis = prior.da.enkf(both, radius=5000, inflation=1.1)
    assert analysis.obs_used.values.tolist() == [60, 0, 20]
    assert_allclose(analysis.t[0], first.da.enkf(obs, radius=5000, inflation=1.1).t)
    assert_allclose(analysis.t[1], second.t)
    assert_allclose(analysis.t[2], second.da.enkf(later, radius=5000, inflation=1.1).t)
    narrow = prior.da.enkf(both, window="6h")
    assert (narrow.obs_used.values.tolist(), narrow.obs_rejected.values.tolist()) == (
        [0, 0, 20],
        [60, 0, 0],
    )


def test_nonlinear_operator_sees_the_inflated_ensemble():
    prior, obs, (i, j) = globe(6)
    wide = prior.t.mean("member") + 1.2 * (prior.t - prior.t.mean("member"))
    squares = (wide.transpose("member", ...).values[:, i, j] - 279) ** 2
    obs = obs.rename(t="q", t_error="q_error").assign(q=lambda o: o.q - 278)
    given = squares, obs.q.values, obs.q_error.values, tapers(prior, obs, 5000)
    expected = letkf(flat(wide.transpose("member", ...).to_dataset()), *given)
    analysis = prior.da.enkf(
        obs, operator=lambda ds: xr.Dataset({"q": (ds.t - 279) ** 2}), radius=5000, inflation=1.2
    )
    assert_allclose(flat(analysis), expected, 0, 1e-7)


def test_relaxation_bounds_noise_and_summary():
    prior, obs, _ = globe(7, members=200)
    plain = prior.da.enkf(obs)
    relaxed = prior.da.enkf(obs, relaxation=0.25)
    assert_allclose(
        relaxed.t.std("member"), 0.75 * plain.t.std("member") + 0.25 * prior.t.std("member")
    )
    assert_allclose(relaxed.t.mean("member"), plain.t.mean("member"))
    assert_allclose(prior.da.enkf(obs, bounds={"t": (None, 280)}).t, plain.t.clip(max=280))
    added = (prior.da.enkf(obs, obs_error=1e9, noise=0.5, seed=0) - prior).t
    assert_allclose([added.std(), abs(added.mean("member")).max()], [0.5, 0], atol=0.01)
    summary = prior.da.enkf(obs, keep="summary")
    assert_allclose(summary.t, plain.t.mean("member"))
    assert_allclose(summary.t_spread, plain.t.std("member", ddof=1))


def test_adaptive_inflation_finds_a_spread_that_is_too_small():
    rng = np.random.default_rng(0)
    prior = xr.Dataset(
        {"u": (("member", "x"), rng.normal(size=(50, 4000)))}, {"x": np.arange(4000)}
    )
    obs = xr.Dataset({"u": ("x", rng.normal(size=4000) * np.hypot(1.5, 0.5))}, prior.coords)
    assert_allclose(
        prior.da.enkf(obs, obs_error=0.5, radius=1, inflation="adaptive").inflation, 1.5, 0.05
    )


def test_errors_by_number_dict_dataset_or_variable():
    prior, obs, _ = globe()
    obs = obs.assign_coords(obs=np.arange(60))
    expected = prior.da.enkf(obs)
    backwards = obs[["t_error"]].rename(t_error="t").isel(obs=slice(None, None, -1))
    xr.testing.assert_equal(prior.da.enkf(obs[["t"]], obs_error=backwards), expected)
    xr.testing.assert_equal(
        prior.da.enkf(obs, obs_error={"t": 0.5}), prior.da.enkf(obs, obs_error=0.5)
    )


def test_cells_that_some_members_lack_are_left_alone():
    prior, obs, _ = globe()
    prior.t[3, 4, 5] = np.nan
    with pytest.warns(UserWarning, match="1 cells of 't' are missing in only some"):
        analysis = prior.da.enkf(obs, radius=6000, inflation=1.1)
    assert_allclose(analysis.t[:, 4, 5], prior.t[:, 4, 5], 0)
    assert analysis.t.isnull().sum() == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p, o: (p.rename(member="run"), o, {}), "no member dimension.*member_dim="),
        (lambda p, o: (p.isel(member=[0]), o, {}), "has 1 member"),
        (lambda p, o: (p, o.rename(t="temp"), {}), "no variable in common.*rename"),
        (lambda p, o: (p, o[["t"]], {}), "'t' have no error.*obs_error="),
        (lambda p, o: (p, o, {"obs_error": 0}), "obs_error.*must be positive"),
        (lambda p, o: (p, o.assign(t_error=-o.t_error), {}), "zero or negative for 60"),
        (lambda p, o: (p, o.assign(t_error=o.t_error.shift(obs=1)), {}), "missing.* for 1 of"),
        (lambda p, o: (p, o, {"obs_error": {"q": 1}}), "obs_error names 'q'"),
        (lambda p, o: (p, o.drop_vars("lon"), {}), "no coordinate that matches.*'lon'"),
        (lambda p, o: (p, o.assign(t=o.t * np.inf), {}), "must be finite"),
        (lambda p, o: (p.where(p.member != 4), o, {}), "Member '4' of 't' has failed"),
        (lambda p, o: (p.assign(q=p.t.where(p.member != 2, np.inf)), o, {}), "'2' of 'q'"),
        (lambda p, o: (p, o, {"method": "ETKF"}), "method must be one of"),
        (lambda p, o: (p, o, {"radius": -1}), "radius must be positive"),
        (lambda p, o: (p, o, {"radius": {"depth": 1}}), "radius names 'depth'"),
        (lambda p, o: (p, o, {"inflation": "auto"}), "'adaptive'"),
        (lambda p, o: (p, o, {"relaxation": 2}), "between 0 and 1"),
        (lambda p, o: (p, o, {"bounds": {"t": (1, 0)}}), "lower below upper"),
        (lambda p, o: (p, o, {"store": "run.zarr"}), "Pass model="),
        (lambda p, o: (p.expand_dims(time=[0, 1]), o, {}), "have no time"),
        (
            lambda p, o: (
                p.expand_dims(time=[0, 1]),
                o.assign_coords(time=np.datetime64("2001")),
                {},
            ),
            "dates cannot be matched with times that are numbers",
        ),
    ],
)
def test_bad_input(change, message):
    prior, obs, options = change(*globe()[:2])
    with pytest.raises(ValueError, match=message):
        prior.da.enkf(obs, **options)


@pytest.mark.parametrize("radius", [None, 3000])
def test_an_analysis_that_can_do_nothing_warns(radius):
    prior, obs, _ = globe()
    for nothing in (
        obs.isel(obs=[]),
        obs.assign(t=obs.t * np.nan),
        obs.assign_coords(lat=obs.lat + 500),
    ):
        with pytest.warns(UserWarning, match="No observation was used"):
            assert_allclose(prior.da.enkf(nothing, radius=radius).t, prior.t, 0)
    same = prior.isel(member=[0] * 7)
    with pytest.warns(UserWarning, match="no spread"):
        assert_allclose(same.da.enkf(obs, radius=radius, rotate=True).t, same.t, 0)


def test_a_field_with_no_levels_lies_at_the_surface():
    members = xr.DataArray([-1.0, 0.0, 1.0], dims="member")
    grid = xr.DataArray(np.ones((2, 2)), {"depth": [0.0, 2000.0], "x": [0.0, 1.0]})
    prior = xr.Dataset({"t": members * grid, "sst": members * grid[0].drop_vars("depth")})
    options = {"obs_error": 1.0, "radius": {"horizontal": 5, "depth": 100}}
    mean = prior.da.enkf(xr.Dataset({"sst": 2.0}, {"x": 0.0}), **options).mean("member")
    assert_allclose(mean.t.sel(x=0), [1, 0], atol=1e-9)
    mean = prior.da.enkf(xr.Dataset({"t": 2.0}, {"x": 0.0, "depth": 2000.0}), **options).mean(
        "member"
    )
    assert_allclose([mean.sst[0], mean.t[1, 0]], [0, 1], atol=1e-9)


def test_likely_mistakes_warn():
    prior, obs, _ = globe()
    with pytest.warns(UserWarning, match="other units, such as degC against K"):
        prior.da.enkf(obs.assign(t=obs.t - 273.15))
    with pytest.warns(UserWarning, match="'Q' is not used"):
        prior.assign(q=prior.t).da.enkf(obs.assign(Q=obs.t))


def test_a_packed_valid_range_is_unpacked():
    prior, obs, _ = globe()
    prior.t.attrs["valid_range"] = np.array([-1000, 1000], dtype="i2")
    prior.t.encoding = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0}
    assert_allclose(prior.da.enkf(obs).t.attrs["valid_range"], [270, 290])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("error", [1.0, 0.02])
def test_levels_in_lanes_equal_levels_alone(method, error):
    prior, obs, _ = globe(members=21)
    rng = np.random.default_rng(0)
    prior["q"] = ("member", "k", "lat", "lon"), rng.normal(size=(21, 13, 9, 16)) * 1e-6
    prior.q[:, 4] = 3.0
    obs = obs.assign(t=prior.t[0].sel(lat=obs.lat, lon=obs.lon), t_error=error)
    options = {"method": method, "radius": 9000, "seed": 0}
    together = prior.da.enkf(obs, **options).q
    for level in range(13):
        assert_allclose(together[:, level], prior.isel(k=level).da.enkf(obs, **options).q, 0, 1e-13)
