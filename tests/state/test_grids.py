"""Every argument that takes a field accepts and refuses the same ones."""

import numpy as np
import pytest
import xarray as xr

import xda
from xda.state._grids import label_positions, onto_grid
from xda.state._layout import Layout

RNG = np.random.default_rng(0)
COORDS = {"lat": np.linspace(-50.1, 50.1, 4), "lon": 0.1 + 60.0 * np.arange(6)}
PRIOR = xr.Dataset({"t": (("member", "lat", "lon"), RNG.normal(size=(5, 4, 6)))}, COORDS)
STATE = PRIOR.mean("member")
SAMPLES = PRIOR.t.copy(data=RNG.uniform(1, 2, (5, 4, 6)))
OBS = (STATE + 1).assign(t_error=0.5)


def one(samples):
    return samples.isel(member=0, drop=True)


USES = {
    "climatology": lambda f: PRIOR.da.verify(STATE**2, climatology=one(f).to_dataset()),
    "inflation": lambda f: PRIOR.da.enkf(OBS, inflation=one(f)),
    "static": lambda f: PRIOR.da.enkf(OBS, static=f.to_dataset()),
    "obs_error": lambda f: PRIOR.da.enkf(OBS, obs_error=one(f)),
    "oi(static)": lambda f: STATE.da.oi(OBS, static=f.to_dataset()),
    "oi(std)": lambda f: STATE.da.oi(OBS, std=one(f), length_scale=3000),
    "perturb": lambda f: STATE.da.perturb(3, one(f), seed=0),
}


def from_180(f):
    return f.assign_coords(lon=(f.lon + 180) % 360 - 180).sortby("lon")


def single(f):
    return f.assign_coords(lat=f.lat.astype("f4"), lon=f.lon.astype("f4"))


SAME = [
    lambda f: f.transpose("lon", "member", "lat").isel(lat=[2, 0, 3, 1]),
    lambda f: single(from_180(f)),
    lambda f: f.rename(lat="latitude", lon="longitude"),
    lambda f: f.reindex(lat=[-80.0, *f.lat.values], fill_value=9.0),
]
OTHER = [
    (lambda f: f.assign_coords(lon=f.lon + 30), "its 'lon' lacks 6 of the 6 labels, such as 0.1"),
    (lambda f: f.expand_dims(depth=[1.0, 2.0]), "it has the dimension 'depth'"),
    (lambda f: f.drop_vars("lat").head(lat=3), "'lat' must have 4 points, not 3"),
]


@pytest.mark.parametrize("use", USES)
def test_the_same_grid_written_otherwise(use):
    expected = USES[use](SAMPLES)
    for rewrite in SAME:
        xr.testing.assert_allclose(USES[use](rewrite(SAMPLES)), expected)


@pytest.mark.parametrize("use", USES)
def test_another_grid_is_refused_with_the_reason(use):
    for rewrite, reason in OTHER:
        with pytest.raises(ValueError, match=f"another grid.*{reason}"):
            USES[use](rewrite(SAMPLES))


def test_a_truth_and_a_model_take_the_same_fields():
    truth, layout = one(SAMPLES), Layout.of(STATE, [])
    for rewrite in SAME:
        scores = PRIOR.da.verify(one(rewrite(SAMPLES)).to_dataset())
        xr.testing.assert_allclose(scores, PRIOR.da.verify(truth.to_dataset()))
    for rewrite in SAME[:2]:
        ds = one(rewrite(SAMPLES)).to_dataset()
        np.testing.assert_array_equal(layout.onto(ds).pack(ds, []), truth.values.ravel())


def test_labels_may_be_lacking_on_land_alone():
    prior, field = PRIOR.where(PRIOR.lat < 50), one(SAMPLES)
    expected = prior.da.enkf(OBS.head(lat=3), inflation=field)
    np.testing.assert_allclose(prior.da.enkf(OBS.head(lat=3), inflation=field[:3]).t, expected.t)
    with pytest.raises(ValueError, match="lacks 1 of the 4 labels, such as 50"):
        PRIOR.da.enkf(OBS, inflation=field[:3])


def test_positions_of_a_curvilinear_grid_are_checked_after_reordering():
    lat, lon = np.meshgrid([10.0, 11.0, 12.0], [350.0, 351.0], indexing="ij")
    coords = {"y": [0, 1, 2], "lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    grid = xr.DataArray(lat + lon, coords, ("y", "x"), "t")
    turned = grid.assign_coords(lon=grid.lon - 360)[::-1].T
    assert onto_grid(turned, grid, "std").transpose("y", "x").equals(grid.variable)
    moved = grid.assign_coords(lat=grid.lat + 0.5)
    with pytest.warns(xda.DataWarning, match="other values of 'lat'"):  # which has always run
        assert onto_grid(moved, grid, "std").equals(grid.variable)
    with pytest.raises(ValueError, match="other values of 'lat'"):
        onto_grid(moved.expand_dims(member=2), grid, "static", samples="member")


@pytest.mark.parametrize(
    ("name", "have", "wanted", "expected"),
    [
        ("lon", [360.0, 180.0, 0.0], [0.0, 180.0, 360.0], [2, 1, 0]),
        ("lon", [-1e-9, -90.0], [0.0, 90.0, 270.0], [0, -1, 1]),
        ("lon", np.float32([350.0001, 350.0003]), [350.0001, 350.0003, 350.0005], [0, 1, -1]),
        ("x", [2.0, 1.0, 1.0], [1.0, 1.0, 2.0], [1, 2, 0]),
        ("x", [np.nan, 2.0, 1.0], [1.0, 2.0], [2, 1]),
        ("station", [1001, 2000], [1000, 2000], [-1, 1]),
        ("station", ["b", "a"], ["a", "c"], [1, -1]),
    ],
)
def test_labels(name, have, wanted, expected):
    have, wanted = (xr.DataArray(np.asarray(x), dims=name, name=name) for x in (have, wanted))
    assert label_positions(have, wanted).tolist() == expected


def test_the_inputs_of_a_function_are_matched_alike():
    forcing = one(SAMPLES).rename("f").expand_dims(time=[0.0, 1.0])
    start = STATE.assign_coords(time=0.0)
    inputs = single(from_180(forcing)).to_dataset()
    run = start.da.forecast(lambda ds, dt: ds.assign(t=ds.t + ds.f), 1, dt=1.0, inputs=inputs)
    np.testing.assert_allclose(run.t[-1], STATE.t + one(SAMPLES))
