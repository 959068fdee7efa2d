"""Parametric levels, masks, positions and times, each as some model writes them."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from model_output import START, observed, position, wrf
from numpy.testing import assert_allclose, assert_array_equal
from textbook import haversine

import xda  # noqa: F401
from xda.state._fields import Fields
from xda.state._space import Space
from xda.state.conventions._translate import to_cf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID = {"lat": [0.0, 1.0], "lon": [0.0, 1.0]}
ORIGIN = {"lat": 0.0, "lon": 0.0}
S = np.array([-0.9, -0.5, -0.1])


def means(ds, obs):
    return ds.da.departures(obs)["mean"].values


def stretched(a, b):
    return (1 - b) * np.sinh(a * S) / np.sinh(a) + b * (
        np.tanh(a * (S + 0.5)) / np.tanh(a / 2) - 1
    ) / 2


# The terms of each formula of CF Appendix D, and the levels that they give. A tuple is a field.
PARAMETRIC = {
    "atmosphere_ln_pressure": ({"p0": 1e5, "lev": [0.1, 1, 2]}, 1e5 * np.exp([-0.1, -1, -2])),
    "atmosphere_sigma": ({"sigma": -S, "ps": (9e4,), "ptop": 1e4}, [82e3, 50e3, 18e3]),
    "atmosphere_hybrid_sigma_pressure": (
        {"ap": [1e3, 2e3, 3e3], "b": -S, "ps": (9e4,)},
        [82e3, 47e3, 12e3],
    ),
    "atmosphere_hybrid_height": ({"a": [10, 200, 900], "b": -S, "orog": (100,)}, [100, 250, 910]),
    "atmosphere_sleve": (
        {"a": 1 + S, "ztop": 1e4, "b1": -S, "b2": S**2, "zsurf1": (100,), "zsurf2": (10,)},
        [1098.1, 5052.5, 9010.1],
    ),
    "ocean_sigma": ({"sigma": S, "eta": (1,), "depth": (99,)}, [-89, -49, -9]),
    "ocean_s": (
        {"s": S, "eta": (1,), "depth": (100,), "a": 3, "b": 0.4, "depth_c": 10},
        1 + 11 * S + 90 * stretched(3, 0.4),
    ),
    "ocean_sigma_z": (
        {"sigma": [-0.25, -0.75, np.nan], "zlev": [np.nan, np.nan, -60]}
        | {"eta": (2,), "depth": (100,), "depth_c": 18},
        [-3, -13, -60],
    ),
    "ocean_double_sigma": (
        {"sigma": [0.25, 0.75, 1.5], "depth": (100,), "z1": 30, "z2": 10}
        | {"a": 1, "href": 100, "k_c": 2},
        [-5, -15, -60],
    ),
}


@pytest.mark.parametrize("name", PARAMETRIC)
def test_the_formulas_of_cf(name):
    terms, levels = PARAMETRIC[name]
    ds = xr.Dataset({"q": (("k", *GRID), np.arange(3.0)[:, None, None] + np.zeros((2, 2)))}, GRID)
    for term, value in terms.items():
        field = (list(GRID), np.full((2, 2), value)) if isinstance(value, tuple) else None
        ds[f"the_{term}"] = field or (("k",)[: np.ndim(value)], value)
    text = " ".join(f"{term}: the_{term}" for term in terms)
    ds.coords["k"] = "k", [1, 2, 3], {"standard_name": f"{name}_coordinate", "formula_terms": text}
    if "pressure" in name or name == "atmosphere_sigma":
        where = {"pressure": ([*levels, np.sqrt(levels[0] * levels[1])], "Pa")}
    else:
        where = {"altitude": ([*levels, (levels[0] + levels[1]) / 2], "m")}
    assert_allclose(
        means(ds, observed("q", np.arange(4), **ORIGIN, **where)), [0, 1, 2, 0.5], atol=1e-9
    )


@pytest.mark.parametrize("family", ["cam", "echam", "cdo"])
def test_hybrid_coefficients_without_a_formula(family):
    a, b = np.array([0.1, 0.2, 0.05]), np.array([0.0, 0.3, 0.9])
    ps = xr.DataArray([[7e4, 9e4], [8e4, 1e5]], GRID, attrs={"units": "Pa"})
    ds = xr.Dataset(
        {"T": np.log(xr.DataArray(1e5 * a, dims="lev") + xr.DataArray(b, dims="lev") * ps)}
    )
    ds["T"].attrs = {}
    if family == "cam":
        ds = ds.assign(hyam=("lev", a), hybm=("lev", b), PS=ps)
        ds.coords["lev"] = "lev", 1000 * (a + b), {"units": "hPa", "positive": "down"}
    else:
        dim = "nhym" if family == "cdo" else "lev"
        ds = ds.assign(hyam=(dim, 1e5 * a, {"units": "Pa"}), hybm=(dim, b))
        ds = ds.assign({"lnsp": np.log(ps)} if family == "cdo" else {"aps": ps})
        ds.coords["lev"] = [1.0, 2, 3]
    obs = observed("T", [0.0], lat=0.3, lon=0.6, pressure=(500.0, "hPa"))
    assert_allclose(means(ds, obs), np.log(5e4))


@pytest.mark.parametrize("seed", range(4))
def test_any_levels_of_the_user_equal_numpy_in_every_member(seed):
    rng = np.random.default_rng(seed)
    z = np.cumsum(rng.uniform(1, 30, (5, 9, 2, 2)), axis=1)
    z[:, 7:, 1] = np.nan  # shallower columns
    x, dims = rng.normal(size=z.shape), ("member", "k", *GRID)
    ds = xr.Dataset({"q": (dims, x)}, GRID | {"depth": (dims, z, {"units": "m"})})
    ds = ds.isel(k=slice(None, None, (-1) ** seed)).transpose(*rng.permutation(dims))
    depths = rng.uniform(0, np.nanmax(z, axis=1).mean(0).min(), 50)
    columns = [
        [np.interp(depths, z[m, : 9 - 2 * j, j, 0], x[m, : 9 - 2 * j, j, 0]) for j in (0, 1)]
        for m in range(5)
    ]
    expected = np.einsum("mjp,j->mp", columns, [0.7, 0.3])
    rows = ds.da.departures(observed("q", np.arange(50), lat=0.3, lon=0.0, depth=depths))
    used = rows.used.values
    assert used.sum() > 40
    deep = used & (depths > 10)
    assert_allclose(rows["mean"][deep], expected.mean(0)[deep])
    assert_allclose(rows.spread[deep], expected.std(0, ddof=1)[deep])


def test_fvcom_has_currents_between_three_nodes():
    sigma, h = np.array([-0.1, -0.5, -0.9]), np.array([10.0, 20, 60])
    ds = xr.Dataset(
        {
            "h": ("node", h),
            "zeta": ("node", np.zeros(3)),
            "nv": (("three", "nele"), [[1], [2], [3]]),
        },
        {"lat": ("node", [0.0, 0, 3]), "lon": ("node", [0.0, 3, 0])},
    ).assign_coords(latc=("nele", [1.0]), lonc=("nele", [1.0]))
    ds.coords["siglay"] = ("siglay", "node"), sigma[:, None] + 0 * h
    ds["u"] = ("siglay", "nele"), -30 * sigma[:, None]
    assert_allclose(means(ds, observed("u", [0.0], lat=1.0, lon=1.0, depth=(12.0, "m"))), 12)


def nemo():
    """T and U merged from their files and the mesh. The last level and the first row are land."""
    wet, flat = np.ones((1, 3, 5, 6), "i1"), ("y", "x")
    wet[:, -1], wet[:, :, 0] = 0, 0
    (lat, lon), (lat_u, lon_u) = (position(np.arange(5), np.arange(6) + s) for s in (0, 0.5))
    depths = [5.0, 15, 25]
    ds = xr.Dataset(
        {
            "toce": (("deptht", *flat), 20.0 * wet[0]),
            "uoce": (("depthu", *flat), lon_u * wet[0]),
            **dict.fromkeys(["tmask", "umask"], (("t", "z", *flat), wet)),
            "gphiu": (flat, lat_u),
            "glamu": (flat, lon_u),
        },
        {"nav_lat": (flat, lat), "nav_lon": (flat, lon), "deptht": depths, "depthu": depths},
    )
    ds.uoce.encoding["coordinates"] = "nav_lat nav_lon"  # as in its own file
    return ds


def test_nemo_has_a_place_and_a_mask_for_each_grid():
    ds, at = nemo(), {"lat": 0.3, "lon": 10.15}
    assert_allclose(means(ds, observed("uoce", [0.0], depth=5.0, **at)), 10.15, rtol=1e-6)
    rows = ds.da.departures(observed("toce", [0.0, 1], depth=[20.0, 25], **at))
    assert_allclose(rows["mean"], [20, np.nan])
    assert rows.reason[1] == "under the ground or the sea floor"
    with pytest.warns(UserWarning, match="NEMO's U points"):
        means(ds.drop_vars(["gphiu", "glamu"]), observed("uoce", [0.0], depth=5.0, **at))
    prior = ds.da.perturb(5, 1.0, seed=0)
    here = {"lat": float(ds.gphiu[2, 2]), "lon": float(ds.glamu[2, 2])}
    analysis = prior.da.enkf(observed("uoce", [11.0], depth=5.0, **here), obs_error=1, radius=8)
    moved = abs(analysis - prior)[["toce", "uoce"]].max(["member", "deptht", "depthu"]) > 1e-12
    assert np.argwhere(moved.uoce.values).tolist() == [[2, 2]]
    assert np.argwhere(moved.toce.values).tolist() == [[2, 2], [2, 3]]


def test_a_nemo_restart_has_one_set_of_dimensions():
    ds = nemo().drop_vars(["deptht", "depthu"])
    dims = "nav_lev", "y", "x"
    variables = {"tn": ds.toce, "un": ds.uoce, "tmask": ds.tmask[0], "umask": ds.umask[0]}
    ds = ds[["gphiu", "glamu"]].assign({name: (dims, v.values) for name, v in variables.items()})
    ds["nav_lev"] = [5.0, 15, 25]
    obs = observed("un", [0.0], depth=20.0, lat=0.3, lon=10.15)
    assert_allclose(means(ds, obs), 10.15, rtol=1e-6)


def test_nemo_levels_that_follow_the_floor_come_from_the_mesh():
    ds = nemo()
    depths = ds.deptht.values[:, None, None] * (1 + ds.nav_lat.values)
    ds = ds.assign(gdept_0=(("t", "z", "y", "x"), depths[None]), toce=ds.toce.copy(data=depths))
    assert_allclose(means(ds, observed("toce", [0.0], depth=11.0, lat=0.3, lon=10.15)), 11)


def test_two_grids_on_the_same_dimensions_must_be_named():
    ds = nemo().rename(nav_lat="tlat", nav_lon="tlon", gphiu="ulat", glamu="ulon", uoce="q")
    ds = ds[["q", "ulat", "ulon"]].isel(depthu=0, drop=True)
    obs = observed("q", [0.0], lat=0.3, lon=10.15)
    with pytest.warns(UserWarning, match="could be the latitude of 'q'"):
        means(ds, obs)
    ds.q.encoding["coordinates"] = "ulon ulat"
    assert_allclose(means(ds, obs), 10.15, rtol=1e-6)


@pytest.mark.parametrize("perturbed", [False, True])
def test_land_without_a_mask_is_noticed_where_it_is_touched(perturbed):
    ds = nemo()[["toce"]]
    ds = ds.da.perturb(4, 0.5, seed=0) if perturbed else ds
    means(ds, observed("toce", [0.0], depth=10.0, lat=0.3, lon=10.15))
    with pytest.warns(UserWarning, match="no wet mask"):
        means(ds, observed("toce", [0.0], depth=20.0, lat=0.3, lon=10.15))


WET = np.array([[0.0, 1], [1, 1]])


@pytest.mark.parametrize(
    ("name", "values", "attrs", "honoured"),
    [
        ("wet_c", WET, {}, True),
        ("hFacC", 0.2 * WET, {}, True),
        ("KMT", 30 * WET.astype(int), {}, True),
        ("mask", WET, {"option_0": "land", "option_1": "water"}, True),
        ("sea", WET, {"standard_name": "sea_binary_mask"}, True),
        ("LANDMASK", WET, {}, False),
        ("lsm", WET, {"standard_name": "land_binary_mask"}, False),
    ],
)
def test_the_masks_of_oceans_and_the_flags_of_atmospheres(name, values, attrs, honoured):
    field = list(GRID), 4 * WET, {"long_name": "ocean tracer"}
    ds = xr.Dataset({"q": field, name: (list(GRID), values, attrs)}, GRID)
    assert_allclose(means(ds, observed("q", [0.0], lat=0.5, lon=0.5)), 4 if honoured else 3)
    if attrs:  # the air above is not masked by it
        ds.q.attrs = {"standard_name": "air_temperature"}
        assert_allclose(means(ds, observed("q", [0.0], lat=0.5, lon=0.5)), 3)


MAPPINGS = {
    "rotated": (
        {"grid_mapping_name": "rotated_latitude_longitude"}
        | {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0},
        "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10",
        ("rlon", "rlat", "degrees", 1.0, np.pi / 180),
    ),
    "lambert": (
        {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [45.0, 55.0]}
        | {"longitude_of_central_meridian": 10.0, "latitude_of_projection_origin": 50.0},
        "+proj=lcc +lat_1=45 +lat_2=55 +lat_0=50 +lon_0=10",
        ("x", "y", "km", 100.0, 1000.0),
    ),
}


def mapped(name):
    attrs, text, (x, y, units, step, scale) = MAPPINGS[name]
    axis = step * np.arange(-10.0, 11)
    ds = xr.Dataset({"crs": ((), 0, attrs)}, {d: (d, axis, {"units": units}) for d in (x, y)})
    ds["q"] = (y, x), axis + 3 * axis[:, None], {"grid_mapping": "crs"}
    return ds, pyproj.Proj(text + " +ellps=WGS84"), scale


@pytest.mark.parametrize("name", MAPPINGS)
def test_a_grid_mapping_gives_true_positions_and_km(name):
    ds, projection, scale = mapped(name)
    x, y = np.array(projection(14.0, 53.0)) / scale
    obs = observed("q", [x + 3 * y + 1], lat=53.0, lon=14.0)
    assert_allclose(means(ds, obs), x + 3 * y)
    assert not ds.da.departures(observed("q", [0.0], lat=-50.0, lon=-170.0)).used.any()
    prior = ds.da.perturb(5, 1.0, seed=0)
    moved = abs(prior.da.enkf(obs, obs_error=1, radius=300).q - prior.q).max("member") > 1e-12
    lon, lat = projection(*np.meshgrid(*[ds[ds.q.dims[0]] * scale] * 2), inverse=True)
    assert_array_equal(moved, haversine(lat, lon, 53, 14) < 300)
    own = observed("q", obs.q.values, **dict(zip(ds.q.dims, (y, x), strict=True)))
    xr.testing.assert_allclose(
        *(prior.da.enkf(each, obs_error=1, radius="300 km").q for each in (obs, own)), atol=1e-3
    )
    with pytest.raises(ValueError, match="keep its grid mapping 'crs'"):
        means(ds[["q"]], obs)


def test_a_radius_that_only_fits_the_projection_is_taken_in_its_units():
    with pytest.warns(UserWarning, match="Write it as '333.58. km'"):
        space = Space.of(Fields.of(mapped("rotated")[0], None).grid, 3, "radius")
    assert_allclose(space.metric.radii, 333.585, rtol=1e-5)


def test_a_space_gives_the_metric_of_each_radius():
    grid, several = Fields.of(wrf(), None).grid, [150, {"horizontal": "3e5 m", "pressure": "2 hPa"}]
    space = Space.spanning(grid, several, "radius")
    assert [space.metric_of(each).radii.tolist() for each in several] == [[150, np.inf], [300, 200]]
    with pytest.raises(ValueError, match="is in hPa, but its coordinate is in km"):
        Space.of(grid, "3 hPa", "radius")


def sphere(count):
    n = np.arange(count)
    return np.arcsin(2 * (n + 0.5) / count - 1), n * 2.399963 % (2 * np.pi)


@pytest.mark.parametrize("layout", ["mpas", "any mesh", "cubed sphere"])
def test_global_meshes(layout):
    lat, lon = sphere(2400)
    if layout == "cubed sphere":
        dims, north, east = (
            ("nf", "Ydim", "Xdim"),
            {"units": "degrees_north"},
            {"units": "degrees_east"},
        )
        lats, lons = (np.degrees(a).reshape(6, 20, 20) for a in (lat, lon))
        coords = {"lats": (dims, lats, north), "lons": (dims, lons, east)}
        coords |= {
            "Ydim": ("Ydim", np.arange(20.0), north),
            "Xdim": ("Xdim", np.arange(20.0), east),
        }
        ds = xr.Dataset({"q": (dims, np.sin(np.radians(lats)))}, coords)
    else:
        dim, names = (
            ("nCells", ("latCell", "lonCell")) if layout == "mpas" else ("n", ("lat", "lon"))
        )
        ds = xr.Dataset({"q": (dim, np.sin(lat)), names[0]: (dim, lat), names[1]: (dim, lon)})
    ds = xr.concat([ds, ds], "member", data_vars="all", coords="all")
    assert_allclose(
        means(ds, observed("q", [0.0, 1], lat=[30, 1], lon=1.0)), [0.5, 0.01745], atol=2e-3
    )


def test_members_on_different_grids_are_refused():
    first = nemo()[["toce"]]
    ds = xr.concat([first, first.assign_coords(nav_lat=first.nav_lat + 1)], "member", coords="all")
    with pytest.raises(ValueError, match="differs between times or members"):
        means(ds, observed("toce", [0.0], depth=5.0, lat=0.3, lon=10.15))


def test_wrf_gives_its_times_as_text():
    later = wrf().assign(Times=("Time", [b"2020-01-01_06:00:00"]), T2=wrf().T2 + 1)
    ds, at = xr.concat([wrf(), later], "Time"), {"lat": 0.55, "lon": 10.25}
    obs = observed("T2", [0.0, 1], time=START + np.array([0, 5], "m8[h]"), **at)
    assert_allclose(np.diff(means(ds, obs)), 1)


@pytest.mark.parametrize("layout", ["cfgrib", "one start", "start of length one", "many starts"])
def test_a_forecast_is_analysed_at_its_valid_times(layout):
    leads = np.arange(3) * np.timedelta64(1, "D")
    ds = xr.Dataset({"t": (("member", "lead"), np.eye(4, 3))}, {"lead": leads, "init": START})
    if layout == "cfgrib":
        ds = ds.assign_coords(valid_time=ds.init + ds.lead).rename(init="time", lead="step")
    elif layout == "start of length one":
        ds = ds.expand_dims("init")
    elif layout == "many starts":
        ds = ds.isel(lead=0).drop_vars("init").expand_dims(init=START + leads - leads[1])
        ds = ds.assign_coords(lead=leads[1])
    analysis = ds.da.enkf(observed("t", [1.0], time=START + leads[1]), obs_error=1)
    assert_array_equal(abs(analysis.t - ds.t).max("member").squeeze() > 1e-12, [False, True, False])
    assert analysis.t.dims == ds.t.dims
    if layout in ("cfgrib", "one start"):  # observations that are labelled like the forecast
        along = ds.t.dims[1]
        obs = xr.ones_like(ds.isel({"member": 0, along: [1]})).drop_vars("init", errors="ignore")
        xr.testing.assert_equal(ds.da.enkf(obs, obs_error=1), analysis)


def test_leads_in_months_follow_the_calendar():
    coords = {"init": START, "lead": ("lead", [0, 1, 2], {"units": "months"})}
    ds = xr.Dataset({"t": ("lead", [1.0, 2, 3])}, coords)
    assert_allclose(means(ds, observed("t", [0.0], time=np.datetime64("2020-02-29", "ns"))), 2)


def test_tidy_data_is_not_touched_and_no_field_is_read():
    tidy = xr.Dataset({"q": (list(GRID), WET)}, GRID)
    assert to_cf(tidy) is tidy

    def unread(block):
        raise AssertionError

    ds = wrf().da.perturb(3, 1.0, seed=0)
    for name in ("T", "P", "U", "V"):
        ds[name] = ds[name].copy(data=ds[name].chunk().data.map_blocks(unread, meta=np.empty(0)))
    before = ds.copy()
    obs = observed("t", [0.0], {"standard_name": "air_temperature"}, lat=0.55, lon=10.25)
    obs.coords["pressure"] = "obs", [500.0], {"units": "hPa"}
    assert ds.da.enkf(obs, obs_error=1, radius=100)["T"].chunks
    assert all(v.attrs == before[n].attrs and not v.encoding for n, v in ds.variables.items())
