"""Random feature maps: every variant, real series, storage and bad input."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from xda.learn._training_record import TrainingRecord

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUICK = {"width": 40, "ridge": 1e-8, "noise": 0, "seed": 0}


@pytest.fixture(scope="module")
def train():
    return xda.Lorenz63(dt=0.02).simulate(3000, seed=0)


@pytest.fixture(scope="module")
def unseen():
    return xda.Lorenz63(dt=0.02).simulate(200, seed=1)


@pytest.fixture(scope="module")
def model(train):
    return train.rfm.fit(width=150, seed=0)


def error(model, truth, steps, history=1):
    forecast = truth.isel(time=slice(history)).da.forecast(model, steps)
    assert forecast.sizes["time"] == (forecast - truth).sizes["time"]
    return float(abs(forecast - truth).to_dataarray().max())


def rotation(times):
    """A record that is exactly linear, whatever its labels."""
    angle = 0.3 * np.arange(len(times))
    return xr.Dataset({"a": ("time", np.cos(angle)), "b": ("time", np.sin(angle))}, {"time": times})


def test_automatic_ridge_forecasts_far_and_says_so(model, unseen):
    assert error(model, unseen, 200) < 1e-3
    assert model.ridge < 1e-14
    assert model.noise == 0
    assert model.validation.valid_steps > 100
    assert model.validation.error.sel(lead=1) < 1e-6
    assert isinstance(model, xda.Model)
    assert "width=150" in repr(model)


@pytest.mark.parametrize("skip", [True, False])
@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("noise", [0, 1e-5])
def test_every_variant_forecasts(train, unseen, skip, depth, noise):
    model = train.rfm.fit(width=100, skip=skip, depth=depth, noise=noise, ridge=1e-14, seed=0)
    assert error(model, unseen, 20) < 0.01


def test_depth_helps_a_narrow_map(train, unseen):
    shallow, deep = (train.rfm.fit(**QUICK | {"width": 20}, depth=depth) for depth in (1, 8))
    assert error(deep, unseen, 10) < error(shallow, unseen, 10) / 3


@pytest.mark.parametrize("skip", [True, False])
def test_weights_are_the_textbook_ridge_solution_over_every_pair(skip):
    ds = xda.Lorenz63().simulate(9000, seed=2)  # three pieces
    ds = ds.drop_isel(time=[100, 4095, 7000, 7002])
    model = ds.rfm.fit(width=60, ridge=1e-4, noise=0, skip=skip, seed=0)
    z = ds.to_dataarray().values.T
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    paired = np.diff(ds.time) < 0.015
    inner, bias, outer = model._map.units[0]
    phi, target = np.tanh(z[:-1] @ inner + bias)[paired], (z[1:] - skip * z[:-1])[paired]
    expected = np.linalg.solve(phi.T @ phi + 1e-4 * np.eye(60), phi.T @ target)
    np.testing.assert_allclose(outer, expected, atol=1e-5)


def test_units_and_offsets_do_not_matter(train, unseen):
    scale, offset = (
        xr.Dataset(dict(zip("xyz", v, strict=True))) for v in ([1e-9, 1, 1e7], [0, 1e3, -1e9])
    )
    plain = unseen.isel(time=0).da.forecast(train.rfm.fit(**QUICK), 10)
    other = (train * scale + offset).rfm.fit(**QUICK)
    forecast = (unseen * scale + offset).isel(time=0).da.forecast(other, 10)
    xr.testing.assert_allclose((forecast - offset) / scale, plain, atol=1e-6)


def test_a_seed_fixes_the_fit_and_the_record_is_untouched(train, unseen):
    before = train.copy(deep=True)
    a, b, c = (error(train.rfm.fit(**QUICK | {"seed": s}), unseen, 5) for s in (1, 1, 2))
    assert a == b != c
    xr.testing.assert_identical(train, before)


@pytest.mark.parametrize("skip", [True, False])
def test_a_constant_variable_stays_constant(train, unseen, skip):
    def padded(ds):
        return ds.assign(c=xr.full_like(ds.x, 0.1), flag=ds.x > 0)

    model = padded(train).rfm.fit(width=80, noise=1e-5, skip=skip, seed=0)
    forecast = padded(unseen).isel(time=0).da.forecast(model, 20)
    assert (forecast.c == 0.1).all()
    assert abs(forecast.x - unseen.x).max() < 0.1


def test_a_wholly_constant_record_is_no_error():
    ds = xr.Dataset({"c": ("time", np.full(30, 2.5))})
    assert (ds.da.forecast(ds.rfm.fit(seed=0), 3).c == 2.5).all()


@pytest.mark.parametrize("dim", ["member", "trajectory", "run"])
def test_trajectories_of_unequal_length(unseen, dim):
    runs = [xda.Lorenz63(dt=0.02).simulate(n, seed=n) for n in (900, 3, 1500, 600)]
    ds = xr.concat(runs, dim, join="outer").transpose("time", dim)
    model = ds.rfm.fit(width=100, ridge=1e-14, member_dim=dim if dim == "run" else None, seed=0)
    assert error(model, unseen, 20) < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_runs_hold_exactly_the_unbroken_stretches(seed):
    rng = np.random.default_rng(seed)
    values, times = rng.normal(size=(5, 30)), np.sort(rng.choice(36, 30, replace=False))
    values[rng.random(values.shape) < 0.15] = np.nan
    series = TrainingRecord.of(xr.Dataset({"u": (("member", "time"), values)}, {"time": times}))
    expected = [
        30 * m + t
        for m in range(5)
        for t in range(2, 29)
        if times[t + 1] - times[t - 2] == 3 and np.isfinite(values[m, t - 2 : t + 2]).all()
    ]
    assert series.starts(before=2).tolist() == expected
    np.testing.assert_array_equal(series.rows.read(17, 133)[:, 0], values.ravel()[17:133])
    np.testing.assert_allclose(series.moments.variance, np.nanvar(values))


def test_partly_missing_times_are_gaps_and_are_reported(train, unseen):
    ds = train.copy(deep=True)
    ds.y[50::100] = np.nan
    with pytest.warns(UserWarning, match="30 of 3001 states are partly missing.*'y'"):
        model = ds.rfm.fit(width=100, ridge=1e-14, seed=0)
    assert error(model, unseen, 20) < 0.01


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2000-01-01", periods=210, freq="6h"),
        pd.date_range("2000-01-01", periods=210, freq="MS"),
        xr.date_range("0001-01-01", periods=210, freq="D", calendar="noleap", use_cftime=True),
        xr.date_range("1850-01-01", periods=210, freq="MS", calendar="360_day", use_cftime=True),
    ],
    ids=["hours", "months", "noleap", "360_day"],
)
def test_dates_with_a_gap(times):
    ds = rotation(times)
    past = ds.isel(time=slice(200)).drop_isel(time=[50, 51])
    forecast = past.da.forecast(past.rfm.fit(seed=0), 10)
    xr.testing.assert_allclose(forecast, ds.isel(time=slice(199, None)), atol=1e-5)


@pytest.mark.parametrize("delays", [4, [2, 4, 6]])
def test_delays_make_up_for_unobserved_variables(train, unseen, delays):
    blind = train[["x"]].rfm.fit(width=40, delays=[], seed=0)
    with warnings.catch_warnings(action="ignore"):  # one in a hundred diverges after 300 steps
        model = train[["x"]].rfm.fit(width=200, delays=delays, seed=0)
    assert error(model, unseen[["x"]], 15, 7) < error(blind, unseen[["x"]], 15, 7) / 20
    with pytest.raises(ValueError, match="history"):
        unseen.isel(time=0).da.forecast(model, 1)


@pytest.mark.slow
def test_noise_is_raised_where_a_clean_fit_is_unstable():
    system = xda.KuramotoSivashinsky(length=22, size=64, substeps=2)
    ds, local = system.simulate(1200, seed=0), {"x": (4, 12)}
    with pytest.warns(UserWarning, match="diverges on held-out"):
        ds.rfm.fit(width=200, local=local, ridge=1e-12, noise=0, seed=0)
    model = ds.rfm.fit(width=200, local=local, seed=0)
    assert model.noise > 0
    assert error(model, system.simulate(10, seed=1), 10) < 0.3


def test_noisy_data_gets_a_large_ridge_and_near_the_best_skill():
    rng, u = np.random.default_rng(0), np.zeros((1500, 3))
    for t in range(1, len(u)):
        u[t] = 0.7 * u[t - 1] + rng.normal(size=3)
    ds = xr.Dataset({"u": (("time", "k"), u)}, {"time": np.arange(1500)})
    model = ds.isel(time=slice(1000)).rfm.fit(seed=0)
    cases = xr.Dataset({"u": (("case", "k"), u[1000:-1])})
    forecast = cases.da.forecast(model, 1).u.isel(time=1).values
    assert model.ridge > 1e-6
    assert np.std(forecast - u[1001:]) < 1.03 * np.std(0.7 * u[1000:-1] - u[1001:])


def test_real_indices_beat_persistence(real_file):
    with xr.open_dataset(real_file("XRO_indices_oras5.nc")) as ds:
        model = ds.sel(time=slice("2004")).rfm.fit(seed=0)
        later = ds.sel(time=slice("2005", None)).load()
    cases = later.isel(time=slice(-6)).rename(time="case").drop_vars("case")
    truth = later.Nino34.values
    cases = cases.assign_coords(time=later.time.values[0])
    forecast = cases.da.forecast(model, 6).Nino34.isel(time=6).values
    assert np.std(forecast - truth[6:]) < 0.85 * np.std(truth[:-6] - truth[6:])


def test_members_forecast_as_one_batch(model, unseen):
    members = unseen.isel(time=slice(5)).rename(time="member").drop_vars("member")
    together = members.da.forecast(model, 10).isel(member=3)
    xr.testing.assert_allclose(together, members.isel(member=3).da.forecast(model, 10), atol=1e-6)


def test_a_diverging_forecast_names_the_step():
    growth = xr.Dataset({"u": ("time", 1.01 ** np.arange(100))})
    with pytest.warns(UserWarning, match=r"diverged at step \d"):
        xr.Dataset({"u": 1.0}).da.forecast(growth.rfm.fit(seed=0), 400)


def test_a_blow_up_that_comes_after_a_short_record_is_noticed():
    u = np.random.default_rng(0).uniform(-1, 1, (200, 1)) * 1.1 ** np.arange(3)
    ds = xr.Dataset({"u": (("trajectory", "time"), u)})
    with pytest.warns(UserWarning, match="diverges on held-out"):
        ds.rfm.fit(width=60, ridge=1e-24, seed=0)
    forecast = xr.Dataset({"u": 0.5}).da.forecast(ds.rfm.fit(width=60, seed=0), 1)
    assert float(forecast.u[1]) == pytest.approx(0.55, abs=1e-3)


def test_a_start_in_other_units_warns(model, unseen):
    with pytest.warns(UserWarning, match="'z' is far outside"):
        unseen.assign(z=unseen.z + 273).da.forecast(model, 0)


def test_a_forecast_needs_the_same_variables(model, unseen):
    with pytest.raises(ValueError, match="'z'"):
        unseen.drop_vars("z").da.forecast(model, 1)


@pytest.mark.parametrize("options", [{}, {"depth": 2, "delays": [3], "skip": False}])
def test_a_saved_model_forecasts_identically(train, unseen, tmp_path, options):
    model = train.rfm.fit(width=100, ridge=1e-12, seed=0, **options)
    model.save(tmp_path / "model.nc")
    loaded = xda.load_model(tmp_path / "model.nc")
    xr.testing.assert_identical(unseen.da.forecast(loaded, 20), unseen.da.forecast(model, 20))
    xr.testing.assert_identical(loaded.validation, model.validation)
    assert repr(loaded) == repr(model)


def test_a_model_of_format_1_still_loads():
    model = xda.load_model(
        Path(__file__).parents[2] / "fixtures" / "model_v1_random_feature_map.nc"
    )
    past = xr.Dataset({"u": (("time", "site"), 3 * np.sin(np.arange(14.0)).reshape(2, 7))})
    forecast = past.assign_coords(time=[0, 0.01]).da.forecast(model, 3)
    np.testing.assert_allclose(
        forecast.u[-1, :3], [1.9924607026, 2.9924222008, 1.1520318348], atol=1e-8
    )


@pytest.mark.parametrize("options", [{"ridge": 1e-14}, {"delays": 1, "noise": 0.01}])
def test_a_learned_model_assimilates(train, unseen, options):
    model, truth = train.rfm.fit(width=100, seed=0, **options), unseen.thin(time=4)
    first = truth.isel(time=0).da.perturb(members=15, std=1.0, seed=0)
    run = first.da.enkf(truth.da.observe(error=1.0, seed=1), model=model, inflation=1.05, seed=2)
    assert (run.mean("member") - truth).to_dataarray().std() < 0.6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.assign_coords(time=ds.time**1.1), "irregular"),
        (lambda ds: ds.isel(time=slice(8)), "too short"),
        (lambda ds: ds.isel(time=slice(1)), "too short"),
        (lambda ds: ds.where(ds.time % 2 == 0), "too short"),
        (lambda ds: ds.isel(time=0), "time dimension"),
        (lambda ds: ds.isel(time=slice(None, None, -1)), "must increase"),
        (lambda ds: ds.assign(a=ds.a.where(ds.time != 3, np.inf)), "'a' has infinite"),
        (lambda ds: ds.assign(b=ds.b * np.nan), "'b' is missing"),
        (lambda ds: ds.astype(int), "floating-point"),
    ],
)
def test_bad_records(change, message):
    with pytest.raises(ValueError, match=message):
        change(rotation(np.arange(50))).rfm.fit()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("width", 0),
        ("width", 2.5),
        ("depth", 0),
        ("skip", "no"),
        ("ridge", -1),
        ("ridge", "best"),
        ("noise", np.nan),
        ("delays", -1),
        ("delays", [0]),
        ("delays", 45),
        ("member_dim", "run"),
        ("member_dim", "time"),
        ("local", (2, 4)),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        rotation(np.arange(50)).rfm.fit(**{name: value})


def test_progress_is_shown_when_asked(capsys):
    rotation(np.arange(50)).rfm.fit(progress=False)
    assert not capsys.readouterr().err
    rotation(np.arange(50)).rfm.fit(progress=True)
    assert "fitting unit 1: 100%" in capsys.readouterr().err
