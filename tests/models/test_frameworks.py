"""Models and operators of JAX and PyTorch. They share one file, since importing them is slow."""

import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from xda.filters.restart._weights import weights_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DIMS = ("member", "x")
VALUES = np.random.default_rng(0).normal(size=(5, 4)).astype("f4")
FIRST = xr.Dataset({"u": (DIMS, VALUES)}, {"x": np.arange(4.0), "time": 0.0})
OBS = xr.Dataset({"u": ("time", [0.5, 0.2]), "u_error": 1.0}, {"time": [1.0, 2.0], "x": 1.0})


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def halved(ds, dt=None):
    return ds / 2


def wrapped(function):
    return lambda ds, dt=None: ds.assign(u=(DIMS, function(ds.u.values)))


def assert_acts_as_halving(function):
    for first, options in [(FIRST, {}), (FIRST.chunk(), {"iterations": 2})]:
        got = first.da.enkf(OBS, model=function, operator=function, **options)
        assert isinstance(got.u.compute().data, np.ndarray)
        assert_allclose(
            got.u, FIRST.da.enkf(OBS, model=halved, operator=halved, **options).u, atol=1e-5
        )


def test_jax_results(jax):
    assert_acts_as_halving(wrapped(jax.jit(lambda u: u / 2)))


def test_tensors_that_require_a_gradient(torch):
    net = torch.nn.Linear(4, 4, bias=False)
    net.weight.data = torch.eye(4) / 2
    assert_acts_as_halving(wrapped(lambda u: net(torch.from_numpy(u))))


def test_a_model_may_use_autograd(torch):
    def slope(u):
        u = torch.tensor(u, requires_grad=True)
        return torch.autograd.grad((u**2).sum() / 4, u, create_graph=True)[0]

    assert_allclose(FIRST.da.forecast(wrapped(slope), 1, dt=1).u[-1], VALUES / 2)


def test_a_network_in_double_precision_still_runs(torch):
    weights = torch.eye(4, dtype=torch.float64) / 2
    with pytest.warns(xda.AssumptionWarning, match="called again with float64"):
        got = FIRST.da.forecast(wrapped(lambda u: torch.from_numpy(u) @ weights), 1, dt=1)
    assert_allclose(got.u[-1], VALUES / 2)


def test_an_ensemble_of_jax_arrays(jax):
    def model(ds, dt):
        assert isinstance(ds.u.data, jax.Array)
        assert jax.numpy.ones(1).dtype == ds.u.dtype == "float32"
        return ds / 2

    first = FIRST.copy(data={"u": jax.numpy.asarray(VALUES)})
    with warnings.catch_warnings(action="error"):
        got = first.da.enkf(OBS, model=model, radius=3)
    assert isinstance(got.u.data, jax.Array)
    assert not jax.config.jax_enable_x64
    expected = FIRST.da.enkf(OBS, model=halved, radius=3)
    assert_allclose(got.u, expected.u, atol=1e-6)
    assert_allclose(got.chi_squared[0], expected.chi_squared[0], rtol=1e-12)  # as in float64


def test_a_store_names_the_weight_that_changed(torch, tmp_path):
    net = torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.Tanh())
    options = {"model": wrapped(lambda u: net(torch.from_numpy(u))), "store": tmp_path / "run"}
    FIRST.da.enkf(OBS.head(time=1), **options)
    FIRST.da.enkf(OBS.head(time=1), **options)
    net[0].bias.data += 1e-3
    with pytest.warns(xda.AssumptionWarning, match=r"reads other values.*net.*bias"):
        FIRST.da.enkf(OBS, **options)


def assert_noticed(make):
    one, same, other = (weights_of(make(value), "model") for value in (1.0, 1.0, 2.0))
    assert one == same
    assert any(other.get(path, digest) != digest for path, digest in one.items())


def test_weights_of_jax_are_found(jax):
    def apply(tree, u):
        return tree["layers"][0][1] * u

    def tree(value):
        layer = (jax.random.key(0), jax.numpy.full(2, value, "bfloat16"))
        return {"layers": [layer]}

    assert_noticed(lambda v: wrapped(partial(jax.jit(apply), tree(v))))
    assert_noticed(lambda v: wrapped(jax.jit(jax.vmap(jax.tree_util.Partial(apply, tree(v))))))
    assert_noticed(lambda v: wrapped(jax.jit((lambda u: u + 1) if v == 1 else lambda u: u - 1)))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_weights_of_torch_are_found(torch):
    def net(value):
        layer = torch.nn.Linear(1, 1, bias=False)
        layer.weight.data.fill_(value)
        return layer

    assert_noticed(lambda v: wrapped(net(v).forward))
    assert_noticed(lambda v: wrapped(net(v).bfloat16()))
    assert_noticed(lambda v: wrapped(torch.jit.trace(net(v), torch.ones(1))))
