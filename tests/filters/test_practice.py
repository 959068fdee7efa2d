"""Additive noise, the incremental update, failed members, and going on after a failure."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda

X = {"x": [0, 1, 2]}
RNG = np.random.default_rng(0)
FIRST = xr.Dataset(
    {
        "a": (("member", "x"), RNG.normal(size=(6, 3)), {"units": "m"}),
        "b": ("member", RNG.random(6)),
    },
    X | {"member": np.arange(6), "time": 0.0},
)
OBS = xr.Dataset(
    {"a": (("time", "x"), RNG.normal(size=(4, 3))), "a_error": 1.0}, X | {"time": [0.0, 4, 8, 12]}
)
IDLE = OBS.assign(a_error=1e9)  # which changes nothing, so that the noise shows
SAMPLES = xr.Dataset(
    {"a": (("sample", "x"), RNG.normal(5, 1, (6, 3))), "b": ("sample", RNG.normal(size=6))}, X
)
pytestmark = pytest.mark.filterwarnings("ignore:The prior has no spread")


def still(ds, dt):
    return ds


def decay(ds, dt):
    return ds.assign(a=0.9**dt * ds.a)


def stepping(function, **options):
    return xda.Model.from_function(function, dt=1.0, **options)


def failing(how, members=(2,), time=5):
    def model(ds, dt):
        bad = ds.member.isin(members) & (ds.time == time)
        if how == "raises" and bad.any():
            raise RuntimeError("no convergence")
        return ds.assign(a=(0.9 * ds.a).where(~bad, np.nan if how == "nan" else 1e200))

    return model


def table(ds):
    return np.column_stack([ds.a.values, ds.b.values])


@pytest.mark.parametrize("model", [None, still])
def test_each_member_gets_one_whole_sample_and_the_mean_stays(model):
    def call(ds, noise):
        return ds.da.enkf(IDLE.head(time=1), model=model, noise=noise, seed=0).squeeze()

    in_cm = SAMPLES.assign(a=(100 * SAMPLES.a).assign_attrs(units="cm")).isel(x=[2, 0, 1])
    result = call(FIRST, in_cm)
    added, anomalies = table(result) - table(FIRST), table(SAMPLES) - table(SAMPLES).mean(0)
    assert_allclose(added[added[:, 0].argsort()], anomalies[anomalies[:, 0].argsort()], atol=1e-7)
    assert_allclose(table(call(FIRST.chunk(x=2), SAMPLES.chunk(sample=2))), table(result))


def test_draws_have_the_covariance_of_the_samples_at_each_time():
    times = np.arange(150.0)
    prior = (0 * FIRST[["a"]].head(member=3)).drop_vars("time").expand_dims(time=times)
    obs = IDLE.head(time=1)
    added = (
        prior.da.enks(obs, noise=SAMPLES[["a"]], seed=0).a.transpose("time", "member", "x").values
    )
    assert_allclose(added.mean(1), 0, atol=1e-7)
    assert_allclose(np.mean([np.cov(a.T) for a in added], 0), np.cov(SAMPLES.a.T), atol=0.2)


@pytest.mark.parametrize("model", [None, still])
def test_a_field_scales_white_noise_by_place(model):
    field = xr.DataArray([3.0, 0.0, 0.5], {"x": [2, 1, 0]})
    unit, scaled = (
        table(FIRST.da.enkf(IDLE.head(time=1), model=model, noise=noise, seed=0).squeeze())
        - table(FIRST)
        for noise in ({"a": 1.0}, field)
    )
    assert_allclose(scaled, unit * [0.5, 0, 3, 0], atol=1e-7)


def test_samples_build_up_with_noise_per():
    model, noise = stepping(still), SAMPLES.head(sample=2)
    first = FIRST.head(member=2)
    run = first.da.enkf(
        IDLE.head(time=1).assign_coords(time=[1.0]), model=model, noise=noise, noise_per=4
    )
    assert_allclose(abs(run.b[0] - first.b), abs(noise.b - noise.b.mean()) / 2, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": -(FIRST.a[0] ** 2)}, "must be positive"),
        ({"noise": SAMPLES.head(sample=1)}, "two or more samples"),
        ({"noise": SAMPLES.rename(a="A", b="B")}, "two or more samples of some of 'a', 'b'"),
        ({"noise": SAMPLES.head(x=2)}, "noise"),
        ({"noise": SAMPLES.a}, "Samples to draw from are a Dataset"),
        ({"iau": 2, "model": None}, "iau= is for a cycling run"),
        ({"iau": 2, "model": still}, "has no step"),
        ({"iau": 1.5}, "whole number of model steps"),
        ({"iau": "3h"}, "does not fit"),
        ({"iau": 2, "rotate": True}, "cannot be combined"),
        ({"failed": "replace", "model": None}, "failed= is for a cycling run"),
        ({"failed": "skip"}, "failed must be one of"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        FIRST.da.enkf(OBS, **{"model": stepping(still)} | options)


def test_the_model_gets_the_increment_in_equal_shares():
    seen = []
    model = stepping(lambda ds, dt: (seen.append(ds.a.values.copy()), decay(ds, dt))[1])
    run = FIRST.da.enkf(OBS.head(time=2), model=model, iau=3, inflation=1.2, keep="prior")
    share, x = (run.a[0] - FIRST.a).values / 3, FIRST.a.values
    for step in range(4):
        x = x + share * (step < 3)
        assert_allclose(seen[step], x)
        x = 0.9 * x
    assert_allclose(run.a_prior[1], x)


@pytest.mark.parametrize(
    "options", [{"iau": 6}, {"iau": 4, "window": 4, "obs_time": "exact", "lag": 1}]
)
def test_no_part_of_an_increment_is_lost_or_counted_twice(options):
    """If the model stands still it cannot matter when it gets the increment."""
    obs = OBS.assign_coords(time=[1.0, 3, 9, 11]) if "window" in options else OBS
    options = {"model": stepping(still), "lag": 0} | options
    plain = FIRST.da.enks(obs, **options | {"iau": None})
    xr.testing.assert_allclose(FIRST.da.enks(obs, **options), plain)


def test_oi_takes_iau_and_the_model_stays_within_bounds():
    seen, state = [], xr.Dataset({"a": ("x", [1.0] * 3)}, X | {"time": 0.0})
    model = stepping(lambda ds, dt: (seen.append(ds.a.values.min()), 0.1 * ds)[1])
    obs = OBS.head(time=2).assign(a=0 * OBS.a, a_error=0.01)
    state.da.oi(obs, model=model, std=1.0, length_scale=1.0, iau=2, bounds={"a": (0, None)})
    assert_allclose(seen[:2], [0.5, 0], atol=1e-3)


@pytest.mark.parametrize(("how", "lazy"), [("nan", 0), ("huge", 0), ("raises", 0), ("raises", 1)])
def test_a_failed_member_becomes_a_blend_with_its_donor_s_memory(how, lazy):
    tags = {}

    def model(ds, dt):
        tags.update(
            {(float(ds.time), int(m)): t for m, t in zip(ds.member, ds.tag.values, strict=True)}
        )
        return failing(how, time=1)(ds, dt).assign(tag=ds.tag + (ds.time == 0) * (ds.member + 0.0))

    first, obs = (
        FIRST.chunk(x=2) if lazy else FIRST,
        IDLE.head(time=3).assign_coords(time=[1.0, 2, 3]),
    )
    said = "raised 'RuntimeError: no convergence'" if how == "raises" else "NaN or overflowed"
    with pytest.warns(xda.FilterWarning, match=f"{said} for member '2' on its way to time 2"):
        run = first.da.enkf(
            obs, model=stepping(model, memory={"tag": 0.0}), failed="replace", seed=0
        )
    assert_array_equal(run.members_replaced, [0, 1, 0])
    x, donor = table(run.isel(time=1)), int(tags[2.0, 2])
    sound = [0, 1, 3, 4, 5]
    assert_allclose(x[sound, :3], 0.81 * FIRST.a[sound], atol=1e-7)
    blends = [0.75 * x[donor] + 0.25 * x[other] for other in sound if other != donor]
    assert donor != 2
    assert any(np.allclose(x[2], blend) for blend in blends)


@pytest.mark.parametrize("time", [2, 3])  # before the analysis, and in the look ahead
def test_a_replacement_reaches_the_past_and_the_observations_on_the_way(time):
    """With a linear model, the smoothed states then still lie on one trajectory."""
    obs = OBS.head(time=3).assign_coords(time=[0.0, 2, 4])
    options = {"window": 3, "obs_time": "exact", "lag": 2, "failed": "replace", "seed": 0}
    with pytest.warns(xda.FilterWarning, match="member '2'"):
        run = FIRST.da.enks(obs, model=stepping(failing("nan", time=time)), **options)
    assert run.members_replaced[1] == 1
    assert_allclose(run.a[1], 0.9**3 * run.a[0])
    # The Kalman filter on the members that the smoother has at the start, before this analysis.
    start = FIRST.da.enkf(obs.head(time=1)).a.values
    blends = [0.75 * start[i] + 0.25 * start[j] for i in range(6) for j in range(6) if i != j]
    means = []
    for blend in blends:
        x = np.vstack([start[:2], blend, start[3:]])
        h, y = np.vstack([0.9**2 * np.eye(3), 0.9**4 * np.eye(3)]), obs.a.values[1:].ravel()
        gain = np.cov(x.T) @ h.T @ np.linalg.inv(h @ np.cov(x.T) @ h.T + np.eye(6))
        means.append(x.mean(0) + gain @ (y - h @ x.mean(0)))
    assert any(np.allclose(run.a[0].mean("member"), mean) for mean in means)


def test_a_run_stops_by_default_and_if_most_members_fail():
    with pytest.raises(ValueError, match=r"for member '2' .* failed='replace'"):
        FIRST.da.enkf(OBS, model=stepping(failing("nan")))
    with pytest.raises(ValueError, match=r"no convergence.* Too few sound members") as caught:
        FIRST.da.enkf(OBS, model=stepping(failing("raises", (0, 1, 2, 3))), failed="replace")
    assert_array_equal(caught.value.run.time, [0, 4])


@pytest.mark.filterwarnings("ignore:The model returned NaN")
def test_an_interrupted_run_with_all_of_these_resumes_exactly(tmp_path):
    stops = [9]

    def model(ds, dt):
        if ds.time in stops:
            stops.clear()
            raise KeyboardInterrupt
        return failing("nan", time=10)(ds, dt)

    options = {"model": stepping(model), "iau": 6, "noise": SAMPLES, "failed": "replace", "seed": 1}
    options |= {"keep": ["prior", "departures"], "lag": 1}
    with pytest.raises(KeyboardInterrupt, match="The same call goes on from there"):
        FIRST.da.enks(OBS, store=tmp_path / "run", **options)
    assert xr.open_zarr(tmp_path / "run").da.departures().sizes["obs"] == 9
    with pytest.raises(ValueError, match="another noise field"):
        FIRST.da.enks(OBS, store=tmp_path / "run", **options | {"noise": 2 * SAMPLES})
    run = FIRST.da.enks(OBS, store=tmp_path / "run", **options).compute()
    xr.testing.assert_identical(run, FIRST.da.enks(OBS, **options))
    assert_array_equal(run.members_replaced, [0, 0, 0, 1])


def fragile(ds, dt):
    return decay(ds, dt).where((ds.time < 4) | (ds.b < 0.8))


@pytest.mark.parametrize(
    "cure",
    [
        {"bounds": {"b": (0, 0.7)}},
        {"model": xda.Model.from_function(decay, dt=0.5)},
        {"failed": "replace"},
    ],
)
@pytest.mark.filterwarnings("ignore:The model returned NaN", "ignore:The run in .* failed after 2")
def test_a_failed_store_goes_on_with_other_settings(tmp_path, cure):
    first = FIRST.assign(b=("member", [0.1, 0.2, 0.9, 0.3, 0.4, 0.5]))
    obs, options = OBS.head(time=3).assign(a_error=30.0), {"model": stepping(fragile), "seed": 0}
    store = tmp_path / "run"
    with pytest.raises(ValueError, match="even with other settings"):
        first.da.enkf(obs, store=store, **options)
    with pytest.raises(ValueError, match="keep='members', not 'summary'"):
        first.da.enkf(obs, store=store, keep="summary", **options)
    done = xr.open_zarr(store).compute()
    expected = done.da.enkf(obs, **options | cure)
    run = first.da.enkf(obs, store=store, **options | cure).compute()
    assert_array_equal(run.a[:2], done.a[:2])
    assert_allclose(run.a[2:], expected.a)
    if "failed" in cure:
        assert_array_equal(run.members_replaced, [0, 0, 1])
    else:
        with pytest.raises(ValueError, match="was made with"):  # it has not failed since
            first.da.enkf(obs, store=store, **options)
