"""The true latitude and longitude of every variable, and the direction of its grid."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, warn
from xda.state._coords import MEMBER_NAMES, degrees, meaning, plane_axis, unit_vectors
from xda.state._staggering import by_size
from xda.state._stated import is_stated
from xda.state._units import convert
from xda.state.conventions._builder import CAVEAT, CFBuilder

_ROUGHLY = 0.7  # the cosine of the angle within which an axis runs east, or west

if TYPE_CHECKING:
    from pyproj import Transformer

#: In the encoding of a latitude that was computed from a grid mapping, its :class:`Projection`.
PROJECTION = "projection"
POSITION_ATTRS = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}
_AXES = {
    "x": ("projection_x_coordinate", "grid_longitude", "rlon"),
    "y": ("projection_y_coordinate", "grid_latitude", "rlat"),
}


class Projection(NamedTuple):
    """A grid mapping, its coordinates, and the size of their unit in that of the mapping."""

    attrs: tuple[tuple[str, object], ...]
    x: Hashable
    y: Hashable
    scale: float

    @property
    def rotated(self) -> bool:
        """Whether its coordinates are degrees round another pole."""
        return dict(self.attrs).get("grid_mapping_name") == "rotated_latitude_longitude"

    def to_plane(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of true positions; infinite where the projection does not reach."""
        x, y = _transformer(self.attrs).transform(lon, lat, direction="INVERSE")
        return np.asarray(x) / self.scale, np.asarray(y) / self.scale


@lru_cache(maxsize=8)
def _transformer(attrs: tuple[tuple[str, object], ...]) -> Transformer:
    import pyproj

    stated = dict(attrs)
    try:
        crs = pyproj.CRS.from_cf(stated)
    except (KeyError, pyproj.exceptions.CRSError):
        texts = (v for key, v in stated.items() if key.startswith(("proj4", "EPSG_code")))
        text = next(filter(None, texts), None)
        if text is None:
            raise
        crs = pyproj.CRS(text)
    earth = crs.source_crs if crs.is_derived and crs.is_geographic else crs.geodetic_crs
    return pyproj.Transformer.from_crs(crs, earth, always_xy=True)


@lru_cache(maxsize=4)  # a cycling run asks again in each cycle
def _unprojected(projection: Projection, x: bytes, y: bytes) -> tuple[np.ndarray, np.ndarray]:
    east, north = np.meshgrid(*(np.frombuffer(axis) * projection.scale for axis in (x, y)))
    lon, lat = _transformer(projection.attrs).transform(east, north)
    return np.where(np.isfinite(lat), lat, np.nan), np.where(np.isfinite(lon), lon, np.nan)


def locate(builder: CFBuilder, member: Hashable | None) -> None:
    """Give every field that can have them one fixed latitude and longitude, as coordinates."""
    found = {name: meaning(name, variable.attrs) for name, variable in builder.variables.items()}
    found = {name: meant for name, meant in found.items() if meant in ("lat", "lon")}
    for name in list(found):
        if str(name).endswith(("_bnds", "_bounds")) or not _once(builder, name, member):
            del found[name]
    lats, lons = ([n for n in found if found[n] == meant] for meant in ("lat", "lon"))
    _radians(builder, lats, lons)
    _dummy_axes(builder, lats, "grid_latitude")
    _dummy_axes(builder, lons, "grid_longitude")
    for name in builder.fields():
        dims = builder.dims(name)
        fitting = [lat for lat in lats if builder.dims(lat) <= dims]
        if len(dims) > 1 and not fitting:
            lats += _from_mapping(builder, name) or _from_neighbour(builder, name, lats, lons)
        elif len(fitting) > 1:
            _note_caveat(builder, name, [lat for lat in fitting if len(builder.dims(lat)) > 1])


def _note_caveat(builder: CFBuilder, name: Hashable, lats: list[Hashable]) -> None:
    """Grids that share their dimensions can only be told apart by what a variable names."""
    if any(is_stated(builder[lat]) for lat in lats):
        return
    if len(lats) > 1 and not set(lats) & set(builder.named(name)):
        builder.note(
            name,
            CAVEAT,
            f"Each of {listed(lats)} could be the latitude of {name!r}. Name its own, as in "
            f"ds.da.declare(lat={{{name!r}: {lats[0]!r}}}, lon={{{name!r}: ...}}).",
        )


def _once(builder: CFBuilder, name: Hashable, member: Hashable | None) -> bool:
    """Take a position that is repeated along members or times once. False if it is the state."""
    variable = builder[name]
    if not builder.dims(name):
        return member not in variable.dims
    if builder.batch.isdisjoint(variable.dims):
        return True
    if (first := builder.once(name)).broadcast_equals(variable):
        builder.put(name, first, coord=True)
        return True
    return name in builder.coords or {member, *MEMBER_NAMES}.isdisjoint(variable.dims)


def _radians(builder: CFBuilder, lats: list[Hashable], lons: list[Hashable]) -> None:
    """A mesh without units that spans just what the globe does in radians is the globe."""
    for lat, lon in ((a, b) for a in lats for b in lons if builder[a].dims == builder[b].dims):
        if "units" in builder[lat].attrs or "units" in builder[lon].attrs or builder[lat].size < 12:
            continue
        north, east = builder[lat].values, builder[lon].values
        poles = min(north.max(), -north.min()) > 1.3 and abs(north).max() <= math.pi / 2 + 1e-6
        if poles and 5.8 < np.ptp(east) <= 2 * math.pi + 1e-6:
            builder.describe(lat, units="radians")
            builder.describe(lon, units="radians")


def _dummy_axes(builder: CFBuilder, names: list[Hashable], standard_name: str) -> None:
    """An axis is no latitude or longitude where a fuller one beside it says otherwise."""
    for axis in [name for name in names if name in builder.sizes and not is_stated(builder[name])]:
        fuller = [n for n in names if {axis} < builder.dims(n) and not _is_bounds(builder, n)]
        gaps = (abs((builder[n] - builder[axis] + 180) % 360 - 180).max() for n in fuller)
        if max(map(float, gaps), default=0) > 1e-3:
            builder.own(axis).attrs["standard_name"] = standard_name
            names.remove(axis)


def _is_bounds(builder: CFBuilder, name: Hashable) -> bool:
    variables = builder.variables.values()
    return any(name == v.attrs.get("bounds", v.encoding.get("bounds")) for v in variables)


def _add(
    builder: CFBuilder, dims: tuple[Hashable, ...], lat: np.ndarray, lon: np.ndarray
) -> Hashable:
    suffix = "_" + "_".join(map(str, dims)) if builder.first("lat", "lon") else ""
    for meant, values in (("lat", lat), ("lon", lon)):
        builder.put(meant + suffix, xr.Variable(dims, values, POSITION_ATTRS[meant]), coord=True)
    return "lat" + suffix


def _axis(builder: CFBuilder, name: Hashable, axis: str) -> Hashable | None:
    for dim in (dim for dim in builder[name].dims if dim in builder):
        attrs = builder[dim].attrs
        plain = plane_axis(xr.DataArray(name=dim, attrs=attrs)) == axis
        if plain or dim in _AXES[axis] or attrs.get("standard_name") in _AXES[axis]:
            return dim
    return None


def projection_of(
    variable: xr.Variable, variables: Mapping[Hashable, xr.Variable], x: Hashable, y: Hashable
) -> Projection | None:
    """The grid mapping of ``variable``, or the only one among ``variables``, if it can be read."""
    stated = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    mappings = [n for n, v in variables.items() if marks & v.attrs.keys()]
    names = [str(stated).partition(":")[0], *mappings[: len(mappings) == 1]]
    if (mapping := next((name for name in names if name in variables), None)) is None:
        return None
    attrs = tuple(
        (key, tuple(np.asarray(value).tolist()) if np.size(value) > 1 else np.asarray(value).item())
        for key, value in variables[mapping].attrs.items()
    )
    from pyproj.exceptions import ProjError

    try:
        return Projection(attrs, x, y, _scale(attrs, str(variables[x].attrs.get("units"))))
    except (KeyError, ValueError, ProjError):  # observations by latitude are then refused
        return None


def _from_mapping(builder: CFBuilder, name: Hashable) -> list[Hashable]:
    if (x := _axis(builder, name, "x")) is None or (y := _axis(builder, name, "y")) is None:
        return []
    if (projection := projection_of(builder[name], builder.variables, x, y)) is None:
        return []
    lat, lon = _unprojected(
        projection, *(builder[d].values.astype(float).tobytes() for d in (x, y))
    )
    builder.note(added := _add(builder, (y, x), lat, lon), PROJECTION, projection)
    return [added]


def _scale(attrs: tuple[tuple[str, object], ...], units: str) -> float:
    crs = _transformer(attrs).source_crs
    assert crs is not None
    if crs.is_geographic or units == "None":
        return 1.0
    if units.startswith("rad"):  # the scanning angles of a geostationary satellite
        return float(dict(attrs)["perspective_point_height"])  # type: ignore[arg-type]
    return float(convert(1.0, units, "m", name="x")) / crs.axis_info[0].unit_conversion_factor


def _from_neighbour(
    builder: CFBuilder, name: Hashable, lats: list[Hashable], lons: list[Hashable]
) -> list[Hashable]:
    """The positions of a staggered grid that has none, halfway between those of another."""
    for lat, lon in ((a, b) for a in lats for b in lons if builder[a].dims == builder[b].dims):
        source, angles = builder[lat], (degrees(xr.DataArray(builder[n])) for n in (lat, lon))
        vectors = xr.Variable([*source.dims, "_xyz"], unit_vectors(*angles))
        foreign = [dim for dim in source.dims if dim not in builder[name].dims]
        if (moved := by_size(vectors, foreign, builder[name].sizes, extrapolate=True)) is not None:
            return [_add(builder, moved.dims[:-1], *from_vectors(moved.values))]
    return []


def from_vectors(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latitudes and longitudes, in degrees, of ``vectors (..., 3)``."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def x_direction(lat: xr.DataArray, lon: xr.DataArray) -> xr.Variable | None:
    """The angle in radians, anticlockwise from east, in which a grid's x axis runs."""
    if lat.dims != lon.dims or lat.ndim < 2:  # rows along the parallels
        return None if lat.dims == lon.dims else xr.Variable((), 0.0)
    names = r"(?i)west_east.*|xi_.*|n?[xi](_.*|[a-z]|dim)?|[rn]?lon.*|grid_xt?"
    along = [d for d in lat.dims if re.fullmatch(names, str(d)) or plane_axis(lat[d]) == "x"]
    dim = along[0] if along else lat.dims[-1]
    if lat.sizes[dim] < 2:
        return None
    north, east = degrees(lat), degrees(lon)
    order = min(2, lat.sizes[dim] - 1)
    step = np.gradient(unit_vectors(north, east), axis=lat.dims.index(dim), edge_order=order)  # type: ignore[call-overload]
    labelled = dim in lat.coords and lat[dim].dtype.kind in "iuf"
    if labelled and lat[dim][1] < lat[dim][0]:
        step = -step
    eastward, northward = unit_vectors(0 * north, east + 90), unit_vectors(north + 90, east)
    angle = np.arctan2((step * northward).sum(-1), (step * eastward).sum(-1))
    # Models' grids are right-handed, and most run east. Reversing or transposing one undoes both.
    if not (along and labelled) and (easting := np.nanmean(np.cos(angle))) < _ROUGHLY:
        mirrored = _is_mirrored(unit_vectors(north, east), lat.dims.index(dim))
        if not along or mirrored or easting < -_ROUGHLY:
            warn(
                f"Vectors are turned as if the grid's x axis ran along {dim!r} in the order "
                "stored, but the grid looks reversed or transposed. Give the x dimension a "
                "coordinate that grows along x, with the attribute axis='X', or give the angle "
                "with ds.da.declare(angle=...).",
                AssumptionWarning,
            )
    return xr.Variable(lat.dims, angle)


def _is_mirrored(places: np.ndarray, x: int) -> bool:
    """Whether the other axis of ``places (rows, columns, 3)`` points to the right of axis ``x``."""
    if places.ndim != 3 or min(places.shape) < 2:
        return False
    up = np.cross(np.gradient(places, axis=x), np.gradient(places, axis=1 - x))
    return bool(np.nanmean(np.sign((up * places).sum(-1))) < 0)
