"""Projections and coastlines, through cartopy. Nothing here downloads anything."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from xda._checks import optional
from xda.state._coords import unit_vectors
from xda.state._positions import from_vectors

if TYPE_CHECKING:
    from cartopy.crs import Projection
    from cartopy.mpl.geoaxes import GeoAxes
    from matplotlib.axes import Axes
    from shapely import LineString

_COAST = {"edgecolor": "0.15", "facecolor": "none", "linewidth": 0.5, "zorder": 2}
_COARSEST = 20.0  # degrees that a map must span for half-degree coasts to be of use


def projection_of(ax: Axes) -> Projection | None:
    """That of cartopy's axes, and None for plain ones."""
    return getattr(ax, "projection", None)


def true_positions() -> Projection:
    """Longitude and latitude."""
    return optional("cartopy.crs", "maps").PlateCarree()


def chosen(projection: object, lat: np.ndarray, lon: np.ndarray) -> Projection:
    """``projection``, or for ``"auto"`` one that suits cells at these positions."""
    crs = optional("cartopy.crs", "maps")
    if isinstance(projection, crs.Projection):
        return projection
    if projection != "auto":
        raise ValueError(
            "projection must be 'auto' or one of cartopy's, such as cartopy.crs.Robinson(), not "
            f"{projection!r:.40}."
        )
    known = np.isfinite(lat + lon)
    lat, lon, cells = lat[known], lon[known], unit_vectors(lat[known], lon[known])
    centre = cells.mean(axis=0)
    north, east = map(float, from_vectors(centre))
    if (cells @ centre).min() > 0.3 * np.linalg.norm(centre):  # within 72 degrees of the centre
        north = np.sign(north) * 90 if abs(north) > 85 else north
        return crs.LambertAzimuthalEqualArea(0.0 if abs(north) == 90 else east, north)
    middle = float(lon.min() + lon.max()) / 2
    whole = np.ptp(lon) > 300
    middle = 180.0 * round(middle / 180) if whole else middle
    return crs.Robinson(middle) if whole and np.ptp(lat) > 120 else crs.PlateCarree(middle)


def finish(ax: GeoAxes, span: float, coast: bool) -> None:
    """Add labelled meridians and parallels to a map ``span`` degrees high, and a ``coast``."""
    limits = ax.axis()
    lines = ax.gridlines(draw_labels=True, color="0.4", alpha=0.5, linewidth=0.3, linestyle=":")
    lines.top_labels = lines.right_labels = lines.rotate_labels = False
    lines.x_inline = lines.y_inline = False
    lines.xlabel_style = lines.ylabel_style = {"size": "small"}
    if coast and (scale := _stored_scale(span)) is not None:
        ax.coastlines(scale, color=_COAST["edgecolor"], linewidth=_COAST["linewidth"])
    elif coast and span > _COARSEST:
        ax.add_geometries(_bundled_coast(), true_positions(), **_COAST)
    ax.axis(limits)


def has_coastlines() -> bool:
    """Whether cartopy has downloaded any of Natural Earth's."""
    return _stored_scale(180.0) is not None


def _stored_scale(span: float) -> str | None:
    """The scale of Natural Earth's coastlines, among those on disk, that suits the map best."""
    config = optional("cartopy", "maps").config
    folders = [Path(config[key]) for key in ("pre_existing_data_dir", "data_dir")]
    scales = ("110m", "50m", "10m") if span > 90 else ("50m", "10m", "110m")
    for scale in ("10m", "50m", "110m") if span < 15 else scales:
        name = f"shapefiles/natural_earth/physical/ne_{scale}_coastline.shp"
        if any((folder / name).is_file() for folder in folders):
            return scale
    return None


@cache
def _bundled_coast() -> list[LineString]:
    """The lines round the blue of the picture that comes with cartopy."""
    from contourpy import contour_generator
    from matplotlib.image import imread
    from scipy.ndimage import gaussian_filter
    from shapely import LineString

    folder = Path(optional("cartopy", "maps").config["repo_data_dir"])
    image = imread(folder / "raster/natural_earth/50-natural-earth-1-downsampled.png")[::-1]
    red, green, blue = np.moveaxis(image[..., :3], -1, 0)
    sea = gaussian_filter(1.0 * ((blue - red > 0.13) & (blue > green)), 0.6, mode="nearest")
    lat, lon = (
        (np.arange(n) + 0.5) / n * 2 * end - end
        for n, end in zip(sea.shape, (90, 180), strict=True)
    )
    lines = contour_generator(lon, lat, sea).lines(0.5)
    return [LineString(line) for line in lines if len(line) > 8]  # specks are lakes or noise
