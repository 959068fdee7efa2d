from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import xda


def ring(u, theta, forcing):
    return np.roll(u, 1) * (theta * np.roll(u, -1) - np.roll(u, 2)) - u + forcing


@pytest.mark.parametrize("epsilon", [0.25, 1.0, 4.0])
def test_chaotic_system_solves_its_equations(epsilon):
    def tendency(_, state):
        u, (a, b, c) = state[:40], state[40:]
        hidden = np.array([10 * (b - a), 28 * a - b - a * c, a * b - 8 * c / 3]) / epsilon
        return np.r_[ring(u, 1 + a / 40, 8), hidden]

    run = xda.DrivenLorenz96("chaotic", epsilon).simulate(2, seed=0)
    states = np.column_stack([run.u, run.a1, run.a2, run.a3])
    exact = solve_ivp(tendency, (0, 0.2), states[0], rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(states[-1], exact, atol=0.01)
    np.testing.assert_allclose(run.theta, 1 + run.a1 / 40)


def test_angle_has_the_stated_drift_and_diffusion():
    epsilon, dt = 2.0, 0.02
    system = xda.DrivenLorenz96("stochastic", epsilon, dt=dt, substeps=2)
    start = system.simulate(0, seed=0).isel(time=0).assign(gamma=0.5).expand_dims(member=4000)
    end = start.da.forecast(system, 1, seed=1).isel(time=-1)
    assert end.gamma.mean() - 0.5 == pytest.approx(-(2 - np.sin(1.0)) * dt / epsilon, abs=0.0015)
    assert end.gamma.var() == pytest.approx(0.1 * dt / epsilon, rel=0.07)
    np.testing.assert_allclose(end.theta3, 1 + 0.3 * np.sin(end.gamma + 3 * np.pi / 4))


def test_each_parameter_acts_on_its_quarter():
    model = xda.DrivenLorenz96("stochastic", dt=0.01).parametric
    start, theta = model.simulate(0, seed=0), [0.8, 0.9, 1.1, 1.2]
    result = start.assign(dict(zip(model.parameters, theta, strict=True))).da.forecast(model, 1)
    exact = solve_ivp(
        lambda _, u: ring(u, np.repeat(theta, 10), 6), (0, 0.01), start.u[0], rtol=1e-9
    )
    np.testing.assert_allclose(result.u[-1], exact.y[:, -1], atol=1e-5)


def test_parametric_model_is_lorenz96_by_default():
    model = xda.DrivenLorenz96().parametric
    start = model.simulate(0, seed=0)
    usual = xda.Lorenz96(dt=0.1, substeps=model.substeps)
    np.testing.assert_allclose(start.da.forecast(model, 5).u, start.da.forecast(usual, 5).u)


@pytest.mark.parametrize("driver", ["chaotic", "stochastic"])
def test_saves_and_loads(driver, tmp_path):
    system = xda.DrivenLorenz96(driver, epsilon=4)
    for model in (system, system.parametric):
        model.save(tmp_path / "model.nc")
        loaded = xda.load_model(tmp_path / "model.nc")
        assert loaded.simulate(3, seed=1).identical(model.simulate(3, seed=1))


def test_bad_arguments():
    with pytest.raises(ValueError, match="driver must be one of 'chaotic', 'stochastic'"):
        xda.DrivenLorenz96("lorenz")
    with pytest.raises(ValueError, match="epsilon must be positive"):
        xda.DrivenLorenz96(epsilon=0)


def test_stored_model_of_version_1():
    model = xda.load_model(Path(__file__).parents[2] / "fixtures" / "model_v1_driven_lorenz96.nc")
    start = xr.Dataset({"u": ("site", np.sin(np.arange(40.0))), "theta": 1.1})
    end = start.assign(a1=4.0, a2=5.0, a3=20.0).da.forecast(model, 2).isel(time=-1)
    np.testing.assert_allclose([end.u[0], end.theta], [1.6706183, 1.14747988], rtol=1e-6)
