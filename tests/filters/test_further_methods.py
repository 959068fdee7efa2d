"""Hybrid covariances, localization by variable, transforms and iterations."""

import threading
import warnings

import array_api_strict as strict
import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from textbook import gaspari_cohn, globe, kalman, letkf, rmse, scattered, twin

import xda

X = {"x": np.arange(8.0)}
H = np.eye(8)[[1, 4, 5]]
OBS = xr.Dataset({"u": ("x", [1.0, 2.0, 0.5]), "u_error": 0.5}, {"x": [1.0, 4.0, 5.0]})


def ensemble(members, seed):
    u = np.random.default_rng(seed).normal(size=(members, 8)).cumsum(1)
    return xr.Dataset({"u": (("member", "x"), u)}, X)


def same(ds, dt):
    return ds


def every_way(prior, obs, **options):
    """The analysis in memory, having checked it on chunks, on a device and as a cycle."""
    options = options | {"seed": 0}
    expected = prior.da.enkf(obs, **options)
    lazy = prior.chunk({list(prior.sizes)[-1]: 3})
    moved = prior.copy(
        data={n: strict.asarray(prior[n].values, device=strict.Device("device1")) for n in prior}
    )
    results = [lazy.da.enkf(obs, **options)]
    if "static" not in options:
        results.append(moved.da.enkf(obs, **options).da.to_device("cpu"))
    if options.get("method") != "stochastic" and not options.get("rotate"):
        cycle = options | {"model": same, "lag": 1}
        results += [
            ds.da.enks(obs.assign_coords(time=0), **cycle).isel(time=0) for ds in (prior, lazy)
        ]
    for result in results:
        for name in prior:
            assert_allclose(result[name].transpose(*expected[name].dims), expected[name], atol=1e-7)
    return expected


@pytest.mark.parametrize("method", ["etkf", "denkf", "stochastic"])
@pytest.mark.parametrize("weight", [0.0, 0.3, 1.0])
def test_a_hybrid_updates_the_mean_with_the_blended_covariance(method, weight):
    prior, static = ensemble(4, 0), ensemble(11, 1) + 5
    given = static.rename(member="time").isel(x=slice(None, None, -1))
    options = {"static": given, "static_weight": weight, "inflation": 1.1, "method": method}
    result = every_way(prior, OBS, **options) if weight == 0.3 else prior.da.enkf(OBS, **options)
    covariance = (1 - weight) * 1.1**2 * np.cov(prior.u.T) + weight * np.cov(static.u.T)
    mean, _, gain = kalman(prior.u.values.mean(0), covariance, H, OBS.u.values, 0.5)
    assert_allclose(result.u.mean("member"), mean, atol=1e-6)
    if method == "denkf":
        anomalies = 1.1 * (prior.u - prior.u.mean("member")).values
        assert_allclose(result.u - mean, anomalies - anomalies @ (gain @ H).T / 2, atol=1e-4)
    if weight == 0:
        plain = prior.da.enkf(OBS, inflation=1.1, method=method, seed=0)
        assert_allclose(prior.da.enkf(OBS, seed=0, **options).u, plain.u, atol=1e-6)


def test_a_hybrid_with_land_an_operator_and_a_radius():
    prior, obs, _ = globe(land=True, members=4)
    options = {"static": globe(1, land=True)[0], "radius": 4000, "bounds": {"t": (279, None)}}
    direct = every_way(prior, scattered(obs), background_check=2, inflation=1.1, **options)
    options |= {"operator": lambda ds: ds + 0, "background_check": 2, "inflation": 1.1}
    unbounded = options | {"bounds": None}
    result = every_way(prior, scattered(obs), **unbounded)
    assert_allclose(result.t, prior.da.enkf(scattered(obs), **unbounded | {"operator": None}).t)
    assert direct.t.min() == 279
    assert direct.t.isnull().equals(prior.t.isnull().assign_coords(direct.coords))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"static": ensemble(5, 1).head(x=6)}, "static is on another grid.*lacks 2 of the 8"),
        (
            {"static": ensemble(5, 1).assign_coords(x=np.arange(8) + 0.5)},
            "its 'x' lacks 8 of the 8",
        ),
        ({"static": ensemble(5, 1).where(lambda ds: ds.x > 1)}, "missing in 2 cells"),
        ({"static": ensemble(5, 1).rename(u="v")}, "static lacks 'u'"),
        ({"static": ensemble(5, 1), "static_weight": 1.5}, "between 0 and 1"),
        ({"static_weight": 0.5}, "Pass that ensemble too"),
        ({"static": ensemble(5, 1), "iterations": 2}, "cannot be combined"),
        ({"variables": ["v"]}, "variables names 'v'"),
        ({"variables": {"v": ["u"]}}, "variables names 'v'"),
        ({"variables": {"u": ["v"]}}, "variables names 'v'"),
        ({"transform": {"v": "log"}}, "transform names 'v'"),
        ({"transform": {"u": "sqrt"}}, "'log', 'logit', 'ranks'"),
        ({"transform": {"u": "log"}}, "strictly above 0.*members.*'ranks'"),
        ({"iterations": 0}, "iterations must be at least 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        ensemble(4, 0).da.enkf(OBS, **options)


def two_variables():
    prior = ensemble(6, 0).assign(v=ensemble(6, 1).u, w=ensemble(6, 2).u)
    return prior, OBS.assign(v=-OBS.u, v_error=0.3)


@pytest.mark.parametrize("radius", [None, 4])
def test_observations_change_only_the_variables_that_they_may(radius):
    prior, obs = two_variables()
    result = every_way(prior, obs, radius=radius, variables={"v": ["v", "w"], "u": ["u", "w"]})
    assert_allclose(result.u, prior.da.enkf(obs.drop_vars("v"), radius=radius).u, atol=1e-8)
    assert_allclose(result.v, prior.da.enkf(obs.drop_vars("u"), radius=radius).v, atol=1e-8)
    both = prior.da.enkf(obs, radius=radius, inflation=1.2)
    assert_allclose(result.w, prior.da.enkf(obs, radius=radius).w, atol=1e-8)
    chosen = every_way(prior, obs, radius=radius, variables=["w"], inflation=1.2)
    assert_allclose(chosen.w, both.w, atol=1e-8)
    assert (chosen.u == prior.u).all()
    assert_allclose((chosen.u_chi_squared + chosen.v_chi_squared) / 2, chosen.chi_squared)


@pytest.mark.parametrize("radius", [{"u": 2, "v": {"x": 5}}, {"u": 2, "horizontal": 5}])
def test_each_observed_variable_has_its_own_radius(radius):
    prior, obs = two_variables()
    radius = radius | {"u": {"x": 2}} if "v" in radius else radius
    distance = prior.x.values[:, None] - obs.x.values
    tapers = np.hstack([gaspari_cohn(distance, 2), gaspari_cohn(distance, 5)])
    predicted = np.hstack([prior.u.values @ H.T, prior.v.values @ H.T])
    errors = np.repeat([0.5, 0.3], 3)
    expected = letkf(prior.w.values, predicted, np.append(obs.u, obs.v), errors, tapers)
    assert_allclose(every_way(prior, obs, radius=radius).w, expected, atol=1e-7)
    with pytest.raises(ValueError, match="none for the observations of 'v'"):
        prior.da.enkf(obs, radius={"u": 2})


@pytest.mark.parametrize("cycling", [{}, {"model": same}])
def test_an_analysis_that_cannot_be_meant_warns(cycling):
    prior, obs = ensemble(6, 0), OBS.assign_coords(time=0)
    with pytest.warns(UserWarning, match="33% of the observations of 'u'.*change nothing"):
        prior.da.enkf(obs.assign_coords(x=[1.5, 4, 5]), radius=0.3, **cycling)
    humid, dry = (
        (prior**2).rename(u="qv"),
        obs.assign(u=0 * obs.u).rename(u="qv", u_error="qv_error"),
    )
    for ds in (humid, humid.chunk(x=4))[: 2 - len(cycling)]:
        with pytest.warns(UserWarning, match="turned 'qv' negative.*bounds="):
            ds.da.enkf(dry, **cycling).compute(scheduler="synchronous")
    with warnings.catch_warnings(action="error"):
        humid.da.enkf(dry, bounds={"qv": (0, None)}, **cycling)
        (prior**2).da.enkf(obs.assign(u=0 * obs.u), **cycling)


@pytest.mark.parametrize("kind", ["log", "logit"])
def test_a_transform_gives_the_exact_posterior_of_what_it_makes_gaussian(kind):
    z = ensemble(12, 0) / 2
    back = np.exp if kind == "log" else lambda z: 100 / (1 + np.exp(-z))
    slope = back(OBS.u) if kind == "log" else back(OBS.u) * (1 - back(OBS.u) / 100)
    obs = xr.Dataset({"u": back(OBS.u), "u_error": 0.5 * slope})
    bounds = {"u": (0, 100)} if kind == "logit" else None
    result = every_way(back(z), obs, transform={"u": kind}, inflation=1.1, bounds=bounds).u.values
    result = np.log(result if kind == "log" else result / (100 - result))
    mean, covariance, _ = kalman(z.u.values.mean(0), 1.21 * np.cov(z.u.T), H, OBS.u.values, 0.5)
    assert_allclose(result.mean(0), mean, atol=1e-8)
    assert_allclose(np.cov(result.T), covariance, atol=1e-8)
    with pytest.raises(ValueError, match="1 of its observations"):
        back(z).da.enkf(obs.assign(u=obs.u * [1, 0, 1]), transform={"u": kind}, bounds=bounds)


def test_ranks_keep_zeros_and_bounds_and_leave_unobserved_cells():
    rain = np.maximum(ensemble(40, 0), 0) ** 2
    options = {"transform": {"u": "ranks"}, "bounds": {"u": (0, None)}, "radius": 2}
    result = every_way(
        rain, OBS.assign(u=("x", [0.0, 0.0, 9.0]), u_error=0.1).sel(x=[1, 5]), **options
    )
    assert result.u.min() == 0
    assert (result.u[:, 1] == 0).mean() > (rain.u[:, 1] == 0).mean()
    assert result.u[:, 1].mean() < 0.2 * rain.u[:, 1].mean()
    assert abs(result.u[:, 5].mean() - 9) < 0.3
    assert_allclose(result.u[:, [3, 7]], rain.u[:, [3, 7]], atol=1e-9)


def test_ranks_of_a_gaussian_ensemble_give_the_kalman_update():
    prior = ensemble(600, 0)
    result, plain = prior.da.enkf(OBS, transform={"u": "ranks"}), prior.da.enkf(OBS)
    assert_allclose(result.u.mean("member"), plain.u.mean("member"), atol=0.12)
    assert_allclose(result.u.std("member"), plain.u.std("member"), rtol=0.2)


def test_iterating_changes_nothing_on_a_linear_problem():
    prior, operator = ensemble(6, 0), lambda ds: 2 * ds.roll(x=1)
    once = prior.da.enkf(OBS, operator=operator, inflation=1.1, background_check=0.4)
    result = every_way(
        prior, OBS, operator=operator, iterations=3, inflation=1.1, background_check=0.4
    )
    assert 0 < once.obs_used < 3
    xr.testing.assert_allclose(result, once, atol=1e-7)


@pytest.mark.parametrize("lag", [0, 2])
def test_iterating_changes_nothing_with_a_linear_model(lag, tmp_path):
    obs = xr.concat([OBS.assign(u=OBS.u + i) for i in range(5)], "time").assign_coords(
        time=np.arange(1, 6)
    )
    model = xda.Model.from_function(lambda ds, dt: 0.9 * ds.roll(x=1) + ds.time, dt=0.5)
    first, options = ensemble(6, 0).assign_coords(time=0), {"model": model, "lag": lag}
    result, once = first.da.enks(obs, iterations=3, **options), first.da.enks(obs, **options)
    xr.testing.assert_allclose(result, once, atol=1e-7)
    options |= {"iterations": 2, "rotate": True, "noise": 0.1, "radius": 4, "seed": 0}
    for part in (slice(1), slice(1, 4), slice(4, 5)):
        run = first.da.enks(obs.isel(time=part), store=tmp_path / "run", **options)
    xr.testing.assert_equal(run.compute(), first.da.enks(obs, **options))


def test_iterations_solve_a_nonlinear_problem_with_members_in_parallel():
    prior, calls = ensemble(12, 0) / 3, []

    def forward(ds):
        calls.append((ds.sizes["member"], type(ds.u.data), threading.get_ident()))
        return np.exp(2 * ds)

    obs = OBS.assign(u=OBS.u * 4, u_error=0.1)
    with dask.config.set(scheduler="threads", num_workers=2):
        result = prior.chunk(x=4).da.enkf(obs, operator=forward, iterations=8).compute()
    assert {call[:2] for call in calls} == {(1, np.ndarray)}
    assert len(calls) == 12 * 8
    assert threading.get_ident() not in {call[2] for call in calls}
    misfits = [
        abs(forward(ds).u.mean("member") - obs.u).max()
        for ds in (result, prior.da.enkf(obs, operator=forward))
    ]
    assert misfits[0] < 0.25 * misfits[1]


def test_iterations_that_diverge_warn():
    obs = OBS.assign(u=OBS.u * 30, u_error=0.5)
    with pytest.warns(UserWarning, match="iterations diverged"):
        (ensemble(12, 0) / 10).da.enkf(
            obs, operator=lambda ds: np.exp(ds).clip(max=1e4), iterations=2
        )


def test_the_iterative_filter_beats_the_plain_one_on_lorenz63():
    model = xda.Lorenz63()
    truth, obs, first = twin(model, steps=25 * 150, every=25, error=2**0.5)
    options = {"model": model, "inflation": 1.02, "rotate": True, "seed": 0}
    plain, iterated = (rmse(first.da.enkf(obs, iterations=n, **options), truth, 20) for n in (1, 6))
    assert iterated < 0.8 * plain


def test_arrays_without_names_and_a_rotation_of_some_variables():
    prior, static = ensemble(4, 0), ensemble(9, 1)
    result = prior.u.rename(None).da.enkf(OBS, static=static.u.rename(None))
    assert_allclose(result, prior.da.enkf(OBS, static=static).u)
    with pytest.warns(UserWarning, match="no longer match"):
        two_variables()[0].da.enkf(OBS, variables=["u"], rotate=True)


def test_iterations_with_some_variables_kept_do_not_overshoot():
    prior = ensemble(6, 0).assign(rate=lambda ds: 2 * ds.u)
    result = prior.da.enkf(OBS, variables=["rate"], iterations=4)
    assert_allclose(result.rate, prior.da.enkf(OBS).rate, atol=1e-7)
    assert (result.u == prior.u).all()
    with pytest.raises(ValueError, match="cannot be combined with variables="):
        prior.da.enkf(OBS.assign_coords(time=0), model=same, variables=["rate"], iterations=4)


def test_a_variable_that_looks_like_a_constant_can_be_observed_and_named():
    prior = ensemble(4, 0).assign(lsm=lambda ds: 0 * ds.u + 1)
    obs = OBS.rename(u="lsm", u_error="lsm_error")
    assert prior.da.departures(obs).used.all()
    with pytest.warns(UserWarning, match="no spread"):
        assert prior.da.enkf(obs).obs_used == 3
    assert (prior.da.enkf(OBS, variables=["lsm"]).u == prior.u).all()
