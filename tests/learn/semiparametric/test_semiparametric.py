from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda
from xda.learn.semiparametric._fit import _maximize

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIXTURES = Path(__file__).parents[2] / "fixtures"
SYSTEM = xda.DrivenLorenz96("chaotic")


def rmse(one, other):
    return float(np.sqrt(((one - other) ** 2).mean()))


@pytest.fixture(scope="module")
def ring():
    truth = SYSTEM.simulate(1160, seed=0)
    obs = truth[["u"]].da.observe(error=0.35, seed=1)
    model = obs.isel(time=slice(1000)).da.fit_semiparametric(SYSTEM.parametric, modes=80, seed=2)
    first = truth[["u"]].isel(time=1000).da.perturb(60, 0.35, seed=3)
    later = obs.isel(time=slice(1001, None))
    return truth, later, model, first, first.da.enkf(later, model=model, inflation=1.03, seed=4)


def relax(ds, dt, source, rate):
    """Exact for a source that is constant over the step."""
    return ds.assign(c=source / rate + (ds.c - source / rate) * np.exp(-rate))


def tank(sources, times=None, dt=1.0):
    """Observations of ``relax`` under these sources, its model, and a first ensemble."""
    c = [0.0]
    for source in sources[:-1]:
        c.append(source + (c[-1] - source) * np.exp(-1))
    truth = xr.Dataset({"c": ("time", c)}, {"time": np.arange(len(c)) if times is None else times})
    model = xda.Model.from_function(relax, dt=dt, parameters={"source": 1.0, "rate": 1.0})
    first = xr.Dataset({"c": 0.0}).da.perturb(30, 1.0, seed=0)
    return truth.da.observe(error=0.02, seed=1), model, first


def wave(length):
    return 1 + np.sin(2 * np.pi * np.arange(length) / 11.3)


def fit_tank(obs, model, first, **options):
    options = {"noise": {"source": 0.4}, "delays": 2, "modes": 8, "seed": 0} | options
    return obs.da.fit_semiparametric(model, "source", ensemble=first, **options)


def test_recovers_the_hidden_parameter(ring):
    truth, _, model, *_ = ring
    assert xr.corr(model.recovered.theta, truth.theta) > 0.97
    steps = truth.theta.rolling(time=2).mean().diff("time")
    assert model.noise["theta"] == pytest.approx(float(steps.std()), rel=0.5)
    assert model.parameters == {}


def test_filters_and_forecasts_unseen_data_better_than_the_unmodified_model(ring):
    truth, _, model, _, run = ring
    assert run.theta_history.dims == ("time", "member", "delay")
    assert rmse(run.u.mean("member"), truth.u) < 0.16

    def error(start, model):
        u = start.isel(time=slice(20, None)).da.hindcast(model, 5, starts=25, seed=0).u.isel(lead=5)
        return rmse(u.mean("member"), truth.u.sel(time=u.valid_time))

    assert error(run, model) < 0.6 * error(run[["u"]], SYSTEM.parametric)


def test_filters_with_localization_and_few_members(ring):
    truth, later, model, first, _ = ring
    few, obs = first.isel(member=slice(20)), later.isel(time=slice(80))
    run = few.da.enkf(obs, model=model, radius=12, inflation=1.05, seed=0).isel(
        time=slice(20, None)
    )
    assert rmse(run.u.mean("member"), truth.u) < 0.22
    assert xr.corr(run.theta.mean("member"), truth.theta) > 0.8


def test_history_comes_from_the_dataset_or_from_earlier_times(ring):
    truth, _, model, _, run = ring
    whole = run.da.forecast(model, 3, seed=0)
    xr.testing.assert_identical(whole, run.isel(time=-1).da.forecast(model, 3, seed=0))
    np.testing.assert_array_equal(whole.theta_history[1, :, 0], whole.theta[0])
    start = truth[["u", "theta"]].da.forecast(model, 0)
    np.testing.assert_array_equal(start.theta_history[0], truth.theta[-2:-6:-1])


def test_lazy_data_gives_a_lazy_forecast(ring):
    *_, model, _, run = ring
    start = run.isel(time=-1)
    lazy = start.chunk(member=20).da.forecast(model, 3, seed=0)
    assert lazy.chunks
    xr.testing.assert_allclose(lazy, start.da.forecast(model, 3, seed=0))


def test_several_parameters_and_several_steps_between_observations():
    system = xda.DrivenLorenz96("stochastic", epsilon=4, dt=0.05, substeps=5)
    truth = system.simulate(500, seed=0).isel(time=slice(None, None, 2))
    obs = truth[["u"]].da.observe(error=0.35, seed=1)
    noise = dict.fromkeys(["theta1", "theta2", "theta3"], 0.02)
    model = obs.da.fit_semiparametric(system.parametric, noise=noise, delays=1, seed=2)
    assert model.dt == 0.1
    assert model.noise == noise | {"theta4": pytest.approx(0.03, rel=0.7)}
    for name in system.parametric.parameters:
        assert xr.corr(model.recovered[name], truth[name]) > 0.95
    start = truth.isel(time=slice(-1))[["u", *model.noise]]
    assert rmse(start.da.forecast(model, 1).u[1], truth.u[-1]) < 0.1


def test_noise_of_a_true_random_walk_is_found():
    obs, model, first = tank(np.cumsum(np.random.default_rng(0).normal(scale=0.3, size=150)))
    assert fit_tank(obs, model, first, noise=None).noise["source"] == pytest.approx(0.3, rel=0.25)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_monthly_function_is_saved_without_its_code(calendar, tmp_path):
    months = xr.date_range("2000-01-01", periods=126, freq="MS", calendar=calendar)
    obs, function, first = tank(wave(126), months, "1 month")
    model = fit_tank(obs.isel(time=slice(120)), function, first)
    assert model.parameters == {"rate": 1.0}
    run = first.da.enkf(obs.isel(time=slice(100, 120)), model=model, seed=0)
    forecast = run.da.forecast(model, 6, seed=0)
    assert rmse(forecast.c.mean("member"), obs.c) < 0.15

    model.save(path := tmp_path / "model.nc")
    with pytest.raises(ValueError, match="wraps your function 'relax'"):
        xda.load_model(path)
    with pytest.raises(ValueError, match="no parameter 'source'"):
        xda.load_model(path, model=xda.Lorenz63())
    loaded = xda.load_model(path, model=relax)
    xr.testing.assert_identical(run.da.forecast(loaded, 6, seed=0), forecast)
    xr.testing.assert_identical(loaded.recovered, model.recovered)


def test_unobserved_times_are_not_learned_and_the_seed_repeats():
    obs, function, first = tank(wave(110))
    obs = obs.assign(c=obs.c.where((obs.time < 60) | (obs.time > 64)))
    one, other = (fit_tank(obs, function, first, delays=0, modes=5) for _ in range(2))
    assert one.recovered.source.sel(time=slice(60, 64)).isnull().all()
    xr.testing.assert_identical(one.recovered, other.recovered)
    assert list(first.da.forecast(one, 2)) == ["c", "source"]


def test_search_finds_the_top_of_a_parabola_beside_failures():
    def score(point):
        return -np.inf if max(point) > -0.5 else -((point[0] + 3.3) ** 2) - (point[1] + 5.1) ** 2

    np.testing.assert_allclose(_maximize(score, 2), [-3.3, -5.1])


def test_a_search_that_does_not_converge_warns():
    obs = xr.Dataset({"u": 8 + 0 * xda.Lorenz96(4).simulate(80, seed=0).u})
    obs["u"] = obs.u + np.sin(5 * obs.time)  # only a varying forcing moves all sites together
    first = obs.isel(time=0).da.perturb(10, 1e-6, seed=0)
    with pytest.warns(UserWarning, match="converge|differ from the prior") as caught:
        obs.da.fit_semiparametric(
            xda.Lorenz96(4), {"forcing": 1e-4}, ensemble=first, obs_error=0.01, seed=0
        )
    assert "noise of 'forcing' did not converge" in str(caught[0].message)


def test_a_filter_that_does_not_fit_warns():
    with pytest.warns(UserWarning, match="filter did not converge"):
        fit_tank(*tank(wave(110)), noise={"source": 0.01})


def test_a_constant_parameter_warns():
    with pytest.warns(UserWarning, match="do not show 'source' varying"):
        fit_tank(*tank(np.ones(110)), noise={"source": 0.005})


def test_an_unstable_model_warns():
    def fragile(ds, dt, source, rate):
        return relax(ds, dt, source, rate).where(ds.time < 120)

    obs, _, first = tank(wave(110))
    model = xda.Model.from_function(fragile, dt=1.0, parameters={"source": 1.0, "rate": 1.0})
    with pytest.warns(UserWarning, match="unstable: 20 of 20"):
        fit_tank(obs, model, first)


def test_bad_input(ring):
    _, obs, model, first, _ = ring
    fit, known = obs.da.fit_semiparametric, SYSTEM.parametric
    with pytest.raises(ValueError, match="no parameter 'forcing'; its parameters are 'theta'"):
        fit(known, "forcing")
    with pytest.raises(ValueError, match="no parameter to learn"):
        fit(lambda ds, dt: ds, ensemble=first)
    with pytest.raises(TypeError, match="estimate must name"):
        fit(known, 3)
    with pytest.raises(ValueError, match="too short for delays=4 and modes=400"):
        fit(known, modes=400)
    with pytest.raises(ValueError, match="noise names 'tehta'"):
        fit(known, noise={"tehta": 0.1})
    with pytest.raises(TypeError, match="sets 'keep' of the filter itself"):
        fit(known, keep="members")
    with pytest.raises(ValueError, match="ensemble="):
        fit(tank(wave(3))[1])
    with pytest.raises(ValueError, match="missing value, and 'u' at site=3"):
        first.where(first.site != 3).da.forecast(model, 1)
    with pytest.raises(ValueError, match="needs the variables 'u'"):
        first.rename(u="v").da.forecast(model, 1)


def test_stored_model_of_version_1():
    model = xda.load_model(FIXTURES / "model_v1_semiparametric.nc")
    start = xr.Dataset({"u": ("site", np.sin(np.arange(40.0))), "theta": 1.1})
    forecast = start.assign(theta_history=("delay", [1.05])).da.forecast(model, 2)
    np.testing.assert_allclose(forecast.theta, [1.1, 1.06604018, 1.06713531], rtol=1e-6)
    np.testing.assert_allclose(forecast.u[-1, :2], [1.63818037, 2.13614764], rtol=1e-6)
