"""A profile into ROMS and a radiosonde into WRF, in memory, on Dask and in a cycling run."""

import gsw
import numpy as np
import pytest
import xarray as xr
from cupy_stand_in import installed
from model_output import START, TURN, air_temperature, observed, roms, roms_heights, wrf
from numpy.testing import assert_allclose, assert_array_equal

import xda  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AT = {"lat": 0.55, "lon": 10.25}
HOURS = START + np.arange(1, 4) * np.timedelta64(1, "h")


def named(standard_name, **attrs):
    return {"standard_name": standard_name, **attrs}


def means(ds, obs):
    return ds.da.departures(obs)["mean"].values


@pytest.mark.parametrize("transform", [1, 2])
def test_a_depth_is_placed_in_each_column(transform):
    depths = np.array([5.0, 33.3, 120])
    obs = observed("temp", np.zeros(3), depth=(depths, "m"), **AT)
    assert_allclose(means(roms(transform), obs), 20 - depths / 20)
    dbar = gsw.p_from_z(-depths, AT["lat"])
    assert_allclose(
        means(roms(transform), observed("temp", np.zeros(3), pres=(dbar, "dbar"), **AT)),
        20 - depths / 20,
    )


def test_each_member_has_its_own_surface():
    tides = np.array([-30.0, 0, 40])
    ensemble = xr.concat(
        [roms(tide=tide) for tide in tides], "member", data_vars="all", coords="all"
    )
    ensemble = ensemble.drop_vars("ocean_time")
    rows = ensemble.da.departures(observed("temp", [0.0], depth=(60.0, "m"), **AT))
    assert_allclose([rows["mean"][0], rows.spread[0]], [17, 0], atol=1e-12)
    cell = ensemble.isel(member=0, eta_rho=4, xi_rho=5)
    at = {"lat": float(cell.lat_rho), "lon": float(cell.lon_rho)}
    rows = ensemble.da.departures(observed("temp", [0.0], altitude=(-70.0, "m"), **at))
    expected = 20 - (70 + 1.5 * tides) / 20
    assert_allclose([rows["mean"][0], rows.spread[0]], [expected.mean(), expected.std(ddof=1)])


def test_what_is_not_in_the_water_has_its_reason():
    ds = roms()
    j, i = xr.DataArray([4, 4, 4, 0, 4]), xr.DataArray([5, 5, 5, 0, 5])
    at = {"lat": ds.lat_rho[j, i].values, "lon": ds.lon_rho[j, i].values}
    obs = observed("temp", np.arange(5), depth=([0, 220, 222, 10, np.nan], "m"), **at)
    assert ds.da.departures(obs).reason.values.tolist() == [
        *("", "", "under the ground or the sea floor"),
        *("on land or where the state is missing", "missing or impossible position"),
    ]
    analysis = ds.da.perturb(5, 1.0, seed=0).da.enkf(obs + 15, obs_error=5)
    assert (analysis.obs_used, analysis.obs_rejected) == (2, 3)


@pytest.mark.parametrize("dropped", [[], ["angle"], ["mask_u", "mask_v", "lat_u", "lon_u"]])
def test_currents_are_turned_to_east_and_north(dropped):
    east = observed("uo", [0.0], named("eastward_sea_water_velocity"), depth=(50.0, "m"), **AT)
    obs = east.assign(v=east.uo.assign_attrs(named("northward_sea_water_velocity")))
    assert_allclose(means(roms().drop_vars(dropped), obs), [0.5, 0], atol=1e-4)


@pytest.mark.parametrize("columns", [10, 9])
def test_staggered_positions_that_are_all_zero_are_rebuilt(columns):
    ds = roms().isel(xi_rho=slice(columns), xi_v=slice(columns))  # a subset has as many of each
    zeros = {name: ds[name].variable * 0 for name in ("lat_u", "lon_u", "lat_v", "lon_v")}
    obs = observed("u", [0.0], named("eastward_sea_water_velocity"), depth=(50.0, "m"), **AT)
    assert_allclose(means(ds.assign_coords(zeros), obs), 0.5)
    ds["u"] = ds.u * 0 + ds.lon_u
    obs.u.attrs = {}
    assert_allclose(means(ds.assign_coords(zeros), obs), AT["lon"])


def test_croco_keeps_its_settings_in_attributes():
    ds = roms(transform=2)
    attrs = {"VertCoordType": "NEW", "hc": 20.0, "Cs_r": ds.Cs_r.values}
    croco = ds.drop_vars(["Vtransform", "hc", "Cs_r"]).assign_attrs(attrs)
    u = croco.u.rename(eta_u="eta_rho").assign_attrs(named("sea_water_x_velocity_at_u_location"))
    croco = croco.drop_dims("eta_u").assign(u=u)
    obs = observed("cur", [0.0], named("sea_water_x_velocity"), depth=(50.0, "m"), **AT)
    assert_allclose(means(croco, obs), 0.5 * np.cos(TURN))


def test_in_situ_temperature_is_compared_with_in_situ():
    obs = observed("TEMP", [0.0], named("sea_water_temperature"), depth=(150.0, "m"), **AT)
    dbar = gsw.p_from_z(-150, AT["lat"])
    salt = gsw.SA_from_SP(34.3, dbar, AT["lon"], AT["lat"])
    assert_allclose(gsw.pt0_from_t(salt, means(roms(), obs), dbar), 12.5)
    obs.TEMP.attrs = named("sea_water_conservative_temperature")
    assert_allclose(means(roms(), obs), gsw.CT_from_pt(salt, 12.5))
    with pytest.warns(UserWarning, match="no salinity"):
        means(roms().drop_vars("salt"), obs)


@pytest.mark.parametrize(("dropped", "needs"), [("h", "'h'"), ("Vtransform", "'Vtransform'")])
def test_missing_terms_are_named(dropped, needs):
    prior = roms().drop_vars(dropped).da.perturb(3, 1.0, seed=0)
    with pytest.raises(ValueError, match=f"needs {needs}"):
        means(prior, observed("temp", [0.0], depth=(50.0, "m"), **AT))
    with pytest.raises(ValueError, match=f"needs {needs}"):
        prior.da.enkf(observed("zeta", [0.0], **AT), obs_error=1, radius={"depth": 50})


def together(ds, names):
    """An ensemble in which all wet values of ``names`` are perfectly correlated."""
    swing = xr.DataArray(np.linspace(-1, 1, 4), dims="member")
    return ds.assign({name: ds[name] + swing * (ds[name] != 0) for name in names})


def test_increments_stay_within_the_radius_and_off_the_land():
    prior = together(roms(), ["temp", "u"])
    prior["temp"] = prior.temp.where(prior.mask_rho == 1, 1e37)
    obs = observed("temp", [18.0], depth=(60.0, "m"), **AT)
    analysis = prior.da.enkf(obs, obs_error=1, radius={"depth": "0.03 km"}, bounds={"u": (-9, 9)})
    depth = prior.zeta - roms_heights(prior)
    on_u = depth.rolling(xi_rho=2).mean()[:, 1:].drop_vars(["lat_rho", "lon_rho"])
    on_u = on_u.rename(eta_rho="eta_u", xi_rho="xi_u")
    for name, depths, mask in (("temp", depth, prior.mask_rho), ("u", on_u, prior.mask_u)):
        changed = abs(analysis[name] - prior[name]).max("member") > 1e-13
        assert changed.where((abs(depths - 60) < 29) & (mask == 1), True).all()
        assert not changed.where((abs(depths - 60) > 30) | (mask == 0), False).any()


def test_a_radiosonde_meets_wrf_in_its_own_terms():
    hpa = np.array([850.0, 620, 300])
    sonde = observed("ta", np.zeros(3), named("air_temperature"), pressure=(hpa, "hPa"), **AT)
    assert_allclose(means(wrf(), sonde), air_temperature(100 * hpa))
    sonde.ta.attrs = named("air_potential_temperature")
    theta = air_temperature(100 * hpa) * (1000 / hpa) ** (2 / 7)
    assert_allclose(means(wrf(), sonde), theta, rtol=1e-3)
    for name, expected in (("eastward_wind", 0), ("northward_wind", 10)):
        sonde.ta.attrs = named(name)
        assert_allclose(means(wrf(), sonde), expected, atol=2e-3)
    rows = wrf().da.departures(observed("T", [0.0, 1], pressure=([1000.0, 50], "hPa"), **AT))
    assert rows.reason.values.tolist() == [
        "under the ground or the sea floor",
        "above the highest level",
    ]


def test_heights_count_from_the_sea_or_from_the_ground():
    cell = wrf().isel(Time=0, south_north=3, west_east=5)
    at = {"lat": float(cell.XLAT), "lon": float(cell.XLONG)}
    obs = observed("QVAPOR", [0.0], altitude=(2000.0, "m"), **at)
    assert_allclose(means(wrf(), obs), 2e-3)
    obs.altitude.attrs["standard_name"] = "height"
    assert_allclose(means(wrf(), obs), 2.5e-3)
    station = observed("t", [0.0], named("air_temperature"), **at)
    assert_allclose(means(wrf(), station), cell.T2)


def test_doubtful_observations_of_wrf_are_not_taken_in_silence():
    with pytest.warns(UserWarning, match="potential temperature less 300 K"):
        means(wrf(), observed("T", [270.0], pressure=(700.0, "hPa"), **AT))
    with pytest.raises(ValueError, match="has no units"):
        means(wrf(), observed("T", [5.0], pressure=700.0, **AT))
    east = observed("U", [0.0], named("eastward_wind"), pressure=(700.0, "hPa"), **AT)
    with pytest.warns(UserWarning, match="needs the y component"):
        means(wrf().drop_vars("V"), east)
    with pytest.warns(UserWarning, match="Do you mean '200 hPa'"):
        wrf().da.perturb(2, {"T": 1.0}, length_scale={"pressure": 200})


def test_every_variable_of_wrf_lies_at_its_own_pressure():
    prior = together(wrf(), ["T", "U", "T2", "PH"]).isel(Time=0)
    p = (prior.P + prior.PB)[:, 3, 5].values
    at = {"lat": float(prior.XLAT[3, 5]), "lon": float(prior.XLONG[3, 5])}
    aloft = observed("QVAPOR", [0.0], altitude=(4000.0, "m"), **at)
    aloft = aloft.rename(QVAPOR="U") + 6
    for obs, centre in ((observed("T2", [288.0], **at), prior.PSFC[3, 5]), (aloft, 60653)):
        analysis = prior.da.enkf(obs, obs_error=1, radius={"pressure": "150 hPa"})
        moved = abs(analysis - prior.drop_vars("Times")).max("member") > 1e-9
        assert_array_equal(moved["T"][:, 3, 5], abs(p - float(centre)) < 15000)
        assert_array_equal(moved.U[:, 3, 5], moved["T"][:, 3, 5])
        assert moved.T2[3, 5] == moved.PH[0, 3, 5] == (centre > 9e4)


def test_levels_that_cannot_be_placed_are_not_at_the_surface():
    prior = together(wrf(), ["T", "T2"])
    prior["tracer"] = (("member", "layer"), np.eye(4))
    with pytest.raises(ValueError, match="levels of 'tracer' along 'layer'"):
        prior.da.enkf(observed("T2", [288.0], **AT), obs_error=1, radius={"pressure": "150 hPa"})


def test_constants_and_land_are_not_perturbed():
    for ds, fixed in ((wrf(), "HGT PB PHB LANDMASK MAPFAC_M"), (roms(), "h angle mask_u Cs_r hc")):
        ensemble = ds.da.perturb(3, 1.0, seed=0)
        xr.testing.assert_identical(ensemble[fixed.split()], ds[fixed.split()])
    assert (ensemble.temp[..., :2, :2] == 0).all()
    assert ensemble.temp[..., 2:, 2:].std("member").min() > 0
    assert ds.da.observe(error=1.0).temp[..., :2, :2].isnull().all()


def test_terrain_is_analysed_only_if_it_has_a_spread():
    obs, options = observed("zeta", [1.0], **AT), {"obs_error": 1, "noise": 0.1, "seed": 0}
    prior = together(roms(), ["zeta"])
    prior["h"] = prior.h.expand_dims(member=4)
    assert_array_equal(prior.da.enkf(obs, **options).h, prior.h)
    assert_array_equal(prior.da.enkf(obs, keep="summary", **options).h, roms().h)
    prior = together(roms(), ["zeta", "h"])
    assert (prior.da.enkf(obs, obs_error=1).h != prior.h)[2:].all()


def test_an_operator_keeps_the_levels_and_is_not_converted_again():
    def kelvin(ds):
        return xr.Dataset({"T": (ds["T"] + 300) * ((ds.P + ds.PB) / 1e5) ** (2 / 7)})

    sonde = observed("T", [0.0], named("air_temperature"), pressure=(600.0, "hPa"), **AT)
    assert_allclose(wrf().da.departures(sonde, operator=kelvin)["mean"], air_temperature(6e4))


def twin(model):
    """A prior, a truth from the same distribution, a profile of it, and the vertical radius."""
    if model == "roms":
        ds, std, vertical = roms(), {"temp": 1.0, "zeta": 0.3}, {"depth": 60}
        profile = observed("t", np.arange(16), named("sea_water_temperature"), **AT)
        profile.coords["depth"] = "obs", np.linspace(5, 155, 16)
    else:
        ds, std, vertical = wrf(), {"T": 1.0, "U": 2.0, "V": 2.0, "P": 50}, {"pressure": "200 hPa"}
        hpa = np.linspace(900, 200, 16), "hPa"
        profile = observed("t", np.arange(16), named("air_temperature"), pressure=hpa, **AT)
        for name in ("eastward_wind", "northward_wind"):
            profile[name] = profile.t.assign_attrs(named(name))
    ensemble = ds.da.perturb(21, std, length_scale={"horizontal": 50} | vertical, seed=0)
    return ensemble.isel(member=slice(20)), ensemble.isel(member=20, drop=True), profile, vertical


def measured(state, profile):
    values = means(state, profile).reshape(len(profile), -1)
    return profile.copy(data=dict(zip(sorted(profile), values, strict=True)))


@pytest.mark.parametrize("model", ["roms", "wrf"])
def test_a_profile_improves_withheld_levels_and_dask_agrees(model):
    prior, truth, profile, vertical = twin(model)
    profile, options = measured(truth, profile), {"obs_error": 0.1}
    options["radius"] = {"horizontal": 150} | vertical
    given, withheld = profile.isel(obs=slice(0, None, 2)), profile.isel(obs=slice(1, None, 2))
    analysis = prior.da.enkf(given, **options)
    before, after = (ds.da.departures(withheld).departure for ds in (prior, analysis))
    assert (after**2).mean() < 0.1 * (before**2).mean()
    chunks = {"member": 10, "s_rho": 6, "xi_rho": 5, "bottom_top": 6, "west_east": 5}
    lazy = prior.chunk({d: n for d, n in chunks.items() if d in prior.dims}).da.enkf(
        given, **options
    )
    assert lazy["u" if model == "roms" else "U"].chunks
    xr.testing.assert_allclose(lazy.compute(), analysis, atol=1e-9)
    perfect = prior.da.enkf(measured(prior, profile), **options)
    for name in ("temp", "zeta") if model == "roms" else ("T", "U", "V"):
        assert_allclose(perfect[name].mean("member"), prior[name].mean("member"), atol=1e-9)


@pytest.mark.parametrize(("model", "lazy"), [("roms", False), ("wrf", False), ("roms", True)])
def test_cycling_with_a_moving_surface_equals_one_analysis_after_another(model, lazy):
    prior, truth, profile, vertical = twin(model)
    options = {"obs_error": 0.5, "radius": {"horizontal": 150} | vertical}

    def step(ds, dt=None):
        assert set(ds.data_vars) == set(prior.data_vars)
        if model == "wrf":
            return ds.assign(P=ds.P + 0.01 * ds.PB, PSFC=1.01 * ds.PSFC)
        assert (ds.temp[..., :2, :2] == 0).all()
        return ds.assign(zeta=ds.zeta + 8 * ds.mask_rho)

    series, state, hours = [], prior, HOURS[: 1 if lazy else 3]
    for _ in hours:
        series.append(measured(truth := step(truth), profile))
        state = step(state).da.enkf(series[-1], **options)
    obs = xr.concat(series, xr.DataArray(hours, dims="time", name="time"))
    run = (prior.chunk() if lazy else prior).da.enkf(obs, model=step, **options).compute()
    time = "Time" if model == "wrf" else "ocean_time"
    assert_array_equal(run[time], hours)
    for name in ("temp", "zeta") if model == "roms" else ("T", "U", "P"):
        last = run[name].isel({time: -1}).variable
        assert abs(last - state[name].variable).max() < 1e-8
    assert run.da.departures(obs).used.all()


@pytest.mark.parametrize("model", ["roms", "wrf"])
def test_a_device_gives_the_same(model):
    prior, truth, profile, vertical = twin(model)
    profile, options = measured(truth, profile), {"obs_error": 0.1, "radius": vertical}
    expected = prior.da.enkf(profile, **options)
    with installed():
        analysis = prior.da.to_device("gpu").da.enkf(profile, **options).da.to_device("cpu")
    xr.testing.assert_allclose(analysis, expected, atol=1e-6)
