"""UGRID meshes are interpolated within their faces."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from matplotlib.path import Path
from numpy.testing import assert_allclose

import xda
from xda.obs._faces import Faces
from xda.state._coords import unit_vectors

Y, X = (axis.ravel() for axis in np.mgrid[0:4.0, 0:6.0])
PROJECTED = [{"standard_name": f"projection_{axis}_coordinate", "units": "m"} for axis in "xy"]


def polygons():
    """Squares west of a spit at 2 < x < 3, and triangles east of it. -1 pads the triangles."""
    faces = []
    for first in (6 * row + column for row in range(3) for column in (0, 1, 3, 4)):
        a, b, c, d = first, first + 1, first + 7, first + 6
        faces += [[a, b, c, d]] if X[first] < 2 else [[a, b, c, -1], [a, c, d, -1]]
    return np.array(faces)


def plane(x, y):
    return 2 * x - 3 * y + 100 * (x > 2.5)


def mesh(start=0, fill=-1, transposed=False):
    faces = polygons()
    x, y = (np.nanmean(np.where(faces < 0, np.nan, axis[faces]), axis=1) for axis in (X, Y))
    table = xr.Variable(("face", "corner"), np.where(faces < 0, fill, faces + start))
    table.attrs = {"start_index": start} | ({} if np.isnan(fill) else {"_FillValue": fill})
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2}
    topology |= {"node_coordinates": "m_node_x m_node_y", "face_node_connectivity": "m_faces"}
    return xr.Dataset(
        {
            "m": ((), 0, topology | ({"face_dimension": "face"} if transposed else {})),
            "m_faces": table.T if transposed else table,
            "m_node_x": ("node", X, PROJECTED[0]),
            "m_node_y": ("node", Y, PROJECTED[1]),
            "h": ("node", plane(X, Y)),
            "s": ("face", plane(x, y)),
        }
    )


def at(name, x, y):
    return xr.Dataset({name: ("obs", np.zeros(len(x)))}, {"x": ("obs", x), "y": ("obs", y)})


def means(ds, obs, **options):
    return ds.da.departures(obs, **options)["mean"].values


@pytest.mark.parametrize(
    "layout", [{}, {"start": 1, "fill": 999999}, {"fill": np.nan}, {"start": 1, "transposed": True}]
)
def test_a_linear_field_on_nodes_is_exact_and_the_spit_is_left_out(layout):
    x, y = np.random.default_rng(0).uniform(0, [5, 3], (300, 2)).T
    x, y = np.append(x, X), np.append(y, Y)
    got, wet = means(mesh(**layout), at("h", x, y)), abs(x - 2.5) >= 0.5
    assert_allclose(got[wet], plane(x, y)[wet], atol=1e-9)
    assert np.isnan(got[abs(x - 2.5) < 0.39]).all()


def test_explain_names_the_faces():
    assert "'node', within the faces of 'm_faces'" in str(mesh().da.explain())


def test_a_gauge_just_ashore_is_moved_onto_the_edge():
    assert_allclose(means(mesh(), at("h", [2.05, -0.2], [0.5, 0.5])), [plane(2, 0.5), np.nan])


def test_a_field_on_faces_is_linear_inside_and_never_mixed_across_land():
    got = means(mesh(), at("s", [1.2, 1.9, 2.5, 4.1], [1.3, 1.4, 1.5, 1.6]))
    assert_allclose(got, [plane(1.2, 1.3), plane(1.5, 1.5), np.nan, plane(4.1, 1.6)])


def test_a_table_alone_serves_on_the_sphere_across_the_date_line():
    table = ("nele", "nvertex"), polygons() + 1, {"cf_role": "face_node_connectivity"}
    place = {"lat": ("node", Y / 100), "lon": ("node", (359.99 + X / 100) % 360 - 180)}
    ds = xr.Dataset({"h": ("node", plane(X, Y)), "element": table}, place)
    ds["element"] = ds.element.where(ds.element > 0)
    obs = at("h", [179.997, -179.985, -179.967], [0.012] * 3).rename(x="lon", y="lat")
    assert_allclose(means(ds, obs), [plane(0.7, 1.2), np.nan, plane(4.3, 1.2)], atol=1e-5)


def test_a_concave_polygon_and_one_round_the_pole():
    nodes = np.array([[0, 0], [4, 0], [4, 4], [2, 1], [0, 4.0]])
    points = np.random.default_rng(0).uniform(0, 4, (300, 2))
    face, stencil = Faces(nodes, np.arange(5)[None]).located(points)
    inside = Path(nodes).contains_points(points)
    assert_allclose(stencil.applied(nodes.T).T[inside], points[inside])
    assert (face[(abs(points[:, 0] - 2) < 0.5) & (points[:, 1] > 3)] == -1).all()
    cap = Faces(unit_vectors(np.full(6, 80.0), 60.0 * np.arange(6)), np.arange(6)[None])
    assert_allclose(cap.located(np.array([[0, 0, 1.0]]))[1].weights, 1 / 6)


@pytest.mark.parametrize("connected", [True, False])
def test_a_projected_mesh_takes_any_of_its_positions(connected):
    ds = mesh().assign(crs=((), 0, pyproj.CRS(32737).to_cf()))
    ds["m_node_x"] = ds.m_node_x.copy(data=5e5 + 100 * X)
    ds["m_node_y"] = ds.m_node_y.copy(data=9e6 + 100 * Y)
    ds = ds if connected else ds.set_coords(["m_node_x", "m_node_y"])[["h", "crs"]]
    x, y = 500150.0, 9000120.0
    lon, lat = pyproj.Proj("EPSG:32737")(x, y, inverse=True)
    prior, analyses = ds.da.perturb(5, {"h": 1.0}, seed=0), []
    for place in ({"x": x, "y": y}, {"m_node_x": x, "m_node_y": y}, {"lat": lat, "lon": lon}):
        obs = xr.Dataset({"h": 1.0}, place)
        assert_allclose(means(ds, obs), plane(1.5, 1.2), atol=1e-6)
        analyses.append(prior.da.enkf(obs, obs_error=1.0, radius="0.2 km").h)
    assert_allclose(analyses[2], analyses[0], atol=1e-6)
    assert_allclose((analyses[0] != prior.h).any("member"), np.hypot(X - 1.5, Y - 1.2) < 2)


def test_members_that_repeat_the_mesh_keep_it_through_an_operator_and_a_run():
    ds = mesh(fill=np.nan)
    members = ds.da.perturb(4, 1.0, seed=0)
    xr.testing.assert_identical(members[["m_faces", "m_node_x"]], ds[["m_faces", "m_node_x"]])
    prior = xr.concat([members.isel(member=i) for i in range(4)], "member", data_vars="all")
    obs = at("h", [1.5, 2.5], [1.0, 1.0]).assign_coords(time=1.0)
    for options in (
        {},
        {"operator": lambda ds: xr.Dataset({"h": 1.0 * ds.h})},
        {"model": lambda ds, dt: ds},
    ):
        start = prior.assign_coords(time=0.0 if "model" in options else 1.0)
        result = start.da.enkf(obs, obs_error=1.0, radius=2.0, **options)
        assert result.obs_used.item() == 1
        assert_allclose(result.m_faces.squeeze(), prior.m_faces)
        assert abs(result.s - prior.s).max() > 0


@pytest.mark.parametrize("nodes", [slice(12), np.random.default_rng(0).permutation(24)])
def test_a_table_that_no_longer_fits_its_nodes_warns(nodes):
    with pytest.warns(xda.DataWarning, match="do not fit the nodes"):
        got = means(mesh().isel(node=nodes), at("h", [0.5], [0.5]))
    assert_allclose(got, plane(0.5, 0.5))
