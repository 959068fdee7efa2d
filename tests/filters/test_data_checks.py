"""The checks on the numbers name a planted fault once, and say nothing where there is none."""

import dask
import numpy as np
import pytest
import xarray as xr

import xda

pytestmark = pytest.mark.filterwarnings("error::xda.XdaWarning")

LAT = xr.DataArray(np.arange(30.0, 50), dims="lat")
LON = xr.DataArray(np.arange(0.0, 30), dims="lon")


def problem(count=200):
    """A prior with a pattern and a spread of 0.5, and observations with an error of 0.3."""
    rng = np.random.default_rng(0)
    pattern = {
        "a": 285 - 0.5 * (LAT - 40) + 4 * np.sin(LON / 4) + 0.2 * LON,
        "u": 5 * np.sin(LAT / 2) + 3 * np.cos(LON / 3),
        "v": 4 * np.cos(LAT / 3) * np.sin(LON / 2),
    }
    states = xr.Dataset(pattern, {"lat": LAT, "lon": LON}).expand_dims(member=11)
    states = states.map(lambda v: v + rng.normal(0, 0.5, v.shape))
    at = {c.dims[0]: xr.DataArray(rng.integers(c.size, size=count), dims="obs") for c in (LAT, LON)}
    obs = states.isel(member=0, **at).map(lambda v: v + rng.normal(0, 0.3, count))
    return states.isel(member=slice(1, None)), obs


def cycled(prior, obs, **options):
    obs = obs.assign_coords(time=("obs", np.arange(obs.sizes["obs"]) % 3.0))
    return prior.assign_coords(time=0.0).da.enkf(obs, model=lambda ds, dt: ds, **options)


CALLS = {
    "enkf": lambda prior, obs: prior.da.enkf(obs, obs_error=0.3),
    "oi": lambda prior, obs: prior.mean("member").da.oi(
        obs, obs_error=0.3, std=0.5, length_scale=100
    ),
    "cycling": lambda prior, obs: cycled(prior, obs, obs_error=0.3),
}


def said(call, *args, **options):
    with pytest.warns(xda.DataWarning) as caught:
        call(*args, **options)
    (only,) = caught
    return str(only.message)


def settled(ds, text):
    """``ds`` after the call with which a warning ends."""
    return eval(text[text.rindex("ds.da.declare") : -1], {"ds": ds})


def turned(obs, degrees):
    flow = (obs.u + 1j * obs.v) * np.exp(1j * np.radians(degrees))
    return obs.assign(u=flow.real, v=flow.imag)


FAULTS = {
    "degC against K": lambda obs: obs.assign(a=obs.a - 273.15),
    "cm s-1 against m s-1": lambda obs: obs.assign(u=100 * obs.u),
    "share an offset of +": lambda obs: obs.assign(a=obs.a + 4),
    "opposite sign": lambda obs: obs.assign(u=-obs.u)[["u"]],
    "longitudes mirrored": lambda obs: obs[["a"]].assign_coords(lon=29 - obs.lon),
    "places are shuffled": lambda obs: obs.assign(a=obs.a.roll(obs=3)),
    "swapped components": lambda obs: obs.rename(u="v", v="u"),
    "along the grid": lambda obs: turned(obs, 40),
    "are -999, far from": lambda obs: obs.assign(a=obs.a.where(obs.obs % 20 > 0, -999)),
    "'outside the domain'": lambda obs: obs[["a"]].assign_coords(lon=2 - obs.lon),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named_once(cause, call):
    prior, obs = problem()
    assert cause in said(CALLS[call], prior, FAULTS[cause](obs))


@pytest.mark.parametrize("call", CALLS)
def test_sound_and_merely_poor_priors_pass(call):
    prior, obs = problem()
    mean = prior.mean("member")
    for each in (prior, mean + (prior - mean) / 5):
        assert CALLS[call](each, obs).obs_used.sum() == 600
    assert CALLS[call](prior, obs.head(obs=3) + 3).obs_used.sum() == 9


def test_a_climatological_prior_passes_though_all_departures_are_alike():
    prior, obs = problem()
    climate = 0 * prior[["a"]] + 275 + xr.DataArray(np.linspace(-9, 9, 10), dims="member")
    assert climate.da.enkf(obs, obs_error=0.3).innovation_mean > 10


def test_units_on_one_side_are_doubted_for_one_observation_and_under_an_estimated_std():
    prior, obs = problem()
    celsius = (obs.a - 273.15).assign_attrs(units="degC").to_dataset()
    remedy = "ds.da.declare(units={'a': 'K'})."
    assert said(prior.da.enkf, celsius.head(obs=1), obs_error=10).endswith(remedy)
    state = prior[["a"]].mean("member")
    assert said(state.da.oi, celsius, obs_error=0.3, length_scale=100).endswith(remedy)


def test_a_background_check_that_rejects_nearly_all_says_so():
    prior, obs = problem()
    text = said(prior.da.enkf, obs.assign(a=obs.a + 20), obs_error=0.3, background_check=3)
    assert text.startswith("100% of the observations of 'a'")
    assert "failed the background check" in text


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("name", "fill"), [("a", 0), ("a", -999), ("a", 1e20), ("u", 0)])
def test_fill_in_the_state_is_named(name, fill, call):
    prior, obs = problem()
    prior[name] = prior[name].where(prior.lon > 5, fill)
    text = said(CALLS[call], prior, obs[[name]])
    assert CALLS[call](settled(prior, text), obs[[name]]).chi_squared.values.flat[0] < 2


def test_dry_weather_is_no_fill():
    prior, obs = problem()
    assert prior[["u"]].clip(0).da.enkf(obs[["u"]].clip(0), obs_error=0.3).obs_used > 150


@pytest.mark.parametrize("water", [1.0, -1e33])
def test_fill_in_a_single_state_is_named_with_the_mask_that_goes_with_it(water):
    grid, dims = {"lat": [5.0, 6.0], "lon": [0.0, 1.0, 2.0]}, ("lat", "lon")
    ds = xr.Dataset({"w": (dims, [[water, 0.2, 0.2]] * 2), "m": (dims, [[0, 1, 1]] * 2)}, grid)
    obs = xr.Dataset({"w": 0.2}, {"lat": 5.5, "lon": 0.6})
    text = said(ds.da.departures, obs)
    assert settled(ds, text).da.departures(obs)["mean"] == pytest.approx(0.2)


def test_a_lazy_call_warns_only_when_it_is_computed():
    def refuse(*_, **__):
        raise AssertionError("computed")

    prior, obs = problem()
    prior = prior.assign(a=prior.a.where(prior.lon > 5, -999)).chunk(lon=10)
    with dask.config.set(scheduler=refuse):
        analysis = prior.da.enkf(obs, obs_error=0.3)
    assert "the constant -999" in said(analysis.compute, scheduler="synchronous")


def test_a_stored_run_warns_of_new_observations_in_other_units(tmp_path):
    prior, obs = problem()
    first, obs = prior[["a"]].assign_coords(time=0.0), obs[["a"]]
    options = {"model": lambda ds, dt: ds, "obs_error": 0.3, "store": tmp_path / "run"}
    first.da.enkf(obs.assign_coords(time=1.0), **options)
    later = (obs - 273.15).assign_coords(time=2.0)
    assert "degC against K" in said(first.da.enkf, later, **options)


def test_a_filter_that_goes_astray_or_starts_astray_is_no_fault_of_the_data():
    prior, obs = problem()
    first, obs = prior[["a"]].assign_coords(time=0.0), obs[["a"]].expand_dims(time=np.arange(5.0))
    with pytest.warns(xda.FilterWarning, match="has diverged") as caught:
        first.da.enkf(obs, model=lambda ds, dt: ds + 100, obs_error=0.3)
    assert len(caught) == 1

    def forgetful(ds, dt):
        return ds.assign(a=first.a.variable)

    run = (first + 5).da.enkf(obs, model=forgetful, obs_error=0.3)
    assert run.chi_squared[0] > 50 > 2 > run.chi_squared[-1]


def test_levels_that_merely_count_are_doubted():
    ds = xr.Dataset({"t": ("height", np.linspace(200, 288, 47))}, {"height": np.arange(1.0, 48)})
    obs = xr.Dataset({"t": 288.0}, {"height": ((), 20.0, {"units": "m"})})
    assert said(ds.da.departures, obs).endswith("ds.da.declare(altitude=...).")
    ds.height.attrs["units"] = "m"
    assert ds.da.departures(obs).used.all()


def test_an_unnamed_component_is_doubted_only_on_a_turned_grid():
    def grid(degrees):
        j, i = np.mgrid[-3:4, -3:4] * 0.1
        z, dims = (i + 1j * j) * np.exp(1j * np.radians(degrees)), ("y", "x")
        return xr.Dataset({"u": (dims, 1 + i)}, {"lat": (dims, z.imag), "lon": (dims, z.real)})

    obs = xr.Dataset({"u": ((), 1.0, {"standard_name": "eastward_wind"})}, {"lat": 0.0, "lon": 0.0})
    text = said(grid(30).da.departures, obs)
    assert "30 degrees" in text
    assert "declare(quantities={'u': 'x_wind'" in text
    assert grid(0).da.departures(obs).used.all()


def test_directions_pass_across_north_and_not_half_a_turn_off():
    about = {"standard_name": "wind_from_direction", "units": "degree"}
    prior, obs = (ds.u.to_dataset() for ds in problem())

    def pointing(ds, turn=0):
        return ds.assign(u=((10 * ds.u + turn) % 360).assign_attrs(about))

    assert pointing(prior).da.enkf(pointing(obs), obs_error=3).chi_squared < 2
    assert "opposite way" in said(pointing(prior).da.enkf, pointing(obs, 180), obs_error=3)


def test_a_model_that_wrong_units_blow_up_is_not_blamed_alone():
    model = xda.Lorenz96()
    truth = model.simulate(20, seed=0)
    obs, first = truth.da.observe(error=1.0, seed=1), truth.isel(time=0).da.perturb(20, 1, seed=2)
    with pytest.warns(xda.XdaWarning) as caught, pytest.raises(FloatingPointError):
        first.da.enkf(obs.assign(u=100 * obs.u), model=model)
    assert "other units" in str(caught.pop(xda.DataWarning).message)


def test_anomalies_whose_mean_is_zero_but_for_rounding_are_no_fill():
    prior, obs = problem()
    prior = prior[["a"]].astype("f4")
    mean = prior.mean("member")
    anomalies = obs.a - mean.a.sel(lat=obs.lat, lon=obs.lon)
    assert (prior - mean).da.enkf(anomalies, obs_error=0.3).chi_squared < 2
