"""radius="auto" for values without places, against exact answers and the textbook."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from cupy_stand_in import installed
from numpy.testing import assert_allclose
from textbook import kalman, letkf, letkf_weights, twin

import xda
from xda.filters.update import _correlation
from xda.filters.update._correlation import correlation_taper

pytestmark = pytest.mark.filterwarnings("error::xda.XdaWarning")
AUTO = {"radius": "auto", "obs_error": 0.3, "seed": 0}


def named(size=120, observed=60, members=40, seed=0):
    """Independent parameters, of which the first are observed."""
    rng, names = np.random.default_rng(seed), [f"p{i}" for i in range(size)]
    x, y = rng.normal(size=(members, size)), rng.normal(0, np.hypot(1, 0.3), observed)
    prior = xr.Dataset({"p": (("member", "name"), x)}, {"name": names})
    return prior, xr.Dataset({"p": ("name", y)}, {"name": names[:observed]})


def through(matrix, prior, values, **options):
    """The analysis of `prior` for `values` of `matrix` times its first parameters."""
    labels = {"row": np.arange(len(matrix))}

    def operator(ds):
        rows = ds.p.values[:, : matrix.shape[1]] @ matrix.T
        return xr.Dataset({"y": (("member", "row"), rows)}, labels)

    obs = xr.Dataset({"y": ("row", values)}, labels)
    return prior.da.enkf(obs, operator=operator, **AUTO | options)


def kept(analysis, prior, start):
    return float((analysis.p.std("member") / prior.p.std("member"))[start:].mean())


@pytest.mark.parametrize("iterations", [1, 3])
@pytest.mark.parametrize("method", ["etkf", "denkf", "stochastic"])
def test_unrelated_parameters_keep_their_spread_and_observed_ones_learn(method, iterations):
    prior, obs = named()
    analysis = prior.da.enks(obs, method=method, iterations=iterations, **AUTO)
    assert kept(analysis, prior, 60) > 0.95
    exact = obs.p.values / (1 + 0.3**2)
    assert np.std(analysis.p.mean("member")[:60] - exact) < 0.1


def test_so_they_do_under_many_more_observations_than_members():
    prior, obs = named(size=1100, observed=1000, members=30)
    assert kept(prior.da.enkf(obs, **AUTO), prior, 1000) > 0.93


def test_the_update_is_the_textbook_one_with_the_taper(monkeypatch):
    monkeypatch.setattr(_correlation, "_PAIRS", 1000)  # several tiles
    prior, obs = named()
    x = prior.p.values
    s = (x[:, :60] - x[:, :60].mean(0)).T / 0.3 / np.sqrt(39)
    tapers = correlation_taper(s, 120, 40).of(x)
    assert (np.diag(tapers) == 1).all()
    assert 0 < (tapers[60:] > 0).mean() < 0.05
    right = letkf(x, x[:, :60], obs.p.values, 0.3, tapers)
    for method in ("etkf", letkf_weights):
        assert_allclose(prior.da.enkf(obs, method=method, **AUTO).p, right, atol=1e-7)


def test_an_observation_that_matters_only_beside_another_is_used():
    prior, _ = named(members=60)
    matrix, values = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([3.0, 2.0])
    mean = prior.p.values[:, :2].mean(0)
    right = kalman(mean, np.cov(prior.p.values[:, :2].T), matrix, values, 0.3)[0]
    assert_allclose(through(matrix, prior, values).p.mean("member")[:2], right, atol=1e-6)


def test_a_small_problem_with_enough_members_is_the_global_one():
    prior, _ = named(size=5, observed=0, members=100)
    matrix = np.random.default_rng(1).normal(size=(8, 5))
    both = (through(matrix, prior, matrix[:, 0], radius=radius).p for radius in ("auto", None))
    assert_allclose(*both)
    _, obs, first = twin(model := xda.Lorenz63(), steps=50, members=20, every=10)
    runs = (first.da.enkf(obs, model=model, radius=radius).x for radius in ("auto", None))
    assert_allclose(*runs)


def test_a_lone_parameter_learns_from_weak_correlations_and_does_not_collapse():
    rng = np.random.default_rng(0)
    shifts, spreads = [], []
    for _ in range(10):
        q, noise = rng.normal(size=(30, 1)), rng.normal(size=(30, 400))
        prior = xr.Dataset({"q": ("member", q[:, 0]), "y": (("member", "i"), 0.15 * q + noise)})
        obs = xr.Dataset({"y": ("i", 0.15 * 2 + rng.normal(size=400))}, {"i": np.arange(400)})
        after = prior.assign_coords(i=obs.i).da.enkf(obs, variables=["q"], **AUTO).q
        shifts.append(after.mean() - q.mean())
        spreads.append(after.std() / q.std())
    assert np.mean(shifts) > 0.1  # towards 2; a threshold alone would leave it where it is
    assert 0.8 < np.mean(spreads) < 0.95


def test_a_run_keeps_the_spread_of_what_is_unrelated():
    prior, obs = named()
    obs = xr.concat([obs + shift for shift in (0.1, -0.1, 0.0)], "time")
    still = xda.Model.from_function(lambda ds, dt: ds, dt=1.0)
    start = prior.assign_coords(time=0.0)
    run = start.da.enks(obs.assign_coords(time=[1.0, 2, 3]), model=still, lag=1, **AUTO)
    assert kept(run.isel(time=-1), prior, 60) > 0.9 > 0.3 > run.p[-1, :, :60].std("member").mean()


@pytest.mark.parametrize("options", [{}, {"method": "stochastic", "iterations": 2}])
def test_chunks_and_devices_change_nothing(options):
    prior, obs = named()
    prior["p"][:, -1], prior["p"][:, -2] = np.nan, 1.0
    right = prior.da.enkf(obs, **AUTO, **options)
    assert right.p[:, -1].isnull().all()
    assert (right.p[:, -2] == 1).all()
    xr.testing.assert_allclose(prior.chunk(name=50).da.enkf(obs, **AUTO, **options), right)
    with installed():
        there = prior.da.to_device("gpu").da.enkf(obs, **AUTO, **options)
        xr.testing.assert_allclose(there.da.to_device("cpu"), right, atol=1e-7)


def test_units_and_the_order_of_members_change_nothing():
    prior, obs = named()
    scale = xr.DataArray(np.r_[np.ones(60), np.logspace(-15, 15, 60)], dims="name")
    turned = (prior * scale).isel(member=slice(None, None, -1)).da.enkf(obs, **AUTO)
    assert_allclose((turned.p / scale)[::-1], prior.da.enkf(obs, **AUTO).p, atol=1e-7)


def test_times_and_static_members_are_tapered_too():
    prior, obs = named()
    timed = prior.da.enkf(obs.expand_dims(time=[1.0]), times=[1.0], **AUTO)
    assert_allclose(timed.p[0], prior.da.enkf(obs, **AUTO).p, atol=1e-7)
    assert kept(prior.da.enkf(obs, static=named(members=300, seed=1)[0], **AUTO), prior, 60) > 0.95
    with pytest.raises(ValueError, match="Leave radius out"):
        prior.da.impact(obs, obs_error=0.3, radius="auto")


def test_no_array_is_as_large_as_state_by_observations():
    prior, obs = named(size=8000, observed=1000, members=10)
    named()[0].da.enkf(named()[1], **AUTO)  # loads the kernels
    tracemalloc.start()
    prior.da.enkf(obs, **AUTO)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000 * 1000


def test_parameters_beside_a_field_are_tapered_and_the_field_is_not_changed():
    prior, obs = named()
    field = prior.p[:, :60].rename(name="x").assign_coords(x=np.arange(60.0))
    obs = obs.rename(name="x", p="u").assign_coords(x=field.x)
    both = xr.Dataset({"u": field, "p": prior.p[:, 59:]})  # the first parameter is the last cell
    analysis = both.da.enkf(obs, **AUTO)
    assert kept(analysis, both, 1) > 0.95 > 0.4 > analysis.p[:, 0].std()
    assert_allclose(analysis.u, both[["u"]].da.enkf(obs, **AUTO).u)
    xr.testing.assert_allclose(both.chunk(x=30, name=30).da.enkf(obs, **AUTO), analysis)


def test_an_estimated_parameter_does_not_collapse():
    _, obs, first = twin(xda.Lorenz96(), steps=25)
    options = {"model": xda.Lorenz96(forcing=7.0), "estimate": {"forcing": 1.5}, "seed": 0}
    full, auto = (first.da.enkf(obs, radius=r, inflation=1.04, **options) for r in (12, "auto"))
    assert auto.forcing[-1].std() > 3 * full.forcing[-1].std()
    assert abs(auto.forcing[-1].mean() - 8) < 0.5


def test_advice_knows_when_the_members_are_too_few():
    prior, obs = named(size=400)
    analysis = prior.da.enks(obs, obs_error=0.3)
    lost = 1 - (analysis.p.var("member") / prior.p.var("member"))[60:].mean()
    assert analysis.spurious_loss.item() == pytest.approx(lost.item(), abs=0.01)
    advice = analysis.da.advice()
    assert advice.verdict == "too few members"
    assert "radius='auto'" in str(advice)
    for other in (
        prior.chunk(name=200).da.enks(obs, obs_error=0.3),
        prior.da.enks(obs, obs_error=0.3, iterations=2),
    ):
        assert_allclose(other.spurious_loss, analysis.spurious_loss)
    tapered = prior.da.enks(obs, **AUTO)
    assert tapered.da.advice().verdict == "healthy"
    both = xr.concat([analysis, tapered], "run", coords="different", compat="equals")
    assert both.spurious_loss.isnull().values.tolist() == [False, True]
    assert named(members=300)[0].da.enks(obs, obs_error=0.3).da.advice().verdict == "healthy"
