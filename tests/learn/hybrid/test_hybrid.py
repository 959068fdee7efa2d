"""``fit_hybrid`` and its reservoir."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from xda.learn.hybrid._reservoir import Reservoir

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

IMPERFECT = xda.Lorenz63(rho=30.8)


@pytest.fixture(scope="module")
def truth():
    return xda.Lorenz63().simulate(steps=4000, seed=0)


@pytest.fixture(scope="module")
def obs(truth):
    return truth.head(time=2500).da.observe(error=0.05, seed=1)


@pytest.fixture(scope="module")
def hybrid(obs):
    return obs.da.fit_hybrid(IMPERFECT, ensemble=10, width=80, inflation=1.5, seed=2)


def error(model, truth, steps):
    """Of forecasts from the truth, after the times that were fitted."""
    starts = truth.time.values[truth.time > 26][:-steps:10]
    forecast = truth.da.hindcast(model, steps, starts=starts).sel(lead=steps)
    difference = forecast - truth.sel(time=forecast.valid_time, method="nearest")
    return float(np.sqrt((difference.to_dataarray() ** 2).mean()))


def test_reservoir_equals_its_dense_form_on_any_device():
    strict, rng = pytest.importorskip("array_api_strict"), np.random.default_rng(0)
    reservoir = Reservoir.draw(40, 3, spectral_radius=0.6, input_scale=0.5, rng=rng)
    dense = np.zeros((40, 43))
    np.add.at(dense, (np.arange(40), reservoir.sources), reservoir.weights)
    assert np.abs(np.linalg.eigvals(dense[:, :40])).max() == pytest.approx(0.6, rel=1e-3)
    assert sorted(np.count_nonzero(dense[:, 40:], axis=0)) == [13, 13, 14]
    nodes, series = rng.uniform(-1, 1, (5, 40)), rng.normal(size=(4, 5, 3))
    for inputs, driven in zip(series, reservoir.drive(nodes, series), strict=True):
        away = (strict.asarray(a, device=strict.Device("device1")) for a in (nodes, inputs))
        portable = reservoir.advance(*away).to_device(strict.Device("CPU_DEVICE"))
        nodes = np.tanh(np.c_[nodes, inputs] @ dense.T + reservoir.bias)
        np.testing.assert_allclose(driven, nodes, atol=1e-14)
        np.testing.assert_allclose(np.asarray(portable), nodes, atol=1e-14)


def test_it_corrects_the_model(hybrid, truth):
    assert error(hybrid, truth, 30) < 0.3 * error(IMPERFECT, truth, 30)


def test_it_learns_from_part_of_the_state(truth):
    obs = truth[["x", "z"]].da.observe(error=0.1, seed=1)
    hybrid = obs.head(time=2500).da.fit_hybrid(IMPERFECT, ensemble=10, width=80, seed=0)
    first, later = truth.isel(time=2500).da.perturb(10, 0.5, seed=0), obs.tail(time=1500)
    runs = [first.da.enkf(later, model=m, inflation=1.2) for m in (hybrid, IMPERFECT)]
    assert runs[0].innovation_rms[100:].mean() < 0.7 * runs[1].innovation_rms[100:].mean()


def test_a_cold_reservoir_leaves_the_model_alone(hybrid, truth, obs):
    first = truth.isel(time=0).da.perturb(5, 0.5, seed=0)
    ours, plain = (first.da.enkf(obs.head(time=30), model=m).y for m in (hybrid, IMPERFECT))
    np.testing.assert_array_equal(ours[:20], plain[:20])
    assert (ours[-1] != plain[-1]).all()


def test_each_member_has_its_own_reservoir(hybrid, truth):
    records = [truth.isel(time=slice(i, i + 30)).drop_vars("time") for i in (0, 500)]
    both = xr.concat(records, "member")
    for together in both.da.forecast(hybrid, 10), both.chunk(member=1).da.forecast(hybrid, 10):
        for i, record in enumerate(records):
            xr.testing.assert_allclose(together.isel(member=i), record.da.forecast(hybrid, 10))


def test_a_forecast_can_be_continued(hybrid, truth):
    whole = truth.da.forecast(hybrid, 40)
    xr.testing.assert_allclose(
        whole.head(time=31).da.forecast(hybrid, 10), whole.tail(time=11), atol=1e-5
    )


def test_sparse_gappy_observations_and_a_second_iteration(truth, obs):
    sparse = obs.isel(time=slice(1, None, 3)).drop_isel(time=[100, 101, 400])
    sparse = sparse.where((sparse.time < 15) | (sparse.time > 15.1))
    first = truth.isel(time=0).da.perturb(10, 0.5, seed=0)
    options = {"ensemble": first, "width": 60, "inflation": 2.0, "iterations": 2, "seed": 0}
    hybrid = sparse.da.fit_hybrid(IMPERFECT, **options)
    assert hybrid.dt == pytest.approx(0.03)
    assert error(hybrid, truth.thin(time=3), 10) < 0.3 * error(IMPERFECT, truth, 30)


def seasons(ds):
    return np.sin(2 * np.pi * ds.time.dt.dayofyear / 30)


def pond(ds, dt):
    """Lacks the inflow of 0.5 a day that the real one has."""
    return ds.assign(level=0.8 * ds.level + seasons(ds))


def test_a_function_with_dates_is_corrected_saved_and_asked_for_again(tmp_path):
    start = xr.Dataset({"level": 2.0}, {"time": pd.Timestamp("2000-01-01")})
    truth = start.da.forecast(lambda ds, dt: pond(ds, dt) + 0.5, 130, dt="1D")
    obs, first = truth.head(time=120).da.observe(error=0.01, seed=0), start.da.perturb(4, 1, seed=0)
    hybrid = obs.da.fit_hybrid(pond, ensemble=first, width=4, ridge=1e-3, inflation=20, seed=0)
    forecast = truth.head(time=121).da.forecast(hybrid, 10)
    xr.testing.assert_allclose(forecast, truth.tail(time=11), atol=0.05)
    hybrid.save(tmp_path / "pond.nc")
    with pytest.raises(ValueError, match="wraps your function 'pond'"):
        xda.load_model(tmp_path / "pond.nc")
    loaded = xda.load_model(tmp_path / "pond.nc", model=pond)
    xr.testing.assert_identical(truth.head(time=121).da.forecast(loaded, 10), forecast)
    with pytest.raises(ValueError, match="needs a first ensemble"):
        obs.da.fit_hybrid(pond)


def test_parameters_are_the_models(hybrid, truth, obs):
    assert hybrid.parameters == IMPERFECT.parameters
    first = truth.isel(time=0).da.perturb(5, 0.5, seed=0)
    with pytest.raises(ValueError, match="'gamma', which is not a parameter"):
        first.da.enkf(obs, model=hybrid, estimate={"gamma": 1})
    changed = truth.assign(rho=20.0).da.forecast(hybrid, 1)
    assert changed.y[1] != truth.da.forecast(hybrid, 1).y[1]


def test_saving_and_seeds(tmp_path, obs, truth):
    options = {"ensemble": 5, "width": 12, "ridge": 1.0, "inflation": 1.5, "seed": 0}
    one, two = (obs.head(time=400).da.fit_hybrid(IMPERFECT, **options) for _ in range(2))
    one.save(tmp_path / "model.nc")
    loaded = xda.load_model(tmp_path / "model.nc")
    assert loaded.ridge == 1.0
    xr.testing.assert_identical(truth.da.forecast(loaded, 5), truth.da.forecast(two, 5))


def test_version_1_file():
    model = xda.load_model(Path(__file__).parents[2] / "fixtures" / "model_v1_hybrid.nc")
    history = xr.Dataset({"x": 1.0, "y": 2.0, "z": 20.0}).da.forecast(xda.Lorenz63(), 30)
    forecast = history.da.forecast(model, 5).isel(time=-1).to_dataarray()
    np.testing.assert_allclose(forecast, [11.292159, 18.0227436, 21.2103386], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width": 2000}, "too short: it has 2500 observed times, and width=2000"),
        ({"width": 2}, "less than the 3 values"),
        ({"ridge": "best"}, "ridge must be a number or 'auto'"),
        ({"ridge": -1}, "ridge must be at least 0"),
        ({"spectral_radius": 1}, "must be below 1"),
        ({"iterations": 0}, "iterations must be at least 1"),
        ({"ensemble": 1}, "must be at least 2"),
        ({"obs_error": -1}, "must be positive"),
    ],
)
def test_bad_fits(obs, options, message):
    with pytest.raises(ValueError, match=message):
        obs.da.fit_hybrid(IMPERFECT, **options)


def test_too_little_history(hybrid, truth):
    with pytest.raises(ValueError, match=r"Too little history.* needs 22 times"):
        truth.tail(time=10).da.forecast(hybrid, 1)


def test_a_poor_hybrid_warns(obs):
    short = obs.head(time=300)
    with pytest.warns(UserWarning, match="unstable"):
        short.da.fit_hybrid(xda.Lorenz63(), width=150, ridge=0, seed=0)
    with pytest.warns(UserWarning, match="no better than the model alone"):
        short.da.fit_hybrid(xda.Lorenz63(), width=20, ridge=1e-3, seed=0)
