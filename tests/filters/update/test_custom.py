"""A user's own update as `method=`."""

import array_api_strict as strict
import dask
import numpy as np
import pytest
import xarray as xr
from textbook import gaspari_cohn, globe, letkf_weights, scattered, twin

import xda


def resample(predicted, observed, error, taper, rng):
    weights = np.exp(-(taper * ((predicted - observed) / error) ** 2).sum(1) / 50)
    return np.eye(len(weights))[rng.choice(len(weights), len(weights), p=weights / weights.sum())]


def assert_same(result, expected):
    xr.testing.assert_allclose(result.compute(), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("radius", [None, 3000])
@pytest.mark.parametrize(
    "options",
    [
        {"inflation": 1.1, "background_check": 1, "bounds": {"t": (279, 281)}},
        {"inflation": "adaptive", "relaxation": 0.4},
        {"inflation": 1.1, "operator": lambda ds: ds + (ds - 280) ** 2 / 9},
    ],
)
def test_a_textbook_letkf_equals_the_etkf(radius, options):
    prior, obs, _ = globe(land=True)
    prior, obs = prior.assign(q=(prior.t - 280) ** 2), scattered(obs)
    expected = prior.da.enkf(obs, radius=radius, **options)
    for ds in (prior, prior.chunk(lat=4, member=5)):
        assert_same(ds.da.enkf(obs, method=letkf_weights, radius=radius, **options), expected)


@pytest.mark.parametrize("radius", [None, 4])
def test_it_cycles_smooths_and_estimates(radius):
    model = xda.Lorenz96(size=12)
    _, obs, first = twin(model, steps=4)
    options = {"model": model, "radius": radius, "lag": 2, "estimate": {"forcing": 1}, "seed": 0}
    expected = first.da.enks(obs, **options)
    assert_same(first.da.enks(obs, method=letkf_weights, **options), expected)
    moved = first.copy(data={"u": strict.asarray(first.u.values, device=strict.Device("device1"))})
    assert_same(moved.da.enks(obs, method=letkf_weights, **options).da.to_device("cpu"), expected)


def test_a_random_update_is_the_same_on_workers_and_after_a_restart(cluster, tmp_path):
    model = xda.Lorenz96(size=12)
    _, obs, first = twin(model, steps=3, members=6)
    # Workers cannot import this file, and get a nested function by value.
    method = type(resample)(resample.__code__, {"np": np, "__name__": "__main__"})
    options = {"model": model, "radius": 4, "method": method, "noise": 0.1, "seed": 0}
    expected = first.da.enkf(obs, **options)
    with dask.config.set(scheduler=cluster):
        assert_same(first.chunk(site=5).da.enkf(obs, **options), expected)
    for count in (2, 3):
        run = first.da.enkf(obs.head(time=count), store=tmp_path / "run", **options)
    assert_same(run, expected)
    with pytest.raises(ValueError, match="made with method="):
        first.da.enkf(obs, store=tmp_path / "run", **options | {"method": letkf_weights})


def test_each_place_is_called_once_with_its_observations_and_the_same_generator():
    x = {"x": np.arange(8.0)}
    a = xr.DataArray(np.random.default_rng(0).normal(size=(3, 8)), x, ("member", "x"))
    obs = xr.Dataset({"a": ("x", [1.0, np.nan, 2.0])}, {"x": [0.0, 1.0, 2.0]})
    calls = []

    def spy(predicted, observed, error, taper, rng):
        calls.append((predicted, observed, error, taper, rng.random()))
        return np.eye(3)[::-1]

    prior = xr.Dataset({"a": a, "b": a.expand_dims(layer=2)})
    result = prior.da.enkf(obs, method=spy, radius=2.5, obs_error=0.5)
    assert len(calls) == 5
    assert len({call[-1] for call in calls}) == 1
    for got, right in zip(
        calls[0],
        [a[:, [0, 2]], [1, 2], [0.5, 0.5], gaspari_cohn(np.array([0, 2]), 2.5)],
        strict=False,
    ):
        np.testing.assert_allclose(got, right)
    np.testing.assert_array_equal(result.b[1], np.hstack([a[::-1, :5], a[:, 5:]]))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda p, o, e, t: np.eye(3), r"shape \(3, 3\) for lat=-80, lon=0\..*\(12, 12\)"),
        (lambda p, o, e, t: None, r"object values of shape \(\) for lat=-80"),
        (
            lambda p, o, e, t: np.full((12, 12), np.nan),
            "NaN or infinite weights for lat=-80, lon=0",
        ),
        (lambda p, o, e, t: int("x"), "was updating lat=-80, lon=0"),
    ],
)
def test_bad_weights_name_the_place(method, message):
    prior, obs, _ = globe()
    with pytest.raises(ValueError, match=message):
        prior.da.enkf(obs, method=method, radius=4000)


def test_other_mistakes():
    prior, obs, _ = globe()
    with pytest.raises(ValueError, match="NaN or infinite weights for the whole state"):
        prior.da.enkf(obs, method=lambda p, o, e, t: np.full((12, 12), np.inf))
    with pytest.raises(TypeError, match=r"f\(predicted, observed, error, taper\)"):
        prior.da.enkf(obs, method=lambda predicted: 0)
    with pytest.warns(UserWarning, match="is W transposed"):
        prior.da.enkf(obs, method=lambda *given: letkf_weights(*given).T)
