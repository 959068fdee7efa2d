from pathlib import Path

import array_api_strict as strict
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import xda


def test_steps_solve_the_published_equations():
    size, fast, forcing, h, b, c = 5, 3, 12.0, 0.7, 8.0, 4.0
    system = xda.TwoScaleLorenz96(size, fast, forcing, h, b, c, dt=0.05, substeps=50)

    def tendency(_, state):
        u, v, n = state[:size], state[size:], size * fast
        du = [
            -u[k - 1] * (u[k - 2] - u[(k + 1) % size])
            - u[k]
            + forcing
            - h * c / b * v[k * fast : (k + 1) * fast].sum()
            for k in range(size)
        ]
        dv = [
            -c * b * v[(j + 1) % n] * (v[(j + 2) % n] - v[j - 1])
            - c * v[j]
            + h * c / b * u[j // fast]
            for j in range(n)
        ]
        return du + dv

    run = system.simulate(1, seed=0)
    first, last = np.hstack([run.u, run.v.values.reshape(2, -1)])
    exact = solve_ivp(tendency, (0, 0.05), first, rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(last, exact, atol=1e-5)


def test_a_member_without_coupling_is_lorenz96():
    system = xda.TwoScaleLorenz96(fast=4)
    first = system.simulate(0, seed=0).isel(time=0).expand_dims(member=2)
    both = first.assign(coupling=("member", [0.0, 1.0])).da.forecast(system, 20).u
    single = first[["u"]].da.forecast(xda.Lorenz96(8, 20.0, dt=0.005, substeps=5), 20).u
    xr.testing.assert_allclose(both.isel(member=0), single.isel(member=0))
    assert abs(both - single).isel(member=1).max() > 0.01


def test_other_devices_agree():
    system = xda.TwoScaleLorenz96(fast=4)
    first = system.simulate(0, seed=0).isel(time=0)
    device = strict.Device("device1")
    moved = first.copy(data={n: strict.asarray(first[n].values, device=device) for n in first})
    result = moved.da.forecast(system, 2).v.data.to_device(strict.Device("CPU_DEVICE"))
    np.testing.assert_allclose(np.asarray(result), first.da.forecast(system, 2).v, atol=1e-12)


@pytest.mark.parametrize("bad", [{"size": 3}, {"fast": 0}, {"time_ratio": 0}, {"dt": -1}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        xda.TwoScaleLorenz96(**bad)


def test_the_first_file_format_still_loads():
    model = xda.load_model(
        Path(__file__).parents[2] / "fixtures" / "model_v1_two_scale_lorenz96.nc"
    )
    first = xr.Dataset({"u": ("site", np.arange(4.0)), "v": (("site", "subsite"), np.eye(4, 2))})
    last = first.da.forecast(model, 5).u[-1]
    np.testing.assert_allclose(last, [0.40123765, 1.453731284, 2.534422224, 3.361957696], rtol=1e-7)
