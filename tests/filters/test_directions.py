"""Directions are circular. The reference is the same problem far from north, with plain numbers."""

import numpy as np
import pytest
import xarray as xr
from cupy_stand_in import installed

import xda
from xda.state._variables import full_turn

WIND = {"standard_name": "wind_from_direction", "units": "degree"}
X = np.arange(6.0)


def miss(a, b):
    return np.abs((np.asarray(a) - np.asarray(b) + 180) % 360 - 180).max()


def circular(ds):
    """``ds``, whose directions are plain numbers near 180, turned to lie about north."""
    return ds.assign(d=((ds.d + 180) % 360).assign_attrs(WIND))


def ensemble(members=12, seed=0):
    rng = np.random.default_rng(seed)
    d = 176 + 12 * rng.standard_normal((members, 1)) + 5 * rng.standard_normal((members, 6))
    t = 0.1 * d + rng.standard_normal(d.shape)
    return xr.Dataset({"d": (("member", "x"), d), "t": (("member", "x"), t)}, {"x": X})


OBS = xr.Dataset({"d": ("obs", [188.0, 171.0, 183.0])}, {"x": ("obs", [0.0, 2.0, 5.0])})
SERIES = xr.concat([OBS, OBS - 9, OBS + 4], xr.DataArray([1.0, 2.0, 3.0], dims="time", name="time"))


def assert_turned(result, plain):
    mean = result.d
    if "member" in result.d.dims:  # they lie together, so that plain statistics are right
        mean = result.d.mean("member")
        np.testing.assert_allclose(result.d.std("member"), plain.d.std("member"), atol=1e-7)
    assert 0 <= float(mean.min()) <= float(mean.max()) <= 360
    assert miss(result.d, plain.d + 180) < 1e-7
    for name in (set(plain.data_vars) - {"d"}) | ({"chi_squared"} & set(plain.coords)):
        np.testing.assert_allclose(result[name], plain[name], atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"radius": 4.0, "inflation": 1.2, "relaxation": 0.5},
        {"inflation": {"d": 1.3}, "noise": {"d": 4.0}, "rotate": True},
        {"inflation": "adaptive"},
        {"keep": "summary", "background_check": 3.0},
        {"keep": "summary", "variables": ["t"]},
        {"iterations": 2},
        {"bounds": {"d": (0, 360)}},
    ],
    ids=str,
)
def test_an_analysis_does_not_depend_on_where_north_is(options):
    options = options | {"obs_error": 6.0, "seed": 0}
    result = circular(ensemble()).da.enkf(circular(OBS), **options)
    assert_turned(result, ensemble().da.enkf(OBS, **options))


def test_the_update_is_the_kalman_filter_the_short_way_round():
    values = 350 + 15 * np.random.default_rng(0).standard_normal(50)
    prior = xr.Dataset({"d": ("member", values % 360, WIND)})
    result = prior.da.enkf(xr.Dataset({"d": ((), 22.0, WIND)}), obs_error=15, keep="summary")
    gain = values.var(ddof=1) / (values.var(ddof=1) + 15**2)
    assert float(result.d) == pytest.approx(values.mean() + gain * (382 - values.mean()) - 360)
    assert float(result.d_spread) == pytest.approx(np.sqrt(1 - gain) * values.std(ddof=1))


def test_static_members_and_many_times():
    static, options = ensemble(8, seed=1), {"obs_error": 6.0, "keep": "summary"}
    prior, obs = circular(ensemble()), circular(OBS)
    result = prior.da.enkf(obs, static=circular(static), **options)
    assert_turned(result, ensemble().da.enkf(OBS, static=static, **options))
    result = prior.da.enkf(circular(SERIES), times=SERIES.time, **options)
    assert_turned(result, ensemble().da.enkf(SERIES, times=SERIES.time, **options))


def test_lazy_and_on_a_device():
    prior, obs, options = circular(ensemble()), circular(OBS), {"obs_error": 6.0, "radius": 4.0}
    plain = ensemble().da.enkf(OBS, **options)
    lazy = prior.chunk(x=2).da.enkf(obs, **options)
    assert lazy.d.chunks
    assert_turned(lazy.compute(), plain)
    with installed():
        result = prior.da.to_device("gpu").da.enkf(obs, **options).da.to_device("cpu")
    assert_turned(result, plain)


@pytest.mark.parametrize("chunks", [None, {"x": 3}])
def test_radians_and_a_signed_range_are_kept(chunks):
    radians = WIND | {"units": "rad"}
    prior = ensemble().assign(d=np.radians((ensemble().d + 180) % 360 - 180).assign_attrs(radians))
    prior = prior.chunk(chunks) if chunks else prior
    result = prior.da.enkf(OBS.assign(d=OBS.d.assign_attrs(WIND)), obs_error=6.0).d.values
    assert -np.pi <= result.mean(0).min() < 0 < result.mean(0).max() <= np.pi
    assert miss(np.degrees(result), ensemble().da.enkf(OBS, obs_error=6.0).d) < 1e-7


def veering(ds, dt):
    assert float(ds.d.min()) >= 0
    assert float(ds.d.max()) <= 360
    return ds.assign(d=ds.d.copy(data=(ds.d.data + 3 * dt) % 360))


@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("enkf", {"radius": 4.0, "inflation": 1.1, "noise": {"d": 3.0}}),
        ("enkf", {"keep": "summary", "inflation": "adaptive"}),
        ("enks", {"lag": 2}),
        ("enkf", {"iterations": 2}),
    ],
    ids=str,
)
def test_cycling(call, options):
    first = ensemble().assign_coords(time=0.0)
    options = options | {"model": veering, "obs_error": 6.0, "seed": 0}
    result = getattr(circular(first).da, call)(circular(SERIES), **options)
    assert_turned(result, getattr(first.da, call)(SERIES, **options))


@pytest.mark.parametrize("model", [None, veering])
def test_each_member_keeps_to_a_valid_range(model):
    prior = circular(ensemble()).assign_coords(time=1.0)
    options = {"obs": circular(SERIES).head(time=1), "obs_error": 6.0, "model": model}
    free = prior.da.enkf(**options).d
    prior.d.attrs["valid_range"] = [0.0, 360.0]
    assert not ((free >= 0) & (free <= 360)).all()
    np.testing.assert_allclose(prior.da.enkf(**options).d, free % 360)


@pytest.mark.parametrize("model", [None, veering])
@pytest.mark.parametrize("static", [False, True])
def test_optimal_interpolation(model, static):
    state = ensemble().isel(member=0, drop=True)[["d"]].assign_coords(time=0.0) * 0 + 177

    def analysed(turned):
        error = {"static": turned(ensemble()[["d"]])} if static else {"std": 9, "length_scale": 2}
        obs = turned(OBS if model is None else SERIES)
        return turned(state).da.oi(obs, obs_error=6.0, model=model, **error)

    assert_turned(analysed(circular), analysed(lambda ds: ds))


def test_an_operator_may_give_a_direction():
    angle = np.radians(circular(ensemble()).d.drop_attrs())
    prior = xr.Dataset({"u": -np.sin(angle), "v": -np.cos(angle)})

    def direction(shift):
        return lambda ds: xr.Dataset({"d": (np.degrees(np.arctan2(ds.u, ds.v)) + shift) % 360})

    result = prior.da.enkf(circular(OBS), obs_error=6.0, operator=direction(180))
    plain = prior.da.enkf(OBS, obs_error=6.0, operator=direction(0))
    np.testing.assert_allclose(result.u, plain.u, atol=1e-9)


def test_interpolation_in_space_levels_and_time():
    line = xr.Dataset({"d": ("x", [6.0, 350.0], WIND)}, {"x": [0.0, 1.0]})
    rows = line.da.departures(xr.Dataset({"d": 3.0}, {"x": 0.5}))
    np.testing.assert_allclose([rows["mean"].item(), rows.departure.item()], [358, 5])
    depth = (("k", "x"), [[0.0, 0.0], [10.0, 30.0]], {"standard_name": "depth", "units": "m"})
    columns = xr.Dataset({"d": (("k", "x"), [[6.0, 6], [350, 350]], WIND)}, {"x": [0.0, 1.0]})
    obs = xr.Dataset({"d": 3.0}, {"x": 1.0, "depth": 15.0})
    assert columns.assign_coords(depth=depth).da.departures(obs)["mean"] == pytest.approx(358)
    for seen, departure in ((3.0, 5), (177.0, 179)):
        obs = xr.Dataset({"d": seen}, {"time": 0.5})
        rows = line.rename(x="time").da.departures(obs, obs_time="exact")
        np.testing.assert_allclose([rows["mean"].item(), rows.departure.item()], [358, departure])


def test_land_is_left_as_it_is():
    prior = circular(ensemble()).astype("float32")
    prior["d"] = (
        prior.d.where(prior.x != 1).where(prior.x != 3, -99).assign_attrs(long_name="ocean")
    )
    prior["sea"] = "x", X != 3, {"standard_name": "sea_binary_mask"}
    for keep in ("members", "summary"):
        result = prior.da.enkf(circular(OBS), obs_error=6.0, inflation={"d": 1.2}, keep=keep).d
        assert result.dtype == "float32"
        assert result.isel(x=1).isnull().all()
        assert (result.isel(x=3) == -99).all()
    assert result.to_dataset().da.verify(prior[["d"]].isel(member=0, drop=True)).d_rmse < 90
    assert prior.da.departures(circular(OBS).assign_coords(x=("obs", [0, 1, 3]))).used.sum() == 1


def test_a_summary_keeps_its_spread_and_whither_is_not_whence():
    summary = xr.Dataset({"d": ("x", [6.0, 350], WIND), "d_spread": ("x", [2.0, 4])}, {"x": X[:2]})
    rows = summary.da.departures(xr.Dataset({"d": 340.0}, {"x": 0.5}))
    assert rows.spread.item() == pytest.approx(3)
    whither = xr.Dataset({"d": ((), 180.0, {"standard_name": "wind_to_direction"})}, {"x": 0.5})
    assert summary.da.departures(whither).departure.item() == pytest.approx(2)


def test_perturb_and_observe_stay_in_range_and_leave_fills():
    state = xr.Dataset({"d": ("x", [2.0, 357.0, -999.0], WIND)}, {"x": X[:3]})
    members = state.da.perturb(50, 10.0, seed=0).d
    assert (abs(members[:, :2] - state.d[:2]) < 50).all()
    np.testing.assert_allclose(members[:, :2].mean("member"), state.d[:2])
    assert miss(members, state.drop_attrs().da.perturb(50, 10.0, seed=0).d) < 1e-9
    assert members[:, 2].max() < -900
    seen = state.da.observe(at={"x": np.full(2000, 0.4)}, error=5.0, seed=0).d.values
    assert 0 <= seen.min() < seen.max() < 360
    assert np.std((seen + 180) % 360) == pytest.approx(5, rel=0.1)


def test_a_direction_may_be_declared():
    prior = circular(ensemble()).drop_attrs().da.declare(quantities={"d": "wind_from_direction"})
    assert "wind_from_direction (circular)" in str(prior.da.explain())
    result = prior.da.enkf(circular(OBS), obs_error=6.0)
    assert_turned(result, ensemble().da.enkf(OBS, obs_error=6.0))


def test_a_run_on_dask_and_one_that_resumes_from_a_store(tmp_path):
    first, obs = ensemble().assign_coords(time=0.0), circular(SERIES)
    options = {"model": veering, "obs_error": 6.0, "seed": 0}
    plain, first = first.da.enkf(SERIES, **options), circular(first)
    assert_turned(first.chunk(x=3).da.enkf(obs, **options).compute(), plain)
    first.da.enkf(obs.head(time=2), store=tmp_path / "run.zarr", **options)
    assert_turned(first.da.enkf(obs, store=tmp_path / "run.zarr", **options).compute(), plain)


def test_thinning_averages_unit_vectors():
    place = {"lat": ("obs", [10.0, 10.01]), "lon": ("obs", [20.0, 20.01])}
    thinned = xr.Dataset({"d": ("obs", [6.0, 350.0], WIND)}, place).da.thin(500, method="mean")
    np.testing.assert_allclose(thinned.d.dropna("obs"), [358])


@pytest.mark.parametrize("at_points", [False, True])
def test_scores(at_points):
    times = xr.DataArray(np.arange(8.0), dims="time", name="time")
    run = xr.concat([ensemble(seed=i)[["d"]] for i in range(8)], times)
    truth, run = run.isel(member=0, drop=True), run.isel(member=slice(1, None))
    if at_points:
        truth = truth.rename(x="obs").assign_coords(x=("obs", X)).isel(obs=[0, 2, 3])
    normal = run.isel(member=1, drop=True)
    plain = run.da.verify(truth, climatology=normal)
    scores = circular(run).da.verify(circular(truth), climatology=circular(normal))
    assert "d_correlation" in plain
    xr.testing.assert_allclose(scores, plain)


def test_a_state_that_does_not_say_that_it_is_a_direction_warns():
    with pytest.warns(xda.AssumptionWarning, match="declare"):
        ensemble().da.enkf(OBS.assign(d=OBS.d.assign_attrs(WIND)), obs_error=6.0)
    with pytest.warns(xda.XdaWarning, match="transform= is not used"):
        circular(ensemble()).da.enkf(circular(OBS), obs_error=6.0, transform={"d": "ranks"})


@pytest.mark.parametrize(
    ("name", "turn"),
    [
        ("sea_surface_wave_from_direction_at_variance_spectral_density_maximum", 360),
        ("to_direction_of_surface_downward_stress", 360),
        ("direction_of_sea_ice_velocity", 360),
        ("sea_surface_wave_directional_spread", 0),
        ("upward_derivative_of_wind_from_direction", 0),
        ("wind_from_direction standard_error", 0),
    ],
)
def test_which_standard_names_are_directions(name, turn):
    assert full_turn(xr.Variable((), 0.0, {"standard_name": name})) == turn
