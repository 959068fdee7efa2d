"""What a user's model and operator are given, may return, and are known by in a store."""

from dataclasses import dataclass
from functools import cached_property, partial
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from xda.filters.restart._weights import weights_of

SPREAD = np.array([-1.0, 0.0, 2.0])
FIRST = xr.Dataset({"a": ("member", SPREAD.astype("f4"))}, {"time": 0.0})
OBS = xr.Dataset({"a": ("time", [1.0, 0.0, 1.0]), "a_error": 1.0}, {"time": [1.0, 2.0, 3.0]})


@pytest.mark.parametrize("lazy", [False, True])
def test_single_precision_stays_single(lazy):
    seen = set()

    def step(ds, dt, rate):
        seen.add((ds.a * rate * dt + ds.wind).dtype.name)
        return ds

    def operator(ds):
        seen.add(ds.a.dtype.name)
        return ds

    wind = xr.Dataset({"wind": ("time", np.float32([0, 1]))}, {"time": [0.0, 5.0]})
    model = xda.Model.from_function(step, dt=1.0, parameters={"rate": 1.0})
    options = {"operator": operator, "inputs": wind, "estimate": {"rate": 0.1}, "inflation": 1.1}
    (FIRST.chunk() if lazy else FIRST).da.enkf(OBS.head(time=2), model=model, **options)
    assert seen == {"float32"}


def test_each_variable_has_its_own_precision():
    def step(ds, dt):
        return ds.assign(a=0 * ds.a + ds.a.dtype.itemsize, b=0 * ds.b + ds.b.dtype.itemsize)

    end = FIRST.assign(b=("member", SPREAD)).da.forecast(step, 1, dt=1).isel(time=-1, member=0)
    assert (end.a, end.b) == (4, 8)


@dataclass(slots=True)
class Slotted:
    weights: object

    def __call__(self, ds, dt):
        return ds


def closing_over(value):
    return lambda ds, dt: value


@pytest.mark.parametrize(
    "make",
    [
        lambda v: closing_over([{"w": [np.full(2, v * 1j)]}]),
        lambda v: closing_over(SimpleNamespace(rates=[0.5, v])),
        lambda v: closing_over(closing_over(xr.Dataset({"w": ("x", [0, v])}))),
        lambda v: partial(closing_over(0), table=Slotted(v)),
        lambda v: Slotted(np.full(2, v)).__call__,
        lambda v: type("Net", (), {"rate": v})(),
    ],
)
def test_weights_are_found_wherever_they_are(make):
    one, same, other = (weights_of(make(value), "model") for value in (1.0, 1.0, 2.0))
    assert one == same
    assert one.keys() == other.keys()
    assert one != other


@pytest.mark.filterwarnings("error")
def test_caches_logs_and_buffers_are_no_weights(tmp_path):
    class Ocean:
        def __init__(self):
            self.calls, self.log, self.buffer, self.drag = 0, [], np.zeros(3), np.full(3, 0.9)

        @cached_property
        def table(self):
            return np.ones(3)

        def step(self, ds, dt):
            self.calls += 1
            self.log.append(float(ds.time))
            self.buffer[:] = ds.a * self.table
            return ds * self.drag[0]

    ocean, store = Ocean(), tmp_path / "run"
    FIRST.da.enkf(OBS.head(time=1), model=ocean.step, store=store)
    FIRST.da.enkf(OBS.head(time=2), model=ocean.step, store=store)
    FIRST.da.enkf(OBS.head(time=2), model=(ocean := Ocean()).step, store=store)
    ocean.drag[0] = 0.8
    with pytest.warns(xda.AssumptionWarning, match=r"\(model.self.drag\)"):
        FIRST.da.enkf(OBS, model=ocean.step, store=store)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_simulation_that_stops_early_loses_those_times(lazy):
    rate, t = np.random.default_rng(0).normal(5, 1, 9), np.arange(1.0, 5)
    prior = xr.Dataset({"rate": ("member", rate)}, {"member": np.arange(9)})
    prior, obs = prior.chunk() if lazy else prior, xr.Dataset({"v": ("time", 7 * t)}, {"time": t})

    def simulate(ds, until):
        v = ds.rate * obs.time
        return v.where((v.member != 3) | (v.time <= until)).rename("v")

    with pytest.warns(xda.DataWarning, match="some members only"):
        got = prior.da.enks(obs, obs_error=1, operator=partial(simulate, until=2)).compute()
    gain = 1 / (1 + 1 / (rate.var(ddof=1) * (t[:2] ** 2).sum()))
    assert_allclose(got.rate.mean(), rate.mean() + gain * (7 - rate.mean()))
    with pytest.warns(xda.DataWarning), pytest.raises(ValueError, match="'3' of 'v' has failed"):
        prior.da.enks(obs, obs_error=1, operator=partial(simulate, until=0)).compute()


def test_a_field_without_levels_is_observed_once_at_each_place():
    hpa, ps = {"units": "hPa"}, (("lat", "lon"), [[1.0, 1.0], [3.0, 3.0]])
    grid = {"pressure": ("pressure", [1000.0, 100.0], hpa), "lat": [0.0, 4.0], "lon": [0.0, 4.0]}
    truth = xr.Dataset({"t": (("pressure", "lat", "lon"), np.ones((2, 2, 2))), "ps": ps}, grid)
    stations = {"lat": ("station", [0.0, 2.0]), "lon": ("station", [1.0, 1.0])}
    for levels in [("pressure", [850.0, 500]), (("station", "level"), [[850.0, 500], [700, 200]])]:
        at = xr.Dataset(coords=stations | {"pressure": (*levels, hpa)})
        obs = truth.da.observe(at, error=1e-9, seed=0)
        assert (obs.ps.dims, obs.t.ndim) == (("station",), 2)
        assert_allclose(obs.ps, [1, 2], atol=1e-6)
    at = {"lat": [0, 0, 2, 2], "lon": [1] * 4, "pressure": ("obs", [850.0, 500, 850, 850], hpa)}
    obs = truth.da.observe(at, error=1e-9, seed=0)
    assert_allclose(obs.ps, [1, np.nan, 2, 2], atol=1e-6)
    assert obs.t.notnull().all()
    assert truth.da.departures(obs).used.sum() == 7
