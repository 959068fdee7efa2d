"""MPAS, for the atmosphere and for the ocean."""

from __future__ import annotations

import math

from xda.state.conventions._builder import CFBuilder

_GRID = (
    r"[xyzf](Cell|Edge|Vertex)|area(Cell|Triangle)|d[cv]Edge|angleEdge|weightsOnEdge|meshDensity"
    r"|kiteAreasOnVertex|zgrid|zz|refBottomDepth"
)
_STANDARD_NAMES = {
    "theta": "air_potential_temperature",
    "t2m": "air_temperature",
    "pressure": "air_pressure",
    "surface_pressure": "surface_air_pressure",
    "uReconstructZonal": "eastward_wind",
    "uReconstructMeridional": "northward_wind",
    "qv": "humidity_mixing_ratio",
    "zgrid": "altitude",
}


def translate(builder: CFBuilder) -> None:
    """Positions are radians, whether or not they say so."""
    if not {"nCells", "nEdges", "nVertices"} & builder.sizes.keys():
        return
    for place in ("Cell", "Edge", "Vertex"):
        for axis, standard_name in (("lat", "latitude"), ("lon", "longitude")):
            name, lat = axis + place, "lat" + place
            if name in builder and lat in builder:
                radians = float(abs(builder.once(lat)).max()) <= math.pi / 2 + 1e-6
                units = "radians" if radians else "degrees"
                builder.describe(name, standard_name=standard_name, units=units)
    builder.constants(f"{_GRID}|ter|bottomDepth|(pressure|rho|theta)_base")
    if builder.first("zMid", "layerThickness") is not None:
        builder.describe("zMid", standard_name="altitude", units="m", positive="up")
        builder.describe("temperature", standard_name="sea_water_potential_temperature")
        builder.describe("salinity", standard_name="sea_water_salinity")
        return
    for name, standard_name in _STANDARD_NAMES.items():
        builder.describe(name, standard_name=standard_name)
    if "pressure_p" in builder:
        builder.formula(
            "nVertLevels", "split_pressure", {"base": "pressure_base", "departure": "pressure_p"}
        )
