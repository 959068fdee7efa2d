"""Unstructured meshes as the UGRID conventions, version 1.0, describe them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.backend._arrays import to_host
from xda.state._coords import degrees, meaning, plane_axis, unit_vectors
from xda.state._positions import POSITION_ATTRS, from_vectors
from xda.state.conventions._builder import CONSTANT, KNOWN, CFBuilder

#: In the encoding of a table of the nodes of each face, its :class:`Mesh`.
MESH = "ugrid_mesh"
_FACES = "face_node_connectivity"
_MOST_CORNERS = 12  # a longer dimension of such a table counts faces; a judgement


class Mesh(NamedTuple):
    """The name of a table of the nodes of each face, and the dimensions of its mesh."""

    table: Hashable
    node: Hashable
    face: Hashable
    edge: Hashable | None

    def corners(self, table: xr.Variable, nodes: int) -> np.ndarray | None:
        """The nodes ``(faces, corners)`` of each face, counted from 0.

        A face with fewer corners than others repeats its last. None if the table does not fit so
        many ``nodes``.
        """
        index = to_host(table.data).astype(float)
        index = index if table.dims[0] == self.face else index.T
        index[(index == table.attrs.get("_FillValue")) | (index < 0)] = np.nan
        # The default is 0, but only a table that counts from 1 can reach the number of nodes.
        from_one = (index == nodes).any() and not (index == 0).any()
        index -= int(table.attrs.get("start_index", from_one))
        given = index >= 0
        if (index >= nodes).any() or not given[:, 0].all():
            return None
        last = np.maximum.accumulate(given * np.arange(index.shape[1]), axis=1)
        return np.take_along_axis(index, last, axis=1).astype(np.intp)


def translate(builder: CFBuilder) -> None:
    """Make coordinates of the positions that a mesh names, and constants of its tables."""
    roles = {
        n: str(v.attrs["cf_role"]) for n, v in builder.variables.items() if "cf_role" in v.attrs
    }
    tables: dict[Hashable, dict] = {name: {} for name, role in roles.items() if role == _FACES}
    for name, role in roles.items():
        if role.endswith("_connectivity") or role == "mesh_topology":
            builder.note(name, CONSTANT, KNOWN)
        if role == "mesh_topology":
            topology = builder[name].attrs
            _describe_parts(builder, topology)
            if topology.get(_FACES) in builder and int(topology.get("topology_dimension", 2)) == 2:
                tables[topology[_FACES]] = topology
    for table, topology in tables.items():
        if len(builder.dims(table)) == 2 and (mesh := _mesh(builder, table, topology)):
            builder.put(table, builder.once(table))
            builder.note(table, MESH, mesh)
            _add_centres(builder, mesh)


def _named(builder: CFBuilder, topology: dict, key: str) -> list[str]:
    return [name for name in str(topology.get(key, "")).split() if name in builder]


def _describe_parts(builder: CFBuilder, topology: dict) -> None:
    for key in map(str, topology):
        for i, name in enumerate(_named(builder, topology, key)):
            if key.endswith("_connectivity"):
                builder.note(name, CONSTANT, KNOWN)
            elif key.endswith("_coordinates") and len(builder.dims(name)) == 1:
                if i < 2 and name[-1] in "xyXY" and _axis(builder, name) is None:
                    builder.describe(name, axis=name[-1].upper())
                own, first = builder[name], builder.once(name)
                if _axis(builder, name) and (own.ndim == 1 or first.broadcast_equals(own)):
                    builder.put(name, first, coord=True)


def _axis(builder: CFBuilder, name: Hashable) -> str | None:
    """``lat``, ``lon``, ``x`` or ``y``, if the variable is one of those."""
    attrs = builder[name].attrs
    meant = meaning(name, attrs) or plane_axis(xr.DataArray(name=name, attrs=attrs))
    return meant if meant in ("lat", "lon", "x", "y") else None


def _positions(builder: CFBuilder) -> dict[Hashable, dict[str, Hashable]]:
    """For each dimension, the names of the positions along it by their :func:`_axis`."""
    found: dict[Hashable, dict[str, Hashable]] = {}
    for name in builder.variables:
        if len(dims := builder.dims(name)) == 1 and (axis := _axis(builder, name)):
            found.setdefault(dims.pop(), {}).setdefault(axis, name)
    return found


def _mesh(builder: CFBuilder, table: Hashable, topology: dict) -> Mesh | None:
    """The dimensions of a mesh: as its ``topology`` says, or else as its positions show."""

    def stated(place: str) -> Hashable | None:
        names = _named(builder, topology, f"{place}_coordinates")
        dims = [topology.get(f"{place}_dimension"), *(d for n in names for d in builder.dims(n))]
        return next((dim for dim in dims if dim in builder.sizes), None)

    first, second = (dim for dim in builder[table].dims if dim not in builder.batch)
    placed, sizes = _positions(builder), builder.sizes
    if (face := stated("face")) not in (first, second):
        transposed = second in placed or not 3 <= sizes[second] <= max(sizes[first], _MOST_CORNERS)
        face = second if transposed else first
    others = [dim for dim in placed if dim not in (first, second)]
    node = stated("node") or min(others, key=sizes.__getitem__, default=None)  # edges are more
    return None if node is None else Mesh(table, node, face, stated("edge"))


def _add_centres(builder: CFBuilder, mesh: Mesh) -> None:
    """Give the faces the mean of their nodes as positions, if the file has none."""
    placed = _positions(builder)
    fields = (name for name in builder.fields() if CONSTANT not in builder[name].encoding)
    if mesh.face in placed or not any(mesh.face in builder.dims(name) for name in fields):
        return
    nodes = placed.get(mesh.node, {})
    if (corners := mesh.corners(builder[mesh.table], builder.sizes[mesh.node])) is None:
        return
    distinct = np.diff(corners, axis=1, prepend=-1) != 0
    shares = distinct / distinct.sum(axis=1, keepdims=True)
    for axes in (axes for axes in (("lat", "lon"), ("x", "y")) if set(axes) <= nodes.keys()):
        pair = [xr.DataArray(builder.once(nodes[axis])) for axis in axes]
        sphere = axes[0] == "lat"
        places = unit_vectors(*map(degrees, pair)) if sphere else np.stack(pair, axis=-1)
        centres = np.einsum("fc,fcj->fj", shares, places[corners])
        for axis, like, values in zip(
            axes, pair, from_vectors(centres) if sphere else centres.T, strict=True
        ):
            attrs = POSITION_ATTRS.get(axis) or like.attrs | {"axis": axis.upper()}
            builder.put(f"{mesh.face}_{axis}", xr.Variable([mesh.face], values, attrs), coord=True)
