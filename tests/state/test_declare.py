"""``declare``: each statement gives the right value, lasts, and is never overruled."""

import numpy as np
import pytest
import xarray as xr

import xda

DIMS = ("a", "b", "c")
DEPTH = np.array([5.0, 20.0, 50.0])[:, None, None] * (1 + 0.1 * np.arange(4))[None, None, :]
DEPTH = DEPTH * np.ones((1, 3, 1))


def unknown():
    """A model that says nothing, with q = north + 2 east + depth / 10."""
    north, east = np.meshgrid([50.0, 51, 52], [0.0, 1, 2, 3], indexing="ij")
    return xr.Dataset(
        {
            "q": (DIMS, north + 2 * east + DEPTH / 10),
            "p1": (DIMS[1:], north),
            "p2": (DIMS[1:], east),
            "p3": (DIMS, DEPTH),
        }
    )


def placed(ds=None, **more):
    return (unknown() if ds is None else ds).da.declare(lat="p1", lon="p2", **more)


def at(ds, name="q", attrs=None, **coords):
    obs = xr.Dataset({name: ((), 1.0, attrs)}, {"lat": 51.0, "lon": 1.0} | coords)
    with xda._warnings.collected() as said:  # the value 1 is far off, which is not the point
        value = ds.da.departures(obs)["mean"].item()
    assert not [w for w in said if isinstance(w, xda.AssumptionWarning)]
    return value


def test_names_and_arrays_place_an_unknown_model_and_leave_it_unchanged():
    raw = unknown()
    before = raw.copy(deep=True)
    for depth in ("p3", raw.p3, raw.p3 * 1.0, -raw.p3, raw.p3.transpose()):
        assert at(placed(raw, depth=depth), depth=30.0) == pytest.approx(56.0)
    assert at(placed(raw, altitude=-raw.p3), altitude=-30.0) == pytest.approx(56.0)
    centimetres = placed(raw, depth=100 * raw.p3, units={"depth": "cm"})
    assert at(centimetres, depth=((), 30.0, {"units": "m"})) == pytest.approx(56.0)
    xr.testing.assert_identical(raw, before)


def test_statements_last_through_a_file_an_analysis_and_cycling(tmp_path):
    raw = unknown()
    raw["q"] = raw.q.where(raw.p2 < 3, -999.0)
    ds = placed(raw, depth=raw.p3.rename(None), valid=raw.q > 0, units={"q": "K"}).drop_vars("p3")
    prior = ds.da.perturb(6, 1.0, seed=0).rename(member="draw").da.declare(member="draw")
    prior.to_netcdf(tmp_path / "prior.nc")
    prior = xr.load_dataset(tmp_path / "prior.nc")
    obs = xr.Dataset({"q": 58.0}, {"lat": 51.0, "lon": 2.25, "depth": 30.0})
    assert prior.da.departures(obs)["mean"].item() == pytest.approx(58.0, abs=0.3)
    analysis = prior.da.enkf(obs, obs_error=1.0)
    series = obs.expand_dims(time=[1.0, 2.0])
    model = xda.Model.from_function(lambda state, dt: state, dt=1.0)
    run = prior.assign_coords(time=0.0).da.enkf(series, obs_error=1.0, model=model)
    for result in (analysis, run.isel(time=-1)):
        assert result.obs_used == 1
        assert (result.q.isel(c=3) == -999).all()
        assert result.da.departures(obs)["mean"].item() == pytest.approx(58.0, abs=0.3)


def test_what_is_stated_goes_before_names_and_attributes():
    wrong = {"lat": ("b", [0.0, 1, 2]), "lon": ("c", [9.0, 8, 7, 6])}
    raw = unknown().rename(a="depth").assign_coords(wrong | {"depth": [10.0, 30.0, 90.0]})
    assert at(placed(raw, depth="p3"), depth=30.0) == pytest.approx(56.0)
    fixed = placed(raw.drop_vars("p3"), depth=xr.DataArray([1.0, 2, 3], dims="depth"))
    assert at(fixed, depth=2.0) == pytest.approx(53 + 2.2)
    assert at(fixed.da.declare(depth=raw.p3), depth=30.0) == pytest.approx(56.0)
    swapped = unknown().rename(p1="lon", p2="lat").da.declare(lat="lon", lon="lat", depth="p3")
    assert at(swapped, depth=30.0) == pytest.approx(56.0)


def test_a_level_index_that_is_called_height_gives_way():
    raw = unknown().rename(a="height").assign_coords(height=[1.0, 2.0, 3.0])
    ds = placed(raw, altitude=raw.p3.rename(None) / 11).drop_vars("p3")
    assert at(ds, height=((), 3.0, {"units": "m"})) == pytest.approx(56.3)


def test_grids_that_share_dimensions_get_positions_by_variable():
    raw = unknown().isel(a=0)
    raw = raw.assign(r=raw.q, p4=raw.p2 + 0.5).drop_vars("p3")
    ds = placed(raw).da.declare(lat={"r": "p1"}, lon={"r": "p4"})
    assert at(ds, "r", lon=1.5) == pytest.approx(at(ds, "q", lon=1.0))


def roms():
    s, flat, one = np.linspace(-0.95, -0.05, 10), ("eta_rho", "xi_rho"), np.ones((3, 3))
    lat, lon = np.mgrid[50:53.0, 0:3.0]
    layered = np.ones((10, 3, 3))
    fields = {"h": 600, "zice": -400, "zeta": 0, "mask_rho": 1, "angle": 0}
    return xr.Dataset(
        {name: (flat, value * one) for name, value in fields.items()}
        | {"temp": (("s_rho", *flat), (400 - 200 * s)[:, None, None] / 1000 * layered)}
        | {"ubar": (flat, one), "vbar": (flat, 2 * one)}
        | {"Cs_r": ("s_rho", s), "hc": 0.0, "Vtransform": 2},
        {"s_rho": s, "lat_rho": (flat, lat), "lon_rho": (flat, lon)},
    )


def test_what_is_stated_goes_before_the_rules_for_a_known_model():
    ds = roms()
    assert at(ds.da.declare(depth=1000 * ds.temp), "temp", depth=450.0) == pytest.approx(0.45)
    assert np.isnan(at(ds.da.declare(valid=ds.lon_rho > 1.5), "ubar"))
    east = {"standard_name": "barotropic_eastward_sea_water_velocity"}
    assert at(ds, "ubar", east) == pytest.approx(1.0)
    assert at(ds.da.declare(angle=90 + 0 * ds.h), "ubar", east) == pytest.approx(-2.0)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize("stated", [True, False])
def test_layers_are_summed_from_the_surface(order, stated):
    raw = unknown().drop_vars("p3").assign_coords(a=[1, 2, 3])
    raw["h"] = xr.DataArray([20.0, 20.0, 1e-3], dims="a").broadcast_like(raw.q)
    raw["q"] = xr.DataArray([15.0, 12.0, 12.0], dims="a").broadcast_like(raw.q)
    raw.h.attrs = {} if stated else {"standard_name": "cell_thickness", "units": "m"}
    ds = placed(raw.isel(a=order), thickness="h" if stated else None)
    assert at(ds, depth=20.0) == pytest.approx(13.5)
    assert np.isnan(at(ds, depth=60.0))
    assert at(ds.chunk(), depth=20.0) == pytest.approx(13.5)


def test_a_time_along_any_dimension():
    raw = xr.Dataset({"q": ("n", [1.0, 2.0]), "stamp": ("n", [0.0, 6.0])})
    ds = raw.da.declare(time="stamp", units={"stamp": "hours since 2024-01-01"})
    obs = xr.Dataset({"q": 2.0}, {"time": np.datetime64("2024-01-01T06", "ns")})
    assert ds.da.departures(obs)["mean"].item() == 2.0


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ({"lat": "nowhere"}, "'nowhere', which is not in the Dataset"),
        ({"units": {"nowhere": "m"}}, "not in the Dataset"),
        ({"valid": {"nowhere": unknown().q > 0}}, "not in the Dataset"),
        ({"member": "nowhere"}, "not a dimension"),
        ({"valid": xr.DataArray([True, False], dims="c")}, "another grid"),
        ({"valid": xr.DataArray([True, False], dims="other")}, "another grid"),
        ({"valid": {"p1": unknown().q > 0}}, "another grid"),
        ({"valid": unknown().q}, "other values than True and False"),
        ({"valid": unknown().q < 0}, "False everywhere"),
        ({"lat": "p1", "lon": "p1"}, "both name 'p1'"),
        ({"depth": "p3", "thickness": "q"}, "Give one of them"),
        ({"depth": "p3", "units": {"p3": "K"}}, "cannot be the depth"),
        ({"depth": "p3", "quantities": {"p3": "altitude"}}, "contradicts"),
        ({"lat": unknown().p1 + 60}, "cannot be the lat"),
        ({"pressure": "p3"}, "could be in hPa"),
        ({"units": {"q": "bananas"}}, "UDUNITS does not know"),
    ],
)
def test_refusals(statements, message):
    with pytest.raises(ValueError, match=message):
        unknown().da.declare(**statements)


def test_the_stored_words_keep_their_meaning():
    def said(words, **attrs):
        return attrs | {"xda_declared": words}

    ds = xr.Dataset(
        {
            "q": (("n", "k", "i"), np.arange(8.0).reshape(2, 2, 2), said("valid:sea lon:e later")),
            "h": ("k", [10.0, 10.0], said("thickness", units="m")),
        },
        {"n": ("n", [0, 1], said("member")), "sea": ("i", [1, 0]), "lon": ("i", [50.0, 60.0])}
        | {"e": ("i", [0.0, 2.0], {"standard_name": "longitude"})},
    )
    assert at(ds, depth=10.0) == pytest.approx(3.0)


def test_one_selected_level_takes_only_what_is_near_it():
    level = placed(depth="p3").isel(a=1)
    assert at(level, depth=25.0) == pytest.approx(55.2)
    assert np.isnan(at(level, depth=500.0))


def test_members_files_are_declared_analysed_and_written_back(tmp_path):
    for i in range(4):
        raw = unknown().assign(stamp=("n", [6.0]))
        raw["q"] = (raw.q + 0.3 * i).expand_dims("n").assign_attrs(units="bogus")
        raw.to_netcdf(tmp_path / f"m{i}.nc")
    with xda.open_ensemble(str(tmp_path / "m*.nc")) as raw:
        units = {"q": "K", "stamp": "hours since 2020-01-01"}
        prior = placed(raw, depth="p3", time="stamp", valid=raw.p2 < 3, units=units)
        obs = xr.Dataset({"q": 56.5}, {"lat": 51.0, "lon": 1.0, "depth": 30.0})
        analysis = prior.da.enkf(obs, obs_error=0.5, radius={"horizontal": 300, "depth": 40})
        written = xr.load_dataset(analysis.da.write_members(tmp_path / "out")[0])
    assert not np.allclose(written.q, unknown().q)
    np.testing.assert_array_equal(written.q, analysis.q[0])
    assert written.q.attrs == {"units": "bogus"}


@pytest.mark.parametrize("keywords", [("lat", "lon"), ("y", "x")])
def test_cells_that_are_listed_along_one_dimension(keywords):
    columns = unknown().broadcast_like(unknown().q).transpose(*DIMS)
    order = np.random.default_rng(0).permutation(36)
    raw = xr.Dataset({name: ("cell", v.values.ravel()[order]) for name, v in columns.items()})
    # The names that would be guessed hold something else.
    raw = raw.assign_coords(dict.fromkeys(keywords, raw.q.variable))
    ds = raw.da.declare(**dict(zip(keywords, ("p1", "p2"), strict=True)), depth="p3")
    place = dict(zip(keywords, (50.4, 1.3), strict=True))
    obs = xr.Dataset({"q": ("depth", [56.0, 56.0])}, place | {"depth": [30.0, 200.0]})
    assert ds.da.departures(obs)["mean"].values == pytest.approx([56.0, np.nan], 1e-3, nan_ok=True)
    prior = ds.da.perturb(5, {"q": 1.0}, seed=0)
    assert prior.da.enkf(obs, obs_error=1, radius={"horizontal": 200, "depth": 40}).obs_used == 1


def test_a_quantity_goes_before_a_name_that_sounds_like_a_coordinate():
    raw = xr.Dataset({"time": ("i", [1.0, 3.0])}, {"i": [0.0, 1.0]})
    ds = raw.da.declare(quantities={"time": "sea_water_age_since_surface_contact"})
    assert ds.da.perturb(3, 1.0, seed=0).time.sizes == {"member": 3, "i": 2}


def test_units_of_pressure_make_a_dimension_vertical():
    ds = xr.Dataset({"q": ("lv", [1.0, 3.0])}, {"lv": ("lv", [500.0, 700.0], {"units": "mb"})})
    assert at(ds, pressure=((), 60000.0, {"units": "Pa"})) == 2.0


def test_names_may_hold_spaces():
    ds = xr.Dataset({"sea ice": (("member", "x"), [[1.0, 9.0], [3.0, 9.0]])}, {"x": [0.0, 1.0]})
    ds = ds.da.declare(valid={"sea ice": ds.x < 0.5})
    obs = xr.Dataset({"sea ice": ((), 0.0)}, {"x": 0.4})
    assert ds.da.departures(obs)["mean"].item() == pytest.approx(2.0)
