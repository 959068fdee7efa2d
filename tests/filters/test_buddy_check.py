"""The buddy check against leaving out each observation in turn, and ``oi`` at a list of sites."""

import numpy as np
import pytest
import xarray as xr
from textbook import gaspari_cohn

import xda

X = np.arange(100.0)
STATE = xr.Dataset({"t": ("x", np.zeros(X.size))}, {"x": X})
REASON = "failed the buddy check"


def gaussian(first, second, length):
    return np.exp(-((first[:, None] - second) ** 2) / (2 * length**2))


def spoilt(x, bad, seed=2):
    """Observations of a field with a deviation of 3 and a length of 8, some of them off by 3."""
    rng = np.random.default_rng(seed)
    waves = np.cos(x[:, None] * rng.normal(0, 1 / 8, 200) + rng.uniform(0, 2 * np.pi, 200))
    y = 0.3 * waves.sum(axis=1) + 0.3 * rng.standard_normal(x.size)
    y[bad] += 3
    return xr.Dataset({"t": ("obs", y), "t_error": 0.3}, {"x": ("obs", x)})


def by_hand(d, covariance, limit):
    kept = list(range(d.size))
    while True:
        sizes = []
        for i in kept:
            others = [j for j in kept if j != i]
            gain = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, i])
            variance = covariance[i, i] - gain @ covariance[others, i]
            sizes.append(abs(d[i] - gain @ d[others]) / np.sqrt(variance))
        if max(sizes) <= limit:
            return np.isin(range(d.size), kept)
        del kept[np.argmax(sizes)]


@pytest.mark.parametrize("radius", [None, 80])
def test_an_ensemble_rejects_what_the_textbook_does(radius):
    prior, obs = STATE.da.perturb(60, std=3, length_scale=8, seed=1), spoilt(X[::2], [5, 6, 30])
    covariance = np.cov(prior.t.transpose("x", ...).values[::2])
    if radius:
        covariance *= gaspari_cohn(abs(X[::2, None] - X[::2]), radius)
    used = by_hand(
        (obs.t - prior.t.mean("member").values[::2]).values, covariance + 0.09 * np.eye(50), 3
    )
    assert not used[30]
    assert prior.da.departures(obs, background_check=3).used[30]
    rows = prior.da.departures(obs, buddy_check=3, radius=radius)
    np.testing.assert_array_equal(rows.reason, np.where(used, "", REASON))
    expected = prior.da.enkf(obs.isel(obs=used), radius=radius)
    for ds in (prior, prior.chunk(x=50)):
        np.testing.assert_allclose(ds.da.enkf(obs, buddy_check=3, radius=radius).t, expected.t)


def test_oi_rejects_what_the_textbook_does():
    obs, options = spoilt(X[::2], [5, 6, 30]), {"std": 3, "length_scale": 8}
    used = by_hand(obs.t.values, 9 * gaussian(X[::2], X[::2], 8) + 0.09 * np.eye(50), 2.5)
    np.testing.assert_array_equal(STATE.da.departures(obs, buddy_check=2.5, **options).used, used)
    expected = STATE.da.oi(obs.isel(obs=used), **options)
    np.testing.assert_allclose(STATE.da.oi(obs, buddy_check=2.5, **options).t, expected.t)


def test_gross_errors_do_not_hide_in_the_estimates():
    bad = np.arange(3, 100, 9)
    obs = spoilt(X, bad).drop_vars("t_error")
    analysis = STATE.da.oi(obs, buddy_check=5)
    assert analysis.t_spread.estimated_obs_error == pytest.approx(0.3, rel=0.2)
    assert analysis.obs_rejected == bad.size
    np.testing.assert_array_equal(
        np.flatnonzero(~STATE.da.departures(obs, buddy_check=5).used), bad
    )


def test_errors_that_are_stated_too_small_do_not_reject_all():
    obs = spoilt(X, [40]).assign(t_error=0.03)
    rows = STATE.da.departures(obs, buddy_check=5, std=3, length_scale=8)
    assert np.flatnonzero(~rows.used).tolist() == [40]


def test_a_large_network_is_judged_in_groups(monkeypatch):
    sizes, inverse = [], np.linalg.inv
    monkeypatch.setattr(np.linalg, "inv", lambda a: sizes.append(len(a)) or inverse(a))
    x, bad = np.random.default_rng(0).permutation(1200) * 1.0, np.arange(0, 1200, 25)
    state = xr.Dataset({"t": ("x", np.zeros(1200))}, {"x": np.sort(x)})
    rows = state.da.departures(spoilt(x, bad), buddy_check=4.5, std=3, length_scale=8)
    np.testing.assert_array_equal(np.flatnonzero(~rows.used), bad)
    assert 200 < max(sizes) < 400


def test_each_time_has_its_own_buddies():
    prior = STATE.da.perturb(60, std=3, length_scale=8, seed=1).expand_dims(time=[0, 1])
    obs = xr.concat([spoilt(X[::2], [7]), spoilt(X[::2], [20], seed=1)], "time", data_vars="all")
    rows = prior.da.departures(obs.assign_coords(time=[0, 1]), buddy_check=5)
    assert np.flatnonzero(~rows.used).tolist() == [7, 70]


@pytest.mark.parametrize(
    "asked", [slice(None), slice(30, None), slice(30, 33), slice(39, None), slice(25, 35)]
)
@pytest.mark.parametrize("labelled", [False, True])
def test_oi_at_sites_is_kriging_whichever_others_are_asked_for(asked, labelled):
    rng = np.random.default_rng(0)
    (x, y), d = rng.uniform(0, 100, (2, 40)), rng.standard_normal(30)
    b = 4 * gaussian(x, x, 20) * gaussian(y, y, 20)
    gain = np.linalg.solve(b[:30, :30] + 0.25 * np.eye(30), b[:30]).T
    sites = xr.Dataset({"t": ("site", np.full(40, 7.0))}, {"x": ("site", x), "y": ("site", y)})
    if labelled:
        sites.coords["station"] = "site", [f"s{i}" for i in range(40)]
    obs = sites.head(site=30).assign(t=("site", 7 + d)).rename(site="obs")
    got = sites.isel(site=asked).da.oi(obs, std=2, length_scale=20, obs_error=0.5)
    np.testing.assert_allclose(got.t, (7 + gain @ d)[asked])
    np.testing.assert_allclose(got.t_spread**2, (4 - (gain * b[:, :30]).sum(axis=1))[asked])


def test_a_borrowed_background_is_loud_and_a_mesh_has_a_domain():
    at = {"x": ("site", [0.0, 10, 0]), "y": ("site", [0.0, 0, 10])}
    sites = xr.Dataset({"t": ("site", [1.0, 2, 3])}, at)
    obs = xr.Dataset({"t": ("obs", [5.0, 5])}, {"x": ("obs", [2.0, 40]), "y": ("obs", [2.0, 0])})
    options = {"std": 1, "length_scale": 30, "obs_error": 1}
    with pytest.warns(xda.AssumptionWarning, match="that of the nearest"):
        assert sites.da.oi(obs, **options).obs_used == 2
    assert sites.rename(site="node").da.oi(obs, **options).obs_used == 1
