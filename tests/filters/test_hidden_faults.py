"""Faults that hide behind another, or that look like a true value, and their sound twins."""

import numpy as np
import pytest
import xarray as xr

import xda

pytestmark = pytest.mark.filterwarnings("error::xda.XdaWarning")

GRID = xr.Dataset(coords={"lat": np.arange(60.0, 76), "lon": np.arange(20.0)})
OPTIONS = {"obs_error": 0.02, "bounds": {"ice": (0, 1)}}


def members(mean, spread, seed=0):
    field = (mean + 0 * GRID.lat + 0 * GRID.lon).expand_dims(member=12)
    return field + np.random.default_rng(seed).normal(0, spread, field.shape)


def points(lon, **values):
    lat = np.linspace(60.2, 74.8, len(lon))
    values = {name: ("obs", value + 0 * lat) for name, value in values.items()}
    return xr.Dataset(values, {"lat": ("obs", lat), "lon": ("obs", lon)})


def said(call, *args, **options):
    with pytest.warns(xda.XdaWarning) as caught:
        call(*args, **options)
    return [str(each.message) for each in caught]


def settled(ds, text):
    return eval(text[text.rindex("ds.da.declare") : -1], {"ds": ds})


def cycled(prior, obs, **options):
    obs = obs.assign_coords(time=("obs", np.arange(obs.sizes["obs"]) // 60.0))
    return prior.assign_coords(time=0.0).da.enkf(obs, model=lambda ds, dt: ds, **options)


@pytest.mark.parametrize(
    ("call", "count"),
    [
        (lambda prior, obs: prior.da.enkf(obs, obs_error=0.3), 40),
        (lambda prior, obs: prior.da.departures(obs, obs_error=0.3), 40),
        (lambda prior, obs: prior.chunk(lon=10).da.enkf(obs, obs_error=0.3).compute(), 40),
        (lambda prior, obs: cycled(prior, obs, obs_error=0.3, inflation=1.1), 1200),
    ],
)
def test_fill_hides_no_fault_of_units(call, count):
    prior = members(285, 0.5).where(GRID.lon > 5, 0).to_dataset(name="t")
    lon = np.random.default_rng(0).uniform(0, 19, count)
    units, fill = sorted(said(call, prior, points(lon, t=11.85)), reverse=True)
    assert "lie about 273.15 below the prior" in units
    assert "the constant 0" in fill


def test_fill_is_not_taken_for_other_units():
    prior = members(274, 0.5).where(GRID.lon > 17, 0).to_dataset(name="t")
    obs = points(np.linspace(0, 19, 60), t=274)
    (text,) = said(prior.da.enkf, obs, obs_error=0.3)
    assert "the constant 0" in text


def test_blank_units_are_none():
    prior = members(0.5, 0.03).assign_attrs(units=" ").to_dataset(name="ice")
    obs = points(np.linspace(0, 19, 30), ice=50.0)
    obs.ice.attrs["units"] = "%"
    (text,) = said(prior.da.departures, obs, obs_error=2)
    assert "Only the observations have units (%)" in text
    assert abs(settled(prior, text).da.departures(obs, obs_error=2).departure).max() < 0.05


def test_fill_in_two_variables_gets_one_warning_whose_call_settles_both():
    prior = xr.Dataset({"a": members(285, 0.5), "b": members(30, 0.5, 1)})
    prior, obs = prior.where(GRID.lon > 5, -999), points(np.linspace(0, 19, 40), a=285, b=30)
    (text,) = said(prior.da.enkf, obs, obs_error=0.3)
    assert settled(prior, text).da.enkf(obs, obs_error=0.3).chi_squared < 1


def test_land_at_zero_is_told_from_open_water():
    # Land west of 4 degrees, and ice that thins out to open water in the east.
    ice = members((0.9 - 0.15 * (GRID.lon - 9).clip(0)).clip(-1), 0.03).clip(0, 1)
    prior = ice.where(GRID.lon >= 4, 0).to_dataset(name="ice")
    lon = np.append(np.linspace(3.3, 3.8, 8), np.linspace(4, 19, 30))
    obs = points(lon, ice=np.clip(0.9 - 0.15 * np.clip(lon - 9, 0, None), 0, 1))
    (text,) = said(prior.da.enkf, obs, **OPTIONS)
    assert "observations of 'ice' touch cells that are 0" in text
    assert "touch cells that are 0" in " ".join(prior.da.explain(obs, **OPTIONS).split())
    assert prior.da.declare(valid=GRID.lon >= 4).da.enkf(obs, **OPTIONS).chi_squared < 1

    # The same cells as open water: behind a sharp edge, and behind one that the prior misplaces.
    sharp = obs.assign(ice=obs.ice * np.clip(lon - 3, 0, 1))
    assert prior.da.enkf(sharp, **OPTIONS).chi_squared < 1
    farther = xr.concat([obs, points(np.linspace(2, 2.9, 8), ice=0.9)], "obs")
    assert prior.da.enkf(farther, **OPTIONS).obs_used == 46


def test_a_direction_is_advised_the_name_that_its_observations_have():
    name = "sea_surface_wave_from_direction"
    prior, obs = (members(0, 8) % 360).to_dataset(name="d"), points([3.5, 9.5], d=2.0)
    obs.d.attrs = {"standard_name": name, "units": "degree"}
    (text,) = said(prior.da.enkf, obs, obs_error=4)
    assert text.endswith(f"quantities={{'d': '{name}'}}).")
    assert f"quantities={{'d': '{name}'}}" in prior.da.explain(obs, obs_error=4)
    right = settled(prior, text).da.enkf(obs, obs_error=4)
    prior.d.attrs["units"] = "Degree true"
    np.testing.assert_array_equal(prior.da.enkf(obs, obs_error=4).d, right.d)


@pytest.mark.parametrize("seed", range(3))
def test_unnamed_components_on_a_mesh_are_doubted_if_a_turn_fits(seed):
    rng = np.random.default_rng(seed)
    places = {"lat": ("node", rng.uniform(50, 60, 80)), "lon": ("node", rng.uniform(0, 10, 80))}
    flow = 2.8 * np.exp(2j * np.pi * rng.random(80))
    flow = flow + rng.normal(0, 1, (41, 80)) + 1j * rng.normal(0, 1, (41, 80))
    dims = "member", "node"
    prior = xr.Dataset({"u": (dims, flow[1:].real), "v": (dims, flow[1:].imag)}, places)
    names = {"u": "eastward_sea_water_velocity", "v": "northward_sea_water_velocity"}

    def observed(degrees):
        turned = flow[0] * np.exp(1j * np.radians(degrees))
        obs = xr.Dataset({"u": ("node", turned.real), "v": ("node", turned.imag)}, places)
        return obs.rename(node="obs").da.declare(quantities=names)

    (text,) = said(prior.da.enkf, observed(25), obs_error=0.1)
    assert "declare(angle=..., quantities={'u': 'sea_water_x_velocity', 'v': 'sea_water_y" in text
    assert prior.da.enkf(observed(0), obs_error=0.1).obs_used == 160
    assert prior.da.declare(quantities=names).da.enkf(observed(25), obs_error=0.1).obs_used == 160
